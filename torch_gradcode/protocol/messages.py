"""What ranks and the coordinator say to each other. The wire format checks these annotations."""

# msgspec passes `frozen` on to subclasses, which mypy does not know.
# mypy: disable-error-code="misc"

from enum import Enum
from typing import Any, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

#: The `Call` with which a rank ends its part. Its number is the rank's step.
CLOSING = ""
#: A partition, and the start and stop of a run of samples within it.
Segment = tuple[int, int, int]
#: Bytes that travel with a message. The protocol passes them on, and never looks into them.
Payload = Any


class GradCodeError(RuntimeError):
    """Training cannot go on: a lost quorum, an eviction, diverged replicas, or ranks out of step."""


class ProtocolError(Exception):
    """A peer sent something that no correct peer sends."""


class Message(Struct, frozen=True, array_like=True, tag=True, forbid_unknown_fields=True, gc=False):
    """Each direct subclass can cross the wire, where its name is its tag."""


class FieldGroup(Struct, frozen=True, array_like=True, forbid_unknown_fields=True, gc=False):
    """A group of fields within a message."""


# Values within messages.


class Kind(str, Enum):
    """What became of a task."""

    GRADIENT = "gradient"
    #: The task was only timed.
    PROBE = "probe"
    IDLE = "idle"
    #: The task's gradient came after the decision.
    LATE = "late"


class Own(str, Enum):
    """How much of its own contribution a rank put into a guess."""

    ALL = "all"
    PART = "part"
    NONE = "none"


class Moment(str, Enum):
    """Where in its script a donor took a snapshot."""

    BEFORE_STEP = "before a step"
    LOOP_END = "at a loop's end"
    #: The donor was waiting in a collective, outside all loops.
    AT_REST = "at rest"


class Role(str, Enum):
    """What a standby is doing about the coordinator's seat."""

    #: The standby follows another rank, or may not hold the seat.
    PASSIVE = "passive"
    #: The standby has no coordinator, and would take the seat.
    SEEKING = "seeking"
    GATHERING = "gathering"
    RULING = "ruling"


class Level(str, Enum):
    """How closely the job must follow DDP. `step/restrictions.py` has the rules."""

    THIS_STEP = "this step"
    HOME = "home"
    LOCKSTEP = "lockstep"


class Shape(NamedTuple):
    """The size of a global batch, and what else decides how it is shared out."""

    size: int
    #: The size of each partition, unless the batch is split evenly.
    parts: tuple[int, ...] = ()
    #: If samples differ in cost: a byte for each, and whether a pass is padded to its costliest.
    costs: bytes = b""
    padded: bool = False
    #: The batch's samples come from the ranks' own streams.
    streamed: bool = False

    @property
    def plain(self) -> "Shape":
        """This shape with only its sizes."""
        return Shape(self.size, self.parts) if self.costs or self.streamed else self


class Position(NamedTuple):
    """Which batch a step used."""

    #: A digest of the loader's settings.
    loader: int
    epoch: int
    batch: int


class Allotment(NamedTuple):
    """How a step's batch is shared out, on demand."""

    #: Ranks without a share.
    out: tuple[int, ...] = ()
    #: How many samples of a full batch each rank gets, or probes if it is out. Empty for even shares.
    loads: tuple[int, ...] = ()
    #: Passes have effects besides their gradients, so from now on each rank runs its own batches.
    home: bool = False


class Change(NamedTuple):
    """The draws that passes made from a global generator."""

    name: str
    #: A digest of the generator's state before the step, and the number of samples in the passes.
    before: int
    work: int
    after: str


class Loading(NamedTuple):
    """How fast a rank's workers are."""

    #: The seconds for each sample, while all workers are busy.
    pace: float
    #: Seconds that one worker takes over a usual pass.
    latency: float
    #: The seconds for each sample of a pass that was not prefetched.
    rush: float
    #: How many batches the workers load ahead.
    lookahead: int


class Sketch(NamedTuple):
    """Sums over the parameters. Unlike a checksum, they tell rounding from a real difference."""

    sums: tuple[float, ...]
    #: How far rounding may move the sums.
    slack: float
    #: A pass was just skipped, so a missing update is likelier than rounding.
    exact: bool
    #: The script has changed the parameters since its last loop ended.
    edited: bool


class GlobalBatch(FieldGroup):
    """What a step is about, and how a rank came by its samples."""

    position: Position
    #: One shape, or several when gradients were accumulated over batches.
    shapes: tuple[Shape, ...]
    #: The step takes a further gradient of the previous step's batch, as a line search does.
    repeat: bool = False
    #: Each rank held its samples before the step began, so that no others can be given to it in this step.
    preloaded: bool = False
    #: The batch was shared out evenly, in lockstep.
    even: bool = False
    #: Every rank runs its own share of the batch, as under DDP, and is waited for.
    own: bool = False
    #: The most samples in one pass, or 0 without a bound.
    limit: int = 0


class Effort(FieldGroup):
    """What a task took."""

    samples: int
    #: The time since this rank's previous task ended, less any waits for its workers or for other ranks.
    #: Ranks report only durations, so their clocks need not agree.
    seconds: float
    #: The task's passes, and their cost in samples of the batch's mean cost.
    passes: int = 1
    work: float = 0.0
    #: Seconds in which the task waited for data. Without workers, `seconds` includes them.
    waited: float = 0.0
    loading: Loading | None = None


class Offer(FieldGroup):
    """What comes with a task's gradient."""

    #: The parameters that no pass of the task used.
    unused: tuple[int, ...] = ()
    #: For each value given to `state.record`: its name, its weighted sum, and the sum of the weights.
    metrics: tuple[tuple[str, float, float], ...] = ()
    #: After `state.weigh`: the count for each sample, and the task's samples and count over the batch size.
    weighing: tuple[float, float, float] | None = None
    #: After `state.skip`: the skipped part of the batch by count and by weight, and the skipped samples.
    skipped: tuple[float, float, int] | None = None
    #: The bytes of the model's buffers, and their shapes if these have changed since the set-up.
    buffers: tuple[int, str] = (0, "")
    changes: tuple[Change, ...] = ()
    #: In a loop's first step, each global generator's name and a digest of its state.
    generators: tuple[tuple[str, int], ...] = ()
    #: A gradient changed after its bucket had left.
    spoiled: bool = False


# About the coordinator's seat. `seat.py` has the rules.


class Seating(Message):
    """The coordinator of `term` runs on the rank `seat`, in the process of number `life`."""

    term: int = 0
    seat: int = 0
    life: int = 0
    #: Each rank whose first host has been replaced, with the number of its present one.
    hosts: tuple[tuple[int, int], ...] = ()
    #: Those of these ranks whose new host no quorum has heard of yet. They have no vote.
    unconfirmed: tuple[int, ...] = ()
    #: The step from which the latest takeover went on. The files of all earlier steps had been saved.
    first_step: int = 0

    @property
    def reign(self) -> int:
        """A number that is 0 for the job's first coordinator, and greater for each later one."""
        return (self.term << 20) + self.life

    def host_number(self, rank: int) -> int:
        return dict(self.hosts).get(rank, 0)

    def has_vote(self, rank: int, host_number: int) -> bool:
        return host_number == self.host_number(rank) and rank not in self.unconfirmed

    def with_host(self, rank: int, number: int, needs_confirming: bool) -> "Seating":
        if number <= self.host_number(rank):
            return self
        hosts = {**dict(self.hosts), rank: number}
        unconfirmed = {*self.unconfirmed, rank} if needs_confirming else self.unconfirmed
        return replace(self, hosts=tuple(hosts.items()), unconfirmed=tuple(sorted(unconfirmed)))


class Status(Message):
    """A standby's answer to a rank that looks for the coordinator."""

    role: Role
    #: The term in which the standby rules, or else the latest that it has voted for or followed.
    term: int
    #: Ranks go to the candidate whose progress is the greatest.
    progress: tuple[int, ...] = ()


class Claim(Message):
    term: int


class Vote(Message):
    term: int


class Heartbeat(Message):
    """The coordinator is alive. With a `number`, each rank sends it back."""

    number: int = 0


# From a rank to the coordinator.


class Start(Message):
    """The first step of this run: not 0 after a resume."""

    step: int


class Tracked(Message):
    """This rank can give and take snapshots."""

    #: Whether the rank may skip steps once it is further behind than the backlog reaches.
    rejoins: bool = False


class Result(Message):
    """A rank is through with a task, and so is its device."""

    step: int
    round: int
    kind: Kind
    batch: GlobalBatch
    effort: Effort
    offer: Offer = Offer()
    #: The attempt of the `Cover` that this answers.
    attempt: int = 0
    #: On its own stream: the samples that the rank had left at the step's beginning, once it sees the end.
    samples_left: int | None = None


class Applied(Message):
    step: int


class Checksum(Message):
    """A checksum of the parameters before `step`, taken as that step began or as the last loop ended."""

    step: int
    value: int
    sketch: Sketch | None = None
    loop_ended: bool = False
    #: The job closed within a loop, so the script may have changed the parameters since its last step.
    abandoned: bool = False


class BufferChecksum(Message):
    """A checksum of the buffers that a forward may read, taken as `step` began."""

    step: int
    value: int


class Paused(Message):
    """The script has called a collective before `step`, or within that step's passes if `in_pass`."""

    step: int
    in_pass: bool
    #: When the rank came to the collective, in seconds from a moment that all ranks share. That is the pass's
    #: beginning if `in_pass`, and otherwise the collective's end.
    arrival: float
    #: The collective, with the script's line.
    call: str


class Lookup(Message):
    """Asks for the listing that holds the batches of `rank` in the epoch's step number `batch`."""

    rank: int
    epoch: int
    batch: int


class Waiting(Message):
    """This rank cannot begin `step`: its own loader is `dry`, or else the step lies beyond the horizon."""

    step: int
    epoch: int
    batch: int
    dry: bool


class Began(Message):
    """This rank has finished computing a bucket of `step`."""

    step: int


class Stalled(Message):
    """This rank's all-reduces wait for others, and its own task may be waiting for them."""

    step: int


class BucketOrder(Message):
    """The order in which this rank's backward finished the buckets. It is sent now and then."""

    order: tuple[int, ...]


class Reduced(Message):
    """An exchange has ended. Exchange 0 is the guess."""

    step: int
    group: int
    exchange: int
    own: Own = Own.ALL
    error: str = ""
    #: After an audit, the coordinator's rank gives the sum's relative distance from the exact gradient.
    distance: float | None = None


class Overflow(Message):
    """This rank's device has no room for further sums, and its copies to host memory hold up the others."""


class Prepared(Message):
    """This rank's end of the group is ready for use."""

    group: int


class Pong(Message):
    #: Whether this rank has started every all-reduce that it was asked for.
    joined: bool


class Fetch(Message):
    """A stale rank's loop has ended before `step`, and it wants the snapshot taken there."""

    step: int


class SitsOut(Message):
    """This rank took the batch of `step` while it was stale, and has no samples of it."""

    step: int


class Bye(Message):
    reason: str
    #: The script raised, so that a supervisor would start it again.
    failed: bool = False
    #: The step whose batch the rank went past, without a backward or a skip.
    passed_over: int | None = None


class Hello(Message):
    """The first message on a link that was opened after the set-up."""

    #: The first step for which the rank has no decision. None in a new process without the job's state.
    step: int | None = None
    stale: bool = True
    #: The ranks that were down, as this rank last heard.
    down: tuple[int, ...] = ()
    #: The allotment of that step, and the allotment by which the rank took its latest batch.
    allotment: Allotment = Allotment()
    batch_allotment: Allotment = Allotment()
    #: The label of the rank's host, as in `Fabric.hosts`.
    host: str = ""
    #: How many hosts had the rank before this one.
    host_number: int = 0
    #: The fields of the rank's `Ballot`.
    term: int = 0
    seating: Seating = Seating()
    #: As far as the rank has heard, the main rank's script is through with the steps before this one.
    committed: int = 0


class Leaving(Message):
    """This rank's host is being taken away."""

    #: Whether its host will never again vote in the rank's name.
    gives_up_vote: bool = True


class Journaled(Message):
    """The result of one of the script's collectives, which standbys keep for a host that replaces `rank`."""

    key: str
    #: The rank that made the entry. The coordinator fills this in.
    rank: int = 0


class Join(Message):
    """A new process asks for the job's state."""


class Decline(Message):
    """This rank can no longer tell what its state was before `step`."""

    step: int


class Call(Message):
    """The script has come to its collective `number` on `group`, and waits to hear who else has."""

    group: str
    number: int
    #: The group's processes, or None for all.
    members: tuple[int, ...] | None
    #: Whether to wait for ranks that are on their way back. Within a loop they would never come.
    patient: bool
    #: The collective needs every member's data, unlike a barrier.
    needs_all: bool = False
    #: The call has been answered already, and only tells a new coordinator how far this rank has come.
    answered: bool = False
    #: These three are passed on in `Expected`. Without a `site`, nobody is told that it is waited for.
    site: str = ""
    patience: float = 0.0
    is_joint: bool = False


# From the coordinator to a rank.


class Cover(Message):
    step: int
    round: int
    segments: tuple[Segment, ...]
    #: This number changes whenever the step has to start over, also under another coordinator.
    attempt: int = 0
    #: On its own stream: how many of the rank's samples count before these.
    skip: int = 0


class Guess(Message):
    """How the next steps' all-reduces go if nobody new is late."""

    weights: tuple[float, ...]
    #: Whose buffers everyone takes, and their size.
    giver: int | None
    buffer_bytes: int
    #: The buckets, in the order in which they leave.
    order: tuple[int, ...]


class Release(Message):
    """Finish the guess of `step` with zeros for whatever is not ready."""

    step: int


class Reduce(Message):
    """The guess was wrong: reduce again, with one weight for each of this rank's rounds."""

    step: int
    exchange: int
    weights: tuple[float, ...]
    giver: int | None
    buffer_bytes: int
    #: On an audited step, the weights of the exact gradient.
    exact: tuple[float, ...] | None = None


class Regroup(Message):
    """Abandon the group, and form the next. Guesses go on after `step`."""

    step: int
    group: int
    members: tuple[int, ...]


class Prepare(Message):
    """Form a group beside the one in use, for a later `Regroup`. Without members, give that up."""

    group: int
    members: tuple[int, ...]


class Ping(Message):
    pass


class Horizon(Message):
    """What the listings of all ranks say of an epoch."""

    epoch: int
    #: Whether any rank can load any other's batches.
    moves: bool
    #: The first step of the epoch that some rank has yet to list. None once all have listed to their ends.
    stop: int | None
    #: Each rank's number of batches, or None if its end is not in sight. Empty if nobody's is.
    totals: tuple[int | None, ...]
    #: Ranks that have died, and whose batches the others work out from their own samplers.
    derived: tuple[int, ...]
    #: A digest of all ranks' orders, if all have listed.
    order: int | None
    #: Whether a dead rank's batches can be derived. Ranks repeat that to a new coordinator, which may never
    #: hear the old one's rank.
    can_derive: bool = False

    def covers(self, index: int) -> bool:
        return not self.moves or self.stop is None or index < self.stop


class Outlook(Message):
    """For a rank whose loader is dry: whether the epoch has `ended`, or `step` belongs to it."""

    step: int
    epoch: int
    ended: bool


class Decision(Message):
    step: int
    position: Position
    late: tuple[int, ...]
    error: float
    slot: int
    #: Parameters that no counted pass used; None when no pass counted at all.
    unused: tuple[int, ...] | None
    #: As in the `Offer` of the `giver`, if there is one.
    buffers: tuple[int, str] | None
    metrics: tuple[tuple[str, float], ...]
    repeat: bool = False
    #: How many samples were in skipped passes.
    skipped: int = 0
    #: After `state.weigh`: the count for each sample that the next guess assumes, and the factor that
    #: corrects this step's sum for a wrong assumption.
    density: float = 1.0
    scale: float = 1.0
    #: Draws that each rank adopts if its generator was in the same state, and the names of the generators
    #: that are each rank's own.
    changes: tuple[Change, ...] = ()
    private: tuple[str, ...] = ()
    #: The generators that were not alike on all ranks as the step began.
    unlike: tuple[str, ...] = ()
    #: On their own streams: how many samples of each rank counted, and whether that ends the epoch.
    taken: tuple[int, ...] = ()
    last: bool = False
    #: Ranks outside the all-reduce's group, to which the coordinator sends the gradient.
    relayed: tuple[int, ...] = ()
    #: The fields of the next step's `Allotment`, and whether that step is in lockstep.
    out: tuple[int, ...] = ()
    loads: tuple[int, ...] = ()
    lockstep: bool = False
    #: While some rank is stale: who gives a snapshot, should the loop end after this step.
    donor: int | None = None
    #: A later step and the loads that are expected from there on. Ranks use this only for prefetching.
    announced: tuple[int, tuple[int, ...]] | None = None
    #: The rank whose buffers everyone takes.
    giver: int | None = None
    home: bool = False
    #: How much of the batch each of the `metrics` is a mean over.
    masses: tuple[float, ...] = ()
    #: The ranks whose first tasks do not count, and the rank and round of each cover that does.
    dropped: tuple[int, ...] = ()
    covers: tuple[tuple[int, int], ...] = ()
    #: The rank of the coordinator that made the decision.
    seat: int = 0
    #: Ranks apply the decision without waiting for a `Commit`, as nobody could take the step anew: a new
    #: process cannot join between two gradients of a batch.
    is_final: bool = False

    @property
    def allotment(self) -> Allotment:
        return Allotment(self.out, self.loads, self.home)

    def counts(self, rank: int, round: int) -> bool:
        """Whether a task that `rank` was given is part of the gradient."""
        return (rank, round) in self.covers if round else rank not in self.dropped


class Detach(Message):
    """The gradients that this rank has not applied are gone."""


class Promise(Message):
    """The gradients from `step` on are kept for this rank, and a snapshot will come."""

    step: int


class Give(Message):
    """Give a snapshot before `step` or a later step. If `at_once`, `step` waits for the snapshot."""

    step: int
    at_once: bool


class Answer(Message):
    """All members have made the `Call`, but for those that are `missing`."""

    group: str
    number: int
    missing: tuple[int, ...]
    #: A number for the present set of processes. It is 0 until a process has been replaced.
    generation: int


class Down(Message):
    """The ranks that are dead or on their way back, whenever that changes."""

    ranks: tuple[int, ...]


class Awaited(Message):
    """Other ranks have finished their passes of `step`."""

    step: int


class Expected(Message):
    """Some ranks have been waiting for `ranks` outside the passes. With no `ranks`, that wait is over."""

    ranks: tuple[int, ...] = ()
    #: Where in the script the other ranks wait, for an error message.
    site: str = ""
    #: For how many seconds they will wait, or 0 for the job's timeout.
    patience: float = 0.0
    #: Whether every rank brings data to the collective, unlike to a barrier or a broadcast.
    is_joint: bool = False


class KeepWaiting(Message):
    """The coordinator is alive and has restarted the step's timeout."""


class Stop(Message):
    """No more decisions. Unless `urgent`, those already sent still hold."""

    reason: str
    urgent: bool
    #: Only this rank must stop, and the job goes on without it.
    evicted: bool = False


# Both ways.


class Restrict(Message):
    """A pass of `step` does more than compute a gradient. All ranks are told if that means lockstep."""

    step: int
    level: Level
    cause: str = ""
    #: The pass's collective only sums a few numbers, as for a log, which is right with any shares.
    is_harmless: bool = False
    #: The loop waits for every rank in any case, so the restriction costs nothing.
    waits_anyway: bool = False


class Source(Message):
    """Where a member of a sharded replica serves its payloads.

    From the coordinator, it says where to fetch the payload of the next message.
    """

    address: str


class Commit(Message):
    """The coordinator lets the others apply the steps before `step`, or all if that is None."""

    step: int | None
    #: The main rank is about to wait for the others in a collective, and has yet to run the code after it.
    is_early: bool = False

    def holds(self, decision: Decision) -> bool:
        return self.step is not None and decision.step >= self.step and not decision.is_final


class Listing(Message):
    """The batches that a rank's own loader gives in the steps `first:stop` of an epoch."""

    rank: int
    epoch: int
    first: int
    stop: int
    #: How many batches make a step, and how many the epoch has, once its end is in sight.
    batches: int
    total: int | None
    #: The indices of each batch, as JSON.
    indices: str
    #: A digest of the epoch's first batch, and one of the sampler if that deals one order out by rank.
    order: int
    pattern: int
    #: The dataset's fingerprint. Empty if no other rank could rebuild these batches.
    data: tuple[int, ...]
    #: The loader promises that all ranks share one dataset and one order, as Accelerate's does.
    is_promised: bool = False


# Both ways, with a payload.


class Edited(Message):
    """Rank 0's buffers before the first forward of `step`. They follow only if its script has edited them."""

    step: int
    #: Their shapes, as in `Offer.buffers`. None without an edit.
    shapes: str | None = None


class Chunk(Message):
    """Bytes `start:stop` of a slot are in place: attached, or in shared memory."""

    step: int
    slot: int
    start: int
    stop: int
    #: This chunk completes a decoded gradient.
    last: bool = False


class Snapshot(Message):
    """The training state before `step`. Without a payload, there is none to be had."""

    step: int
    moment: Moment


class Reference(Message):
    """A donor's batch and gradient in `step`, for a new process to check. The payload may be missing."""

    step: int


class Echo(Message):
    """`size` bytes that a rank sends straight back, to time its link."""

    number: int
    size: int


#: What members say about the all-reduce, besides `Reduced`.
FromMember = BucketOrder | Began | Stalled | Prepared | Pong | Echo

"""A rank's side of the protocol: what it has been told, what it computes next, and what it says.

A process has one `ProcessState`, and `TRANSITIONS` lists every change of it.

Whoever drives it passes on messages, sends the `outbox` and carries out the `commands`. Where a rank has to
wait, the rule is a procedure: a generator of effects, each of which the driver performs before it goes on.
"""

import math
from collections import deque
from collections.abc import Callable, Generator
from enum import Enum
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from .allreduce.member import Command, Contribution, Forget, Member, StopUpload
from .inbox import Inbox
from .listings import Listings
from .messages import (
    CLOSING,
    Allotment,
    Answer,
    Applied,
    Awaited,
    Bye,
    Call,
    Chunk,
    Claim,
    Commit,
    Cover,
    Decision,
    Decline,
    Detach,
    Down,
    Echo,
    Edited,
    Expected,
    Fetch,
    Give,
    GradCodeError,
    Guess,
    Heartbeat,
    Hello,
    Horizon,
    Join,
    Leaving,
    Level,
    Listing,
    Lookup,
    Message,
    Moment,
    Outlook,
    Payload,
    Promise,
    Reference,
    Restrict,
    Result,
    Role,
    Seating,
    Shape,
    SitsOut,
    Snapshot,
    Start,
    Status,
    Stop,
    Tracked,
    Vote,
    Waiting,
)
from .ranks import ImpossibleTransition, brief, named
from .roll_call import Attendance
from .seat import Ballot
from .shares.placement import Placement
from .shares.tasks import Task, Tasks
from .snapshots import Donor, Recipient
from .watchdog import EVICTED_SECONDS, Watchdog

ROOMY_BACKLOG = 8  # With a backlog of fewer steps, ranks send `Applied` at once, to free its slots.


class ProcessState(Enum):
    #: A rank's first process, which has not said at which step its run starts.
    STARTING = "starting"
    #: The process replaces a dead one. The coordinator keeps no gradients for it yet.
    NEW = "new"
    #: The process has asked for the job's state.
    ASKING = "asking"
    #: The process gets the decisions from some step on, and waits for the snapshot that precedes them.
    PROMISED = "promised"
    #: The process has the job's state, and has yet to report a task.
    RESTORED = "restored"
    WORKING = "working"


class Event(Enum):
    STARTED = "named its first step"
    ASKED = "asked for the state"
    PROMISED = "was promised the state"
    RESTORED = "got the state"
    REPORTED = "reported a task"
    LINKED = "was linked to another coordinator"


TRANSITIONS = {
    (ProcessState.STARTING, Event.STARTED): ProcessState.WORKING,
    (ProcessState.NEW, Event.ASKED): ProcessState.ASKING,
    (ProcessState.NEW, Event.LINKED): ProcessState.NEW,
    (ProcessState.ASKING, Event.PROMISED): ProcessState.PROMISED,
    (ProcessState.ASKING, Event.LINKED): ProcessState.NEW,
    (ProcessState.PROMISED, Event.ASKED): ProcessState.ASKING,
    (ProcessState.PROMISED, Event.RESTORED): ProcessState.RESTORED,
    (ProcessState.PROMISED, Event.LINKED): ProcessState.NEW,
    (ProcessState.RESTORED, Event.REPORTED): ProcessState.WORKING,
    (ProcessState.RESTORED, Event.LINKED): ProcessState.RESTORED,
    (ProcessState.WORKING, Event.LINKED): ProcessState.WORKING,
}
_UNPROMISED = (ProcessState.NEW, ProcessState.ASKING)
_WITHOUT_STATE = (*_UNPROMISED, ProcessState.PROMISED)


class Until(NamedTuple):
    """Wait for `condition`, and call `Participant.meanwhile` after each message."""

    condition: Callable[[], object]
    what: str
    #: Whether the wait goes on after a `Stop`, for as long as the link lasts.
    outlasts_stop: bool = False
    #: The wait depends on no other rank, so a snapshot that is owed can be left for later.
    is_brief: bool = False


class Save(NamedTuple):
    """Return the training state as a payload.

    If `within_step`, return the state from before the step in hand, or None if that state is lost.
    """

    within_step: bool = False
    #: This rank waits between two loops, or in a framework's tail.
    at_rest: bool = False


class Read(NamedTuple):
    """Return what a snapshot's payload says of the donor's script."""

    payload: Payload


class Load(NamedTuple):
    payload: Payload
    #: A new process also lacks what the other ranks took from the decisions.
    is_new: bool = False


class Skip(NamedTuple):
    """Finish this step without its gradient, and call `advance`."""

    decision: Decision


class OfferAgain(NamedTuple):
    """Give a new coordinator the report that was lost with the last coordinator."""

    result: Result
    contribution: Contribution | None


Effect = Until | Save | Read | Load | Skip | OfferAgain
T = TypeVar("T")
Procedure = Generator[Effect, Any, T]


class Participant:
    def __init__(
        self,
        rank: int,
        placement: Placement,
        capacity: int,
        restarts: bool = False,
        ballot: Ballot | None = None,
        host_number: int = 0,
    ) -> None:
        """`capacity` is the backlog's, in steps. A restarted process is given its predecessor's `ballot`."""
        is_new = ballot is not None
        self.rank, self.restarts = rank, restarts
        self.state = ProcessState.NEW if is_new else ProcessState.STARTING
        #: The step that this rank applies next.
        self.step = 0
        #: Whether this rank has skipped a gradient, and has had no snapshot since.
        self.stale = is_new
        #: How the link to the coordinator ended, or None while the link is up.
        self.lost: str | None = "it has had none" if is_new else None
        #: The driver must store the ballot before it sends the `outbox`, so that a restart forgets no vote.
        self.ballot = ballot or Ballot()
        #: The main rank runs the script's saving and logging. It held the seat in the last applied step.
        self.main = self.seat
        #: The rank at the other end of the link, and whether that rank is known to hold the seat.
        self.linked_to, self._has_coordinator = self.seat, not is_new
        self._host_number = host_number
        #: Why this rank has stopped looking for a coordinator.
        self._gave_up_because: str | None = None
        #: Whether some pass has talked to other ranks, and the step from which all run as many passes.
        self.talked = False
        self.lockstep_from = math.inf

        self.outbox: list[tuple[Message, Payload]] = []
        self.commands: list[Command] = []
        self.tasks = Tasks(rank, placement)
        self.attendance = Attendance()
        self.listings = Listings()
        #: This rank's part in the all-reduce. None on the star.
        self.member: Member | None = None
        self._inbox = Inbox(restarts, is_new)
        self._donor, self._recipient = Donor(), Recipient()
        self._watchdog = Watchdog()

        #: The messages that a new coordinator must be sent again, and the report to offer it.
        self._said: dict[type, Message] = {}
        self._report: OfferAgain | None = None
        self._owes_report = False
        #: An `Applied` that is held back, because the next `Result` would imply it.
        self._unsent: Applied | None = None
        self._has_small_backlog = capacity < ROOMY_BACKLOG
        #: The latest commit of this rank's script, and the latest that the coordinator has passed on.
        self._commit = self._passed_on = Commit(None)
        #: The step of the latest commit that this rank has heard, not counting early commits.
        self._committed = 0
        #: The roll call in which this rank waits.
        self._call: Call | None = None

        self._heard: deque[Message] = deque(maxlen=4)
        self._covers: deque[Cover] = deque()
        #: Rank 0's latest message about its buffers.
        self._edited: tuple[Edited, Payload] | None = None
        #: The last step that other ranks finished first.
        self._awaited = -1
        #: The last applied decision, until its loop ends, and whether the next step has begun.
        self._applied: Decision | None = None
        self._is_within_step = False
        #: The step in this rank's latest `Hello`.
        self._relinked_at = -1

    @property
    def seat(self) -> int:
        return self.ballot.seating.seat

    @property
    def term(self) -> int:
        return self.ballot.seating.term

    @property
    def is_seated(self) -> bool:
        return self.rank == self.seat

    @property
    def started(self) -> bool:
        """Whether the coordinator knows at which step this rank's run begins."""
        return self.state is not ProcessState.STARTING

    @property
    def is_new(self) -> bool:
        """Whether this is a restarted process that has yet to report a step."""
        return self.state not in (ProcessState.STARTING, ProcessState.WORKING)

    @property
    def has_state(self) -> bool:
        """False in a new process before its first snapshot."""
        return self.state not in _WITHOUT_STATE

    @property
    def decisions(self) -> deque[Decision]:
        """The decisions that this rank may apply, from its own step on."""
        return self._inbox.ready

    @property
    def decided(self) -> bool:
        return bool(self._inbox.ready)

    @property
    def stopped(self) -> Stop | None:
        return self._inbox.stopped

    @property
    def arrived(self) -> tuple[int, float]:
        return self._inbox.arrived

    @property
    def gradient_lost(self) -> bool:
        """Whether this step's gradient left the backlog before this rank came to it."""
        return self.step < self._inbox.lost_until

    @property
    def tracked(self) -> bool:
        """Whether this rank can give and take snapshots."""
        return Tracked in self._said

    @property
    def owes_snapshot(self) -> bool:
        return self._donor.is_due(self.step)

    @property
    def owes_reference(self) -> bool:
        return self._donor.owes_reference

    @property
    def reference(self) -> tuple[Reference, Payload] | None:
        return self._recipient.reference

    @property
    def has_reported(self) -> bool:
        return self._watchdog.longest_task is not None

    @property
    def in_lockstep(self) -> bool:
        """Whether this rank must run as many passes as the others in this step."""
        return self.step >= self.lockstep_from or self.tasks.even

    def describe(self) -> str:
        state = "stale" if self.stale else "current"
        heard = ", ".join(map(brief, self._heard)) or "nothing"
        return f"Rank {self.rank} is at step {self.step} and {state}, and last heard: {heard}."

    def _move(self, event: Event) -> None:
        if (after := TRANSITIONS.get((self.state, event))) is None:
            raise ImpossibleTransition(
                f"Rank {self.rank} cannot take the event {event.name} while it is {self.state.name}."
            )
        self.state = after

    # Messages.

    def send(self, message: Message, payload: Payload = None) -> None:
        if isinstance(message, Result):
            self._unsent = None  # A result implies that the step before it was applied.
        self.idle()
        self.outbox.append((message, payload))

    def _declare(self, message: Message) -> None:
        """Tell this coordinator, and any later one."""
        self._said[type(message)] = message
        self.send(message)

    def idle(self) -> None:
        """Send the `Applied` that was held back. Call this when the link has been quiet for a moment."""
        if self._unsent is not None:
            self.outbox.append((self._unsent, None))
            self._unsent = None

    def receive(self, message: Message, payload: Payload = None) -> None:
        if not isinstance(message, Heartbeat):
            self._heard.append(message)
        match message:
            case Decision():
                self._on_decision(message)
            case Chunk():
                self._inbox.chunk_arrived(message)
            case Cover():
                self._covers.append(message)
            case Restrict(step, Level.LOCKSTEP):
                self.lockstep_from = min(self.lockstep_from, step)
            case Listing() | Horizon() | Outlook():
                self.listings.receive(message)
            case Edited():
                self._edited = (message, payload)
            case Detach():
                self._detach()
            case Promise(step):
                self._on_promise(step)
            case Snapshot() | Reference():
                self._recipient.receive(message, payload)
            case Give():
                self._donor.requested(message)
            case Heartbeat(number):
                if number:
                    self.send(message)
            case Claim(term) if term > self.ballot.term and Leaving not in self._said:
                self.ballot = self.ballot._replace(term=term)
                self.send(Vote(term))
            case Seating():
                self._on_seating(message)
            case Commit():
                self._on_commit(message)
            case Answer() | Down() | Expected():
                self.attendance.receive(message)
            case Awaited(step):
                self._awaited = step
            case Echo():
                self.send(message, payload)
            case Stop():
                self._halt()
                self._inbox.stop(message)
            case _ if self.member is not None:
                self.member.receive(message)

    def _on_decision(self, decision: Decision) -> None:
        comes_in_chunks = self.member is None or self.rank in decision.relayed
        if self.member is None:
            self.commands.append(StopUpload())
        else:
            self.member.decided(decision, not comes_in_chunks and decision.step >= self._inbox.lost_until)
        if self.state not in _UNPROMISED and decision.step >= self.step:
            self._inbox.add(decision, comes_in_chunks)

    def _on_commit(self, commit: Commit) -> None:
        if commit.step is not None and not commit.is_early:
            self._committed = commit.step
        if self.rank == self.linked_to:
            self._passed_on = commit
        else:
            self._inbox.commit(commit)

    def _on_seating(self, seating: Seating) -> None:
        self.ballot, self._has_coordinator = Ballot(max(seating.term, self.ballot.term), seating), True
        self.tasks.hold_others(self.is_seated and self._commit.step is not None)

    def _halt(self) -> None:
        if self.member is None:
            self.commands.append(StopUpload())
        else:
            self.member.halt()

    def check(self) -> None:
        if self.stopped is not None and self.stopped.urgent:
            raise GradCodeError(self.stopped.reason)

    def meanwhile(self, until: Until) -> Procedure[None] | None:
        """What to do while the condition does not hold. Raises if the condition can never hold."""
        if self.stopped is not None and (self.lost or not until.outlasts_stop):
            raise GradCodeError(self.stopped.reason)
        if self._gave_up_because is not None:
            raise GradCodeError(self._gave_up_because)
        if self.lost and not self.started:
            self._move(Event.STARTED)  # The script can load no checkpoint while it waits.
        if self.lost and not self.seeks_coordinator:
            raise GradCodeError(
                f"Rank {self.seat} is gone ({self.lost}) while rank {self.rank} waited for {until.what}. See "
                f"rank {self.seat}'s output, and restart from the last checkpoint.\n{self.describe()}"
            )
        return self.errand(is_brief=until.is_brief)

    def errand(self, is_urged: bool = False, is_brief: bool = False) -> Procedure[None] | None:
        """What a waiting rank can do for the others: offer its report again, or give a snapshot."""
        if self._owes_report and self._report is not None and not self.decided:
            self._owes_report = False
            return (each for each in [self._report])
        # The rank that this one waits for may itself be waiting for this rank's snapshot.
        urged = is_urged or self._donor.is_urged or self.listings.question is not None
        may_give = (urged if self._call is None else self._call.patient) and not (is_brief or self.stale)
        if not (may_give and self._donor.try_while_waiting(self.step)):
            return None
        return (
            self._give(Moment.AT_REST) if self._call else self._give(Moment.BEFORE_STEP, self._is_within_step)
        )

    # One step.

    def go_to(self, step: int) -> None:
        """The script has loaded a checkpoint before its first step."""
        assert not self.started
        self.step = step

    def first_task(self, shape: Shape) -> Task:
        self._is_within_step = True
        return self.tasks.first(shape, idle=self.stale or self.decided or self.gradient_lost)

    def stage(self, bucket: int, part: Any) -> None:
        """A bucket of the first round is ready."""
        self.start()
        if self.member is not None:
            self.member.stage(self.step, bucket, part)

    def start(self) -> None:
        # `Start` is not sent at set-up, as a script may look at a batch before it loads its checkpoint.
        if not self.started:
            self._move(Event.STARTED)
            self.send(Start(self.step))

    def offer(self, result: Result, contribution: Contribution | None) -> None:
        """Report a task. On the star, call this only once the contribution has been uploaded."""
        self.start()
        if self.is_new:
            self._move(Event.REPORTED)
        self._watchdog.task_ended(result.effort.seconds)
        self._is_within_step = True  # The plain loop takes no first task for a further gradient.
        if self.restarts and result.round == 0:
            self._report, self._owes_report = OfferAgain(result, contribution), False
        if self.member is not None:
            self.member.offer(result, contribution)
        self.send(result)

    def next_cover(self, unless: Callable[[], bool] = lambda: False) -> Procedure[Cover | None]:
        """Wait for a cover. Returns None once the step is decided, or `unless` holds."""
        yield Until(lambda: self.decisions or self._covers or unless(), f"step {self.step}")
        return self._covers.popleft() if self._covers and not self.decisions else None

    def decision(self, repeat: bool) -> Procedure[Decision | None]:
        """Wait for the decision on the task that was just reported, which may `repeat` the last batch.

        A stale rank has no real gradients, so its line search may ask for more or fewer of them than the
        other ranks' did. If it asks for more, the result is None.
        """
        if self.stale and repeat:
            return self.decisions[0] if self.decisions and self.decisions[0].repeat else None
        if self.stale:
            yield from self._skip_repeats(wait=True)
        return (yield from self._next_decision())

    def _next_decision(self) -> Procedure[Decision]:
        yield Until(lambda: self.decisions, f"step {self.step}")
        return self.decisions[0]

    def await_detachment(self) -> Procedure[None]:
        """This step's slot has been reused. Wait for the `Detach`, and raise if that was lost."""
        what = f"the gradient of step {self.step}"
        yield Until(lambda: self.gradient_lost or self._relinked_at > self.step, what, outlasts_stop=True)
        if not self.gradient_lost:
            raise GradCodeError(f"Rank {self.rank} had fallen behind, and lost {what} with its coordinator.")

    def advance(self, lost: bool) -> None:
        """The oldest decision has been applied, or its gradient was `lost`."""
        decision = self.decisions.popleft()
        self.tasks.follow(decision)
        self.step, self._report, self._unsent = decision.step + 1, None, Applied(decision.step)
        self.stale |= lost
        self._applied, self._is_within_step, self.main = decision, False, decision.seat
        self._said.pop(SitsOut, None)
        while self._covers and self._covers[0].step < self.step:
            self._covers.popleft()
        # While nobody lags, the coordinator has no use for this message before the next result.
        if decision.late or decision.donor is not None or self._has_small_backlog:
            self.idle()

    def commit(self, step: int | None, is_early: bool = False) -> None:
        """If this rank holds the seat, the others may apply the steps before this one, or all."""
        earlier = self._commit.step
        moves = step != earlier and (step is None or earlier is None or step > earlier or self.is_new)
        if moves or (step == earlier and self._commit.is_early and not is_early):
            self._commit = Commit(step, is_early and self.rank == self.main and not self.is_new)
            if self.rank == self.linked_to:
                self.tasks.hold_others(step is not None)
                self.send(self._commit)

    def await_commit(self) -> Procedure[None]:
        """Wait until the coordinator has passed this rank's `Commit` on.

        If the seat were lost while only some ranks had the `Commit`, the rest would need a restart.
        """

        def is_through() -> object:
            is_in_vain = self.stopped or self.lost or not (self.is_seated and self._has_coordinator)
            return self._passed_on == self._commit or is_in_vain

        if not is_through():
            yield Until(is_through, "its own commit", outlasts_stop=True, is_brief=True)

    @property
    def owes_commit(self) -> bool:
        return self.is_seated and self._commit.step is not None and self._commit.step < self.step

    def report_collective(self, cause: str, light: bool, waits_anyway: bool = False) -> None:
        self.talked = True
        self.send(Restrict(self.step, Level.LOCKSTEP, cause, light, waits_anyway))

    def rank_0s_buffers(self, waits: bool) -> Procedure[tuple[Edited, Payload] | None]:
        """Rank 0's message for this step, if any. A rank 0 that is away or behind is not waited for."""

        def word() -> tuple[Edited, Payload] | None:
            return self._edited if self._edited and self._edited[0].step == self.step else None

        def is_in_vain() -> object:
            is_away = self.lost or self._relinked_at == self.step or 0 in self.attendance.down
            return self.decided or self.stale or self.stopped or is_away

        yield Until(lambda: not waits or word() or is_in_vain(), "rank 0's buffers")
        return word()

    def roll_call(self, call: Call) -> Procedure[Answer]:
        """Wait until every member has made `call`, or cannot."""
        if self.owes_reference:
            self.give_reference(None)
        answers, self._call = self.attendance.answers, call
        self.attendance.make(call)
        self.send(call)
        try:
            yield Until(lambda: call.group in answers, "the other ranks")
        finally:
            self._call = None
        return answers[call.group]

    # The batches of the ranks' own loaders.

    def list_batches(self, listing: Listing) -> None:
        self.start()
        self.listings.add_own(listing)
        self.send(listing)

    def horizon(self, epoch: int, index: int) -> Procedure[Horizon]:
        """Wait until all ranks have listed this step of the epoch."""

        def found() -> Horizon | None:
            horizon = self.listings.horizons.get(epoch)
            return horizon if horizon is not None and horizon.covers(index) else None

        yield from self._ask(Waiting(self.step, epoch, index, dry=False), found)
        return self.listings.horizons[epoch]

    def look_up(self, lookup: Lookup) -> Procedure[Listing | None]:
        """Wait for a listing. None if the step is decided first, or the ranks now derive the batches."""
        listings = self.listings
        derived = listings.horizons[lookup.epoch].derived
        yield from self._ask(
            lookup,
            lambda: (
                listings.find(lookup) or self.decided or listings.horizons[lookup.epoch].derived != derived
            ),
        )
        return listings.find(lookup)

    def epoch_goes_on(self, epoch: int, index: int) -> Procedure[bool]:
        """For a rank whose own loader is dry: whether another's has batches for a further step."""
        self.start()

        def outlook() -> Outlook | None:
            heard = self.listings.outlook
            return heard if heard is not None and (heard.step, heard.epoch) == (self.step, epoch) else None

        yield from self._ask(Waiting(self.step, epoch, index, dry=True), lambda: outlook() or self.decided)
        heard = outlook()
        return self.decisions[0].position.epoch == epoch if heard is None else not heard.ended

    def _ask(self, question: Lookup | Waiting, answered: Callable[[], object]) -> Procedure[None]:
        if answered():
            return
        self.listings.ask(question)
        self.send(question)
        try:
            yield Until(answered, f"the other ranks' batches for step {self.step}")
        finally:
            self.listings.ask(None)

    # Handing the state over. All ranks pass these points at the same places of their loops.

    def track(self, rejoins: bool) -> None:
        self._declare(Tracked(rejoins))

    def before_step(self) -> Procedure[None]:
        yield from self._skip_repeats(wait=False)
        if self.owes_snapshot and not self.stale:
            yield from self._give(Moment.BEFORE_STEP)

    def after_loop(self) -> Procedure[None]:
        """Give or fetch a snapshot as a loop ends, since training may end here and no later one come."""
        if self._applied is None:
            return
        if self._applied.donor == self.rank and not self.stale:
            yield from self._give(Moment.LOOP_END)
        recipient = self._recipient
        while self.stale and (not self.decisions or self.decisions[0].repeat):
            if self.decisions:
                yield Skip(self.decisions[0])
                continue
            self._declare(Fetch(self.step))
            yield Until(lambda: recipient.at_loop_end(self.step) or self.decisions, "a snapshot", True)
            del self._said[Fetch]
            found = recipient.at_loop_end(self.step)
            recipient.discard(Moment.LOOP_END)
            if found and found[1] is not None:
                yield from self._load(found[1])
            elif not self.decisions:
                break
        self._applied = None

    def _give(self, moment: Moment, within_step: bool = False) -> Procedure[None]:
        answered = self._donor.requests(self.step)
        if (payload := (yield Save(within_step, moment is Moment.AT_REST))) is None:
            self._donor.declined()
            self.send(Decline(self.step))
            return
        if moment is Moment.BEFORE_STEP:
            self._donor.gave(answered, owes_reference=self.restarts)
        self.send(Snapshot(self.step, moment), payload)

    def give_with_members(self) -> None:
        """Another member of this replica owes its shards before this step, so this one gives its own too."""
        if not self.owes_snapshot:
            self._donor.requested(Give(self.step, at_once=False))

    def give_reference(self, payload: Payload) -> None:
        """A replica's members give theirs together, even one that has yet to give its shards."""
        self._donor.gave_reference()
        self.send(Reference(self.step), payload)

    def _skip_repeats(self, wait: bool) -> Procedure[None]:
        """Go on to the next batch's first step, and take the snapshot that precedes it, if one is owed."""
        while self.stale or self._recipient.is_owed(self.step):
            if self._recipient.is_owed(self.step):
                yield from self._take_snapshot()
            elif (wait or self.decisions) and (yield from self._next_decision()).repeat:
                yield Skip(self.decisions[0])
                if wait:  # This rank reported its batch under an earlier step, and will not again.
                    self._declare(SitsOut(self.step))
            else:
                break

    def _take_snapshot(self) -> Procedure[None]:
        recipient, moment = self._recipient, Moment.BEFORE_STEP
        yield Until(
            lambda: moment in recipient.snapshots or not recipient.is_owed(self.step), "a snapshot", True
        )
        if not recipient.is_owed(self.step):
            return
        if (step := recipient.snapshots[moment][0]) == self.step:
            yield from self._load(recipient.take(moment)[1])
            return
        # The donor had moved on. The steps up to there are decided, and are run as any stale rank's.
        self.stale = True
        recipient.expect(step)
        self.commands.append(Forget(step))
        self._inbox.lose_gradients(max(step, self._inbox.lost_until))

    def _load(self, payload: Payload) -> Procedure[None]:
        yield Load(payload)
        self.stale = False

    def _detach(self) -> None:
        self._donor.forget()
        self._recipient.cancel_promise()
        self.commands.append(Forget(math.inf))
        self._inbox.lose_gradients(math.inf)

    def _on_promise(self, step: int) -> None:
        if self.state is ProcessState.ASKING:
            self._move(Event.PROMISED)
            self.step = step
            self._recipient.reset()
        if self.state is not ProcessState.NEW:
            self._recipient.expect(step)
            self._inbox.lose_gradients(step)

    # A new process.

    def fetch_state(self) -> Procedure[tuple[Snapshot, Payload]]:
        """Ask for the job's state, and wait for a snapshot of a donor that is at rest or before a step."""
        recipient = self._recipient
        while recipient.promised is None or not recipient.snapshots:
            self._move(Event.ASKED)
            self._forget_orders()
            self.send(Join())
            yield Until(lambda: self.state is not ProcessState.ASKING, "the job's state")
            yield Until(lambda: recipient.promised is None or recipient.snapshots, "a snapshot")
        step, payload = recipient.take(moment := next(reversed(recipient.snapshots)))
        return Snapshot(step, moment), payload

    def jump(self, step: int, allotment: Allotment, main: int = 0) -> None:
        """Go on from the snapshot that precedes `step`."""
        self._move(Event.RESTORED)
        self.step, self.stale, self.main = step, False, main
        self.tasks.resume(allotment)
        self.commands.append(Forget(step))
        self._inbox.discard(before=step)
        if step:
            self.send(Applied(step - 1))

    def await_reference(self) -> Procedure[None]:
        """Wait for the donor's `Reference`, which follows its passes. Losing the link ends the wait."""
        yield Until(lambda: self.reference or self.stale or self.gradient_lost, "its donor's gradient")

    def _forget_orders(self) -> None:
        self._inbox.discard(before=math.inf)
        self._covers.clear()
        self._recipient.reset()
        self._detach()

    # The end of a process.

    def hang(self, work: object, limit: float, now: float) -> str | None:
        """Poll this for how the rank hangs in `work`, the pass or loading in hand. None if it does not."""
        watchdog = self._watchdog
        if self.stopped is not None and self.stopped.evicted:
            return "was evicted" if watchdog.has_lasted(self.stopped, EVICTED_SECONDS, now) else None
        overdue = self.decided or self.stopped or self._awaited >= self.step
        if watchdog.longest_task is None or self._call is not None or not (overdue or self.lost):
            work = None  # A first pass may be compiling, and a delay of all ranks is nobody's hang.
        elif not overdue:
            limit += watchdog.longest_task  # Without a coordinator, nobody says how far the others are.
        if watchdog.has_lasted(work, limit, now):
            return f"hangs in a pass of step {self.step}, {limit:.3g} s behind its peers"
        return None

    def holds_up(self, hung_after: float | None, timeout: float, now: float) -> str | None:
        """Poll this for how the rank hangs outside its passes while others wait. None if it does not."""
        expected = self.attendance.expected
        # The main rank saves, and may evaluate alone. So `hung_after` applies to it only before a collective
        # to which every rank brings data.
        limit = (
            (hung_after or timeout) if expected.is_joint else None if self.rank == self.main else hung_after
        )
        is_expected = self.rank in expected.ranks and self._call is None
        return self._watchdog.holds_up(expected if is_expected else None, self.step, limit, timeout, now)

    def silence(self, until: Until, seconds: float) -> GradCodeError:
        """The error for a wait in which nothing has come from the coordinator."""
        if (expected := self.attendance.expected).ranks:
            return GradCodeError(
                f"Rank {self.rank} waited at {expected.site} for {named(expected.ranks)}, for {seconds:g} s. "
                "Raise the timeout if that was only slow, and otherwise look there for a hang.\n"
                f"{self.describe()}"
            )
        return GradCodeError(
            f"Rank {self.rank} waited for {until.what}, and heard nothing from rank {self.seat} for timeout="
            f"{seconds:g} s: it is frozen or cut off. Restart from the last checkpoint.\n{self.describe()}"
        )

    def give_notice(self) -> None:
        if Leaving not in self._said:
            self._declare(Leaving())

    @property
    def should_leave(self) -> bool:
        """Before a step: whether this rank has given notice, and nobody counts on it any more."""
        counted = self.tasks.placement.on_demand and not (
            self.decided or self.rank in self.tasks.allotment.out
        )
        return Leaving in self._said and (self.is_new or not counted)

    # Links to the coordinator.

    @property
    def seeks_coordinator(self) -> bool:
        """Whether this rank has no coordinator, or only a candidate, and could go on under a new one."""
        is_over = self.stopped or self._gave_up_because or self.talked or CLOSING in self.attendance.answers
        return self.restarts and self.started and not (self._has_coordinator or is_over)

    def status(self, role: Role, is_candidate: bool) -> Status:
        """Answer as a standby. The best candidate is the seat's restarted rank, and next the furthest."""
        if role is Role.PASSIVE and is_candidate and self.lost and self.seeks_coordinator:
            role = Role.SEEKING
        term, seating = self.ballot
        is_at_home = seating.host_number(self.rank) == self._host_number
        has_state = self.has_state
        resumes = self.is_seated and is_at_home and term == seating.term and not has_state
        step = self.step + len(self.decisions) if has_state else 0
        return Status(role, term, (int(resumes), int(has_state and not self.stale), seating.reign, step))

    def give_up(self, reason: str) -> None:
        """No coordinator will come, so the rank's next wait raises."""
        self._gave_up_because = reason

    def linked(self, guess: Guess | None, group: int | None, host: str = "", seat: int = 0) -> None:
        """With a `guess`, the ranks all-reduce: in `group`, or else in one that the coordinator will order.

        A new coordinator is told all that the last one knew of this rank, even in the middle of a pass.
        """
        self.member = None if guess is None else Member(self.rank, guess, group, self.commands)
        if not self.lost:
            return
        self._move(Event.LINKED)
        self.lost, self.linked_to, self._unsent, self._owes_report = None, seat, None, True
        self._inbox.linked()
        self._donor.forget()
        self.send(self._hello(host))
        if seat == self.rank:
            self._passed_on = Commit(None)
            self._inbox.commit(Commit(None))
            self.send(self._commit)
        for call in self.attendance.calls.values():
            self.send(replace(call, answered=call.group in self.attendance.answers))
        for message in (*self._said.values(), *self.listings.for_new_coordinator()):
            self.send(message)

    def _hello(self, host: str) -> Hello:
        origin = (host, self._host_number, *self.ballot, self._committed)
        if self.state is ProcessState.NEW:
            self._forget_orders()
            return Hello(None, True, (), Allotment(), Allotment(), *origin)
        if stale := self.stale or self.gradient_lost or self._recipient.promised is not None:
            self._detach()
        allotment, batch_allotment = self.tasks.allotment, self.tasks.batch_allotment
        for decision in self.decisions:
            allotment, batch_allotment = decision.allotment, batch_allotment if decision.repeat else allotment
        self._relinked_at = self.step + len(self.decisions)
        return Hello(self._relinked_at, stale, self.attendance.down, allotment, batch_allotment, *origin)

    def close(self, farewell: Bye) -> None:
        self.send(farewell)
        self._report = None
        if self.member is not None:
            self.member.close()
        self.member = None

    def link_lost(self, how: str) -> None:
        self.lost, self._has_coordinator = how, False
        self._halt()
        if not self.restarts:
            return
        self.attendance.link_lost()
        self._recipient.receive(Reference(self.step), None)
        self._covers.clear()
        self._inbox.link_lost()
        if self._recipient.promised is not None and Moment.BEFORE_STEP not in self._recipient.snapshots:
            self._detach()

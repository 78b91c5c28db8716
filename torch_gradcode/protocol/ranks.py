"""A rank's states as the coordinator sees them, and the only ways in which they change.

A rank has one state of each of four kinds. `TRANSITIONS` lists every change, and `Roster.move` refuses any
other. All sets of ranks, such as those that a step may wait for, are derived from these.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum
from itertools import groupby
from typing import NamedTuple


class Presence(str, Enum):
    CONNECTED = "connected"
    #: The rank's host is being taken away, so the rank gets no further share.
    LEAVING = "leaving"
    #: The rank has left with its host. Only work that needs this rank waits for a replacement host.
    VACANT = "vacant"
    #: The rank's process has died, and a supervisor is starting another.
    RESTARTING = "restarting"
    #: The new process has connected, and has yet to report a step.
    ARRIVING = "arriving"
    GONE = "gone"


class ReplicaState(str, Enum):
    #: The rank gets every gradient, although it may be some steps behind with applying them.
    CURRENT = "current"
    #: The rank gets no gradients, and needs a snapshot.
    DETACHED = "detached"
    #: Gradients are kept for the rank again, and a donor owes it the snapshot.
    PROMISED = "promised"
    #: The snapshot has been sent, and the rank has applied no step since.
    LOADING = "loading"


class Duty(str, Enum):
    WORKING = "working"
    #: The rank has no share, and times passes whose gradients nobody needs.
    PROBING = "probing"
    #: The rank probes too, but is so clearly slow that it is not even asked for a cover.
    OUT = "out"


class Reach(str, Enum):
    """Whether the all-reduce can include the rank."""

    NEAR = "near"
    SILENT = "silent"
    #: The rank is behind a link that would slow all the others.
    DISTANT = "distant"
    #: Groups are slow to form, so the rank does no work until a group that includes it is ready.
    WAITING = "waiting"


class Event(str, Enum):
    DIED = "died"
    LEFT = "left"
    GAVE_NOTICE = "gave notice"
    RECONNECTED = "reconnected"
    REPORTED = "reported a step"
    DETACHED = "lost its gradients"
    PROMISED = "was promised a snapshot"
    SERVED = "was sent its snapshot"
    RESUMED = "applied a step"
    LATE = "was late"
    FAILED = "kept failing its probes"
    PASSED = "passed a probe"
    RETURNED = "got a share again"
    UNANSWERED = "did not answer"
    SLOW_LINK = "showed a slow link"
    LEFT_OUT = "was left out of the group"
    REACHED = "can be reached"


State = Presence | ReplicaState | Duty | Reach

TRANSITIONS: dict[tuple[State, Event], State] = {
    (Presence.CONNECTED, Event.DIED): Presence.RESTARTING,
    (Presence.CONNECTED, Event.LEFT): Presence.GONE,
    (Presence.CONNECTED, Event.GAVE_NOTICE): Presence.LEAVING,
    (Presence.LEAVING, Event.DIED): Presence.VACANT,
    (Presence.LEAVING, Event.LEFT): Presence.GONE,
    (Presence.VACANT, Event.RECONNECTED): Presence.ARRIVING,
    (Presence.VACANT, Event.LEFT): Presence.GONE,
    (Presence.RESTARTING, Event.RECONNECTED): Presence.ARRIVING,
    (Presence.RESTARTING, Event.LEFT): Presence.GONE,
    (Presence.ARRIVING, Event.REPORTED): Presence.CONNECTED,
    (Presence.ARRIVING, Event.DIED): Presence.RESTARTING,
    (Presence.ARRIVING, Event.LEFT): Presence.GONE,
    (Presence.GONE, Event.RECONNECTED): Presence.ARRIVING,
    #
    (ReplicaState.CURRENT, Event.DETACHED): ReplicaState.DETACHED,
    (ReplicaState.DETACHED, Event.PROMISED): ReplicaState.PROMISED,
    (ReplicaState.PROMISED, Event.SERVED): ReplicaState.LOADING,
    (ReplicaState.PROMISED, Event.DETACHED): ReplicaState.DETACHED,
    (ReplicaState.LOADING, Event.RESUMED): ReplicaState.CURRENT,
    (ReplicaState.LOADING, Event.DETACHED): ReplicaState.DETACHED,
    #
    (Duty.WORKING, Event.LATE): Duty.PROBING,
    (Duty.PROBING, Event.RETURNED): Duty.WORKING,
    (Duty.PROBING, Event.FAILED): Duty.OUT,
    (Duty.OUT, Event.PASSED): Duty.PROBING,
    #
    (Reach.NEAR, Event.UNANSWERED): Reach.SILENT,
    (Reach.NEAR, Event.SLOW_LINK): Reach.DISTANT,
    (Reach.NEAR, Event.LEFT_OUT): Reach.WAITING,
    (Reach.SILENT, Event.REACHED): Reach.NEAR,
    (Reach.DISTANT, Event.REACHED): Reach.NEAR,
    (Reach.WAITING, Event.REACHED): Reach.NEAR,
}
_FIELDS = {event: type(state).__name__.lower().removesuffix("state") for state, event in TRANSITIONS}
_DESCRIBED_ONE_BY_ONE = 32


class ImpossibleTransition(RuntimeError):
    """A bug in the protocol."""


class Transition(NamedTuple):
    rank: int
    before: State
    event: Event
    after: State

    def __str__(self) -> str:
        return f"rank {self.rank} {self.event.value}: {self.before.value} -> {self.after.value}"


@dataclass(slots=True)
class RankRecord:
    """What the coordinator knows of a rank, besides its speed. Only its own methods change it.

    A step of -1 stands for none.
    """

    presence: Presence = Presence.CONNECTED
    replica: ReplicaState = ReplicaState.CURRENT
    duty: Duty = Duty.WORKING
    reach: Reach = Reach.NEAR
    #: The rank's latest messages and transitions, for an error report.
    history: deque[object] = field(default_factory=lambda: deque(maxlen=4))

    #: Why the rank is not connected, and whether it has ever been restarted.
    reason: str = ""
    restarted: bool = False

    #: The last step that the rank has applied.
    applied: int = -1
    #: Whether the rank can give and take snapshots, and whether it may skip steps until it gets one.
    tracked: bool = False
    rejoins: bool = False
    #: The rank's device is full, so the backlog counts as full until the rank has caught up.
    overflowing: bool = False
    #: The donor of the snapshot that was last promised, and the first step that follows that snapshot.
    donor: int = -1
    resumes_at: int = -1

    #: The last steps in which the rank was late, got a share again, lacked samples, and was waited for.
    missed_at: int = -1
    returned_at: int = -1
    sits_out_at: int = -1
    awaited_at: int = -1
    #: In an eager job, how many of the rank's results in a row took far longer than any grace.
    overruns: int = 0

    @property
    def states(self) -> tuple[State, ...]:
        return self.presence, self.replica, self.duty, self.reach

    def enter(self, transition: Transition) -> None:
        """Only `Roster.move` may call this, since it also updates the sets of ranks."""
        setattr(self, _FIELDS[transition.event], transition.after)
        self.history.append(transition)
        match transition.event:
            case Event.DIED | Event.LEFT:
                self.resumes_at = self.sits_out_at = -1
            case Event.RECONNECTED:
                self.restarted, self.tracked, self.overruns = True, True, 0
            case Event.DETACHED:
                self.overflowing, self.awaited_at = False, -1
            case Event.LATE:
                self.returned_at = -1

    def explain_absence(self, reason: str) -> None:
        self.reason = reason

    def track(self, rejoins: bool) -> None:
        self.tracked, self.rejoins = True, rejoins

    def apply(self, step: int, caught_up: bool = True) -> None:
        """The rank has applied all steps up to `step`, or its snapshot will hold them."""
        self.applied = step
        self.overflowing &= not caught_up

    def overflow(self) -> None:
        self.overflowing = True

    def promise(self, donor: int, step: int) -> None:
        self.donor, self.resumes_at = donor, step

    def forget_promise(self) -> None:
        self.resumes_at = -1

    def miss(self, step: int) -> None:
        self.missed_at = step

    def regain_share(self, step: int) -> None:
        self.returned_at = step

    def sit_out(self, step: int) -> None:
        self.sits_out_at = step

    def hold_step(self, step: int) -> None:
        """`step` waits until this rank has its snapshot and has reported."""
        self.awaited_at = step

    def release_step(self) -> None:
        self.awaited_at = -1

    def count_overrun(self, overran: bool) -> None:
        self.overruns = self.overruns + 1 if overran else 0


class Roster:
    """The records, and the sets that follow from their states."""

    def __init__(self, world_size: int, seat: int = 0) -> None:
        #: The rank on which the coordinator runs.
        self.seat = seat
        #: The step to be decided next.
        self.step = 0
        #: Whether passes talk to other ranks, so that nobody may be left behind.
        self.lockstep = False
        #: The transitions that the coordinator has yet to pass on as actions.
        self.transitions: list[Transition] = []
        self._records = [RankRecord() for _ in range(world_size)]
        self._in: dict[State, frozenset[int]] = {state: frozenset() for state, _ in TRANSITIONS}
        self._in.update(dict.fromkeys(RankRecord().states, frozenset(range(world_size))))
        self._derive()

    def __getitem__(self, rank: int) -> RankRecord:
        return self._records[rank]

    def __iter__(self) -> Iterator[RankRecord]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def begin(self, step: int) -> None:
        """The run starts at `step`."""
        self.step = step
        for record in self._records:
            record.apply(step - 1)

    def next_step(self) -> None:
        self.step += 1

    def enter_lockstep(self) -> None:
        self.lockstep = True
        for rank in sorted(self.having(Reach.DISTANT)):
            self.move(rank, Event.REACHED)

    def take_transitions(self) -> list[Transition]:
        transitions, self.transitions = self.transitions, []
        return transitions

    def move(self, rank: int, event: Event) -> None:
        record, name = self._records[rank], _FIELDS[event]
        before = getattr(record, name)
        if (after := TRANSITIONS.get((before, event))) is None:
            raise ImpossibleTransition(
                f"In step {self.step}, rank {rank} cannot take the event {event.name} while it is "
                f"{before.name}.\n{self.describe()}"
            )
        record.enter(transition := Transition(rank, before, event, after))
        self.transitions.append(transition)
        self._in[before] -= {rank}
        self._in[after] |= {rank}
        if name != "duty":
            self._derive()

    def having(self, state: State) -> frozenset[int]:
        return self._in[state]

    def able(self, rank: int) -> bool:
        """Whether a gradient from `rank` can still come in this step."""
        return rank in self._able and self._records[rank].sits_out_at != self.step

    def worth_waiting(self, rank: int) -> bool:
        """False for a rank that was late last time and has not even begun this step, or keeps overrunning."""
        record, last = self._records[rank], self.step - 1
        # A rank that has just got its share back was listed as late, although it had reported in time.
        behind = record.missed_at == last != record.returned_at and record.applied < last
        return self.able(rank) and not behind and record.overruns < 2

    def given_up(self, holders: Iterable[int]) -> bool:
        """Whether a partition's holders are all dead or known to be slow, so that asking only costs time."""
        return all(rank in self._in[Duty.OUT] or rank not in self.live for rank in holders)

    def departures(self) -> str:
        ranks = sorted(self.down | self.detached)
        return "; ".join(
            f"rank {r} {self[r].reason if r in self.absent else 'awaits a snapshot'}" for r in ranks
        )

    def describe(self) -> str:
        """Every rank's states and last events. In a large job, neighbours that are alike share a line."""

        def line(rank: int) -> str:
            record = self._records[rank]
            states, events = (each.value for each in record.states), map(brief, record.history)
            return (
                f"{', '.join(states)}; applied step {record.applied}; last: {', '.join(events) or 'nothing'}"
            )

        lines, merges = [], len(self) > _DESCRIBED_ONE_BY_ONE
        for (text, _), run in groupby(range(len(self)), lambda rank: (line(rank), merges or rank)):
            first, *rest = run
            lines.append(f"  ranks {first} to {rest[-1]}: {text}" if rest else f"  rank {first}: {text}")
        return "\n".join([f"The ranks in step {self.step}:", *lines])

    def _derive(self) -> None:
        having = self._in
        #: The ranks that take part in steps, and all ranks that have a link to the coordinator.
        self.settled = having[Presence.CONNECTED] | having[Presence.LEAVING]
        self.live = self.settled | having[Presence.ARRIVING]
        #: The ranks without a link that are expected back, and all ranks without a link.
        self.expected = having[Presence.RESTARTING] | having[Presence.VACANT]
        self.absent = self.expected | having[Presence.GONE]
        #: The ranks that are on their way back. `down` adds the ranks that are gone.
        self.returning = self.expected | having[Presence.ARRIVING]
        self.down = self.returning | having[Presence.GONE]
        #: Live ranks that get no gradients, and those whose parameters may be out of date.
        self.detached = self.live & having[ReplicaState.DETACHED]
        self.stale = self.live - having[ReplicaState.CURRENT]
        #: Ranks whose gradients could be had, but would cost the others more than they are worth.
        self.sidelined = having[Reach.DISTANT] | having[Reach.WAITING]
        self._able = self.settled - self.detached - self.sidelined


def named(ranks: Iterable[int]) -> str:
    listed = sorted(ranks)
    return ("rank " if len(listed) == 1 else "ranks ") + ", ".join(map(str, listed))


def brief(event: object) -> str:
    """A message or a transition in a word or two."""
    if isinstance(event, Transition):
        return event.event.value
    step = getattr(event, "step", None)
    return type(event).__name__ + ("" if step is None else f"({step})")

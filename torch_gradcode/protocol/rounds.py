"""One open step: which results are in, and whether they are enough."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

from .messages import Cover, Result, Segment
from .policy import EXACT, Policy
from .roster import Roster
from .shares import Placement


class Term(NamedTuple):
    rank: int
    round: int
    weight: float


class Outcome(NamedTuple):
    """The decoded gradient is the weighted sum of `terms`."""

    terms: list[Term]
    late: tuple[int, ...]
    error: float


@dataclass
class Round:
    tasks: dict[int, tuple[Segment, ...]]
    #: Samples that this round could give to nobody.
    lost: tuple[Segment, ...]
    pending: set[int]
    deadline: float = math.inf
    results: dict[int, Result] = field(default_factory=dict)
    #: Ranks whose tasks the next round took over.
    replaced: frozenset[int] = frozenset()


class OpenStep(ABC):
    """Collects results from the first report of a step until `poll` returns an `Outcome`."""

    def __init__(
        self,
        first: Result,
        out: tuple[int, ...],
        placement: Placement,
        policy: Policy,
        roster: Roster,
        measure_grace: Callable[[float, float], float],
    ) -> None:
        self.first = first
        self.out = out
        self.placement = placement
        self.policy = policy
        self.roster = roster
        self._measure_grace = measure_grace
        self.plans = [placement.plan(shape, out) for shape in first.shapes]
        plan = self.plans[-1]
        self.loads = dict(plan.loads)
        for earlier in self.plans[:-1]:
            for rank, load in earlier.loads.items():
                self.loads[rank] = self.loads.get(rank, 0) + load
        self.rounds = [Round(plan.tasks, plan.lost, set(self.loads))]
        #: Ranks that have reported in this step and hold no unfinished task.
        self.free: set[int] = set()
        self.arrivals: dict[int, float] = {}
        #: Ranks that were still working when their time ran out.
        self.overdue: set[int] = set()
        #: Set when the quorum is in: the grace, and the time and load of a typical rank.
        self.grace: float | None = None
        self.duration = 0.0
        self.typical_load = 0.0

    @property
    def quorum(self) -> int:
        """How many results the grace waits for."""
        needed, working = self.policy.needed, max(1, self.policy.world_size - len(self.out))
        # A rank that is out counts once it has reported, while half of those at work remain.
        needed = max(needed - len(self.free.intersection(self.out)), min(needed, (working + 1) // 2))
        # Ranks without samples answer at once, which says nothing about how long the work takes.
        return min(len(self.loads), math.ceil(needed * len(self.loads) / working))

    def add(self, rank: int, result: Result, now: float) -> None:
        if result.round >= len(self.rounds):
            return
        current = self.rounds[result.round]
        if result.kind == "gradient" and rank in current.pending:
            current.pending.remove(rank)
            current.results[rank] = result
        if result.round == 0:
            self.arrivals.setdefault(rank, now)
        if self.roster.able(rank) and not any(rank in each.pending for each in self.rounds):
            self.free.add(rank)

    def overran(self, result: Result) -> bool:
        """Whether, at the pace of `result`, a rank would have missed this step by more than a grace."""
        seconds = result.seconds * min(1.0, self.typical_load / result.samples)
        return seconds > self.duration + 2 * (self.grace or 0.0)

    def wake_at(self, now: float) -> float:
        return min((each.deadline for each in self.rounds if each.deadline > now), default=math.inf)

    def blockers(self) -> set[int]:
        """The live ranks that the step is waiting for."""
        return self.roster.live & set().union(*(each.pending for each in self.rounds))

    def _first_round_over(self, now: float) -> bool:
        first = self.rounds[0]
        if self.grace is None:
            if len(first.results) < self.quorum and any(map(self.roster.able, first.pending)):
                return False
            self._start_grace(now)
        if now < first.deadline:
            step = self.first.step
            if self.policy.grace is None:
                return not any(map(self.roster.able, first.pending))
            if any(self.roster.worth_waiting(rank, step) for rank in first.pending):
                return False
        self.overdue |= first.pending
        return True

    def _start_grace(self, now: float) -> None:
        first = self.rounds[0]
        quorum = list(first.results)[: self.quorum]
        spread = slack = 0.0
        if quorum:
            times = [self.arrivals[rank] for rank in quorum]
            now, spread = times[-1], times[-1] - times[0]
            self.duration = median(first.results[rank].seconds for rank in quorum)
            self.typical_load = median(self.loads[rank] for rank in quorum)
            # A rank that was given more samples is not late for needing more time.
            slack = self.duration * (max(self.loads.values()) / self.typical_load - 1)
        self.grace = self._measure_grace(spread, self.duration)
        first.deadline = now + self.grace + slack

    @abstractmethod
    def poll(self, now: float) -> Outcome | dict[int, Cover] | None:
        """An outcome, covers to send, or None to keep waiting."""

    @abstractmethod
    def exact_terms(self) -> list[Term] | None:
        """The exact gradient from round 0 alone, if all of it is in."""

    def can_spare(self, ranks: set[int]) -> bool:
        """Whether the rest make a quorum, and can give what the user asked of the gradient."""
        rest = self.roster.live - self.roster.detached - ranks
        if len(rest) < self.policy.needed:
            return False
        if self.policy.strict and not self.policy.on_demand:
            return self.placement.code.error(set(range(self.policy.world_size)) - rest) <= EXACT
        return not any(rest.isdisjoint(holders) for holders in self.placement.holders if holders)

    def hopeless(self) -> bool:
        """Whether `strict` can no longer be met."""
        able = self.roster.able
        return any(not any(map(able, holders)) for holders in self.placement.holders)

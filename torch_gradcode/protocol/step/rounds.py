"""One open step: which results are in, and whether they are enough."""

import math
from abc import ABC, abstractmethod
from array import array
from collections import Counter
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

from ..messages import Allotment, Cover, Kind, Result, Segment
from ..policy import EXACT, Policy
from ..ranks import Roster
from ..shares.placement import Placement, Split
from ..shares.speeds import Speeds


class QuorumTimes(NamedTuple):
    """What a step's times show once its quorum is in. All fields are seconds."""

    #: The spread of the quorum's arrivals, and the time that the step should take all ranks.
    spread: float
    duration: float
    #: What a step loses to computing one rank's share on the others, and what leaving it behind costs in all.
    cover: float = 0.0
    price: float = 0.0


class TimeLimits(NamedTuple):
    #: A rank that takes this much longer than expected is slow, and not just unlucky.
    tolerance: float
    #: How long the step waits for such a rank. It is never less than the tolerance.
    grace: float


FOREVER = TimeLimits(math.inf, math.inf)


class Summand(NamedTuple):
    rank: int
    round: int
    weight: float


class Outcome(NamedTuple):
    """The decoded gradient is the weighted sum of `summands`."""

    summands: list[Summand]
    late: tuple[int, ...]
    error: float


@dataclass
class Round:
    tasks: Mapping[int, tuple[Segment, ...]]
    #: Samples that this round could give to nobody.
    lost: tuple[Segment, ...]
    pending: set[int]
    deadline: float = math.inf
    results: dict[int, Result] = field(default_factory=dict)
    #: Ranks whose tasks the next round took over.
    covered: frozenset[int] = frozenset()

    def set_deadline(self, deadline: float) -> None:
        self.deadline = deadline

    def finish(self, rank: int, result: Result | None) -> None:
        """`result` is None if the rank's stream had no sample left."""
        self.pending.remove(rank)
        if result is not None:
            self.results[rank] = result

    def lose(self, segments: tuple[Segment, ...]) -> None:
        self.lost += segments

    def cover_pending(self) -> None:
        self.covered = frozenset(self.pending)


class OpenStep(ABC):
    """Collects results from the first report of a step until `poll` returns an `Outcome`."""

    def __init__(
        self,
        first: Result,
        has_covers: bool,
        allotment: Allotment,
        placement: Placement,
        policy: Policy,
        roster: Roster,
        speeds: Speeds,
        measure_grace: Callable[[QuorumTimes], TimeLimits],
    ) -> None:
        #: The result that opened the step.
        self.first, self.number, self.batch = first, first.step, first.batch
        #: Whether ranks can be given further tasks.
        self.has_covers = has_covers
        self.allotment = allotment
        self.out = allotment.out
        self.placement = placement.of(first.batch.shapes[-1])
        self.speeds = speeds
        self.policy = policy
        self.roster = roster
        self._measure_grace = measure_grace
        self.plans = [placement.plan(shape, allotment) for shape in first.batch.shapes]
        plan = self.plans[-1]
        self.loads = dict(plan.loads)
        for earlier in self.plans[:-1]:
            for rank, load in earlier.loads.items():
                self.loads[rank] = self.loads.get(rank, 0) + load
        self.rounds = [Round(plan.tasks, plan.lost, set(self.loads))]
        #: Ranks that have reported in this step and hold no unfinished task.
        self.free: set[int] = set()
        self.arrivals: dict[int, float] = {}
        #: Rank, passes, work and seconds of each first-round result in turn. These are gathered as results
        #: come in, since all ranks wait for whatever is left to the decision.
        self.timings = array("d")
        #: Ranks that were still working when the tolerance ran out.
        self.overdue: set[int] = set()
        #: These are set when the quorum is in. All ranks should be through at `due`, after `duration` seconds
        #: of work. `scale` is the seconds for a unit of effort, as in `Speeds`.
        self.grace: float | None = None
        self.tolerance = 0.0
        self.due = math.inf
        self.duration = 0.0
        self.typical_load = 0.0
        self.scale = 0.0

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
        if result.kind is Kind.GRADIENT and rank in current.pending:
            current.finish(rank, result)
            # A wait for the loader's workers says nothing of a rank's device.
            if (
                result.round == 0
                and now - result.effort.waited * bool(result.effort.loading) > self.due + self.tolerance
            ):
                self.overdue.add(rank)
            if result.round == 0 and result.effort.work and result.effort.seconds:
                self.timings.extend((rank, result.effort.passes, result.effort.work, result.effort.seconds))
        if result.round == 0:
            self.arrivals.setdefault(rank, now)
        if self.roster.able(rank) and not any(rank in each.pending for each in self.rounds):
            self.free.add(rank)

    def overran(self, result: Result) -> bool:
        """Whether, at the pace of `result`, a rank would have missed this step by more than a grace."""
        seconds = result.effort.seconds * min(1.0, self.typical_load / result.effort.samples)
        return seconds > self.duration + 2 * self.tolerance

    def wake_at(self, now: float) -> float:
        return min((each.deadline for each in self.rounds if each.deadline > now), default=math.inf)

    def is_exhausted(self) -> bool:
        """Whether the step has used all its rounds, and no further result can come."""
        pending = (rank for each in self.rounds for rank in each.pending)
        return len(self.rounds) == self.placement.max_rounds > 1 and not any(map(self.roster.able, pending))

    def blockers(self) -> set[int]:
        """The live ranks that the step is waiting for."""
        return set().union(*(each.pending for each in self.rounds)) & self.roster.live

    def _first_round_over(self, now: float) -> bool:
        first = self.rounds[0]
        if self.grace is None:
            if len(first.results) < self.quorum and any(map(self.roster.able, first.pending)):
                return False
            self._start_grace(now)
        if now < first.deadline:
            if self.policy.grace is None:
                return not any(map(self.roster.able, first.pending))
            if any(map(self.roster.worth_waiting, first.pending)):
                return False
        self.overdue |= first.pending
        return True

    def _start_grace(self, now: float) -> None:
        first = self.rounds[0]
        quorum = list(first.results)[: self.quorum]
        spread = slack = 0.0
        if quorum:
            results, slowness = [first.results[rank] for rank in quorum], self.speeds.slowness
            efforts = [
                slowness[rank]
                * self.speeds.effort(each.effort.passes, each.effort.work or each.effort.samples)
                for rank, each in zip(quorum, results, strict=True)
            ]
            self.scale = median(
                each.effort.seconds / effort for each, effort in zip(results, efforts, strict=True)
            )
            self.typical_load = median(self.loads[rank] for rank in quorum)
            # Each rank is measured against its own predicted time.
            offsets = sorted(self.arrivals[r] - self.scale * e for r, e in zip(quorum, efforts, strict=True))
            # A few ranks that are unexpectedly early say nothing of how late the rest may be.
            spread = min(offsets[-1] - offsets[0], 4 * (offsets[-1] - median(offsets)))
            typical = median(efforts)
            self.duration = self.scale * max(typical, self.longest_effort(self._able_loads(), self.plans))
            now, slack = self.arrivals[quorum[-1]], self.duration - self.scale * typical
        times = QuorumTimes(spread, self.duration, *self._price([first.results[rank] for rank in quorum]))
        self.tolerance, self.grace = FOREVER if self.policy.grace is None else self._measure_grace(times)
        self.due = now + slack
        first.set_deadline(self.due + self.grace)

    def _price(self, quorum: list[Result]) -> tuple[float, float]:
        """Gives the `cover` and the `price` of `QuorumTimes`."""
        return 0.0, 0.0

    def longest_effort(self, loads: Mapping[int, int], splits: list[Split]) -> float:
        """The longest predicted effort of any rank with these `loads`, which `splits` gave out."""
        works = (
            splits[0].works if len(splits) == 1 else sum((Counter(each.works) for each in splits), Counter())
        )
        slowness, effort, limit = self.speeds.slowness, self.speeds.effort, self.batch.limit
        return max(
            [
                slowness[rank] * effort(-(-load // limit) if limit else len(self.plans), works[rank])
                for rank, load in loads.items()
            ],
            default=0.0,
        )

    def _able_loads(self) -> Mapping[int, int]:
        """The ranks' loads, leaving out any rank that is too slow even for the least share."""
        allotted, slowness = self.allotment.loads or self.loads, self.speeds.slowness
        least, slow = self.placement.cover_unit(self.batch.shapes[-1]), 2 * self.speeds.typical
        return {r: load for r, load in self.loads.items() if allotted[r] > least or slowness[r] <= slow}

    @abstractmethod
    def poll(self, now: float) -> Outcome | dict[int, Cover] | None:
        """An outcome, covers to send, or None to keep waiting."""

    @abstractmethod
    def exact_summands(self) -> list[Summand] | None:
        """The exact gradient from round 0 alone, if all of it is in."""

    def can_spare(self, ranks: Set[int]) -> bool:
        """Whether the rest make a quorum, and can give what the user asked of the gradient."""
        rest = self.roster.live - self.roster.detached - ranks
        if len(rest) < self.policy.needed or (self.policy.strict and self.batch.own and not self.has_covers):
            return False
        if self.policy.strict and not self.policy.on_demand:
            return self.placement.code.error(set(range(self.policy.world_size)) - rest) <= EXACT
        return not any(rest.isdisjoint(holders) for holders in self.placement.holders if holders)

    def hopeless(self) -> bool:
        """Whether `strict` can no longer be met."""
        able = self.roster.able
        return any(not any(map(able, holders)) for holders in self.placement.holders)


class EagerStep(OpenStep):
    """The paper's scheme: one round, and least-squares weights for whoever is in."""

    def poll(self, now: float) -> Outcome | None:
        if not self._first_round_over(now):
            return None
        late = tuple(sorted(self.rounds[0].pending))
        error = self.placement.code.error(late)
        if self.policy.strict and error > EXACT:
            return None
        return Outcome(self._summands(late, self.policy.unbiased), late, error)

    def exact_summands(self) -> list[Summand] | None:
        if self.rounds[0].pending or self.placement.code.error(()) > EXACT:
            return None
        return self._summands((), unbiased=False)

    def hopeless(self) -> bool:
        unable = [rank for rank in self.rounds[0].pending if not self.roster.able(rank)]
        return self.placement.code.error(unable) > EXACT

    def _summands(self, late: tuple[int, ...], unbiased: bool) -> list[Summand]:
        if not self.rounds[0].results:
            return []
        weights = self.placement.code.decoding_vector(late, unbiased).tolist()
        return [Summand(rank, 0, weights[rank]) for rank in sorted(self.rounds[0].results) if weights[rank]]

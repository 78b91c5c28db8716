"""Deciding a step with redundancy on demand, on a dataset or on the ranks' own streams."""

from collections import Counter
from collections.abc import Sequence, Set
from functools import cache
from statistics import median
from typing import Any

from msgspec.structs import replace

from ..messages import Cover, Decision, Kind, Loading, Result, Segment
from ..shares.batch import count, cut
from ..shares.placement import Split
from .rounds import OpenStep, Outcome, Round, Summand

STEPS_OUT = 2  # A rank that was covered is out for at least this many further steps.
LOADER_BOUND = 0.85  # Workers that are busy for this part of a step have no queue to hide their slow batches.


@cache
def _usual_summands(world_size: int) -> list[Summand]:
    """The summands of a healthy step. Making them for each decision takes milliseconds in a large job."""
    return [Summand(rank, 0, 1.0) for rank in range(world_size)]


class OnDemandStep(OpenStep):
    """Each sample is computed once, and again only if its rank is late.

    Rounds form a chain: each takes over all that the one before was missing when it opened. So the
    on-time results of the rounds before k, with round k's own, hold no sample twice, for every k.
    """

    def poll(self, now: float) -> Outcome | dict[int, Cover] | None:
        first_over = self._first_round_over(now) if len(self.rounds) == 1 else True
        for index, each in enumerate(self.rounds):
            if not each.pending and not self._planned_losses(index):
                return self._outcome(index)
        if not (first_over and self._last_round_over(now)):
            return None
        if covers := self._open_round(now):
            return covers
        if self._must_wait(now):
            return None
        return self._outcome(min(range(len(self.rounds)), key=lambda index: self._shortfall(index)[0]))

    def exact_summands(self) -> list[Summand] | None:
        if self.rounds[0].pending or self._planned_losses(0):
            return None
        return self._outcome(0).summands

    def blockers(self) -> set[int]:
        return super().blockers() or (self._holders_of_lost() & self.roster.live) - self.free

    def hopeless(self) -> bool:
        has_more_rounds = self.has_covers and self.placement.max_rounds > 1
        stuck = not has_more_rounds and not all(map(self.roster.able, self.rounds[0].pending))
        return stuck or super().hopeless()

    def _price(self, quorum: list[Result]) -> tuple[float, float]:
        if not quorum:
            return 0.0, 0.0
        batches, takers = len(self.plans), max(1, len(self.loads) - 1)
        moved = -(-self.typical_load // takers)
        cover = self.scale * (moved + self.speeds.per_pass * self.has_covers)
        price = (1 + STEPS_OUT) * cover
        if loading := self._loading(quorum):
            price = (1 + STEPS_OUT) * max(cover, loading.pace * moved)
            # Shares change and change back, which twice spoils prefetched data: all of it in a plain loop.
            price += loading.rush * 2 * (moved if self.has_covers else self.typical_load / batches)
            # All ranks wait for data at times, so the late rank may only be waiting for a slow batch.
            bursts = loading.pace * self.typical_load >= LOADER_BOUND * self.duration
            price += loading.latency if bursts else median(each.effort.waited for each in quorum)
        return cover, price

    def _loading(self, results: list[Result]) -> Loading | None:
        """The loading of the rank with the median pace."""
        known = sorted(each.effort.loading for each in results if each.effort.loading)
        return known[(len(known) - 1) // 2] if known else None

    def _planned_losses(self, index: int) -> bool:
        return bool(self.rounds[index].lost) if index else any(plan.lost for plan in self.plans)

    def _last_round_over(self, now: float) -> bool:
        last = self.rounds[-1]
        if len(self.rounds) == 1 or not any(map(self.roster.able, last.pending)):
            return True
        # With under a quorum finished, it is the task that is slow, not the ranks.
        if now < last.deadline or len(self.free) < min(self.policy.needed, self._responsive()):
            return False
        self.overdue |= last.pending
        return True

    def _responsive(self) -> int:
        return sum(map(self.roster.able, self.arrivals))

    def _open_round(self, now: float) -> dict[int, Cover]:
        last = self.rounds[-1]
        if not self.has_covers or len(self.rounds) == self.placement.max_rounds:
            return {}
        missing = [*last.lost, *(segment for rank in sorted(last.pending) for segment in last.tasks[rank])]
        ready = self._ready()
        wanted = [segment for segment in missing if not self._given_up(segment)]
        shape = self.batch.shapes[-1]
        weights = [max(1, load) for load in self.allotment.loads] or [1] * self.policy.world_size
        takers = ready.difference(self.out, self.overdue)
        split = self.placement.split(shape, wanted, takers, weights, ready, self.placement.cover_unit(shape))
        if not split.tasks:
            return {}
        last.cover_pending()
        self.free.difference_update(split.tasks)
        # A pass has fixed costs, so a small cover is allowed the time of a whole share.
        longest = self.longest_effort(split.loads, [split])
        expected = max(self.duration, self.scale * longest)
        deadline = now + expected + (self.grace or 0.0)
        lost = (*split.lost, *filter(self._given_up, missing))
        self.rounds.append(Round(split.tasks, lost, set(split.tasks), deadline))
        return {rank: Cover(self.number, len(self.rounds) - 1, t) for rank, t in split.tasks.items()}

    def _ready(self) -> set[int]:
        return (self.free & self.roster.live) - self.roster.detached

    def _must_wait(self, now: float) -> bool:
        """Whether to keep waiting, when no cover can be given out and no chain of rounds is complete."""
        return self.policy.strict or self._anyone_can_finish() or self._spare_is_coming(now)

    def _anyone_can_finish(self) -> bool:
        """Where any rank may cover any sample, none is left out while some rank may still compute it."""
        if not (self.placement.free and self.has_covers):
            return False
        able = self.roster.able
        if len(self.rounds) < self.placement.max_rounds:
            return any(map(able, self.roster.live))
        return any(not each.lost and all(map(able, each.pending)) for each in self.rounds)

    def _holders_of_lost(self) -> set[int]:
        lost = [segment for segment in self.rounds[-1].lost if not self._given_up(segment)]
        return {rank for partition, _, _ in lost for rank in self.placement.holders[partition]}

    def _given_up(self, segment: Segment) -> bool:
        return self.roster.given_up(self.placement.holders[segment[0]])

    def _spare_is_coming(self, now: float) -> bool:
        """Whether to wait for a rank without a share, which could take samples that nobody else holds."""
        roster = self.roster
        unheard = self._holders_of_lost().difference(self.arrivals)
        if not self.has_covers or not any(map(roster.able, unheard)):
            return False
        if self._responsive() < self.policy.needed:
            return True
        return now < self.rounds[0].deadline and any(map(roster.worth_waiting, unheard))

    def _shortfall(self, index: int) -> tuple[float, float]:
        """What stopping at round `index` leaves out: in partitions, and as a fraction of the batch."""
        pending = self.rounds[index].pending
        sources: Sequence[Round | Split] = [self.rounds[index]] if index else self.plans
        shapes = self.batch.shapes[-len(sources) :]
        partitions = fraction = 0.0
        for source, shape in zip(sources, shapes, strict=True):
            absent = [*source.lost, *(part for rank in pending for part in source.tasks.get(rank, ()))]
            partitions += self.placement.missing(absent, shape) / len(sources)
            fraction += count(absent) / shape.size / len(sources)
        return partitions, fraction

    def _outcome(self, index: int) -> Outcome:
        error, fraction = self._shortfall(index)
        rescale = self.policy.unbiased or not self.has_covers
        weight = 1 / (1 - fraction) if rescale and fraction < 1 else 1.0
        late = set(self.out) | self.rounds[index].pending
        summands: list[Summand] = []
        for number, each in enumerate(self.rounds[: index + 1]):
            skipped = each.covered if number < index else frozenset()
            late |= skipped
            ranks = sorted(each.results.keys() - skipped)
            if (number, weight) == (0, 1):
                summands += map(_usual_summands(self.policy.world_size).__getitem__, ranks)
            else:
                summands += [Summand(rank, number, weight) for rank in ranks]
        return Outcome(summands, tuple(sorted(late)), error)


class Remainders:
    """What is left of each rank's stream in this epoch."""

    def __init__(self) -> None:
        #: The samples that each rank has left, once it has reported. None while its end is not in sight.
        self.left: dict[int, int | None] = {}
        self._epoch: tuple[int, int] | None = None
        self._since = 0

    def begin(self, first: Result) -> None:
        if first.batch.position[:2] != self._epoch or (
            first.batch.position.batch == 0 and not first.batch.repeat
        ):
            self._epoch, self._since, self.left = first.batch.position[:2], first.step, {}

    def note(self, rank: int, result: Result) -> None:
        if (
            result.step >= self._since
            and not result.batch.repeat
            and (result.samples_left is not None or rank not in self.left)
        ):
            self.left[rank] = result.samples_left

    def has_more(self, rank: int, taken: int = 0) -> bool:
        left = self.left.get(rank)
        return left is None or left > taken

    def settle(self, decision: Decision, step: "StreamStep", taken: Counter[int]) -> Decision:
        """Add to a decision the samples that counted and the epoch's end. An empty stream gets no share."""
        roster, share = step.roster, step.placement.even_share(step.batch.shapes[-1])
        ranks = range(len(roster))
        if decision.repeat:
            taken = Counter()
        for rank, number in taken.items():
            if (left := self.left.get(rank)) is not None:
                self.left[rank] = left - number
        decision = replace(decision, taken=tuple(taken[rank] for rank in ranks))
        suppliers = {rank for rank in ranks if roster.able(rank) and self.has_more(rank)}
        if not suppliers:
            return replace(decision, last=not (step.policy.strict and any(map(self.has_more, ranks))))
        out, loads = decision.out, decision.loads
        if suppliers.issubset(out):
            out, loads = tuple(rank for rank in out if rank not in suppliers), ()
        if not all(map(self.has_more, ranks)):
            loads = tuple((loads[rank] if loads else share) * self.has_more(rank) for rank in ranks)
        return replace(decision, out=out, loads=loads)


class StreamStep(OnDemandStep):
    """A step on the ranks' own streams. What one stream lacks is covered like a late rank's share."""

    def __init__(self, remainders: Remainders, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._remainders = remainders

    def add(self, rank: int, result: Result, now: float) -> None:
        current = self.rounds[result.round] if result.round < len(self.rounds) else None
        if current is not None and result.kind is Kind.GRADIENT and rank in current.pending:
            task = current.tasks.get(rank, ())
            if self.has_covers and result.effort.samples < count(task):
                current.lose(cut(task, [result.effort.samples, count(task) - result.effort.samples])[1])
            if not result.effort.samples:
                current.finish(rank, None)
        super().add(rank, result, now)

    def poll(self, now: float) -> Outcome | dict[int, Cover] | None:
        if self.hopeless():
            return None
        polled = super().poll(now)
        if isinstance(polled, dict):
            skips = self.taken(self._outcome(len(self.rounds) - 1).summands)
            return {rank: replace(cover, skip=skips[rank]) for rank, cover in polled.items()}
        if isinstance(polled, Outcome):
            # Whether this is the epoch's last step may depend on a rank that has not been heard.
            taken, heard = self.taken(polled.summands), self._remainders.left
            able = set(filter(self.roster.able, self.roster.live))
            if able - heard.keys() and not any(
                self._remainders.has_more(r, taken[r]) for r in able & heard.keys()
            ):
                return None
        return polled

    def taken(self, summands: list[Summand]) -> Counter[int]:
        taken: Counter[int] = Counter()
        for rank, number, _ in summands:
            taken[rank] += self.rounds[number].results[rank].effort.samples
        return taken

    def blockers(self) -> set[int]:
        return super().blockers() or set(self.roster.live).difference(self.arrivals)

    def hopeless(self) -> bool:
        """No other rank can read a stream, so an exact job cannot do without a rank that has samples left."""
        roster = self.roster
        unable = (roster.down | roster.detached | roster.sidelined) if self.policy.strict else ()
        return any(not roster.able(rank) and self._remainders.has_more(rank) for rank in unable)

    def can_spare(self, ranks: Set[int]) -> bool:
        return not self.policy.strict and super().can_spare(ranks)

    def _planned_losses(self, index: int) -> bool:
        return bool(self.rounds[index].lost)

    def _suppliers(self) -> set[int]:
        taken = self.taken(self._outcome(len(self.rounds) - 1).summands)
        return {r for r in self.roster.live if self.roster.able(r) and self._remainders.has_more(r, taken[r])}

    def _ready(self) -> set[int]:
        # In lockstep, a pass on some ranks only would wait for the others for ever.
        return set() if self.roster.lockstep else super()._ready() & self._suppliers()

    def _must_wait(self, now: float) -> bool:
        last = self.rounds[-1]
        if self.has_covers and not self.roster.lockstep and len(self.rounds) < self.placement.max_rounds:
            return bool(self._suppliers())
        waits = self.policy.strict or self.has_covers or not any(each.results for each in self.rounds)
        return waits and any(map(self.roster.able, last.pending))

    def _shortfall(self, index: int) -> tuple[float, float]:
        missing = 1 - self._samples(index) / sum(shape.size for shape in self.batch.shapes)
        return missing, missing

    def _samples(self, index: int) -> int:
        return sum(
            result.effort.samples
            for number, each in enumerate(self.rounds[: index + 1])
            for rank, result in each.results.items()
            if number == index or rank not in each.covered
        )

    def _outcome(self, index: int) -> Outcome:
        """The exact mean of the samples that count. The other samples are not lost, only put off."""
        outcome, samples = super()._outcome(index), self._samples(index)
        weight = sum(shape.size for shape in self.batch.shapes) / samples if samples else 1.0
        return Outcome([summand._replace(weight=weight) for summand in outcome.summands], outcome.late, 0.0)

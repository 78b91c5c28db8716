"""Steps on the ranks' own streams. A task is only a number of samples, which a stream may fall short of.

A rank's samples count in its stream's order, so a decision need only say how many of them did. The rest
stay at the head of its stream, for a later step.
"""

from collections import Counter
from typing import Any

from .messages import Cover, Decision, Result
from .on_demand import OnDemandStep
from .roster import Roster
from .rounds import Outcome, Term
from .segments import count, cut, total
from .shares import Allotment


class Stocks:
    """What is left of each rank's stream in this epoch."""

    def __init__(self) -> None:
        #: For ranks that have been heard: their samples, or None while their streams' ends are not in sight.
        self.left: dict[int, int | None] = {}
        self._epoch: tuple[int, int] | None = None
        self._since = 0

    def begin(self, first: Result) -> None:
        if first.position[:2] != self._epoch or (first.position[2] == 0 and not first.repeat):
            self._epoch, self._since, self.left = first.position[:2], first.step, {}

    def note(self, rank: int, result: Result) -> None:
        if (
            result.step >= self._since
            and not result.repeat
            and (result.stock is not None or rank not in self.left)
        ):
            self.left[rank] = result.stock

    def has_more(self, rank: int, taken: int = 0) -> bool:
        left = self.left.get(rank)
        return left is None or left > taken

    def settle(self, decision: Decision, taken: Counter[int], roster: Roster, share: int) -> Decision:
        """Complete a decision: what counted, whether the epoch ends, and no share for a stream that has."""
        ranks = range(len(roster.applied))
        if decision.repeat:
            taken = Counter()
        for rank, number in taken.items():
            if (left := self.left.get(rank)) is not None:
                self.left[rank] = left - number
        decision = decision._replace(taken=tuple(taken[rank] for rank in ranks))
        suppliers = {rank for rank in ranks if roster.able(rank) and self.has_more(rank)}
        if not suppliers:
            return decision._replace(last=True)
        out, loads = Allotment.after(decision)
        if suppliers.issubset(out):
            out, loads = tuple(rank for rank in out if rank not in suppliers), ()
        if not all(map(self.has_more, ranks)):
            loads = tuple((loads[rank] if loads else share) * self.has_more(rank) for rank in ranks)
        return decision._replace(out=out, loads=loads)


class StreamStep(OnDemandStep):
    """What one stream lacks, the next round takes from the others, just as a late rank's share."""

    def __init__(self, stocks: Stocks, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._stocks = stocks

    def add(self, rank: int, result: Result, now: float) -> None:
        current = self.rounds[result.round] if result.round < len(self.rounds) else None
        if current is not None and result.kind == "gradient" and rank in current.pending:
            task = current.tasks.get(rank, ())
            if self.first.can_cover and result.samples < count(task):
                current.lost += cut(task, [result.samples, count(task) - result.samples])[1]
            if not result.samples:
                current.pending.remove(rank)
        super().add(rank, result, now)

    def poll(self, now: float) -> Outcome | dict[int, Cover] | None:
        polled = super().poll(now)
        if isinstance(polled, dict):
            skips = self.taken(self._outcome(len(self.rounds) - 1).terms)
            return {rank: cover._replace(skip=skips[rank]) for rank, cover in polled.items()}
        if isinstance(polled, Outcome):
            # Whether this is the epoch's last step may hang on a rank that has not been heard.
            taken, heard = self.taken(polled.terms), self._stocks.left
            able = set(filter(self.roster.able, self.roster.live))
            if able - heard.keys() and not any(
                self._stocks.has_more(r, taken[r]) for r in able & heard.keys()
            ):
                return None
        return polled

    def taken(self, terms: list[Term]) -> Counter[int]:
        taken: Counter[int] = Counter()
        for rank, number, _ in terms:
            taken[rank] += self.rounds[number].results[rank].samples
        return taken

    def blockers(self) -> set[int]:
        return super().blockers() or self.roster.live.difference(self.arrivals)

    def hopeless(self) -> bool:
        return False

    def _planned_losses(self, index: int) -> bool:
        return bool(self.rounds[index].lost)

    def _suppliers(self) -> set[int]:
        taken = self.taken(self._outcome(len(self.rounds) - 1).terms)
        return {r for r in self.roster.live if self.roster.able(r) and self._stocks.has_more(r, taken[r])}

    def _ready(self) -> set[int]:
        # In lockstep, a pass on some ranks only would wait for the others for ever.
        return set() if self.roster.lockstep else super()._ready() & self._suppliers()

    def _must_wait(self, now: float) -> bool:
        last = self.rounds[-1]
        if self.first.can_cover and not self.roster.lockstep and len(self.rounds) < self.placement.max_rounds:
            return bool(self._suppliers())
        waits = self.policy.strict or self.first.can_cover or not any(each.results for each in self.rounds)
        return waits and any(map(self.roster.able, last.pending))

    def _shortfall(self, index: int) -> tuple[float, float]:
        missing = 1 - self._samples(index) / sum(map(total, self.first.shapes))
        return missing, missing

    def _samples(self, index: int) -> int:
        return sum(
            result.samples
            for number, each in enumerate(self.rounds[: index + 1])
            for rank, result in each.results.items()
            if number == index or rank not in each.replaced
        )

    def _outcome(self, index: int) -> Outcome:
        """Always the exact mean of the samples that count: none is lost, only put off."""
        outcome, samples = super()._outcome(index), self._samples(index)
        weight = sum(map(total, self.first.shapes)) / samples if samples else 1.0
        return Outcome([term._replace(weight=weight) for term in outcome.terms], outcome.late, 0.0)

"""The quorum and the grace that suit a job, as far as a bounded effort can find them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby

from ..protocol.grace import FLOOR
from .job import METHODS, Prediction, Run, Settings
from .planner import MIN_SPEED_UP, acceptable

CLEAR_GAIN = 1.05  # The defaults follow a cluster that changes, so other settings must win by this much.
SETTLING_STEPS = 10
_HOPELESS = 1.5  # No settings make up for a method being this many times slower than the best.


def settling_steps(steps: int) -> int:
    """The first steps of a run have a long grace and even shares, which a real job soon forgets."""
    return min(SETTLING_STEPS, steps // 2)


@dataclass
class Search:
    """Tries a few graces, then a few quorums with the best of them, for each method that might win."""

    run: Callable[[Settings], Run]
    world_size: int
    #: A typical rank's time for an even share, by which graces are chosen.
    typical_seconds: float
    max_error: float
    #: The most runs beyond those with default settings.
    budget: int
    tried: list[Run] = field(default_factory=list)
    #: Whether the budget ran out.
    cut_short: bool = False

    def improve(self, defaults: dict[str, Run]) -> dict[str, Run]:
        """Each method's run with its defaults, or with settings that clearly win."""
        winners, ddp = dict(defaults), self._cost(defaults["ddp"])
        for method in reversed(METHODS[1:]):
            default, to_beat = defaults[method], min(map(self._cost, winners.values()))
            if _settled(default).step_seconds > _HOPELESS * to_beat:
                continue
            best = default
            for vary in (self._graces, self._quorums):
                for settings in vary(best):
                    if len(self.tried) == self.budget:
                        self.cut_short = True
                        break
                    self.tried.append(run := self.run(settings))
                    # Each setting has to earn its place.
                    kept = best if vary == self._quorums and best.settings.quorum is None else default
                    bar = min(self._cost(best), self._cost(kept) / CLEAR_GAIN, ddp / MIN_SPEED_UP)
                    best = run if self._cost(run) < bar else best
            winners[method] = best
        return winners

    def _cost(self, run: Run) -> float:
        settled = _settled(run)
        return settled.step_seconds if acceptable(settled, self.max_error) else float("inf")

    def _graces(self, run: Run) -> list[Settings]:
        # Too large an error calls for more patience. Otherwise less may pay, or more if covers are in vain.
        parts = (0.05, 0.15, 0.5, 1.5) if acceptable(_settled(run), self.max_error) else (0.5, 1.5)
        graces = (max(FLOOR, float(f"{part * self.typical_seconds:.2g}")) for part in parts)
        return [run.settings._replace(grace=grace) for grace, _ in groupby(graces)]

    def _quorums(self, run: Run) -> list[Settings]:
        size = self.world_size
        quorums = {9 * size // 10, 3 * size // 4}
        if acceptable(_settled(run), self.max_error):
            quorums.add(max(1, size // 4))
        return [run.settings._replace(quorum=q) for q in sorted(quorums - {(size + 1) // 2}, reverse=True)]


def _settled(run: Run) -> Prediction:
    return run.prediction(settling_steps(len(run.steps)))

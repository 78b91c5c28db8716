"""The quorum and the grace that suit a job, as far as a bounded effort can find them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby

from ..protocol.step.timing import FLOOR
from .job import METHODS, Prediction, Run, Settings
from .planner import MIN_SPEED_UP, acceptable

CLEAR_GAIN = 1.05  # The defaults follow a cluster that changes, so other settings must win by this much.
SETTLING_STEPS = 10
_SHORTEST_TRIAL = 40
_HOPELESS = 1.5  # No settings make up for a method being this many times slower than the best.


def settling_steps(steps: int) -> int:
    """The first steps of a run have a long grace and even shares, which a real job soon forgets."""
    return min(SETTLING_STEPS, steps // 2)


def trial_steps(steps: int) -> int:
    return min(steps, max(_SHORTEST_TRIAL, steps // 4))


@dataclass
class SettingsSearch:
    """For each method that might win: short trials of a few graces, then of a few quorums with the best."""

    #: Simulates the job with these settings, for so many steps.
    run: Callable[[Settings, int], Run]
    world_size: int
    #: A typical rank's time for an even share, by which graces are chosen.
    typical_seconds: float
    max_error: float
    #: The most trials.
    budget: int
    tried: list[Settings] = field(default_factory=list)
    #: Whether the budget ran out.
    cut_short: bool = False

    def improve(self, defaults: dict[str, Run]) -> dict[str, Run]:
        """Each method's run with its defaults, or with settings that clearly win over the whole run."""
        winners, ddp = dict(defaults), self._cost(defaults["ddp"])
        for method in reversed(METHODS[1:]):
            default = defaults[method]
            if _settled(default).step_seconds > _HOPELESS * min(map(self._cost, winners.values())):
                continue
            steps = len(default.steps)
            best = default._replace(steps=default.steps[: trial_steps(steps)])
            best = self._best_of(best, self._graces(best))
            best = self._best_of(best, self._quorums(best))
            if best.settings != default.settings:
                whole = best if len(best.steps) == steps else self.run(best.settings, steps)
                if self._cost(whole) < min(self._cost(default) / CLEAR_GAIN, ddp / MIN_SPEED_UP):
                    winners[method] = whole
        return winners

    def _best_of(self, holder: Run, rivals: list[Settings]) -> Run:
        """Try as many `rivals` as the budget allows. One replaces `holder` only if it wins clearly."""
        affordable = rivals[: self.budget - len(self.tried)]
        self.cut_short |= len(affordable) < len(rivals)
        self.tried += affordable
        best = min((self.run(each, len(holder.steps)) for each in affordable), key=self._cost, default=holder)
        return best if self._cost(best) < self._cost(holder) / CLEAR_GAIN else holder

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

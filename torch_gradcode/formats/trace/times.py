"""Each rank's seconds for each step, and what their pattern says: warm-up, and waiting for other ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

_SLOWEST_RANK = 1.5  # A step is warm-up if its slowest rank takes this many times as long as later ones.
_EVERY_RANK = 3.0  # A step is also warm-up if its fastest rank takes this many times as long as usual.
_CALM_STEPS = 3  # Warm-up is over after this many ordinary steps: a compiler may return in the next ones.
_SAME_MEAN = 0.03  # Ranks that wait for each other have mean times this close.
_NO_STRAGGLER = 1.1  # If ranks wait for each other, a step's slowest is within this factor of the mean.
_FALSE_ALARMS = 1e-3  # How often ranks that do not wait may seem to move together.
_DEVIATIONS = 3.1  # The same probability, in standard deviations.


@dataclass(frozen=True, eq=False)
class Times:
    """A trace as three columns, whose rows are sorted by rank and then by step."""

    steps: NDArray[np.int64]
    ranks: NDArray[np.int64]
    seconds: NDArray[np.float64]
    readings: tuple[str, ...] = ()  # which column and unit the files were read in
    without_waits: bool = False  # whether they are known to hold no waiting for other ranks
    exchange: float | None = None  # a step's wait in collectives on the rank that waits least, if known

    @classmethod
    def of(cls, times: Mapping[tuple[int, int], float]) -> "Times":
        """The trace that has these seconds for each (step, rank)."""
        steps, ranks = np.array(list(times), dtype=np.int64).reshape(-1, 2).T
        order = np.lexsort((steps, ranks))
        return cls(steps[order], ranks[order], np.array(list(times.values()), dtype=np.float64)[order])

    def without_warm_up(self) -> tuple["Times", int]:
        """The trace without its first steps if they are slower than the rest, and how many those are."""
        numbers, places = np.unique(self.steps, return_inverse=True)
        # Only the steps in this window can be warm-up. They are compared with the steps after it.
        window = min(len(numbers) // 2, max(5, len(numbers) // 10))
        if not window:
            return self, 0
        slowest, fastest = np.zeros(len(numbers)), np.full(len(numbers), np.inf)
        np.maximum.at(slowest, places, self.seconds)
        np.minimum.at(fastest, places, self.seconds)
        slow = slowest[:window] > _SLOWEST_RANK * np.quantile(slowest[window:], 0.99)
        slow |= fastest[:window] > _EVERY_RANK * np.median(self.seconds[places >= window])
        count = 0
        for at in np.flatnonzero(slow).tolist():
            if at < count + _CALM_STEPS:
                count = at + 1
        kept = places >= count
        # A rank with no later row was slow for good, not warming up.
        if not count or len(np.unique(self.ranks[kept])) < len(np.unique(self.ranks)):
            return self, 0
        rest = replace(self, steps=self.steps[kept], ranks=self.ranks[kept], seconds=self.seconds[kept])
        return rest, count

    def ranks_move_together(self) -> bool:
        """Whether the times seem to include the wait for the all-reduce, so that all show the slowest rank's.

        Healthy ranks have similar times too, but their ups and downs are independent.
        """
        from scipy.special import fdtrc

        _, places, counts = np.unique(self.steps, return_inverse=True, return_counts=True)
        size = len(np.unique(self.ranks))
        table = self.seconds[counts[places] == size].reshape(size, -1)  # the steps that every rank has
        if self.without_waits or table.shape[1] < 4:
            return False
        # A rank whose slow part is not timed, such as its loading, seems faster than those that wait for it.
        means = table.mean(axis=1) / np.median(table.mean(axis=1))
        table = table[means > 1 - _SAME_MEAN]
        size, slowest = len(table), table.max(axis=0).mean()
        if size < 2 or means.max() > 1 + _SAME_MEAN or slowest > _NO_STRAGGLER * table.mean():
            return False
        # One sign of waiting: the ranks share most of the change from step to step, by an F-test.
        changes = np.diff(table)
        count = changes.shape[1]
        shared = size * np.mean(changes.mean(axis=0) ** 2)
        own = max(changes.var(axis=0, ddof=1).mean(), (1e-9 * table.mean()) ** 2)
        if (
            shared > (size + 1) * own
            and fdtrc(count / 2, count * (size - 1) / 2, shared / own) < _FALSE_ALARMS
        ):
            return True
        # Another sign: a rank that falls behind in one step waits less in the next.
        behind = table - table.mean(axis=0)
        bound = max(0.25, _DEVIATIONS / np.sqrt(count * (size - 1)))
        return bool(np.sum(behind[:, 1:] * behind[:, :-1]) < -bound * np.sum(behind**2))

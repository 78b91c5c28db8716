"""A trace in memory: seconds by (step, rank), kept in arrays so that millions of rows stay small."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

_SLOWEST_RANK = 1.5  # A step of warm-up is this many times slower than nearly every later one,
_EVERY_RANK = 3.0  # or even its fastest rank is this many times slower than usual.
_PATIENCE = 3  # Warm-up is over after this many ordinary steps: a compiler may return in the next ones.


@dataclass(frozen=True, eq=False)
class Times(Mapping[tuple[int, int], float]):
    """The rows are sorted by rank, then by step."""

    steps: NDArray[np.int64]
    ranks: NDArray[np.int64]
    seconds: NDArray[np.float64]
    readings: tuple[str, ...] = ()  # which column and unit the files were read in

    @classmethod
    def of(cls, times: Mapping[tuple[int, int], float]) -> "Times":
        if isinstance(times, Times):
            return times
        steps, ranks = np.array(list(times), dtype=np.int64).reshape(-1, 2).T
        order = np.lexsort((steps, ranks))
        return cls(steps[order], ranks[order], np.array(list(times.values()), dtype=np.float64)[order])

    def __len__(self) -> int:
        return len(self.seconds)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(map(int, self.steps), map(int, self.ranks), strict=True)

    def __getitem__(self, key: tuple[int, int]) -> float:
        step, rank = key
        start, end = np.searchsorted(self.ranks, [rank, rank + 1])
        at = start + np.searchsorted(self.steps[start:end], step)
        if at == end or self.steps[at] != step:
            raise KeyError(key)
        return float(self.seconds[at])

    def without_warm_up(self) -> tuple["Times", int]:
        """The trace without its first steps if they are slower than the rest, and how many those are."""
        numbers, places = np.unique(self.steps, return_inverse=True)
        # Slowness that outlasts this window is the cluster's own, and raises the bar for the steps in it.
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
            if at < count + _PATIENCE:
                count = at + 1
        kept = places >= count
        # A rank with no later row was slow for good, not warming up.
        if not count or len(np.unique(self.ranks[kept])) < len(np.unique(self.ranks)):
            return self, 0
        return replace(
            self, steps=self.steps[kept], ranks=self.ranks[kept], seconds=self.seconds[kept]
        ), count

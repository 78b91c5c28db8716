"""The working ranks as they are believed to be: how long loads take them, and which loads are best."""

from typing import NamedTuple

import numpy as np

from .segments import COARSE_GRID, FINE_GRID

FINE_GAIN = 0.015
PLAIN_BOUND = 1.5  # In even shares. The plain loop's one pass must fit in memory.
_TRIALS = np.linspace(0, 1, 17)


class Fleet(NamedTuple):
    """Times are efforts at slowness 1, as in `Speeds`."""

    #: For each rank: its device's, and its workers' time for a sample, which runs beside the device's.
    slowness: np.ndarray
    loading: np.ndarray
    per_step: float
    per_pass: float
    batch: int
    share: int
    #: The most samples in one pass, or 0 for the plain loop.
    limit: int

    @property
    def alike(self) -> bool:
        slowest = self.slowness.max()
        loaders_differ = self.loading.max() > max(slowest, self.loading.min())
        return bool(self.slowness.min() == slowest and not loaders_differ)

    def times(self, loads: np.ndarray) -> np.ndarray:
        passes = np.ceil(loads / self.limit) if self.limit else 1
        return np.maximum(
            self.slowness * (self.per_step + self.per_pass * passes + loads), self.loading * loads
        )

    def time(self, loads: np.ndarray) -> float:
        return float(self.times(loads).max())

    def best_loads(self) -> np.ndarray:
        units = dict.fromkeys(max(1, self.share // grid) for grid in (COARSE_GRID, FINE_GRID))
        coarse, *finer = map(self._fill, units)
        return finer[0] if finer and self.time(coarse) > (1 + FINE_GAIN) * self.time(finer[0]) else coarse

    def _fill(self, unit: int) -> np.ndarray:
        """The loads, in multiples of `unit`, with which the last rank finishes soonest."""
        ranks = len(self.slowness)
        needed = -(-self.batch // (ranks * unit)) * unit
        most = self.batch if self.limit else max(needed, int(PLAIN_BOUND * self.share))
        least = min(max(1, self.share // COARSE_GRID), self.batch // ranks)

        def loads_at(fleet: Fleet, time: float | np.ndarray) -> np.ndarray:
            return np.maximum(least, np.minimum(most, fleet._most(time)).astype(int) // unit * unit)

        # Most ranks are alike, so each kind is tried once, and at several times together.
        pairs, numbers = np.unique(self.slowness + 1j * self.loading, return_counts=True)
        kinds = self._replace(slowness=pairs.real, loading=pairs.imag)
        low, high = 0.0, kinds.time(np.array(needed + 1))
        while high > 1.001 * low and high > 1e-9:
            spans = low + (high - low) * _TRIALS
            short = int((loads_at(kinds, spans[1:-1, None]) @ numbers < self.batch).sum())
            low, high = spans[short], spans[short + 1]
        loads = loads_at(self, high)
        while (surplus := loads.sum() - self.batch) > 0:
            latest = np.argsort(self.times(loads), kind="stable")[::-1]
            spare = np.minimum(unit, loads[latest] - least)
            loads[latest] -= np.minimum(spare, np.maximum(0, surplus - spare.cumsum() + spare))
        return loads

    def _most(self, time: float | np.ndarray) -> np.ndarray:
        """The inverse of `times`."""
        left = np.maximum(0, time / self.slowness - self.per_step)
        whole = np.floor(left / (self.limit + self.per_pass)) if self.limit else 0
        computed = np.maximum(whole * self.limit, left - (whole + 1) * self.per_pass)
        return np.minimum(computed, time / np.maximum(self.loading, 1e-12))

"""Shares with which all ranks finish together. They change only for a clear gain."""

from collections import deque

import numpy as np

from .messages import Result
from .segments import COARSE_GRID, FINE_GRID, total
from .speeds import TICK, Speeds

GAIN = 0.025
FINE_GAIN = 0.015
#: Ranks at under half the typical speed, as far as they do under MINOR of the work together, aim to finish
#: EARLY: their last samples gain next to nothing, and hold everyone whenever their speed is misjudged.
MINOR, EARLY = 0.04, 0.8
PLAIN_BOUND = 1.5  # In even shares. The plain loop's one pass must fit in memory.
_TRIALS = np.linspace(0, 1, 17)


class Balancer:
    def __init__(self, world_size: int, speeds: Speeds) -> None:
        #: The full batch, and the most samples in one pass or 0 for the plain loop.
        self.batch = self._limit = 0
        self._world_size = world_size
        self._speeds = speeds
        self._sizes: deque[int] = deque(maxlen=8)
        #: By rank, with 0 for one that does not work. None for even shares among all.
        self._loads: np.ndarray | None = None
        self._tried: tuple[object, np.ndarray] = (None, np.empty(0))

    @property
    def share(self) -> int:
        return -(-self.batch // self._world_size)

    @property
    def least(self) -> int:
        """No rank that works has fewer samples. One that is late even so is left out."""
        return max(1, self.share // COARSE_GRID)

    def note(self, result: Result) -> None:
        size = total(result.shapes[-1])
        self._sizes.append(size)
        # A short last batch is shared out in proportion.
        if size == max(self._sizes) and not 0.9 * size <= self.batch <= 1.1 * size:
            self.batch = size
        if size >= self.batch:
            self._limit = result.limit

    def span(self, ranks: list[int]) -> float:
        """The effort at slowness 1 in which the typical one of `ranks` does its share."""
        at = np.array(ranks)
        loads = np.zeros(len(at)) if self._loads is None else self._loads[at]
        times = np.sort(self._speeds.slowness[at] * self._efforts(np.where(loads, loads, self.share)))
        return float(times[len(times) // 2])

    def on_grid(self, samples: float) -> int:
        """Rounded down, and at most an even share."""
        load = int(min(samples, self.share))
        return load - load % self.least if self.least <= load < self.share else load

    def loads(self, ranks: np.ndarray) -> np.ndarray | None:
        """By rank, for the next step, in which `ranks` work. None if all do, with even shares."""
        speeds, everyone = self._speeds, len(ranks) == self._world_size
        slowness = speeds.relative(ranks)
        alike = slowness.min() == slowness.max()
        if (everyone and alike and self._loads is None) or self.batch < 2 * len(ranks):
            self._loads = None
            return None
        setting = (ranks.tobytes(), self.batch, self._limit, speeds.per_step, speeds.per_pass)
        # Whatever moves all ranks alike changes nothing.
        ratios = slowness / slowness[0]
        if setting == self._tried[0] and np.abs(ratios / self._tried[1] - 1).max() < 0.01:
            return self._loads
        self._tried = (setting, ratios)
        even = np.full(len(ranks), self.batch / len(ranks))
        current = even if everyone else None
        if self._loads is not None:
            own = self._loads[ranks]
            current = own if own.all() and own.sum() == self._loads.sum() == self.batch else None
        slowness = _with_caution(slowness)
        best = self._best(slowness)
        seconds = self._time(best, slowness)

        def pays_over(loads: np.ndarray, margin: float) -> bool:
            saved = self._time(loads, slowness) - seconds
            return saved > margin * seconds and saved * speeds.scale > TICK

        if everyone and (alike or not pays_over(even, GAIN / 2)):
            self._loads = None
        elif current is None or pays_over(current, GAIN + speeds.doubt(ranks)):
            self._loads = np.zeros(self._world_size, dtype=int)
            self._loads[ranks] = best
        elif pays_over(current, GAIN):
            self._tried = (None, ratios)  # The doubt will shrink.
        return self._loads

    def _efforts(self, loads: np.ndarray) -> np.ndarray:
        return self._speeds.effort(np.ceil(loads / self._limit) if self._limit else 1, loads)

    def _time(self, loads: np.ndarray, slowness: np.ndarray) -> float:
        return float((self._efforts(loads) * slowness).max())

    def _best(self, slowness: np.ndarray) -> np.ndarray:
        units = dict.fromkeys(max(1, self.share // grid) for grid in (COARSE_GRID, FINE_GRID))
        coarse, *finer = (self._fill(slowness, unit) for unit in units)
        gains = finer and self._time(coarse, slowness) > (1 + FINE_GAIN) * self._time(finer[0], slowness)
        return finer[0] if gains else coarse

    def _fill(self, slowness: np.ndarray, unit: int) -> np.ndarray:
        """The loads, in multiples of `unit`, with which the last rank finishes soonest."""
        needed = -(-self.batch // (len(slowness) * unit)) * unit
        most = self.batch if self._limit else max(needed, int(PLAIN_BOUND * self.share))
        least = min(self.least, self.batch // len(slowness))

        def loads_at(efforts: np.ndarray) -> np.ndarray:
            return np.maximum(least, np.minimum(most, self._most(efforts)).astype(int) // unit * unit)

        # Most ranks are alike, so each speed is tried once, and at several times together.
        kinds, numbers = np.unique(slowness, return_counts=True)
        low, high = 0.0, self._time(np.array(needed + 1), kinds)
        while high > 1.001 * low and high > 1e-9:
            spans = low + (high - low) * _TRIALS
            short = int((loads_at(spans[1:-1, None] / kinds) @ numbers < self.batch).sum())
            low, high = spans[short], spans[short + 1]
        loads = loads_at(high / slowness)
        while (surplus := loads.sum() - self.batch) > 0:
            latest = np.argsort(slowness * self._efforts(loads), kind="stable")[::-1]
            spare = np.minimum(unit, loads[latest] - least)
            loads[latest] -= np.minimum(spare, np.maximum(0, surplus - spare.cumsum() + spare))
        return loads

    def _most(self, effort: np.ndarray) -> np.ndarray:
        """The inverse of `_efforts`."""
        left, per_pass = np.maximum(0, effort - self._speeds.per_step), self._speeds.per_pass
        if not self._limit:
            return np.maximum(0, left - per_pass)
        whole = np.floor(left / (self._limit + per_pass))
        return np.maximum(whole * self._limit, left - (whole + 1) * per_pass)


def _with_caution(slowness: np.ndarray) -> np.ndarray:
    falling = np.sort(slowness)[::-1]
    work = np.cumsum(1 / falling)
    bound = max(falling[work.searchsorted(MINOR * work[-1])], 2 * falling[len(falling) // 2])
    return np.where(slowness > bound, slowness / EARLY, slowness)

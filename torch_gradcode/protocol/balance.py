"""Shares with which all ranks finish together. They change only for a clear gain."""

import heapq
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from .messages import Result
from .segments import COARSE_GRID, FINE_GRID, total
from .speeds import TICK, Speeds

GAIN = 0.025
FINE_GAIN = 0.015
PLAIN_BOUND = 1.5  # In even shares. The plain loop's one pass must fit in memory.


class Balancer:
    def __init__(self, world_size: int, speeds: Speeds) -> None:
        #: The full batch, and the most samples in one pass or 0 for the plain loop.
        self.batch = self._limit = 0
        self._world_size = world_size
        self._speeds = speeds
        self._sizes: deque[int] = deque(maxlen=8)
        #: The samples of each rank that works. None for even shares among all.
        self._loads: dict[int, int] | None = None
        self._tried: tuple[object, list[float]] = (None, [])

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

    def effort(self, load: float) -> float:
        return self._speeds.effort(math.ceil(load / self._limit) if self._limit else 1, load)

    def span(self, ranks: Sequence[int]) -> float:
        """The effort at slowness 1 in which the typical one of `ranks` does its share."""
        loads = self._loads or {}
        share, slowness = self.share, np.array([self._speeds.slowness(rank) for rank in ranks])
        times = np.sort(slowness * self._efforts([loads.get(rank, share) for rank in ranks]))
        return float(times[len(times) // 2])

    def on_grid(self, samples: float) -> int:
        """Rounded down, and at most an even share."""
        load = int(min(samples, self.share))
        return load - load % self.least if self.least <= load < self.share else load

    def loads(self, ranks: Sequence[int]) -> dict[int, int] | None:
        """For the next step, in which `ranks` work. None if all do, with even shares."""
        speeds, everyone = self._speeds, len(ranks) == self._world_size
        slowness = speeds.relative(ranks)
        alike = min(slowness) == max(slowness)
        if (everyone and alike and self._loads is None) or self.batch < 2 * len(ranks):
            self._loads = None
            return None
        setting = (tuple(ranks), self.batch, self._limit, speeds.per_step, speeds.per_pass)
        # Whatever moves all ranks alike changes nothing.
        ratios = [each / slowness[0] for each in slowness]
        if setting == self._tried[0] and all(
            0.99 < a / b < 1.01 for a, b in zip(ratios, self._tried[1], strict=True)
        ):
            return self._loads
        self._tried = (setting, ratios)
        even = [self.batch / len(ranks)] * len(ranks)
        current = even if everyone else None
        if self._loads is not None:
            still_fits = list(self._loads) == list(ranks) and sum(self._loads.values()) == self.batch
            current = list(self._loads.values()) if still_fits else None
        best = self._best(np.array(slowness))
        seconds = self._time(best, slowness)

        def pays_over(loads: Sequence[float], margin: float) -> bool:
            saved = self._time(loads, slowness) - seconds
            return saved > margin * seconds and saved * speeds.scale > TICK

        if everyone and (alike or not pays_over(even, GAIN / 2)):
            self._loads = None
        elif current is None or pays_over(current, GAIN + speeds.doubt(ranks)):
            self._loads = dict(zip(ranks, best, strict=True))
        else:
            self._tried = (None, []) if pays_over(current, GAIN) else self._tried  # The doubt will shrink.
        return self._loads

    def _efforts(self, loads: Sequence[float] | np.ndarray) -> np.ndarray:
        """`effort` for each of `loads`."""
        work = np.asarray(loads)
        passes = np.ceil(work / self._limit) if self._limit else 1
        return self._speeds.per_step + self._speeds.per_pass * passes + work

    def _time(self, loads: Sequence[float], slowness: Sequence[float] | np.ndarray) -> float:
        return float((self._efforts(loads) * slowness).max())

    def _best(self, slowness: np.ndarray) -> list[int]:
        units = dict.fromkeys(max(1, self.share // grid) for grid in (COARSE_GRID, FINE_GRID))
        coarse, *finer = (self._fill(slowness, unit) for unit in units)
        gains = finer and self._time(coarse, slowness) > (1 + FINE_GAIN) * self._time(finer[0], slowness)
        return finer[0] if gains else coarse

    def _fill(self, slowness: np.ndarray, unit: int) -> list[int]:
        """The loads, in multiples of `unit`, with which the last rank finishes soonest."""
        needed = -(-self.batch // (len(slowness) * unit)) * unit
        most = self.batch if self._limit else max(needed, int(PLAIN_BOUND * self.share))
        least = min(self.least, self.batch // len(slowness))

        def loads_at(span: float) -> np.ndarray:
            return np.maximum(least, np.minimum(most, self._most(span / slowness)) // unit * unit)

        low, high = 0.0, float(slowness.max()) * self.effort(needed + 1)
        while high > 1.001 * low and high > 1e-9:
            middle = (low + high) / 2
            low, high = (low, middle) if loads_at(middle).sum() >= self.batch else (middle, high)
        loads, paces = loads_at(high).astype(int).tolist(), slowness.tolist()
        surplus = sum(loads) - self.batch
        times = (slowness * self._efforts(loads)).tolist()
        latest = [(-times[at], -at) for at, load in enumerate(loads) if load > least]
        heapq.heapify(latest)
        while surplus > 0:
            at = -heapq.heappop(latest)[1]
            taken = min(unit, surplus, loads[at] - least)
            loads[at], surplus = loads[at] - taken, surplus - taken
            if loads[at] > least:
                heapq.heappush(latest, (-paces[at] * self.effort(loads[at]), -at))
        return loads

    def _most(self, effort: np.ndarray) -> np.ndarray:
        """The inverse of `effort`."""
        left, per_pass = np.maximum(0, effort - self._speeds.per_step), self._speeds.per_pass
        if not self._limit:
            return np.maximum(0, left - per_pass)
        whole, rest = np.divmod(left, self._limit + per_pass)
        return whole * self._limit + np.maximum(0, rest - per_pass)

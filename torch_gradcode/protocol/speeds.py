"""How fast each rank is. A task takes `scale * slowness * (a + b * passes + work)` seconds.

`scale` is what a whole step has in common, and the fixed parts `a` and `b` are the same for all ranks. A
rank's slowness is a running mean, which starts anew when its times have clearly left it.
"""

import math
from collections import deque
from collections.abc import Collection, Mapping
from statistics import median

import numpy as np

from .messages import Result

WINDOWS = (2, 4, 12)  # Steps over which a change must show: few for a large one, many for a small one.
MEMORY = 32
SAME = 0.04  # Ranks that differ by less than this, or by less than `TICK` seconds, are equally fast.
TICK = 0.004
STEPS_TO_A_FALSE_ALARM = 2000
#: The fixed parts that are tried, as parts of an even share: for a step, and for a pass.
_PER_STEP = np.array([0, 0.05, 0.1, 0.25, 0.5, 1, 2, 4, 16])[:, None, None]
_PER_PASS = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1, 2, 4])[None, :, None]

#: Passes, work and seconds.
Point = tuple[int, float, float]


class Speeds:
    def __init__(self, world_size: int) -> None:
        #: Seconds for a unit of effort at slowness 1, in the latest step.
        self.scale = 0.0
        self.per_step = self.per_pass = 0.0
        #: The standard deviation of a rank's time, in logarithms, as are all the lists below.
        self.noise = 0.0
        self._beliefs = [0.0] * world_size
        self._counts = [4] * world_size
        self._recent: list[deque[float]] = [deque(maxlen=WINDOWS[-1]) for _ in range(world_size)]
        self._points: list[Point | None] = [None] * world_size
        #: Ranks that have been shown to differ from the typical one.
        self._distinct: set[int] = set()
        self._jumps: deque[float] = deque(maxlen=max(256, 2 * world_size))
        self._pairs: deque[tuple[float, ...]] = deque(maxlen=64)
        self._sigmas = math.sqrt(2 * math.log(world_size * STEPS_TO_A_FALSE_ALARM))
        self._least = SAME
        self._steps = 0

    def slowness(self, rank: int) -> float:
        return math.exp(self._beliefs[rank])

    def effort(self, passes: int, work: float) -> float:
        return self.per_step + self.per_pass * passes + work

    def implied(self, result: Result) -> float:
        """The slowness that one result shows."""
        return result.seconds / self.scale / self.effort(result.passes, result.work)

    def believe(self, rank: int, slowness: float) -> None:
        """For a rank that returns: its probes have shown this."""
        if abs(math.log(slowness) - self._beliefs[rank]) > max(0.15, 3 * self.noise):
            self._beliefs[rank], self._counts[rank], self._points[rank] = math.log(slowness), 2, None
            self._recent[rank].clear()

    def observe(self, results: Mapping[int, Result], share: float, comparable: bool) -> None:
        """A step's on-time results. `share` is an even one. Work is `comparable` between steps, or is not."""
        points = {
            r: (each.passes, each.work, each.seconds)
            for r, each in results.items()
            if each.work and each.seconds
        }
        if not points:
            return
        self._steps += 1
        if comparable and self._steps > 1:
            self._fit_fixed_parts(points, share)
        paces = {
            rank: math.log(seconds / self.effort(passes, work))
            for rank, (passes, work, seconds) in points.items()
        }
        common = median([pace - self._beliefs[rank] for rank, pace in paces.items()])
        self.scale = math.exp(common)
        if self._steps == 1:
            return  # Lazy initialisation makes it no measure of anything.
        self._least = max(SAME, TICK / max(seconds for _, _, seconds in points.values()))
        for rank, pace in paces.items():
            if (recent := self._recent[rank]) and len(paces) > 1:
                self._jumps.append(abs(pace - common - recent[-1]))
            recent.append(pace - common)
            self._points[rank] = points[rank]
        if self._jumps and (self._steps < MEMORY or self._steps % 4 == 0):
            # Few samples may understate it.
            self.noise = median(self._jumps) / 0.954 * (1 + 3 / math.sqrt(len(self._jumps)))
        for rank in paces:
            self._update(rank)

    def relative(self, ranks: Collection[int]) -> list[float]:
        """Each rank's slowness, but the typical one's for all that have not been shown to differ."""
        typical = sorted(self._beliefs[rank] for rank in ranks)[(len(ranks) - 1) // 2]
        found = []
        for rank in ranks:
            gap = abs(self._beliefs[rank] - typical)
            if gap < self._least:
                self._distinct.discard(rank)
            elif gap > self._sigmas * self.noise / math.sqrt(self._counts[rank]):
                self._distinct.add(rank)
            found.append(math.exp(self._beliefs[rank] if rank in self._distinct else typical))
        return found

    def doubt(self, ranks: Collection[int]) -> float:
        """How far off the least certain slowness may be."""
        return self.noise / math.sqrt(min(self._counts[rank] for rank in ranks))

    def _update(self, rank: int) -> None:
        recent, belief = self._recent[rank], self._beliefs[rank]
        latest = recent[-1] - belief
        for window in WINDOWS if abs(latest) > self._least / 2 else ():
            if len(recent) < window:
                break
            gaps = sorted(recent[-at] - belief for at in range(1, window + 1))
            # Of the two in the middle the nearer, so that one stall is never a change.
            low, high = gaps[window // 2 - 1], gaps[window // 2]
            shift = low if low > 0 else high if high < 0 else 0.0
            if abs(shift) > max(self._least, self._sigmas * self.noise / math.sqrt(window)):
                self._beliefs[rank], self._counts[rank] = belief + shift, window
                while len(recent) > window:
                    recent.popleft()
                return
        if abs(latest) <= max(self._least, 3 * self.noise):
            self._counts[rank] = min(MEMORY, self._counts[rank] + 1)
            self._beliefs[rank] += latest / self._counts[rank]

    def _fit_fixed_parts(self, points: Mapping[int, Point], share: float) -> None:
        """They show in how a rank's time changes when its task does."""
        pairs = [
            (*old[:2], *new[:2], math.log(new[2] / old[2]))
            for rank, new in points.items()
            if (old := self._points[rank]) and (old[0] != new[0] or not 0.92 < new[1] / old[1] < 1.08)
        ]
        if not pairs:
            return
        self._pairs.extend(pairs[:: 1 + len(pairs) // 16])
        passes, work, new_passes, new_work, change = np.array(self._pairs).T
        before, after = (
            (_PER_STEP + _PER_PASS * p) * share + w for p, w in ((passes, work), (new_passes, new_work))
        )
        misses = np.minimum(np.abs(np.log(after / before) - change), 0.3).sum(axis=2)
        # Without evidence, none.
        loss = misses + (0.01 + 3 * self.noise) * (np.log1p(_PER_STEP) + np.log1p(_PER_PASS))[:, :, 0]
        row, column = np.unravel_index(loss.argmin(), loss.shape)
        old_efforts = [self.effort(*point[:2]) if point else None for point in self._points]
        self.per_step, self.per_pass = (
            float(_PER_STEP[row, 0, 0]) * share,
            float(_PER_PASS[0, column, 0]) * share,
        )
        for rank, (point, effort) in enumerate(zip(self._points, old_efforts, strict=True)):
            if point and effort and (shift := math.log(effort / self.effort(*point[:2]))):
                # The same times, explained anew.
                self._beliefs[rank] += shift
                self._recent[rank] = deque((each + shift for each in self._recent[rank]), WINDOWS[-1])

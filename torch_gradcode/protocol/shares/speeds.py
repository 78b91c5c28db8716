"""How fast each rank is. A task takes `scale * slowness * (a + b * passes + work)` seconds.

`scale` is what a whole step has in common, and the fixed parts `a` and `b` are the same for all ranks. A
rank's slowness is a running mean, which starts anew when its times have clearly left it.
"""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ..messages import Loading, Result

#: A rank's workers count as different once they are DIFFERENT from the typical pace, until they are ALIKE.
DIFFERENT, ALIKE = 0.2, 0.08
RESERVE = 1.05  # Workers need some time to spare, or their queue would never fill.
WINDOWS = (2, 4, 12)  # Steps over which a change must show: few for a large one, many for a small one.
MEMORY = 32
QUEUED_STEPS = 8
SAME = 0.04  # Ranks that differ by less than this, or by less than `TICK` seconds, are equally fast.
TICK = 0.004
STEPS_TO_A_FALSE_ALARM = 2000
#: The fixed parts that are tried, as parts of an even share: for a step, and for a pass.
_PER_STEP = np.array([0, 0.05, 0.1, 0.25, 0.5, 1, 2, 4, 16])[:, None, None]
_PER_PASS = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1, 2, 4])[None, :, None]

Amount = TypeVar("Amount", float, np.ndarray)


class Loaders:
    def __init__(self, world_size: int) -> None:
        #: The latest report of any rank.
        self.latest: Loading | None = None
        #: Each rank's seconds for a sample, or NaN if it has not reported any.
        self._paces = np.full(world_size, np.nan)
        self._distinct = np.zeros(world_size, dtype=bool)

    def note(self, rank: int, loading: Loading | None) -> None:
        if loading is not None and loading.pace > 0:
            self.latest, self._paces[rank] = loading, loading.pace
        elif self.latest is not None:
            self._paces[rank] = np.nan

    def paces(self) -> np.ndarray:
        """The seconds to allow for a sample, by rank. Only a rank that clearly differs gets its own pace."""
        if (typical := self._typical()) is None:
            return np.zeros(len(self._paces))
        gaps = np.abs(np.log(self._paces / typical))
        self._distinct = gaps > np.where(self._distinct, ALIKE, DIFFERENT)
        return RESERVE * np.where(self._distinct, self._paces, typical)

    def speeds(self) -> tuple[float, ...]:
        """The speed of each rank's workers over that of the typical rank's. Empty without workers."""
        typical = self._typical()
        return () if typical is None else tuple(np.nan_to_num(typical / self._paces, nan=1.0).tolist())

    def _typical(self) -> float | None:
        known = np.sort(self._paces[~np.isnan(self._paces)]) if self.latest else ()
        return float(known[(len(known) - 1) // 2]) if len(known) else None


def _middle(values: np.ndarray) -> float:
    """The median. On a few values, numpy's own takes ten times as long."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def _point(result: Result) -> tuple[int, float, float]:
    return result.effort.passes, result.effort.work, result.effort.seconds


class Speeds:
    """The estimates of all ranks. They are updated together, in arrays, as every step waits for that."""

    def __init__(self, world_size: int) -> None:
        #: Seconds for a unit of effort at slowness 1, in the latest step.
        self.scale = 0.0
        self.per_step = self.per_pass = 0.0
        #: The standard deviation of a rank's log time. Estimates, paces and jumps are logarithms too.
        self.noise = 0.0
        self.loaders = Loaders(world_size)
        self._estimates = np.zeros(world_size)
        self._counts = np.full(world_size, 3)
        #: Each rank's paces, the newest first, and its latest passes, work and seconds. NaN for none.
        self._recent = np.full((world_size, WINDOWS[-1]), np.nan)
        self._points = np.full((world_size, 3), np.nan)
        #: Which ranks have been shown to differ from the typical one.
        self._distinct = np.zeros(world_size, dtype=bool)
        self._jumps = np.empty(0)
        self._pairs = np.empty((0, 6))
        self._sigmas = math.sqrt(2 * math.log(world_size * STEPS_TO_A_FALSE_ALARM))
        self._least = SAME
        self._steps, self._seconds = 0, math.inf
        self._queued: list[tuple[Sequence[float], float, bool]] = []
        self._expose_estimates()

    @property
    def unchanged(self) -> bool:
        """Whether all ranks are alike, and the latest step gave no cause to look again."""
        return bool(self._queued)

    def effort(self, passes: Amount | float, work: Amount) -> Amount:
        return self.per_step + self.per_pass * passes + work

    def implied(self, result: Result) -> float:
        """The slowness that one result shows."""
        return result.effort.seconds / self.scale / self.effort(result.effort.passes, result.effort.work)

    def reestimate(self, rank: int, probe: Result) -> None:
        """Take a returning rank's slowness from its probe, if that clearly differs from the estimate."""
        estimate = math.log(self.implied(probe))
        if abs(estimate - self._estimates[rank]) > max(0.15, 3 * self.noise):
            self._estimates[rank], self._counts[rank] = estimate, 2
            self._points[rank], self._recent[rank] = _point(probe), np.nan
            self._expose_estimates()

    def compare(self, probes: list[tuple[Result, Result]], share: float) -> None:
        """Fit the fixed parts to pairs of one rank's probes, whose sizes differ far more than shares do."""
        old, new = np.array([list(map(_point, pair)) for pair in probes]).swapaxes(0, 1)
        self._fit_fixed_parts(old, new, share)
        self._expose_estimates()

    def observe(self, timings: Sequence[float], share: float, comparable: bool) -> None:
        """Learn from a step's `timings`. `share` is an even share. Work may be `comparable` across steps."""
        if not timings:
            return
        # numpy is slow on its first calls in each step, so calm steps are queued and handled together.
        self._queued.append((timings, share, comparable))
        seconds, work = timings[3::4], timings[2::4]
        calm = max(seconds) - min(seconds) < max(self._least / 2, 2 * self.noise) * max(seconds)
        steady = abs(max(seconds) / self._seconds - 1) < 0.2 and not self._distinct.any()
        calm &= min(work) == max(work)
        if not (calm and steady and len(self._queued) < QUEUED_STEPS and self._steps > MEMORY):
            while self._queued:
                self._observe(*self._queued.pop(0))
            self._expose_estimates()

    def _expose_estimates(self) -> None:
        """Copy the estimates to plain numbers, so that a calm step touches no array."""
        slowness = np.exp(self._estimates)
        #: Each rank's slowness, and the median of these.
        self.slowness: list[float] = slowness.tolist()
        self.typical = _middle(slowness)

    def _observe(self, timings: Sequence[float], share: float, comparable: bool) -> None:
        table = np.array(timings).reshape(-1, 4)
        ranks, points = table[:, 0].astype(int), table[:, 1:]
        self._steps += 1
        if comparable and self._steps > 1:
            self._fit_fixed_parts(self._points[ranks], points, share)
        passes, work, seconds = points.T
        paces = np.log(seconds / self.effort(passes, work))
        common = _middle(paces - self._estimates[ranks])
        self.scale = math.exp(common)
        if self._steps == 1:
            return  # Lazy initialisation distorts the first step's times.
        self._seconds = float(seconds.max())
        self._least = max(SAME, TICK / self._seconds)
        self._points[ranks] = points
        self._recent[ranks, 1:] = self._recent[ranks, :-1]
        self._recent[ranks, 0] = paces - common
        if len(ranks) > 1:
            self._measure_noise(np.abs(self._recent[ranks, 0] - self._recent[ranks, 1]))
        self._update(ranks)

    def relative(self, ranks: np.ndarray) -> np.ndarray:
        """Each rank's slowness, but the typical one's for all that have not been shown to differ."""
        estimates = self._estimates[ranks]
        typical = np.sort(estimates)[(len(ranks) - 1) // 2]
        gaps = np.abs(estimates - typical)
        shown = gaps > self._sigmas * self.noise / np.sqrt(self._counts[ranks])
        distinct = self._distinct[ranks] = (gaps >= self._least) & (shown | self._distinct[ranks])
        return np.exp(np.where(distinct, estimates, typical))

    def uncertainty(self, ranks: np.ndarray) -> float:
        """How far off the least certain slowness may be."""
        return self.noise / math.sqrt(self._counts[ranks].min())

    def _measure_noise(self, jumps: np.ndarray) -> None:
        kept = max(256, 2 * len(self._estimates))
        self._jumps = np.concatenate((self._jumps, jumps[~np.isnan(jumps)]))[-kept:]
        if len(self._jumps) and (self._steps < MEMORY or self._steps % 4 == 0):
            # A few jumps may understate the noise, so the last factor raises it.
            self.noise = _middle(self._jumps) / 0.954 * (1 + 3 / math.sqrt(len(self._jumps)))

    def _update(self, ranks: np.ndarray) -> None:
        gaps = self._recent[ranks] - self._estimates[ranks, None]
        latest = np.abs(gaps[:, 0])
        suspect, usual = latest > self._least / 2, latest <= max(self._least, 3 * self.noise)
        for window in WINDOWS if suspect.any() else ():
            ordered = np.sort(gaps[:, :window])
            # Take the middle gap that is nearer to zero, so that one stall never counts as a change.
            shifts = np.maximum(ordered[:, window // 2 - 1], 0) + np.minimum(ordered[:, window // 2], 0)
            clear = np.abs(shifts) > max(self._least, self._sigmas * self.noise / math.sqrt(window))
            if (changed := suspect & clear & ~np.isnan(ordered[:, -1])).any():
                anew = ranks[changed]
                self._estimates[anew] += shifts[changed]
                self._counts[anew], self._recent[anew, window:] = window, np.nan
                suspect, usual = suspect & ~changed, usual & ~changed
        steady = ranks[usual]
        counts = self._counts[steady] = np.minimum(MEMORY, self._counts[steady] + 1)
        self._estimates[steady] += gaps[usual, 0] / counts

    def _fit_fixed_parts(self, old: np.ndarray, new: np.ndarray, share: float) -> None:
        """Fit `per_step` and `per_pass`, which show in how a rank's time changes when its task does."""
        ratios = new[:, 1] / old[:, 1]
        changed = (np.abs(new[:, 0] - old[:, 0]) > 0) | (np.abs(ratios - 1) >= 0.08)
        if not changed.any():
            return
        pairs = np.column_stack((old[:, :2], new[:, :2], np.log(new[:, 2] / old[:, 2])))[changed]
        pairs = pairs[:: 1 + len(pairs) // 16]
        # Whatever slows a whole step misleads all of its pairs alike, so together they count as two.
        weighed = np.column_stack((pairs, np.full(len(pairs), min(1.0, 2 / len(pairs)))))
        self._pairs = np.concatenate((self._pairs, weighed))[-64:]
        passes, work, new_passes, new_work, change, weights = self._pairs.T
        before, after = (
            (_PER_STEP + _PER_PASS * p) * share + w for p, w in ((passes, work), (new_passes, new_work))
        )
        misses = np.minimum(np.abs(np.log(after / before) - change), 0.3) @ weights
        # The penalty keeps the fixed parts at zero unless there is evidence for them.
        loss = misses + (0.01 + 3 * self.noise) * (np.log1p(_PER_STEP) + np.log1p(_PER_PASS))[:, :, 0]
        row, column = np.unravel_index(loss.argmin(), loss.shape)
        # A rank that was never timed is assumed to do an even share as the others do.
        passes, work = np.nan_to_num(self._points[:, 0], nan=1), np.nan_to_num(self._points[:, 1], nan=share)
        efforts = self.effort(passes, work)
        self.per_step = float(_PER_STEP[row, 0, 0]) * share
        self.per_pass = float(_PER_PASS[0, column, 0]) * share
        # Shift the estimates, so that they predict the same times with the new fixed parts.
        shifts = np.log(efforts / self.effort(passes, work))
        self._estimates += shifts
        self._recent += shifts[:, None]

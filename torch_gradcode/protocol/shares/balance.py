"""Shares with which all ranks finish together. They change only for a clear gain."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..messages import Result
from .batch import COARSE_GRID, FINE_GRID
from .speeds import TICK, Speeds

#: The fine grid is used only if it gains this much over the coarse one.
FINE_GAIN = 0.015
PLAIN_BOUND = 1.5  # The plain loop's one pass must fit in memory, so it takes this many even shares at most.
_TRIALS = np.linspace(0, 1, 17)
#: Shares change only for this gain. For less, a healthy cluster's shares would flap and leave DDP's.
GAIN = 0.025
#: Ranks at under half the typical speed aim to finish in EARLY of a step's time, as long as they do under
#: MINOR of the work together. Their last samples gain next to nothing, and would hold up everyone whenever
#: their speed is misjudged.
MINOR, EARLY = 0.04, 0.8
#: Larger passes are advised if every check for ADVICE_STEPS steps finds that they would gain this much.
WORTH_ADVICE, ADVICE_STEPS, STEPS_BETWEEN_LOOKS = 1.08, 12, 4


class TimeModel(NamedTuple):
    """Predicts how long the ranks take for given loads. Times are efforts at slowness 1, as in `Speeds`."""

    #: For each rank: the time for a sample on its device, and in its workers, which run beside the device.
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

        def loads_at(model: TimeModel, time: float | np.ndarray) -> np.ndarray:
            return np.maximum(least, np.minimum(most, model._most(time)).astype(int) // unit * unit)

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


class Balancer:
    def __init__(self, world_size: int, speeds: Speeds) -> None:
        #: The full batch, and the most samples in one pass or 0 for the plain loop.
        self.batch = self._limit = 0
        #: A later step, and the loads that will hold from there on.
        self.announced: tuple[int, tuple[int, ...]] | None = None
        self._world_size = world_size
        self._speeds = speeds
        self._sizes: deque[int] = deque(maxlen=8)
        self._batches_a_step = 1
        #: The loads by rank, with 0 for a rank that does not work. None for even shares among all.
        self._loads: np.ndarray | None = None
        self._working: tuple[int, ...] = ()
        self._tried: tuple[object, np.ndarray] = (None, np.empty(0))
        self._advice: str | None = None
        #: The first and the latest step of a run of checks that favoured larger passes. None once advised.
        self._looks: tuple[int, int] | None = (0, -ADVICE_STEPS)

    @property
    def share(self) -> int:
        return -(-self.batch // self._world_size)

    @property
    def least(self) -> int:
        """No rank that works has fewer samples. One that is late even so is left out."""
        return max(1, self.share // COARSE_GRID)

    def note(self, result: Result) -> None:
        size = result.batch.shapes[-1].size
        self._sizes.append(size)
        self._batches_a_step = len(result.batch.shapes)
        # A short last batch is shared out in proportion.
        if size == max(self._sizes) and not 0.9 * size <= self.batch <= 1.1 * size:
            self.batch = size
        if size >= self.batch:
            self._limit = result.batch.limit

    def span(self, ranks: list[int]) -> float:
        """The effort at slowness 1 in which the typical one of `ranks` does its share."""
        at = np.array(ranks)
        loads = np.zeros(len(at)) if self._loads is None else self._loads[at]
        model = self._time_model(at, np.take(self._speeds.slowness, at))
        times = np.sort(model.times(np.where(loads, loads, self.share)))
        return float(times[len(times) // 2])

    def on_grid(self, samples: float) -> int:
        """`samples` rounded down to the grid, and at most an even share."""
        load = int(min(samples, self.share))
        return load - load % self.least if self.least <= load < self.share else load

    def take_advice(self) -> str | None:
        """What the user should hear, once."""
        advice, self._advice = self._advice, None
        return advice

    def loads(self, working: Sequence[int], step: int) -> np.ndarray | None:
        """The loads of `step` by rank, shared among the `working` ranks. None if shares are even."""
        same_ranks, self._working = self._working == tuple(working), tuple(working)
        if self.announced is not None and same_ranks:
            if step >= self.announced[0]:
                self._loads, self.announced = np.array(self.announced[1]) if self.announced[1] else None, None
            return self._loads
        self.announced = None
        if same_ranks and self._speeds.unchanged:
            return self._loads
        ranks = np.array(working)
        model, everyone = (
            self._time_model(ranks, self._speeds.relative(ranks)),
            len(ranks) == self._world_size,
        )
        if (everyone and model.alike and self._loads is None) or self.batch < 2 * len(ranks):
            self._loads = None
            return None
        if step % STEPS_BETWEEN_LOOKS == 0 and self._limit == self.share:
            self._consider_larger_passes(model, step)
        setting = (self._working, self.batch, self._limit, model.per_step, model.per_pass)
        # Only ratios matter, since whatever slows all ranks alike changes no share.
        ratios = (
            np.concatenate((model.slowness, np.maximum(model.loading, model.slowness))) / model.slowness[0]
        )
        if setting != self._tried[0] or np.abs(ratios / self._tried[1] - 1).max() >= 0.01:
            self._tried = (setting, ratios)
            self._rebalance(ranks, model, step)
        return self._loads

    def _rebalance(self, ranks: np.ndarray, model: TimeModel, step: int) -> None:
        everyone, even = len(ranks) == self._world_size, np.full(len(ranks), self.batch / len(ranks))
        current = even if everyone else None
        if self._loads is not None:
            own = self._loads[ranks]
            current = own if own.all() and own.sum() == self._loads.sum() == self.batch else None
        alike, model = model.alike, model._replace(slowness=_with_caution(model.slowness))
        best = model.best_loads()
        effort = model.time(best)

        def pays_over(loads: np.ndarray, margin: float) -> bool:
            saved = model.time(loads) - effort
            return saved > margin * effort and saved * self._speeds.scale > TICK

        if everyone and (alike or not pays_over(even, GAIN / 2)):
            wanted, best = None, even
        elif current is None or pays_over(current, GAIN + self._speeds.uncertainty(ranks)):
            wanted = np.zeros(self._world_size, dtype=int)
            wanted[ranks] = best
        else:
            if pays_over(current, GAIN):
                self._tried = (None, self._tried[1])  # Try again when the speeds are more certain.
            return
        warning = (
            0
            if current is None or wanted is self._loads
            else self._steps_of_warning(model.time(current) - model.time(best))
        )
        if warning:
            self.announced = (step + warning, () if wanted is None else tuple(wanted.tolist()))
        else:
            self._loads = wanted

    def _steps_of_warning(self, saved: float) -> int:
        """How many steps ahead to announce a change, so as to spoil no prefetched data.

        It is 0 if the effort `saved` makes up for that data.
        """
        if (loading := self._speeds.loaders.latest) is None or not loading.rush:
            return 0
        pays = saved * self._speeds.scale * loading.lookahead > 2 * loading.rush * self.share
        return 0 if pays else -(-loading.lookahead // self._batches_a_step) + 1

    def _consider_larger_passes(self, model: TimeModel, step: int) -> None:
        if self._looks is None or not model.per_pass:
            return
        larger = model._replace(limit=self.share * 3 // 2)
        loads = larger.best_loads()
        gain = model.time(model.best_loads()) / larger.time(loads)
        if gain < WORTH_ADVICE:
            return
        first = self._looks[0] if self._looks[1] == step - STEPS_BETWEEN_LOOKS else step
        self._looks = (first, step)
        if step - first >= ADVICE_STEPS:
            self._looks = None
            unit = max(1, self.share // 4)
            size = min(larger.limit, -(-int(loads.max()) // unit) * unit)
            self._advice = (
                f"A share above the even one of {self.share} samples takes a second pass, with its fixed "
                f"cost. If {size} samples fit in memory, loader.steps(micro_batch_size={size}) would be "
                f"about {gain:.2f} times as fast."
            )

    def _time_model(self, ranks: np.ndarray, slowness: np.ndarray) -> TimeModel:
        speeds = self._speeds
        loading = speeds.loaders.paces()[ranks] / (speeds.scale or np.inf)
        return TimeModel(
            slowness, loading, speeds.per_step, speeds.per_pass, self.batch, self.share, self._limit
        )


def _with_caution(slowness: np.ndarray) -> np.ndarray:
    falling = np.sort(slowness)[::-1]
    work = np.cumsum(1 / falling)
    bound = max(falling[work.searchsorted(MINOR * work[-1])], 2 * falling[len(falling) // 2])
    return np.where(slowness > bound, slowness / EARLY, slowness)

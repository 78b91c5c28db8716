"""How fast each rank's workers load. A rank is as fast as the slower of its device and its workers."""

import numpy as np

from .messages import Loading

#: Workers this much off the typical ones count as different, and then until they are that close again.
DIFFERENT, ALIKE = 0.2, 0.08
RESERVE = 1.05  # Workers need some time to spare, or their queue would never fill.


class Loaders:
    def __init__(self, world_size: int) -> None:
        #: The latest report of any rank.
        self.latest: Loading | None = None
        #: Seconds a sample. NaN for a rank that has not said.
        self._paces = np.full(world_size, np.nan)
        self._distinct = np.zeros(world_size, dtype=bool)

    def note(self, rank: int, loading: Loading | None) -> None:
        if loading is not None and loading.pace > 0:
            self.latest, self._paces[rank] = loading, loading.pace
        elif self.latest is not None:
            self._paces[rank] = np.nan

    def paces(self) -> np.ndarray:
        """Seconds to allow a sample, by rank: the typical ones for all that do not clearly differ."""
        if (typical := self._typical()) is None:
            return np.zeros(len(self._paces))
        gaps = np.abs(np.log(self._paces / typical))
        self._distinct = gaps > np.where(self._distinct, ALIKE, DIFFERENT)
        return RESERVE * np.where(self._distinct, self._paces, typical)

    def speeds(self) -> tuple[float, ...]:
        """Over the typical rank's. Empty without workers."""
        typical = self._typical()
        return () if typical is None else tuple(np.nan_to_num(typical / self._paces, nan=1.0).tolist())

    def _typical(self) -> float | None:
        known = np.sort(self._paces[~np.isnan(self._paces)]) if self.latest else ()
        return float(known[(len(known) - 1) // 2]) if len(known) else None

"""How fast a rank's workers load, as the coordinator needs it to size the rank's share."""

from collections import deque
from statistics import median

from ..protocol.messages import Loading


class LoadMeter:
    """Takes medians over the latest passes, so that one slow file does not change the ranks' shares."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        #: The arguments of `add` for the latest passes. Another thread appends, so readers take a copy.
        self._passes: deque[tuple[int, float, float]] = deque(maxlen=2 * workers + 3)

    def add(self, samples: int, seconds: float, serial: float) -> None:
        """Record a pass. `serial` is the part of `seconds` that workers cannot share, such as collating."""
        if samples:  # An empty batch says nothing about the time that a sample takes.
            self._passes.append((samples, seconds, serial))

    @property
    def usual_size(self) -> float:
        return median([samples for samples, _, _ in self._passes.copy()] or [1])

    def loading(self, lookahead: int) -> Loading | None:
        if not (passes := self._passes.copy()):
            return None
        # Small passes are left out, since a pass's fixed cost would make their samples look slow.
        largest = max(samples for samples, _, _ in passes)
        usual = [each for each in passes if 2 * each[0] > largest]
        whole, serial = (median(each[at] / each[0] for each in usual) for at in (1, 2))
        rush = serial + (whole - serial) / self._workers
        return Loading(whole / self._workers, whole * largest, rush, lookahead)

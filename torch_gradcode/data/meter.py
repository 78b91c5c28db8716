"""How fast a rank's workers load, from the time that they spent on its latest passes."""

from collections import deque
from statistics import median

from ..protocol.messages import Loading


class LoadMeter:
    """Medians, so that one slow file moves no shares."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._passes: deque[tuple[int, float, float]] = deque(maxlen=2 * workers + 3)

    def add(self, samples: int, seconds: float, serial: float) -> None:
        """`serial` is the part of `seconds` that workers cannot share."""
        self._passes.append((samples, seconds, serial))

    def loading(self, lookahead: int) -> Loading | None:
        if not (passes := self._passes.copy()):
            return None
        # What a pass costs besides its samples would weigh too much in a small one.
        largest = max(samples for samples, _, _ in passes)
        usual = [each for each in passes if 2 * each[0] > largest]
        whole, serial = (median(each[at] / each[0] for each in usual) for at in (1, 2))
        rush = serial + (whole - serial) / self._workers
        return Loading(whole / self._workers, whole * largest, rush, lookahead)

"""Per-rank step times as CSV, which `gradcode plan` reads."""

import itertools
import os

from ..protocol.actions import Timing


def even_share_seconds(timing: Timing, world_size: int) -> float:
    """The seconds that the rank would have taken for an even share of the batch.

    A smaller task is scaled up at the better of its own pace and that of the rank's previous task. Scaling
    at its own pace alone would multiply a stall.
    """
    _, result, before = timing
    share = sum(shape.size for shape in result.batch.shapes) / world_size
    lacking = share - (result.effort.work or result.effort.samples)
    paces = (result, before) if before is not None and lacking > 0 else (result,)
    seconds = result.effort.seconds + lacking * min(
        each.effort.seconds / (each.effort.work or each.effort.samples) for each in paces
    )
    return max(seconds, result.effort.loading.pace * share) if result.effort.loading else seconds


class TraceWriter:
    def __init__(self, folder: str, world_size: int) -> None:
        self._world_size = world_size
        # A resumed run repeats some steps, so it gets a file of its own.
        names = ("trace.csv" if number == 0 else f"trace-{number}.csv" for number in itertools.count())
        path = next(path for name in names if not os.path.exists(path := os.path.join(folder, name)))
        self._file = open(path, "w")  # noqa: SIM115
        self._file.write("step,rank,seconds,data_wait\n")
        self._file.flush()

    def add(self, timing: Timing) -> None:
        seconds, result = even_share_seconds(timing, self._world_size), timing.result
        self._file.write(f"{result.step},{timing.rank},{seconds:.6f},{result.effort.waited:.6f}\n")

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()

"""Per-rank step times as CSV, which `gradcode plan` reads."""

import itertools
import os


class TraceWriter:
    def __init__(self, folder: str) -> None:
        # A resumed run repeats some steps, so it gets a file of its own.
        names = ("trace.csv" if number == 0 else f"trace-{number}.csv" for number in itertools.count())
        path = next(path for name in names if not os.path.exists(path := os.path.join(folder, name)))
        self._file = open(path, "w")  # noqa: SIM115
        self._file.write("step,rank,seconds,data_wait\n")
        self._file.flush()

    def add(self, step: int, rank: int, seconds: float, waited: float) -> None:
        self._file.write(f"{step},{rank},{seconds:.6f},{waited:.6f}\n")

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()

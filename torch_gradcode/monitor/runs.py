"""Curves that share a chart. TensorBoard gives a colour and a name to a run, so each needs a folder."""

import io
import os
import time
from collections import defaultdict
from typing import Any


def scalars(values: dict[str, float]) -> Any:
    """The values as one summary, since writing an event for each value would be much slower."""
    from tensorboard.compat.proto.summary_pb2 import Summary

    return Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()])


class Runs:
    """Runs under `log_dir`. A SummaryWriter for each would hold a thread and an open file."""

    def __init__(self, log_dir: str) -> None:
        self._log_dir = log_dir
        # TensorBoard reads a folder's files in the order of their names.
        self._file_name = f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
        self._unwritten: defaultdict[str, io.BytesIO] = defaultdict(io.BytesIO)

    def add(self, run: str, step: int, values: dict[str, float]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        event = Event(wall_time=time.time(), step=step, summary=scalars(values))
        RecordWriter(self._unwritten[run]).write(event.SerializeToString())

    def flush(self) -> None:
        for run, records in self._unwritten.items():
            os.makedirs(folder := os.path.join(self._log_dir, run), exist_ok=True)
            with open(os.path.join(folder, self._file_name), "ab") as file:
                file.write(records.getvalue())
        self._unwritten.clear()

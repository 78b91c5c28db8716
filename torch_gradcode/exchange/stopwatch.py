"""A task's time, without the waits that say nothing of this rank's speed."""

import contextlib
import time
from collections.abc import Iterator

import torch

from ..torch_internals.operations import Counter
from .device import record_event


class Stopwatch:
    def __init__(self, device: torch.device, collectives: Counter) -> None:
        self._device = device
        self._collectives = collectives
        self._count = 0
        self._since = self._waited = 0.0
        #: While the rank waits for data or for its device, an object that is unique to that wait. The
        #: watchdog tells a hang by seeing the same object for too long.
        self.wait: object = None

    def restart(self) -> None:
        self._since, self._waited, self._count = time.monotonic(), 0.0, self._collectives.count()

    def read(self) -> tuple[float, float]:
        """The task's seconds, and those in which it waited for data."""
        return time.monotonic() - self._since, self._waited

    @contextlib.contextmanager
    def data_wait(self, for_workers: bool) -> Iterator[None]:
        """Time a wait for data. It counts as the task's own time unless it is a wait `for_workers`."""
        began, self.wait = time.monotonic(), object()
        try:
            yield
        finally:
            seconds, self.wait = time.monotonic() - began, None
            self._waited += seconds
            self._since += seconds * for_workers

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Leave a wait for other ranks out of the task's time."""
        began = time.monotonic()
        try:
            yield
        finally:
            self._since += time.monotonic() - began

    def await_device(self) -> None:
        if (through := record_event(self._device)) is not None:
            self.wait = through
            through.synchronize()
            self.wait = None

    def skip_collectives(self) -> float:
        """If the script has called a collective in this task, restart the time and return what had passed.

        That time was mostly spent waiting for the slowest rank.
        """
        if (count := self._collectives.count()) == self._count:
            return 0.0
        if (through := record_event(self._device)) is not None:
            through.synchronize()  # A collective on a GPU holds up the stream, and not the host.
        began, self._since, self._count = self._since, time.monotonic(), count
        return self._since - began

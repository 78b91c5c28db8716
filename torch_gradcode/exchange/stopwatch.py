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
        #: Stands for the wait for data or for the device that is going on.
        self.wait: object = None

    def restart(self) -> None:
        self._since, self._waited, self._count = time.monotonic(), 0.0, self._collectives.count()

    def read(self) -> tuple[float, float]:
        """The task's seconds, and those in which it waited for data."""
        return time.monotonic() - self._since, self._waited

    @contextlib.contextmanager
    def data_wait(self, for_workers: bool) -> Iterator[None]:
        """Without workers, loading is part of the rank's own work."""
        began, self.wait = time.monotonic(), object()
        try:
            yield
        finally:
            seconds, self.wait = time.monotonic() - began, None
            self._waited += seconds
            self._since += seconds * for_workers

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """For a wait for other ranks, which says nothing of this one's speed."""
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
        """If the script has called one, the time so far was mostly the slowest rank's. Gives that time."""
        if (count := self._collectives.count()) == self._count:
            return 0.0
        if (through := record_event(self._device)) is not None:
            through.synchronize()  # It holds up the stream, and not the host.
        began, self._since, self._count = self._since, time.monotonic(), count
        return self._since - began

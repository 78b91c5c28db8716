"""How long a rank's task takes by its own doing: without waits for its workers, or for other ranks."""

import contextlib
import time
from collections.abc import Iterator

import torch

from ..torch_internals.operations import Counter
from ..transport.device import mark


class Stopwatch:
    def __init__(self, device: torch.device, collectives: Counter) -> None:
        self._device = device
        self._collectives = collectives
        self._count = 0
        self._since = self._waited = 0.0

    def restart(self) -> None:
        self._since, self._waited, self._count = time.monotonic(), 0.0, self._collectives.count()

    def read(self) -> tuple[float, float]:
        """The task's seconds, and those in which it waited for data."""
        return time.monotonic() - self._since, self._waited

    @contextlib.contextmanager
    def data_wait(self, for_workers: bool) -> Iterator[None]:
        """Without workers, loading is part of the rank's own work."""
        began = time.monotonic()
        try:
            yield
        finally:
            seconds = time.monotonic() - began
            self._waited += seconds
            self._since += seconds * for_workers

    def skip_collectives(self) -> None:
        """If the script has called one, the time so far was mostly the slowest rank's."""
        if (count := self._collectives.count()) != self._count:
            if (through := mark(self._device)) is not None:
                through.synchronize()  # It holds up the stream, and not the host.
            self._since, self._count = time.monotonic(), count

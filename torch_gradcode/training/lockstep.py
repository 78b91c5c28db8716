"""The script's own collectives: noticing one within a pass, and keeping waits in them off a rank's clock."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from functools import partial

import torch

from ..exchange.connection import Connection
from ..exchange.device import mark
from ..torch_internals.operations import Counter, Operation, recorded, spelled, start_recording

LIGHT_NUMBERS = 4  # A sum of so few is taken for a log's, or a count's, which no choice of shares changes.
FRUITLESS_LOOKS = 3  # After so many, what a plain loop exchanges after its backward is left alone.


class CollectiveWatch:
    def __init__(self, connection: Connection, collectives: Counter) -> None:
        #: Whether some pass has exchanged more than a few sums.
        self.heavy = False
        self._participant, self._tasks = connection.participant, connection.participant.tasks
        self._report = partial(connection.call, connection.participant.report_collective)
        self._lock = threading.Lock()
        self._operations = collectives.count
        self._watching = False
        self._count = self._since = self._thread = 0
        self._every_rank_runs_it = self._lenient = self._in_gradient = False
        #: The count at the pass's beginning, and the most operations of any pass that was studied.
        self._first_count = self._studied = 0
        #: After a plain loop's backward, how many samples the pass had.
        self._aftermath: int | None = None
        self._looks_left = FRUITLESS_LOOKS
        start_recording()
        connection.watch = self.look  # The pass may be waiting for a rank that has none.

    @property
    def counts_twice(self) -> bool:
        """Whether what passes tell each other holds a sample more than once."""
        placement = self._tasks.placement
        return self._in_gradient and not placement.on_demand and max(map(len, placement.holders)) > 1

    def declare(self, cause: str) -> None:
        """Known before the first step."""
        self.heavy = True
        self._tasks.use_even_shares()
        self._report(cause, False)

    def begin_pass(self, plain: bool) -> None:
        if self.heavy:
            return
        with self._lock:
            self._mark(None)
            # In the plain loop every rank gets here, and scripts evaluate or save before their forward.
            self._every_rank_runs_it = self._lenient = plain

    def begin_aftermath(self, samples: int) -> None:
        """Up to the next batch. A gather of a row a sample, such as predictions, needs equal shares."""
        if self._looks_left and not self.heavy and samples > 1:
            with self._lock:
                self._mark(samples)

    def forward_began(self) -> None:
        if self._lenient:
            self.look()
            self._lenient = False

    def end_pass(self) -> None:
        self.look()
        with self._lock:
            samples = self._aftermath
            count = self._operations() - self._count if samples else 0
            self._watching, self._aftermath = False, None
            if not count:
                return
            self._looks_left -= 1
            for name, sizes in recorded(self._since, self._thread, count) or ():
                if "gather" in name and sizes and sizes[0][:1] == [samples] and not self.heavy:
                    cause = f"The loop calls {spelled(name)} on a tensor with a row for each sample"
                    self._report(cause, True)
                    self.heavy = True

    def look(self) -> None:
        with self._lock:
            if self._aftermath or not self._watching or (count := self._operations()) == self._count:
                return
            # Each look at the recorder takes milliseconds, so only a pass that talks more is studied.
            if self._participant.talked and self._tasks.even and count - self._first_count <= self._studied:
                return
            self._studied = max(self._studied, count - self._first_count)
            now, operations = time.time_ns(), recorded(self._since, self._thread, count - self._count)
            self._count, self._since = count, now
            if operations is not None and self._every_rank_runs_it:
                operations = [each for each in operations if "barrier" not in each[0]]
            if operations == []:
                return
            heavy = not self._lenient and (operations is None or not all(map(_is_light, operations)))
            if not self._participant.talked or (heavy and not self.heavy):
                name = spelled(operations[-1][0]) if operations else "a collective"
                self._report(f"A pass calls {name}", not heavy)
            self.heavy |= heavy
            self._in_gradient |= heavy

    def _mark(self, aftermath: int | None) -> None:
        self._watching, self._thread = True, threading.get_ident()
        self._count = self._first_count = self._operations()
        self._since, self._aftermath = time.time_ns(), aftermath


def _is_light(operation: Operation) -> bool:
    name, sizes = operation
    return sum(map(math.prod, sizes)) <= (1 if "gather" in name or "all_to_all" in name else LIGHT_NUMBERS)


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
        if (through := mark(self._device)) is not None:
            self.wait = through
            through.synchronize()
            self.wait = None

    def skip_collectives(self) -> None:
        """If the script has called one, the time so far was mostly the slowest rank's."""
        if (count := self._collectives.count()) != self._count:
            if (through := mark(self._device)) is not None:
                through.synchronize()  # It holds up the stream, and not the host.
            self._since, self._count = time.monotonic(), count

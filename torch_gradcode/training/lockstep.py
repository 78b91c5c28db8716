"""Noticing the script's own collectives. One within a pass makes all ranks go on in lockstep."""

import logging
import math
import threading
import time
from functools import partial

from ..exchange.connection import Connection
from ..torch_internals.operations import (
    Counter,
    Operation,
    first_call_after,
    is_in_collective,
    latest_call,
    recorded,
    spelled,
    start_recording,
)

LIGHT_NUMBERS = 4  # A sum of so few is taken for a log's, or a count's, which no choice of shares changes.
FRUITLESS_LOOKS = 3  # After so many, what a plain loop exchanges after its backward is left alone.
STRANDED_SECONDS = 2.0
STOP_TOGETHER = (
    "To stop early, every rank must stop at the same step: decide by state.epoch_metrics or "
    "state.last_step, or broadcast the decision."
)
EAGER_COLLECTIVE = (
    'A pass exchanges tensors with other ranks. With redundancy="eager" several ranks hold each sample, so '
    "its result would not be DDP's. Name neither a code nor eager, and the job runs as DDP does."
)
logger = logging.getLogger("torch_gradcode")


class CollectiveWatch:
    def __init__(self, connection: Connection, collectives: Counter) -> None:
        self._heavy = False
        self._participant, self._tasks = connection.participant, connection.participant.tasks
        self._report = partial(connection.call, connection.participant.report_collective)
        self._lock = threading.Lock()
        self._operations = collectives.count
        self._watching = False
        self._count = self._since = self._began = 0
        #: Whether nothing but the passes' collectives keeps the job from leaving a rank behind.
        self._hinders, self._arrival = False, 0.0
        self._thread = threading.get_ident()
        self._every_rank_runs_it = self._lenient = self._in_gradient = False
        #: The count at the pass's beginning, and the most operations of any pass that was studied.
        self._first_count = self._studied = 0
        #: After a plain loop's backward, how many samples the pass had.
        self._aftermath: int | None = None
        self._looks_left = FRUITLESS_LOOKS
        start_recording()
        #: Since when the script has been in a collective with steps to apply, and whether it has been told.
        self._stranded: tuple[int, float] | None = None
        self._told_stranded = False

    @property
    def counts_twice(self) -> bool:
        """Whether what passes tell each other holds a sample more than once."""
        placement = self._tasks.placement
        return self._in_gradient and not placement.on_demand and max(map(len, placement.holders)) > 1

    def is_heavy(self) -> bool:
        """Whether some pass has exchanged more than a few sums."""
        return self._heavy

    def declare(self, cause: str) -> None:
        """Known before the first step."""
        self._heavy = True
        self._tasks.use_even_shares()
        self._report(cause, False)

    def begin_pass(self, plain: bool) -> None:
        if self._heavy:
            return
        with self._lock:
            self._mark(None)
            # In the plain loop every rank gets here, and scripts evaluate or save before their forward.
            self._every_rank_runs_it = self._lenient = plain

    def begin_aftermath(self, samples: int) -> None:
        """Up to the next batch. A gather of a row a sample, such as predictions, needs equal shares."""
        if self._looks_left and not self._heavy and samples > 1:
            with self._lock:
                self._mark(samples)

    def forward_began(self) -> None:
        if self._lenient:
            self.look()
            self._lenient = False

    def end_pass(self) -> None:
        self.look()
        if self._watching and self._hinders and not (self._heavy or self._aftermath):
            self._arrival += first_call_after(self._began, self._thread) / 1e9
        with self._lock:
            samples = self._aftermath
            count = self._operations() - self._count if samples else 0
            self._watching, self._aftermath = False, None
            if not count:
                return
            self._looks_left -= 1
            for name, sizes in recorded(self._since, self._thread, count) or ():
                if "gather" in name and sizes and sizes[0][:1] == [samples] and not self._heavy:
                    call = latest_call(self._thread, spelled(name)) or spelled(name)
                    cause = f"The loop calls {call} on a tensor with a row for each sample"
                    self._report(cause, True, self._tasks.own)
                    self._heavy = True

    def latest(self) -> str:
        return latest_call(self._thread) or "collective"

    def take_arrival(self) -> float:
        """The seconds that the latest passes ran before their collectives, if these are only for a log."""
        arrival, self._arrival = self._arrival, 0.0
        return arrival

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
            if not self._participant.talked or (heavy and not self._heavy):
                self._hinders = not (self._every_rank_runs_it and self._tasks.own)
                name = spelled(operations[-1][0]) if operations else "a collective"
                self._report(
                    f"A pass calls {latest_call(self._thread, name) or name}", not heavy, not self._hinders
                )
            self._heavy |= heavy
            self._in_gradient |= heavy

    def watch(self) -> None:
        """From the link's thread, since the script may be waiting in a collective that nobody else calls."""
        self.look()
        participant, now = self._participant, time.monotonic()
        if self._told_stranded or not (participant.decided and is_in_collective(self._thread)):
            self._stranded = None
        elif self._stranded is None or self._stranded[0] != self._operations():
            self._stranded = (self._operations(), now)
        elif now > self._stranded[1] + STRANDED_SECONDS:
            self._told_stranded = True
            logger.warning(
                "Rank %d has left the steps, and waits in its %s. The others train on without it. %s",
                *(participant.rank, self.latest(), STOP_TOGETHER),
            )

    def _mark(self, aftermath: int | None) -> None:
        self._watching, self._thread = True, threading.get_ident()
        self._count = self._first_count = self._operations()
        self._began = self._since = time.time_ns()
        self._aftermath = aftermath


def _is_light(operation: Operation) -> bool:
    name, sizes = operation
    return sum(map(math.prod, sizes)) <= (1 if "gather" in name or "all_to_all" in name else LIGHT_NUMBERS)

"""Noticing the script's own collectives. One within a pass makes all ranks go on in lockstep.

A collective is *light* if it exchanges so few numbers that it is taken to be for a log. Any other is *heavy*:
its result may enter the gradient, so all ranks need even shares. Counting collectives is cheap, but looking
them up in torch's flight recorder takes milliseconds, so that is done only when the count has grown.
"""

import logging
import math
import threading
import time
from enum import Enum, auto
from functools import partial

from ..exchange.connection import Connection
from ..torch_internals.operations import (
    Counter,
    Operation,
    is_in_collective,
    latest_call,
    recorded,
    seconds_to_first_call,
    spelled,
    start_recording,
)

LIGHT_NUMBERS = 4  # The most numbers in a light collective. A light gather has one.
GATHER_CHECKS = 3  # In how many steps the collectives after a plain loop's backward are looked up.
STRANDED_SECONDS = 2.0  # A rank that waits in a collective for this long, while steps go on, warns of that.
STOP_TOGETHER = (
    "To stop early, every rank must stop at the same step: decide by state.epoch_metrics or "
    "state.last_step, or broadcast the decision."
)
EAGER_COLLECTIVE = (
    'A pass exchanges tensors with other ranks. With redundancy="eager" several ranks hold each sample, so '
    "its result would not be DDP's. Name neither a code nor eager, and the job runs as DDP does."
)
logger = logging.getLogger("torch_gradcode")


class Span(Enum):
    """The part of the script that is being watched."""

    NONE = auto()
    STEP_LOOP_PASS = auto()
    #: From a plain loop's batch to its forward. Scripts evaluate and save there, so all counts as light.
    BEFORE_FORWARD = auto()
    #: Every rank runs a pass for each batch of the plain loop, so a barrier within it does no harm.
    PLAIN_LOOP_PASS = auto()
    #: From a plain loop's backward to its next batch. Only a gather with a row for each sample matters there.
    AFTER_BACKWARD = auto()


class CollectiveWatch:
    def __init__(self, connection: Connection, collectives: Counter) -> None:
        self._participant, self._tasks = connection.participant, connection.participant.tasks
        self._report = partial(connection.call, connection.participant.report_collective)
        self._count_now = collectives.count
        #: The link's thread checks too, since the script may be stuck in its collective.
        self._lock = threading.Lock()
        #: Whether a heavy collective is known, and whether one was seen within a pass.
        self._is_heavy = self._is_heavy_in_pass = False
        #: The span in hand, the thread that runs it, and the time and the count at which it began.
        self._span, self._thread, self._began, self._first_count = Span.NONE, threading.get_ident(), 0.0, 0
        #: The count and the flight recorder's time up to which the span has been checked.
        self._checked_count = self._checked_until = 0
        #: The most collectives in any pass that has been looked up.
        self._most_in_a_pass = 0
        #: Whether the job could leave a rank behind if the passes had no collectives.
        self._costs_speed = False
        self._seconds_before_collectives = 0.0
        #: For `AFTER_BACKWARD`: the samples of the pass that has ended.
        self._samples, self._gather_checks = 0, GATHER_CHECKS
        #: The count and the time at which the script was first seen in a collective, with steps to apply.
        self._stranded: tuple[int, float] | None = None
        self._has_warned = False
        start_recording()

    @property
    def counts_twice(self) -> bool:
        """Whether the passes' collectives see a sample more than once, because eager blocks overlap."""
        placement = self._tasks.placement
        return self._is_heavy_in_pass and not placement.on_demand and max(map(len, placement.holders)) > 1

    def is_heavy(self) -> bool:
        return self._is_heavy

    def declare(self, cause: str) -> None:
        """Report a heavy collective that is known before the first step, such as a SyncBatchNorm's."""
        self._is_heavy = True
        self._tasks.use_even_shares()
        self._report(cause, False)

    def begin_pass(self, plain: bool) -> None:
        if not self._is_heavy:
            self._begin(Span.BEFORE_FORWARD if plain else Span.STEP_LOOP_PASS)

    def forward_began(self) -> None:
        if self._span is Span.BEFORE_FORWARD:
            self.check()
            self._span = Span.PLAIN_LOOP_PASS

    def after_backward(self, samples: int) -> None:
        """Watch a plain loop up to its next batch. A gather of predictions there needs even shares."""
        if self._gather_checks and not self._is_heavy and samples > 1:
            self._samples = samples
            self._begin(Span.AFTER_BACKWARD)

    def end_span(self) -> None:
        self.check()
        with self._lock:
            span, self._span = self._span, Span.NONE
        if span is Span.AFTER_BACKWARD:
            self._check_gathers()
        elif span is not Span.NONE and self._costs_speed and not self._is_heavy:
            self._seconds_before_collectives += seconds_to_first_call(self._began, self._thread)

    def latest(self) -> str:
        """For a message: the script's latest collective, with its line."""
        return latest_call(self._thread) or "collective"

    def take_arrival(self) -> float:
        """The seconds that the passes since the last call ran before their light collectives."""
        seconds, self._seconds_before_collectives = self._seconds_before_collectives, 0.0
        return seconds

    def check(self) -> None:
        """Tell the coordinator if the pass has called the job's first collective, or first heavy one."""
        with self._lock:
            span, talked = self._span, self._participant.talked
            if (
                span in (Span.NONE, Span.AFTER_BACKWARD)
                or (count := self._count_now()) == self._checked_count
            ):
                return
            # Once the job is in lockstep, only a pass with more collectives than any before can show more.
            if talked and self._tasks.even and count - self._first_count <= self._most_in_a_pass:
                return
            self._most_in_a_pass = max(self._most_in_a_pass, count - self._first_count)
            now = time.time_ns()
            operations = recorded(self._checked_until, self._thread, count - self._checked_count)
            self._checked_count, self._checked_until = count, now
            if operations is not None and span is not Span.STEP_LOOP_PASS:
                operations = [each for each in operations if "barrier" not in each[0]]
            if operations == []:
                return
            is_light = span is Span.BEFORE_FORWARD or (
                operations is not None and all(map(_is_light, operations))
            )
            if not talked or not (is_light or self._is_heavy):
                self._costs_speed = span is Span.STEP_LOOP_PASS or not self._tasks.own
                name = spelled(operations[-1][0]) if operations else "a collective"
                call = latest_call(self._thread, name) or name
                self._report(f"A pass calls {call}", is_light, not self._costs_speed)
            if not is_light:
                self._is_heavy = self._is_heavy_in_pass = True

    def watch(self) -> None:
        """The link's thread calls this, as the script may wait in a collective that no other rank calls."""
        self.check()
        participant, now = self._participant, time.monotonic()
        if self._has_warned or not (participant.decided and is_in_collective(self._thread)):
            self._stranded = None
        elif self._stranded is None or self._stranded[0] != self._count_now():
            self._stranded = (self._count_now(), now)
        elif now > self._stranded[1] + STRANDED_SECONDS:
            self._has_warned = True
            logger.warning(
                "Rank %d has left the steps, and waits in its %s. The others train on without it. %s",
                *(participant.rank, self.latest(), STOP_TOGETHER),
            )

    def _begin(self, span: Span) -> None:
        with self._lock:
            self._span, self._thread, self._began = span, threading.get_ident(), time.monotonic()
            self._checked_count = self._first_count = self._count_now()
            self._checked_until = time.time_ns()

    def _check_gathers(self) -> None:
        if not (count := self._count_now() - self._checked_count):
            return
        self._gather_checks -= 1
        for name, sizes in recorded(self._checked_until, self._thread, count) or ():
            if "gather" in name and sizes and sizes[0][:1] == [self._samples] and not self._is_heavy:
                call = latest_call(self._thread, spelled(name)) or spelled(name)
                cause = f"The loop calls {call} on a tensor with a row for each sample"
                self._report(cause, True, self._tasks.own)
                self._is_heavy = True


def _is_light(operation: Operation) -> bool:
    name, sizes = operation
    return sum(map(math.prod, sizes)) <= (1 if "gather" in name or "all_to_all" in name else LIGHT_NUMBERS)

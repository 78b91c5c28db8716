"""Sums that the all-reduce has delivered, and that this rank's training has yet to take."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from functools import partial

import torch

from ..protocol.messages import Decision
from .arena import Slot
from .device import SideStream, unused_memory
from .format import GradientFormat
from .gradient import Decoded, from_buckets, store
from .worker import Worker

OVERFLOW_SECONDS = 0.2  # For so long in all, a late rank's spills may hold up the others.

#: On rank 0: sends a sum to the ranks that are outside the group.
Relay = Callable[[Decision, Decoded], None]


class Backlog:
    """A GPU keeps sums in half of the memory that the job has never needed. The rest spill to host memory.

    A copy to the host and back can take longer than a step. A rank would then never catch up.
    """

    def __init__(
        self, layout: GradientFormat, relay: Relay | None, on_error: Callable[[Exception], None]
    ) -> None:
        self._layout = layout
        self._relay = relay
        self._stream = SideStream(layout.device)
        self._copier = Worker("gradcode-spill", on_error)
        self._held: dict[int, Decoded] = {}
        self._spills: dict[int, Future[None]] = {}
        self._relays: dict[int, Future[None]] = {}
        self._copies: deque[Future[None]] = deque()
        #: How many sums the device has room for besides the usual ones.
        self._room: int | None = None
        self._held_up = 0.0

    def relay(self, decision: Decision, decoded: Decoded) -> None:
        if self._relay is not None and decision.relayed:
            self._relays = {step: copy for step, copy in self._relays.items() if not copy.done()}
            self._relays[decision.step] = self._copy(partial(self._relay, decision, decoded))

    def hold(self, step: int, decoded: Decoded, slot: Callable[[], Slot]) -> None:
        if self._layout.device.type == "cuda" and (self._held or self._spills) and not self._has_room():
            self._spills[step] = self._copy(partial(store, decoded, self._layout, slot()))
        else:
            self._held[step] = decoded

    def take(self, step: int) -> Decoded | None:
        """None if the sum is in its slot of host memory, or was forgotten."""
        if (spill := self._spills.pop(step, None)) is not None:
            with contextlib.suppress(CancelledError):
                spill.result()
        decoded = self._held.pop(step, None)
        if decoded is None:
            return None
        if self._layout.device.type == "cuda":
            stream = torch.cuda.current_stream(self._layout.device)
            for tensor in decoded.storage if decoded.buffers is None else (*decoded.storage, decoded.buffers):
                tensor.record_stream(stream)
        if (relay := self._relays.get(step)) is not None and not relay.done():
            # The loop may clip or zero its gradient while the relay still reads it.
            return from_buckets(self._layout, [tensor.clone() for tensor in decoded.storage], decoded.buffers)
        return decoded

    def make_room(self) -> bool:
        """Bounds the device's memory, should copies be slower than steps. True if spills clearly are."""
        while self._copies and self._copies[0].done():
            self._copies.popleft()
        began = time.monotonic()
        while len(self._copies) > 1 and not self._has_room():
            with contextlib.suppress(CancelledError, IndexError):
                self._copies.popleft().result()
        self._held_up = self._held_up + time.monotonic() - began if self._spills else 0.0
        return self._held_up > OVERFLOW_SECONDS

    def forget(self, before: float = math.inf) -> None:
        for step in [step for step in (*self._held, *self._spills) if step < before]:
            self._held.pop(step, None)
            if (spill := self._spills.pop(step, None)) is not None:
                spill.cancel()

    def close(self) -> None:
        self.forget()
        self._copier.close()

    def _has_room(self) -> bool:
        device, kept = self._layout.device, len(self._held) + len(self._copies)
        if device.type != "cuda":
            return False
        if self._room is None or kept <= 2:  # Later, the sums themselves would count as needed.
            with torch.cuda.device(device):  # Or this thread might open a context on GPU 0.
                self._room = unused_memory(device) // 2 // self._layout.size
        return kept <= self._room

    def _copy(self, call: Callable[[], None]) -> Future[None]:
        def on_own_stream() -> None:
            with self._stream.current():
                call()

        self._copies.append(future := self._copier.submit(on_own_stream))
        return future

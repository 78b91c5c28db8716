"""The thread that runs a group's all-reduces in order, whatever the training thread or its GPU is doing."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

import torch

from ..protocol.allreduce.member import Exchange, Guessed, Ordered
from ..protocol.messages import Began, Own, Reduced, Stalled
from .connection import Connection
from .device import SideStream, mark, nap
from .gradient import Decoded, GradientFormat, Part, combine
from .group import Abandoned, Group, GroupError, free_parked

#: Seconds that a GPU's all-reduces wait, with all buckets in or with only some, before rank 0 hears of it.
STALLED_AFTER_ALL, STALLED_AFTER_SOME = 0.5, 10.0
CLOSE_SECONDS = 5.0


class Owner(Protocol):
    gathering: threading.Lock

    def make_room(self) -> None: ...

    def finished(self, exchange: Exchange, decoded: Decoded) -> None: ...


class Reducer:
    def __init__(
        self, group: Group, layout: GradientFormat, stream: SideStream, connection: Connection, owner: Owner
    ) -> None:
        self.group = group
        self._layout = layout
        self._connection = connection
        self._owner = owner
        self._changed = threading.Condition(threading.Lock())
        self._queue: deque[Exchange] = deque()
        #: Whether all of the first exchange in the queue is under way, and on a GPU the event behind that.
        self._started = False
        self._gathered: torch.cuda.Event | None = None
        self._last_start = math.inf
        self._thread = threading.Thread(target=self._run, args=(stream,), name="gradcode-reduce", daemon=True)

    def start(self, form: Callable[[], None]) -> None:
        """The thread calls `form` first."""
        self._form = form
        self._thread.start()

    def submit(self, exchange: Exchange) -> None:
        self._queue.append(exchange)
        self.notify()

    def notify(self) -> None:
        """An exchange has changed."""
        with self._changed:
            self._changed.notify()

    def has_joined(self) -> bool:
        """False if others may be waiting for something that this rank should have done by now."""
        due = any(exchange.released for exchange in list(self._queue)[:1])
        if not due or not self._started or (gathered := self._gathered) is None:
            return not due or self._started
        with torch.cuda.device(self._layout.device):  # Or the caller's thread might open a context on GPU 0.
            return gathered.query()

    def abandon(self) -> None:
        self.group.abandon()
        self.notify()

    def join(self) -> None:
        self._thread.join(CLOSE_SECONDS)

    def _run(self, stream: SideStream) -> None:
        try:
            with stream.current():
                self._serve()
        except Abandoned:
            pass
        except Exception as error:
            self._connection.fail(error)
        finally:
            self._queue.clear()
            self.group.release_device()
            self.group.abandoned.wait()
            self.group.dissolve()

    def _serve(self) -> None:
        try:
            self._form()
            while True:
                self._wait(lambda: self._queue)
                self._exchange(self._queue[0])
                self._started = False
                self._queue.popleft()
                free_parked()
        except GroupError as error:
            self.group.release_device()
            self._wait(lambda: self._queue)
            self._connection.send(Reduced(self._queue[-1].step, self.group.number, 0, error=str(error)))

    def _exchange(self, exchange: Exchange) -> None:
        self._owner.make_room()
        if isinstance(exchange, Guessed):
            decoded, own = self._reduce_guess(exchange)
            report = Reduced(exchange.step, self.group.number, 0, own)
        else:
            order = exchange.order
            decoded = self._reduce_rounds(exchange, order.weights, order.buffer_bytes)
            distance = None
            if order.exact is not None:
                distance = _distance(decoded, self._reduce_rounds(exchange, order.exact, 0))
            report = Reduced(order.step, self.group.number, order.exchange, distance=distance)
        if self.group.abandoned.is_set():
            raise Abandoned  # An aborted all-reduce looks complete.
        self._owner.finished(exchange, decoded)
        self._connection.send(report)

    def _reduce_guess(self, exchange: Guessed) -> tuple[Decoded, Own]:
        sums, guess, own = _Sums(self._layout, self.group, self._owner.gathering), exchange.guess, 0
        for position, index in enumerate(guess.order):
            part = self._await_part(exchange, index) if own == position else None
            if part is not None:
                own += 1
                if position == 0 and 0.0 in guess.weights:
                    self._connection.send(Began(exchange.step))
            sums.start(index, [] if part is None else [(part, exchange.weight * part.density)])
            self._last_start = time.monotonic()
        whole = own == len(guess.order)
        if guess.buffer_bytes:
            if exchange.gives_buffers:
                self._wait(lambda: exchange.released, lambda: self._note_stall(exchange, STALLED_AFTER_ALL))
            fits = exchange.buffers is not None and len(exchange.buffers) == guess.buffer_bytes
            gives = exchange.gives_buffers and whole
            sums.start_buffers(exchange.buffers if gives and fits else None, guess.buffer_bytes, guess.giver)
            whole &= fits or not gives
        decoded = self._finish(sums, lambda: self._note_stall(exchange, STALLED_AFTER_ALL))
        self._last_start = math.inf
        return decoded, Own.ALL if whole else Own.PART if own else Own.NONE

    def _await_part(self, exchange: Guessed, index: int) -> Part | None:
        """Only a bucket that the GPU has finished may go: an all-reduce behind it could not be taken back."""

        def computed() -> bool:
            part = exchange.parts.get(index)
            return part is not None and (part.computed is None or part.computed.query())

        def stalled() -> None:
            self._note_stall(exchange, STALLED_AFTER_SOME)

        self._wait(lambda: exchange.released or index in exchange.parts, stalled)
        self._wait(lambda: exchange.released or computed(), stalled, polls=True)
        return exchange.parts.get(index) if computed() else None

    def _reduce_rounds(self, exchange: Ordered, weights: tuple[float, ...], buffer_bytes: int) -> Decoded:
        sums = _Sums(self._layout, self.group, self._owner.gathering)
        counted = [(exchange.rounds[number], weight) for number, weight in enumerate(weights) if weight]
        for index in range(len(self._layout.buckets)):
            sums.start(index, [(contribution.parts[index], weight) for contribution, weight in counted])
        if buffer_bytes:
            giver = exchange.order.giver
            own = exchange.rounds[0].buffers if giver == self.group.own_rank else None
            sums.start_buffers(own, buffer_bytes, giver)
        return self._finish(sums, lambda: None)

    def _finish(self, sums: "_Sums", while_waiting: Callable[[], None]) -> Decoded:
        self._gathered, self._started = mark(self._layout.device), True
        self.group.finish(while_waiting)
        return sums.decoded()

    def _note_stall(self, exchange: Guessed, after: float) -> None:
        """`torch.cuda.synchronize()` within a pass waits for these all-reduces, so no result would come."""
        overdue = self._layout.device.type == "cuda" and time.monotonic() > self._last_start + after
        if overdue and not exchange.released and self.group.is_waiting():
            self._last_start = math.inf
            self._connection.send(Stalled(exchange.step))

    def _wait(
        self,
        condition: Callable[[], object],
        meanwhile: Callable[[], None] | None = None,
        polls: bool = False,
    ) -> None:
        started = time.monotonic()
        while True:
            with self._changed:
                if self.group.abandoned.is_set():
                    raise Abandoned
                if condition():
                    return
                self._changed.wait(nap(time.monotonic() - started) if polls else meanwhile and 0.1)
            if meanwhile is not None:
                meanwhile()


class _Sums:
    """The buckets of one exchange. They are fresh memory, which becomes `.grad` without a copy."""

    def __init__(self, layout: GradientFormat, group: Group, gathering: threading.Lock) -> None:
        self._gathering = gathering
        self._layout = layout
        self._group = group
        self._buckets: dict[int, tuple[torch.Tensor, list[torch.Tensor]]] = {}
        self._buffers: torch.Tensor | None = None

    def start(self, index: int, parts: list[tuple[Part, float]]) -> None:
        bucket = self._layout.buckets[index]
        with self._gathering:
            tensor = combine(bucket.new(self._layout.device), bucket, parts)
        self._group.start(tensor)
        # Now, while the all-reduce runs, and not when the optimizer waits for them.
        self._buckets[index] = (tensor, self._layout.views(bucket, tensor))

    def start_buffers(self, own: torch.Tensor | None, size: int, giver: int | None) -> None:
        """If the `giver` is no member, the guess is wrong anyway."""
        device = self._layout.device
        self._buffers = torch.zeros(size, dtype=torch.uint8, device=device) if own is None else own.clone()
        members = self._group.members
        self._group.start(self._buffers, giver if giver in members else members[0])

    def decoded(self) -> Decoded:
        ordered = [self._buckets[index] for index in range(len(self._buckets))]
        views = [view for _, views in ordered for view in views]
        return Decoded([tensor for tensor, _ in ordered], views, self._buffers)


def _distance(decoded: Decoded, exact: Decoded) -> float | None:
    pairs = list(zip(decoded.storage, exact.storage, strict=True))
    norm = math.hypot(*(float(right.double().norm()) for _, right in pairs))
    distance = math.hypot(*(float((got.double() - right).norm()) for got, right in pairs))
    return distance / norm if norm > 0 and math.isfinite(distance / norm) else None

"""A rank's side of the collective route. It carries out what the participant's `Member` commands.

A thread that loads a kernel waits for the device, and so for any all-reduce that a frozen peer holds up.
Every other thread's CUDA calls may then wait too, and only an abort frees them. The link thread hears the
order to abort, so it makes no CUDA call, though it does free a step's tensors and events once the sum is
complete. The reducer makes no CUDA call while it holds the GIL, or a lock that the link thread takes. If
other code blocks the link thread, the group aborts by itself after `group.SILENT_SECONDS`.
"""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from functools import partial

import torch

from ..protocol.allreduce.member import (
    MEMORY_ADVICE,
    OUT_OF_MEMORY,
    Abandon,
    Command,
    Contribution,
    Exchange,
    Forget,
    Form,
    Guessed,
    Keep,
    Ordered,
    Submit,
)
from ..protocol.messages import Began, Decision, Overflow, Own, Ping, Pong, Prepared, Reduced, Result, Stalled
from .arena import Peer, Slot
from .connection import Connection
from .device import Background, SideStream, has_passed, poll_interval, record_event, unused_memory
from .gradient import Decoded, GradientFormat, Part, combine, from_buckets, store
from .group import Abandoned, Group, GroupConfig, GroupError, free_parked, gradient_group, is_nearly_full
from .route import Route

#: How many seconds a GPU's all-reduces may wait before the coordinator is told: once all buckets have been
#: started, and while only some have.
STALLED_AFTER_ALL, STALLED_AFTER_SOME = 0.5, 10.0
CLOSE_SECONDS = 5.0
OVERFLOW_SECONDS = 0.2  # The total time for which a late rank's spills may hold up the other ranks.

#: On the seat's rank, this sends a sum to the ranks that are outside the group.
Relay = Callable[[Decision, Decoded], None]


class Reducer:
    """The thread that runs a group's all-reduces in order, whatever training or its GPU is doing."""

    def __init__(
        self,
        group: Group,
        layout: GradientFormat,
        stream: SideStream,
        connection: Connection,
        route: "CollectiveRoute",
        form: Callable[[], None],
    ) -> None:
        """The thread starts at once, and calls `form` before its first all-reduce."""
        self.group = group
        self._layout = layout
        self._connection = connection
        self._route = route
        self._form = form
        self._changed = threading.Condition(threading.Lock())
        self._queue: deque[Exchange] = deque()
        #: Whether all of the first exchange in the queue has been gathered, and is under way.
        self._started = False
        #: When to tell the coordinator that the guess's all-reduces are stuck, unless they end first.
        self._stalled_at = math.inf
        self._thread = threading.Thread(target=self._run, args=(stream,), name="gradcode-reduce", daemon=True)
        self._thread.start()

    def submit(self, exchange: Exchange) -> None:
        self._queue.append(exchange)
        self.notify()

    def notify(self) -> None:
        """Wake the thread, because an exchange has been queued or has changed."""
        with self._changed:
            self._changed.notify()

    def has_joined(self) -> bool:
        """False if the current exchange has been released, but this rank has yet to start all of it."""
        return self._started or not any(exchange.released for exchange in list(self._queue)[:1])

    def heartbeat(self) -> None:
        """The link thread calls this, since the reducer's own thread may be stuck in a CUDA call."""
        self.group.heartbeat()
        self._report_stall()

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
        self._route.make_room()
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
        self._route.finished(exchange, decoded)
        self._connection.send(report)

    def _reduce_guess(self, exchange: Guessed) -> tuple[Decoded, Own]:
        """Sum each bucket as the backward gives it. Also returns how much of its own this rank put in.

        Once the guess is released, the first bucket that is not ready and all later ones go as zeros.
        """
        sums, guess, own = _Sums(self._layout, self.group, self._route.gathering), exchange.guess, 0
        for position, index in enumerate(guess.order):
            part = self._await_part(exchange, index) if own == position else None
            if part is not None:
                own += 1
                if position == 0 and 0.0 in guess.weights:
                    self._connection.send(Began(exchange.step))
            self._expect_progress(STALLED_AFTER_SOME)
            sums.start(index, [] if part is None else [(part, exchange.weight * part.density)])
        self._expect_progress(STALLED_AFTER_ALL)
        whole = own == len(guess.order)
        if guess.buffer_bytes:
            if exchange.gives_buffers:
                self._wait(lambda: exchange.released, self._look_for_stall)
            fits = exchange.buffers is not None and len(exchange.buffers) == guess.buffer_bytes
            gives = exchange.gives_buffers and whole
            sums.start_buffers(exchange.buffers if gives and fits else None, guess.buffer_bytes, guess.giver)
            whole &= fits or not gives
        decoded = self._finish(sums)
        self._stalled_at = math.inf
        return decoded, Own.ALL if whole else Own.PART if own else Own.NONE

    def _await_part(self, exchange: Guessed, index: int) -> Part | None:
        """Wait until a bucket has been computed. Returns None if the guess is released before that.

        The GPU must have finished the bucket, since an all-reduce that is queued behind a slow backward could
        not be taken back.
        """

        def computed() -> bool:
            part = exchange.parts.get(index)
            return part is not None and has_passed(part.computed)

        self._wait(lambda: exchange.released or index in exchange.parts, self._look_for_stall)
        self._poll(lambda: exchange.released or computed(), self._look_for_stall)
        return exchange.parts.get(index) if computed() else None

    def _reduce_rounds(self, exchange: Ordered, weights: tuple[float, ...], buffer_bytes: int) -> Decoded:
        """Sum this rank's contributions of all rounds with the others', each with its real weight."""
        sums = _Sums(self._layout, self.group, self._route.gathering)
        counted = [(exchange.rounds[number], weight) for number, weight in enumerate(weights) if weight]
        for index in range(len(self._layout.buckets)):
            sums.start(index, [(contribution.parts[index], weight) for contribution, weight in counted])
        if buffer_bytes:
            giver = exchange.order.giver
            own = exchange.rounds[0].buffers if giver == self.group.own_rank else None
            sums.start_buffers(own, buffer_bytes, giver)
        return self._finish(sums)

    def _finish(self, sums: "_Sums") -> Decoded:
        self._poll(partial(has_passed, record_event(self._layout.device)), self._report_stall)
        self._started = True
        self.group.finish(self._report_stall)
        return sums.decoded()

    def _expect_progress(self, seconds: float) -> None:
        if self._layout.device.type == "cuda":
            self._stalled_at = time.monotonic() + seconds

    def _look_for_stall(self) -> None:
        if self._stalled_at < math.inf and not self.group.is_waiting():
            self._stalled_at = math.inf
        self._report_stall()

    def _report_stall(self) -> None:
        """Tell the coordinator once if the guess's all-reduces have waited for too long.

        A pass that synchronises the device or loads a kernel waits for those all-reduces. No result would
        then come, and the coordinator would not know that the step has begun.
        """
        for exchange in list(self._queue)[:1]:
            if time.monotonic() > self._stalled_at and not exchange.released:
                self._stalled_at = math.inf
                self._connection.send(Stalled(exchange.step))

    def _wait(self, condition: Callable[[], object], meanwhile: Callable[[], None] | None = None) -> None:
        """Wait for a condition that only changes with a call of `notify`."""
        while True:
            with self._changed:
                if self.group.abandoned.is_set():
                    raise Abandoned
                if condition():
                    return
                self._changed.wait(meanwhile and 0.1)
            if meanwhile is not None:
                meanwhile()

    def _poll(self, condition: Callable[[], object], meanwhile: Callable[[], None]) -> None:
        """Wait for a condition on the device."""
        started = time.monotonic()
        while not condition():
            if self.group.abandoned.wait(poll_interval(time.monotonic() - started)):
                raise Abandoned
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
        # The views are made while the all-reduce runs, so that the optimizer does not wait for them.
        self._buckets[index] = (tensor, self._layout.views(bucket, tensor))

    def start_buffers(self, own: torch.Tensor | None, size: int, giver: int | None) -> None:
        """Broadcast the `giver`'s buffers. If it has left the group, the guess is wrong and any will do."""
        device = self._layout.device
        self._buffers = torch.zeros(size, dtype=torch.uint8, device=device) if own is None else own.clone()
        members = self._group.members
        self._group.start(self._buffers, giver if giver in members else members[0])

    def decoded(self) -> Decoded:
        ordered = [self._buckets[index] for index in range(len(self._buckets))]
        views = [view for _, views in ordered for view in views]
        return Decoded([tensor for tensor, _ in ordered], views, self._buffers)


def _distance(decoded: Decoded, exact: Decoded) -> float | None:
    """The relative distance of `decoded` from `exact`. None if `exact` is zero, or either is not finite."""
    pairs = list(zip(decoded.storage, exact.storage, strict=True))
    norm = math.hypot(*(float(right.double().norm()) for _, right in pairs))
    distance = math.hypot(*(float((got.double() - right).norm()) for got, right in pairs))
    return distance / norm if norm > 0 and math.isfinite(distance / norm) else None


class HeldSums:
    """The decided sums that this rank has yet to apply, and the copies that relay or spill them.

    A GPU keeps sums in up to half of the memory that the job has never needed, and only the rest spill to
    host memory. A copy to the host and back can take longer than a step, so a rank that spilled every sum
    might never catch up.

    A copy to the host and back can take longer than a step. A rank would then never catch up.
    """

    def __init__(
        self, layout: GradientFormat, relay: Relay | None, on_error: Callable[[Exception], None]
    ) -> None:
        self._layout = layout
        self._relay = relay
        self._stream = SideStream(layout.device)
        self._copier = Background("gradcode-spill", on_error)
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
        """Wait for copies to the host while the device is full. True if such waits have become too long."""
        while self._copies and self._copies[0].done():
            self._copies.popleft()
        device, kept = self._layout.device, len(self._held) + len(self._copies)
        # `hold` runs on the link thread, which must not call CUDA, so the room is measured here. It is
        # measured while few sums are held, or the sums would count as memory that the job needs.
        if device.type == "cuda" and (kept or self._spills) and (self._room is None or kept <= 2):
            self._room = unused_memory(device) // 2 // self._layout.size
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
        return self._room is not None and len(self._held) + len(self._copies) <= self._room

    def _copy(self, call: Callable[[], None]) -> Future[None]:
        def on_own_stream() -> None:
            with self._stream.current():
                call()

        self._copies.append(future := self._copier.submit(on_own_stream))
        return future


def first_group(config: GroupConfig, world_size: int, rank: int) -> tuple[Group, float]:
    """Form and try the group of all ranks. Returns the group, and the seconds that this took."""
    group = gradient_group(config, 0, range(world_size), rank)
    try:
        return group, group.connect()
    except GroupError as error:
        group.dissolve()
        if str(error).startswith(OUT_OF_MEMORY):
            raise torch.OutOfMemoryError(f"On rank {rank}, {error}. {MEMORY_ADVICE}") from None
        raise ConnectionError(
            f"Rank {rank} could not all-reduce with the others: {error}. Set "
            f"{'NCCL' if config.nccl else 'GLOO'}_SOCKET_IFNAME to the network interface that they share, "
            'or pass transport="star".'
        ) from None


class CollectiveRoute(Route):
    """The route on which the ranks all-reduce their gradients. It has one `Reducer` for each group."""

    def __init__(
        self,
        layout: GradientFormat,
        peer: Peer,
        connection: Connection,
        config: GroupConfig,
        group: Group | None,
        relay: Relay | None,
    ) -> None:
        super().__init__(layout, peer, connection)
        #: Held while a bucket is gathered, so that `keep_contributions` does not swap its sources meanwhile.
        self.gathering = threading.Lock()
        self._config = config
        self._stream = SideStream(layout.device)
        self._sums = HeldSums(layout, relay, connection.fail)
        #: The reducers by group number: that of the group in use, and of any that is being prepared.
        self._reducers: dict[int, Reducer] = {}
        self._retired: deque[Reducer] = deque(maxlen=2)
        #: This step's contributions whose tensors are still autograd's own.
        self._uncopied: list[Contribution] = []
        if group is not None:
            self._start(group, lambda: None)

    def overlaps(self, number: int) -> bool:
        return number == 0

    def stage(self, number: int, bucket: int, part: Part) -> None:
        self._connection.call(self._participant.stage, bucket, part)

    def upload(self, result: Result, contribution: Contribution | None) -> None:
        self._uncopied = [*(self._uncopied if result.round else ()), *filter(None, [contribution])]

    def keep_contributions(self) -> None:
        fresh, self._uncopied = self._uncopied, []
        for tensors in (term for each in fresh for part in each.parts for term in part.sources):
            copies = [None if tensor is None else tensor.detach().clone() for tensor in tensors]
            if (copied := record_event(self._layout.device)) is not None:
                copied.synchronize()
            with self.gathering:
                self._stream.finish()  # A gather may still be reading the originals.
                tensors[:] = copies

    def perform(self, command: Command) -> None:
        match command:
            case Submit(number, None):
                self._reducers[number].notify()
            case Submit(number, exchange) if exchange is not None:
                self._reducers[number].submit(exchange)
            case Keep(decision, total, wanted):
                self._uncopied = []
                self._sums.relay(decision, total)
                if wanted:
                    self._sums.hold(decision.step, total, lambda: self.peer.decoded[decision.slot])
            case Forget(before):
                self._sums.forget(before)
            case Form(number, members, in_advance):
                group = gradient_group(self._config, number, members, self._participant.rank)
                self._start(group, partial(self._form, group, in_advance, list(self._retired)))
            case Abandon(number):
                self._retired.append(self._reducers.pop(number))
                self._retired[-1].abandon()
            case Ping():
                self._connection.send(Pong(all(each.has_joined() for each in self._reducers.values())))

    def gradient(self, decision: Decision, spare: Sequence[torch.Tensor | None]) -> Decoded | None:
        self._uncopied = []
        if self._participant.rank in decision.relayed:
            return super().gradient(decision, spare)
        return self._sums.take(decision.step) or self._read(decision, spare, in_place=True)

    def close(self) -> None:
        for reducer in self._retired:
            reducer.join()
        self._sums.close()

    def make_room(self) -> None:
        if self._sums.make_room():
            self._connection.send(Overflow())

    def finished(self, exchange: Exchange, decoded: Decoded) -> None:
        with self._connection.lock:
            if (member := self._participant.member) is not None:
                member.finished(exchange, decoded)

    def _start(self, group: Group, form: Callable[[], None]) -> None:
        self._reducers[group.number] = Reducer(
            group, self._layout, self._stream, self._connection, self, form
        )

    def _form(self, group: Group, in_advance: bool, retired: list[Reducer]) -> None:
        if self._config.nccl and is_nearly_full(self._layout.device):
            for reducer in retired:
                reducer.join()  # The new group needs the memory that their aborts free.
        retired.clear()  # Otherwise each reducer would keep all earlier ones alive.
        if not in_advance:
            group.form()
            return
        try:
            group.connect()
        except GroupError as error:
            self._connection.send(Reduced(self._participant.step, group.number, 0, error=str(error)))
            raise
        self._connection.send(Prepared(group.number))

    def heartbeat(self) -> None:
        for reducer in list(self._reducers.values()):
            reducer.heartbeat()

"""A rank's side of the collective route. It carries out what the participant's `Member` commands."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from functools import partial

import torch

from ..protocol.allreduce.member import Abandon, Command, Contribution, Exchange, Forget, Form, Keep, Submit
from ..protocol.messages import Decision, Overflow, Ping, Pong, Prepared, Result
from .arena import Peer, Slot
from .connection import Connection
from .device import Background, SideStream, mark, unused_memory
from .gradient import Decoded, GradientFormat, Part, from_buckets, store
from .group import Group, GroupError, Meeting
from .reducer import Reducer
from .route import Route

OVERFLOW_SECONDS = 0.2  # For so long in all, a late rank's spills may hold up the others.

#: On rank 0: sends a sum to the ranks that are outside the group.
Relay = Callable[[Decision, Decoded], None]


class HeldSums:
    """A GPU keeps sums in half of the memory that the job has never needed. The rest spill to host memory.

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


def first_group(meeting: Meeting, world_size: int, rank: int) -> tuple[Group, float]:
    """Of all ranks, with the seconds that it took to form."""
    group = Group(meeting, 0, range(world_size), rank)
    try:
        return group, group.connect()
    except GroupError as error:
        raise ConnectionError(
            f"Rank {rank} could not all-reduce with the others: {error}. Set "
            f"{'NCCL' if meeting.nccl else 'GLOO'}_SOCKET_IFNAME to the network interface that they share, "
            'or pass transport="star".'
        ) from None


class CollectiveRoute(Route):
    def __init__(
        self,
        layout: GradientFormat,
        peer: Peer,
        connection: Connection,
        meeting: Meeting,
        group: Group | None,
        relay: Relay | None,
    ) -> None:
        super().__init__(layout, peer, connection)
        #: Held while a bucket is gathered.
        self.gathering = threading.Lock()
        self._meeting = meeting
        self._stream = SideStream(layout.device)
        self._sums = HeldSums(layout, relay, connection.fail)
        #: By their groups' numbers: the one in use, and any that is being prepared.
        self._reducers: dict[int, Reducer] = {}
        self._retired: deque[Reducer] = deque(maxlen=2)
        #: Of this step, those whose tensors are still autograd's own.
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
            copies = [None if tensor is None else tensor.clone() for tensor in tensors]
            if (copied := mark(self._layout.device)) is not None:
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
                group = Group(self._meeting, number, members, self._participant.rank)
                self._start(group, partial(self._prepare, group) if in_advance else group.form)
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
        self._reducers[group.number] = Reducer(group, self._layout, self._stream, self._connection, self)
        self._reducers[group.number].start(form)

    def _prepare(self, group: Group) -> None:
        group.connect()
        self._connection.send(Prepared(group.number))

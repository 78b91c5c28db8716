"""A rank's side of the collective route. protocol/collective.py has the rules."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from functools import partial

import torch

from ..net.connection import Connection
from ..protocol.messages import (
    Decision,
    Detach,
    Guess,
    Message,
    Overflow,
    Ping,
    Pong,
    Prepare,
    Prepared,
    ProtocolError,
    Reduce,
    Regroup,
    Release,
    Result,
    Stop,
)
from ..protocol.participant import Participant
from .arena import Peer, Slot
from .device import Background, SideStream, mark, unused_memory
from .gradient import Contribution, Decoded, GradientFormat, Part, from_buckets, store
from .group import Group, GroupError, Meeting
from .reducer import Exchange, Guessed, Ordered, Reducer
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
        participant: Participant,
        *,
        meeting: Meeting,
        group: Group | None,
        guess: Guess,
        relay: Relay | None,
    ) -> None:
        """Without a `group`, it waits for rank 0 to order one."""
        super().__init__(layout, peer, connection, participant)
        self._meeting = meeting
        self._stream = SideStream(layout.device)
        self._backlog = HeldSums(layout, relay, connection.fail)
        self._guess, self._density = guess, 1.0
        #: No guess is started for this step or an earlier one.
        self._settled = -1
        #: Of the open step: the contributions by round, the guess, the newest exchange, and its sum.
        self._rounds: dict[int, Contribution] = {}
        self._guessed: Guessed | None = None
        self._newest: Exchange | None = None
        self._sum: Decoded | None = None
        self._retired: Reducer | None = None
        self._reducer: Reducer | None = None
        self._prepared: Reducer | None = None
        #: Held while a bucket is gathered, and the rounds whose tensors are copies.
        self.gathering = threading.Lock()
        self._copied: set[int] = set()
        if group is not None:
            self._reducer = Reducer(group, layout, self._stream, connection, self)
            self._reducer.start(lambda: None)

    def overlaps(self, number: int) -> bool:
        return number == 0

    def stage(self, step: int, number: int, bucket: int, part: Part) -> None:
        with self._connection.lock:
            if (guessed := self._guess_for(step)) is not None and guessed.weight:
                guessed.parts[bucket] = part
                self._notify()

    def offer(self, result: Result, contribution: Contribution | None) -> None:
        with self._connection.lock:
            if contribution is not None and not self._participant.decided:
                self._rounds[result.round] = contribution
                self._copied.discard(result.round)
            # A rank whose weight is zero waits to be released: the others may not have begun this step.
            if result.round == 0 and (guessed := self._guess_for(result.step)) is not None and guessed.weight:
                if contribution is not None:
                    guessed.parts = dict(enumerate(contribution.parts))
                    guessed.buffers = contribution.buffers
                guessed.released = True
                self._notify()
            self._connection.send(result)

    def keep_contributions(self) -> None:
        with self._connection.lock:
            fresh = [each for number, each in self._rounds.items() if number not in self._copied]
            self._copied.update(self._rounds)
        for tensors in (term for each in fresh for part in each.parts for term in part.sources):
            copies = [None if tensor is None else tensor.clone() for tensor in tensors]
            if (copied := mark(self._layout.device)) is not None:
                copied.synchronize()
            with self.gathering:
                self._stream.finish()  # A gather may still be reading the originals.
                tensors[:] = copies

    def receive(self, message: Message) -> None:
        super().receive(message)
        match message:
            case Guess():
                self._guess, self._density = message, message.density or self._density
            case Release(step):
                self._release(step)
            case Reduce(step) if self._reducer is not None:
                self._release(step)
                self._submit(Ordered(message, dict(self._rounds)))
            case Regroup(step, number, members):
                self._regroup(number, members)
                self._settled, self._guessed = step, None
            case Prepare(number, members):
                self._prepare(number, members)
            case Ping():
                self._connection.send(Pong(self._reducer is None or self._reducer.has_joined()))
            case Decision():
                self._commit(message)
            case Detach():
                self._backlog.forget()
            case Stop():
                self.halt()

    def has_gradient(self, decision: Decision) -> bool:
        return self._participant.rank not in decision.relayed or super().has_gradient(decision)

    def forget_before(self, step: int) -> None:
        self._backlog.forget(step)

    def gradient(self, decision: Decision, spare: Sequence[torch.Tensor | None]) -> Decoded | None:
        if self._participant.rank in decision.relayed:
            return super().gradient(decision, spare)
        return self._backlog.take(decision.step) or self._read(decision, spare, in_place=True)

    def halt(self) -> None:
        self._regroup(0, ())  # A GPU must not go on waiting for a sum.

    def close(self) -> None:
        with self._connection.lock:
            self.halt()
            self._rounds, self._guessed, self._newest, self._sum = {}, None, None, None
        if self._retired is not None:
            self._retired.join()
        self._backlog.close()

    def make_room(self) -> None:
        if self._backlog.make_room():
            self._connection.send(Overflow())

    def finished(self, exchange: Exchange, decoded: Decoded) -> None:
        with self._connection.lock:
            if exchange is self._newest:
                self._sum = decoded

    def _guess_for(self, step: int) -> Guessed | None:
        if self._guessed is None and self._reducer is not None and step > self._settled:
            guess, rank = self._guess, self._participant.rank
            self._guessed = Guessed(step, guess, guess.weights[rank] / self._density, rank == guess.giver)
            self._submit(self._guessed)
        return self._guessed if self._guessed is not None and self._guessed.step == step else None

    def _release(self, step: int) -> None:
        if (guessed := self._guess_for(step)) is not None:
            guessed.released = True
            self._notify()

    def _submit(self, exchange: Exchange) -> None:
        assert self._reducer is not None
        self._newest, self._sum = exchange, None
        self._reducer.submit(exchange)

    def _notify(self) -> None:
        if self._reducer is not None:
            self._reducer.notify()

    def _regroup(self, number: int, members: tuple[int, ...]) -> None:
        if self._reducer is not None:
            self._reducer.abandon()
            self._retired, self._reducer, self._newest = self._reducer, None, None
        if self._prepared is not None and self._prepared.group.number == number:
            self._reducer, self._prepared = self._prepared, None
        elif (reducer := self._new_reducer(number, members)) is not None:
            self._reducer = reducer
            reducer.start(reducer.group.form)

    def _prepare(self, number: int, members: tuple[int, ...]) -> None:
        def connect() -> None:
            assert reducer is not None
            reducer.group.connect()
            self._connection.send(Prepared(number))

        if (reducer := self._new_reducer(number, members)) is not None:
            self._prepared = reducer
            reducer.start(connect)

    def _new_reducer(self, number: int, members: tuple[int, ...]) -> Reducer | None:
        """It takes the place of any that was being prepared."""
        if self._prepared is not None:
            self._prepared.abandon()
            self._prepared = None
        if self._participant.rank not in members:
            return None
        group = Group(self._meeting, number, members, self._participant.rank)
        return Reducer(group, self._layout, self._stream, self._connection, self)

    def _commit(self, decision: Decision) -> None:
        decoded, self._sum = self._sum, None
        self._rounds, self._guessed, self._newest = {}, None, None
        self._settled, self._density = decision.step, decision.density or self._density
        wanted = self._participant.rank not in decision.relayed and not self._participant.has_lost(
            decision.step
        )
        if decoded is None:
            if wanted:
                raise ProtocolError(f"step {decision.step} was decided before its sum was here")
            return
        self._backlog.relay(decision, decoded)
        if wanted:
            self._backlog.hold(decision.step, decoded, lambda: self._peer.decoded[decision.slot])

"""A rank's side of the collective route. protocol/collective.py has the rules."""

import threading
from collections.abc import Sequence

import torch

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
from .backlog import Backlog, Relay
from .connection import Connection
from .device import SideStream, mark
from .format import GradientFormat
from .gradient import Contribution, Decoded, Part
from .group import Group, GroupError, Meeting
from .peer import Peer
from .reducer import Exchange, Guessed, Ordered, Reducer
from .route import Route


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
        self._backlog = Backlog(layout, relay, connection.fail)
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

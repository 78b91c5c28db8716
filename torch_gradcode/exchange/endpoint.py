"""All that training sees of the other ranks: tasks and gradients come in, buckets and results go out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from msgspec.structs import replace

from ..net.link import bounded_target
from ..protocol.allreduce.member import Contribution
from ..protocol.allreduce.probes import MAX_ECHO_BYTES
from ..protocol.messages import (
    Bye,
    Chunk,
    Decision,
    Echo,
    Edited,
    Guess,
    Kind,
    Message,
    Reference,
    Result,
    Segment,
    Shape,
    Snapshot,
)
from ..protocol.shares.batch import count, cut
from ..protocol.shares.tasks import Task
from ..torch_internals.operations import phase
from ..torch_internals.tensors import scale_each
from .connection import Connection
from .gradient import Decoded
from .route import Route


class Supply(Protocol):
    """A rank's own stream, which may have fewer samples than a task asks for."""

    def claim(self, count: int, skip: int | None) -> int: ...

    def stock(self, computed: int) -> int | None: ...

    def settle(self, decision: Decision) -> None: ...


class Contact(NamedTuple):
    """With one process of rank 0. All but the route is for `Participant.linked`."""

    route: Route
    guess: Guess | None
    group: int | None
    host: str


class Endpoint:
    def __init__(
        self, connection: Connection, contact: Contact, snapshot_limit: int, redial: Callable[[], Contact]
    ) -> None:
        """`redial` waits for the next rank 0."""
        self.connection = connection
        self.snapshot_limit = snapshot_limit
        #: Of the loader that gave the batch in hand.
        self.supply: Supply | None = None
        self._participant = connection.participant
        self._tasks = connection.participant.tasks
        self._redial = redial
        connection.sink, connection.reconnect = self._target, self._reconnect
        self._open(contact)

    def close(self, farewell: Bye) -> None:
        self.connection.call(self._participant.close, farewell)
        try:
            self.connection.close()
        finally:
            self.route.close()

    def tell(self, message: Message) -> None:
        self.connection.call(self._participant.send, message)

    # What to compute.

    def first_task(self, shape: Shape, only_looks: bool) -> Task:
        with self.connection.lock:
            task = self._tasks.probe(shape) if only_looks else self._participant.first_task(shape)
            if self._participant.stale and not only_looks:
                return task
        return self._supplied(task, None)

    def next_cover(self, unless: Callable[[], bool]) -> Task | None:
        """Wait for a further task in this step. None once the step is decided, or `unless` holds."""
        with phase("await decision"):
            cover = self.connection.run(self._participant.next_cover(unless))
        if cover is None:
            return None
        return self._supplied(Task(Kind.GRADIENT, cover.round, cover.segments, cover.attempt), cover.skip)

    def forecast(self, shape: Shape, batches: int) -> tuple[Segment, ...]:
        with self.connection.lock:
            return self._tasks.forecast(shape, batches, self._participant.step, self._participant.decisions)

    def outlook(self) -> object:
        """Changes whenever forecasts may have."""
        with self.connection.lock:
            return self._tasks.outlook(self._participant.decisions)

    # One gradient's way.

    def submit(self, task: Task, result: Result, contribution: Contribution | None) -> None:
        """Report `task` with all its buckets, once the device has computed them."""
        result = self._tasks.finish(task, result, self._participant.decided)
        if self.supply is not None:
            result = replace(result, stock=self.supply.stock(result.samples))
        self._offer(result, contribution if result.kind is Kind.GRADIENT else None)

    def gradient(self, decision: Decision, spare: Sequence[torch.Tensor | None]) -> Decoded | None:
        """None if it has left the backlog. It may be written to the tensors in `spare`."""
        decoded = None if self._participant.gradient_lost else self.route.gradient(decision, spare)
        if decoded is not None and decision.scale != 1:
            scale_each(decoded.storage, decision.scale)
        return decoded

    def acknowledge(self, decision: Decision, lost: bool) -> None:
        """This step has been applied."""
        peer = self.route.peer
        with self.connection.lock:
            self.connection.call(self._participant.advance, lost)
            if peer.decoded.tick():
                peer.decoded.trim({each.slot for each in self._participant.decisions}, not peer.shared)
        if self.supply is not None:
            self.supply.settle(decision)

    def _offer(self, result: Result, contribution: Contribution | None) -> None:
        self.route.upload(result, contribution)
        self.connection.call(self._participant.offer, result, contribution)

    def _supplied(self, task: Task, skip: int | None) -> Task:
        if self.supply is None:
            return task
        return task._replace(segments=cut(task.segments, [self.supply.claim(count(task.segments), skip)])[0])

    def _open(self, contact: Contact) -> None:
        connection, self.route = self.connection, contact.route
        connection.command = self.route.perform
        with connection.lock:
            connection.open(self.route.peer.link)
            report = connection.call(self._participant.linked, *contact[1:])
        if report is not None:
            self._offer(*report)

    def _reconnect(self) -> None:
        self.route.close()
        self._open(self._redial())

    def _target(self, message: Message, length: int) -> memoryview:
        if isinstance(message, Chunk):
            with self.connection.lock:
                return self.route.peer.decoded.target(message, length)
        limits: dict[type, int] = {Echo: MAX_ECHO_BYTES}
        limits[Snapshot] = limits[Edited] = limits[Reference] = self.snapshot_limit
        return bounded_target(length, limits.get(type(message), 0))

"""All that training sees of the other ranks: tasks and gradients come in, buckets and results go out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from ..protocol.allreduce.member import Contribution
from ..protocol.messages import (
    Bye,
    Cover,
    Decision,
    Guess,
    Kind,
    Message,
    Result,
    Segment,
    Shape,
)
from ..protocol.shares.tasks import Task
from ..torch_internals.operations import phase
from ..torch_internals.tensors import scale_each
from .connection import Connection
from .device import Background
from .gradient import Decoded, Part
from .route import Route


class Contact(NamedTuple):
    """A link to one coordinator: its route, and the arguments of `Participant.linked`."""

    route: Route
    guess: Guess | None
    group: int | None
    host: str
    seat: int


class Endpoint:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._participant = connection.participant
        self._tasks = connection.participant.tasks
        #: Each link's route, with the first step that it serves. An old route is kept while it holds the
        #: gradients of decided steps that this rank has yet to apply.
        self._routes: list[tuple[int, Route]] = []
        self._closer = Background("gradcode-close", connection.fail)

    @property
    def route(self) -> Route:
        """The route of the newest link."""
        return self._routes[-1][1]

    def open(self, contact: Contact) -> None:
        """Begin to use a new link. Any thread may call this, also while training is in a pass."""
        connection, participant = self.connection, self._participant
        with connection.lock:
            first = participant.step + len(participant.decisions) if participant.has_state else 0
            self._routes = [*self._routes, (first, contact.route)]
            connection.open(contact.route.peer.link, contact.route)
            connection.call(participant.linked, *contact[1:])

    def close(self, farewell: Bye) -> None:
        self.connection.call(self._participant.close, farewell)
        try:
            self.connection.close()
        finally:
            for _, route in self._routes:
                route.close()
            self._closer.close()

    def tell(self, message: Message) -> None:
        self.connection.call(self._participant.send, message)

    # What to compute.

    def first_task(self, shape: Shape, only_looks: bool) -> Task:
        with self.connection.lock:
            return self._tasks.probe(shape) if only_looks else self._participant.first_task(shape)

    def next_cover(self, unless: Callable[[], bool]) -> Cover | None:
        """Wait for a further task in this step. None once the step is decided, or `unless` holds."""
        with phase("await decision"):
            return self.connection.run(self._participant.next_cover(unless))

    def forecast(self, shape: Shape, batches: int) -> tuple[Segment, ...]:
        with self.connection.lock:
            return self._tasks.forecast(shape, batches, self._participant.step, self._participant.decisions)

    def outlook(self) -> object:
        """A value that changes whenever the results of `forecast` may have changed."""
        with self.connection.lock:
            return self._tasks.forecast_basis(self._participant.decisions)

    # One gradient's way.

    def overlaps(self, number: int) -> bool:
        """Whether the buckets of round `number` are of any use before the backward has ended."""
        return self.route.overlaps(number)

    def stage(self, number: int, bucket: int, part: Part) -> None:
        self.route.stage(number, bucket, part)

    def keep_contributions(self) -> None:
        """Copy the gradients that the step may still need, since the next forward may reuse their memory."""
        for _, route in self._routes:
            route.keep_contributions()

    def submit(self, task: Task, result: Result, contribution: Contribution | None) -> None:
        """Report `task` with all its buckets, once the device has computed them."""
        result = self._tasks.finish(task, result, self._participant.decided)
        self.connection.offer(result, contribution if result.kind is Kind.GRADIENT else None)

    def gradient(self, decision: Decision, spare: Sequence[torch.Tensor | None]) -> Decoded | None:
        """A decided step's sum, or None if it has left the backlog. It may be written into `spare`."""
        route = next(route for first, route in reversed(self._routes) if first <= decision.step)
        decoded = None if self._participant.gradient_lost else route.gradient(decision, spare)
        if decoded is not None and decision.scale != 1:
            scale_each(decoded.storage, decision.scale)
        return decoded

    def acknowledge(self, decision: Decision, lost: bool) -> None:
        """Move on to the next step, and free what only earlier steps needed."""
        peer = self.route.peer
        with self.connection.lock:
            self.connection.call(self._participant.advance, lost)
            while len(self._routes) > 1 and self._routes[1][0] <= self._participant.step:
                (_, old), *self._routes = self._routes
                # Close it in the background, since its threads may be waiting for a lost host.
                self._closer.submit(old.close)
            if peer.decoded.tick():
                peer.decoded.trim({each.slot for each in self._participant.decisions}, not peer.shared)

"""The hub under `supervise`: its door stays open for ranks that come back."""

import contextlib
import time
from typing import Any

from ..protocol.messages import Decision, FromRank, Message
from ..protocol.restart_messages import FromSupervised
from ..protocol.supervised import SupervisedCoordinator
from .connection import GradCodeError
from .door import Door
from .hub import Hub
from .registry import Registry

LOOK_SECONDS = 0.25  # Between two looks at the registry, while a rank is missed.


class OpenHub(Hub):
    _coordinator: SupervisedCoordinator

    def __init__(self, door: Door, registry: Registry, *arguments: Any) -> None:
        """`arguments` are a `Hub`'s."""
        self._door = door
        self._registry = registry
        #: Passed between the hub's thread and the door's, which may wait for the store.
        self._missed: set[int] = set()
        self._given_up: set[int] = set()
        self._looked = 0.0
        super().__init__(*arguments)
        door.on_look = self._look

    def close(self, patience: float) -> None:
        self._door.close()
        super().close(patience)

    def _look(self) -> None:
        if time.monotonic() > self._looked + LOOK_SECONDS:
            self._looked = time.monotonic()
            with contextlib.suppress(GradCodeError):  # Training itself needs no store.
                self._given_up = self._registry.given_up(self._missed)
        if self._given_up or not self._door.arrivals.empty():
            self._links.poller.wake()

    def _advance(self) -> None:
        coordinator, links = self._coordinator, self._links
        while self._close_at == float("inf") and not self._door.arrivals.empty():
            rank, peer = self._door.arrivals.get()
            if rank in links.open:
                self._disconnect(rank, "died or lost its connection")
            coordinator.relinked(rank, time.monotonic())
            links.connect(rank, peer)
        given_up, self._given_up = self._given_up, set()
        if given_up := given_up - links.open:
            coordinator.give_up(given_up, time.monotonic())
        super()._advance()
        self._missed = coordinator.awaited - links.open

    def _receive(self, rank: int, message: Message) -> None:
        if isinstance(message, FromRank | FromSupervised | Decision):
            self._coordinator.receive(rank, message, time.monotonic())

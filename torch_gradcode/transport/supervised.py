"""The network under `supervise`. After set-up, ranks find rank 0 through the registry."""

import contextlib
import logging
import time
from typing import Any

from ..protocol.supervised import SupervisedCoordinator
from .clients import Clients
from .connection import Connection, GradCodeError
from .door import Door
from .group import Meeting
from .life import Life
from .lifeline import Lifeline
from .network import Network
from .open_hub import OpenHub
from .peer import Peer
from .registry import UP, Registry
from .route import Route

logger = logging.getLogger("torch_gradcode")

REDIAL_SECONDS = 0.05


class SupervisedNetwork(Network):
    endpoint: Lifeline

    def __init__(self, life: Life, *arguments: Any) -> None:
        """`arguments` are a `Network`'s."""
        self._life = life
        #: The life of the rank 0 that this rank was linked to last.
        self._hub_life = -1
        super().__init__(*arguments)

    def _connect(self) -> Lifeline:
        life, rendezvous, policy = self._life, self._rendezvous, self._plan.policy
        life.keep_token(rendezvous.token)
        self.registry = Registry(rendezvous.token)
        self._clients = Clients(self.registry.store) if self._fabric else None
        everyone = None
        if life.number == 0:
            self.registry.mark(UP)
            everyone = self._first_group(self._meeting_under(0))
            self._hub_life, (peer, door) = 0, rendezvous.connect_all(self._group)
        elif (door := rendezvous.open_door() if self._rank == 0 else None) is not None:
            self._hub_life, peer = life.number, rendezvous.dial(door.address)
        else:
            peer = self._dial()
        if door is not None:
            self._serve(door, self._arrivals(door, 1 if life.number else policy.world_size))
        self._connection = Connection(peer.link, self._participant, policy.timeout)
        route = self._route(peer, self._connection, self._meeting_under(self._hub_life), everyone)
        return Lifeline(
            *(self._participant, peer, self._connection, route, self._plan.snapshot_limit),
            is_new=life.number > 0,
            reconnect=self._reconnect,
        )

    def _meeting_under(self, hub_life: int) -> Meeting | None:
        """Each rank 0 numbers its groups anew."""
        return None if self._clients is None else self._meeting(self._clients, f"{self._name}/{hub_life}")

    def _serve(self, door: Door, peers: dict[int, Peer]) -> None:
        plan, number = self._plan, self._life.number
        coordinator = SupervisedCoordinator(
            plan.placement, plan.policy, plan.backlog_slots, self._fabric, number, time.monotonic()
        )
        self._hub = OpenHub(
            *(door, self.registry, coordinator, peers, self._layout),
            *(self._fabric is None, plan.snapshot_limit, self._observe),
        )
        self.registry.announce(number, door.address)

    def _reconnect(self) -> tuple[Peer, Route]:
        if self._rank == 0 or self._is_cut_off():
            raise GradCodeError(f"Rank {self._rank} has lost its link to rank 0 ({self._connection.lost}).")
        if self._rank == 1:
            logger.warning(
                "Rank 0 is gone at step %d. The others wait up to timeout=%g s for its replacement.",
                *(self._participant.step, self._plan.policy.timeout),
            )
        peer = self._dial()
        return peer, self._route(peer, self._connection, self._meeting_under(self._hub_life), None)

    def _dial(self) -> Peer:
        """Wait for a rank 0 that this process has not been linked to."""
        registry, timeout = self.registry, self._plan.policy.timeout
        deadline = time.monotonic() + timeout
        while (reason := registry.ended()) is None:
            life, address = registry.door()
            if life > self._hub_life:
                with contextlib.suppress(OSError):
                    peer, self._hub_life = self._rendezvous.dial(address), life
                    return peer
            if registry.given_up({0}):
                registry.end("rank 0 is gone, and will not be restarted")
            elif time.monotonic() > deadline:
                registry.end(
                    f"rank 0 was not back within timeout={timeout:g} s. Raise timeout if the script needs "
                    "longer to start"
                )
            time.sleep(REDIAL_SECONDS)
        raise GradCodeError(
            f"Training cannot go on: {reason}. See rank 0's output, and restart from the last checkpoint."
        )

    def _is_cut_off(self) -> bool:
        """Whether the old rank 0 still answers, so that only this rank's link has broken."""
        life, address = self.registry.door()
        if life != self._hub_life:
            return False
        try:
            self._rendezvous.dial(address).link.close()
        except OSError:
            return False
        return True

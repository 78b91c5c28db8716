"""Connecting a job's ranks over the chosen route, and taking it all down again."""

import contextlib
import logging
import os
import secrets
import socket
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch.distributed as dist

from ..net import handshake
from ..net.agreement import gather
from ..net.handshake import CONNECT_SECONDS, Listener, gloo_address, own_address
from ..net.life import Life
from ..net.link import Link
from ..net.registry import UP, Registry
from ..protocol.allreduce.leader import first_guess
from ..protocol.coordinator import Coordinator
from ..protocol.messages import Bye, GradCodeError, Stop
from ..protocol.participant import Participant
from ..protocol.policy import Fabric, Policy
from ..protocol.shares.placement import Placement
from ..torch_internals.groups import nccl_kind, store_of
from .allreduce import CollectiveRoute, first_group
from .arena import Arena, NoAddressSpace, Peer, new_segment
from .connection import Connection
from .endpoint import Contact, Endpoint
from .gradient import GradientFormat
from .group import Clients, Group, Meeting
from .hub import Hub, Observer
from .star import StarRoute

REDIAL_SECONDS = 0.05
_NETWORK_ADVICE = (
    "Ranks must be able to open TCP connections to rank 0: set NCCL_SOCKET_IFNAME or GLOO_SOCKET_IFNAME to "
    "the network interface that they share."
)
logger = logging.getLogger("torch_gradcode")


def host_identity() -> str:
    """Equal for processes that can reach each other's Unix sockets: one kernel, one network namespace."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return f"{file.read().strip()}/{os.stat('/proc/self/ns/net').st_ino}"
    except OSError:
        return socket.gethostname()


class Plan(NamedTuple):
    """What is the same on every rank."""

    placement: Placement
    policy: Policy
    hosts: list[str]
    #: "star", or the all-reduce's backend: "gloo" or "nccl".
    route: str
    backlog_slots: int
    snapshot_limit: int
    #: Where the hosts can be reached, as far as they know.
    addresses: list[str]


class Network:
    """Creating one is collective. Closing one is not."""

    def __init__(
        self,
        group: dist.ProcessGroup,
        layout: GradientFormat,
        plan: Plan,
        observe: Observer | None,
        life: Life | None,
    ) -> None:
        """Rank 0 passes `observe`, and a supervised process its `life`."""
        self._group, self._layout, self._plan, self._observe = group, layout, plan, observe
        self._rank = rank = dist.get_rank(group)
        self._fabric = None
        if plan.route != "star":
            self._fabric = Fabric(tuple(plan.hosts), layout.size, len(layout.buckets), layout.buffer_bytes)
        #: On rank 0, how many ranks share memory with it.
        self.sharing = 0
        self._hub: Hub | None = None
        self._segment: int | None = None
        # The second is for names in the store, which anyone who can reach it may list.
        self._token, self._name = gather([secrets.token_hex(16), secrets.token_hex(8)], group)[0]
        self.registry = None
        if life is not None:
            life.keep_token(self._token)
            self.registry = Registry(self._token)
        store = self.registry.store if self.registry else store_of(group)
        self._clients = Clients(store) if self._fabric else None
        #: How many processes this rank has had before, and the rank 0 that it was linked to last.
        self._life = life.number if life else 0
        self._hub_life = self._life if rank == 0 or not self._life else -1
        participant = Participant(
            rank, plan.placement, plan.backlog_slots, plan.policy.restarts, self._life > 0
        )
        self._connection = Connection(participant, plan.policy.timeout)
        self.endpoint = Endpoint(self._connection, self._connect(), plan.snapshot_limit, self._redial)

    def close(self, farewell: Bye, patience: float) -> Stop | None:
        """Rank 0 serves late ranks for up to `patience` seconds. Returns why training stopped, if it did."""
        try:
            self.endpoint.close(farewell)
        finally:
            if self._hub is not None:
                self._hub.close(patience)
            self._close_segment()
        return self._connection.participant.stopped if self._hub is None else self._hub.stopped

    def _connect(self) -> Contact:
        everyone = None
        if self._life and self._rank:
            return self._contact(self._await_rank_0(), None)
        if self._life:
            listener: Listener[Peer] | None = self._listen()
            peer = self._dial(listener.address if listener else {})
        else:
            if self.registry is not None:
                self.registry.mark(UP)
            if self._fabric is not None:
                everyone, seconds = first_group(self._meeting(), len(self._plan.hosts), self._rank)
                self._fabric = self._fabric._replace(regroup_seconds=seconds)
            peer, listener = self._connect_all()
        if listener is not None:
            self._serve(listener)
        return self._contact(peer, everyone)

    def _connect_all(self) -> tuple[Peer, Listener[Peer] | None]:
        """This rank's end of its link, and rank 0's listener with the far ends. Failure raises on all."""
        listeners: list[Listener[Peer]] = []
        peers: list[Peer] = []

        def listen() -> object:
            listeners.extend([self._listen()] if self._rank == 0 else [])
            return listeners[0].address if listeners else None

        try:
            address = self._together("listen", listen)[0]
            self._together("reach rank 0", lambda: peers.append(self._dial(address)))
        except BaseException:
            for listener in listeners:
                listener.close()
            self._close_segment()
            raise
        return peers[0], listeners[0] if listeners else None

    def _together(self, stage: str, action: Callable[[], Any]) -> list[Any]:
        try:
            outcome = {"value": action()}
        except NoAddressSpace as error:
            outcome = {"error": f"Rank {self._rank} could not start: {error}."}
        except OSError as error:
            outcome = {"error": f"Rank {self._rank} could not {stage}: {error}. {_NETWORK_ADVICE}"}
        outcomes = gather(outcome, self._group)
        for each in outcomes:
            if "error" in each:
                raise ConnectionError(each["error"])
        return [each["value"] for each in outcomes]

    def _contact(self, peer: Peer, group: Group | None) -> Contact:
        if self._fabric is None:
            return Contact(StarRoute(self._layout, peer, self._connection), None, None)
        relay = None if self._hub is None else self._hub.decoder.relay
        route = CollectiveRoute(self._layout, peer, self._connection, self._meeting(), group, relay)
        guess = first_guess(self._plan.placement, self._plan.policy, self._fabric)
        return Contact(route, guess, None if group is None else group.number)

    def _meeting(self) -> Meeting:
        """Each rank 0 numbers its groups anew."""
        assert self._clients is not None
        layout, plan, prefix = self._layout, self._plan, f"gradcode/{self._name}/{self._hub_life}"
        meeting = Meeting(self._clients, prefix, layout.device, None, max(30.0, 2 * plan.policy.timeout))
        if plan.route != "nccl":
            return meeting._replace(address=gloo_address(plan.addresses) if self._spans_hosts else None)
        sums = dict.fromkeys((bucket.elements, bucket.wire_dtype) for bucket in layout.buckets)
        return meeting._replace(
            nccl=nccl_kind(self._group), sums=list(sums), broadcast_bytes=layout.buffer_bytes
        )

    @property
    def _spans_hosts(self) -> bool:
        return len(set(self._plan.hosts)) > 1

    def _is_local(self, rank: int) -> bool:
        return sys.platform == "linux" and self._plan.hosts[rank] == self._plan.hosts[0]

    # Rank 0's end.

    def _listen(self) -> Listener[Peer]:
        plan, slot, ranks = self._plan, self._layout.slot, len(self._plan.hosts)
        if self._fabric is None and self._is_local(0):
            self._segment = new_segment(slot, plan.backlog_slots)
        decoded = Arena(slot, plan.backlog_slots, self._segment)

        def admit(connection: socket.socket, descriptor: int | None) -> tuple[Peer, int | None]:
            shared = descriptor is not None and self._segment is not None
            contributions = Arena(slot, plan.placement.max_rounds, descriptor if shared else None)
            return Peer(Link(connection), contributions, decoded, shared), self._segment if shared else None

        host = own_address(others=plan.addresses) if self._spans_hosts else "127.0.0.1"
        return Listener(self._token, ranks, None if all(map(self._is_local, range(ranks))) else host, admit)

    def _serve(self, listener: Listener[Peer]) -> None:
        assert self._observe is not None
        plan, peers = self._plan, dict[int, Peer]()
        try:
            while len(peers) < (1 if self._life else len(plan.hosts)):
                peers.update([listener.arrivals.get(timeout=CONNECT_SECONDS)])
        finally:
            if self.registry is None:
                listener.close()
                self._close_segment()
        self.sharing = sum(each.shared for each in peers.values())
        coordinator = Coordinator(
            plan.placement, plan.policy, plan.backlog_slots, self._fabric, self._life, time.monotonic()
        )
        returns = (None, None) if self.registry is None else (listener, self.registry)
        self._hub = Hub(
            coordinator, peers, self._layout, not self._fabric, plan.snapshot_limit, self._observe, *returns
        )
        if self.registry is not None:
            self.registry.announce(self._life, listener.address)

    def _close_segment(self) -> None:
        if self._segment is not None:
            os.close(self._segment)
            self._segment = None

    # A rank's end.

    def _dial(self, address: dict[str, Any]) -> Peer:
        slot, rounds, local = self._layout.slot, self._plan.placement.max_rounds, self._is_local(self._rank)
        segment = new_segment(slot, rounds) if local and self._fabric is None else None
        try:
            with handshake.dial(address, local, self._token, self._rank, segment) as (connection, sums):
                contributions = Arena(slot, rounds, None if sums is None else segment)
                return Peer(
                    Link(connection),
                    contributions,
                    Arena(slot, self._plan.backlog_slots, sums),
                    sums is not None,
                )
        except NoAddressSpace:
            raise
        except MemoryError:
            raise NoAddressSpace(f"room for rank {self._rank}'s gradients in rank 0's process") from None
        finally:
            if segment is not None:
                os.close(segment)

    def _redial(self) -> Contact:
        if self._rank == 0 or self._is_cut_off():
            raise GradCodeError(
                f"Rank {self._rank} has lost its link to rank 0 ({self._connection.participant.lost})."
            )
        if self._rank == 1:
            logger.warning(
                "Rank 0 is gone at step %d. The others wait up to timeout=%g s for its replacement.",
                *(self._connection.participant.step, self._plan.policy.timeout),
            )
        return self._contact(self._await_rank_0(), None)

    def _await_rank_0(self) -> Peer:
        """One that this process has not been linked to."""
        assert self.registry is not None
        registry, timeout = self.registry, self._plan.policy.timeout
        deadline = time.monotonic() + timeout
        while (reason := registry.ended()) is None:
            life, address = registry.listener()
            if life > self._hub_life:
                with contextlib.suppress(OSError):
                    peer, self._hub_life = self._dial(address), life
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
        assert self.registry is not None
        life, address = self.registry.listener()
        with contextlib.suppress(OSError):
            if life == self._hub_life:
                self._dial(address).link.close()
                return True
        return False

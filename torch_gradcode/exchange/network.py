"""Connecting a job's ranks over the chosen route, and taking it all down again."""

import contextlib
import logging
import os
import secrets
import socket
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch.distributed as dist

from ..net.agreement import gather
from ..net.connection import Connection, GradCodeError
from ..net.handshake import GREETING, NO_ROOM, WELCOME, Listener, gloo_address, own_address
from ..net.life import Life
from ..net.link import Link
from ..net.registry import UP, Registry
from ..protocol.allreduce.leader import first_guess
from ..protocol.coordinator import Coordinator
from ..protocol.messages import Bye, Stop
from ..protocol.participant import Participant
from ..protocol.policy import Fabric, Policy
from ..protocol.shares.placement import Placement
from ..protocol.supervised import SupervisedCoordinator
from ..torch_internals.groups import nccl_kind, store_of
from .allreduce import CollectiveRoute, first_group
from .arena import Arena, NoAddressSpace, Peer, Sizes, new_segment, send, tuned
from .endpoint import Endpoint, Lifeline
from .gradient import GradientFormat
from .group import Clients, Group, Meeting
from .hub import Hub, Observer, OpenHub
from .route import Route
from .star import StarRoute

CONNECT_SECONDS = 30.0
_NETWORK_ADVICE = (
    "Ranks must be able to open TCP connections to rank 0: set NCCL_SOCKET_IFNAME or GLOO_SOCKET_IFNAME to "
    "the network interface that they share."
)
logger = logging.getLogger("torch_gradcode")

REDIAL_SECONDS = 0.05


def host_identity() -> str:
    """Equal for processes that can reach each other's Unix sockets: one kernel, one network namespace."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return f"{file.read().strip()}/{os.stat('/proc/self/ns/net').st_ino}"
    except OSError:
        return socket.gethostname()


class Rendezvous(NamedTuple):
    rank: int
    hosts: list[str]
    #: The job's secret.
    token: str
    sizes: Sizes
    #: Whether payloads should go through shared memory where they can.
    share: bool
    addresses: Sequence[str] = ()

    def open_door(self) -> Listener:
        local = [self._is_local(rank) for rank in range(len(self.hosts))]
        segment = new_segment(self.sizes.format, self.sizes.backlog) if self.share and any(local) else None
        host = own_address(others=self.addresses) if len(set(self.hosts)) > 1 else "127.0.0.1"
        return Listener(self.token, local, host, self.sizes, segment)

    def dial(self, address: dict[str, Any]) -> Peer:
        """Raises OSError if no rank 0 of this job is at `address`."""
        layout, rounds, backlog = self.sizes
        local = self._is_local(self.rank)
        with contextlib.ExitStack() as descriptors, contextlib.ExitStack() as on_failure:
            if local:
                connection = on_failure.enter_context(socket.socket(socket.AF_UNIX))
                connection.settimeout(CONNECT_SECONDS)
                connection.connect(address["name"])
            else:
                connection = socket.create_connection(tuple(address["tcp"]), CONNECT_SECONDS)
                on_failure.enter_context(connection)
            if (segment := new_segment(layout, rounds) if local and self.share else None) is not None:
                descriptors.callback(os.close, segment)
            send(tuned(connection), GREETING.pack(self.token.encode(), self.rank), segment)
            answer, passed, _, _ = socket.recv_fds(connection, 1, 1)
            for descriptor in passed:
                descriptors.callback(os.close, descriptor)
            if answer == NO_ROOM:
                raise NoAddressSpace(f"room for rank {self.rank}'s gradients in rank 0's process")
            if answer != WELCOME:
                raise ConnectionError("rank 0 hung up")
            contributions = Arena(layout, rounds, segment if passed else None)
            decoded = Arena(layout, backlog, passed[0] if passed else None)
            on_failure.pop_all()
        return Peer(Link(connection), contributions, decoded, bool(passed))

    def connect_all(self, group: dist.ProcessGroup) -> tuple[Peer, Listener | None]:
        """This rank's end of its link, and on rank 0 the door with the far ends. Failure raises on all."""
        doors: list[Listener] = []
        peers: list[Peer] = []

        def listen() -> object:
            doors.extend([self.open_door()] if self.rank == 0 else [])
            return doors[0].address if doors else None

        try:
            address = self._together(group, "listen", listen)[0]
            self._together(group, "reach rank 0", lambda: peers.append(self.dial(address)))
        except BaseException:
            for door in doors:
                door.close()
            raise
        return peers[0], doors[0] if doors else None

    def _together(self, group: dist.ProcessGroup, stage: str, action: Callable[[], Any]) -> list[Any]:
        try:
            outcome = {"value": action()}
        except NoAddressSpace as error:
            outcome = {"error": f"Rank {self.rank} could not start: {error}."}
        except OSError as error:
            outcome = {"error": f"Rank {self.rank} could not {stage}: {error}. {_NETWORK_ADVICE}"}
        outcomes = gather(outcome, group)
        for each in outcomes:
            if "error" in each:
                raise ConnectionError(each["error"])
        return [each["value"] for each in outcomes]

    def _is_local(self, rank: int) -> bool:
        return sys.platform == "linux" and self.hosts[rank] == self.hosts[0]


class Plan(NamedTuple):
    """What is the same on every rank."""

    placement: Placement
    policy: Policy
    hosts: list[str]
    #: "star", or the all-reduce's backend: "gloo" or "nccl".
    route: str
    backlog_slots: int
    snapshot_limit: int
    #: Whether a very small pass does no harm. It does under BatchNorm.
    any_pass_size: bool
    #: Where the hosts can be reached, as far as they know.
    addresses: list[str]


class Network:
    """Creating one is collective. Closing one is not."""

    def __init__(
        self, group: dist.ProcessGroup, layout: GradientFormat, plan: Plan, observe: Observer | None
    ) -> None:
        """Rank 0 passes `observe`."""
        self._group = group
        self._layout = layout
        self._plan = plan
        self._observe = observe
        self._rank = dist.get_rank(group)
        self._fabric = None
        if plan.route != "star":
            self._fabric = Fabric(tuple(plan.hosts), layout.size, len(layout.buckets), layout.buffer_bytes)
        # The second is for names in the store, which anyone who can reach it may list.
        token, self._name = gather([secrets.token_hex(16), secrets.token_hex(8)], group)[0]
        sizes = Sizes(layout.slot, plan.placement.max_rounds, plan.backlog_slots)
        self._rendezvous = Rendezvous(
            self._rank, plan.hosts, token, sizes, self._fabric is None, plan.addresses
        )
        #: On rank 0, how many ranks share memory with it.
        self.sharing = 0
        self._hub: Hub | None = None
        self._participant = Participant(self._rank, plan.placement)
        self._participant.ends_large = plan.any_pass_size
        self.endpoint = self._connect()

    def close(self, farewell: Bye, patience: float) -> Stop | None:
        """Rank 0 serves late ranks for up to `patience` seconds. Returns why training stopped, if it did."""
        try:
            self.endpoint.close(farewell)
        finally:
            if self._hub is not None:
                self._hub.close(patience)
        return self.endpoint.stopped if self._hub is None else self._hub.stopped

    def _connect(self) -> Endpoint:
        plan = self._plan
        store = store_of(self._group)
        meeting = self._meeting(Clients(store), self._name) if self._fabric else None
        everyone = self._first_group(meeting)
        peer, door = self._rendezvous.connect_all(self._group)
        if door is not None and self._observe is not None:
            try:
                peers = self._arrivals(door, plan.policy.world_size)
            finally:
                door.close()
            coordinator = Coordinator(plan.placement, plan.policy, plan.backlog_slots, self._fabric)
            star = self._fabric is None
            self._hub = Hub(coordinator, peers, self._layout, star, plan.snapshot_limit, self._observe)
        connection = Connection(peer.link, self._participant, plan.policy.timeout)
        route = self._route(peer, connection, meeting, everyone)
        return Endpoint(self._participant, peer, connection, route, plan.snapshot_limit)

    def _meeting(self, clients: Clients, name: str) -> Meeting:
        timeout = max(30.0, 2 * self._plan.policy.timeout)
        layout, plan = self._layout, self._plan
        meeting = Meeting(clients, f"gradcode/{name}", layout.device, None, timeout)
        if plan.route != "nccl":
            return meeting._replace(
                address=gloo_address(plan.addresses) if len(set(plan.hosts)) > 1 else None
            )
        sums = dict.fromkeys((bucket.elements, bucket.wire_dtype) for bucket in layout.buckets)
        return meeting._replace(
            nccl=nccl_kind(self._group), sums=list(sums), broadcast_bytes=layout.buffer_bytes
        )

    def _first_group(self, meeting: Meeting | None) -> Group | None:
        if meeting is None or self._fabric is None:
            return None
        group, seconds = first_group(meeting, len(self._plan.hosts), self._rank)
        self._fabric = self._fabric._replace(regroup_seconds=seconds)
        return group

    def _arrivals(self, door: Listener, count: int) -> dict[int, Peer]:
        peers: dict[int, Peer] = {}
        while len(peers) < count:
            peers.update([door.arrivals.get(timeout=CONNECT_SECONDS)])
        self.sharing = sum(each.shared for each in peers.values())
        return peers

    def _route(
        self, peer: Peer, connection: Connection, meeting: Meeting | None, group: Group | None
    ) -> Route:
        if self._fabric is None or meeting is None:
            return StarRoute(self._layout, peer, connection, self._participant)
        return CollectiveRoute(
            *(self._layout, peer, connection, self._participant),
            meeting=meeting,
            group=group,
            guess=first_guess(self._plan.placement, self._plan.policy, self._fabric),
            relay=None if self._hub is None else self._hub.decoder.relay,
        )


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

    def _serve(self, door: Listener, peers: dict[int, Peer]) -> None:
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

"""Connecting a job's ranks over the chosen route, and taking it all down again."""

import secrets
from typing import NamedTuple

import torch.distributed as dist

from ..protocol.coordinator import Coordinator
from ..protocol.guess import Fabric, first_guess
from ..protocol.messages import Bye, Stop
from ..protocol.participant import Participant
from ..protocol.policy import Policy
from ..protocol.shares import Placement
from ..torch_internals.groups import nccl_kind, store_of
from .agreement import gather
from .clients import Clients
from .collective import CollectiveRoute, first_group
from .connection import Connection
from .door import Door
from .endpoint import Endpoint
from .format import GradientFormat
from .group import Group, Meeting
from .hub import Hub, Observer
from .interfaces import gloo_address
from .peer import Peer, Sizes
from .rendezvous import CONNECT_SECONDS, Rendezvous
from .route import Route
from .star import StarRoute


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

    def _arrivals(self, door: Door, count: int) -> dict[int, Peer]:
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

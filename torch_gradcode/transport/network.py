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
from .agreement import gather
from .collective import CollectiveRoute, first_group
from .connection import Connection
from .endpoint import Endpoint
from .format import GradientFormat
from .group import Meeting
from .hub import Hub, Observer
from .rendezvous import Sizes, connect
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


class Network:
    """Creating one is collective. Closing one is not."""

    def __init__(
        self, group: dist.ProcessGroup, layout: GradientFormat, plan: Plan, observe: Observer | None
    ) -> None:
        """Rank 0 passes `observe`."""
        placement, policy, star = plan.placement, plan.policy, plan.route == "star"
        rank = dist.get_rank(group)
        fabric = Fabric(tuple(plan.hosts), layout.size, len(layout.buckets), layout.buffer_bytes)
        if not star:
            store = dist.distributed_c10d._get_process_group_store(group)
            prefix = f"gradcode/{gather(secrets.token_hex(8), group)[0]}"
            meeting = Meeting(
                store, prefix, layout.device, plan.route == "nccl", max(30.0, 2 * policy.timeout)
            )
            everyone = first_group(meeting, policy.world_size, rank)
        sizes = Sizes(layout.slot, placement.max_rounds, plan.backlog_slots)
        peer, far_ends = connect(group, plan.hosts, sizes, share=star)
        #: On rank 0, how many ranks share memory with it.
        self.sharing = sum(each.shared for each in far_ends)
        self._hub = None
        if observe is not None:
            coordinator = Coordinator(placement, policy, plan.backlog_slots, None if star else fabric)
            self._hub = Hub(coordinator, far_ends, layout, star, plan.snapshot_limit, observe)
        participant = Participant(rank, placement)
        participant.ends_large = plan.any_pass_size and not star
        connection = Connection(peer.link, participant, policy.timeout)
        route: Route
        if star:
            route = StarRoute(layout, peer, connection, participant)
        else:
            route = CollectiveRoute(
                *(layout, peer, connection, participant),
                meeting=meeting,
                group=everyone,
                guess=first_guess(placement, policy, fabric),
                relay=None if self._hub is None else self._hub.decoder.relay,
            )
        self.endpoint = Endpoint(participant, peer, connection, route, plan.snapshot_limit)

    def close(self, reason: str, patience: float) -> Stop | None:
        """Rank 0 serves late ranks for up to `patience` seconds. Returns why training stopped, if it did."""
        try:
            self.endpoint.close(Bye(reason))
        finally:
            if self._hub is not None:
                self._hub.close(patience)
        return self.endpoint.stopped if self._hub is None else self._hub.stopped

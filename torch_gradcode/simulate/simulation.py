"""The event loop that joins a real `Coordinator` to real `Participant`s on a virtual clock."""

import heapq
import itertools
import math
from collections.abc import Callable
from functools import partial

from ..protocol.actions import Action, Publish, Send, StepReport
from ..protocol.coordinator import Coordinator
from ..protocol.messages import FromRank, ToRank
from ..protocol.participant import Participant
from ..protocol.policy import Fabric, Policy
from ..protocol.shares.placement import Placement
from .rank import Cost, VirtualRank, Workload


class Simulation:
    """Messages take no time and keep their order. Only passes and the workload's overhead take any."""

    rank_type: Callable[..., VirtualRank] = VirtualRank

    def __init__(
        self,
        placement: Placement,
        policy: Policy,
        workload: Workload,
        cost: Cost,
        capacity: int | None = None,
        fabric: Fabric | None = None,
    ) -> None:
        policy.check_code(placement.code)
        self.workload = workload
        self.cost = cost
        self.now = 0.0
        self.reports: list[StepReport] = []
        #: When each step's decoded gradient is in place.
        self.ready_at: list[float] = []
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        #: Called whenever a step is decided.
        self.on_step: Callable[[], None] | None = None
        self._order = itertools.count()
        self.coordinator = Coordinator(placement, policy, capacity or workload.steps + 1, fabric)
        self.ranks = [self.rank_type(self, Participant(rank, placement)) for rank in range(policy.world_size)]

    def at(self, time: float, event: Callable[[], None]) -> None:
        heapq.heappush(self._events, (time, next(self._order), event))

    def run(self) -> float:
        """Run until nothing is left to happen. Returns when the last rank was done, if all got there."""
        for rank in self.ranks:
            self.at(0.0, rank.resume)
        while self._events or self.coordinator.wake_at < math.inf:
            if self._events and self._events[0][0] <= self.coordinator.wake_at:
                self.now, _, event = heapq.heappop(self._events)
                event()
            else:
                self.now = self.coordinator.wake_at
                self.advance()
        return max(math.inf if rank.finished_at is None else rank.finished_at for rank in self.ranks)

    def to_coordinator(self, rank: int, message: FromRank) -> None:
        self.at(self.now, partial(self.deliver, rank, message))

    def to_rank(self, rank: int, message: ToRank) -> None:
        self.at(self.now, partial(self.ranks[rank].receive, message))

    def deliver(self, rank: int, message: FromRank) -> None:
        self.coordinator.receive(rank, message, self.now)
        self.advance()

    def advance(self) -> None:
        for action in self.coordinator.advance(self.now):
            self.perform(action)

    def perform(self, action: Action) -> None:
        if isinstance(action, Publish):
            self.reports.append(action.report)
            self.ready_at.append(self.now + self.workload.overhead)
            action = Send(action.ranks, action.decision)
            if self.on_step:
                self.on_step()
        if isinstance(action, Send):
            for rank in sorted(action.ranks):
                self.to_rank(rank, action.message)

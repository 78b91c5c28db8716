"""The event loop that joins a real `Coordinator` to real `Participant`s on a virtual clock."""

import heapq
import itertools
import math
from collections.abc import Callable
from functools import partial

from ..protocol.actions import Action, Publish, Send, StepReport
from ..protocol.allreduce.leader import first_guess
from ..protocol.allreduce.member import Form
from ..protocol.coordinator import Coordinator
from ..protocol.messages import Message, Payload
from ..protocol.participant import Participant
from ..protocol.policy import Fabric, Policy
from ..protocol.shares.placement import Placement
from .exchange import Ring, VirtualReducer, VirtualRoute
from .rank import BUCKETS, Cost, VirtualRank, Workload


class Simulation:
    """Messages take no time and keep their order. Only passes, sums and the workload's overhead take any."""

    def __init__(
        self,
        placement: Placement,
        policy: Policy,
        workload: Workload,
        cost: Cost,
        exchange: float = 0.0,
        on_step: Callable[[], object] = lambda: None,
    ) -> None:
        """With an `exchange`, the ranks all-reduce, which takes so many seconds if nothing hides it.

        `on_step` is called whenever a step is decided.
        """
        policy.check_code(placement.code)
        self.placement, self.policy, self.exchange = placement, policy, exchange
        self.workload = workload
        self.cost = cost
        self.now = 0.0
        self.reports: list[StepReport] = []
        #: When each step's decoded gradient is in place.
        self.ready_at: list[float] = []
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._on_step = on_step
        self._order = itertools.count()
        self.begin()

    def begin(self) -> None:
        size, capacity = self.policy.world_size, self.workload.steps + 1
        # All ranks are on one host, so that no link is ever suspected.
        fabric = Fabric(("",) * size, gradient_bytes=1, buckets=BUCKETS) if self.exchange else None
        guess = None if fabric is None else first_guess(self.placement, self.policy, fabric)
        ring = Ring(self, tuple(range(size)), self.exchange, regroup_seconds=0.0)
        self.coordinator = Coordinator(self.placement, self.policy, capacity, fabric)
        self.ranks = [VirtualRank(self, Participant(rank, self.placement, capacity)) for rank in range(size)]
        for rank in self.ranks:
            rank.participant.linked(guess, 0)
            if fabric is not None:
                rank.command = VirtualRoute(rank, partial(VirtualReducer, ring=ring))
                rank.command(Form(0, ring.members, in_advance=False))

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

    def to_coordinator(self, rank: int, message: Message, payload: Payload = None) -> None:
        self.at(self.now, partial(self.deliver, rank, message))

    def deliver(self, rank: int, message: Message) -> None:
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
            self._on_step()
        if isinstance(action, Send):
            for rank in sorted(action.ranks):
                self.at(self.now, partial(self.ranks[rank].receive, action.message))

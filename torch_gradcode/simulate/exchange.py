"""The all-reduce on the virtual clock. The real coordinator says when its guess was wrong."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from ..protocol.allreduce.leader import first_guess
from ..protocol.messages import Began, Guess, Ping, Pong, Reduce, Reduced, Release, Result, ToRank
from ..protocol.participant import Participant, Task
from ..protocol.policy import Fabric, Policy
from ..protocol.shares.placement import Placement
from .rank import Cost, Pause, VirtualRank, Workload
from .simulation import Simulation

BACKWARD = 2 / 3  # Of a pass.
LAST_BUCKET = 0.1  # Of an exchange: it has no backward left to hide behind.


def summed_at(first_bucket: float, last_bucket: float, exchange: float) -> float:
    """When an all-reduce of `exchange` seconds can end, for a rank whose buckets are ready at these times."""
    return max(first_bucket + exchange, last_bucket + LAST_BUCKET * exchange)


class ReducingRank(VirtualRank):
    simulation: "OverlappedSimulation"

    def __init__(self, simulation: "OverlappedSimulation", participant: Participant) -> None:
        super().__init__(simulation, participant)
        self._weight = simulation.first_weights[self.rank]
        #: The last step whose guess it has finished, and the step and time of its latest first bucket.
        self._joined, self._began = -1, (-1, 0.0)

    def last_pass(self, task: Task, seconds: float) -> Iterator[Pause]:
        yield (1 - BACKWARD) * seconds
        step = self.participant.step
        if task.kind == "gradient" and self._weight and step > self._joined:
            self._began = (step, self.simulation.now)
            self.send(Began(step))
        yield BACKWARD * seconds

    def offer(self, task: Task, result: Result) -> None:
        if self._weight:
            self._finish_guess(result.step, whole=result.kind == "gradient")
        super().offer(task, result)

    def receive(self, message: ToRank) -> None:
        now = self.simulation.now
        match message:
            case Guess(weights):
                self._weight = weights[self.rank]
            case Release(step):
                self._finish_guess(step, whole=False)
            case Reduce(step, number):
                self._finish_guess(step, whole=False)
                self.simulation.join(self, Reduced(step, 0, number), now)
            case Ping():
                self.send(Pong(True))
            case _:
                super().receive(message)

    def _finish_guess(self, step: int, whole: bool) -> None:
        if step > self._joined:
            self._joined, began = step, self._began[0] == step
            report = Reduced(step, 0, 0, "none" if not began else "all" if whole else "part")
            self.simulation.join(self, report, self._began[1] if began else self.simulation.now)


class OverlappedSimulation(Simulation):
    """The ranks all-reduce their gradients, which takes `exchange` seconds if nothing hides it."""

    rank_type = ReducingRank

    def __init__(
        self, placement: Placement, policy: Policy, workload: Workload, cost: Cost, exchange: float
    ) -> None:
        # All on one host, so that no link is ever suspected.
        fabric = Fabric(("",) * policy.world_size, gradient_bytes=1, buckets=1)
        self.first_weights = first_guess(placement, policy, fabric).weights
        self._exchange, self._free_at = exchange, 0.0
        #: By step and exchange: each member that has joined, its report, and the time of its first bucket.
        self._joiners: dict[tuple[int, int], list[tuple[VirtualRank, Reduced, float]]] = defaultdict(list)
        super().__init__(placement, policy, workload, cost, fabric=fabric)

    def join(self, rank: VirtualRank, report: Reduced, since: float) -> None:
        """`rank` has handed over its last bucket. Exchanges run one after the other."""
        key = (report.step, report.exchange)
        self._joiners[key].append((rank, report, since))
        if len(self._joiners[key]) == len(self.ranks):
            members = self._joiners.pop(key)
            start = max(self._free_at, *(since for _, _, since in members))
            self._free_at = summed_at(start, self.now, self._exchange)
            for member, own_report, _ in members:
                self.at(self._free_at, partial(self.deliver, member.rank, own_report))

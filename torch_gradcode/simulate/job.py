"""One job on one cluster, which can be simulated with each of the methods."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean
from typing import NamedTuple

from ..codes import GradientCode, make_code
from ..protocol.policy import Grace, Policy, is_seconds
from ..protocol.shares.placement import Placement
from .clusters import Cluster
from .costs import DataCost, KnownCost, MachineCost, share_seconds
from .exchange import summed_at
from .rank import BACKWARD, Cost, Workload
from .simulation import Simulation

METHODS = ("ddp", "dropping", "eager", "on_demand")
SAMPLES_PER_RANK = 64
_NEVER = 1e12  # A timeout, in seconds, that evicts nobody.


@dataclass(frozen=True)
class Prediction:
    method: str
    #: The code's name; None for DDP.
    code: str | None
    #: The time until every rank is done, divided by the steps.
    step_seconds: float
    #: The mean of error / partitions. For dropping, that is the fraction of samples lost.
    error: float = 0.0
    #: The mean number of ranks dropped or covered in a step.
    late_ranks: float = 0.0


class Settings(NamedTuple):
    method: str
    quorum: int | None = None
    grace: Grace = "auto"


class Run(NamedTuple):
    settings: Settings
    code: str | None
    #: When the last rank was done.
    seconds: float
    #: For each step: when it ended, its error as a fraction, and how many ranks were late.
    steps: list[tuple[float, float, int]]

    def prediction(self, skip: int = 0) -> Prediction:
        """The means over the run. With `skip`, the first steps and the last ranks' finish are left out."""
        ends, errors, late = zip(*self.steps[skip:], strict=True)
        seconds = ends[-1] - self.steps[skip - 1][0] if skip else self.seconds
        return Prediction(self.settings.method, self.code, seconds / len(ends), fmean(errors), fmean(late))


@dataclass(frozen=True)
class PlannedJob:
    cluster: Cluster
    workload: Workload
    #: Seconds for one all-reduce of the gradients. With 0, the workload's overhead is all there is.
    exchange: float = 0.0
    follows_data: bool = False
    known: KnownCost | None = None

    def __post_init__(self) -> None:
        if not is_seconds(self.exchange):
            raise ValueError(f"exchange={self.exchange!r} is not valid: use seconds, 0 or more.")

    def run_ddp(self) -> Run:
        now, steps = 0.0, []
        for step in range(self.workload.steps):
            known = self.known
            slowest = max(known.share_seconds(step, now) if known else share_seconds(self.cluster, step, now))
            now += summed_at((1 - BACKWARD) * slowest, slowest, self.exchange) + self.workload.overhead
            steps.append((now, 0.0, 0))
        return Run(Settings("ddp"), None, now, steps)

    def run(
        self,
        settings: Settings,
        code: GradientCode,
        binds: bool,
        on_step: Callable[[], object] = lambda: None,
    ) -> Run:
        """If the code `binds`, ranks compute only their own blocks, also on demand."""
        size, workload = self.cluster.world_size, self.workload
        redundancy = "on_demand" if settings.method == "on_demand" else "eager"
        policy = Policy(size, redundancy, settings.quorum, settings.grace, timeout=_NEVER)
        if workload.batch_size < (least := max(size, code.num_partitions)):
            raise ValueError(
                f"A batch of {workload.batch_size} is too small for {code.name}. Give the global batch, "
                f"which needs {least} samples or more."
            )
        placement = Placement(code, policy.on_demand, binds)
        cost: Cost = MachineCost(self.cluster, workload.batch_size)
        if self.known:
            cost = partial(self.known.seconds, placement)
            workload = replace(workload, shapes=self.known.shape)
        elif self.follows_data:
            cost = DataCost(self.cluster, workload.batch_size, placement)
        with _rare_collections():
            simulation = Simulation(placement, policy, workload, cost, self.exchange, on_step)
            seconds = simulation.run()
        steps = [
            (end, report.error / code.num_partitions, len(report.late))
            for end, report in zip(simulation.ready_at, simulation.reports, strict=True)
        ]
        return Run(settings, code.name, seconds, steps)


def default_code(method: str, world_size: int) -> GradientCode:
    """What `code="auto"` takes, or `code="uncoded"` for dropping."""
    if method == "on_demand":
        return make_code("auto", world_size, replication=3)
    return make_code("uncoded" if method == "dropping" else "auto", world_size)


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Thousands of ranks hold many objects, which the garbage collector would scan again and again."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)

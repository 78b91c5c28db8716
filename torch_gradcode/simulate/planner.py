"""Predicted step time and error for each way of training, and the choice between them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean

import numpy as np

from ..codes import GradientCode, make_code
from ..protocol.policy import Grace, Policy
from ..protocol.shares import Placement
from .clusters import SCENARIOS, Cluster
from .costs import DataCost, KnownCost, MachineCost, share_seconds
from .rank import Cost, Workload
from .simulation import Simulation

METHODS = ("ddp", "dropping", "eager", "on_demand")
SAMPLES_PER_RANK = 64
MAX_ERROR = 0.001
MIN_SPEED_UP = 1.1  # A smaller gain is within the error of a prediction.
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


def predict(
    cluster: Cluster,
    method: str,
    *,
    steps: int = 400,
    batch_size: int | None = None,
    overhead: float = 0.0,
    step_loop: bool = True,
    micro_batch_size: int | None = None,
    follows_data: bool = False,
    code: GradientCode | None = None,
    quorum: int | None = None,
    grace: Grace = "auto",
    costs: Sequence[float] | np.ndarray | None = None,
    padded: bool = False,
) -> Prediction:
    """Run one of `METHODS` on a virtual clock.

    Args:
        batch_size: The global batch. Default: 64 samples a rank.
        overhead: Seconds that every step spends on top of its passes, mostly on exchanging gradients.
        follows_data: Slowness belongs to the samples, not to the ranks that happened to get them.
        code: For "eager" and "on_demand". Default: the one that `code="auto"` takes.
        costs: The samples' relative work, in the order of an epoch, as `CodedLoader` would be told it.

    The other options are those of `CodedLoader`, its `steps`, and `GradCodeState`.
    """
    if method not in METHODS:
        raise ValueError(f"method={method!r} is unknown: use one of {', '.join(METHODS)}.")
    size = cluster.world_size
    batch_size = SAMPLES_PER_RANK * size if batch_size is None else batch_size
    known = None if costs is None else KnownCost(cluster, batch_size, np.asarray(costs, dtype=float), padded)
    workload = Workload(
        steps, batch_size, overhead, step_loop, micro_batch_size, known.shape if known else None
    )
    if method == "ddp":
        now = 0.0
        for step in range(steps):
            now += (
                max(known.share_seconds(step, now) if known else share_seconds(cluster, step, now)) + overhead
            )
        return Prediction(method, None, now / steps)
    policy = Policy(size, "on_demand" if method == "on_demand" else "eager", quorum, grace, timeout=_NEVER)
    chosen = code is not None
    if method == "dropping":
        code = make_code("uncoded", size)
    elif code is None:
        code = make_code("auto", size, replication=3) if policy.on_demand else make_code("auto", size)
    if batch_size < max(size, code.num_partitions):
        raise ValueError(
            f"A batch of {batch_size} is too small for {code.name}. Give the global batch, which needs "
            f"{max(size, code.num_partitions)} samples or more."
        )
    placement = Placement(code, policy.on_demand, chosen)
    cost: Cost = (
        DataCost(cluster, batch_size, placement) if follows_data else MachineCost(cluster, batch_size)
    )
    if known is not None:
        cost = partial(known.seconds, placement)
    simulation = Simulation(placement, policy, workload, cost)
    seconds = simulation.run()
    return Prediction(
        method,
        code.name,
        seconds / steps,
        fmean(report.error for report in simulation.reports) / code.num_partitions,
        fmean(len(report.late) for report in simulation.reports),
    )


def predict_scenario(
    name: str,
    *,
    steps: int = 400,
    overhead: float = 0.0,
    step_loop: bool = True,
    micro_batch_size: int | None = None,
    code: str = "pg",
) -> dict[str, Prediction]:
    """Every method's prediction for one of the straggler benchmark's `SCENARIOS`, with the family `code`."""
    if name not in SCENARIOS:
        raise ValueError(f"There is no scenario {name!r}. Use one of {', '.join(SCENARIOS)}.")
    return {
        method: predict(
            SCENARIOS[name],
            method,
            steps=steps,
            overhead=overhead,
            step_loop=step_loop,
            micro_batch_size=micro_batch_size,
            code=make_code(code, SCENARIOS[name].world_size),
        )
        for method in METHODS
    }


def recommend(predictions: Iterable[Prediction], max_error: float = MAX_ERROR) -> Prediction:
    """The fastest within `max_error`, unless DDP, which must be among them, is nearly as fast."""
    if not 0 <= max_error <= 1:
        raise ValueError(f"max_error={max_error!r} is not valid: use 0 to 1, such as 0.01 for 1%.")
    allowed = {each.method: each for each in predictions if each.error <= max_error + 1e-12}
    if "ddp" not in allowed:
        raise ValueError('There is nothing to compare with. Include predict(cluster, "ddp").')
    fastest = min(allowed.values(), key=lambda each: each.step_seconds)
    return fastest if allowed["ddp"].step_seconds >= MIN_SPEED_UP * fastest.step_seconds else allowed["ddp"]

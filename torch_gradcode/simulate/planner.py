"""Predicted step time and error for each way of training, and the choice between them."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..codes import GradientCode, make_code
from ..protocol.policy import Grace
from .clusters import SCENARIOS, Cluster
from .costs import KnownCost
from .job import METHODS, SAMPLES_PER_RANK, PlannedJob, Prediction, Settings, default_code
from .rank import Workload

MAX_ERROR = 0.001
MIN_SPEED_UP = 1.1  # A smaller gain is within the error of a prediction.
TIE = 1.02  # So small a lead is not worth a worse gradient.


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
    workload = Workload(steps, batch_size, overhead, step_loop, micro_batch_size)
    job = PlannedJob(cluster, workload, follows_data=follows_data, known=known)
    if method == "ddp":
        return job.run_ddp().prediction()
    binds = code is not None
    if code is None or method == "dropping":
        code = default_code(method, size)
    return job.run(Settings(method, quorum, grace), code, binds).prediction()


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
            code=None if code == "auto" else make_code(code, SCENARIOS[name].world_size),
        )
        for method in METHODS
    }


def acceptable(prediction: Prediction, max_error: float) -> bool:
    if not 0 <= max_error <= 1:
        raise ValueError(f"max_error={max_error!r} is not valid: use 0 to 1, such as 0.01 for 1%.")
    return prediction.error <= max_error + 1e-12


def recommend(predictions: Iterable[Prediction], max_error: float = MAX_ERROR) -> Prediction:
    """The fastest within `max_error`, unless DDP, which must be among them, is nearly as fast.

    Of those that tie for speed, the one with the least error.
    """
    allowed = {each.method: each for each in predictions if acceptable(each, max_error)}
    if "ddp" not in allowed:
        raise ValueError('There is nothing to compare with. Include predict(cluster, "ddp").')
    ddp, least = allowed["ddp"], min(each.step_seconds for each in allowed.values())
    gainers = [each for each in allowed.values() if ddp.step_seconds >= MIN_SPEED_UP * each.step_seconds]
    tied = [each for each in gainers if each.step_seconds <= TIE * least]
    return min(tied, key=lambda each: (round(each.error, 9), each.step_seconds), default=ddp)

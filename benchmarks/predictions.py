"""The planner's predictions for the benchmarks' clusters, to print beside the measurements."""

from collections.abc import Sequence

import numpy as np

from torch_gradcode.codes import GradientCode, make_code
from torch_gradcode.protocol.policy import Grace
from torch_gradcode.simulate.clusters import Cluster, DescribedCluster
from torch_gradcode.simulate.costs import KnownCost
from torch_gradcode.simulate.job import (
    METHODS,
    SAMPLES_PER_RANK,
    PlannedJob,
    Prediction,
    Settings,
    default_code,
)
from torch_gradcode.simulate.rank import Workload

#: The straggler benchmark: 7 ranks at 100 ms for 64 samples, which is a global batch of 448.
SCENARIOS = {
    "healthy": DescribedCluster(7, 0.1),
    "slow": DescribedCluster(7, 0.1, slow={4: 8}),
    "slow0": DescribedCluster(7, 0.1, slow={0: 8}),
    "slow2x": DescribedCluster(7, 0.1, slow={4: 2}),
    "roaming": DescribedCluster(7, 0.1, slow={4: 8}, roam_every=5),
    "stalls": DescribedCluster(7, 0.1, stall_seconds=1, stall_probability=0.02),
}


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

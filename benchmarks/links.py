"""Race stock DDP over links of limited bandwidth. It needs the privilege to make network namespaces.

Hosts are namespaces on a bridge, with `tc tbf` in each direction. Device time is EMULATED: the layers sleep,
a third of a share's time in the forward and the rest in the backward. The bytes are real. The hook runs on
demand in the step loop with default options, and its parameters are compared with DDP's.
"""

import argparse
import contextlib
import logging
import time
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import contenders
import hosts
import torch
import torch.distributed as dist
from harness import launch, machine, spread, table
from torch import nn

LAYERS, WIDTH, SHARE, MEGABITS, WARM_UP = 8, 512, 12, 200, 3


class Cluster(NamedTuple):
    hosts: int
    per_host: int = 1
    #: The last rank's slowdown, and the last host's part of the bandwidth.
    slowdown: float = 1
    bandwidth: float = 1
    share_seconds: float = 0.9


CLUSTERS = {
    "healthy": Cluster(4),
    "2x4": Cluster(2, per_host=4),
    "slow-rank": Cluster(4, slowdown=4),
    "slow-link": Cluster(4, bandwidth=0.1),
    "half-link": Cluster(4, bandwidth=0.5),
    "link-bound": Cluster(4, share_seconds=0.15),
}


class Pause(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: torch.Tensor, seconds: float) -> torch.Tensor:
        context.seconds = seconds
        time.sleep(seconds / 3)
        return values.view_as(values)

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:  # type: ignore[override]
        time.sleep(2 * context.seconds / 3)
        return gradient, None


class Layer(nn.Linear):
    def __init__(self, seconds_a_sample: float) -> None:
        super().__init__(WIDTH, WIDTH)
        self.seconds_a_sample = seconds_a_sample

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        return Pause.apply(super().forward(values), self.seconds_a_sample * len(values)).tanh()


class Run(NamedTuple):
    seconds: float
    error: float
    #: After the warm-up, where both contenders have taken the same steps.
    weights: list[float]


def _one_rank(coded: bool, cluster: Cluster, steps: int, rank: int) -> Run:
    logging.getLogger("torch_gradcode").setLevel(logging.ERROR)
    torch.manual_seed(0)
    ranks = dist.get_world_size()
    seconds = cluster.share_seconds / SHARE / LAYERS * (cluster.slowdown if rank == ranks - 1 else 1)
    net = nn.Sequential(*(Layer(seconds) for _ in range(LAYERS)))
    data = contenders.Rows(torch.randn((WARM_UP + steps) * SHARE * ranks, WIDTH))
    job = contenders.PlannedJob(
        net, data, SHARE * ranks, lambda model, batch: model(batch[0]).sum(1).mean().backward()
    )
    options: dict[str, Any] = {"bucket_cap_mb": 1}
    trainer = (
        contenders.coded(job, redundancy="on_demand", **options) if coded else contenders.ddp(job, **options)
    )
    with contextlib.closing(trainer):  # type: ignore[type-var]
        errors = [next(trainer) for _ in range(WARM_UP)]
        weights, started = net[0].bias.tolist(), time.monotonic()
        errors += [next(trainer) for _ in range(steps)]
        return Run((time.monotonic() - started) / steps, max(each or 0.0 for each in errors), weights)


def measure(coded: bool, cluster: Cluster, steps: int) -> Run:
    """Rank 0's pace. A host behind a slow link takes longer to receive its gradients."""
    with hosts.network(cluster.hosts) as network:
        for host in range(cluster.hosts):
            network.limit(host, MEGABITS * (cluster.bandwidth if host == cluster.hosts - 1 else 1))
        job = partial(_one_rank, coded, cluster, steps)
        return launch(job, cluster.hosts * cluster.per_host, network, cluster.per_host)[0]


def rows(names: list[str], steps: int, repeats: int) -> Iterator[list[str]]:
    for name in names:
        cluster = CLUSTERS[name]
        # Held up by one rank or link, DDP takes the same time for every step.
        few = 2 if cluster.slowdown > 2 or cluster.bandwidth < 0.3 else steps
        runs = [(measure(False, cluster, few), measure(True, cluster, steps)) for _ in range(repeats)]
        for base, own in runs:
            torch.testing.assert_close(own.weights, base.weights, rtol=1e-4, atol=1e-6)
        yield [
            name,
            *(f"{1000 * median(run[at].seconds for run in runs):.0f}" for at in (0, 1)),
            spread([base.seconds / own.seconds for base, own in runs]),
            "all" if not any(own.error for _, own in runs) else "not all",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clusters", nargs="+", choices=CLUSTERS, default=list(CLUSTERS))
    parser.add_argument("--steps", type=int, default=6)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if reason := hosts.unavailable():
        parser.error(f"this benchmark {reason}")
    print(f"{machine()}. Device time is emulated.")
    header = ["Cluster", "DDP, ms a step", "On demand, ms a step", "Speed-up", "Exact steps"]
    table(header, rows(arguments.clusters, arguments.steps, arguments.repeats))


if __name__ == "__main__":
    main()

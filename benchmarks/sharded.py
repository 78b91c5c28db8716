"""Race stock HSDP on 3 replicas of 2 ranks, with default settings and the script's own DataLoader.

Device time is EMULATED: each of a replica's 4 batches a step sleeps for 0.15 s. Stock HSDP all-reduces only
in a step's last backward. The final parameters must equal its own. Steps are timed after the first 4, until
every rank has applied the last. With --memory, it gives the peak on SIMULATED GPUs (tests/softgpu) instead.
"""

import argparse
import logging
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from harness import launch, machine, spread, table
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, DistributedSampler

import torch_gradcode as gradcode

REPLICAS, SHARDS, BATCHES, SECONDS, BATCH, WARM_UP, STEPS = 3, 2, 4, 0.15, 8, 4, 12


class Cluster(NamedTuple):
    """What happens to the last member of the last replica."""

    slowdown: float = 1.0
    #: Seconds for which it stalls, once.
    stall: float = 0.0


CLUSTERS = {"healthy": Cluster(), "slow4x": Cluster(slowdown=4), "stall": Cluster(stall=8)}


def _one_rank(coded: bool, cluster: Cluster, rank: int) -> tuple[float, float, list[float]]:
    logging.getLogger("torch_gradcode").setLevel(logging.ERROR)
    torch.manual_seed(0)
    mesh = init_device_mesh("cpu", (REPLICAS, SHARDS), mesh_dim_names=("replicate", "shard"))
    net: Any = nn.Sequential(nn.Linear(16, 64), nn.Tanh(), nn.Linear(64, 8)).double()
    for module in (net[0], net[2], net):
        fully_shard(module, mesh=mesh["shard"] if coded else mesh)
    data: Any = torch.randn((WARM_UP + STEPS) * BATCHES * BATCH * mesh.size(), 16, dtype=torch.float64)
    loader = DataLoader(data, BATCH, sampler=DistributedSampler(data))
    optimizer, ends = torch.optim.AdamW(net.parameters(), lr=0.01), list[float]()
    is_last, stalls = rank == mesh.size() - 1, [cluster.stall]

    def loss_of(x: torch.Tensor) -> torch.Tensor:
        stall = stalls.pop() if is_last and stalls and len(ends) > WARM_UP else 0.0
        time.sleep(stall + SECONDS * (cluster.slowdown if is_last else 1))
        return net(x).square().mean()

    def stock() -> Iterator[None]:
        for number, x in enumerate(loader, 1):
            net.set_requires_all_reduce(number % BATCHES == 0)
            (loss_of(x) / BATCHES).backward()
            yield from () if number % BATCHES else [None]

    def ours() -> Iterator[None]:
        state = gradcode.attach(net, device_mesh=mesh["replicate"])
        for step in state.steps(loader, BATCHES):
            for x in step:
                loss_of(x).backward()
            yield
        state.close()

    for _ in ours() if coded else stock():
        optimizer.step()
        optimizer.zero_grad()
        ends.append(time.monotonic())
    weights = torch.cat([each.full_tensor().flatten() for each in net.parameters()])
    dist.barrier()
    return ends[WARM_UP - 1], ends[-1], weights.tolist()


def race(cluster: Cluster) -> list[float]:
    """Seconds a step, for stock HSDP and for ours."""
    runs = [launch(partial(_one_rank, coded, cluster), REPLICAS * SHARDS) for coded in (False, True)]
    for _, _, weights in runs[1]:
        torch.testing.assert_close(weights, runs[0][0][2], rtol=1e-9, atol=1e-9)
    return [(max(end for _, end, _ in run) - min(start for start, _, _ in run)) / STEPS for run in runs]


def _peak(coded: bool, batches: int, *_: object) -> float:
    """In healthy steps of SGD, as a multiple of this rank's shards of the parameters."""
    mesh = init_device_mesh("cuda", (2, SHARDS), mesh_dim_names=("replicate", "shard"))
    net: Any = nn.Sequential(*(nn.Linear(128, 128, bias=False) for _ in range(32))).cuda()
    for module in (*net, net):
        fully_shard(module, mesh=mesh["shard"] if coded else mesh)
    optimizer, data = torch.optim.SGD(net.parameters(), lr=0.01), torch.randn(4, batches, 1, 128)
    state = gradcode.attach(net, device_mesh=mesh["replicate"]) if coded else None
    for index, step in enumerate(state.steps(data.flatten(0, 1), batches) if state else data):
        if index == 3:  # The first passes are watched.
            torch.cuda.reset_peak_memory_stats()
        for number, x in enumerate(step, 1):
            net.set_requires_all_reduce(coded or number == batches)
            net(x.cuda()).mean().backward()
        optimizer.step()
        optimizer.zero_grad()
    return torch.cuda.max_memory_allocated() / sum(each.to_local().nbytes for each in net.parameters())


def memory_rows() -> Iterator[list[object]]:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import gpus

    for batches in (1, BATCHES):
        peaks = (max(gpus.run(partial(_peak, coded, batches), 2 * SHARDS)) for coded in (False, True))
        yield [batches, *(f"{peak:.2f}" for peak in peaks)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clusters", nargs="+", choices=CLUSTERS, default=list(CLUSTERS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--memory", action="store_true")
    arguments = parser.parse_args()
    if arguments.memory:
        table(["Batches a step", "Stock HSDP's peak, in shards", "Ours"], memory_rows())
        return

    def row(name: str) -> list[str]:
        runs = [race(CLUSTERS[name]) for _ in range(arguments.repeats)]
        times = [f"{1000 * median(run[at] for run in runs):.0f}" for at in (0, 1)]
        return [name, *times, spread([stock / coded for stock, coded in runs])]

    print(f"{machine()}. Device time is emulated.")
    table(["Cluster", "Stock HSDP, ms", "Ours, ms", "Speed-up"], map(row, arguments.clusters))


if __name__ == "__main__":
    main()

"""Race stock DDP with default settings, on the script's own DataLoader.

Device time is EMULATED: a pass sleeps, and so does `__getitem__`. DDP accumulates under `no_sync()`. The loss
couples the samples of a batch, and the final parameters must equal DDP's unless batches count in any order.
Steps are timed after the first 8, until every rank has applied the last.
"""

import argparse
import contextlib
import itertools
import logging
import random
import time
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
import torch.nn.functional as F
from harness import launch, machine, spread, table
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset, DistributedSampler

import torch_gradcode as gradcode

SHARE, WARM_UP = 32, 8


class Cluster(NamedTuple):
    #: A rank's batches in a step, which together have `SHARE` samples and take `seconds`.
    batches: int
    #: Of the last rank's device.
    slowdown: float = 1.0
    #: Seconds to load a sample, with 4 workers a rank, and those on the last rank.
    sample: float = 0.0
    last_sample: float | None = None
    jitter: float = 0.03
    #: Seconds for which the last rank stalls, once.
    stall: float = 0.0
    #: "steps", "any_order" on a generator, or "wrapper" for DDP's own loop.
    loop: str = "steps"
    ranks: int = 4
    seconds: float = 0.25
    steps: int = 24
    epochs: int = 1


CLUSTERS = {
    "healthy": Cluster(4),
    "healthy-workers": Cluster(4, sample=0.024),
    "slow2x": Cluster(8, 2),
    "slow2x-workers": Cluster(8, 2, sample=0.009),
    "slow8x": Cluster(1, 8, steps=12),
    "slow8x-epochs": Cluster(1, 8, steps=12, epochs=2),
    "slow-loader": Cluster(8, sample=0.02, last_sample=0.06),
    "stall": Cluster(4, stall=4),
    "any-order": Cluster(4, 4, loop="any_order", ranks=3, steps=12),
    "slow2x-one-batch": Cluster(1, 2, steps=12),
    "jitter": Cluster(4, jitter=0.15, steps=40),
    "short-steps": Cluster(1, jitter=0.1, ranks=2, seconds=0.02, steps=300),
    "wrapper": Cluster(4, loop="wrapper"),
    "wrapper-short-steps": Cluster(1, jitter=0.1, loop="wrapper", ranks=2, seconds=0.02, steps=300),
}


class Samples(Dataset[torch.Tensor]):
    def __init__(self, cluster: Cluster, rank: int) -> None:
        steps = (WARM_UP + cluster.steps) // cluster.epochs
        self.rows = torch.randn(steps * cluster.ranks * SHARE, 16, dtype=torch.float64)
        self.seconds = (rank == cluster.ranks - 1 and cluster.last_sample) or cluster.sample

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> torch.Tensor:
        if self.seconds:
            time.sleep(self.seconds)
        return self.rows[index]


def _one_rank(coded: bool, cluster: Cluster, seed: int, rank: int) -> tuple[float, float, list[float]]:
    logging.getLogger("torch_gradcode").setLevel(logging.ERROR)
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 8)).double()
    model: Any = (
        gradcode.GradCodeDDP(net) if coded else DistributedDataParallel(net, gradient_as_bucket_view=True)
    )
    data, optimizer, ends = Samples(cluster, rank), torch.optim.SGD(net.parameters(), lr=0.01), list[float]()
    sampler: DistributedSampler[Any] = DistributedSampler(data)
    loader: Any = DataLoader(
        data, SHARE // cluster.batches, sampler=sampler, num_workers=4 * bool(cluster.sample)
    )
    is_last, stalls = rank == cluster.ranks - 1, [cluster.stall]

    def loss_of(x: torch.Tensor) -> torch.Tensor:
        luck = random.Random(f"{seed} {rank} {len(ends)}").lognormvariate(0, cluster.jitter)
        stall = stalls.pop() if is_last and stalls and len(ends) > WARM_UP + 2 else 0.0
        time.sleep(stall + luck * cluster.seconds / cluster.batches * (cluster.slowdown if is_last else 1))
        return F.cross_entropy((z := model(x)) @ z.T, torch.arange(len(x)))

    def updates(epoch: int) -> Iterator[None]:
        sampler.set_epoch(epoch)
        if not coded or cluster.loop == "wrapper":
            for number, x in enumerate(loader, 1):
                with model.no_sync() if number % cluster.batches else contextlib.nullcontext():
                    (loss_of(x) / cluster.batches).backward()
                yield from () if number % cluster.batches else [None]
            return
        any_order = cluster.loop == "any_order"
        for step in model.gradcode.steps(
            itertools.cycle(loader) if any_order else loader, cluster.batches, any_order=any_order
        ):
            for x in step:
                loss_of(x).backward()
            yield

    for _ in itertools.islice(itertools.chain(*map(updates, range(cluster.epochs))), WARM_UP + cluster.steps):
        optimizer.step()
        optimizer.zero_grad()
        ends.append(time.monotonic())
    if coded:
        model.gradcode.close()
    dist.barrier()
    return ends[WARM_UP - 1], ends[-1], nn.utils.parameters_to_vector(net.parameters()).tolist()


def race(cluster: Cluster, seed: int) -> list[float]:
    """Seconds a step, for DDP and for the hook."""
    runs = [launch(partial(_one_rank, coded, cluster, seed), cluster.ranks) for coded in (False, True)]
    for _, _, weights in runs[1] if cluster.loop != "any_order" else ():
        torch.testing.assert_close(weights, runs[0][0][2], rtol=1e-9, atol=1e-9)
    return [
        (max(end for _, end, _ in run) - min(start for start, _, _ in run)) / cluster.steps for run in runs
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clusters", nargs="+", choices=CLUSTERS, default=list(CLUSTERS))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()

    def row(name: str) -> list[str]:
        runs = [race(CLUSTERS[name], seed) for seed in range(arguments.repeats)]
        times = [f"{1000 * median(run[at] for run in runs):.0f}" for at in (0, 1)]
        return [name, str(CLUSTERS[name].batches), *times, spread([stock / coded for stock, coded in runs])]

    print(f"{machine()}. Device time and loading time are emulated.")
    table(["Cluster", "Batches a step", "DDP, ms", "Ours, ms", "Speed-up"], map(row, arguments.clusters))


if __name__ == "__main__":
    main()

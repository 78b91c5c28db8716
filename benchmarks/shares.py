"""Race stock DDP where ranks differ in speed, and where samples differ in cost.

Device time is EMULATED: a pass sleeps for its cost times its rank's slowdown. The hook runs on demand with
default options, timed after 10 steps. Its final parameters are compared with DDP's, on the same batches. The
planner is told the fleet, and the overhead of a healthy step.
"""

import argparse
import bisect
import contextlib
import logging
import time
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from contenders import Rows
from harness import launch, machine, spread, table
from predictions import predict
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_gradcode as gradcode
from torch_gradcode.simulate.clusters import DescribedCluster

SHARE_SECONDS, WARM_UP = 0.2, 10
COSTS_SEED = 5  # A draw that leaves less to gain than most: the mean limits are 1.55 and 3.7.


class Fleet(NamedTuple):
    slowdowns: tuple[float, ...]
    share: int = 64
    #: None for equal samples, or whether a pass costs its count times its largest.
    padded: bool | None = None
    plain: bool = False
    #: Of each pass, in even shares.
    fixed: float = 0.0

    @property
    def batch_size(self) -> int:
        return self.share * len(self.slowdowns)

    def costs(self, steps: int) -> np.ndarray:
        """Their mean is 1."""
        if self.padded is None:
            return np.ones(steps * self.batch_size)
        costs = np.random.default_rng(COSTS_SEED).lognormal(0, 0.9, steps * self.batch_size).clip(max=8)
        return costs / costs.mean()

    def seconds(self, rank: int, costs: Any) -> float:
        work = float(len(costs) * costs.max() if self.padded else costs.sum())
        return SHARE_SECONDS * self.slowdowns[rank] * (self.fixed + work / self.share)

    def limit(self, steps: int) -> float:
        """DDP's device time over the batch's work at the sum of the speeds."""
        batches = self.costs(WARM_UP + steps).reshape(WARM_UP + steps, len(self.slowdowns), -1)[WARM_UP:]
        ddp = sum(max(self.seconds(rank, share) for rank, share in enumerate(batch)) for batch in batches)
        work = sum(map(_least_padded_work, batches)) if self.padded else batches.sum()
        return ddp / (SHARE_SECONDS * work / self.share / sum(1 / each for each in self.slowdowns))


def _least_padded_work(shares: np.ndarray) -> float:
    """Of equal ranks with one pass each, all counted as busy until the last is through."""
    costs, ranks = np.sort(shares, axis=None)[::-1], len(shares)

    def suffices(work: float) -> bool:
        done = 0
        for _ in range(ranks):
            done += int(work / costs[min(done, len(costs) - 1)] + 1e-9)
        return done >= len(costs)

    works = np.sort(np.outer(costs, np.arange(1, len(costs) + 1)), axis=None)
    return ranks * float(works[bisect.bisect_left(works, True, key=suffices)])


FLEETS = {
    "even": Fleet((1,) * 4),
    "1,2": Fleet((1, 2)),
    "1-of-4": Fleet((1, 1, 1, 1.5)),
    "1-of-8": Fleet((1,) * 7 + (1.25,)),
    "4-of-8": Fleet((1, 2) * 4),
    "4-of-8-plain": Fleet((1, 2) * 4, plain=True),
    "3-of-4": Fleet((1, 2, 2, 2)),
    "fixed-cost": Fleet((1, 1, 1, 1.25), fixed=0.3),
    "packed": Fleet((1,) * 8, share=8, padded=False),
    "padded": Fleet((1,) * 8, share=8, padded=True),
}


def _one_rank(coded: bool, fleet: Fleet, steps: int, rank: int) -> tuple[float, list[float]]:
    logging.getLogger("torch_gradcode").setLevel(logging.ERROR)
    torch.manual_seed(0)
    net, costs = (
        nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 1)).double(),
        fleet.costs(WARM_UP + steps),
    )
    data = Rows(torch.randn(len(costs), 16, dtype=torch.float64), torch.from_numpy(costs))
    optimizer, times = torch.optim.SGD(net.parameters(), lr=0.01), []
    with contextlib.ExitStack() as stack:
        loop: Any
        if coded:
            model: Any = gradcode.GradCodeDDP(net, redundancy="on_demand")
            stack.callback(model.gradcode.close)
            told = (
                {"whole_passes": False} if fleet.padded is None else {"costs": costs, "padded": fleet.padded}
            )
            loader = gradcode.CodedLoader(data, model.gradcode, fleet.batch_size, **told)
            loop = ([batch] for batch in loader) if fleet.plain else loader.steps()
        else:
            model = DistributedDataParallel(net)
            shares = torch.arange(len(data)).view(-1, dist.get_world_size(), fleet.share)[:, rank].tolist()
            loop = ([batch] for batch in torch.utils.data.DataLoader(data, batch_sampler=shares))
        for number, step in enumerate(loop):
            optimizer.zero_grad()
            for x, cost in step:
                # DDP has nothing to learn in the warm-up.
                time.sleep(fleet.seconds(rank, cost) if coded or number >= WARM_UP else 0)
                model(x).square().mean().backward()
            optimizer.step()
            times.append(time.monotonic())
    return (times[-1] - times[WARM_UP - 1]) / steps, net[2].weight.flatten().tolist()


def race(fleet: Fleet, steps: int) -> tuple[float, float]:
    """Seconds a step, for DDP and for the hook."""
    runs = [
        launch(partial(_one_rank, coded, fleet, steps), len(fleet.slowdowns))[0] for coded in (False, True)
    ]
    torch.testing.assert_close(runs[1][1], runs[0][1], rtol=1e-9, atol=1e-9)
    return runs[0][0], runs[1][0]


def planned(fleet: Fleet, steps: int, overhead: float) -> float:
    """Seconds a step after the warm-up."""
    cluster = DescribedCluster(len(fleet.slowdowns), SHARE_SECONDS, dict(enumerate(fleet.slowdowns)))
    told = {} if fleet.padded is None else {"costs": fleet.costs(WARM_UP + steps), "padded": fleet.padded}
    options = {"batch_size": fleet.batch_size, "step_loop": not fleet.plain, "overhead": overhead, **told}
    warm, whole = (
        n * predict(cluster, "on_demand", steps=n, **options).step_seconds for n in (WARM_UP, WARM_UP + steps)
    )
    return (whole - warm) / steps


def rows(names: list[str], steps: int, repeats: int) -> Iterator[list[str]]:
    overheads: dict[int, float] = {}
    for name in names:
        fleet, size = FLEETS[name], len(FLEETS[name].slowdowns)
        if size not in overheads:
            healthy = launch(partial(_one_rank, True, Fleet((1,) * size), 5), size)[0][0]
            overheads[size] = max(0.0, healthy - SHARE_SECONDS)
        runs = [race(fleet, steps) for _ in range(repeats)]
        yield [
            name,
            *(f"{1000 * median(run[at] for run in runs):.0f}" for at in (0, 1)),
            "" if fleet.fixed else f"{1000 * planned(fleet, steps, overheads[size]):.0f}",
            spread([base / own for base, own in runs]),
            "" if fleet.fixed else f"{fleet.limit(steps):.2f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fleets", nargs="+", choices=FLEETS, default=list(FLEETS))
    parser.add_argument("--steps", type=int, default=12)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(f"{machine()}. Device time is emulated.")
    header = ["Fleet", "DDP, ms a step", "On demand, ms", "Planned, ms", "Speed-up", "Limit"]
    table(header, rows(arguments.fleets, arguments.steps, arguments.repeats))


if __name__ == "__main__":
    main()

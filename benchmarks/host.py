"""What a healthy step costs the host, which on a fast GPU is the step's time.

The first table trains ResNet-50's 161 parameters and 159 buffers, 4 channels wide and on one pixel, so that
arithmetic is nothing. It has 2 ranks with a core each. The second gives the CPU time of a step for 5,000
tiny tensors, and the third gives rank 0's CPU time on real sockets.
"""

import argparse
import os
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, pairwise
from statistics import median
from typing import Any

import contenders
import torch
import torch.distributed as dist
from harness import launch, machine, spread, table
from torch import nn

WARM_UP, TURN, WIDTH, SHARE = 10, 10, 4, 2
CODED = partial(contenders.coded, redundancy="on_demand", transport="collective")
LOOPS: dict[str, contenders.Contender] = {
    "DDP": contenders.ddp,
    "Step loop": CODED,
    "Plain loop": partial(CODED, plain=True),
}
TENSORS, TENSOR_WARM_UP = 5000, 4
TENSOR_LOOPS = {**LOOPS, "Step loop, star": partial(CODED, transport="star")}


def _layer() -> list[nn.Module]:
    return [nn.Linear(WIDTH, WIDTH, bias=False), nn.BatchNorm1d(WIDTH)]


class Bottleneck(nn.Module):
    def __init__(self, projects: bool) -> None:
        super().__init__()
        self.body = nn.Sequential(*_layer(), nn.ReLU(), *_layer(), nn.ReLU(), *_layer())
        self.shortcut = nn.Sequential(*_layer() if projects else ())

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (self.body(x) + self.shortcut(x)).relu()


def thin_resnet() -> nn.Module:
    blocks = [Bottleneck(at == 0) for count in (3, 4, 6, 3) for at in range(count)]
    return nn.Sequential(*_layer(), nn.ReLU(), *blocks, nn.Linear(WIDTH, 2))


def _backward(model: nn.Module, batch: Any) -> None:
    model(batch[0]).square().mean().backward()


def step_seconds(steps: int, rank: int) -> dict[str, float]:
    """The contenders take turns, so that all meet the same moods of the machine."""
    cores = sorted(os.sched_getaffinity(0))
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {cores[rank % len(cores)]})
    data = contenders.Rows(torch.randn((WARM_UP + steps) * 2 * SHARE, WIDTH))
    loops = {
        name: each(contenders.PlannedJob(thin_resnet(), data, 2 * SHARE, _backward))
        for name, each in LOOPS.items()
    }
    times: dict[str, list[float]] = {name: [] for name in loops}
    for _ in range((WARM_UP + steps) // TURN):
        for name, loop in loops.items():
            ends = [time.monotonic() for _ in islice(loop, TURN)]
            times[name] += [after - before for before, after in pairwise(ends)]
    for loop in loops.values():
        list(loop)
    return {name: median(seconds[WARM_UP:]) for name, seconds in times.items()}


def model_rows(measure: Callable[[int], dict[str, float]], repeats: int) -> Iterator[list[str]]:
    runs = [launch(measure, 2)[0] for _ in range(repeats)]
    for name in runs[0]:
        ratios = [run[name] / run["DDP"] for run in runs]
        yield [name, f"{1000 * median(run[name] for run in runs):.1f}", spread(ratios)]


def tensor_cpu_seconds(steps: int, rank: int) -> dict[str, float]:
    """Of the whole process, in a step. The contenders take turns."""
    data = contenders.Rows(torch.randn((TENSOR_WARM_UP + steps) * 2 * SHARE, WIDTH))
    loops = {}
    for name, each in TENSOR_LOOPS.items():
        net = nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(TENSORS // 2)))
        loops[name] = each(contenders.PlannedJob(net, data, 2 * SHARE, _backward))
    times: dict[str, list[float]] = {name: [] for name in loops}
    for _ in range(TENSOR_WARM_UP + steps):
        for name, loop in loops.items():
            began = time.process_time()
            next(loop)
            times[name].append(time.process_time() - began)
    for loop in loops.values():
        list(loop)
    return {name: median(seconds[TENSOR_WARM_UP:]) for name, seconds in times.items()}


def _python_time() -> float:
    return sum(
        time.clock_gettime(time.pthread_getcpuclockid(each.ident or 0)) for each in threading.enumerate()
    )


def cpu_seconds(transport: str, steps: int, rank: int) -> float:
    """Of all the process's Python threads, in a step. gloo's own are DDP's too."""

    def compute(model: nn.Module, batch: Any) -> None:
        time.sleep(0.2)
        _backward(model, batch)

    size = 16 * dist.get_world_size()
    job = contenders.PlannedJob(
        nn.Linear(8, 1), contenders.Rows(torch.randn((WARM_UP + steps) * size, 8)), size, compute
    )
    times = [_python_time() for _ in contenders.coded(job, redundancy="on_demand", transport=transport)]
    return (times[-1] - times[WARM_UP - 1]) / steps


def rank_rows(sizes: tuple[int, int], steps: int, repeats: int) -> Iterator[list[str]]:
    for transport in ("star", "collective"):
        extra = []
        for _ in range(repeats):
            runs = [launch(partial(cpu_seconds, transport, steps), size) for size in sizes]
            few, many = (run[0] - median(run[1:]) for run in runs)
            extra.append((few, many, (many - few) / (sizes[1] - sizes[0])))
        few, many, each = zip(*extra, strict=True)
        yield [
            transport,
            f"{1e3 * median(few):.1f}",
            f"{1e3 * median(many):.1f}",
            spread([1e6 * e for e in each], 0),
        ]


def main() -> None:
    tables = ["model", "tensors", "ranks"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(f"{machine()}.")
    if "model" in arguments.tables:
        table(
            ["Contender", "ms a step", "Over DDP's time"],
            model_rows(partial(step_seconds, 150), arguments.repeats),
        )
    if "tensors" in arguments.tables:
        rows = model_rows(partial(tensor_cpu_seconds, 15), arguments.repeats)
        table(["Contender", "ms of CPU a step", "Over DDP's"], rows)
    if "ranks" in arguments.tables:
        header = [
            "Transport",
            "Rank 0's extra ms of CPU a step, 8 ranks",
            "48 ranks",
            "Microseconds for each rank",
        ]
        table(header, rank_rows((8, 48), 25, arguments.repeats))


if __name__ == "__main__":
    main()

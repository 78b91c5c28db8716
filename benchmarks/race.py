"""Race DDP, its alternatives and both redundancy modes under stragglers.

Seven ranks share this machine's cores, so device time is EMULATED: a pass sleeps 100 ms for each 64
samples. Only the scenario "real" computes instead, on two ranks. Time runs until every rank has applied
the last step. Each repeat runs all contenders in turn, and speed-ups are taken within a repeat.
"""

import argparse
import importlib.util
import logging
import os
import random
import time
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any

import contenders
import torch
import torch.distributed as dist
import torch.nn.functional as F
from harness import launch, machine, spread, table
from predictions import predict_scenario
from torch import nn

from torch_gradcode.simulate.job import METHODS

SHARE, SHARE_SECONDS, WARM_UP = 64, 0.1, 8
#: Timed steps for contenders that wait for the slow rank, for eager, and for the rest. Under a steady
#: straggler the first kind takes the same time each step, so it needs few. All see the same stalls.
SCENARIOS = {
    "healthy": (48, 24, 48),
    "slow": (8, 40, 96),
    "slow0": (8, 40, 96),
    "roaming": (16, 48, 120),
    "stalls": (80, 80, 80),
    "slow2x": (24, 24, 48),
    "real": (24, 48, 48),
}
CONTENDERS: dict[str, contenders.Contender] = {
    "DDP": contenders.ddp,
    "DDP fp16": partial(contenders.ddp, compress=True),
    "averaging": contenders.averaging,
    "torchft": contenders.torchft,
    "dropping": partial(contenders.coded, code="uncoded", unbiased=True),
    "eager": partial(contenders.coded, redundancy="eager", micro=SHARE),
    "on demand": partial(contenders.coded, redundancy="on_demand"),
}
HEADLINE = ("DDP", "eager", "on demand")


class Device:
    """One rank's passes under a scenario."""

    def __init__(self, scenario: str, rank: int, seed: int) -> None:
        self.scenario, self.rank, self.seed = scenario, rank, seed
        self.started: float | None = None
        self.step = self.passes = 0

    def slowdown(self) -> float:
        if self.started is None:
            return 1
        roaming = (4 + int((time.monotonic() - self.started) / 5)) % 7
        slow = {"slow": (4, 8), "slow0": (0, 8), "roaming": (roaming, 8), "slow2x": (4, 2), "real": (1, 4)}
        rank, factor = slow.get(self.scenario, (None, 1))
        return factor if rank == self.rank else 1

    def compute(self, model: nn.Module, batch: Any) -> None:
        inputs, labels = batch
        if self.scenario == "real":
            # The slow rank does the same arithmetic several times over.
            for _ in range(int(self.slowdown()) - 1):
                twin = getattr(model, "module", model)
                weights = {name: p.detach().requires_grad_() for name, p in twin.named_parameters()}
                F.cross_entropy(torch.func.functional_call(twin, weights, inputs), labels).backward()
        else:
            draw = random.Random(f"{self.seed} {self.rank} {self.step} {self.passes}").random()
            stall = self.scenario == "stalls" and self.started is not None and draw < 0.02
            time.sleep(SHARE_SECONDS * len(inputs) / SHARE * self.slowdown() + stall)
        self.passes += 1
        F.cross_entropy(model(inputs), labels).backward()


def _one_rank(name: str, scenario: str, steps: int, seed: int, rank: int) -> tuple[float, float, list[Any]]:
    os.environ["RUST_LOG"] = "error"
    logging.getLogger("torch_gradcode").setLevel(logging.ERROR)
    torch.manual_seed(0)
    net: nn.Module = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))
    batch_size, contender = SHARE * dist.get_world_size(), CONTENDERS[name]
    if scenario == "real":
        convolutions = [
            nn.Conv2d(1, 64, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(64, 256, 3, padding=1),
            nn.ReLU(),
        ]
        net = nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *convolutions, nn.Flatten(), nn.Linear(256 * 64, 10))
    size = (WARM_UP + steps) * batch_size
    device = Device(scenario, rank, seed)
    data = contenders.Rows(torch.randn(size, 64), torch.randint(10, (size,)))
    errors, ended = [], 0.0
    for error in contender(contenders.PlannedJob(net, data, batch_size, device.compute)):
        device.step, device.passes, ended = device.step + 1, 0, time.monotonic()
        if device.step == WARM_UP:
            dist.barrier()
            device.started = time.monotonic()
        elif device.step > WARM_UP:
            errors.append(error)
    assert device.started is not None
    return device.started, ended, errors


def timed_steps(name: str, scenario: str, scale: int) -> int:
    return scale * SCENARIOS[scenario][{"eager": 1, "dropping": 2, "on demand": 2}.get(name, 0)]


def planned(name: str, scenario: str, scale: int, healthy: dict[str, float]) -> str:
    """The planner's prediction. All that it is told of this machine is a `healthy` step on each transport."""
    method = name.lower().replace(" ", "_")
    if method not in METHODS or scenario == "real":
        return ""
    steps, overhead = (
        timed_steps(name, scenario, scale),
        max(0.0, healthy["DDP" if name == "DDP" else "on demand"] - SHARE_SECONDS),
    )
    micro = SHARE if name == "eager" else None
    predictions = predict_scenario(
        scenario, steps=steps, overhead=overhead, micro_batch_size=micro, code="auto"
    )
    return f"{1000 * predictions[method].step_seconds:.0f}"


def measure(name: str, scenario: str, seed: int, scale: int) -> tuple[float, float | None]:
    """Seconds a step, and the mean error as a fraction of the batch."""
    steps = timed_steps(name, scenario, scale)
    ranks = launch(partial(_one_rank, name, scenario, steps, seed), 2 if scenario == "real" else 7)
    starts, ends, errors = zip(*ranks, strict=True)
    return (max(ends) - min(starts)) / steps, None if None in errors[0] else sum(errors[0]) / steps


def rows(arguments: argparse.Namespace) -> Iterator[list[str]]:
    healthy = {name: measure(name, "healthy", 0, arguments.scale)[0] for name in ("DDP", "on demand")}
    for scenario in arguments.scenarios:
        runs: dict[str, list[tuple[float, float | None]]] = {
            name: [] for name in ["DDP", *arguments.contenders]
        }
        for seed in range(arguments.repeats):
            for name, results in runs.items():
                if name in HEADLINE or seed < arguments.peer_repeats:
                    results.append(measure(name, scenario, seed, arguments.scale))
        for name, results in runs.items():
            seconds, errors = zip(*results, strict=True)
            ratios = [base / own for (base, _), own in zip(runs["DDP"], seconds, strict=False)]
            error = "inexact" if None in errors else f"{sum(errors) / len(errors):.4f}"
            yield [
                scenario,
                name,
                f"{1000 * median(seconds):.0f}",
                spread(ratios),
                error,
                planned(name, scenario, arguments.scale, healthy),
            ]


def main() -> None:
    installed = [name for name in CONTENDERS if name != "torchft" or importlib.util.find_spec("torchft")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--contenders", nargs="+", choices=installed, default=installed)
    parser.add_argument("--repeats", type=int, default=3, help=f"for {', '.join(HEADLINE)}")
    parser.add_argument("--peer-repeats", type=int, default=1, help="for the other contenders")
    parser.add_argument("--scale", type=int, default=1, help="multiplies the number of steps")
    arguments = parser.parse_args()
    print(f'{machine()}. Device time is emulated, except in "real".')
    table(
        ["Scenario", "Contender", "ms a step", "Speed-up over DDP", "Mean error/K", "Planned ms"],
        rows(arguments),
    )


if __name__ == "__main__":
    main()

"""What moving gradients costs, against stock DDP on gloo in the same run. Nothing sleeps here.

A step is a whole one: loading, forward, backward, exchange and SGD, on one sample a rank, so that the
exchange dominates. Nobody is dropped (grace=None). Contenders alternate, and ratios are taken within
a repeat.
"""

import argparse
import contextlib
import math
import threading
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

WARM_UP, LAYERS, MB = 3, 8, 1e6
Rows = Iterator[list[object]]


class Sample(NamedTuple):
    seconds: float
    resident: int
    wire_bytes: float
    idle_cpu: float


def _resident() -> int:
    """This process's own and shared memory, without files."""
    with open("/proc/self/status") as status:
        return 1024 * sum(int(line.split()[1]) for line in status if line.startswith(("RssAnon", "RssShmem")))


class Case(NamedTuple):
    size: float
    ranks: int
    steps: int
    #: Whether each rank has a host of its own.
    apart: bool = False
    share: int = 1
    idle: float = 0


def _our_threads_cpu() -> float:
    ours = [thread for thread in threading.enumerate() if thread.name.startswith("gradcode")]
    return sum(time.clock_gettime(time.pthread_getcpuclockid(thread.ident or 0)) for thread in ours)


def _one_rank(options: dict[str, Any] | None, case: Case, _: int) -> Sample:
    size, _, steps, wired, share, idle = case
    width, batch_size = round(math.sqrt(size / 4 / LAYERS)), share * dist.get_world_size()
    net = nn.Sequential(*(nn.Linear(width, width) for _ in range(LAYERS)))
    data = contenders.Rows(torch.randn((WARM_UP + steps) * batch_size, width))
    job = contenders.PlannedJob(
        net, data, batch_size, lambda model, batch: model(batch[0]).square().mean().backward()
    )
    moved = hosts.interface_bytes if wired else int
    trainer = contenders.ddp(job) if options is None else contenders.coded(job, **{"grace": None, **options})
    with contextlib.closing(trainer):  # type: ignore[type-var]
        for _ in range(WARM_UP):
            next(trainer)
        dist.barrier()
        started, before = time.monotonic(), moved()
        for _ in range(steps):
            next(trainer)
        dist.barrier()
        seconds, wire_bytes = (time.monotonic() - started) / steps, (moved() - before) / steps
        time.sleep(idle)  # The monitor writes its last batch within a second.
        busy = _our_threads_cpu()
        time.sleep(idle)
        return Sample(seconds, _resident(), wire_bytes, _our_threads_cpu() - busy)


def measure(options: dict[str, Any] | None, case: Case) -> list[Sample]:
    """`options` are GradCodeDDP's, or None for stock DDP."""
    with hosts.network(case.ranks) if case.apart else contextlib.nullcontext() as network:
        return launch(partial(_one_rank, options, case), case.ranks, network)


def compare(
    variants: dict[str, Any], repeats: int, case: Case
) -> Iterator[tuple[str, str, str, list[Sample]]]:
    """For DDP and each variant: its name, ms a step, speed-up, and last samples."""
    variants = {"DDP": None, **variants}
    runs = [{name: measure(options, case) for name, options in variants.items()} for _ in range(repeats)]
    for name in variants:
        ratios = [run["DDP"][0].seconds / run[name][0].seconds for run in runs]
        yield (
            name,
            f"{1000 * median(run[name][0].seconds for run in runs):.1f}",
            spread(ratios),
            runs[-1][name],
        )


STAR = {"code": "uncoded", "transport": "star"}


def one_host(repeats: int) -> None:
    def rows() -> Rows:
        for label, size, steps in (("44 MB", 44 * MB, 12), ("100 KB", 0.1 * MB, 300)):
            variants = {
                "star": STAR,
                "star, bf16 payloads": {**STAR, "payload_dtype": torch.bfloat16},
                "star, plain loop": {**STAR, "plain": True},
            }
            for name, ms, ratio, _ in compare(variants, repeats, Case(size, 7, steps)):
                yield [label, name, ms, ratio]

    table(["Model, 7 ranks on one host", "Path", "ms a step", "Speed-up"], rows())
    busy = sum(sample.idle_cpu for sample in measure(STAR, Case(0.1 * MB, 7, 1, idle=2)))
    print(f"\nIdle for 2 s, this package's threads on 7 ranks use {1000 * busy:.2f} ms of CPU in all.")


def across_hosts(repeats: int) -> None:
    def rows() -> Rows:
        variants = {"collective": {**STAR, "transport": "collective"}, "star": STAR}
        for ranks in (2, 4, 7):
            for name, ms, ratio, samples in compare(variants, repeats, Case(44 * MB, ranks, 30, apart=True)):
                yield [ranks, name, ms, ratio, f"{samples[0].wire_bytes / MB:.0f}"]

    if reason := hosts.unavailable():
        print(f"\nThe benchmark across hosts is skipped: it {reason}.")
    else:
        table(["Hosts, 44 MB", "Path", "ms a step", "Speed-up", "MB a step at rank 0"], rows())


def memory(_: int) -> None:
    def rows() -> Rows:
        for size in (44 * MB, 440 * MB):
            base = measure(None, Case(size, 4, 4))
            yield [f"{size / MB:.0f} MB", "DDP", f"{1000 * base[0].seconds:.0f}", 0, 0]
            for transport in ("star", "collective"):
                own = measure({**STAR, "transport": transport}, Case(size, 4, 4))
                extra = [(a.resident - b.resident) / size for a, b in zip(own, base, strict=True)]
                ms = f"{1000 * own[0].seconds:.0f}"
                yield [f"{size / MB:.0f} MB", transport, ms, f"{max(extra[1:]):.2f}", f"{extra[0]:.2f}"]

    table(["Model, 4 ranks", "Path", "ms a step", "Worker's extra copies", "Rank 0's extra copies"], rows())


def scale(repeats: int) -> None:
    def rows() -> Rows:
        variants = {"star": STAR, "on demand, auto code": {"redundancy": "on_demand"}}
        for ranks in (2, 4, 8, 16, 31):
            results = list(compare(variants, repeats, Case(4 * MB, ranks, 10, share=4)))
            yield [ranks, results[0][1], *(ratio for _, _, ratio, _ in results[1:])]

    table(["Ranks, 4 MB", "DDP, ms a step", "Speed-up, uncoded", "Speed-up, on demand"], rows())


def main() -> None:
    parts = {part.__name__.replace("_", "-"): part for part in (one_host, across_hosts, memory, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(machine())
    for name in arguments.parts:
        parts[name](arguments.repeats)


if __name__ == "__main__":
    main()

"""Forking ranks for a benchmark, and reporting what they measured."""

import gc
import multiprocessing
import os
import platform
import tempfile
from collections.abc import Callable, Iterable, Sequence
from multiprocessing.connection import Connection, wait
from statistics import median
from typing import Any

import torch
import torch._dynamo
import torch.distributed as dist
from hosts import Network

import torch_gradcode as gradcode

LIMIT = 1800.0  # Seconds for one launch.


def launch(
    job: Callable[[int], Any], world_size: int, network: Network | None = None, per_host: int = 1
) -> list[Any]:
    """Run `job(rank)` in a gloo group, one thread a rank. With `network`, a host has `per_host` ranks."""

    def main(rank: int, store: str, pipe: Connection) -> None:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        if network is not None:
            network.enter(rank // per_host)
        torch.set_num_threads(1)
        dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=world_size)
        pipe.send(job(rank))

    gradcode.GradCodeDDP, gradcode.CodedLoader  # noqa: B018 (loaded once, before the fork)
    gc.freeze()
    context = multiprocessing.get_context("fork")
    with tempfile.TemporaryDirectory() as folder:
        processes, pipes = [], {}
        try:
            for rank in range(world_size):
                reader, writer = context.Pipe(duplex=False)
                processes.append(context.Process(target=main, args=(rank, f"{folder}/store", writer)))
                processes[-1].start()
                writer.close()
                pipes[reader] = rank
            results = {}
            while pipes:
                ready: Any = wait(list(pipes), LIMIT)
                if not ready:
                    raise TimeoutError(f"ranks {sorted(pipes.values())} did not finish")
                results.update({pipes.pop(reader): reader.recv() for reader in ready})
            for process in processes:
                process.join(10)
            return [results[rank] for rank in range(world_size)]
        finally:
            for process in processes:
                process.kill()


def spread(values: Sequence[float], digits: int = 2) -> str:
    """The median, and the range if there are several values."""
    text = f"{median(values):.{digits}f}"
    return text if len(values) == 1 else f"{text} ({min(values):.{digits}f}-{max(values):.{digits}f})"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def machine() -> str:
    return f"{os.cpu_count()} {platform.machine()} cores, torch {torch.__version__}, gloo"

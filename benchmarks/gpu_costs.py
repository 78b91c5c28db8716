"""What the parts of a step cost on a GPU: the kernel, a group, and CUDA calls while a kernel loads.

GRADCODE_TEST_GPUS=real python benchmarks/gpu_costs.py

Without that variable the GPU is SIMULATED, which only shows that this runs.
"""

import ctypes
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch
import torch.distributed as dist
from harness import spread, table

from torch_gradcode import ops
from torch_gradcode.exchange.device import has_passed
from torch_gradcode.exchange.group import Clients, GroupConfig, NcclGroup
from torch_gradcode.torch_internals.groups import nccl_kind, store_of
from torch_gradcode.torch_internals.libraries import function

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import gpus
import softgpu

#: DDP's bucket, which fits a large GPU's cache, and one that does not.
MEGABYTES = (25, 500) if gpus.hardware else (0.1,)
TENSORS, CALLS, ROUNDS, GROUPS = 64, 10, 5, 3
BUSY_SECONDS = 0.8


def occupy(seconds: float) -> None:
    """The current stream, with a kernel that ends by itself. A GPU's clock is about 2 GHz or less."""
    torch.cuda._sleep(int(seconds * 2e9)) if gpus.hardware else softgpu.busy(seconds)


def device_seconds(call: Callable[[], object]) -> float:
    """The calls queue behind a busy stream, so the host's time to launch them does not count."""
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    occupy(0.01)
    start.record()
    for _ in range(CALLS):
        call()
    end.record()
    end.synchronize()
    return start.elapsed_time(end) / 1000 / CALLS


def kernel_row(dtype: torch.dtype, megabytes: float, terms: int) -> list[object]:
    count = int(megabytes * 1e6) // dtype.itemsize // TENSORS // 64 * 64
    sources = [[torch.rand(count, dtype=dtype, device="cuda") for _ in range(TENSORS)] for _ in range(terms)]
    out, flat = (torch.zeros(TENSORS * count, dtype=dtype, device="cuda") for _ in range(2))
    spans, views = tuple((at * count, count) for at in range(TENSORS)), list(out.split(count))

    def by_torch() -> None:
        out.zero_()
        for term in sources:
            torch._foreach_add_(views, term, alpha=0.5)

    ours = partial(ops.gather_into, out, spans, sources, [0.5] * terms)
    by_torch()
    expected = out.clone()
    ours()
    torch.testing.assert_close(out, expected, rtol=0.02, atol=0)
    race = (ours, partial(out.copy_, flat), by_torch)
    rounds = [list(map(device_seconds, race)) for _ in range(ROUNDS + 1)][1:]
    rate = (terms + 1) * out.nbytes / median(own for own, _, _ in rounds) / 1e9
    of_copy = [(terms + 1) / own / (2 / copy) for own, copy, _ in rounds]
    gain = [other / own for own, _, other in rounds]
    return [str(dtype).removeprefix("torch."), megabytes, terms, f"{rate:.4g}", spread(of_copy), spread(gain)]


def kernel_rows(rank: int, signals: Any) -> list[list[object]]:
    assert ops.backend("cuda") == "cuda", "the CUDA kernel is not built"
    cases = [(torch.float32, 1), (torch.float32, 3), (torch.bfloat16, 1)]
    return [kernel_row(dtype, megabytes, terms) for megabytes in MEGABYTES for dtype, terms in cases]


def group_row(rank: int, signals: Any) -> list[object]:
    """With several ranks, the abort ends an all-reduce that the last rank never joins."""
    world, size = dist.group.WORLD, dist.get_world_size()
    elements = int(MEGABYTES[0] * 1e6) // 4
    sums = [(elements, torch.float32)]
    config = GroupConfig(Clients(store_of(world)), "costs", gpus.device(), nccl_kind(world), 30, sums)
    neighbours = len(range(gpus.device().index, size, torch.cuda.device_count()))
    torch.zeros(elements, device="cuda")  # The trial's tensor is then in torch's cache.
    rounds = []

    def free(moment: str) -> float:
        signals.meet(f"before-{moment}")
        megabytes = (torch.cuda.mem_get_info()[0] / neighbours + torch.cuda.memory_reserved()) / 1e6
        signals.meet(f"after-{moment}")
        return megabytes

    for number in range(GROUPS + 1):
        group, before = NcclGroup(config, number, range(size), rank), free(f"forming-{number}")
        forming = group.connect()
        taken = before - free(f"aborting-{number}")
        if rank < size - 1:
            group.start(torch.zeros(elements, device="cuda"))
        signals.meet(f"stuck-{number}")
        began = time.monotonic()
        group.abandon()
        group.dissolve()
        rounds.append((forming, time.monotonic() - began, taken, before - free(f"done-{number}")))
    forming, aborting, taken, kept = zip(*rounds[1:], strict=True)
    ranks = f"{size}, sharing a device" if neighbours > 1 else size
    return [
        ranks,
        f"{rounds[0][0]:.2f}",
        spread(forming),
        spread(aborting),
        spread(taken, 0),
        spread(kept, 0),
    ]


def waits_behind(cause: Callable[[], object], calls: dict[str, Callable[[], object]]) -> list[str]:
    """A long kernel stands for a stuck all-reduce. One thread does `cause`, and then others make `calls`."""
    device, pauses, over = gpus.device(), [0.0], threading.Event()
    ready = threading.Barrier(len(calls) + 2)

    def timed(call: Callable[[], object], delay: float) -> float:
        torch.cuda.set_device(device)
        ready.wait()
        time.sleep(delay)
        began = time.monotonic()
        call()
        return time.monotonic() - began

    def watch_gil() -> None:
        while not over.is_set():
            began = time.monotonic()
            time.sleep(0.005)
            pauses.append(time.monotonic() - began)

    with ThreadPoolExecutor(len(calls) + 2) as pool:
        pool.submit(watch_gil)
        timings = [
            pool.submit(timed, call, 0.05 + 0.08 * at) for at, call in enumerate([cause, *calls.values()])
        ]
        with torch.cuda.stream(torch.cuda.Stream()):
            occupy(BUSY_SECONDS)
        ready.wait()
        try:
            seconds = [each.result() for each in timings]
        finally:
            over.set()
    torch.cuda.synchronize()
    return [f"{each:.2f}" for each in (*seconds, max(pauses))]


def lock_rows(rank: int, signals: Any) -> tuple[list[str], list[list[str]]]:
    matrix = torch.rand(96, 96, device="cuda").bfloat16()
    event, status = torch.cuda.current_stream().record_event(), ctypes.c_int()
    is_capturing = function("cudaStreamIsCapturing", ctypes.c_void_p, ctypes.c_void_p)
    calls = {
        "A launch": matrix.neg_,
        "Our query": partial(has_passed, event),
        # NCCL asks this within each call, so an abort would have to wait for it.
        "A capture query": partial(is_capturing, None, ctypes.byref(status)),
        "Torch's query": event.query,  # Last, as it holds the GIL.
    }
    causes = {
        "Nothing": lambda: None,
        "A kernel's first launch": partial(matrix.cumprod, 0) if gpus.hardware else softgpu.load_kernel,
        "A product of a new shape": lambda: matrix[:5] @ matrix,
        "`empty_cache()`": torch.cuda.empty_cache,
    }
    matrix @ matrix, matrix.neg_(), occupy(0.001)
    rows = []
    for name, cause in causes.items():
        torch.empty(1 << 26, dtype=torch.uint8, device="cuda")  # For `empty_cache` to free.
        rows.append([name, *waits_behind(cause, calls)])
    return ["Seconds beside a busy GPU, while a thread does", "That", *calls, "The GIL's longest pause"], rows


if __name__ == "__main__":
    print("A real GPU." if gpus.hardware else "A SIMULATED GPU, whose figures mean nothing.")
    header = [
        "The kernel's dtype",
        "MB",
        "Terms",
        "GB/s",
        "Over a copy's GB/s",
        "`_foreach_add_` takes, times",
    ]
    table(header, gpus.run(kernel_rows, 1, group_timeout=None)[0])
    table(*gpus.run(lock_rows, 1, group_timeout=None)[0])
    header = [
        "A group's ranks",
        "The first forms in, s",
        "Later ones",
        "An abort",
        "MB a rank",
        "Left after it",
    ]
    table(header, (gpus.run(group_row, size)[0] for size in (1, 4)))

"""Simulated GPUs. Importing this turns them on, in a process that has `build.environment()`."""

import ctypes
import itertools
import os
import threading
from collections.abc import Callable
from functools import cache

import torch

from . import operators

_runtime = ctypes.CDLL(None)
active = hasattr(_runtime, "softgpu_counter")
# In the order of `Counter` in streams.h.
_COUNTERS = (
    "bytes_to_host",
    "bytes_to_device",
    "host_waits",
    "nccl_bytes",
    "kernel_launches",
    "nccl_connections",
    "nccl_aborts",
    "graph_replays",
)
_holds = itertools.count()


def counters() -> dict[str, int]:
    """This process's totals so far."""
    _runtime.softgpu_counter.restype = ctypes.c_uint64
    native = {name: _runtime.softgpu_counter(index) for index, name in enumerate(_COUNTERS)}
    return native | {"operators": operators.calls}


def busy(seconds: float) -> None:
    """Occupy the current stream, as a long kernel would. The call returns at once."""
    _runtime.softgpu_busy(operators.current_stream(), ctypes.c_double(seconds))


def hold() -> Callable[[], None]:
    """Block the current stream, but not the host, until any thread calls the result.

    This needs only the CUDA driver's interface, so it serves real GPUs too.
    """
    flag = _flags()[next(_holds)]
    torch.cuda.current_stream().query()  # gives this thread the context that the driver needs
    wait = ctypes.CDLL("libcuda.so.1").cuStreamWaitValue32_v2
    if status := wait(operators.current_stream(), ctypes.c_uint64(flag.data_ptr()), 1, 0):
        raise RuntimeError(f"cuStreamWaitValue32 failed with status {status}")
    return lambda: flag.numpy().fill(1)


def load_kernel(holding_gil: bool = False) -> None:
    """As a kernel's first launch: wait for the whole device, while other threads' CUDA calls wait too.

    Torch's operators release the GIL for their launches. Many extensions do not.
    """
    (ctypes.PyDLL(None) if holding_gil else _runtime).softgpu_load_kernel()


def driver_calls(thread: threading.Thread, under_gil: bool = False) -> int:
    """How many calls `thread` has made that would wait while a kernel loads."""
    return _runtime.softgpu_driver_calls(thread.native_id, under_gil)


def fail_next_launch() -> None:
    """Make the next launch of a kernel, from any thread, return an error."""
    _runtime.softgpu_fail_next_launch()


@cache
def _flags() -> torch.Tensor:
    # Made once, since a stream may still read a flag after its release.
    return torch.zeros(1 << 16, dtype=torch.int32).pin_memory()


if active:
    from . import twin

    operators.install()
    twin.install(os.environ["SOFTGPU_TWIN"])

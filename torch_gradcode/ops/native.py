"""Loads the compiled kernel and hands it tables of addresses.

The extension is a top-level module, so a checkout that shadows the installed package still finds it.
"""

import struct
import warnings
from functools import cache
from importlib import import_module
from typing import Any

import torch

# Both must agree with csrc/: `interface` in module.cpp and `Dtype` in job.h.
INTERFACE = 2
DTYPE_CODES = {torch.float32: 0, torch.float64: 1, torch.float16: 2, torch.bfloat16: 3}


def _warn(problem: str, remedy: str) -> None:
    message = f"torch_gradcode combines with slower torch operations: {problem}. {remedy}."
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _load() -> Any:
    try:
        module = import_module("_torch_gradcode")
    except ImportError as error:
        _warn(f"its compiled kernel did not load ({error})", "Install a C++17 compiler and reinstall")
        return None
    if getattr(module, "interface", None) != INTERFACE:
        _warn("its compiled kernel belongs to another version", "Reinstall the package")
        return None
    return module


extension = _load()
cpu_backend: str = extension.cpu_backends()[0] if extension else "torch"


@cache
def runs_on_cuda(index: int) -> bool:
    """Whether the kernel can run on this CUDA device. Warns once if it cannot."""
    if extension is None:
        return False
    if not extension.has_cuda:
        _warn("it was built without its CUDA kernel", "Put nvcc on PATH and reinstall")
        return False
    with torch.cuda.device(index):
        problem = extension.cuda_problem(index)
    if problem:
        _warn(
            f"its CUDA kernel cannot run ({problem})", "Reinstall with an nvcc that fits the driver and GPU"
        )
    return not problem


def backend(device: torch.device | str = "cpu") -> str:
    """What combines tensors on `device`: "avx512", "avx2", "portable", "cuda" or "torch"."""
    device = torch.device(device)
    if device.type == "cuda":
        index = torch.cuda.current_device() if device.index is None else device.index
        return "cuda" if runs_on_cuda(index) else "torch"
    return cpu_backend if device.type == "cpu" else "torch"


def pack_table(weights: list[float], starts: list[int], ends: list[int], addresses: list[int]) -> bytes:
    """The words of a `Table` (csrc/gather.h)."""
    integers = len(starts) + len(ends) + len(addresses)
    return struct.pack(f"={len(weights)}d{integers}q", *weights, *starts, *ends, *addresses)


def gather_cpu(out: torch.Tensor, table: bytes, terms: int, spans: int, dtype: torch.dtype) -> None:
    target = out.data_ptr(), DTYPE_CODES[out.dtype], out.numel()
    extension.gather_cpu(
        *target, table, terms, spans, DTYPE_CODES[dtype], torch.get_num_threads(), cpu_backend
    )


def gather_cuda(out: torch.Tensor, table: bytes, terms: int, spans: int, dtype: torch.dtype) -> None:
    """Queue one launch on the current stream of `out`'s device, without waiting for it."""
    device = out.device
    with torch.cuda.device(device):
        device_table = None
        if len(table) > extension.cuda_inline_bytes:
            # Torch's allocators keep both copies until the stream has passed them: the pinned one by
            # an event, the device one by stream order.
            pinned = torch.frombuffer(bytearray(table), dtype=torch.uint8).pin_memory()
            device_table = pinned.to(device, non_blocking=True)
        extension.gather_cuda(
            out.data_ptr(),
            DTYPE_CODES[out.dtype],
            out.numel(),
            table,
            terms,
            spans,
            DTYPE_CODES[dtype],
            device.index,
            torch.cuda.current_stream().cuda_stream,
            0 if device_table is None else device_table.data_ptr(),
        )

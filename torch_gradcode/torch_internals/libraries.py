"""The CUDA runtime and the NCCL that torch has loaded. A call through ctypes releases the GIL."""

import ctypes
from functools import cache
from typing import Any

import torch


@cache
def function(name: str, *arguments: Any, result: Any = ctypes.c_int) -> Any:
    """A C function with these types. A build for ROCm has the runtime's under other names."""
    name = name.replace("cuda", "hip") if torch.version.hip else name
    # As the loader does for torch's own calls: a preloaded library first, and then those that torch needs.
    library = ctypes.CDLL(None) if hasattr(ctypes.CDLL(None), name) else ctypes.CDLL(torch._C.__file__)
    return ctypes.CFUNCTYPE(result, *arguments)((name, library))


@cache
def address(name: str) -> int:
    return ctypes.cast(function(name), ctypes.c_void_p).value or 0

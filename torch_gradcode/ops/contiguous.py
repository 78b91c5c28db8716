"""The combine on contiguous tensors: the checks that make raw pointers safe, and the choice of backend."""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import fallback, native
from .native import DTYPE_CODES

OVERLAP = "out partly overlaps an input: pass that very input as out, or memory apart from all inputs"


def combine_into(out: Tensor, tensors: Sequence[Tensor], weights: Sequence[float]) -> Tensor:
    """Write the weighted sum to `out` and return it, bypassing the dispatcher and autograd.

    All tensors are real, contiguous, equally long and on one device. The inputs share a dtype, and `out`
    may be one of them. An input of weight zero is not looked at. Any thread may call this.
    """
    if len(tensors) != len(weights):
        raise ValueError(f"got {len(tensors)} tensors and {len(weights)} weights: pass one weight a tensor")
    count, out_dtype, on_cpu = out.numel(), out.dtype, out.is_cpu
    if out_dtype not in DTYPE_CODES or not out.is_contiguous() or out.is_neg():
        raise ValueError(f"out ({describe(out)}) must be a contiguous float tensor: use weighted_combine")
    start = out.data_ptr()
    end = start + out.nbytes

    # `inputs` also keeps the memory alive while the kernel runs without the GIL.
    inputs: list[Tensor] = []
    addresses, factors = [], []
    dtype, size = out_dtype, 0
    for tensor, weight in zip(tensors, weights):  # noqa: B905 (checked above, and the keyword is slow)
        if not weight:
            continue
        if not inputs:
            dtype, size = tensor.dtype, tensor.nbytes
            if dtype not in DTYPE_CODES:
                raise TypeError(f"cannot combine {dtype}: convert to float32, float64, float16 or bfloat16")
        if (
            tensor.dtype is not dtype
            or tensor.numel() != count
            or not tensor.is_contiguous()
            or tensor.is_neg()
            or not (tensor.is_cpu if on_cpu else tensor.device == out.device)
        ):
            raise ValueError(
                f"an input ({describe(tensor)}) does not fit: "
                f"pass contiguous {dtype} tensors of {count} elements on {out.device}"
            )
        address = tensor.data_ptr()
        if count and not address and not out.is_meta:
            raise ValueError("an input has no memory: pass an allocated one")
        if start - size < address < end and (address != start or dtype is not out_dtype):
            raise ValueError(OVERLAP)
        inputs.append(tensor)
        addresses.append(address)
        factors.append(weight)

    if on_cpu and native.extension is not None:
        native.extension.combine_cpu(
            start,
            DTYPE_CODES[out_dtype],
            addresses,
            DTYPE_CODES[dtype],
            factors,
            count,
            torch.get_num_threads(),
            native.cpu_backend,
        )
    elif not inputs:
        out.detach().zero_()
    elif out.is_cuda and native.runs_on_cuda(out.device.index):
        native.gather_cuda(out, native.pack_table(factors, [0], [count], addresses), len(inputs), 1, dtype)
    else:
        fallback.combine(out, inputs, factors)
    return out


def describe(tensor: Tensor) -> str:
    layout = f"strides {tensor.stride()}" if tensor.layout is torch.strided else tensor.layout
    return f"{tensor.dtype}, shape {tuple(tensor.shape)}, {layout}, on {tensor.device}"

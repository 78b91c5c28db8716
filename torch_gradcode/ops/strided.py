"""The combine on tensors of any strides, real or complex, reduced to the contiguous one."""

from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from .contiguous import OVERLAP, combine_into


def combine_strided(out: Tensor, tensors: Sequence[Tensor], weights: Sequence[float]) -> None:
    """Write the weighted sum to `out`. Only tensors laid out unlike a dense `out` are copied."""
    if out.numel() == 0:
        return
    if any(stride == 0 and size > 1 for size, stride in zip(out.shape, out.stride(), strict=True)):
        raise ValueError("out is an expanded tensor whose elements share memory: pass out.clone()")
    if any(_partly_overlap(out, tensor) for tensor in tensors):
        raise ValueError(OVERLAP)

    order = sorted(range(out.dim()), key=out.stride, reverse=True)
    if order != sorted(order):
        out, *tensors = (tensor.permute(order) for tensor in (out, *tensors))
    inputs = [
        _as_real(_packed(tensor)) if weight else tensor
        for tensor, weight in zip(tensors, weights, strict=True)
    ]
    target = out if _is_packed(out) else out.new_empty(out.shape)
    combine_into(_as_real(target), inputs, weights)
    if target is not out:
        out.copy_(target)


def _as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _is_packed(tensor: Tensor) -> bool:
    """Whether the tensor's values lie in memory as a C array."""
    lazy = tensor.is_conj() or tensor.is_neg()
    return tensor.is_contiguous() and not lazy and tensor.data_ptr() % tensor.itemsize == 0


def _packed(tensor: Tensor) -> Tensor:
    return tensor if _is_packed(tensor) else tensor.new_empty(tensor.shape).copy_(tensor)


def _partly_overlap(out: Tensor, tensor: Tensor) -> bool:
    if out.is_contiguous() and tensor.is_contiguous():
        gap = tensor.data_ptr() - out.data_ptr()
        return -tensor.nbytes < gap < out.nbytes and (gap != 0 or tensor.dtype != out.dtype)
    first, second = _footprint(out.squeeze()), _footprint(tensor.squeeze())
    if out.dtype == tensor.dtype and first.__array_interface__ == second.__array_interface__:
        return False
    return bool(np.shares_memory(first, second))


def _footprint(tensor: Tensor) -> np.ndarray:
    """An array over the tensor's addresses, for numpy's exact overlap test. It must never be read."""
    interface = {
        "version": 3,
        "data": (tensor.data_ptr(), True),
        "typestr": f"|V{tensor.itemsize}",
        "shape": tuple(tensor.shape),
        "strides": tuple(stride * tensor.itemsize for stride in tensor.stride()),
    }
    return np.asarray(SimpleNamespace(__array_interface__=interface))

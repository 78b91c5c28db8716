"""Gathers a bucket's tensors into one flat buffer, weighted and summed, in one call of the kernel."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from . import fallback, native
from .contiguous import describe
from .native import DTYPE_CODES
from .spans import checked_bounds


def gather_into(
    out: Tensor,
    spans: tuple[tuple[int, int], ...],
    sources: Sequence[Sequence[Tensor | None]],
    weights: Sequence[float],
) -> None:
    """Fill span i of `out` with the sum of `weights[k] * sources[k][i]`, and the rest with zeros.

    Any thread may call this. On CUDA the work is queued on the current stream of `out`'s device, and a
    tensor that belongs to another stream needs `record_stream`, as for any operator.

    Args:
        out: A flat, contiguous float tensor, apart from all sources.
        spans: `(start, count)` in elements of `out`, ascending and disjoint.
        sources: For each term, one tensor a span, or None for zeros. They share a float dtype and are
            dense, with any strides. Each is read in the order of its memory.
        weights: One a term. A term of weight zero is not looked at.
    """
    if len(sources) != len(weights):
        raise ValueError(f"got {len(sources)} terms and {len(weights)} weights: pass one weight a term")
    if out.dtype not in DTYPE_CODES or out.dim() != 1 or not out.is_contiguous() or out.is_neg():
        raise ValueError(f"out ({describe(out)}) does not fit: pass a flat, contiguous float tensor")
    bounds = checked_bounds(tuple(spans), out.numel())
    # The copies keep the memory alive while the kernel runs without the GIL.
    terms = [tuple(term) for term, weight in zip(sources, weights, strict=True) if weight]
    factors = [float(weight) for weight in weights if weight]
    dtype = next((tensor.dtype for term in terms for tensor in term if tensor is not None), out.dtype)
    if dtype not in DTYPE_CODES:
        raise TypeError(f"cannot gather {dtype}: convert to float32, float64, float16 or bfloat16")
    addresses: list[int] = []
    for term in terms:
        addresses += _checked_addresses(term, bounds.counts, dtype, out)

    if native.backend(out.device) == "torch":
        fallback.gather(out, bounds, terms, factors, dtype)
    else:
        table = native.pack_table(factors, bounds.starts, bounds.ends, addresses)
        gather = native.gather_cpu if out.is_cpu else native.gather_cuda
        gather(out, table, len(terms), len(spans), dtype)


def _checked_addresses(
    term: Sequence[Tensor | None], counts: list[int], dtype: torch.dtype, out: Tensor
) -> list[int]:
    """Where each tensor's memory starts, or 0 if there is nothing to read."""
    if len(term) != len(counts):
        raise ValueError(f"a term has {len(term)} tensors for {len(counts)} spans: pass one, or None, a span")
    addresses, device, is_cpu = [0] * len(term), out.device, out.is_cpu
    out_start, itemsize, strided = out.data_ptr(), dtype.itemsize, torch.strided
    out_end = out_start + out.nbytes
    # One visit to each tensor: with thousands of them, fetching them from memory takes most of the time.
    for span, (tensor, count) in enumerate(zip(term, counts, strict=True)):
        if tensor is None:
            continue
        if not (
            tensor.dtype is dtype
            and tensor.layout is strided
            and (tensor.is_cpu if is_cpu else tensor.device == device)
            and tensor.numel() == count
            and not tensor.is_neg()
            and (tensor.is_contiguous() or _is_dense(tensor.shape, tensor.stride()))
        ):
            raise ValueError(
                f"the source of span {span} ({describe(tensor)}) does not fit: "
                f"pass a dense {dtype} tensor of {count} elements on {device}"
            )
        if not count:
            continue
        if not (address := tensor.data_ptr()):
            raise ValueError(f"the source of span {span} has no memory: pass an allocated one")
        if address < out_end and out_start < address + count * itemsize:
            raise ValueError(f"the source of span {span} overlaps out: pass memory apart from it")
        addresses[span] = address
    return addresses


@lru_cache(maxsize=4096)
def _is_dense(shape: tuple[int, ...], strides: tuple[int, ...]) -> bool:
    """Whether the elements fill one block of memory, each in a place of its own."""
    filled = 1
    for stride, size in sorted(zip(strides, shape, strict=True)):
        if size != 1 and stride != filled:
            return False
        filled *= size
    return True

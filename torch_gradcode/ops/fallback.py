"""The combine and the gather in torch's own operators, for where the kernel cannot run."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from functools import cache

import torch
from torch import Tensor

from .spans import Bounds

# Elements that are summed at a time, which bounds the scratch memory.
CHUNK = 1 << 21


@torch.no_grad()
def combine(out: Tensor, tensors: list[Tensor], weights: list[float]) -> None:
    chunks = (tensor.view(-1).split(CHUNK) for tensor in (out, *tensors))
    for target, *parts in zip(*chunks, strict=True):
        _sum_into(target, iter(parts), weights)


@torch.no_grad()
def gather(
    out: Tensor,
    bounds: Bounds,
    terms: Sequence[Sequence[Tensor | None]],
    weights: list[float],
    dtype: torch.dtype,
) -> None:
    size = out.numel()
    if not terms or not size:
        out.zero_()
        return
    zeros = cache(out.new_zeros(1, dtype=dtype).expand)

    def pieces(term: Sequence[Tensor | None], begin: int, end: int) -> list[Tensor]:
        """Views that, end to end, are elements [begin, end) of the term laid out as `out`."""
        views, reached = [], begin
        for span in range(bisect_right(bounds.ends, begin), bisect_left(bounds.starts, end)):
            if (tensor := term[span]) is None:
                continue
            start = bounds.starts[span]
            low, high = max(start, begin), min(bounds.ends[span], end)
            if low > reached:
                views.append(zeros(low - reached))
            views.append(tensor.as_strided((high - low,), (1,), tensor.storage_offset() + low - start))
            reached = high
        return [*views, zeros(end - reached)] if reached < end else views

    if len(terms) == 1 and dtype is out.dtype:
        torch.cat(pieces(terms[0], 0, size), out=out)
        if weights[0] != 1:
            out.mul_(weights[0])
    else:
        for begin in range(0, size, CHUNK):
            end = min(begin + CHUNK, size)
            _sum_into(out[begin:end], (torch.cat(pieces(term, begin, end)) for term in terms), weights)
    # Zero times an infinite weight is NaN.
    if not all(abs(weight) <= torch.finfo(torch.float32).max for weight in weights):
        for begin, end in zip([0, *bounds.ends], [*bounds.starts, size], strict=True):
            out[begin:end].zero_()


def _sum_into(target: Tensor, parts: Iterator[Tensor], weights: list[float]) -> None:
    total = next(parts)
    wide = torch.float64 if torch.float64 in (target.dtype, total.dtype) else torch.float32
    total = total.to(wide, copy=True).mul_(float(weights[0]))
    for weight in weights[1:]:
        total.add_(next(parts), alpha=float(weight))
    target.copy_(_round_to_odd(total) if wide.itemsize == 8 and target.itemsize == 2 else total)


def _round_to_odd(exact: Tensor) -> Tensor:
    """To float32, marking inexact values, since torch rounds twice from float64 to a 16-bit float."""
    near = exact.float()
    truncated = near.view(torch.int32) - (near.abs() > exact.abs()).int()
    return (truncated | (near != exact).int()).view(torch.float32)

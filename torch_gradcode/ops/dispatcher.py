"""The weighted combine as a torch operator: argument checks, autograd and torch.compile."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .native import DTYPE_CODES
from .strided import combine_strided

_DTYPES = (*DTYPE_CODES, torch.complex32, torch.complex64, torch.complex128)


def weighted_combine(
    tensors: Sequence[Tensor], weights: Sequence[float] | np.ndarray | Tensor, out: Tensor | None = None
) -> Tensor:
    """Return the sum of `weights[i] * tensors[i]`, computed in one pass in at least float32.

    Args:
        tensors: Float or complex tensors of one shape, dtype and device.
        weights: One real number a tensor. A tensor of weight zero is not read, so it may hold NaN.
            Weights on a GPU are copied to the host, which waits for that GPU.
        out: Where to write. It may be one of `tensors`, or have another precision, to which the sum
            is rounded once. Without it, the result is differentiable in `tensors`.
    """
    tensors = list(tensors)
    factors = _as_weights(weights)
    _check(tensors, factors, out)
    if out is None:
        return _combine(tensors, factors)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (out, *tensors)):
        raise ValueError("out= is not differentiable: leave it out, or call under torch.no_grad()")
    _combine_out(tensors, factors, out)
    return out


def _as_weights(weights: Sequence[float] | np.ndarray | Tensor) -> Tensor:
    # The operators take a tensor, so that torch.compile does not specialise on the values.
    if isinstance(weights, np.ndarray):
        weights = torch.from_numpy(weights.copy())
    if not isinstance(weights, Tensor):
        return torch.tensor(weights, dtype=torch.float64, device="cpu")
    if weights.is_complex():
        raise TypeError("weights are complex: pass real numbers")
    if weights.requires_grad and torch.is_grad_enabled():
        raise ValueError("the combine is not differentiable in its weights: pass weights.detach()")
    return weights.to("cpu", torch.float64)


def _check(tensors: list[Tensor], weights: Tensor, out: Tensor | None) -> None:
    if not tensors:
        raise ValueError("nothing to combine: pass at least one tensor")
    if weights.shape != (len(tensors),):
        raise ValueError(
            f"{len(tensors)} tensors have weights of shape {tuple(weights.shape)}: pass one weight a tensor"
        )
    first = tensors[0]
    for index, tensor in enumerate(tensors if out is None else [*tensors, out]):
        name = "out" if index == len(tensors) else f"tensors[{index}]"
        if not isinstance(tensor, Tensor):
            raise TypeError(f"{name} is a {type(tensor).__name__}: convert it with torch.as_tensor")
        if tensor.layout != torch.strided:
            raise TypeError(f"{name} has layout {tensor.layout}: convert it with to_dense()")
        if tensor.dtype not in _DTYPES:
            raise TypeError(f"{name} is {tensor.dtype}: convert it to float32, float64, float16 or bfloat16")
        if tensor.is_complex() != first.is_complex() or (name != "out" and tensor.dtype != first.dtype):
            raise TypeError(f"{name} is {tensor.dtype}: convert it to {first.dtype}, like tensors[0]")
        if tensor.shape != first.shape:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}: give it shape {tuple(first.shape)}, like tensors[0]"
            )
        if tensor.device != first.device:
            raise ValueError(f"{name} is on {tensor.device}: move it to {first.device}, like tensors[0]")


# The schemas are spelled out because torch 2.6 cannot infer one from `list[Tensor]`.
@torch.library.custom_op(
    "torch_gradcode::weighted_combine", mutates_args=(), schema="(Tensor[] tensors, Tensor weights) -> Tensor"
)
def _combine(tensors: list[Tensor], weights: Tensor) -> Tensor:
    out = _new_result(tensors, weights)
    combine_strided(out, tensors, weights.tolist())
    return out


@torch.library.custom_op(
    "torch_gradcode::weighted_combine_out",
    mutates_args=("out",),
    schema="(Tensor[] tensors, Tensor weights, Tensor(a!) out) -> ()",
)
def _combine_out(tensors: list[Tensor], weights: Tensor, out: Tensor) -> None:
    _check(tensors, weights, out)
    combine_strided(out, tensors, weights.tolist())


def _new_result(tensors: list[Tensor], weights: Tensor) -> Tensor:
    # Checked again for callers who come through torch.ops.
    _check(tensors, weights, None)
    return torch.empty_like(tensors[0])


def _save_weights(ctx: Any, inputs: tuple[list[Tensor], Tensor], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])


def _backward(ctx: Any, gradient: Tensor) -> tuple[list[Tensor], None]:
    (weights,) = ctx.saved_tensors
    return [_combine([gradient], weight) for weight in weights.split(1)], None


_combine.register_fake(_new_result)
_combine_out.register_fake(_check)
_combine.register_autograd(_backward, setup_context=_save_weights)

# Torch's own handling of lazily conjugated or negated tensors fails on an operator that returns nothing.
_library = torch.library.Library("torch_gradcode", "FRAGMENT")
for _key in ("Conjugate", "Negative"):
    _library.impl("weighted_combine_out", torch.library.fallthrough_kernel, _key)

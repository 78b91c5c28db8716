"""A gradient on its way out of a rank, and on its way back."""

from collections.abc import Iterable
from typing import NamedTuple

import torch

from ..ops import gather_into
from .arena import Slot
from .format import Bucket, GradientFormat


class Part(NamedTuple):
    """What a rank has for one bucket: the weighted sum of tensors that autograd made. Nothing is copied."""

    #: For each term, a tensor for each parameter of the bucket, or None if that was unused.
    sources: list[list[torch.Tensor | None]]
    weights: list[float]
    #: Things a sample, if the passes were weighed.
    density: float = 1.0
    #: On a GPU, passed once the tensors have been computed.
    computed: "torch.cuda.Event | None" = None


class Contribution(NamedTuple):
    """All that a rank has for one round. It is kept until the step is decided."""

    parts: list[Part]
    buffers: torch.Tensor | None


class Decoded(NamedTuple):
    """The sum of a step, on the model's device."""

    #: The memory of `gradients`: one tensor a bucket, or the gradients themselves.
    storage: list[torch.Tensor]
    #: One for each parameter.
    gradients: list[torch.Tensor]
    buffers: torch.Tensor | None


def combine(out: torch.Tensor, bucket: Bucket, parts: Iterable[tuple[Part, float]]) -> torch.Tensor:
    """One call of the fused kernel. Scaling before the exchange keeps half precision from overflowing."""
    sources, weights = [], []
    for part, factor in parts:
        sources += part.sources
        weights += [factor * weight for weight in part.weights]
    gather_into(out, bucket.spans, sources, weights)
    return out


def from_buckets(
    layout: GradientFormat, tensors: list[torch.Tensor], buffers: torch.Tensor | None
) -> Decoded:
    pairs = zip(layout.buckets, tensors, strict=True)
    return Decoded(tensors, [view for pair in pairs for view in layout.views(*pair)], buffers)


def store(decoded: Decoded, layout: GradientFormat, slot: Slot) -> None:
    """Copy a sum that lies in buckets to host memory."""
    for bucket, tensor in zip(layout.buckets, decoded.storage, strict=True):
        bucket.within(slot.bytes).copy_(tensor)
    if decoded.buffers is not None:
        slot.buffers(len(decoded.buffers)).copy_(decoded.buffers)

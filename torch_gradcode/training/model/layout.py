"""A model as the exchange sees it: its trained parameters, sorted into buckets."""

import operator
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.autograd.graph import get_gradient_edge

from ...exchange.gradient import GradientFormat, real
from ...torch_internals.tensors import BatchNorm, version
from .buffers import Buffers, take_from_rank_0

Gradients = list[torch.Tensor | None]

_FLOATS = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
_DTYPE = operator.attrgetter("dtype")
_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def describe(module: nn.Module, ignored: Collection[str] = ()) -> dict[str, str]:
    """What must match between replicas, by name."""
    found = {}
    for kind, tensors in (("parameter", module.named_parameters()), ("buffer", module.named_buffers())):
        for index, (name, tensor) in enumerate(pair for pair in tensors if pair[0] not in ignored):
            order = "" if tensor.is_contiguous() else f" with strides {tensor.stride()}"
            frozen = " frozen" if kind == "parameter" and not tensor.requires_grad else ""
            found[f"the model's {kind} {index}"] = (
                f"{name} {tuple(tensor.shape)} {tensor.dtype}{order}{frozen}"
            )
    return found


class Layout:
    def __init__(
        self,
        module: nn.Module,
        ignored: Collection[str],
        syncs_buffers: bool,
        payload_dtype: torch.dtype | None,
        bucket_caps: tuple[int, int],
    ) -> None:
        self.module = module
        self.replicated = [p for name, p in module.named_parameters() if name not in ignored]

        def kind(parameter: torch.Tensor) -> tuple[int, int]:
            return _FLOATS.index(_wire_dtype(parameter, payload_dtype)), _FLOATS.index(
                parameter.dtype.to_real()
            )

        # Backward reaches the last layers first. Sorting is stable, and keeps each dtype together.
        self.parameters = sorted((p for p in reversed(self.replicated) if p.requires_grad), key=kind)
        self.device = self.parameters[0].device
        self._dtypes = list(map(_DTYPE, self.parameters))
        self._first_node = get_gradient_edge(self.parameters[0]).node
        self.buffers = Buffers(module, ignored, self.device)
        self.syncs_buffers = syncs_buffers and bool(self.buffers)
        wire_dtypes = [_wire_dtype(parameter, payload_dtype) for parameter in self.parameters]
        buffer_bytes = self.buffers.size if self.syncs_buffers else None
        shards, rooms = list(map(self.shard_of, self.parameters)), list(map(self.room_for, self.parameters))
        self.format = GradientFormat(shards, wire_dtypes, bucket_caps, buffer_bytes, rooms)
        self.has_batch_norm = any(isinstance(m, BatchNorm) for m in module.modules())

    def shard_of(self, parameter: torch.Tensor) -> torch.Tensor:
        """The values that this process holds."""
        return parameter

    def all_parameters(self) -> list[nn.Parameter]:
        """The parameters that an optimizer would hold, including any that DDP ignores."""
        return list(self.module.parameters())

    def reshard(self) -> None:
        """Let go of any parameters that a forward has gathered from other processes."""

    def room_for(self, parameter: torch.Tensor) -> int:
        """The most elements of that parameter that any process holds."""
        return parameter.numel()

    def hook_gradients(self, hook: Callable[..., None]) -> list[Any]:
        """Have `hook(index, _, _)` follow each accumulation. It lasts while the returned nodes are kept."""
        nodes: list[Any] = [get_gradient_edge(parameter).node for parameter in self.parameters]
        for index, node in enumerate(nodes):
            node.register_hook(partial(hook, index))
        return nodes

    def require_unchanged(self) -> None:
        first = self.parameters[0]
        # A conversion that has been undone has still given the parameter a new node, without our hook.
        has_node = first.requires_grad and not torch.is_inference_mode_enabled()
        renewed = has_node and get_gradient_edge(first).node is not self._first_node
        if renewed or list(map(_DTYPE, self.parameters)) != self._dtypes or first.device != self.device:
            raise RuntimeError(
                "The parameters' dtype or device has changed since the model was wrapped, as by double() or "
                "to(), so their gradients no longer reach the hook. Convert the model before wrapping it, or "
                "close the state and wrap it anew."
            )

    def gradients(self, span: slice = slice(None)) -> Gradients:
        return [parameter.grad for parameter in self.parameters[span]]

    def set_gradients(self, gradients: Gradients | None) -> None:
        gradients = gradients or [None] * len(self.parameters)
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = gradient

    def version(self) -> int:
        """Grows whenever a parameter is updated in place, unless through `.data`."""
        return sum(map(version, self.parameters))

    def bit_sums(self) -> torch.Tensor:
        """Each parameter's bits, summed as integers on the device. The order of addition changes nothing."""
        sums = []
        for parameter in self.replicated:
            values = real(self.shard_of(parameter).detach())
            bits = values.view(_INTEGERS[values.element_size()])
            sums.append(bits.sum(dtype=bits.dtype).to(self.device, torch.int64))
        return torch.stack(sums)


def _wire_dtype(parameter: torch.Tensor, payload_dtype: torch.dtype | None) -> torch.dtype:
    dtype = parameter.dtype.to_real()
    if dtype not in _FLOATS:
        raise ValueError(
            f"Parameters of {dtype} cannot be trained here. Use one of {_FLOATS}, or freeze them."
        )
    return payload_dtype if payload_dtype is not None and dtype == torch.float32 else dtype


@torch.no_grad()
def average_gradients(layout: Layout, group: dist.ProcessGroup) -> None:
    """Do what DDP does, for a backward that belongs to no step, such as a warm-up."""
    gradients = layout.gradients()
    used = torch.tensor([gradient is not None for gradient in gradients], dtype=torch.int32).to(layout.device)
    dist.all_reduce(used, group=group)
    for parameter, gradient, ranks in zip(layout.parameters, gradients, used.tolist(), strict=True):
        if ranks:
            mean = (torch.zeros_like(parameter) if gradient is None else gradient / group.size()).contiguous()
            dist.all_reduce(mean, group=group)
            parameter.grad = (torch.empty_like(parameter) if gradient is None else gradient).copy_(mean)
    if layout.syncs_buffers and (packed := layout.buffers.pack()).data is not None:
        take_from_rank_0([packed.data], group, layout.device)
        layout.buffers.unpack(packed)

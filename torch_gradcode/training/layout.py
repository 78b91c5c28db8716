"""A model as the exchange sees it: its trained parameters in buckets, and its buffers."""

import operator
from collections.abc import Collection

import torch
from torch import nn

from ..torch_internals.tensors import BatchNorm, version
from ..transport.format import GradientFormat, real
from .buffers import Buffers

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
        self.buffers = Buffers(module, ignored, self.device)
        self.syncs_buffers = syncs_buffers and bool(self.buffers)
        wire_dtypes = [_wire_dtype(parameter, payload_dtype) for parameter in self.parameters]
        buffer_bytes = self.buffers.size if self.syncs_buffers else None
        self.format = GradientFormat(self.parameters, wire_dtypes, bucket_caps, buffer_bytes)
        self.has_batch_norm = any(isinstance(m, BatchNorm) for m in module.modules())

    def require_unchanged(self) -> None:
        if list(map(_DTYPE, self.parameters)) != self._dtypes or self.parameters[0].device != self.device:
            raise RuntimeError(
                "The parameters' dtype or device has changed since the model was wrapped, as by double() or "
                "to(), so their gradients no longer reach the hook. Convert the model before wrapping it, or "
                "close the state and wrap it anew."
            )

    def gradients(self) -> list[torch.Tensor | None]:
        return [parameter.grad for parameter in self.parameters]

    def set_gradients(self, gradients: list[torch.Tensor | None] | None) -> None:
        for parameter, gradient in zip(
            self.parameters, gradients or [None] * len(self.parameters), strict=True
        ):
            parameter.grad = gradient

    def version(self) -> int:
        """Grows whenever a parameter is updated in place, unless through `.data`."""
        return sum(map(version, self.parameters))

    def bit_sums(self) -> torch.Tensor:
        """Of each parameter, on the device. Integer sums do not depend on the order of addition."""
        sums = []
        for parameter in self.replicated:
            values = real(parameter.detach())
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

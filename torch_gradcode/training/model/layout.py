"""A model as the exchange sees it: its trained parameters in buckets, and its buffers as one run of bytes."""

import json
import operator
from collections.abc import Collection
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.autograd.graph import get_gradient_edge

from ...exchange.gradient import GradientFormat, real
from ...torch_internals.tensors import BatchNorm, Norm, own_buffers, own_children, transient_buffers, version

#: A buffer's dtype and shape, or None while it is None.
Shape = tuple[torch.dtype, tuple[int, ...]] | None
_FLOATS = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
_DTYPE = operator.attrgetter("dtype")
SAMPLED_BYTES = 1024  # Of each buffer, about.
_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class Packed(NamedTuple):
    data: torch.Tensor | None
    #: The buffers that are not shaped as they were at set-up, as JSON. Usually empty.
    reshaped: str = ""

    @property
    def label(self) -> tuple[int, str]:
        return 0 if self.data is None else len(self.data), self.reshaped


class _Flat(NamedTuple):
    """Views of all buffers as bytes. Making these anew in each step would take longer than the step."""

    buffers: list[torch.Tensor]
    marks: list[object]
    views: list[torch.Tensor]
    sizes: list[int]
    reshaped: str


class Buffers:
    def __init__(self, module: nn.Module, ignored: Collection[str], device: torch.device) -> None:
        self._module, self._ignored, self._device = module, ignored, device
        #: Each buffer's dict and key, by its name.
        self._places: dict[str, tuple[dict[str, Any], str]] = {}
        #: The names of all but running statistics, which a training forward does not read.
        self._inputs: list[str] = []
        #: Whether any of those is in the state dict.
        self.has_persistent_inputs = False
        self._stores: list[Collection[object]] = []
        self._stored = -1
        self._flat: _Flat | None = None
        self._initial: dict[str, Shape] = {}
        self.find_new()
        self._initial = {name: _shape(self._get(name)) for name in self._places}
        self.size = sum(map(_bytes, self._initial.values()))

    def __bool__(self) -> bool:
        return bool(self._places)

    @property
    def has_inputs(self) -> bool:
        return bool(self._inputs)

    def find_new(self) -> list[torch.Tensor]:
        """Follow the buffers that have appeared since the last look, and give them."""
        if sum(map(len, self._stores)) == self._stored:
            return []
        self._stores = [
            store for each in self._module.modules() for store in (own_buffers(each), own_children(each))
        ]
        self._stored = sum(map(len, self._stores))
        found = dict(self._module.named_buffers())
        new = [name for name in found if name not in self._places and name not in self._ignored]
        for name in new:
            self._follow(name)
        return [found[name] for name in new]

    def pack(self) -> Packed:
        self.find_new()
        if (flat := self._flat_views()) is not None:
            return Packed(torch.cat(flat.views) if flat.views else None, flat.reshaped)
        buffers = [buffer for buffer in map(self._get, self._order(self._places)) if buffer is not None]
        pieces = [as_bytes(buffer.detach().to(self._device)) for buffer in buffers if buffer.numel()]
        return Packed(torch.cat(pieces) if pieces else None, self._reshaped())

    def unpack(self, packed: Packed, just_packed: bool = False) -> None:
        """If the buffers were `just_packed`, nothing can have replaced one."""
        flat = self._flat if just_packed else self._flat_views()
        if flat is not None and flat.reshaped == packed.reshaped:
            if packed.data is not None:
                torch.split_with_sizes_copy(packed.data, flat.sizes, out=flat.views)
            return
        shapes = dict(self._initial)
        for name, shape in json.loads(packed.reshaped or "{}").items():
            shapes[name] = shape and (vars(torch)[shape[0]], tuple(shape[1]))
        start = 0
        for name in self._order(shapes):
            buffer, stop = self._reshape(name, shapes[name]), start + _bytes(shapes[name])
            if buffer is not None and packed.data is not None and stop > start:
                # Through `.data`, or a graph that saved the buffer would refuse its backward.
                buffer.data.copy_(packed.data[start:stop].clone().view(buffer.dtype).view(buffer.shape))
            start = stop

    def inputs(self) -> torch.Tensor:
        """A copy of the bytes of all that a forward may read."""
        buffers = [buffer for buffer in map(self._get, sorted(self._inputs)) if buffer is not None]
        pieces = [as_bytes(buffer.detach()).to(self._device) for buffer in buffers]
        return torch.cat(pieces) if pieces else torch.empty(0)

    def sample(self) -> torch.Tensor | None:
        """Some bytes of each buffer that a forward may read, on their way to the host."""
        buffers = [buffer for buffer in map(self._get, sorted(self._inputs)) if buffer is not None]
        # An odd stride meets every byte of a number.
        pieces = [as_bytes(b.detach())[:: b.nbytes // SAMPLED_BYTES | 1].to(self._device) for b in buffers]
        return torch.cat(pieces).to("cpu", non_blocking=True) if pieces else None

    def mend(self, earlier: Packed) -> None:
        """Go back to `earlier` in the buffers that a bad batch has filled with NaN or infinity."""
        now, broken = self.pack(), self._non_finite()
        if broken and now.label == earlier.label:
            self.unpack(earlier)
            mended = {
                name: buffer.clone()
                for name in broken - self._non_finite()
                if (buffer := self._get(name)) is not None
            }
            self.unpack(now)
            for name, values in mended.items():
                store, key = self._places[name]
                store[key].data.copy_(values)

    def _non_finite(self) -> set[str]:
        return {
            name
            for name in self._places
            if (each := self._get(name)) is not None and not each.isfinite().all()
        }

    def _follow(self, name: str) -> None:
        path, _, key = name.rpartition(".")
        owner = self._module.get_submodule(path)
        self._places[name], self._flat = (own_buffers(owner), key), None
        if not isinstance(owner, Norm):
            self._inputs.append(name)
            self.has_persistent_inputs |= key not in transient_buffers(owner)

    def _get(self, name: str) -> torch.Tensor | None:
        store, key = self._places[name]
        return store.get(key)

    def _order(self, names: Collection[str]) -> list[str]:
        """The same on all ranks, whenever each came across a new buffer."""
        return [*self._initial, *sorted(set(names).difference(self._initial))]

    def _reshaped(self) -> str:
        shapes = {name: _shape(self._get(name)) for name in self._order(self._places)}
        changed = {
            name: shape and [str(shape[0]).removeprefix("torch."), shape[1]]
            for name, shape in shapes.items()
            if shape != self._initial.get(name)
        }
        return json.dumps(changed) if changed else ""

    def _flat_views(self) -> _Flat | None:
        """None if some buffer cannot be viewed as bytes on the model's device."""
        buffers = [b for store, key in self._places.values() if (b := store.get(key)) is not None]
        # The old views keep their memory, so no other tensor can have its address.
        marks: list[object] = [list(map(mark, buffers)) for mark in _MARKS]
        if (
            (flat := self._flat) is None
            or marks != flat.marks
            or not all(map(operator.is_, buffers, flat.buffers))
        ):
            if not all(b.is_contiguous() and b.device == self._device and not b.is_conj() for b in buffers):
                self._flat = None
                return None
            ordered = map(self._get, self._order(self._places))
            views = [as_bytes(buffer.data) for buffer in ordered if buffer is not None and buffer.numel()]
            self._flat = _Flat(buffers, marks, views, list(map(len, views)), self._reshaped())
        return self._flat

    def _reshape(self, name: str, shape: Shape) -> torch.Tensor | None:
        """A buffer that only another rank's pass has made is left to this rank's next one."""
        if name not in self._places:
            return None
        if _shape(buffer := self._get(name)) != shape:
            device = self._device if buffer is None else buffer.device
            buffer = None if shape is None else torch.empty(shape[1], dtype=shape[0], device=device)
            store, key = self._places[name]
            store[key] = buffer
        return buffer


_MARKS = (torch.Tensor.data_ptr, torch.Tensor.size, torch.Tensor.is_contiguous)


def _shape(buffer: torch.Tensor | None) -> Shape:
    return None if buffer is None else (buffer.dtype, tuple(buffer.shape))


def _bytes(shape: Shape) -> int:
    return 0 if shape is None else torch.Size(shape[1]).numel() * shape[0].itemsize


def as_bytes(tensor: torch.Tensor) -> torch.Tensor:
    flat = tensor.resolve_conj().contiguous()
    return flat.as_strided((flat.numel(),), (1,)).view(torch.uint8)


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
        self.format = GradientFormat(self.parameters, wire_dtypes, bucket_caps, buffer_bytes)
        self.has_batch_norm = any(isinstance(m, BatchNorm) for m in module.modules())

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


def take_from_rank_0(buffers: list[torch.Tensor], group: dist.ProcessGroup, device: torch.device) -> None:
    for buffer in buffers:
        values = buffer.detach().to(device, copy=True).contiguous()
        dist.broadcast(values.view(-1).view(torch.uint8), dist.get_global_rank(group, 0), group)
        buffer.data.copy_(values)


@torch.no_grad()
def average_gradients(layout: Layout, group: dist.ProcessGroup) -> None:
    """For a backward on data of the script's own, such as a warm-up."""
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

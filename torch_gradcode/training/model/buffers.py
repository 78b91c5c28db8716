"""A model's buffers as one run of bytes, which can follow a gradient to other ranks."""

import json
import operator
from collections.abc import Collection
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn

from ...torch_internals.tensors import Norm, own_buffers, own_children, transient_buffers

#: A buffer's dtype and shape, or None while it is None.
Spec = tuple[torch.dtype, tuple[int, ...]] | None
SAMPLED_BYTES = 1024  # About this much of each buffer is compared between ranks.


class Packed(NamedTuple):
    data: torch.Tensor | None
    #: The buffers that are not shaped as they were at set-up, as JSON. Usually empty.
    reshaped: str = ""

    @property
    def label(self) -> tuple[int, str]:
        return 0 if self.data is None else len(self.data), self.reshaped


class _ByteViews(NamedTuple):
    """Views of all buffers as bytes. Making these anew in each step would take longer than the step."""

    buffers: list[torch.Tensor]
    placements: list[object]
    views: list[torch.Tensor]
    sizes: list[int]
    reshaped: str


class Buffers:
    def __init__(self, module: nn.Module, ignored: Collection[str], device: torch.device) -> None:
        self._module, self._ignored, self._device = module, ignored, device
        #: Each buffer's dict and key, by its name.
        self._places: dict[str, tuple[dict[str, Any], str]] = {}
        #: The buffers that a training forward may read: all but running statistics.
        self._inputs: list[str] = []
        #: Whether any such buffer is in the state dict.
        self.has_persistent_inputs = False
        #: All modules' dicts of buffers and of children, and their total length. A new buffer changes that.
        self._stores: list[Collection[object]] = []
        self._stored = -1
        self._flat: _ByteViews | None = None
        self.find_new()
        #: The buffers as they were at set-up, and their bytes in all.
        self._initial = {name: _spec(self._get(name)) for name in self._places}
        self.size = sum(map(_bytes, self._initial.values()))

    def __bool__(self) -> bool:
        return bool(self._places)

    @property
    def has_inputs(self) -> bool:
        return bool(self._inputs)

    def find_new(self) -> list[torch.Tensor]:
        """Return the buffers that were registered since the last call, and include them from now on."""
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
        """Overwrite the buffers. `just_packed` promises that none was replaced since `pack`."""
        flat = self._flat if just_packed else self._flat_views()
        if flat is not None and flat.reshaped == packed.reshaped:
            if packed.data is not None:
                torch.split_with_sizes_copy(packed.data.to(self._device), flat.sizes, out=flat.views)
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
        """A copy of the bytes of the buffers that a forward may read."""
        buffers = [buffer for buffer in map(self._get, sorted(self._inputs)) if buffer is not None]
        pieces = [as_bytes(buffer.detach()).to(self._device) for buffer in buffers]
        return torch.cat(pieces) if pieces else torch.empty(0)

    def sample(self) -> torch.Tensor | None:
        """Some bytes of each buffer that a forward may read, on their way to the host."""
        buffers = [buffer for buffer in map(self._get, sorted(self._inputs)) if buffer is not None]
        # With an odd stride, the sample includes every byte position of a number.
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
        """An order that is the same on all ranks, even if they found new buffers at different times."""
        return [*self._initial, *sorted(set(names).difference(self._initial))]

    def _reshaped(self) -> str:
        shapes = {name: _spec(self._get(name)) for name in self._order(self._places)}
        changed = {
            name: shape and [str(shape[0]).removeprefix("torch."), shape[1]]
            for name, shape in shapes.items()
            if shape != self._initial.get(name)
        }
        return json.dumps(changed) if changed else ""

    def _flat_views(self) -> _ByteViews | None:
        """None if some buffer cannot be viewed as bytes on the model's device."""
        buffers = [b for store, key in self._places.values() if (b := store.get(key)) is not None]
        # Addresses can be compared, since the old views keep their memory from being given to another tensor.
        placements: list[object] = [list(map(read, buffers)) for read in _PLACEMENT]
        if (
            (flat := self._flat) is None
            or placements != flat.placements
            or not all(map(operator.is_, buffers, flat.buffers))
        ):
            if not all(b.is_contiguous() and b.device == self._device and not b.is_conj() for b in buffers):
                self._flat = None
                return None
            ordered = map(self._get, self._order(self._places))
            views = [as_bytes(buffer.data) for buffer in ordered if buffer is not None and buffer.numel()]
            self._flat = _ByteViews(buffers, placements, views, list(map(len, views)), self._reshaped())
        return self._flat

    def _reshape(self, name: str, spec: Spec) -> torch.Tensor | None:
        """Give a buffer this dtype and shape. One that this rank lacks is left for its next pass to make."""
        if name not in self._places:
            return None
        if _spec(buffer := self._get(name)) != spec:
            device = self._device if buffer is None else buffer.device
            buffer = None if spec is None else torch.empty(spec[1], dtype=spec[0], device=device)
            store, key = self._places[name]
            store[key] = buffer
        return buffer


_PLACEMENT = (torch.Tensor.data_ptr, torch.Tensor.size, torch.Tensor.is_contiguous)


def _spec(buffer: torch.Tensor | None) -> Spec:
    return None if buffer is None else (buffer.dtype, tuple(buffer.shape))


def _bytes(spec: Spec) -> int:
    return 0 if spec is None else torch.Size(spec[1]).numel() * spec[0].itemsize


def as_bytes(tensor: torch.Tensor) -> torch.Tensor:
    flat = tensor.resolve_conj().contiguous()
    return flat.as_strided((flat.numel(),), (1,)).view(torch.uint8)


def take_from_rank_0(buffers: list[torch.Tensor], group: dist.ProcessGroup, device: torch.device) -> None:
    for buffer in buffers:
        values = buffer.detach().to(device, copy=True).contiguous()
        dist.broadcast(values.view(-1).view(torch.uint8), dist.get_global_rank(group, 0), group)
        buffer.data.copy_(values)

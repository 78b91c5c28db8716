"""A model's buffers as one run of bytes, and back. Modules may replace, reshape or drop a buffer."""

import json
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import nn

#: For each buffer its dtype and shape, or None while it is None.
Shapes = list[tuple[torch.dtype, tuple[int, ...]] | None]


class Packed(NamedTuple):
    data: torch.Tensor | None
    #: The buffers that are not shaped as they were at set-up, as JSON. Usually empty.
    reshaped: str = ""

    @property
    def label(self) -> tuple[int, str]:
        return 0 if self.data is None else len(self.data), self.reshaped


class Buffers:
    def __init__(self, module: nn.Module, ignored: Collection[str], device: torch.device) -> None:
        self._device = device
        self._places = [
            (module.get_submodule(name.rpartition(".")[0]), name.rpartition(".")[2])
            for name, _ in module.named_buffers()
            if name not in ignored
        ]
        self._initial = _shapes(self._current())
        self.size = sum(_bytes(shape) for shape in self._initial)

    def __bool__(self) -> bool:
        return bool(self._places)

    def pack(self) -> Packed:
        buffers = self._current()
        shapes = _shapes(buffers)
        pieces = [_as_bytes(b.detach().to(self._device)) for b in buffers if b is not None and b.numel()]
        reshaped = {
            at: shape and [str(shape[0]).removeprefix("torch."), shape[1]]
            for at, shape in enumerate(shapes if shapes != self._initial else ())
            if shape != self._initial[at]
        }
        return Packed(torch.cat(pieces) if pieces else None, json.dumps(reshaped) if reshaped else "")

    def unpack(self, packed: Packed) -> None:
        shapes = list(self._initial)
        for at, shape in json.loads(packed.reshaped).items() if packed.reshaped else ():
            shapes[int(at)] = shape and (vars(torch)[shape[0]], tuple(shape[1]))
        buffers = self._current()
        if _shapes(buffers) != shapes:
            buffers = [self._reshape(*each) for each in zip(self._places, buffers, shapes, strict=True)]
        if packed.data is None:
            return
        targets, sources = [], []
        for buffer, source in zip(buffers, packed.data.split(list(map(_bytes, shapes))), strict=True):
            if buffer is None or not len(source):
                continue
            # Through `.data`, or a graph that saved the buffer would refuse its backward.
            if buffer.is_contiguous() and buffer.device == source.device:
                targets.append(_as_bytes(buffer.data))
                sources.append(source)
            else:
                buffer.data.copy_(source.clone().view(buffer.dtype).view(buffer.shape))
        if targets:
            torch._foreach_copy_(targets, sources)

    def _current(self) -> list[torch.Tensor | None]:
        return [owner._buffers.get(name) for owner, name in self._places]

    def _reshape(
        self,
        place: tuple[nn.Module, str],
        buffer: torch.Tensor | None,
        shape: tuple[torch.dtype, tuple[int, ...]] | None,
    ) -> torch.Tensor | None:
        if _shapes([buffer]) != [shape]:
            device = self._device if buffer is None else buffer.device
            buffer = None if shape is None else torch.empty(shape[1], dtype=shape[0], device=device)
            place[0]._buffers[place[1]] = buffer
        return buffer


def _shapes(buffers: list[torch.Tensor | None]) -> Shapes:
    return [None if buffer is None else (buffer.dtype, buffer.shape) for buffer in buffers]


def _bytes(shape: tuple[torch.dtype, tuple[int, ...]] | None) -> int:
    return 0 if shape is None else torch.Size(shape[1]).numel() * shape[0].itemsize


def _as_bytes(tensor: torch.Tensor) -> torch.Tensor:
    flat = tensor.resolve_conj().contiguous()
    return flat.as_strided((flat.numel(),), (1,)).view(torch.uint8)

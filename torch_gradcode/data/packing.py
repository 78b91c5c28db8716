"""Moving uncollated samples between processes, with all their tensors packed into one."""

import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset

from ..torch_internals.tensors import tree_flatten, tree_unflatten
from .meter import LoadMeter

_ALIGNMENT = 16

#: The samples' structure and leaves, where in `memory` each tensor lies, and `memory`.
PackedSamples = tuple[Any, list[Any], dict[int, tuple[int, torch.dtype, torch.Size]], torch.Tensor]


class StreamReader:
    """Reads a stream's samples, in DataLoader workers if the options ask for any.

    The workers send packs of `size` samples. They cannot collate, since the size of a pass is fixed only when
    its step begins.
    """

    def __init__(self, dataset: IterableDataset[Any], size: int, options: dict[str, Any]) -> None:
        self._dataset = dataset
        self._generator = torch.Generator()
        # The DataLoader is made even without workers, because it checks the options.
        self._loader = DataLoader(dataset, size, collate_fn=_Packer(), generator=self._generator, **options)
        self.has_workers = self._loader.num_workers > 0
        self.meter = LoadMeter(self._loader.num_workers)

    def read(self, seed: int) -> Iterator[Any]:
        self._generator.manual_seed(seed)
        if not self.has_workers:
            yield from self._dataset
            return
        packs, depth = iter(self._loader), self._loader.num_workers * (self._loader.prefetch_factor or 1)
        # A worker begins a pack once it has ended its last one and the DataLoader has asked for another.
        # `asked` holds the times of those requests.
        asked = deque([time.monotonic()] * depth)
        for packed, free_since, ended in packs:
            asked.append(time.monotonic())
            samples = unpack(packed)
            self.meter.add(len(samples), max(0.0, ended - max(free_since, asked.popleft())), 0.0)
            yield from samples


class _Packer:
    """A worker's `collate_fn`. It sends each pack with the times at which the last and this one were done."""

    _ended = 0.0

    def __call__(self, samples: list[Any]) -> tuple[PackedSamples, float, float]:
        packed, before, self._ended = pack(samples), self._ended, time.monotonic()
        return packed, before, self._ended


def unpack(packed: PackedSamples) -> list[Any]:
    structure, leaves, places, memory = packed
    for at, (start, dtype, shape) in places.items():
        leaves[at] = memory[start : start + shape.numel() * dtype.itemsize].view(dtype).view(shape)
    samples: list[Any] = tree_unflatten(leaves, structure)
    return samples


def pack(samples: list[Any]) -> PackedSamples:
    """Copy all tensors into one, since each tensor that is sent holds a file descriptor on its way."""
    leaves, structure = tree_flatten(samples)
    places, size = {}, 0
    for at, leaf in enumerate(leaves):
        if (
            type(leaf) is torch.Tensor
            and leaf.layout == torch.strided
            and leaf.numel()
            and not leaf.is_quantized
        ):
            places[at] = (size, leaf.dtype, leaf.shape)
            size += -(-leaf.nbytes // _ALIGNMENT) * _ALIGNMENT
    memory = torch.empty(size, dtype=torch.uint8)
    for at, (start, dtype, shape) in places.items():
        memory[start : start + leaves[at].nbytes].view(dtype).view(shape).copy_(leaves[at].detach())
        leaves[at] = None
    return structure, leaves, places, memory

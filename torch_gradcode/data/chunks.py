"""Reading a stream's single samples, also through DataLoader's workers."""

from collections.abc import Iterator
from typing import Any

import torch
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten
from torch.utils.data import DataLoader, IterableDataset

_ALIGNMENT = 16

#: The samples' structure and leaves, where in `memory` each tensor lies, and `memory`.
Chunk = tuple[TreeSpec, list[Any], dict[int, tuple[int, torch.dtype, torch.Size]], torch.Tensor]


class ChunkReader:
    """Workers send chunks, not batches: a pass's size is settled only when its step begins."""

    def __init__(self, dataset: IterableDataset[Any], size: int, options: dict[str, Any]) -> None:
        self._dataset = dataset
        self._generator = torch.Generator()
        # Made in any case, so that DataLoader checks the options.
        self._loader = DataLoader(dataset, size, collate_fn=_pack, generator=self._generator, **options)

    def read(self, seed: int) -> Iterator[Any]:
        self._generator.manual_seed(seed)
        if not self._loader.num_workers:
            yield from self._dataset
            return
        for structure, leaves, places, memory in self._loader:
            for at, (start, dtype, shape) in places.items():
                leaves[at] = memory[start : start + shape.numel() * dtype.itemsize].view(dtype).view(shape)
            yield from tree_unflatten(leaves, structure)


def _pack(samples: list[Any]) -> Chunk:
    """All tensors in one: each would otherwise hold a file descriptor on its way."""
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

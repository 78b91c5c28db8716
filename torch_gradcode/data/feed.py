"""Loading a rank's passes: in its own process, or ahead of time in workers."""

import contextlib
import copy
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader, TensorDataset, default_collate

from ..protocol.messages import Loading
from ..torch_internals.tensors import tree_leaves
from .meter import LoadMeter
from .prefetch import Forecast, Prefetcher
from .worker import Keys


class _Requests:
    """An endless batch sampler that gives whatever was asked for last."""

    keys: Keys

    def __iter__(self) -> Iterator[Keys]:
        while True:
            yield self.keys


class Feed:
    def __init__(self, dataset: Any, options: dict[str, Any]) -> None:
        """`options` are a DataLoader's."""
        self._generator = torch.Generator()
        # With its own generator, a DataLoader leaves the model's random numbers alone.
        self._options = {**options, "generator": self._generator}
        self._requests = _Requests()
        self._loader = DataLoader(dataset, batch_sampler=self._requests, **self._options)
        self._batches: Iterator[Any] | None = None
        self._meter = LoadMeter(self._loader.num_workers)
        self._prefetcher: Prefetcher | None = None
        self._spare: list[Any] = []

    @property
    def has_workers(self) -> bool:
        return self._loader.num_workers > 0

    def begin(self, seed: int, first: int, length: int, forecast: Forecast) -> None:
        """Start on the batches `first:length`."""
        self.end()
        self._generator.manual_seed(seed)
        if self.has_workers:
            self._prefetcher = self._prefetcher or Prefetcher(self._loader, self._options, self._meter)
            self._prefetcher.begin(first, length, forecast)

    def forget_spare(self) -> None:
        self._spare.clear()

    def end(self) -> None:
        if self._prefetcher is not None and self._loader.persistent_workers:
            self._prefetcher.rest()
        elif self._prefetcher is not None:
            self._prefetcher.close()
            self._prefetcher = None

    def reach(self, index: int) -> None:
        """The loop has come to this batch."""
        if self._prefetcher is not None:
            self._prefetcher.reach(index)

    def loading(self) -> Loading | None:
        return None if self._prefetcher is None else self._prefetcher.loading()

    def load(self, keys: Keys) -> Any:
        if self._prefetcher is not None:
            return self._prefetcher.load(keys)
        if self.has_workers:  # For a step that the script kept beyond its loop.
            return next(self.read([keys], self._generator.initial_seed()))
        if _can_take_rows(self._loader, keys):
            # Indexing and stacking each sample takes ten times as long, while the device waits.
            rows, dataset = torch.tensor(keys, device="cpu"), self._loader.dataset
            assert isinstance(dataset, TensorDataset)
            return [tensor.index_select(0, rows) for tensor in dataset.tensors]
        self._requests.keys = keys
        if self._batches is None:
            self._batches = iter(self._loader)
        return next(self._batches)

    def read(self, batches: Iterable[Keys], seed: int) -> Iterator[Any]:
        """Beside any prefetching, with workers of its own."""
        options = {
            **self._options,
            "generator": torch.Generator().manual_seed(seed),
            "persistent_workers": False,
        }
        return iter(DataLoader(self._loader.dataset, batch_sampler=batches, **options))

    def spare(self, candidates: Iterable[Keys], several: bool) -> Any:
        """The batch for discarded passes: loaded once, and copied in case the loop changes it.

        It is the first that loads and, if need be, still holds `several` samples after `collate_fn`.
        """
        if not self._spare:
            *tried, last = candidates
            for keys in tried:
                with contextlib.suppress(Exception):
                    if _holds_several(batch := self.load(keys)) or not several:
                        break
            else:
                batch = self.load(last)
            self._spare.append(batch)
        return copy.deepcopy(self._spare[0])


def _can_take_rows(loader: DataLoader[Any], keys: Keys) -> bool:
    """Whether the batch is just some rows of tensors."""
    dataset = loader.dataset
    return (
        type(dataset) is TensorDataset
        and loader.collate_fn is default_collate
        and not loader.pin_memory
        and all(
            type(tensor) is torch.Tensor
            and tensor.is_cpu
            and tensor.layout == torch.strided
            and tensor.is_contiguous()
            for tensor in dataset.tensors
        )
        and set(map(type, keys)) == {int}
        and min(keys) >= 0
    )


def _holds_several(batch: Any) -> bool:
    leaves = [leaf for leaf in tree_leaves(batch) if leaf is not None]
    lengths = [len(leaf) for leaf in leaves if isinstance(leaf, torch.Tensor) and leaf.dim()]
    return max(lengths) > 1 if lengths else bool(leaves)

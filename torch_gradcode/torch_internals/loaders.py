"""Standing between a DataLoader and its sampler, for which torch has no public way."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from .names import find

find("torch.utils.data:DataLoader._get_iterator")


def loads_by_index(loader: object) -> bool:
    """Whether each batch is just what the dataset and `collate_fn` make of the sampler's next indices."""
    kind: Any = type(loader)
    return (
        isinstance(loader, DataLoader)
        and getattr(kind, "__iter__", None) is DataLoader.__iter__
        and kind._get_iterator is DataLoader._get_iterator
        and not isinstance(loader.dataset, IterableDataset)
        and loader.in_order
    )


def sampler_of(loader: DataLoader[Any]) -> Iterable[Any]:
    """It yields the indices of one batch at a time."""
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


@contextlib.contextmanager
def sampling_through(loader: DataLoader[Any], sampler: Iterable[Any]) -> Iterator[None]:
    """An iteration that begins within this takes all its indices from `sampler`."""

    def install(value: Iterable[Any]) -> None:
        vars(loader)["sampler" if loader.batch_sampler is None else "batch_sampler"] = value
        # Persistent workers keep their iterator, and it keeps the sampler.
        if loader._iterator is not None:
            loader._iterator._index_sampler = value

    own = sampler_of(loader)
    install(sampler)
    try:
        yield
    finally:
        install(own)

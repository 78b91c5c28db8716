"""The order of the samples as a user's sampler gives it, drawn a whole epoch at a time."""

import contextlib
import copy
import operator
import random
import zlib
from collections.abc import Iterable, Mapping, Sized
from itertools import accumulate, islice
from typing import Any

import numpy as np
import torch
from torch.utils.data import DistributedSampler

from ..protocol.messages import Shape
from .schedule import BatchSchedule, InPieces, Piece

SAME_ORDER = (
    "A sampler gives the global order, so it must be the same on every rank: seed it alike, as with "
    "generator=torch.Generator().manual_seed(0), and do not split it by rank (num_replicas=1, rank=0)."
)
#: A sampler without a length is taken to be endless once it is this far beyond ten times the dataset.
ENDLESS = 1 << 22


class SharedRandom:
    """Within it, the global generators of Python, numpy and torch follow `seed`, from where they left off.

    Outside it they differ between ranks, if only because late ranks run other passes.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._inside: tuple[Any, ...] | None = None

    def __enter__(self) -> None:
        self._outside = _states()
        if self._inside is not None:
            _restore(*self._inside)
            return
        random.seed(self._seed)
        np.random.seed(self._seed % 2**32)
        torch.default_generator.manual_seed(self._seed % 2**64)

    def __exit__(self, *_: object) -> None:
        self._inside = _states()
        _restore(*self._outside)


def _states() -> tuple[Any, ...]:
    return random.getstate(), np.random.get_state(), torch.get_rng_state()


def _restore(python: Any, numpy: Any, own: torch.Tensor) -> None:
    random.setstate(python)
    np.random.set_state(numpy)
    torch.set_rng_state(own)


class SampledSchedule(BatchSchedule):
    """`sampler` yields the dataset's keys or, if `batched`, lists of them."""

    def __init__(
        self, dataset: Any, partitions: int, sampler: Iterable[Any], batched: bool, **settings: Any
    ) -> None:
        self._name = "batch_sampler" if batched else "sampler"
        if not isinstance(sampler, Iterable):
            raise ValueError(f"{self._name} is a {type(sampler).__name__}: pass an iterable of indices.")
        self._most = settings["batch_size"]
        super().__init__(dataset, partitions, **{**settings, "batch_size": self._most or 1})
        self._sampler, self._batched, self._drop_last = sampler, batched, settings["drop_last"]
        # A BatchSampler has no set_epoch, but the sampler within it may.
        chain = (sampler, getattr(sampler, "sampler", None))
        self._dated: Any = next((each for each in chain if hasattr(each, "set_epoch")), None)
        self._its_epoch = getattr(self._dated, "epoch", None)
        self.dealt = type(sampler).__iter__ is DistributedSampler.__iter__
        self._given: list[tuple[Piece, ...] | None] = []
        self._draws = 0
        self._keys: list[Any] = []
        self._starts = [0]
        self.set_epoch(0)

    def set_epoch(self, epoch: int) -> None:
        if epoch == self.epoch and not self.set_by_user():
            return
        drawn = self._draw(epoch)
        if self._batched:
            sizes = [len(batch) for batch in drawn if batch]
            self._given = [batch.pieces if isinstance(batch, InPieces) else None for batch in drawn if batch]
            drawn = [key for batch in drawn for key in batch]
            if self._most not in (None, 1) and max(sizes, default=0) > self._most:
                raise ValueError(
                    f"batch_sampler gave a batch of {max(sizes)}, but batch_size={self._most}. Its batches "
                    "are the global ones: leave batch_size out."
                )
        else:
            full, rest = divmod(len(drawn), self.batch_size)
            sizes = [self.batch_size] * full + [rest] * bool(rest and not self._drop_last)
        if not sizes:
            raise ValueError(
                f"{self._name} gave {len(drawn)} indices for epoch {epoch}, which make no batch. Pass one "
                "that can be iterated in every epoch, such as a list, and that fills a batch."
            )
        self.epoch, self.length = epoch, len(sizes)
        self._keys, self._starts = [_plain(key) for key in drawn], [0, *accumulate(sizes)]
        self.order_digest = zlib.crc32(repr((self._keys, sizes)).encode())

    def shape(self, index: int) -> Shape:
        return Shape(self._starts[index + 1] - self._starts[index])

    def pieces(self, index: int, size: int, ranks: int, micro: int | None) -> tuple[Piece, ...]:
        return (self._batched and self._given[index]) or super().pieces(index, size, ranks, micro)

    def padded(self, shape: Shape, ranks: int) -> Shape:
        return shape if self._batched else super().padded(shape, ranks)

    def spare_keys(self, count: int) -> list[Any]:
        return [self._keys[at % len(self._keys)] for at in range(count)]

    def saved(self, epoch: int) -> dict[str, Any]:
        begun = epoch == self.epoch
        return {"draws": self._draws - begun, "order": self.order_digest if begun else None}

    def resume(self, saved: Mapping[str, Any]) -> None:
        epoch, draws = saved["epoch"], saved.get("draws", 0)
        # Without set_epoch, an order may depend on all earlier ones, as through the sampler's generator.
        while self._dated is None and self._draws < draws:
            self._draw(max(0, epoch - draws + self._draws))
            self.epoch = -1
        if saved["index"]:
            self.set_epoch(epoch)
        super().resume(saved)

    def _batch(self, index: int, start: int, stop: int) -> list[Any]:
        offset = self._starts[index]
        return [self._keys[at % len(self._keys)] for at in range(offset + start, offset + stop)]

    def set_by_user(self) -> bool:
        """The script still calls the sampler's own set_epoch, and that takes precedence."""
        return bool(getattr(self._dated, "epoch", None) != self._its_epoch)

    def _draw(self, epoch: int) -> list[Any]:
        with SharedRandom(self._seed + epoch):
            if self._dated is not None and not self.set_by_user():
                self._dated.set_epoch(epoch)
            sampler = _whole(self._sampler)
            limit = ENDLESS + 10 * self.samples
            with contextlib.suppress(TypeError):  # A BatchSampler has a length only if its sampler does.
                limit += len(sampler) if isinstance(sampler, Sized) else 0
            drawn, count = [], 0
            for each in islice(sampler, limit):
                if self._batched and not isinstance(each, Iterable):
                    raise ValueError(f"batch_sampler gave {each!r}, not a list of indices. Use sampler=.")
                drawn.append(list(each) if self._batched and not isinstance(each, InPieces) else each)
                count += max(1, len(drawn[-1])) if self._batched else 1
                if count >= limit and (len(drawn) == limit or not isinstance(sampler, Sized)):
                    raise ValueError(
                        f"{self._name} did not end after {count} indices. Make it end after an epoch's "
                        "worth, and loop over epochs. If it does end, give it a __len__."
                    )
        self._draws += 1
        self._its_epoch = getattr(self._dated, "epoch", None)
        return drawn


def _whole(sampler: Any) -> Any:
    """For a DistributedSampler, the order that it deals out to the ranks."""
    if type(sampler).__iter__ is not DistributedSampler.__iter__:
        return sampler
    whole = copy.copy(sampler)
    whole.num_replicas, whole.rank, whole.num_samples = 1, 0, sampler.total_size
    return whole


def _plain(key: Any) -> Any:
    """Integers of numpy and torch as Python's. A dataset may have keys of other kinds too."""
    try:
        return operator.index(key)
    except TypeError:
        return key

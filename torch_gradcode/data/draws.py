"""One epoch of the script's sampler, drawn ahead of the DataLoader that reads it."""

import copy
import operator
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils.data import BatchSampler, DistributedSampler

from ..torch_internals.loaders import loads_by_index
from ..torch_internals.tensors import version
from .accelerate import changed_copy, is_seeded_shard, seeded_shards, unprepared
from .randomness import generator_stamps

#: A batch's indices, or the one key of a loader that does no batching.
Indices = Any


def chain(sampler: Any) -> list[Any]:
    """A sampler, and those that it wraps."""
    inner = getattr(sampler, "batch_sampler", None)
    inner = getattr(sampler, "sampler", None) if inner is None else inner
    return [sampler] if inner is None or inner is sampler else [sampler, *chain(inner)]


def attributes(owner: Any) -> dict[str, object]:
    """For each attribute, a stamp that changes when it is assigned, or as a tensor is changed in place."""

    def stamp(value: Any) -> object:
        if isinstance(value, torch.Tensor) and not value.is_inference():
            return id(value), version(value)
        return value if isinstance(value, int | float | str) else id(value)

    return {name: stamp(value) for name, value in getattr(owner, "__dict__", {}).items()}


def as_numbers(indices: Indices) -> int | list[int]:
    """As another rank gets them. Raises TypeError for any other kind of key."""
    if isinstance(indices, torch.Tensor | np.ndarray):
        indices = indices.tolist()
    return list(map(operator.index, indices)) if isinstance(indices, list) else operator.index(indices)


class Draws:
    """It takes the sampler's place for the DataLoader, and passes over the batches that are forgotten."""

    def __init__(self, sampler: Iterable[Indices], vets: bool) -> None:
        """If it `vets`, it watches whether the sampler shares a global generator with the script."""
        self._sampler = sampler
        #: How many batches have been drawn, and whether these are all.
        self.count, self.ended = 0, False
        #: A digest of the first.
        self.order = 0
        #: The numbers of the batches that the DataLoader is loading, and of the next that it may get.
        self.given: deque[int] = deque()
        self.cursor = 0
        self._source: Iterator[Indices] = iter(())
        self._drawn: dict[int, Indices] = {}
        self._forgotten = 0
        #: torch's own samplers settle their order as they begin.
        self._watched = [each for each in chain(sampler) if not type(each).__module__.startswith("torch.")]
        self._settings: list[dict[str, object]] = []
        self._generators: list[bytes] | None = [] if vets else None
        #: The global generators that the sampler has drawn from after its first batch, and that others have.
        self._used_here, self._used_elsewhere = set[int](), set[int]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)

    def __len__(self) -> int:
        return len(self._sampler)  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[Indices]:
        self._source = iter(self._sampler)
        return self._give()

    def has(self, number: int) -> bool:
        while self.count <= number and not self.ended:
            self._draw()
        return number < self.count

    def indices(self, number: int) -> Indices:
        return self._drawn[number]

    def forget(self, before: int) -> None:
        """No batch with a lower number will be asked for."""
        for number in range(self._forgotten, min(before, self.count)):
            del self._drawn[number]
        self._forgotten = max(self._forgotten, before)

    def changed_setting(self) -> str | None:
        """An attribute of the sampler that the script has changed since the latest draw."""
        for sampler, before in zip(self._watched, self._settings, strict=False):
            for name, stamp in attributes(sampler).items():
                if name != "epoch" and before.get(name, stamp) != stamp:
                    return f"{type(sampler).__name__}.{name}"
        return None

    def obstacle(self) -> str | None:
        """Why drawing further ahead than the DataLoader does would change the run, if it would."""
        self._generators = None
        if self._used_here & self._used_elsewhere:
            return "its sampler draws each batch from a global generator that the script uses too"
        if any(hasattr(each, "state_dict") for each in self._watched):
            return "its sampler keeps its own place, which drawing ahead would move"
        return None

    def _give(self) -> Iterator[Indices]:
        while self.has(number := self.cursor):
            self.cursor += 1
            if number >= self._forgotten:
                self.given.append(number)
                yield self._drawn[number]

    def _draw(self) -> None:
        self._note_generators(self._used_elsewhere)
        drawn = list(islice(self._source, 1))
        self._note_generators(self._used_here if self.count else set())
        self._settings = list(map(attributes, self._watched))
        if not drawn:
            self.ended = True
            return
        if not self.count:
            self.order = zlib.crc32(repr(drawn[0]).encode())
        if self.count >= self._forgotten:
            # Some samplers fill the same list again for each batch.
            self._drawn[self.count] = copy.copy(drawn[0])
        self.count += 1

    def _note_generators(self, used: set[int]) -> None:
        if self._generators is not None:
            now = generator_stamps()
            used.update(at for at, before in enumerate(self._generators) if before != now[at])
            self._generators = now


def dealt_digest(sampler: Any) -> int:
    """Of the order that a DistributedSampler deals out. Only its padding depends on the number of ranks."""
    return zlib.crc32(repr((len(sampler.dataset), sampler.shuffle, sampler.seed + sampler.epoch)).encode())


class DealtOrder:
    """Some samplers deal one order out by rank, so that any rank can work out an absent one's batches.

    Those are a DistributedSampler, and Accelerate's shard of an order that follows from a seed and the epoch.
    Make this before the epoch's first batch is drawn.
    """

    def __init__(self, loader: Any, rank: int, ranks: int) -> None:
        #: A digest of all the sampler's settings but the rank. 0 for any other sampler.
        self.pattern = 0
        #: The order of all ranks together, and how many of its samples their batches of one number hold.
        self.whole: tuple[int, int] | None = None
        #: Whether the loader itself promises that all ranks share one dataset and one order.
        self.is_promised = False
        self._orders: dict[int, np.ndarray] = {}
        plain = unprepared(loader)[0]
        batches: Any = plain.batch_sampler if loads_by_index(plain) else None
        kind: Any = type(getattr(batches, "sampler", None))
        settings: object
        if is_seeded_shard(loader) and loader.batch_sampler.num_processes == ranks:
            settings, self._size, self._sampler_of = seeded_shards(loader)
            self.is_promised = True
        elif type(batches) is BatchSampler and getattr(kind, "__iter__", None) is DistributedSampler.__iter__:
            own, self._size = changed_copy(batches.sampler), batches.batch_size
            # In a sharded replica, several of the sampler's ranks in a row are the members of one of ours.
            width, rest = divmod(own.num_replicas, ranks)
            if rest or own.rank // width != rank:
                return
            member = own.rank % width
            settings = own.seed, own.epoch, own.shuffle, own.total_size, self._size, batches.drop_last, member
            self._sampler_of = lambda other: changed_copy(own, rank=other * width + member)
            self.whole = dealt_digest(own), self._size * own.num_replicas
        else:
            return
        self.pattern = 1 + zlib.crc32(repr(settings).encode())

    def indices(self, rank: int, number: int) -> list[int]:
        if rank not in self._orders:
            self._orders[rank] = np.fromiter(self._sampler_of(rank), np.int64)
        return self._orders[rank][number * self._size : (number + 1) * self._size].tolist()

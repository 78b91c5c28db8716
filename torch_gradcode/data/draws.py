"""One epoch of the script's sampler, drawn ahead of the DataLoader that reads it."""

import copy
import math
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
#: `stamp` ignores the contents of containers with more entries than this, which would take too long to read.
LARGEST_STAMPED = 1 << 21


def chain(sampler: Any) -> list[Any]:
    """A sampler, and those that it wraps."""
    inner = getattr(sampler, "batch_sampler", None)
    inner = getattr(sampler, "sampler", None) if inner is None else inner
    return [sampler] if inner is None or inner is sampler else [sampler, *chain(inner)]


def is_distributed(sampler: Any) -> bool:
    """Whether the sampler deals out its order exactly as a DistributedSampler does."""
    return getattr(type(sampler), "__iter__", None) is DistributedSampler.__iter__


def stamp(value: Any, contents: bool = False) -> object:
    """A value that changes when `value` is replaced or, if it is a tensor, changed in place.

    With `contents`, the stamp also changes when an array, a list or a dict is changed in place.
    """
    if isinstance(value, torch.Tensor) and not value.is_inference():
        return id(value), version(value)
    if contents and isinstance(value, np.ndarray) and value.size <= LARGEST_STAMPED:
        return id(value), zlib.crc32(value.tobytes())
    if contents and isinstance(value, list | dict) and len(value) <= LARGEST_STAMPED:
        entries = tuple(value.values() if isinstance(value, dict) else value)
        try:
            return id(value), hash(entries)
        except TypeError:  # The entries cannot be hashed, as when they are lists themselves.
            return id(value), hash(tuple(map(id, entries)))
    if isinstance(value, float) and math.isnan(value):
        return "nan"  # NaN differs from itself, and would always look changed.
    return value if isinstance(value, int | float | str) else id(value)


def attributes(owner: Any, contents: bool = False) -> dict[str, object]:
    """The `stamp` of each attribute."""
    return {name: stamp(value, contents) for name, value in getattr(owner, "__dict__", {}).items()}


def as_numbers(indices: Indices) -> int | list[int]:
    """The indices as plain integers, for another rank. Raises TypeError for any other kind of key."""
    if isinstance(indices, torch.Tensor | np.ndarray):
        indices = indices.tolist()
    return list(map(operator.index, indices)) if isinstance(indices, list) else operator.index(indices)


class Draws:
    """Stands in for the DataLoader's sampler, and keeps each batch's indices under the batch's number.

    The DataLoader gets the batches in order, except for those that have been forgotten.
    """

    def __init__(self, sampler: Iterable[Indices], on_trial: bool) -> None:
        """While `on_trial`, each draw is checked for reasons not to draw ahead. `obstacle` ends the trial."""
        self._sampler = sampler
        #: How many batches have been drawn, and whether these are all.
        self.count, self.ended = 0, False
        #: A digest of the first batch's indices, which stands for the epoch's order.
        self.order = 0
        #: The numbers of the batches that the DataLoader is loading, and the number of the next one for it.
        self.given: deque[int] = deque()
        self.cursor = 0
        self._source: Iterator[Indices] = iter(())
        self._drawn: dict[int, Indices] = {}
        self._forgotten = 0
        #: The samplers whose attributes are watched. Torch's own are not, since they fix their order as they
        #: begin, and a later change to them does no harm.
        self._watched = [each for each in chain(sampler) if not type(each).__module__.startswith("torch.")]
        self._on_trial = on_trial
        #: The stamps of the watched samplers' attributes, and of the global generators, after the last draw.
        self._settings: list[dict[str, object]] = []
        self._generators: list[bytes] = []
        #: The global generators that the sampler has used after its first batch, and those that the script
        #: has used between two draws.
        self._used_here, self._used_elsewhere = set[int](), set[int]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)

    def __len__(self) -> int:
        return len(self._sampler)  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[Indices]:
        self._source = iter(self._sampler)
        return self._give()

    def has(self, number: int) -> bool:
        """Whether the epoch has this batch. The sampler is drawn as far as it takes to tell."""
        while self.count <= number and not self.ended:
            self._draw()
        return number < self.count

    def indices(self, number: int) -> Indices:
        return self._drawn[number]

    def forget(self, before: int) -> None:
        """Drop the indices of the batches below `before`, which will not be asked for again."""
        for number in range(self._forgotten, min(before, self.count)):
            del self._drawn[number]
        self._forgotten = max(self._forgotten, before)

    def changed_setting(self) -> str | None:
        """An attribute of the sampler that the script has changed since the latest draw."""
        for sampler, before in zip(self._watched, self._settings, strict=False):
            for name, now in attributes(sampler, contents=self._on_trial).items():
                if name != "epoch" and before.get(name, now) != now:
                    return f"{type(sampler).__name__}.{name}"
        return None

    def obstacle(self) -> str | None:
        """End the trial. Returns why drawing further ahead than the DataLoader would change the run."""
        self._on_trial = False
        self._note_settings()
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
        self._note_settings()
        if not drawn:
            self.ended = True
            return
        if not self.count:
            self.order = zlib.crc32(repr(drawn[0]).encode())
        if self.count >= self._forgotten:
            # Some samplers fill the same list again for each batch.
            self._drawn[self.count] = copy.copy(drawn[0])
        self.count += 1

    def _note_settings(self) -> None:
        self._settings = [attributes(each, contents=self._on_trial) for each in self._watched]

    def _note_generators(self, used: set[int]) -> None:
        """Add to `used` the global generators that have moved since the last call."""
        if self._on_trial:
            now = generator_stamps()
            used.update(at for at, before in enumerate(self._generators) if before != now[at])
            self._generators = now


def dealt_digest(sampler: Any) -> int:
    """A digest of the order that a DistributedSampler deals out, whatever the number of ranks."""
    return zlib.crc32(repr((len(sampler.dataset), sampler.shuffle, sampler.seed + sampler.epoch)).encode())


class DealtOrder:
    """Works out other ranks' batches, for samplers that deal one shared order out by rank.

    Such samplers are a DistributedSampler, and Accelerate's shard of an order that follows from a seed and
    the epoch. With them, the job can go on with a dead rank's batches. Create this object before the epoch's
    first batch is drawn.
    """

    def __init__(self, loader: Any, rank: int, ranks: int) -> None:
        #: A digest of all the sampler's settings but the rank. 0 for any other sampler.
        self.pattern = 0
        #: For a DistributedSampler: its `dealt_digest`, and the batch size times the number of ranks.
        self.whole: tuple[int, int] | None = None
        #: Whether the loader itself promises that all ranks share one dataset and one order.
        self.is_promised = False
        self._orders: dict[int, np.ndarray] = {}
        plain = unprepared(loader)[0]
        batches: Any = plain.batch_sampler if loads_by_index(plain) else None
        settings: object
        if is_seeded_shard(loader) and loader.batch_sampler.num_processes == ranks:
            settings, self._size, self._sampler_of = seeded_shards(loader)
            self.is_promised = True
        elif type(batches) is BatchSampler and is_distributed(batches.sampler):
            own, self._size = changed_copy(batches.sampler), batches.batch_size
            # With a sharded model, `width` consecutive ranks of the sampler make one replica of the job.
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

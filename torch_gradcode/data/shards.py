"""Data that stays where it is: one shard a partition, each on its holders only."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, groupby, islice
from operator import itemgetter
from typing import Any

from torch.utils.data import IterableDataset

from ..codes import GradientCode
from ..protocol.messages import Segment, Shape
from ..protocol.policy import is_count
from ..protocol.ranks import named
from .fingerprint import digest_of
from .randomness import SharedRandom
from .schedule import Schedule

COMPARED_SAMPLES = 16  # How many of a stream's first samples are compared between its holders.


class IndexedStream:
    """Lets a deterministic stream be indexed.

    It keeps the latest `window` samples, which a cover may ask for, and the first `window` samples, which a
    discarded pass asks for. For any other earlier sample, it reads the stream from its start again.
    """

    def __init__(self, stream: Iterable[Any], name: str, length: int, window: int, seed: int) -> None:
        self._stream = stream
        self._name = name
        self._length = length
        self._window = window
        self._seed = seed
        self._start(0)

    def __len__(self) -> int:
        return self._length

    def rewind(self, epoch: int) -> None:
        if hasattr(self._stream, "set_epoch"):
            self._stream.set_epoch(epoch)
        self._start(epoch)

    def __getitem__(self, index: int) -> Any:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        if any(len(self._first) <= index < self._read - len(self._latest) for index in indices):
            self._start(self._epoch)
        with self._random:
            found = {index: self._sample(index) for index in sorted(indices)}
        return [found[index] for index in indices]

    def _start(self, epoch: int) -> None:
        self._epoch, self._read = epoch, 0
        self._random = SharedRandom(self._seed + epoch)
        self._samples: Iterator[Any] | None = None
        self._first: list[Any] = []
        self._latest: deque[Any] = deque(maxlen=self._window)

    def _sample(self, index: int) -> Any:
        if self._samples is None:
            self._samples = iter(self._stream)
        while self._read <= index:
            try:
                self._latest.append(next(self._samples))
            except StopIteration:
                raise ValueError(
                    f"{self._name} ended after {self._read} samples, short of its stated length. "
                    "Correct its length."
                ) from None
            if self._read < self._window:
                self._first.append(self._latest[-1])
            self._read += 1
        return self._first[index] if index < len(self._first) else self._latest[index - self._read]


class PinnedShards:
    """One dataset for each of the code's partitions, to give to a `CodedLoader`.

    A rank needs only the shards in `state.code.block(rank)`, and the others may be None. A shard may be
    an IterableDataset whose randomness comes from the global generators, or is seeded alike on its holders.
    If it has no `len`, give `lengths`.
    """

    def __init__(self, shards: Sequence[Any], lengths: Sequence[int] | None = None) -> None:
        if isinstance(shards, Mapping):
            raise TypeError("Give the shards as a list, with None for those that this rank does not hold.")
        self._shards = list(shards)
        self._lengths = None if lengths is None else list(lengths)
        if self._lengths is not None and not (
            len(self._lengths) == len(self._shards) and all(is_count(length, 0) for length in self._lengths)
        ):
            raise ValueError(
                f"lengths must have a count of samples for each of the {len(self._shards)} shards."
            )


def survey(
    pinned: PinnedShards, code: GradientCode, rank: int, shuffle: bool, workers: int
) -> dict[str, Any]:
    """The length and, for a stream, the digest of each shard that `rank` holds."""
    shards = pinned._shards
    if len(shards) != code.num_partitions:
        raise ValueError(
            f"There are {len(shards)} shards, but {code.name} has {code.num_partitions} partitions. Split "
            "the data into state.code.num_partitions shards."
        )
    found = {}
    for partition in code.block(rank):
        shard, digest = shards[partition], None
        if shard is None:
            raise ValueError(f"Rank {rank} lacks shard {partition}. Give it the shards {code.block(rank)}.")
        if pinned._lengths is None and not hasattr(shard, "__len__"):
            raise ValueError(
                f"Shard {partition} has no length, so the ranks could not agree on the number of steps. Pass "
                "PinnedShards(shards, lengths=...)."
            )
        length = len(shard) if pinned._lengths is None else pinned._lengths[partition]
        if isinstance(shard, IterableDataset):
            if shuffle or workers:
                raise ValueError(
                    f"Shard {partition} is a stream, which all its holders must read in one order. Use "
                    "shuffle=False and num_workers=0, and shuffle inside it with a seed from its set_epoch."
                )
            digest, again = _digest_of_start(shard), _digest_of_start(shard)
            if digest != again:
                raise ValueError(
                    f"Shard {partition} is not deterministic: read twice, it gave different samples, so its "
                    "holders could not stand in for each other. Draw from the global generators of torch, "
                    "numpy or random, which the loader seeds, or seed its own anew in __iter__."
                )
        elif hasattr(shard, "__len__") and length > len(shard):
            raise ValueError(f"Shard {partition} has {len(shard)} samples, not {length}. Correct lengths.")
        found[str(partition)] = [length, digest]
    return found


def agreed_lengths(surveys: list[dict[str, Any]], code: GradientCode) -> list[int]:
    """Each shard's length, from the `survey` of every rank. Raises if a shard's holders disagree."""
    lengths = []
    for partition in range(code.num_partitions):
        holders = code.holders(partition)
        found = [surveys[rank][str(partition)] for rank in holders]
        if len({length for length, _ in found}) != 1:
            raise ValueError(
                f"Shard {partition} has the lengths {[length for length, _ in found]} on {named(holders)}. "
                "Give all its holders the same data."
            )
        if len({digest for _, digest in found}) != 1:
            raise ValueError(
                f"Shard {partition} is not deterministic: it yields different samples on {named(holders)}. "
                "Its order and seed must not depend on the rank."
            )
        lengths.append(found[0][0])
    return lengths


class ShardSchedule(Schedule):
    """The order of `PinnedShards`. A batch takes from each in proportion, so that all end together."""

    def __init__(
        self, pinned: PinnedShards, lengths: list[int], block: Sequence[int], **settings: Any
    ) -> None:
        super().__init__(sum(lengths), **settings)
        self._pinned, self._lengths = pinned, lengths
        held = {}
        for partition in block:
            shard = pinned._shards[partition]
            window = self.batch_size * lengths[partition] // max(1, self.samples) + 2
            if isinstance(shard, IterableDataset):
                seed = self._seed + (partition + 1) * 0x9E3779B1
                shard = IndexedStream(shard, f"Shard {partition}", lengths[partition], window, seed)
            held[partition] = shard
        self.dataset = _HeldShards(held)
        self._sizes = self._read_sizes()
        self._spare = max(block, key=lengths.__getitem__, default=None)

    def follow(self, batch_size: int | None, drop_last: bool) -> bool:
        if (batch_size, drop_last, self._read_sizes()) != (self.batch_size, self._drop_last, self._sizes):
            raise ValueError(
                "The batch_size or a shard's length has changed, but the ranks have agreed on those of "
                "PinnedShards. Make a new CodedLoader on every rank, and call its set_epoch()."
            )
        return False

    def set_epoch(self, epoch: int) -> None:
        super().set_epoch(epoch)
        for shard in self.dataset.shards.values():
            if isinstance(shard, IndexedStream):
                shard.rewind(epoch)

    def shape(self, index: int) -> Shape:
        parts = tuple(self._taken(index + 1, each) - self._taken(index, each) for each in self._lengths)
        return Shape(sum(parts), parts)

    def keys(self, index: int, shape: Shape, segments: Iterable[Segment]) -> list[Any]:
        keys = []
        for partition, start, stop in segments:
            length = self._lengths[partition]
            offset = self._taken(index, length)
            keys += [
                (partition, at) for at in self._ordered(offset + start, offset + stop, length, partition)
            ]
        return keys

    def indices(self, index: int) -> list[int]:
        shape, starts = self.shape(index), [0, *accumulate(self._lengths)]
        whole = [(partition, 0, size) for partition, size in enumerate(shape.parts)]
        return [starts[partition] + at for partition, at in self.keys(index, shape, whole)]

    def spare_keys(self, count: int) -> list[Any]:
        if self._spare is None or not self._lengths[self._spare]:
            raise ValueError(
                "This rank holds no samples, so the plain loop has no batch for it. Use steps()."
            )
        return [(self._spare, at % self._lengths[self._spare]) for at in range(count)]

    def _read_sizes(self) -> list[int]:
        """The lengths of the shards that this rank holds. Empty if the script has stated the lengths."""
        shards = [self._pinned._shards[partition] for partition in self.dataset.shards]
        return list(map(len, shards)) if self._pinned._lengths is None else []

    def _taken(self, batches: int, length: int) -> int:
        """How many samples the epoch's first `batches` take from a shard of this `length`."""
        return min(self.samples, batches * self.batch_size) * length // self.samples


class _HeldShards:
    """A rank's shards as one dataset. A key is a partition and an index within that partition's shard."""

    def __init__(self, shards: dict[int, Any]) -> None:
        self.shards = shards

    def __getitems__(self, keys: list[tuple[int, int]]) -> list[Any]:
        samples = []
        for partition, run in groupby(keys, itemgetter(0)):
            shard, indices = self.shards[partition], [index for _, index in run]
            samples += (
                shard.__getitems__(indices)
                if isinstance(shard, IndexedStream)
                else [shard[at] for at in indices]
            )
        return samples


def _digest_of_start(stream: Iterable[Any]) -> int:
    with SharedRandom(0):
        return digest_of(islice(stream, COMPARED_SAMPLES))

"""The order of a `CodedLoader`'s samples. It is the same on every rank, given a seed and an epoch."""

import contextlib
import copy
import operator
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence, Sized
from functools import lru_cache
from itertools import accumulate, islice
from typing import Any, NamedTuple

import numpy as np
import torch

from ..protocol.messages import Segment, Shape
from ..protocol.shares.batch import even_sizes
from .accelerate import changed_copy
from .draws import attributes, chain, dealt_digest, is_distributed, stamp
from .randomness import SharedRandom

SAME_ORDER = (
    "A sampler gives the global order, so it must be the same on every rank: seed it alike, as with "
    "generator=torch.Generator().manual_seed(0). To keep a sampler that splits by rank, keep your DataLoader "
    "too, and loop over state.steps(loader)."
)
#: A sampler without a length is taken to be endless after ten times the dataset and this many more keys.
ENDLESS = 1 << 22


class Piece(NamedTuple):
    """The part of a global batch that one of DDP's ranks would run in one pass."""

    #: Where its samples lie in the global batch.
    places: range
    #: The piece's weight under DDP, divided by that of an average piece.
    emphasis: float
    #: The piece's place in its own rank's accumulation, from 0.
    turn: int


class InPieces(list[Any]):
    """A global batch that a framework has cut already. Its pieces weigh the same."""

    def __init__(self, by_rank: Sequence[Sequence[Sequence[Any]]]) -> None:
        super().__init__(key for pieces in by_rank for piece in pieces for key in piece)
        turns = [(turn, len(piece)) for pieces in by_rank for turn, piece in enumerate(pieces) if len(piece)]
        ends = accumulate(size for _, size in turns)
        self.pieces = tuple(
            Piece(range(end - size, end), 1.0, turn) for (turn, size), end in zip(turns, ends, strict=True)
        )


def shares(size: int, ranks: int, dealt: bool) -> list[range]:
    """Each rank's places in a batch: slices as from `tensor_split` or, if `dealt`, every N-th place."""
    if dealt:
        return [range(rank, size, ranks) for rank in range(ranks)]
    sizes = even_sizes(size, ranks)
    return [range(end - count, end) for count, end in zip(sizes, accumulate(sizes), strict=True)]


@lru_cache(maxsize=16)
def cut_as_ddp(size: int, ranks: int, micro: int | None, dealt: bool) -> tuple[Piece, ...]:
    """A batch's pieces, rank after rank. DDP weighs the ranks alike, whatever their shares' sizes."""
    own = [share for share in shares(size, ranks, dealt) if share]
    cuts = [(share, turn, part) for share in own for turn, part in enumerate(_split(share, micro or size))]
    return tuple(
        Piece(part, len(part) * len(cuts) / (len(share) * len(own)), turn) for share, turn, part in cuts
    )


def _split(places: range, size: int) -> Iterable[range]:
    return (places[start : start + size] for start in range(0, len(places), size))


def checked_costs(costs: Any, padded: bool, samples: int | None) -> np.ndarray | None:
    """A copy of `costs` in float64. `samples` is the dataset's length, where that is known already."""
    if costs is None:
        if padded:
            raise ValueError("padded=True says how a pass's costs add up. Pass costs= too, or leave it out.")
        return None
    try:
        found = np.array(
            costs.detach().cpu().double().numpy() if isinstance(costs, torch.Tensor) else costs, np.float64
        )
    except (TypeError, ValueError):
        raise ValueError("costs must be a sequence of numbers: give one for each sample.") from None
    if found.ndim != 1 or samples not in (None, len(found)):
        raise ValueError(
            f"costs has shape {found.shape}, which is not the dataset's length. Give one number for each "
            f"of its {'' if samples is None else f'{samples} '}samples."
        )
    wrong = np.flatnonzero(~np.isfinite(found) | (found < 0))
    if len(wrong):
        raise ValueError(
            f"costs[{wrong[0]}] is {found[wrong[0]]}, but a cost must be finite and not negative. Give each "
            "sample's relative work, such as its length."
        )
    return found


class Schedule(ABC):
    """Which of the dataset's keys make each global batch of an epoch."""

    #: What the DataLoader indexes with the keys.
    dataset: Any
    #: Each sample's relative work, and whether a pass costs its count times its largest, not its sum.
    sample_costs: np.ndarray | None = None
    pads = False
    #: A digest of the epoch's order. None if the loader's settings alone fix the order.
    order_digest: int | None = None
    #: Whether DDP's ranks would take every N-th sample of a batch, and not a slice of it.
    dealt = False
    #: Whether the script has changed the sampler or the dataset since the epoch's order was drawn.
    is_outdated = False

    def __init__(self, samples: int, batch_size: int, drop_last: bool, shuffle: bool, seed: int) -> None:
        self._resize(samples, batch_size, drop_last)
        self.epoch = -1
        self._shuffle = shuffle
        self._seed = seed
        #: The epoch's permutations: one for a whole dataset, or one for each shard.
        self._orders: dict[int, torch.Tensor] = {}

    def set_epoch(self, epoch: int) -> None:
        if epoch != self.epoch:
            self.epoch, self._orders = epoch, {}

    def follow(self, batch_size: int | None, drop_last: bool) -> bool:
        """Between two loops, adopt what the script has changed. Returns True if anything has changed."""
        return False

    def set_costs(self, costs: np.ndarray | None, padded: bool) -> None:
        self.sample_costs, self.pads = costs, padded

    def require_a_batch(self) -> None:
        if not self.length:
            raise ValueError(
                f"The data has {self.samples} samples, which make no batch of {self.batch_size}. Use more "
                "data, a smaller batch_size, or drop_last=False."
            )

    def has(self, index: int) -> bool:
        """Whether the epoch has a batch with this number."""
        return index < self.length

    def set_by_user(self) -> bool:
        """Whether the script has called its own sampler's `set_epoch` since the last draw."""
        return False

    def for_reading(self, epoch: int) -> "Schedule":
        """A copy for an iteration that only reads, which must not disturb a training loop beside it."""
        reading = copy.copy(self)
        Schedule.set_epoch(reading, epoch)
        return reading

    @abstractmethod
    def shape(self, index: int) -> Shape:
        """The size of the epoch's batch number `index`."""

    @abstractmethod
    def keys(self, index: int, shape: Shape, segments: Iterable[Segment]) -> list[Any]:
        """The dataset's keys for these segments of the batch."""

    @abstractmethod
    def spare_keys(self, count: int) -> list[Any]:
        """Samples for a pass whose gradient is discarded."""

    @abstractmethod
    def indices(self, index: int) -> list[int]:
        """Where the batch's samples are in the whole dataset, partition after partition."""

    def costs(self, index: int) -> np.ndarray | None:
        """The costs of the batch's samples, in the batch's order."""
        return None if self.sample_costs is None else self.sample_costs[self.indices(index)]

    def saved(self, epoch: int) -> dict[str, Any]:
        """What a checkpoint in `epoch` must hold besides the settings."""
        return {}

    def resume(self, saved: Mapping[str, Any]) -> None:
        if saved["index"] and saved.get("order") != self.order_digest:
            raise ValueError(
                "The checkpoint is from the middle of an epoch whose samples came in another order. Use the "
                "saved run's sampler, newly made and with the same seed, or call set_epoch() instead of "
                "loading."
            )

    def padded(self, shape: Shape, ranks: int) -> Shape:
        """The shape of a short last batch once the epoch's first samples have filled it to equal shares."""
        return shape

    def _resize(self, samples: int, batch_size: int, drop_last: bool) -> None:
        self.samples, self.batch_size, self._drop_last = samples, batch_size, drop_last
        self.length = samples // batch_size if drop_last else -(-samples // batch_size)

    def _ordered(self, start: int, stop: int, length: int, stream: int = 0) -> list[int]:
        """A slice of the epoch's order of `length` samples. Each `stream` is shuffled differently."""
        if not self._shuffle:
            return list(range(start, stop))
        if stream not in self._orders:
            # For a whole dataset, this is DistributedSampler's permutation.
            generator = torch.Generator().manual_seed((self._seed + self.epoch + stream * 0x9E3779B1) % 2**64)
            self._orders[stream] = torch.randperm(length, generator=generator)
        return self._orders[stream][start:stop].tolist()


class BatchSchedule(Schedule):
    """The order of a dataset that every rank can read. Partitions are consecutive slices of each batch."""

    def __init__(self, dataset: Any, partitions: int, **settings: Any) -> None:
        if not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")):
            raise TypeError(
                f"A {type(dataset).__name__} cannot be indexed, so ranks could not read each other's "
                "samples. Use a map-style dataset, PinnedShards, or an IterableDataset for each rank."
            )
        super().__init__(len(dataset), **settings)
        self.dataset = dataset
        self._partitions = partitions

    def follow(self, batch_size: int | None, drop_last: bool) -> bool:
        sizes = (len(self.dataset), batch_size or self.batch_size, drop_last)
        if sizes == (self.samples, self.batch_size, self._drop_last):
            return False
        if self.sample_costs is not None and len(self.sample_costs) != sizes[0]:
            raise ValueError(
                f"The dataset now has {sizes[0]} samples, but costs has {len(self.sample_costs)}. Make a new "
                "CodedLoader with the new costs, and call its set_epoch()."
            )
        self._resize(*sizes)
        self._orders = {}
        return True

    def shape(self, index: int) -> Shape:
        return Shape(min(self.batch_size, self.samples - index * self.batch_size))

    def padded(self, shape: Shape, ranks: int) -> Shape:
        # DistributedSampler pads like this. A batch size that the ranks do not divide has no match in DDP.
        return shape if self.batch_size % ranks else Shape(-(-shape.size // ranks) * ranks)

    def keys(self, index: int, shape: Shape, segments: Iterable[Segment]) -> list[Any]:
        each, extra = divmod(shape.size, self._partitions)
        keys = []
        for partition, start, stop in segments:
            offset = partition * each + min(partition, extra)
            keys += self._batch(index, offset + start, offset + stop)
        return keys

    def pieces(self, index: int, size: int, ranks: int, micro: int | None) -> tuple[Piece, ...]:
        """The pieces of the batch, which has `size` samples after any padding."""
        return cut_as_ddp(size, ranks, micro, self.dealt)

    def keys_at(self, index: int, places: range) -> list[Any]:
        return self._batch(index, places.start, places[-1] + 1)[:: places.step]

    def indices(self, index: int) -> list[int]:
        return self._batch(index, 0, self.shape(index).size)

    def spare_keys(self, count: int) -> list[Any]:
        return [at % self.samples for at in range(count)]

    def _batch(self, index: int, start: int, stop: int) -> list[Any]:
        """A slice of a batch. Past the epoch's end, it goes on with the epoch's first samples."""
        start, stop = index * self.batch_size + start, index * self.batch_size + stop
        keys = self._ordered(start, min(stop, self.samples), self.samples)
        for beyond in range(max(start, self.samples), stop):
            keys += self._ordered(beyond % self.samples, beyond % self.samples + 1, self.samples)
        return keys


class SampledSchedule(BatchSchedule):
    """The order comes from a sampler, which yields the dataset's keys or, if `batched`, lists of them.

    The sampler is drawn a whole epoch at a time, since any rank may need any batch.
    """

    def __init__(
        self, dataset: Any, partitions: int, sampler: Iterable[Any], batched: bool, **settings: Any
    ) -> None:
        self._name = "batch_sampler" if batched else "sampler"
        if not isinstance(sampler, Iterable):
            raise ValueError(f"{self._name} is a {type(sampler).__name__}: pass an iterable of indices.")
        self._most = settings["batch_size"]
        super().__init__(dataset, partitions, **{**settings, "batch_size": self._most or 1})
        self._sampler, self._batched = sampler, batched
        # A BatchSampler has no set_epoch, but the sampler within it may.
        outer = (sampler, getattr(sampler, "sampler", None))
        self._epoch_sampler: Any = next((each for each in outer if hasattr(each, "set_epoch")), None)
        #: The `epoch` attribute of `_epoch_sampler` after the latest draw.
        self._drawn_epoch = getattr(self._epoch_sampler, "epoch", None)
        self.dealt = is_distributed(sampler)
        #: For each batch: its pieces, if a framework has cut it.
        self._given_pieces: list[tuple[Piece, ...] | None] = []
        #: How many epochs the sampler has been drawn for.
        self._draws = 0
        #: The epoch's keys, and where each batch begins among them.
        self._keys: list[Any] = []
        self._starts = [0]
        #: The samplers' attributes after the latest draw, and their own generators before it.
        self._settings: list[object] = []
        self._generators: list[tuple[torch.Generator, torch.Tensor]] = []
        self.set_epoch(0)

    def follow(self, batch_size: int | None, drop_last: bool) -> bool:
        settings = self._read_settings()
        changed = super().follow(batch_size, drop_last) or settings != self._settings
        self._settings, self.is_outdated = settings, self.is_outdated or changed
        return changed

    def set_epoch(self, epoch: int) -> None:
        if epoch == self.epoch and not (self.is_outdated or self.set_by_user()):
            return
        if epoch == self.epoch and self.is_outdated:
            # A DataLoader would not have drawn before the script's change, so that draw is taken back.
            self._draws -= 1
            for generator, state in self._generators:
                generator.set_state(state)
        drawn = self._draw(epoch)
        if self._batched:
            sizes = [len(batch) for batch in drawn if batch]
            self._given_pieces = [
                batch.pieces if isinstance(batch, InPieces) else None for batch in drawn if batch
            ]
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
        self.epoch, self.length, self.is_outdated = epoch, len(sizes), False
        self._keys, self._starts = [_plain(key) for key in drawn], [0, *accumulate(sizes)]
        self.order_digest = zlib.crc32(repr((self._keys, sizes)).encode())
        # A checkpoint's digest leaves out the padding, so that it resumes on another number of ranks.
        self._saved_digest = dealt_digest(self._sampler) if self.dealt else self.order_digest

    def shape(self, index: int) -> Shape:
        return Shape(self._starts[index + 1] - self._starts[index])

    def pieces(self, index: int, size: int, ranks: int, micro: int | None) -> tuple[Piece, ...]:
        return (self._batched and self._given_pieces[index]) or super().pieces(index, size, ranks, micro)

    def padded(self, shape: Shape, ranks: int) -> Shape:
        return shape if self._batched else super().padded(shape, ranks)

    def spare_keys(self, count: int) -> list[Any]:
        return [self._keys[at % len(self._keys)] for at in range(count)]

    def saved(self, epoch: int) -> dict[str, Any]:
        begun = epoch == self.epoch
        return {"draws": self._draws - begun, "order": self._saved_digest if begun else None}

    def resume(self, saved: Mapping[str, Any]) -> None:
        epoch, draws = saved["epoch"], saved.get("draws", 0)
        # Without set_epoch, an order may depend on all earlier ones, as through the sampler's generator.
        while self._epoch_sampler is None and self._draws < draws:
            self._draw(max(0, epoch - draws + self._draws))
            self.epoch = -1
        if saved["index"]:
            self.set_epoch(epoch)
        # Earlier releases saved a DistributedSampler's order with its padding.
        if not saved["index"] or saved.get("order") != self._saved_digest:
            super().resume(saved)

    def _batch(self, index: int, start: int, stop: int) -> list[Any]:
        offset = self._starts[index]
        return [self._keys[at % len(self._keys)] for at in range(offset + start, offset + stop)]

    def set_by_user(self) -> bool:
        return bool(getattr(self._epoch_sampler, "epoch", None) != self._drawn_epoch)

    def _read_settings(self) -> list[object]:
        return [
            (len(each), stamp(each, contents=True))
            if isinstance(each, list | np.ndarray | torch.Tensor)
            else {**attributes(each, contents=True), "epoch": None}
            for each in chain(self._sampler)
        ]

    def _draw(self, epoch: int) -> list[Any]:
        """All that the sampler yields for `epoch`. If the script has set another epoch, that one holds."""
        own = [getattr(each, "generator", None) for each in chain(self._sampler)]
        self._generators = [(each, each.get_state()) for each in own if isinstance(each, torch.Generator)]
        with SharedRandom(self._seed + epoch):
            if self._epoch_sampler is not None and not self.set_by_user():
                self._epoch_sampler.set_epoch(epoch)
            sampler: Any = self._sampler
            if self.dealt:  # As the only rank, a DistributedSampler yields the whole order that it deals out.
                sampler = changed_copy(sampler, num_replicas=1, rank=0, num_samples=sampler.total_size)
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
        self._drawn_epoch, self._settings = getattr(self._epoch_sampler, "epoch", None), self._read_settings()
        return drawn


def _plain(key: Any) -> Any:
    """Turn an integer of numpy or torch into Python's, and leave any other kind of key as it is."""
    try:
        return operator.index(key)
    except TypeError:
        return key

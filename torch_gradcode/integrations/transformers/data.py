"""How the batches of Trainer's own loader reach a step.

As a rule they go through `state.steps`. In these cases a `CodedLoader` loads the same batches instead:

| The run has | Since |
|---|---|
| `whole_passes=False`, a code or eager | Its passes are cut from the global batch |
| A column of lengths | They become the `costs` |
| A stream that every rank reads whole | A stream's batches could not move otherwise |
| A sampler that draws from generators | A resumed or restarted rank must find the epoch's order again |
"""

import copy
from collections.abc import Iterator
from itertools import cycle, islice, tee, zip_longest
from typing import Any

import torch
from accelerate.data_loader import BatchSamplerShard, DataLoaderDispatcher, IterableDatasetShard
from torch.utils.data import IterableDataset
from transformers import DataCollatorWithFlattening, trainer_pt_utils
from transformers.trainer_utils import has_length

from ...data.accelerate import changed_copy, is_seeded_shard, unprepared
from ...data.arguments import DataDiffersError
from ...data.fingerprint import digest_of
from ...data.packing import StreamReader
from ...data.randomness import SharedRandom
from ...data.schedule import BatchSchedule, InPieces, Piece
from ...net.agreement import gather
from ...protocol.messages import Shape
from ...torch_internals.loaders import loads_by_index
from ...training.framework import Batches, CodedBatches, Framework, OwnBatches
from ...training.loader import CodedLoader

_REBALANCING: Any = getattr(trainer_pt_utils, "BatchRebalanceSampler", ())  # Early versions lack it.
_UNKNOWN_BATCHES = (
    "No rank can tell another's batches, so {result}. All ranks need the same data and order: set data_seed "
    "if the script seeds each rank differently. Return self.accelerator.prepare(DataLoader(...)) from "
    "get_train_dataloader(), without a DistributedSampler or dispatch_batches. Accelerate must not split a "
    "stream by its shards."
)
_WORKER_OPTIONS = (
    "num_workers",
    "persistent_workers",
    "prefetch_factor",
    "multiprocessing_context",
    "worker_init_fn",
)


def batches_of(trainer: Any, stock: Any, framework: Framework, max_steps: int, whole: bool) -> Batches:
    """`stock` is what `get_train_dataloader` returned, so a subclass's dataset, order and collator hold."""
    state, accumulation = framework.state, trainer.args.gradient_accumulation_steps
    cuts_passes = framework.options.coded or not (whole and framework.policy.on_demand)
    if not cuts_passes and is_seeded_shard(stock) and _lengths(trainer, stock.dataset) is None:
        # Accelerate would broadcast the sampler's generator in each epoch, only to seed it anew.
        stock.rng_types = [kind for kind in stock.rng_types or () if kind != "generator"] or None
        return OwnBatches(stock, state, accumulation)
    if (loader := _coded_loader(trainer, stock, framework, max_steps, whole)) is not None:
        return CodedBatches(loader, trainer._train_batch_size)
    if cuts_passes:
        raise TypeError(_UNKNOWN_BATCHES.format(result="these gradcode options cannot work"))
    length = len(stock) if loads_by_index(unprepared(stock)[0]) and has_length(stock) else None
    lengths = set(gather(length, framework.options.group))
    if not (moves := len(lengths) == 1 and None not in lengths):
        framework.say_once(_UNKNOWN_BATCHES.format(result="all wait for the slowest, as under Trainer"))
    return OwnBatches(stock, state, accumulation, moves)


def _coded_loader(
    trainer: Any, stock: Any, framework: Framework, max_steps: int, whole: bool
) -> CodedLoader | None:
    """None if the ranks' loaders are no shards of one global order."""
    args, state = trainer.args, framework.state
    dataset: Any = getattr(stock, "dataset", None)
    seed = args.seed if args.data_seed is None else args.data_seed
    is_dealt = isinstance(stock, DataLoaderDispatcher) or isinstance(dataset, IterableDatasetShard)
    if isinstance(dataset, IterableDataset) and is_dealt and stock.batch_size:
        schedule = StreamSchedule(stock, args, state.code.num_partitions, max_steps, seed)
        if len(set(gather(schedule.first_digest(), framework.options.group))) > 1:
            return None
        options = dict(collate_fn=stock.collate_fn, pin_memory=stock.pin_memory)
        return CodedLoader(schedule, state, schedule.batch_size, whole_passes=whole, **options)
    shard = getattr(stock, "batch_sampler", None)
    if not isinstance(shard, BatchSamplerShard):
        return None
    batches, costs = shard.batch_sampler, _lengths(trainer, dataset)
    if isinstance(batches, _REBALANCING):
        costs, batches = batches.lengths, _Rebalanced(batches)
    else:
        batches = _Merged(shard, args.gradient_accumulation_steps)
    try:
        return CodedLoader(
            dataset,
            state,
            batch_sampler=batches,
            seed=seed,
            whole_passes=whole,
            costs=costs,
            padded=costs is not None and not isinstance(trainer.data_collator, DataCollatorWithFlattening),
            **{name: getattr(stock, name) for name in ("collate_fn", "pin_memory", *_WORKER_OPTIONS)},
        )
    except DataDiffersError:
        return None


def _lengths(trainer: Any, loaded: Any) -> Any:
    """Each sample's length, or None without such a column.

    It is read from the trainer's dataset, since the loader's, `loaded`, has only the model's columns.
    """
    dataset, column, samples = trainer.train_dataset, trainer.args.length_column_name, len(loaded)
    if column not in (getattr(dataset, "column_names", None) or ()) or len(dataset) != samples:
        return None
    lengths = dataset.with_format("numpy")[column][:]
    # A tokenizer's return_length gives each row a list of one.
    return lengths.reshape(-1) if lengths.size == samples and lengths.dtype.kind in "iuf" else None


class _Merged:
    """Joins the batches that all ranks accumulate in one step, as Accelerate's `shard` deals them out."""

    def __init__(self, shard: Any, accumulation: int) -> None:
        self._shard, self._accumulation = shard, accumulation
        batches = shard.batch_sampler
        #: A CodedLoader calls `set_epoch` on this attribute, if that has the method.
        self.sampler = batches if hasattr(batches, "set_epoch") else getattr(batches, "sampler", None)

    def __len__(self) -> int:
        return -(-len(self._shard) // self._accumulation)

    def __iter__(self) -> Iterator[InPieces]:
        # Each rank's shard reads the same draw of the sampler. Accelerate then pads and drops as ever.
        draws = tee(map(list, self._shard.batch_sampler), self._shard.num_processes)
        shards = [
            changed_copy(self._shard, batch_sampler=_Copies(draw, self._shard.batch_size), process_index=rank)
            for rank, draw in enumerate(draws)
        ]
        turns = zip_longest(*shards, fillvalue=())
        while step := list(islice(turns, self._accumulation)):
            yield InPieces(list(zip(*step, strict=True)))


class _Copies:
    """A batch sampler that gives copies of `batches`, since Accelerate pads a batch in place."""

    def __init__(self, batches: Iterator[list[Any]], batch_size: int | None) -> None:
        self._batches, self.batch_size = batches, batch_size

    def __iter__(self) -> Iterator[list[Any]]:
        return map(list, self._batches)


class _Rebalanced:
    """The global batches of a sampler that gives each rank its own."""

    def __init__(self, sampler: Any) -> None:
        self.sampler = copy.copy(sampler)
        # The copy then yields each global batch's indices, before they are shared out among the ranks.
        self.sampler._yield_global_batch = lambda indices: [indices]

    def __len__(self) -> int:
        return int(self.sampler.num_global_batches)

    def __iter__(self) -> Iterator[InPieces]:
        lengths = self.sampler.lengths
        return (
            InPieces(self.sampler._assign(batch, [lengths[at] for at in batch])) for batch in self.sampler
        )


class StreamSchedule(BatchSchedule):
    """A stream's steps, as Accelerate deals them out. Every rank reads all samples, which serve as keys."""

    def __init__(self, stock: Any, args: Any, partitions: int, max_steps: int, seed: int) -> None:
        self._dispatches = isinstance(stock, DataLoaderDispatcher)
        dealer = stock if self._dispatches else stock.dataset
        self._stream = dealer.dataset
        self._ranks, self._accumulation = args.world_size, args.gradient_accumulation_steps
        self._drops = stock.drop_last
        #: The samples of all ranks in one turn of an accumulation.
        self._turn = dealer.batch_size * (1 if dealer.split_batches else self._ranks)
        workers = {name: getattr(stock, name) for name in _WORKER_OPTIONS}
        self._reader = StreamReader(
            self._stream, stock.batch_size if self._dispatches else self._turn, workers
        )
        steps = -(-len(stock) // self._accumulation) if has_length(stock) else max_steps
        size = self._turn * self._accumulation
        settings = dict(batch_size=size, drop_last=False, shuffle=False, seed=seed)
        super().__init__(_Samples(steps * size), partitions, **settings)
        self.set_epoch(0)

    def first_digest(self) -> int:
        return digest_of(self._step(0))

    def set_epoch(self, epoch: int) -> None:
        if epoch != self.epoch:
            self.epoch = epoch
            self._rewind()

    def has(self, index: int) -> bool:
        return index < self.length and bool(self._step(index))

    def shape(self, index: int) -> Shape:
        return Shape(len(self._step(index)))

    def padded(self, shape: Shape, ranks: int) -> Shape:
        return shape

    def pieces(self, index: int, size: int, ranks: int, micro: int | None) -> tuple[Piece, ...]:
        return self._step(index).pieces

    def spare_keys(self, count: int) -> list[Any]:
        return list(islice(cycle(self._in_hand), count))

    def _batch(self, index: int, start: int, stop: int) -> list[Any]:
        # A collator may change what it is given, and a late rank's samples are collated again.
        return [copy.copy(sample) for sample in self._step(index)[start:stop]]

    def _rewind(self) -> None:
        self._index, self._in_hand, self._turns = -1, InPieces([]), self._read_turns()
        self._random = SharedRandom(self._seed + self.epoch)

    def _step(self, index: int) -> InPieces:
        if index < self._index:
            self._rewind()
        while self._index < index:
            with self._random:
                turns = list(islice(self._turns, self._accumulation))
            self._index, self._in_hand = self._index + 1, InPieces(list(zip(*turns, strict=True)))
        return self._in_hand

    def _read_turns(self) -> Iterator[list[list[Any]]]:
        """A batch for each rank. The last are filled up with the epoch's first samples."""
        if hasattr(self._stream, "set_epoch"):
            self._stream.set_epoch(self.epoch)
        elif not self._dispatches and isinstance(getattr(self._stream, "generator", None), torch.Generator):
            self._stream.generator.manual_seed(self.epoch)
        stream, first = self._reader.read(self._seed + self.epoch), list[Any]()
        while samples := list(islice(stream, self._turn)):
            if len(samples) < self._turn and self._drops:
                return
            first = first or samples.copy()
            size = -(-len(samples) // self._ranks) if self._dispatches else self._turn // self._ranks
            samples += islice(cycle(first), size * self._ranks - len(samples))
            yield [samples[rank * size : (rank + 1) * size] for rank in range(self._ranks)]


class _Samples:
    """A dataset whose keys are its samples."""

    def __init__(self, length: int) -> None:
        self._length = length

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, sample: Any) -> Any:
        return sample

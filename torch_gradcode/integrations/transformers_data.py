"""A CodedLoader with the global batches of the DataLoader that Trainer would have used."""

import copy
from collections.abc import Iterator
from itertools import chain, count, cycle, islice
from typing import Any, cast

from accelerate.data_loader import BatchSamplerShard, IterableDatasetShard
from torch.utils.data import IterableDataset
from transformers import DataCollatorWithFlattening
from transformers.trainer_pt_utils import BatchRebalanceSampler
from transformers.trainer_utils import has_length

from ..data.schedule import InPieces
from ..data.shards import Cursor
from ..data.worker import ChunkReader
from ..training.loader import CodedLoader
from ..training.state import GradCodeState

_WORKER_OPTIONS = (
    "num_workers",
    "persistent_workers",
    "prefetch_factor",
    "multiprocessing_context",
    "worker_init_fn",
)


def coded_loader(trainer: Any, stock: Any, state: GradCodeState, max_steps: int, whole: bool) -> CodedLoader:
    """`stock` is what `get_train_dataloader` returned, so a subclass's dataset, order and collator hold."""
    args = trainer.args
    dataset: Any = getattr(stock, "dataset", None)
    seed = args.seed if args.data_seed is None else args.data_seed
    if isinstance(dataset, IterableDataset):
        stream = dataset.dataset if isinstance(dataset, IterableDatasetShard) else dataset
        size = trainer.get_total_train_batch_size(args)
        # As under Accelerate's own sharding, every rank reads the whole stream.
        workers = {name: getattr(stock, name) for name in _WORKER_OPTIONS}
        read = _OrderedStream(stream, ChunkReader(stream, trainer._train_batch_size, workers), seed)
        source, length = (read, len(stream)) if has_length(stream) else (_Repeated(read), max_steps * size)
        cursor = Cursor(cast(Any, source), "train_dataset", length, size, seed)
        options = dict(collate_fn=stock.collate_fn, pin_memory=stock.pin_memory)
        return CodedLoader(
            cursor, state, size, drop_last=args.dataloader_drop_last, whole_passes=whole, **options
        )
    shard = getattr(stock, "batch_sampler", None)
    if not isinstance(shard, BatchSamplerShard):
        raise TypeError(
            "GradCodeTrainer cannot tell the global batches of this training loader. Return "
            "self.accelerator.prepare(DataLoader(...)) from get_train_dataloader(), without a "
            "DistributedSampler, and leave dispatch_batches off."
        )
    batches, costs = (
        shard.batch_sampler,
        _lengths(trainer.train_dataset, args.length_column_name, len(dataset)),
    )
    if isinstance(batches, BatchRebalanceSampler):
        costs, batches = batches.lengths, _Rebalanced(batches)
    else:
        batches = _Merged(shard, args.gradient_accumulation_steps)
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


def _lengths(dataset: Any, column: str, samples: int) -> Any:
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
        #: The loader calls its set_epoch, if it has one.
        self.sampler = batches if hasattr(batches, "set_epoch") else getattr(batches, "sampler", None)

    def __len__(self) -> int:
        return -(-len(self._shard) // self._accumulation)

    def __iter__(self) -> Iterator[InPieces]:
        turns = self._turns()
        while step := list(islice(turns, self._accumulation)):
            yield InPieces(list(zip(*step, strict=True)))

    def _turns(self) -> Iterator[list[list[Any]]]:
        """A batch for each rank. The last are filled up with the epoch's first samples."""
        shard, first = self._shard, list[list[Any]]()
        ranks, batches = shard.num_processes, iter(shard.batch_sampler)
        size = shard.batch_size // ranks if shard.split_batches else shard.batch_size
        while turn := [list(batch) for batch in islice(batches, 1 if shard.split_batches else ranks)]:
            first, samples = first or turn, list(chain(*turn))
            short = len(samples) < size * ranks if shard.split_batches else len(turn) < ranks
            if short and shard.drop_last:
                return
            if size is None:
                turn += islice(cycle(first if shard.even_batches else [[]]), ranks - len(turn))
            elif shard.split_batches or (shard.even_batches and (short or len(turn[-1]) < size)):
                samples += islice(cycle(chain(*first)), (size * ranks - len(samples)) * shard.even_batches)
                turn = [samples[rank * size : (rank + 1) * size] for rank in range(ranks)]
            yield turn + [[]] * (ranks - len(turn))


class _Rebalanced:
    """The global batches of a sampler that gives each rank its own."""

    def __init__(self, sampler: Any) -> None:
        self.sampler = copy.copy(sampler)
        # It then yields each batch's indices, before it has shared them out.
        self.sampler._yield_global_batch = lambda indices: [indices]

    def __len__(self) -> int:
        return int(self.sampler.num_global_batches)

    def __iter__(self) -> Iterator[InPieces]:
        lengths = self.sampler.lengths
        return (
            InPieces(self.sampler._assign(batch, [lengths[at] for at in batch])) for batch in self.sampler
        )


class _OrderedStream:
    """A stream in the order in which Trainer's workers give it, which is the same on every rank."""

    def __init__(self, stream: Any, reader: ChunkReader, seed: int) -> None:
        self._stream, self._reader, self._seed, self._epoch = stream, reader, seed, 0

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch
        if hasattr(self._stream, "set_epoch"):
            self._stream.set_epoch(epoch)

    def __iter__(self) -> Iterator[Any]:
        return self._reader.read(self._seed + self._epoch)


class _Repeated:
    """A stream without a length, begun anew whenever it ends."""

    def __init__(self, stream: _OrderedStream) -> None:
        self._stream = stream

    def __iter__(self) -> Iterator[Any]:
        for epoch in count():
            self._stream.set_epoch(epoch)
            empty = True
            for sample in self._stream:
                empty = False
                yield sample
            if empty:
                raise ValueError("train_dataset gave no samples. Pass a stream that can be read repeatedly.")

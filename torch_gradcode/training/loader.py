"""The loader that gives each rank its part of every global batch."""

import weakref
from collections.abc import Generator, Iterable, Iterator, Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch.utils.data import BatchSampler, IterableDataset

from ..data.arguments import Choices, make_schedule, make_stream, require_batch_size
from ..data.feed import LOADER_OPTIONS
from ..data.indexed import IndexedSource
from ..data.schedule import Schedule
from ..data.shards import PinnedShards
from ..data.source import ReadingShare, attempt
from ..data.stream import OwnStream
from ..protocol.policy import is_count
from .loops.place import Place
from .loops.readers import Reading, orphans
from .loops.serving import BatchIterator, Serving, Step
from .loops.steps import only_reading
from .state import GradCodeState

#: The batches of a plain loop.
PlainBatches = Generator[Any, None, None]

_END = object()
_ONLY_FOR_WORKERS = ("timeout", "prefetch_factor", "multiprocessing_context", "persistent_workers")
#: An assignment to one of these attributes would change nothing, and so is refused.
_FIXED = (
    *("dataset", "batch_size", "drop_last", "sampler", "batch_sampler", "persistent_workers", "generator"),
    *("shuffle", "seed", "costs", "padded", "whole_passes", "catch_up"),
)


class CodedLoader:
    """Use it in place of a DataLoader with a DistributedSampler. Create it on every rank.

    Args:
        dataset: A map-style dataset, `PinnedShards`, or an IterableDataset with this rank's own samples.
        state: The model's `GradCodeState`.
        batch_size: The size of the global batch. Leave it out with a `batch_sampler`.
        shuffle: Shuffle anew each epoch, in the same way on every rank.
        drop_last: Leave out a short last batch.
        seed: Seeds the shuffling. Default: that of DataLoader's `generator` option, or else 0.
        catch_up: In the plain loop, give a two-sample batch for a step that is decided already. False
            gives the usual batch instead, which keeps shapes fixed.
        sampler: The global order, the same on every rank. A `DistributedSampler` stands for the order that
            it deals out. While a sampler draws, the global generators are seeded by `seed` and the epoch.
        batch_sampler: The global batches, of any sizes.
        costs: Each sample's relative work, such as its length. For `PinnedShards`, shard after shard.
        padded: A pass costs its count times its largest cost, and not the sum.
        whole_passes: True keeps every pass one of DDP's per-rank batches, whichever rank runs it, so that any
            loss is right. False cuts batches anew, which needs a mean over independent samples. Default:
            True, except with `costs`, a stream, pinned shards, a named code or eager.
        options: For DataLoader: `num_workers`, `collate_fn`, `pin_memory`, and so on.
    """

    def __init__(
        self,
        dataset: Any,
        state: GradCodeState,
        batch_size: int | None = None,
        *,
        shuffle: bool = False,
        drop_last: bool = False,
        seed: int | None = None,
        catch_up: bool = True,
        sampler: Iterable[Any] | None = None,
        batch_sampler: Iterable[Iterable[Any]] | None = None,
        costs: Any = None,
        padded: bool = False,
        whole_passes: bool | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(state, GradCodeState):
            raise TypeError(
                f"state is a {type(state).__name__}: pass a GradCodeState, such as model.gradcode."
            )
        generator = options.pop("generator", None)
        if seed is None:
            seed = 0 if generator is None else generator.initial_seed()
        if not is_count(seed, 0):
            raise ValueError(f"seed={seed!r} is not valid: use a whole number, 0 or more.")
        if whole_passes not in (None, True, False):
            raise ValueError(f"whole_passes={whole_passes!r} is not valid: use True or False.")
        settings = dict(batch_size=batch_size, shuffle=bool(shuffle), drop_last=bool(drop_last), seed=seed)
        self.dataset = dataset
        self.batch_size, self.drop_last = batch_size, bool(drop_last)
        vars(self).update({name: options.get(name) or usual for name, usual in LOADER_OPTIONS.items()})
        self.sampler: Any = _EpochOrder(self) if sampler is None else sampler
        self._state = state
        job, first = state._open_options(), not state._has_loader
        if state._is_sharded():
            raise ValueError("A sharded model takes no CodedLoader. Pass a DataLoader to state.steps().")
        cuts_anew = job.coded or costs is not None or isinstance(dataset, IterableDataset | PinnedShards)
        self._whole = not cuts_anew if whole_passes is None else bool(whole_passes)
        choices = Choices(sampler, batch_sampler, costs, bool(padded), self._whole)
        self._source: OwnStream | IndexedSource
        self._schedule: Any = None
        if isinstance(dataset, IterableDataset):
            self._source = make_stream(dataset, job, first, settings, choices, options)
        else:
            # A framework may bring a schedule of its own.
            self._schedule = (
                dataset
                if isinstance(dataset, Schedule)
                else make_schedule(dataset, job, first, settings, choices, options)
            )
            self._source = IndexedSource(self._schedule, options, catch_up, self._whole)
        self.batch_sampler: Any = batch_sampler
        if batch_sampler is None and batch_size is not None:
            size = max(1, batch_size // getattr(sampler, "num_replicas", 1))
            self.batch_sampler = BatchSampler(self.sampler, int(size), self.drop_last)
        self._even_part = ReadingShare(dist.get_rank(job.group), job.placement().even)
        #: `_follow` keeps the settings up to date with the script's changes. The place has the same dict.
        self._settings, self._options = {"samples": self._source.samples, **settings}, options
        self._choices, self._first_size = choices, getattr(self.batch_sampler, "batch_size", None)
        self._first_batch_size, self._has_changed = batch_size, False
        #: A loaded checkpoint from within an epoch, until a loop has begun.
        self._resumed: Mapping[str, Any] | None = None
        self._place = Place(self._source, self._settings, self._even_part.rank)
        self._catch_up = catch_up
        #: Whether the script has been seen to train on while it keeps an unfinished iterator.
        self._abandons = False
        state._add_loader()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and "_place" in vars(self):
            remedy = f"Set loader.batch_sampler.{name}" if name in ("batch_size", "drop_last") else None
            raise ValueError(
                f"A CodedLoader's {name} cannot be assigned, as a DataLoader's cannot. "
                f"{remedy or 'Make a new CodedLoader, and call its set_epoch()'} between two epochs."
            )
        super().__setattr__(name, value)

    def __len__(self) -> int:
        self._follow_outside_loops()
        return len(self._source)

    @property
    def epoch(self) -> int:
        """The epoch in progress, or else the next. It counts up by itself, and is right after a restart."""
        if (hooked := self._state._running()) is not None:
            hooked.progress.ask_for_epoch()
            if hooked.progress.seeks:
                self._place.follow(hooked.progress)
                hooked.progress.begin_epoch()
        return self._place.epoch

    def set_epoch(self, epoch: int) -> None:
        if not is_count(epoch, 0):
            raise ValueError(f"epoch={epoch!r} is not valid: use a whole number, 0 or more.")
        self._place.set_epoch(epoch)

    def __iter__(self) -> Iterator[Any]:
        """The plain loop: one batch, and one backward, at a time.

        With gradients disabled, after `close()` or beside a running loop, it only reads an even share.
        """
        if torch.is_grad_enabled() and not self._state._is_closed():
            self._state._open_model()
            if not (self._state.code.is_binary or self._whole or self._is_beside()):
                raise ValueError(
                    f"{self._state.code.name} weighs a rank's partitions differently, which takes a pass for "
                    "each. Use the step loop: `for step in loader.steps(): for x, y in step: ...`."
                )
        return BatchIterator(self._iterate())

    def steps(self, micro_batch_size: int | None = None) -> Iterator[Step]:
        """The step loop. Each step yields zero or more passes, of at most `micro_batch_size` samples.
        On demand, that is an even share unless it is given.

        Once a step's passes are exhausted, `.grad` holds its decoded gradient. Iterating over the step again
        gives another gradient of the same batch, with the parameters as they are then.
        """
        if micro_batch_size is not None and not is_count(micro_batch_size):
            raise ValueError(f"micro_batch_size={micro_batch_size!r} is not valid: use 1 or more, or None.")
        if self._state._is_closed() or not torch.is_grad_enabled():
            return only_reading(self._read(), 1, self._state._next_step())
        self._follow_for_loop()
        return self._serve().steps(micro_batch_size)

    def state_dict(self) -> dict[str, Any]:
        """Take it after `optimizer.step()`: a step counts as done once it is decided."""
        self._state._require_fresh()
        hooked, place = self._state._hooked, self._place
        if hooked is not None:
            place.follow(hooked.progress)
        saved = place.saved(place.counted(hooked.job.step if hooked else None))
        if self._resumed is not None and self._resumed["epoch"] == saved["epoch"] and not saved["index"]:
            return dict(self._resumed)
        return {**saved, "changed": True} if self._has_changed and saved["index"] else saved

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        self._follow_outside_loops()
        # A script that changes the data for each epoch has yet to do so for the saved one.
        waits = isinstance(state_dict, Mapping) and state_dict.get("changed")
        self._place.load({**state_dict, "index": 0} if waits else state_dict)
        self._resumed = dict(state_dict) if state_dict["index"] else None
        self._state._resume_epochs_at(self._place.epoch)

    def _seek(self, epoch: int, index: int) -> None:
        """Go to the step at which a framework's own counts say that a resumed run is."""
        self._follow_outside_loops()
        # A sampler has drawn once in each earlier epoch.
        self.load_state_dict({**self.state_dict(), "epoch": epoch, "index": 0, "draws": epoch})
        if index:
            self._schedule.set_epoch(epoch)
            self._place.load({**self.state_dict(), "index": index})

    def _follow(self) -> None:
        """Take on the attributes that the script has changed, as a DataLoader does when a loop begins."""
        batching, choices = self.batch_sampler, self._choices
        batch_size, drop_last = self._first_batch_size, self.drop_last
        if choices.batch_sampler is None:
            if batching.sampler is not self.sampler:
                raise ValueError(
                    "loader.batch_sampler.sampler has been replaced. For another sampler, make a new "
                    "CodedLoader, and call its set_epoch()."
                )
            drop_last = bool(batching.drop_last)
            if batching.batch_size != self._first_size:  # With a DistributedSampler, it is one rank's.
                batch_size = batching.batch_size * getattr(choices.sampler, "num_replicas", 1)
                if not self._state._is_closed():
                    require_batch_size(
                        batch_size, self._state._open_options(), choices, self._schedule is None
                    )
        options = dict(self._options)
        for name, usual in LOADER_OPTIONS.items():
            if (value := getattr(self, name)) != (options.get(name) or usual):
                options[name] = value
        if self._options.get("num_workers") and not options["num_workers"]:
            options = {name: value for name, value in options.items() if name not in _ONLY_FOR_WORKERS}
        self._has_changed |= self._source.follow(batch_size, drop_last, options)
        vars(self).update(batch_size=batch_size, drop_last=drop_last)
        self._settings.update(samples=self._source.samples, batch_size=batch_size, drop_last=drop_last)

    def _follow_outside_loops(self) -> None:
        if self._place.run is None:
            self._follow()
            if self._schedule is not None and self._schedule.is_outdated:
                self._schedule.set_epoch(self._place.epoch)

    def _follow_for_loop(self) -> None:
        self._follow()
        # Only now does it show whether the checkpoint fits the epoch's data.
        if self._resumed is not None and self._resumed["epoch"] == self._place.epoch:
            self._place.load(self._resumed)
        self._resumed = None

    def _serve(self) -> Serving:
        batch_sampler = self.batch_sampler
        size = getattr(batch_sampler, "batch_size", None)

        def require_same_size() -> None:
            if getattr(batch_sampler, "batch_size", None) != size:
                raise RuntimeError(
                    "The script has changed batch_sampler.batch_size within an epoch, whose batches the "
                    "ranks have settled. Change it between epochs, or break from the loop first."
                )

        return self._state._open_model().serve(self._source, self._place, self._whole, require_same_size)

    def _is_beside(self) -> bool:
        """Whether an iteration that begins now runs beside a training loop, and so begins as a reading."""
        hooked = self._state._open_model()
        if self._place.run is None:
            return hooked.loops.awaits_gradient
        new_epoch = self._schedule is not None and self._schedule.set_by_user()
        # A restarted script must be given the job's place before its first batch.
        restarted = hooked.progress.is_new and not hooked.in_step_loop
        return not (new_epoch or restarted or (self._abandons and not hooked.loops.awaits_gradient))

    def _iterate(self) -> PlainBatches:
        if self._state._is_closed() or not torch.is_grad_enabled() or self._is_beside():
            yield from (yield from self._read(may_take_over=True)) or ()
        else:
            self._follow_for_loop()
            yield from self._serve().batches(self._catch_up)

    def _read(self, may_take_over: bool = False) -> Generator[Any, None, PlainBatches | None]:
        """Yield a reading's batches. If a backward makes it a training loop, return the rest of that."""
        hooked, place = self._state._running(), self._place
        training: PlainBatches | None = None
        self._follow_outside_loops()
        beside, may_train, part, index = place.run, torch.is_grad_enabled(), self._even_part, 0
        if hooked is not None and may_train and beside is None:
            # It may be a second loader for the same loss, and then counts its epochs as any other.
            place.leave()
            self._follow_for_loop()
            index, part = place.resume_at, part._replace(placement=hooked.participant.tasks.placement)
            if self._schedule is not None:
                self._schedule.set_epoch(place.epoch)

        def take_over() -> None:
            nonlocal training
            assert hooked is not None
            self._abandons |= beside is not None and beside.first < hooked.job.step
            place.go_on_from(index)
            training = self._serve().batches(self._catch_up, has_first=True)
            next(training)  # This begins the step of the batch that the script already has.

        def on_use() -> None:
            place.count_as_trained(index + 1)

        reading = Reading(beside, may_train, take_over if may_take_over else None, on_use)
        batches = self._source.read(part, place.epoch, index, place.seed)
        try:
            while not training and (batch := attempt(next, batches, _END)) is not _END:
                orphans.add(reading) if hooked is None else hooked.loops.readers.reads(reading)
                yield batch
                index += 1
        finally:
            orphans.discard(reading) if hooked is None else hooked.loops.readers.ended(reading)
        if reading.used and not training:
            place.leave()
        return training


class _EpochOrder:
    """`loader.sampler` where the script gave none: the order of all ranks together."""

    def __init__(self, loader: CodedLoader) -> None:
        self._loader = weakref.proxy(loader)

    def set_epoch(self, epoch: int) -> None:
        self._loader.set_epoch(epoch)

    def __len__(self) -> int:
        self._loader._follow_outside_loops()
        return len(self._loader.dataset) if self._loader._schedule is None else self._loader._schedule.samples

    def __iter__(self) -> Iterator[Any]:
        if self._loader._schedule is None:
            raise TypeError("A stream has no order of indices. Iterate over the loader or the stream itself.")
        self._loader._follow_outside_loops()
        schedule = self._loader._schedule.for_reading(self._loader.epoch)
        return (key for index in range(schedule.length) for key in schedule.indices(index))

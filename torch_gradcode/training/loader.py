"""The loader that gives each rank its part of every global batch."""

import contextlib
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch.utils.data import IterableDataset

from ..protocol.messages import Position
from ..protocol.policy import is_count
from .itinerary import Visit
from .job import Job
from .loader_settings import Choices, make_schedule
from .saved import FORMAT_VERSION, check_saved
from .source import IndexedSource, Source
from .state import GradCodeState
from .step import Step
from .stream_source import StreamSource, make_stream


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
        settings = dict(batch_size=batch_size, shuffle=bool(shuffle), drop_last=bool(drop_last), seed=seed)
        self.dataset = dataset
        self.batch_size = batch_size
        self._state = state
        self._catch_up = catch_up
        job, first = state._open_options(), not state._loaders
        choices = Choices(sampler, batch_sampler, costs, bool(padded))
        self._source: Source
        if isinstance(dataset, IterableDataset):
            stream = make_stream(dataset, job, first, settings, choices, options)
            self._source = StreamSource(stream, batch_size or 0)
        else:
            self._schedule = make_schedule(dataset, state.code, job.group, first, settings, choices, options)
            self._source = IndexedSource(self._schedule, options, catch_up)
        self._settings = {"samples": self._source.samples, **settings}
        self._digest = zlib.crc32(repr(self._settings).encode())
        self._epoch = self._index = 0
        #: Where the next iteration starts within its epoch: not 0 after a resume.
        self._resume_at = 0
        self._current: object = None
        self._unfinished: int | None = None
        #: Ends the record of the loop in hand.
        self._end_visit: Callable[[], None] | None = None
        state._loaders += 1
        state._find_model()

    def __len__(self) -> int:
        return len(self._source)

    @property
    def epoch(self) -> int:
        """The epoch in progress, or else the next. It counts up by itself."""
        return self._epoch

    def set_epoch(self, epoch: int) -> None:
        if not is_count(epoch, 0):
            raise ValueError(f"epoch={epoch!r} is not valid: use a whole number, 0 or more.")
        self._leave()
        if epoch != self._epoch:
            self._begin_epoch(epoch)

    def __iter__(self) -> Iterator[Any]:
        """The plain loop: one batch, and one backward, at a time."""
        if not self._state.code.is_binary:
            raise ValueError(
                f"{self._state.code.name} weighs a rank's partitions differently, which takes a pass for "
                "each. Use the step loop: `for step in loader.steps(): for x, y in step: ...`."
            )
        return self._batches(self._state._open_job())

    def steps(self, micro_batch_size: int | None = None) -> Iterator[Step]:
        """The step loop. Each step yields zero or more passes, of at most `micro_batch_size` samples.
        On demand, that is an even share unless it is given.

        Once a step's passes are exhausted, `.grad` holds its decoded gradient. Iterating over the step again
        gives another gradient of the same batch, with the parameters as they are then.
        """
        if micro_batch_size is not None and not is_count(micro_batch_size):
            raise ValueError(f"micro_batch_size={micro_batch_size!r} is not valid: use 1 or more, or None.")
        job = self._state._open_job()
        positions = self._positions(job, False, micro_batch_size)
        return (Step(partial(self._passes, job, position, micro_batch_size)) for position in positions)

    def state_dict(self) -> dict[str, Any]:
        """Take it after `optimizer.step()`: the batch in hand counts as done."""
        self._state._require_fresh()
        job = self._state._job
        return (job and job.replica.rejoiner.known_place(self._digest)) or self._saved(self._index)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        check_saved(state_dict, "CodedLoader", ("epoch", "index"))
        for name, value in self._settings.items() if state_dict["index"] else ():
            if state_dict.get(name) != value:
                raise ValueError(
                    f"The checkpoint is from the middle of an epoch with {name}={state_dict.get(name)!r}, "
                    f"but this loader has {value!r}. Use the saved value, or call set_epoch() instead of "
                    "loading."
                )
        self._source.resume(state_dict)
        self._current = self._unfinished = None
        self._epoch, self._index = state_dict["epoch"], state_dict["index"]
        self._resume_at = self._index

    def _batches(self, job: Job) -> Iterator[Any]:
        for position in self._positions(job, True, None):
            self._state._open_options()
            job.steps.require_idle()
            index = position[2]
            shape = self._source.reach(job, index, repeat=False)
            segments = job.plain.begin_batch(position, shape)
            if not segments and not self._catch_up:
                segments = job.replica.endpoint.usual_share(shape)
            batch = self._source.load(job, index, shape, segments)
            job.plain.misuse.batch_loaded(batch)
            yield batch
            del batch

    def _passes(self, job: Job, position: Position, micro: int | None, repeat: bool) -> Iterator[Any]:
        self._state._open_options()
        job.plain.put_down_batch()
        if job.plain.accumulating:
            raise RuntimeError(
                "The step loop began with gradients from the plain loop that were never synchronised. End an "
                "accumulation with a backward outside no_sync(), or call zero_grad()."
            )
        index = position[2]
        shape = self._source.reach(job, index, repeat)
        limit = job.replica.endpoint.pass_limit(shape, micro, begins=True)
        for segments in job.steps.passes(position, shape, limit, repeat, as_one=micro is None):
            yield self._source.load(job, index, shape, segments)

    def _positions(self, job: Job, plain: bool, micro: int | None) -> Iterator[Position]:
        endpoint = job.replica.endpoint
        job.plain.misuse.begin_loop()
        self._leave()
        #: The step in hand, and its first batch.
        begun = (-1, 0)

        def place() -> dict[str, Any]:
            return self._saved(begun[1] if begun[0] == endpoint.step else self._index, for_others=True)

        visit = self._begin_visit(job, place)
        self._current = token = object()
        self._unfinished = endpoint.step
        epoch, first = self._epoch, self._resume_at
        seed = hash((torch.initial_seed(), epoch, endpoint.rank)) % 2**63
        # Ranks compare positions with each step, and so their settings and orders too.
        digest = self._digest ^ self._source.begin(job, epoch, first, seed, plain, micro)
        try:
            for index in self._source.indices(job, first):
                if visit.rehearsed:
                    break
                self._index = index + 1
                begun = begun if begun[0] == endpoint.step else (endpoint.step, index)
                yield (digest, epoch, index)
                if self._current is not token:
                    raise RuntimeError(
                        "The loader was restarted inside its own loop. Break from the loop first."
                    )
        except GeneratorExit:
            if self._current is token and not self._state._is_closed():
                self._close_visit()
                if visit.rehearsed:
                    self._unfinished = -1  # It stands for a loop that took steps.
                # Nothing can be raised from here; the next step or close() raises it again.
                with contextlib.suppress(RuntimeError):
                    job.end_loop()
                self._source.end_loop()
            raise
        self._close_visit()
        self._source.end_loop()
        self._current = self._unfinished = None
        self._begin_epoch(epoch + 1)
        job.end_loop()
        job.plain.misuse.loop_exhausted()

    def _begin_visit(self, job: Job, place: Callable[[], dict[str, Any]]) -> Visit:
        visit, rejoiner = Visit((self._digest, self._epoch), place), job.replica.rejoiner
        if (others_place := rejoiner.begin_loop(visit)) is not None:
            self.load_state_dict(others_place)
        self._end_visit = partial(rejoiner.end_loop, visit)
        return visit

    def _close_visit(self) -> None:
        end, self._end_visit = self._end_visit, None
        if end is not None:
            end()

    def _saved(self, index: int, for_others: bool = False) -> dict[str, Any]:
        source = self._source.saved(self._epoch)
        if for_others:
            source.get("streams", {}).pop("own", None)
        return {"version": FORMAT_VERSION, "epoch": self._epoch, "index": index, **self._settings, **source}

    def _leave(self) -> None:
        """Close a loop that was broken out of. One that took no step, only a look, uses up no epoch."""
        self._close_visit()
        if self._unfinished is not None:
            if self._state._next_step() != self._unfinished:
                self._begin_epoch(self._epoch + 1)
            self._index = self._resume_at
        self._current = self._unfinished = None

    def _begin_epoch(self, epoch: int) -> None:
        self._epoch, self._index, self._resume_at = epoch, 0, 0
        self._source.end_epoch()

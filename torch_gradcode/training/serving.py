"""Where a loader stands in its data, and giving the two loops their batches from there."""

import contextlib
import zlib
from collections.abc import Callable, Generator, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch

from ..protocol.messages import Position, Shape
from .itinerary import Visit
from .job import Job
from .readers import CLOSED, TrainingRun
from .replica import Batch
from .source import Source
from .state import LOADER_VERSION, check_saved

_CUT_ANEW = (
    "Batches are now cut into other passes than DDP's, which is right for a loss that is a mean over "
    "independent samples. For any other loss, such as one with in-batch negatives or mixup, pass "
    "whole_passes=True to the CodedLoader; whole_passes=False silences this."
)
_WAITS = (
    "With whole_passes=True the plain loop has no place for another rank's piece, so it waits for a slow "
    "rank, as DDP does. The step loop would not wait: `for step in loader.steps(): for batch in step: ...`."
)


class Failure(NamedTuple):
    """The dataset raised in place of a batch."""

    error: Exception


def attempt(load: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return load(*arguments)
    except Exception as error:
        return Failure(error)


class Batches:
    """A generator's batches. As a DataLoader's iterator does, it outlives the dataset's errors."""

    def __init__(self, batches: Generator[Any, None, None]) -> None:
        self._batches = batches

    def __iter__(self) -> "Batches":
        return self

    def __next__(self) -> Any:
        if type(batch := next(self._batches)) is Failure:
            raise batch.error
        return batch

    def close(self) -> None:
        self._batches.close()


class Step:
    """One batch in the step loop. Each iteration over it gives one decided gradient."""

    def __init__(self, passes: Callable[[bool], Iterator[Any]]) -> None:
        self._passes = passes
        self._current = Batches(self._run(repeat=False))
        self._decided = False

    def __iter__(self) -> Iterator[Any]:
        if self._decided:
            self._current, self._decided = Batches(self._run(repeat=True)), False
        return self._current

    def __next__(self) -> Any:
        return next(self._current)

    def _run(self, repeat: bool) -> Generator[Any, None, None]:
        yield from self._passes(repeat)
        self._decided = True


class Place:
    def __init__(self, source: Source, settings: dict[str, Any], rank: int) -> None:
        #: The epoch in progress or else the next, and how many of its batches have been given.
        self.epoch = self.index = 0
        #: Where the next loop starts within its epoch: not 0 after a resume.
        self.resume_at = 0
        self.digest = zlib.crc32(repr(settings).encode())
        self._source, self._settings, self._rank = source, settings, rank
        self._run: TrainingRun | None = None
        #: Whether a loop that did not reach its epoch's end has trained on any of it.
        self._trained: Callable[[], bool] | None = None
        #: Ends the record of the loop in hand.
        self._end_visit: Callable[[], None] | None = None

    @property
    def run(self) -> TrainingRun | None:
        """The training loop that is under way."""
        return self._run if self._run is not None and self._run.running else None

    @property
    def seed(self) -> int:
        """For this epoch's workers."""
        return hash((torch.initial_seed(), self.epoch, self._rank)) % 2**63

    def set_epoch(self, epoch: int) -> None:
        self.leave()
        if epoch != self.epoch:
            self._begin_epoch(epoch)

    def leave(self) -> None:
        """Close a loop that was broken out of. One that took no step, only a look, uses up no epoch."""
        self._close_visit()
        if self._trained is not None:
            if self._trained():
                self._begin_epoch(self.epoch + 1)
            self.index = self.resume_at
        self._stop_run()

    def count_as_trained(self, batches: int) -> None:
        """These were read, and trained on together with another loader's."""
        self.index, self._trained = batches, lambda: True

    def go_on_from(self, index: int) -> None:
        """For a reading that has turned out to be a training loop."""
        if self.run is None:
            self._trained = None
        self.leave()
        self.resume_at = index

    def positions(self, job: Job, plain: bool, micro: int | None) -> Iterator[Position]:
        endpoint = job.replica.endpoint
        job.plain.misuse.begin_loop()
        self.leave()
        #: The step in hand, and its first batch.
        begun = (-1, 0)

        def for_others() -> dict[str, Any]:
            saved = self.saved(begun[1] if begun[0] == endpoint.step else self.index)
            saved.get("streams", {}).pop("own", None)
            return saved

        visit, rejoiner = Visit((self.digest, self.epoch), for_others), job.replica.rejoiner
        if (others_place := rejoiner.begin_loop(visit)) is not None:
            self.load(others_place)
        self._end_visit = partial(rejoiner.end_loop, visit)
        self._run = run = TrainingRun(plain, endpoint.step)
        # A rehearsal stands for a loop that took steps.
        self._trained = lambda: endpoint.step != run.first or visit.rehearsed
        epoch, first = self.epoch, self.resume_at
        # Ranks compare positions with each step, and so their settings and orders too.
        digest = self.digest ^ self._source.begin(job, epoch, first, self.seed, plain, micro)
        try:
            for index in self._source.indices(job, first):
                if visit.rehearsed:
                    break
                self.index = index + 1
                begun = begun if begun[0] == endpoint.step else (endpoint.step, index)
                job.replica.readers.trains(run)
                yield (digest, epoch, index)
                if not run.running:
                    raise RuntimeError(
                        "The loader was restarted inside its own loop. Break from the loop first."
                    )
        except GeneratorExit:
            if run.running:
                trained = self._trained()
                run.running, self._trained = False, lambda: trained
                self._source.end_loop()
                if not job.closed:
                    self._close_visit()
                    # Nothing can be raised from here; the next step or close() raises it again.
                    with contextlib.suppress(RuntimeError):
                        job.end_loop()
            raise
        self._close_visit()
        self._source.end_loop()
        self._stop_run()
        self._begin_epoch(epoch + 1)
        job.end_loop()
        job.plain.exhausted = plain
        job.plain.misuse.loop_exhausted()

    def saved(self, index: int) -> dict[str, Any]:
        own = {"version": LOADER_VERSION, "epoch": self.epoch, "index": index}
        return {**own, **self._settings, **self._source.saved(self.epoch)}

    def load(self, saved: Mapping[str, Any]) -> None:
        check_saved(saved, "CodedLoader", LOADER_VERSION, ("epoch", "index"))
        for name, value in self._settings.items() if saved["index"] else ():
            if saved.get(name) != value:
                raise ValueError(
                    f"The checkpoint is from the middle of an epoch with {name}={saved.get(name)!r}, but "
                    f"this loader has {value!r}. Use the saved value, or call set_epoch() instead of loading."
                )
        self._source.resume(saved)
        self._stop_run()
        self.epoch, self.index, self.resume_at = saved["epoch"], saved["index"], saved["index"]

    def _close_visit(self) -> None:
        end, self._end_visit = self._end_visit, None
        if end is not None:
            end()

    def _stop_run(self) -> None:
        if self._run is not None:
            self._run.running = False
        self._trained = None

    def _begin_epoch(self, epoch: int) -> None:
        self.epoch, self.index, self.resume_at = epoch, 0, 0
        self._source.end_epoch()


class Serving:
    def __init__(self, source: Source, place: Place, whole: bool | None, catch_up: bool) -> None:
        """`whole` is None if the script could have chosen, and did not."""
        self._source, self._place, self._catch_up = source, place, catch_up
        self._whole, self._warns = bool(whole), whole is None

    def batches(self, job: Job, has_first: bool = False) -> Generator[Any, None, None]:
        """The plain loop. If it `has_first`, the script holds DDP's share of the first batch already."""
        loop, endpoint, source = job.plain, job.replica.endpoint, self._source
        if self._whole and not job.waits_for_all:
            job.say_once(_WAITS)
        endpoint.own = self._whole
        for position in self._place.positions(job, True, None):
            _require_open(job)
            job.steps.require_idle()
            index, endpoint.own = position[2], self._whole or has_first
            shape = source.reach(job, index, repeat=False)
            segments = loop.begin_batch(position, shape, self._whole)
            self._note_cut(job, shape)
            if not segments and not self._catch_up:
                segments = endpoint.usual_share(shape)
            loop.describe(source.contents(job, index, shape, segments))
            batch, has_first = None if has_first else attempt(source.load, job, index, shape, segments), False
            if type(batch) is Failure:
                yield batch
                if not loop.awaits_backward:
                    continue
                # The script goes on without state.skip(). The others take this step, so this rank must too.
                loop.leave_out()
                batch = source.load(job, index, shape, ())
            loop.misuse.batch_loaded(batch)
            yield batch
            del batch
            loop.go_on()

    def positions(self, job: Job, micro: int | None) -> Iterator[Position]:
        """Of the step loop."""
        job.replica.endpoint.own = self._keeps_pieces(job)
        yield from self._place.positions(job, False, micro)

    def passes(self, job: Job, position: Position, micro: int | None, repeat: bool) -> Iterator[Any]:
        _require_open(job)
        loop, endpoint, source, index = job.steps, job.replica.endpoint, self._source, position[2]
        endpoint.own = self._keeps_pieces(job)
        # A plain loop has given a batch beside this step, as in zip(other, loader.steps()).
        paired = job.plain.awaits_backward and endpoint.runs_own_share
        job.plain.put_down_batch()
        if job.plain.accumulating:
            raise RuntimeError(
                "The step loop began with gradients from the plain loop that were never synchronised. End an "
                "accumulation with a backward outside no_sync(), or call zero_grad()."
            )
        job.plain.exhausted = False
        shape = source.reach(job, index, repeat)
        self._note_cut(job, shape)
        limit = endpoint.pass_limit(shape, source.limit, begins=True)
        batch = Batch(position, [shape], can_cover=True, repeat=repeat, whole=self._whole, paired=paired)
        for segments in loop.passes(batch, limit, as_one=micro is None):
            loop.describe(source.contents(job, index, shape, segments))
            loaded = [attempt(source.load, job, index, shape, segments)]
            if type(loaded[0]) is Failure:
                loop.leave_out()
            yield loaded.pop()  # No name here may keep the batch in memory.
        self._note_cut(job, shape)

    def _keeps_pieces(self, job: Job) -> bool:
        """Whether, in the step loop, every rank must run its own whole pieces."""
        return self._whole and (job.waits_for_all or job.replica.endpoint.even)

    def _note_cut(self, job: Job, shape: Shape) -> None:
        endpoint = job.replica.endpoint
        if not self._warns or job.is_uncoded or endpoint.even:
            return
        if not (endpoint.runs_own_share and isinstance(shape, int) and endpoint.placement.of(shape).free):
            self._warns = False
            job.say_once(_CUT_ANEW)


def _require_open(job: Job) -> None:
    if job.closed:
        raise RuntimeError(CLOSED)

"""Where a loader stands in its data, and giving the two loops their batches from there."""

import contextlib
import zlib
from collections.abc import Callable, Generator, Iterator, Mapping
from functools import partial
from typing import Any

import torch

from ...data.accelerate import without_accumulation
from ...data.own_loader import Failure, attempt
from ...protocol.messages import Position
from ...protocol.policy import is_count
from ...protocol.script import Visit
from ..hooked import HookedModel
from ..job import Batch, Job
from ..restart.reference import Given
from ..source import Source
from .readers import CLOSED, TrainingRun

LOADER_VERSION = 1


def check_saved(saved: object, owner: str, newest: int, counts: tuple[str, ...]) -> None:
    """Raise unless `saved` is a state dict of `owner` that this release can read."""
    if not isinstance(saved, Mapping) or not is_count(saved.get("version")):
        raise ValueError(f"This is not a state dict of a {owner}: pass what its state_dict() returned.")
    if saved["version"] > newest:
        raise ValueError(
            f"This {owner} checkpoint has format version {saved['version']}, and this release reads up to "
            f"{newest}. Upgrade torch_gradcode."
        )
    for name in counts:
        if not is_count(saved.get(name), 0):
            raise ValueError(
                f"This state dict has no valid {name!r}: pass what {owner}.state_dict() returned."
            )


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

    def __init__(self, passes: Callable[[bool], Iterator[Any]], index: int, number: int) -> None:
        #: Its place in the epoch, and in the job. Both count from 0.
        self.index, self.number = index, number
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
        self._has_trained = False
        #: The step in hand, and its first batch.
        self._begun = (-1, 0)
        #: Ends the record of the loop in hand.
        self._end_visit: Callable[[bool], None] | None = None

    @property
    def run(self) -> TrainingRun | None:
        """The training loop that is under way."""
        return self._run if self._run is not None and self._run.running else None

    @property
    def seed(self) -> int:
        """For this epoch's workers."""
        return hash((torch.initial_seed(), self.epoch, self._rank)) % 2**63

    def counted(self, job: Job | None) -> int:
        """How many of the epoch's batches are in decided steps. One that was interrupted is not done."""
        is_open = job is not None and self._begun[0] == job.step and self.index > self._begun[1]
        return self._begun[1] if is_open else self.index

    def set_epoch(self, epoch: int) -> None:
        self.leave()
        if epoch != self.epoch:
            self._begin_epoch(epoch)

    def follow(self, job: Job) -> None:
        """In a new process that has heard where the job is: go to the top of that epoch."""
        news = job.script.news if job.script.seeks else None
        if news is not None and news.visit.key[0] == self.digest and not news.in_framework:
            self.set_epoch(news.visit.key[1])

    def leave(self) -> None:
        """Close a loop that was broken out of. One that took no step, only a look, uses up no epoch."""
        self._close_visit()
        if self._trained is not None:
            if self._trained():
                self._has_trained = True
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

    def positions(self, hooked: HookedModel, plain: bool, micro: int | None) -> Iterator[Position]:
        job = hooked.job
        hooked.plain.misuse.begin_loop()
        self.leave()
        self._begun = (-1, 0)

        def for_others() -> dict[str, Any]:
            saved = self.saved(self.counted(job))
            saved.get("streams", {}).pop("own", None)
            return saved

        visit = Visit((self.digest, self.epoch), for_others)
        if (others_place := job.enter_loop(visit)) is not None:
            self.load(others_place)
        self._end_visit = partial(job.leave_loop, visit)
        self._run = run = TrainingRun(plain, job.step)
        self._trained = lambda: job.step != run.first or visit.is_resumed
        epoch, first = self.epoch, self.resume_at
        # Ranks compare positions with each step, and so their settings and orders too.
        digest = self.digest ^ self._source.begin(job, epoch, first, self.seed, plain, micro)
        try:
            job.next_batch(visit)
            for index in () if visit.is_over else self._source.indices(job, first):
                self.index = index + 1
                self._begun = self._begun if self._begun[0] == job.step else (job.step, index)
                job.readers.trains(run)
                yield Position(digest, epoch, index)
                if not run.running:
                    raise RuntimeError(
                        "The loader was restarted inside its own loop. Break from the loop first."
                    )
                job.next_batch(visit)
        except GeneratorExit:
            if run.running:
                trained = self._trained()
                run.running, self._trained = False, lambda: trained
                self._source.end_loop()
                if not job.closed:
                    self._close_visit()
                    # Nothing can be raised from here; the next step or close() raises it again.
                    with contextlib.suppress(RuntimeError):
                        # It may be left through an error before the update, which a restart will mend.
                        hooked.end_loop(abandoned=job.policy.restarts)
                        if not hooked.steps.active:
                            job.keep_state()
            raise
        self._close_visit(exhausted=True)
        self._source.end_loop()
        self._stop_run()
        trained = job.step != run.first or visit.is_resumed or hooked.plain.has_gradients
        # Without a step, it was read for a score, say. Before any training, a script may be skipping ahead.
        only_read = plain and self._has_trained and not (trained or first)
        self._has_trained |= trained
        self._begin_epoch(epoch if only_read else epoch + 1)
        hooked.end_loop()
        job.keep_state()
        hooked.plain.exhausted = plain
        hooked.plain.misuse.loop_exhausted()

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
        self._begun = (-1, 0)
        self.epoch, self.index, self.resume_at = saved["epoch"], saved["index"], saved["index"]

    def _close_visit(self, exhausted: bool = False) -> None:
        end, self._end_visit = self._end_visit, None
        if end is not None:
            end(exhausted)

    def _stop_run(self) -> None:
        if self._run is not None:
            self._run.running = False
        self._trained = None

    def _begin_epoch(self, epoch: int) -> None:
        self.epoch, self.index, self.resume_at = epoch, 0, 0
        self._source.end_epoch()


class Serving:
    def __init__(self, source: Source, place: Place, whole: bool, catch_up: bool) -> None:
        self._source, self._place, self._whole, self._catch_up = source, place, whole, catch_up

    def batches(self, hooked: HookedModel, has_first: bool = False) -> Generator[Any, None, None]:
        """The plain loop. If it `has_first`, the script holds DDP's share of the first batch already."""
        loop, job, source = hooked.plain, hooked.job, self._source
        job.tasks.own_loop = self._whole
        for position in self._place.positions(hooked, True, None):
            _require_open(job)
            hooked.steps.require_idle()
            index, job.tasks.own_loop = position.batch, self._whole or has_first
            shape = source.reach(job, index, repeat=False)
            segments = loop.begin_batch(position, shape, self._whole)
            if not segments and not self._catch_up:
                segments = job.tasks.usual_share(shape)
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

    def steps(self, hooked: HookedModel, micro: int | None) -> Generator[Step, None, None]:
        """The step loop."""
        job = hooked.job
        job.tasks.own_loop = self._keeps_pieces(job)
        for position in self._place.positions(hooked, False, micro):
            yield Step(partial(self._passes, hooked, position, micro), position.batch, job.number)

    def _passes(
        self, hooked: HookedModel, position: Position, micro: int | None, repeat: bool
    ) -> Iterator[Any]:
        loop, job, source, index = hooked.steps, hooked.job, self._source, position.batch
        _require_open(job)
        job.tasks.own_loop = self._keeps_pieces(job)
        # A plain loop has given a batch beside this step, as in zip(other, loader.steps()).
        paired = hooked.plain.awaits_backward and job.tasks.runs_own_share
        hooked.plain.put_down_batch()
        if hooked.plain.accumulating:
            raise RuntimeError(
                "The step loop began with gradients from the plain loop that were never synchronised. End an "
                "accumulation with a backward outside no_sync(), or call zero_grad()."
            )
        hooked.plain.exhausted = False
        if job.policy.restarts and not repeat:
            loop.require_idle()
            job.open_step(in_step_loop=True)  # Now, as it may be asked for its state while it lists batches.
        shape = source.reach(job, index, repeat)
        job.tasks.own_loop |= source.at_home
        limit = job.tasks.limit = job.tasks.pass_limit(shape, source.limit)
        batch = Batch(position, [shape], can_cover=True, repeat=repeat, whole=self._whole, paired=paired)
        for segments in loop.passes(batch, limit, micro is None, partial(source.prepare, job, index, shape)):
            if isinstance(segments, Given):
                with without_accumulation():
                    yield segments.batch
                continue
            loop.describe(source.contents(job, index, shape, segments))
            loaded = [attempt(source.load, job, index, shape, segments)]
            if type(loaded[0]) is Failure:
                loop.leave_out()
            else:
                if job.references.wants_batch and segments:
                    job.references.keep(loaded[0])
                job.effects.begin_pass(loaded[0], hooked.model())
            with without_accumulation():
                yield loaded.pop()  # No name here may keep the batch in memory.

    def _keeps_pieces(self, job: Job) -> bool:
        """Whether, in the step loop, every rank must run its own whole pieces."""
        return self._whole and (job.policy.grace is None or job.tasks.even)


def _require_open(job: Job) -> None:
    if job.closed:
        raise RuntimeError(CLOSED)

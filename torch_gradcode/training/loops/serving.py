"""One loop over a loader: it gives the plain loop its batches, or the step loop its steps."""

import contextlib
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any

from ...data.source import Epoch, Failure, Peers, Source
from ...protocol.messages import Position, Shape
from ...protocol.script import Visit
from ..job import Batch, Job
from ..progress import Progress
from .place import Place
from .readers import TrainingRun
from .switch import Loops


class BatchIterator:
    """Raises the dataset's errors and then goes on, as a DataLoader's iterator does. A generator cannot."""

    def __init__(self, batches: Generator[Any, None, None]) -> None:
        self._batches = batches

    def __iter__(self) -> "BatchIterator":
        return self

    def __next__(self) -> Any:
        if type(batch := next(self._batches)) is Failure:
            raise batch.error
        return batch

    def close(self) -> None:
        self._batches.close()


class Step:
    """One batch in the step loop. Each iteration over it gives one decided gradient."""

    def __init__(
        self, passes: Callable[[bool], Iterator[Any]], index: int, number: int, epoch: Epoch | None = None
    ) -> None:
        #: Its place in the epoch, and in the job. Both count from 0.
        self.index, self.number = index, number
        self._passes, self._epoch = passes, epoch
        self._current = BatchIterator(self._run(repeat=False))
        self._decided = False

    def __iter__(self) -> Iterator[Any]:
        if self._decided:
            self._current, self._decided = BatchIterator(self._run(repeat=True)), False
        return self._current

    def __next__(self) -> Any:
        return next(self._current)

    def _run(self, repeat: bool) -> Generator[Any, None, None]:
        yield from self._passes(repeat)
        self._decided = True


class Serving:
    _epoch: Epoch

    def __init__(
        self,
        job: Job,
        progress: Progress,
        loops: Loops,
        peers: Peers,
        source: Source,
        place: Place,
        whole: bool,
        check: Callable[[], None],
    ) -> None:
        """With `whole`, every pass is one of DDP's own batches. `check` is called before each step."""
        self._job, self._progress, self._loops, self._peers = job, progress, loops, peers
        self._tasks = peers.participant.tasks
        self._source, self._place, self._whole, self._check = source, place, whole, check

    def batches(self, catch_up: bool, has_first: bool = False) -> Generator[Any, None, None]:
        """The plain loop. If it `has_first`, the script holds DDP's share of the first batch already."""
        loop = self._loops.plain
        self._tasks.keep_own_shares(self._whole)
        for position in self._positions(plain=True, micro=None):
            self._loops.require_open()
            self._loops.steps.require_idle()
            self._tasks.keep_own_shares(self._whole or has_first)
            shape = self._reach(position, repeat=False)
            segments = loop.begin_batch(position, shape, self._whole, under_way=has_first)
            if not segments and not catch_up:
                segments = self._tasks.usual_share(shape)
            loop.describe(self._epoch.contents(segments))
            batch, has_first = None if has_first else self._epoch.load(segments), False
            if type(batch) is Failure:
                yield batch
                if not loop.awaits_backward:
                    continue
                # The script goes on without state.skip(). The others take this step, so this rank must too.
                loop.leave_out()
                if type(batch := self._epoch.load(())) is Failure:
                    raise batch.error
            loop.batch_loaded(batch)
            yield batch
            del batch
            loop.go_on()

    def steps(self, micro: int | None) -> Generator[Step, None, None]:
        """The step loop."""
        self._tasks.keep_own_shares(self._keeps_batches)
        for position in self._positions(plain=False, micro=micro):
            yield Step(
                partial(self._passes, position, micro), position.batch, self._progress.number, self._epoch
            )

    @property
    def _keeps_batches(self) -> bool:
        """Whether, in the step loop, every rank must run its own whole batches."""
        return self._whole and (self._job.policy.grace is None or self._tasks.even)

    def _passes(self, position: Position, micro: int | None, repeat: bool) -> Iterator[Any]:
        loops, job = self._loops, self._job
        loops.require_open()
        self._tasks.keep_own_shares(self._keeps_batches)
        # A plain loop has given a batch beside this step, as in zip(other, loader.steps()).
        paired = loops.plain.awaits_backward and self._tasks.runs_own_share
        loops.plain.make_way()
        if job.policy.restarts and not repeat:
            loops.steps.require_idle()
            # Before `_reach`, which may wait for a new process that in turn waits for this rank's snapshot.
            job.open_step(in_step_loop=True)
        shape = self._reach(position, repeat)
        self._tasks.keep_own_shares(self._keeps_batches or self._epoch.at_home)
        batch = Batch(
            position,
            [shape],
            preloaded=False,
            repeat=repeat,
            whole=self._whole,
            paired=paired,
            has_micro_batches=micro is not None,
        )
        yield from loops.steps.passes(batch, self._epoch)

    def _reach(self, position: Position, repeat: bool) -> Shape:
        self._check()
        self._job.draw_from(self._epoch)
        return self._epoch.reach(position.batch, repeat)

    def _positions(self, plain: bool, micro: int | None) -> Iterator[Position]:
        """The position of each batch of the epoch, with all that begins and ends a loop of either kind."""
        job, progress, loops, place = self._job, self._progress, self._loops, self._place
        loops.plain.begin_loop()
        place.leave()
        job.begin_loop()
        visit = Visit((place.digest, place.epoch), partial(_for_other_ranks, place, job))
        if (others_place := progress.enter_loop(visit)) is not None:
            place.load(others_place)
        run = TrainingRun(plain, self._peers.participant, progress, visit)
        start = place.begin_loop(run, micro)
        self._epoch = self._source.open(self._peers, start)
        # The coordinator compares the ranks' positions in each step, and so their settings and orders.
        digest = place.digest ^ self._epoch.digest
        try:
            progress.next_batch(visit)
            for index in () if visit.is_over else self._epoch.indices():
                place.give(index, job.step)
                loops.readers.trains(run)
                yield Position(digest, start.epoch, index)
                if not run.running:
                    raise RuntimeError(
                        "The loader was restarted inside its own loop. Break from the loop first."
                    )
                progress.next_batch(visit)
        except GeneratorExit:
            if run.running:
                self._abandon(run)
            raise
        run.end_visit(exhausted=True)
        self._epoch.close()
        place.finish(run.has_trained() or loops.plain.has_gradients, could_be_reading=plain)
        loops.end_loop()
        progress.keep_state()
        loops.plain.loop_exhausted(plain)

    def _abandon(self, run: TrainingRun) -> None:
        """The script has left the loop."""
        run.stop()
        self._epoch.close()
        if self._loops.closed:
            return
        run.end_visit(exhausted=False)
        # Nothing can be raised from here. The next step or close() raises it again.
        with contextlib.suppress(RuntimeError):
            # An error may have ended the loop before its update. Then the replicas differ until the restart.
            self._loops.end_loop(abandoned=self._job.policy.restarts and not self._job.was_updated)
            if not self._loops.steps.active:
                self._progress.keep_state()


def _for_other_ranks(place: Place, job: Job) -> dict[str, Any]:
    """The loader's state for a snapshot, without the state of this rank's own stream."""
    saved = place.saved(place.counted(job.step))
    saved.get("streams", {}).pop("own", None)
    return saved

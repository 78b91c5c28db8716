"""Giving the two training loops their batches: what the job asks for, from a loader's source."""

from collections.abc import Generator, Iterator
from typing import Any

from ..protocol.messages import Position, Shape
from .job import Job
from .place import Place
from .readers import CLOSED
from .replica import Batch
from .source import Source
from .step import Failure, attempt

_CUT_ANEW = (
    "Batches are now cut into other passes than DDP's, which is right for a loss that is a mean over "
    "independent samples. For any other loss, such as one with in-batch negatives or mixup, pass "
    "whole_passes=True to the CodedLoader; whole_passes=False silences this."
)
_WAITS = (
    "With whole_passes=True the plain loop has no place for another rank's piece, so it waits for a slow "
    "rank, as DDP does. The step loop would not wait: `for step in loader.steps(): for batch in step: ...`."
)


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

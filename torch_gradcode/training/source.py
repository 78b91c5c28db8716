"""Where a `CodedLoader`'s passes come from, and the usual answer: a dataset that can be indexed."""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

from ..data.feed import Feed
from ..data.pieces import shares
from ..data.prefetch import Forecast
from ..data.schedule import BatchSchedule, Schedule
from ..data.worker import Keys
from ..protocol.messages import Loading, Segment, Shape
from ..protocol.segments import total
from ..protocol.shares import Allotment, Placement
from .cutting import Anew, Cutting, Whole
from .job import Job
from .tally import Contents


class Part(NamedTuple):
    """What a rank reads of each batch without training: its even share, or its eager block."""

    rank: int
    placement: Placement


class Source(Protocol):
    #: In an epoch, if that is known.
    samples: int | None
    #: In the loop in hand, the most of the protocol's samples in one pass.
    limit: int | None

    def __len__(self) -> int: ...

    def begin(self, job: Job, epoch: int, first: int, seed: int, plain: bool, micro: int | None) -> int:
        """Start a loop at batch `first`. Gives a digest of all that the loader's settings do not fix."""

    def indices(self, job: Job, first: int) -> Iterator[int]: ...

    def reach(self, job: Job, index: int, repeat: bool) -> Shape:
        """The loop has come to this batch, for the first time unless it is a `repeat`."""

    def contents(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Contents: ...

    def load(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Any:
        """Without `segments`, a batch for a pass whose gradient is discarded."""

    def read(self, part: Part, epoch: int, first: int, seed: int) -> Iterator[Any]:
        """One batch for each global one from `first` on. It changes nothing for a training loop."""

    def end_loop(self) -> None: ...

    def end_epoch(self) -> None: ...

    def saved(self, epoch: int) -> dict[str, Any]: ...

    def resume(self, saved: Mapping[str, Any]) -> None: ...


class IndexedSource:
    _cutting: Cutting

    def __init__(self, schedule: Schedule, options: dict[str, Any], catch_up: bool, whole: bool) -> None:
        self.samples: int | None = schedule.samples
        self.limit: int | None = None
        self._schedule = schedule
        self._catch_up, self._whole = catch_up, whole
        self._index = 0
        #: Of the latest pass: how many of the data's samples make one of the protocol's.
        self._unit = 1
        self._feed = Feed(schedule.dataset, options)
        costs = schedule.sample_costs
        self._digest = whole ^ (0 if costs is None else zlib.crc32(costs.tobytes(), schedule.pads))

    def __len__(self) -> int:
        return self._schedule.length

    def begin(self, job: Job, epoch: int, first: int, seed: int, plain: bool, micro: int | None) -> int:
        endpoint, schedule = job.replica.endpoint, self._schedule

        def expect(index: int) -> list[Keys]:
            shape = cutting.shape(index)
            task = endpoint.forecast(shape, index - self._index)
            if plain and not (task or self._catch_up):
                task = endpoint.usual_share(shape)
            passes = endpoint.passes(task, None if plain else endpoint.pass_limit(shape, cutting.limit))
            return [cutting.keys(index, shape, segments) for segments, _ in passes]

        if self._whole and isinstance(schedule, BatchSchedule):
            self._feed.forget_spare()  # A piece may now have another size.
            self._cutting = Whole(schedule, job.replica, micro, first)
        else:
            self._cutting = Anew(schedule, job.replica, micro)
        schedule.set_epoch(epoch)
        cutting, self._index, self.limit = self._cutting, first, self._cutting.limit
        with job.replica.stopwatch.data_wait(self._feed.has_workers):
            self._feed.begin(seed, first, len(self), Forecast(expect, endpoint.outlook))
        return self._digest ^ (schedule.order_digest or 0)

    def indices(self, job: Job, first: int) -> Iterator[int]:
        return iter(range(first, len(self)))

    def reach(self, job: Job, index: int, repeat: bool) -> Shape:
        job.replica.endpoint.supply = None  # Another loader's loop may run beside this one's.
        job.replica.loading, self._index = self._loading, index
        self._feed.reach(index)
        return self._cutting.shape(index)

    def contents(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Contents:
        return self._cutting.contents(index, shape, segments)

    def load(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Any:
        with job.replica.stopwatch.data_wait(self._feed.has_workers):
            if not segments:
                return self._feed.spare(self._spares(job, index, shape), several=not self._whole)
            keys = self._cutting.keys(index, shape, segments)
            self._unit = len(keys) if self._whole else 1
            return self._feed.load(keys)

    def read(self, part: Part, epoch: int, first: int, seed: int) -> Iterator[Any]:
        schedule, ranks = self._schedule.for_reading(epoch), part.placement.code.world_size

        def keys(index: int) -> Keys:
            shape = schedule.shape(index)
            if isinstance(schedule, BatchSchedule) and part.placement.on_demand:
                # As DistributedSampler pads, so that every rank has as many batches.
                return schedule.keys_at(
                    index, shares(max(total(shape), ranks), ranks, schedule.dealt)[part.rank]
                )
            segments = part.placement.plan(shape, Allotment()).tasks.get(part.rank, ())
            return schedule.keys(index, shape, segments) or schedule.spare_keys(1)

        return self._feed.read(map(keys, range(first, schedule.length)), seed)

    def end_loop(self) -> None:
        self._feed.end()

    def end_epoch(self) -> None:
        pass

    def saved(self, epoch: int) -> dict[str, Any]:
        return self._schedule.saved(epoch)

    def resume(self, saved: Mapping[str, Any]) -> None:
        self._schedule.resume(saved)

    def _loading(self) -> Loading | None:
        loading = self._feed.loading()
        return loading and loading._replace(pace=loading.pace * self._unit, rush=loading.rush * self._unit)

    def _spares(self, job: Job, index: int, shape: Shape) -> Iterator[Keys]:
        """Two samples, as BatchNorm refuses one. More if `collate_fn` needs them, others if one is bad."""
        usual = self._cutting.spare(index)
        if usual is None:
            usual = self._cutting.keys(index, shape, job.replica.endpoint.usual_share(shape))
            yield from (
                self._schedule.spare_keys(2**power) for power in range(1, max(2, len(usual).bit_length()))
            )
        yield usual or self._schedule.spare_keys(2)
        for other in (index - 1, index + 1):
            if 0 <= other < len(self):
                yield self._cutting.spare(other) or self._schedule.keys(other, *self._some_of(job, other))

    def _some_of(self, job: Job, index: int) -> tuple[Shape, tuple[Segment, ...]]:
        shape, endpoint = self._schedule.shape(index), job.replica.endpoint
        return shape, endpoint.placement.probe(endpoint.rank, shape, total(shape))

"""Where a `CodedLoader`'s passes come from, and the usual answer: a dataset that can be indexed."""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from ..data.feed import Feed
from ..data.prefetch import Forecast
from ..data.schedule import Schedule
from ..data.worker import Keys
from ..protocol.costs import with_costs, without_costs
from ..protocol.messages import Segment, Shape
from .job import Job


class Source(Protocol):
    #: In an epoch, if that is known.
    samples: int | None

    def __len__(self) -> int: ...

    def begin(self, job: Job, epoch: int, first: int, seed: int, plain: bool, micro: int | None) -> int:
        """Start a loop at batch `first`. Gives a digest of all that the loader's settings do not fix."""

    def indices(self, job: Job, first: int) -> Iterator[int]: ...

    def reach(self, job: Job, index: int, repeat: bool) -> Shape:
        """The loop has come to this batch, for the first time unless it is a `repeat`."""

    def load(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Any:
        """Without `segments`, a batch for a pass whose gradient is discarded."""

    def end_loop(self) -> None: ...

    def end_epoch(self) -> None: ...

    def saved(self, epoch: int) -> dict[str, Any]: ...

    def resume(self, saved: Mapping[str, Any]) -> None: ...


class IndexedSource:
    def __init__(self, schedule: Schedule, options: dict[str, Any], catch_up: bool) -> None:
        self.samples: int | None = schedule.samples
        self._schedule = schedule
        self._catch_up = catch_up
        self._index = 0
        self._feed = Feed(schedule.dataset, options)
        costs = schedule.sample_costs
        self._digest = 0 if costs is None else zlib.crc32(costs.tobytes(), schedule.pads)

    def __len__(self) -> int:
        return self._schedule.length

    def begin(self, job: Job, epoch: int, first: int, seed: int, plain: bool, micro: int | None) -> int:
        endpoint = job.replica.endpoint

        def expect(index: int) -> list[Keys]:
            shape = self._shape(job, index)
            task = endpoint.forecast(shape, index - self._index)
            if plain and not (task or self._catch_up):
                task = endpoint.usual_share(shape)
            passes = endpoint.passes(task, None if plain else endpoint.pass_limit(shape, micro))
            return [self._keys(job, index, shape, segments) for segments, _ in passes]

        self._schedule.set_epoch(epoch)
        self._index = first
        with job.replica.stopwatch.data_wait(self._feed.has_workers):
            self._feed.begin(seed, first, len(self), Forecast(expect, endpoint.outlook))
        return self._digest ^ (self._schedule.order_digest or 0)

    def indices(self, job: Job, first: int) -> Iterator[int]:
        return iter(range(first, len(self)))

    def reach(self, job: Job, index: int, repeat: bool) -> Shape:
        job.replica.endpoint.supply = None  # Another loader's loop may run beside this one's.
        job.replica.loading, self._index = self._feed.loading, index
        self._feed.reach(index)
        return self._shape(job, index)

    def _shape(self, job: Job, index: int) -> Shape:
        shape = self._schedule.shape(index)
        if job.replica.talk.heavy:  # An all-gather needs equal shares.
            return self._schedule.padded(shape, job.replica.endpoint.placement.code.world_size)
        costs = self._schedule.costs(index)
        return shape if costs is None else with_costs(shape, costs, self._schedule.pads)

    def load(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Any:
        with job.replica.stopwatch.data_wait(self._feed.has_workers):
            if segments:
                return self._feed.load(self._keys(job, index, shape, segments))
            usual = self._keys(job, index, shape, job.replica.endpoint.usual_share(shape))
            return self._feed.spare(self._schedule.spare_keys, usual)

    def end_loop(self) -> None:
        self._feed.end()

    def end_epoch(self) -> None:
        pass

    def saved(self, epoch: int) -> dict[str, Any]:
        return self._schedule.saved(epoch)

    def resume(self, saved: Mapping[str, Any]) -> None:
        self._schedule.resume(saved)

    def _keys(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Keys:
        keys = self._schedule.keys(index, without_costs(shape), segments)
        # BatchNorm refuses a lone sample. Twice the same one has the same mean loss.
        return keys * 2 if len(keys) == 1 and job.replica.layout.has_batch_norm else keys

"""A `CodedLoader`'s passes over a dataset that can be indexed: whole batches of DDP's, or cut anew."""

import zlib
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from itertools import takewhile
from typing import Any

import numpy as np

from ..protocol.messages import Allotment, Loading, Shape
from ..protocol.shares.batch import count, pass_work, with_costs
from .feed import Feed, Forecast
from .schedule import BatchSchedule, Piece, Schedule, shares
from .source import Contents, Epoch, Peers, ReadingShare, Segments, Start, attempt
from .worker import Keys

SPARE_BATCHES = 64  # If the dataset raises, a spare pass looks this many batches further for its samples.


class IndexedSource:
    """The `Source` of an indexed dataset. A schedule says which samples a step has, and a feed loads them."""

    def __init__(self, schedule: Schedule, options: dict[str, Any], catch_up: bool, whole: bool) -> None:
        self.samples: int | None = schedule.samples
        self._schedule = schedule
        self._catch_up, self._whole = catch_up, whole
        self._feed, self._options = Feed(schedule.dataset, options), options
        costs = schedule.sample_costs
        self._digest = whole ^ (0 if costs is None else zlib.crc32(costs.tobytes(), schedule.pads))

    def __len__(self) -> int:
        return self._schedule.length

    def follow(self, batch_size: int | None, drop_last: bool, options: dict[str, Any]) -> bool:
        """Between two loops, adopt what the script has changed. Returns True if that changes the batches."""
        schedule = self._schedule
        changed = schedule.follow(batch_size, drop_last)
        if schedule.samples != self.samples or options != self._options:
            self._feed.close()  # Persistent workers would go on with their copies of the dataset.
            self._feed, self._options = Feed(schedule.dataset, options), options
        self.samples = schedule.samples
        if not schedule.is_outdated:
            schedule.require_a_batch()
        return changed

    def open(self, peers: Peers, start: Start) -> Epoch:
        self._schedule.set_epoch(start.epoch)
        kind = WholePasses if self._whole and isinstance(self._schedule, BatchSchedule) else CutAnew
        return kind(self._schedule, self._feed, peers, start, self._digest, self._catch_up)

    def read(self, part: ReadingShare, epoch: int, first: int, seed: int) -> Iterator[Any]:
        """Yield this rank's part of each batch from `first` on, without disturbing a training loop."""
        schedule, ranks = self._schedule.for_reading(epoch), part.placement.code.world_size

        def keys(index: int) -> Keys:
            shape = schedule.shape(index)
            if isinstance(schedule, BatchSchedule) and part.placement.on_demand:
                # Pad as DistributedSampler does, so that every rank has the same number of batches.
                places = shares(max(shape.size, ranks), ranks, schedule.dealt)[part.rank]
                return schedule.keys_at(index, places)
            segments = part.placement.plan(shape, Allotment()).tasks.get(part.rank, ())
            return schedule.keys(index, shape, segments) or schedule.spare_keys(1)

        return self._feed.read(map(keys, range(first, schedule.length)), seed)

    def end_epoch(self) -> None:
        pass

    def saved(self, epoch: int) -> dict[str, Any]:
        return self._schedule.saved(epoch)

    def resume(self, saved: Mapping[str, Any]) -> None:
        self._schedule.resume(saved)


class IndexedEpoch(Epoch):
    """What both kinds of pass have in common. They differ in how a step's segments become keys."""

    #: Whether the protocol takes a whole pass for one sample.
    _is_whole: bool
    #: The shape of the step in hand.
    _in_hand: Shape

    def __init__(
        self, schedule: Schedule, feed: Feed, peers: Peers, start: Start, digest: int, catch_up: bool
    ) -> None:
        sizes = zlib.crc32(repr((schedule.samples, schedule.batch_size, schedule.length)).encode())
        self.digest = digest ^ sizes ^ (schedule.order_digest or 0)
        self.limit = 1 if self._is_whole else start.micro
        self._schedule, self._feed, self._peers, self._start = schedule, feed, peers, start
        self._tasks, self._catch_up, self._index = peers.participant.tasks, catch_up, start.first
        #: The index of the job's first step, if that lies in this loop.
        self._first_of_job = None if peers.participant.started else start.first
        feed.forget_spare()  # The script may have changed the samples or the size of a pass.
        with peers.stopwatch.data_wait(feed.has_workers):
            feed.begin(
                start.seed, start.first, schedule.length, Forecast(self._expect, peers.endpoint.outlook)
            )

    def indices(self) -> Iterator[int]:
        return takewhile(self._schedule.has, range(self._start.first, self._schedule.length))

    def reach(self, index: int, repeat: bool) -> Shape:
        self._index = index
        self._feed.reach(index)
        self._in_hand = self._shape(index)
        return self._in_hand

    def load(self, segments: Segments) -> Any:
        with self._peers.stopwatch.data_wait(self._feed.has_workers):
            if not segments:
                return attempt(self._feed.spare, self._spares())
            return attempt(self._feed.load, self._keys(self._index, self._in_hand, segments))

    def loading(self) -> Loading | None:
        return self._feed.loading(self._is_whole)

    def close(self) -> None:
        self._feed.end()

    @abstractmethod
    def _shape(self, index: int) -> Shape: ...

    @abstractmethod
    def _keys(self, index: int, shape: Shape, segments: Segments) -> Keys: ...

    @abstractmethod
    def _spares(self) -> Iterator[tuple[Keys, bool]]:
        """Candidates for the batch of a spare pass, as `Feed.spare` takes them."""

    def _others(self) -> Iterator[int]:
        """The indices of the steps whose samples a spare pass tries if this step's do not load."""
        length = self._schedule.length
        return ((self._index + ahead) % length for ahead in range(1, min(length, SPARE_BATCHES)))

    def _expect(self, index: int) -> list[Keys]:
        """The passes that this rank is likely to run in a later step."""
        shape, tasks, plain = self._shape(index), self._tasks, self._start.plain
        task = self._peers.endpoint.forecast(shape, index - self._index)
        if plain and not (task or self._catch_up):
            task = tasks.usual_share(shape)
        passes = tasks.passes(task, None if plain else tasks.pass_limit(shape, self.limit))
        return [self._keys(index, shape, segments) for segments, _ in passes]


class CutAnew(IndexedEpoch):
    """An epoch in which a pass may hold any samples of the global batch."""

    _is_whole = False

    def contents(self, segments: Segments) -> Contents:
        return Contents.of_samples(count(segments), self._peers.has_batch_norm)

    def _shape(self, index: int) -> Shape:
        schedule, shape = self._schedule, self._schedule.shape(index)
        if self._peers.need_equal_shares():
            return schedule.padded(shape, self._peers.policy.world_size)
        costs = None if self._tasks.own else schedule.costs(index)
        return shape if costs is None else with_costs(shape, costs, schedule.pads)

    def _keys(self, index: int, shape: Shape, segments: Segments) -> Keys:
        return self._schedule.keys(index, shape.plain, segments) * self.contents(segments).copies

    def _spares(self) -> Iterator[tuple[Keys, bool]]:
        """Try two samples first, since BatchNorm refuses one.

        Then try more, in case `collate_fn` drops some, and last the samples of other steps.
        """
        schedule = self._schedule
        usual = self._keys(self._index, self._in_hand, self._tasks.usual_share(self._in_hand))
        for power in range(1, max(2, len(usual).bit_length())):
            yield schedule.spare_keys(2**power), True
        yield usual or schedule.spare_keys(2), False
        for other in self._others():
            shape = schedule.shape(other)
            yield schedule.keys(other, shape, self._tasks.probe(shape).segments), False


class WholePasses(IndexedEpoch):
    """An epoch in which each pass is one of the batches that DDP's ranks would run."""

    _is_whole = True
    _schedule: BatchSchedule
    #: What `own_batches` has loaded, by the step's index and the piece's number.
    _loaded_ahead: dict[tuple[int, int], Any] = {}  # noqa: RUF012

    def own_batches(self, index: int) -> list[Any]:
        self._feed.reach(index)
        pieces = self._pieces(index)
        own = shares(len(pieces), self._peers.policy.world_size, dealt=False)[self._peers.participant.rank]
        self._loaded_ahead = {
            (index, n): self._feed.load(self._schedule.keys_at(index, pieces[n].places)) for n in own
        }
        return list(self._loaded_ahead.values())

    def load(self, segments: Segments) -> Any:
        if self._loaded_ahead and segments:
            (number,) = self._tasks.placement.samples(self._in_hand, segments)
            if (self._index, number) in self._loaded_ahead:
                return self._loaded_ahead.pop((self._index, number))
        return super().load(segments)

    def contents(self, segments: Segments) -> Contents:
        if not segments:
            return Contents(0)
        places, emphasis, turn = self._piece(self._index, self._in_hand, segments)
        return Contents(len(places), emphasis, turn=turn)

    def _shape(self, index: int) -> Shape:
        pieces, schedule = self._pieces(index), self._schedule
        # Costs move pieces between ranks. The job's first passes must stay with their own ranks, in case
        # they turn out to call a collective.
        if self._tasks.own or index == self._first_of_job or (costs := schedule.costs(index)) is None:
            return Shape(len(pieces))
        works = [pass_work(costs.take(piece.places, mode="wrap"), schedule.pads) for piece in pieces]
        return with_costs(Shape(len(pieces)), np.array(works), False)

    def _keys(self, index: int, shape: Shape, segments: Segments) -> Keys:
        return self._schedule.keys_at(index, self._piece(index, shape, segments).places)

    def _spares(self) -> Iterator[tuple[Keys, bool]]:
        for index in (self._index, *self._others()):
            yield self._schedule.keys_at(index, self._pieces(index)[0].places), False

    def _pieces(self, index: int) -> tuple[Piece, ...]:
        ranks, shape = self._peers.policy.world_size, self._schedule.shape(index)
        shape = self._schedule.padded(shape, ranks) if self._peers.need_equal_shares() else shape
        return self._schedule.pieces(index, shape.size, ranks, self._start.micro)

    def _piece(self, index: int, shape: Shape, segments: Segments) -> Piece:
        (number,) = self._tasks.placement.samples(shape, segments)
        return self._pieces(index)[number]

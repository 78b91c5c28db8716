"""Where a `CodedLoader`'s passes come from: a dataset that can be indexed, or each rank's own stream."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch.distributed as dist
from torch.utils.data import DistributedSampler

from ..data.draws import chain
from ..data.feed import Feed, Forecast
from ..data.fingerprint import fingerprint
from ..data.schedule import SAME_ORDER, BatchSchedule, Piece, SampledSchedule, Schedule, checked_costs, shares
from ..data.shards import PinnedShards, ShardSchedule, agreed_lengths, survey
from ..data.stream import OwnStream
from ..data.worker import Keys
from ..net.agreement import gather, require_same
from ..protocol.listings import same_data
from ..protocol.messages import Allotment, Segment, Shape
from ..protocol.policy import is_count
from ..protocol.ranks import named
from ..protocol.shares.batch import count, pass_work, with_costs
from ..protocol.shares.placement import Placement
from .job import Job
from .model.tally import Contents
from .options import Options

UNDECIDED_BATCHES = 4096  # No accumulation is this long.
SPARE_BATCHES = 64  # So many are searched for samples that load.
#: What samplers call the number of ranks that they split the data among.
_RANK_COUNTS = ("num_replicas", "world_size", "num_processes")


class DataDiffersError(ValueError):
    """The ranks have no one dataset and order. It is raised on all of them."""


class Choices(NamedTuple):
    """The arguments of a loader that are too large for a checkpoint."""

    sampler: Any
    batch_sampler: Any
    costs: Any
    padded: bool
    whole_passes: bool


class Cutting(Protocol):
    """For one loop over a loader."""

    #: The most of the protocol's units in one pass, if the script or the cutting says so.
    limit: int | None

    def shape(self, index: int) -> Shape: ...

    def keys(self, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Keys: ...

    def contents(self, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Contents: ...

    def spare(self, index: int) -> Keys | None:
        """For a discarded pass, unless any few samples will do."""


class Anew:
    """Any samples make a pass."""

    def __init__(self, schedule: Schedule, job: Job, micro: int | None) -> None:
        self.limit = micro
        self._schedule, self._job = schedule, job

    def shape(self, index: int) -> Shape:
        schedule, job = self._schedule, self._job
        shape = schedule.shape(index)
        if self._job.talk.heavy:  # An all-gather needs equal shares.
            return schedule.padded(shape, job.policy.world_size)
        costs = None if job.tasks.own else schedule.costs(index)
        return shape if costs is None else with_costs(shape, costs, schedule.pads)

    def keys(self, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Keys:
        keys = self._schedule.keys(index, shape.plain, segments)
        return keys * self.contents(index, shape, segments).copies

    def contents(self, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Contents:
        return Contents.of_samples(count(segments), self._job.layout.has_batch_norm)

    def spare(self, index: int) -> None:
        return None


class Whole:
    """A pass is one of DDP's own batches."""

    limit: int | None = 1

    def __init__(self, schedule: BatchSchedule, job: Job, micro: int | None, first: int) -> None:
        self._schedule, self._job, self._micro = schedule, job, micro
        # Should the job's first passes turn out to talk, each must have been on its own rank.
        self._uncosted = None if job.participant.started else first

    def shape(self, index: int) -> Shape:
        pieces, schedule = self._pieces(index), self._schedule
        if self._job.tasks.own or index == self._uncosted or (costs := schedule.costs(index)) is None:
            return Shape(len(pieces))
        works = [pass_work(costs.take(piece.places, mode="wrap"), schedule.pads) for piece in pieces]
        return with_costs(Shape(len(pieces)), np.array(works), False)

    def keys(self, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Keys:
        return self._schedule.keys_at(index, self._piece(index, shape, segments).places)

    def contents(self, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Contents:
        if not segments:
            return Contents(0)
        places, emphasis, turn = self._piece(index, shape, segments)
        return Contents(len(places), emphasis, turn=turn)

    def spare(self, index: int) -> Keys:
        return self._schedule.keys_at(index, self._pieces(index)[0].places)

    def at_home(self, index: int) -> dict[int, Keys]:
        """The pieces that this rank would run under DDP, by their numbers."""
        pieces, job = self._pieces(index), self._job
        own = shares(len(pieces), job.policy.world_size, dealt=False)[job.rank]
        return {number: self._schedule.keys_at(index, pieces[number].places) for number in own}

    def _pieces(self, index: int) -> tuple[Piece, ...]:
        ranks, shape = self._job.policy.world_size, self._schedule.shape(index)
        shape = self._schedule.padded(shape, ranks) if self._job.talk.heavy else shape
        return self._schedule.pieces(index, shape.size, ranks, self._micro)

    def _piece(self, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Piece:
        (number,) = self._job.tasks.placement.samples(shape, segments)
        return self._pieces(index)[number]


class ReadingShare(NamedTuple):
    """What a rank reads of each batch without training: its even share, or its eager block."""

    rank: int
    placement: Placement


class Source(Protocol):
    #: In an epoch, if that is known.
    samples: int | None
    #: In the loop in hand, the most of the protocol's samples in one pass.
    limit: int | None

    @property
    def at_home(self) -> bool:
        """Whether each rank must run its own passes of the batch that was reached last."""

    def begin(self, job: Job, epoch: int, first: int, seed: int, plain: bool, micro: int | None) -> int:
        """Start a loop at batch `first`. Gives a digest of all that the loader's settings do not fix."""

    def indices(self, job: Job, first: int) -> Iterator[int]: ...

    def reach(self, job: Job, index: int, repeat: bool) -> Shape:
        """The loop has come to this batch, for the first time unless it is a `repeat`."""

    def prepare(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> bool:
        """In the step loop, before a pass begins. False if there is no batch for it, which ends the task."""

    def contents(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Contents: ...

    def load(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Any:
        """Without `segments`, a batch for a pass whose gradient is discarded."""

    def end_loop(self) -> None: ...

    def end_epoch(self) -> None: ...

    def saved(self, epoch: int) -> dict[str, Any]: ...

    def resume(self, saved: Mapping[str, Any]) -> None: ...


class LoaderSource(ABC):
    """A `CodedLoader`'s, which can also be read without training."""

    at_home = False
    #: The loader's `batch_sampler`, and its batch size as the loop in hand began.
    _batch_sampler: Any = None
    _batch_size_in_loop: object = None

    def prepare(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> bool:
        return True

    def watch(self, batch_sampler: Any) -> None:
        """Its batch size must stay as it is until the next loop."""
        self._batch_sampler = batch_sampler
        self._batch_size_in_loop = getattr(batch_sampler, "batch_size", None)

    def _require_same_batch_size(self) -> None:
        if getattr(self._batch_sampler, "batch_size", None) != self._batch_size_in_loop:
            raise RuntimeError(
                "The script has changed batch_sampler.batch_size within an epoch, whose batches the ranks "
                "have settled. Change it between epochs, or break from the loop first."
            )

    @abstractmethod
    def follow(self, batch_size: int | None, drop_last: bool, options: dict[str, Any]) -> bool:
        """Between two loops, take on what the script has changed. True if the batches are others now."""

    @abstractmethod
    def read(self, part: ReadingShare, epoch: int, first: int, seed: int) -> Iterator[Any]:
        """One batch for each global one from `first` on. It changes nothing for a training loop."""


class IndexedSource(LoaderSource):
    _cutting: Cutting

    def __init__(self, schedule: Schedule, options: dict[str, Any], catch_up: bool, whole: bool) -> None:
        self.samples: int | None = schedule.samples
        self.limit: int | None = None
        self._schedule = schedule
        self._catch_up, self._whole = catch_up, whole
        self._index = 0
        #: By the numbers of their batch and piece.
        self._loaded_ahead: dict[tuple[int, int], Any] = {}
        self._feed, self._options = Feed(schedule.dataset, options), options
        costs = schedule.sample_costs
        self._digest = whole ^ (0 if costs is None else zlib.crc32(costs.tobytes(), schedule.pads))

    def __len__(self) -> int:
        return self._schedule.length

    def follow(self, batch_size: int | None, drop_last: bool, options: dict[str, Any]) -> bool:
        schedule = self._schedule
        changed = schedule.follow(batch_size, drop_last)
        if schedule.samples != self.samples or options != self._options:
            self._feed.close()  # Persistent workers would go on with their copies of the dataset.
            self._feed, self._options = Feed(schedule.dataset, options), options
        self.samples = schedule.samples
        if not schedule.is_outdated:
            _require_a_batch(schedule)
        return changed

    def begin(self, job: Job, epoch: int, first: int, seed: int, plain: bool, micro: int | None) -> int:
        endpoint, schedule = job.endpoint, self._schedule

        def expect(index: int) -> list[Keys]:
            shape = cutting.shape(index)
            task = endpoint.forecast(shape, index - self._index)
            if plain and not (task or self._catch_up):
                task = job.tasks.usual_share(shape)
            passes = job.tasks.passes(task, None if plain else job.tasks.pass_limit(shape, cutting.limit))
            return [cutting.keys(index, shape, segments) for segments, _ in passes]

        self._feed.forget_spare()  # The script may have changed the samples or the size of a piece.
        if self._whole and isinstance(schedule, BatchSchedule):
            self._cutting = Whole(schedule, job, micro, first)
        else:
            self._cutting = Anew(schedule, job, micro)
        schedule.set_epoch(epoch)
        cutting, self._index, self.limit = self._cutting, first, self._cutting.limit
        with job.stopwatch.data_wait(self._feed.has_workers):
            self._feed.begin(seed, first, len(self), Forecast(expect, endpoint.outlook))
        sizes = zlib.crc32(repr((schedule.samples, schedule.batch_size, schedule.length)).encode())
        return self._digest ^ sizes ^ (schedule.order_digest or 0)

    def indices(self, job: Job, first: int) -> Iterator[int]:
        return takewhile(self._schedule.has, range(first, len(self)))

    def reach(self, job: Job, index: int, repeat: bool) -> Shape:
        self._require_same_batch_size()
        job.endpoint.supply = None  # Another loader's loop may run beside this one's.
        job.loading, self._index = partial(self._feed.loading, self._whole), index
        self._feed.reach(index)
        return self._cutting.shape(index)

    def contents(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Contents:
        return self._cutting.contents(index, shape, segments)

    def load(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Any:
        with job.stopwatch.data_wait(self._feed.has_workers):
            if not segments:
                return self._feed.spare(self._spares(job, index, shape))
            keys = self._cutting.keys(index, shape, segments)
            if self._loaded_ahead:
                (number,) = job.tasks.placement.samples(shape, segments)
                if (index, number) in self._loaded_ahead:
                    return self._loaded_ahead.pop((index, number))
            return self._feed.load(keys)

    def load_ahead(self, index: int) -> list[Any]:
        """This rank's own whole pieces of a step that has yet to begin. Its passes get these very objects."""
        assert isinstance(self._cutting, Whole)
        self._feed.reach(index)
        own = self._cutting.at_home(index)
        self._loaded_ahead = {(index, number): self._feed.load(keys) for number, keys in own.items()}
        return list(self._loaded_ahead.values())

    def read(self, part: ReadingShare, epoch: int, first: int, seed: int) -> Iterator[Any]:
        schedule, ranks = self._schedule.for_reading(epoch), part.placement.code.world_size

        def keys(index: int) -> Keys:
            shape = schedule.shape(index)
            if isinstance(schedule, BatchSchedule) and part.placement.on_demand:
                # As DistributedSampler pads, so that every rank has as many batches.
                return schedule.keys_at(
                    index, shares(max(shape.size, ranks), ranks, schedule.dealt)[part.rank]
                )
            segments = part.placement.plan(shape, Allotment()).tasks.get(part.rank, ())
            return schedule.keys(index, shape, segments) or schedule.spare_keys(1)

        return self._feed.read(map(keys, range(first, schedule.length)), seed)

    def end_loop(self) -> None:
        self._feed.end()
        self._loaded_ahead = {}

    def end_epoch(self) -> None:
        pass

    def saved(self, epoch: int) -> dict[str, Any]:
        return self._schedule.saved(epoch)

    def resume(self, saved: Mapping[str, Any]) -> None:
        self._schedule.resume(saved)

    def _spares(self, job: Job, index: int, shape: Shape) -> Iterator[tuple[Keys, bool]]:
        """Two samples, as BatchNorm refuses one. More if `collate_fn` needs them, others if one is bad."""
        usual = self._cutting.spare(index)
        if usual is None:
            usual = self._cutting.keys(index, shape, job.tasks.usual_share(shape))
            for power in range(1, max(2, len(usual).bit_length())):
                yield self._schedule.spare_keys(2**power), True
        yield usual or self._schedule.spare_keys(2), False
        for other in range(index + 1, index + min(len(self), SPARE_BATCHES)):
            other %= len(self)
            yield self._cutting.spare(other) or self._schedule.keys(other, *self._some_of(job, other)), False

    def _some_of(self, job: Job, index: int) -> tuple[Shape, tuple[Segment, ...]]:
        shape = self._schedule.shape(index)
        return shape, job.tasks.probe(shape).segments


def make_stream(
    dataset: Any,
    job: Options,
    first: bool,
    settings: dict[str, Any],
    choices: Choices,
    options: dict[str, Any],
) -> OwnStream:
    """`options` are for the DataLoader. The `first` loader of a state is checked with all ranks."""
    batch_size, ranks = settings["batch_size"], job.policy.world_size
    if not job.policy.on_demand:
        raise ValueError(
            'No other rank can read a rank\'s own stream, which redundancy="eager" needs. Pass '
            'redundancy="on_demand", or use PinnedShards with one deterministic stream a partition.'
        )
    if choices.whole_passes:
        raise ValueError(
            "whole_passes needs to know a batch's pieces beforehand, and a stream gives samples only as they "
            "come. Leave it out, or batch the stream with a DataLoader and loop over state.steps(loader)."
        )
    given = {**choices._asdict(), "shuffle": settings["shuffle"], "drop_last": settings["drop_last"]}
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(
                f"{name} needs to know the samples beforehand, and a stream gives them only as they come. "
                f"Leave {name} out: shuffle and filter inside the stream."
            )
    require_batch_size(batch_size, job, choices, streams=True)
    if first:
        own = {"settings": {**settings, "the dataset's length": "a stream"}}
        require_same([each["settings"] for each in gather(own, job.group)], "data and loader settings")
    return OwnStream(dataset, dist.get_rank(job.group), ranks, -(-batch_size // ranks), options)


class StreamSource(LoaderSource):
    samples: int | None = None
    limit: int | None = None

    def __init__(self, stream: OwnStream, batch_size: int, options: dict[str, Any]) -> None:
        self._stream = stream
        self._batch_size, self._options = batch_size, options

    def follow(self, batch_size: int | None, drop_last: bool, options: dict[str, Any]) -> bool:
        if drop_last:
            raise ValueError("drop_last needs to know a stream's samples beforehand. Leave it False.")
        changed = batch_size != self._batch_size
        if batch_size and (changed or options != self._options):
            self._batch_size, self._options = batch_size, options
            self._stream.configure(-(-batch_size // len(self._stream.counted)), options)
        return changed

    def __len__(self) -> int:
        raise TypeError(
            "A CodedLoader on streams has no length: its epoch ends when all ranks' streams have."
        )

    def begin(self, job: Job, epoch: int, first: int, seed: int, plain: bool, micro: int | None) -> int:
        self.limit = micro
        self._stream.waiting = partial(job.stopwatch.data_wait, self._stream.has_workers)
        self._stream.begin(epoch, seed, plain)
        return self._batch_size

    def indices(self, job: Job, first: int) -> Iterator[int]:
        """Until a decision ends the epoch, on all ranks together."""
        index, undecided, step = first, 0, job.step
        while not self._stream.ended:
            yield index
            index, undecided, step = index + 1, (undecided + 1) * (step == job.step), job.step
            if undecided > UNDECIDED_BATCHES:
                raise RuntimeError(
                    "An epoch on the ranks' own streams ends when its samples have been trained on, and this "
                    "loop runs no synchronising backward. To only read a stream, use a DataLoader."
                )

    def reach(self, job: Job, index: int, repeat: bool) -> Shape:
        if repeat:
            raise RuntimeError(
                "A step on the ranks' own streams cannot be iterated again, as nobody could cover the same "
                "samples for a late rank. Use the plain loop with a second backward, or a map-style dataset."
            )
        self._require_same_batch_size()
        job.endpoint.supply = self._stream
        job.loading = self._stream.loading
        return Shape(self._batch_size, streamed=True)

    def contents(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Contents:
        return Contents.of_samples(count(segments), job.layout.has_batch_norm)

    def load(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Any:
        return self._stream.load(count(segments), self.contents(job, index, shape, segments).copies)

    def read(self, part: ReadingShare, epoch: int, first: int, seed: int) -> Iterator[Any]:
        return self._stream.read(seed)

    def end_loop(self) -> None:
        pass

    def end_epoch(self) -> None:
        self._stream.reset()

    def saved(self, epoch: int) -> dict[str, Any]:
        return {"streams": self._stream.saved()}

    def resume(self, saved: Mapping[str, Any]) -> None:
        if saved["index"]:
            self._stream.resume(saved["streams"])
        else:
            self._stream.reset()


def make_schedule(
    dataset: Any,
    job: Options,
    first: bool,
    settings: dict[str, Any],
    choices: Choices,
    options: dict[str, Any],
) -> Schedule:
    """`options` are for the DataLoader. The `first` loader of a state is checked with all ranks."""
    code, group = job.code, job.group
    batched = choices.batch_sampler is not None
    sampler = choices.batch_sampler if batched else choices.sampler
    if not options.get("in_order", True):
        raise ValueError("Passes must come in order. Leave in_order out.")
    rank, pinned = dist.get_rank(group), isinstance(dataset, PinnedShards)
    own: dict[str, Any] = {"settings": settings}
    schedule: Schedule | None = None
    try:
        _check_sampler(choices, settings, pinned)
        require_batch_size(settings["batch_size"], job, choices, streams=False)
        if pinned and choices.whole_passes:
            raise ValueError(
                "whole_passes needs any rank to be able to read any piece, and PinnedShards mix each pass "
                "from the shards of one rank. Pass the whole dataset, or leave whole_passes out."
            )
        if pinned:
            own["shards"] = survey(dataset, code, rank, settings["shuffle"], options.get("num_workers", 0))
        elif sampler is not None:
            schedule = SampledSchedule(dataset, code.num_partitions, sampler, batched, **settings)
            own["order"] = schedule.order_digest
        else:
            schedule = BatchSchedule(dataset, code.num_partitions, **settings)
        if first and not pinned:
            own["data"] = fingerprint(dataset, options)
        costs = checked_costs(choices.costs, choices.padded, None if pinned else len(dataset))
        own["settings"] = {
            **settings,
            "the dataset's length": "pinned shards" if pinned else len(dataset),
            "the checksum of costs": None if costs is None else zlib.crc32(costs.tobytes()),
            "padded": choices.padded,
            "whole_passes": choices.whole_passes,
        }
    except ValueError as error:
        own["error"] = str(error)
    # Later loaders must not wait for late ranks. Their settings are compared with each step instead.
    ranks = gather(own, group) if pinned or first else [own]
    for each in ranks:
        if "error" in each:
            raise ValueError(each["error"])
    require_same([each["settings"] for each in ranks], "data and loader settings")
    if same_data([each.get("data", ()) for each in ranks]) is False:
        raise DataDiffersError(
            "The ranks' datasets differ, but a CodedLoader takes them for one, so most samples would never "
            "be loaded. If each rank holds its own part, keep your DataLoader and loop over "
            "state.steps(loader), or pass an IterableDataset or PinnedShards. Otherwise make the dataset "
            "alike on every rank."
        )
    if others := [other for other, each in enumerate(ranks) if each.get("order") != ranks[0].get("order")]:
        raise DataDiffersError(
            f"The ranks' samplers disagree: rank 0 has another order than {named(others)}. {SAME_ORDER}"
        )
    if schedule is None:
        lengths = agreed_lengths([each["shards"] for each in ranks], code)
        schedule = ShardSchedule(dataset, lengths, code.block(rank), **settings)
        costs = checked_costs(costs, choices.padded, schedule.samples)
    schedule.sample_costs, schedule.pads = costs, choices.padded
    _require_a_batch(schedule)
    return schedule


def require_batch_size(batch_size: Any, job: Options, choices: Choices, streams: bool) -> None:
    code, batched = job.code, choices.batch_sampler is not None
    if streams and not is_count(batch_size, code.world_size):
        raise ValueError(
            f"batch_size={batch_size!r} is not valid. It is the global batch, from all ranks' streams "
            f"together: use a whole number, at least {code.world_size}."
        )
    by_rank = (job.policy.on_demand or choices.whole_passes) and code.world_size < code.num_partitions
    least = code.world_size if by_rank else code.num_partitions
    if not (streams or is_count(batch_size, 1 if batched else least) or (batched and batch_size is None)):
        raise ValueError(
            f"batch_size={batch_size!r} cannot fill the {least} "
            f"{'ranks' if by_rank else f'partitions of {code.name}'}. It is the global batch, over all "
            f"ranks: use a whole number, at least {least}."
        )


def _require_a_batch(schedule: Schedule) -> None:
    if not schedule.length:
        raise ValueError(
            f"The data has {schedule.samples} samples, which make no batch of {schedule.batch_size}. Use "
            "more data, a smaller batch_size, or drop_last=False."
        )


def _check_sampler(choices: Choices, settings: dict[str, Any], pinned: bool) -> None:
    if choices.batch_sampler is not None and (choices.sampler is not None or settings["drop_last"]):
        raise ValueError("batch_sampler gives the batches themselves. Leave sampler and drop_last out.")
    if choices.batch_sampler is None and choices.sampler is None:
        return
    for each in chain(choices.sampler if choices.batch_sampler is None else choices.batch_sampler):
        ranks = max(n if is_count(n := getattr(each, name, 1)) else 1 for name in _RANK_COUNTS)
        if ranks > 1 and not (each is choices.sampler and type(each).__iter__ is DistributedSampler.__iter__):
            raise ValueError(
                f"The {type(each).__name__} splits the data among {ranks} ranks already, but a CodedLoader "
                "needs the order of all ranks together. Keep your DataLoader, and loop over "
                "state.steps(loader)."
            )
    if settings["shuffle"]:
        raise ValueError("A sampler gives the order itself. Leave shuffle=True out, or else the sampler.")
    if pinned:
        raise ValueError(
            "A sampler may ask any rank for any sample, which PinnedShards cannot give. Pass the whole "
            "dataset, or use shuffle=True in place of the sampler."
        )

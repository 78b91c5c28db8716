"""Who computes which samples. Every rank reaches the same plan from a batch's shape and an allotment."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...codes import GradientCode
from ..messages import Allotment, Segment, Shape
from . import packing
from .batch import COARSE_GRID, Samples, costs_of, count, cut, even_sizes, pass_work, proportional

#: A step may need a round for each holder, as each may turn late. These further ones absorb false alarms.
SPARE_ROUNDS = 2
#: Without a chosen code, a step is allowed a round for each rank, up to this many.
FREE_ROUNDS = 8


class Split(NamedTuple):
    """Samples shared out. Only ranks that got some appear."""

    tasks: Mapping[int, tuple[Segment, ...]]
    loads: dict[int, int]
    #: What each task costs in one pass, in samples of the batch's mean cost.
    works: Mapping[int, float]
    lost: tuple[Segment, ...]


class _LazyTasks(Mapping[int, tuple[Segment, ...]]):
    """Tasks that are worked out on demand: a rank needs only its own, and the coordinator the late ones."""

    def __init__(self, loads: dict[int, int], task: Callable[[int], tuple[Segment, ...]]) -> None:
        self._loads, self._task = loads, task

    @classmethod
    def in_turn(
        cls, loads: dict[int, int], between: Callable[[int, int], tuple[Segment, ...]]
    ) -> "_LazyTasks":
        """The ranks take their `loads` from a row of samples, of which `between` gives a slice."""
        ends = dict(zip(loads, accumulate(loads.values()), strict=True))
        return cls(loads, lambda rank: between(ends[rank] - loads[rank], ends[rank]))

    def __getitem__(self, rank: int) -> tuple[Segment, ...]:
        if rank not in self._loads:
            raise KeyError(rank)
        return self._task(rank)

    def __iter__(self) -> Iterator[int]:
        return iter(self._loads)

    def __len__(self) -> int:
        return len(self._loads)


def _split_by_count(samples: Samples, takers: list[int], weights: Sequence[int], unit: int = 1) -> Split:
    sizes = proportional(len(samples), [weights[rank] for rank in takers], unit)
    loads = {rank: size for rank, size in zip(takers, sizes, strict=True) if size}
    return Split(_LazyTasks.in_turn(loads, samples.between), loads, loads, ())


def _split_from_homes(samples: Samples, takers: list[int], weights: Sequence[int]) -> Split:
    """A rank's home is its slice of the batch under DDP. It keeps as much of that as its load allows.

    A rank with a larger load first runs the ends of others' homes. So a change spoils little prefetched data.
    """
    loads = dict(_split_by_count(samples, takers, weights).loads)
    homes, sizes = np.array(even_sizes(len(samples), len(weights))), np.zeros(len(weights), dtype=int)
    sizes[list(loads)] = list(loads.values())
    ends, kept = homes.cumsum(), np.minimum(homes, sizes)
    taken = (sizes - kept).cumsum()

    @cache
    def tails() -> Samples:
        spans = zip((ends - homes + kept).tolist(), ends.tolist(), strict=True)
        return Samples(
            segment for start, end in spans if start < end for segment in samples.between(start, end)
        )

    def task(rank: int) -> tuple[Segment, ...]:
        start, extra = int(ends[rank] - homes[rank]), loads[rank] - int(kept[rank])
        home = samples.between(start, start + int(kept[rank]))
        return (*tails().between(int(taken[rank]) - extra, int(taken[rank])), *home) if extra else home

    return Split(_LazyTasks(loads, task), loads, loads, ())


class Placement:
    """A code's partitions and holders, and the tasks that follow from them."""

    def __init__(
        self,
        code: GradientCode,
        on_demand: bool,
        chosen: bool = True,
        free: bool = False,
        max_rounds: int | None = None,
    ) -> None:
        """A code that the user has not `chosen` binds only pinned shards. If `free`, all hold everything."""
        self.code = code
        self.on_demand = on_demand
        self.free = free
        self._chosen = chosen
        ranks, partitions = tuple(range(code.world_size)), tuple(range(code.num_partitions))
        self.holders = [ranks if free else code.holders(partition) for partition in partitions]
        self.blocks = [partitions if free else code.block(rank) for rank in ranks]
        rounds = (
            max(map(len, self.holders)) if chosen else max(code.replication, min(len(ranks), FREE_ROUNDS))
        )
        self.max_rounds: int = max_rounds or (rounds + SPARE_ROUNDS if on_demand else 1)
        self.plan = lru_cache(maxsize=32)(self._plan)
        # The coordinator asks for these with every result.
        self.sizes = lru_cache(maxsize=32)(self._sizes)
        self._offsets = lru_cache(maxsize=32)(
            lambda plain: np.fromiter((0, *self.sizes(plain)), int).cumsum()
        )
        self._whole = lru_cache(maxsize=32)(
            lambda plain: Samples([(p, 0, size) for p, size in enumerate(self.sizes(plain)) if size])
        )

    @cached_property
    def even(self) -> "Placement":
        """The placement of lockstep, where each sample is computed once."""
        return (
            self if self.on_demand else Placement(self.code, True, self._chosen, max_rounds=self.max_rounds)
        )

    @cached_property
    def anywhere(self) -> "Placement":
        """The placement in which any rank can take any sample."""
        return Placement(self.code, True, chosen=False, free=True, max_rounds=self.max_rounds)

    def of(self, shape: Shape) -> "Placement":
        """The placement that applies to a batch. Only pinned shards give a batch's `parts`."""
        if self.free or not self.on_demand:
            return self
        unbound = shape.streamed or not (self._chosen or shape.parts)
        return self.anywhere if unbound else self

    def _sizes(self, shape: Shape) -> tuple[int, ...]:
        return shape.parts or even_sizes(shape.size, len(self.holders))

    def block(self, rank: int, shape: Shape) -> tuple[Segment, ...]:
        sizes = self.sizes(shape)
        return tuple(
            (partition, 0, sizes[partition]) for partition in self.of(shape).blocks[rank] if sizes[partition]
        )

    def probe(self, rank: int, shape: Shape, size: int) -> tuple[Segment, ...]:
        """At most `size` samples that `rank` can read: its usual ones, which it may have prefetched."""
        usual = self.plan(shape.plain, Allotment()).tasks.get(rank, ())
        size = min(size, self.even_share(shape))
        own = usual if count(usual) >= size else self.block(rank, shape)
        return cut(own, [min(size, count(own))])[0]

    def even_share(self, shape: Shape) -> int:
        """The most samples that any rank has on a healthy cluster, whatever they cost."""
        if self.of(shape).free:
            return -(-shape.size // len(self.blocks))
        return max(self.plan(shape.plain, Allotment()).loads.values(), default=1)

    def work(self, shape: Shape, segments: Iterable[Segment]) -> float:
        """What a pass costs, in samples of the batch's mean cost."""
        if not shape.costs:
            return count(segments)
        costs = costs_of(shape)
        return pass_work(costs.values[self.samples(shape, segments)], shape.padded) / costs.mean

    def samples(self, shape: Shape, segments: Iterable[Segment]) -> list[int]:
        """The indices of `segments` within the batch."""
        offsets = self._offsets(shape.plain)
        return [at for p, start, stop in segments for at in range(offsets[p] + start, offsets[p] + stop)]

    def split(
        self,
        shape: Shape,
        segments: Sequence[Segment],
        ranks: Collection[int],
        weights: Sequence[int],
        spares: Collection[int] = (),
        unit: int = 1,
    ) -> Split:
        """Share `segments` by `weights` among their holders in `ranks`, or failing that in `spares`."""
        if self.free:
            takers = sorted(ranks or spares)
            if not takers or not segments:
                return Split({}, {}, {}, tuple(segments))
            if shape.costs:
                return self._split_by_cost(shape, np.array(self.samples(shape, segments)), takers, weights)
            return _split_by_count(Samples(segments), takers, weights, unit)
        runs: dict[int, list[Segment]] = {}
        for segment in segments:
            runs.setdefault(segment[0], []).append(segment)
        choices = {
            p: [r for r in self.holders[p] if r in ranks] or [r for r in self.holders[p] if r in spares]
            for p in runs
        }
        lost = [segment for partition, run in runs.items() if not choices[partition] for segment in run]
        choices = {partition: each for partition, each in choices.items() if each}
        if shape.costs and choices:
            held = self.samples(shape, [segment for segment in segments if segment[0] in choices])
            split = self._split_by_cost(shape, np.array(held), range(len(weights)), weights, choices)
            return split._replace(lost=tuple(lost))
        tasks = packing.share_out(runs, choices, weights, self.blocks)
        loads = {rank: count(task) for rank, task in tasks.items() if task}
        return Split({rank: tuple(tasks[rank]) for rank in loads}, loads, loads, tuple(lost))

    def cover_unit(self, shape: Shape) -> int:
        return max(1, self.even_share(shape) // COARSE_GRID)

    def missing(self, segments: Iterable[Segment], shape: Shape) -> float:
        """How many partitions' worth of samples `segments` are."""
        sizes = self.sizes(shape)
        return sum((stop - start) / sizes[partition] for partition, start, stop in segments)

    def _plan(self, shape: Shape, allotment: Allotment) -> Split:
        """The shares of a step's first round."""
        ranks, plain = range(len(self.blocks)), shape.plain
        if self.on_demand:
            placement, out = self.of(shape), set(allotment.out)
            weights = allotment.loads or [1] * len(ranks)
            takers = [rank for rank in ranks if weights[rank] and rank not in out]
            if not (placement.free and takers and plain.size):
                return placement.split(shape, self._whole(plain).segments, set(takers), weights)
            # Usually any rank can take any sample, so there is no need to go through the partitions.
            if shape.costs:
                return self._split_by_cost(shape, np.arange(plain.size), takers, weights)
            return _split_from_homes(self._whole(plain), takers, weights)
        tasks = {rank: block for rank in ranks if (block := self.block(rank, plain))}
        loads = {rank: count(task) for rank, task in tasks.items()}
        works = {rank: self.work(shape, task) for rank, task in tasks.items()} if shape.costs else loads
        return Split(tasks, loads, works, ())

    def _split_by_cost(
        self,
        shape: Shape,
        samples: np.ndarray,
        takers: Sequence[int],
        weights: Sequence[int],
        choices: Mapping[int, list[int]] | None = None,
    ) -> Split:
        """Each task lists its samples one by one, the costliest first, so that its passes pad little."""
        costs, speeds = costs_of(shape), np.array([weights[rank] for rank in takers], dtype=np.int64)
        offsets, falling = self._offsets(shape.plain), samples[costs.levels[samples].argsort(kind="stable")]
        values = costs.values[falling]
        if choices is None:
            owners = (packing.padded if shape.padded else packing.packed)(values, speeds)
        else:
            holders = [choices[after - 1] for after in offsets.searchsorted(falling, "right").tolist()]
            owners = packing.among_holders(values, speeds, holders, shape.padded)
        by_owner = np.argsort(owners.astype(np.min_scalar_type(len(takers))), kind="stable")
        order, values, counts = falling[by_owner], values[by_owner], np.bincount(owners)
        present = counts.nonzero()[0]
        counts = counts[present]
        firsts = counts.cumsum() - counts
        works = (counts * values[firsts] if shape.padded else np.add.reduceat(values, firsts)) / costs.mean

        def between(start: int, stop: int) -> tuple[Segment, ...]:
            partitions = offsets.searchsorted(order[start:stop], "right") - 1
            places = order[start:stop] - offsets[partitions]
            return tuple(zip(partitions.tolist(), places.tolist(), (places + 1).tolist(), strict=True))

        ranks = [takers[number] for number in present.tolist()]
        loads = dict(zip(ranks, counts.tolist(), strict=True))
        return Split(
            _LazyTasks.in_turn(loads, between), loads, dict(zip(ranks, works.tolist(), strict=True)), ()
        )

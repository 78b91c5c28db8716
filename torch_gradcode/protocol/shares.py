"""Who computes which samples. Every rank reaches the same plan from a batch's shape and an allotment."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..codes import GradientCode
from . import flow, packing
from .costs import costs_of, is_streamed, pass_work, without_costs
from .messages import Segment, Shape
from .segments import COARSE_GRID, count, cut, even_sizes, proportional, total

SPARE_ROUNDS = 2  # Each holder may turn late in its own round, and these absorb false alarms.
FREE_ROUNDS = 8


class Allotment(NamedTuple):
    """How a step's batch is shared out, on demand."""

    #: Ranks without a share.
    out: tuple[int, ...] = ()
    #: For each rank its samples of a full batch, or those of its probe if it is out. Empty for even shares.
    loads: tuple[int, ...] = ()


class Split(NamedTuple):
    """Samples shared out. Only ranks that got some appear."""

    tasks: Mapping[int, tuple[Segment, ...]]
    loads: dict[int, int]
    #: What each task costs in one pass, in samples of the batch's mean cost.
    works: Mapping[int, float]
    lost: tuple[Segment, ...]


class _SingleSamples(Mapping[int, tuple[Segment, ...]]):
    """Tasks that are spelt out only when asked for: a rank needs its own, and rank 0 those of late ranks."""

    def __init__(self, runs: dict[int, tuple[int, int]], partitions: np.ndarray, places: np.ndarray) -> None:
        self._runs, self._partitions, self._places = runs, partitions, places

    def __getitem__(self, rank: int) -> tuple[Segment, ...]:
        first, length = self._runs[rank]
        own = (each[first : first + length].tolist() for each in (self._partitions, self._places))
        return tuple((partition, place, place + 1) for partition, place in zip(*own, strict=True))

    def __iter__(self) -> Iterator[int]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)


class Placement:
    """A code's partitions and holders, and the tasks that follow from them."""

    def __init__(self, code: GradientCode, on_demand: bool, chosen: bool = True, free: bool = False) -> None:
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
        self.max_rounds = rounds + SPARE_ROUNDS if on_demand else 1
        self.plan = lru_cache(maxsize=32)(self._plan)
        # Rank 0 asks for these with every result.
        self.sizes = lru_cache(maxsize=32)(self._sizes)
        self._offsets = lru_cache(maxsize=32)(lambda shape: np.cumsum([0, *self.sizes(shape)]).tolist())

    @cached_property
    def even(self) -> "Placement":
        """The placement of lockstep, where each sample is computed once."""
        if self.on_demand:
            return self
        placement = Placement(self.code, True, self._chosen)
        placement.max_rounds = self.max_rounds
        return placement

    @cached_property
    def _anywhere(self) -> "Placement":
        placement = Placement(self.code, True, chosen=False, free=True)
        placement.max_rounds = self.max_rounds
        return placement

    def of(self, shape: Shape) -> "Placement":
        """The one that holds for a batch. Pinned shards give the size of each partition."""
        if self.free or not self.on_demand:
            return self
        unbound = is_streamed(shape) or (not self._chosen and isinstance(without_costs(shape), int))
        return self._anywhere if unbound else self

    def _sizes(self, shape: Shape) -> tuple[int, ...]:
        plain = without_costs(shape)
        return even_sizes(plain, len(self.holders)) if isinstance(plain, int) else plain

    def block(self, rank: int, shape: Shape) -> tuple[Segment, ...]:
        sizes = self.sizes(shape)
        return tuple(
            (partition, 0, sizes[partition]) for partition in self.of(shape).blocks[rank] if sizes[partition]
        )

    def even_share(self, shape: Shape) -> int:
        """The most samples that any rank has on a healthy cluster, whatever they cost."""
        if self.of(shape).free:
            return -(-total(shape) // len(self.blocks))
        return max(self.plan(without_costs(shape), Allotment()).loads.values(), default=1)

    def work(self, shape: Shape, segments: Iterable[Segment]) -> float:
        """What a pass costs, in samples of the batch's mean cost."""
        if not isinstance(shape, str):
            return count(segments)
        costs = costs_of(shape)
        return pass_work(costs.values[self.samples(shape, segments)], costs.padded) / costs.mean

    def samples(self, shape: Shape, segments: Iterable[Segment]) -> list[int]:
        """Their places in the batch."""
        offsets = self._offsets(without_costs(shape))
        return [offsets[partition] + at for partition, start, stop in segments for at in range(start, stop)]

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
        tasks: Mapping[int, Sequence[Segment]]
        if self.free:
            takers = sorted(ranks or spares)
            if not takers or not segments:
                return Split({}, {}, {}, tuple(segments))
            if isinstance(shape, str):
                return self._split_by_cost(shape, segments, takers, weights, None, ())
            sizes = proportional(count(segments), [weights[rank] for rank in takers], unit)
            tasks, lost = dict(zip(takers, cut(segments, sizes), strict=True)), []
        else:
            runs: dict[int, list[Segment]] = {}
            for segment in segments:
                runs.setdefault(segment[0], []).append(segment)
            choices = {
                p: [r for r in self.holders[p] if r in ranks] or [r for r in self.holders[p] if r in spares]
                for p in runs
            }
            lost = [segment for partition, run in runs.items() if not choices[partition] for segment in run]
            choices = {partition: each for partition, each in choices.items() if each}
            if isinstance(shape, str) and choices:
                held = [segment for segment in segments if segment[0] in choices]
                return self._split_by_cost(shape, held, range(len(weights)), weights, choices, tuple(lost))
            tasks = flow.share_out(runs, choices, weights, self.blocks)
        loads = {rank: count(task) for rank, task in tasks.items() if task}
        return Split({rank: tuple(tasks[rank]) for rank in loads}, loads, loads, tuple(lost))

    def cover_unit(self, shape: Shape) -> int:
        return max(1, self.even_share(shape) // COARSE_GRID)

    def missing(self, segments: Iterable[Segment], shape: Shape) -> float:
        """How many partitions' worth of samples `segments` are."""
        sizes = self.sizes(shape)
        return sum((stop - start) / sizes[partition] for partition, start, stop in segments)

    def _plan(self, shape: Shape, allotment: Allotment) -> Split:
        """Round 0 of a step."""
        ranks, sizes = range(len(self.blocks)), self.sizes(shape)
        if self.on_demand:
            whole = [(partition, 0, size) for partition, size in enumerate(sizes) if size]
            weights = allotment.loads or [1] * len(ranks)
            return self.of(shape).split(
                shape, whole, {rank for rank in ranks if weights[rank]}.difference(allotment.out), weights
            )
        tasks = {rank: block for rank in ranks if (block := self.block(rank, sizes))}
        loads = {rank: count(task) for rank, task in tasks.items()}
        works = (
            {rank: self.work(shape, task) for rank, task in tasks.items()}
            if isinstance(shape, str)
            else loads
        )
        return Split(tasks, loads, works, ())

    def _split_by_cost(
        self,
        shape: str,
        segments: Sequence[Segment],
        takers: Sequence[int],
        weights: Sequence[int],
        choices: Mapping[int, list[int]] | None,
        lost: tuple[Segment, ...],
    ) -> Split:
        """Each task is its samples one by one, the costliest first, so that its passes pad little."""
        costs = costs_of(shape)
        partitions, starts, stops = np.array(segments).T
        lengths = stops - starts
        places = np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        partitions = np.repeat(partitions, lengths)
        values = costs.values[np.array(self._offsets(costs.plain))[partitions] + places]
        falling = np.argsort(-values, kind="stable")
        values, speeds = values[falling], np.array([weights[rank] for rank in takers], dtype=np.int64)
        if choices is None:
            owners = (packing.padded if costs.padded else packing.packed)(values, speeds)
        else:
            holders = [choices[partition] for partition in partitions[falling].tolist()]
            owners = packing.among_holders(values, speeds, holders, costs.padded)
        by_owner = np.argsort(owners, kind="stable")
        order, values = falling[by_owner], values[by_owner]
        present, firsts, counts = np.unique(owners[by_owner], return_index=True, return_counts=True)
        works = (counts * values[firsts] if costs.padded else np.add.reduceat(values, firsts)) / costs.mean
        ranks, loads = [takers[at] for at in present.tolist()], counts.tolist()
        tasks = _SingleSamples(
            dict(zip(ranks, zip(firsts.tolist(), loads, strict=True), strict=True)),
            partitions[order],
            places[order],
        )
        return Split(
            tasks, dict(zip(ranks, loads, strict=True)), dict(zip(ranks, works.tolist(), strict=True)), lost
        )

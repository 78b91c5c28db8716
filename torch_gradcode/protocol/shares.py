"""Who computes which samples. All arithmetic is on integers, so every rank reaches the same plan."""

import heapq
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

from ..codes import GradientCode
from .messages import Segment, Shape


def count(segments: Iterable[Segment]) -> int:
    return sum(stop - start for _, start, stop in segments)


def total(shape: Shape) -> int:
    return shape if isinstance(shape, int) else sum(shape)


def even_sizes(size: int, parts: int) -> tuple[int, ...]:
    """The lengths that `tensor_split` gives."""
    each, extra = divmod(size, parts)
    return (each + 1,) * extra + (each,) * (parts - extra)


def cut(segments: Iterable[Segment], sizes: Iterable[int]) -> list[tuple[Segment, ...]]:
    """Consecutive pieces of `segments` with the given numbers of samples."""
    rest = deque(segments)
    pieces = []
    for size in sizes:
        piece = []
        while size:
            partition, start, stop = rest.popleft()
            middle = min(stop, start + size)
            piece.append((partition, start, middle))
            size -= middle - start
            if middle < stop:
                rest.appendleft((partition, middle, stop))
        pieces.append(tuple(piece))
    return pieces


class Split(NamedTuple):
    """Samples shared out. Only ranks that got some appear."""

    tasks: dict[int, tuple[Segment, ...]]
    loads: dict[int, int]
    lost: tuple[Segment, ...]


class Placement:
    """A code's partitions and holders, and the tasks that follow from them."""

    def __init__(self, code: GradientCode, on_demand: bool) -> None:
        self.code = code
        self.on_demand = on_demand
        self.holders = [code.holders(partition) for partition in range(code.num_partitions)]
        self.blocks = [code.block(rank) for rank in range(code.world_size)]
        # Each holder may turn late in its own round, and two more rounds absorb false alarms.
        self.max_rounds = max(map(len, self.holders)) + 2 if on_demand else 1
        self.plan = lru_cache(maxsize=32)(self._plan)

    @cached_property
    def even(self) -> "Placement":
        """The placement of lockstep, where each sample is computed once."""
        if self.on_demand:
            return self
        placement = Placement(self.code, on_demand=True)
        placement.max_rounds = self.max_rounds
        return placement

    def sizes(self, shape: Shape) -> tuple[int, ...]:
        return even_sizes(shape, len(self.holders)) if isinstance(shape, int) else shape

    def block(self, rank: int, shape: Shape) -> tuple[Segment, ...]:
        sizes = self.sizes(shape)
        return tuple((partition, 0, sizes[partition]) for partition in self.blocks[rank] if sizes[partition])

    def _plan(self, shape: Shape, out: tuple[int, ...]) -> Split:
        """Round 0 of a step in which the ranks `out` get nothing."""
        ranks = range(len(self.blocks))
        if self.on_demand:
            whole = [(partition, 0, size) for partition, size in enumerate(self.sizes(shape)) if size]
            return self.split(whole, set(ranks).difference(out))
        sizes = self.sizes(shape)
        tasks = {rank: block for rank in ranks if (block := self.block(rank, sizes))}
        return Split(tasks, {rank: count(task) for rank, task in tasks.items()}, ())

    def split(
        self, segments: Iterable[Segment], ranks: Collection[int], spares: Collection[int] = ()
    ) -> Split:
        """Share `segments` among their holders in `ranks`, or failing that in `spares`.

        The busiest rank gets as little as possible. The split starts even and moves only what it
        must, so that a share which later needs covering is itself spread over many holders.
        """
        runs: dict[int, list[Segment]] = {}
        for segment in segments:
            runs.setdefault(segment[0], []).append(segment)
        amounts: dict[int, dict[int, int]] = {}
        loads: dict[int, int] = {}
        lost: list[Segment] = []
        for partition, run in runs.items():
            holders = self.holders[partition]
            takers = [r for r in holders if r in ranks] or [r for r in holders if r in spares]
            if not takers:
                lost += run
                continue
            for rank in takers:
                loads.setdefault(rank, 0)
            takers.sort(key=loads.__getitem__)
            amounts[partition] = dict(zip(takers, even_sizes(count(run), len(takers)), strict=True))
            for rank, amount in amounts[partition].items():
                loads[rank] += amount
        _balance(amounts, loads, self.blocks)
        tasks: dict[int, list[Segment]] = defaultdict(list)
        for partition, shares in amounts.items():
            run = runs[partition]
            if len(run) > 1:
                for rank, piece in zip(shares, cut(run, shares.values()), strict=True):
                    if piece:
                        tasks[rank] += piece
                continue
            # The usual case, and worth keeping from `cut`: a large code has tens of thousands of pieces.
            start = run[0][1]
            for rank, amount in shares.items():
                if amount:
                    tasks[rank].append((partition, start, start + amount))
                    start += amount
        return Split(
            {rank: tuple(task) for rank, task in tasks.items()}, {r: loads[r] for r in tasks}, tuple(lost)
        )

    def missing(self, segments: Iterable[Segment], shape: Shape) -> float:
        """How many partitions' worth of samples `segments` are."""
        sizes = self.sizes(shape)
        return sum((stop - start) / sizes[partition] for partition, start, stop in segments)


def _balance(
    amounts: dict[int, dict[int, int]], loads: dict[int, int], blocks: Sequence[Sequence[int]]
) -> None:
    """Push samples along augmenting paths until the largest load cannot fall."""
    if not loads:
        return
    level = -(-sum(loads.values()) // len(loads))
    busiest = [(-load, rank) for rank, load in loads.items() if load > level]
    heapq.heapify(busiest)
    while busiest:
        negated, source = heapq.heappop(busiest)
        if -negated != loads[source]:
            continue
        came_from = _search(source, level, amounts, loads, blocks)
        target = min(came_from, key=loads.__getitem__)
        moved = min((loads[source] - loads[target]) // 2, loads[source] - level)
        if not moved:
            return
        path = []
        rank = target
        while rank != source:
            giver, partition = came_from[rank]
            path.append((giver, rank, amounts[partition]))
            rank = giver
        moved = min(moved, *(shares[giver] for giver, _, shares in path))
        for giver, taker, shares in path:
            shares[giver] -= moved
            shares[taker] += moved
        loads[source] -= moved
        loads[target] += moved
        for rank in (source, target):
            if loads[rank] > level:
                heapq.heappush(busiest, (-loads[rank], rank))


def _search(
    source: int,
    level: int,
    amounts: dict[int, dict[int, int]],
    loads: dict[int, int],
    blocks: Sequence[Sequence[int]],
) -> dict[int, tuple[int, int]]:
    """Ranks that `source` can pass samples to, breadth first, until one has room below `level`."""
    came_from = {source: (source, -1)}
    queue = deque([source])
    while queue:
        giver = queue.popleft()
        for partition in blocks[giver]:
            shares = amounts.get(partition)
            if not shares or not shares.get(giver):
                continue
            for taker in shares:
                if taker not in came_from:
                    came_from[taker] = (giver, partition)
                    if loads[taker] < level:
                        return came_from
                    queue.append(taker)
    return came_from

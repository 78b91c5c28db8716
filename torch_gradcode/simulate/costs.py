"""What a pass costs, when slowness belongs to machines and when it belongs to samples."""

from functools import lru_cache
from random import Random

import numpy as np

from ..protocol.messages import Allotment, Segment, Shape
from ..protocol.shares.batch import count, cut, pass_work, with_costs
from ..protocol.shares.placement import Placement
from .clusters import Cluster


class MachineCost:
    """A slow rank is slow on any samples, and other ranks are fast on the same ones."""

    def __init__(self, cluster: Cluster, batch_size: int) -> None:
        self._cluster = cluster
        self._share = batch_size / cluster.world_size

    def __call__(self, rank: int, step: int, number: int, now: float, segments: tuple[Segment, ...]) -> float:
        stall = self._cluster.stall(rank, step, number)
        return self._cluster.pace(rank, step, now) * count(segments) / self._share + stall


class DataCost:
    """A rank's time beyond the fastest rank's lies in one sample of its share, such as a long sequence.

    Whoever computes that sample pays for it, so a cover is as slow as the pass that it covers.
    """

    def __init__(self, cluster: Cluster, batch_size: int, placement: Placement) -> None:
        self._cluster = cluster
        self._share = batch_size / cluster.world_size
        self._plan = placement.even.plan(Shape(batch_size), Allotment())
        #: For each step: the fastest pace, and each partition's slow samples with their extra seconds.
        self._steps: dict[int, tuple[float, dict[int, list[tuple[int, float]]]]] = {}

    def __call__(self, rank: int, step: int, number: int, now: float, segments: tuple[Segment, ...]) -> float:
        if step not in self._steps:
            self._steps[step] = self._draw(step, now)
        pace, slow = self._steps[step]
        extra = sum(
            seconds
            for partition, start, stop in segments
            for sample, seconds in slow.get(partition, ())
            if start <= sample < stop
        )
        return pace * count(segments) / self._share + extra

    def _draw(self, step: int, now: float) -> tuple[float, dict[int, list[tuple[int, float]]]]:
        times = share_seconds(self._cluster, step, now)
        fastest, random = min(times), Random(step)
        slow: dict[int, list[tuple[int, float]]] = {}
        for rank, task in self._plan.tasks.items():
            _, ((partition, sample, _),) = cut(task, [random.randrange(count(task)), 1])
            slow.setdefault(partition, []).append((sample, times[rank] - fastest))
        return fastest, slow


class KnownCost:
    """The loader is told each sample's cost, and a pass takes time in proportion to its samples' costs.

    The cluster's pace is the time for an even share of samples of the mean cost. With `as_timed`, it is the
    time that a trace of DDP shows, which includes the share's padding.
    """

    def __init__(
        self, cluster: Cluster, batch_size: int, costs: np.ndarray, padded: bool, as_timed: bool = False
    ) -> None:
        self._cluster = cluster
        self._batch_size = batch_size
        self._costs = costs / costs.mean()
        self._padded = padded
        self._batch = lru_cache(maxsize=64)(self._take)
        self.shape = lru_cache(maxsize=64)(self._shape)
        if as_timed and padded:
            share = max(1, batch_size // cluster.world_size)
            self._costs /= np.resize(self._costs, (-(-len(costs) // share), share)).max(axis=1).mean()

    def seconds(
        self,
        placement: Placement,
        rank: int,
        step: int,
        number: int,
        now: float,
        segments: tuple[Segment, ...],
    ) -> float:
        own = placement.samples(Shape(self._batch_size), segments)
        return self._seconds(rank, step, number, now, self._batch(step)[own])

    def share_seconds(self, step: int, now: float) -> list[float]:
        """Each rank's time under DDP."""
        shares = np.array_split(self._batch(step), self._cluster.world_size)
        return [self._seconds(rank, step, 0, now, share) for rank, share in enumerate(shares)]

    def _shape(self, step: int) -> Shape:
        return with_costs(Shape(self._batch_size), self._batch(step), self._padded)

    def _take(self, step: int) -> np.ndarray:
        return self._costs[(np.arange(self._batch_size) + step * self._batch_size) % len(self._costs)]

    def _seconds(self, rank: int, step: int, number: int, now: float, costs: np.ndarray) -> float:
        cluster = self._cluster
        shares = pass_work(costs, self._padded) * cluster.world_size / self._batch_size
        return cluster.pace(rank, step, now) * shares + cluster.stall(rank, step, number)


def share_seconds(cluster: Cluster, step: int, now: float) -> list[float]:
    """Each rank's time for one pass over an even share, which is what DDP computes."""
    return [
        cluster.pace(rank, step, now) + cluster.stall(rank, step, 0) for rank in range(cluster.world_size)
    ]

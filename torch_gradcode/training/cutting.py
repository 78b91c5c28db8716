"""The two ways to cut a batch into passes. What the protocol shares out is samples, or else whole pieces."""

from typing import Protocol

import numpy as np

from ..data.pieces import Piece
from ..data.schedule import BatchSchedule, Schedule
from ..data.worker import Keys
from ..protocol.costs import pass_work, with_costs, without_costs
from ..protocol.messages import Segment, Shape
from ..protocol.segments import count, total
from .replica import Replica
from .tally import Contents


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

    def __init__(self, schedule: Schedule, replica: Replica, micro: int | None) -> None:
        self.limit = micro
        self._schedule, self._replica = schedule, replica

    def shape(self, index: int) -> Shape:
        schedule, endpoint = self._schedule, self._replica.endpoint
        shape = schedule.shape(index)
        if self._replica.talk.heavy:  # An all-gather needs equal shares.
            return schedule.padded(shape, endpoint.placement.code.world_size)
        costs = None if endpoint.own else schedule.costs(index)
        return shape if costs is None else with_costs(shape, costs, schedule.pads)

    def keys(self, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Keys:
        keys = self._schedule.keys(index, without_costs(shape), segments)
        return keys * self.contents(index, shape, segments).copies

    def contents(self, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Contents:
        return Contents.of_samples(count(segments), self._replica.layout.has_batch_norm)

    def spare(self, index: int) -> None:
        return None


class Whole:
    """A pass is one of DDP's own batches."""

    limit: int | None = 1

    def __init__(self, schedule: BatchSchedule, replica: Replica, micro: int | None, first: int) -> None:
        self._schedule, self._replica, self._micro = schedule, replica, micro
        # Should the job's first passes turn out to talk, each must have been on its own rank.
        self._uncosted = None if replica.endpoint.started else first

    def shape(self, index: int) -> Shape:
        pieces, schedule = self._pieces(index), self._schedule
        if self._replica.endpoint.own or index == self._uncosted or (costs := schedule.costs(index)) is None:
            return len(pieces)
        works = [pass_work(costs.take(piece.places, mode="wrap"), schedule.pads) for piece in pieces]
        return with_costs(len(pieces), np.array(works), False)

    def keys(self, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Keys:
        return self._schedule.keys_at(index, self._piece(index, shape, segments).places)

    def contents(self, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Contents:
        if not segments:
            return Contents(0)
        places, emphasis, turn = self._piece(index, shape, segments)
        return Contents(len(places), emphasis, turn=turn)

    def spare(self, index: int) -> Keys:
        return self._schedule.keys_at(index, self._pieces(index)[0].places)

    def _pieces(self, index: int) -> tuple[Piece, ...]:
        ranks, size = self._replica.endpoint.placement.code.world_size, self._schedule.shape(index)
        size = total(self._schedule.padded(size, ranks)) if self._replica.talk.heavy else size
        return self._schedule.pieces(index, size, ranks, self._micro)

    def _piece(self, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Piece:
        (number,) = self._replica.endpoint.placement.samples(shape, segments)
        return self._pieces(index)[number]

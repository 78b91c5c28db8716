"""The protocol's placement and participant, with the answers kept that a simulation asks for often."""

from collections.abc import Iterable
from itertools import accumulate

import numpy as np

from ..codes import GradientCode
from ..protocol.costs import costs_of, without_costs
from ..protocol.messages import Segment, Shape
from ..protocol.participant import Participant
from ..protocol.segments import count
from ..protocol.shares import Placement


class SharedPlacement(Placement):
    """Keeps what takes time in proportion to the partitions: here one process does it for every rank."""

    def __init__(self, code: GradientCode, on_demand: bool, chosen: bool) -> None:
        super().__init__(code, on_demand, chosen)
        self._layouts: dict[Shape, tuple[tuple[int, ...], list[int]]] = {}

    def sizes(self, shape: Shape) -> tuple[int, ...]:
        return shape if isinstance(shape, tuple) else self._layout(shape)[0]

    def samples(self, shape: Shape, segments: Iterable[Segment]) -> list[int]:
        """Their places in the batch."""
        offsets = self._layout(shape)[1]
        return [offsets[partition] + at for partition, start, stop in segments for at in range(start, stop)]

    def work(self, shape: Shape, segments: Iterable[Segment]) -> float:
        if not isinstance(shape, str):
            return count(segments)
        costs = costs_of(shape)
        return pass_work(costs.values[self.samples(shape, segments)], costs.padded) / costs.mean

    def _layout(self, shape: Shape) -> tuple[tuple[int, ...], list[int]]:
        if (plain := without_costs(shape)) not in self._layouts:
            sizes = super().sizes(plain)
            self._layouts[plain] = (sizes, [0, *accumulate(sizes)])
        return self._layouts[plain]


class RememberingParticipant(Participant):
    """Most tasks are the same as the one before."""

    _asked: object = None

    def passes(
        self, segments: tuple[Segment, ...], limit: int | None, at_least: int = 1
    ) -> list[tuple[tuple[Segment, ...], float]]:
        if (asked := (segments, limit, at_least, self.placement)) != self._asked:
            self._asked, self._answer = asked, super().passes(segments, limit, at_least)
        return self._answer


def pass_work(costs: np.ndarray, padded: bool) -> float:
    return float(len(costs) * costs.max(initial=0) if padded else costs.sum())

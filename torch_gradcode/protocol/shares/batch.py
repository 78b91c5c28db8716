"""A global batch as the protocol sees it: runs of samples, and what each sample costs."""

from bisect import bisect
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..messages import ProtocolError, Segment, Shape

LEVELS_AN_OCTAVE = 20  # With one byte for each sample, costs span a factor of 6,900, to within 2%.
#: The cost of each level. Costs are whole numbers, so that all ranks add them up to the same bits.
_VALUES = np.array([round(2 ** (24 - level / LEVELS_AN_OCTAVE)) for level in range(256)], dtype=np.int64)
#: Shares and passes are multiples of an even share over one of these, so that few sizes ever occur: each
#: costs a cuDNN search or a recompilation. The finer grid is for when it gains clearly. Short batches,
#: uneven costs, and covers under a chosen code keep to neither grid.
COARSE_GRID, FINE_GRID = 16, 32


class Costs(NamedTuple):
    #: The cost of each sample, in the batch's order.
    values: np.ndarray
    mean: float
    #: The values in one byte each, which sorts far faster. The costliest is 0.
    levels: np.ndarray


def with_costs(shape: Shape, costs: np.ndarray, padded: bool) -> Shape:
    if not (top := costs.max()):
        return shape
    levels = np.rint(-LEVELS_AN_OCTAVE * np.log2(np.maximum(costs / top, 1e-9))).clip(0, 255)
    if not levels.any():
        return shape
    return shape._replace(costs=levels.astype(np.uint8).tobytes(), padded=padded)


@lru_cache(maxsize=64)
def costs_of(shape: Shape) -> Costs:
    levels = np.frombuffer(shape.costs, dtype=np.uint8)
    if not 0 < len(levels) == shape.size:
        raise ProtocolError(f"a batch of {shape.size} samples has {len(levels)} costs")
    values = _VALUES.take(levels)
    return Costs(values, int(values.sum()) / len(values), levels)


def pass_work(costs: np.ndarray, padded: bool) -> float:
    return float(len(costs) * costs.max(initial=0) if padded else costs.sum())


class Samples:
    """Segments, seen as one row of samples."""

    def __init__(self, segments: Iterable[Segment]) -> None:
        self.segments = tuple(segments)
        self._starts = [0, *accumulate([stop - start for _, start, stop in self.segments])]

    def __len__(self) -> int:
        return self._starts[-1]

    def between(self, first: int, end: int) -> tuple[Segment, ...]:
        at, piece = bisect(self._starts, first) - 1, []
        while first < end:
            partition, start, stop = self.segments[at]
            shift = start - self._starts[at]
            if (stop := min(stop, end + shift)) > first + shift:
                piece.append((partition, first + shift, stop))
            first, at = stop - shift, at + 1
        return tuple(piece)


def count(segments: Iterable[Segment]) -> int:
    return sum([stop - start for _, start, stop in segments])


def even_sizes(size: int, parts: int) -> tuple[int, ...]:
    """The lengths that `tensor_split` gives."""
    each, extra = divmod(size, parts)
    return (each + 1,) * extra + (each,) * (parts - extra)


def cut(segments: Iterable[Segment], sizes: Iterable[int]) -> list[tuple[Segment, ...]]:
    """Consecutive pieces of `segments` with the given numbers of samples."""
    samples = Samples(segments)
    return [samples.between(*ends) for ends in pairwise([0, *accumulate(sizes)])]


def grid_sizes(size: int, parts: int, share: int, ends_large: bool = False) -> tuple[int, ...]:
    """The sizes of `parts` passes: on the grid of an even `share`, and none above that if there is room.

    The passes are as even as the grid allows. If `ends_large`, all but the first are as large as it allows.
    """
    units = (share // COARSE_GRID, share // FINE_GRID, 1)
    for unit in filter(None, units) if ends_large and size > share * (parts - 1) else ():
        large = share - share % unit
        # Many models cannot take a pass of one sample.
        if size % unit == 0 and 1 < (first := size - large * (parts - 1)) <= large:
            return (first, *[large] * (parts - 1))
    unit = (
        next(u for u in units if u and size % u == share % u == 0 and size >= u * parts)
        if size >= parts
        else 1
    )
    return tuple(unit * each for each in even_sizes(size // unit, parts))


def proportional(size: int, weights: Sequence[int], unit: int = 1) -> list[int]:
    """Split `size` in proportion to `weights`, in multiples of `unit` but for one remainder."""
    whole, units = sum(weights), size // unit
    amounts = [units * weight // whole for weight in weights]
    order = sorted(range(len(weights)), key=lambda at: (amounts[at] + 1) / weights[at])
    left = units - sum(amounts)
    for at in order[:left]:
        amounts[at] += 1
    sizes = [unit * amount for amount in amounts]
    sizes[order[left]] += size % unit
    return sizes

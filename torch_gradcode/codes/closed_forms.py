"""Least squares in closed form, for the matrices whose structure allows it.

A decoder takes a boolean mask of the late ranks. Its weights and its error cost O(N).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..designs.design import overlaps

Mask = NDArray[np.bool_]
Vector = NDArray[np.float64]


@dataclass(frozen=True)
class EvenOverlap:
    """Any two ranks share equally many partitions (Theorems 1 and 2)."""

    partitions: int
    load: int
    shared: int
    kind = "even overlap"

    def decode(self, late: Mask) -> tuple[Vector, float]:
        on_time = len(late) - int(np.count_nonzero(late))
        if on_time == 0:
            return np.zeros(len(late)), float(self.partitions)
        divisor = self.load + self.shared * (on_time - 1)
        # One division of whole numbers, so an exact decode reports exactly 0.
        error = (self.partitions * divisor - self.load**2 * on_time) / divisor
        return np.where(late, 0.0, self.load / divisor), error

    def worst_late(self, count: int) -> NDArray[np.intp]:
        # All sets are equally bad, so spare rank 0, which has the decoding to do.
        return np.arange(-count, 0)


@dataclass(frozen=True, eq=False)
class ParallelClasses:
    """Each class of ranks holds every partition once, and classes meet evenly (Theorem 3)."""

    partitions: int
    classes: NDArray[np.intp]  # a row of ranks for each class
    kind = "parallel classes"

    def decode(self, late: Mask) -> tuple[Vector, float]:
        size = self.classes.shape[1]
        missing = late[self.classes].sum(axis=1)
        weights = np.zeros(len(late))
        if not missing.all():
            weights[self.classes[missing.argmin()]] = 1.0
            return weights, 0.0
        divisor = 1 + float(((size - missing) / missing).sum())
        weights[self.classes] = (size / missing / divisor)[:, None]
        weights[late] = 0.0
        return weights, self.partitions / divisor

    def worst_late(self, count: int) -> NDArray[np.intp]:
        # The sum of size/missing is convex, so the most even profile is the worst.
        return self.classes[::-1, ::-1].T.ravel()[:count]


@dataclass(frozen=True, eq=False)
class RepeatedBlocks:
    """Equal groups of ranks hold the same block, and groups share nothing (fractional repetition)."""

    load: int
    groups: NDArray[np.intp]  # a row of ranks for each group
    kind = "repeated blocks"

    def decode(self, late: Mask) -> tuple[Vector, float]:
        on_time = (~late[self.groups]).sum(axis=1)
        weights = np.zeros(len(late))
        weights[self.groups] = 1 / np.maximum(on_time, 1)[:, None]
        weights[late] = 0.0
        return weights, float(self.load * np.count_nonzero(on_time == 0))

    def worst_late(self, count: int) -> NDArray[np.intp]:
        return self.groups.ravel()[::-1][:count]


ClosedForm = EvenOverlap | ParallelClasses | RepeatedBlocks


def find_closed_form(support: NDArray[np.bool_]) -> ClosedForm | None:
    """The closed form that a 0/1 matrix admits, in whatever order its ranks and partitions come."""
    partitions, ranks = support.shape
    loads = np.count_nonzero(support, axis=0)
    load = int(loads[0])
    if (loads != load).any() or not _may_have_one(support, load):
        return None
    shared = overlaps(support.T)
    apart = ~np.eye(ranks, dtype=bool)
    most = int(shared.max(where=apart, initial=0))
    if (shared == most).all(where=apart):
        return EvenOverlap(partitions, load, most)
    if not ((shared == most) | (shared == 0)).all(where=apart):
        return None
    if most == load:
        groups = _equal_groups(shared == load)
        if groups is not None and len(groups) * load == partitions:
            return RepeatedBlocks(load, groups)
    else:
        classes = _equal_groups((shared == 0) | ~apart)
        if classes is not None and classes.shape[1] * load == partitions:
            return ParallelClasses(partitions, classes)
    return None


def _may_have_one(support: NDArray[np.bool_], load: int) -> bool:
    """Whether rank 0 meets the others as a closed form demands. Comparing all pairs costs far more."""
    shared = np.count_nonzero(support[support[:, 0]], axis=0)[1:]
    in_a_class = (np.count_nonzero(shared == 0) + 1) * load == len(support)
    return bool(in_a_class or (shared == shared[:1]).all() or np.isin(shared, (0, load)).all())


def _equal_groups(related: NDArray[np.bool_]) -> NDArray[np.intp] | None:
    """The classes of ``related`` as rows, if it is an equivalence whose classes have one size."""
    leader = related.argmax(axis=1)
    sizes = related.sum(axis=1)
    if (related != (leader[:, None] == leader)).any() or (sizes != sizes[0]).any():
        return None
    return np.argsort(leader, kind="stable").reshape(-1, sizes[0])

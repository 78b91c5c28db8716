"""A block design, the check of its balance, and the designs that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .limits import check_entries, whole_number

_DENSE_UP_TO = 1024  # rows; below, a dense product takes less time than importing scipy


def overlaps(incidence: NDArray) -> NDArray[np.int32]:
    """How many ones each two rows of a 0/1 matrix have in common."""
    if len(incidence) > _DENSE_UP_TO and 48 * np.count_nonzero(incidence) < incidence.size:
        from scipy.sparse import csr_matrix

        # Scanning in the order of memory is many times quicker.
        order: Literal["C", "F"] = "F" if incidence.flags.f_contiguous else "C"
        places = np.unravel_index(np.flatnonzero(incidence.ravel(order)), incidence.shape, order)
        ones = csr_matrix((np.ones(len(places[0]), dtype=np.int32), places), shape=incidence.shape)
        return (ones @ ones.T).toarray()
    # float32 reaches BLAS, and is exact for counts below 2**24.
    rows: NDArray = incidence.astype(np.float32 if incidence.shape[1] < 2**24 else np.float64)
    return (rows @ rows.T).astype(np.int32)


def find_imbalance(incidence: NDArray, labels: Sequence[str] | None = None) -> str | None:
    """Name a miscounted pair, point or block of a points x blocks matrix; None if it is balanced."""
    points, blocks = incidence.shape
    check_entries("Counting the pairs of points", points, points)
    names = labels if labels is not None else range(points)
    together = overlaps(incidence)
    if points > 1:
        upper = ~np.tri(points, dtype=bool)
        # Pairs that never meet are the fault even where they are the majority.
        usual = int(np.bincount(together[upper & (together > 0)], minlength=1).argmax())
        wrong = upper & (together != usual)
        if wrong.any():
            a, b = divmod(int(wrong.argmax()), points)
            return (
                f"points {names[a]} and {names[b]} are together in {together[a, b]} block(s), "
                f"but the usual count for a pair is {usual}"
            )
    for counts, keys, text in (
        (together.diagonal(), names, "point {} is in {} block(s)"),
        (np.count_nonzero(incidence, axis=0), range(blocks), "block {} has {} point(s)"),
    ):
        usual = int(np.bincount(counts).argmax())
        for odd in np.flatnonzero(counts != usual)[:1]:
            return f"{text.format(keys[odd], counts[odd])}, but the usual count is {usual}"
    return None


@dataclass(frozen=True, eq=False)
class Design:
    """Points (rows) and blocks (columns). ``resolution`` lists the parallel classes, where known."""

    incidence: NDArray[np.bool_]
    resolution: tuple[tuple[int, ...], ...] | None = None

    def __post_init__(self) -> None:
        incidence = np.array(self.incidence, dtype=bool, order="C")
        incidence.flags.writeable = False
        object.__setattr__(self, "incidence", incidence)

    @classmethod
    def from_blocks(cls, points: int, blocks: Sequence[Sequence[int]] | NDArray) -> "Design":
        """The design on ``range(points)`` with these blocks, all of one size."""
        members = np.asarray(blocks)
        incidence = np.zeros((points, len(members)), dtype=bool)
        incidence[members, np.arange(len(members))[:, None]] = True
        return cls(incidence)

    def verified(self) -> "Design":
        """Return the design after counting every pair and checking its resolution."""
        problem = find_imbalance(self.incidence)
        if problem:
            raise ValueError(f"The design is not balanced: {problem}.")
        if self.resolution is not None:
            listed = sorted(block for group in self.resolution for block in group)
            if listed != list(range(self.incidence.shape[1])):
                raise ValueError("The resolution must list every block once.")
            for index, group in enumerate(self.resolution):
                if (self.incidence[:, list(group)].sum(axis=1) != 1).any():
                    raise ValueError(f"Parallel class {index} does not hold every point once.")
        return self

    def dual(self) -> "Design":
        """Points and blocks exchanged. Its blocks, not its points, meet evenly."""
        return Design(self.incidence.T)

    def complement(self) -> "Design":
        """Every block replaced by the points that it lacks."""
        return Design(~self.incidence).verified()

    def residual(self, block: int = 0) -> "Design":
        """The points outside one block of a symmetric design, with the other blocks."""
        return self._restricted(block, inside=False)

    def derived(self, block: int = 0) -> "Design":
        """The points inside one block of a symmetric design, with the other blocks."""
        return self._restricted(block, inside=True)

    def _restricted(self, block: int, inside: bool) -> "Design":
        points, blocks = self.incidence.shape
        if points != blocks:
            raise ValueError(
                f"Residual and derived designs need a symmetric design, but this one has {points} points "
                f"and {blocks} blocks. Start from a projective geometry or a Hadamard design."
            )
        block = whole_number("block", block, 0, blocks - 1)
        kept = self.incidence[self.incidence[:, block] == inside]
        return Design(np.delete(kept, block, axis=1)).verified()

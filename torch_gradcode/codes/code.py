"""A gradient code: who computes which partitions, and how to decode without the late ranks."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..designs.limits import MAX_WORLD_SIZE, check_entries, whole_number
from .closed_forms import ClosedForm, Mask, find_closed_form
from .entries import Entries
from .least_squares import LeastSquares
from .search import Search
from .threshold import find_threshold


@dataclass(frozen=True)
class WorstCase:
    """Late ranks and their error. Unless ``exact``, the true worst case may be larger."""

    error: float
    late: tuple[int, ...]
    exact: bool


class GradientCode:
    """An encoding matrix with a row for each partition and a column for each rank.

    A rank sends the sum of its partitions' gradients, each times its entry in the rank's column.
    The decoder is chosen from the matrix's structure. Codes are immutable, and equal when their
    matrices are.
    """

    __slots__ = (
        "_binary",
        "_decoder",
        "_entries",
        "_load",
        "_matrix",
        "_name",
        "_replication",
        "_search",
        "_worst",
    )

    def __init__(self, matrix: ArrayLike, *, name: str | None = None) -> None:
        given = _checked(matrix)
        support = given.astype(bool, copy=False)
        self._entries = Entries(support)
        self._matrix = self._entries.frozen_copy(given)
        self._name = name or "matrix({}x{})".format(*given.shape)
        self._load, self._replication = int(support.sum(axis=0).max()), int(support.sum(axis=1).min())
        self._binary = given is support or bool((given == support).all())
        closed_form = find_closed_form(support) if self._binary else None
        self._decoder: ClosedForm | LeastSquares = closed_form or LeastSquares(self._matrix, self._entries)
        self._search: Search | None = None
        self._worst: dict[tuple[int, bool], WorstCase] = {}

    @property
    def matrix(self) -> NDArray[np.float64]:
        """The read-only matrix, partitions x ranks."""
        return self._matrix.view()

    @property
    def name(self) -> str:
        return self._name

    @property
    def world_size(self) -> int:
        return self._matrix.shape[1]

    @property
    def num_partitions(self) -> int:
        return self._matrix.shape[0]

    @property
    def load(self) -> int:
        """The most partitions that one rank computes."""
        return self._load

    @property
    def replication(self) -> int:
        """The fewest holders that one partition has."""
        return self._replication

    @property
    def is_binary(self) -> bool:
        """Whether every entry is 0 or 1, so that a rank sends a plain sum."""
        return self._binary

    @property
    def decoder(self) -> str:
        """``"least squares"``, or the structure that gives the same error in closed form."""
        return self._decoder.kind

    def block(self, rank: int) -> tuple[int, ...]:
        """The partitions that a rank computes, in order."""
        rank = whole_number("rank", rank, 0, self.world_size - 1)
        return tuple(self._entries.by_column[rank].tolist())

    def holders(self, partition: int) -> tuple[int, ...]:
        """The ranks that compute a partition, in order."""
        partition = whole_number("partition", partition, 0, self.num_partitions - 1)
        return tuple(self._entries.by_row[partition].tolist())

    def decoding_vector(self, late: Iterable[int] = (), unbiased: bool = False) -> NDArray[np.float64]:
        """A weight for each rank, zero at the late ones, that brings ``matrix @ weights`` nearest to 1.

        Least squares shrinks the gradient. ``unbiased`` scales the mean partition weight back to 1.
        """
        weights, error = self._decoder.decode(self._mask(late))
        mean_weight = 1 - error / self.num_partitions
        return weights / mean_weight if unbiased and mean_weight > 1e-12 else weights

    def error(self, late: Iterable[int] = ()) -> float:
        """The squared distance of the partitions' weights from 1: 0 is exact, ``num_partitions`` is all."""
        return self._decoder.decode(self._mask(late))[1]

    def worst_case(self, s: int, *, quick: bool = False) -> WorstCase:
        """The ``s`` late ranks that cause the largest error, as far as they can be found.

        ``quick`` tries a hundredth as many sets and no exchanges, for use during training. Answers are
        remembered.
        """
        s = whole_number("The number of late ranks", s, 0, self.world_size)
        if (s, quick) not in self._worst:
            if isinstance(self._decoder, LeastSquares):
                self._search = self._search or Search(self._decoder)
                ranks, exact = self._search.worst_late(s, quick)
            else:
                ranks, exact = self._decoder.worst_late(s) % self.world_size, True
            late = tuple(np.sort(ranks).tolist())
            self._worst[s, quick] = WorstCase(self.error(late), late, exact)
        return self._worst[s, quick]

    def worst_case_error(self, s: int) -> float:
        """The largest error that ``s`` late ranks can cause. Warns if it is only a lower bound."""
        worst = self.worst_case(s)
        if not worst.exact:
            warnings.warn(
                f"{self.name} has too many sets of {s} late ranks to try, so this error is a lower bound. "
                "Call worst_case() for the same figure with an `exact` flag and no warning.",
                stacklevel=2,
            )
        return worst.error

    def adversarial_threshold(self, eta: int, *, time_limit: float = 10.0) -> int:
        """The fewest late ranks that leave ``eta`` partitions without a holder.

        If ``time_limit`` seconds do not settle it, warns and returns the smallest number found.
        """
        threshold = find_threshold(self._matrix != 0, eta, time_limit)
        if not threshold.exact:
            warnings.warn(
                f"The threshold of {self.name} lies from {threshold.at_least} to {len(threshold.late)}, "
                f"so this result is an upper bound. Raise time_limit={time_limit} to narrow it.",
                stacklevel=2,
            )
        return len(threshold.late)

    def _mask(self, late: Iterable[int]) -> Mask:
        ranks = np.array(list(late)) if isinstance(late, Iterable) else np.array(late)
        if ranks.ndim != 1 or (ranks.size and ranks.dtype.kind not in "iu"):
            raise TypeError(f"late must be a collection of rank numbers such as (0, 3), not {late!r}.")
        mask = np.zeros(self.world_size, dtype=bool)
        if ranks.size:
            for extreme in (ranks.min(), ranks.max()):
                whole_number("A late rank", extreme, 0, self.world_size - 1)
            mask[ranks] = True
        return mask

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GradientCode):
            return NotImplemented
        return np.array_equal(self._matrix, other._matrix)

    def __hash__(self) -> int:
        return hash((self._matrix.shape, len(self._entries), self._matrix[0].tobytes()))

    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self._matrix.astype(bool) if self._binary else self._matrix, "name": self._name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        GradientCode.__init__(self, state["matrix"], name=state["name"])

    def __repr__(self) -> str:
        return (
            f"<GradientCode {self.name}: {self.world_size} ranks, {self.num_partitions} partitions, "
            f"load {self.load}, replication {self.replication}>"
        )


def _checked(matrix: ArrayLike) -> NDArray:
    wanted = "The matrix must be a table of real numbers, a row for each partition and a column for each rank"
    try:
        given = np.asarray(matrix)
    except ValueError:
        raise ValueError(f"{wanted}, but its rows differ in length.") from None
    if given.ndim != 2 or given.size == 0 or given.dtype.kind not in "biuf":
        raise ValueError(f"{wanted}, not {given.dtype} of shape {given.shape}.")
    if given.shape[1] > MAX_WORLD_SIZE:
        raise ValueError(f"{wanted}. {given.shape[1]:,} ranks are past the limit of {MAX_WORLD_SIZE:,}.")
    check_entries("The code", *given.shape)
    if given.dtype.kind == "f" and not np.isfinite(given).all():
        raise ValueError(f"{wanted}, but it holds NaN or infinity.")
    if not given.any():
        raise ValueError("The matrix is all zeros. Give at least one rank a partition.")
    return given

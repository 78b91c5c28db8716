"""The decoder for a matrix without a closed form. It solves a new late set by the code's size.

- A small one: directly.
- A large, sparse one: by LSQR. If that is slow, a banded code turns to sparse factors, and any other to
  the next method.
- Otherwise the Gram matrix is factored once, and S late ranks cost an S by S system. An ill-conditioned
  solution is refined, or solved afresh.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .banded import is_banded, solve_banded
from .closed_forms import Mask, Vector
from .entries import Entries

RANK_TOLERANCE = 1e-12  # singular values and eigenvalues below this share of the largest are rounding
_WELL_CONDITIONED = 1e-5
_DIRECT_UP_TO = 32  # ranks; so small a fresh solve is as quick as an update
_FACTORED_UP_TO = 512  # ranks; factoring is cubic, so a larger sparse code is solved by iteration
_MOST_ITERATIONS = 1000
_SPARE_ITERATIONS = 10  # for each rank, over all late sets; together about as costly as factoring once
_CACHED_SETS = 1024


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The Gram matrix G = E'E, factored once so that a late set costs only a small solve."""

    inverse: Vector  # the pseudo-inverse of G
    null: Vector  # an orthonormal basis of the weights that change nothing
    weights: Vector  # the decoding vector with nobody late
    largest: float
    reliable: bool  # G squares the condition number, so it serves only well-conditioned matrices


class LeastSquares:
    """Minimum-norm least squares, remembered for the most recent late sets."""

    kind = "least squares"

    def __init__(self, matrix: Vector, entries: Entries) -> None:
        self.matrix = matrix
        self._entries = entries
        self._large_and_sparse = matrix.shape[1] > _FACTORED_UP_TO and entries.are_few
        self._spare_iterations = _SPARE_ITERATIONS * matrix.shape[1]
        self._remembered = lru_cache(_CACHED_SETS)(self._decode)

    def decode(self, late: Mask) -> tuple[Vector, float]:
        weights, error = self._remembered(late.tobytes())
        return weights.copy(), error

    @cached_property
    def spectrum(self) -> Spectrum:
        gram = (
            (self._sparse.T @ self._sparse).toarray()
            if self._large_and_sparse
            else self.matrix.T @ self.matrix
        )
        values, vectors = np.linalg.eigh(gram)
        kept = values > RANK_TOLERANCE * values[-1]
        null = vectors[:, ~kept]
        inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
        leak = np.abs(self.matrix @ null).max(initial=0.0)
        reliable = values[kept][0] > _WELL_CONDITIONED * values[-1] and leak < 1e-11 * values[-1] ** 0.5
        return Spectrum(inverse, null, inverse @ self.matrix.sum(axis=0), float(values[-1]), bool(reliable))

    @cached_property
    def _sparse(self) -> Any:
        from scipy.sparse import csc_matrix

        places = self._entries.rows, self._entries.columns
        return csc_matrix((self.matrix[places], places), shape=self.matrix.shape)

    @cached_property
    def _banded(self) -> bool:
        return is_banded(self._sparse)

    def _decode(self, key: bytes) -> tuple[Vector, float]:
        late = np.frombuffer(key, dtype=bool)
        weights = self._without_spectrum(late) if self._large_and_sparse else None
        if weights is None and len(late) > _DIRECT_UP_TO and not late.all():
            weights = self._updated(late)
        if weights is None:
            weights, ones = np.zeros(len(late)), np.ones(len(self.matrix))
            weights[~late] = np.linalg.lstsq(self.matrix[:, ~late], ones, rcond=RANK_TOLERANCE)[0]
        residual = (self._sparse if self._large_and_sparse else self.matrix) @ weights - 1
        error = float(residual @ residual)
        return weights, error if error > 1e-16 else 0.0

    def _without_spectrum(self, late: Mask) -> Vector | None:
        """The solution from the sparse matrix alone, or None. From zero, LSQR finds the shortest one."""
        from scipy.sparse.linalg import lsqr

        weights, on_time = np.zeros(len(late)), self._sparse[:, np.flatnonzero(~late)]
        if on_time.nnz == 0:
            return weights
        limit = _MOST_ITERATIONS + (0 if self._banded else self._spare_iterations)
        weights[~late], outcome, used, *_ = lsqr(
            on_time, np.ones(len(self.matrix)), atol=1e-14, btol=1e-14, iter_lim=limit
        )
        self._spare_iterations -= max(0, used - _MOST_ITERATIONS)
        if outcome in (0, 1, 2):
            return weights
        if not self._banded or (solved := solve_banded(on_time)) is None:
            return None
        weights[~late] = solved
        return weights

    def _updated(self, late: Mask) -> Vector | None:
        """The solution by way of the factored Gram matrix, or None where that is not accurate enough."""
        spectrum = self.spectrum
        weights = self._without(np.flatnonzero(late), spectrum.weights)
        if spectrum.reliable:
            return weights
        for _ in range(3):  # iterative refinement wins back the digits that G loses
            slope = (1 - self.matrix @ weights) @ self.matrix * ~late
            weights += self._without(np.flatnonzero(late), spectrum.inverse @ slope)
        slope = (1 - self.matrix @ weights) @ self.matrix * ~late
        # Measured against each column's own length, since a short column can hide a large miss.
        return weights if (np.abs(slope) <= 1e-12 * np.linalg.norm(self.matrix, axis=0)).all() else None

    def _without(self, late: NDArray[np.intp], full: Vector) -> Vector:
        """Move a solution for all ranks as cheaply as possible until it is zero at the late ones."""
        null = self.spectrum.null
        # Moves in the null space are free. Only what they cannot reach needs a costly move.
        left, values, right = np.linalg.svd(null[late])
        free = np.count_nonzero(values > 1e-9)
        costly, columns = left[:, free:], self.spectrum.inverse[:, late]
        amounts = np.linalg.solve(costly.T @ columns[late] @ costly, costly.T @ full[late])
        weights = full - columns @ (costly @ amounts)
        weights -= null @ (right[:free].T @ (left[:, :free].T @ weights[late] / values[:free]))
        weights[late] = 0.0
        return weights

"""Least squares for a sparse matrix whose ranks form a chain or a ring, as those of a cyclic code do.

Iteration needs about as many rounds as the chain is long, but its factors stay sparse.
"""

from typing import Any

import numpy as np

from .closed_forms import Vector

_WIDEST = 128
_DAMPING = 1e-10  # of the largest entry
_REFINEMENTS = 6


def is_banded(matrix: Any) -> bool:
    """Whether the columns have an order in which only near ones share a row."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    meetings = (abs(matrix.T) @ abs(matrix)).tocsr()
    place = np.argsort(reverse_cuthill_mckee(meetings, symmetric_mode=True))
    first, second = meetings.nonzero()
    return bool(np.abs(place[first] - place[second]).max() <= _WIDEST)


def solve_banded(matrix: Any) -> Vector | None:
    """The shortest weights that bring `matrix @ weights` nearest to 1. None if they do not converge."""
    from scipy.sparse import bmat, identity
    from scipy.sparse.linalg import splu

    (rows, columns), damping = matrix.shape, _DAMPING * abs(matrix).max()
    # Damping makes the system regular whatever the matrix's rank, and refinement removes the bias.
    system = bmat([[damping * identity(rows), matrix], [matrix.T, -damping * identity(columns)]], "csc")
    try:
        factors = splu(system)
    except RuntimeError:
        return None
    weights = np.zeros(columns)
    for _ in range(_REFINEMENTS):
        step = factors.solve(np.concatenate([1 - matrix @ weights, np.zeros(columns)]))[rows:]
        weights += step
        if np.abs(step).max() <= 1e-9 * np.abs(weights).max():
            return weights
    return None

"""Finding the late ranks that hurt most, for codes without a closed form.

With H the inverse Gram matrix and v the weights with nobody late, the late set S adds
``v[S] @ inv(H[S, S]) @ v[S]`` to the error. All effort is counted in operations, never in seconds,
so that every rank reaches the same answer.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, islice
from math import comb

import numpy as np
from numpy.typing import NDArray

from .closed_forms import Vector
from .least_squares import RANK_TOLERANCE, LeastSquares

Ranks = NDArray[np.intp]

_EFFORT = 10**8  # operations for one search, each of about 10 ns
_QUICK_EFFORT = 10**6


def erasing_order(support: NDArray[np.bool_]) -> Ranks:
    """The greedy adversary: all holders of the partition with the fewest left, then of the next."""
    ranks = support.shape[1]
    left = support.sum(axis=1)
    on_time = np.ones(ranks, dtype=bool)
    order: list[int] = []
    while left.any():
        holders = np.flatnonzero(support[np.where(left > 0, left, ranks + 1).argmin()] & on_time)
        order.extend(holders)
        on_time[holders] = False
        left -= support[:, holders].sum(axis=1)
    return np.array([*order, *np.flatnonzero(on_time)], dtype=np.intp)


class Search:
    def __init__(self, decoder: LeastSquares) -> None:
        self._decoder = decoder
        self._ranks = decoder.matrix.shape[1]
        self._harmful: Ranks = np.zeros(0, dtype=np.intp)

    def worst_late(self, count: int, quick: bool) -> tuple[Ranks, bool]:
        """The worst set found, and whether it is certainly the worst."""
        if count in (0, self._ranks):
            return np.arange(count), True
        cost = count**2 + 50 if self._decoder.spectrum.reliable else self._ranks**2 * 15
        if comb(self._ranks, count) * cost <= (_QUICK_EFFORT if quick else _EFFORT):
            return self._exhaustive(count), True
        harmful = self._harmful
        if len(harmful) < count:
            harmful = self._harmful = self._harming_order(max(count, 2 * len(harmful)))
        found = [harmful[:count], self._erasing[:count]]
        if not quick:
            restarts = min(self._ranks, 24, _EFFORT // (self._ranks * count * (count + 100)))
            firsts = np.linspace(0, self._ranks, restarts, endpoint=False).astype(int)
            starts = found + [self._harming_order(count, first) for first in firsts]
            found += [self._improved(start) for start in starts]
        return self._worst_of(found), False

    def _worst_of(self, sets: list[Ranks]) -> Ranks:
        """Judge by the real decoder, since H only approximates a matrix with dependent columns."""
        masks = np.zeros((len(sets), self._ranks), dtype=bool)
        np.put_along_axis(masks, np.array(sets), True, axis=1)
        return sets[_first_largest(np.array([self._decoder.decode(mask)[1] for mask in masks]), 1e-10)]

    @cached_property
    def _erasing(self) -> Ranks:
        return erasing_order(self._decoder.matrix != 0)

    @cached_property
    def _inverse(self) -> Vector:
        # Moves in the null space are made nearly free, not free, which keeps H invertible.
        spectrum = self._decoder.spectrum
        scale = max(1e8 / spectrum.largest, float(spectrum.inverse.max()))
        return spectrum.inverse + scale * spectrum.null @ spectrum.null.T

    def _exhaustive(self, count: int) -> Ranks:
        score = self._added_errors if self._decoder.spectrum.reliable else self._errors_by_svd
        finalists: list[Ranks] = []
        for sets in self._all_sets(count):
            scores = score(sets)
            finalists += [sets[_first_largest(scores, 1e-10)], sets[scores.argmax()]]
        return self._worst_of(finalists)

    def _all_sets(self, count: int) -> Iterator[Ranks]:
        sets = combinations(range(self._ranks), count)
        width = count if self._decoder.spectrum.reliable else self._ranks
        while chunk := list(islice(sets, 1 + 2**20 // (width**2 + 16))):
            yield np.array(chunk)

    def _added_errors(self, sets: Ranks) -> Vector:
        weights = self._decoder.spectrum.weights[sets][:, :, None]
        blocks = self._inverse[sets[:, :, None], sets[:, None, :]]
        return (weights * np.linalg.solve(blocks, weights)).sum(axis=(1, 2))

    def _errors_by_svd(self, sets: Ranks) -> Vector:
        matrix = self._decoder.matrix
        # An orthogonal change of rows keeps every error, and leaves at most N + 1 rows.
        reduced = np.linalg.qr(np.column_stack([matrix, np.ones(len(matrix))]))[1]
        on_time = np.ones((len(sets), 1, self._ranks))
        np.put_along_axis(on_time, sets[:, None, :], 0.0, axis=2)
        basis, values, _ = np.linalg.svd(reduced[:, :-1] * on_time, full_matrices=False)
        reached = (reduced[:, -1] @ basis) * (values > RANK_TOLERANCE * values[:, :1])
        return len(matrix) - (reached**2).sum(axis=1)

    def _harming_order(self, count: int, first: int | None = None) -> Ranks:
        """Each rank in turn adds the most error: a Cholesky factorisation of H, pivoted by harm."""
        count = min(count, self._ranks)
        weights, slack = self._decoder.spectrum.weights.copy(), self._inverse.diagonal().copy()
        floor = 1e-3 / self._decoder.spectrum.largest
        factor = np.zeros((count, self._ranks))
        order = np.zeros(count, dtype=np.intp)
        for step in range(count):
            harm = weights**2 / slack
            harm[order[:step]] = -1.0
            rank = order[step] = first if step == 0 and first is not None else _first_largest(harm, 1e-5)
            root = slack[rank] ** 0.5
            factor[step] = (self._inverse[rank] - factor[:step, rank] @ factor[:step]) / root
            weights -= factor[step] * (weights[rank] / root)
            slack = np.maximum(slack - factor[step] ** 2, floor)
        return order

    def _improved(self, late: Ranks) -> Ranks:
        """Exchange a late rank for an on-time one while that raises the error."""
        late, full = late.copy(), self._decoder.spectrum.weights
        floor = 1e-3 / self._decoder.spectrum.largest
        for _ in range(min(50, 1 + 10 * _EFFORT // (self._ranks * len(late) * (len(late) + 100)))):
            columns = self._inverse[:, late]
            inverse = np.linalg.inv(columns[late])
            pull, reach, own = inverse @ full[late], columns @ inverse, inverse.diagonal()
            weights = (full - columns @ pull)[:, None] + reach * (pull / own)
            slack = (self._inverse.diagonal() - (reach * columns).sum(axis=1))[:, None] + reach**2 / own
            gain = weights**2 / np.maximum(slack, floor) - pull**2 / own
            gain[late] = 0.0
            rank, position = divmod(_first_largest(gain.ravel(), 1e-5), len(late))
            if gain[rank, position] < 1e-6:
                break
            late[position] = rank
        return late


def _first_largest(values: Vector, tolerance: float) -> int:
    """argmax, with near-ties broken by position and not by one machine's rounding."""
    largest = values.max()
    return int((values >= largest - tolerance * abs(largest)).argmax())

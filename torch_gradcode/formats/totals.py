"""Telling a row or column of totals from data.

Data may equal a sum by chance, and a label may say anything. So a row or column is left out only if two signs
agree, such as its label and its values. One sign alone gives a warning.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .table import Cell, any_is, is_series

_NAME = re.compile(r"(?<![^\W\d_])((sub)?total[es]?|sums?|summ?[ae]|somme|gesamt|\u2211)(?![^\W\d_])", re.I)


class Totals(NamedTuple):
    axis: int  # 0 for a row or a step, 1 for a column or a rank
    at: int
    sure: bool  # whether two signs agree, so that the line is left out
    labelled: bool = False  # whether its label is one of the signs


def names_totals(label: Cell) -> bool:
    return isinstance(label, str) and bool(_NAME.search(label))


def in_design(grid: NDArray, labels: Sequence[Sequence[Cell]], by_values: bool) -> Iterator[Totals]:
    """The lines of `grid` that hold totals, or may. A line is a row or a column. Words and blanks are NaN.

    Args:
        labels: The first cell of each row, and that of each column.
        by_values: Whether sums that occur nowhere else in the table count as a second sign.
    """
    # First find the suspects, and blank them in `body`. Then compare each with what is left there.
    body, suspects = grid.copy(), []
    for axis, lines in enumerate((grid, grid.T)):
        numbers = lines[:, 0][~np.isnan(lines[:, 0])]
        # A first column that counts the rows also counts the row of totals, so it is no sum.
        start = int(len(numbers) > 2 and (np.diff(numbers) == 1).all())
        summands = _summands(lines[:, start:])
        body.swapaxes(0, axis)[:, :start] = np.nan
        # A lone number may match its column by chance, so totals must span over half of the table.
        given = ~np.isnan(lines[:, start:])
        spanning = 2 * given.sum(axis=1) > given.any(axis=0).sum()
        for at, label in enumerate(labels[axis]):
            if (summands[at] and spanning[at]) or names_totals(label):
                suspects.append((axis, at, label, summands[at], _numbers(lines[at, start:])))
                body.swapaxes(0, axis)[at] = np.nan
    for axis, at, label, count, values in (suspect for suspect in suspects if suspect[-1].size):
        rest = _numbers(body)
        others = [labels[axis][other] for other in np.flatnonzero(~np.isnan(body).all(axis=1 - axis))[-3:]]
        named = names_totals(label)
        worded = isinstance(label, str) and (label or any_is(str, others))
        # The label breaks a series, as "All" does after B5, B6 and B7.
        odd_label = worded and len(others) > 2 and is_series(others) and not is_series([*others, label])
        # A line of 0 and 1 may be a sum by design: one rank may hold all that the others hold.
        adds_up = count and not np.isin(values, (0, 1)).all()
        # Points and coefficients recur in a table, while their sums mostly occur nowhere else.
        recurring = not (rest % 1).any() and len(np.unique(rest)) < len(rest)
        has_new_values = recurring and len(values) > 1 and np.isin(values, rest).mean() < 0.5
        if (named and (count or has_new_values)) or (odd_label and adds_up):
            yield Totals(axis, at, sure=True, labelled=True)
        elif named or odd_label or (adds_up and (count > 2 or len(set(values)) > 3)):
            yield Totals(axis, at, sure=bool(by_values and has_new_values and count > 2))


def _numbers(cells: NDArray) -> NDArray:
    return cells[~np.isnan(cells)]


def _summands(lines: NDArray) -> NDArray:
    """For each line, the number of other lines that it is the sum of, or 0.

    The first one or two lines may be labels, so the sums are tried without them too.
    """
    found = np.zeros(len(lines), dtype=int)
    for start in (2, 1, 0):
        part = lines[start:]
        # A spreadsheet saves fractions as it shows them, rounded.
        slack = 0.01 * np.nansum(np.abs(part), axis=0) * (part % 1 > 0).any(axis=0)
        used = (np.abs(part) > 0).any(axis=1)
        if used.sum() > 2:
            differs = (np.abs(2 * part - np.nansum(part, axis=0)) > slack).any(axis=1)
            found[start:][used & ~differs] = used.sum() - 1
    return found


def in_trace(table: NDArray, axis: int) -> Totals | None:
    """The last step or rank among rows of step, rank and time, if it holds the sums of the others."""
    last = table[:, axis].max()
    own = table[:, axis] == last
    if not np.isclose(2 * table[own, 2].sum(), table[:, 2].sum(), rtol=1e-4, atol=0):
        return None
    totals, rest = table[own], table[~own]
    # A spreadsheet sums the column of steps too.
    if last > rest[:, axis].max() + 1 and last * len(totals) == rest[:, axis].sum():
        return Totals(axis, int(last), sure=True)
    places, index = np.unique(rest[:, 1 - axis], return_inverse=True)
    sums, count = np.bincount(index, rest[:, 2]), len(np.unique(rest[:, axis]))
    totals = totals[np.argsort(totals[:, 1 - axis])]
    if count < 2 or len(totals) != len(places) or not np.allclose(totals[:, 2], sums, rtol=1e-4, atol=0):
        return None
    # One rank may be just as slow as three others together, but does not follow their ups and downs.
    sure = len(rest) >= 8 and len(np.unique((rest[:, 2] / sums[index]).round(4))) > count
    return Totals(axis, int(last), sure) if sure or count > 2 else None

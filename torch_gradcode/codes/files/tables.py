"""The body of a table, read as a list of blocks or as a matrix."""

import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from ...designs.limits import check_entries
from .text import UNDECODABLE, Cell, Row, columns_of, option


def repeated_cell(row: Row) -> Cell | None:
    return next((c for c, count in Counter(row.cells).items() if count > 1 and c != ""), None)


def filler(rows: list[Row]) -> int | None:
    """The 0 or -1 with which an array fills its short rows, if the table looks like such an array."""
    values = {c for row in rows for c in row.cells}
    numbers = sorted(c for c in values if isinstance(c, int))
    if len(numbers) < max(len(values), 4) or numbers[0] not in (0, -1):
        return None
    fill, blocks = numbers[0], [[c for c in row.cells if c != numbers[0]] for row in rows]
    for row, block in zip(rows, blocks, strict=True):
        if not block or row.cells != block + [fill] * (len(rows[0].cells) - len(block)):
            return None
    # Among shuffled points, a rare one may come last by chance.
    filled = sum(fill in row.cells for row in rows)
    return fill if fill < 0 or filled > 3 or all(block == sorted(block) for block in blocks) else None


def read_blocks(rows: list[Row]) -> tuple[NDArray, tuple[str, ...]]:
    """The incidence matrix and the points' names. Points are sorted, so numbering may start anywhere."""
    for row in rows:
        if repeated_cell(row) is not None:
            raise ValueError(f"{row} lists the point {repeated_cell(row)} twice. A block holds a point once.")
        if any(UNDECODABLE in c for c in row.cells if isinstance(c, str)):
            raise ValueError(
                f"{row.where} is not UTF-8. Name the encoding, as in {option('encoding', 'cp1252')}."
            )
    points = sorted({c for row in rows for c in row.cells if c != ""}, key=natural_order)
    check_entries("the design", len(points), len(rows))
    index = {point: number for number, point in enumerate(points)}
    incidence = np.zeros((len(points), len(rows)), dtype=bool)
    for block, row in enumerate(rows):
        incidence[[index[c] for c in row.cells if c != ""], block] = True
    return incidence, tuple(map(str, points))


def natural_order(point: Cell) -> tuple:
    """Numbers first, then names with G2 before G10."""
    if not isinstance(point, str):
        return 0, point
    parts = re.split(r"([0-9]{1,18})", point)
    return 1, [int(part) if i % 2 else part for i, part in enumerate(parts)], point


def blocks_in_columns(rows: list[Row]) -> list[Row]:
    columns = enumerate(columns_of(rows), 1)
    return [Row(f"column {number}", [c for c in column if c != ""]) for number, column in columns]


def read_matrix(rows: list[Row]) -> NDArray:
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row in rows:
        for column, value in enumerate(row.cells, 1):
            if isinstance(value, str):
                raise ValueError(f"{row} has {value!r} in column {column}. Write a number in every cell.")
        if len(row.cells) != width:
            raise ValueError(
                f"{row} has {len(row.cells)} cells, but most rows have {width}. Write a number in every "
                f"cell. For a list of blocks, pass {option('format', 'blocks')}."
            )
    return np.array([row.cells for row in rows], dtype=float)

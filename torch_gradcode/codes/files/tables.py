"""The body of a table, read as a list of blocks or as a matrix."""

import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from ...designs.limits import check_entries
from .text import UNDECODABLE, Cell, Row, columns_of, option


def repeated_cell(row: Row) -> Cell | None:
    return next((c for c, count in Counter(row.cells).items() if count > 1 and c != ""), None)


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

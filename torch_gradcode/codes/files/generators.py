"""Files that hold what a design is made from: a Hadamard matrix, or base blocks to shift."""

import re

import numpy as np
from numpy.typing import NDArray

from ...designs.limits import MAX_WORLD_SIZE, check_entries
from .balance import is_balanced
from .tables import read_matrix, repeated_cell
from .text import Cell, Lines, Row, option

SIGNS: dict[Cell, Cell] = {"+": 1, 1: 1, "-": -1}

_MODULUS = re.compile(r"\(?\bmod(?:ulo)?\s*(\d{1,9})\b\)?", re.IGNORECASE)


def read_signs(rows: list[Row]) -> NDArray:
    return read_matrix([Row(row.where, [SIGNS.get(c, c) for c in row.cells]) for row in rows])


def is_hadamard(matrix: NDArray) -> bool:
    order = len(matrix)
    if order < 4 or matrix.shape != (order, order) or not (np.abs(matrix) == 1).all():
        return False
    signs = matrix.astype(np.float32)
    return np.array_equal(signs @ signs.T, order * np.eye(order, dtype=np.float32))


def hadamard_incidence(matrix: NDArray) -> NDArray:
    """The plus signs that remain once the first row and column are made positive and removed."""
    signs = np.where(matrix == 0, -1, matrix.astype(float))
    if not is_hadamard(signs):
        raise ValueError(
            "it is no Hadamard matrix, which is square and has orthogonal rows of signs. Correct it, or "
            "write 1 where a rank holds a partition and 0 elsewhere."
        )
    signs = signs * signs[0]
    return (signs * signs[:, :1])[1:, 1:] > 0


def take_modulus(lines: Lines) -> tuple[Lines, int | None]:
    """The lines without a remark such as "(mod 13)", and its number."""
    moduli = {int(found) for line in lines.values() for found in _MODULUS.findall(line)}
    if len(moduli) != 1:
        return lines, None
    return {at: _MODULUS.sub("", line) for at, line in lines.items()}, moduli.pop()


def develop(rows: list[Row], modulus: int | None) -> tuple[list[Row], int] | None:
    """Every shift of the rows, and the modulus, if they are base blocks."""
    bases = [[c for c in row.cells if isinstance(c, int)] for row in rows]
    if any(
        base != row.cells or repeated_cell(row) is not None for base, row in zip(bases, rows, strict=True)
    ):
        return None
    if modulus is None and len(rows) == 1:
        modulus = _implied_modulus(bases[0])
    if modulus is None or len(rows) >= modulus:
        return None
    check_entries(f"a cyclic design modulo {modulus}", modulus, modulus * len(rows))
    blocks: list[Row] = []
    for row, base in zip(rows, bases, strict=True):
        # A short orbit comes back to its base block before the last shift.
        orbit = dict.fromkeys(tuple(sorted((x + shift) % modulus for x in base)) for shift in range(modulus))
        blocks += [Row(f"a shift of {row.where}", list(block)) for block in orbit]
    if len(rows) > 1 and not is_balanced([block.cells for block in blocks]):
        raise ValueError(
            f"it mentions the modulus {modulus}, but the shifts of its rows are not balanced. List every "
            f"shift, or pass {option('format', 'blocks')} if the rows are all the blocks there are."
        )
    return blocks, modulus


def _implied_modulus(base: list[int]) -> int | None:
    """The modulus for which `base` is a difference set that leaves out two points or more, if only one is."""
    size = len(base)
    if not 2 < size < MAX_WORLD_SIZE or min(base) < 0 or max(base) > MAX_WORLD_SIZE:
        return None
    differences = np.subtract.outer(base, base)[~np.eye(size, dtype=bool)]
    found = [
        modulus
        for modulus in range(max(size + 2, max(base)), MAX_WORLD_SIZE + 1)
        if differences.size % (modulus - 1) == 0
        and (
            np.bincount(differences % modulus, minlength=modulus)[1:] * (modulus - 1) == differences.size
        ).all()
    ]
    return found[0] if len(found) == 1 else None

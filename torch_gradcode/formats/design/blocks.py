"""Rows as blocks: whether they are balanced, and the matrix that they stand for.

Balance is evidence, since a wrong reading of a file is hardly ever a balanced design.
"""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import combinations
from math import comb

import numpy as np
from numpy.typing import NDArray

from ...designs.limits import MAX_WORLD_SIZE, check_entries
from ..table import UNDECODABLE, Cell, Row, columns_of, filled, flat, is_distinct, natural_order, option

Blocks = Sequence[Sequence[Hashable]]

SIGNS: dict[Cell, Cell] = {"+": 1, 1: 1, "-": -1}

_MOST_PAIRS = 10**7  # A design with more pairs in its blocks is not counted, and passes for unbalanced.
# What two spellings of one name may differ in: leading zeros, and gaps that do not part two numbers.
_SPELLING = re.compile(r"(?<![\d.])0+(?=\d)|(?<!\d)[ _.-]|[ _.-](?!\d)")


def points_of(blocks: Blocks) -> set[Hashable]:
    return set(flat(blocks))


def has_equal_counts(values: Sequence[Hashable]) -> bool:
    return len(set(Counter(values).values())) == 1


def repeats_a_point(blocks: Blocks) -> bool:
    return not all(map(is_distinct, blocks))


def repeated_cell(row: Row) -> Cell | None:
    return next((c for c, count in Counter(filled(row)).items() if count > 1), None)


def is_regular(blocks: Blocks) -> bool:
    """Whether these are blocks in which every point occurs equally often."""
    return not repeats_a_point(blocks) and has_equal_counts(flat(blocks))


def pairs_of(blocks: Blocks) -> Counter[frozenset[Hashable]]:
    return Counter(frozenset(pair) for block in blocks for pair in combinations(block, 2))


def is_balanced(blocks: Blocks) -> bool:
    """Whether all pairs of points meet equally often."""
    meetings, wanted = sum(comb(len(block), 2) for block in blocks), comb(len(points_of(blocks)), 2)
    if not is_regular(blocks) or not 0 < meetings <= _MOST_PAIRS or meetings % wanted:
        return False
    return set(pairs_of(blocks).values()) == {meetings // wanted}


def is_incomplete_design(blocks: Blocks) -> bool:
    """Whether it is balanced, and not merely because each block holds every point."""
    return len(set(map(frozenset, blocks))) > 2 and is_balanced(blocks)


def blocks_in_columns(rows: list[Row]) -> list[Row]:
    return [Row(f"column {number}", filled(column)) for number, column in enumerate(columns_of(rows), 1)]


def usual_width(rows: Blocks) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def refuse_respelled(groups: Blocks, noun: str) -> None:
    """Refuse two spellings of one name, such as Alder and ALDER, which would count as two names.

    If some group holds both spellings of a name, as it may a and A, then all differences are taken as meant.
    """
    counts = Counter(name for name in flat(groups) if isinstance(name, str) and name)
    plain: dict[Hashable, str] = {name: _SPELLING.sub("", name).casefold() for name in counts}
    usual = {plain[name]: name for name, _ in reversed(counts.most_common())}
    odd = next((name for name in counts if name != usual[plain[name]]), None)
    if odd and not repeats_a_point([[plain.get(name, name) for name in set(group)] for group in groups]):
        twin = usual[plain[odd]]
        raise ValueError(f"the {noun} {odd!r} may mean {twin!r}. Spell them alike, or rename one.")


def read_blocks(rows: list[Row]) -> tuple[NDArray, tuple[str, ...]]:
    """The incidence matrix and the points' names. Points are sorted, so numbering may start anywhere."""
    for row in rows:
        if repeated_cell(row) is not None:
            raise ValueError(f"{row} lists the point {repeated_cell(row)} twice. A block holds a point once.")
        if any(UNDECODABLE in c for c in row if isinstance(c, str)):
            raise ValueError(
                f"{row.where} is not UTF-8. Name the encoding, as in {option('encoding', 'cp1252')}."
            )
    points = sorted(set(filled(flat(rows))), key=natural_order)
    check_entries("the design", len(points), len(rows))
    index = {point: number for number, point in enumerate(points)}
    incidence = np.zeros((len(points), len(rows)), dtype=bool)
    for block, row in enumerate(rows):
        incidence[[index[c] for c in filled(row)], block] = True
    return incidence, tuple(map(str, points))


def read_matrix(rows: list[Row]) -> NDArray:
    width = usual_width(rows)
    for row in rows:
        for column, value in enumerate(row, 1):
            if isinstance(value, str):
                raise ValueError(f"{row} has {value!r} in column {column}. Write a number in every cell.")
        if len(row) != width:
            raise ValueError(
                f"{row} has {len(row)} cells, but most rows have {width}. Write a number in every "
                f"cell. For a list of blocks, pass {option('format', 'blocks')}."
            )
    return np.array(rows, dtype=float)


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


def develop(rows: list[Row], modulus: int | None) -> tuple[list[Row], int] | None:
    """Every shift of the rows, and the modulus, if they are base blocks."""
    bases = [[c for c in row if isinstance(c, int)] for row in rows]
    if bases != rows or repeats_a_point(bases):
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
        blocks += [Row(f"a shift of {row.where}", block) for block in orbit]
    if len(rows) > 1 and not is_balanced(blocks):
        raise ValueError(
            f"it mentions the modulus {modulus}, but the shifts of its rows are not balanced. List every "
            f"shift, or pass {option('format', 'blocks')} if the rows are all the blocks there are."
        )
    return blocks, modulus


def _implied_modulus(base: list[int]) -> int | None:
    """The modulus for which `base` is a difference set, if there is exactly one.

    Moduli that leave out fewer than two points do not count, since such a set is trivially balanced.
    """
    size = len(base)
    if not 2 < size < MAX_WORLD_SIZE or min(base) < 0 or max(base) > MAX_WORLD_SIZE:
        return None
    differences = np.subtract.outer(base, base)[~np.eye(size, dtype=bool)]
    candidates = range(max(size + 2, *base), MAX_WORLD_SIZE + 1)
    moduli = (m for m in candidates if differences.size % (m - 1) == 0)
    found = [
        m
        for m in moduli
        if set(np.bincount(differences % m, minlength=m)[1:]) == {differences.size // (m - 1)}
    ]
    return found[0] if len(found) == 1 else None

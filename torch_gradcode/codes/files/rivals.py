"""Other readings of a table that has no marks, and no balance to vouch for the way it was read.

Such a table is a valid code as it stands, so it loads. Each rival that fits it becomes a warning.
"""

from collections.abc import Iterator
from itertools import pairwise

from .balance import is_even, is_incomplete_design, is_regular, repeats_a_point
from .long_tables import AS_LONG, unnamed_columns
from .margins import matches_sizes
from .tables import blocks_in_columns, filler
from .text import Row, columns_of, option

_IF_LONG = f"It may have a row for each plot: pass {AS_LONG}."


def first_block(rows: list[Row], headings: int) -> Iterator[str]:
    """A line of numbers above the data looks like one more block."""
    first, *rest = blocks = [row.cells for row in rows]
    if len(rest) < 3 or len(first) < 2 or is_regular(blocks):
        return
    if matches_sizes(first, rest):
        role = "gives the design's sizes"
    elif not headings and first == list(range(max(map(len, rest)))):
        role = "numbers the columns"
    else:
        return
    yield f"The first block is {rows[0]}. If it {role} instead, pass {option('header', headings + 1)}."


def first_column(rows: list[Row]) -> Iterator[str]:
    """A point of its own at the head of every block is more likely the block's number."""
    firsts, others = {row.cells[0] for row in rows}, {c for row in rows for c in row.cells[1:]}
    if len(firsts) == len(rows) > 2 and firsts.isdisjoint(others) and not is_regular(_cells(rows)):
        yield (
            "No other block holds the point that a row starts with. If the first column labels the rows, "
            f"pass {option('row_labels', True)}."
        )


def of_blocks(rows: list[Row]) -> Iterator[str]:
    """Other layouts of a table that was taken for a block a row."""
    blocks, columns = _cells(rows), columns_of(rows)
    points = {c for block in blocks for c in block}
    if all(len(block) == len(points) for block in blocks):
        if len(points) > len(rows) and not repeats_a_point(_cells(blocks_in_columns(rows))):
            yield f"Every row holds every point. For a block a column, pass {option('format', 'columns')}."
        return
    if len(rows) < 4 or is_incomplete_design(blocks):
        return
    if len(columns) == 2 and _may_be_plots(rows):
        yield _IF_LONG
    if (fill := filler(rows)) is not None and not is_regular(blocks):
        yield f"{fill} was taken for a point. If it only fills short rows, leave those cells blank."
    elif _ends_in_notes(rows):
        yield f"Column {len(columns)} shares no point with the others. If it holds notes, remove it."
    *body, last = blocks
    sizes = len(body), len({c for block in body for c in block})
    if last and last[0] in sizes and len(last) < min(map(len, body)) == max(map(len, body)):
        yield f"The last block is {rows[-1]}. If it is a footer, remove it."
    starts = [0, *(at for at in range(1, len(rows)) if rows[at].line > rows[at - 1].line + 1), len(rows)]
    parts = [[c for block in blocks[start:end] for c in block] for start, end in pairwise(starts)]
    # A parallel class also holds every point, but only once.
    if len(parts) > 1 and all(len(part) > len(set(part)) == len(points) for part in parts):
        yield f"If {rows[starts[1]].where} starts a second design, keep only one."


def of_matrix(rows: list[Row]) -> Iterator[str]:
    """Columns of numbers that count things, beside measurements, pass for coefficients."""
    whole = [c for c in columns_of(rows) if all(isinstance(x, int) and x >= 0 for x in c) and set(c) - {0, 1}]
    if len(whole) < 2 or len(rows) < 4:
        return
    if unnamed_columns(columns_of(rows)):
        yield _IF_LONG
    elif not repeats_a_point(list(zip(*whole, strict=True))):
        yield "If its whole numbers are the points of a block a row, remove the other columns."


def _may_be_plots(rows: list[Row]) -> bool:
    """Whether two columns look like blocks and their points, more than like a graph's edges."""
    columns = left, right = columns_of(rows)
    if not unnamed_columns(columns):
        return False
    if set(left).isdisjoint(right):
        return len(rows) < len(set(left)) * len(set(right))
    return not is_regular(_cells(rows)) and (is_even(left) or is_even(right))


def _ends_in_notes(rows: list[Row]) -> bool:
    """Whether the last column keeps to itself, while points move between the others."""
    *others, notes = ({c for c in column if c != ""} for column in columns_of(rows))
    points = set().union(*others)
    if not notes.isdisjoint(points) or len(points) == sum(map(len, others)) or is_regular(_cells(rows)):
        return False
    # Sorting alone can keep the highest numbers to the last column.
    numbered = not any(isinstance(c, str) for row in rows for c in row.cells)
    constant = len(set(columns_of(rows)[-1])) == 1
    return constant or not (numbered and all(row.cells == sorted(row.cells) for row in rows))


def _cells(rows: list[Row]) -> list[list]:
    return [row.cells for row in rows]

"""Which format the body of a table is in, and which other readings it allows.

A table is refused if another reading would make it a balanced design. Otherwise the table is a valid code as
it stands, so it loads, with a warning for each other reading that fits.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..table import Cell, Row, any_is, columns_of, filled, flat, is_distinct, option
from .blocks import (
    SIGNS,
    blocks_in_columns,
    has_equal_counts,
    is_balanced,
    is_incomplete_design,
    is_regular,
    points_of,
    repeated_cell,
    repeats_a_point,
    usual_width,
)
from .long_tables import AS_LONG, likely_key_columns

_AS_BLOCKS, _AS_COLUMNS, _AS_MATRIX = (option("format", name) for name in ("blocks", "columns", "matrix"))
_IF_LONG = f"It may have a row for each plot: pass {AS_LONG}."


def detect_format(rows: list[Row]) -> str:
    """The format of a table without headings and labels. The tests go from the surest to the weakest."""
    counts = Counter(filled(flat(rows)))
    words = [c for c in counts if isinstance(c, str)]
    _refuse_single_row_or_column(rows)
    if words and counts.keys() <= SIGNS.keys():
        return "hadamard"
    repeats = next((row for row in rows if repeated_cell(row) is not None), None)
    # The rows of a Youden square are blocks too, but each of them holds every point.
    complete = all(len(row) == len(counts) for row in rows)
    if (repeats or complete) and is_incomplete_design(blocks_in_columns(rows)):
        return "columns"
    if words:
        _refuse_lone_cells(rows, counts, words)
    coefficients = any_is(float, counts) or (repeats and counts.keys() - words <= {-1, 0, 1})
    if coefficients and 2 * sum(counts[word] for word in words) < counts.total():
        _refuse_stacked(rows)
        return "matrix"
    if (fill := _padding_value(rows)) is not None and (repeats or fill < 0):
        as_point = "" if repeats else f", or {_AS_BLOCKS} if it is a point"
        raise ValueError(
            f"{fill} seems to fill short rows. Leave those cells blank, or pass {_AS_MATRIX} "
            f"if they are coefficients{as_point}."
        )
    if repeats:
        raise _repetition(rows, repeats, bool(words))
    if words:
        _refuse_notes(rows)
        return "blocks"
    rectangular = len({len(row) for row in rows}) == 1
    if rectangular and (counts.keys() <= {0, 1} or any(isinstance(c, int) and c < 0 for c in counts)):
        raise ValueError(
            f"the rows may be blocks or the rows of a matrix. Pass {_AS_BLOCKS} or {_AS_MATRIX}."
        )
    if len(rows[-1]) != len(rows[0]) and _ends_in_a_count(rows) and is_incomplete_design(rows[:-1]):
        raise ValueError(
            f"{rows[-1]} may be a footer, since the design is balanced without it. Remove it, or pass "
            f"{_AS_BLOCKS} if it is a block."
        )
    return "blocks"


def _ends_in_a_count(rows: list[Row]) -> bool:
    """Whether the last row starts with the number of blocks or points above it, as a footer may."""
    return bool(rows[-1]) and rows[-1][0] in (len(rows) - 1, len(points_of(rows[:-1])))


def _paragraphs(rows: list[Row]) -> list[list[Row]]:
    """The groups of rows between blank lines. A catalogue lists its designs in that way."""
    starts = [at for at in range(1, len(rows)) if rows[at].line > rows[at - 1].line + 1]
    return [rows[start:end] for start, end in pairwise([0, *starts, len(rows)])]


def _refuse_stacked(rows: list[Row]) -> None:
    """Refuse a matrix that consists of several balanced designs, with blank lines between them."""
    parts = _paragraphs(rows)
    designs = ([[at for at, c in enumerate(x) if c] for x in blocks_in_columns(part)] for part in parts)
    if len(parts) > 1 and all(map(is_incomplete_design, designs)):
        raise ValueError(
            f"{parts[1][0].where} seems to start a second design. Keep only one, or pass "
            f"{_AS_MATRIX} if all the rows are partitions of one code."
        )


def _padding_value(rows: list[Row]) -> int | None:
    """The 0 or -1 with which an array fills its short rows, if the table looks like such an array."""
    values = points_of(rows)
    numbers = sorted(c for c in values if isinstance(c, int))
    if len(numbers) < max(len(values), 4) or numbers[0] not in (0, -1):
        return None
    fill, blocks = numbers[0], [[c for c in row if c != numbers[0]] for row in rows]
    for row, block in zip(rows, blocks, strict=True):
        if not block or row != block + [fill] * (len(rows[0]) - len(block)):
            return None
    # If the points are shuffled, a point 0 that is in few blocks may come last in each of them by chance.
    padded = sum(fill in row for row in rows)
    return fill if fill < 0 or padded > 3 or all(block == sorted(block) for block in blocks) else None


def refuse_array_of_points(array: NDArray) -> None:
    """Refuse a dense array of whole numbers that may list the points of blocks, and not coefficients."""
    if array.dtype.kind not in "iuf" or array.max(initial=0) <= 1 or (array != np.abs(array.round())).any():
        return
    as_rows, as_columns = (np.diff(np.sort(blocks)).all() for blocks in (array, array.T))
    ways = [_AS_BLOCKS] if as_rows else []
    if as_columns and is_incomplete_design(array.T.tolist()):
        ways.append(_AS_COLUMNS)
    if ways:
        raise ValueError(f"it may list blocks or be a matrix. Pass {', '.join(ways)} or {_AS_MATRIX}.")


def refuse_program(rows: list[Row]) -> None:
    """Source code that was not understood would otherwise pass for points with odd names."""
    for row in rows:
        for at, word in enumerate(row):
            if not isinstance(word, str):
                continue
            unclosed = sum(map(word.count, "[({")) - sum(map(word.count, "])}"))
            # "1)" may label a row.
            if unclosed > 0 or (at and (unclosed or word in (":=", "<-"))):
                raise ValueError(
                    f"{word!r} in {row} looks like part of a program. Keep only the list of blocks, "
                    "such as [[0, 1], [1, 2], [0, 2]]."
                )


def _refuse_single_row_or_column(rows: list[Row]) -> None:
    if len(rows) == 1:
        raise ValueError(
            f"{rows[0]} is the only row. Write one block a line, or give a base block its modulus, as in "
            "'0 1 3 mod 7'."
        )
    if all(len(row) == 1 for row in rows):
        remedy = "Separate a block's points by commas or spaces"
        # A long cell is more likely a block whose points were run together.
        if all(len(str(row[0])) < 3 for row in rows):
            remedy += f", or pass {_AS_BLOCKS} if each block has one point"
        raise ValueError(f"every row has one cell, such as {rows[0]}. {remedy}.")


def _repetition(rows: list[Row], row: Row, has_words: bool) -> ValueError:
    """The error for a row that repeats a point. It offers only the readings that the table allows."""
    columns, ways = columns_of(rows), []
    sized = all(each[:1] == [len(each) - 1] for each in rows)
    if (sized or is_distinct(columns[0])) and not repeats_a_point([each[1:] for each in rows]):
        ways.append(f"{option('row_labels', True)} if the first column holds no points")
    if not repeats_a_point(blocks_in_columns(rows)):
        ways.append(f"{_AS_COLUMNS} for a block a column")
    if likely_key_columns(columns) or (len(columns) == 2 and not is_distinct(columns[0])):
        ways.append(AS_LONG)
    if not has_words and all(len(each) == len(columns) for each in rows):
        ways.append(f"{_AS_MATRIX} if the cells are coefficients")
    return ValueError(
        f"{row} lists {repeated_cell(row)} twice, so it is no block. Correct it"
        f"{', or pass ' if ways else ''}{', or '.join(ways)}."
    )


def _refuse_lone_cells(rows: list[Row], counts: Counter[Cell], words: list[str]) -> None:
    """A footer or a typing slip would otherwise pass for a block with points of its own."""
    numbered = 2 * sum(counts[word] for word in words) < counts.total()
    recurring = sum(any(counts[c] > 1 for c in row) for row in rows)
    width = usual_width(rows)
    lone_numbers = not numbered and all(count == 1 for c, count in counts.items() if not isinstance(c, str))
    for row in rows:
        # A footer has another width than the blocks, and shares no word with them.
        is_footer = (
            recurring > 2 and len(row) != width and all(counts[c] <= 1 for c in row if isinstance(c, str))
        )
        for lone in (c for c in row if counts[c] == 1 and c != ""):
            # Among numbers, a word that occurs once is odd. Among words, numbers are odd if none recurs.
            if (numbered or is_footer) if isinstance(lone, str) else lone_numbers:
                raise ValueError(
                    f"{lone!r} in {row} is unlike the other cells. "
                    f"Correct or remove it, or pass {_AS_BLOCKS} if it is a point of its own."
                )


def _refuse_notes(rows: list[Row]) -> None:
    """Refuse a last column that shares no point with the other columns, if those are a balanced design."""
    width = max(map(len, rows)) - 1
    blocks, notes = [row[:width] for row in rows], {c for row in rows for c in row[width:]}
    if width > 1 and len(rows) > 2 and all(map(notes.isdisjoint, blocks)) and is_balanced(blocks):
        raise ValueError(
            f"column {width + 1} looks like notes, since the design is balanced without it. "
            f"Remove it, or pass {_AS_BLOCKS} if it holds points."
        )


def other_readings(rows: list[Row], format: str, unlabelled: bool) -> Iterator[str]:
    """Other readings of a table that was detected to be in `format`, each with its remedy."""
    if format == "matrix":
        yield from _other_readings_of_matrix(rows)
    elif format == "columns" and not repeats_a_point(rows):
        yield (
            f"Every row holds every point, as in a Youden square. For {len(rows)} ranks that each hold "
            f"everything, pass {_AS_BLOCKS}."
        )
    elif format == "blocks":
        yield from (f"{row.where} holds no point. If it is no rank, remove it." for row in rows if not row)
        yield from _other_readings_of_blocks(rows)
        firsts, others = points_of([row[:1] for row in rows]), points_of([row[1:] for row in rows])
        if unlabelled and len(firsts) == len(rows) > 2 and firsts.isdisjoint(others) and not is_regular(rows):
            yield (
                "No other block holds the point that a row starts with. If the first column labels the rows, "
                f"pass {option('row_labels', True)}."
            )


def _other_readings_of_blocks(rows: list[Row]) -> Iterator[str]:
    """Other layouts of a table that was taken for a block a row."""
    points, columns = points_of(rows), columns_of(rows)
    if all(len(block) == len(points) for block in rows):
        if len(points) > len(rows) and not repeats_a_point(blocks_in_columns(rows)):
            yield f"Every row holds every point. For a block a column, pass {_AS_COLUMNS}."
        return
    if len(rows) < 4 or is_incomplete_design(rows):
        return
    if len(columns) == 2 and _may_be_plots(rows):
        yield _IF_LONG
    if (fill := _padding_value(rows)) is not None and not is_regular(rows):
        yield f"{fill} was taken for a point. If it only fills short rows, leave those cells blank."
    elif _ends_in_notes(rows):
        yield f"Column {len(columns)} shares no point with the others. If it holds notes, remove it."
    if _ends_in_a_count(rows) and len(rows[-1]) < min(map(len, rows[:-1])) == max(map(len, rows[:-1])):
        yield f"The last block is {rows[-1]}. If it is a footer, remove it."
    parts = _paragraphs(rows)
    # Paragraphs may also be parallel classes, but those hold each point only once.
    if len(parts) > 1 and all(len(part) > len(set(part)) == len(points) for part in map(flat, parts)):
        yield f"If {parts[1][0].where} starts a second design, keep only one."


def _other_readings_of_matrix(rows: list[Row]) -> Iterator[str]:
    """A table of block numbers, point numbers and measurements also looks like a matrix of coefficients."""
    whole = [c for c in columns_of(rows) if all(isinstance(x, int) and x >= 0 for x in c) and set(c) - {0, 1}]
    if len(whole) < 2 or len(rows) < 4:
        return
    if likely_key_columns(columns_of(rows)):
        yield _IF_LONG
    elif not repeats_a_point(list(zip(*whole, strict=True))):
        yield "If its whole numbers are the points of a block a row, remove the other columns."


def _may_be_plots(rows: list[Row]) -> bool:
    """Whether two columns look like blocks and their points, more than like a graph's edges."""
    columns = left, right = columns_of(rows)
    if not likely_key_columns(columns):
        return False
    if set(left).isdisjoint(right):
        return len(rows) < len(set(left)) * len(set(right))
    return not is_regular(rows) and (has_equal_counts(left) or has_equal_counts(right))


def _ends_in_notes(rows: list[Row]) -> bool:
    """Whether the last column shares no value with the others, while those share points with each other."""
    *others, notes = (set(filled(column)) for column in columns_of(rows))
    points = set().union(*others)
    if not notes.isdisjoint(points) or len(points) == sum(map(len, others)) or is_regular(rows):
        return False
    # Sorting alone can keep the highest numbers to the last column.
    numbered = not any_is(str, flat(rows))
    constant = len(set(columns_of(rows)[-1])) == 1
    return constant or not (numbered and all(row == sorted(row) for row in rows))

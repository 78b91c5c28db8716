"""Which format the body of a table is in, or what makes that doubtful."""

import re
from collections import Counter
from itertools import pairwise

from .balance import is_balanced, is_incomplete_design, repeats_a_point
from .generators import SIGNS
from .long_tables import AS_LONG, unnamed_columns
from .tables import blocks_in_columns, filler, repeated_cell
from .text import Cell, Row, columns_of, option

_EITHER_FORMAT = f"Pass {option('format', 'blocks')} or {option('format', 'matrix')}."


def detect_format(rows: list[Row]) -> str:
    counts = Counter(c for row in rows for c in row.cells if c != "")
    words = [c for c in counts if isinstance(c, str)]
    _refuse_shapeless(rows)
    if words and counts.keys() <= SIGNS.keys():
        return "hadamard"
    repeats = next((row for row in rows if repeated_cell(row) is not None), None)
    # The rows of a Youden square are blocks too, but each of them holds every point.
    if (repeats or all(len(row.cells) == len(counts) for row in rows)) and _has_balanced_columns(rows):
        return "columns"
    if words:
        _refuse_strays(rows, counts, words)
    coefficients = any(isinstance(c, float) for c in counts) or (
        repeats and counts.keys() - words <= {-1, 0, 1}
    )
    if coefficients and 2 * sum(counts[word] for word in words) < counts.total():
        _refuse_stacked(rows)
        return "matrix"
    if (fill := filler(rows)) is not None and (repeats or fill < 0):
        as_point = "" if repeats else f", or {option('format', 'blocks')} if it is a point"
        raise ValueError(
            f"{fill} seems to fill short rows. Leave those cells blank, or pass {option('format', 'matrix')} "
            f"if they are coefficients{as_point}."
        )
    if repeats:
        raise _repetition(rows, repeats, bool(words))
    if words:
        _refuse_notes(rows)
        return "blocks"
    rectangular = len({len(row.cells) for row in rows}) == 1
    if rectangular and (counts.keys() <= {0, 1} or any(isinstance(c, int) and c < 0 for c in counts)):
        raise ValueError(f"the rows may be blocks or the rows of a matrix. {_EITHER_FORMAT}")
    if len(rows[-1].cells) != len(rows[0].cells) and is_incomplete_design([row.cells for row in rows[:-1]]):
        sizes = {len(rows) - 1, len({c for row in rows[:-1] for c in row.cells})}
        if rows[-1].cells and rows[-1].cells[0] in sizes:
            raise ValueError(
                f"{rows[-1]} may be a footer, since the design is balanced without it. Remove it, or pass "
                f"{option('format', 'blocks')} if it is a block."
            )
    return "blocks"


def _refuse_stacked(rows: list[Row]) -> None:
    """A catalogue lists its designs one below the other, with lines between them."""
    starts = [0, *(at for at in range(1, len(rows)) if rows[at].line > rows[at - 1].line + 1), len(rows)]
    parts = (blocks_in_columns(rows[start:end]) for start, end in pairwise(starts))
    designs = ([[at for at, c in enumerate(column.cells) if c] for column in part] for part in parts)
    if len(starts) > 2 and all(map(is_incomplete_design, designs)):
        raise ValueError(
            f"{rows[starts[1]].where} seems to start a second design. Keep only one, or pass "
            f"{option('format', 'matrix')} if all the rows are partitions of one code."
        )


def _has_balanced_columns(rows: list[Row]) -> bool:
    return is_incomplete_design([block.cells for block in blocks_in_columns(rows)])


def refuse_program(rows: list[Row]) -> None:
    """Source code that was not understood would otherwise pass for points with odd names."""
    for row in rows:
        for at, word in enumerate(row.cells):
            if not isinstance(word, str):
                continue
            unclosed = sum(map(word.count, "[({")) - sum(map(word.count, "])}"))
            # "1)" may label a row.
            if unclosed > 0 or (at and (unclosed or word in (":=", "<-"))):
                raise ValueError(
                    f"{word!r} in {row} looks like part of a program. Keep only the list of blocks, "
                    "such as [[0, 1], [1, 2], [0, 2]]."
                )


def _refuse_shapeless(rows: list[Row]) -> None:
    if len(rows) == 1:
        raise ValueError(
            f"{rows[0]} is the only row. Write one block a line, or give a base block its modulus, as in "
            "'0 1 3 mod 7'."
        )
    if all(len(row.cells) == 1 for row in rows):
        remedy = "Separate a block's points by commas or spaces"
        # A long cell is more likely a block whose points were run together.
        if all(len(str(row.cells[0])) < 3 for row in rows):
            remedy += f", or pass {option('format', 'blocks')} if each block has one point"
        raise ValueError(f"every row has one cell, such as {rows[0]}. {remedy}.")


def _repetition(rows: list[Row], row: Row, has_words: bool) -> ValueError:
    """Offers only the readings that the table allows."""
    columns, ways = columns_of(rows), []
    sized = all(each.cells[:1] == [len(each.cells) - 1] for each in rows)
    if (sized or len(set(columns[0])) == len(rows)) and not repeats_a_point(
        [each.cells[1:] for each in rows]
    ):
        ways.append(f"{option('row_labels', True)} if the first column holds no points")
    if not repeats_a_point([block.cells for block in blocks_in_columns(rows)]):
        ways.append(f"{option('format', 'columns')} for a block a column")
    if unnamed_columns(columns) or (len(columns) == 2 and len(set(columns[0])) < len(rows)):
        ways.append(AS_LONG)
    if not has_words and all(len(each.cells) == len(columns) for each in rows):
        ways.append(f"{option('format', 'matrix')} if the cells are coefficients")
    return ValueError(
        f"{row} lists {repeated_cell(row)} twice, so it is no block. Correct it"
        f"{', or pass ' if ways else ''}{', or '.join(ways)}."
    )


def _refuse_strays(rows: list[Row], counts: Counter[Cell], words: list[str]) -> None:
    """A footer or a typing slip would otherwise pass for a block with points of its own."""
    numbered = 2 * sum(counts[word] for word in words) < counts.total()
    recurring = sum(any(counts[c] > 1 for c in row.cells) for row in rows)
    usual_width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    spellings = {_plain(word): word for word in words if counts[word] > 1 and len(word) > 1}
    lone_numbers = not numbered and all(count == 1 for c, count in counts.items() if not isinstance(c, str))
    for row in rows:
        isolated = recurring > 2 and not any(counts[c] > 1 for c in row.cells if isinstance(c, str))
        for lone in (c for c in row.cells if counts[c] == 1 and c != ""):
            if not isinstance(lone, str):
                odd = lone_numbers
            else:
                odd = numbered or _plain(lone) in spellings or (isolated and len(row.cells) != usual_width)
            if odd:
                twin = spellings.get(_plain(str(lone)))
                raise ValueError(
                    f"{lone!r} in {row} {f'may mean {twin!r}' if twin else 'is unlike the other cells'}. "
                    f"Correct or remove it, or pass {option('format', 'blocks')} if it is a point of its own."
                )


def _refuse_notes(rows: list[Row]) -> None:
    """A last column that shares nothing with the balanced design before it is hardly part of it."""
    width = max(len(row.cells) for row in rows) - 1
    blocks, notes = [row.cells[:width] for row in rows], {c for row in rows for c in row.cells[width:]}
    if width > 1 and len(rows) > 2 and all(map(notes.isdisjoint, blocks)) and is_balanced(blocks):
        raise ValueError(
            f"column {width + 1} looks like notes, since the design is balanced without it. "
            f"Remove it, or pass {option('format', 'blocks')} if it holds points."
        )


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()

"""Telling a table's body from the title and header above it, and from the labels down its side.

The main evidence is recurrence: a design's points come back in other blocks, and a heading's words do
not. Where the evidence is weak, an error names the option that decides.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from math import comb

from ..table import (
    MISSING,
    Cell,
    Row,
    any_is,
    columns_of,
    filled,
    flat,
    is_distinct,
    is_list_of,
    is_series,
    name_shape,
    natural_order,
    option,
    shapes_of,
)
from .blocks import is_balanced, is_incomplete_design, is_regular, pairs_of, points_of, repeats_a_point
from .long_tables import names_blocks_and_points

_LABEL_HEADINGS = {
    *("", "unnamed: 0", "id", "index", "name", "row"),
    *("block", "blocks", "blk", "partition", "rank", "worker"),
}
_GROUP_HEADINGS = {"rep", "replicate", "replication", "class", "day", "round"}
_MOST_HEADING_LINES = 20


class _HeadingOrData(Exception):
    """A row may be a heading or data. The argument, if any, says why."""


def count_headings(rows: list[Row], row_labels: bool | None, lines: Iterable[int]) -> int:
    """How many rows stand above the data.

    `lines` are the numbers of the non-blank lines. An error counts those, as the option `header` does.
    """
    count = _through_long_header(rows)
    try:
        while count < min(len(rows) - 1, _MOST_HEADING_LINES) and _is_heading(rows[count:], row_labels):
            count += 1
    except _HeadingOrData as reason:
        above = sum(at < rows[count].line for at in lines)
        raise ValueError(
            f"{rows[count]} {reason}may be a heading or data. Give the number of non-blank lines above the "
            f"data: {option('header', above + 1)} to skip it, or {option('header', above)} to keep it."
        ) from None
    return count


def count_label_columns(body: list[Row], heading: list[Cell]) -> int:
    """How many columns name the rows: usually one or none, but two in "rep,block,plot1,plot2"."""
    if len(heading) == max(map(len, body)):
        known = _LABEL_HEADINGS | _GROUP_HEADINGS
        count = next((at for at, name in enumerate(heading) if str(name).lower() not in known), 0)
        if count > 1 and len(heading) > count + 1 and is_series(heading[count:]):
            return count
    return int(_has_labels(body, heading))


def doubt_first_block(rows: list[Row], headings: int) -> Iterator[str]:
    """A warning if the first block may be a line of sizes or of column numbers."""
    first, *rest = rows
    if len(rest) < 3 or len(first) < 2 or is_regular(rows):
        return
    if _matches_sizes(first, rest):
        role = "gives the design's sizes"
    elif not headings and first == list(range(max(map(len, rest)))):
        role = "numbers the columns"
    else:
        return
    yield f"The first block is {first}. If it {role} instead, pass {option('header', headings + 1)}."


def _through_long_header(rows: list[Row]) -> int:
    """How many rows there are up to and including a long table's header, or 0 if there is none."""
    for count, row in enumerate(rows[:-1][:_MOST_HEADING_LINES], 1):
        # Points may be called "site" and "product" too, but points recur in other rows.
        if names_blocks_and_points(row) and points_of(rows[count:]).isdisjoint(filled(row)):
            return count if points_of(rows[: count - 1]).isdisjoint(filled(row)) else 0
    return 0


def _is_heading(rows: list[Row], row_labels: bool | None) -> bool:
    """Whether the first of `rows` is a title or a header. Raises `_HeadingOrData` if that is unclear."""
    first, rest = rows[0], rows[1:]
    own = filled(first[1 if row_labels else 0 :])
    below = Counter(filled(flat(rest)))
    words = [c for c in own if isinstance(c, str)]
    if not words:
        return not own or _numbers_the_columns(first, own, rest) or _gives_sizes(first, rest)
    if any("=" in word for word in words) and not any("=" in str(c) for c in rest[-1]):
        return True  # parameters, such as "v = 7"
    if own[:1] == words and _counts_up(own[1:]) and _is_labelled_incidence(rest, len(own)):
        return True  # a header such as "partition,0,1,2"
    if any(word in below for word in words) and not _is_title_over_header(rows):
        return False
    # The last rows are free of further headings, and the columns after the first are free of labels.
    sample = rest[min(len(rest) // 2, _MOST_HEADING_LINES) :]
    points = filled(flat(row[len(row) > 1 :] for row in sample))
    if not any_is(str, points):
        # Above numbers, a row with words is a heading, unless its words may be a label or a typing slip.
        if _has_word_labels(rows) and len(first) == len(rest[-1]) and own[1:] and not words[1:]:
            return _numbers_the_columns(first, own[1:], rest)
        if 2 * len(words) > len(own) or len(first) != len(rest[-1]):
            return True
        raise _HeadingOrData(f"has {words[0]!r} among numbers, so it ")
    # The points are names too. The row is data if its cells look like theirs, as G1 looks like G7.
    if shapes_of(own) <= shapes_of(flat(sample)):
        return False
    if len(words) == len(own) and _has_a_column_of_numbers(sample, len(own)):
        return True
    if is_series(points) or all(below[point] > 1 for point in points):
        return True
    raise _HeadingOrData


def _has_a_column_of_numbers(rows: list[Row], headings: int) -> bool:
    columns = columns_of(rows)
    # Whole numbers in the first column may be labels.
    start = not any_is(float, columns[0])
    numeric = (all(not isinstance(c, str) or c in MISSING for c in column) for column in columns[start:])
    return len(rows) > 2 and len(columns) - headings in (0, 1) and any(numeric)


def _is_title_over_header(rows: list[Row]) -> bool:
    """Whether a row's words recur only in the next, above points that look nothing like them."""
    shapes, points = shapes_of(c for c in rows[0] if isinstance(c, str)), filled(flat(rows[2:]))
    return len(rows) > 4 and is_series(points) and name_shape(points[0]) not in shapes


def _numbers_the_columns(first: Row, cells: list[Cell], rest: list[Row]) -> bool:
    """Whether a row such as 0, 1, 2 is the header that a data frame writes, and not a block."""
    if cells == [0]:  # pandas writes this above a single column, here one with a list in each cell
        return all(str(row[-1]).endswith("]") for row in rest)
    if not _counts_up(cells):
        return False
    if first[0] == "" or _is_labelled_incidence(rest, len(cells) + 1):
        return True
    if _has_index(first, rest) and not is_regular([first, *rest]):
        return True
    start = int(_has_word_labels(rest))
    blocks = [row[start:] for row in rest]
    if len(cells) > 2 and all(len(block) == len(cells) and set(block) <= {0, 1} for block in blocks):
        return True
    if all(isinstance(c, str) for c in flat(blocks)):
        return True
    upsets_balance = len(blocks) > 2 and is_balanced(blocks) and not is_balanced([cells, *blocks])
    if upsets_balance or (len(cells) > 2 and any_is(float, flat(blocks))):
        raise _HeadingOrData
    return False


def _is_labelled_incidence(rows: list[Row], width: int) -> bool:
    binary = all(len(row) == width and set(row[1:]) <= {0, 1} for row in rows)
    return binary and width > 3 and len(rows) > 2 and is_distinct([row[0] for row in rows])


def _has_index(heading: list[Cell], rows: list[Row]) -> bool:
    """Whether the rows start with their own numbers, over which R and pandas print no heading."""
    width = max(map(len, rows))
    return len(rows) > 2 and width == len(heading) + 1 and _counts_up([row[0] for row in rows])


def _gives_sizes(sizes: Row, rest: list[Row]) -> bool:
    """Whether a row of numbers, such as "v k t" or a matrix's shape, describes the rows below it."""
    width = len(rest[-1])
    start = next(at for at, row in enumerate(rest) if len(row) == width)
    blocks = rest[start:]
    if len(blocks) < 3 or len(sizes) > 6 or start > 5 or any(len(block) != width for block in blocks):
        return False
    points = points_of(blocks)
    if points <= {-1, 0, 1, "+", "-"}:
        return width > 2 and len(sizes) != width and bool({len(blocks), width} & set(sizes[:2]))
    counts = {len(points), len(blocks)}
    if is_regular([sizes, *rest]):
        return False
    if is_incomplete_design(blocks) and (counts & set(sizes[:2]) or len(sizes) == 1):
        if len(sizes) != width or len(set(sizes) & points) < width:
            return True
    elif not _matches_sizes(sizes, blocks) or _passes_for_a_block(sizes, blocks):
        return False
    raise _HeadingOrData("matches the sizes of the design below it, so it ")


def _matches_sizes(cells: list[Cell], blocks: list[Row]) -> bool:
    """Whether `cells` could be the design's sizes, such as "v k" or "v b".

    The first must count the points or the blocks. Any second must do so too, or be the size of a block.
    """
    counts, width = {len(points_of(blocks)), len(blocks)}, len(blocks[-1])
    return cells[0] in counts and bool({width, *counts} & set(cells[1:2]) or len(cells) == 1 < width)


def _passes_for_a_block(cells: list[Cell], blocks: list[Row]) -> bool:
    """Whether `cells` look like one more of the `blocks`, rather than like the sizes of a covering design."""
    points = points_of(blocks)
    if len(cells) != len(blocks[0]) or len(set(cells) & points) < len(cells):
        return False
    if all(block == sorted(block, key=natural_order) for block in blocks):
        return cells == sorted(cells, key=natural_order)
    return len(pairs_of(blocks)) < comb(len(points), 2)


def _has_labels(body: list[Row], heading: list[Cell]) -> bool:
    """Whether the first column names the rows. Raises ValueError if that is unclear."""
    firsts, others = [row[0] for row in body], [row[1:] for row in body]
    if len(body) < 2 or not all(others) or not is_distinct(firsts):
        return False
    announced = len(heading) == max(map(len, body)) and str(heading[0]).lower() in _LABEL_HEADINGS
    if announced or _is_header_of(heading, body) or _is_labelled_incidence(body, len(heading) + 1):
        return True
    points = Counter(filled(flat(others)))
    if points.keys().isdisjoint(firsts) and is_list_of(str, firsts):
        # Words that occur nowhere else are labels if they are unlike the points, as B1 is unlike G7.
        if not shapes_of(firsts) & shapes_of(points):
            if is_series(firsts) or not any_is(str, points):
                return True
            if min(points.values()) > 1:
                raise _labels_or_data(body)
        return False
    if not _counts_up(firsts):
        return False
    if all(isinstance(point, str) for point in points) or (
        len(body) > 2 and len(others[0]) > 1 and set(points) <= {0, 1}
    ):
        return True
    # A cyclic design's first column counts up too, but there every point occurs equally often.
    if len(body) > 2 and len(others[0]) > 1 and not is_regular(body):
        if heading and is_balanced(others):
            return True
        raise _labels_or_data(body)
    return False


def _is_header_of(heading: list[Cell], body: list[Row]) -> bool:
    """Whether `heading` numbers every column but the first, as V1, V2, V3 or 0, 1, 2."""
    named = len(heading) > 1 and is_list_of(str, heading)
    return is_series(heading) and (named or _counts_up(heading)) and _has_index(heading, body)


def _labels_or_data(body: list[Row]) -> ValueError:
    by_column = ""
    if repeats_a_point(body) and not repeats_a_point(columns_of(body)):
        by_column = f" For a block a column, add {option('format', 'columns')}."
    return ValueError(
        "the first column may label the rows or belong to them. "
        f"Pass {option('row_labels', True)} or {option('row_labels', False)}.{by_column}"
    )


def _has_word_labels(rows: list[Row]) -> bool:
    return all(isinstance(row[0], str) for row in rows) and not any_is(str, rows[-1][1:])


def _counts_up(cells: list[Cell]) -> bool:
    return len(cells) > 1 and any(cells == list(range(start, start + len(cells))) for start in (0, 1))

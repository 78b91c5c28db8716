"""Tables with a row for each plot: one column names a block, and another names one of its points."""

from collections.abc import Hashable, Sequence
from itertools import pairwise, permutations

from ..table import (
    MISSING,
    Cell,
    Row,
    any_is,
    columns_of,
    flat,
    is_distinct,
    name_words,
    natural_order,
    option,
    shapes_of,
)
from .blocks import (
    has_equal_counts,
    is_balanced,
    is_incomplete_design,
    is_regular,
    refuse_respelled,
    repeats_a_point,
)

# If a table has names from several of these sets, the earliest set decides.
_BLOCK_NAMES = (
    {"block", "blk", "iblock", "incblock", "rank", "worker"},
    {"site", "loc", "location", "judge", "panelist", "assessor", "subject", "batch", "day", "group"},
)
_POINT_NAMES = (
    {"point", "partition", "treatment", "treat", "trt", "variety", "varietie", "gen", "geno", "genotype"},
    {"entry", "cultivar", "item", "element", "product", "sample"},
)
_REPLICATE_NAMES = ({"rep", "replicate", "replication"},)
_COEFFICIENT_NAMES = ({"coefficient", "coef", "coeff", "weight", "value"},)
_FILLER = {"id", "no", "num", "number", "name", "label", "index", "idx"}
_MOST_COLUMNS = 40
_REMEDY = "Head the column of blocks 'block', and that of points 'point'"
_UNCLEAR = f"it seems to have a row for each plot, but in which columns is unclear. {_REMEDY}."

AS_LONG = (
    f"{option('format', 'long')} for a block and then one of its points a row, with {option('dual', True)} "
    "if the point comes first"
)

Column = Sequence[Hashable]
Columns = list[list[Cell]]


def read_long_table(body: list[Row], heading: list[Cell], certain: bool) -> tuple[list[Row], str] | None:
    """The blocks, and a remark on which columns gave them. None for another kind of table.

    `certain` means that the user has named this format, so that the result is never None.
    """
    columns = columns_of(body)
    names = list(map(str, heading))
    if len(names) == len(columns) - 1 and is_distinct(columns[0]):
        names.insert(0, "")  # R and pandas print no heading over the rows' numbers
    if len(names) != len(columns):
        names = []
    block, point = _named(names, _BLOCK_NAMES), _named(names, _POINT_NAMES)
    if block is not None and not certain and is_distinct(columns[block]):
        return None
    if block is None or point is None:
        found = _find_columns(body, columns, block, point, certain, bool(names))
        if found is None:
            return None
        block, point = found
    titles = [repr(name) for name in names] or [str(at + 1) for at in range(len(columns))]
    how = f"blocks from column {titles[block]}"
    for row, *cells in zip(body, columns[block], columns[point], strict=True):
        if not MISSING.isdisjoint(cells):
            raise ValueError(f"{row} lacks its block or its point. Fill it in, or remove the row.")
    _refuse_coefficients(names, columns, block)
    keys: Column = columns[block]
    replicate = _named(names, _REPLICATE_NAMES)
    if replicate is not None and not is_incomplete_design(_group(keys, columns[point])):
        # Field plans number their blocks afresh in each replicate.
        nested = list(zip(columns[replicate], keys, strict=True))
        if len(set(keys)) < len(set(nested)) < len(body) and has_equal_counts(nested):
            keys, how = nested, f"{how} within {titles[replicate]}"
    refuse_respelled(_group(columns[point], columns[block]), "block")
    blocks: dict[Hashable, Row] = {}
    for key, row, member, held in zip(
        keys, body, columns[point], _memberships(columns, block, point), strict=True
    ):
        cells = blocks.setdefault(key, Row(f"the block that starts at {row.where}", []))
        if held:
            cells.append(member)
    order = list(blocks)
    # Numbered blocks keep their numbers' order, however the rows are shuffled.
    if keys is columns[block] and len(shapes_of(columns[block])) == 1:
        order = [*sorted(set(columns[block]), key=natural_order)]
    return [blocks[key] for key in order], f"{how}, points from column {titles[point]}"


def names_blocks_and_points(row: Row) -> bool:
    """Whether the row is the header of a long table."""
    names = [c for c in row if isinstance(c, str)]
    return _named(names, _BLOCK_NAMES) is not None and _named(names, _POINT_NAMES) is not None


def _named(names: list[str], vocabularies: Sequence[set[str]]) -> int | None:
    """The column whose name is in the earliest vocabulary that has any. None if that has several."""
    plain = ["".join(w for w in name_words(name) if w not in _FILLER).removesuffix("s") for name in names]
    for vocabulary in vocabularies:
        if found := [at for at, name in enumerate(plain) if name in vocabulary]:
            return found[0] if len(found) == 1 else None
    return None


def _find_columns(
    body: list[Row], columns: Columns, block: int | None, point: int | None, certain: bool, headed: bool
) -> tuple[int, int] | None:
    """The columns of blocks and points, where the header names at most one of them.

    The best evidence is a pair of columns that makes a balanced design. Without that, the user must have
    named the format, or the header one of two columns. A table that may be long all the same is refused.
    """
    named = next((at for at in (block, point) if at is not None), None)
    # The header names one of the two, and its values recur as they do in a long table.
    announced = named is not None and not is_distinct(columns[named])
    if not (certain or announced) and (len(columns) > _MOST_COLUMNS or is_balanced(body)):
        return None
    even = [
        at
        for at, column in enumerate(columns)
        if 2 < len(set(column)) < len(body) and has_equal_counts(column)
    ]
    pairs = [
        (a, b)
        for a, b in permutations(even[:_MOST_COLUMNS], 2)
        if block in (None, a) and point in (None, b) and is_incomplete_design(_group(columns[a], columns[b]))
    ]
    # A symmetric design is balanced both ways round. The table is usually sorted by its blocks.
    pairs.sort(key=lambda pair: sum(x != y for x, y in pairwise(columns[pair[0]])))
    # In a list of blocks, all columns hold names of the same kind.
    unlike = len({frozenset(shapes_of(column)) for column in columns[:_MOST_COLUMNS]}) > 1
    if len({frozenset(pair) for pair in pairs}) == 1 and (
        certain or headed or unlike or repeats_a_point(body)
    ):
        # Without a header, three columns of numbers may be a sparse matrix's rows, columns and entries.
        if not headed and _may_be_sparse_entries(columns, pairs[0]):
            if set(columns[2]) == {1} and (1, 0) in pairs:
                return 1, 0
            if not certain and set(columns[2]) != {1}:
                raise ValueError(
                    f"column 3 may hold measurements or coefficients. Pass {option('format', 'long')} to "
                    "ignore it, or save a sparse matrix with scipy.io.mmwrite."
                )
        return pairs[0]
    if len(columns) == 2:
        first = int(block == 1 or point == 0)
        if certain or (announced and not is_distinct(columns[first])):
            if not certain and any_is(float, flat(columns)):  # Fractions are likelier yields than points.
                raise ValueError(_UNCLEAR)
            return first, 1 - first
        series = all(len(shapes_of(column)) == 1 and not is_distinct(column) for column in columns)
        if pairs or (unlike and series):
            raise ValueError(
                f"{body[0]} may be a block and one of its points, or a block of two points. "
                f"Pass {option('format', 'long')} or {option('format', 'blocks')}."
            )
    elif certain and not pairs and (found := likely_key_columns(columns)):
        if not headed and _may_be_sparse_entries(columns, found) and set(columns[2]) == {1}:
            return 1, 0
        if named in (None, *found):
            return found[::-1] if block == found[1] or point == found[0] else found
        raise ValueError(_UNCLEAR)
    elif certain or pairs or (announced and not _lists_blocks(body)):
        raise ValueError(_UNCLEAR)
    elif headed and even and _has_measurements(columns):
        remedy = f"Pass {AS_LONG}" if likely_key_columns(columns) else _REMEDY
        raise ValueError(
            f"it may have a row for each plot. {remedy}. If the cells are all coefficients, pass "
            f"{option('format', 'matrix')}."
        )
    return None


def likely_key_columns(columns: Columns) -> tuple[int, int] | None:
    """The only two columns that could name blocks and points: their values recur, and their pairs do not."""
    naming = [
        at
        for at, column in enumerate(columns)
        if 1 < len(set(column)) < len(column) and not any_is(float, column) and "" not in column
    ]
    if len(naming) != 2 or repeats_a_point(_group(columns[naming[0]], columns[naming[1]])):
        return None
    return naming[0], naming[1]


def _may_be_sparse_entries(columns: Columns, pair: tuple[int, int]) -> bool:
    return len(columns) == 3 and 2 not in pair and not any_is(str, flat(columns))


def _has_measurements(columns: Columns) -> bool:
    """Whether fractions stand beside two columns of whole numbers that could number blocks and points."""
    numbering = [
        c for c in columns if all(isinstance(x, int) and x >= 0 for x in c) and 2 < len(set(c)) < len(c)
    ]
    return len(numbering) > 1 and any_is(float, flat(columns))


def _lists_blocks(rows: list[Row]) -> bool:
    """Whether what follows the labels of "rep,block,plot1,plot2" is a design by itself."""
    return any(len(rows[0]) > start + 1 and is_regular([row[start:] for row in rows]) for start in (2, 3))


def _group(keys: Column, members: Column) -> list[list[Hashable]]:
    groups: dict[Hashable, list[Hashable]] = {}
    for key, member in zip(keys, members, strict=True):
        groups.setdefault(key, []).append(member)
    return list(groups.values())


def _memberships(columns: Columns, block: int, point: int) -> list[bool]:
    """For each row, whether its block holds its point.

    That is always so, except in a melted incidence matrix. It pairs every block with every point, and has a
    further column of 0 and 1.
    """
    count = len(columns[block])
    marks = [
        column for at, column in enumerate(columns) if at not in (block, point) and set(column) == {0, 1}
    ]
    if marks and count == len(set(columns[block])) * len(set(columns[point])):
        return [mark == 1 for mark in marks[-1]]
    return [True] * count


def _refuse_coefficients(names: list[str], columns: Columns, block: int) -> None:
    """In a field trial, a column "weight" is a measurement. In a table of ranks, it may be a coefficient."""
    at = _named(names, _COEFFICIENT_NAMES)
    if at is not None and {"rank", "worker"} & set(name_words(names[block])) and set(columns[at]) - {0, 1}:
        raise ValueError(
            f"the column {names[at]!r} may hold coefficients. Remove it, or save the code as a matrix with "
            "a partition a row."
        )

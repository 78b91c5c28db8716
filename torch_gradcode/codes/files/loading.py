"""A code from a design file."""

import gzip
import logging
import os
import re
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...designs.design import find_imbalance
from ...designs.limits import fits, whole_number
from ..code import GradientCode
from . import arrays, generators, literals, printouts, rivals, text
from .balance import is_incomplete_design, repeats_a_point
from .detection import detect_format, refuse_program
from .json_files import json_rows, parse_json
from .long_tables import read_long_table
from .margins import count_headings, count_label_columns
from .tables import blocks_in_columns, read_blocks, read_matrix
from .text import Cell, Row, option

FORMATS = {
    "blocks": "a block a row",
    "columns": "a block a column",
    "long": "a row for each point of each block",
    "matrix": "a matrix with a partition a row and a rank a column",
    "hadamard": "the design of a Hadamard matrix",
}
MAX_FILE_BYTES = 2**26

_BLOCK_LABEL = re.compile(r"(block|blk|rank|worker)[ _.-]?\d*|b\d+", re.IGNORECASE)

logger = logging.getLogger("torch_gradcode")


@dataclass(frozen=True)
class LoadedDesign:
    code: GradientCode
    points: tuple[str, ...] | None  # the names in a block list
    format: str
    skipped: tuple[str, ...]  # the lines that were taken for headings
    reading: str  # how the cells were understood

    def describe(self) -> str:
        code, parameters = self.code, _parameters(self.code)
        sizes = f"{code.world_size} ranks, {code.num_partitions} partitions, {parameters}"
        return f"Read {code.name} as {self.reading}: {sizes}."


@dataclass
class _Table:
    body: list[Row] | NDArray
    format: str | None  # None while it remains to be detected
    headings: list[Row] = field(default_factory=list)
    labelled: bool = False  # whether its first column may name the rows
    modulus: int | None = None
    remarks: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # less likely readings, each with its option


def load_code(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    header: int | None = None,
    row_labels: bool | None = None,
    encoding: str | None = None,
    dual: bool = False,
) -> GradientCode:
    """Read a list of blocks or a matrix, as text, JSON, Matrix Market, .npy, .npz or .mat.

    Each block becomes a rank and each point a partition; ``dual`` exchanges the two. The other options
    are detected, and an ambiguous file raises a ValueError that names the one to pass: ``format``
    (``"blocks"``, ``"columns"``, ``"long"``, ``"matrix"`` or ``"hadamard"``), ``header`` (non-blank lines
    above the data), ``row_labels`` (whether the first column names the rows) and ``encoding``.
    What was understood is logged at level INFO, or as a warning if the file has a less likely reading too.
    """
    design = load_design(Path(path), format, header, row_labels, encoding, dual)
    if logger.isEnabledFor(logging.INFO):
        logger.info(design.describe())
    return design.code


def load_design(
    path: Path,
    format: str | None,
    header: int | None,
    row_labels: bool | None,
    encoding: str | None,
    dual: bool,
) -> LoadedDesign:
    """`load_code`, together with how the file was understood."""
    if format not in (None, *FORMATS):
        raise ValueError(f"There is no format {format!r}. Use one of {', '.join(FORMATS)}.")
    if header is not None:
        header = whole_number("header", int(header) if isinstance(header, bool) else header, 0)
    try:
        table = _read_table(path, format, header, row_labels, encoding)
        if isinstance(table.body, list):
            matrix, points, found = _interpret(table, table.body, row_labels, dual)
        else:
            matrix, points, found = table.body, None, table.format or "matrix"
        if found == "hadamard":
            matrix = generators.hadamard_incidence(matrix)
        elif table.format is None and generators.is_hadamard(matrix):
            raise ValueError(
                f"it is a Hadamard matrix of order {len(matrix)}. Pass {option('format', 'hadamard')} for "
                f"its design of {len(matrix) - 1} ranks, or {option('format', 'matrix')} to use the "
                "signs as coefficients."
            )
        code = GradientCode(matrix.T if dual else matrix, name=f"dual({path.name})" if dual else path.name)
    except ValueError as problem:
        raise ValueError(f"{path}: {problem}") from None
    reading = ", ".join([FORMATS[found], *table.remarks, *["with ranks and partitions exchanged"] * dual])
    design = LoadedDesign(code, points, found, tuple(map(str, table.headings)), reading)
    if header is None and found == "blocks" and table.labelled and isinstance(table.body, list):
        table.doubts += rivals.first_block(table.body, len(table.headings))
    if table.doubts:
        logger.warning("%s", " ".join([design.describe(), *table.doubts]))
    return design


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        try:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            data = stream.read(MAX_FILE_BYTES + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as problem:
            raise ValueError(f"it cannot be decompressed ({problem}). Save it again.") from None
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"it is past the limit of {MAX_FILE_BYTES // 2**20} MiB. Save it as a block list.")
    return data


def _read_table(
    path: Path, format: str | None, header: int | None, row_labels: bool | None, encoding: str | None
) -> _Table:
    data = _read_bytes(path)
    if (array := arrays.read_binary(data)) is not None:
        return _from_array(array, format)
    content = text.decode(data, encoding, "Save the design as CSV, JSON or .npy.")
    if path.suffix.lower() == ".mtx" or content.lstrip().lower().startswith("%%matrixmarket"):
        array = arrays.read_matrix_market(content)
        dense = "array" in content[:100].split()[:3]
        return _from_array(array, format) if dense else _from_matrix(array, format)
    named_json = path.suffix.lower() == ".json" or re.match(r'\s*(\[\s*)?\{\s*"[^"]*"\s*:', content)
    if named_json:
        body, heading, format = json_rows(parse_json(content), format)
        return _Table(body, format, [heading] if heading else [], labelled=heading is not None)
    return _from_text(content, format, header, row_labels)


def _from_text(content: str, format: str | None, header: int | None, row_labels: bool | None) -> _Table:
    filled = text.filled_lines(literals.join_continued(content))
    lines, modulus = generators.take_modulus(filled)
    data = dict(list(lines.items())[header:])
    printouts.refuse_abridged(data)
    if (array := arrays.read_coordinates(data)) is not None:
        return _from_matrix(array, format)
    if literal := literals.read_literal(data):
        body, heading = literal
        return _Table(body, format, [heading] if heading else [], heading is not None, modulus)
    if matlab := literals.read_matlab(data):
        return _Table(matlab, format, modulus=modulus)
    lines = printouts.spread_characters(text.bare_lines(printouts.plain_lines(lines)))
    rows = printouts.join_panels(text.split_rows(lines))
    if header is None:
        count = count_headings(rows, row_labels, filled)
    else:
        count = sum(row.line < min(data) for row in rows[:header]) if data else len(rows)
    if not rows[count:]:
        raise ValueError("there are no rows of data. Write one block a line, such as 0,1,3.")
    return _Table(rows[count:], format, rows[:count], True, modulus)


def _from_matrix(matrix: NDArray, format: str | None) -> _Table:
    if format in (None, "matrix", "hadamard"):
        return _Table(matrix, format)
    return _Table(literals.numbered([[text.cell(str(x)) for x in row] for row in matrix.tolist()]), format)


def _from_array(array: NDArray, format: str | None) -> _Table:
    """Unlike a sparse matrix, an array of whole numbers may list blocks."""
    if format is None and _holds_point_numbers(array):
        ways = [
            option("format", name)
            for name, blocks in (("blocks", array), ("columns", array.T))
            if np.diff(np.sort(blocks, axis=1), axis=1).all()
            and (name == "blocks" or is_incomplete_design(blocks.tolist()))
        ]
        if ways:
            raise ValueError(
                f"it may list blocks or be a matrix. Pass {', '.join(ways)} or {option('format', 'matrix')}."
            )
    return _from_matrix(array, format)


def _holds_point_numbers(array: NDArray) -> bool:
    if array.dtype.kind not in "iuf" or not array.size:
        return False
    return bool(array.min() >= 0 and array.max() > 1 and (array == array.round()).all())


def _interpret(
    table: _Table, rows: list[Row], row_labels: bool | None, dual: bool
) -> tuple[NDArray, tuple[str, ...] | None, str]:
    """The matrix, the points' names and the format. Adds to the table's remarks."""
    format, heading = table.format, table.headings[-1] if table.headings else None
    may_be_long = format == "long" or (format is None and row_labels is None)
    if may_be_long and (long := read_long_table(rows, heading, certain=format == "long")):
        table.remarks.append(long[1])
        return *read_blocks(long[0]), "long"
    if format is None:
        refuse_program(rows)
    labels = int(bool(row_labels))
    if row_labels is None and table.labelled:
        labels = count_label_columns(rows, table.headings)
    row_names = [row.cells[0] for row in rows] if labels else []
    if labels:
        table.remarks.append(
            "after a column of labels" if labels == 1 else f"after {labels} columns of labels"
        )
    rows = printouts.plain_cells([Row(row.where, row.cells[labels:], row.line) for row in rows])
    if format is None and (developed := generators.develop(rows, table.modulus)):
        table.remarks.append(f"each with its shifts modulo {developed[1]}")
        return *read_blocks(developed[0]), "blocks"
    format = format or detect_format(rows)
    if format == "columns" and table.format is None and not repeats_a_point([row.cells for row in rows]):
        table.doubts.append(
            f"Every row holds every point, as in a Youden square. For {len(rows)} ranks that each hold "
            f"everything, pass {option('format', 'blocks')}."
        )
    if table.labelled and table.format is None and format in ("blocks", "matrix"):
        table.doubts += rivals.of_blocks(rows) if format == "blocks" else rivals.of_matrix(rows)
        if format == "blocks" and row_labels is None and not labels:
            table.doubts += rivals.first_column(rows)
    if format in ("blocks", "columns"):
        return *read_blocks(rows if format == "blocks" else blocks_in_columns(rows)), format
    if format == "hadamard":
        return generators.read_signs(rows), None, format
    if labels and table.format is None and not dual:
        _doubt_orientation(table, row_names, heading.cells if heading else [], len(rows[0].cells))
    return read_matrix(rows), None, format


def _doubt_orientation(table: _Table, row_names: list[Cell], heading: list[Cell], width: int) -> None:
    """A matrix has a partition a row. Where its labels disagree, the number of ranks must not be guessed."""

    def name_blocks(names: list[Cell]) -> bool:
        return bool(names) and all(_BLOCK_LABEL.fullmatch(str(name)) for name in names)

    corner, column_names = heading[:-width], heading[-width:]
    if not (name_blocks(row_names) or name_blocks(corner)) or name_blocks(column_names):
        return
    doubt = (
        f"rows are labelled as blocks, but a matrix has a partition a row. Pass {option('dual', True)} to "
        f"make each row a rank, or {option('format', 'matrix')} to keep the rows as partitions."
    )
    if len(row_names) != width:
        raise ValueError(f"its {doubt}")
    table.doubts.append(f"Its {doubt}")


def _parameters(code: GradientCode) -> str:
    if not code.is_binary:
        return "real coefficients"
    for incidence, what in ((code.matrix, "a"), (code.matrix.T, "the dual of a")):
        points = len(incidence)
        if points > 1 and fits(points, points) and find_imbalance(incidence) is None:
            size, meetings = int(incidence[:, 0].sum()), int(incidence[0] @ incidence[1])
            if meetings:
                return f"{what} 2-({points}, {size}, {meetings}) design"
    return f"load {code.load}, replication {code.replication}, not balanced"

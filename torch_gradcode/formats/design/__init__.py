"""A design file, read into a matrix with a partition a row and a rank a column.

A file becomes rows (`arrays`, `literals` or `printouts`), the rows lose their headings, labels and totals
(`margins`), and what is left is recognised (`long_tables`, `detection`) and made a matrix (`blocks`).
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...designs.limits import MAX_WORLD_SIZE
from .. import arrays, totals
from ..table import Cell, Row, any_is, cell, columns_of, decode, is_series, option, read_chunks, trimmed
from . import blocks, detection, literals, margins, printouts
from .long_tables import read_long_table

FORMATS = {
    "blocks": "a block a row",
    "columns": "a block a column",
    "long": "a row for each point of each block",
    "matrix": "a matrix with a partition a row and a rank a column",
    "hadamard": "the design of a Hadamard matrix",
}

MAX_FILE_BYTES = 2**26
MAX_TEXT_BYTES = 2**23  # Recognising the layout of a text takes seconds for each MiB.

_SHRINK = "Save its matrix with scipy.sparse.save_npz."
_BLOCK_LABEL = re.compile(r"(block|blk|rank|worker)[ _.-]?\d*|b\d+", re.IGNORECASE)


@dataclass
class DesignFile:
    """The user's options for one file, and what `read` finds out. An option that is None is detected."""

    format: str | None
    header: int | None
    row_labels: bool | None
    dual: bool
    found: str = "matrix"  # the format that it was read in
    points: tuple[str, ...] | None = None  # the names in a block list
    headings: list[Row] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # on how the cells were understood
    doubts: list[str] = field(default_factory=list)  # less likely readings, each with its remedy
    modulus: int | None = None  # that the file gives its base blocks, as in "0 1 3 mod 7"

    def read(self, path: Path, encoding: str | None) -> NDArray:
        # Only the user's own format="blocks" allows names such as G8 and g8. A key "blocks" in JSON does not.
        self._keeps_spellings_apart = self.format == "blocks"
        matrix = self._from_file(path, encoding)
        if self.found == "hadamard":
            matrix = blocks.hadamard_incidence(matrix)
        elif self.format is None and blocks.is_hadamard(matrix):
            raise ValueError(
                f"it is a Hadamard matrix of order {len(matrix)}. Pass {option('format', 'hadamard')} for "
                f"its design of {len(matrix) - 1} ranks, or {option('format', 'matrix')} to use the "
                "signs as coefficients."
            )
        self.remarks += ["with ranks and partitions exchanged"] * self.dual
        return matrix.T if self.dual else matrix

    def _from_file(self, path: Path, encoding: str | None) -> NDArray:
        data = b"".join(read_chunks(path, MAX_FILE_BYTES, _SHRINK))
        if isinstance(content := arrays.read_binary(data, path.suffix.lower()), np.ndarray):
            return self._from_array(content, dense=True)
        if content is not None:
            return self._from_lists([list(map(cell, block)) for block in content], [])
        if len(data) > MAX_TEXT_BYTES:
            raise ValueError(f"it is past the limit of {MAX_TEXT_BYTES // 2**20} MiB for text. {_SHRINK}")
        text = "\n".join(decode(iter([data]), encoding, "Save the design as CSV, JSON or .npy."))
        if path.suffix.lower() == ".mtx" or text.lstrip().lower().startswith("%%matrixmarket"):
            return self._from_array(arrays.read_matrix_market(text), dense="array" in text[:100].split()[:3])
        if path.suffix.lower() == ".json" or re.match(r'\s*(\[\s*)?\{\s*"[^"]*"\s*:', text):
            lists, names, self.format = literals.read_json(text, self.format)
            return self._from_lists(lists, names)
        return self._from_text(text)

    def _from_text(self, text: str) -> NDArray:
        filled = printouts.filled_lines(text)
        lines, self.modulus = printouts.take_modulus(filled)
        data = dict(list(lines.items())[self.header :])
        printouts.refuse_abridged(data)
        if self.format is None:
            printouts.refuse_catalogue(data)
        if (array := printouts.read_coordinates(data)) is not None:
            return self._from_array(array, dense=False)
        if literal := literals.read_literal("\n".join(data.values())):
            return self._from_lists(*literal)
        rows = self._without_totals(printouts.read_rows(lines))
        if self.header is None:
            count = margins.count_headings(rows, self.row_labels, filled)
        else:
            count = sum(row.line < min(data) for row in rows[: self.header]) if data else len(rows)
        if not rows[count:]:
            raise ValueError("there are no rows of data. Write one block a line, such as 0,1,3.")
        self.headings = rows[:count]
        return self._from_rows(rows[count:], tabular=True)

    def _from_array(self, array: NDArray, dense: bool) -> NDArray:
        # The ranks are on one side or the other, and that side may have one more line, of totals.
        if (least := min(array.shape)) > MAX_WORLD_SIZE + 1:
            raise ValueError(f"it has {least:,} ranks or more, past the limit of {MAX_WORLD_SIZE:,}.")
        if array.dtype.kind in "iuf" and array.max(initial=0) > 1:
            rows, columns = self._find_totals(array.astype(float), list(map(range, array.shape)), [])
            array = np.delete(np.delete(array, rows, axis=0), columns, axis=1)
        if self.format is None and dense:
            detection.refuse_array_of_points(array)
        if self.format not in (None, "matrix", "hadamard"):
            return self._from_lists([list(map(cell, row)) for row in array.tolist()], [])
        self.found = self.format or "matrix"
        return array

    def _from_lists(self, lists: list[list[Cell]], names: list[Cell]) -> NDArray:
        noun = "block" if self.format == "blocks" else "row"
        rows = [Row(f"{noun} {number}", cells) for number, cells in enumerate(lists)]
        if names:
            heading, *rows = self._without_totals([Row("the header", names), *rows])
            self.headings = [heading]
        return self._from_rows(rows if names else self._without_totals(rows), tabular=bool(names))

    def _from_rows(self, rows: list[Row], tabular: bool) -> NDArray:
        """Only a `tabular` file may have labels or several readings. Nested lists are unambiguous."""
        format = self.format
        heading: list[Cell] = self.headings[-1] if self.headings else []
        may_be_long = format == "long" or (format is None and self.row_labels is None)
        if may_be_long and (long := read_long_table(rows, heading, certain=format == "long")):
            self.remarks.append(long[1])
            return self._from_blocks(long[0], "long")
        if format is None:
            detection.refuse_program(rows)
        detect_labels = self.row_labels is None and tabular
        labels = margins.count_label_columns(rows, heading) if detect_labels else int(bool(self.row_labels))
        if labels:
            self.remarks.append(f"after {'a column' if labels == 1 else f'{labels} columns'} of labels")
        body = printouts.plain_cells([row.holding(row[labels:]) for row in rows])
        if format is None and (developed := blocks.develop(body, self.modulus)):
            self.remarks.append(f"each with its shifts modulo {developed[1]}")
            body, format = developed[0], "blocks"
        elif format is None:
            format = detection.detect_format(body)
            if tabular or format == "columns":
                self.doubts += detection.other_readings(body, format, unlabelled=detect_labels and not labels)
        if format == "blocks" and tabular and self.header is None:
            self.doubts += margins.doubt_first_block(rows, len(self.headings))
        if format in ("blocks", "columns"):
            return self._from_blocks(body if format == "blocks" else blocks.blocks_in_columns(body), format)
        self.found = format
        if format == "hadamard":
            body = [row.holding(blocks.SIGNS.get(c, c) for c in row) for row in body]
        elif labels and self.format is None and not self.dual:
            self._doubt_orientation([row[0] for row in rows], heading, len(body[0]))
        return blocks.read_matrix(body)

    def _from_blocks(self, rows: list[Row], format: str) -> NDArray:
        self.found = format
        if not self._keeps_spellings_apart:
            blocks.refuse_respelled(rows, "point")
        incidence, self.points = blocks.read_blocks(rows)
        for point in filter(totals.names_totals, self.points):
            self.doubts.append(f"{point!r} was taken for a point. If it stands for totals, remove them.")
        return incidence

    def _without_totals(self, rows: list[Row]) -> list[Row]:
        """The rows without any row or column of totals, which would pass for headings, labels or points."""
        width = blocks.usual_width(rows) if rows else 0
        top = next((at for at, row in enumerate(rows) if len(row) >= width - 1 or not any_is(str, row)), 0)
        table = rows[top:]
        if len(table) < 3 or width < 2:
            return rows
        # Between spaces, a blank first cell vanishes. So a header or a row of totals may be one cell short.
        head, foot, shifts = table[0], table[-1], [0] * len(table)
        shifts[0] = len(head) == width - 1 > 1 and not is_series(head[-2:]) and any_is(str, head[-1:])
        shifts[-1] = len(foot) == width - 1 and any_is(str, table[-2][:1]) and not any_is(str, foot)
        columns = columns_of([""] * shift + row for shift, row in zip(shifts, table, strict=True))
        grid = np.array(
            [[np.nan if isinstance(c, str) else c for c in column] for column in columns], float
        ).T
        down, across = self._find_totals(grid, [columns[0], [column[0] for column in columns]], table)
        if across:
            table = [
                row.holding(trimmed([c for at, c in enumerate(row, shift) if at not in across]))
                for shift, row in zip(shifts, table, strict=True)
            ]
        return rows[:top] + [row for at, row in enumerate(table) if at not in down and (row or not across)]

    def _find_totals(self, grid: NDArray, labels: list[Sequence[Cell]], rows: list[Row]) -> list[list[int]]:
        """The rows and the columns to leave out. Messages quote `rows`, of which an array has none."""
        found: list[list[int]] = [[], []]
        for axis, at, sure, labelled in totals.in_design(grid, labels, by_values=self.format is None):
            place = f"column {at + 1}" if axis else rows[at] if rows else f"row {at + 1}"
            if not sure:
                self.doubts.append(f"If {place} holds totals, remove it.")
                continue
            found[axis].append(at)
            self.remarks.append(f"without the totals in {place}")
            if not labelled:
                ways = " or ".join(option("format", name) for name in ("blocks", "matrix"))
                self.doubts.append(f"If those sums are data, pass {ways}.")
        return found

    def _doubt_orientation(self, row_names: list[Cell], heading: list[Cell], width: int) -> None:
        """Object to a matrix whose rows are labelled as blocks or ranks, since rows are read as partitions.

        A square one has the same number of ranks either way, so it gets only a warning.
        """
        side, corner, top = (
            bool(names) and all(_BLOCK_LABEL.fullmatch(str(name)) for name in names)
            for names in (row_names, heading[:-width], heading[-width:])
        )
        if top or not (side or corner):
            return
        doubt = (
            f"rows are labelled as blocks, but a matrix has a partition a row. Pass {option('dual', True)} "
            f"to make each row a rank, or {option('format', 'matrix')} to keep the rows as partitions."
        )
        if len(row_names) != width:
            raise ValueError(f"its {doubt}")
        self.doubts.append(f"Its {doubt}")

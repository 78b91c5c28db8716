"""One trace file, streamed into `Rows`: delimited text, JSON lines, or a data frame in JSON."""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codes.files.json_files import frame_records
from ..codes.files.text import COMMENT, INVISIBLE, Cell, Row, cell, find_delimiter, split_cells
from .trace_columns import HEADERLESS, REMEDY, Layout, find_layout, is_header
from .trace_rows import Numbered, Rows, parse_cells

_MAX_JSON_CHARACTERS = 2**27  # One JSON document is parsed whole, unlike JSON lines.
_HEAD_LINES = 500
_BATCH_LINES = 4096


def read_rows(lines: Iterator[str], time_column: str | None, file_rank: int | None) -> Rows:
    head = [line.translate(INVISIBLE) for line in islice(lines, _HEAD_LINES)]
    start = next((line.strip() for line in head if COMMENT.sub("", line).strip()), "")
    if re.match(r'\[?\s*\{\s*("|$)|\[$', start):
        layout, body = _json_table(chain(head, lines), start, time_column, file_rank)
        rows = Rows(layout)
        rows.add_each(body)
    else:
        layout, first, delimiter = _find_header(head, time_column, file_rank)
        rows, rest, number = Rows(layout), chain(head[first:], lines), first + 1
        while batch := list(islice(rest, _BATCH_LINES)):
            table = _plain_table(batch, delimiter, layout)
            if table is None or not rows.add_table(table, number):
                rows.add_each(_split(enumerate(batch, number), delimiter))
            number += len(batch)
    rows.check()
    return rows


def _plain_table(lines: list[str], delimiter: str | None, layout: Layout) -> NDArray | None:
    """The layout's columns, parsed by numpy, if every line is a full row and they hold only numbers."""
    text, width = "".join(lines), len(layout.names)
    cells = text.count(delimiter) + len(lines) if delimiter else len(text.split())
    if cells != width * len(lines) or any(mark in text for mark in ("#", "%", "//")):
        return None
    if delimiter not in (",", None) and "," in text:
        lines = [line.replace(",", ".") for line in lines]
    try:
        table = np.loadtxt(lines, delimiter=delimiter, usecols=layout.columns, quotechar='"', ndmin=2)
    except ValueError:
        return None
    return table if len(table) == len(lines) else None


def _find_header(
    head: list[str], time_column: str | None, file_rank: int | None
) -> tuple[Layout, int, str | None]:
    """The layout, the index of the line after the header, and the delimiter. What stands above is a title."""
    data = [line for line in head if COMMENT.sub("", line).strip()]
    delimiter = find_delimiter(data[len(data) // 2 :])
    titles: list[Row] = []
    headers: list[tuple[int, list[Cell]]] = []
    remarks: list[tuple[int, list[Cell]]] = []
    example: list[Cell] = []
    for at, line in enumerate(head):
        bare = COMMENT.sub("", line).strip("\r\n")
        if not bare.strip():
            # numpy.savetxt puts its header behind a comment sign, whatever the delimiter.
            remark = line.strip().lstrip("#%/ ").replace('"', "")
            remarks.append((at, _names(at, remark, find_delimiter([remark]))))
            continue
        cells = _names(at, bare, delimiter if delimiter and delimiter in bare else find_delimiter([bare]))
        numbers = sum(not isinstance(c, str) for c in cells)
        if not (headers and numbers > 1 and not isinstance(cells[0], str)) and is_header(cells, file_rank):
            headers.append((at, cells))
        elif numbers >= (2 if headers or numbers == len(cells) else 3):
            example = split_cells(f"line {at + 1}", bare, delimiter)
            break
        elif cells and not re.fullmatch(r'"?sep=.?"?', bare.strip(), re.IGNORECASE):
            titles.append(Row(f"line {at + 1}", cells))
    headers = headers or [x for x in remarks if len(x[1]) == len(example) and is_header(x[1], file_rank)]
    if headers:
        at, names = headers[-1]
        # R and pandas print no heading over the rows' numbers.
        if delimiter != "," and len(example) == len(names) + 1 and _is_indexed(head[at + 1 :], delimiter):
            names = ["", *names]
        return find_layout(names, example, time_column, file_rank), at + 1, delimiter
    if not example:
        raise ValueError(f"there is no header and no row of numbers. {REMEDY}")
    if titles or len(example) != 3 or time_column is not None:
        raise ValueError(
            f"{titles[-1] if titles else Row(f'line {at + 1}', example)} does not name the columns. {REMEDY} "
            "For a column a rank, write step,rank0,rank1."
        )
    return HEADERLESS, at, delimiter


def _names(at: int, line: str, delimiter: str | None) -> list[Cell]:
    if delimiter is None:
        line = re.sub(r"\s+(?=[(\[]\w+[)\]])", "", line)  # "time (ms)" is one name
    return split_cells(f"line {at + 1}", line, delimiter)


def _is_indexed(lines: list[str], delimiter: str | None) -> bool:
    firsts = [cell(line.split(delimiter)[0]) for line in lines if line.strip()]
    return len(set(firsts)) == len(firsts)


def _split(lines: Iterable[tuple[int, str]], delimiter: str | None) -> Numbered:
    for number, line in lines:
        if "#" in line or "%" in line or "`" in line or "//" in line:
            line = COMMENT.sub("", line.rstrip("\r\n").translate(INVISIBLE))
        if '"' not in line:
            yield number, line.split(delimiter)
            continue
        try:
            yield (
                number,
                next(csv.reader([line.strip("\r\n")], delimiter=delimiter or " ", skipinitialspace=True)),
            )
        except csv.Error as problem:
            raise ValueError(f"line {number} cannot be split ({problem}). {REMEDY}") from None


def _json_table(
    lines: Iterator[str], start: str, time_column: str | None, file_rank: int | None
) -> tuple[Layout, Numbered]:
    records: Iterator[tuple[int, dict[str, Any]]]
    # A line that is a whole object of plain values is a row. Anything else is one document.
    if start.startswith("{") and start.endswith("}") and not _is_frame(_json(start, "its first line")):
        records = (
            (at, _record(at, line)) for at, line in enumerate(lines, 1) if COMMENT.sub("", line[:3]).strip()
        )
    else:
        records = enumerate(_document_records(lines), 1)
    head = list(islice(records, _HEAD_LINES))
    first = next((record for _, record in head if is_header(list(record), file_rank)), head[0][1])
    names = list(first)
    layout = find_layout(list(map(cell, names)), parse_cells(list(first.values())), time_column, file_rank)
    rows = ((at, [record.get(name) for name in names]) for at, record in chain(head, records))
    return replace(layout, label=layout.label.replace("column", "key", 1)), rows


def _is_frame(content: dict[str, Any]) -> bool:
    return all(isinstance(value, list | dict) for value in content.values())


def _document_records(lines: Iterator[str]) -> list[dict[str, Any]]:
    parts, size = [], 0
    for line in lines:
        parts.append(line)
        if (size := size + len(line)) > _MAX_JSON_CHARACTERS:
            raise ValueError("it is too large for one JSON document. Save it as CSV or as JSON lines.")
    content = _json("".join(parts), "it")
    records = frame_records(content)
    if records is None and isinstance(content, dict) and all(isinstance(x, list) for x in content.values()):
        records = [dict(zip(content, values, strict=False)) for values in zip_longest(*content.values())]
    if not records:
        raise ValueError(
            'it holds no rows. Write a line such as {"step": 0, "rank": 0, "seconds": 0.1} for each.'
        )
    return records


def _json(text: str, what: str) -> Any:
    try:
        return json.loads(text)
    except (json.JSONDecodeError, RecursionError) as problem:
        raise ValueError(f"{what} is not valid JSON ({problem}). Correct or remove it.") from None


def _record(at: int, line: str) -> dict[str, Any]:
    record = _json(line, f"line {at}")
    if not isinstance(record, dict):
        raise ValueError(f"line {at} is no JSON object. Correct or remove it.")
    return record

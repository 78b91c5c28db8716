"""One trace file, streamed into arrays: delimited text, JSON lines, or a data frame in JSON."""

import csv
import json
import math
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain, islice, zip_longest
from typing import Any

from ..codes.files.json_files import frame_records
from ..codes.files.text import COMMENT, INVISIBLE, MISSING, Cell, Row, cell, find_delimiter, split_cells
from .trace_columns import HEADERLESS, REMEDY, Layout, find_layout, is_header

MAX_ROWS = 20_000_000
MAX_NAMED = 5  # Bad rows in one message.
TOO_LONG = f"past the limit of {MAX_ROWS:,} times. Keep fewer steps: a few hundred are enough."

_MAX_JSON_CHARACTERS = 2**27  # One JSON document is parsed whole, unlike JSON lines.
_HEAD_LINES = 500
_LARGEST_KEY = 2**53

Numbered = Iterable[tuple[int, Sequence[Any]]]  # each row's line number and raw cells


class Rows:
    """The times of one file, in its own unit."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.steps, self.ranks, self.times, self.lines = array("d"), array("d"), array("d"), array("I")

    def read(self, rows: Numbered) -> None:
        bad: list[str] = []
        add_plain = self._plain_adder()
        for line, texts in rows:
            if not add_plain(line, texts):
                cells = _cells(texts)
                try:
                    self._add(line, cells)
                except ValueError as problem:
                    bad.append(f"{Row(f'line {line}', cells)} {problem}")
                    if len(bad) > MAX_NAMED:
                        bad[-1] = "and more"
                        break
            if len(self.times) > MAX_ROWS:
                raise ValueError(f"it is {TOO_LONG}")
        if bad:
            raise ValueError("\n  ".join(["correct or remove these rows:", *bad]))
        if not self.times:
            raise ValueError(f"there are no rows of data. {REMEDY}")

    def _plain_adder(self) -> Callable[[int, Sequence[Any]], bool]:
        """The fast way for a row of plain numbers. It leaves any other row to `_add`."""
        layout, width = self.layout, len(self.layout.names)
        step_at, rank_at, (time_at, file_rank) = layout.step, layout.rank, layout.times[0]
        if step_at is None or len(layout.times) > 1:
            return lambda line, texts: False
        steps, ranks, times, lines = self.steps, self.ranks, self.times, self.lines

        def add(line: int, texts: Sequence[Any]) -> bool:
            try:
                step, time = float(texts[step_at]), _decimal(texts[time_at])
                rank = file_rank if rank_at is None else _rank(texts[rank_at])
            except (ValueError, TypeError, IndexError, OverflowError):
                return False
            if not (0 <= step < _LARGEST_KEY and 0 <= rank < _LARGEST_KEY and 0 < time < math.inf):
                return False
            if step % 1 or rank % 1 or (len(texts) > width and any(map(str.strip, texts[width:]))):
                return False
            steps.append(step)
            ranks.append(rank)
            times.append(time)
            lines.append(line)
            return True

        return add

    def _add(self, line: int, cells: list[Cell]) -> None:
        layout, width = self.layout, len(self.layout.names)
        # Files that were joined end to end repeat their header.
        filled = [c for c in cells if c != ""]
        if filled == [name for name in layout.names if name != ""] or all(map(_is_rule, filled)):
            return
        if len(cells) > width:
            raise ValueError(f"has {len(cells)} cells, not {width}; write decimals with a point")
        cells = [*cells, *[""] * (width - len(cells))]
        row_number = self.steps[-1] + 1 if self.steps else 0
        step = row_number if layout.step is None else _whole(cells[layout.step], "step")
        rank = None if layout.rank is None else _whole(cells[layout.rank], "rank")
        for column, number in layout.times:
            time = cells[column]
            if len(layout.times) > 1 and time in MISSING:
                continue
            if isinstance(time, str) or not 0 < time < math.inf:
                raise ValueError(f"has {_shown(time)} for the time, which must be a positive number")
            self.steps.append(number if layout.step is None and rank is not None else step)
            self.ranks.append(number if rank is None else rank)
            self.times.append(time)
            self.lines.append(line)


def read_rows(lines: Iterator[str], time_column: str | None, file_rank: int | None) -> Rows:
    head = [line.translate(INVISIBLE) for line in islice(lines, _HEAD_LINES)]
    start = next((line.strip() for line in head if COMMENT.sub("", line).strip()), "")
    if re.match(r'\[?\s*\{\s*("|$)|\[$', start):
        layout, body = _json_table(chain(head, lines), start, time_column, file_rank)
    else:
        layout, first, delimiter = _find_header(head, time_column, file_rank)
        body = _split(enumerate(chain(head[first:], lines), first + 1), delimiter)
    rows = Rows(layout)
    rows.read(body)
    return rows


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
    layout = find_layout(list(map(cell, names)), _cells(list(first.values())), time_column, file_rank)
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


def _decimal(text: Any) -> float:
    return float(text.replace(",", ".") if isinstance(text, str) else text)


@lru_cache(maxsize=2**13)
def _rank(text: Any) -> float:
    """A rank, which may be written as rank3 or worker-3."""
    named = re.fullmatch(r"\s*(?:rank|worker|gpu|cuda)[ _:-]?(\d+)\s*", str(text), re.IGNORECASE)
    return float(named[1] if named else text)


def _cells(texts: Sequence[Any]) -> list[Cell]:
    cells = [_cell("" if text is None else str(text)) for text in texts]
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _cell(text: str) -> Cell:
    try:
        number = _decimal(text)
    except ValueError:
        return cell(text.translate(INVISIBLE).strip().rstrip(",;"))
    return number if math.isfinite(number) and number % 1 else cell(text)


def _is_rule(value: Cell) -> bool:
    return isinstance(value, str) and len(value) > 1 and not value.strip("-=:")


def _whole(value: Cell, name: str) -> int:
    if not isinstance(value, int) or not 0 <= value < _LARGEST_KEY:
        raise ValueError(f"has {_shown(value)} for the {name}, which must be a whole number, 0 or more")
    return value


def _shown(value: Cell) -> str:
    return "nothing" if value == "" else repr(value)

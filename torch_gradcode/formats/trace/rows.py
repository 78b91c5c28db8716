"""The rows of one trace file, from delimited text or JSON, checked in batches and kept in an array."""

import math
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, compress, islice, zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import totals
from ..table import (
    MISSING,
    Row,
    any_is,
    cell,
    doubt_thousands,
    filled,
    frame_records,
    may_have_comment,
    parse_json,
    parse_row,
    split_line,
    uncommented,
)
from .columns import REMEDY, NoLayout, TraceLayout, find_header, find_layout, is_header, refuse_summary

MAX_ROWS = 20_000_000

_MAX_NAMED = 5  # Bad rows in one message.
_HEAD_LINES = 5000  # More than a job has ranks, so that a trace repeats a rank within them.
_BATCH_LINES = 4096
_CORRECT = "Correct or remove it."
_CORRECT_ROWS = "correct or remove these rows:"
_RANK_NAME = re.compile(r"\s*(?:rank|worker|gpu|cuda)[ _:-]?(\d+)\s*", re.IGNORECASE)


class TraceRows:
    """The times of one file, in its own unit."""

    def __init__(self, layout: TraceLayout) -> None:
        self.layout = layout
        self._values = array("d")
        self._keys = len(layout.columns) - len(layout.times)  # how many columns hold the step and the rank
        #: Each bad row's fault. A row without a step or rank comes with its time, which may be a grand total.
        self._bad: list[tuple[str, float]] = []
        self.doubts: list[str] = []

    @property
    def table(self) -> NDArray[np.float64]:
        """A row for each time: its step, its rank, the time itself, and its line."""
        return np.frombuffer(self._values).reshape(-1, 4)

    def add_lines(self, lines: list[str], first: int, delimiter: str | None) -> None:
        """Add lines from number `first` on: all at once if they are plain numbers, or else one by one."""
        numbers = range(first, first + len(lines))
        if not self._keys:
            lines = ["" if totals.names_totals(line) else line for line in lines]
        values = _plain_values(lines, delimiter, self.layout)
        if values is not None and self._valid(values).all():
            self._append(values, np.array(numbers))
        else:
            self.add_rows([(at, split_line(at, uncommented(lines[at - first]), delimiter)) for at in numbers])

    def add_rows(self, rows: Sequence[tuple[int, Sequence[Any]]]) -> None:
        """Each row comes with its line's number."""
        layout = self.layout
        readers = [(at, _rank if at == layout.rank else _number) for at in layout.columns]
        values = np.array(
            [[read(row[at]) if at < len(row) else math.nan for _, row in rows] for at, read in readers]
        ).T
        valid = self._valid(values)
        kept = valid.all(axis=1) & np.array([not any(row[len(layout.names) :]) for _, row in rows])
        for at in np.flatnonzero(~kept).tolist():
            kept[at] = self._is_usable(parse_row(*rows[at]), values[at], valid[at])
        self._append(values[kept], np.array([line for line, _ in rows])[kept])

    def finish(self) -> None:
        """Leave out totals. Raise ValueError if other rows were bad, or there are none."""
        total = self.table[:, 2].sum() if len(self.table) > 2 else math.nan
        if bad := [fault for fault, time in self._bad if not math.isclose(time, total, rel_tol=1e-3)]:
            raise ValueError(listing(_CORRECT_ROWS, bad))
        if not self._values:
            raise ValueError(f"there are no rows of data. {REMEDY}")
        for axis, key in enumerate(("step", "rank")):
            if (found := totals.in_trace(self.table, axis)) and found.sure:
                self._values = array("d", self.table[self.table[:, axis] != found.at].tobytes())
            if found:
                outcome = "It was left out as totals" if found.sure else "If it holds totals, remove it"
                self.doubts.append(f"{key} {found.at} is the sum of the other {key}s. {outcome}.")

    def _valid(self, values: NDArray) -> NDArray[np.bool_]:
        keys, times = np.hsplit(values, [self._keys])
        whole = (keys >= 0) & (keys < 2**53) & (keys == keys.round())
        return np.hstack([whole, (times > 0) & (times < math.inf)])

    def _is_usable(self, row: Row, values: NDArray, valid: NDArray[np.bool_]) -> bool:
        """Whether to keep a row that has a bad or a further cell, as a wide row with a gap is kept.

        Rules, repeated headers and labelled totals are dropped. Any other fault is noted for `finish`.
        """
        layout, words = self.layout, filled(row)
        is_rule = all(isinstance(c, str) and len(c) > 1 and not c.strip("-=:") for c in words)
        # Files that were joined end to end repeat their header.
        if is_rule or words == filled(layout.names):
            return False
        keyless = not valid[: self._keys].all()
        if keyless and any(map(totals.names_totals, row[: max(layout.columns[: self._keys]) + 1])):
            return False
        if fault := next(self._faults(row, valid), None):
            self._bad.append((f"{row} has {fault}", keyless * np.nansum(values[self._keys :])))
            if len(self._bad) > _MAX_NAMED:
                raise ValueError(listing(_CORRECT_ROWS, (fault for fault, _ in self._bad)))
        return not fault

    def _faults(self, row: Row, valid: NDArray[np.bool_]) -> Iterator[str]:
        layout = self.layout
        if len(row) > len(layout.names):
            yield f"{len(row)} cells, not {len(layout.names)}; write decimals with a point"
        for at in compress(layout.columns, ~valid):
            value = row[at] if at < len(row) else ""
            shown = "nothing" if value == "" else repr(value)
            if at in (layout.step, layout.rank):
                key = "step" if at == layout.step else "rank"
                yield f"{shown} for the {key}, which must be a whole number, 0 or more"
            elif len(layout.times) == 1 or value not in MISSING:
                yield f"{shown} for the time, which must be a positive number"

    def _append(self, values: NDArray, lines: NDArray) -> None:
        layout, (keys, times) = self.layout, np.hsplit(values, [self._keys])
        present, named = ~np.isnan(times), np.array([number for _, number in layout.times])
        ranks = named if layout.rank is None else keys[:, -1:]
        if layout.step is not None:
            steps = keys[:, :1]
        elif layout.rank is not None:
            steps = named
        else:
            steps = (self._values[-4] if self._values else -1) + present.any(axis=1).cumsum()[:, None]
        table = np.stack(np.broadcast_arrays(steps, ranks, times, lines[:, None]), axis=-1)
        self._values.frombytes(table[present].tobytes())
        check_length(len(self.table))


def read_rows(lines: Iterator[str], time_column: str | None, file_rank: int | None, length: int) -> TraceRows:
    """The rows of one file. `length` is its number of lines, or 0 if that is unknown."""
    head = list(islice(lines, _HEAD_LINES))
    start = next((line.strip() for line in head if uncommented(line).strip()), "")
    if re.match(r'\[?\s*\{\s*("|$)|\[$', start):
        rows = _read_records(_json_records(chain(head, lines), start), time_column, file_rank)
    else:
        layout, above, delimiter = find_header(head, time_column, file_rank)
        check_length((length - above) * len(layout.times))
        rows, lines = TraceRows(layout), chain(head[above:], lines)
        if doubt := doubt_thousands(_time_texts(head, above, delimiter, layout), delimiter):
            rows.doubts.append(doubt)
        while batch := list(islice(lines, _BATCH_LINES)):
            rows.add_lines(batch, above + 1, delimiter)
            above += len(batch)
    rows.finish()
    return rows


def check_length(count: int) -> None:
    if count > MAX_ROWS:
        raise ValueError(
            f"The trace is past the limit of {MAX_ROWS:,} times. Keep fewer steps: a few hundred are enough."
        )


def listing(remedy: str, faults: Iterable[str]) -> str:
    named = list(islice(faults, _MAX_NAMED + 1))
    return "\n  ".join([remedy, *named[:_MAX_NAMED], *["and more"] * (len(named) > _MAX_NAMED)])


def _time_texts(head: list[str], above: int, delimiter: str | None, layout: TraceLayout) -> list[str]:
    """The times in the first rows, as they are written."""
    rows = (split_line(number, line, delimiter) for number, line in enumerate(head[above:], above + 1))
    texts = (row[at].strip() for row in rows for at, _ in layout.times if at < len(row))
    return [text for text in texts if text[:1].isdigit()]


def _plain_values(lines: list[str], delimiter: str | None, layout: TraceLayout) -> NDArray | None:
    """The layout's columns, parsed by numpy, if every line is a full row and they hold only numbers."""
    text = "\n".join(lines)
    cells = text.count(delimiter) + len(lines) if delimiter else len(text.split())
    if cells != len(layout.names) * len(lines) or may_have_comment(text):
        return None
    if delimiter not in (",", None) and "," in text:
        lines = [line.replace(",", ".") for line in lines]
    try:
        values = np.loadtxt(lines, delimiter=delimiter, usecols=layout.columns, quotechar='"', ndmin=2)
    except ValueError:
        return None
    return values if len(values) == len(lines) else None


def _number(text: Any) -> float:
    try:
        return float(text.replace(",", ".") if isinstance(text, str) else text)
    except (ValueError, TypeError, OverflowError):
        value = cell(str(text).strip().rstrip(",;"))
        return math.nan if isinstance(value, str) else value


def _rank(text: Any) -> float:
    """A rank, which may be written as rank3 or worker-3."""
    named = isinstance(text, str) and _RANK_NAME.fullmatch(text)
    return _number(named[1] if named else text)


def _read_records(
    records: Iterator[tuple[int, dict[str, Any]]], time_column: str | None, file_rank: int | None
) -> TraceRows:
    head = list(islice(records, _HEAD_LINES))
    if any(any_is(dict, record.values()) for _, record in head):
        head, records = [(at, _flat(x)) for at, x in head], ((at, _flat(x)) for at, x in records)
    first = next((record for _, record in head if is_header(list(record), file_rank)), head[0][1])
    refuse_summary(list(first), ([str(record.get(key)) for key in first] for _, record in head))
    layout = find_layout(list(map(cell, first)), parse_row(0, first.values()), time_column, file_rank)
    rows = TraceRows(replace(layout, label=layout.label.replace("column", "key", 1)))
    body = ((at, list(map(record.get, first))) for at, record in chain(head, records))
    while batch := list(islice(body, _BATCH_LINES)):
        rows.add_rows(batch)
    return rows


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """The record with its nested keys joined, so that {"time": {"step": 1}} becomes {"time.step": 1}."""
    inner = {
        f"{a}.{b}": x for a, group in record.items() if isinstance(group, dict) for b, x in group.items()
    }
    return {key: value for key, value in record.items() if not isinstance(value, dict)} | inner


def _json_records(lines: Iterator[str], start: str) -> Iterator[tuple[int, dict[str, Any]]]:
    # A line that is a whole object of plain values is a row. Anything else is one document.
    first = parse_json(start, "its first line", _CORRECT) if start[0] + start[-1] == "{}" else {}
    if all(isinstance(value, list | dict) for value in first.values()):
        yield from enumerate(_document_records(lines), 1)
        return
    for at, line in enumerate(lines, 1):
        if uncommented(line[:3]).strip():
            if not isinstance(record := parse_json(line, f"line {at}", _CORRECT), dict):
                raise ValueError(f"line {at} is no JSON object. {_CORRECT}")
            yield at, record


def _document_records(lines: Iterator[str]) -> list[dict[str, Any]]:
    content = parse_json("\n".join(lines), "it", _CORRECT)
    records = frame_records(content)
    if records is None and isinstance(content, dict) and all(isinstance(x, list) for x in content.values()):
        records = [dict(zip(content, values, strict=False)) for values in zip_longest(*content.values())]
    if not records:
        raise NoLayout
    return records

"""The rows of one trace file, checked and kept in arrays."""

import math
import re
from array import array
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codes.files.text import INVISIBLE, MISSING, Cell, Row, cell
from .trace_columns import REMEDY, Layout

MAX_ROWS = 20_000_000
MAX_NAMED = 5  # Bad rows in one message.
TOO_LONG = f"past the limit of {MAX_ROWS:,} times. Keep fewer steps: a few hundred are enough."

_LARGEST_KEY = 2**53

Numbered = Iterable[tuple[int, Sequence[Any]]]  # each row's line number and raw cells


class Rows:
    """The times of one file, in its own unit."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.steps, self.ranks, self.times, self.lines = array("d"), array("d"), array("d"), array("I")
        self._bad: list[str] = []

    def add_table(self, table: NDArray, first_line: int) -> bool:
        """Add the layout's columns of consecutive lines at once, or nothing if any value is amiss."""
        layout, count = self.layout, len(self.layout.times)
        keys, times = table[:, :-count], table[:, -count:]
        if not ((keys >= 0) & (keys < _LARGEST_KEY) & (keys == keys.round())).all():
            return False
        if not ((times > 0) & (times < math.inf)).all():
            return False
        numbers, offsets = np.array([number for _, number in layout.times]), np.arange(len(table))[:, None]
        ranks = numbers if layout.rank is None else keys[:, -1:]
        if layout.step is not None:
            steps = keys[:, :1]
        else:
            steps = self._next_step() + offsets if layout.rank is None else numbers
        columns = (
            (self.steps, steps),
            (self.ranks, ranks),
            (self.times, times),
            (self.lines, first_line + offsets),
        )
        for column, values in columns:
            column.frombytes(np.broadcast_to(values, times.shape).astype(column.typecode).tobytes())
        if len(self.times) > MAX_ROWS:
            self.check()
        return True

    def add_each(self, rows: Numbered) -> None:
        add_plain = self._plain_adder()
        for line, texts in rows:
            if not add_plain(line, texts):
                cells = parse_cells(texts)
                try:
                    self._add(line, cells)
                except ValueError as problem:
                    self._bad.append(f"{Row(f'line {line}', cells)} {problem}")
            if len(self._bad) > MAX_NAMED or len(self.times) > MAX_ROWS:
                self.check()

    def check(self) -> None:
        """Raise ValueError if rows were bad, or there are too many or none."""
        if self._bad:
            more = ["and more"] if len(self._bad) > MAX_NAMED else []
            raise ValueError("\n  ".join(["correct or remove these rows:", *self._bad[:MAX_NAMED], *more]))
        if len(self.times) > MAX_ROWS:
            raise ValueError(f"it is {TOO_LONG}")
        if not self.times:
            raise ValueError(f"there are no rows of data. {REMEDY}")

    def _next_step(self) -> float:
        return self.steps[-1] + 1 if self.steps else 0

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
        step = self._next_step() if layout.step is None else _whole(cells[layout.step], "step")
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


def _decimal(text: Any) -> float:
    return float(text.replace(",", ".") if isinstance(text, str) else text)


@lru_cache(maxsize=2**13)
def _rank(text: Any) -> float:
    """A rank, which may be written as rank3 or worker-3."""
    named = re.fullmatch(r"\s*(?:rank|worker|gpu|cuda)[ _:-]?(\d+)\s*", str(text), re.IGNORECASE)
    return float(named[1] if named else text)


def parse_cells(texts: Sequence[Any]) -> list[Cell]:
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

"""Designs in JSON: lists of lists, under a key or bare, and data frames as pandas writes them."""

import json
import math
from typing import Any

from .literals import flatten, numbered
from .text import UNDECODABLE, Cell, Row, cell, option

_EXAMPLE = 'Write {"blocks": [[0, 1], [1, 2], [0, 2]]}.'


def parse_json(text: str) -> Any:
    try:
        lines = [line.strip() for line in text.splitlines() if line.strip()]
        one_record_a_line = len(lines) > 1 and all(line[0] + line[-1] == "{}" for line in lines)
        return json.loads(f"[{','.join(lines)}]" if one_record_a_line else text)
    except (json.JSONDecodeError, RecursionError) as problem:
        remedy = _EXAMPLE
        if UNDECODABLE in text:
            remedy = f"It is not UTF-8 either, so try naming the encoding: {option('encoding', 'cp932')}."
        raise ValueError(f"it is not valid JSON ({problem}). {remedy}") from None


def frame_records(content: Any) -> list[dict[str, Any]] | None:
    """The rows of a data frame that was saved as records, split, table, or pandas' default of columns."""
    if isinstance(content, dict) and isinstance(content.get("data"), list):
        if isinstance(content.get("columns"), list) and _all(content["data"], list):
            return [dict(zip(map(str, content["columns"]), row, strict=False)) for row in content["data"]]
        content = content["data"]
    elif isinstance(content, dict) and _all(list(content.values()), dict):
        labels = dict.fromkeys(label for column in content.values() for label in column)
        return [{name: column.get(label) for name, column in content.items()} for label in labels] or None
    return content if _all(content, dict) else None


def json_rows(content: Any, format: str | None) -> tuple[list[Row], Row | None, str | None]:
    """The rows, a data frame's header, and the format if it is given or a key names it."""
    if isinstance(content, dict):
        # A matrix comes first, since blocks beside it lack its coefficients.
        keys = [format] if format in ("matrix", "blocks") else ["matrix", "blocks"]
        if key := next((key for key in keys if content.get(key) is not None), None):
            return _rows(content[key], "block" if key == "blocks" else "row"), None, format or key
    if records := frame_records(content):
        return *_frame_rows(records), format
    if isinstance(content, dict):
        tables = [value for value in content.values() if _all(value, list)]
        if len(tables) != 1 and (tables or len(content) < 3 or not _all(list(content.values()), list)):
            raise ValueError(f"it has no key {' or '.join(map(repr, keys))}. {_EXAMPLE}")
        content = tables[0] if tables else content
    return _rows(content, "row"), None, format


def _frame_rows(records: list[dict[str, Any]]) -> tuple[list[Row], Row | None]:
    names = list(dict.fromkeys(name for record in records for name in record))
    listing = [name for name in names if all(isinstance(record.get(name), list) for record in records)]
    if len(listing) == 1:
        return _rows([record[listing[0]] for record in records], "row"), None
    lists = [["" if record.get(name) is None else record[name] for name in names] for record in records]
    if any(isinstance(value, list | dict) for row in lists for value in row):
        raise ValueError(f"its records hold several lists, so which are the blocks is unclear. {_EXAMPLE}")
    return numbered([[cell(str(value)) for value in row] for row in lists]), Row(
        "the header", list(map(cell, names))
    )


def _all(values: Any, kind: type) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(value, kind) for value in values)


def _rows(lists: Any, noun: str) -> list[Row]:
    if isinstance(lists, dict):
        lists = list(lists.values())
    if not _all(lists, list):
        raise ValueError(f"it must hold a list of lists. {_EXAMPLE}")
    if all(_all(group, list) for group in lists):
        groups = [[_cells(x, f"{noun} {number}") for x in group] for number, group in enumerate(lists)]
        return numbered(flatten(groups), noun)
    return numbered([_cells(values, f"{noun} {number}") for number, values in enumerate(lists)], noun)


def _cells(values: list[Any], where: str) -> list[Cell]:
    for value in values:
        if not (
            math.isfinite(value) if isinstance(value, float) else isinstance(value, str | int) and value != ""
        ):
            raise ValueError(f"{where} holds {value!r}. Use only numbers and names.")
    return [cell(str(value)) for value in values]

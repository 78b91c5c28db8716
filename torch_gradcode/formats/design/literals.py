"""Designs written as lists of lists, in JSON or in the syntax of GAP, Python, Sage, R, Magma or MATLAB."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ..table import Cell, cell, columns_of, flat, frame_records, is_distinct, is_list_of, parse_json
from .blocks import is_incomplete_design

Lists = list[list[Cell]]

_EXAMPLE = 'Write {"blocks": [[0, 1], [1, 2], [0, 2]]}.'
_TOKEN = re.compile(
    r"""(?P<key>(?:[\w.]+|"[^"\n]*"|'[^'\n]*')\s*(?::=|<-|=|:(?!\d)))"""
    r"""|(?P<open>(?:[A-Za-z_][\w.]*)?[\[({])|(?P<close>[\])}])"""
    r"""|(?P<atom>"[^"\n]*"|'[^'\n]*'|[^\s,;\[\](){}]+)"""
)
_DESIGN_KEYS = ("blocks", "design")
_MOST_DEPTH = 20


@dataclass
class _List:
    """What stands between a pair of brackets of any kind."""

    key: str = ""  # what it is assigned to
    call: str = ""  # the function whose arguments it holds
    items: list["Cell | _List"] = field(default_factory=list)
    settings: dict[str, Cell] = field(default_factory=dict)  # such as nrow = 7

    @property
    def lists(self) -> list["_List"]:
        return [item for item in self.items if isinstance(item, _List)]

    @property
    def cells(self) -> list[Cell]:
        return [item for item in self.items if not isinstance(item, _List)]

    @property
    def size(self) -> int:
        return len(self.cells) + sum(inner.size for inner in self.lists)

    @property
    def is_table(self) -> bool:
        return len(self.items) > 1 and not self.cells and not any(inner.lists for inner in self.lists)


def read_json(text: str, format: str | None) -> tuple[Lists, list[Cell], str | None]:
    """The lists, a data frame's header, and the format if it is given or a key names it."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    one_record_a_line = len(lines) > 1 and all(line[0] + line[-1] == "{}" for line in lines)
    content = parse_json(f"[{','.join(lines)}]" if one_record_a_line else text, "it", _EXAMPLE)
    # A matrix comes first, since blocks beside it lack its coefficients.
    keys = [format] if format in ("matrix", "blocks") else ["matrix", "blocks"]
    if isinstance(content, dict) and (
        key := next((key for key in keys if content.get(key) is not None), None)
    ):
        return _json_lists(content[key], "block" if key == "blocks" else "row"), [], format or key
    if records := frame_records(content):
        return *_frame_lists(records), format
    if isinstance(content, dict):
        # Without a known key, either one key holds the list of blocks, or each key names one block.
        tables = [value for value in content.values() if is_list_of(list, value)]
        if len(tables) != 1 and (tables or len(content) < 3 or not is_list_of(list, list(content.values()))):
            raise ValueError(f"it has no key {' or '.join(map(repr, keys))}. {_EXAMPLE}")
        content = tables[0] if tables else content
    return _json_lists(content, "row"), [], format


def _frame_lists(records: list[dict[str, Any]]) -> tuple[Lists, list[Cell]]:
    names = list(dict.fromkeys(flat(records)))
    listing = [name for name in names if all(isinstance(record.get(name), list) for record in records)]
    if len(listing) == 1:
        return _json_lists([record[listing[0]] for record in records], "row"), []
    lists = [["" if record.get(name) is None else record[name] for name in names] for record in records]
    if any(isinstance(value, list | dict) for value in flat(lists)):
        raise ValueError(f"its records hold several lists, so which are the blocks is unclear. {_EXAMPLE}")
    return [list(map(cell, row)) for row in lists], list(map(cell, names))


def _json_lists(content: Any, noun: str) -> Lists:
    lists = list(content.values()) if isinstance(content, dict) else content
    if not is_list_of(list, lists):
        raise ValueError(f"it must hold a list of lists. {_EXAMPLE}")
    if all(is_list_of(list, group) for group in lists):
        return _flatten([[_json_cells(x, f"{noun} {at}") for x in group] for at, group in enumerate(lists)])
    return [_json_cells(values, f"{noun} {at}") for at, values in enumerate(lists)]


def _json_cells(values: list[Any], where: str) -> list[Cell]:
    for x in values:
        if not (math.isfinite(x) if isinstance(x, float) else isinstance(x, str | int) and x != ""):
            raise ValueError(f"{where} holds {x!r}. Use only numbers and names.")
    return list(map(cell, values))


def read_literal(text: str) -> tuple[Lists, list[Cell]] | None:
    """The list of lists that the text consists of, and a data frame's header."""
    if text.count("</blocks>") > 1:
        raise ValueError("it holds several designs. Keep only one.")
    if blocks := re.findall(r"<block>((?:\s*<z>\d+</z>)+)\s*</block>", text):  # as GAP exports designs in XML
        return [list(map(cell, re.findall(r"\d+", block))) for block in blocks], []
    return _read_nested(text) or _read_matlab(text)


def _read_matlab(text: str) -> tuple[Lists, list[Cell]] | None:
    """A matrix such as `A = [1 2; 3 4]`, if it is the only one and holds most of the text's numbers."""
    matrices = [m for m in re.findall(r"\[([^\[\](){}]*)\]", text) if re.search(r"\d[\s,]*[;\n]\s*[-\d]", m)]
    if len(matrices) != 1 or 2 * len(re.findall(r"\d+", matrices[0])) <= len(re.findall(r"\d+", text)):
        return None
    rows = (re.findall(r"[^\s,]+", row) for row in re.split(r"[;\n]", matrices[0]))
    return [list(map(cell, row)) for row in rows if row], []


def _read_nested(text: str) -> tuple[Lists, list[Cell]] | None:
    root = _parse(text) if re.search(r"[\[({]", text) else None
    if root is None:
        return None
    found = list(_tables(root))
    if not found and re.search(r"\d[\])}][ ,;]*[\[({] *\w", text) and not re.search(r"\[ *,|,\]", text):
        # Several blocks to a line, with no brackets around them all.
        loose = _List(items=[inner for inner in root.lists if not inner.call])
        found = [(loose, [block.cells for block in loose.lists])] if loose.is_table else []
    found = [each for each in found if each[0].key.lower() in _DESIGN_KEYS] or found
    # Brackets in a title do not make the table below it a program.
    if not found or len(root.cells) > 2 * max(table.size for table, _ in found):
        return None
    if any(rows != found[0][1] for _, rows in found):
        raise ValueError(
            f"it holds {len(found)} lists of lists. Keep only the design's, or name it 'blocks'."
        )
    table, lists = found[0]
    if sum(isinstance(c, int) for c in root.cells) > table.size:
        return None
    if "data.frame" in text and all(inner.key for inner in table.lists):
        return columns_of(lists), [inner.key for inner in table.lists]
    return columns_of(lists) if table.call == "cbind" else lists, []


def _flatten(groups: list[Lists]) -> Lists:
    """Three levels of lists are parallel classes of blocks, or blocks of points with coordinates."""
    members = list(map(flat, groups))
    if all(is_distinct(points) and set(points) == set(members[0]) for points in members):
        return flat(groups)
    blocks: Lists = [[f"({' '.join(map(str, point))})" for point in group] for group in groups]
    if not is_incomplete_design(blocks):
        raise ValueError("its lists are three deep, as for several designs. Keep a single list of blocks.")
    return blocks


def _parse(text: str) -> _List | None:
    """The text as a tree of brackets. None if they do not match, or are nested too deep."""
    # Reduce np.int64(3) and R's 3L to 3, set([1, 2]) to [1, 2], and ranges such as [1 .. 3] or 1:3 to lists.
    text = re.sub(r"\b(?:np|numpy)\.(?:u?int|float|str|bool)\w*\(([^()\[]*)\)", r"\1", text)
    text = re.sub(
        r"\b(?:frozenset|set|Set|array)\(\s*([\[{][^\[\]{}()]*[\]}])(?:, dtype=\w+)?\s*\)", r"\1", text
    )
    text = re.sub(r"\b(\d+)L\b", r"\1", text)
    text = re.sub(r"\[\s*(\d{1,4})(?:,\s*(\d{1,4}))?\s*\.\.\s*(\d{1,4})\s*\]", _expand_range, text)
    if re.search(r"\bc\(", text):
        text = re.sub(r"\b(\d{1,4})():(\d{1,4})\b", _expand_range, text)
    stack, key = [_List()], ""
    for token in _TOKEN.finditer(text):
        word, kind = token[0], token.lastgroup
        if kind == "open":
            inner = _List(key, word[:-1])
            stack[-1].items.append(inner)
            stack.append(inner)
        elif kind == "close":
            stack.pop()
        elif kind == "atom" and key and len(stack) > 1:
            stack[-1].settings[key] = cell(word)
        elif kind == "atom":
            stack[-1].items.append(cell(word))
        if not 0 < len(stack) < _MOST_DEPTH:
            return None
        key = word.rstrip(":=<- \t\n").strip("\"'") if kind == "key" else ""
    return stack[0] if len(stack) == 1 else None


def _expand_range(found: re.Match[str]) -> str:
    first, last = int(found[1]), int(found[3])
    stride = int(found[2] or first + 1) - first
    return str(list(range(first, last + 1, max(stride, 1))))


def _tables(outer: _List) -> Iterator[tuple[_List, Lists]]:
    """Each list of lists in the tree, with its rows."""
    for each in outer.lists:
        if (matrix := _r_matrix(each)) is not None:
            yield each, matrix
        elif each.is_table:
            yield each, [inner.cells for inner in each.lists]
        elif len(each.items) > 1 and not each.cells and all(x.is_table and not x.key for x in each.lists):
            yield each, _flatten([[block.cells for block in group.lists] for group in each.lists])
        else:
            yield from _tables(each)


def _r_matrix(call: _List) -> Lists | None:
    """R's `matrix(c(...), nrow = 7)` and `structure(c(...), dim = c(7, 3))`, which fill by column."""
    if call.call not in ("matrix", "structure") or not call.lists or call.lists[0].call != "c":
        return None
    values, settings = call.lists[0].cells, call.settings
    shape = next((inner.cells for inner in call.lists if inner.key in ("dim", ".Dim")), call.cells)
    height, width = settings.get("nrow", shape[0] if shape else None), settings.get("ncol")
    if height is None and isinstance(width, int) and width > 0:
        height = len(values) // width
    if call.lists[0].lists or not isinstance(height, int) or height < 1 or len(values) % height:
        return None
    width = len(values) // height
    if settings.get("byrow", shape[2] if len(shape) > 2 else 0) in (1, "T"):
        return [values[row * width : (row + 1) * width] for row in range(height)]
    return [values[row::height] for row in range(height)]

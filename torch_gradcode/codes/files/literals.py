"""Designs written as lists of lists, in the syntax of GAP, Python, Sage, R, Magma or MATLAB."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from .balance import is_incomplete_design
from .text import Cell, Lines, Row, cell, columns_of

_TOKEN = re.compile(
    r"""(?P<key>(?:[\w.]+|"[^"\n]*"|'[^'\n]*')\s*(?::=|<-|=|:(?!\d)))"""
    r"""|(?P<open>(?:[A-Za-z_][\w.]*)?[\[({])|(?P<close>[\])}])"""
    r"""|(?P<atom>"[^"\n]*"|'[^'\n]*'|[^\s,;\[\](){}]+)"""
)
_DESIGN_KEYS = ("blocks", "design")
_MOST_DEPTH = 20


@dataclass
class _List:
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


def join_continued(text: str) -> str:
    """GAP breaks a long number with a backslash, and MATLAB a long line with dots."""
    return re.sub(r"(?<=\w)\\\r?\n(?=\w)|(?<=[\d,;\[])( *)\.{3}[ \t]*\r?\n(?=[ \t]*[\d\]])", r"\1", text)


def read_matlab(lines: Lines) -> list[Row] | None:
    """The rows of `A = [1 2; 3 4]`, if that is what the text consists of."""
    text = "\n".join(lines.values())
    matrices = [
        m for m in re.finditer(r"\[([^\[\](){}]*)\]", text) if re.search(r"\d[\s,]*[;\n]\s*[-\d]", m[1])
    ]
    if len(matrices) != 1 or 2 * len(re.findall(r"\d+", matrices[0][1])) <= len(re.findall(r"\d+", text)):
        return None
    rows = (re.findall(r"[^\s,]+", row) for row in re.split(r"[;\n]", matrices[0][1]))
    return numbered([list(map(cell, row)) for row in rows if row])


def read_literal(lines: Lines) -> tuple[list[Row], Row | None] | None:
    """The rows of the list of lists that the text consists of, and a data frame's header."""
    text = "\n".join(lines.values())
    if text.count("</blocks>") > 1:
        raise ValueError("it holds several designs. Keep only one.")
    if blocks := re.findall(r"<block>((?:\s*<z>\d+</z>)+)\s*</block>", text):  # as GAP exports designs in XML
        return numbered([list(map(cell, re.findall(r"\d+", block))) for block in blocks]), None
    root = _parse(text) if re.search(r"[\[({]", text) else None
    if root is None:
        return None
    found = list(_tables(root))
    if not found and re.search(r"\d[\])}][ ,;]*[\[({] *\w", text) and not re.search(r"\[ *,|,\]", text):
        found = _loose_blocks(root)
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
    rows = numbered(lists)
    if "data.frame" in text and all(inner.key for inner in table.lists):
        return numbered(columns_of(rows)), Row("the header", [inner.key for inner in table.lists])
    return (numbered(columns_of(rows)) if table.call == "cbind" else rows), None


def numbered(lists: list[list[Cell]], noun: str = "row") -> list[Row]:
    return [Row(f"{noun} {number}", cells) for number, cells in enumerate(lists)]


def flatten(groups: list[list[list[Cell]]]) -> list[list[Cell]]:
    """Three levels of lists are parallel classes of blocks, or blocks of points with coordinates."""
    members = [[point for block in group for point in block] for group in groups]
    if all(len(points) == len(set(points)) and set(points) == set(members[0]) for points in members):
        return [block for group in groups for block in group]
    blocks: list[list[Cell]] = [[f"({' '.join(map(str, point))})" for point in group] for group in groups]
    if not is_incomplete_design(blocks):
        raise ValueError("its lists are three deep, as for several designs. Keep a single list of blocks.")
    return blocks


def _parse(text: str) -> _List | None:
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


def _tables(outer: _List) -> Iterator[tuple[_List, list[list[Cell]]]]:
    for each in outer.lists:
        if (matrix := _r_matrix(each)) is not None:
            yield each, matrix
        elif each.is_table:
            yield each, [inner.cells for inner in each.lists]
        elif len(each.items) > 1 and not each.cells and all(x.is_table and not x.key for x in each.lists):
            yield each, flatten([[block.cells for block in group.lists] for group in each.lists])
        else:
            yield from _tables(each)


def _loose_blocks(root: _List) -> list[tuple[_List, list[list[Cell]]]]:
    """Blocks in brackets, several to a line, with no brackets around them all."""
    blocks = [inner for inner in root.lists if not inner.call]
    table = _List(items=list(blocks))
    return [(table, [block.cells for block in blocks])] if table.is_table else []


def _r_matrix(call: _List) -> list[list[Cell]] | None:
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

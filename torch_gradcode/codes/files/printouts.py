"""Undoing what consoles and typesetting do to a table: prompts, indices, wrapping, and run-together cells."""

import re
from collections import Counter

from .balance import is_incomplete_design, repeats_a_point
from .text import MISSING, Cell, Lines, Row, cell, name_shape

_DECORATION = re.compile(
    r"\s*((gap>|sage:|>{1,3}|julia>|octave:\d+>|In \[\d+\]:)(\s.*)?"  # a prompt
    r"|\[\d+ rows x \d+ columns\]|(Name: .*)?dtype: \w+"  # pandas' footers
    r"|\\(begin|end)\{.*|\\(hline|\w+rule)|[-=+:| ]*---[-=+:| ]*\||\|[-=+:| ]*-:?\s*\||-{3,}=*)\s*"  # rules
)
_ELLIPSIS = re.compile(r"(^|[\s,\[])(\.{3}|\u2026|\u22ee)($|[\s,\]])|^\s*:\s+:\s*$|reached .*max\.print")
_PANEL = re.compile(r"\s*Columns? \d+( (through|to|and) \d+)?:?\s*")


def refuse_abridged(lines: Lines) -> None:
    """A console leaves out the middle of a large table."""
    for at, line in lines.items():
        if _ELLIPSIS.search(line) and not re.search(r"[^\W\d]{4}.*(\.{3}|\u2026)\s*$", line):
            raise ValueError(
                f"line {at} leaves out part of the table. Save all of it, as numpy.savetxt, "
                "DataFrame.to_csv and write.csv do."
            )


def plain_lines(lines: Lines) -> Lines:
    """Lines with nothing but a table's cells."""
    signs = all(re.fullmatch(r"[-+\s]+", line) for line in list(lines.values())[-3:])
    lines = {at: line for at, line in lines.items() if signs or not _DECORATION.fullmatch(line)}
    lines = _join_r_vectors(_r_element(lines))
    latex = 2 * sum("&" in line and "\\\\" in line for line in lines.values()) > len(lines)
    for at, line in lines.items():
        line = re.sub(r"\[ *(\d+),\]", r"row\1", re.sub(r"\[, *(\d+)\]", r"column\1", line))
        line = re.sub(r"\s*\\+(\s*\\hline)?\s*$", "", line)
        lines[at] = line.replace("&", ";") if latex else line
    return _join_matlab_panels(lines)


def _r_element(lines: Lines) -> Lines:
    """Of a list that R printed, the element that holds the design."""
    starts = [at for at, line in lines.items() if re.fullmatch(r"\$\S+\s*", line)]
    for start, end in zip(starts, [*starts[1:], max(lines, default=0) + 1], strict=False):
        if lines[start].strip().lower() in ("$design", "$sketch"):
            return {at: line for at, line in lines.items() if start < at < end}
    return lines


def _join_r_vectors(lines: Lines) -> Lines:
    """R prints each block of a list under its name, and starts each line with an index."""
    if not any(re.match(r"\s*\[1\] ", line) for line in lines.values()):
        return lines
    joined: Lines = {}
    for at, line in lines.items():
        vector = re.match(r"\s*\[(\d+)\] (.*)", line)
        if vector and vector[1] != "1" and joined:
            joined[next(reversed(joined))] += " " + vector[2]
        elif not re.fullmatch(r"(\[\[\d+\]\]|\$\S+)+\s*|Levels: .*", line):
            joined[at] = vector[2] if vector else line
    return joined


def _join_matlab_panels(lines: Lines) -> Lines:
    panels: list[Lines] = [{}]
    for at, line in lines.items():
        if _PANEL.fullmatch(line):
            panels.append({})
        else:
            panels[-1][at] = line
    if len({len(panel) for panel in panels[1:]}) != 1:
        return lines
    rows = zip(*(panel.values() for panel in panels[1:]), strict=True)
    return panels[0] | dict(zip(panels[1], map(" ".join, rows), strict=True))


def join_panels(rows: list[Row]) -> list[Row]:
    """R and pandas wrap a wide table into panels, each with its own header and the same row labels."""
    for start in range(min(len(rows) - 1, 4)):
        labels = [row.cells[0] for row in rows[start + 1 :]]
        tops = [at for at, row in enumerate(rows[:-1]) if at >= start and rows[at + 1].cells[0] == labels[0]]
        tops = [at for at in tops if len(rows[at].cells) == len(rows[at + 1].cells) - 1]
        panels = [rows[top:end] for top, end in zip(tops, [*tops[1:], len(rows)], strict=False)]
        sides = {tuple(row.cells[0] for row in panel[1:]) for panel in panels}
        if len(panels) < 2 or tops[0] != start or len(sides) > 1 or repeats_a_point(list(sides)):
            continue
        header = [c for panel in panels for c in panel[0].cells]
        if len(panels[0]) > 2 and len(set(header)) == len(header):
            body = [
                Row(
                    parts[0].where,
                    [parts[0].cells[0], *(c for part in parts for c in part.cells[1:])],
                    parts[0].line,
                )
                for parts in zip(*(panel[1:] for panel in panels), strict=True)
            ]
            return [*rows[:start], Row(rows[start].where, header, rows[start].line), *body]
    return rows


def spread_characters(lines: Lines) -> Lines:
    """Put spaces between cells of one character that were run together, as in 0110, +--+ or ABD."""
    words = [word for line in lines.values() for word in re.findall(r"[^\s,;]+", line)]
    if len(words) > len(lines) and len(set(words)) == len(words) and _are_blocks(words):
        return {at: " ".join(word) for at, word in enumerate(words, min(lines))}
    strings = {at: line.strip().strip('"') for at, line in lines.items()}
    strings = {at: line for at, line in strings.items() if re.fullmatch(r"[0-9A-Za-z+.-]{2,}", line)}
    if 2 * len(strings) <= len(lines):
        return lines
    width = Counter(map(len, strings.values())).most_common(1)[0][0]
    table = [line for line in strings.values() if len(line) == width]
    alphabet = set("".join(table))
    marks = len(table) > 1 and any(alphabet <= set(pair) for pair in ("01", "+-", "1-", "1."))
    if not (marks or _are_blocks(table) or _are_blocks(["".join(c) for c in zip(*table, strict=True)])):
        return lines
    # A short number above the table is one of its sizes.
    first = next(at for at, line in strings.items() if len(line) == width)
    return lines | {at: " ".join(line) for at, line in strings.items() if at >= first}


def _are_blocks(words: list[str]) -> bool:
    return all(word.isalnum() for word in words) and is_incomplete_design(words)


def _points(block: str) -> list[Cell]:
    return [cell(point) for point in re.findall(r"[^\s,;|\[\]{}()-]+", block)]


def plain_cells(rows: list[Row]) -> list[Row]:
    """The body without padding, with 0 for GAP's dots, and with a block in a single cell spread out."""
    cells = {c for row in rows for c in row.cells}
    if any(cells == {mark, "."} for mark in (1, "x", "X", "*")):
        return [Row(row.where, [int(c != ".") for c in row.cells], row.line) for row in rows]
    if all(isinstance(c, str) for c in cells):
        spread = [Row(row.where, _points(str(c))) for row in rows for c in row.cells]
        points = [point for block in spread for point in block.cells]
        # Unlike the words of a name, points are all numbers or all of one series.
        listed = len(spread) == len(rows) and len(set(map(name_shape, points))) == 1
        if len(points) >= 2 * len(spread) and (listed or is_incomplete_design([x.cells for x in spread])):
            return spread
    padded = any(row.cells and row.cells[-1] in MISSING for row in rows)
    if not padded or is_incomplete_design([row.cells for row in rows]):
        return rows
    ends = [max((at + 1 for at, c in enumerate(row.cells) if c not in MISSING), default=0) for row in rows]
    return [Row(row.where, row.cells[:end]) for row, end in zip(rows, ends, strict=True)]

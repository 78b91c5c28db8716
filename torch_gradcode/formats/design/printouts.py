"""Undoing what consoles and typesetting do to a table: prompts, indices, wrapping, and run-together cells."""

import re
from itertools import islice, product

import numpy as np
from numpy.typing import NDArray

from ...designs.limits import check_entries
from ..table import (
    MISSING,
    SPREADSHEET_ERROR,
    Row,
    cell,
    find_delimiter,
    flat,
    is_distinct,
    is_filled,
    option,
    parse_line,
    shapes_of,
    trimmed,
    uncommented,
)
from .blocks import is_incomplete_design, points_of, repeats_a_point, usual_width

Lines = dict[int, str]  # by their numbers in the file

_DECORATION = re.compile(
    r"\s*((gap>|sage:|>{1,3}|julia>|octave:\d+>|In \[\d+\]:)(\s.*)?"  # a prompt
    r"|\[\d+ rows x \d+ columns\]|(Name: .*)?dtype: \w+"  # pandas' footers
    r"|\\(begin|end)\{.*|\\(hline|\w+rule)|[-=+:| ]*---[-=+:| ]*\||\|[-=+:| ]*-:?\s*\||-{3,}=*)\s*"  # rules
)
_ELLIPSIS = re.compile(r"(^|[\s,\[])(\.{3}|\u2026|\u22ee)($|[\s,\]])|^\s*:\s+:\s*$|reached .*max\.print")
_PANEL = re.compile(r"\s*Columns? \d+( (through|to|and) \d+)?:?\s*")
_COORDINATE = re.compile(r"\s*\((\d{1,9}),( ?)(\d{1,9})\)\s+([-+]?\d+\.?\d*(?:e[-+]?\d+)?|True)\s*")
_MODULUS = re.compile(r"\(?\bmod(?:ulo)?\s*(\d{1,9})\b\)?", re.IGNORECASE)
# GAP breaks a long number with a backslash, and MATLAB a long line with dots.
_CONTINUED = re.compile(r"(?<=\w)\\\n(?=\w)|(?<=[\d,;\[])( *)\.{3}[ \t]*\n(?=[ \t]*[\d\]])")
# Blocks that share a line: 124, or 1,2,4 and 1-2-4 between spaces, or 1 2 4 and 1, 2, 4 between marks.
_INLINE_BLOCKS = (r"\w\w+", r"\w+(?:[,-]\w+)+", r"\w+(?: \w+)+", r"\w+(?:, \w+)+")


def filled_lines(text: str) -> Lines:
    """The lines that hold anything but a comment."""
    lines = {}
    for number, line in enumerate(_CONTINUED.sub(r"\1", text).splitlines(), 1):
        if broken := SPREADSHEET_ERROR.search(line):
            raise ValueError(f"line {number} holds the spreadsheet error {broken[0]}. Correct that cell.")
        if is_filled(line := uncommented(line)):
            lines[number] = line
    return lines


def take_modulus(lines: Lines) -> tuple[Lines, int | None]:
    """The lines without a remark such as "(mod 13)", and its number."""
    moduli = {int(found) for line in lines.values() for found in _MODULUS.findall(line)}
    if len(moduli) != 1:
        return lines, None
    return {at: _MODULUS.sub("", line) for at, line in lines.items()}, moduli.pop()


def refuse_abridged(lines: Lines) -> None:
    """Refuse a table whose middle a console has left out. A sentence that ends in dots is no such gap."""
    for at, line in lines.items():
        if _ELLIPSIS.search(line) and not re.search(r"[^\W\d]{4}.*(\.{3}|\u2026)\s*$", line):
            raise ValueError(
                f"line {at} leaves out part of the table. Save all of it, as numpy.savetxt, "
                "DataFrame.to_csv and write.csv do."
            )


def refuse_catalogue(lines: Lines) -> None:
    """Refuse a file with a whole design on each line. Its lines would otherwise pass for blocks."""
    firsts: dict[frozenset, tuple[int, list]] = {}
    for (at, line), pattern in product(islice(lines.items(), 30), _INLINE_BLOCKS):
        if re.search(r"[\[({]\s*[\[({]", line):
            return  # Nested lists say where a design ends.
        found = [text if text.isalnum() else re.findall(r"\w+", text) for text in re.findall(pattern, line)]
        # The line may start with the design's name.
        for blocks in filter(is_incomplete_design, (found, found[1:])):
            first, design = firsts.setdefault(frozenset(points_of(blocks)), (at, blocks))
            if design != blocks:
                raise ValueError(
                    f"lines {first} and {at} each hold a whole design. Keep only one, or write a block a "
                    f"line and pass {option('format', 'blocks')}."
                )


def read_coordinates(lines: Lines) -> NDArray | None:
    """A sparse matrix as printed: "(0, 4)  1" by scipy, which counts from 0, or "(1,5)  1" by MATLAB."""
    entries = {at: found for at, line in lines.items() if (found := _COORDINATE.fullmatch(line))}
    if 2 * len(entries) <= len(lines):
        return None
    if stray := [at for at in lines if at > min(entries) and at not in entries]:
        raise ValueError(
            f"line {stray[0]} is unlike the entries above it. Write it as '(row, column) value'."
        )
    places = np.array([(int(entry[1]), int(entry[3])) for entry in entries.values()])
    if places.min() > 0 and not entries[min(entries)][2]:
        places -= 1
    stated = re.search(r"shape \((\d{1,9}), (\d{1,9})\)", "".join(lines.values()))
    shape = np.maximum(places.max(axis=0) + 1, (int(stated[1]), int(stated[2])) if stated else 0).tolist()
    check_entries("the matrix", *shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, tuple(places.T), [float(entry[4].replace("True", "1")) for entry in entries.values()])
    return matrix


def read_rows(lines: Lines) -> list[Row]:
    """Rows of cells, without an empty margin."""
    lines = _spread_characters(_bare_lines(_plain_lines(lines)))
    delimiter = find_delimiter(list(lines.values()))
    rows = [row for at, line in lines.items() if (row := parse_line(at, line, delimiter))]
    margin = min((next(i for i, c in enumerate(row) if c != "") for row in rows), default=0)
    return _join_panels([row.holding(row[margin:]) for row in rows])


def _bare_lines(lines: Lines) -> Lines:
    """The lines without the brackets around a block, and without its name before a colon."""
    brackets = r"^(\s*\w[\w ]*[:=])?\s*[\[{(]+(.*?)[\]})]+[,;\s]*$"
    lines = {at: re.sub(brackets, r"\1 \2", line).rstrip(",; \t") for at, line in lines.items()}
    lines = {at: line for at, line in lines.items() if line.strip()}
    # "B1: 1 2 3" names its block. One such line alone is more likely a title.
    named = {at: re.sub(r"^\s*\w[\w ]*[:=]\s(?!.*=)", "", line) for at, line in lines.items()}
    return named if 2 * sum(named[at] != line for at, line in lines.items()) > len(lines) else lines


def _plain_lines(lines: Lines) -> Lines:
    """The lines without prompts, rules, R's indices and LaTeX's marks, and with wrapped rows joined."""
    # In a matrix of signs, a row of minus signs is no rule.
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
    """MATLAB wraps a wide matrix into panels, each under a line such as "Columns 1 through 5"."""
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


def _join_panels(rows: list[Row]) -> list[Row]:
    """R and pandas wrap a wide table into panels, each with its own header and the same row labels."""
    for start in range(min(len(rows) - 1, 4)):
        labels = [row[0] for row in rows[start + 1 :]]
        tops = [at for at, row in enumerate(rows[:-1]) if at >= start and rows[at + 1][0] == labels[0]]
        tops = [at for at in tops if len(rows[at]) == len(rows[at + 1]) - 1]
        panels = [rows[top:end] for top, end in zip(tops, [*tops[1:], len(rows)], strict=False)]
        sides = {tuple(row[0] for row in panel[1:]) for panel in panels}
        if len(panels) < 2 or tops[0] != start or len(sides) > 1 or repeats_a_point(list(sides)):
            continue
        header = flat(panel[0] for panel in panels)
        if len(panels[0]) > 2 and is_distinct(header):
            pieces = zip(*(panel[1:] for panel in panels), strict=True)
            body = [first.holding(first + flat(row[1:] for row in rest)) for first, *rest in pieces]
            return [*rows[:start], rows[start].holding(header), *body]
    return rows


def _spread_characters(lines: Lines) -> Lines:
    """Put spaces between cells of one character that were run together, as in 0110, +--+ or ABD."""
    words = [word for line in lines.values() for word in re.findall(r"[^\s,;]+", line)]
    if len(words) > len(lines) and is_distinct(words) and _are_blocks(words):
        return {at: " ".join(word) for at, word in enumerate(words, min(lines))}
    strings = {at: line.strip().strip('"') for at, line in lines.items()}
    strings = {at: line for at, line in strings.items() if re.fullmatch(r"[0-9A-Za-z+.-]{2,}", line)}
    if 2 * len(strings) <= len(lines):
        return lines
    width = usual_width(list(strings.values()))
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


def plain_cells(rows: list[Row]) -> list[Row]:
    """The body without padding, with 0 for GAP's dots, and with a block in a single cell spread out."""
    cells = points_of(rows)
    if any(cells == {mark, "."} for mark in (1, "x", "X", "*")):
        return [row.holding(int(c != ".") for c in row) for row in rows]
    if all(isinstance(c, str) for c in cells):
        spread = [
            Row(row.where, map(cell, re.findall(r"[^\s,;|\[\]{}()-]+", str(c)))) for row in rows for c in row
        ]
        points = flat(spread)
        # Unlike the words of a name, points are all numbers or all of one series.
        listed = len(spread) == len(rows) and len(shapes_of(points)) == 1
        if len(points) >= 2 * len(spread) and (listed or is_incomplete_design(spread)):
            return spread
    padded = any(row and row[-1] in MISSING for row in rows)
    if not padded or is_incomplete_design(rows):
        return rows
    return [Row(row.where, trimmed(row, MISSING)) for row in rows]

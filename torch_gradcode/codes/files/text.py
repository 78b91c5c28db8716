"""Text as editors and spreadsheets save it, split into rows of cells."""

import codecs
import csv
import re
import shlex
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

Cell = int | float | str  # an empty cell is ""
Lines = dict[int, str]  # by their numbers in the file

UNDECODABLE = "\ufffd"
MISSING = frozenset({"", "NA", "<NA>", "NaN", "nan"})  # as R, pandas and MATLAB fill short rows
COMMENT = re.compile(r"(^|\s)[#%](\s.*|$)|^\s*(#|%|//|```).*")

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,3})?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # in a copy of a terminal's output
_TRUTH = {"true": 1, "false": 0}
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


@dataclass(frozen=True)
class Row:
    where: str  # such as "line 3", for messages
    cells: list[Cell]
    line: int = 0  # where it comes from text

    def __str__(self) -> str:
        text = ", ".join(map(str, self.cells))
        return f"{self.where} ({text if len(text) <= 50 else text[:47] + '...'})"


def option(name: str, value: object) -> str:
    """An option as both Python and the command spell it."""
    flag = name.replace("_", "-")
    typed = {"True": f"--{flag}", "False": f"--no-{flag}"}.get(
        str(value), f"--{flag} {shlex.quote(str(value))}"
    )
    return f"{name}={value!r} ({typed})"


def find_encoding(start: bytes, encoding: str | None) -> str:
    """The encoding of a text file that begins with `start`, unless the user named one."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8")
        if encoding == "utf-8" and start.count(0) * 3 > len(start):
            encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    try:
        b"text".decode(encoding, errors="replace")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}. Try {option('encoding', 'cp1252')}.") from None
    return encoding


def decode(data: bytes, encoding: str | None, remedy: str) -> str:
    """Bytes that are not UTF-8 become UNDECODABLE, which is harmless unless it lands in a point's name."""
    text = data.decode(find_encoding(data, encoding), errors="replace")
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(f"this is not a text file. {remedy}")
    return _COLOUR.sub("", text).translate(INVISIBLE)


def cell(text: str) -> Cell:
    """A number where the text is one, so that 1, 01 and 1.0 are the same point."""
    text = text.strip().strip("\"'").strip()
    if text.isascii() and text.isdigit() and len(text) < 19:
        return int(text)
    text = " ".join(unicodedata.normalize("NFKC", text).replace("\u2212", "-").split())
    if _NUMBER.fullmatch(text):
        number = float(text.replace(",", "."))
        return int(number) if number.is_integer() and abs(number) < 2**53 else number
    return _TRUTH.get(text.lower(), text)


def name_shape(name: Cell) -> str:
    """What the names of one series have in common: G07 and G12 are both G#, and A and B are both a letter."""
    text = str(name)
    return "letter #" if len(text) == 1 and text.isalpha() else re.sub(r"\d+", "#", text.casefold())


def name_words(name: Cell) -> list[str]:
    """The words and numbers of a column's name: stepTime_ms has step, time and ms."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold().replace("\u03bc", "u")
    return re.findall(r"[^\W\d_]+|\d+", text.replace("/", " per "))


def filled_lines(text: str) -> Lines:
    """The lines that hold anything but a comment."""
    lines = {}
    for number, line in enumerate(text.splitlines(), 1):
        if broken := _SPREADSHEET_ERROR.search(line):
            raise ValueError(f"line {number} holds the spreadsheet error {broken[0]}. Correct that cell.")
        line = COMMENT.sub("", line)
        if line.strip(",; \t") and not re.fullmatch(r'"?sep=.?"?[,;\s]*', line, re.IGNORECASE):
            lines[number] = line
    return lines


def bare_lines(lines: Lines) -> Lines:
    """Without the brackets around a block, or its name before a colon."""
    brackets = r"^(\s*\w[\w ]*[:=])?\s*[\[{(]+(.*?)[\]})]+[,;\s]*$"
    lines = {at: re.sub(brackets, r"\1 \2", line).rstrip(",; \t") for at, line in lines.items()}
    lines = {at: line for at, line in lines.items() if line.strip()}
    # "B1: 1 2 3" names its block. One such line alone is more likely a title.
    named = {at: re.sub(r"^\s*\w[\w ]*[:=]\s(?!.*=)", "", line) for at, line in lines.items()}
    return named if 2 * sum(named[at] != line for at, line in lines.items()) > len(lines) else lines


def split_rows(lines: Lines) -> list[Row]:
    """Rows of cells, without empty cells at the end or an empty margin."""
    delimiter = find_delimiter(list(lines.values()))
    rows = [Row(f"line {at}", split_cells(f"line {at}", line, delimiter), at) for at, line in lines.items()]
    rows = [row for row in rows if row.cells]
    margin = min((next(i for i, c in enumerate(row.cells) if c != "") for row in rows), default=0)
    return [Row(row.where, row.cells[margin:], row.line) for row in rows]


def columns_of(rows: Iterable[Row]) -> list[list[Cell]]:
    """The columns, with "" where a row is short."""
    return [list(column) for column in zip_longest(*(row.cells for row in rows), fillvalue="")]


def find_delimiter(lines: Sequence[str]) -> str | None:
    """The first mark that most lines use. Commas come last, since they may be decimal commas."""
    return next((mark for mark in "\t;|," if 2 * sum(mark in x.strip() for x in lines) > len(lines)), None)


def split_cells(where: str, line: str, delimiter: str | None) -> list[Cell]:
    if delimiter is None:
        texts = re.findall(r'"[^"\s,;]+(?: [^"\s,;]+)*"|[^\s,;]+|^[,;]', line.strip())
    else:
        if line.count('"') % 2 and re.search(rf'(^|[{delimiter}])\s*"[^"]*$', line):
            raise ValueError(f"{where} opens a quote that it does not close. Keep each block on one line.")
        try:
            texts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as problem:
            raise ValueError(f"{where} cannot be split ({problem}). Use one delimiter throughout.") from None
    # "1,<tab>2" has a comma left over in its first cell.
    cells = [cell(text.rstrip(",; ")) for text in texts]
    while cells and cells[-1] == "":
        cells.pop()
    return cells

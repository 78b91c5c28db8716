"""A table as editors, spreadsheets and data frames save it: from bytes to lines, rows and cells."""

import codecs
import csv
import gzip
import io
import json
import re
import shlex
import unicodedata
import zlib
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any, TypeVar

Cell = int | float | str  # an empty cell is ""
T = TypeVar("T")

GZIP = b"\x1f\x8b"  # the first bytes of a gzipped file
UNDECODABLE = "\ufffd"  # replaces a byte that the encoding lacks
MISSING = frozenset({"", "NA", "<NA>", "NaN", "nan"})  # as R, pandas and MATLAB fill short rows
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # in a copy of a terminal's output
_COMMENT = re.compile(r"(^|\s)[#%](\s.*|$)|^\s*(#|%|//|```).*")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,3})?", re.IGNORECASE)
_TRUTH = {"true": 1, "false": 0}


class Row(list[Cell]):
    """A row's cells, with its place in the file for messages, such as "line 3"."""

    def __init__(self, where: str, cells: Iterable[Cell], line: int = 0) -> None:
        super().__init__(cells)
        self.where, self.line = where, line

    def holding(self, cells: Iterable[Cell]) -> "Row":
        return Row(self.where, cells, self.line)

    def __str__(self) -> str:
        text = ", ".join(map(str, self))
        return f"{self.where} ({text if len(text) <= 50 else text[:47] + '...'})"


def option(name: str, value: object) -> str:
    """An option as both Python and the command spell it."""
    flag = name.replace("_", "-")
    switches = {"True": f"--{flag}", "False": f"--no-{flag}"}
    return f"{name}={value!r} ({switches.get(str(value), f'--{flag} {shlex.quote(str(value))}')})"


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Puts the file's name before a refusal."""
    try:
        yield
    except ValueError as problem:
        raise ValueError(f"{path}: {problem}") from None


def read_chunks(
    path: Path, limit: int | None = None, remedy: str = "", progress: Callable[[int], None] | None = None
) -> Iterator[bytes]:
    """A file's bytes, decompressed. The first chunk is short, since `decode` judges the file by it.

    Args:
        progress: Called after each chunk, with the position in the file as it is stored.
    """
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP) else file
        size = 0
        try:
            while chunk := stream.read(2**20 if size else 2**12):
                size += len(chunk)
                if limit is not None and size > limit:
                    raise ValueError(f"it is past the limit of {limit // 2**20:,} MiB. {remedy}")
                if progress is not None and file.seekable():
                    progress(file.tell())
                yield chunk
        except (gzip.BadGzipFile, EOFError, zlib.error) as problem:
            raise ValueError(f"it cannot be decompressed ({problem}). Save it again.") from None


def decode(chunks: Iterator[bytes], encoding: str | None, remedy: str) -> Iterator[str]:
    """The lines of a text, without line ends, zero-width characters and terminal colours."""
    start = next(chunks, b"")
    # The json module tells the forms of Unicode apart in any text. It also supplies the byte order, which a
    # name such as "utf-16" leaves open.
    if not encoding or re.fullmatch(r"utf.?(16|32)", encoding, re.IGNORECASE):
        encoding = json.detect_encoding(start)
    try:
        if re.search(r"[\x00-\x08]", start.decode(encoding, "replace")):
            raise ValueError(f"this is not a text file in {encoding}. {remedy}")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}. Try {option('encoding', 'cp1252')}.") from None
    newlines, rest = io.IncrementalNewlineDecoder(None, translate=True), ""
    for text in codecs.iterdecode(chain([start], chunks), encoding, "replace"):
        *lines, rest = _COLOUR.sub("", rest + newlines.decode(text).translate(_INVISIBLE)).split("\n")
        yield from lines
    if rest:
        yield rest


def may_have_comment(text: str) -> bool:
    return "#" in text or "%" in text or "//" in text or "```" in text


def uncommented(line: str) -> str:
    return _COMMENT.sub("", line) if may_have_comment(line) and not SPREADSHEET_ERROR.match(line) else line


def is_filled(line: str) -> bool:
    """Whether the line holds more than delimiters. Excel's first line "sep=;" counts as empty too."""
    return not re.fullmatch(r'[,; \t]*|"?sep=.?"?[,;\s]*', line, re.IGNORECASE)


def find_delimiter(lines: Sequence[str]) -> str | None:
    """The first mark that most lines use. Commas come last, since they may be decimal commas."""
    return next((mark for mark in "\t;|," if 2 * sum(mark in x.strip() for x in lines) > len(lines)), None)


def split_line(number: int, line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error as problem:
        raise ValueError(
            f"line {number} cannot be split ({problem}). Use one delimiter throughout."
        ) from None


def parse_line(number: int, line: str, delimiter: str | None) -> Row:
    """Without a delimiter, spaces, commas and semicolons all separate cells."""
    if delimiter is None:
        return parse_row(number, re.findall(r'"[^"\s,;]+(?: [^"\s,;]+)*"|[^\s,;]+|^[,;]', line.strip()))
    if line.count('"') % 2 and re.search(rf'(^|[{delimiter}])\s*"[^"]*$', line):
        raise ValueError(f"line {number} opens a quote that it does not close. Keep each row on one line.")
    return parse_row(number, split_line(number, line, delimiter))


def parse_row(number: int, texts: Iterable[object]) -> Row:
    # Where cells are parted by a comma and a tab, each has a comma left over at its end.
    cells = ["" if text is None else cell(str(text).rstrip(",; ")) for text in texts]
    return Row(f"line {number}", trimmed(cells), number)


def trimmed(cells: list[Cell], padding: Container[Cell] = ("",)) -> list[Cell]:
    end = len(cells)
    while end and cells[end - 1] in padding:
        end -= 1
    return cells[:end]


def cell(value: object) -> Cell:
    """A number where the text is one, so that 1, 01 and 1.0 are the same point."""
    text = str(value).strip().strip("\"'").strip()
    if text.isascii() and text.isdigit() and len(text) < 19:
        return int(text)
    text = " ".join(unicodedata.normalize("NFKC", text).replace("\u2212", "-").split())
    if _NUMBER.fullmatch(text):
        number = float(text.replace(",", "."))
        return int(number) if number.is_integer() and abs(number) < 2**53 else number
    return _TRUTH.get(text.lower(), text)


def doubt_thousands(numbers: Sequence[str], delimiter: str | None) -> str | None:
    """A warning if the numbers of a column, which are read as decimals, may have thousands separators.

    They may if none has more than three digits before its mark, and every mark has three digits after it.
    Decimals such as 1.318 look like that too, so a second sign is needed: a number without a mark, or a comma
    in a file that does not have the semicolons which go with decimal commas.
    """
    marked = [text for text in numbers if not re.fullmatch(r"\d{1,3}", text)]
    if not marked or not all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text) for text in marked):
        return None
    if len(marked) == len(numbers) and (delimiter == ";" or "," not in marked[0]):
        return None
    return (
        f"{marked[0]} was read as a decimal. If it has a thousands separator, save the numbers without one."
    )


def parse_json(text: str, what: str, remedy: str) -> Any:
    try:
        return json.loads(text)
    except (json.JSONDecodeError, RecursionError) as problem:
        if UNDECODABLE in text:
            remedy = f"It is not UTF-8 either, so try naming the encoding: {option('encoding', 'cp932')}."
        raise ValueError(f"{what} is not valid JSON ({problem}). {remedy}") from None


def frame_records(content: Any) -> list[dict[str, Any]] | None:
    """The rows of a data frame that was saved as records, split, table, or pandas' default of columns."""
    if isinstance(content, dict) and isinstance(content.get("data"), list):
        if isinstance(content.get("columns"), list) and is_list_of(list, content["data"]):
            return [dict(zip(map(str, content["columns"]), row, strict=False)) for row in content["data"]]
        content = content["data"]
    elif isinstance(content, dict) and is_list_of(dict, list(content.values())):
        labels = dict.fromkeys(flat(content.values()))
        return [{name: column.get(label) for name, column in content.items()} for label in labels] or None
    return content if is_list_of(dict, content) else None


def is_list_of(kind: type, values: Any) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(value, kind) for value in values)


def any_is(kind: type, values: Iterable[object]) -> bool:
    return any(isinstance(value, kind) for value in values)


def flat(rows: Iterable[Iterable[T]]) -> list[T]:
    return list(chain.from_iterable(rows))


def filled(cells: Iterable[Cell]) -> list[Cell]:
    return [c for c in cells if c != ""]


def is_distinct(values: Sequence[object]) -> bool:
    return len(set(values)) == len(values)


def columns_of(rows: Iterable[Sequence[Cell]]) -> list[list[Cell]]:
    """The columns, with "" where a row is short."""
    return [list(column) for column in zip_longest(*rows, fillvalue="")]


def natural_order(name: Cell) -> tuple:
    """Numbers first, then names with G2 before G10."""
    if not isinstance(name, str):
        return 0, name
    parts = re.split(r"([0-9]{1,18})", name)
    return 1, [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def name_shape(name: Cell) -> str:
    """What the names of one series have in common: G07 and G12 are both G#, and A and B are both a letter."""
    text = str(name)
    return "letter #" if len(text) == 1 and text.isalpha() else re.sub(r"\d+", "#", text.casefold())


def shapes_of(names: Iterable[Cell]) -> set[str]:
    return set(map(name_shape, set(names)))


def is_series(names: Iterable[Cell]) -> bool:
    """Whether the names differ only in their numbers, as G1 and G12 do, or are all single letters."""
    shapes = shapes_of(names)
    return len(shapes) == 1 and "#" in shapes.pop()


def name_words(name: Cell) -> list[str]:
    """The words and numbers of a column's name: stepTime_ms has step, time and ms."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold().replace("\u03bc", "u")
    return re.findall(r"[^\W\d_]+|\d+", text.replace("/", " per "))

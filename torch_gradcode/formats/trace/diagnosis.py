"""Saying what a file that is no trace seems to be, and what it lacks."""

import re
from collections.abc import Sequence
from itertools import islice

from ..table import Cell, Row, cell, decode, find_delimiter, is_filled, uncommented
from .columns import RANK_IN_NAME, RECORD, REMEDY, NoLayout, is_tensorboard, lacking

_LINES = 5000
_AS_CSV = "Save the trace as CSV, with the columns step,rank,seconds."
_UNPACK = "Unpack it, and give the folder."
_DOWNLOAD = "Download each rank's step time from TensorBoard as CSV, and give their folder."
_NO_STEPS = "which has no time for each step and rank. " + RECORD
_ONE_RANK = "in which one rank speaks for all, so it lacks each rank's own time. " + RECORD

_BINARIES = {
    rb".{12,40}brain\.Event": f"an event file of TensorBoard. {_DOWNLOAD}",
    rb"PK.*(\[Content_Types\]|xl/|opendocument)|\xd0\xcf\x11\xe0": f"a spreadsheet. {_AS_CSV}",
    rb"PK.{28,200}\.pkl|\x80[\x02-\x05]": f"a pickle or a checkpoint, which is never loaded. {_AS_CSV}",
    rb"PK\x03\x04|.{257}ustar": f"an archive. {_UNPACK} {_AS_CSV}",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, but not with gzip. Decompress it.",
    rb"PAR1|ARROW1|\x93NUMPY|\x89HDF|SQLite format|MATLAB \d": f"a binary table or database. {_AS_CSV}",
    rb"NVIDIA Tegra Profiler Report": f"a report of Nsight Systems. {RECORD}",
    rb":W&B": "a run of Weights & Biases. Export the chart of each rank's step time as CSV.",
}
_TEXTS = {
    r"\Aversion https://git-lfs": "a pointer of Git LFS. Fetch the file itself with git lfs pull.",
    r"\A\s*<(!DOCTYPE html|html)": "a web page. Download the raw file.",
    r"\A\s*\[\s*\[\s*\d{10}\.\d+,\s*\d+,": f"a scalar of TensorBoard in JSON. {_DOWNLOAD}",
    r'"ph"\s*:\s*"[A-Za-z]"': f"a timeline in Chrome's format, but no file of torch.profiler's. {RECORD}",
    r"Self CPU %": "torch.profiler's summary of all steps. Give each rank's export_chrome_trace().",
    r"elapsed time per iteration": f"a log of Megatron, {_ONE_RANK}",
    r"""["']log_history["']|\{'loss': .*'epoch': """: f"a log of Hugging Face's Trainer, {_NO_STEPS}",
    r"\A(.*\n){0,3}.*(utilization\.gpu|NVIDIA-SMI \d|# gpu +(pwr|pid))": f"output of nvidia-smi, {_NO_STEPS}",
}
_JSON = re.compile(r'\s*((\[\s*)?\{\s*["}]|\[[][\d.,e\s]*\Z)')
# What a line of a log must hold for the user to make a trace of it.
_IN_A_LOG = {
    "a step": re.compile(r"(step|iter|iteration|batch)\W{1,12}\d|\d/ *\d+[\] ]", re.IGNORECASE),
    "a step's time": re.compile(
        r"(time|took|seconds|duration)[\w() ]*\W{1,4}\d|\d ?(m?s|sec)\b", re.IGNORECASE
    ),
}
_RANK_IN_A_LOG = re.compile(rf"{RANK_IN_NAME.pattern}|(?:rank|worker|gpu)\W{{1,3}}\d", re.IGNORECASE)


def diagnose(problem: ValueError, start: bytes, encoding: str | None, file_rank: int | None) -> str:
    """A message that says what the file is, from its start. For a bad row in a table, `problem`'s stays."""
    if kind := next((kind for mark, kind in _BINARIES.items() if re.match(mark, start, re.DOTALL)), None):
        return f"it seems to be {kind}"
    try:
        lines = list(islice(decode(iter([start]), encoding, ""), _LINES))
    except ValueError:
        return str(problem)
    if not (text := "\n".join(lines)).strip():
        return f"it is empty, with no header and no rows. {REMEDY}"
    is_json = bool(_JSON.match(text))
    header, numeric = (None, False) if is_json else _as_table(lines)
    if not isinstance(problem, NoLayout) and (is_json or header or numeric):
        return str(problem)
    if kind := next((kind for mark, kind in _TEXTS.items() if re.search(mark, text)), None):
        return f"it seems to be {kind}"
    if names := (problem.names if is_json and isinstance(problem, NoLayout) else header):
        return _of_table(names, file_rank)
    if is_json:
        return 'it is JSON, but holds no rows such as {"step": 0, "rank": 0, "seconds": 0.1}. ' + RECORD
    if numeric:
        wide = "For a column a rank, write step,rank0,rank1."
        return f"it is a table of numbers with no header that says what they are. {REMEDY} {wide}"
    return _of_log(lines, file_rank)


def _as_table(lines: list[str]) -> tuple[Row | None, bool]:
    """The header of the table in `lines` if there is one, and whether most lines are rows of numbers."""
    kept = {at: line for at, line in enumerate(map(uncommented, lines), 1) if is_filled(line)}
    delimiter = find_delimiter(list(kept.values()))
    rows = [Row(f"line {at}", map(cell, line.split(delimiter))) for at, line in kept.items()]
    counts = [sum(not isinstance(c, str) for c in row) for row in rows]
    full = [2 * n > len(row) or bool(delimiter and n > 2) for n, row in zip(counts, rows, strict=True)]
    # A line of a log has some numbers too. So without a delimiter, a row must be mostly numbers.
    widths = [len(row) * bool(n if delimiter else f) for row, n, f in zip(rows, counts, full, strict=True)]
    headers = (
        row
        for at, row in enumerate(rows[:20])
        if not counts[at] and _mostly([w == len(row) for w in widths[at + 1 :]])
    )
    alone = rows[0] if len(rows) == 1 and delimiter and not counts[0] else None
    return next(headers, alone), _mostly(full)


def _mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def _of_table(names: Sequence[Cell], file_rank: int | None) -> str:
    if is_tensorboard(names):
        return f"it seems to be a scalar of TensorBoard, and its name gives no rank. {_DOWNLOAD}"
    missing = lacking(names, file_rank)
    shown = names if isinstance(names, Row) else Row("its first record", names)
    lack = f"none stands for {' or '.join(missing)}" if missing else "they do not fit the rows"
    remedy = REMEDY
    if "a step's time" in missing:
        remedy = f"{REMEDY} {RECORD}"
    elif missing == ["a rank"]:
        remedy = f"{RECORD} If each rank has such a file, name them like rank0.csv and give their folder."
    return f"it is a table, but {shown} does not name the columns of a trace: {lack}. {remedy}"


def _of_log(lines: list[str], file_rank: int | None) -> str:
    marks = _IN_A_LOG | ({"a rank": _RANK_IN_A_LOG} if file_rank is None else {})
    shown = max(
        ({what for what, mark in marks.items() if mark.search(line[:1000])} for line in lines), key=len
    )
    if missing := [what for what in marks if what not in shown]:
        return (
            f"it seems to be a log or other text, not a table. Of its first {len(lines):,} lines, the "
            f"closest to a trace's row lacks {' and '.join(missing)}. {RECORD}"
        )
    return (
        "it seems to be a log with steps and times, but is not a table. Copy them into a CSV file with the "
        f"columns step,rank,seconds, unless they include the wait for other ranks. {RECORD}"
    )

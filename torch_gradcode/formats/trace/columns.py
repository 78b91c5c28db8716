"""Which columns of a trace hold the step, the rank and the time, going by the names in its header."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile

from ..table import (
    Cell,
    Row,
    cell,
    find_delimiter,
    is_distinct,
    is_filled,
    name_shape,
    name_words,
    option,
    parse_line,
    split_line,
    uncommented,
)

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
RECORD = "Record each rank's own time with TraceRecorder, or give torch.profiler's trace of every rank."
REMEDY = "Each row needs a step, a rank and seconds, under the header step,rank,seconds."
RANK_IN_NAME = re.compile(r"(?:rank|worker)[ _-]?(\d{1,9})(?!\d)", re.IGNORECASE)

_SPELLINGS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "usec", "usecs", "micros", "microsecond", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), "ns"),
    **dict.fromkeys(("mins", "minute", "minutes"), "min"),
}
# A word of an earlier set wins, so that "batch" is a step only where nothing else is.
_STEP = ({"step", "steps", "iteration", "iter"}, {"it", "itr", "batch"})
_RANK = ({"rank", "ranks", "worker"}, {"gpu", "process", "proc", "device", "node", "replica"})
_FILLER = {"global", "id", "idx", "index", "no", "num", "number"}
_RUN_TOGETHER = {"runtime", "walltime", "steptime"}
_TIME = {"time", "times", "duration", "dur", "elapsed", "latency", "dt", "t", *_RUN_TOGETHER}
_COUNTED = {"tokens", "tok", "samples", "images", "img", "imgs", "examples", "words", "items", "mb", "gb"}
_NO_DURATION = {"throughput", "rate", "speed", "timestamp", "stamp", "date", "unix", "start", "end", "eta"}
_NO_COMPUTE = {"wait", "waiting", "idle", "comm", "allreduce", "sync", "data", "load", "loading", "io"}
_FORWARD, _BACKWARD = {"forward", "fwd"}, {"backward", "bwd"}
_WITHOUT = {"without", "no", "excl", "excluding", "minus"}
_WHOLE_STEP = {"step", "iter", "iteration", "batch", "compute", "per", *_TIME, *_SPELLINGS}
_LEAST_TIMESTAMP = 1e9  # A timestamp in seconds since 1970 is larger than this, and a step's time is not.

Names = Sequence[Cell]


class NoLayout(ValueError):
    """The file has no header of a trace. `diagnosis` says what it has instead."""

    def __init__(self, names: Names = ()) -> None:
        super().__init__(REMEDY)
        self.names = names  # of the columns, where they are known


@dataclass(frozen=True)
class TraceLayout:
    """Where a row keeps its values.

    A step or rank that has no column comes from `times`. If neither has one, the rows are the steps in order.
    """

    names: tuple[Cell, ...]
    step: int | None
    rank: int | None
    times: tuple[tuple[int, int], ...]  # each column of times, with the rank or step that its name gives
    unit: str | None
    label: str  # the columns of times, for messages
    rivals: tuple[str, ...] = ()  # other columns that are named as a step's time

    @property
    def columns(self) -> list[int]:
        """Those that are read: the step's and the rank's where there are any, then the times'."""
        return [at for at in (self.step, self.rank) if at is not None] + [at for at, _ in self.times]


HEADERLESS = TraceLayout(("", "", ""), 0, 1, ((2, 0),), None, "the third column, after step and rank")


def find_header(
    head: list[str], time_column: str | None, file_rank: int | None
) -> tuple[TraceLayout, int, str | None]:
    """The layout, how many lines stand above the data, and the delimiter."""
    data = [line for line in head if uncommented(line).strip()]
    delimiter = find_delimiter(data[len(data) // 2 :])
    title = header = None
    remarks: list[Row] = []
    example = Row("", [])
    for number, line in enumerate(head, 1):
        if not (bare := uncommented(line)).strip():
            # numpy.savetxt puts its header behind a comment sign, whatever the delimiter.
            remarks.append(_names(number, line.strip().lstrip("#%/ ").replace('"', ""), None))
            continue
        cells = _names(number, bare, delimiter)
        numbers = sum(not isinstance(c, str) for c in cells)
        if not (header and numbers > 1 and not isinstance(cells[0], str)) and is_header(cells, file_rank):
            header = cells
        elif numbers >= (2 if header or numbers == len(cells) else 3):
            example = parse_line(number, bare, delimiter)
            break
        elif cells and is_filled(bare.strip()):
            title = cells
    remarks = [row for row in remarks if len(row) == len(example) and is_header(row, file_rank)]
    header = header or (remarks[-1] if remarks else None)
    if names := header or title:
        below = [line for line in head[names.line :] if line.strip()]
        # R and pandas print no heading over the rows' numbers.
        indexed = delimiter != "," and len(example) == len(names) + 1
        if indexed and is_distinct([cell(line.split(delimiter)[0]) for line in below]):
            names.insert(0, "")
        refuse_summary(names, (split_line(0, line, delimiter) for line in below))
    if header:
        return find_layout(header, example, time_column, file_rank), header.line, delimiter
    if title or len(example) != 3 or time_column is not None:
        raise NoLayout
    return HEADERLESS, example.line - 1, delimiter


def _names(number: int, line: str, delimiter: str | None) -> Row:
    if not (delimiter and delimiter in line) and not (delimiter := find_delimiter([line])):
        line = re.sub(r"\s+(?=[(\[]\w+[)\]])", "", line)  # "time (ms)" is one name
    return parse_line(number, line, delimiter)


def is_header(names: Names, file_rank: int | None) -> bool:
    step, rank = _keys(names, _STEP), _keys(names, _RANK)
    if step and (file_rank is not None or (rank and rank != step)):
        return True
    return bool(_numbered(names, _RANK, bool(step)) or (rank and _numbered(names, _STEP, True)))


def refuse_summary(names: Names, rows: Iterable[Sequence[str]]) -> None:
    """In a table with one row for each rank, a column such as "steps" counts steps and numbers none."""
    ranks, steps = _keys(names, _RANK), [set(name_words(names[at])) for at in _keys(names, _STEP)]
    numbered = any(not words & {"steps", "per", "n", "total", "count"} for words in steps)
    if not ranks or numbered or _numbered(names, _STEP, True):
        return
    if (seen := [row[ranks[0]] for row in rows if len(row) >= len(names)]) and is_distinct(seen):
        raise ValueError(
            "it is a summary with a row for each rank. A trace has a row for each step of each rank, under "
            f"the header step,rank,seconds. {RECORD}"
        )


def is_tensorboard(names: Names) -> bool:
    """Whether they head a scalar that was downloaded from TensorBoard, in which "Wall time" is a clock."""
    return {"wall time", "step", "value"} <= {" ".join(name_words(name)) for name in names}


def lacking(names: Names, file_rank: int | None) -> list[str]:
    """What a trace needs, and no name stands for."""
    found = {
        "a step": _keys(names, _STEP) or _numbered(names, _STEP, False),
        "a rank": file_rank is not None or _keys(names, _RANK) or _numbered(names, _RANK, False),
        "a step's time": any(map(_is_duration, names)),
    }
    return [what for what, present in found.items() if not present]


def choose_time(names: Sequence[str], wanted: str | None) -> str:
    """The name that stands for a step's time, such as one of TensorBoard's tags."""
    every = list(range(len(names)))
    return names[_times(names, every, ())[0] if wanted is None else _chosen(names, every, wanted)]


def find_layout(names: Names, example: Names, time_column: str | None, file_rank: int | None) -> TraceLayout:
    """The layout under a header, of which `example` is the first row."""
    steps, ranks = _keys(names, _STEP), _keys(names, _RANK)
    for what, found in (("step", steps), ("rank", ranks)):
        if len(found) > 1:
            raise ValueError(f"the {what} may be in {_listed(names, found)}. Rename the right one {what!r}.")
    step, rank = next(iter(steps), None), next(iter(ranks), None)
    if step is None or rank is None:
        wide = _numbered(names, _RANK, step is not None) if rank is None else _numbered(names, _STEP, True)
        if wide:
            return _wide_layout(names, step, rank, wide, time_column)
    if step is None or (rank is None and file_rank is None):
        raise NoLayout(names)
    others = [at for at, name in enumerate(names) if at not in (step, rank) and name != ""]
    if time_column is None and is_tensorboard(names):
        time_column = "Value"
    at, *rest = (
        _times(names, others, example) if time_column is None else [_chosen(names, others, time_column)]
    )
    label, rivals = f"column {names[at]!r}", tuple(str(names[other]) for other in rest)
    return TraceLayout(tuple(names), step, rank, ((at, file_rank or 0),), unit_of(names[at]), label, rivals)


def _wide_layout(
    names: Names, step: int | None, rank: int | None, times: list[tuple[int, int]], chosen: str | None
) -> TraceLayout:
    units, columns = {unit_of(names[at]) for at, _ in times}, [at for at, _ in times]
    if len({number for _, number in times}) < len(times) or len(units) > 1 or chosen is not None:
        raise ValueError(
            f"the times seem to be spread over {_listed(names, columns[:6])}. Keep one column for each, in "
            "one unit, and name no time column."
        )
    label = (
        f"columns {names[columns[0]]!r} to {names[columns[-1]]!r}, one a {'rank' if rank is None else 'step'}"
    )
    return TraceLayout(tuple(names), step, rank, tuple(times), units.pop(), label)


def _keys(names: Names, vocabularies: Sequence[set[str]]) -> list[int]:
    """The columns that are named as the step, or as the rank. Only the closest kind of match counts."""
    words = [set(name_words(name)) for name in names]
    shapes = Counter(map(name_shape, set(names)))  # rank0 beside rank1 holds times, not ranks
    plain = [
        at
        for at, each in enumerate(words)
        if not each & {*_TIME, *_SPELLINGS} and shapes[name_shape(names[at])] == 1
    ]
    sure, possible = vocabularies
    # Beside "local_rank", the plain name is the one that is meant.
    return (
        [at for at in plain if words[at] & sure and len(words[at]) == 1]
        or [at for at in plain if words[at] & sure and words[at] <= sure | _FILLER]
        or [at for at in plain if words[at] & sure]
        or [at for at in plain if words[at] & possible and words[at] <= possible | _FILLER]
    )


def _numbered(names: Names, vocabularies: Sequence[set[str]], bare: bool) -> list[tuple[int, int]]:
    """Columns such as rank0 and rank1, with their numbers. With `bare`, 0, r0 and X0 count too."""
    found, known = [], set().union(*vocabularies)
    for at, name in enumerate(names):
        words = name_words(name)
        numbers = [int(word) for word in words if word.isdigit() and len(word) < 16]
        rest = {word for word in words if not word.isdigit()}
        named = rest & known and rest <= {*known, *_TIME, *_SPELLINGS, "step", "compute"}
        if len(numbers) == 1 and (named or (bare and rest <= {"r", "w", "x", *_TIME, *_SPELLINGS})):
            found.append((at, numbers[0]))
    if len(found) < 2 and vocabularies is _RANK:
        # Weights & Biases exports a column for each run, such as "exp7-rank0 - step_time", and its bounds.
        runs = [(at, RANK_IN_NAME.search(str(name))) for at, name in enumerate(names) if _is_duration(name)]
        found = [(at, int(run[1])) for at, run in runs if run and not run.string.endswith(("__MIN", "__MAX"))]
    return found if len(found) > 1 else []


def _times(names: Names, others: list[int], example: Names) -> list[int]:
    """The column of times, and then those that are less likely to be it. Raises ValueError in doubt."""
    values = dict(enumerate(example))
    numeric = [at for at in others if not (isinstance(value := values.get(at, ""), str) and value)]
    found = [at for at in others if _is_duration(names[at])]
    if len(found) > 1:
        clocks = [
            at for at in numeric if not unit_of(names[at]) and float(values.get(at) or 0) > _LEAST_TIMESTAMP
        ]
        found = [at for at in found if at in numeric and at not in clocks] or found
        # Beside "wait_seconds", "seconds" is the one that is meant, and so is "step_ms" beside "elapsed".
        whole = [at for at in found if not _is_part(names[at])]
        with_unit = [at for at in whole if unit_of(names[at]) not in (None, "min")]
        plain = [at for at in with_unit if len(name_words(names[at])) == 1] or with_unit
        rivals = [at for at in whole if at not in plain]
        if len(plain) == 1 and _outranks(names[plain[0]], [names[at] for at in rivals]):
            return plain + rivals
    if len(found) == 1 and not _is_part(names[found[0]]):
        return found
    if not (choices := found or numeric):
        raise ValueError(f"no column holds a time. {REMEDY}")
    doubt = "several columns may hold" if len(found) > 1 else "no column is named as"
    choices = sorted(choices, key=lambda at: _is_part(names[at]))
    raise ValueError(
        f"{doubt} a step's time. If one holds a rank's own time for a step, without waiting, name it: "
        f"{' or '.join(option('time_column', str(names[at])) for at in choices[:8])}. "
        "Otherwise record such times with TraceRecorder."
    )


def _chosen(names: Names, others: list[int], wanted: str) -> int:
    found = [at for at in others if str(names[at]) == wanted]
    found = found or [at for at in others if name_words(names[at]) == name_words(wanted)]
    if len(found) != 1:
        raise ValueError(f"no single column is named {wanted!r}. Choose from {_listed(names, others)}.")
    return found[0]


def _outranks(name: Cell, rivals: list[Cell]) -> bool:
    """Whether the one column with a unit is likelier to hold a step's time than those without."""
    words = set(name_words(name))
    if words & (_FORWARD | _BACKWARD):
        return bool(words & _FORWARD and words & _BACKWARD)
    return words <= _WHOLE_STEP or not any(_STEP[0].intersection(name_words(rival)) for rival in rivals)


def _is_part(name: Cell) -> bool:
    """Whether the name is that of a part of a step, as "data_time" is and "time without wait" is not."""
    words = set(takewhile(lambda word: word not in _WITHOUT, name_words(name)))
    return bool(_NO_COMPUTE & words) and "compute" not in words


def _is_duration(name: Cell) -> bool:
    words = name_words(name)
    # "end to end" and "seconds for 64 samples" are durations, in spite of their words "end" and "samples".
    is_span = "to" in words or (any(map(str.isdigit, words)) and words[0] in _SPELLINGS)
    if set(words) & (_NO_DURATION | _COUNTED) and not is_span:
        return False
    # "sec/step" and "time/s" are times, but "it/s" and "steps_per_second" are rates.
    timed = words[: words.index("per")] if "per" in words else words
    return bool(set(timed) & {*_TIME, *_SPELLINGS} or set(words) & _TIME)


def unit_of(name: Cell) -> str | None:
    words = name_words(name)
    if words[1:] and words[-1] == "min" and str(name).endswith(("(min)", "[min]")):
        return "min"
    # A micro sign in a legacy code page is undecodable, and would leave "s".
    if "\ufffds" in str(name):
        return "us"
    return min(
        (_SPELLINGS[word] for word in words if word in _SPELLINGS), key=UNITS.__getitem__, default=None
    )


def _listed(names: Names, columns: Sequence[int]) -> str:
    return ", ".join(repr(names[at]) for at in columns) or "no other column"

"""Reading traces of step, rank and seconds, as runs write them and as people save them."""

import io
import logging
import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..codes.files.text import decode, find_encoding, option
from .times import Times
from .trace_columns import HEADERLESS, UNITS
from .trace_formats import read_rows
from .trace_rows import MAX_NAMED, MAX_ROWS, TOO_LONG, Rows

MAX_BYTES = 2**31

_CHUNK = 2**20
_PLAUSIBLE = (1e-5, 3600.0)  # Seconds for a typical step.
_POSSIBLE = 86_400.0  # Up to here, a file that says its unit is believed.
_SURELY_SECONDS = 60.0  # Without a unit, a larger time is as likely in milliseconds.
_RISING_ROWS = 4  # Times that rise for this many rows of every rank may be a running clock.
_AS_RECORDED = re.compile(rb"step,rank,seconds\n\d+,\d+,\d+\.\d{6}\n")

logger = logging.getLogger("torch_gradcode")


def read_trace(
    *paths: str | os.PathLike[str],
    encoding: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> dict[tuple[int, int], float]:
    """Seconds by (step, rank), from files or from the folder that a run or `TraceRecorder` wrote to.

    Rows may come in any order, and be spread over the files. Raises ValueError naming bad rows, or the
    option that settles a doubt. A lesser doubt is logged as a warning.

    Args:
        time_column: The name of the column with the times. Default: the only one named as a time.
        time_unit: "s", "ms", "us", "ns" or "min". Default: the one in the column's name.
        progress: Called now and then with the fraction that has been read.
    """
    times = read_times(
        *paths, encoding=encoding, time_column=time_column, time_unit=time_unit, progress=progress
    )
    return dict(zip(times, times.seconds.tolist(), strict=True))


def read_times(
    *paths: str | os.PathLike[str],
    encoding: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Times:
    """`read_trace` in arrays, for traces of millions of rows."""
    if time_unit not in (None, *UNITS):
        raise ValueError(f"There is no unit {time_unit!r}. Use one of {', '.join(UNITS)}.")
    files = [file for given in paths for file in _files(Path(given))]
    if not files:
        return Times.of({})
    total, done = _checked_size(files), 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if progress is not None:
            progress(min(1.0, done / max(total, 1)))

    parts: list[Rows] = []
    count = 0
    for path in files:
        named = re.search(r"(?:rank|worker)[ _-]?(\d{1,9})(?!\d)", path.stem, re.IGNORECASE)
        try:
            parts.append(
                read_rows(_lines(path, encoding, advance), time_column, int(named[1]) if named else None)
            )
        except ValueError as problem:
            raise ValueError(f"{path}: {problem}") from None
        if (count := count + len(parts[-1].times)) > MAX_ROWS:
            raise ValueError(f"The trace is {TOO_LONG}")
    times = _merge(files, parts, time_unit)
    for label, rivals in dict.fromkeys((part.layout.label, part.layout.rivals) for part in parts):
        if rivals:
            others = " or ".join(option("time_column", name) for name in rivals)
            logger.warning("Took the trace's times from %s. For another column, pass %s.", label, others)
    _check_plausible(files, times, parts, time_unit)
    return times


def _files(path: Path) -> list[Path]:
    if not path.exists():
        raise ValueError(f"{path} does not exist. Give a trace file, or the folder that it was recorded in.")
    if not path.is_dir():
        return [path]
    files = list(path.glob("trace.csv")) or sorted(path.glob("trace-rank*.csv"))
    if not files:
        raise ValueError(f"{path} has no trace.csv and no trace-rank*.csv. Name the trace's files.")
    return files


def _checked_size(files: list[Path]) -> int:
    """Refuses what is too large before any of it is parsed. A pipe cannot be read twice, so it waits."""
    files = [path for path in files if path.is_file()]
    size, lines = sum(path.stat().st_size for path in files), 0
    if size > MAX_BYTES:
        raise ValueError(
            f"The trace is past the limit of {MAX_BYTES // 2**30} GiB. Keep fewer steps or columns."
        )
    for path in files:
        with path.open("rb") as file:
            lines += sum(chunk.count(b"\n") for chunk in iter(partial(file.read, _CHUNK), b"")) - 1
        if lines > MAX_ROWS:
            raise ValueError(f"The trace is {TOO_LONG}")
    return size


def _lines(path: Path, encoding: str | None, advance: Callable[[int], None]) -> Iterator[str]:
    with path.open("rb") as file:
        start = file.peek()[:4096]
        decode(start, encoding, "Save the trace as CSV.")
        encoding = find_encoding(start, encoding)
        character_bytes = len("ab".encode(encoding)) - len("a".encode(encoding))
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            while lines := text.readlines(_CHUNK):
                yield from lines
                advance(character_bytes * sum(map(len, lines)))


def _merge(files: list[Path], parts: list[Rows], time_unit: str | None) -> Times:
    units = [time_unit or part.layout.unit for part in parts]
    steps = np.concatenate([np.asarray(part.steps).astype(np.int64) for part in parts])
    ranks = np.concatenate([np.asarray(part.ranks).astype(np.int64) for part in parts])
    seconds = np.concatenate(
        [np.asarray(p.times) * UNITS[unit or "s"] for p, unit in zip(parts, units, strict=True)]
    )
    order = np.lexsort((steps, ranks))
    steps, ranks, seconds = steps[order], ranks[order], seconds[order]
    again = np.flatnonzero((steps[1:] == steps[:-1]) & (ranks[1:] == ranks[:-1])) + 1
    if (clashes := again[seconds[again] != seconds[again - 1]]).size:
        raise _clash(files, parts, np.sort(order[clashes]))
    if again.size:
        steps, ranks, seconds = (np.delete(column, again) for column in (steps, ranks, seconds))
    readings = (
        f"{part.layout.label}, " + (f"in {unit}" if unit else "taken to be in s (--time-unit changes that)")
        for part, unit in zip(parts, units, strict=True)
    )
    return Times(steps, ranks, seconds, tuple(dict.fromkeys(readings)))


def _clash(files: list[Path], parts: list[Rows], places: NDArray) -> ValueError:
    starts = np.cumsum([0, *(len(part.times) for part in parts)])
    bad = []
    for place in places[:MAX_NAMED]:
        number = int(np.searchsorted(starts, place, side="right")) - 1
        part, at = parts[number], place - starts[number]
        bad.append(
            f"{files[number]}: line {part.lines[at]} is a second time for step {part.steps[at]:.0f} of rank "
            f"{part.ranks[at]:.0f}"
        )
    more = [f"and {len(places) - MAX_NAMED} more"] if len(places) > MAX_NAMED else []
    remedy = "Keep one row for each step and rank, and count steps on from one epoch to the next:"
    return ValueError("\n  ".join([remedy, *bad, *more]))


def _check_plausible(files: list[Path], times: Times, parts: list[Rows], time_unit: str | None) -> None:
    """Refuses odd times, or only warns of them where the file says its unit and they may be true."""
    typical, label = float(np.median(times.seconds)), parts[0].layout.label
    plausible = _PLAUSIBLE[0] <= typical <= _PLAUSIBLE[1]
    unitless = [part.layout for part in parts if part.layout.unit is None]
    like_milliseconds = typical > _SURELY_SECONDS or (typical >= 10 and not (times.seconds % 1).any())
    doubtful = not plausible or (bool(unitless) and like_milliseconds)
    same_rank = times.ranks[1:] == times.ranks[:-1]
    rises = np.diff(times.seconds)[same_rank]
    rank_count = len(times) - len(rises)
    rising = len(rises) >= _RISING_ROWS * rank_count and (rises > 0).all()
    firsts = times.seconds[np.r_[True, ~same_rank]]
    believed = typical <= _POSSIBLE and all(layout == HEADERLESS for layout in unitless)
    if rising and (not plausible or rises.sum() > 2 * firsts.sum()):
        # Steps may grow, as sequences do in a curriculum. A clock begins with about one step's time.
        believed &= plausible and "elapsed" not in label.lower() and firsts.mean() > 1.5 * rises.mean()
        doubt = (
            f"the times in {label} rise at every step, like a running clock. Give each step's own duration, "
            "without waiting for other ranks."
        )
    elif doubtful and time_unit is None:
        value = typical / UNITS[parts[0].layout.unit or "s"]
        units = [unit for unit in ("ms", "us", "ns", "s") if 1e-3 <= value * UNITS[unit] <= _PLAUSIBLE[1]]
        ways = [f"{option('time_unit', unit)} for {value * UNITS[unit]:.3g} s" for unit in units or ["s"]]
        doubt = (
            f"a typical time in {label} is {value:g}, which leaves its unit in doubt. "
            f"Pass {', or '.join(ways)}."
        )
    else:
        return
    if not (believed or all(map(_was_recorded, files))):
        raise ValueError(f"{files[0]}: {doubt}")
    unit = time_unit or parts[0].layout.unit or "s"
    logger.warning("Read %s as each step's time in %s, but %s", files[0], unit, doubt)


def _was_recorded(path: Path) -> bool:
    """Whether it is laid out as a run or `TraceRecorder` writes it."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(_AS_RECORDED.match(file.read(100)))

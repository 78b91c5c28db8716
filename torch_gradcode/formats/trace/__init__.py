"""Reading traces of step, rank and seconds, as runs write them and as people save them."""

import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..table import decode, option, read_chunks
from .columns import HEADERLESS, UNITS
from .rows import TraceRows, check_length, listing, read_rows

MAX_BYTES = 2**31

_SHORTEN = "Keep fewer steps or columns."
_PLAUSIBLE = (1e-5, 3600.0)  # Seconds for a typical step.
_POSSIBLE = 86_400.0  # Up to here, a file that says its unit is believed.
_SURELY_SECONDS = 60.0  # Without a unit, a larger time is as likely in milliseconds.
_RISING_ROWS = 4  # Times that rise for this many rows of every rank may be a running clock.
_AS_RECORDED = re.compile(rb"step,rank,seconds\n\d+,\d+,\d+\.\d{6}\n")
_SLOWEST_RANK = 1.5  # A step of warm-up is this many times slower than nearly every later one,
_EVERY_RANK = 3.0  # or even its fastest rank is this many times slower than usual.
_PATIENCE = 3  # Warm-up is over after this many ordinary steps: a compiler may return in the next ones.

logger = logging.getLogger("torch_gradcode")


@dataclass(frozen=True, eq=False)
class Times(Mapping[tuple[int, int], float]):
    """The rows are sorted by rank, then by step."""

    steps: NDArray[np.int64]
    ranks: NDArray[np.int64]
    seconds: NDArray[np.float64]
    readings: tuple[str, ...] = ()  # which column and unit the files were read in

    @classmethod
    def of(cls, times: Mapping[tuple[int, int], float]) -> "Times":
        if isinstance(times, Times):
            return times
        steps, ranks = np.array(list(times), dtype=np.int64).reshape(-1, 2).T
        order = np.lexsort((steps, ranks))
        return cls(steps[order], ranks[order], np.array(list(times.values()), dtype=np.float64)[order])

    def __len__(self) -> int:
        return len(self.seconds)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(map(int, self.steps), map(int, self.ranks), strict=True)

    def __getitem__(self, key: tuple[int, int]) -> float:
        step, rank = key
        start, end = np.searchsorted(self.ranks, [rank, rank + 1])
        at = start + np.searchsorted(self.steps[start:end], step)
        if at == end or self.steps[at] != step:
            raise KeyError(key)
        return float(self.seconds[at])

    def without_warm_up(self) -> tuple["Times", int]:
        """The trace without its first steps if they are slower than the rest, and how many those are."""
        numbers, places = np.unique(self.steps, return_inverse=True)
        # Slowness that outlasts this window is the cluster's own, and raises the bar for the steps in it.
        window = min(len(numbers) // 2, max(5, len(numbers) // 10))
        if not window:
            return self, 0
        slowest, fastest = np.zeros(len(numbers)), np.full(len(numbers), np.inf)
        np.maximum.at(slowest, places, self.seconds)
        np.minimum.at(fastest, places, self.seconds)
        slow = slowest[:window] > _SLOWEST_RANK * np.quantile(slowest[window:], 0.99)
        slow |= fastest[:window] > _EVERY_RANK * np.median(self.seconds[places >= window])
        count = 0
        for at in np.flatnonzero(slow).tolist():
            if at < count + _PATIENCE:
                count = at + 1
        kept = places >= count
        # A rank with no later row was slow for good, not warming up.
        if not count or len(np.unique(self.ranks[kept])) < len(np.unique(self.ranks)):
            return self, 0
        return Times(self.steps[kept], self.ranks[kept], self.seconds[kept], self.readings), count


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

    def chunks(path: Path) -> Iterator[bytes]:
        nonlocal done
        for chunk in read_chunks(path, MAX_BYTES, _SHORTEN):
            yield chunk
            done += len(chunk)
            if progress is not None:
                progress(min(1.0, done / max(total, 1)))

    parts: list[TraceRows] = []
    count = 0
    for path in files:
        named = re.search(r"(?:rank|worker)[ _-]?(\d{1,9})(?!\d)", path.stem, re.IGNORECASE)
        lines = decode(chunks(path), encoding, "Save the trace as CSV.")
        try:
            parts.append(read_rows(lines, time_column, int(named[1]) if named else None))
            check_length(count := count + len(parts[-1].table))
        except ValueError as problem:
            raise ValueError(f"{path}: {problem}") from None
        for doubt in parts[-1].doubts:
            logger.warning("In %s, %s", path, doubt)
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
        raise ValueError(f"The trace is past the limit of {MAX_BYTES // 2**30} GiB. {_SHORTEN}")
    for path in files:
        with path.open("rb") as file:
            lines += sum(chunk.count(b"\n") for chunk in iter(partial(file.read, 2**20), b"")) - 1
        check_length(lines)
    return size


def _merge(files: list[Path], parts: list[TraceRows], time_unit: str | None) -> Times:
    units = [time_unit or part.layout.unit for part in parts]
    steps, ranks = (np.concatenate([part.table[:, at].astype(np.int64) for part in parts]) for at in (0, 1))
    seconds = np.concatenate(
        [p.table[:, 2] * UNITS[unit or "s"] for p, unit in zip(parts, units, strict=True)]
    )
    order = np.lexsort((steps, ranks))
    steps, ranks, seconds = steps[order], ranks[order], seconds[order]
    again = np.flatnonzero((steps[1:] == steps[:-1]) & (ranks[1:] == ranks[:-1])) + 1
    if (clashes := again[seconds[again] != seconds[again - 1]]).size:
        remedy = "Keep one row for each step and rank, and count steps on from one epoch to the next:"
        raise ValueError(listing(remedy, _clashes(files, parts, np.sort(order[clashes]))))
    if again.size:
        steps, ranks, seconds = (np.delete(column, again) for column in (steps, ranks, seconds))
    readings = (
        f"{part.layout.label}, " + (f"in {unit}" if unit else "taken to be in s (--time-unit changes that)")
        for part, unit in zip(parts, units, strict=True)
    )
    return Times(steps, ranks, seconds, tuple(dict.fromkeys(readings)))


def _clashes(files: list[Path], parts: list[TraceRows], places: NDArray) -> Iterator[str]:
    for path, part in zip(files, parts, strict=True):
        for step, rank, _, line in part.table[places[(places >= 0) & (places < len(part.table))]]:
            yield f"{path}: line {line:.0f} is a second time for step {step:.0f} of rank {rank:.0f}"
        places = places - len(part.table)


def _check_plausible(files: list[Path], times: Times, parts: list[TraceRows], time_unit: str | None) -> None:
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

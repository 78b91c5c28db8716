"""Reading traces of step, rank and seconds, as runs write them and as people save them.

`sources` finds the files. A table goes through `columns` and `rows`, or else to `diagnosis`, and a trace of
torch.profiler through `kineto` and `profiles`. Both end as `Times`.
"""

import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate, chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..table import GZIP, decode, filled, name_words, naming, option, read_chunks
from .columns import HEADERLESS, UNITS, unit_of
from .diagnosis import diagnose
from .profiles import read_profiles
from .rows import TraceRows, check_length, listing, read_rows
from .sources import TraceSource, find_sources
from .times import Times

__all__ = ["Times", "read_times"]

# Counting the lines of a trace of these sizes takes well under a second.
MAX_BYTES, MAX_GZIPPED_BYTES = 2**30, 2**26
MAX_BULK_BYTES = 2**27  # A JSON document is parsed whole, and a pipe cannot be measured beforehand.

_SHORTEN = "Keep fewer steps or columns."
_PLAUSIBLE = (1e-5, 3600.0)  # Seconds for a typical step.
_MOST_WITH_UNIT = 86_400.0  # Seconds. Up to here, a file that names its unit only gets a warning.
_MOST_WITHOUT_UNIT = 60.0  # Without a unit, a larger time is as likely in milliseconds.
_RISING_ROWS = 4  # Times that rise for this many rows of every rank may be a running clock.
_DOCUMENT = re.compile(rb'(?!\W*\{.*\}[^,\w]*\n)\W*\{\W*"')  # JSON whose first line is not a whole record
# The first releases recorded no `data_wait`, so their files are known only by how the times are written.
_AS_RECORDED = re.compile(rb"step,rank,seconds\n\d+,\d+,\d+\.\d{6}\n")

logger = logging.getLogger("torch_gradcode")


def read_times(
    *paths: str | os.PathLike[str],
    encoding: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Times:
    """Each rank's seconds for each step, from tables or torch.profiler's traces, or from folders of them.

    Rows may come in any order, and be spread over the files. Raises ValueError naming bad rows, or the
    option that settles a doubt. A lesser doubt is logged as a warning.

    Args:
        time_column: The column, or TensorBoard's tag, with the times. Default: the one named as a time.
        time_unit: "s", "ms", "us", "ns" or "min". Default: the one in the column's name.
        progress: Called now and then with the fraction that has been read.
    """
    sources = find_sources(list(map(Path, paths)), time_column)
    if any(source.is_profile for source in sources):
        if time_column or time_unit:
            raise ValueError(
                "torch.profiler's traces have no columns. Leave out --time-column and --time-unit."
            )
        return read_profiles(_read_with_progress(sources, progress))
    files = [source.path for source in sources]
    lengths = _count_lines(sources)
    parts: list[TraceRows] = []
    count = 0
    for source, chunks in _read_with_progress(sources, progress):
        with naming(source.path):
            parts.append(_read_table(source, chunks, encoding, time_column, lengths[source.path]))
            check_length(count := count + len(parts[-1].table))
        for doubt in parts[-1].doubts:
            logger.warning("In %s, %s", source.path, doubt)
    times = _merge(files, parts, time_unit)
    for label, rivals in dict.fromkeys((part.layout.label, part.layout.rivals) for part in parts):
        if rivals:
            others = " or ".join(option("time_column", name) for name in rivals)
            logger.warning("Took the trace's times from %s. For another column, pass %s.", label, others)
    times = replace(times, without_waits=all(map(_is_recorded, files, parts)))
    _check_plausible(sources, times, parts, time_unit)
    return times


def _is_recorded(path: Path, part: TraceRows) -> bool:
    """Whether `TraceRecorder` or a run with `log_dir` wrote the file, however it has been saved since."""
    names = {"_".join(name_words(name)) for name in filled(part.layout.names)}
    further = set() if path.name.startswith("trace-rank") else {"data_wait"}
    return names == {"step", "rank", "seconds", *further}


def _read_with_progress(
    sources: list[TraceSource], progress: Callable[[float], None] | None
) -> Iterator[tuple[TraceSource, Iterator[bytes]]]:
    """Each file with its bytes. `progress` is called as they are read."""
    sizes = [source.path.stat().st_size for source in sources]

    def report(done: int, position: int) -> None:
        if progress is not None:
            progress(min(1.0, (done + position) / max(sum(sizes), 1)))

    for source, done in zip(sources, accumulate(sizes, initial=0), strict=False):
        limit = None if source.start else MAX_BULK_BYTES
        yield source, read_chunks(source.path, limit, _SHORTEN, partial(report, done))


def _read_table(
    source: TraceSource, chunks: Iterator[bytes], encoding: str | None, time_column: str | None, length: int
) -> TraceRows:
    start = list(islice(chunks, 2))
    lines = decode(chain(start, chunks), encoding, "Save the trace as CSV.")
    try:
        rows = read_rows(lines, None if source.tag else time_column, source.rank, length)
    except ValueError as problem:
        raise ValueError(diagnose(problem, b"".join(start), encoding, source.rank)) from None
    if source.tag:
        rows.layout = replace(rows.layout, unit=unit_of(source.tag), label=f"tag {source.tag!r}")
    return rows


def _count_lines(sources: list[TraceSource]) -> Counter[Path]:
    """Each file's number of lines. This refuses a trace that is too large before it is parsed.

    A pipe cannot be read twice, so it is not counted.
    """
    if sum(source.path.stat().st_size for source in sources) > MAX_BYTES:
        raise ValueError(f"The trace is past the limit of {MAX_BYTES // 2**30} GiB. {_SHORTEN}")
    lengths: Counter[Path] = Counter()
    total = bulk = 0
    for source in (source for source in sources if source.start):
        with naming(source.path), source.path.open("rb") as file:
            gzipped, document = file.read(2) == GZIP, _DOCUMENT.match(source.start)
            limit, kind = (MAX_GZIPPED_BYTES, "gzipped tables") if gzipped else (MAX_BULK_BYTES, "documents")
            for chunk in read_chunks(source.path):
                count = int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == 10)) or chunk.count(b"\r")
                lengths[source.path] += count
                check_length((total := total + count) - len(sources))
                # A line that is longer than a chunk is held in memory as a document is.
                if (gzipped or document or not count) and (bulk := bulk + len(chunk)) > limit:
                    raise ValueError(
                        f"the trace is past the limit of {limit // 2**20} MiB for {kind}. Keep fewer steps, "
                        "or save it as plain CSV."
                    )
    return lengths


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
        raise ValueError(listing(remedy, _describe_duplicates(files, parts, np.sort(order[clashes]))))
    if again.size:
        steps, ranks, seconds = (np.delete(column, again) for column in (steps, ranks, seconds))
    readings = (
        f"{part.layout.label}, " + (f"in {unit}" if unit else "taken to be in s (--time-unit changes that)")
        for part, unit in zip(parts, units, strict=True)
    )
    return Times(steps, ranks, seconds, tuple(dict.fromkeys(readings)))


def _describe_duplicates(files: list[Path], parts: list[TraceRows], places: NDArray) -> Iterator[str]:
    for path, part in zip(files, parts, strict=True):
        # A column such as "local_rank" is trusted over the rank in the file's name, so the message names it.
        column = "" if part.layout.rank is None else part.layout.names[part.layout.rank]
        by = "" if column in ("", "rank") else f", going by column {column!r}"
        for step, rank, _, line in part.table[places[(places >= 0) & (places < len(part.table))]]:
            yield f"{path}: line {line:.0f} is a second time for step {step:.0f} of rank {rank:.0f}{by}"
        places = places - len(part.table)


def _check_plausible(
    sources: list[TraceSource], times: Times, parts: list[TraceRows], time_unit: str | None
) -> None:
    """Object to times that rise like a clock, or whose size leaves their unit in doubt.

    That is only a warning if the file is ours, or if the times may be true and the file names their unit or
    has no header. Otherwise it is an error.
    """
    typical, label = float(np.median(times.seconds)), parts[0].layout.label
    plausible = _PLAUSIBLE[0] <= typical <= _PLAUSIBLE[1]
    unitless = [part.layout for part in parts if part.layout.unit is None]
    like_milliseconds = typical > _MOST_WITHOUT_UNIT or (typical >= 10 and not (times.seconds % 1).any())
    doubtful = not plausible or (bool(unitless) and like_milliseconds)
    same_rank = times.ranks[1:] == times.ranks[:-1]
    rises = np.diff(times.seconds)[same_rank]
    rank_count = len(times.seconds) - len(rises)
    rising = len(rises) >= _RISING_ROWS * rank_count and (rises > 0).all()
    firsts = times.seconds[np.r_[True, ~same_rank]]
    believed = typical <= _MOST_WITH_UNIT and all(layout == HEADERLESS for layout in unitless)
    if rising and (not plausible or rises.sum() > 2 * firsts.sum()):
        # Steps may grow, as sequences do in a curriculum. A clock starts at about its own rise.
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
    if not (believed or times.without_waits or all(_AS_RECORDED.match(source.start) for source in sources)):
        raise ValueError(f"{sources[0].path}: {doubt}")
    unit = time_unit or parts[0].layout.unit or "s"
    logger.warning("Read %s as each step's time in %s, but %s", sources[0].path, unit, doubt)

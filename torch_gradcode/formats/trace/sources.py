"""Which files make up a trace, and what their names and first bytes say of them."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ..table import naming, natural_order, read_chunks
from .columns import RANK_IN_NAME, RECORD, choose_time

_TABLE = re.compile(r"\.(csv|tsv|jsonl?)(\.gz)?$", re.IGNORECASE)
_OTHER_RANK = re.compile(r"(?:(?<![^\W_])(?:gpu|proc|process|replica)[ _-]?|^r?)(\d{1,4})$", re.IGNORECASE)
_PROFILE = re.compile(rb'\s*\{.*"(traceEvents|deviceProperties|distributedInfo)"\s*:', re.DOTALL)
_DOWNLOAD = re.compile(rb"\W*Wall time\W+Step\W+Value\b")

logger = logging.getLogger("torch_gradcode")


@dataclass(frozen=True)
class TraceSource:
    path: Path
    start: bytes  # decompressed. Empty for a pipe, which can be read only once
    rank: int | None
    tag: str | None  # the scalar that was downloaded from TensorBoard

    @classmethod
    def at(cls, path: Path) -> "TraceSource":
        with naming(path):
            start = next(read_chunks(path), b"") if path.is_file() else b""
        stem = _TABLE.sub("", path.name)
        # TensorBoard names a download run-RUN-tag-TAG.
        run, _, tag = stem.partition("-tag-") if _DOWNLOAD.match(start) else (stem, "", "")
        rank = (
            RANK_IN_NAME.search(stem) or RANK_IN_NAME.fullmatch(path.parent.name) or _OTHER_RANK.search(run)
        )
        return cls(path, start, int(rank[1]) if rank else None, RANK_IN_NAME.sub("", tag).strip("_-") or None)

    @property
    def is_profile(self) -> bool:
        return bool(_PROFILE.match(self.start))


def find_sources(paths: list[Path], time_column: str | None) -> list[TraceSource]:
    sources = []
    for path in paths:
        if not path.exists():
            raise ValueError(f"{path} does not exist. Give a trace file, or a folder with one for each rank.")
        found = next(filter(None, _candidates(path)), []) if path.is_dir() else [TraceSource.at(path)]
        if not found:
            raise ValueError(f"{path} holds no files. {RECORD}")
        if [each.path for each in found] == [path / "trace.csv"] and (path / "trace-1.csv").exists():
            logger.warning(
                "Read the first run's trace.csv in %s. For a later run, give its trace-N.csv.", path
            )
        sources += found
    if tags := sorted({source.tag for source in sources if source.tag}):
        try:
            tag = choose_time(tags, time_column)
        except ValueError as problem:
            raise ValueError(f"TensorBoard's tags are the columns here, and {problem}") from None
        sources = [source for source in sources if source.tag in (tag, None)]
    if len(sources) > 1 and all(source.rank is None and _DOWNLOAD.match(source.start) for source in sources):
        sources.sort(key=lambda source: natural_order(str(source.path)))
        logger.warning(
            "The files name no rank, so each is taken for one, from %s as rank 0.", sources[0].path
        )
        return [replace(source, rank=rank) for rank, source in enumerate(sources)]
    return sources


def _candidates(folder: Path) -> Iterator[list[TraceSource]]:
    """The sets of files that may be the folder's trace, the likeliest first.

    The last set is any files at all, so that an error can say what the folder holds.
    """
    for pattern in ("trace.csv", "trace-rank*.csv"):
        yield [
            TraceSource.at(path) for path in _visible(folder, pattern) or _visible(folder, f"{pattern}.gz")
        ]
    # A job may write to a folder for each rank, or for each time that it is profiled.
    for pattern in ("*", "*/*"):
        tables = [TraceSource.at(path) for path in _visible(folder, pattern) if _TABLE.search(path.name)]
        yield [source for source in tables if source.is_profile]
        yield [source for source in tables if source.rank is not None and not source.path.match("*.json")]
        yield [source for source in tables if source.rank is not None]
    files = _visible(folder, "*") or _visible(folder, "*/*")
    yield [TraceSource.at(path) for path in [path for path in files if _TABLE.search(path.name)] or files]


def _visible(folder: Path, pattern: str) -> list[Path]:
    # An archive from macOS holds a "._" twin of each file.
    return sorted(path for path in folder.glob(pattern) if path.is_file() and not path.name.startswith("."))

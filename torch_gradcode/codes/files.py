"""A code from a design file."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path

from ..designs.design import find_imbalance
from ..designs.limits import fits, whole_number
from ..formats.design import FORMATS, DesignFile
from ..formats.table import naming
from .code import GradientCode

logger = logging.getLogger("torch_gradcode")


@dataclass(frozen=True)
class LoadedDesign:
    code: GradientCode
    points: tuple[str, ...] | None  # the names in a block list
    format: str
    skipped: tuple[str, ...]  # the lines that were taken for headings
    reading: str  # how the cells were understood

    def describe(self) -> str:
        code, parameters = self.code, _parameters(self.code)
        sizes = f"{code.world_size} ranks, {code.num_partitions} partitions, {parameters}"
        return f"Read {code.name} as {self.reading}: {sizes}."


def load_code(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    header: int | None = None,
    row_labels: bool | None = None,
    encoding: str | None = None,
    dual: bool = False,
) -> GradientCode:
    """Read a list of blocks or a matrix, as text, JSON, Matrix Market, .npy, .npz or .mat.

    Each block becomes a rank and each point a partition; ``dual`` exchanges the two. The other options
    are detected, and an ambiguous file raises a ValueError that names the one to pass: ``format``
    (``"blocks"``, ``"columns"``, ``"long"``, ``"matrix"`` or ``"hadamard"``), ``header`` (non-blank lines
    above the data), ``row_labels`` (whether the first column names the rows) and ``encoding``.
    What was understood is logged at level INFO, or as a warning if the file has a less likely reading too.
    """
    design = load_design(Path(path), format, header, row_labels, encoding, dual)
    if logger.isEnabledFor(logging.INFO):
        logger.info(design.describe())
    return design.code


def load_design(
    path: Path,
    format: str | None,
    header: int | None,
    row_labels: bool | None,
    encoding: str | None,
    dual: bool,
) -> LoadedDesign:
    """`load_code`, together with how the file was understood."""
    if format not in (None, *FORMATS):
        raise ValueError(f"There is no format {format!r}. Use one of {', '.join(FORMATS)}.")
    if header is not None:
        header = whole_number("header", int(header) if isinstance(header, bool) else header, 0)
    with naming(path):
        file = DesignFile(format, header, row_labels, dual)
        code = GradientCode(file.read(path, encoding), name=f"dual({path.name})" if dual else path.name)
    reading = ", ".join([FORMATS[file.found], *file.remarks])
    design = LoadedDesign(code, file.points, file.found, tuple(map(str, file.headings)), reading)
    if file.doubts:
        logger.warning("%s", " ".join([design.describe(), *file.doubts]))
    return design


def _parameters(code: GradientCode) -> str:
    if not code.is_binary:
        return "real coefficients"
    for incidence, what in ((code.matrix, "a"), (code.matrix.T, "the dual of a")):
        points = len(incidence)
        if points > 1 and fits(points, points) and find_imbalance(incidence) is None:
            size, meetings = int(incidence[:, 0].sum()), int(incidence[0] @ incidence[1])
            if meetings:
                return f"{what} 2-({points}, {size}, {meetings}) design"
    return f"load {code.load}, replication {code.replication}, not balanced"

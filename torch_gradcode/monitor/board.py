"""TensorBoard curves, indexed by protocol step."""

import math
from collections import deque
from statistics import fmean
from typing import Any, cast

import numpy as np

from ..codes import GradientCode
from ..protocol.actions import StepReport
from .runs import Runs, scalars
from .stragglers import is_uneven

RANK_STEPS = 10  # Per-rank curves are means over this many steps, to keep a long run's files small.
MASK_STEPS = 200
RANK_RUNS = 64  # A larger job gives runs of their own to rank 0 and to the first ranks that fall behind.
_ON_TIME, _LATE = (222, 232, 242), (214, 69, 35)
_ERRORS, _ERRORS_TAG = ("error", "worst_case_error", "uncoded_error"), "gradcode_compare/error"
_RANK_CHARTS = {
    "arrival": "arrival seconds by rank",
    "lag": "lag in steps by rank",
    "drop_rate": "drop rate by rank",
    "speed": "speed by rank",
    "share": "share of the batch by rank",
    "data_wait": "seconds of waiting for data by rank",
    "loader_speed": "loader speed by rank",
}
_LAYOUT = {
    "gradcode": {
        "error, worst case and uncoded": ["Multiline", [f"^{_ERRORS_TAG}$"]],
        **{title: ["Multiline", [f"^gradcode_compare/{name}$"]] for name, title in _RANK_CHARTS.items()},
    }
}


class Board:
    """Writes every curve under a tag of its own, and those that belong on one chart also to `Runs`."""

    def __init__(self, code: GradientCode, log_dir: str) -> None:
        # Imported here, so that a job without curves does not wait for it.
        from torch.utils.tensorboard import SummaryWriter

        try:
            self._writer = SummaryWriter(log_dir, max_queue=1000)
        except OSError as error:
            raise OSError(
                f"Cannot write to log_dir={log_dir!r} ({error}). Choose a writable folder."
            ) from None
        self._runs = Runs(log_dir)
        self._shown = set(range(code.world_size if code.world_size <= RANK_RUNS else 1))
        self._writer.add_custom_scalars(_LAYOUT)
        self._code = code
        self._recent: list[StepReport] = []
        self._masks: deque[tuple[int, ...]] = deque(maxlen=MASK_STEPS)
        self._step = 0

    def add(self, report: StepReport) -> None:
        code, late = self._code, len(report.late)
        values: dict[str, Any] = {
            "error": report.error / code.num_partitions,
            "worst_case_error": code.worst_case(late, quick=True).error / code.num_partitions,
            "uncoded_error": late / code.world_size,
            "late_ranks": late,
            "step_seconds": report.seconds,
            "grace_seconds": report.grace,
            "backlog_steps": report.backlog,
            "redundant_compute": max(0.0, report.work - 1),
            "measured_error": report.measured_error,
            "ranks_down": None if report.down is None else len(report.down),
        }
        self._step = report.step
        self._write({f"gradcode/{tag}": v for tag, v in values.items() if v is not None and math.isfinite(v)})
        for name in _ERRORS:
            self._runs.add(name, report.step, {_ERRORS_TAG: values[name]})
        self._recent.append(report)
        self._masks.append(report.late)
        if len(self._recent) == RANK_STEPS:
            self._write_ranks()
        if (report.step + 1) % MASK_STEPS == 0:
            self._write_mask()

    def note(self, step: int, text: str) -> None:
        self._writer.add_text("gradcode/restarts", text, step)

    def flush(self) -> None:
        self._writer.flush()
        self._runs.flush()

    def close(self) -> None:
        if self._recent:
            self._write_ranks()
        if self._masks and (self._step + 1) % MASK_STEPS:
            self._write_mask()
        self._writer.close()
        self._runs.flush()

    def _write(self, values: dict[str, float]) -> None:
        cast(Any, self._writer.file_writer).add_summary(scalars(values), self._step)

    def _write_ranks(self) -> None:
        reports, self._recent = self._recent, []
        values: dict[str, float] = {}
        for rank in range(self._code.world_size):
            name, means = f"rank_{rank:0{len(str(self._code.world_size - 1))}}", _means(reports, rank)
            values |= {f"gradcode_{curve}/{name}": mean for curve, mean in means.items()}
            if len(self._shown) < RANK_RUNS and (means["drop_rate"] or is_uneven(means.get("share", 1.0))):
                self._shown.add(rank)
            if rank in self._shown:
                self._runs.add(name, self._step, {f"gradcode_compare/{c}": mean for c, mean in means.items()})
        self._write(values)

    def _write_mask(self) -> None:
        """Ranks down, steps across, late in red."""
        ranks = self._code.world_size
        mask = np.zeros((ranks, len(self._masks)), dtype=bool)
        for column, late in enumerate(self._masks):
            mask[list(late), column] = True
        height, width = max(1, 210 // ranks), max(3, 600 // len(self._masks))
        picture = np.array([_ON_TIME, _LATE], dtype=np.uint8)[
            mask.repeat(height, 0).repeat(width, 1).astype(int)
        ]
        if height > 3:
            picture[height - 1 :: height] = 255
        self._writer.add_image("gradcode/mask", picture, self._step, dataformats="HWC")


def _means(reports: list[StepReport], rank: int) -> dict[str, float]:
    """A rank's point on each of its curves, over the reports that have one."""
    curves: dict[str, list[float]] = {
        "arrival": [report.arrivals[rank] for report in reports if rank in report.arrivals],
        "lag": [report.lags[rank] for report in reports],
        "drop_rate": [rank in report.late for report in reports],
        "speed": [report.speeds[rank] for report in reports if report.speeds],
        "share": [report.shares[rank] for report in reports if report.shares],
        "data_wait": [report.waits.get(rank, 0.0) for report in reports],
        "loader_speed": [report.loaders[rank] for report in reports if report.loaders],
    }
    return {name: fmean(points) for name, points in curves.items() if points}

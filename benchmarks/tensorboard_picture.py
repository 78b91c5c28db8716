"""Draw the picture in docs/monitoring.md from the TensorBoard files of the newest demo:

make demo ARGS="--stragglers random --slow 2"
python benchmarks/tensorboard_picture.py runs
"""

import argparse
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "tensorboard.png"
#: Each mode's name and charts. Eager has no shares.
ROWS = {
    "on_demand": ("On demand", ("error", "drop_rate", "share")),
    "eager": ("Eager", ("error", "drop_rate", "lag")),
}
# Okabe and Ito's palette. The bound is dashed, since an eager error may lie on it.
RANK_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#555555")
ERROR_STYLES = {
    "error": {"color": "#009E73", "linewidth": 3},
    "worst_case_error": {"color": "black", "linewidth": 1, "linestyle": "--"},
    "uncoded_error": {"color": "#D55E00"},
}


def draw_chart(axes: Axes, log_dir: Path, chart: str) -> None:
    """As in TensorBoard: a curve for each run below `log_dir` that has the tag."""
    tag = f"gradcode_compare/{chart}"
    axes.set_prop_cycle(color=RANK_COLOURS)
    for run in sorted(path for path in log_dir.iterdir() if path.is_dir()):
        events = EventAccumulator(str(run)).Reload()
        if tag in events.Tags()["scalars"]:
            steps, values = zip(*((point.step, point.value) for point in events.Scalars(tag)), strict=True)
            axes.plot(steps, values, label=run.name, **ERROR_STYLES.get(run.name, {}))
    axes.set_title(tag, fontsize=10)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def draw(log_dirs: dict[str, Path]) -> Figure:
    figure = Figure(figsize=(10, 5.8), layout="constrained")
    grid = figure.subplots(len(ROWS), 3, sharex=True)
    grid[1, 0].sharey(grid[0, 0])
    for row, (mode, (name, charts)) in zip(grid, ROWS.items(), strict=True):
        for axes, chart in zip(row, charts, strict=True):
            draw_chart(axes, log_dirs[mode], chart)
        row[0].set_ylabel(name, fontsize=12, fontweight="bold")
    for axes in grid[-1]:
        axes.set_xlabel("Step")
    figure.legend(handles=grid[0, 0].lines, loc="outside lower left", ncols=2, frameon=False)
    figure.legend(handles=grid[0, 1].lines, loc="outside lower right", ncols=4, frameon=False)
    figure.suptitle("TensorBoard's curves from the demo on 7 CPU ranks, with emulated slowness")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", type=Path, help="the demo's --log-dir")
    runs = parser.parse_args().runs
    found = {mode: sorted(runs.glob(f"*-{mode}")) for mode in ROWS}
    if missing := [mode for mode, folders in found.items() if not folders]:
        parser.error(f"{runs} has no {' or '.join(missing)} run: run the demo first")
    draw({mode: folders[-1] for mode, folders in found.items()}).savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()

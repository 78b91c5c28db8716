"""Draw the README's picture from docs/benchmarks.md: ``python benchmarks/defaults_picture.py``."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
LABELS = {
    "healthy": "All ranks healthy",
    "short-steps": "Healthy, with steps of 20 ms",
    "slow2x": "One rank 2x slower",
    "slow2x-one-batch": "The same, without accumulation",
    "slow8x": "One rank 8x slower",
    "slow-loader": "One rank's loader 3x slower",
    "stall": "One stall of 4 s in 24 steps",
}


def read_speed_ups(page: str) -> dict[str, float]:
    """By label, from the last column of the table under "Default settings"."""
    section = page.partition("\n## Default settings\n")[2].partition("\n## ")[0]
    rows = dict(re.findall(r"^\| `([\w-]+)`.*\| (\d+\.\d+)[^|]*\|$", section, re.MULTILINE))
    return {label: float(rows[name]) for name, label in LABELS.items()}


def draw(speed_ups: dict[str, float]) -> Figure:
    figure = Figure(figsize=(8, 1.1 + 0.36 * len(speed_ups)), layout="constrained")
    axes = figure.subplots()
    axes.barh(list(speed_ups), list(speed_ups.values()), height=0.6, color="#009E73")
    for at, value in enumerate(speed_ups.values()):
        axes.text(0.05, at, f"{value:.2f}x", color="white", va="center_baseline")
    axes.axvline(1, color="black", linestyle="--", linewidth=1, label="Stock DDP")
    axes.invert_yaxis()
    axes.set_xlabel("Speed-up over stock DDP")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
    figure.suptitle("Default settings on CPU ranks, with emulated device time")
    return figure


if __name__ == "__main__":
    page = (DOCS / "benchmarks.md").read_text()
    draw(read_speed_ups(page)).savefig(DOCS / "images" / "defaults.png", dpi=110)

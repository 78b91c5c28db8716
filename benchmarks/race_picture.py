"""Draw the README's picture from the table in docs/benchmarks.md: ``python benchmarks/race_picture.py``."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
# The table's columns, with colours from Okabe and Ito's palette.
COLOURS = {"On demand": "#009E73", "Eager": "#56B4E9"}
LABELS = {
    "healthy": "All ranks healthy",
    "slow": "One rank 8x slower",
    "slow0": "Rank 0 is 8x slower",
    "roaming": "The slow rank roams",
    "stalls": "Rare 1 s stalls",
    "slow2x": "One rank 2x slower",
    "real": "1 of 2 ranks 4x slower,\nnot emulated",
}


def read_speed_ups(page: str) -> dict[str, dict[str, float]]:
    """For each scenario and column, from the first table under "Stragglers" that has the columns."""
    section = page.partition("\n## Stragglers\n")[2].partition("\n## ")[0]
    for table in re.findall(r"(?:^\|.*\n?)+", section, re.MULTILINE):
        header, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        if set(COLOURS) <= set(header):
            return {
                scenario[1]: {
                    column: float(number[0])
                    for column, cell in zip(header, row, strict=True)
                    if column in COLOURS and (number := re.search(r"\d+(\.\d+)?", cell))
                }
                for row in rows
                if (scenario := re.search(r"`(.+?)`", row[0]))
            }
    raise SystemExit(f'No table under "## Stragglers" has the columns {" and ".join(COLOURS)}.')


def draw(speed_ups: dict[str, dict[str, float]]) -> Figure:
    figure = Figure(figsize=(8, 1.1 + 0.46 * len(speed_ups)), layout="constrained")
    axes = figure.subplots()
    for offset, (column, colour) in zip((-0.2, 0.2), COLOURS.items(), strict=True):
        bars = {at + offset: row[column] for at, row in enumerate(speed_ups.values()) if column in row}
        axes.barh(list(bars), list(bars.values()), height=0.38, color=colour, label=column)
        for at, value in bars.items():
            # A short bar has its label inside, clear of DDP's line.
            side, gap = ("left", 3) if value >= 1 else ("right", -2)
            place = {"xytext": (gap, 0), "textcoords": "offset points", "ha": side, "va": "center_baseline"}
            axes.annotate(f"{value:.2f}x", (value, at), fontsize=8, **place)
    axes.axvline(1, color="black", linestyle="--", linewidth=1, label="Stock DDP")
    axes.set_yticks(range(len(speed_ups)), [LABELS.get(name, name) for name in speed_ups])
    axes.invert_yaxis()
    axes.margins(x=0.1, y=0.02)
    axes.set_xlabel("Speed-up over stock DDP")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
    figure.suptitle("The race on 7 CPU ranks, with emulated device time")
    return figure


if __name__ == "__main__":
    draw(read_speed_ups((DOCS / "benchmarks.md").read_text())).savefig(DOCS / "images" / "race.png", dpi=110)

"""The figures and the formatting that several subcommands share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..codes import GradientCode
from ..codes.files import LoadedDesign

LOWER_BOUND_NOTE = ">= marks a lower bound: there are too many late sets to try them all."


def summary(code: GradientCode) -> dict[str, Any]:
    busiest = code.load * code.world_size / code.num_partitions
    return {
        "name": code.name,
        "world_size": code.world_size,
        "num_partitions": code.num_partitions,
        "load": code.load,
        "replication": code.replication,
        "cost": busiest,
        "is_binary": code.is_binary,
        "decoder": code.decoder,
    }


def file_facts(design: LoadedDesign | None) -> dict[str, Any]:
    """How a design file was understood, under the key "file". Nothing for a family's code."""
    if design is None:
        return {}
    facts = {"format": design.format, "points": design.points, "skipped": design.skipped}
    return {"file": {**facts, "understood": design.describe()}}


def file_lines(result: dict[str, Any]) -> list[str]:
    file = result.get("file")
    return [file["understood"], *(f"Skipped {line}." for line in file["skipped"])] if file else []


def title(result: dict[str, Any]) -> str:
    return "\n".join(file_lines(result) or [result["name"]])


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.1f} ms"


def worst_case(code: GradientCode, late: int, quick: bool = True) -> dict[str, Any]:
    worst = code.worst_case(late, quick=quick)
    share = worst.error / code.num_partitions
    return {"num_late": late, "error": worst.error, "relative_error": share, "exact": worst.exact}


def late_counts(world_size: int, most: int) -> list[int]:
    """Up to ``most`` numbers of late ranks from 1 on, closest together where they are small."""
    if world_size - 1 <= most:
        return list(range(1, world_size))
    return sorted({1, 2, *np.geomspace(2, world_size // 2, most - 1).round().astype(int).tolist()})


def marked(case: dict[str, Any], key: str) -> str:
    return f"{'' if case['exact'] else '>='}{case[key]:.4f}"


def numbers(values: Iterable[object]) -> str:
    return " ".join(map(str, values)) or "none"


def table(rows: Sequence[Sequence[object]], left: int = 1) -> str:
    """Aligned columns: the first ``left`` to the left, the others to the right."""
    widths = [max(len(str(value)) for value in column) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            str(value).ljust(width) if index < left else str(value).rjust(width)
            for index, (value, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )

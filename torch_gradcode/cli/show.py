"""Show one code: its sizes, balance, blocks and worst-case errors."""

import argparse
from typing import Any

import numpy as np

from ..codes import GradientCode, second_eigenvalue
from ..designs.design import find_imbalance
from ..designs.limits import fits
from . import file_rules, report
from .arguments import add_code_arguments, chosen_code

NAME = "show"

_BLOCKS_SHOWN = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_code_arguments(parser)
    parser.epilog, parser.formatter_class = file_rules.__doc__, argparse.RawDescriptionHelpFormatter


def run(args: argparse.Namespace) -> dict[str, Any]:
    code, design = chosen_code(args)
    points = design.points if design else None
    counts = [0, *report.late_counts(code.world_size, 15)]
    result = {
        **report.summary(code),
        **_balance(code, points, args.dual),
        "second_eigenvalue": second_eigenvalue(code),
        "unheld_partitions": np.flatnonzero(~code.matrix.any(axis=1)).tolist(),
        "worst_case": [report.worst_case(code, count) for count in counts],
        "blocks": [code.block(rank) for rank in range(code.world_size)],
    }
    if not code.is_binary or not code.replication:
        result["matrix"] = code.matrix.tolist()  # the blocks alone would not give this code back
    return result | report.file_facts(design)


def _balance(code: GradientCode, points: tuple[str, ...] | None, dual: bool) -> dict[str, Any]:
    """Whether pairs of points meet equally often, and whether pairs of blocks do, whatever their weights."""
    if not code.is_binary and code.matrix.all():
        return {
            "balanced": False,
            "dual_balanced": False,
            "imbalance": "every rank holds every partition, so only the coefficients tell them apart",
        }
    incidence = (code.matrix.T if dual else code.matrix) != 0
    dual_balanced = fits(incidence.shape[1], incidence.shape[1]) and find_imbalance(incidence.T) is None
    if not fits(len(incidence), len(incidence)):
        # No balanced design has more points than blocks, by Fisher's inequality.
        problem: str | None = "it has more points than blocks"
    else:
        problem = find_imbalance(incidence, points)
    return {"balanced": problem is None, "dual_balanced": dual_balanced, "imbalance": problem}


def render(result: dict[str, Any]) -> str:
    decoder = result["decoder"]
    otherwise = (
        "the dual of a balanced design" if result["dual_balanced"] else f"not balanced: {result['imbalance']}"
    )
    balanced = "balanced" if result["is_binary"] else "balanced in who holds what, coefficients aside"
    facts = [
        ["ranks", result["world_size"]],
        ["partitions", result["num_partitions"]],
        ["load", result["load"]],
        ["replication", result["replication"]],
        ["cost", f"{result['cost']:.3g}x DDP's compute on the busiest rank"],
        ["coefficients", "0 and 1" if result["is_binary"] else "real, so training needs the step loop"],
        ["decoder", decoder if decoder == "least squares" else f"least squares in closed form ({decoder})"],
        ["design", balanced if result["balanced"] else otherwise],
        ["second eigenvalue", f"{result['second_eigenvalue']:.4f}"],
    ]
    if result["unheld_partitions"]:
        facts.append(["never computed", f"partitions {report.numbers(result['unheld_partitions'])}"])
    cases = result["worst_case"]
    errors = [["late", "worst-case error", "share of partitions"]]
    errors += [[c["num_late"], report.marked(c, "error"), report.marked(c, "relative_error")] for c in cases]
    note = "" if all(case["exact"] for case in cases) else "\n" + report.LOWER_BOUND_NOTE
    sections = [report.title(result), report.table(facts, left=2), report.table(errors, left=0) + note]
    return "\n\n".join([*sections, _blocks(result["blocks"])])


def _blocks(blocks: list[tuple[int, ...]]) -> str:
    if len(blocks) > _BLOCKS_SHOWN:
        return f"--json lists the {len(blocks)} blocks."
    return report.table([["rank", "partitions"], *enumerate(map(report.numbers, blocks))], left=2)

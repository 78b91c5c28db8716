"""Plot worst-case error against late ranks: for one code, or without one the paper's comparison."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..codes import GradientCode, error_lower_bound, expander_upper_bound, make_code
from . import report
from .arguments import add_code_arguments, chosen_code
from .figure import draw

NAME = "plot"

_DEFAULT_OUTPUT = Path("worst-case-error.png")
_MOST_POINTS = 128


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_code_arguments(parser, required=False)
    parser.add_argument(
        "--q", type=int, nargs="+", help="plane orders to compare, a panel each (default: 5 9)"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        help=f"a .png, .svg or .pdf file (default: {_DEFAULT_OUTPUT}, or none with --json)",
    )


def run(args: argparse.Namespace) -> dict[str, Any]:
    design = None
    if args.code is None:
        panels = [_comparison(q) for q in args.q or (5, 9)]
    elif args.q:
        raise ValueError("--q belongs to the comparison of planes. For one code, write q=5.")
    else:
        code, design = chosen_code(args)
        uncoded = make_code("uncoded", code.world_size)
        curves = [_errors("Worst case", code), _errors("Uncoded", uncoded, "baseline"), _lower_bound(code)]
        panels = [{"title": code.name, "curves": curves}]
    output = args.output or (None if args.json else _DEFAULT_OUTPUT)
    if output:
        output = output if output.suffix else output.with_suffix(".png")
        draw(panels, output)
    return {"output": str(output) if output else None, "panels": panels, **report.file_facts(design)}


def render(result: dict[str, Any]) -> str:
    return "\n".join([*report.file_lines(result), f"Wrote {result['output']}"])


def _comparison(q: int) -> dict[str, Any]:
    plane, square = make_code("pg", q=q, m=2), (q + 1) ** 2
    expander = make_code("expander", square)
    counts = _counts(expander)[:-1]
    at_one = expander_upper_bound(expander, 1) or 0.0
    # The bound grows as S / (N - S), so its eigenvalue is needed only once.
    bounds = [at_one * (square - 1) * s / (square - s) for s in counts]
    curves = [
        _errors("PG", plane),
        _errors("Dual AG", make_code("dual_ag", q=q, m=2)),
        _errors("AG", make_code("ag", q=q, m=2)),
        _errors("Uncoded", make_code("uncoded", plane.world_size), "baseline"),
        _errors("FRC", make_code("frc", square, replication=q + 1), "baseline"),
        _curve("Expander upper bound", "bound", expander, counts, bounds),
        _lower_bound(plane),
    ]
    return {"title": f"q = {q}", "curves": curves}


def _counts(code: GradientCode) -> list[int]:
    return [*range(0, code.world_size, 1 + code.world_size // _MOST_POINTS), code.world_size]


def _errors(label: str, code: GradientCode, kind: str = "code") -> dict[str, Any]:
    cases = [code.worst_case(count, quick=True) for count in _counts(code)]
    curve = _curve(label, kind, code, _counts(code), (case.error for case in cases))
    return {**curve, "exact": all(case.exact for case in cases)}


def _lower_bound(code: GradientCode) -> dict[str, Any]:
    counts = _counts(code)
    return _curve("Lower bound", "bound", code, counts, (error_lower_bound(code, s) for s in counts))


def _curve(
    label: str, kind: str, code: GradientCode, counts: list[int], errors: Iterable[float]
) -> dict[str, Any]:
    return {
        "label": label,
        "kind": kind,
        "name": code.name,
        "exact": True,
        "num_late": counts,
        "relative_late": [count / code.world_size for count in counts],
        "relative_error": [error / code.num_partitions for error in errors],
    }

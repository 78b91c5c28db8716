"""Attack one code: find the late ranks that hurt most, and the fewest that erase partitions."""

import argparse
from typing import Any

from .. import codes
from ..codes.threshold import find_threshold
from . import report
from .arguments import add_code_arguments, chosen_code

NAME = "attack"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_code_arguments(parser)
    parser.add_argument("--late", type=int, metavar="S", help="ranks to delay (default: the replication)")
    parser.add_argument("--eta", type=int, default=1, help="partitions to erase (default: %(default)s)")
    parser.add_argument(
        "--time-limit",
        type=float,
        default=10.0,
        metavar="SECONDS",
        help="for the threshold's solver (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> dict[str, Any]:
    code, design = chosen_code(args)
    count = max(code.replication, 1) if args.late is None else args.late
    greedy = codes.choose_late_ranks(code, count, "greedy")
    threshold = find_threshold(code.matrix != 0, args.eta, args.time_limit)
    return {
        **report.summary(code),
        **report.file_facts(design),
        "worst_case": {**report.worst_case(code, count, quick=False), "late": code.worst_case(count).late},
        "greedy": {"late": greedy, "error": code.error(greedy)},
        "error_lower_bound": codes.error_lower_bound(code, count),
        "expander_upper_bound": codes.expander_upper_bound(code, count),
        "threshold": {
            "eta": args.eta,
            "at_least": threshold.at_least,
            "at_most": len(threshold.late),
            "exact": threshold.exact,
            "late": threshold.late,
        },
        "second_eigenvalue": codes.second_eigenvalue(code),
        "threshold_lower_bound": codes.threshold_lower_bound(code, args.eta),
    }


def render(result: dict[str, Any]) -> str:
    worst, greedy, threshold = result["worst_case"], result["greedy"], result["threshold"]
    errors = [
        [
            "worst case" if worst["exact"] else "worst found (a lower bound)",
            f"{worst['error']:.4f}",
            f"ranks {report.numbers(worst['late'])}",
        ],
        ["greedy adversary", f"{greedy['error']:.4f}", f"ranks {report.numbers(greedy['late'])}"],
        ["lower bound for this load", result["error_lower_bound"], ""],
    ]
    if result["expander_upper_bound"] is not None:
        errors.append(["expander upper bound", f"{result['expander_upper_bound']:.4f}", ""])
    unsettled = f"{threshold['at_least']} to {threshold['at_most']} (raise --time-limit to narrow it)"
    needed = [
        [
            "adversarial threshold",
            threshold["at_most"] if threshold["exact"] else unsettled,
            f"ranks {report.numbers(threshold['late'])}",
        ]
    ]
    if result["threshold_lower_bound"] is not None:
        second = f"second eigenvalue {result['second_eigenvalue']:.4f}"
        needed.append(["spectral lower bound", f"{result['threshold_lower_bound']:.2f}", second])
    return (
        f"{report.title(result)}\n\n"
        f"Error with {worst['num_late']} of {result['world_size']} ranks late "
        f"(losing everything is {result['num_partitions']}):\n{report.table(errors, left=3)}\n\n"
        f"Late ranks that leave {threshold['eta']} partition(s) without a holder:\n"
        f"{report.table(needed, left=3)}"
    )

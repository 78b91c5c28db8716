"""Test the install on your own devices and network. Launch it with torchrun, as you would a job."""

import argparse
from typing import Any

NAME = "check"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", choices=["cpu", "cuda"], help="default: cuda, if torch sees a GPU")
    parser.add_argument("--transport", choices=["auto", "star", "collective"], default="auto")


def run(args: argparse.Namespace) -> dict[str, Any]:
    from .trials import run_trials

    return run_trials(args.device, args.transport)


def render(result: dict[str, Any]) -> str:
    lines = [f"{name:10}{value}" for name, value in result["facts"].items()]
    lines += [f"{each['name']:10}{each['status']}: {each['detail']}" for each in result["trials"]]
    return "\n".join([*lines, f"{'verdict':10}{_verdict(result['trials'])}"])


def _verdict(trials: list[dict[str, str]]) -> str:
    def named(status: str) -> str:
        return ", ".join(each["name"] for each in trials if each["status"] == status)

    if failed := named("FAILED"):
        return f"FAILED ({failed}). Paste all of this into a bug report."
    if skipped := named("SKIPPED"):
        return f"INCOMPLETE ({skipped} not tested). Training works without it, but more slowly."
    return "PASSED"

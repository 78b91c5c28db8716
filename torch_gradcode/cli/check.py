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
    failed = [each["name"] for each in result["trials"] if each["status"] == "FAILED"]
    verdict = f"FAILED ({', '.join(failed)}). Paste all of this into a bug report." if failed else "PASSED"
    return "\n".join([*lines, f"{'verdict':10}{verdict}"])

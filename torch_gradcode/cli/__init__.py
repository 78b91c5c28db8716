"""The ``gradcode`` command.

A subcommand is a module in SUBCOMMANDS. Its docstring is its help, and it has:

- ``NAME``
- ``add_arguments(parser)``
- ``run(args)``, which returns what ``--json`` prints, and raises ValueError for bad input. A result
  with ``"ok": False`` is a failure, and one with ``"quiet": True`` is not printed
- ``render(result)``, which turns that into text

All of them are imported at start-up, so they import torch, scipy and matplotlib only inside functions.
"""

import argparse
import json
import os
import sys
from collections.abc import Sequence

from .. import __version__
from . import attack, check, listing, plan, plot, show

__all__ = ["main"]

SUBCOMMANDS = [listing, show, attack, plot, plan, check]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 0, 1 for a failed check, or 2 for bad input."""
    parser = argparse.ArgumentParser(
        prog="gradcode", description="Compare gradient codes, plan a job, or check an install."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for module in SUBCOMMANDS:
        subparser = subparsers.add_parser(module.NAME, help=module.__doc__, description=module.__doc__)
        module.add_arguments(subparser)
        subparser.add_argument("--json", action="store_true", help="print JSON in place of text")
        subparser.set_defaults(module=module)
    # argparse leaves over the positional words that follow an option, as in `attack pg --late 2 q=3`.
    args, leftover = parser.parse_known_args(argv)
    if leftover and (not getattr(args, "code", None) or any(word.startswith("-") for word in leftover)):
        parser.error(f"unrecognized arguments: {' '.join(leftover)}")
    if leftover:
        args.parameters = [*args.parameters, *leftover]
    try:
        result = args.module.run(args)
    except (ValueError, OSError) as problem:
        print(f"gradcode {args.command}: {problem}", file=sys.stderr)
        return 2
    if result.pop("quiet", False):
        return 0
    text = json.dumps(result) if args.json else args.module.render(result)
    # Points and files may have names that the terminal's encoding lacks.
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would flush into the pipe again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0 if result.get("ok", True) else 1

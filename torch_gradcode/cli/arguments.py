"""How a command line names a code: a family with its parameters, or a design file."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..codes import GradientCode, make_code
from ..codes.catalogue import FAMILIES
from ..codes.files import LoadedDesign, load_design
from ..formats.design import FORMATS


def add_code_arguments(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "code", nargs=None if required else "?", help=f"a design file, or one of: {', '.join(FAMILIES)}"
    )
    parser.add_argument(
        "parameters",
        nargs="*",
        default=[],
        metavar="PARAMETER",
        help="a world size, or a setting such as q=3",
    )
    files = parser.add_argument_group("design files", "All but --dual are detected where the file allows.")
    files.add_argument("--format", choices=FORMATS, help="; ".join(map(": ".join, FORMATS.items())))
    files.add_argument("--header", type=int, metavar="LINES", help="non-blank lines above the data")
    files.add_argument(
        "--row-labels", action=argparse.BooleanOptionalAction, help="the first column names rows"
    )
    files.add_argument("--encoding", help="such as cp1252")
    files.add_argument("--dual", action="store_true", help="make the points ranks and the blocks partitions")


def chosen_code(args: argparse.Namespace) -> tuple[GradientCode, LoadedDesign | None]:
    """The code, and how its file was read if it has one."""
    path = Path(args.code)
    options = (args.format, args.header, args.row_labels, args.encoding)
    if args.code not in FAMILIES and (path.exists() or path.suffix or path.name != args.code):
        if args.parameters:
            raise ValueError(f"A design file takes no parameters. Leave out {' '.join(args.parameters)}.")
        design = load_design(path, *options, args.dual)
        return design.code, design
    if args.dual or any(value is not None for value in options):
        raise ValueError(
            "--format, --header, --row-labels, --encoding and --dual apply to design files only."
        )
    try:
        return make_code(args.code, **_parameters(args.parameters)), None
    except TypeError as problem:
        raise ValueError(str(problem)) from None


def _parameters(words: list[str]) -> dict[str, Any]:
    parameters: dict[str, Any] = {}
    for word in words:
        key, _, text = word.rpartition("=")
        key = key.replace("-", "_") or "world_size"
        if key in parameters:
            raise ValueError(f"{key} is given twice. Give a world size once, and settings as name=value.")
        parameters[key] = [_value(part) for part in text.split(",")] if "," in text else _value(text)
    return parameters


def _value(text: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text

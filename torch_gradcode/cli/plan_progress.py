"""The progress bar of `gradcode plan`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_WIDTH = 20


@contextmanager
def progress_bar(task: str) -> Iterator[Callable[[float], None]]:
    """Gives a function that draws a fraction. Only a terminal sees it, and its line is wiped at the end."""
    drawn = ""

    def draw(fraction: float) -> None:
        nonlocal drawn
        line = f"{task}: {fraction:4.0%} [{'#' * int(fraction * _WIDTH):{_WIDTH}}]"
        if line != drawn and sys.stderr.isatty():
            print(f"\r{(drawn := line)}", end="", file=sys.stderr, flush=True)

    try:
        yield draw
    finally:
        if drawn:
            print(f"\r{' ' * len(drawn)}\r", end="", file=sys.stderr, flush=True)

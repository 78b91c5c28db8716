"""What the step loop iterates over."""

from collections.abc import Callable, Iterator
from typing import Any


class Step:
    """One batch in the step loop. Each iteration over it gives one decided gradient."""

    def __init__(self, passes: Callable[[bool], Iterator[Any]]) -> None:
        self._passes = passes
        self._current = self._run(repeat=False)
        self._decided = False

    def __iter__(self) -> Iterator[Any]:
        if self._decided:
            self._current, self._decided = self._run(repeat=True), False
        return self._current

    def __next__(self) -> Any:
        return next(self._current)

    def _run(self, repeat: bool) -> Iterator[Any]:
        yield from self._passes(repeat)
        self._decided = True

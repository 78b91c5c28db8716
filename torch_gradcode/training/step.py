"""What the two loops iterate over."""

from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple


class Failure(NamedTuple):
    """The dataset raised in place of a batch."""

    error: Exception


def attempt(load: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return load(*arguments)
    except Exception as error:
        return Failure(error)


class Batches:
    """A generator's batches. As a DataLoader's iterator does, it outlives the dataset's errors."""

    def __init__(self, batches: Generator[Any, None, None]) -> None:
        self._batches = batches

    def __iter__(self) -> "Batches":
        return self

    def __next__(self) -> Any:
        if type(batch := next(self._batches)) is Failure:
            raise batch.error
        return batch

    def close(self) -> None:
        self._batches.close()


class Step:
    """One batch in the step loop. Each iteration over it gives one decided gradient."""

    def __init__(self, passes: Callable[[bool], Iterator[Any]]) -> None:
        self._passes = passes
        self._current = Batches(self._run(repeat=False))
        self._decided = False

    def __iter__(self) -> Iterator[Any]:
        if self._decided:
            self._current, self._decided = Batches(self._run(repeat=True)), False
        return self._current

    def __next__(self) -> Any:
        return next(self._current)

    def _run(self, repeat: bool) -> Generator[Any, None, None]:
        yield from self._passes(repeat)
        self._decided = True

"""What `state.steps(loader)` returns."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from functools import partial
from itertools import islice
from typing import Any

from .serving import Step


class Steps:
    """Each iteration over it is one epoch of the loader."""

    def __init__(
        self, loader: Iterable[Any], accumulate: int, epoch: Callable[[], Generator[Step, None, None]]
    ) -> None:
        self._loader, self._accumulate, self._epoch = loader, accumulate, epoch
        #: The epoch that `next()` has begun.
        self._begun: Generator[Step, None, None] | None = None

    def __len__(self) -> int:
        if not isinstance(self._loader, Sized):
            raise TypeError(f"These steps have no length, as a {type(self._loader).__name__} has none.")
        return -(-len(self._loader) // self._accumulate)

    def __bool__(self) -> bool:
        return True  # Otherwise a test for truth would ask for the length, which may raise.

    def __iter__(self) -> Iterator[Step]:
        begun, self._begun = self._begun, None
        return self._epoch() if begun is None else begun

    def __next__(self) -> Step:
        self._begun = self._begun or self._epoch()
        return next(self._begun)

    def close(self) -> None:
        if self._begun is not None:
            self._begun.close()


def only_reading(loader: Iterable[Any], accumulate: int, number: int) -> Generator[Step, None, None]:
    """The steps of a loop without gradients. Each has this rank's own batches, and sends no message."""
    batches, index = iter(loader), 0
    while own := list(islice(batches, accumulate)):
        yield Step(partial(lambda kept, _: iter(kept), own), index, number)
        index += 1

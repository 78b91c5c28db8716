"""What `state.epochs(n)` returns."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..progress import Progress


class Epochs(Sequence[int]):
    """A range that tells the job which epoch the script has begun."""

    def __init__(self, progress: Progress, start: int, stop: int) -> None:
        self._progress, self._range = progress, range(start, stop)
        self.start, self.stop, self.step = start, stop, 1

    def __len__(self) -> int:
        return len(self._range)

    def __getitem__(self, index: Any) -> Any:
        return self._range[index]

    def __eq__(self, other: object) -> bool:
        return self._range == (other._range if isinstance(other, Epochs) else other)

    def __hash__(self) -> int:
        return hash(self._range)

    def __repr__(self) -> str:
        return repr(self._range)

    def __iter__(self) -> Iterator[int]:
        before, next_epoch = self._progress.trained(), None
        try:
            for epoch in self._range:
                self._progress.begin_epoch(epoch)
                yield epoch
            # A script that has not trained meanwhile has only listed the epochs, so they all still lie ahead.
            next_epoch = self.start if before == self._progress.trained() else self.stop
        finally:
            self._progress.end_epochs(next_epoch)

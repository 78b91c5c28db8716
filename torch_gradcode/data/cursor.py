"""Indexing a stream that several ranks read alike."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from .generators import SharedRandom


class Cursor:
    """Reads forward only, and keeps `window` samples twice over.

    A cover may ask for the latest ones, and a discarded pass asks for the first ones.
    """

    def __init__(self, stream: Iterable[Any], name: str, length: int, window: int, seed: int) -> None:
        self._stream = stream
        self._name = name
        self._length = length
        self._window = window
        self._seed = seed
        self._start(0)

    def __len__(self) -> int:
        return self._length

    def rewind(self, epoch: int) -> None:
        if hasattr(self._stream, "set_epoch"):
            self._stream.set_epoch(epoch)
        self._start(epoch)

    def __getitem__(self, index: int) -> Any:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        if any(len(self._first) <= index < self._read - len(self._latest) for index in indices):
            self._start(self._epoch)
        with self._random:
            found = {index: self._sample(index) for index in sorted(indices)}
        return [found[index] for index in indices]

    def _start(self, epoch: int) -> None:
        self._epoch, self._read = epoch, 0
        self._random = SharedRandom(self._seed + epoch)
        self._samples: Iterator[Any] | None = None
        self._first: list[Any] = []
        self._latest: deque[Any] = deque(maxlen=self._window)

    def _sample(self, index: int) -> Any:
        if self._samples is None:
            self._samples = iter(self._stream)
        while self._read <= index:
            try:
                self._latest.append(next(self._samples))
            except StopIteration:
                raise ValueError(
                    f"{self._name} ended after {self._read} samples, short of its stated length. "
                    "Correct its length."
                ) from None
            if self._read < self._window:
                self._first.append(self._latest[-1])
            self._read += 1
        return self._first[index] if index < len(self._first) else self._latest[index - self._read]

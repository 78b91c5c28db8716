"""One epoch of the script's own loader. Its own iterator gives the batches, and is never read ahead."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch.utils.data import DataLoader

from ..torch_internals.loaders import sampler_of, sampling_through
from .accelerate import unprepared
from .draws import Draws, Indices
from .feed import LOADER_OPTIONS, Feed
from .source import MISSING, Failure, attempt


def _yielded(state: dict[str, Any]) -> int | None:
    """How many batches torchdata's loader had given when it had this state."""
    if "_snapshot" in state:
        return int(state["_snapshot"]["_snapshot_step"] + state["_steps_since_snapshot"])
    return state.get("_num_yielded")


class Iterated:
    """An epoch of any iterable. Only its own rank can get its batches, and only in order."""

    def __init__(self, loader: Iterable[Any], first: int) -> None:
        """`first` is the number of the first batch that will be taken."""
        # torchdata's StatefulDataLoader begins at its saved place by itself if the script has loaded its
        # state. To skip batches as well would lose them.
        state: Any = getattr(loader, "next_iter_state", None)
        placed = state is not None
        if placed and first and _yielded(state) not in (None, first):
            # That place is past batches that had not counted yet, as in an interrupted step.
            vars(loader)["next_iter_state"], placed = None, False
        self._batches: Iterator[Any] = iter(loader)
        self._next = first if placed else 0
        #: How many batches the loader had. None until it has ended.
        self.total: int | None = None

    def take(self, number: int) -> Any:
        """The batch with this number, its `Failure`, or `MISSING` past the end. Earlier ones are dropped."""
        while self.total is None and self._next <= number:
            if (batch := attempt(next, self._batches, MISSING)) is MISSING:
                self.total = self._next
                break
            self._next += 1
            if self._next > number:
                return batch
        return MISSING

    def finish(self) -> None:
        """The epoch has ended on all ranks."""

    def close(self) -> None:
        """As in a script's own loop, dropping the iterator stops its workers."""
        self._batches = iter(())


class Sampled(Iterated):
    """A DataLoader on a map-style dataset, whose batches can be rebuilt from their indices."""

    def __init__(self, loader: Iterable[Any], first: int, on_trial: bool) -> None:
        #: The plain DataLoader, and what Accelerate's wrapper, if there is one, does to each of its batches.
        self.loader: DataLoader[Any]
        self.loader, self.finish_batch = unprepared(loader)
        #: The number of the first batch that a `Feed` loads in the iterator's place.
        self._handed_over = math.inf
        self.draws = Draws(sampler_of(self.loader), on_trial)
        self.draws.forget(first)
        self.total = None
        with sampling_through(self.loader, self.draws):
            self._batches = iter(loader)
            # Accelerate's iterator is a generator, which takes the sampler only with its first batch.
            self._first = [(first, self._pull(first))]

    @property
    def options(self) -> dict[str, Any]:
        return {name: getattr(self.loader, name) for name in LOADER_OPTIONS}

    def will_give(self, number: int) -> bool:
        """Whether the script's own iterator has that batch still to come."""
        return number < self._handed_over and (number >= self.draws.cursor or number in self.draws.given)

    def take(self, number: int) -> Any:
        """As in `Iterated`, but also `MISSING` for a batch that the iterator has skipped or handed over."""
        first, batch = self._first.pop() if self._first else (None, None)
        batch = batch if first == number else self._pull(number)
        if batch is MISSING and not self.draws.has(number):
            self.total = self.draws.count
        return batch

    def finish(self) -> None:
        # Only an iterator that has ended stops its workers, and lets Accelerate count the epoch.
        self.draws.forget(self.draws.count)
        for _ in range(len(self.draws.given) + 1):
            attempt(next, self._batches, MISSING)

    def hand_over(self) -> Feed:
        """Make a feed for all further batches of any rank. The iterator gives only those it has begun."""
        self._handed_over = self.draws.cursor
        if self.loader.batch_sampler is not None:
            return Feed(self.loader.dataset, self.options)
        unbatched = _Unbatched(self.loader.dataset, self.loader.collate_fn)
        return Feed(unbatched, {**self.options, "collate_fn": unbatched.collate})

    def keys(self, indices: Indices) -> list[Any]:
        """A batch's indices in the form that the feed of `hand_over` takes."""
        return [indices] if self.loader.batch_sampler is None else list(indices)

    def _pull(self, number: int) -> Any:
        while self.will_give(number) and (batch := attempt(next, self._batches, MISSING)) is not MISSING:
            if not self.draws.given:
                if type(batch) is Failure:  # The sampler has raised, and not the dataset.
                    raise batch.error
                self.close()  # The loader of an older Accelerate yields None when no batch is left.
            elif self.draws.given.popleft() == number:
                return batch
        return MISSING


class _Unbatched:
    """Lets a `Feed` load a dataset with `batch_size=None`, where one key makes a whole batch."""

    def __init__(self, dataset: Any, convert: Callable[[Any], Any]) -> None:
        self._dataset, self._convert = dataset, convert

    def __getitem__(self, key: Any) -> Any:
        return self._dataset[key]

    def collate(self, samples: list[Any]) -> Any:
        return self._convert(samples[0])

"""Loading passes through DataLoaders, although a step's samples are settled only when it begins."""

import contextlib
import copy
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, TensorDataset, default_collate

Keys = list[Any]


class _Sampler:
    """A batch sampler whose batches can be swapped, so that persistent workers outlive them."""

    batches: Iterator[Keys] = iter(())

    def __iter__(self) -> Iterator[Keys]:
        return self.batches


class Feed:
    """Workers prefetch the passes that a rank expects. A surprise is loaded beside them, by one more."""

    def __init__(self, dataset: Any, options: dict[str, Any]) -> None:
        self._dataset = dataset
        self._generator = torch.Generator()
        # With its own generator, a DataLoader leaves the model's random numbers alone.
        options = {**options, "generator": self._generator}
        self._ahead_sampler, self._now_sampler = _Sampler(), _Sampler()
        self._ahead_loader = DataLoader(dataset, batch_sampler=self._ahead_sampler, **options)
        self._has_workers = self._ahead_loader.num_workers > 0
        if self._has_workers:
            options.update(num_workers=1, persistent_workers=True)
        self._now_loader = DataLoader(dataset, batch_sampler=self._now_sampler, **options)
        self._ahead: Iterator[Any] | None = None
        self._now: Iterator[Any] | None = None
        self._expected: deque[tuple[int, Keys]] = deque()
        self._index = 0
        self._request: Keys = []
        self._spare: list[Any] = []

    def begin(self, seed: int, first: int, length: int, expect: Callable[[int], list[Keys]]) -> None:
        """Start on batches `first:length`, of which `expect` guesses this rank's passes."""
        self._generator.manual_seed(seed)
        self._index, self._expected = first, deque()
        if self._has_workers:
            self._ahead_sampler.batches = self._guesses(length, expect, self._expected)
            self._ahead = iter(self._ahead_loader)

    def end(self) -> None:
        self._ahead, self._expected = None, deque()
        if not self._ahead_loader.persistent_workers:
            # Like the other workers, the extra one must see the dataset as it is in the next epoch.
            self._now_loader._iterator = None

    def load(self, index: int, keys: Keys) -> Any:
        self._index = index
        expected = self._expected
        if self._ahead is not None:
            while expected and expected[0][0] < index:
                expected.popleft()
                next(self._ahead)
            if expected and expected[0] == (index, keys):
                expected.popleft()
                return next(self._ahead)
        return self._load_now(keys)

    def spare(self, keys: Callable[[int], Keys], usual: Keys) -> Any:
        """The batch for discarded passes: loaded once, and copied in case the loop changes it.

        It has two samples, as BatchNorm refuses one. A `collate_fn` may drop samples or need more of them,
        so it grows until it works, and at last is a real share: `usual`.
        """
        count = 2
        while not self._spare and (count < len(usual) or count == 2):
            with contextlib.suppress(Exception):
                if _holds_several(batch := self._load_now(keys(count))):
                    self._spare.append(batch)
            count *= 2
        if not self._spare:
            self._spare.append(self._load_now(usual or keys(2)))
        return copy.deepcopy(self._spare[0])

    def _guesses(
        self, length: int, expect: Callable[[int], list[Keys]], log: deque[tuple[int, Keys]]
    ) -> Iterator[Keys]:
        index = self._index
        while index < length:
            for keys in expect(index):
                log.append((index, keys))
                yield keys
            index = max(index + 1, self._index)

    def _load_now(self, keys: Keys) -> Any:
        if self._has_workers:
            self._now_sampler.batches = iter([keys])
            return next(iter(self._now_loader))
        if _can_take_rows(self._now_loader, keys):
            # Indexing and stacking each sample takes ten times as long, while the device waits.
            rows = torch.tensor(keys, device="cpu")
            return [tensor.index_select(0, rows) for tensor in self._dataset.tensors]
        self._request = keys
        if self._now is None:
            self._now_sampler.batches = iter(lambda: self._request, None)
            self._now = iter(self._now_loader)
        return next(self._now)


def _can_take_rows(loader: DataLoader[Any], keys: Keys) -> bool:
    """Whether the batch is just some rows of tensors."""
    dataset = loader.dataset
    return (
        type(dataset) is TensorDataset
        and loader.collate_fn is default_collate
        and not loader.pin_memory
        and all(
            type(tensor) is torch.Tensor
            and tensor.is_cpu
            and tensor.layout == torch.strided
            and tensor.is_contiguous()
            for tensor in dataset.tensors
        )
        and set(map(type, keys)) == {int}
        and min(keys) >= 0
    )


def _holds_several(batch: Any) -> bool:
    leaves = [leaf for leaf in tree_leaves(batch) if leaf is not None]
    lengths = [len(leaf) for leaf in leaves if isinstance(leaf, torch.Tensor) and leaf.dim()]
    return max(lengths) > 1 if lengths else bool(leaves)

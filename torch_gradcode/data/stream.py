"""A rank's own stream. Samples stay at its head until a decision says that they counted."""

import contextlib
import copy
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset, default_collate

from ..protocol.messages import Decision, Loading
from ..torch_internals.tensors import pin_memory
from .worker import ChunkReader

PLAIN_BOUND = 2  # In even shares. As others run out, the plain loop's one pass must still fit in memory.


class OwnStream:
    def __init__(
        self, dataset: IterableDataset[Any], rank: int, ranks: int, share: int, options: dict[str, Any]
    ) -> None:
        """`share` is an even one, and `options` are for the DataLoader."""
        #: Whether the epoch is over, and how many samples of each rank's stream have counted in it.
        self.ended = False
        self.counted = [0] * ranks
        #: Entered for each read.
        self.waiting: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
        self._dataset = dataset
        self._rank = rank
        self._share = share
        self._options = dict(options)
        self._collate = options.pop("collate_fn", None) or default_collate
        self._pins = options.pop("pin_memory", False) and torch.cuda.is_available()
        self._reader = ChunkReader(dataset, share, options)
        # Workers have copies of the dataset, whose state is out of reach.
        self._is_stateful = hasattr(dataset, "state_dict") and not options.get("num_workers")
        self._samples: Iterator[Any] | None = None
        self._head: list[Any] = []
        self._exhausted = self._plain = False
        #: Within `_head`: the next sample of the task in hand, and that task's end.
        self._cursor = self._claimed = 0
        #: The dataset's own states, each with the number of samples that had been read by then.
        self._anchors: deque[tuple[int, Any]] = deque()
        self._spare: list[Any] = []

    def begin(self, epoch: int, seed: int, plain: bool) -> None:
        """Read on from `counted`. A loop that only had a look leaves the stream as it was."""
        self._plain, self._cursor, self._claimed = plain, 0, 0
        if self._samples is not None:
            return
        if hasattr(self._dataset, "set_epoch"):
            self._dataset.set_epoch(epoch)
        start, state = self._anchors[0] if self._anchors else (0, None)
        if state is not None:
            self._dataset.load_state_dict(copy.deepcopy(state))  # type: ignore[attr-defined]
        self._samples = itertools.islice(self._reader.read(seed), self.counted[self._rank] - start, None)

    def read(self, seed: int) -> Iterator[Any]:
        """From its beginning, as a DataLoader would. The copy leaves the stream's own place alone."""
        options = {
            **self._options,
            "generator": torch.Generator().manual_seed(seed),
            "persistent_workers": False,
        }
        return iter(DataLoader(copy.copy(self._dataset), self._share, **options))

    def reset(self) -> None:
        """For a new epoch."""
        self._samples, self._head, self._exhausted, self.ended = None, [], False, False
        self.counted = [0] * len(self.counted)
        self._anchors.clear()

    @property
    def has_workers(self) -> bool:
        return self._reader.has_workers

    def loading(self) -> Loading | None:
        """Whatever its share, a rank's next samples are the prefetched ones, so no change spoils any."""
        loading = self._reader.meter.loading(0)
        return loading and loading._replace(rush=0.0)

    def claim(self, count: int, skip: int | None) -> int:
        """Set up to `count` samples aside for a task: after `skip` of them, or else after earlier tasks'."""
        self._cursor = self._claimed if skip is None else skip
        count = min(count, PLAIN_BOUND * self._share) if self._plain else count
        self._fill(self._cursor + count + 1)  # With one more, the stream's end is seen in time.
        self._claimed = min(len(self._head), self._cursor + count)
        return max(0, self._claimed - self._cursor)

    def stock(self, computed: int) -> int | None:
        """Samples left at the step's beginning, if the end is in sight. Less any that the loop skipped."""
        skipped = max(0, self._claimed - computed) if self._plain and computed else 0
        return len(self._head) - skipped if self._exhausted else None

    def settle(self, decision: Decision) -> None:
        if not decision.taken or decision.repeat:
            return
        own = decision.taken[self._rank]
        taken = [*decision.taken]
        taken[self._rank] = max(own, self._claimed) if self._plain and own else own
        del self._head[: taken[self._rank]]
        self.counted = [before + more for before, more in zip(self.counted, taken, strict=True)]
        self._cursor = self._claimed = 0
        self.ended = decision.last

    def load(self, count: int, copies: int) -> Any:
        """The task's next `count` samples, or where there are none a batch for a discarded pass."""
        if count and self._cursor + count <= self._claimed:
            samples = self._head[self._cursor : self._cursor + count]
            self._cursor += count
        elif self._spare:
            samples = list(itertools.islice(itertools.cycle(self._spare), max(2, count)))
        else:
            raise ValueError(
                f"The stream of rank {self._rank} is empty, so the plain loop has no batch for it. Give "
                "every rank a shard, or use the step loop: `for step in loader.steps(): for batch in step: "
                "...`."
            )
        # A sample may be collated again in a later step, and a collate_fn may change what it is given.
        batch = self._collate([copy.copy(s) if isinstance(s, dict | list) else s for s in samples * copies])
        return pin_memory(batch) if self._pins else batch

    def saved(self) -> dict[str, Any]:
        """Any rank's counts resume all ranks. The dataset's state spares its own rank the reading."""
        saved: dict[str, Any] = {"counted": list(self.counted), "ended": self.ended}
        self._drop_old_anchors()
        if self._anchors and self._anchors[0][0] <= self.counted[self._rank]:
            saved["own"] = {"rank": self._rank, "read": self._anchors[0][0], "state": self._anchors[0][1]}
        return saved

    def resume(self, saved: Mapping[str, Any]) -> None:
        if len(saved["counted"]) != len(self.counted):
            raise ValueError(
                f"The checkpoint is from the middle of an epoch on {len(saved['counted'])} streams, and this "
                f"job has {len(self.counted)}. Launch as many ranks as then, or call set_epoch() instead of "
                "loading."
            )
        self.reset()
        self.counted, self.ended = list(saved["counted"]), saved["ended"]
        if (own := saved.get("own")) and own["rank"] == self._rank and self._is_stateful:
            self._anchors.append((own["read"], own["state"]))

    def _fill(self, size: int) -> None:
        if self._exhausted or self._samples is None or len(self._head) >= size:
            return
        # Only once it is under way: before that, a stream's state is still that of its last epoch.
        if self._is_stateful and self._head:
            read = self.counted[self._rank] + len(self._head)
            self._anchors.append((read, copy.deepcopy(self._dataset.state_dict())))  # type: ignore[attr-defined]
            self._drop_old_anchors()
        with self.waiting():
            self._head += itertools.islice(self._samples, size - len(self._head))
        self._exhausted = len(self._head) < size
        if len(self._spare) < 2:
            self._spare = self._head[:2] or self._spare

    def _drop_old_anchors(self) -> None:
        """The first is then the latest from which no sample that has yet to count would be missed."""
        while len(self._anchors) > 1 and self._anchors[1][0] <= self.counted[self._rank]:
            self._anchors.popleft()

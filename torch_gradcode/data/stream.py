"""A rank's own stream. Samples stay at its head until a decision says that they counted."""

import contextlib
import copy
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, IterableDataset, default_collate

from ..protocol.messages import Decision, Loading
from ..torch_internals.tensors import pin_memory
from .shards import digest_of
from .worker import ChunkReader

PLAIN_BOUND = 2  # In even shares. As others run out, the plain loop's one pass must still fit in memory.


class Anchor(NamedTuple):
    """The dataset's own state, from which it may go on."""

    #: How many samples had been read by then.
    read: int
    state: Any
    #: Gives a digest of the sample that came next. None in the checkpoints of earlier releases.
    next_digest: Callable[[], int | None]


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
        self.configure(share, options)
        self._samples: Iterator[Any] | None = None
        self._head: list[Any] = []
        self._exhausted = self._plain = False
        #: Within `_head`: the next sample of the task in hand, and that task's end.
        self._cursor = self._claimed = 0
        self._anchors: deque[Anchor] = deque()
        self._spare: list[Any] = []
        self._has_old_spare = False

    def configure(self, share: int, options: Mapping[str, Any]) -> None:
        """For the next reading of the stream."""
        self._share, self._options, own = share, dict(options), dict(options)
        self._collate = own.pop("collate_fn", None) or default_collate
        self._pins = own.pop("pin_memory", False) and torch.cuda.is_available()
        self._reader = ChunkReader(self._dataset, share, own)
        # Workers have copies of the dataset, whose state is out of reach.
        self._is_stateful = hasattr(self._dataset, "state_dict") and not own.get("num_workers")

    def begin(self, epoch: int, seed: int, plain: bool) -> None:
        """Read on from `counted`. A loop that only had a look leaves the stream as it was."""
        self._plain, self._cursor, self._claimed = plain, 0, 0
        if self._samples is not None:
            return
        if hasattr(self._dataset, "set_epoch"):
            self._dataset.set_epoch(epoch)
        if self._anchors and (samples := self._read_from(self._anchors[0], seed)) is not None:
            start = self._anchors[0].read
        else:
            start, samples = 0, self._reader.read(seed)
            self._anchors.clear()
        self._samples = itertools.islice(samples, self.counted[self._rank] - start, None)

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
        self._has_old_spare = True  # The script may change the samples' shapes.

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
        if self._anchors and self._anchors[0].read <= self.counted[self._rank]:
            read, state, next_digest = self._anchors[0]
            saved["own"] = {"rank": self._rank, "read": read, "state": state, "next": next_digest()}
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
            self._anchors.append(Anchor(own["read"], own["state"], partial(own.get, "next")))

    def _read_from(self, anchor: Anchor, seed: int) -> Iterator[Any] | None:
        """None unless the stream really goes on from there. Its state may lack a shuffle buffer."""
        dataset: Any = self._dataset
        expected = anchor.next_digest()
        if expected is None and hasattr(dataset, "shuffle"):
            return None
        before = copy.deepcopy(dataset.state_dict())
        dataset.load_state_dict(copy.deepcopy(anchor.state))
        samples = self._reader.read(seed)
        first = list(itertools.islice(samples, 1))
        if expected in (None, _digest(first)):
            return itertools.chain(first, samples)
        dataset.load_state_dict(before)
        return None

    def _fill(self, size: int) -> None:
        if self._exhausted or self._samples is None or len(self._head) >= size:
            return
        # Only once it is under way: before that, a stream's state is still that of its last epoch.
        held, anchors = len(self._head), self._is_stateful and self._head
        state = copy.deepcopy(self._dataset.state_dict()) if anchors else None  # type: ignore[attr-defined]
        with self.waiting():
            self._head += itertools.islice(self._samples, size - held)
        if state is not None:
            next_digest = partial(_digest, self._head[held : held + 1])
            self._anchors.append(Anchor(self.counted[self._rank] + held, state, next_digest))
            self._drop_old_anchors()
        self._exhausted = len(self._head) < size
        if len(self._spare) < 2 or self._has_old_spare:
            self._spare, self._has_old_spare = self._head[:2] or self._spare, False

    def _drop_old_anchors(self) -> None:
        """The first is then the latest from which no sample that has yet to count would be missed."""
        while len(self._anchors) > 1 and self._anchors[1].read <= self.counted[self._rank]:
            self._anchors.popleft()


def _digest(samples: list[Any]) -> int:
    try:
        return digest_of(samples)
    except RecursionError:  # A sample that refers to itself.
        return 0

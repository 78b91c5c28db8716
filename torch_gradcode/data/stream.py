"""A rank's own stream. Samples stay at its head until a decision says that they counted."""

import copy
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, IterableDataset, default_collate

from ..protocol.messages import Decision, Loading, Shape
from ..protocol.shares.batch import count
from ..torch_internals.tensors import pin_memory
from .feed import one_off_options
from .fingerprint import digest_of
from .packing import StreamReader
from .source import Contents, Epoch, Peers, ReadingShare, Segments, Start, attempt

#: A pass of the plain loop takes at most this many times an even share, since it must fit in memory when the
#: other ranks' streams run out.
PLAIN_BOUND = 2
#: A loop that takes more batches than this without a step is not training, as no accumulation is so long.
UNDECIDED_BATCHES = 4096


class ResumePoint(NamedTuple):
    """A point of the stream at which the dataset gave its `state_dict`, so that a resume can begin there."""

    #: How many samples had been read at this point.
    read: int
    state: Any
    #: Returns a digest of the sample that came next, or None if it is from an earlier release's checkpoint.
    next_digest: Callable[[], int | None]


class OwnStream(Epoch):
    """A `Source` that is its own `Epoch` and `Supply`.

    It outlasts a loop, so that a loop which only looks at a first batch takes no samples from the next loop.
    """

    samples: int | None = None
    _peers: Peers
    _start: Start

    def __init__(
        self, dataset: IterableDataset[Any], rank: int, ranks: int, batch_size: int, options: dict[str, Any]
    ) -> None:
        """`batch_size` is the global one, and `options` are for the DataLoader."""
        #: Whether the epoch is over, and how many samples of each rank's stream have counted in it.
        self.ended = False
        self.counted = [0] * ranks
        self._dataset = dataset
        self._rank = rank
        self._configure(batch_size, options)
        self._samples: Iterator[Any] | None = None
        #: The samples that have been read and have yet to count.
        self._head: list[Any] = []
        self._exhausted = False
        #: Within `_head`: the next sample of the task in hand, and that task's end.
        self._cursor = self._claimed = 0
        self._resume_points: deque[ResumePoint] = deque()
        #: Two samples for discarded passes, and whether they are from an earlier epoch.
        self._spare: list[Any] = []
        self._has_old_spare = False

    def __len__(self) -> int:
        raise TypeError(
            "A CodedLoader on streams has no length: its epoch ends when all ranks' streams have."
        )

    def follow(self, batch_size: int | None, drop_last: bool, options: dict[str, Any]) -> bool:
        """Between two loops, adopt what the script has changed. Returns True if that changes the batches."""
        if drop_last:
            raise ValueError("drop_last needs to know a stream's samples beforehand. Leave it False.")
        changed = batch_size != self._batch_size
        if batch_size and (changed or options != self._options):
            self._configure(batch_size, options)
        return changed

    def open(self, peers: Peers, start: Start) -> Epoch:
        """Begin a loop at the first sample that has yet to count."""
        self._peers, self._start, self._cursor, self._claimed = peers, start, 0, 0
        self.digest, self.limit = self._batch_size, start.micro
        if self._samples is not None:
            return self
        if hasattr(self._dataset, "set_epoch"):
            self._dataset.set_epoch(start.epoch)
        if (
            self._resume_points
            and (samples := self._read_from(self._resume_points[0], start.seed)) is not None
        ):
            passed = self._resume_points[0].read
        else:
            passed, samples = 0, self._reader.read(start.seed)
            self._resume_points.clear()
        self._samples = itertools.islice(samples, self.counted[self._rank] - passed, None)
        return self

    def close(self) -> None:
        pass

    def indices(self) -> Iterator[int]:
        participant = self._peers.participant
        index, undecided, step = self._start.first, 0, participant.step
        while not self.ended:
            yield index
            index, undecided, step = index + 1, (undecided + 1) * (step == participant.step), participant.step
            if undecided > UNDECIDED_BATCHES:
                raise RuntimeError(
                    "An epoch on the ranks' own streams ends when its samples have been trained on, and this "
                    "loop runs no synchronising backward. To only read a stream, use a DataLoader."
                )

    def reach(self, index: int, repeat: bool) -> Shape:
        if repeat:
            raise RuntimeError(
                "A step on the ranks' own streams cannot be iterated again, as nobody could cover the same "
                "samples for a late rank. Use the plain loop with a second backward, or a map-style dataset."
            )
        return Shape(self._batch_size, streamed=True)

    def contents(self, segments: Segments) -> Contents:
        return Contents.of_samples(count(segments), self._peers.has_batch_norm)

    def load(self, segments: Segments) -> Any:
        return attempt(self._collated, count(segments), self.contents(segments).copies)

    def read(self, part: ReadingShare, epoch: int, first: int, seed: int) -> Iterator[Any]:
        """Read from the beginning as a DataLoader would, on a copy that leaves the stream's place alone."""
        return iter(DataLoader(copy.copy(self._dataset), self._share, **one_off_options(self._options, seed)))

    def end_epoch(self) -> None:
        self._samples, self._head, self._exhausted, self.ended = None, [], False, False
        self.counted = [0] * len(self.counted)
        self._resume_points.clear()
        self._has_old_spare = True  # The script may change the samples' shapes.

    @property
    def supply(self) -> "OwnStream":
        return self

    def loading(self) -> Loading | None:
        """The workers' speed, with no `rush`: whatever its share, a rank's next samples are prefetched."""
        loading = self._reader.meter.loading(0)
        return loading and loading._replace(rush=0.0)

    def claim(self, count: int, skip: int | None) -> int:
        self._cursor = self._claimed if skip is None else skip
        count = min(count, PLAIN_BOUND * self._share) if self._start.plain else count
        self._fill(self._cursor + count + 1)  # With one more, the stream's end is seen in time.
        self._claimed = min(len(self._head), self._cursor + count)
        return max(0, self._claimed - self._cursor)

    def stock(self, computed: int) -> int | None:
        # A plain loop may have taken batches that got no backward. Their samples are used up too.
        skipped = max(0, self._claimed - computed) if self._start.plain and computed else 0
        return len(self._head) - skipped if self._exhausted else None

    def settle(self, decision: Decision) -> None:
        if not decision.taken or decision.repeat:
            return
        own = decision.taken[self._rank]
        taken = [*decision.taken]
        taken[self._rank] = max(own, self._claimed) if self._start.plain and own else own
        del self._head[: taken[self._rank]]
        self.counted = [before + more for before, more in zip(self.counted, taken, strict=True)]
        self._cursor = self._claimed = 0
        self.ended = decision.last

    def _collated(self, count: int, copies: int) -> Any:
        """Collate the task's next `count` samples or, if it has none, spare samples for a discarded pass."""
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

    def saved(self, epoch: int) -> dict[str, Any]:
        """Save the counts, by which each rank can read up to its place, and this rank's resume point."""
        saved: dict[str, Any] = {"counted": list(self.counted), "ended": self.ended}
        self._drop_old_points()
        if self._resume_points and self._resume_points[0].read <= self.counted[self._rank]:
            read, state, next_digest = self._resume_points[0]
            saved["own"] = {"rank": self._rank, "read": read, "state": state, "next": next_digest()}
        return {"streams": saved}

    def resume(self, saved: Mapping[str, Any]) -> None:
        if not saved["index"]:
            self.end_epoch()
            return
        saved = saved["streams"]
        if len(saved["counted"]) != len(self.counted):
            raise ValueError(
                f"The checkpoint is from the middle of an epoch on {len(saved['counted'])} streams, and this "
                f"job has {len(self.counted)}. Launch as many ranks as then, or call set_epoch() instead of "
                "loading."
            )
        self.end_epoch()
        self.counted, self.ended = list(saved["counted"]), saved["ended"]
        if (own := saved.get("own")) and own["rank"] == self._rank and self._is_stateful:
            self._resume_points.append(ResumePoint(own["read"], own["state"], partial(own.get, "next")))

    def _configure(self, batch_size: int, options: Mapping[str, Any]) -> None:
        self._batch_size, self._options, own = batch_size, dict(options), dict(options)
        self._share = -(-batch_size // len(self.counted))
        self._collate = own.pop("collate_fn", None) or default_collate
        self._pins = own.pop("pin_memory", False) and torch.cuda.is_available()
        self._reader = StreamReader(self._dataset, self._share, own)
        # Workers have copies of the dataset, whose state is out of reach.
        self._is_stateful = hasattr(self._dataset, "state_dict") and not own.get("num_workers")

    def _read_from(self, point: ResumePoint, seed: int) -> Iterator[Any] | None:
        """The samples from `point` on. None if they differ from before, as after a lost shuffle buffer."""
        dataset: Any = self._dataset
        expected = point.next_digest()
        # An old checkpoint has no digest to check a shuffled stream by.
        if expected is None and hasattr(dataset, "shuffle"):
            return None
        before = copy.deepcopy(dataset.state_dict())
        dataset.load_state_dict(copy.deepcopy(point.state))
        samples = self._reader.read(seed)
        first = list(itertools.islice(samples, 1))
        if expected in (None, digest_of(first)):
            return itertools.chain(first, samples)
        dataset.load_state_dict(before)
        return None

    def _fill(self, size: int) -> None:
        """Read until the head has `size` samples, or the stream ends."""
        if self._exhausted or self._samples is None or len(self._head) >= size:
            return
        # No resume point is set before the first sample, where the stream still has its last epoch's state.
        held, sets_point = len(self._head), self._is_stateful and self._head
        state = copy.deepcopy(self._dataset.state_dict()) if sets_point else None  # type: ignore[attr-defined]
        with self._peers.stopwatch.data_wait(self._reader.has_workers):
            self._head += itertools.islice(self._samples, size - held)
        if state is not None:
            next_digest = partial(digest_of, self._head[held : held + 1])
            self._resume_points.append(ResumePoint(self.counted[self._rank] + held, state, next_digest))
            self._drop_old_points()
        self._exhausted = len(self._head) < size
        if len(self._spare) < 2 or self._has_old_spare:
            self._spare, self._has_old_spare = self._head[:2] or self._spare, False

    def _drop_old_points(self) -> None:
        """Drop the resume points before the latest one that precedes all samples that have yet to count."""
        while len(self._resume_points) > 1 and self._resume_points[1].read <= self.counted[self._rank]:
            self._resume_points.popleft()

"""The one way in which batches reach a step.

A `Source` lasts as long as its loader, and holds what a checkpoint needs. Each loop opens one `Epoch` of the
source, reaches the steps in order, and loads a batch for each pass.

| The script trains on | Its epoch | What the protocol takes for one sample |
|---|---|---|
| Its own loader | `own_source.OwnEpoch` | A batch |
| A `CodedLoader` with whole passes | `indexed.WholePasses` | A batch |
| A `CodedLoader` that cuts batches anew | `indexed.CutAnew` | A sample |
| A `CodedLoader` on each rank's own stream | `stream.OwnStream` | A sample |
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import torch

from ..exchange.endpoint import Endpoint
from ..exchange.stopwatch import Stopwatch
from ..protocol.messages import Decision, Loading, Segment, Shape
from ..protocol.participant import Participant
from ..protocol.policy import Policy
from ..protocol.shares.placement import Placement
from ..torch_internals.tensors import tree_leaves

#: A pass's samples. A pass without any is a spare one, whose gradient is discarded.
Segments = tuple[Segment, ...]
#: Stands in for a batch that a loader does not have.
MISSING: Any = object()


class Failure(NamedTuple):
    """Stands in for a batch whose loading raised an error."""

    error: Exception


def attempt(load: Callable[..., Any], *arguments: Any) -> Any:
    """Call `load`, and return any error as a `Failure`. Raising it would end the loop's generator."""
    try:
        return load(*arguments)
    except Exception as error:
        return Failure(error)


def rows_of(batch: Any) -> Iterator[int]:
    """The length of each tensor in a batch."""
    # To torch, a tokenizer's BatchEncoding and a dataclass are leaves.
    for leaf in tree_leaves(batch):
        if isinstance(leaf, torch.Tensor) and leaf.dim():
            yield len(leaf)
        elif isinstance(leaf, Mapping):
            yield from rows_of(list(leaf.values()))
        elif dataclasses.is_dataclass(leaf):
            yield from rows_of([getattr(leaf, field.name, None) for field in dataclasses.fields(leaf)])


class Contents(NamedTuple):
    """What a pass holds of the data."""

    #: How many of the dataset's samples the pass has.
    rows: int
    #: The pass's weight under DDP, divided by that of an average pass.
    emphasis: float = 1.0
    #: How often the batch holds each row.
    copies: int = 1
    #: The batch's place in its own rank's accumulation, from 0.
    turn: int = 0

    @classmethod
    def of_samples(cls, count: int, batch_norm: bool) -> "Contents":
        # BatchNorm refuses a lone sample, so that is doubled, which leaves the mean loss as it is.
        return cls(count, copies=2 if count == 1 and batch_norm else 1)


class Supply(Protocol):
    """A rank's own stream, which may have fewer samples than a task asks for."""

    def claim(self, count: int, skip: int | None) -> int:
        """Set up to `count` samples aside for a task, and return how many there are.

        They follow the step's first `skip` samples, or without `skip` those of the step's earlier tasks.
        """

    def stock(self, computed: int) -> int | None:
        """How many samples were left as the step began. None if the stream's end is not in sight."""

    def settle(self, decision: Decision) -> None:
        """Move past the samples that have counted. The others stay for a later step."""


class Peers(NamedTuple):
    """The parts of the running job that an epoch works with."""

    policy: Policy
    participant: Participant
    endpoint: Endpoint
    stopwatch: Stopwatch
    has_batch_norm: bool
    #: True once the passes are known to gather tensors from all ranks.
    need_equal_shares: Callable[[], bool]
    say_once: Callable[[str], None]


class Start(NamedTuple):
    """Where and how a loop begins."""

    epoch: int
    #: The index of the loop's first step, which is above 0 after a resume within the epoch.
    first: int
    #: The seed for the loader's workers.
    seed: int
    #: Whether this is the plain loop, and not the step loop.
    plain: bool
    #: The script's `micro_batch_size`.
    micro: int | None


class Epoch(ABC):
    """One loop's view of a source."""

    #: A digest of all that the ranks must agree on, beyond the loader's settings. They compare it each step.
    digest: int
    #: The most of the protocol's samples in one pass. None if the loader sets no limit.
    limit: int | None

    @property
    def supply(self) -> Supply | None:
        """The epoch's `Supply`, or None if the loader always has the samples that a task asks for."""
        return None

    @property
    def at_home(self) -> bool:
        """Whether each rank must run its own passes of the step in hand."""
        return False

    @property
    def is_undisturbed(self) -> bool:
        """Whether the script's own iterator is about to give all of this rank's batches of the step."""
        return False

    def own_batches(self, index: int) -> list[Any]:
        """Load this rank's own whole batches before their step. Its passes get these very objects."""
        raise NotImplementedError

    @abstractmethod
    def indices(self) -> Iterator[int]:
        """The index of each step in the epoch. The iterator ends at the same step on all ranks."""

    @abstractmethod
    def reach(self, index: int, repeat: bool) -> Shape:
        """Make this the step in hand, and return its size. A `repeat` is a further gradient of the step."""

    @abstractmethod
    def load(self, segments: Segments) -> Any:
        """The batch of a pass, or a `Failure`. `MISSING` ends the task."""

    @abstractmethod
    def contents(self, segments: Segments) -> Contents:
        """What the pass that was loaded last holds."""

    @abstractmethod
    def loading(self) -> Loading | None:
        """How fast the workers are, if there are any."""

    @abstractmethod
    def close(self) -> None: ...


class Source(Protocol):
    def open(self, peers: Peers, start: Start) -> Epoch: ...

    def end_epoch(self) -> None:
        """End the epoch, so that the next loop begins another."""

    def saved(self, epoch: int) -> dict[str, Any]:
        """What a checkpoint in `epoch` must hold besides the loader's settings and the step's index."""

    def resume(self, saved: Mapping[str, Any]) -> None: ...


class ReadingShare(NamedTuple):
    """What a rank reads of each batch without training: its even share, or its eager block."""

    rank: int
    placement: Placement

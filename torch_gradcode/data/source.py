"""The one way in which batches reach a step.

A `Source` lasts as long as its loader, and holds what a checkpoint needs. Each loop opens one `Epoch` of it,
reaches the steps in order, and loads a batch for each pass.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

from ..exchange.endpoint import Endpoint
from ..exchange.stopwatch import Stopwatch
from ..protocol.messages import Decision, Loading, Segment, Shape
from ..protocol.participant import Participant
from ..protocol.policy import Policy
from ..protocol.shares.placement import Placement

#: A pass's samples. A pass without any is a spare one, whose gradient is discarded.
Segments = tuple[Segment, ...]
#: In place of a batch that a loader does not have.
MISSING: Any = object()


class Failure(NamedTuple):
    """In place of a batch for which the dataset raised."""

    error: Exception


def attempt(load: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return load(*arguments)
    except Exception as error:
        return Failure(error)


class Contents(NamedTuple):
    """What a pass holds of the data. With whole passes, the protocol counts a whole batch as one sample."""

    rows: int
    #: Its weight under DDP, over that of an average pass.
    emphasis: float = 1.0
    #: How often the batch holds each row.
    copies: int = 1
    #: How many passes its own rank would have run before it in the step.
    turn: int = 0

    @classmethod
    def of_samples(cls, count: int, batch_norm: bool) -> "Contents":
        # BatchNorm refuses a lone sample. Twice the same one has the same mean loss.
        return cls(count, copies=2 if count == 1 and batch_norm else 1)


class Supply(Protocol):
    """A rank's own stream, which may have fewer samples than a task asks for."""

    def claim(self, count: int, skip: int | None) -> int: ...

    def stock(self, computed: int) -> int | None: ...

    def settle(self, decision: Decision) -> None: ...


class Peers(NamedTuple):
    """What an epoch is given of the running job."""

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
    #: The index of its first step, which is not 0 after a resume.
    first: int
    #: For the loader's workers.
    seed: int
    plain: bool
    #: The script's `micro_batch_size`.
    micro: int | None


class Epoch(ABC):
    #: Of all that the ranks must agree on, and that the loader's settings do not fix.
    digest: int
    #: The most of the protocol's samples in one pass, if that is bound.
    limit: int | None

    @property
    def supply(self) -> Supply | None:
        """For a loader that may have fewer samples than a task asks for."""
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
        """Of the steps. They end on all ranks together."""

    @abstractmethod
    def reach(self, index: int, repeat: bool) -> Shape:
        """Take this step in hand, for the first time unless it is a `repeat`."""

    @abstractmethod
    def load(self, segments: Segments) -> Any:
        """The batch of a pass, or a `Failure`. `MISSING` ends the task."""

    @abstractmethod
    def contents(self, segments: Segments) -> Contents:
        """Of the pass that was loaded last."""

    @abstractmethod
    def loading(self) -> Loading | None:
        """How fast the workers are, if there are any."""

    @abstractmethod
    def close(self) -> None: ...


class Source(Protocol):
    def open(self, peers: Peers, start: Start) -> Epoch: ...

    def end_epoch(self) -> None: ...

    def saved(self, epoch: int) -> dict[str, Any]: ...

    def resume(self, saved: Mapping[str, Any]) -> None: ...


class ReadingShare(NamedTuple):
    """What a rank reads of each batch without training: its even share, or its eager block."""

    rank: int
    placement: Placement

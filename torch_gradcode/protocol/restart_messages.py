"""What is said only under `supervise`, where a dead rank comes back."""

from typing import NamedTuple

#: The `Call` with which a rank ends its part. Its number is the rank's step.
CLOSING = ""


def first_number(step: int, loop_ended: bool) -> int:
    """Of the calls that follow the step before `step`: within its loop, or once that has ended."""
    return (2 * step + loop_ended) << 24


# From a rank to the coordinator.


class Hello(NamedTuple):
    """The first word on a link that was opened after set-up. The rank's latest decisions precede it."""

    #: The step that this rank applies next, or None if it is a new process without the job's state.
    step: int | None = None
    stale: bool = True
    #: The ranks that it last heard to be down.
    down: tuple[int, ...] = ()
    #: The fields of that step's `Allotment`, and of the one by which it took its latest batch.
    allotments: tuple[tuple[int, ...], ...] = ()


class Join(NamedTuple):
    """A new process asks for the job's state. Unless `wanted`, it has no use for gradients just now."""

    wanted: bool
    #: Its script has gone past the collectives that the others are in, as after loading a checkpoint.
    ahead: bool = False


class Decline(NamedTuple):
    """This rank can no longer tell what its state was before `step`."""

    step: int


class Call(NamedTuple):
    """The script has come to its collective `number` on `group`, and waits to hear who else has."""

    group: str
    number: int
    #: None for all ranks.
    members: tuple[int, ...] | None
    #: Whether to wait for ranks that are on their way back. Within a loop they would never come.
    patient: bool
    #: It only tells a new rank 0 how far this rank has come.
    answered: bool = False


# From the coordinator to a rank.


class Handover(NamedTuple):
    """The answer to `Join`: a snapshot will come, and the gradients from `step` on."""

    step: int


class Give(NamedTuple):
    """Give a snapshot before `step` or a later one. If `at_once`, that step waits for it."""

    step: int
    at_once: bool


class Answer(NamedTuple):
    """All members have made the `Call`, but for those that are `missing`."""

    group: str
    number: int
    missing: tuple[int, ...]
    #: Names the set of processes. It is 0 until one has been replaced.
    generation: int


class Down(NamedTuple):
    """The ranks that are dead or on their way back, whenever that changes."""

    ranks: tuple[int, ...]


FromSupervised = Hello | Join | Decline | Call
ToSupervised = Handover | Give | Answer | Down

"""A rank's rules for the all-reduce. It says what its reducer is to do, and never looks into a gradient."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..messages import (
    Decision,
    Guess,
    Message,
    Ping,
    Prepare,
    ProtocolError,
    Reduce,
    Regroup,
    Release,
    Result,
)

#: The start of the error of a member whose device has no room for a group, which needs other advice.
OUT_OF_MEMORY = "the GPU has no memory left for NCCL"
MEMORY_ADVICE = (
    "NCCL allocates beside torch, commonly some hundred MB. Leave it that much, with a smaller batch or "
    'torch.cuda.set_per_process_memory_fraction(), or pass transport="star", which needs none.'
)


class Contribution(NamedTuple):
    """All that a rank has for one round: a part for each bucket, and the model's buffers."""

    parts: list[Any]
    buffers: Any = None


@dataclass
class Guessed:
    """A step's first exchange, which is filled while it runs."""

    step: int
    guess: Guess
    #: This rank's weight, divided by the `Decision.density` that all ranks expect.
    weight: float
    gives_buffers: bool
    parts: dict[int, Any] = field(default_factory=dict)
    buffers: Any = None
    #: Whether the reducer should stop waiting for parts, and send zeros for any that are missing.
    released: bool = False

    def stage(self, bucket: int, part: Any) -> None:
        self.parts[bucket] = part

    def fill(self, contribution: Contribution) -> None:
        self.parts, self.buffers = dict(enumerate(contribution.parts)), contribution.buffers

    def release(self) -> None:
        self.released = True


@dataclass
class Ordered:
    """An exchange with the real weights, over the contributions of all rounds."""

    step: int
    order: Reduce
    rounds: dict[int, Contribution]
    released = True


Exchange = Guessed | Ordered


class Form(NamedTuple):
    """Form a group. A group that is formed `in_advance` is also tried out, and reported as `Prepared`."""

    group: int
    members: tuple[int, ...]
    in_advance: bool


class Abandon(NamedTuple):
    group: int


class Submit(NamedTuple):
    """Run `exchange` after the group's earlier ones. None means that the latest exchange has changed."""

    group: int
    exchange: Exchange | None


class Keep(NamedTuple):
    """A step's sum counts. Relay the sum where the decision says so, and hold it if it is `wanted` here."""

    decision: Decision
    total: Any
    wanted: bool


class Forget(NamedTuple):
    """The sums of steps before this one will not be asked for."""

    before: float


class StopUpload(NamedTuple):
    """The star's only command: what is still on its way to the coordinator is of no use any more."""


#: The driver answers a `Ping`, since only it knows how far the reducer has come.
Command = Form | Abandon | Submit | Keep | Forget | Ping | StopUpload


class Member:
    def __init__(self, rank: int, guess: Guess, group: int | None, commands: list[Command]) -> None:
        """Without a `group`, the member waits for the coordinator to order one."""
        self.group = group
        #: This rank's contributions to the open step, by round.
        self.rounds: dict[int, Contribution] = {}
        self._rank = rank
        self._commands = commands
        self._prepared: int | None = None
        self._guess, self._density = guess, 1.0
        #: No guess is started for the settled step or an earlier one. `_decided` is the last decided step.
        self._settled = self._decided = -1
        #: The open step's guess, its newest exchange, and that exchange's sum.
        self._guessed: Guessed | None = None
        self._newest: Exchange | None = None
        self._total: Any = None

    def stage(self, step: int, bucket: int, part: Any) -> None:
        if (guessed := self._guess_for(step)) is not None and guessed.weight:
            guessed.stage(bucket, part)
            self._start(None)

    def offer(self, result: Result, contribution: Contribution | None) -> None:
        if contribution is not None and result.step > self._decided:
            self.rounds[result.round] = contribution
        # A rank whose weight is zero waits to be released: the others may not have begun this step.
        if result.round == 0 and (guessed := self._guess_for(result.step)) is not None and guessed.weight:
            if contribution is not None:
                guessed.fill(contribution)
            self._release(result.step)

    def finished(self, exchange: Exchange, total: Any) -> None:
        if exchange is self._newest:
            self._total = total

    def receive(self, message: Message) -> None:
        match message:
            case Guess():
                self._guess = message
            case Release(step):
                self._release(step)
            case Reduce(step) if self.group is not None:
                self._release(step)
                self._start(Ordered(step, message, dict(self.rounds)))
            case Regroup(step, group, members):
                ready, self._prepared = (group, None) if group == self._prepared else (None, self._prepared)
                self.halt()
                self.group = self._form(group, members, in_advance=False) if ready is None else ready
                self._settled, self._guessed = step, None
            case Prepare(group, members):
                self._commands += [] if self._prepared is None else [Abandon(self._prepared)]
                self._prepared = self._form(group, members, in_advance=True)
            case Ping():
                self._commands.append(message)

    def decided(self, decision: Decision, wanted: bool) -> None:
        """The sum is `wanted` unless the coordinator sends it, or has given up keeping this rank current."""
        total, self._total, self.rounds, self._guessed, self._newest = self._total, None, {}, None, None
        self._settled = self._decided = decision.step
        self._density = decision.density
        if total is not None:
            self._commands.append(Keep(decision, total, wanted))
        elif wanted:
            raise ProtocolError(f"step {decision.step} was decided before its sum was here")

    def halt(self) -> None:
        """Leave all groups: a GPU must not go on waiting for a sum."""
        self._commands += [Abandon(group) for group in (self.group, self._prepared) if group is not None]
        self.group = self._prepared = self._newest = None

    def close(self) -> None:
        self.halt()
        self.rounds, self._guessed, self._total = {}, None, None

    def _form(self, group: int, members: tuple[int, ...], in_advance: bool) -> int | None:
        if self._rank not in members:
            return None
        self._commands.append(Form(group, members, in_advance))
        return group

    def _guess_for(self, step: int) -> Guessed | None:
        if self._guessed is None and self.group is not None and step > self._settled:
            guess, rank = self._guess, self._rank
            self._guessed = Guessed(step, guess, guess.weights[rank] / self._density, rank == guess.giver)
            self._start(self._guessed)
        return self._guessed if self._guessed is not None and self._guessed.step == step else None

    def _release(self, step: int) -> None:
        if (guessed := self._guess_for(step)) is not None:
            guessed.release()
            self._start(None)

    def _start(self, exchange: Exchange | None) -> None:
        if exchange is not None:
            self._newest, self._total = exchange, None
        if self.group is not None:
            self._commands.append(Submit(self.group, exchange))

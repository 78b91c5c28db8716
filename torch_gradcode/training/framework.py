"""What a framework's own loop needs of a job, beyond the state's public methods.

`integrations/` uses the training layer through this file alone.
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import torch

from ..data.source import Contents
from ..protocol.messages import Call
from ..protocol.roll_call import MEETING
from ..torch_internals.tensors import scale_each
from .loader import CodedLoader, Step
from .state import GradCodeState

T = TypeVar("T")

_TOTAL = "total:"


class Framework:
    """A job as one run of a framework's loop sees it. The state must have its model already."""

    def __init__(self, state: GradCodeState) -> None:
        self.state, self.options = state, state._open_options()
        hooked = self._hooked = state._open_model()
        self._job, self._loops, self._progress = hooked.job, hooked.loops, hooked.progress
        self._participant, self._layout, self._log = hooked.participant, hooked.model.layout, state._log
        self.policy, self.rank, self.device = hooked.policy, hooked.job.rank, self._layout.device
        #: Where a restarted process stands.
        self.script = hooked.script
        self.say_once, self.stay_home, self.watch = (
            hooked.say_once,
            hooked.job.stay_home,
            hooked.effects.watch,
        )

    # The job.

    @property
    def step(self) -> int:
        """The protocol's step that this rank applies next."""
        return self._job.step

    @property
    def stays_home(self) -> bool:
        """Whether every rank runs its own batches from now on."""
        tasks = self._participant.tasks
        return tasks.allotment.home or tasks.even

    def load_checkpoint(self, saved: Mapping[str, Any]) -> None:
        """If steps have been taken, as in a search for a learning rate, only the count of steps is loaded."""
        if self._participant.started:
            self._progress.count_from(saved["step"])
        else:
            self.state.load_state_dict(saved)

    def catch_up(self) -> None:
        """Call it before an evaluation or a save. A rank that has skipped steps gets its parameters here."""
        self._loops.end_loop()

    def expect_outside_backwards(self) -> None:
        """The framework is about to train on batches that are no steps of the job."""
        self._hooked.add_loader()
        self._loops.plain.expect_outside_backwards()

    def forbid_shortcut(self) -> None:
        """The wrapped forward does more than run the model, so a rank that is catching up must run it too."""
        self._loops.plain.forbid_shortcut()

    def never_skip(self) -> None:
        """This rank saves the framework's files, so the job waits for it even with `rejoin=True`."""
        self._hooked.replica.tracked.never_rejoin()

    def generators_of(self, rank: int) -> AbstractContextManager[None]:
        """Within it, the global generators are those that a checkpoint should hold for that rank."""
        return self._hooked.replica.generators.as_on(rank)

    # The step and the pass in hand.

    def own_batches(self, step: Step, needed: bool) -> list[Any] | None:
        """Load this rank's own batches before the step's passes, which then get these very objects.

        Unless they are `needed`, only if the script's own iterator is about to give them anyway.
        """
        epoch = step._epoch
        return epoch.own_batches(step.index) if epoch and (needed or epoch.is_undisturbed) else None

    @property
    def contents(self) -> Contents:
        """What the pass in hand holds. A spare pass has no rows."""
        return self._loops.current().current_pass("record").contents

    def add_to_totals(self, amounts: Mapping[str, float | torch.Tensor]) -> None:
        """Send a pass's amounts with its gradient. Call it after any `weigh`, while the pass is in hand."""
        current = self._loops.current().current_pass("record")
        if things := current.samples * current.contents.emphasis if current.count is None else current.count:
            # `record` takes means over the things that weigh a pass, such as tokens. The entry without
            # a name lets `take_totals` work out the step's number of things, and so turn the means into sums.
            scaled = {_TOTAL + name: amount / things for name, amount in amounts.items()}
            self.state.record(**scaled, **{_TOTAL: current.samples / current.batch_size / things})

    def take_totals(self) -> dict[str, float]:
        """The decided step's sums over all ranks' passes. The script's own metrics no longer show them."""
        means = self._log.take(_TOTAL)
        if not (unit := means.pop("", 0.0) * self._log.full_size):
            return {}
        return {name: mean / unit * self._log.size for name, mean in means.items()}

    def take_mean(self, name: str, default: float) -> float:
        """The decided step's mean of a value that the framework has recorded. The script never sees it."""
        return self._log.take(name).get("", default)

    def sum_over_turns(self) -> float:
        """Turn the decided mean over whole batches into the mean over ranks of each rank's sum.

        Gives the factor: how many batches a rank had in the step.
        """
        turns = self._log.size / self.policy.world_size
        if turns != 1 and (gradients := [each for each in self._layout.gradients() if each is not None]):
            with torch.no_grad():
                scale_each(gradients, turns)
        return turns

    # Restarts.

    def track_loop(self, loop: object, around_snapshots: Callable[[], AbstractContextManager[None]]) -> None:
        """`loop` holds the framework's own state, and brings a restarted process to the job's step."""
        self._progress.hand_to_framework(around_snapshots)
        self.state.track(loop)

    def join(self) -> bool:
        """In a restarted process: get the job's state. True if the others await it in a collective."""
        return self._wait_for(self.script.join())

    def meet(self, site: str) -> None:
        """Wait for all ranks, including any that is being restarted."""
        self._wait_for(self.script.roll_call(Call(MEETING, self.step, None, True, site=site)))

    def model_tensors(self) -> list[torch.Tensor]:
        return [*self._layout.parameters, *self._layout.module.buffers()]

    def _wait_for(self, exchange: Generator[Any, Any, T]) -> T:
        return self._hooked.network.endpoint.connection.run(exchange)


class OwnBatches:
    """The framework's own per-rank loader, through `state.steps`."""

    def __init__(self, loader: Any, state: GradCodeState, accumulate: int = 1, moves: bool = True) -> None:
        """Unless it `moves`, every batch stays with its own rank."""
        self.loader, self.moves, self._state, self._accumulate = loader, moves, state, accumulate

    def steps(self) -> Generator[Step, None, None]:
        steps = self._state.steps(self.loader if self.moves else iter(self.loader), self._accumulate)
        return cast(Generator[Step, None, None], iter(steps))

    def read(self) -> Iterator[Any]:
        """This rank's batches, without steps."""
        return iter(self.loader)

    def set_epoch(self, epoch: int) -> None:
        self._state._place.set_epoch(epoch)

    def seek(self, epoch: int, index: int) -> None:
        """Go to the step at which the framework's own counts say that a resumed run is."""
        self._state._own_source.seek(index * self._accumulate, self._state.code.world_size)
        self._state._place.seek(epoch, index)

    def turns(self, index: int) -> int:
        """How many batches each rank has in that step, if their loaders have one length."""
        return min(self._accumulate, len(self.loader) - index * self._accumulate)

    def samples(self, index: int) -> int:
        """The samples of all ranks in that step. A short batch is taken for a full one."""
        return (
            (getattr(self.loader, "batch_size", None) or 1) * self._accumulate * self._state.code.world_size
        )


class CodedBatches:
    """A `CodedLoader`, with the same methods."""

    moves = True

    def __init__(self, loader: CodedLoader, micro_batch_size: int | None = None) -> None:
        self.loader, self._micro = loader, micro_batch_size
        self.set_epoch, self.seek = loader.set_epoch, loader._seek

    def steps(self) -> Generator[Step, None, None]:
        return cast(Generator[Step, None, None], self.loader.steps(self._micro))

    def read(self) -> Iterator[Any]:
        return self.loader._read()

    def turns(self, index: int) -> int:
        ranks = self.loader._state.code.world_size
        return -(-len(self.loader._schedule.pieces(index, self.samples(index), ranks, None)) // ranks)

    def samples(self, index: int) -> int:
        return int(self.loader._schedule.shape(index).size)


Batches = OwnBatches | CodedBatches

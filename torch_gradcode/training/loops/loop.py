"""What the two loops share: the pass in hand, and what may go wrong within it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import torch

from ...data.source import Contents
from ...protocol.messages import Kind
from ...protocol.participant import Participant
from ...torch_internals.autograd import gradient_hooks
from ...torch_internals.tensors import version
from ..adopt import instances
from ..job import Batch, Job
from ..lockstep import CollectiveWatch
from ..model.buffers import Packed
from ..model.effects import EffectWatch
from ..model.model import Model
from ..model.tally import Pass, Tally
from .readers import Readers

HOOK_CHECKS = 2  # Backwards in which gradient hooks are checked for updating the parameters.


class GradientStamp(NamedTuple):
    """One parameter's gradient at some moment, which tells later whether the loop has cleared gradients."""

    parameter: torch.Tensor
    gradient: torch.Tensor | None
    version: int

    @classmethod
    def of(cls, parameter: torch.Tensor) -> "GradientStamp":
        return cls(parameter, parameter.grad, 0 if parameter.grad is None else version(parameter.grad))

    def replaced(self) -> bool:
        # With create_graph, autograd itself puts a new tensor in `.grad`, which then requires a gradient.
        now = self.parameter.grad
        return now is not self.gradient and not (now is not None and now.requires_grad)

    def changed(self, just_accumulated: torch.Tensor | None = None) -> bool:
        """Whether the script has touched the gradient. Autograd has just added to `just_accumulated`'s."""
        allowed = self.version + (just_accumulated is self.parameter)
        return self.replaced() or (self.gradient is not None and version(self.gradient) > allowed)


class LoopParts(NamedTuple):
    job: Job
    participant: Participant
    model: Model
    collectives: CollectiveWatch
    effects: EffectWatch
    readers: Readers


class Loop(ABC):
    def __init__(self, parts: LoopParts) -> None:
        job, participant, model, collectives, effects, readers = parts
        self._job, self._participant, self._tasks = job, participant, participant.tasks
        self._model, self._watcher, self._layout = model, model.watcher, model.layout
        self._collectives, self._effects, self._readers = collectives, effects, readers
        #: The step, the task and the pass in hand.
        self._batch: Batch | None = None
        self._tally: Tally | None = None
        self._pass: Pass | None = None
        #: Whether the script's GradScalers have set themselves up.
        self._scalers_ready = False
        #: Whether `.grad` held anything before the latest backward, which a retry must not lose.
        self._held_gradients = False
        #: The gradient that the latest backward reached first: as that began, and again once it has ended.
        self._stamp: GradientStamp | None = None
        #: The buffers before a pass that is discarded.
        self._saved_buffers: Packed | None = None
        #: For how many more backwards gradient hooks are checked, and the parameters' bit sums before one.
        self._hook_checks = HOOK_CHECKS
        self._bit_sums: torch.Tensor | None = None

    @property
    def pass_in_hand(self) -> Pass | None:
        return self._pass

    @property
    def discarded(self) -> bool:
        if self._tally is None or self._pass is None:
            return False
        return not self._pass.share or not self._job.wants(self._tally)

    @abstractmethod
    def current_pass(self, caller: str) -> Pass:
        """Outside a pass, it raises an error that names the state's method `caller`."""

    def record(self, values: Mapping[str, float | torch.Tensor]) -> None:
        self.current_pass("record").record(values)

    def weigh(self, count: float) -> None:
        current = self.current_pass("weigh")
        if self._watcher.backwards and current.count != count / current.contents.copies:
            raise RuntimeError(
                "state.weigh() came after the pass's backward, whose gradient has left by then. Call it "
                "before backward(), once, with the count of the whole pass."
            )
        current.weigh(count)
        self._weight_changed()

    def describe(self, contents: Contents) -> None:
        """Say what the pass that has just begun holds of the data."""
        assert self._pass is not None
        self._pass.describe(contents)
        if contents.emphasis != 1:
            self._weight_changed()

    def leave_out(self) -> None:
        """The pass in hand does not count, whatever else happens in it."""
        self.current_pass("skip").leave_out()
        self._weight_changed()

    @abstractmethod
    def skip(self) -> None: ...

    def any_forward(self) -> None:
        self._job.sync_buffers()

    def forward_began(self) -> None:
        if self._pass is None:
            return
        if self._batch is not None and self._readers.pair(self._batch.whole):
            self._batch.pair()
        self._collectives.forward_began()
        if self._watcher.failed:
            self._recover(None)
        if self._hook_checks and any(map(gradient_hooks, self._layout.parameters)):
            self._bit_sums = self._layout.bit_sums()

    @abstractmethod
    def _weight_changed(self) -> None:
        """Make the tally follow the weight of the pass in hand."""

    def _begin_pass(
        self, tally: Tally, samples: int, share: float, fullness: float = 1.0, under_way: bool = False
    ) -> None:
        share = share if tally.task.kind is Kind.GRADIENT else 0.0
        batch_size = self._batch.shapes[-1].size if self._batch else 1
        self._tally, self._pass = tally, Pass(samples, share, fullness=fullness, batch_size=batch_size)
        tally.passes.append(self._pass)
        self._watcher.begin_pass(under_way)
        if not share and self._layout.buffers:
            self._saved_buffers = self._layout.buffers.pack()

    def _end_pass(self) -> None:
        self._pass = None
        self._effects.end_pass()
        self._collectives.end_span()
        # In lockstep a spare pass takes part in collectives, so its buffers have the statistics of all ranks.
        if self._saved_buffers is not None and not self._participant.talked:
            self._layout.buffers.unpack(self._saved_buffers)
        self._saved_buffers = None

    def _ready_scalers(self) -> None:
        """A GradScaler sets itself up in `scale`, and `step` needs that. This rank may have had no pass."""
        if not self._scalers_ready:
            for scaler in instances(torch.amp.GradScaler):
                scaler.scale(torch.zeros((), device=self._layout.device))
            self._scalers_ready = True

    def _stamp_backward(self, first: int) -> None:
        """A backward has begun, with the gradient of parameter number `first`."""
        if self._watcher.failed:
            self._recover(self._layout.parameters[first])
        self._stamp = GradientStamp.of(self._layout.parameters[first])

    def _check_backward(self) -> None:
        """A backward has ended. Raise if a hook has run an optimizer within it."""
        self._held_gradients = self._scalers_ready = True
        if self._stamp is not None:
            self._stamp = GradientStamp.of(self._stamp.parameter)
        before, self._bit_sums, self._hook_checks = self._bit_sums, None, max(0, self._hook_checks - 1)
        if before is not None and not torch.equal(before, self._layout.bit_sums()):
            raise RuntimeError(
                "A gradient hook updated the parameters in backward, from this rank's own gradient, before "
                "the step was decided. Remove the optimizer in backward, and call optimizer.step() instead."
            )

    def _recover(self, just_accumulated: torch.Tensor | None) -> None:
        """A backward raised half way, and the pass is being tried again. It must count once, and whole."""
        assert self._stamp is not None
        self._watcher.forget_backwards()
        if not self._stamp.changed(just_accumulated):
            if self._held_gradients or just_accumulated is not None:
                raise RuntimeError(
                    "A backward raised half way, and its gradients are still in .grad, where a retry would "
                    "count them twice. Call zero_grad(), and then redo the whole pass."
                )
            self._layout.set_gradients(None)
        self._held_gradients = False

"""The plain loop: a step is all batches up to a synchronising backward, which returns once it is decided."""

import contextlib
import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch.nn.parallel import DistributedDataParallel

from ...protocol.messages import Kind, Position, Segment, Shape
from ...protocol.shares.batch import count
from ...protocol.shares.tasks import Task
from ...torch_internals.ddp import CAN_REPLACE_FORWARD, forward_through
from ...torch_internals.tensors import forward_hooks, tree_flatten, tree_leaves, tree_unflatten
from ..job import Batch, Job
from ..model.backward import BackwardWatcher
from ..model.layout import Layout, average_gradients
from ..model.tally import Contents, Pass, Tally
from .loop import Loop
from .misuse import Misuse
from .readers import CLOSED, orphans

_PLAIN = (torch.Tensor, bool, int, float, str, type(None))
logger = logging.getLogger("torch_gradcode")

OUTSIDE_BACKWARDS = 8  # More than this in a row are no warm-up.
EAGER_TALK = (
    'A pass exchanges tensors with other ranks. With redundancy="eager" several ranks hold each sample, so '
    "its result would not be DDP's. Name neither a code nor eager, and the job runs as DDP does."
)
_OWN_DATA = Position(0, 0, 0)


class _Linked(torch.autograd.Function):
    """A copy of `output` whose backward gives every parameter zeros."""

    @staticmethod
    def forward(context: Any, output: torch.Tensor, *parameters: torch.Tensor) -> torch.Tensor:
        context.parameters = parameters
        return output.clone()

    @staticmethod
    def backward(context: Any, _: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return None, *[parameter * 0 for parameter in context.parameters]


class Shortcut:
    """A spare batch without the model: its gradient is discarded, so the last one's output will do."""

    def __init__(self, model: DistributedDataParallel, layout: Layout, nodes: Sequence[Any]) -> None:
        #: False once the script has been seen to use more of a forward than its output.
        self.allowed = CAN_REPLACE_FORWARD
        self.in_use = False
        self._model, self._layout, self._nodes = model, layout, nodes
        #: By the forward's number in the pass and its inputs: the output, and its leaves that had a graph.
        self._outputs: dict[object, tuple[list[Any], Any, list[bool]]] = {}
        self._calls = 0
        self._undo = contextlib.ExitStack()

    def begin_pass(self, spare: bool) -> None:
        self.end_pass()
        if not spare:
            self._outputs.clear()  # What the model keeps of its last forward is no longer the spare batch's.
        elif self.allowed:
            self.in_use, self._calls = True, 0
            self._undo.enter_context(forward_through(self._model, self._forward))

    def end_pass(self) -> None:
        self.in_use = False
        self._undo.close()

    @torch.compiler.disable
    def _forward(self, real: Any, *inputs: Any, **named: Any) -> Any:
        tensors = [leaf for leaf in tree_leaves((inputs, named)) if isinstance(leaf, torch.Tensor)]
        self._calls += 1
        key = (self._calls, torch.is_grad_enabled(), *(each.is_nested or each.shape for each in tensors))
        if key not in self._outputs:
            output = real(*inputs, **named)
            leaves, structure = tree_flatten(output)
            self.allowed &= not (
                any(each.requires_grad for each in tensors)
                or any(forward_hooks(module) for module in self._layout.module.modules())
                or not all(isinstance(leaf, _PLAIN) for leaf in leaves)
            )
            if not self.allowed:
                return output
            trained = [getattr(leaf, "requires_grad", False) for leaf in leaves]
            kept = [leaf.detach() if isinstance(leaf, torch.Tensor) else leaf for leaf in leaves]
            self._outputs[key] = (kept, structure, trained)
            for node in self._nodes:
                self._undo.enter_context(node.register_prehook(self._notice_other_ways))
        kept, structure, trained = self._outputs[key]
        return tree_unflatten(list(map(self._copy, kept, trained)), structure)

    def _copy(self, leaf: Any, trained: bool) -> Any:
        if trained:
            return _Linked.apply(leaf, *self._layout.parameters)
        return leaf.clone() if isinstance(leaf, torch.Tensor) else leaf

    def _notice_other_ways(self, gradients: tuple[torch.Tensor | None, ...]) -> None:
        """Only zeros come through the output. Anything else needs a graph that no shortcut would make."""
        if self.allowed and any(each is not None and each.any() for each in gradients):
            self.allowed = False


class PlainLoop(Loop):
    def __init__(self, job: Job, watcher: BackwardWatcher, misuse: Misuse, shortcut: Shortcut) -> None:
        super().__init__(job, watcher)
        #: Without a loader of ours, each synchronising backward is a step on the script's own batches.
        self.has_loader = False
        self.misuse = misuse
        self.shortcut = shortcut
        #: The step in which the loop last went on to another batch without a backward, and after an error.
        self.passed_over: int | None = None
        self.gave_up_at: int | None = None
        #: Whether the latest loop ran to its end, so that a further backward may be on one of its batches.
        self.exhausted = False
        #: Whether the backward in hand belongs to no batch, and how many in a row have.
        self._outside, self._outside_backwards = False, 0
        #: The loader's latest batch, with this rank's real samples of it: a further gradient needs them.
        self._in_hand: tuple[Position, Shape, tuple[Segment, ...]] | None = None
        self._synchronising = self._left_out = self._even = self._first_forward = False
        self._first_size = 0
        self._contents = Contents(0)
        self._multithreading: bool | None = None

    @property
    def discarded(self) -> bool:
        """It outlasts the backward, since that is where loops update their meters."""
        return self._left_out if self.tally is None else super().discarded

    @property
    def accumulating(self) -> bool:
        return self.tally is not None

    @property
    def has_gradients(self) -> bool:
        """Whether a backward has run that awaits a synchronising one."""
        return self.tally is not None and len(self.tally.passes) > self.awaits_backward

    @property
    def awaits_backward(self) -> bool:
        """Whether the loader's latest batch has had none."""
        return self._in_hand is not None and self._pass is not None and not self._backwards

    def begin_batch(self, position: Position, shape: Shape, whole: bool) -> tuple[Segment, ...]:
        """The samples to compute; none if the gradient will be discarded."""
        self.put_down_batch()
        if self.tally is None or self._batch is None:
            self.job.begin_step()
            self.tally = Tally(self.job.first_task(shape), self._layout)
            self._batch, segments = Batch(position, [], False, whole=whole), self.tally.task.segments
            self.job.meters.begin_task(self.tally.task)
        else:
            segments = () if self.tally.task.kind is Kind.IDLE else self.job.first_task(shape).segments
        self._batch.position, self._even = position, self.job.tasks.even
        self._in_hand = (position, shape, segments if self.tally.task.kind is Kind.GRADIENT else ())
        self.misuse.batch_taken(shape, self._in_hand[2])
        self._open_pass(self.tally, self._batch, shape, segments)
        self.exhausted, self._outside_backwards = False, 0
        job = self.job
        self.shortcut.begin_pass(
            self.tally.task.kind is Kind.IDLE and job.decided and not job.participant.in_lockstep
        )
        return segments

    def expect_outside_backwards(self) -> None:
        """Up to the next batch, backwards that belong to no step are meant so, however many."""
        self._outside_backwards = OUTSIDE_BACKWARDS

    def go_on(self) -> None:
        """The loop asks for its next batch."""
        if self.awaits_backward and self._pass is not None and self._pass.skipped is None:
            self.passed_over = self.job.step

    def skip(self) -> None:
        """In place of the backward, so it ends the step if that would have."""
        self._watcher.notice_failure()
        if self._backwards and not self.misuse.forward_is_open and (self._in_hand or self.tally):
            raise RuntimeError(_SKIP_TOO_LATE)
        self._current_pass("skip")
        assert self.tally is not None
        alone = len(self.tally.passes) == 1
        if self._backwards or (self._failed and not alone):
            raise RuntimeError(_MIXED if self._failed else _SKIP_TOO_LATE)
        watcher = self._watcher
        forwarded = self.misuse.forward_is_open and not watcher.in_forward
        synchronising = watcher.armed and not watcher.held_back() if forwarded else not watcher.in_no_sync()
        if self._failed:
            self._layout.set_gradients(None)
        self.leave_out()
        self.job.buffers.mend()
        self._ready_scalers()
        self._failed = watcher.armed = watcher.in_forward = False
        watcher.restart()
        self.backward_ended(synchronising, watched=False)

    def describe(self, contents: Contents) -> None:
        self._contents = contents  # A further gradient of the batch has the same.
        super().describe(contents)

    def put_down_batch(self) -> None:
        """The loop is through with its batch. Gradients that await a synchronising backward stay."""
        self._watcher.notice_failure()
        self.shortcut.end_pass()
        tally, batch, self._in_hand, self._left_out = self.tally, self._batch, None, False
        if tally is None or batch is None:
            self.job.talk.end_pass()
            return
        self.misuse.batch_ended()
        last = self._pass
        self._close_pass(tally)
        if last is not None and not self._backwards and last.skipped is None:
            if self._failed or self._watcher.in_forward:
                self.gave_up_at = self.job.step
            del tally.passes[-1], batch.shapes[-1]
            if batch.repeat and not self._failed and (last.values or last.count is not None):
                self.tally = None
                raise RuntimeError(_TOO_LATE.format(caller="record" if last.values else "weigh"))
        self._forget_if_cleared(keep=0)
        if self._failed and tally.passes:
            raise RuntimeError(_MIXED)
        if batch.repeat or not tally.passes:
            self.tally = self._witness = None

    def end_loop(self) -> None:
        try:
            self.put_down_batch()
        finally:
            self.restore_threads()

    def restore_threads(self) -> None:
        if self._multithreading is not None:
            torch.autograd.set_multithreading_enabled(self._multithreading)
            self._multithreading = None

    def forward_began(self) -> None:
        if self._layout.device.type == "cuda" and self._multithreading is None:
            # The wait for the decision would run on autograd's own thread, where Ctrl-C cannot reach it.
            self._multithreading = torch.autograd.is_multithreading_enabled()
            torch.autograd.set_multithreading_enabled(False)
        self.misuse.forward_began()
        if self.tally is None and (self._in_hand is not None or not self.has_loader):
            # If this forward gets a synchronising backward, then the step began here.
            self.job.begin_step(repeat=self.has_loader)
            if self._feeds_own_batches:
                self.job.talk.begin_pass(plain=True)
        elif self._pass is not None and not self.job.tasks.own and not self.shortcut.in_use:
            self.job.effects.begin_pass()
        if not self._failed and not self._backwards:
            self._forget_if_cleared(keep=1)
        if self.tally is not None and len(self.tally.passes) == 1 and self._first_forward:
            self._first_forward = False
            self.job.skip_collectives()
        if not self._failed:
            self._held_gradients = any(parameter.grad is not None for parameter in self._layout.parameters)
        super().forward_began()

    def backward_began(self, first: int, synchronising: bool) -> None:
        self._synchronising = synchronising
        self._let_reading_take_over()
        self.misuse.backward_began()
        self._outside = self.tally is None and synchronising and self._belongs_to_no_batch()
        if self.tally is None and not self._outside and (synchronising or self._in_hand is not None):
            self._begin_without_a_new_batch()
        if self.tally is None:
            return
        if not self._failed and not self._backwards:
            self._forget_if_cleared(keep=1, just_accumulated=self._layout.parameters[first])
        if not synchronising and len(self.tally.passes) == 1 and self.tally.passes[0].count is not None:
            self.misuse.weighed_accumulation_began(self._layout.parameters[first])
        self._note_backward(first)
        self._watcher.restart()

    def bucket_finished(self, index: int) -> None:
        if self.tally is not None and self._synchronising:
            self.job.send_bucket(self.tally, index)

    def backward_ended(self, synchronising: bool, watched: bool = True) -> None:
        tally, batch, job = self.tally, self._batch, self.job
        if self._outside:
            self._end_outside_backward()
        if tally is None or batch is None:
            return
        watched &= not self.shortcut.in_use
        self._note_end()
        self.misuse.backward_ended(synchronising)
        if not synchronising:
            job.effects.end_pass()
            job.talk.end_pass()  # What the loop does from here on is no part of the gradient.
            return
        self._close_pass(tally)
        self.shortcut.end_pass()
        self.tally = self._witness = None
        if job.talk.counts_twice:
            raise RuntimeError(EAGER_TALK)
        order = self._watcher.finished
        if watched:
            self._watcher.learn()
        gradients = self._layout.gradients()
        offered = job.submit(tally, gradients, batch, order)
        job.apply(batch, gradients)
        self._left_out = not offered or bool(job.replica.last_step and job.rank in job.replica.last_step.late)
        self.misuse.gradient_decided()
        job.talk.begin_aftermath(tally.passes[-1].samples)

    def _let_reading_take_over(self) -> None:
        armed = self._watcher.armed
        if self.job.readers.take_over(self.awaits_backward):
            self.misuse.forward_began()
            self._watcher.armed = armed

    @property
    def _feeds_own_batches(self) -> bool:
        """Whether only the wrapper was changed. Not under the supervisor, where a warm-up is no step."""
        return not (self.has_loader or self.job.policy.restarts) and self.job.policy.on_demand

    def _belongs_to_no_batch(self) -> bool:
        """Without a loader, an eager script feeds each rank's block itself."""
        if self._in_hand is not None:
            return False
        if orphans:
            raise RuntimeError(CLOSED)
        if self.exhausted:
            raise RuntimeError(_AFTER_THE_LOOP)
        placement = self.job.tasks.placement
        feeds_blocks = not (self.has_loader or placement.on_demand) and placement.code.is_binary
        return not (feeds_blocks or self._feeds_own_batches)

    def _end_outside_backward(self) -> None:
        self._outside, self._outside_backwards = False, self._outside_backwards + 1
        average_gradients(self._layout, self.job.group)
        self.misuse.begin_loop()
        if self._outside_backwards == OUTSIDE_BACKWARDS and self.job.rank == 0:
            logger.warning(
                "The loop's backwards belong to no step, so each waits for every rank, as under DDP. To "
                "leave slow ranks behind, take the batches from state.steps(loader)."
            )

    def _begin_without_a_new_batch(self) -> None:
        job = self.job
        if self._in_hand is not None:
            position, shape, segments = self._in_hand
            computes = not job.decided and not self.job.stale and bool(segments)
            task = Task(Kind.GRADIENT, 0, segments) if computes else Task(Kind.IDLE)
        elif self._feeds_own_batches:
            job.tasks.own_loop = True
            position, shape = _OWN_DATA, Shape(job.policy.world_size)
            task = self.job.first_task(shape)
        else:
            # Without a CodedLoader, the user is trusted to feed this rank's block, in equal partitions.
            position, shape = _OWN_DATA, Shape(job.tasks.placement.code.num_partitions)
            task = self.job.first_task(shape)
        armed, before = self._watcher.armed, self._batch
        self.tally = Tally(task, self._layout)
        self._batch = Batch(position, [], False, self.has_loader, self.has_loader and not self._even)
        if before is not None and self._in_hand is not None:
            self._batch.whole, self._batch.paired = before.whole, before.paired
        self._open_pass(self.tally, self._batch, shape, task.segments, watch=False)
        self.describe(self._contents if self._in_hand is not None else Contents(count(task.segments)))
        self._watcher.armed = armed

    def _open_pass(
        self, tally: Tally, batch: Batch, shape: Shape, segments: tuple[Segment, ...], watch: bool = True
    ) -> None:
        weighed, self._first_forward = tally.weighed, True
        if not tally.passes:
            self._first_size = shape.size
        batch.shapes.append(shape)
        self._begin_pass(tally, count(segments), count(segments) / shape.size, shape.size / self._first_size)
        if not weighed or not segments:  # Else `weigh` will say how.
            self._weight_changed()
        if watch:
            self.job.talk.begin_pass(plain=True)

    def _close_pass(self, tally: Tally) -> None:
        tally.stop_scaling()
        self._end_pass()

    def _forget_if_cleared(self, keep: int, just_accumulated: torch.Tensor | None = None) -> None:
        """zero_grad() has ended an accumulation that was never synchronised. `keep` passes came since."""
        tally, batch = self.tally, self._batch
        if not (tally and batch and len(tally.passes) > keep and self._witness):
            return
        # Zeros in place take a look at the device, and matter only for the counts of weighed passes.
        if self._witness.replaced() or (
            tally.passes[0].count is not None
            and self._witness.changed(just_accumulated)
            and not any(gradient is not None and gradient.any() for gradient in self._layout.gradients())
        ):
            del tally.passes[: len(tally.passes) - keep], batch.shapes[: len(batch.shapes) - keep]
            self.misuse.gradient_dropped()

    def _recover(self, just_accumulated: torch.Tensor | None) -> None:
        if self.tally is not None and len(self.tally.passes) > 1:
            raise RuntimeError(_MIXED)
        super()._recover(just_accumulated)

    def _current_pass(self, caller: str) -> Pass:
        self._let_reading_take_over()
        if self.tally is None and not self._belongs_to_no_batch():
            self._begin_without_a_new_batch()
        if self._pass is None:
            raise RuntimeError(_TOO_LATE.format(caller=caller))
        return self._pass

    def _weight_changed(self) -> None:
        if self.tally is not None and self.job.wants(self.tally):
            self.tally.share_gradients(self._watcher.nodes)


_TOO_LATE = (
    "state.{caller}() came outside a pass. What it is given travels with the gradient, so call it between "
    "taking a batch and its backward()."
)
_SKIP_TOO_LATE = (
    "state.skip() came after the pass's backward, whose gradient has left by then. Call it in place of "
    "backward(). To drop a step whose shared .grad is bad, leave out optimizer.step() on every rank."
)
_AFTER_THE_LOOP = (
    "A synchronising backward came after the CodedLoader's loop had ended, but a batch counts only in the "
    "step that it was taken for. In place of itertools.cycle(loader) or a list of batches, iterate anew in "
    "each epoch: `while True: yield from loader`. To prefetch, use num_workers. For a gradient of other "
    "data, use torch.autograd.grad."
)
_MIXED = (
    "A backward raised half way through an accumulation, so .grad mixes a part of its gradient with the "
    "earlier batches'. Accumulate with the step loop's micro_batch_size instead, where a pass can be tried "
    "again."
)

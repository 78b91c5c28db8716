"""The plain loop: a step is all batches up to a synchronising backward, which returns once it is decided."""

import logging
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from ...data.source import Contents, Segments
from ...protocol.messages import Kind, Position, Shape
from ...protocol.shares.batch import count
from ...protocol.shares.tasks import Task
from ..job import Batch
from ..lockstep import EAGER_COLLECTIVE
from ..model.backward import Phase
from ..model.layout import average_gradients
from ..model.shortcut import Shortcut
from ..model.tally import Pass, Tally
from .loop import Loop, LoopParts
from .misuse import Misuse
from .readers import CLOSED, orphans

logger = logging.getLogger("torch_gradcode")

OUTSIDE_BACKWARDS = 8  # So many backwards in a row that belong to no step are no warm-up, and get a warning.
_OWN_DATA = Position(0, 0, 0)  # The position of every batch that the script feeds without a loader of ours.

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


class _Held(NamedTuple):
    """The loader's latest batch, as a further gradient of it needs it."""

    position: Position
    shape: Shape
    #: This rank's samples that count. A spare batch has none.
    segments: Segments
    #: Whether the shares were the even ones of lockstep when it was taken.
    is_even: bool


class PlainLoop(Loop):
    def __init__(self, parts: LoopParts, group: dist.ProcessGroup) -> None:
        super().__init__(parts)
        #: Without a loader of ours, each synchronising backward is a step on the script's own batches.
        self.has_loader = False
        #: The latest step in which the loop went on to another batch without a backward.
        self.passed_over: int | None = None
        #: The latest step in which it did so after the forward or the backward had raised.
        self.gave_up_at: int | None = None
        self._group = group
        self._misuse, self._shortcut = Misuse(self._model), Shortcut(self._model)
        self._held: _Held | None = None
        #: What that batch holds, for a further gradient of it.
        self._contents = Contents(0)
        #: Whether the latest loop ran to its end, so that a further backward may be on one of its batches.
        self._exhausted = False
        #: How many backwards in a row have belonged to no batch.
        self._outside_backwards = 0
        #: Whether the gradient of the batch in hand has turned out not to count.
        self._left_out = False
        #: Whether the step's first forward has yet to come.
        self._awaits_forward = False
        #: The size of the step's first batch.
        self._first_size = 0
        #: Autograd's own setting, while it is overridden.
        self._multithreading: bool | None = None

    @property
    def discarded(self) -> bool:
        """It stays true after the backward, since that is where loops update their meters."""
        return self._left_out if self._tally is None else super().discarded

    @property
    def accumulating(self) -> bool:
        """Whether a step has begun, and has yet to get its synchronising backward."""
        return self._tally is not None

    @property
    def has_gradients(self) -> bool:
        """Whether a backward has run that awaits a synchronising one."""
        return self._tally is not None and len(self._tally.passes) > self.awaits_backward

    @property
    def awaits_backward(self) -> bool:
        """Whether the loader's latest batch has yet to get its backward."""
        return self._held is not None and self._pass is not None and not self._watcher.backwards

    # From the loader.

    def add_loader(self) -> None:
        self.has_loader = True

    def expect_outside_backwards(self) -> None:
        """Up to the next batch, give no warning about backwards that belong to no step."""
        self._outside_backwards = OUTSIDE_BACKWARDS

    def forbid_shortcut(self) -> None:
        """The model's forward does more than give its output, so even a spare pass must run it."""
        self._shortcut.forbid()

    def begin_loop(self) -> None:
        self._misuse.begin_loop()

    def begin_batch(self, position: Position, shape: Shape, whole: bool, under_way: bool) -> Segments:
        """Gives the samples to compute. If it is `under_way`, the script has had the batch from a reading."""
        job = self._job
        self.put_down_batch()
        if self._tally is None or self._batch is None:
            job.begin_step()
            tally = job.begin_task(job.first_task(shape))
            self._batch, segments = Batch(position, [], preloaded=True, whole=whole), tally.task.segments
        else:
            tally = self._tally
            segments = () if tally.task.kind is Kind.IDLE else job.first_task(shape).segments
        counted = segments if tally.task.kind is Kind.GRADIENT else ()
        self._held = _Held(position, shape, counted, self._tasks.even)
        self._misuse.batch_taken(shape, counted)
        self._batch.add(position, shape)
        self._open_pass(tally, shape, segments, under_way)
        self._collectives.begin_pass(plain=True)
        self._exhausted, self._outside_backwards = False, 0
        is_catching_up = tally.task.kind is Kind.IDLE and job.decided
        self._shortcut.begin_pass(spare=is_catching_up and not self._participant.in_lockstep)
        return segments

    def describe(self, contents: Contents) -> None:
        self._contents = contents
        super().describe(contents)

    def batch_loaded(self, batch: Any) -> None:
        self._misuse.batch_loaded(batch)

    def go_on(self) -> None:
        """The loop asks for its next batch."""
        if self.awaits_backward and self._pass is not None and self._pass.skipped is None:
            self.passed_over = self._job.step

    def put_down_batch(self) -> None:
        """The loop is through with its batch. Gradients that await a synchronising backward stay."""
        watcher = self._watcher
        watcher.notice_failure()
        self._shortcut.end_pass()
        tally, batch, last, self._held, self._left_out = self._tally, self._batch, self._pass, None, False
        if tally is None or batch is None:
            self._collectives.end_span()
            return
        self._misuse.batch_ended()
        self._close_pass(tally)
        if last is not None and not watcher.backwards and last.skipped is None:  # The batch went unused.
            if watcher.phase in (Phase.FAILED, Phase.FORWARD):
                self.gave_up_at = self._job.step
            del tally.passes[-1], batch.shapes[-1]
            if batch.repeat and not watcher.failed and (last.values or last.count is not None):
                self._tally = None
                raise RuntimeError(_TOO_LATE.format(caller="record" if last.values else "weigh"))
        self._forget_if_cleared(keep=0)
        if watcher.failed and tally.passes:
            raise RuntimeError(_MIXED)
        if batch.repeat or not tally.passes:
            self._tally = self._stamp = None

    def make_way(self) -> None:
        """A step of the step loop begins, so no accumulation of this loop may be open."""
        self.put_down_batch()
        self._exhausted = False
        if self.accumulating:
            raise RuntimeError(
                "The step loop began with gradients from the plain loop that were never synchronised. End an "
                "accumulation with a backward outside no_sync(), or call zero_grad()."
            )

    def end_loop(self) -> None:
        try:
            self.put_down_batch()
        finally:
            self.close()

    def loop_exhausted(self, was_plain: bool) -> None:
        self._exhausted = was_plain
        self._misuse.loop_exhausted()

    def close(self) -> None:
        self._shortcut.end_pass()
        if self._multithreading is not None:
            torch.autograd.set_multithreading_enabled(self._multithreading)
            self._multithreading = None

    # From the script.

    def current_pass(self, caller: str) -> Pass:
        self._readers.take_over(self.awaits_backward)
        if self._tally is None and not self._belongs_to_no_batch():
            self._begin_without_a_new_batch()
        if self._pass is None:
            raise RuntimeError(_TOO_LATE.format(caller=caller))
        return self._pass

    def skip(self) -> None:
        """A skip stands for the backward, so it ends the step if that backward would have synchronised."""
        watcher = self._watcher
        watcher.notice_failure()
        if watcher.backwards and not watcher.forward_is_open and (self._held or self._tally):
            raise RuntimeError(_SKIP_TOO_LATE)
        self.current_pass("skip")
        assert self._tally is not None
        if watcher.backwards or (watcher.failed and len(self._tally.passes) > 1):
            raise RuntimeError(_MIXED if watcher.failed else _SKIP_TOO_LATE)
        has_output = watcher.forward_is_open and watcher.phase is not Phase.FORWARD
        synchronising = watcher.would_synchronise if has_output else not self._model.in_no_sync
        if watcher.failed:
            self._layout.set_gradients(None)
        self.leave_out()
        self._job.mend_buffers()
        self._ready_scalers()
        watcher.assume_backward(synchronising)
        self.backward_ended(watched=False)

    # From the model.

    def adopt_backward(self) -> None:
        """Make a step of the first backward, in which DDP's own reducer left this rank's gradients alone."""
        self._job.begin_step()
        self._watcher.assume_backward(synchronising=True)
        self.backward_began(0)
        self._watcher.assume_backward(synchronising=True)
        self.backward_ended(watched=False)

    def forward_began(self) -> None:
        watcher = self._watcher
        if self._layout.device.type == "cuda" and self._multithreading is None:
            # The wait for the decision would run on autograd's own thread, where Ctrl-C cannot reach it.
            self._multithreading = torch.autograd.is_multithreading_enabled()
            torch.autograd.set_multithreading_enabled(False)
        self._misuse.forward_began()
        if self._tally is None and (self._held is not None or not self.has_loader):
            # If this forward gets a synchronising backward, then the step began here.
            self._job.begin_step(repeat=self.has_loader)
            if self._feeds_own_batches:
                self._collectives.begin_pass(plain=True)
        elif self._pass is not None and not self._tasks.own and not self._shortcut.in_use:
            self._effects.begin_pass()
        if not watcher.failed and not watcher.backwards:
            self._forget_if_cleared(keep=1)
        if self._tally is not None and len(self._tally.passes) == 1 and self._awaits_forward:
            self._awaits_forward = False
            self._job.discount_collectives()
        if not watcher.failed:
            self._held_gradients = any(parameter.grad is not None for parameter in self._layout.parameters)
        super().forward_began()

    def backward_began(self, first: int) -> None:
        watcher, parameter = self._watcher, self._layout.parameters[first]
        self._readers.take_over(self.awaits_backward)
        self._misuse.backward_began()
        if self._tally is None and (
            self._held or (watcher.synchronising and not self._belongs_to_no_batch())
        ):
            self._begin_without_a_new_batch()
        if (tally := self._tally) is None:
            return
        if not watcher.failed and not watcher.backwards:
            self._forget_if_cleared(keep=1, just_accumulated=parameter)
        if not watcher.synchronising and len(tally.passes) == 1 and tally.passes[0].count is not None:
            self._misuse.weighed_accumulation_began(parameter)
        self._stamp_backward(first)
        watcher.count_anew()

    def bucket_finished(self, index: int) -> None:
        if self._tally is not None and self._watcher.synchronising:
            self._job.send_bucket(self._tally, index)

    def backward_ended(self, watched: bool = True) -> None:
        """Unless it was `watched`, the backward shows nothing of how often each parameter gets a gradient."""
        tally, batch, job, watcher = self._tally, self._batch, self._job, self._watcher
        if tally is None or batch is None:
            if watcher.synchronising:
                self._end_outside_backward()
            return
        watched &= not self._shortcut.in_use
        self._check_backward()
        self._misuse.backward_ended(watcher.synchronising)
        if not watcher.synchronising:
            self._effects.end_pass()
            self._collectives.end_span()  # What the loop does from here on is no part of the gradient.
            return
        self._close_pass(tally)
        self._shortcut.end_pass()
        self._tally = self._stamp = None
        if self._collectives.counts_twice:
            raise RuntimeError(EAGER_COLLECTIVE)
        if watched:
            watcher.learn()
        gradients = self._layout.gradients()
        offered = job.submit(tally, gradients, batch, watcher.finished)
        job.apply(batch, gradients)
        self._left_out = not offered or job.was_late
        self._misuse.gradient_decided()
        self._collectives.after_backward(tally.passes[-1].samples)

    # Backwards for which no batch was taken.

    @property
    def _feeds_own_batches(self) -> bool:
        """Whether the script has changed only the wrapper. Under the supervisor, it is taken to warm up."""
        return not (self.has_loader or self._job.policy.restarts) and self._job.policy.on_demand

    def _belongs_to_no_batch(self) -> bool:
        """Whether a backward that comes now is no step. Raises if the script must have meant it to be one."""
        if self._held is not None:
            return False
        if orphans:
            raise RuntimeError(CLOSED)
        if self._exhausted:
            raise RuntimeError(_AFTER_THE_LOOP)
        placement = self._tasks.placement
        # Without a loader of ours, an eager script feeds each rank's block itself.
        feeds_blocks = not (self.has_loader or placement.on_demand) and placement.code.is_binary
        return not (feeds_blocks or self._feeds_own_batches)

    def _end_outside_backward(self) -> None:
        """A synchronising backward that belongs to no step waits for all ranks, as under DDP."""
        self._outside_backwards += 1
        average_gradients(self._layout, self._group)
        self._misuse.begin_loop()
        if self._outside_backwards == OUTSIDE_BACKWARDS and self._job.rank == 0:
            logger.warning(
                "The loop's backwards belong to no step, so each waits for every rank, as under DDP. To "
                "leave slow ranks behind, take the batches from state.steps(loader)."
            )

    def _begin_without_a_new_batch(self) -> None:
        """A further gradient of the batch in hand, or a step on data that the script feeds itself."""
        job, held, before = self._job, self._held, self._batch
        if held is not None and before is not None:
            computes = held.segments and not (job.decided or job.stale)
            task, shape = Task(Kind.GRADIENT, 0, held.segments) if computes else Task(Kind.IDLE), held.shape
            self._batch = Batch(
                held.position,
                [shape],
                preloaded=True,
                repeat=True,
                predates_lockstep=not held.is_even,
                whole=before.whole,
                paired=before.paired,
            )
            contents = self._contents
        else:
            if self._feeds_own_batches:
                self._tasks.keep_own_shares(True)
                shape = Shape(job.policy.world_size)
            else:  # The script is trusted to feed this rank's block, in equal partitions.
                shape = Shape(self._tasks.placement.code.num_partitions)
            task, self._batch = job.first_task(shape), Batch(_OWN_DATA, [shape], preloaded=True)
            contents = Contents(count(task.segments))
        self._open_pass(Tally(task, self._layout), shape, task.segments, under_way=True)
        self.describe(contents)

    # Passes.

    def _open_pass(self, tally: Tally, shape: Shape, segments: Segments, under_way: bool) -> None:
        weighed, self._awaits_forward = tally.weighed, True
        if not tally.passes:
            self._first_size = shape.size
        samples, fullness = count(segments), shape.size / self._first_size
        self._begin_pass(tally, samples, samples / shape.size, fullness, under_way)
        if not weighed or not segments:  # Otherwise the weight is known only once the script calls `weigh`.
            self._weight_changed()

    def _close_pass(self, tally: Tally) -> None:
        tally.stop_scaling()
        self._end_pass()

    def _forget_if_cleared(self, keep: int, just_accumulated: torch.Tensor | None = None) -> None:
        """If zero_grad() has ended an unsynchronised accumulation, forget all but its last `keep` passes."""
        tally, batch = self._tally, self._batch
        if not (tally and batch and len(tally.passes) > keep and self._stamp):
            return
        # Seeing that gradients were zeroed in place takes a wait for the device. Only weighed passes need
        # that, since their counts would otherwise stay in the step's total.
        if self._stamp.replaced() or (
            tally.passes[0].count is not None
            and self._stamp.changed(just_accumulated)
            and not any(gradient is not None and gradient.any() for gradient in self._layout.gradients())
        ):
            del tally.passes[: len(tally.passes) - keep], batch.shapes[: len(batch.shapes) - keep]
            self._misuse.gradient_dropped()

    def _recover(self, just_accumulated: torch.Tensor | None) -> None:
        if self._tally is not None and len(self._tally.passes) > 1:
            raise RuntimeError(_MIXED)
        super()._recover(just_accumulated)

    def _weight_changed(self) -> None:
        if self._tally is not None and self._job.wants(self._tally):
            self._tally.share_gradients(self._watcher.nodes)

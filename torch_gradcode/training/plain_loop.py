"""The plain loop: a step is all batches up to a synchronising backward, which returns once it is decided."""

import torch

from ..protocol.messages import Position, Segment, Shape
from ..protocol.participant import Task
from ..protocol.segments import count, total
from .backward import BackwardWatcher
from .loop import Loop
from .misuse import Misuse
from .replica import Batch, Replica
from .tally import Pass, Tally

EAGER_TALK = (
    'A pass exchanges tensors with other ranks. With redundancy="eager" several ranks hold each sample, so '
    'its result would not be DDP\'s. Pass redundancy="on_demand" and grace=None, with which the job runs as '
    "DDP does."
)
_OWN_DATA: Position = (0, 0, 0)


class PlainLoop(Loop):
    def __init__(self, replica: Replica, watcher: BackwardWatcher, misuse: Misuse) -> None:
        super().__init__(replica, watcher)
        self.has_loader = False
        self.misuse = misuse
        #: The step in which the loop last went on to another batch after an error.
        self.gave_up_at: int | None = None
        self._batch: Batch | None = None
        #: The loader's latest batch, with this rank's real samples of it: a further gradient needs them.
        self._in_hand: tuple[Position, Shape, tuple[Segment, ...]] | None = None
        self._synchronising = self._left_out = self._even = self._first_forward = False
        self._first_size = 0
        self._multithreading: bool | None = None

    @property
    def discarded(self) -> bool:
        """It outlasts the backward, since that is where loops update their meters."""
        return self._left_out if self.tally is None else super().discarded

    @property
    def accumulating(self) -> bool:
        return self.tally is not None

    def begin_batch(self, position: Position, shape: Shape) -> tuple[Segment, ...]:
        """The samples to compute; none if the gradient will be discarded."""
        self.put_down_batch()
        if self.tally is None or self._batch is None:
            self.replica.begin_step()
            self.tally = Tally(self.replica.first_task(shape), self._layout)
            self._batch, segments = Batch(position, [], can_cover=False), self.tally.task.segments
        else:
            segments = () if self.tally.task.kind == "idle" else self.replica.first_task(shape).segments
        self._batch.position, self._even = position, self.replica.endpoint.even
        self._in_hand = (position, shape, segments if self.tally.task.kind == "gradient" else ())
        self.misuse.batch_taken(shape, self._in_hand[2])
        self._open_pass(self.tally, self._batch, shape, segments)
        return segments

    def put_down_batch(self) -> None:
        """The loop is through with its batch. Gradients that await a synchronising backward stay."""
        self._watcher.notice_failure()
        tally, batch, self._in_hand, self._left_out = self.tally, self._batch, None, False
        if tally is None or batch is None:
            self.replica.talk.end_pass()
            return
        self.misuse.batch_ended()
        last = self._pass
        self._close_pass(tally)
        if last is not None and not self._backwards:
            if self._failed or self._watcher.in_forward:
                self.gave_up_at = self.replica.endpoint.step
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
            # It may be for a step. If so, that began here, and not at its backward.
            self.replica.begin_step(repeat=self.has_loader)
        if not self._failed and not self._backwards:
            self._forget_if_cleared(keep=1)
        if self.tally is not None and len(self.tally.passes) == 1 and self._first_forward:
            self._first_forward = False
            self.replica.stopwatch.skip_collectives()
        if not self._failed:
            self._held_gradients = any(parameter.grad is not None for parameter in self._layout.parameters)
        super().forward_began()

    def backward_began(self, first: int, synchronising: bool) -> None:
        self._synchronising = synchronising
        self.misuse.backward_began()
        if self.tally is None and (synchronising or self._in_hand is not None):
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
            self.replica.send_bucket(self.tally, index)

    def backward_ended(self, synchronising: bool, watched: bool = True) -> None:
        tally, batch, replica = self.tally, self._batch, self.replica
        if tally is None or batch is None:
            return
        self._note_end()
        self.misuse.backward_ended(synchronising)
        if not synchronising:
            replica.talk.end_pass()  # What the loop does from here on is no part of the gradient.
            return
        self._close_pass(tally)
        self.tally = self._witness = None
        if replica.talk.counts_twice:
            raise RuntimeError(EAGER_TALK)
        order = self._watcher.finished
        if watched:
            self._watcher.learn()
        offered = replica.submit(tally, batch, order)
        replica.apply(batch, self._layout.gradients())
        self._left_out = not offered or bool(
            replica.last_step and replica.endpoint.rank in replica.last_step.late
        )
        self.misuse.gradient_decided()
        replica.talk.begin_aftermath(tally.passes[-1].samples)

    def _begin_without_a_new_batch(self) -> None:
        endpoint = self.replica.endpoint
        if self._in_hand is not None:
            position, shape, segments = self._in_hand
            computes = not endpoint.decided and not self.replica.rejoiner.stale and bool(segments)
            task = Task("gradient", 0, segments) if computes else Task("idle")
        elif self.has_loader:
            raise RuntimeError(
                "A synchronising backward came without a batch from the CodedLoader, whose loop has ended or "
                "not begun. Nothing may fetch batches ahead of the loop: use num_workers to prefetch. For "
                "a gradient of other data, call model.module, or put it under no_sync()."
            )
        elif endpoint.placement.on_demand or not endpoint.placement.code.is_binary:
            raise RuntimeError(
                'redundancy="on_demand", and codes with real coefficients, choose the samples of each pass. '
                "Take batches from a CodedLoader."
            )
        else:
            # Without a CodedLoader, the user is trusted to feed this rank's block, in equal partitions.
            position, shape = _OWN_DATA, endpoint.placement.code.num_partitions
            task = self.replica.first_task(shape)
        armed = self._watcher.armed
        self.tally = Tally(task, self._layout)
        self._batch = Batch(position, [], False, self.has_loader, self.has_loader and not self._even)
        self._open_pass(self.tally, self._batch, shape, task.segments, watch=False)
        self._watcher.armed = armed

    def _open_pass(
        self, tally: Tally, batch: Batch, shape: Shape, segments: tuple[Segment, ...], watch: bool = True
    ) -> None:
        weighed, self._first_forward = tally.weighed, True
        if not tally.passes:
            self._first_size = total(shape)
        batch.shapes.append(shape)
        self._begin_pass(
            tally, count(segments), count(segments) / total(shape), total(shape) / self._first_size
        )
        if not weighed or not segments:  # Else `weigh` will say how.
            self._weight_changed()
        if watch:
            self.replica.talk.begin_pass(plain=True)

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
        if self.tally is None and (self._in_hand is not None or not self.has_loader):
            self._begin_without_a_new_batch()
        if self._pass is None:
            raise RuntimeError(_TOO_LATE.format(caller=caller))
        return self._pass

    def _weight_changed(self) -> None:
        if self.tally is not None and self.replica.wants(self.tally):
            self.tally.share_gradients(self._watcher.nodes)


_TOO_LATE = (
    "state.{caller}() came outside a pass. What it is given travels with the gradient, so call it between "
    "taking a batch and its backward()."
)
_MIXED = (
    "A backward raised half way through an accumulation, so .grad mixes a part of its gradient with the "
    "earlier batches'. Accumulate with the step loop's micro_batch_size instead, where a pass can be tried "
    "again."
)

"""The step loop: a step is zero or more passes, and further ones if this rank covers for another."""

from collections.abc import Generator, Iterator
from typing import Any

import torch

from ...data.accelerate import without_accumulation
from ...data.source import MISSING, Epoch, Failure, Segments
from ...protocol.messages import Kind
from ...protocol.shares.batch import count
from ...protocol.shares.tasks import Task
from ...torch_internals.tensors import add_each
from ..job import Batch
from ..lockstep import EAGER_COLLECTIVE
from ..model.backward import Phase
from ..model.layout import Gradients
from ..model.tally import Pass, Tally
from ..progress import Progress
from ..restart.reference import References
from .loop import GradientStamp, Loop, LoopParts

SECOND_BACKWARD_CHECKS = 3  # So many passes with a second backward are checked for changes through `.data`.

_CLEARED = (
    "Gradients were cleared inside a step's inner loop. Call zero_grad() before the inner loop, and "
    "optimizer.step() after it."
)
_READ_AHEAD = (
    "The next batch of step {step} was taken while the last had no backward and no forward, so its samples "
    "would be lost. A step's batches cannot be read ahead, as by a prefetcher or list(step): put the "
    "prefetcher around the loader, as in state.steps(Prefetcher(loader)). To leave a batch out, call "
    "state.skip()."
)
_LOCAL = "each rank trains a parameter that DDP does not share, so no other rank could give it back"
_OWN_GRADIENT = (
    "Within a pass, .grad is only this rank's part, but the loop {what} after the pass's backward. Do that "
    "after the inner loop. For a second gradient of the batch, as in SAM or a GAN, run `for batch in step` "
    "again."
)


class StepLoop(Loop):
    _epoch: Epoch

    def __init__(self, parts: LoopParts, progress: Progress, references: References) -> None:
        super().__init__(parts)
        self._progress, self._references = progress, references
        #: How many passes this rank has run in the step in hand.
        self._passes_run = 0
        #: Whether the pass in hand sends each bucket as it finishes, and the order in which they last did.
        self._sends_buckets = False
        self._order: list[int] = []
        #: The parameters' version after the pass's latest backward.
        self._version: int | None = None
        #: The parameters' bit sums after a pass's second backward, and how many more passes get that check.
        self._after_second: torch.Tensor | None = None
        self._second_checks = SECOND_BACKWARD_CHECKS
        #: Gradients that are carried into the step are set aside, where no zero_grad() reaches them. One
        #: parameter gets zeros in their place, whose stamp shows such a call up to the pass's backward.
        self._placeholder: torch.Tensor | None = None
        self._placeholder_stamp: GradientStamp | None = None

    @property
    def active(self) -> bool:
        """From a step's beginning until it has been applied."""
        return self._batch is not None

    def passes(self, batch: Batch, epoch: Epoch) -> Iterator[Any]:
        """The batch of each pass that this rank runs in a step. After the last, `.grad` is decided."""
        job, layout, shape = self._job, self._layout, batch.shapes[0]
        self.require_idle()
        self._tasks.limit_passes(shape, epoch.limit)
        job.begin_step(batch.repeat)
        job.sync_buffers()
        if batch.whole and job.policy.strict and self._effects.is_unknown:
            job.stay_home()  # No batch may move before a pass has been watched for effects.
        self._batch, self._epoch, self._passes_run, carried = batch, epoch, 0, layout.gradients()
        holders = [p for p, gradient in zip(layout.parameters, carried, strict=True) if gradient is not None]
        self._placeholder = min(holders, key=torch.Tensor.numel, default=None)
        if holders:
            layout.set_gradients(None)
        carried_alone = {parameter: parameter.grad for parameter in self._effects.local_parameters}
        for parameter in carried_alone:
            parameter.grad = None

        if self._references.is_due and not batch.repeat and self._progress.is_in_own_loop:
            yield from self._references.check(self._discarded_pass)
            job.restart_clock()
        submitted = yield from self._first_round(batch)
        while (task := self._next_task(batch)) is not None:
            # The exchange now copies the submitted gradients. A cover needs the memory of the originals.
            submitted = [] if task.kind is Kind.GRADIENT else submitted
            job.keep_contributions()
            if task.kind is Kind.GRADIENT:
                submitted = self._submit((yield from self._compute(task, batch, 1)), batch)
            elif task.kind is Kind.PROBE:
                can_repeat = not (batch.repeat or self._tasks.allotment.home)
                yield from self._references.give(self._discarded_pass, can_repeat)
            else:
                yield from self._spare_pass()
        job.apply(batch, submitted)
        self._batch = None
        if holders:
            self._add(carried)
        self._average_local(carried_alone)
        self._ready_scalers()

    def require_idle(self) -> None:
        if self.active:
            self._effects.abandon_pass()
            raise RuntimeError(
                f"Step {self._job.step} was left before it was decided, so this rank's gradient is not the "
                "shared one. Let `for batch in step` run to its end, and break from the outer loop."
            )

    # From the script.

    def current_pass(self, caller: str) -> Pass:
        if self._pass is None:
            raise RuntimeError(f"state.{caller}() came outside a pass. Call it within `for batch in step`.")
        return self._pass

    def skip(self) -> None:
        self._watcher.notice_failure()
        self.leave_out()
        self._layout.set_gradients(None)
        self._watcher.forget_backwards()
        self._stamp = self._placeholder_stamp = None
        self._job.mend_buffers()

    # From the model.

    def forward_began(self) -> None:
        watcher = self._watcher
        self._references.before_forward()
        if self._placeholder_stamp is not None and self._placeholder_stamp.changed():
            if watcher.phase is Phase.IDLE:
                raise RuntimeError(_CLEARED)
            self._placeholder_stamp = None  # An earlier forward got no backward, so this is a retry.
        if watcher.synchronised and not watcher.failed and self._stamp and self._stamp.changed():
            # A forward that never returned ran out of memory, say, and the pass is being tried again.
            if watcher.phase is not Phase.FORWARD:
                raise RuntimeError(_OWN_GRADIENT.format(what="cleared or changed it"))
            watcher.forget_backwards()
        super().forward_began()

    def backward_began(self, first: int) -> None:
        stamp, self._placeholder_stamp = self._placeholder_stamp, None
        if stamp is not None and not self._watcher.failed and stamp.changed(self._layout.parameters[first]):
            raise RuntimeError(_CLEARED)
        self._stamp_backward(first)

    def bucket_finished(self, index: int) -> None:
        if self._tally is not None and self._sends_buckets:
            self._job.send_bucket(self._tally, index)

    def backward_ended(self) -> None:
        self._check_backward()
        watcher, version = self._watcher, self._layout.version()
        # Under DDP, an earlier backward of this pass would have left the shared gradient in `.grad`.
        follows_sync = watcher.synchronised > watcher.synchronising
        moved = watcher.backwards > 1 and version != self._version
        if moved and follows_sync:
            raise RuntimeError(_OWN_GRADIENT.format(what="updated the parameters"))
        if follows_sync and self._second_checks:
            self._after_second = self._layout.bit_sums()
        # A pass that moves the parameters by its own gradient, as a local SAM does, will move them back.
        self._version = None if moved else version

    # Tasks.

    def _matches_passes(self, batch: Batch) -> bool:
        """Whether this rank must run as many passes as any other, and can know how many that is."""
        return self._participant.in_lockstep and not (batch.whole and batch.shapes[0].streamed)

    def _common_passes(self, batch: Batch) -> int:
        return self._tasks.common_passes(batch.shapes[0], self._tasks.limit)

    def _next_task(self, batch: Batch) -> Task | None:
        """A cover, a `PROBE` for a new process's reference, or an `IDLE` spare pass. None ends the step."""
        job, participant = self._job, self._participant

        def owes_a_pass() -> bool:
            return self._matches_passes(batch) and self._passes_run < self._common_passes(batch)

        while not participant.owes_reference:
            if job.decided or job.sits_out(batch):
                return None
            if cover := job.next_cover(unless=lambda: owes_a_pass() or participant.owes_reference):
                return cover
            if not job.decided and owes_a_pass():
                return Task(Kind.IDLE)
        return Task(Kind.PROBE)

    def _first_round(self, batch: Batch) -> Generator[Any, None, Gradients]:
        """Run and submit this rank's first task of the step."""
        job, participant, tasks, shape = self._job, self._participant, self._tasks, batch.shapes[0]
        is_first = not participant.started
        buffers = self._layout.buffers.pack() if is_first and not tasks.placement.on_demand else None
        spoiled = False
        while True:
            # The first step's passes may turn out to call a collective, so all ranks must run equally many.
            common = self._common_passes(batch) if is_first or participant.in_lockstep else 1
            tally = yield from self._compute(job.first_task(shape), batch, common)
            if not self._collectives.counts_twice:
                break
            if buffers is None:
                raise RuntimeError(EAGER_COLLECTIVE)
            # Blocks overlap, so what the ranks told each other held samples twice. All of them start over.
            self._layout.set_gradients(None)
            self._layout.buffers.unpack(buffers)
            job.start_over_with_even_shares()
            spoiled, self._passes_run = True, 0
        while (
            not tally.passes and self._matches_passes(batch) and self._passes_run < common and not job.decided
        ):
            yield from self._spare_pass()
        return self._submit(tally, batch, spoiled)

    def _compute(self, task: Task, batch: Batch, at_least: int) -> Generator[Any, None, Tally]:
        """Run the task in `at_least` so many passes, or until the step is decided."""
        tally, shape, self._order = self._job.begin_task(task), batch.shapes[0], []
        passes = self._tasks.passes(task.segments, self._tasks.limit, at_least)
        untraced = self._passes_without_trace(batch, len(passes))
        buffers = self._layout.buffers.pack() if untraced else None
        for number, (segments, coefficient) in enumerate(passes):
            if not (loaded := self._load(segments)):
                break
            if loaded[0] is MISSING:
                tally.cut_short(number)
                break
            if number:
                tally.set_aside()
            if buffers is not None and 0 < number <= untraced:
                self._layout.buffers.unpack(buffers)
            self._sends_buckets = number == len(passes) - 1 and not (number and self._model.has_hook)
            yield from self._run_pass(tally, loaded, segments, coefficient * count(segments) / shape.size)
            self._order = self._watcher.finished
        if self._model.has_hook and len(tally.passes) > 1:
            tally.merge()
        return tally

    def _passes_without_trace(self, batch: Batch, passes: int) -> int:
        """How many of a task's first passes must leave the buffers alone, as DDP would not run them here."""
        shape = batch.shapes[0]
        if not self._layout.buffers or passes < 2 or self._tasks.allotment.home:
            return 0
        if not batch.has_micro_batches:
            return passes - 1
        if not batch.whole or shape.costs or shape.streamed:
            return 0
        # A task begins with the batches that it has taken over from other ranks.
        return max(0, passes - max(1, count(self._tasks.usual_share(shape))))

    def _submit(self, tally: Tally, batch: Batch, spoiled: bool = False) -> Gradients:
        """Gives the tensors that `.grad` held. Until the step is decided, the transport may read them."""
        gradients = self._layout.gradients()
        self._job.submit(tally, gradients, batch, self._order, count(tally.task.segments), spoiled)
        self._layout.set_gradients(None)
        return gradients

    def _add(self, carried: Gradients) -> None:
        """Add the decided gradients to those that the script has carried into the step."""
        decoded = self._layout.gradients()
        if all(new is None for new in decoded) and not any(old is not None and old.any() for old in carried):
            return  # All passes were skipped, and zeros would still let momentum move the parameters.
        pairs = list(zip(carried, decoded, strict=True))
        if both := [(old, new) for old, new in pairs if old is not None and new is not None]:
            with torch.no_grad():
                add_each([old for old, _ in both], [new for _, new in both])
        self._layout.set_gradients([new if old is None else old for old, new in pairs])

    def _average_local(self, carried: dict[torch.Tensor, torch.Tensor | None]) -> None:
        """The script does not divide its loss, so a gradient that is not exchanged is a sum until now."""
        for parameter in self._effects.local_parameters:
            old = carried.get(parameter)
            if parameter.grad is None:
                parameter.grad = old
            else:
                self._job.forbid_restarts(_LOCAL)
                mean = parameter.grad / max(1, self._passes_run)
                parameter.grad = mean if old is None else old + mean

    # Passes.

    def _load(self, segments: Segments) -> list[Any]:
        """A pass's batch, in a list so that no name here keeps it in memory. Empty if the step is decided."""
        return [] if self._job.decided else [self._epoch.load(segments)]

    def _spare_pass(self) -> Iterator[Any]:
        """Run a pass only to take part in the collectives of the other ranks' passes."""
        if (loaded := self._load(())) and loaded[0] is not MISSING:
            yield from self._discarded_pass(loaded.pop(), ())

    def _discarded_pass(
        self, batch: Any, segments: Segments | None = None
    ) -> Generator[Any, None, Gradients]:
        tally, self._sends_buckets = self._job.begin_task(Task(Kind.IDLE)), False
        yield from self._run_pass(tally, [batch], segments, 0.0)
        gradients = self._layout.gradients()
        self._layout.set_gradients(None)
        return gradients

    def _run_pass(
        self, tally: Tally, loaded: list[Any], segments: Segments | None, share: float
    ) -> Iterator[Any]:
        """Give the script the batch in `loaded`. `segments` is None for a batch that is not the loader's."""
        self._begin_pass(tally, count(segments or ()), share)
        tally.own_gradients()
        self._held_gradients, self._stamp, self._after_second = False, None, None
        if self._placeholder is not None:
            self._placeholder.grad = torch.zeros_like(self._placeholder)
            self._placeholder_stamp = GradientStamp.of(self._placeholder)
        self._collectives.begin_pass(plain=False)
        if segments is not None:
            self.describe(self._epoch.contents(segments))
            if type(loaded[0]) is Failure:
                self.leave_out()
            else:
                if self._references.wants_batch and segments:
                    self._references.keep(loaded[0])
                self._effects.begin_pass(loaded[0], self._model.root)
        with without_accumulation():
            yield loaded.pop()
        self._watcher.notice_failure()
        self._end_pass()
        if tally.passes[-1].skipped is None:
            self._check_pass()
            self._watcher.learn()
        self._tally = self._stamp = self._placeholder_stamp = None
        self._passes_run += 1

    def _check_pass(self) -> None:
        """Raise unless the pass has had a whole backward, and has left its gradient and the model alone."""
        watcher = self._watcher
        if not watcher.backwards:
            self._layout.require_unchanged()
        if watcher.phase is Phase.IDLE:
            raise RuntimeError(_READ_AHEAD.format(step=self._progress.number))
        if watcher.failed or not watcher.backwards:
            what = "had a backward that raised half way" if watcher.failed else "had no backward"
            raise RuntimeError(
                f"A pass of step {self._job.step} {what}, so its samples would be lost. Finish a "
                "backward() in every pass: retry it after an error, or call state.skip() in its place."
            )
        if self._version not in (None, self._layout.version()):
            raise RuntimeError(_OWN_GRADIENT.format(what="updated the parameters"))
        if self._after_second is not None:
            self._second_checks -= 1
            if not self._after_second.equal(self._layout.bit_sums()):
                raise RuntimeError(_OWN_GRADIENT.format(what="moved the parameters, for a further backward,"))
        if (
            self._stamp is not None
            and self._stamp.gradient is not None
            and self._stamp.parameter.grad is None
        ):
            raise RuntimeError(_OWN_GRADIENT.format(what="cleared it"))

    def _weight_changed(self) -> None:
        assert self._tally is not None
        self._tally.own_gradients()

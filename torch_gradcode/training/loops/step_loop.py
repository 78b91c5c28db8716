"""The step loop: a step is zero or more passes, and further ones if this rank covers for another."""

from collections.abc import Callable, Generator, Iterator
from typing import Any

import torch

from ...protocol.messages import Kind, Segment, Shape
from ...protocol.shares.batch import count, cut
from ...protocol.shares.tasks import Task
from ...torch_internals.tensors import add_each
from ..job import Batch, Job
from ..model.backward import BackwardWatcher
from ..model.tally import Gradients, Pass, Tally
from ..restart.reference import Given
from .loop import Loop, Witness
from .plain_loop import EAGER_TALK

#: A pass's samples. Without any, its gradient is discarded.
Segments = tuple[Segment, ...]

SECOND_BACKWARD_CHECKS = 3  # Passes in which changes through `.data` are looked for.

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
_OWN_GRADIENT = (
    "Within a pass, .grad is only this rank's part, but the loop {what} after the pass's backward. Do that "
    "after the inner loop. For a second gradient of the batch, as in SAM or a GAN, run `for batch in step` "
    "again."
)


class StepLoop(Loop):
    def __init__(self, job: Job, watcher: BackwardWatcher) -> None:
        super().__init__(job, watcher)
        #: From a step's beginning until it has been applied.
        self.active = False
        self._closing = self._synchronised = self._forwarded = self._as_one = False
        self._prepare: Callable[[Segments], bool] = bool
        self._version: int | None = None
        self._order: list[int] = []
        self._passes_run = 0
        #: The parameters' bit sums after a pass's second backward, and for how many more passes.
        self._after_second: torch.Tensor | None = None
        self._second_checks = SECOND_BACKWARD_CHECKS
        #: Where gradients are carried into the step, one parameter's `.grad` stands in for them.
        self._carrier: torch.Tensor | None = None
        self._canary: Witness | None = None

    def passes(
        self, batch: Batch, micro: int | None, as_one: bool, prepare: Callable[[Segments], bool]
    ) -> Iterator[Segments | Given]:
        """With `as_one`, the script asked for no micro-batches: a step ages the buffers by one forward.

        Each pass is announced to `prepare`, which says whether there is a batch for it.
        """
        job, layout, endpoint = self.job, self._layout, self.job.endpoint
        self.require_idle()
        job.begin_step(batch.repeat)
        job.sync_buffers()
        if batch.whole and job.policy.strict and job.effects.is_unknown:
            job.stay_home()
        self.active, self._passes_run, self._as_one, self._prepare = True, 0, as_one, prepare
        self._batch, shape, earlier = batch, batch.shapes[0], layout.gradients()
        holders = [p for p, gradient in zip(layout.parameters, earlier, strict=True) if gradient is not None]
        self._carrier = min(holders, key=torch.Tensor.numel, default=None)
        if holders:
            layout.set_gradients(None)

        def owes_a_pass() -> bool:
            return self._matches_passes and self._passes_run < job.tasks.common_passes(shape, micro)

        def has_other_work() -> bool:
            return owes_a_pass() or job.participant.owes_reference

        if job.references.is_due and not (batch.repeat or job.script.in_framework or job.script.seeks):
            yield from job.references.check(self._pass_on)
            job.stopwatch.restart()
        spare = yield from self._first_round(batch, micro)
        while job.participant.owes_reference or not (job.decided or job.guesses(batch)):
            if job.participant.owes_reference:
                endpoint.route.keep_contributions()
                yield from job.references.give(self._pass_on, not (batch.repeat or job.tasks.allotment.home))
            elif (cover := endpoint.next_cover(unless=has_other_work)) is not None:
                job.stopwatch.restart()
                spare = []  # Or the originals would stay in memory beside their copies.
                endpoint.route.keep_contributions()
                tally = yield from self._compute(cover, shape, micro, 1)
                spare = self._submit(tally, batch)
            elif not job.decided and owes_a_pass():
                endpoint.route.keep_contributions()
                yield from self._spare_pass()
        job.apply(batch, spare)
        self.active = False
        if holders:
            self._add(earlier)
        self._ready_scalers()

    def skip(self) -> None:
        self._watcher.notice_failure()
        self.leave_out()
        self._layout.set_gradients(None)
        self._failed, self._witness, self._canary = False, None, None
        self.job.buffers.mend()

    def require_idle(self) -> None:
        if self.active:
            self.job.effects.abandon_pass()
            raise RuntimeError(
                f"Step {self.job.step} was left before it was decided, so this rank's gradient "
                "is not the shared one. Let `for batch in step` run to its end, and break from the outer "
                "loop."
            )

    def forward_began(self) -> None:
        if self.job.references.before_forward is not None:
            self.job.references.before_forward()
        # A forward that never returned ran out of memory, say, and the pass is being tried again.
        retried = self._watcher.in_forward
        if self._canary is not None and self._canary.changed():
            if not self._forwarded:
                raise RuntimeError(_CLEARED)
            self._canary = None  # After a forward that got no backward, so for a retry.
        self._forwarded = True
        if self._synchronised and not self._failed and self._witness is not None and self._witness.changed():
            if not retried:
                raise RuntimeError(_OWN_GRADIENT.format(what="cleared or changed it"))
            self._backwards = 0
            self._watcher.restart()
        super().forward_began()
        self._synchronised &= bool(self._backwards)

    def backward_began(self, first: int, synchronising: bool) -> None:
        canary, self._canary = self._canary, None
        if canary is not None and not self._failed and canary.changed(self._layout.parameters[first]):
            raise RuntimeError(_CLEARED)
        self._note_backward(first)

    def bucket_finished(self, index: int) -> None:
        if self.tally is not None and self._closing:
            self.job.send_bucket(self.tally, index)

    def backward_ended(self, synchronising: bool) -> None:
        self._note_end()
        version = self._layout.version()
        moved = self._backwards > 1 and version != self._version
        if moved and self._synchronised:
            raise RuntimeError(_OWN_GRADIENT.format(what="updated the parameters"))
        if self._backwards > 1 and self._synchronised and self._second_checks:
            self._after_second = self._layout.bit_sums()
        # A pass that moves them by its own gradient on purpose, as a local SAM does, will move them back.
        self._version = None if moved else version
        self._synchronised |= synchronising

    @property
    def _matches_passes(self) -> bool:
        """Whether this rank must run as many passes as any other, and can know how many that is."""
        assert self._batch is not None
        return self.job.participant.in_lockstep and not (self._batch.whole and self._batch.shapes[0].streamed)

    def _first_round(self, batch: Batch, micro: int | None) -> Generator[Segments, None, Gradients]:
        job, shape = self.job, batch.shapes[0]
        is_first, eager = not job.participant.started, not job.tasks.placement.on_demand
        buffers = self._layout.buffers.pack() if is_first and eager else None
        spoiled = False
        while True:
            # Should the passes turn out to talk to other ranks, all ranks must have as many.
            common = job.tasks.common_passes(shape, micro) if is_first or job.participant.in_lockstep else 1
            tally = yield from self._compute(job.first_task(shape), shape, micro, common)
            if not job.talk.counts_twice:
                break
            if buffers is None:
                raise RuntimeError(EAGER_TALK)
            # Blocks overlap, so what the ranks told each other held samples twice. All of them start over.
            self._layout.set_gradients(None)
            self._layout.buffers.unpack(buffers)
            job.replica.side_effects.undo()
            job.tasks.use_even_shares()
            spoiled, self._passes_run = True, 0
        if not tally.passes:
            while self._matches_passes and self._passes_run < common and not job.decided:
                yield from self._spare_pass()
        return self._submit(tally, batch, spoiled)

    def _compute(
        self, task: Task, shape: Shape, micro: int | None, at_least: int
    ) -> Generator[Segments, None, Tally]:
        tally = Tally(task, self._layout)
        passes = self.job.tasks.passes(task.segments, micro, at_least)
        self._order = []
        forgotten = self._passes_without_trace(shape, [segments for segments, _ in passes])
        buffers = self._layout.buffers.pack() if forgotten else None
        self.job.meters.begin_task(task)
        for number, (segments, coefficient) in enumerate(passes):
            if self.job.decided:
                break
            if not self._prepare(segments):
                tally.task = task._replace(segments=cut(task.segments, [number])[0])
                break
            if number:
                tally.set_aside()
            if buffers is not None and 0 < number <= forgotten:
                self._layout.buffers.unpack(buffers)
            self._closing = number == len(passes) - 1 and not (number and self.job.wrapper)
            yield from self._run_pass(tally, segments, coefficient * count(segments) / shape.size)
            self._order = self._watcher.finished
        if self.job.wrapper is not None and len(tally.passes) > 1:
            tally.merge()
        return tally

    def _passes_without_trace(self, shape: Shape, passes: list[Segments]) -> int:
        """So many of a task's first passes leave the buffers alone, as DDP would not run them here."""
        tasks, batch = self.job.tasks, self._batch
        if not self._layout.buffers or len(passes) < 2 or tasks.allotment.home:
            return 0
        if self._as_one:
            return len(passes) - 1
        if batch is None or not batch.whole or shape.costs or shape.streamed:
            return 0
        # A task begins with the batches that it has taken over from other ranks.
        return max(0, len(passes) - max(1, count(tasks.usual_share(shape))))

    def _spare_pass(self) -> Iterator[Segments]:
        self._closing = False
        self.job.meters.begin_task(task := Task(Kind.IDLE))
        if self._prepare(()):
            yield from self._run_pass(Tally(task, self._layout), (), 0.0)
        self._layout.set_gradients(None)

    def _pass_on(self, batch: Any) -> Generator[Given, None, Gradients]:
        self._closing = False
        self.job.meters.begin_task(task := Task(Kind.IDLE))
        for _ in self._run_pass(Tally(task, self._layout), (), 0.0):
            yield Given(batch)
        gradients = self._layout.gradients()
        self._layout.set_gradients(None)
        return gradients

    def _run_pass(self, tally: Tally, segments: Segments, share: float) -> Iterator[Segments]:
        self.tally = tally
        self._begin_pass(tally, count(segments), share)
        tally.own_gradients()
        self._watcher.restart()
        self._watcher.in_forward = self._forwarded = self._synchronised = self._held_gradients = False
        self._witness = self._after_second = None
        if self._carrier is not None:
            # A zero_grad() within the pass cannot reach the carried gradients. Hitting this gives it away.
            self._carrier.grad = torch.zeros_like(self._carrier)
            self._canary = Witness.of(self._carrier)
        self.job.talk.begin_pass(plain=False)
        yield segments
        self._watcher.notice_failure()
        self._end_pass()
        if tally.passes[-1].skipped is None:
            self._check_pass()
            self._watcher.learn()
        self.tally = self._witness = self._canary = None
        self._passes_run += 1

    def _check_pass(self) -> None:
        if not self._backwards:
            self._layout.require_unchanged()
            if not (self._forwarded or self._failed):
                raise RuntimeError(_READ_AHEAD.format(step=self.job.number))
        if self._failed or not self._backwards:
            what = "had a backward that raised half way" if self._failed else "had no backward"
            raise RuntimeError(
                f"A pass of step {self.job.step} {what}, so its samples would be lost. Finish a "
                "backward() in every pass: retry it after an error, or call state.skip() in its place."
            )
        if self._version not in (None, self._layout.version()):
            raise RuntimeError(_OWN_GRADIENT.format(what="updated the parameters"))
        if self._after_second is not None:
            self._second_checks -= 1
            if not self._after_second.equal(self._layout.bit_sums()):
                raise RuntimeError(_OWN_GRADIENT.format(what="moved the parameters, for a further backward,"))
        if (
            self._witness is not None
            and self._witness.gradient is not None
            and self._witness.parameter.grad is None
        ):
            raise RuntimeError(_OWN_GRADIENT.format(what="cleared it"))

    def _submit(self, tally: Tally, batch: Batch, spoiled: bool = False) -> Gradients:
        """Gives the tensors that `.grad` held. Until the step is decided, the transport may read them."""
        gradients = self._layout.gradients()
        self.job.submit(tally, gradients, batch, self._order, count(tally.task.segments), spoiled)
        self._layout.set_gradients(None)
        return gradients

    def _add(self, earlier: Gradients) -> None:
        decoded = self._layout.gradients()
        if not any(new is not None for new in decoded) and not any(
            old is not None and old.any() for old in earlier
        ):
            return  # All passes were skipped, and zeros would still let momentum move the parameters.
        pairs = [
            (old, new)
            for old, new in zip(earlier, decoded, strict=True)
            if old is not None and new is not None
        ]
        if pairs:
            with torch.no_grad():
                add_each([old for old, _ in pairs], [new for _, new in pairs])
        self._layout.set_gradients(
            [new if old is None else old for old, new in zip(earlier, decoded, strict=True)]
        )

    def _current_pass(self, caller: str) -> Pass:
        if self._pass is None:
            raise RuntimeError(f"state.{caller}() came outside a pass. Call it within `for batch in step`.")
        return self._pass

    def _weight_changed(self) -> None:
        assert self.tally is not None
        self.tally.own_gradients()

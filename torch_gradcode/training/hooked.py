"""A DDP model that a state has taken over: which of the two loops hears of its passes, and its end."""

import contextlib
import logging
import sys
import weakref
from collections.abc import Callable
from multiprocessing.util import Finalize
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..net.agreement import gather, require_same
from ..protocol.messages import GradCodeError
from ..torch_internals.autograd import at_end_of_backward, in_backward
from ..torch_internals.ddp import bucket_caps
from ..torch_internals.names import SHORTCUT, explain, lacking
from . import adopt
from .job import Job
from .loops.lockstep import STOP_TOGETHER
from .loops.misuse import Misuse
from .loops.plain_loop import PlainLoop, Shortcut
from .loops.step_loop import StepLoop
from .model.backward import BackwardWatcher, take_over
from .model.layout import Layout, describe
from .options import Options
from .restart import supervision

logger = logging.getLogger("torch_gradcode")


class HookedModel:
    def __init__(
        self, model: DistributedDataParallel, options: Options, wrapper: Callable[[Any], object] | None
    ) -> None:
        """`wrapper` is a hook of the user's around `gradcode_hook`."""
        adopt.check_model(model)
        group = options.group
        if dist.get_process_group_ranks(model.process_group) != dist.get_process_group_ranks(group):
            raise ValueError(
                "The model and the state span different ranks. Give both the same process_group."
            )
        ignored = model.parameters_to_ignore
        own = {**describe(model.module, ignored), "DDP's buffer sync": model.broadcast_buffers}
        ranks = gather([own, bucket_caps(model), model.device_type], group)
        require_same([each[0] for each in ranks], "model")
        layout = Layout(model.module, ignored, model.broadcast_buffers, options.payload_dtype, ranks[0][1])
        life = supervision.life_for(group)
        self.job = job = Job(layout, options, all(each[2] == "cuda" for each in ranks), life)
        self._supervision = None if life is None else supervision.Supervision(life, job, self)
        if names := lacking().get(SHORTCUT):
            job.say_once(f"A rank that is catching up will run the model: {explain('not doing so', names)}")
        self._watcher = BackwardWatcher(layout, None)
        self.plain = PlainLoop(
            self.job, self._watcher, Misuse(model, layout), Shortcut(model, layout, self._watcher.nodes)
        )
        self.steps = StepLoop(self.job, self._watcher)
        self._model: DistributedDataParallel | None = model
        self.model = weakref.ref(model)
        self._bucketed = 0
        self._wrapper = wrapper
        self._first_number = 0
        if not in_backward():
            self._take_over()
            self.job.wrapper = wrapper
        # Unlike atexit, this also runs in a child of multiprocessing, and never in a DataLoader worker.
        self._finalizer = Finalize(None, self._close_at_exit, exitpriority=100)

    def loop(self) -> PlainLoop | StepLoop:
        return self.steps if self.steps.active else self.plain

    @property
    def awaits_gradient(self) -> bool:
        """Whether a running loop has given a batch or a step that has yet to be trained on."""
        run = self.job.readers.run
        if run is None or not run.running:
            return self.steps.active
        return self.plain.awaits_backward if run.plain else run.latest == self.job.step

    def add_loader(self) -> None:
        if self.plain.has_loader:
            return
        job = self.job
        self.plain.has_loader, job.tasks.own_loop = True, False
        if job.participant.started and job.policy.on_demand and not job.policy.restarts:
            job.count_from(self._first_number)
        if job.policy.world_size > 1:
            for name, layer in job.layout.module.named_modules():
                if isinstance(layer, nn.SyncBatchNorm):
                    job.talk.declare(f"The layer {name!r} is a SyncBatchNorm")
                    break

    def go_to(self, number: int) -> None:
        """The script has loaded a checkpoint, perhaps after a warm-up."""
        job, self._first_number = self.job, number
        if job.participant.started and not (job.script.visit or job.policy.restarts):
            job.count_from(number)
        else:
            job.script.go_to(number + job.step - job.number)

    def end_loop(self, abandoned: bool = False) -> None:
        self.plain.end_loop()
        if not (self.steps.active or self.plain.accumulating):
            self.job.end_loop(abandoned)

    def on_reducer_bucket(self, bucket: dist.GradBucket) -> None:
        """A stock model is found only when DDP's own reducer first calls the hook."""
        # With static_graph, no bucket of the first backward says that it is the last.
        self._bucketed += len(bucket.parameters())
        if bucket.is_last() or self._bucketed == len(self.job.layout.parameters):
            # Queued twice, it runs after DDP's own callback.
            at_end_of_backward(lambda: at_end_of_backward(self._end_first_backward))

    def close(self, failure: BaseException | None = None) -> None:
        if (job := self.job).closed:
            return
        job.closed = True
        self._finalizer.cancel()
        try:
            if failure is None:
                with contextlib.suppress(GradCodeError):
                    self.end_loop(abandoned=True)
                if self._supervision is not None:
                    self._supervision.finish()
        except BaseException as raised:
            failure = raised
            raise
        finally:
            # A process that has run no backward is still armed, and would refuse a later job's.
            self._watcher.listener, self._watcher.armed = None, False
            job.effects.abandon_pass()
            job.buffers.take_pending()
            self.plain.shortcut.end_pass()
            self.plain.restore_threads()
            stop = job.close(failure, self.plain.passed_over)
            if self._supervision is not None and stop is not None:
                self._supervision.stopped(stop)
        if failure is not None:
            if stop is not None and stop.urgent and not isinstance(failure, GradCodeError):
                # This rank may have been in a collective of its own, whose error names no cause.
                logger.error("Training had been stopped. %s", stop.reason)
            return
        if stop is not None and stop.urgent:
            raise GradCodeError(stop.reason)
        if self.steps.active:
            logger.warning(
                "Rank %d left step %d before it was decided: its .grad is not the shared one.",
                *(job.rank, job.step),
            )
        if self.plain.gave_up_at == job.step:
            skipped = (
                f"Rank {job.rank} skipped the batch of step {job.step} after an error, so it lacks "
                "that update unless every rank skipped it. Try a failed pass again after zero_grad(), or "
                "call state.skip()."
            )
            if job.decided:
                raise GradCodeError(skipped)
            logger.warning(skipped)
        if job.stale and not job.script.seeks:
            raise GradCodeError(
                f"Rank {job.rank} fell behind the backlog, and training ended before it got a snapshot. "
                "Its parameters are out of date: use another rank's."
            )
        if job.decided and not self.steps.active:
            ended = (
                f"Rank {job.rank} ended early, before step {job.number}. The others ran its batches and "
                f"trained on, so its parameters are out of date. {STOP_TOGETHER}"
            )
            if job.rank == 0:  # Scripts save its model.
                raise GradCodeError(ended)
            logger.warning(ended)

    def _take_over(self) -> None:
        model, self._model = self._model, None
        assert model is not None
        take_over(model, self._watcher, self.job.layout.syncs_buffers)
        # `state.record` may find a stock model between its first forward and the backward.
        self._watcher.listener, self._watcher.armed = self.loop, model.require_forward_param_sync

    @torch.compiler.disable
    def _end_first_backward(self) -> None:
        if self._model is not None:
            self._take_over()
            self._watcher.armed = False
            self.job.begin_step()
            self.plain.backward_began(0, synchronising=True)
            self.plain.backward_ended(synchronising=True, watched=False)
            self.job.wrapper = self._wrapper

    def _close_at_exit(self) -> None:
        try:
            self.close(getattr(sys, "last_value", None))
        except RuntimeError as error:
            logger.error("%s", error)

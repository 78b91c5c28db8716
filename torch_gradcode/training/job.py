"""A hooked model from set-up to close: its layout, its network, and the loops that train it."""

import contextlib
import logging
import sys
from collections.abc import Callable
from multiprocessing.util import Finalize
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..exchange.endpoint import GradCodeError
from ..exchange.network import Network, Plan, SupervisedNetwork
from ..monitor import Monitor
from ..net.agreement import gather, require_same
from ..protocol.actions import Notice
from ..protocol.messages import Bye
from ..torch_internals.autograd import at_end_of_backward, in_backward
from ..torch_internals.ddp import bucket_caps
from ..torch_internals.names import SHORTCUT, explain, lacking
from . import adopt, supervision
from .backward import BackwardWatcher, take_over
from .layout import Layout, describe
from .misuse import Misuse
from .options import Options
from .plain_loop import PlainLoop, Shortcut
from .rejoin import snapshot_limit
from .replica import Replica
from .restart import RestartableReplica
from .step_loop import StepLoop

logger = logging.getLogger("torch_gradcode")

FAILING_PATIENCE = 2.0  # Seconds that a failing rank 0 still serves the others.


class Job:
    """Creating one is collective. Closing one is not."""

    def __init__(
        self, model: DistributedDataParallel, options: Options, wrapper: Callable[[Any], object] | None
    ) -> None:
        """`wrapper` is a hook of the user's around `gradcode_hook`."""
        adopt.check_model(model)
        group, policy = options.group, options.policy
        if dist.get_process_group_ranks(model.process_group) != dist.get_process_group_ranks(group):
            raise ValueError(
                "The model and the state span different ranks. Give both the same process_group."
            )
        ignored = model.parameters_to_ignore
        own = {**describe(model.module, ignored), "DDP's buffer sync": model.broadcast_buffers}
        ranks = gather([own, bucket_caps(model), model.device_type], group)
        require_same([each[0] for each in ranks], "model")
        layout = Layout(model.module, ignored, model.broadcast_buffers, options.payload_dtype, ranks[0][1])
        #: "star", or the backend of the all-reduce.
        self.route, why = options.choose_route(on_gpus=all(each[2] == "cuda" for each in ranks))
        plan = Plan(
            *(options.placement(), policy, options.hosts, self.route),
            *(
                options.backlog_slots(layout.format.size, layout.format.slot.stride),
                snapshot_limit(model.module),
                not layout.has_batch_norm,
                options.addresses,
            ),
        )
        self._monitor = _start_monitor(options)
        arguments = (group, layout.format, plan, self._monitor.observe if self._monitor else None)
        self._supervision = None
        if (life := supervision.life_for(group)) is None:
            self._network = Network(*arguments)
            self.replica = Replica(self._network.endpoint, layout, options)
        else:
            self._network = network = SupervisedNetwork(life, *arguments)
            self.replica = RestartableReplica(network.endpoint, layout, options, life.needs_batches)
            self._supervision = supervision.Supervision(life, network, self.replica, self)
        if self._monitor is not None:
            logger.info(
                "Training with %s, %s, on the %s transport (%s). %d of %d ranks share memory with rank 0.",
                *(
                    options.code.name,
                    policy.redundancy,
                    "star" if self.route == "star" else "collective",
                    why,
                ),
                *(self._network.sharing, policy.world_size),
            )
            if names := lacking().get(SHORTCUT):
                logger.warning(
                    "A rank that is catching up will run the model: %s", explain("not doing so", names)
                )
        self._watcher = BackwardWatcher(layout, None)
        self.plain = PlainLoop(
            self.replica, self._watcher, Misuse(model, layout), Shortcut(model, layout, self._watcher.nodes)
        )
        self.steps = StepLoop(self.replica, self._watcher)
        self._model: DistributedDataParallel | None = model
        self._bucketed = 0
        self._wrapper = wrapper
        if not in_backward():
            self._take_over()
            self.replica.wrapper = wrapper
        self._timeout = policy.timeout
        self.waits_for_all = policy.grace is None
        #: Whether each rank always has one slice of the batch, as under DDP.
        self.is_uncoded = not policy.on_demand and options.code.load == options.code.replication == 1
        self.closed = False
        # Unlike atexit, this also runs in a child of multiprocessing, and never in a DataLoader worker.
        self._finalizer = Finalize(None, self._close_at_exit, exitpriority=100)

    def loop(self) -> PlainLoop | StepLoop:
        return self.steps if self.steps.active else self.plain

    @property
    def awaits_gradient(self) -> bool:
        """Whether a running loop has given a batch or a step that has yet to be trained on."""
        run = self.replica.readers.run
        if run is None or not run.running:
            return self.steps.active
        return self.plain.awaits_backward if run.plain else run.latest == self.replica.endpoint.step

    def say_once(self, text: str) -> None:
        """On rank 0, for all."""
        if self._monitor is not None:
            self._monitor.observe(Notice(text))

    def add_loader(self) -> None:
        if self.plain.has_loader:
            return
        self.plain.has_loader = True
        if self.replica.endpoint.placement.code.world_size > 1:
            for name, layer in self.replica.layout.module.named_modules():
                if isinstance(layer, nn.SyncBatchNorm):
                    self.replica.talk.declare(f"The layer {name!r} is a SyncBatchNorm")
                    break

    def end_loop(self) -> None:
        self.plain.end_loop()
        if not (self.steps.active or self.plain.accumulating):
            self.replica.end_loop()

    def on_reducer_bucket(self, bucket: dist.GradBucket) -> None:
        """A stock model is found only when DDP's own reducer first calls the hook."""
        # With static_graph, no bucket of the first backward says that it is the last.
        self._bucketed += len(bucket.parameters())
        if bucket.is_last() or self._bucketed == len(self.replica.layout.parameters):
            # Queued twice, it runs after DDP's own callback.
            at_end_of_backward(lambda: at_end_of_backward(self._end_first_backward))

    def close(self, failure: BaseException | None = None) -> None:
        if self.closed:
            return
        self.closed = True
        self._finalizer.cancel()
        replica, endpoint = self.replica, self.replica.endpoint
        try:
            if failure is None:
                with contextlib.suppress(GradCodeError):
                    self.end_loop()
                if self._supervision is not None:
                    self._supervision.finish(self._timeout)
        except BaseException as raised:
            failure = raised
            raise
        finally:
            self._watcher.listener = None
            self.plain.shortcut.end_pass()
            self.plain.restore_threads()
            how = "closed" if failure is None else f"raised {type(failure).__name__}"
            try:
                patience = self._timeout if failure is None else FAILING_PATIENCE
                missed = (
                    endpoint.step if failure is None and self.plain.passed_over == endpoint.step else None
                )
                stop = self._network.close(
                    Bye(f"{how} at step {endpoint.step}", failure is not None, missed), patience
                )
                if self._supervision is not None and stop is not None:
                    self._supervision.stopped(stop)
            finally:
                if self._monitor is not None:
                    self._monitor.close()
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
                *(endpoint.rank, endpoint.step),
            )
        if self.plain.gave_up_at == endpoint.step:
            skipped = (
                f"Rank {endpoint.rank} skipped the batch of step {endpoint.step} after an error, so it lacks "
                "that update unless every rank skipped it. Try a failed pass again after zero_grad(), or "
                "call state.skip()."
            )
            if endpoint.decided:
                raise GradCodeError(skipped)
            logger.warning(skipped)
        if replica.rejoiner.stale:
            raise GradCodeError(
                f"Rank {endpoint.rank} fell behind the backlog, and training ended before it got a snapshot. "
                "Its parameters are out of date: use another rank's."
            )

    def _take_over(self) -> None:
        model, self._model = self._model, None
        assert model is not None
        take_over(model, self._watcher)
        # `state.record` may find a stock model between its first forward and the backward.
        self._watcher.listener, self._watcher.armed = self.loop, model.require_forward_param_sync

    @torch.compiler.disable
    def _end_first_backward(self) -> None:
        if self._model is not None:
            self._take_over()
            self._watcher.armed = False
            self.replica.begin_step()
            self.plain.backward_began(0, synchronising=True)
            self.plain.backward_ended(synchronising=True, watched=False)
            self.replica.wrapper = self._wrapper

    def _close_at_exit(self) -> None:
        try:
            self.close(getattr(sys, "last_value", None))
        except RuntimeError as error:
            logger.error("%s", error)


def _start_monitor(options: Options) -> Monitor | None:
    """Rank 0's monitor. If it cannot start, every rank raises."""
    monitor = problem = None
    if dist.get_rank(options.group) == 0:
        try:
            monitor = Monitor(options.code, options.host_names, options.log_dir)
        except (ImportError, OSError) as error:
            problem = str(error)
    if problem := gather(problem, options.group)[0]:
        raise ValueError(problem)
    return monitor

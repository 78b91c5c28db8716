"""A model that a state has taken over: the parts of its job are made and joined here, and closed."""

import contextlib
import dataclasses
import logging
import sys
from collections.abc import Callable
from multiprocessing.util import Finalize
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from ..data.source import Peers, Source
from ..exchange.members import alone
from ..exchange.network import Network, Plan
from ..exchange.stopwatch import Stopwatch
from ..monitor import Memory, Monitor
from ..net.agreement import gather
from ..net.life import Life, has_agent
from ..protocol.actions import Notice
from ..protocol.messages import Bye, GradCodeError, Stop
from ..protocol.participant import Effect
from ..protocol.policy import Policy
from ..protocol.script import Script
from ..torch_internals.autograd import in_backward
from ..torch_internals.names import SHORTCUT, explain, lacking
from ..torch_internals.operations import Counter
from .job import Job
from .lockstep import STOP_TOGETHER, CollectiveWatch
from .loops.loop import LoopParts
from .loops.place import Place
from .loops.plain_loop import PlainLoop
from .loops.readers import Readers
from .loops.serving import Serving
from .loops.sharded_loop import ShardedLoop
from .loops.step_loop import StepLoop
from .loops.switch import Loops
from .model.buffer_sync import BufferSync
from .model.ddp import DDPModel
from .model.effects import WATCHED_PASSES, EffectWatch
from .model.fingerprints import Fingerprints
from .model.model import Model
from .model.replica import Replica, snapshot_limit
from .model.step_info import StepLog
from .model.tracking import Stateful
from .options import Options
from .progress import Progress
from .restart import reunion
from .restart.mirror import Mirror
from .restart.reference import References
from .restart.resume import Resume
from .restart.supervision import Supervision, life_for

logger = logging.getLogger("torch_gradcode")

FAILING_PATIENCE = 2.0  # Seconds that a failing rank 0 still serves the others.


class HookedModel:
    """Creating one is collective. Closing one is not."""

    def __init__(self, model: Model, options: Options, log: StepLog) -> None:
        layout, life = model.layout, life_for(options.group)
        self.model = model
        #: The link's thread and the watchdog start before the last parts are made, and call this object.
        self._is_assembled = False
        self.policy = policy = dataclasses.replace(
            options.policy,
            restarts=life is not None,
            without_rank_0=life is not None and life.without_rank_0,
            replaces_first_host=life is not None and has_agent(),
        )
        self._monitor = _start_monitor(options, policy, life)
        #: "star", or the backend of the all-reduce.
        self.route, why = options.choose_route(model.on_gpus)
        limit = snapshot_limit(layout.module)
        self.network = self._connect(options, limit, life, why)
        endpoint = self.network.endpoint
        self._connection = connection = endpoint.connection
        self.participant = participant = connection.participant

        members = self.network.members
        among_members = alone if members is None else members.gather
        if life is not None and life.is_first and members is not None:
            reunion.watch(life, members)

        counter = Counter(model.grid.members if model.grid else ())
        self._collectives, stopwatch = CollectiveWatch(connection, counter), Stopwatch(layout.device, counter)
        self.replica = replica = Replica(participant.rank, layout, limit, options.rejoin, log)
        self._buffers = buffers = BufferSync(layout, connection, policy, options.group)
        self.script = script = Script(participant)
        references = References(layout, replica, connection, among_members)
        resume = self._supervision = None
        if life is not None and (registry := self.network.registry) is not None:
            mirror = Mirror(life, connection)
            resume = Resume(life, script, replica, connection, mirror, among_members)
            self._supervision = Supervision(
                life, registry, connection, mirror, script, replica.tracked, stopwatch, policy.timeout, self
            )
        self.progress = Progress(connection, script, resume, replica, buffers, references, stopwatch, log)
        self.job = job = Job(
            policy=policy,
            endpoint=endpoint,
            model=model,
            script=script,
            progress=self.progress,
            replica=replica,
            buffers=buffers,
            fingerprints=Fingerprints(layout, options.check_every),
            collectives=self._collectives,
            stopwatch=stopwatch,
            log=log,
            resume=resume,
            supervision=self._supervision,
        )

        # A new process watches no pass. Its snapshot says whether the other ranks have found effects.
        self.effects = EffectWatch(layout, job.stay_home, 0 if participant.is_new else WATCHED_PASSES)
        parts = LoopParts(job, participant, model, self._collectives, self.effects, Readers(participant))
        if members is None:
            steps = StepLoop(parts, self.progress, references)
        else:
            steps = ShardedLoop(parts, self.progress, references, members, connection.run_errand)
        self.loops = Loops(job, PlainLoop(parts, options.group), steps, parts.readers)
        self._peers = Peers(
            policy,
            participant,
            endpoint,
            stopwatch,
            layout.has_batch_norm,
            self._collectives.is_heavy,
            self.say_once,
        )
        if names := lacking().get(SHORTCUT):
            self.say_once(f"A rank that is catching up will run the model: {explain('not doing so', names)}")
        #: DDP's reducer cannot be replaced within its own backward, so `_end_first_backward` does it then.
        self._has_taken_over = not in_backward()
        if self._has_taken_over:
            model.take_over(self.loops.current)
        self._is_assembled = True
        # Unlike atexit, this also runs in a child of multiprocessing, and never in a DataLoader worker.
        self._finalizer = Finalize(None, self._close_at_exit, exitpriority=100)

    @property
    def pass_in_hand(self) -> object:
        return self.loops.current().pass_in_hand if self._is_assembled else None

    @property
    def in_step_loop(self) -> bool:
        return self.loops.steps.active

    @property
    def stale(self) -> bool:
        """Whether this rank skips steps. A new process that has yet to get the job's state does not."""
        return self.participant.stale and not self.progress.seeks

    def perform(self, effect: Effect) -> Any:
        return self.job.perform(effect)

    def watch(self) -> None:
        if self._is_assembled:
            self._collectives.watch()

    @property
    def is_main(self) -> bool:
        grid = self.model.grid
        if self.participant.rank != self.participant.main or (grid and grid.member):
            return False
        return not self.progress.repeats_anothers_work and self.network.may_save()

    def say_once(self, text: str) -> None:
        """Log a warning once for the whole job. Only the rank that runs the monitor does so."""
        if self._monitor.is_started:
            self._monitor.observe(Notice(text))

    def track(self, objects: list[Stateful]) -> None:
        self.replica.tracked.track(objects)
        self._connection.call(self.participant.track, self.replica.tracked.rejoins)

    def add_loader(self) -> None:
        """From now on a loader of ours gives the steps. Any so far were a warm-up."""
        if self.loops.plain.has_loader:
            return
        self.loops.plain.add_loader()
        self.participant.tasks.keep_own_shares(False)
        if self.participant.started and self.policy.on_demand and not self.policy.restarts:
            self.progress.count_from()
        modules = self.model.layout.module.named_modules() if self.policy.world_size > 1 else ()
        if names := [name for name, layer in modules if isinstance(layer, nn.SyncBatchNorm)]:
            self._collectives.declare(f"The layer {names[0]!r} is a SyncBatchNorm")

    def serve(
        self, source: Source, place: Place, whole: bool, check: Callable[[], None] = lambda: None
    ) -> Serving:
        return Serving(self.job, self.progress, self.loops, self._peers, source, place, whole, check)

    def on_reducer_bucket(self, bucket: dist.GradBucket) -> None:
        """A stock model is found only when DDP's own reducer first calls the hook."""
        assert isinstance(self.model, DDPModel)
        self.model.after_reducer(bucket, self._end_first_backward)

    def close(self, failure: BaseException | None = None) -> None:
        if self.loops.closed:
            return
        self.loops.close()
        self.progress.close()
        self._finalizer.cancel()
        try:
            if failure is None:
                with contextlib.suppress(GradCodeError):
                    self.loops.end_loop(abandoned=True)
                if self._supervision is not None:
                    self._supervision.finish()
        except BaseException as raised:
            failure = raised
            raise
        finally:
            self.model.watcher.stop()
            self.effects.abandon_pass()
            self._buffers.take_pending()
            self.loops.plain.close()
            stop = self._disconnect(failure)
            if self._supervision is not None and stop is not None:
                self._supervision.stopped(stop)
        is_urgent = stop is not None and stop.urgent
        if failure is None:
            if stop is not None and is_urgent:
                raise GradCodeError(stop.reason)
            self._require_up_to_date()
        elif stop is not None and is_urgent and not isinstance(failure, GradCodeError):
            # This rank may have been in a collective of its own, whose error names no cause.
            logger.error("Training had been stopped. %s", stop.reason)

    def _connect(self, options: Options, snapshot_limit: int, life: Life | None, why: str) -> Network:
        gradient, policy, monitor = self.model.layout.format, self.policy, self._monitor
        slots = options.backlog_slots(gradient.size, gradient.slot.stride)
        plan = Plan(
            options.placement(),
            policy,
            options.hosts,
            self.route,
            slots,
            snapshot_limit,
            options.addresses,
            self.model.grid,
        )
        met = None if life is None or reunion.current is None else reunion.current.members
        network = Network(options.group, gradient, plan, monitor.observe, life, self, met)
        if monitor.is_started:
            logger.info(
                f"Training with {options.code.name}, {policy.redundancy}, on the "
                f"{'star' if self.route == 'star' else 'collective'} transport ({why}). "
                f"{network.sharing} of {policy.world_size} ranks share memory with rank 0."
            )
        return network

    def _disconnect(self, failure: BaseException | None) -> Stop | None:
        """Returns why training stopped, if it did."""
        step, how = self.job.step, "closed" if failure is None else f"raised {type(failure).__name__}"
        missed = step if failure is None and self.loops.plain.passed_over == step else None
        farewell = Bye(f"{how} at step {step}", failure is not None, missed)
        try:
            return self.network.close(farewell, self.policy.timeout if failure is None else FAILING_PATIENCE)
        finally:
            # The job has gone on without a hub that has resigned, and its successor gives the summary.
            self._monitor.close(summarises=not ((hub := self.network.hub) and hub.has_resigned))

    def _require_up_to_date(self) -> None:
        """Warn or raise if this rank lacks an update, as the script is about to use its parameters."""
        job = self.job
        if self.in_step_loop:
            logger.warning(
                "Rank %d left step %d before it was decided: its .grad is not the shared one.",
                *(job.rank, job.step),
            )
        if self.loops.plain.gave_up_at == job.step:
            skipped = (
                f"Rank {job.rank} skipped the batch of step {job.step} after an error, so it lacks "
                "that update unless every rank skipped it. Try a failed pass again after zero_grad(), or "
                "call state.skip()."
            )
            if job.decided:
                raise GradCodeError(skipped)
            logger.warning(skipped)
        if self.stale:
            raise GradCodeError(
                f"Rank {job.rank} fell behind the backlog, and training ended before it got a snapshot. "
                "Its parameters are out of date: use another rank's."
            )
        if job.decided and not self.in_step_loop:
            ended = (
                f"Rank {job.rank} ended early, before step {self.progress.number}. The others ran its "
                f"batches and trained on, so its parameters are out of date. {STOP_TOGETHER}"
            )
            if job.rank == self.participant.main:  # Scripts save this rank's model.
                raise GradCodeError(ended)
            logger.warning(ended)

    @torch.compiler.disable
    def _end_first_backward(self) -> None:
        if not self._has_taken_over:
            self._has_taken_over = True
            self.model.take_over(self.loops.current)
            self.loops.plain.adopt_backward()
            self.model.end_task()

    def _close_at_exit(self) -> None:
        try:
            self.close(getattr(sys, "last_value", None))
        except RuntimeError as error:
            logger.error("%s", error)


def _start_monitor(options: Options, policy: Policy, life: Life | None) -> Monitor:
    """Rank 0's monitor starts at once, and if it cannot, every rank raises. Another's starts with its hub."""
    starts_now = dist.get_rank(options.group) == 0 and (
        life is None or life.is_first or not policy.seat_moves
    )

    def open_memory() -> Memory | None:
        if life is not None and not starts_now:
            life.restore_mirrored()
        return None if life is None else life.memory.summary

    monitor, problem = Monitor(options.code, options.host_names, options.log_dir, open_memory), None
    if starts_now:
        try:
            monitor.start()
        except (ImportError, OSError) as error:
            problem = str(error)
    if problem := gather(problem, options.group)[0]:
        raise ValueError(problem)
    return monitor

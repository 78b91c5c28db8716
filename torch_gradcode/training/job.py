"""A rank's part in the job's steps.

A loop takes a step through `begin_step`, `first_task`, `send_bucket`, `submit`, `next_cover` and `apply`.
"""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import torch

from ..data.source import Epoch, Supply
from ..exchange.endpoint import Endpoint
from ..exchange.stopwatch import Stopwatch
from ..protocol.allreduce.member import Contribution
from ..protocol.guard import SAME_BATCHES
from ..protocol.messages import (
    BucketOrder,
    BufferChecksum,
    Checksum,
    Decision,
    Effort,
    GlobalBatch,
    GradCodeError,
    Kind,
    Level,
    Offer,
    Paused,
    Position,
    Restrict,
    Result,
    Shape,
)
from ..protocol.participant import Effect, Load, Read, Save, Skip
from ..protocol.policy import Policy
from ..protocol.script import Script
from ..protocol.shares.batch import count, cut
from ..protocol.shares.tasks import Task
from ..torch_internals.operations import phase
from .lockstep import CollectiveWatch
from .model import snapshot
from .model.buffer_sync import BufferSync
from .model.fingerprints import Fingerprints
from .model.layout import Gradients
from .model.meters import Meters
from .model.model import Model
from .model.replica import Replica
from .model.step_info import StepLog
from .model.tally import Tally
from .progress import Progress
from .restart.resume import Resume
from .restart.supervision import Supervision

logger = logging.getLogger("torch_gradcode")

#: A rank tells the order in which its buckets finish with its first few gradients, and then now and then.
FIRST_ORDER_REPORTS, ORDER_REPORT_EVERY = 4, 100


@dataclass
class Batch:
    """The global batch of a step, as this rank's loop has taken it."""

    position: Position
    #: One for each of the loader's batches. The plain loop may accumulate several in a step.
    shapes: list[Shape]
    #: The rank held its samples before the step began, so it can take on no others.
    preloaded: bool
    #: The step takes a further gradient of the previous step's batch.
    repeat: bool = False
    #: The ranks hold its samples as they were shared out before the shares became even.
    predates_lockstep: bool = False
    #: Each pass is one of the batches that a rank would run under DDP.
    whole: bool = False
    #: Its loss also takes another loader's batch, so none of its passes may move.
    paired: bool = False
    #: The script asked for several passes a step. Otherwise a step ages the buffers by one forward.
    has_micro_batches: bool = True

    def add(self, position: Position, shape: Shape) -> None:
        self.position = position
        self.shapes.append(shape)

    def pair(self) -> None:
        self.paired = True


class Job:
    def __init__(
        self,
        *,
        policy: Policy,
        endpoint: Endpoint,
        model: Model,
        script: Script,
        progress: Progress,
        replica: Replica,
        buffers: BufferSync,
        fingerprints: Fingerprints,
        collectives: CollectiveWatch,
        stopwatch: Stopwatch,
        log: StepLog,
        resume: Resume | None,
        supervision: Supervision | None,
    ) -> None:
        self.policy, self.rank = policy, endpoint.connection.participant.rank
        self._endpoint, self._connection = endpoint, endpoint.connection
        self._participant, self._tasks = self._connection.participant, self._connection.participant.tasks
        self._model, self._layout, self._script, self._progress = model, model.layout, script, progress
        self._replica, self._buffers, self._fingerprints = replica, buffers, fingerprints
        self._collectives, self._stopwatch, self._log = collectives, stopwatch, log
        self._resume, self._supervision = resume, supervision
        self._meters = Meters(self.rank, model.layout.module)
        #: The epoch of the loader that gave the batch in hand, and its `supply`.
        self._epoch: Epoch | None = None
        self._supply: Supply | None = None
        #: Whether the loop has called `open_step` ahead of the next `begin_step`.
        self._is_open = False
        self._gradients_offered = 0
        # Full passes may leave a very small one for the rest, whose batch statistics would be poor.
        if not model.layout.has_batch_norm:
            self._tasks.end_with_full_passes()

    @property
    def step(self) -> int:
        """The step that this rank applies next."""
        return self._participant.step

    @property
    def decided(self) -> bool:
        return self._participant.decided

    @property
    def stale(self) -> bool:
        return self._participant.stale

    @property
    def was_late(self) -> bool:
        return self._log.last is not None and self.rank in self._log.last.late

    @property
    def was_updated(self) -> bool:
        """Whether the parameters show a whole update since the latest decision."""
        return self._fingerprints.was_updated

    # How the work is shared out.

    def stay_home(self, cause: str = "", counts: Collection[str] = ()) -> None:
        """No batch may move from now on or, without a `cause`, in this step.

        `counts` name what each pass changes in the model, which a new process must then be given.
        """
        self._replica.counts.follow(counts)
        self._endpoint.tell(Restrict(self.step, Level.HOME if cause else Level.THIS_STEP, cause))

    def forbid_restarts(self, obstacle: str) -> None:
        """Under the supervisor, a death ends the job from now on, with this cause."""
        if self._supervision is not None:
            self._supervision.obstruct(obstacle)

    def start_over_with_even_shares(self) -> None:
        """Take back the passes of the step in hand, so that it can be run again in lockstep."""
        self._replica.undo_passes()
        self._tasks.use_even_shares()

    def draw_from(self, epoch: Epoch) -> None:
        """Name the loader of the step in hand. Each step does so, as two loaders' loops may take turns."""
        self._epoch, self._supply = epoch, epoch.supply

    # Loops.

    def begin_loop(self) -> None:
        self._meters.begin_loop()

    def end_loop(self, abandoned: bool) -> None:
        """Give or take a last snapshot, and compare the replicas. An `abandoned` loop may lack its update."""
        self._connection.run(self._participant.after_loop())
        self._replica.generators.end_loop()
        if not self.stale and (fingerprint := self._fingerprints.end_loop()) is not None:
            self._endpoint.tell(Checksum(self.step, *fingerprint, True, abandoned))

    # One step.

    def open_step(self, in_step_loop: bool) -> None:
        """Give or take a snapshot, if one is due. `begin_step` does this unless the loop has."""
        self._is_open = True
        if self._supervision is not None:
            self._supervision.begin_step()
        self._progress.open_step(in_step_loop)

    def begin_step(self, repeat: bool = False) -> None:
        """A `repeat` takes no snapshot or checksum, as an optimizer may have displaced the parameters."""
        self._connection.check()
        self._layout.require_unchanged()
        if repeat:
            self._progress.commit()
        else:
            if not self._is_open:
                self.open_step(in_step_loop=False)
            if self.policy.restarts and not (self.stale or self._script.seeks):
                self._replica.require_all_tracked()
                with self._buffers.as_synced():
                    self._replica.mark_boundary()
            self._buffers.begin_step()
        self._is_open = False
        if not self._participant.started or self._participant.is_new:
            self._stopwatch.restart()
        self.discount_collectives()
        if repeat or self.stale:
            self._fingerprints.skip_step()
        else:
            self._fingerprints.begin_step(self.step)
        self._replica.begin_step()

    def discount_collectives(self) -> None:
        """Call it before a task's first forward. A wait in the script's collectives is not this rank's time.

        While some rank lags, the coordinator hears of the wait, and can then name the collective's cost.
        """
        seconds, last = self._stopwatch.skip_collectives(), self._log.last
        if seconds and last is not None and (last.late or self._tasks.allotment.out):
            self._endpoint.tell(Paused(self.step, False, -seconds, self._collectives.latest()))

    def restart_clock(self) -> None:
        self._stopwatch.restart()

    def sync_buffers(self) -> None:
        with self._stopwatch.paused():
            self._buffers.before_forward()

    def mend_buffers(self) -> None:
        self._buffers.mend()

    def first_task(self, shape: Shape) -> Task:
        """A stale rank takes no samples from its stream, unless it is a new process that looks at a batch."""
        task = self._endpoint.first_task(shape, only_looks := self._script.only_looks)
        return task if self.stale and not only_looks else self._supplied(task, None)

    def next_cover(self, unless: Callable[[], bool]) -> Task | None:
        """Wait for a further task. None once the step is decided, or `unless` holds."""
        if (cover := self._endpoint.next_cover(unless)) is None:
            return None
        task = self._supplied(Task(Kind.GRADIENT, cover.round, cover.segments, cover.attempt), cover.skip)
        self._stopwatch.restart()
        return task

    def _supplied(self, task: Task, skip: int | None) -> Task:
        """Cut `task` down to the samples that this rank's own stream has."""
        if self._supply is None:
            return task
        return task._replace(segments=cut(task.segments, [self._supply.claim(count(task.segments), skip)])[0])

    def keep_contributions(self) -> None:
        """Call it before any further pass of the step, which may overwrite the submitted gradients."""
        self._endpoint.keep_contributions()

    def begin_task(self, task: Task) -> Tally:
        self._meters.begin_task(task)
        return Tally(task, self._layout)

    def sits_out(self, batch: Batch) -> bool:
        """A stale rank cannot know if the others repeat the batch too, so it neither reports nor waits."""
        return self.stale and batch.repeat

    def wants(self, tally: Tally) -> bool:
        """Whether this task's gradient may still count."""
        return tally.task.kind is Kind.GRADIENT and not self.decided

    def send_bucket(self, tally: Tally, index: int) -> None:
        """The task's last pass has finished a bucket. Send it while the backward goes on, if that can be."""
        self._model.run_hook(index)
        if not (self.wants(tally) and tally.counted and self._endpoint.overlaps(tally.task.round)):
            return
        if not tally.sent:
            self._collectives.check()
        # NCCL needs one order of calls on all ranks. So while a pass has collectives, the buckets wait.
        if index not in tally.sent and not (self._participant.talked and self._layout.device.type == "cuda"):
            self._endpoint.stage(tally.task.round, index, tally.send(index))

    @phase("report")
    def submit(
        self,
        tally: Tally,
        gradients: Gradients,
        batch: Batch,
        order: list[int],
        planned: int = 0,
        spoiled: bool = False,
    ) -> bool:
        """Report a task that has left `gradients` in `.grad`. Returns whether the gradients were offered.

        `order` has the buckets that its last backward finished. If the task ended before it had run its
        `planned` samples, its time is scaled up to these. `spoiled` says that buckets sent so far are void.
        """
        task, generators = tally.task, self._replica.generators
        self._script.require_place()
        order = order + [index for index in range(len(self._layout.format.buckets)) if index not in order]
        for index in order if tally.passes else ():
            self._model.run_hook(index)
        self._model.end_task()
        if self.sits_out(batch):
            return False
        skipped = tally.skipped()
        offers, first = self.wants(tally) and bool(tally.counted or skipped), task.round == 0
        parts, changed = tally.parts(gradients) if offers else ([], False)
        buffers = self._buffers.end_task(sends_buffers=offers and first)
        # The copy is queued behind the passes, so that the one wait below covers it too.
        recorded = _Recorded(tally) if offers else None
        # A task takes as long as the GPU needs. Waiting also keeps a late host from queueing without end.
        self._stopwatch.await_device()
        (seconds, waited), samples = self._stopwatch.read(), sum(each.samples for each in tally.passes)
        if 0 < samples < planned:
            seconds, samples = seconds * planned / samples, planned
        self._tell_checks(first, offers, order)
        offer = Offer()
        if recorded is not None:
            draws = (generators.changes(samples), generators.digests()) if first else ((), ())
            facts = (tally.unused(gradients), recorded.sums(), tally.weighing(), skipped, buffers.label)
            offer = Offer(*facts, *draws, spoiled or changed)
        even, own = self._tasks.even and not batch.predates_lockstep, self._tasks.own or batch.paired
        result = Result(
            *(self.step, task.round, task.kind),
            GlobalBatch(batch.position, tuple(batch.shapes), batch.repeat, batch.preloaded, even, own),
            Effort(
                samples,
                seconds,
                waited=waited,
                loading=None if self._epoch is None else self._epoch.loading(),
            ),
            offer,
            task.attempt,
            None if self._supply is None else self._supply.stock(samples),
        )
        self._endpoint.submit(task, result, Contribution(parts, buffers.data) if offers else None)
        self._replica.task_ended()
        return offers

    def _tell_checks(self, is_first_task: bool, offers: bool, order: list[int]) -> None:
        """Send the messages that are due only now and then. They must precede the task's result."""
        tell = self._endpoint.tell
        if (digest := self._buffers.digest()) is not None and offers:
            tell(BufferChecksum(self.step, digest))
        if is_first_task and (fingerprint := self._fingerprints.taken) is not None:
            tell(Checksum(self.step, *fingerprint.read()))
        self._gradients_offered = offered = self._gradients_offered + offers
        if offers and (offered <= FIRST_ORDER_REPORTS or offered % ORDER_REPORT_EVERY == 0):
            tell(BucketOrder(tuple(order)))
        if arrival := self._collectives.take_arrival():
            tell(Paused(self.step, True, arrival, self._collectives.latest()))

    def apply(self, batch: Batch, spare: Gradients) -> None:
        """Wait for the step's decision, and set `.grad`. The tensors in `spare` may be reused for that."""
        layout, decoded = self._layout, None
        with phase("await decision"):
            decision = self._connection.run(self._participant.decision(batch.repeat))
        if decision is not None:
            self._check_place(decision, batch)
            with phase("take gradient"):
                decoded = self._endpoint.gradient(decision, spare)
        if decision is None or decoded is None:  # This rank is stale. Its update is void, but must not raise.
            layout.set_gradients(list(map(torch.zeros_like, layout.parameters)))
        else:
            gradients: Gradients = list(decoded.gradients)
            for index in range(len(gradients)) if decision.unused is None else decision.unused:
                gradients[index] = None
            layout.set_gradients(gradients)
            self._buffers.step_decided(decision, decoded.buffers)
        if decision is not None:
            self._finish_step(decision, decoded is None, sum(shape.size for shape in batch.shapes))

    def _check_place(self, decision: Decision, batch: Batch) -> None:
        step, (_, epoch, index) = self.step, batch.position
        if (decision.step, decision.position, decision.repeat) != (step, batch.position, batch.repeat):
            raise GradCodeError(
                f"Rank {self.rank} is out of step: it is at step {step}, batch {index} of epoch "
                f"{epoch}, but step {decision.step} was decided on batch {decision.position.batch} of epoch "
                f"{decision.position.epoch}. {SAME_BATCHES}"
            )

    def perform(self, effect: Effect) -> Any:
        """Carry out an effect of one of the participant's procedures."""
        match effect:
            case Save(within_step, at_rest):
                with phase("give snapshot"), self._buffers.as_synced():
                    if self._resume is not None:
                        return self._resume.give(within_step, at_rest)
                    return None if within_step else self._replica.pack(self._replica.state())
            case Read(blob):
                return snapshot.unpack(blob, only="script")
            case Load(blob, is_new):
                with phase("load snapshot"):
                    if is_new and self._resume is not None:
                        self._resume.load(blob)
                    else:
                        self._replica.load(snapshot.unpack(blob), is_new)
                        logger.info("Rank %d rejoined from a snapshot at step %d.", self.rank, self.step)
                self._buffers.replaced()
            case Skip(decision):
                self._endpoint.gradient(decision, [None] * len(self._layout.parameters))
                self._finish_step(decision, lost=True, size=0)
        return None

    def _finish_step(self, decision: Decision, lost: bool, size: int) -> None:
        self._replica.end_step(decision)
        self._meters.settle(decision)
        self._progress.step_ended(decision.step)
        self._log.add(self._progress.number, decision, size)
        self._endpoint.acknowledge(decision, lost)
        if self._supply is not None:
            self._supply.settle(decision)
        self._fingerprints.decided(bool(decision.skipped))
        self._stopwatch.restart()


class _Recorded:
    """What `state.record` was given in a task, on its way from the device in one copy."""

    def __init__(self, tally: Tally) -> None:
        self._rows = [
            (name, value, each.weight * each.factor / len(values))
            for each in tally.passes
            if each.weight and each.factor
            for name, values in each.values.items()
            for value in values
        ]
        remote = [value for _, value, _ in self._rows if isinstance(value, torch.Tensor) and value.is_cuda]
        stacked = [value.reshape(()).to(remote[0].device, torch.float64) for value in remote]
        self._copied = torch.stack(stacked).to("cpu", non_blocking=True) if remote else torch.empty(0)

    def sums(self) -> tuple[tuple[str, float, float], ...]:
        """Each name with its weighted sum and its weight. Call it once the device has made the copy."""
        copied, sums = iter(self._copied.tolist()), dict[str, tuple[float, float]]()
        for name, value, weight in self._rows:
            number = next(copied) if isinstance(value, torch.Tensor) and value.is_cuda else float(value)
            total, mass = sums.get(name, (0.0, 0.0))
            sums[name] = (total + weight * number, mass + weight)
        return tuple((name, *pair) for name, pair in sums.items())

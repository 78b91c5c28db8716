"""A rank's job, from set-up to close. The loops and the loader talk to this alone.

A step goes through `begin_step`, `first_task`, `send_bucket`, `submit` and `apply`.
"""

import dataclasses
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist

from ..exchange.network import Network, Plan
from ..monitor import Monitor
from ..net.agreement import gather
from ..net.life import Life
from ..protocol.actions import Notice
from ..protocol.allreduce.member import Contribution
from ..protocol.guard import SAME_BATCHES
from ..protocol.messages import (
    Bye,
    Checksum,
    Decision,
    GradCodeError,
    Kind,
    Loading,
    Paused,
    Position,
    Result,
    Shape,
    StayHome,
    Stop,
)
from ..protocol.participant import Effect, Load, Read, Save, Skip
from ..protocol.script import Script, Visit
from ..protocol.shares.tasks import Task
from ..torch_internals.operations import Counter, phase
from .loops.lockstep import CollectiveWatch, Stopwatch
from .loops.readers import Readers
from .model import snapshot
from .model.backward import HookBucket
from .model.buffer_sync import BufferSync
from .model.effects import WATCHED_PASSES, EffectWatch
from .model.layout import Layout, Packed, take_from_rank_0
from .model.meters import Meters
from .model.replica import Fingerprints, Replica, snapshot_limit
from .model.step_info import StepInfo
from .model.tally import Gradients, Tally
from .model.tracking import Stateful
from .options import Options
from .restart.reference import References
from .restart.resume import Resume

logger = logging.getLogger("torch_gradcode")

FAILING_PATIENCE = 2.0  # Seconds that a failing rank 0 still serves the others.
ORDER_STEPS = (4, 100)  # The buckets' order is reported in the first few steps, and then every so many.


@dataclass
class Batch:
    """What a step is about."""

    position: Position
    #: Several if gradients are accumulated over batches.
    shapes: list[Shape]
    can_cover: bool
    #: A further gradient of the previous step's batch.
    repeat: bool = False
    #: The ranks hold its samples as they were shared out before the shares became even.
    predates_lockstep: bool = False
    #: Its passes are whole pieces.
    whole: bool = False
    #: Its loss also takes another loader's batch, so none of its passes may move.
    paired: bool = False


class Job:
    """Creating one is collective. Closing one is not."""

    def __init__(self, layout: Layout, options: Options, on_gpus: bool, life: Life | None) -> None:
        self.layout = layout
        self.group: dist.ProcessGroup = options.group
        self.policy = policy = dataclasses.replace(options.policy, restarts=life is not None)
        #: "star", or the backend of the all-reduce.
        self.route, why = options.choose_route(on_gpus)
        slots = options.backlog_slots(layout.format.size, layout.format.slot.stride)
        limit = snapshot_limit(layout.module)
        plan = Plan(options.placement(), policy, options.hosts, self.route, slots, limit, options.addresses)
        self._monitor = monitor = _start_monitor(options, life)
        self.network = Network(self.group, layout.format, plan, monitor.observe if monitor else None, life)
        if monitor is not None:
            logger.info(
                f"Training with {options.code.name}, {policy.redundancy}, on the "
                f"{'star' if self.route == 'star' else 'collective'} transport ({why}). "
                f"{self.network.sharing} of {policy.world_size} ranks share memory with rank 0."
            )
        self.endpoint = self.network.endpoint
        self.connection = connection = self.endpoint.connection
        connection.perform = self._perform
        self.participant = participant = connection.participant
        self.rank, self.tasks = participant.rank, participant.tasks
        self.tasks.ends_large = not layout.has_batch_norm  # There, a very small pass does harm.
        self.replica = Replica(self.rank, layout, limit, options.rejoin)
        self.script = Script(participant)
        self.resume = None if life is None else Resume(life, self.script, self.replica, connection)
        self.references = References(layout, self.replica, connection)
        collectives = Counter()
        self.talk = CollectiveWatch(connection, collectives)
        self.stopwatch = Stopwatch(layout.device, collectives)
        self.readers = Readers(participant)
        self.buffers = BufferSync(layout, connection, policy)
        self.meters = Meters(self.rank, layout.module)
        # The others have been watched already, and a new process gets their verdict with its snapshot.
        self.effects = EffectWatch(layout, self.stay_home, 0 if participant.is_new else WATCHED_PASSES)
        self.closed = False
        #: A hook of the user's around `gradcode_hook`, which expects to see every step's buckets.
        self.wrapper: Callable[[Any], Any] | None = None
        self.on_step: Callable[[], None] = lambda: None
        #: A framework's, around the giving and taking of snapshots as a step begins.
        self.starting_step: Callable[[], AbstractContextManager[None]] = nullcontext
        #: Of the loader that gave the batch in hand.
        self.loading: Callable[[], Loading | None] = lambda: None
        self._fingerprints = Fingerprints(layout, options.check_every)
        #: The buffers after this rank's first task of the step, and whether no pass has run since.
        self._packed: Packed | None = None
        self._just_packed = self._is_open = False
        #: The protocol's steps that the script does not count, as they were its warm-up.
        self._uncounted = 0
        self._shown: set[int] = set()
        self._reports = 0

    @property
    def step(self) -> int:
        """The step that this rank applies next."""
        return self.participant.step

    @property
    def number(self) -> int:
        """That step as the script counts it. A new process is at the top of the job's epoch at first."""
        if self.script.seeks and self.script.news is not None:
            return self.script.news.visit.first
        return self.step - self._uncounted

    @property
    def decided(self) -> bool:
        return self.participant.decided

    @property
    def stale(self) -> bool:
        return self.participant.stale

    def say_once(self, text: str) -> None:
        """On rank 0, for all."""
        if self._monitor is not None:
            self._monitor.observe(Notice(text))

    def count_from(self, number: int) -> None:
        """The steps so far were a warm-up on data of the script's own."""
        self._uncounted, self.replica.last_step = self.step - number, None
        self.replica.epoch_means.sums.clear()

    def stay_home(self, cause: str = "") -> None:
        """No batch may move from now on or, without a `cause`, in this step."""
        self.replica.side_effects.follow(self.effects.counts)
        self.endpoint.tell(StayHome(self.step, cause))

    def track(self, objects: list[Stateful]) -> None:
        self.replica.tracked.named = objects
        self.connection.call(self.participant.track, self.replica.tracked.rejoins)

    def never_skip(self) -> None:
        """This rank saves a framework's files, so the job waits for it even with `rejoin=True`."""
        self.replica.tracked.rejoins = False

    def close(self, failure: BaseException | None, passed_over: int | None) -> Stop | None:
        """Returns why training stopped, if it did."""
        how = "closed" if failure is None else f"raised {type(failure).__name__}"
        missed = self.step if failure is None and passed_over == self.step else None
        farewell = Bye(f"{how} at step {self.step}", failure is not None, missed)
        try:
            return self.network.close(farewell, self.policy.timeout if failure is None else FAILING_PATIENCE)
        finally:
            if self._monitor is not None:
                self._monitor.close()

    def ask_for_epoch(self) -> None:
        self.connection.run(self.script.ask())

    def begin_epoch(self, epoch: int | None = None) -> None:
        """The script is at the top of an epoch: one that `state.epochs` has named, or else its loader's."""
        if epoch is not None:
            self.script.begin_epoch(epoch)
            self.commit()
        if self.resume is not None and not self.closed:
            with self.buffers.as_synced():
                self.resume.begin_epoch()

    def enter_loop(self, visit: Visit) -> dict[str, Any] | None:
        """Gives the loader's state, if it must go on from another rank's place."""
        self.replica.boundary, self.buffers.between_loops = None, True
        self.meters.begin_loop()
        if self.resume is None:
            return self.connection.run(self.script.begin_loop(visit))
        place = self.resume.begin_loop(visit)
        self.references.wants_batch = not self.script.in_framework
        with self.stopwatch.paused():
            self.connection.run(self.script.meet())
        return place

    def next_batch(self, visit: Visit) -> None:
        """The loop has begun, or the script is through with all that it does after an update."""
        self.script.visit = visit
        if self.resume is not None and not self.closed:
            self.resume.next_batch(visit)
            self.commit()

    def commit(self) -> None:
        if self.policy.restarts and not self.closed:
            self.connection.call(self.script.commit)
            self.connection.run(self.participant.await_commit())

    def leave_loop(self, visit: Visit, exhausted: bool) -> None:
        self.replica.boundary, self.buffers.between_loops = None, True
        self.script.end_loop(visit, exhausted)

    def keep_state(self) -> None:
        """As a loop ends, for a process that has to run the code after it again."""
        if self.resume is not None and self.resume.is_possible and self.script.keep():
            with phase("keep state"), self.buffers.as_synced():
                self.resume.keep()

    def open_step(self, in_step_loop: bool) -> None:
        """The point of a step at which snapshots are given and taken."""
        self._is_open = True
        self.on_step()
        with self.starting_step():
            self.connection.run(self.script.begin_step(in_step_loop))

    def begin_step(self, repeat: bool = False) -> None:
        """Between two steps, or for a `repeat` within an optimizer's, where parameters may be displaced."""
        participant = self.participant
        self.connection.check()
        self.layout.require_unchanged()
        if not repeat:
            if not self._is_open:
                self.open_step(in_step_loop=False)
            if self.policy.restarts and not (self.stale or self.script.seeks):
                self.replica.require_all_tracked()
                with self.buffers.as_synced():
                    self.replica.mark_boundary()
            self._prepare_buffers()
        else:
            self.commit()
        self._is_open = False
        if not participant.started or participant.is_new:
            self.stopwatch.restart()
        self.skip_collectives()
        self._fingerprints.taken = None
        if not repeat and not self.stale:
            self._fingerprints.begin_step(self.step)
        self.replica.side_effects.begin()

    def skip_collectives(self) -> None:
        """Before a task's first forward. A wait in one of the script's own is not this rank's time."""
        seconds, last = self.stopwatch.skip_collectives(), self.replica.last_step
        if seconds and last is not None and (last.late or self.tasks.allotment.out):
            self.endpoint.tell(Paused(self.step, False, -seconds, self.talk.latest()))

    def sync_buffers(self) -> None:
        with self.stopwatch.paused():
            self.buffers.before_forward()

    def first_task(self, shape: Shape) -> Task:
        return self.endpoint.first_task(shape, only_looks=self.script.only_looks)

    def end_loop(self, abandoned: bool) -> None:
        self.connection.run(self.participant.after_loop())
        self.replica.side_effects.reconsider()
        if not self.stale and (fingerprint := self._fingerprints.end_loop()) is not None:
            self.endpoint.tell(Checksum(self.step, *fingerprint, abandoned))

    def guesses(self, batch: Batch) -> bool:
        """A stale rank cannot know if the others take this gradient too. It neither reports nor waits."""
        return self.stale and batch.repeat

    def wants(self, tally: Tally) -> bool:
        return tally.task.kind is Kind.GRADIENT and not self.decided

    def send_bucket(self, tally: Tally, index: int) -> None:
        """The task's last pass has finished a bucket."""
        self._show(index)
        if not (self.wants(tally) and tally.counted and self.endpoint.route.overlaps(tally.task.round)):
            return
        if not tally.sent:
            self.talk.look()
        # NCCL needs one order of calls on all ranks, which a thread beside the pass's own cannot keep.
        if index not in tally.sent and not (self.participant.talked and self.layout.device.type == "cuda"):
            self.endpoint.route.stage(tally.task.round, index, tally.send(index))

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
        """Report a task that was to have `planned` samples, and left `gradients` in `.grad`.

        Returns whether these were offered.
        """
        layout, task = self.layout, tally.task
        self.script.require_place()
        rest = [index for index in range(len(layout.format.buckets)) if index not in order]
        for index in order + rest if tally.passes else ():
            self._show(index)
        self._shown.clear()
        if self.guesses(batch):
            return False
        skipped = tally.skipped()
        offers, first = self.wants(tally) and bool(tally.counted or skipped), task.round == 0
        parts, changed = tally.parts(gradients) if offers else ([], False)
        buffers = self._pack_buffers() if offers and first and layout.syncs_buffers else Packed(None)
        self._packed = buffers if offers and first else self._packed
        self._just_packed = buffers.data is not None and not self.participant.in_lockstep
        # Copied behind the computation, so that the one wait below serves them all.
        recorded = _Recorded(tally) if offers else None
        # A task takes as long as the GPU needs. Waiting also keeps a late host from queueing without end.
        self.stopwatch.await_device()
        (seconds, waited), samples = self.stopwatch.read(), sum(each.samples for each in tally.passes)
        if 0 < samples < planned:
            seconds, samples = seconds * planned / samples, planned
        fingerprint = self._fingerprints.taken if first else None
        checksum, sketch = (None, None) if fingerprint is None else fingerprint.read()
        buffers_before = self.buffers.digest()
        self._reports += offers
        tells_order = offers and (self._reports <= ORDER_STEPS[0] or self._reports % ORDER_STEPS[1] == 0)
        result = Result(
            *(self.step, task.round, task.kind, batch.position, tuple(batch.shapes), samples, seconds),
            can_cover=batch.can_cover,
            attempt=task.attempt,
            repeat=batch.repeat,
            even=self.tasks.even and not batch.predates_lockstep,
            own=self.tasks.own or batch.paired,
            skipped=skipped if offers else None,
            unused=tally.unused(gradients) if offers else (),
            metrics=() if recorded is None else recorded.sums(),
            weighing=tally.weighing() if offers else None,
            buffers=buffers.label,
            buffers_before=buffers_before if offers else None,
            changes=self.replica.side_effects.changes(samples) if offers and first else (),
            generators=self.replica.side_effects.digests() if offers and first else (),
            checksum=checksum,
            sketch=sketch,
            spoiled=spoiled or changed,
            order=tuple(order + rest) if tells_order else (),
            waited=waited,
            loading=self.loading(),
        )
        if arrival := self.talk.take_arrival():
            self.endpoint.tell(Paused(self.step, True, arrival, self.talk.latest()))
        self.endpoint.submit(task, result, Contribution(parts, buffers.data) if offers else None)
        self.replica.task_ended()
        return offers

    def apply(self, batch: Batch, spare: Gradients) -> None:
        """Wait for the step's decision, and set `.grad`. The tensors in `spare` may be reused for that."""
        layout, participant = self.layout, self.participant
        with phase("await decision"):
            decision = self.connection.run(participant.decision(batch.repeat))
        if decision is None:
            layout.set_gradients(list(map(torch.zeros_like, layout.parameters)))
            return
        self._check_place(decision, batch)
        with phase("take gradient"):
            decoded = self.endpoint.gradient(decision, spare)
        if decoded is None:
            layout.set_gradients(list(map(torch.zeros_like, layout.parameters)))
        else:
            gradients: Gradients = list(decoded.gradients)
            for index in range(len(gradients)) if decision.unused is None else decision.unused:
                gradients[index] = None
            layout.set_gradients(gradients)
            if layout.syncs_buffers and decision.buffers is not None:
                own = self._packed if decision.counts(self.rank, 0) else None
                shared = Packed(decoded.buffers, decision.buffers[1])
                self.buffers.step_decided(shared, own, decision.giver == self.rank, self._just_packed)
        self._finish_step(decision, decoded is None, sum(shape.size for shape in batch.shapes))

    def _check_place(self, decision: Decision, batch: Batch) -> None:
        step, (_, epoch, index) = self.step, batch.position
        if (decision.step, decision.position, decision.repeat) != (step, batch.position, batch.repeat):
            raise GradCodeError(
                f"Rank {self.rank} is out of step: it is at step {step}, batch {index} of epoch "
                f"{epoch}, but step {decision.step} was decided on batch {decision.position.batch} of epoch "
                f"{decision.position.epoch}. {SAME_BATCHES}"
            )

    def _perform(self, effect: Effect) -> Any:
        match effect:
            case Save(within_step, at_rest):
                with phase("give snapshot"), self.buffers.as_synced():
                    if self.resume is not None:
                        return self.resume.give(within_step, at_rest)
                    return None if within_step else self.replica.pack(self.replica.state())
            case Read(blob):
                return snapshot.unpack(blob, only="script")
            case Load(blob, is_new):
                with phase("load snapshot"):
                    if is_new and self.resume is not None:
                        self.resume.load(blob)
                    else:
                        self.replica.load(snapshot.unpack(blob), is_new)
                        logger.info("Rank %d rejoined from a snapshot at step %d.", self.rank, self.step)
                self.buffers.replaced()
            case Skip(decision):
                self.endpoint.gradient(decision, [None] * len(self.layout.parameters))
                self._finish_step(decision, lost=True, size=0)
        return None

    def _finish_step(self, decision: Decision, lost: bool, size: int) -> None:
        self.replica.side_effects.adopt(decision)
        self.meters.settle(decision)
        self.replica.boundary = None
        self.script.step_ended(decision.step)
        if self.resume is not None:
            self.resume.step_ended()
        self.replica.last_step = StepInfo(
            self.number, decision.late, decision.error, dict(decision.metrics), decision.skipped
        )
        self.replica.epoch_means.add(decision, size)
        self.endpoint.acknowledge(decision, lost)
        self._fingerprints.decided(bool(decision.skipped))
        self._packed, self._just_packed = None, False
        self.stopwatch.restart()

    def _prepare_buffers(self) -> None:
        layout = self.layout
        self.buffers.begin_step()
        if layout.syncs_buffers and (new := layout.buffers.find_new()) and not self.participant.is_new:
            # The script made them between two steps, as pruning does. DDP syncs them before the forward.
            take_from_rank_0(new, self.group, layout.device)

    def _pack_buffers(self) -> Packed:
        packed, slot = self.layout.buffers.pack(), self.layout.format.slot
        if packed.label[0] > slot.size - slot.buffers_start:
            raise RuntimeError(
                f"The model's buffers have grown to {packed.label[0]:,} bytes, beyond the "
                f"{slot.size - slot.buffers_start:,} that can follow another rank. Run one forward before "
                "wrapping the model, so that they have their size, or turn DDP's buffer sync off."
            )
        return packed

    def _show(self, index: int) -> None:
        if self.wrapper is not None and index not in self._shown:
            self._shown.add(index)
            bucket = HookBucket(self.layout, index, len(self._shown) - 1)
            bucket.write_back(self.wrapper(bucket).wait())


class _Recorded:
    """What `state.record` was given in a task, on its way from the device in one copy."""

    def __init__(self, tally: Tally) -> None:
        self._rows = [
            (name, value, each.weight / len(values))
            for each in tally.passes
            if each.weight
            for name, values in each.values.items()
            for value in values
        ]
        remote = [value for _, value, _ in self._rows if isinstance(value, torch.Tensor) and value.is_cuda]
        stacked = [value.reshape(()).to(remote[0].device, torch.float64) for value in remote]
        self._copied = torch.stack(stacked).to("cpu", non_blocking=True) if remote else torch.empty(0)

    def sums(self) -> tuple[tuple[str, float, float], ...]:
        """Once the device has come this far."""
        copied, sums = iter(self._copied.tolist()), dict[str, tuple[float, float]]()
        for name, value, weight in self._rows:
            number = next(copied) if isinstance(value, torch.Tensor) and value.is_cuda else float(value)
            total, mass = sums.get(name, (0.0, 0.0))
            sums[name] = (total + weight * number, mass + weight)
        return tuple((name, *pair) for name, pair in sums.items())


def _start_monitor(options: Options, life: Life | None) -> Monitor | None:
    """Rank 0's monitor. If it cannot start, every rank raises."""
    monitor = problem = None
    if dist.get_rank(options.group) == 0:
        memory = None if life is None else life.memory.summary
        try:
            monitor = Monitor(options.code, options.host_names, options.log_dir, memory)
        except (ImportError, OSError) as error:
            problem = str(error)
    if problem := gather(problem, options.group)[0]:
        raise ValueError(problem)
    return monitor

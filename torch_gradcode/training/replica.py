"""One rank's way through a step, in either loop: begin, send buckets, report, and apply the decision."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist

from ..exchange.device import mark
from ..exchange.endpoint import Endpoint, GradCodeError
from ..exchange.gradient import Contribution
from ..protocol.guard import SAME_BATCHES
from ..protocol.messages import Checksum, Decision, Loading, Position, Result, Shape, SitsOut
from ..protocol.participant import Task
from ..torch_internals.operations import Counter
from .backward import HookBucket
from .fingerprints import Fingerprints
from .layout import Layout, Packed, take_from_rank_0
from .lockstep import Stopwatch, TalkWatch
from .options import Options
from .readers import Readers
from .rejoin import Rejoiner
from .side_effects import SideEffects
from .tally import Gradients, Tally

ORDER_STEPS = (4, 100)  # The buckets' order is reported in the first few steps, and then every so many.
SMALL_BUFFERS = 1 << 22  # Bytes. Unsynced buffers up to this are copied in each step, in case of a skip.


@dataclass(frozen=True)
class StepInfo:
    """A decided step. It is the same on every rank."""

    step: int
    #: Ranks whose result was dropped or covered.
    late: tuple[int, ...]
    #: The squared distance of the partitions' weights from one, before any rescaling. 0 is exact.
    error: float
    #: The batch means of what `state.record` was given.
    metrics: dict[str, float] = field(default_factory=dict)
    #: How many samples were in passes that `state.skip` left out.
    skipped: int = 0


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


class Replica:
    def __init__(self, endpoint: Endpoint, layout: Layout, options: Options) -> None:
        self.endpoint = endpoint
        self.layout = layout
        self.rejoiner = self._make_rejoiner()
        self.side_effects = SideEffects(layout)
        collectives = Counter()
        self.talk = TalkWatch(endpoint, collectives)
        self.stopwatch = Stopwatch(layout.device, collectives)
        self.readers = Readers(endpoint)
        self.group: dist.ProcessGroup = options.group
        self.last_step: StepInfo | None = None
        #: A hook of the user's around `gradcode_hook`, which expects to see every step's buckets.
        self.wrapper: Callable[[Any], Any] | None = None
        self.on_step: Callable[[], None] = lambda: None
        #: Of the loader that gave the batch in hand.
        self.loading: Callable[[], Loading | None] = lambda: None
        self._fingerprints = Fingerprints(layout, options.check_every)
        #: The buffers before the step in hand, as far as that costs nothing or little.
        self._earlier_buffers = layout.buffers.pack() if layout.syncs_buffers else None
        self._just_packed = False
        self._shown: set[int] = set()
        self._reports = 0

    def begin_step(self, repeat: bool = False) -> None:
        """Between two steps, or for a `repeat` within an optimizer's, where parameters may be displaced."""
        endpoint = self.endpoint
        endpoint.check()
        self.layout.require_unchanged()
        if not repeat:
            self.on_step()
            self.rejoiner.between_steps(final=False)
            self._prepare_buffers()
        if not endpoint.started or self.rejoiner.is_new:
            self.stopwatch.restart()
        self.stopwatch.skip_collectives()
        self._fingerprints.taken = None
        if not repeat and not self.rejoiner.stale:
            self._fingerprints.begin_step(endpoint.step)
        self.side_effects.begin()

    def first_task(self, shape: Shape) -> Task:
        if self.rejoiner.rehearsal is not None:
            return self.endpoint.rehearsed_task(shape)
        return Task("idle") if self.rejoiner.stale else self.endpoint.first_task(shape)

    def end_loop(self) -> None:
        self.rejoiner.between_steps(final=True)
        self.side_effects.reconsider()
        if not self.rejoiner.stale and (fingerprint := self._fingerprints.end_loop()) is not None:
            self.endpoint.tell(Checksum(self.endpoint.step, *fingerprint))

    def mend_buffers(self) -> None:
        """After a skipped pass, whose forward may have spoilt running statistics for good."""
        if self._earlier_buffers is not None:
            self.layout.buffers.mend(self._earlier_buffers)

    def guesses(self, batch: Batch) -> bool:
        """A stale rank cannot know if the others take this gradient too. It neither reports nor waits.

        Nor does a restarted one in a loop that the job is past.
        """
        return self.rejoiner.stale and (batch.repeat or self.rejoiner.rehearsal is not None)

    def wants(self, tally: Tally) -> bool:
        return tally.task.kind == "gradient" and not self.endpoint.decided

    def send_bucket(self, tally: Tally, index: int) -> None:
        """The task's last pass has finished a bucket."""
        self._show(index)
        if not (self.wants(tally) and tally.counted and self.endpoint.overlaps(tally.task)):
            return
        if not tally.sent:
            self.talk.look()
        # NCCL needs one order of calls on all ranks, which a thread beside the pass's own cannot keep.
        if index not in tally.sent and not (self.endpoint.talked and self.layout.device.type == "cuda"):
            self.endpoint.bucket_ready(tally.task, index, tally.send(index))

    def submit(
        self, tally: Tally, batch: Batch, order: list[int], planned: int = 0, spoiled: bool = False
    ) -> bool:
        """Report a task that was to have `planned` samples. Returns whether its gradient was offered."""
        layout, task = self.layout, tally.task
        rest = [index for index in range(len(layout.format.buckets)) if index not in order]
        for index in order + rest if tally.passes else ():
            self._show(index)
        self._shown.clear()
        if self.guesses(batch):
            return False
        skipped = tally.skipped()
        offers, first = self.wants(tally) and bool(tally.counted or skipped), task.round == 0
        parts, changed = tally.parts() if offers else ([], False)
        buffers = self._pack_buffers() if offers and first and layout.syncs_buffers else Packed(None)
        self._just_packed = buffers.data is not None and not self.endpoint.in_lockstep
        # Copied behind the computation, so that the one wait below serves them all.
        recorded = _Recorded(tally) if offers else None
        if (computed := mark(layout.device)) is not None:
            # A task takes as long as the GPU needs. Waiting also keeps a late host from queueing without end.
            computed.synchronize()
        (seconds, waited), samples = self.stopwatch.read(), sum(each.samples for each in tally.passes)
        if 0 < samples < planned:
            seconds, samples = seconds * planned / samples, planned
        fingerprint = self._fingerprints.taken if first else None
        checksum, sketch = (None, None) if fingerprint is None else fingerprint.read()
        self._reports += offers
        tells_order = offers and (self._reports <= ORDER_STEPS[0] or self._reports % ORDER_STEPS[1] == 0)
        result = Result(
            *(
                self.endpoint.step,
                task.round,
                task.kind,
                batch.position,
                tuple(batch.shapes),
                samples,
                seconds,
            ),
            can_cover=batch.can_cover,
            attempt=task.attempt,
            repeat=batch.repeat,
            even=self.endpoint.even and not batch.predates_lockstep,
            own=self.endpoint.own or batch.paired,
            skipped=skipped if offers else None,
            unused=tally.unused() if offers else (),
            metrics=() if recorded is None else recorded.sums(),
            weighing=tally.weighing() if offers else None,
            buffers=buffers.label,
            changes=self.side_effects.changes(len(tally.passes), samples) if offers and first else (),
            checksum=checksum,
            sketch=sketch,
            spoiled=spoiled or changed,
            order=tuple(order + rest) if tells_order else (),
            waited=waited,
            loading=self.loading(),
        )
        self.endpoint.submit(task, result, Contribution(parts, buffers.data) if offers else None)
        self.rejoiner.submitted()
        return offers

    def apply(self, batch: Batch, spare: Gradients) -> None:
        """Wait for the step's decision, and set `.grad`. The tensors in `spare` may be reused for that."""
        layout, endpoint = self.layout, self.endpoint
        if (rehearsal := self.rejoiner.rehearsal) is not None:
            rehearsal.rehearsed = True
        if self.guesses(batch) and not (endpoint.decided and endpoint.decision().repeat):
            layout.set_gradients(list(map(torch.zeros_like, layout.parameters)))
            return
        if self.rejoiner.stale and not batch.repeat:
            reported = endpoint.step
            self.rejoiner.skip_repeats(wait=True)
            if endpoint.step != reported:
                endpoint.tell(SitsOut(endpoint.step))
        decision = endpoint.decision()
        self._check_place(decision, batch)
        decoded = endpoint.gradient(decision, spare)
        if decoded is None:
            layout.set_gradients(list(map(torch.zeros_like, layout.parameters)))
        else:
            gradients: Gradients = list(decoded.gradients)
            for index in range(len(gradients)) if decision.unused is None else decision.unused:
                gradients[index] = None
            layout.set_gradients(gradients)
            if layout.syncs_buffers and decision.buffers is not None:
                self._earlier_buffers = Packed(decoded.buffers, decision.buffers[1])
                layout.buffers.unpack(self._earlier_buffers, self._just_packed)
        self._finish_step(decision, lost=decoded is None)

    def _check_place(self, decision: Decision, batch: Batch) -> None:
        step, (_, epoch, index) = self.endpoint.step, batch.position
        if (decision.step, decision.position, decision.repeat) != (step, batch.position, batch.repeat):
            raise GradCodeError(
                f"Rank {self.endpoint.rank} is out of step: it is at step {step}, batch {index} of epoch "
                f"{epoch}, but step {decision.step} was decided on batch {decision.position[2]} of epoch "
                f"{decision.position[1]}. {SAME_BATCHES}"
            )

    def skip_step(self) -> None:
        decision = self.endpoint.decision()
        self.endpoint.gradient(decision, [None] * len(self.layout.parameters))
        self._finish_step(decision, lost=True)

    def _make_rejoiner(self) -> Rejoiner:
        return Rejoiner(self.endpoint, self.layout, self.skip_step)

    def _finish_step(self, decision: Decision, lost: bool) -> None:
        self.side_effects.adopt(decision)
        self.rejoiner.applied(decision, lost)
        self.endpoint.acknowledge()
        self.last_step = StepInfo(
            decision.step, decision.late, decision.error, dict(decision.metrics), decision.skipped
        )
        self._fingerprints.decided(bool(decision.skipped))
        self._just_packed = False
        self.stopwatch.restart()

    def _prepare_buffers(self) -> None:
        layout = self.layout
        if not layout.syncs_buffers:
            self._earlier_buffers = (
                layout.buffers.pack() if 0 < layout.buffers.size <= SMALL_BUFFERS else None
            )
        elif (new := layout.buffers.find_new()) and not self.rejoiner.is_new:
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

"""A rank on the virtual clock: the training loop's way through a step, with durations for compute."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from ..protocol.allreduce.member import Command, Contribution
from ..protocol.messages import (
    Bye,
    Decision,
    Effort,
    GlobalBatch,
    Kind,
    Message,
    Payload,
    Position,
    Result,
    Segment,
    Shape,
)
from ..protocol.participant import Effect, Participant, Procedure, Until
from ..protocol.policy import is_count, is_seconds
from ..protocol.shares.batch import count
from ..protocol.shares.tasks import Task

T = TypeVar("T")
#: A program yields seconds of work, or a condition to wait for.
Program = Generator[float | Callable[[], object], None, T]
BACKWARD = 2 / 3  # The backward's part of a pass.
BUCKETS = 2  # The first is ready as the backward begins, and the last as it ends.
_CATCH_UP_BATCH = ((0, 0, 2),)  # What the plain loop computes when it has no samples.
#: Seconds for a pass, from the rank, the step, the pass's number in the step, the time, and the samples.
Cost = Callable[[int, int, int, float, tuple[Segment, ...]], float]


@dataclass(frozen=True)
class Workload:
    steps: int
    batch_size: int
    #: Seconds from a decision until its gradient can be applied.
    overhead: float = 0.0
    step_loop: bool = True
    micro_batch_size: int | None = None
    #: Each step's batch, unless that is just `batch_size` samples which any rank can read.
    shapes: Callable[[int], Shape] | None = None

    def shape(self, step: int) -> Shape:
        return Shape(self.batch_size) if self.shapes is None else self.shapes(step)

    def __post_init__(self) -> None:
        counts = {"steps": self.steps, "batch_size": self.batch_size}
        if self.micro_batch_size is not None:
            counts["micro_batch_size"] = self.micro_batch_size
            if not self.step_loop:
                raise ValueError("Only the step loop has micro-batches. Leave out one of the two settings.")
        for name, value in counts.items():
            if not is_count(value):
                raise ValueError(f"{name}={value!r} is not valid: use a whole number, 1 or more.")
        if not is_seconds(self.overhead):
            raise ValueError(f"overhead={self.overhead!r} is not valid: use seconds, 0 or more.")


class Surroundings(Protocol):
    """What a virtual rank needs of the simulation."""

    now: float
    workload: Workload
    cost: Cost
    #: When each step's decoded gradient is in place.
    ready_at: list[float]

    def at(self, time: float, event: Callable[[], None]) -> None: ...

    def to_coordinator(self, rank: int, message: Message, payload: Payload = None) -> None: ...


class VirtualRank:
    def __init__(self, simulation: Surroundings, participant: Participant) -> None:
        self.simulation = simulation
        self.participant = participant
        self.rank = participant.rank
        self.finished_at: float | None = None
        #: Carries out the participant's commands for the all-reduce, if the ranks have one.
        self.command: Callable[[Command], None] = lambda _: None
        self._program = self.script()
        self._condition: Callable[[], object] | None = None
        self._since = 0.0
        self._passes = 0

    def call(self, method: Callable[..., T], *arguments: Any) -> T:
        """Call a method of the participant, and then carry out its commands and send its messages."""
        participant = self.participant
        try:
            return method(*arguments)
        finally:
            while participant.commands:
                self.command(participant.commands.pop(0))
            while participant.outbox:
                self.send(*participant.outbox.pop(0))

    def send(self, message: Message, payload: Payload = None) -> None:
        self.simulation.to_coordinator(self.rank, message, payload)

    def receive(self, message: Message, payload: Payload = None) -> None:
        self.call(self.participant.receive, message, payload)
        self.notify()

    def notify(self) -> None:
        if self._condition is not None and self._condition():
            self.resume()

    def resume(self) -> None:
        """Run up to the next pause."""
        self._condition = None
        for pause in self._program:
            if not callable(pause):
                self.simulation.at(self.simulation.now + pause, self.resume)
                return
            if not pause():
                self._condition = pause
                return

    def run(self, procedure: Procedure[T]) -> Program[T]:
        reply = None
        while True:
            try:
                effect = self.call(procedure.send, reply)
            except StopIteration as end:
                return end.value
            reply = yield from self.perform(effect)

    def perform(self, effect: Effect) -> Program[Any]:
        """Without faults, a rank only ever has to wait."""
        assert isinstance(effect, Until)
        yield effect.condition

    def script(self) -> Program[None]:
        participant = self.participant
        while participant.step < self.simulation.workload.steps:
            yield from self.step(
                Position(0, 0, participant.step), self.simulation.workload.shape(participant.step)
            )
        self.finished_at = self.simulation.now
        self.call(participant.close, Bye(f"closed at step {participant.step}"))

    def step(
        self, position: Position, shape: Shape, repeat: bool = False, task: Task | None = None
    ) -> Program[None]:
        participant, tasks, workload = self.participant, self.participant.tasks, self.simulation.workload
        self._since, self._passes = self.simulation.now, 0
        tasks.limit_passes(shape, workload.micro_batch_size)
        task = task or participant.first_task(shape)
        while not (repeat and participant.stale):
            samples, seconds = yield from self._compute(task)
            batch = GlobalBatch(position, (shape,), repeat, not workload.step_loop, tasks.even, tasks.own)
            effort = Effort(samples, seconds)
            result = Result(participant.step, task.round, task.kind, batch, effort, attempt=task.attempt)
            self.offer(task, tasks.finish(task, result, participant.decided))
            if not workload.step_loop or (cover := (yield from self.run(participant.next_cover()))) is None:
                break
            task, self._since = (
                Task(Kind.GRADIENT, cover.round, cover.segments, cover.attempt),
                self.simulation.now,
            )
        if (decision := (yield from self.run(participant.decision(repeat)))) is not None:
            yield from self.apply(decision, position, repeat)

    def gradient(self, task: Task) -> Any:
        """What stands for one of the task's buckets."""
        return task

    def offer(self, task: Task, result: Result) -> None:
        parts = Contribution([self.gradient(task)] * BUCKETS) if result.kind is Kind.GRADIENT else None
        self.call(self.participant.offer, result, parts)

    def apply(self, decision: Decision, position: Position, repeat: bool) -> Program[None]:
        if (wait := self.simulation.ready_at[decision.step] - self.simulation.now) > 0:
            yield wait
        self.call(self.participant.advance, False)

    def _compute(self, task: Task) -> Program[tuple[int, float]]:
        """Run the task's passes. Gives its samples and seconds, scaled up if it was cut short."""
        participant, planned, done = self.participant, count(task.segments), 0
        if step_loop := self.simulation.workload.step_loop:
            passes = [
                segments for segments, _ in participant.tasks.passes(task.segments, participant.tasks.limit)
            ]
        for segments in passes if step_loop else [task.segments]:
            if step_loop and participant.decided:
                break
            done, seconds = done + count(segments), self._pass(segments or _CATCH_UP_BATCH)
            if participant.member is not None and done == planned > 0 and task[:2] == (Kind.GRADIENT, 0):
                yield (1 - BACKWARD) * seconds
                if not participant.decided:
                    self.call(participant.stage, 0, self.gradient(task))
                seconds *= BACKWARD
            yield seconds
        seconds = self.simulation.now - self._since
        return (planned, seconds * planned / done) if done else (0, seconds)

    def _pass(self, segments: tuple[Segment, ...]) -> float:
        self._passes += 1
        simulation = self.simulation
        return simulation.cost(self.rank, self.participant.step, self._passes - 1, simulation.now, segments)

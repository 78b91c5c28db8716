"""A rank on the virtual clock: the training loop's way through a step, with durations for compute."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from ..protocol.messages import Applied, Bye, Decision, FromRank, Result, Segment, Shape, Start, ToRank
from ..protocol.participant import Participant, Task
from ..protocol.policy import is_count, is_seconds
from ..protocol.shares.batch import count

#: Seconds of work, or a condition to wait for.
Pause = float | Callable[[], object]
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
        return self.batch_size if self.shapes is None else self.shapes(step)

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

    def to_coordinator(self, rank: int, message: FromRank) -> None: ...


class VirtualRank:
    def __init__(self, simulation: Surroundings, participant: Participant) -> None:
        self.simulation = simulation
        self.participant = participant
        self.rank = participant.rank
        self.finished_at: float | None = None
        self._program = self._train()
        self._condition: Callable[[], object] | None = None
        self._since = 0.0
        self._passes = 0

    def send(self, message: FromRank) -> None:
        self.simulation.to_coordinator(self.rank, message)

    def receive(self, message: ToRank) -> None:
        self.participant.receive(message)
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

    def offer(self, task: Task, result: Result) -> None:
        self.send(result)

    def last_pass(self, task: Task, seconds: float) -> Iterator[Pause]:
        """The pass whose backward completes the task's gradient."""
        yield seconds

    def between_steps(self, final: bool) -> Iterator[Pause]:
        """Where snapshots change hands. A rank that tracks nothing has nothing to do here."""
        return iter(())

    def apply(self, decision: Decision) -> Iterator[Pause]:
        if (wait := self.simulation.ready_at[decision.step] - self.simulation.now) > 0:
            yield wait

    def _train(self) -> Iterator[Pause]:
        participant, workload = self.participant, self.simulation.workload
        self.send(Start(participant.step))
        while participant.step < workload.steps:
            self._since, self._passes = self.simulation.now, 0
            yield from self.between_steps(final=False)
            shape = workload.shape(participant.step)
            participant.limit = participant.pass_limit(shape, workload.micro_batch_size)
            task = participant.first_task(shape)
            while True:
                yield from self._compute(task)
                yield lambda: participant.decided or participant.covers
                if participant.decided:
                    break
                cover = participant.covers.popleft()
                task, self._since = (
                    Task("gradient", cover.round, cover.segments, cover.attempt),
                    self.simulation.now,
                )
            yield from self.apply(participant.decisions[0])
            self.send(Applied(participant.advance().step))
        yield from self.between_steps(final=True)
        self.finished_at = self.simulation.now
        self.send(Bye(f"closed at step {participant.step}"))

    def _compute(self, task: Task) -> Iterator[Pause]:
        participant, workload = self.participant, self.simulation.workload
        planned, done = count(task.segments), 0
        if workload.step_loop:
            for segments, _ in participant.passes(task.segments, participant.limit):
                if participant.decided:
                    break
                done += count(segments)
                if done < planned:
                    yield self._pass(segments)
                else:
                    yield from self.last_pass(task, self._pass(segments))
        else:
            done = planned
            yield from self.last_pass(task, self._pass(task.segments or _CATCH_UP_BATCH))
        seconds = self.simulation.now - self._since
        result = Result(
            step=participant.step,
            round=task.round,
            kind=task.kind,
            position=(0, 0, participant.step),
            shapes=(workload.shape(participant.step),),
            samples=planned if done else 0,
            seconds=seconds * planned / done if done else seconds,
            can_cover=workload.step_loop,
            attempt=task.attempt,
        )
        self.offer(task, participant.finish(task, result))

    def _pass(self, segments: tuple[Segment, ...]) -> float:
        self._passes += 1
        simulation = self.simulation
        return simulation.cost(self.rank, self.participant.step, self._passes - 1, simulation.now, segments)

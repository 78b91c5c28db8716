"""All that training sees of the other ranks: tasks and gradients come in, buckets and results go out."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch

from ..protocol.links import MAX_ECHO_BYTES
from ..protocol.messages import (
    Applied,
    Chunk,
    Decision,
    Echo,
    Fetch,
    Message,
    ProtocolError,
    Result,
    Segment,
    Shape,
    Snapshot,
    Start,
    Stop,
    Talks,
    ToRank,
)
from ..protocol.participant import Participant, Task
from ..protocol.segments import count, cut, total
from ..protocol.shares import Placement
from ..torch_internals.tensors import scale_each
from .connection import Connection
from .connection import GradCodeError as GradCodeError
from .gradient import Contribution, Decoded, Part
from .link import bounded_target
from .peer import Peer
from .route import Route

ROOMY_BACKLOG = 8  # Steps. In a smaller backlog, each slot is wanted back at once.


class Supply(Protocol):
    """A rank's own stream, which may have fewer samples than a task asks for."""

    def claim(self, count: int, skip: int | None) -> int: ...

    def stock(self, computed: int) -> int | None: ...

    def settle(self, decision: Decision) -> None: ...


class Endpoint:
    def __init__(
        self, participant: Participant, peer: Peer, connection: Connection, route: Route, snapshot_limit: int
    ) -> None:
        self.rank = participant.rank
        self.snapshot_limit = snapshot_limit
        #: Whether this rank has told rank 0 where its run begins.
        self.started = False
        #: Whether some pass has talked to other ranks.
        self.talked = False
        #: Of the loader that gave the batch in hand.
        self.supply: Supply | None = None
        self._participant = participant
        self._peer = peer
        self._connection = connection
        self._route = route
        #: Snapshots by `final`: their step, and their bytes unless there was none to be had.
        self._snapshots: dict[bool, tuple[int, memoryview | None]] = {}
        connection.start(self._target, self._handle, self._on_loss)

    # Where this rank stands.

    @property
    def step(self) -> int:
        """The step that this rank applies next."""
        return self._participant.step

    @step.setter
    def step(self, step: int) -> None:
        self._participant.step = step

    @property
    def decided(self) -> bool:
        return self._participant.decided

    @property
    def stopped(self) -> Stop | None:
        return self._participant.stopped

    @property
    def placement(self) -> Placement:
        return self._participant.placement

    @property
    def even(self) -> bool:
        """Whether this step's shares are those of lockstep."""
        return self._participant.even

    @property
    def own(self) -> bool:
        """Whether every rank runs its own share in this step, whatever was allotted."""
        return self._participant.own

    @own.setter
    def own(self, own: bool) -> None:
        self._participant.own = own

    @property
    def runs_own_share(self) -> bool:
        return self._participant.runs_own_share

    @property
    def in_lockstep(self) -> bool:
        """Whether this rank must run as many passes as the others in this step."""
        return self._participant.step >= self._participant.lockstep_from

    def use_even_shares(self) -> None:
        with self._connection.lock:
            self._participant.use_even_shares()

    def check(self) -> None:
        """Raise if training has been stopped."""
        self._connection.check()

    def watch(self, look: Callable[[], None]) -> None:
        """Have `look` called now and then from another thread."""
        self._connection.watch = look

    # What to compute.

    def first_task(self, shape: Shape) -> Task:
        with self._connection.lock:
            task = self._participant.first_task(shape)
        return self._supplied(task, None)

    def rehearsed_task(self, shape: Shape) -> Task:
        """A pass of the usual kind, whose gradient nobody wants."""
        return self._supplied(Task("probe", 0, self.placement.probe(self.rank, shape, total(shape))), None)

    def usual_share(self, shape: Shape) -> tuple[Segment, ...]:
        """This rank's share on a healthy cluster."""
        return self._participant.usual_share(shape)

    def forecast(self, shape: Shape, batches: int) -> tuple[Segment, ...]:
        """The best guess at this rank's first task, so many batches after the one in hand."""
        with self._connection.lock:
            return self._participant.forecast(shape, batches)

    def outlook(self) -> object:
        """Changes whenever forecasts may have."""
        with self._connection.lock:
            return self._participant.outlook

    def passes(
        self, segments: tuple[Segment, ...], limit: int | None, at_least: int = 1
    ) -> list[tuple[tuple[Segment, ...], float]]:
        return self._participant.passes(segments, limit, at_least)

    def pass_limit(self, shape: Shape, micro: int | None, begins: bool = False) -> int | None:
        """The most samples in a pass of the step loop. With `begins`, that step is the one in hand."""
        limit = self._participant.pass_limit(shape, micro)
        if begins:
            self._participant.limit = limit
        return limit

    def common_passes(self, shape: Shape, limit: int | None) -> int:
        return self._participant.common_passes(shape, limit)

    def next_cover(self, unless: Callable[[], bool]) -> Task | None:
        """Wait for a further task in this step. None once the step is decided, or `unless` holds."""
        participant = self._participant
        self._connection.wait(
            lambda: participant.decided or participant.covers or unless(), f"step {self.step}"
        )
        with self._connection.lock:
            if participant.decided or not participant.covers:
                return None
            cover = participant.covers.popleft()
        return self._supplied(Task("gradient", cover.round, cover.segments, cover.attempt), cover.skip)

    # One gradient's way.

    def overlaps(self, task: Task) -> bool:
        """Whether it is worth calling `bucket_ready` during the backward."""
        return self._route.overlaps(task.round)

    def bucket_ready(self, task: Task, bucket: int, part: Part) -> None:
        self.start()
        self._route.stage(self.step, task.round, bucket, part)

    def submit(self, task: Task, result: Result, contribution: Contribution | None) -> None:
        """Report `task` with all its buckets, once the device has computed them."""
        self.start()
        with self._connection.lock:
            result = self._participant.finish(task, result)
        if self.supply is not None:
            result = result._replace(stock=self.supply.stock(result.samples))
        self._offer(result, contribution if result.kind == "gradient" else None)

    def keep_contributions(self) -> None:
        """Call it before a further forward in a step whose gradients have been submitted."""
        self._route.keep_contributions()

    def decision(self) -> Decision:
        """Wait for this step's."""
        self._connection.wait(lambda: self._participant.decided, f"step {self.step}")
        return self._participant.decisions[0]

    def gradient(self, decision: Decision, spare: Sequence[torch.Tensor | None]) -> Decoded | None:
        """None if it has left the backlog. It may be written to the tensors in `spare`."""
        decoded = None if self._participant.gradient_lost else self._route.gradient(decision, spare)
        if decoded is not None and decision.scale != 1:
            scale_each(decoded.storage, decision.scale)
        return decoded

    def acknowledge(self) -> None:
        """This step has been applied."""
        with self._connection.lock:
            decision = self._participant.advance()
            if self._peer.decoded.tick():
                self._peer.decoded.trim(
                    {each.slot for each in self._participant.decisions}, not self._peer.shared
                )
        # While nobody lags, rank 0 has no use for it before this rank's next result.
        awaited = decision.late or decision.donor is not None or self._peer.decoded.count < ROOMY_BACKLOG
        (self._connection.send if awaited else self._connection.postpone)(Applied(decision.step))
        if self.supply is not None:
            self.supply.settle(decision)

    # The rest.

    def start(self) -> None:
        # Not at set-up: a script may look at a batch before it loads its checkpoint.
        if not self.started:
            self.started = True
            self._connection.send(Start(self.step))

    def tell(self, message: Message) -> None:
        self._connection.send(message)

    def report_talk(self, cause: str, light: bool) -> None:
        self.talked = True
        self._connection.send(Talks(self.step, cause, light))

    def give_snapshot(self, blob: memoryview, final: bool) -> None:
        self._connection.send(Snapshot(self.step, final), blob)

    def take_snapshot(self, final: bool) -> tuple[int, memoryview] | None:
        """Wait for the one that was promised or, if `final`, ask for one. Gives the step that it precedes."""
        participant = self._participant
        if final:
            self._connection.send(Fetch(participant.step))
        self._connection.wait(
            lambda: (
                self._snapshot_in_hand(final) or (participant.decided if final else participant.gradient_lost)
            ),
            "a snapshot",
            outlasts_stop=True,
        )
        with self._connection.lock:
            step, blob = self._snapshots.pop(final) if self._snapshot_in_hand(final) else (0, None)
        return None if blob is None else (step, blob)

    def close(self, farewell: Message) -> None:
        self._connection.send(farewell)
        try:
            self._connection.close()
        finally:
            self._route.close()

    def _offer(self, result: Result, contribution: Contribution | None) -> None:
        self._route.offer(result, contribution)

    def _snapshot_in_hand(self, final: bool) -> bool:
        return self._snapshots.get(final, (-1, None))[0] >= self.step

    def _on_loss(self) -> None:
        self._route.halt()

    def _supplied(self, task: Task, skip: int | None) -> Task:
        if self.supply is None:
            return task
        return task._replace(segments=cut(task.segments, [self.supply.claim(count(task.segments), skip)])[0])

    def _target(self, message: Message, length: int) -> memoryview:
        if isinstance(message, Chunk):
            with self._connection.lock:
                return self._peer.decoded.target(message, length)
        limits: dict[type, int] = {Snapshot: self.snapshot_limit, Echo: MAX_ECHO_BYTES}
        return bounded_target(length, limits.get(type(message), 0))

    def _handle(self, message: Message, payload: memoryview | None) -> None:
        if isinstance(message, Snapshot):
            self._snapshots[message.final] = (message.step, payload)
        elif isinstance(message, Echo):
            self._connection.send(message, payload)
        elif isinstance(message, Chunk):
            self._route.receive(message)
        elif isinstance(message, ToRank):
            self._participant.receive(message)
            self._route.receive(message)
        else:
            raise ProtocolError(f"rank 0 sent {type(message).__name__}")

"""All that training sees of the other ranks: tasks and gradients come in, buckets and results go out."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Protocol

import torch

from ..net.connection import Connection
from ..net.connection import GradCodeError as GradCodeError
from ..net.link import Link, bounded_target
from ..protocol.allreduce.probes import MAX_ECHO_BYTES
from ..protocol.messages import (
    CLOSING,
    Answer,
    Applied,
    Call,
    Chunk,
    Decision,
    Decline,
    Detach,
    Down,
    Echo,
    Fetch,
    Give,
    Handover,
    Hello,
    Join,
    Message,
    ProtocolError,
    Result,
    Segment,
    Shape,
    Snapshot,
    Start,
    Stop,
    ToRank,
    UsesCollective,
)
from ..protocol.participant import Participant, Task
from ..protocol.shares.batch import count, cut, total
from ..protocol.shares.placement import Allotment, Placement
from ..torch_internals.tensors import scale_each
from .arena import Peer
from .gradient import Contribution, Decoded, Part
from .route import Route

ROOMY_BACKLOG = 8  # Steps. In a smaller backlog, each slot is wanted back at once.
#: A rank that lacks more decisions than this when rank 0 dies is restarted too.
RECALLED_DECISIONS = 64


class Attendance:
    def __init__(self, connection: Connection) -> None:
        #: The ranks that are dead or on their way back.
        self.down: tuple[int, ...] = ()
        #: Of the latest answer, and whether a rank has died since.
        self.generation = 0
        self.died_since_answer = False
        #: Each is called from the link's thread at each death.
        self.on_death: list[Callable[[], None]] = []
        self._connection = connection
        self._calls: dict[str, Call] = {}
        self._answers: dict[str, Answer] = {}

    def roll_call(self, call: Call, patience: float) -> Answer:
        """Wait until every member has made `call`, or cannot."""
        self._calls[call.group] = call
        self._answers.pop(call.group, None)
        self._connection.send(call)
        self._connection.wait(lambda: call.group in self._answers, "the other ranks", patience=patience)
        return self._answers[call.group]

    @contextlib.contextmanager
    def watching(self, call: Callable[[], None]) -> Iterator[None]:
        """Within this, `call` follows any death since the latest answer."""
        with self._connection.lock:
            self.on_death.append(call)
            if self.died_since_answer:
                call()
        try:
            yield
        finally:
            with self._connection.lock:
                self.on_death.remove(call)

    def await_death(self, seconds: float) -> bool:
        """Whether a rank has died since the latest answer. A backend may notice that before rank 0 does."""
        heard = threading.Event()
        with self.watching(heard.set):
            return heard.wait(seconds)

    def receive(self, message: Answer | Down) -> None:
        if isinstance(message, Down):
            if set(message.ranks).difference(self.down):
                self.note_death()
            self.down = message.ranks
        elif (call := self._calls.get(message.group)) is not None and call.number == message.number:
            self._answers[message.group] = message
            self.generation, self.died_since_answer = message.generation, False

    def note_death(self) -> None:
        if CLOSING not in self._answers:  # After that, ranks simply leave.
            self.died_since_answer = True
            for call in self.on_death:
                call()

    def repeat_calls(self) -> None:
        """To a new rank 0."""
        for call in self._calls.values():
            self._connection.send(call._replace(answered=call.group in self._answers))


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
        self._connection.send(UsesCollective(self.step, cause, light))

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


class Lifeline(Endpoint):
    def __init__(
        self,
        participant: Participant,
        peer: Peer,
        connection: Connection,
        route: Route,
        snapshot_limit: int,
        *,
        is_new: bool,
        reconnect: Callable[[], tuple[Peer, Route]],
    ) -> None:
        """`reconnect` waits for the next rank 0. If `is_new`, this process has yet to get the job's state."""
        self.is_new = is_new
        #: Rank 0's standing request for a snapshot.
        self.request: Give | None = None
        self.attendance = Attendance(connection)
        #: Of the training side: whether its parameters are old, and what it can do while it waits.
        self.is_stale: Callable[[], bool] = lambda: False
        self.errand: Callable[[], Callable[[], None] | None] = lambda: None
        self._reconnect = reconnect
        self._trainer = threading.get_ident()
        self._joined = not is_new
        self._undelivered: deque[Decision | Stop] = deque()
        #: What the next rank 0 must be told, should this one die.
        self._recalled: deque[Decision] = deque(maxlen=RECALLED_DECISIONS)
        self._report: tuple[Result, Contribution | None] | None = None
        self._fetching = False
        self._dealt = Allotment()
        if is_new:
            participant.receive(Detach())
        super().__init__(participant, peer, connection, route, snapshot_limit)
        connection.errand = self._errand
        if is_new:
            self.started = True
            connection.send(Hello())

    @property
    def lost(self) -> bool:
        """Whether rank 0 has died, and its successor has not been reached."""
        return self._connection.lost is not None

    def first_task(self, shape: Shape) -> Task:
        self._dealt = self._participant.allotment
        return super().first_task(shape)

    def acknowledge(self) -> None:
        self._report = None
        self._recalled.append(self._participant.decisions[0])
        super().acknowledge()

    def take_snapshot(self, final: bool) -> tuple[int, memoryview] | None:
        self._fetching = final
        try:
            return super().take_snapshot(final)
        finally:
            self._fetching = False

    def decline(self) -> None:
        self._connection.send(Decline(self.step))

    # For a new process.

    def join(self) -> None:
        """Ask for the job's state, until that is promised."""
        connection, asked = self._connection, None
        self._joined = False
        while not self._joined:
            if asked is not connection.link:
                asked = connection.link
                connection.send(Join(wanted=True))
            connection.wait(partial(self._has_answer, asked), "the job's state")

    def next_snapshot(self, ahead: bool) -> tuple[int, memoryview, bool] | None:
        """Its step, its bytes, and whether it is from outside a loop. None if the promise was withdrawn.

        With `ahead`, the others' collectives need not wait for this rank.
        """
        if ahead:
            self._connection.send(Join(wanted=True, ahead=True))
        participant = self._participant
        self._connection.wait(lambda: self._snapshots or participant.gradient_lost, "a snapshot")
        with self._connection.lock:
            if participant.gradient_lost:
                return None
            step, blob = self._snapshots.pop(final := False not in self._snapshots)
        return None if blob is None else (step, blob, final)

    def jump(self, step: int, allotment: Allotment) -> None:
        """Go on from a snapshot that precedes `step`."""
        with self._connection.lock:
            self._participant.jump(step, allotment)
            self._undelivered = deque(d for d in self._undelivered if isinstance(d, Stop) or d.step >= step)
            self._route.forget_before(step)
        if step:
            self._connection.send(Applied(step - 1))

    def leave(self, step: int) -> None:
        """Take no gradients until the next `join`."""
        with self._connection.lock:
            self._joined = False
            self._restart_at(step)
            self._participant.receive(Detach())
        self._connection.send(Join(wanted=False))

    @property
    def allotment(self) -> Allotment:
        return self._participant.allotment

    def _has_answer(self, asked: Link) -> bool:
        return self._joined or asked is not self._connection.link

    # Messages.

    def _offer(self, result: Result, contribution: Contribution | None) -> None:
        self.is_new = False
        if result.round == 0:
            self._report = (result, contribution)
        super()._offer(result, contribution)

    def _snapshot_in_hand(self, final: bool) -> bool:
        """A rank that a new rank 0 brings forward may find the others in their next loop already."""
        if final and True not in self._snapshots and self._snapshots.get(False, (-1,))[0] == self.step:
            self._snapshots[True] = self._snapshots[False]
        return super()._snapshot_in_hand(final)

    def _handle(self, message: Message, payload: memoryview | None) -> None:
        match message:
            case Handover(step):
                self._joined = True
                self._restart_at(step)
                self._participant.lost_until = step
            case Give():
                self.request = message
            case Answer() | Down():
                self.attendance.receive(message)
            case Decision() | Stop(urgent=False):
                self._route.receive(message)
                if isinstance(message, Stop) or (self._joined and message.step >= self.step):
                    self._undelivered.append(message)
            case Detach():
                self._deliver(everything=True)
                super()._handle(message, payload)
            case _:
                super()._handle(message, payload)
        if isinstance(message, Decision | Chunk | Stop):
            self._deliver()

    def _deliver(self, everything: bool = False) -> None:
        """A step counts as decided only with its whole gradient here. Until then it can be decided again."""
        participant, waiting = self._participant, self._undelivered
        while waiting and (
            everything
            or isinstance(first := waiting[0], Stop)
            or participant.has_lost(first.step)
            or self._route.has_gradient(first)
        ):
            participant.receive(waiting.popleft())

    def _restart_at(self, step: int) -> None:
        self._participant.restart_at(step)
        self._route.receive(Detach())
        self._undelivered.clear()
        self._snapshots.clear()

    def _on_loss(self) -> None:
        super()._on_loss()
        self.attendance.note_death()
        participant = self._participant
        for stop in [each for each in self._undelivered if isinstance(each, Stop)]:
            participant.receive(stop)
        self._undelivered.clear()
        participant.covers.clear()
        owed = any(self.rank in decision.rejoin for decision in participant.decisions)
        if (self.is_new or owed or self.is_stale()) and not self._snapshots:
            participant.receive(Detach())

    def _errand(self) -> Callable[[], None] | None:
        if threading.get_ident() != self._trainer:
            return None
        if self.lost:
            return self._mend if self.is_new or not (self.decided or self.talked) else None
        return self.errand()

    def _mend(self) -> None:
        """Wait for the next rank 0, and tell it all that the last one knew of this rank."""
        participant, connection = self._participant, self._connection
        self._route.close()
        self._peer, self._route = self._reconnect()
        self.request = None
        stale = self.is_stale() or participant.gradient_lost
        if stale:
            participant.receive(Detach())
        if self.is_new:
            self._joined = False
            self._restart_at(self.step)
        connection.relink(self._peer.link)
        for decision in () if self.is_new else self._recalled:
            connection.send(decision)
        allotments = (*participant.allotment, *self._dealt)
        connection.send(Hello() if self.is_new else Hello(self.step, stale, self.attendance.down, allotments))
        self.attendance.repeat_calls()
        if self._fetching:
            connection.send(Fetch(self.step))
        if self._report is not None:
            self._route.offer(*self._report)

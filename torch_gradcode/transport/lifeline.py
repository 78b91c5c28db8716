"""The endpoint under `supervise`: it outlives rank 0, and carries a new process into the job."""

import threading
from collections import deque
from collections.abc import Callable
from functools import partial

from ..protocol.messages import Applied, Chunk, Decision, Detach, Fetch, Message, Result, Shape, Stop
from ..protocol.participant import Participant, Task
from ..protocol.restart_messages import Answer, Decline, Down, Give, Handover, Hello, Join
from ..protocol.shares import Allotment
from .attendance import Attendance
from .connection import Connection
from .endpoint import Endpoint
from .gradient import Contribution
from .link import Link
from .peer import Peer
from .route import Route

#: A rank that lacks more decisions than this when rank 0 dies is restarted too.
RECALLED_DECISIONS = 64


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

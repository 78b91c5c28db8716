"""Driving a rank's participant: a thread keeps its link moving, and the caller runs its procedures."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

from ..net import wire
from ..net.link import FLUSH_SECONDS, Link, Poller
from ..protocol.allreduce.member import Command
from ..protocol.messages import Message, Payload
from ..protocol.participant import Effect, Participant, Procedure, Reconnect, Until

MARGIN_SECONDS = 5.0  # Rank 0 acts on `timeout` first, since it can name the cause.
WATCH_SECONDS = 0.5
T = TypeVar("T")


class Training(Protocol):
    """The side that has the training state."""

    def perform(self, effect: Effect) -> Any:
        """On the thread that runs the procedure."""

    def watch(self) -> None:
        """Now and then from the link's thread, for what a blocked training thread cannot notice."""


class Carrier(Protocol):
    """The route over which gradients travel while one link lasts."""

    def target(self, message: Message, length: int) -> memoryview:
        """Where a message's payload goes."""

    def perform(self, command: Command) -> None:
        """With the lock held."""

    def heartbeat(self) -> None:
        """From the link's thread, at least every `WATCH_SECONDS` unless something blocks that thread."""


class Connection:
    def __init__(
        self,
        participant: Participant,
        timeout: float,
        snapshot_limit: int,
        training: Training,
        reconnect: Callable[[], None],
        on_death: Callable[[], None] | None,
    ) -> None:
        """`on_death` is called from the link's thread whenever some rank has died."""
        self.participant, self.snapshot_limit = participant, snapshot_limit
        #: Guards the participant and all else that messages change.
        #: It is not entered through the Condition, whose `__enter__` leaves it held after a Ctrl-C.
        self.lock = threading.RLock()
        self._training, self._reconnect = training, reconnect
        self._on_death = [] if on_death is None else [on_death]
        self._timeout = timeout
        self._news = threading.Condition(self.lock)
        self._failure: Exception | None = None
        self._closing = False
        self._deaths = 0

    def open(self, link: Link, carrier: Carrier) -> None:
        """The first, or the next once the last is lost."""
        if self.participant.lost:
            self._thread.join()
            self._poller.close()
        self.link, self._carrier = link, carrier
        self._poller: Poller = Poller()
        self._poller.add(link, 0)
        self._thread: threading.Thread = threading.Thread(target=self._run, name="gradcode-link", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing = True
        self._poller.wake()
        self._thread.join(self._timeout)
        self._poller.close()

    def call(self, method: Callable[..., T], *arguments: Any) -> T:
        """Of the participant. Then does what that has asked for."""
        participant = self.participant
        with self.lock:
            try:
                return method(*arguments)
            finally:
                while participant.commands:
                    self._carrier.perform(participant.commands.pop(0))
                while participant.outbox:
                    self.send(*participant.outbox[0])
                    # Only now: after a Ctrl-C, a repeat does no harm, but a gap would.
                    del participant.outbox[0]

    def send(self, message: Message, payload: Payload = None) -> None:
        """From any thread."""
        if payload is not None:
            self.link.queue(message, payload)
        elif self.link.write(wire.encode(message)):
            return
        self._poller.wake()

    def fail(self, error: Exception) -> None:
        """Have the training thread raise an error of one of the package's threads."""
        with self.lock:
            self._failure = self._failure or error
            self._news.notify_all()

    def check(self) -> None:
        """Raise if training has been stopped."""
        if self._failure is not None:
            raise self._failure
        self.participant.check()

    def run(self, procedure: Procedure[T], patience: float | None = None) -> T:
        """Call it without the lock. `patience` takes the place of the job's timeout."""
        reply = None
        try:
            while True:
                try:
                    effect = self.call(procedure.send, reply)
                except StopIteration as end:
                    return end.value
                match effect:
                    case Until():
                        self.wait(effect, patience)
                    case Reconnect():
                        self._reconnect()
                reply = None if isinstance(effect, Until | Reconnect) else self._training.perform(effect)
        finally:
            procedure.close()

    def wait(self, until: Until, patience: float | None = None) -> None:
        """Raises if the condition never can hold, or rank 0 is silent for too long."""
        participant, timeout = self.participant, patience or self._timeout
        silent, moved = 0.0, self.link.bytes_moved
        while True:
            with self.lock:
                self.check()
                if until.condition():
                    return
                if (procedure := participant.meanwhile(until)) is None:
                    if silent > timeout + min(MARGIN_SECONDS, timeout):
                        raise participant.silence(until, timeout)
                    # Counting slices leaves out any time that this process itself was frozen.
                    silent += 0.0 if self._news.wait(0.25) else 0.25
            if procedure is not None:
                self.run(procedure)
            if moved != self.link.bytes_moved:
                silent, moved = 0.0, self.link.bytes_moved

    @contextlib.contextmanager
    def watching_deaths(self, call: Callable[[], None]) -> Iterator[None]:
        """Within this, `call` follows any death since the latest roll call."""
        with self.lock:
            self._on_death.append(call)
            if self.participant.attendance.died_since_answer:
                call()
        try:
            yield
        finally:
            with self.lock:
                self._on_death.remove(call)

    def await_death(self, seconds: float) -> bool:
        """Whether a rank has died since the latest roll call. A backend may notice before rank 0 does."""
        heard = threading.Event()
        with self.watching_deaths(heard.set):
            return heard.wait(seconds)

    def _tell(self, method: Callable[..., None], *arguments: Any) -> None:
        with self.lock:
            self.call(method, *arguments)
            if self._deaths != (deaths := self.participant.attendance.deaths):
                self._deaths = deaths
                for call in self._on_death:
                    call()
            self._news.notify_all()

    def _run(self) -> None:
        link, carrier, participant = self.link, self._carrier, self.participant
        moved, until = -1, math.inf
        try:
            while time.monotonic() < until:
                carrier.heartbeat()
                if self._poller.poll(FLUSH_SECONDS if self._closing else WATCH_SECONDS):
                    for message, payload in link.receive(carrier.target):
                        self._tell(participant.receive, message, payload)
                else:
                    self.call(participant.idle)
                if not self._closing:
                    self._training.watch()
                if self._closing and moved != link.bytes_moved:
                    moved, until = link.bytes_moved, time.monotonic() + FLUSH_SECONDS
                if self._closing and not link.backed_up:
                    link.hang_up()
        except Exception as error:
            link.hang_up()
            how = str(error) if isinstance(error, EOFError) else f"{type(error).__name__}: {error}"
            self._tell(participant.link_lost, how)

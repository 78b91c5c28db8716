"""Driving a rank's participant: a thread keeps its link moving, and the caller runs its procedures."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ..net import wire
from ..net.link import FLUSH_SECONDS, Link, Poller, Sink
from ..protocol.allreduce.member import Command
from ..protocol.messages import Message, Payload
from ..protocol.participant import Effect, Participant, Procedure, Reconnect, Until

MARGIN_SECONDS = 5.0  # Rank 0 acts on `timeout` first, since it can name the cause.
WATCH_SECONDS = 0.5
T = TypeVar("T")


class Connection:
    #: From the endpoint: where payloads go, the route's part, and waiting for the next rank 0.
    sink: Sink
    command: Callable[[Command], None]
    reconnect: Callable[[], None]
    #: From the training side, which has the state.
    perform: Callable[[Effect], Any]

    def __init__(self, participant: Participant, timeout: float) -> None:
        self.participant = participant
        #: Guards the participant and all else that messages change.
        #: It is not entered through the Condition, whose `__enter__` leaves it held after a Ctrl-C.
        self.lock = threading.RLock()
        #: Called now and then from the thread, for what a blocked training thread cannot notice.
        self.watch: Callable[[], None] | None = None
        #: Called from the thread at least every `WATCH_SECONDS`, unless something blocks it.
        self.heartbeat: Callable[[], None] = lambda: None
        #: Each is called from the thread when some rank has died.
        self.on_death: list[Callable[[], None]] = []
        self._timeout = timeout
        self._news = threading.Condition(self.lock)
        self._failure: Exception | None = None
        self._closing = False
        self._deaths = 0

    def open(self, link: Link) -> None:
        """The first, or the next once the last is lost."""
        if self.participant.lost:
            self._thread.join()
            self._poller.close()
        self.link = link
        self._poller: Poller = Poller()
        self._poller.add(link, 0)
        self._thread: threading.Thread = threading.Thread(target=self._run, name="gradcode-link", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing, self.watch = True, None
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
                    self.command(participant.commands.pop(0))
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
                        self.reconnect()
                reply = None if isinstance(effect, Until | Reconnect) else self.perform(effect)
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
            self.on_death.append(call)
            if self.participant.attendance.died_since_answer:
                call()
        try:
            yield
        finally:
            with self.lock:
                self.on_death.remove(call)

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
                for call in self.on_death:
                    call()
            self._news.notify_all()

    def _run(self) -> None:
        link, participant = self.link, self.participant
        moved, until = -1, math.inf
        try:
            while time.monotonic() < until:
                self.heartbeat()
                if self._poller.poll(FLUSH_SECONDS if self._closing else WATCH_SECONDS):
                    for message, payload in link.receive(self.sink):
                        self._tell(participant.receive, message, payload)
                else:
                    self.call(participant.idle)
                if (watch := self.watch) is not None:
                    watch()
                if self._closing and moved != link.bytes_moved:
                    moved, until = link.bytes_moved, time.monotonic() + FLUSH_SECONDS
                if self._closing and not link.backed_up:
                    link.hang_up()
        except Exception as error:
            link.hang_up()
            how = str(error) if isinstance(error, EOFError) else f"{type(error).__name__}: {error}"
            self._tell(participant.link_lost, how)

"""Driving a rank's participant: a thread keeps its link moving, and the caller runs its procedures."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

from ..net import wire
from ..net.link import FLUSH_SECONDS, Link, Poller
from ..protocol.allreduce.member import Command, Contribution
from ..protocol.messages import Heartbeat, Journaled, Message, Payload, Result
from ..protocol.participant import Effect, OfferAgain, Participant, Procedure, Until
from ..protocol.seat import Ballot
from .shards import ShardExchange

#: A rank waits this much longer than `timeout`, so that the coordinator, which can name the cause, acts
#: first.
MARGIN_SECONDS = 5.0
WATCH_SECONDS = 0.5
T = TypeVar("T")


class Training(Protocol):
    """What a connection needs of the training layer."""

    def perform(self, effect: Effect) -> Any:
        """Carry out an effect. This is called on the thread that runs the procedure."""

    def watch(self) -> None:
        """Check for what a blocked training thread cannot notice. The link's thread calls it regularly."""


class LinkRoute(Protocol):
    """The route over which gradients travel while one link lasts."""

    def target(self, message: Message, length: int) -> memoryview:
        """The memory into which a message's payload is read."""

    def perform(self, command: Command) -> None:
        """Carry out a command of the participant. The connection's lock is held."""

    def upload(self, result: Result, contribution: Contribution | None) -> None:
        """Hand over a task's gradient before `result` is reported. The connection's lock is not held."""

    def heartbeat(self) -> None:
        """The link's thread calls this at least every `WATCH_SECONDS`, unless that thread is blocked."""


class RestartHooks(Protocol):
    """What a supervised process does, beyond the protocol, so that ranks can be restarted."""

    def keep_ballot(self, ballot: Ballot) -> None:
        """Store this rank's vote where its next process finds it, before the vote is sent."""

    def keep_entry(self, entry: Journaled, result: Payload) -> None:
        """Store another rank's journal entry."""

    def rank_died(self) -> None:
        """Some rank has died, or the link has ended."""


class Connection:
    def __init__(
        self,
        participant: Participant,
        timeout: float,
        snapshot_limit: int,
        training: Training,
        restart_hooks: RestartHooks | None,
        shards: ShardExchange | None = None,
    ) -> None:
        self.participant, self.snapshot_limit = participant, snapshot_limit
        #: Guards the participant, and all else that messages change. Code takes this lock directly and not
        #: through `_news`, because a Ctrl-C in a Condition's `__enter__` can leave the lock held.
        self.lock = threading.RLock()
        #: For how long nothing has come over the link, apart from any time that this process was frozen.
        self.silent_seconds = 0.0
        self._training, self._restart_hooks, self._shards = training, restart_hooks, shards
        self._on_death = [] if restart_hooks is None else [restart_hooks.rank_died]
        self._ballot = participant.ballot
        self._thread: threading.Thread | None = None
        #: The reason that was given to `cut`, if the link is to be given up.
        self._cut: str | None = None
        #: A count that rises whenever the link carries anything but heartbeats.
        self._traffic = 0
        self._timeout = timeout
        self._news = threading.Condition(self.lock)
        self._failure: Exception | None = None
        self._closing = False
        self._deaths = 0

    def open(self, link: Link, route: LinkRoute) -> None:
        """Serve the first link, or the next once the last is lost."""
        if self._thread is not None:
            self._thread.join()
            self._poller.close()
        self.link, self._route, self._cut, self.silent_seconds = link, route, None, 0.0
        if self._shards is not None:
            self._shards.new_link()
        self._poller: Poller = Poller()
        self._poller.add(link, 0)
        self._thread = threading.Thread(target=self._run, name="gradcode-link", daemon=True)
        self._thread.start()

    def cut(self, why: str) -> None:
        """Have the link's thread give up the link, as if the coordinator had hung up."""
        self._cut = why
        self._poller.wake()

    def close(self) -> None:
        self._closing = True
        if self._thread is not None:
            self._poller.wake()
            self._thread.join(self._timeout)
            self._poller.close()

    def offer(self, result: Result, contribution: Contribution | None) -> None:
        """Upload a gradient and report it, and start over if another thread opens a new link in between."""
        while True:
            (route := self._route).upload(result, contribution)
            with self.lock:
                if route is self._route:
                    return self.call(self.participant.offer, result, contribution)

    def give_up(self, reason: str) -> None:
        """Tell the participant that no coordinator will come."""
        self._tell(self.participant.give_up, reason)

    def call(self, method: Callable[..., T], *arguments: Any) -> T:
        """Call a method of the participant, and then carry out its commands and send its messages."""
        participant = self.participant
        with self.lock:
            try:
                return method(*arguments)
            finally:
                if participant.ballot is not self._ballot and self._restart_hooks is not None:
                    self._ballot = participant.ballot
                    self._restart_hooks.keep_ballot(self._ballot)
                while participant.commands:
                    self._route.perform(participant.commands.pop(0))
                while participant.outbox:
                    self.send(*participant.outbox[0])
                    # It leaves the outbox only now: after a Ctrl-C a repeat does no harm, but a gap would.
                    del participant.outbox[0]

    def send(self, message: Message, payload: Payload = None) -> None:
        """Send a message to the coordinator, without blocking. Any thread may call this."""
        if self._shards is not None:
            payload = self._shards.hold(message, payload)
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
        """Run a procedure of the participant to its end, and perform its effects.

        The caller must not hold the lock. `patience`, in seconds, takes the place of the job's timeout.
        """
        reply = None
        try:
            while True:
                try:
                    effect = self.call(procedure.send, reply)
                except StopIteration as end:
                    return end.value
                reply = None
                match effect:
                    case Until():
                        self.wait(effect, patience)
                    case OfferAgain(result, contribution):
                        self.offer(result, contribution)
                    case _:
                        reply = self._training.perform(effect)
        finally:
            procedure.close()

    def run_errand(self) -> None:
        """Do what the coordinator has asked of this rank meanwhile, such as giving a snapshot.

        A rank calls this while it waits for its replica's other members, which may be waiting for just that.
        """
        if (procedure := self.call(self.participant.errand, True)) is not None:
            self.run(procedure)

    def wait(self, until: Until, patience: float | None = None) -> None:
        """Wait for a condition. Raises if it never can hold, or if the coordinator is silent for too long."""
        participant, timeout = self.participant, patience or self._timeout
        silent, traffic = 0.0, self._traffic
        while True:
            with self.lock:
                self.check()
                if until.condition():
                    return
                if (procedure := participant.meanwhile(until)) is None:
                    if silent > timeout + min(MARGIN_SECONDS, timeout):
                        raise participant.silence(until, timeout)
                    # Counting short waits leaves out any time in which this process itself was frozen.
                    silent += 0.0 if self._news.wait(0.25) else 0.25
            if procedure is not None:
                self.run(procedure)
            if traffic != self._traffic or participant.seeks_coordinator:  # The search has its own timeout.
                silent, traffic = 0.0, self._traffic

    @contextlib.contextmanager
    def watching_deaths(self, call: Callable[[], None]) -> Iterator[None]:
        """Within this context, run `call` when a rank dies, and at once if one has since the roll call."""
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
        """Whether a rank has died since the latest roll call, or is reported dead within `seconds`.

        A collective's backend may notice a death before the coordinator does.
        """
        heard = threading.Event()
        with self.watching_deaths(heard.set):
            return heard.wait(seconds)

    def _tell(self, method: Callable[..., None], *arguments: Any) -> None:
        """Like `call`, for news from outside. It also runs the callbacks for deaths, and wakes any waits."""
        with self.lock:
            self.call(method, *arguments)
            if self._deaths != (deaths := self.participant.attendance.deaths):
                self._deaths = deaths
                for call in self._on_death:
                    call()
            self._news.notify_all()

    def _serve(self, link: Link, route: LinkRoute) -> None:
        """Wait briefly for input on the link, and pass each message on to the participant."""
        began, moved, beats = time.monotonic(), link.bytes_moved, False
        if self._poller.poll(FLUSH_SECONDS if self._closing else WATCH_SECONDS):
            self.silent_seconds = 0.0
            for message, payload in link.receive(route.target):
                if isinstance(message, Journaled) and self._restart_hooks is not None:
                    self._restart_hooks.keep_entry(message, payload)
                    continue
                if self._shards is not None:
                    if (fetched := self._shards.receive(message, payload, route.target)) is None:
                        continue
                    message, payload = fetched
                beats |= isinstance(message, Heartbeat)
                self._traffic += not isinstance(message, Heartbeat)
                self._tell(self.participant.receive, message, payload)
        else:
            self.silent_seconds += min(WATCH_SECONDS, time.monotonic() - began)
            self.call(self.participant.idle)
        self._traffic += moved != link.bytes_moved and not beats

    def _run(self) -> None:
        link, route, participant = self.link, self._route, self.participant
        moved, until = -1, math.inf
        try:
            while time.monotonic() < until:
                route.heartbeat()
                if self._cut is not None:
                    raise EOFError(self._cut)
                self._serve(link, route)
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

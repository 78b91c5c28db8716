"""A rank's link to rank 0. A thread keeps it moving while the training thread computes."""

import math
import threading
import time
from collections.abc import Callable

from ..protocol.messages import Applied, Message, Result
from ..protocol.participant import Participant
from .link import FLUSH_SECONDS, Link, Poller, Sink

MARGIN_SECONDS = 5.0  # Rank 0 acts on `timeout` first, since it can name the cause.
WATCH_SECONDS = 0.5


class GradCodeError(RuntimeError):
    """Training cannot go on: a lost quorum, an eviction, diverged replicas, or ranks out of step."""


class Connection:
    def __init__(self, link: Link, participant: Participant, timeout: float) -> None:
        self.link = link
        #: Guards the participant and all else that messages change.
        #: It is not entered through the Condition, whose `__enter__` leaves it held after a Ctrl-C.
        self.lock = threading.RLock()
        #: Called now and then from the thread, for what a blocked training thread cannot notice.
        self.watch: Callable[[], None] | None = None
        #: Gives what a waiting thread should do meanwhile, without the lock.
        self.errand: Callable[[], Callable[[], None] | None] = lambda: None
        #: How the link ended.
        self.lost: str | None = None
        self._participant = participant
        self._timeout = timeout
        self._news = threading.Condition(self.lock)
        self._failure: Exception | None = None
        self._closing = False
        self._postponed: list[Applied] = []
        self._poller = Poller()
        self._poller.add(link, 0)

    def start(
        self, sink: Sink, handle: Callable[[Message, memoryview | None], None], on_loss: Callable[[], None]
    ) -> None:
        """`handle` and `on_loss` are called with `lock` held."""
        self._handlers, self._on_loss = (sink, handle, on_loss), on_loss
        self._thread = threading.Thread(
            target=self._run, args=(sink, handle), name="gradcode-link", daemon=True
        )
        self._thread.start()

    def postpone(self, applied: Applied) -> None:
        """A result implies it, and each message costs rank 0. Else it goes with the next, or in a moment."""
        self._postponed[:] = [applied]

    def send(self, message: Message, payload: memoryview | None = None) -> None:
        if (applied := self._take_postponed()) is not None and not isinstance(message, Result):
            self.link.queue(applied)
        self.link.queue(message, payload)
        if not self.link.carries_payload:
            self.link.flush()
        if self.link.backed_up:
            self._poller.wake()

    def fail(self, error: Exception) -> None:
        """Have the training thread raise an error of one of the package's threads."""
        with self.lock:
            self._failure = self._failure or error
            self._news.notify_all()

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure
        stop = self._participant.stopped
        if stop is not None and stop.urgent:
            raise GradCodeError(stop.reason)

    def wait(
        self,
        condition: Callable[[], object],
        what: str,
        outlasts_stop: bool = False,
        patience: float | None = None,
    ) -> None:
        """Block until `condition` holds. Raises if it never can, or rank 0 is silent for too long.

        Call it without the lock. `patience` takes the place of the job's timeout.
        """
        timeout = patience or self._timeout
        silent, moved = 0.0, self.link.bytes_moved
        while True:
            with self.lock:
                self.check()
                if condition():
                    return
                stop = self._participant.stopped
                if stop is not None and (self.lost or not outlasts_stop):
                    raise GradCodeError(stop.reason)
                if (errand := self.errand()) is None:
                    if self.lost or silent > timeout + min(MARGIN_SECONDS, timeout):
                        raise GradCodeError(self._why_not(what, timeout))
                    # Counting slices leaves out any time that this process itself was frozen.
                    silent += 0.0 if self._news.wait(0.25) else 0.25
            if errand is not None:
                errand()
            if moved != self.link.bytes_moved:
                silent, moved = 0.0, self.link.bytes_moved

    def relink(self, link: Link) -> None:
        """Go on over `link`, once the last one is lost."""
        self._thread.join()
        self._poller.close()
        self._postponed.clear()
        self.link, self.lost, self._poller = link, None, Poller()
        self._poller.add(link, 0)
        self.start(*self._handlers)

    def close(self) -> None:
        self._closing, self.watch = True, None
        self._poller.wake()
        self._thread.join(self._timeout)
        self._poller.close()

    def _take_postponed(self) -> Applied | None:
        try:
            return self._postponed.pop()
        except IndexError:
            return None

    def _why_not(self, what: str, timeout: float) -> str:
        rank = self._participant.rank
        if self.lost:
            return (
                f"Rank 0 is gone ({self.lost}) while rank {rank} waited for {what}. See rank 0's output, and "
                "restart from the last checkpoint."
            )
        return (
            f"Rank {rank} waited for {what}, and heard nothing from rank 0 for timeout={timeout:g} s: it is "
            "frozen or cut off. Restart from the last checkpoint."
        )

    def _run(self, sink: Sink, handle: Callable[[Message, memoryview | None], None]) -> None:
        link = self.link
        moved, until = -1, math.inf
        try:
            while time.monotonic() < until:
                if self._poller.poll(FLUSH_SECONDS if self._closing else WATCH_SECONDS):
                    for message, payload in link.receive(sink):
                        with self.lock:
                            handle(message, payload)
                            self._news.notify_all()
                elif (applied := self._take_postponed()) is not None:
                    self.send(applied)
                if (watch := self.watch) is not None:
                    watch()
                if self._closing and moved != link.bytes_moved:
                    moved, until = link.bytes_moved, time.monotonic() + FLUSH_SECONDS
                if self._closing and not link.backed_up:
                    link.hang_up()
        except Exception as error:
            link.hang_up()
            with self.lock:
                self.lost = str(error) if isinstance(error, EOFError) else f"{type(error).__name__}: {error}"
                self._on_loss()
                self._news.notify_all()

"""The decisions that a rank has yet to apply. Each is held back until the rank may apply it."""

import math
from collections import deque

from .messages import Chunk, Commit, Decision, ProtocolError, Stop


class Inbox:
    def __init__(self, restarts: bool, is_new: bool) -> None:
        #: The decisions that may be applied, in order, and the `Stop` that follows them.
        self.ready: deque[Decision] = deque()
        self.stopped: Stop | None = None
        #: The gradients of earlier steps than this have left the backlog.
        self.lost_until = math.inf if is_new else 0
        #: The newest step of which the coordinator has sent any bytes, and how many.
        self.arrived: tuple[int, float] = (-1, 0)
        #: The latest commit of the main rank's script. The main rank's own inbox holds nothing back for it.
        self._commit = Commit(None)
        self._restarts = restarts
        #: Decisions that lack their `Commit` or their whole gradient, and whether that comes in chunks.
        self._held: deque[tuple[Decision, bool]] = deque()
        #: A `Stop` that takes effect once the held decisions have been delivered.
        self._stop: Stop | None = None

    def add(self, decision: Decision, comes_in_chunks: bool) -> None:
        self._held.append((decision, comes_in_chunks))
        self._deliver()

    def chunk_arrived(self, chunk: Chunk) -> None:
        self.arrived = (chunk.step, math.inf if chunk.last else chunk.stop)
        self._deliver()

    def commit(self, commit: Commit) -> None:
        self._commit = commit
        self._deliver()

    def stop(self, stop: Stop) -> None:
        if not (self.stopped and self.stopped.urgent):
            self._stop = stop
            self._deliver()

    def lose_gradients(self, until: float) -> None:
        self.lost_until = until
        self._deliver()

    def discard(self, before: float) -> None:
        self.ready = deque(each for each in self.ready if each.step >= before)
        self._held = deque(each for each in self._held if each[0].step >= before)
        self._deliver()

    def link_lost(self) -> None:
        """The next coordinator decides the held steps anew."""
        self._held.clear()
        self._deliver()

    def linked(self) -> None:
        """Count the bytes of a new link afresh. The decisions that are ready have their whole gradients."""
        self.arrived = (self.ready[-1].step, math.inf) if self.ready else (-1, 0)

    def _deliver(self) -> None:
        while self._held and not self._must_hold(*self._held[0]):
            decision, _ = self._held.popleft()
            if self.ready and decision.step != self.ready[-1].step + 1:
                raise ProtocolError(f"step {decision.step} was decided after {self.ready[-1].step}")
            self.ready.append(decision)
        if self._stop is not None and (self._stop.urgent or not self._held):
            self.stopped, self._stop = self._stop, None

    def _must_hold(self, decision: Decision, comes_in_chunks: bool) -> bool:
        """With restarts, a decision waits for its whole gradient, as no later coordinator has the rest."""
        is_whole = not comes_in_chunks or self.arrived >= (decision.step, math.inf)
        lacks_gradient = self._restarts and decision.step >= self.lost_until and not is_whole
        return lacks_gradient or self._commit.holds(decision)

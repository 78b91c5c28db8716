"""What a new rank 0 learns from the ranks that outlived the old one."""

import math

from .messages import Decision, Hello, Message, Payload

DOUBT_SECONDS = 1.0  # A rank that the others heard to be down may have just come back.


class Succession:
    """The job goes on from the furthest step of any rank that has its true state."""

    def __init__(self, world_size: int, now: float, timeout: float) -> None:
        self._began, self._timeout = now, timeout
        self.hellos: dict[int, Hello] = {}
        #: Ranks that will not be heard with the job's state.
        self.lost: set[int] = set()
        #: What ranks have said since their `Hello`.
        self.postponed: list[tuple[int, Message, Payload]] = []
        self._unheard = set(range(world_size))
        self._decisions: dict[int, Decision] = {}

    def hear(self, rank: int, message: Message, payload: Payload = None) -> None:
        if isinstance(message, Decision):
            self._decisions[message.step] = message._replace(donor=None)
        elif isinstance(message, Hello):
            self.lose(rank)
            self.hellos[rank] = message
            self.lost.update(message.down)
        else:
            self.postponed.append((rank, message, payload))

    def lose(self, rank: int) -> None:
        self.hellos.pop(rank, None)
        self._unheard.discard(rank)
        self.postponed = [each for each in self.postponed if each[0] != rank]

    @property
    def deadline(self) -> float:
        if 0 not in self.hellos:
            return math.inf
        patience = self._timeout if self._unheard - self.lost else DOUBT_SECONDS if self._unheard else 0.0
        return self._began + min(patience, self._timeout)

    def furthest(self) -> Hello | None:
        fresh = [hello for hello in self.hellos.values() if hello.step is not None and not hello.stale]
        return max(fresh, key=lambda hello: hello.step or 0, default=None)

    def missed(self, first: int, stop: int) -> list[Decision] | None:
        """The decisions of these steps. None if any is forgotten."""
        if first > stop or not all(step in self._decisions for step in range(first, stop)):
            return None
        return [self._decisions[step] for step in range(first, stop)]

"""Finding the member that holds up an all-reduce, by asking those that have not finished it."""

import math
from collections import Counter, deque
from collections.abc import Collection

from .actions import Action, Send
from .messages import Ping

PATIENCE = 0.5  # The least time, in seconds, that a process gets to answer.
FIRST_PATIENCE = 3.0  # Before any exchange has shown how busy the links get.
MAX_WIDENING = 8.0
STRIKES = 3  # Answers in a row from a member that has not joined, while others have.


class Pulse:
    def __init__(self, timeout: float, regroup_seconds: float, actions: list[Action]) -> None:
        #: Ranks that stopped answering, or whose device did.
        self.silent: set[int] = set()
        self.wake_at = math.inf
        self._limit = timeout / 4
        #: Waiting less than a regroup takes cannot pay.
        self._least = max(PATIENCE, regroup_seconds)
        self._actions = actions
        self._asked: dict[int, float] = {}
        self._strikes: Counter[int] = Counter()
        self._someone_joined = False
        self._waits: deque[float] = deque(maxlen=8)
        self._widening = 1.0
        self._patience = PATIENCE

    def start(self, grace: float, now: float) -> None:
        """All members should be through soon. A healthy exchange ends before anyone is asked."""
        if self.wake_at == math.inf:
            # An answer queues behind the all-reduce's own bytes.
            busy = 2 * max(self._waits) if self._waits else FIRST_PATIENCE
            seconds = self._widening * max(self._least, busy, grace if grace < math.inf else 0.0)
            self._patience = min(self._limit, seconds)
            self.wake_at = now + self._patience / 2

    def stop(self, waited: float | None = None) -> None:
        """`waited` is how long a step's sum took beyond its computation."""
        self.wake_at, self._someone_joined = math.inf, False
        self._strikes.clear()
        if waited is not None:
            self._waits.append(waited)
            self._widening = max(1.0, self._widening * 0.99)

    def forget(self, rank: int) -> None:
        self.silent.discard(rank)
        self._asked.pop(rank, None)

    def answered(self, rank: int, joined: bool, now: float) -> None:
        asked = self._asked.pop(rank, None)
        if asked is None:
            return
        if rank in self.silent and now < asked + 2 * self._patience:
            self._widening = min(MAX_WIDENING, 2 * self._widening)  # It was only slow to answer.
        self.silent.discard(rank)
        self._someone_joined |= joined
        self._strikes[rank] = 0 if joined or not self._someone_joined else self._strikes[rank] + 1

    def check(self, unfinished: Collection[int], computed: Collection[int], now: float) -> set[int]:
        """The members that have just turned silent. Those that `computed` have a working device."""
        if now < self.wake_at:
            return set()
        found = {
            rank
            for rank in unfinished
            if now >= self._asked.get(rank, math.inf) + self._patience
            or (self._strikes[rank] >= STRIKES and rank not in computed)
        } - {0}  # Its process is this one.
        self.silent |= found
        if ask := set(unfinished).difference(self._asked, found):
            self._asked.update(dict.fromkeys(ask, now))
            self._actions.append(Send(ask, Ping()))
        self.wake_at = now + self._patience
        return found

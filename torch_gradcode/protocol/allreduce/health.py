"""Finding what holds up an all-reduce: a member that is silent, or a slow link.

The all-reduce's own timing cannot show which link is slow, so the coordinator times an echo to each host.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Collection

from ..actions import Action, Notice, Send
from ..messages import Echo, Ping
from ..policy import Fabric
from ..ranks import Event, Reach, Roster, named
from ..step.rounds import OpenStep

PATIENCE = 0.5  # The least time, in seconds, that a process gets to answer.
FIRST_PATIENCE = 3.0  # The time to answer, until an exchange has shown how busy the links get.
#: Each false alarm doubles the time to answer, up to this factor.
MAX_WIDENING = 8.0
#: A member counts as silent after so many answers in a row that it has not joined, while others have.
UNJOINED_ANSWERS = 3
#: The links are timed if a sum outlasts the passes by this part of their time, and by `NOTICEABLE` seconds.
EXPOSED = 0.25
NOTICEABLE = 0.05
SLOWER = 2.5  # A slow link's echo takes this many times the fastest's, and `NOTICEABLE` seconds more.
LINK_GAIN = 1.3  # Leaving a host out may end in its eviction, so it must pay clearly.
STEPS_BETWEEN_SURVEYS = 500
STEPS_BETWEEN_RETRIES = 8
MAX_ECHO_BYTES = 1 << 24


class Pinger:
    """Finds the members that have stopped answering, or whose device has."""

    def __init__(self, timeout: float, regroup_seconds: float, roster: Roster, actions: list[Action]) -> None:
        self._roster = roster
        self.wake_at = math.inf
        self._limit = timeout / 4
        #: Waiting less than a regroup takes cannot pay.
        self._least = max(PATIENCE, regroup_seconds)
        self._actions = actions
        self._asked: dict[int, float] = {}
        self._unjoined_answers: Counter[int] = Counter()
        self._someone_joined = False
        self._waits: deque[float] = deque(maxlen=8)
        self._widening = 1.0
        self._patience = PATIENCE

    def start(self, grace: float, now: float) -> None:
        """Start the clock, as all members should finish soon. A healthy exchange ends before any ping."""
        if self.wake_at == math.inf:
            # An answer queues behind the all-reduce's own bytes.
            busy = 2 * max(self._waits) if self._waits else FIRST_PATIENCE
            seconds = self._widening * max(self._least, busy, grace if grace < math.inf else 0.0)
            self._patience = min(self._limit, seconds)
            self.wake_at = now + self._patience / 2

    def stop(self, waited: float | None = None) -> None:
        """`waited` is how long a step's sum took beyond its computation."""
        self.wake_at, self._someone_joined = math.inf, False
        self._unjoined_answers.clear()
        if waited is not None:
            self._waits.append(waited)
            self._widening = max(1.0, self._widening * 0.99)

    def forget(self, rank: int) -> None:
        self.heard(rank)
        self._asked.pop(rank, None)

    def heard(self, rank: int) -> None:
        if self._roster[rank].reach is Reach.SILENT:
            self._roster.move(rank, Event.REACHED)

    def answered(self, rank: int, joined: bool, now: float) -> None:
        asked = self._asked.pop(rank, None)
        if asked is None:
            return
        if self._roster[rank].reach is Reach.SILENT and now < asked + 2 * self._patience:
            self._widening = min(MAX_WIDENING, 2 * self._widening)  # The rank was only slow to answer.
        self.heard(rank)
        self._someone_joined |= joined
        self._unjoined_answers[rank] = (
            0 if joined or not self._someone_joined else self._unjoined_answers[rank] + 1
        )

    def check(self, unfinished: Collection[int], computed: Collection[int], now: float) -> set[int]:
        """The members that have just turned silent. Those that `computed` have a working device."""
        if now < self.wake_at:
            return set()
        found = {
            rank
            for rank in self._roster.having(Reach.NEAR).intersection(unfinished, self._roster.live)
            if now >= self._asked.get(rank, math.inf) + self._patience
            or (self._unjoined_answers[rank] >= UNJOINED_ANSWERS and rank not in computed)
        } - {self._roster.seat}  # The seat's rank runs this very code, so it is not silent.
        for rank in sorted(found):
            self._roster.move(rank, Event.UNANSWERED)
        if ask := set(unfinished).difference(self._asked, found):
            self._asked.update(dict.fromkeys(ask, now))
            self._actions.append(Send(ask, Ping()))
        self.wake_at = now + self._patience
        return found


def echo_bytes(gradient_bytes: int) -> int:
    return min(max(gradient_bytes // 8, 1 << 16), MAX_ECHO_BYTES)


class Links:
    """Finds the hosts whose links slow the all-reduce. A survey times one echo to each host in turn."""

    def __init__(self, fabric: Fabric, roster: Roster, actions: list[Action]) -> None:
        self.wake_at = math.inf
        self._fabric = fabric
        self._roster = roster
        self._actions = actions
        self._size = echo_bytes(fabric.gradient_bytes)
        self._ranks: defaultdict[str, list[int]] = defaultdict(list)
        for rank, host in enumerate(fabric.hosts):
            self._ranks[host].append(rank)
        #: For each host but the coordinator's, the seconds of its best recent echo.
        self._seconds: dict[str, float] = {}
        self._queue: deque[str] = deque()
        self._repeated: set[str] = set()
        self._sent: dict[str, tuple[int, float]] = {}
        self._number = 0
        self._surveying = False
        #: The step of the last survey, and how long that step had waited.
        self._surveyed = (-math.inf, 0.0)

    def expire(self, now: float) -> None:
        """Stop waiting for an overdue echo. The step may be held, and then `busy` is not called."""
        if now >= self.wake_at:
            self.wake_at = math.inf

    def move(self, rank: int, host: str) -> None:
        if host != (hosts := self._fabric.hosts)[rank]:
            self._ranks[hosts[rank]].remove(rank)
            self._ranks[host].append(rank)
            self._fabric = self._fabric._replace(hosts=(*hosts[:rank], host, *hosts[rank + 1 :]))

    def answered(self, rank: int, number: int, now: float) -> None:
        host = self._fabric.hosts[rank]
        if self._sent.get(host, (None,))[0] != number:
            return
        seconds = now - self._sent.pop(host)[1]
        if self._roster[rank].reach is not Reach.DISTANT:
            self._seconds[host] = min(seconds, self._seconds.get(host, math.inf))
            self.wake_at = math.inf
        elif not self._is_slow(seconds):
            self._seconds[host] = seconds
            for neighbour in sorted(self._roster.having(Reach.DISTANT).intersection(self._ranks[host])):
                self._roster.move(neighbour, Event.REACHED)

    def busy(self, step: OpenStep, members: frozenset[int], waited: float, now: float) -> bool:
        """Whether a survey holds the step up. Poll this once the sum is complete, which took `waited`."""
        if not self._surveying and not self._begin_survey(step, members, waited):
            return False
        if now < self.wake_at < math.inf:
            return True
        if not self._queue:
            # One slow echo may be the scheduler's doing.
            doubtful = {host for host, seconds in self._seconds.items() if self._is_slow(seconds)}
            self._queue.extend(sorted(doubtful - self._repeated))
            self._repeated |= doubtful
        if self._queue:
            self._send(self._queue.popleft(), now)
            self.wake_at = now + max(1.0, waited)
            return True
        self._surveying, self.wake_at = False, math.inf
        self._leave_out(step, members, waited)
        return False

    def retry(self, step: int, now: float) -> None:
        """Time the link of a host that was left out and has caught up."""
        roster = self._roster
        for host in sorted({self._fabric.hosts[rank] for rank in roster.having(Reach.DISTANT)}):
            near = all(step - roster[rank].applied <= 2 for rank in self._ranks[host] if rank in roster.live)
            if near and host not in self._sent and step % STEPS_BETWEEN_RETRIES == 0:
                self._send(host, now)

    def _begin_survey(self, step: OpenStep, members: frozenset[int], waited: float) -> bool:
        if waited < max(NOTICEABLE, EXPOSED * step.duration) or step.policy.grace is None:
            return False
        number, (last, waited_then) = step.first.step, self._surveyed
        hosts = {self._fabric.hosts[rank] for rank in members} - {self._fabric.hosts[self._roster.seat]}
        # A first step's warm-up can hide what a slow link costs.
        pays_now = bool(self._choose(step, members, waited)) and number > last + 1
        if len(hosts) < 2 or not (
            number > last + STEPS_BETWEEN_SURVEYS or waited > 2 * waited_then or pays_now
        ):
            return False
        self._surveying, self._surveyed = True, (number, waited)
        self._queue, self._repeated, self._seconds = deque(sorted(hosts)), set(), {}
        return True

    def _send(self, host: str, now: float) -> None:
        self._number += 1
        self._sent[host] = (self._number, now)
        first = [rank for rank in self._ranks[host] if rank in self._roster.live][:1]
        self._actions.append(Send(first, Echo(self._number, self._size)))

    def _is_slow(self, seconds: float) -> bool:
        fastest = min(self._seconds.values(), default=math.inf)
        return seconds > max(SLOWER * fastest, fastest + NOTICEABLE)

    def _exchange_seconds(self, echo: float, hosts: int) -> float:
        """A ring moves 2(n-1)/n gradients over each link, and an echo its size in each direction."""
        return echo / self._size * self._fabric.gradient_bytes * (hosts - 1) / hosts

    def _choose(self, step: OpenStep, members: frozenset[int], waited: float) -> list[str]:
        """The hosts to leave out: the slowest few, if their links explain the wait and the rest gain."""
        present = {self._fabric.hosts[rank] for rank in members}
        ranked = sorted(sorted(present & self._seconds.keys()), key=self._seconds.__getitem__, reverse=True)
        slow = [host for host in ranked if self._is_slow(self._seconds[host])]
        if not slow or len(slow) == len(ranked):
            return []
        now = step.duration + waited
        predicted = self._exchange_seconds(self._seconds[slow[0]], len(present))
        # If the echo does not explain the wait, the all-reduce takes another network or has another cause.
        if not waited / 3 <= predicted <= 3 * now:
            return []
        best, chosen = now / LINK_GAIN, []
        for count in range(1, len(slow) + 1):
            ranks = {rank for host in slow[:count] for rank in self._ranks[host]}
            if not step.can_spare(ranks | self._roster.having(Reach.DISTANT)):
                break
            more_work = len(members) / len(members - ranks) if step.placement.on_demand else 1.0
            exchange = self._exchange_seconds(self._seconds[ranked[count]], len(present) - count)
            if (seconds := max(step.duration * more_work, exchange)) < best:
                best, chosen = seconds, slow[:count]
        return chosen

    def _leave_out(self, step: OpenStep, members: frozenset[int], waited: float) -> None:
        for host in self._choose(step, members, waited):
            ranks = self._roster.having(Reach.NEAR).intersection(self._ranks[host], self._roster.live)
            for rank in sorted(ranks):
                self._roster.move(rank, Event.SLOW_LINK)
            rate, fastest = (
                16e-6 * self._size / s for s in (self._seconds[host], min(self._seconds.values()))
            )
            self._actions.append(
                Notice(
                    f"The link of {named(ranks)} carries about {rate:.3g} Mbit/s, and the fastest "
                    f"{fastest:.3g}. The others go on without that host, and rank {self._roster.seat} "
                    "sends it the gradients. If it falls max_backlog behind, it is given up. Repair the "
                    "link, or pass grace=None to wait for it."
                )
            )

"""The all-reduce on the virtual clock: each rank's reducer, and the ring between them."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from ..protocol.allreduce.member import Abandon, Command, Exchange, Form, Guessed, Submit
from ..protocol.messages import Began, Own, Ping, Pong, Prepared, Reduced
from .rank import BUCKETS, Surroundings, VirtualRank

LAST_BUCKET = 0.1  # The last bucket's part of an exchange, which no backward is left to hide.


def summed_at(first_bucket: float, last_bucket: float, exchange: float) -> float:
    """When an all-reduce of `exchange` seconds can end, for a rank whose buckets are ready at these times."""
    return max(first_bucket + exchange, last_bucket + LAST_BUCKET * exchange)


class Ring:
    """The all-reduce of one group. It can be used `regroup_seconds` after its last member has come."""

    def __init__(
        self, simulation: Surroundings, members: tuple[int, ...], seconds: float, regroup_seconds: float
    ) -> None:
        self.simulation, self.members, self.seconds = simulation, members, seconds
        self.came: list[VirtualReducer] = []
        self.joined: list[VirtualReducer] = []
        self._regroup_seconds = regroup_seconds
        self._free_at = 0.0

    def come(self, reducer: "VirtualReducer") -> None:
        self.came.append(reducer)
        if len(self.came) == len(self.members):
            self._free_at = self.simulation.now + self._regroup_seconds
            for each in self.came:
                self.simulation.at(self._free_at, each.formed)

    def join(self, reducer: "VirtualReducer") -> None:
        """The reducer has handed over its last bucket."""
        self.joined.append(reducer)
        if len(self.joined) == len(self.members):
            joined, self.joined = self.joined, []
            total, start = self.total(joined), max(self._free_at, *(each.since for each in joined))
            self._free_at = summed_at(start, self.simulation.now, self.seconds)
            for each in joined:
                self.simulation.at(self._free_at, partial(each.finish, total))

    def total(self, joined: list["VirtualReducer"]) -> Any:
        return 0.0


class VirtualReducer:
    """A rank's end of one group."""

    def __init__(self, rank: VirtualRank, form: Form, ring: Ring) -> None:
        self.rank, self.form, self.ring = rank, form, ring
        self.queue: deque[Exchange] = deque()
        self.abandoned = False
        #: Of the first exchange in the queue: when its first bucket left, and what this rank put in.
        self.since = -1.0
        self.own: Own | None = None
        ring.come(self)

    def formed(self) -> None:
        if self.form.in_advance and not self.abandoned:
            self.rank.send(Prepared(self.form.group))

    def progress(self) -> None:
        if not self.queue or self.own is not None:
            return
        exchange, now = self.queue[0], self.ring.simulation.now
        parts = len(exchange.parts) if isinstance(exchange, Guessed) else BUCKETS
        if self.since < 0 and (parts or exchange.released):
            self.since = now
            if isinstance(exchange, Guessed) and parts and 0.0 in exchange.guess.weights:
                self.rank.send(Began(exchange.step))
        if exchange.released:
            self.own = Own.ALL if parts == BUCKETS else Own.PART if parts else Own.NONE
            self.ring.join(self)

    def finish(self, total: Any) -> None:
        if self.abandoned or self.own is None or (member := self.rank.participant.member) is None:
            return
        member.finished(exchange := self.queue.popleft(), total)
        number = 0 if isinstance(exchange, Guessed) else exchange.order.exchange
        self.rank.send(Reduced(exchange.step, self.form.group, number, self.own))
        self.since, self.own = -1.0, None
        self.progress()


class VirtualRoute:
    """Carries out a member's commands. `form` makes a rank's end of a group."""

    def __init__(self, rank: VirtualRank, form: Callable[[VirtualRank, Form], VirtualReducer]) -> None:
        self._rank, self._form = rank, form
        self._reducers: dict[int, VirtualReducer] = {}

    def __call__(self, command: Command) -> None:
        match command:
            case Submit(group, exchange):
                self._reducers[group].queue.extend([exchange] if exchange else ())
                self._reducers[group].progress()
            case Form(group):
                self._reducers[group] = self._form(self._rank, command)
            case Abandon(group):
                self._reducers.pop(group).abandoned = True
            case Ping():
                self._rank.send(Pong(True))

"""A rank's side of the protocol: what it has been told, and what it should compute next."""

import math
from collections import deque
from typing import NamedTuple

from .messages import Cover, Decision, Detach, Lockstep, ProtocolError, Segment, Shape, Stop, ToRank
from .shares import Placement, count, cut, even_sizes


class Task(NamedTuple):
    """The samples that a rank computes for one round of a step."""

    #: "gradient", "probe" or "idle", as in `Result`.
    kind: str
    round: int = 0
    segments: tuple[Segment, ...] = ()
    attempt: int = 0


class Participant:
    def __init__(self, rank: int, placement: Placement) -> None:
        self.rank = rank
        self.placement = placement
        #: The step that this rank applies next.
        self.step = 0
        self.decisions: deque[Decision] = deque()
        self.covers: deque[Cover] = deque()
        self.stopped: Stop | None = None
        #: Who gets no share of this step.
        self.out: tuple[int, ...] = ()
        #: Whether this step's shares are the even ones of lockstep.
        self.even = False
        #: The step from which every rank must run the same number of passes.
        self.lockstep_from: float = math.inf
        #: The gradients of steps before this one are gone.
        self._lost_until: float = 0
        self._rest = False

    @property
    def decided(self) -> bool:
        return bool(self.decisions)

    @property
    def gradient_lost(self) -> bool:
        """Whether this step's gradient left the backlog before this rank came to it."""
        return self.has_lost(self.step)

    def has_lost(self, step: int) -> bool:
        return step < self._lost_until

    def receive(self, message: ToRank) -> None:
        match message:
            case Decision():
                if self.decisions and message.step != self.decisions[-1].step + 1:
                    raise ProtocolError(f"step {message.step} was decided after {self.decisions[-1].step}")
                self.decisions.append(message)
                self.covers.clear()
                if self.rank in message.rejoin:
                    self._lost_until = message.step + 1
            case Cover():
                self.covers.append(message)
            case Lockstep(step):
                self.lockstep_from = min(self.lockstep_from, step)
            case Detach():
                self._lost_until = math.inf
            case Stop():
                self.stopped = message

    def share(self, shape: Shape, out: tuple[int, ...]) -> tuple[Segment, ...]:
        if not self.placement.on_demand:
            return self.placement.block(self.rank, shape)
        return self.placement.plan(shape, out).tasks.get(self.rank, ())

    def usual_share(self, shape: Shape) -> tuple[Segment, ...]:
        """The best guess at this rank's share in the steps to come, if it has one."""
        out = self.decisions[-1].out if self.decisions else self.out
        return self.share(shape, tuple(rank for rank in out if rank != self.rank))

    def first_task(self, shape: Shape) -> Task:
        if self.decided or self.gradient_lost:
            return Task("idle")
        if self.rank not in self.out:
            return Task("gradient", 0, self.share(shape, self.out))
        if self._rest:
            self._rest = False
            return Task("idle")
        # As large as the others' shares, so that the times compare.
        block = self.placement.block(self.rank, shape)
        size = max(self.placement.plan(shape, self.out).loads.values(), default=0)
        return Task("probe", 0, cut(block, [min(size, count(block))])[0])

    def passes(
        self, segments: tuple[Segment, ...], limit: int | None, at_least: int = 1
    ) -> list[tuple[tuple[Segment, ...], float]]:
        """`segments` in passes of at most `limit` samples, each with its one coefficient."""
        groups: dict[float, list[Segment]] = {}
        column = self.placement.code.matrix[:, self.rank]
        for segment in segments:
            groups.setdefault(1.0 if self.placement.on_demand else float(column[segment[0]]), []).append(
                segment
            )
        passes = []
        for coefficient, group in groups.items():
            size = count(group)
            number = min(size, max(at_least, -(-size // limit) if limit else 1))
            passes += [(piece, coefficient) for piece in cut(group, even_sizes(size, number))]
        return passes

    def common_passes(self, shape: Shape, limit: int | None) -> int:
        """How many passes the busiest rank runs. If passes talk to other ranks, all must run as many."""
        if not limit:
            return 1
        return -(-max(self.placement.plan(shape, self.out).loads.values(), default=1) // limit)

    def use_even_shares(self) -> None:
        self.even, self.placement = True, self.placement.even
        self.lockstep_from = min(self.lockstep_from, self.step)

    def finish(self, task: Task) -> str:
        """The kind of `Result` to report for `task`."""
        if task.kind == "probe":
            # A probe that overran makes the next start late. Sitting out one step falls back in line.
            self._rest = self.decided
        return "late" if task.kind == "gradient" and self.decided else task.kind

    def advance(self) -> Decision:
        """The oldest decision has been applied."""
        decision = self.decisions.popleft()
        self.step += 1
        self.out = decision.out
        if decision.lockstep:
            self.use_even_shares()
        return decision

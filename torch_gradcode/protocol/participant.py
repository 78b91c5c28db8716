"""A rank's side of the protocol: what it has been told, and what it should compute next."""

import math
from collections import deque
from typing import NamedTuple

from .messages import Cover, Decision, Detach, Lockstep, ProtocolError, Result, Segment, Shape, Stop, ToRank
from .shares.batch import count, cut, grid_sizes, total
from .shares.placement import Allotment, Placement

#: Each with its one coefficient.
Passes = list[tuple[tuple[Segment, ...], float]]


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
        self._placement = placement
        #: Whether every rank runs its own share in this step, whatever was allotted.
        self.own = False
        #: The step that this rank applies next.
        self.step = 0
        self.decisions: deque[Decision] = deque()
        self.covers: deque[Cover] = deque()
        self.stopped: Stop | None = None
        #: How this step is shared out.
        self.allotment = Allotment()
        #: The most samples in one pass of this step, if they are bound.
        self.limit: int | None = None
        #: Whether this step's shares are the even ones of lockstep.
        self.even = False
        #: The step from which every rank must run the same number of passes.
        self.lockstep_from: float = math.inf
        #: The gradients of steps before this one are gone.
        self.lost_until: float = 0
        #: Whether a share that must be split ends with a full pass. That is the rank's home, which it has
        #: prefetched, and its backward hides the exchange.
        self.ends_large = False
        self._rest = False
        self._announced: tuple[int, tuple[int, ...]] | None = None
        self._batches_a_step = 1
        #: Most tasks are the same as the one before, and each is cut once more for its report.
        self._last_cut: tuple[object, Passes] = (None, [])

    @property
    def placement(self) -> Placement:
        return self._placement.anywhere if self.own else self._placement

    @property
    def runs_own_share(self) -> bool:
        """Whether all ranks have DDP's shares in this step, on purpose or as it happens."""
        return self.own or (self._placement.on_demand and self.allotment == Allotment())

    @property
    def decided(self) -> bool:
        return bool(self.decisions)

    @property
    def gradient_lost(self) -> bool:
        """Whether this step's gradient left the backlog before this rank came to it."""
        return self.has_lost(self.step)

    def has_lost(self, step: int) -> bool:
        return step < self.lost_until

    def receive(self, message: ToRank) -> None:
        match message:
            case Decision():
                if self.decisions and message.step != self.decisions[-1].step + 1:
                    raise ProtocolError(f"step {message.step} was decided after {self.decisions[-1].step}")
                self.decisions.append(message)
                self.covers.clear()
                if self.rank in message.rejoin:
                    self.lost_until = message.step + 1
            case Cover():
                self.covers.append(message)
            case Lockstep(step):
                self.lockstep_from = min(self.lockstep_from, step)
            case Detach():
                self.lost_until = math.inf
            case Stop():
                self.stopped = message

    def share(self, shape: Shape, allotment: Allotment) -> tuple[Segment, ...]:
        if not self.placement.on_demand:
            return self.placement.block(self.rank, shape)
        return self.placement.plan(shape, allotment).tasks.get(self.rank, ())

    def usual_share(self, shape: Shape) -> tuple[Segment, ...]:
        """This rank's share on a healthy cluster."""
        return self.share(shape, Allotment())

    @property
    def outlook(self) -> tuple[Allotment, tuple[int, tuple[int, ...]] | None, bool]:
        """All that `forecast` goes by, besides the steps that are decided."""
        if self.own:
            return Allotment(), None, True
        if self.decisions:
            return Allotment.after(self.decisions[-1]), self.decisions[-1].announced, self.even
        return self.allotment, self._announced, self.even

    def forecast(self, shape: Shape, batches: int) -> tuple[Segment, ...]:
        """The best guess at this rank's first task, so many batches after the one in hand."""
        (allotment, announced, _), steps = self.outlook, batches // self._batches_a_step
        if steps < len(self.decisions):
            return ()
        if announced and self.step + steps >= announced[0] and self.rank not in allotment.out:
            allotment = Allotment(allotment.out, announced[1])
        return self._task(shape, allotment).segments

    def first_task(self, shape: Shape) -> Task:
        if self.decided or self.gradient_lost:
            return Task("idle")
        if self.own:
            return self._task(shape, Allotment())
        if self._rest and self.rank in self.allotment.out:
            self._rest = False
            return Task("idle")
        return self._task(shape, self.allotment)

    def pass_limit(self, shape: Shape, micro: int | None) -> int | None:
        """For the step loop. On demand a share may grow, but a pass must go on fitting in memory."""
        return micro or (self.placement.even_share(shape) if self.placement.on_demand else None)

    def passes(self, segments: tuple[Segment, ...], limit: int | None, at_least: int = 1) -> Passes:
        """`segments` in passes of at most `limit` samples."""
        question, passes = self._last_cut
        if (asked := (segments, limit, at_least, self.placement)) != question:
            passes = self._cut(segments, limit, at_least) if segments else []
            self._last_cut = (asked, passes)
        return passes

    def common_passes(self, shape: Shape, limit: int | None) -> int:
        """How many passes the busiest rank runs. If passes talk to other ranks, all must run as many."""
        if not limit:
            return 1
        allotment = Allotment() if self.own else self.allotment
        return -(-max(self.placement.plan(shape, allotment).loads.values(), default=1) // limit)

    def use_even_shares(self) -> None:
        self.even, self._placement = True, self._placement.even
        self.lockstep_from = min(self.lockstep_from, self.step)

    def finish(self, task: Task, result: Result) -> Result:
        """Complete the report of `task`: whether it is in time, and how much there was to do."""
        if task.kind != "idle":
            # After an overrun, sitting out one step falls back in line, and brings word of what to probe.
            self._rest = self.decided
        self._batches_a_step = len(result.shapes)
        shape, limit = result.shapes[-1], self.limit if result.can_cover else None
        passes = [segments for segments, _ in self.passes(task.segments, limit)]
        work = sum(self.placement.work(shape, segments) for segments in passes)
        if len(result.shapes) > 1:
            passes, work = passes * len(result.shapes), result.samples
        return result._replace(
            kind="late" if task.kind == "gradient" and self.decided else task.kind,
            passes=len(passes),
            work=float(work if result.samples else 0),
            limit=limit or 0,
        )

    def advance(self) -> Decision:
        """The oldest decision has been applied."""
        decision = self.decisions.popleft()
        self.follow(decision)
        return decision

    def follow(self, decision: Decision) -> None:
        """Go on to the step after `decision`."""
        self.step = decision.step + 1
        self.allotment, self._announced = Allotment.after(decision), decision.announced
        if decision.lockstep:
            self.use_even_shares()

    def jump(self, step: int, allotment: Allotment) -> None:
        """Go on from a snapshot that precedes `step`."""
        self.step, self.allotment = step, allotment
        while self.decisions and self.decisions[0].step < step:
            self.decisions.popleft()

    def restart_at(self, step: int) -> None:
        """Forget what rank 0 has ordered so far."""
        self.step = step
        self.decisions.clear()
        self.covers.clear()

    def _task(self, shape: Shape, allotment: Allotment) -> Task:
        if self.rank not in allotment.out:
            return Task("gradient", 0, self.share(shape, allotment))
        size = allotment.loads[self.rank] if allotment.loads else total(shape)
        return Task("probe", 0, self.placement.probe(self.rank, shape, size))

    def _cut(self, segments: tuple[Segment, ...], limit: int | None, at_least: int) -> Passes:
        on_demand, matrix = self.placement.on_demand, self.placement.code.matrix
        groups: dict[float, list[Segment]] = {}
        for segment in segments:
            groups.setdefault(1.0 if on_demand else float(matrix[segment[0], self.rank]), []).append(segment)
        passes = []
        for coefficient, group in groups.items():
            size = count(group)
            number = min(size, max(at_least, -(-size // limit) if limit else 1))
            sizes = grid_sizes(size, number, limit or 1, self.ends_large and on_demand)
            passes += [(piece, coefficient) for piece in cut(group, sizes)]
        return passes

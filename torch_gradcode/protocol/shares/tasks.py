"""One rank's part of each step: its task, how that is cut into passes, and what it should prefetch."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from ..messages import Allotment, Decision, Kind, Result, Segment, Shape
from .batch import count, cut, grid_sizes
from .placement import Placement

#: The most steps between probes. A slow probe of a rank that others wait for holds up the whole job.
MAX_REST = 64
#: The samples of each pass, with the code's coefficient for them.
Passes = list[tuple[tuple[Segment, ...], float]]


class Task(NamedTuple):
    """The samples that a rank computes for one round of a step."""

    kind: Kind
    round: int = 0
    segments: tuple[Segment, ...] = ()
    attempt: int = 0


class Tasks:
    def __init__(self, rank: int, placement: Placement) -> None:
        self._rank = rank
        self._placement = placement
        #: How this step is shared out, and how the step was in which this rank took its latest batch.
        self.allotment = self.batch_allotment = Allotment()
        #: Whether the loop in hand has no place for another rank's batches.
        self._keeps_own = False
        #: Whether this step's shares are the even ones of lockstep.
        self.even = False
        #: The most samples in one pass of this step, or None without a limit.
        self.limit: int | None = None
        #: Whether a share that must be split ends with a full pass. That pass is the rank's home, which is
        #: prefetched, and its long backward overlaps the exchange.
        self._ends_large = False
        #: Whether the others wait for this rank in each step, even while it has no share.
        self._is_awaited = False
        #: How many steps this rank sits out before its next probe, and how many it sat out before the last.
        self._rest = self._last_rest = 0
        self._announced: tuple[int, tuple[int, ...]] | None = None
        self._batches_a_step = 1
        #: The last answer of `passes`. Most tasks equal the one before, and each is cut again for its report.
        self._last_cut: tuple[object, Passes] = (None, [])

    @property
    def own(self) -> bool:
        """Whether every rank runs its own share in this step, whatever was allotted."""
        return self._keeps_own or self.allotment.home

    @property
    def placement(self) -> Placement:
        return self._placement.anywhere if self.own else self._placement

    @property
    def runs_own_share(self) -> bool:
        """Whether all ranks have DDP's shares in this step, on purpose or as it happens."""
        return self.own or (self._placement.on_demand and self.allotment == Allotment())

    def keep_own_shares(self, keep: bool) -> None:
        self._keeps_own = keep

    def end_with_full_passes(self) -> None:
        self._ends_large = True

    def limit_passes(self, shape: Shape, micro: int | None) -> int | None:
        """Set and return the limit for the passes of the step in hand."""
        self.limit = self.pass_limit(shape, micro)
        return self.limit

    def use_even_shares(self) -> None:
        self.even, self._placement = True, self._placement.even

    def hold_others(self, is_awaited: bool) -> None:
        self._is_awaited = is_awaited

    def resume(self, allotment: Allotment) -> None:
        """In a new process, which takes up its donor's step."""
        self.allotment = allotment

    def follow(self, decision: Decision) -> None:
        """Go on to the step after `decision`."""
        self.allotment, self._announced = decision.allotment, decision.announced
        if decision.lockstep:
            self.use_even_shares()

    def first(self, shape: Shape, idle: bool) -> Task:
        self.batch_allotment = self.allotment
        if idle:
            return Task(Kind.IDLE)
        if self._rest and not self.own and self._rank in self.allotment.out:
            self._rest -= 1
            return Task(Kind.IDLE)
        return self._task(shape, Allotment() if self.own else self.allotment)

    def probe(self, shape: Shape, size: int | None = None) -> Task:
        """A pass of the usual kind, whose gradient nobody wants."""
        return Task(
            Kind.PROBE, 0, self.placement.probe(self._rank, shape, shape.size if size is None else size)
        )

    def usual_share(self, shape: Shape) -> tuple[Segment, ...]:
        """This rank's share on a healthy cluster."""
        return self._task(shape, Allotment()).segments

    def forecast_basis(
        self, decided: Sequence[Decision]
    ) -> tuple[Allotment, tuple[int, tuple[int, ...]] | None, bool]:
        """All that `forecast` goes by, besides the number of steps that are `decided`."""
        if self.own:
            return Allotment(), None, True
        if decided:
            return decided[-1].allotment, decided[-1].announced, self.even
        return self.allotment, self._announced, self.even

    def forecast(
        self, shape: Shape, batches: int, step: int, decided: Sequence[Decision]
    ) -> tuple[Segment, ...]:
        """The best guess at this rank's first task, so many batches after the one of `step`."""
        (allotment, announced, _), steps = self.forecast_basis(decided), batches // self._batches_a_step
        if steps < len(decided):
            return ()
        if announced and step + steps >= announced[0] and self._rank not in allotment.out:
            allotment = allotment._replace(loads=announced[1])
        return self._task(shape, allotment).segments

    def pass_limit(self, shape: Shape, micro: int | None) -> int | None:
        """The most samples in a pass of the step loop. Shares may grow, but a pass must fit in memory."""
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

    def finish(self, task: Task, result: Result, decided: bool) -> Result:
        """Complete the report of `task`: whether it is in time, and how much there was to do."""
        if task.kind is not Kind.IDLE:
            # A rank that overran sits out a step. So it catches up, and hears how much to probe next.
            longer = min(MAX_REST, max(1, 4 * self._last_rest)) if self._is_awaited else 1
            self._rest = self._last_rest = longer if decided else 0
        batch, samples = result.batch, result.effort.samples
        batches, limit = len(batch.shapes), None if batch.preloaded else self.limit
        self._batches_a_step = batches
        passes = [segments for segments, _ in self.passes(task.segments, limit)]
        work = (
            sum(self.placement.work(batch.shapes[-1], each) for each in passes) if batches == 1 else samples
        )
        return replace(
            result,
            kind=Kind.LATE if task.kind is Kind.GRADIENT and decided else task.kind,
            batch=replace(batch, limit=limit or 0),
            effort=replace(result.effort, passes=len(passes) * batches, work=float(work if samples else 0)),
        )

    def _task(self, shape: Shape, allotment: Allotment) -> Task:
        placement, rank = self.placement, self._rank
        if rank in allotment.out:
            return self.probe(shape, allotment.loads[rank] if allotment.loads else None)
        if not placement.on_demand:
            return Task(Kind.GRADIENT, 0, placement.block(rank, shape))
        return Task(Kind.GRADIENT, 0, placement.plan(shape, allotment).tasks.get(rank, ()))

    def _cut(self, segments: tuple[Segment, ...], limit: int | None, at_least: int) -> Passes:
        on_demand, matrix = self.placement.on_demand, self.placement.code.matrix
        groups: dict[float, list[Segment]] = {}
        for segment in segments:
            groups.setdefault(1.0 if on_demand else float(matrix[segment[0], self._rank]), []).append(segment)
        passes = []
        for coefficient, group in groups.items():
            size = count(group)
            number = min(size, max(at_least, -(-size // limit) if limit else 1))
            sizes = grid_sizes(size, number, limit or 1, self._ends_large and on_demand)
            passes += [(piece, coefficient) for piece in cut(group, sizes)]
        return passes

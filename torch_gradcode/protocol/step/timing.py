"""What the coordinator learns from the times in the results: the grace, the trace, and who keeps overrunning.

Deadlines use only the coordinator's monotonic clock. Other ranks report durations.
"""

import math
from collections import deque
from itertools import pairwise
from statistics import median

from ..actions import Action, StepReport, Timing
from ..messages import Result
from ..policy import Policy
from ..ranks import Roster
from .rounds import OpenStep, Outcome, QuorumTimes, TimeLimits

FLOOR = 0.02  # Scheduler and garbage-collector noise, in seconds.
WARM_UP_STEPS = 2  # Lazy initialisation makes the first steps uneven.
WARM_UP_FLOOR = 0.25
MEMORY_STEPS = 300  # For so many steps, a delay is taken to be one that may come again.
MARGIN = 1.25  # The grace is this multiple of a delay that was worth waiting for.
HABIT_STEPS = 3  # A rank that was overdue within this many steps is a straggler, not noise.


class GraceTimer:
    """A fixed grace, or the larger of a tolerance for noise and the price of leaving a rank behind.

    The price is the cover with its fixed cost and its loading, and the prefetched work that is lost. The
    tolerance is learnt from the ranks inside the quorum alone. Were it learnt from all arrivals, a
    straggler would teach it to wait for stragglers.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._spreads: deque[float] = deque(maxlen=20)
        self._durations: deque[float] = deque(maxlen=20)
        self._steps = 0
        #: The steps in which a usually punctual rank was overdue, and by how many seconds.
        self._delays: deque[tuple[int, float]] = deque(maxlen=32)

    def measure(self, times: QuorumTimes) -> TimeLimits:
        if isinstance(grace := self._policy.grace, int | float):
            return TimeLimits(float(grace), float(grace))
        self._steps += 1
        self._spreads.append(times.spread)
        self._durations.append(times.duration)
        # On demand, one more step shows which ranks are merely slower.
        if self._steps <= WARM_UP_STEPS + self._policy.on_demand:
            tolerance = max(WARM_UP_FLOOR, times.duration)
        else:
            typical = median(self._durations)
            # Only changes between successive steps count, so a rank that goes out or returns is not noise.
            wobble = median(abs(new - old) for old, new in pairwise(self._durations)) / math.sqrt(2)
            wide = sorted(self._spreads)[(len(self._spreads) - 1) * 3 // 4]
            tolerance = max(FLOOR, typical / 4, times.cover, 3 * wide, 4 * wobble)
        # Dropping a rank takes no time, but an exact step is worth the tolerance too.
        grace = self._cheapest(max(tolerance, times.price))
        return TimeLimits(*(min(seconds, self._policy.timeout / 2) for seconds in (tolerance, grace)))

    def delayed(self, seconds: float) -> None:
        """A rank that is usually on time came this much later than expected."""
        self._delays.append((self._steps, seconds))

    def _cheapest(self, price: float) -> float:
        """The grace with which the recent delays would have cost least.

        Without delays, the grace is the price itself, which never costs more than twice the best choice.
        """
        delays = [
            delay for step, delay in self._delays if step > self._steps - MEMORY_STEPS and delay > price
        ]

        def cost(grace: float) -> float:
            return sum(delay if delay <= grace else grace + price for delay in delays)

        return min([price, *(MARGIN * delay for delay in delays)], key=cost)


class Timekeeper:
    def __init__(self, policy: Policy, roster: Roster, actions: list[Action]) -> None:
        self.grace = GraceTimer(policy)
        #: When the open step began: at the previous decision.
        self.since = math.inf
        self._policy = policy
        self._roster = roster
        self._actions = actions
        #: Each rank's latest timed task.
        self.latest: dict[int, Result] = {}
        self._samples = 0
        self._waits: dict[int, float] = {}
        #: The last step in which each rank was overdue. For ranks yet to answer, that step and its due time.
        self._overdue_at: dict[int, int] = {}
        self._awaited: dict[int, tuple[int, float]] = {}

    def begin(self, time: float) -> None:
        """The first step began no later than `time`."""
        self.since = min(self.since, time)

    def process_replaced(self, rank: int) -> None:
        """The time that a restart takes is no delay that a longer grace could have waited out."""
        self._awaited.pop(rank, None)

    def note(self, rank: int, result: Result, closed: OpenStep | None, now: float) -> None:
        """`closed` is the step that was decided last."""
        self._samples += result.effort.samples
        if result.effort.waited:
            self._waits[rank] = self._waits.get(rank, 0.0) + result.effort.waited
        before = self.latest.get(rank)
        if result.round == 0 and result.effort.samples and (before is None or result.step > before.step):
            self.latest[rank] = result
            # A fixed grace is a promise, and on demand a slow rank is out anyway.
            if closed is not None and self._policy.grace == "auto" and not self._policy.on_demand:
                overran = result.step <= closed.number and closed.overran(result)
                self._roster[rank].count_overrun(overran)
            self._actions.append(Timing(rank, result, before))
        if rank in self._awaited and result.step >= self._awaited[rank][0]:
            self.grace.delayed(now - self._awaited.pop(rank)[1])

    def close_step(self, step: OpenStep, outcome: Outcome, backlog: int, now: float) -> StepReport:
        roster, number = self._roster, step.number
        report = StepReport(
            step=number,
            late=outcome.late,
            error=outcome.error,
            seconds=now - self.since,
            grace=step.grace or 0.0,
            arrivals={rank: time - self.since for rank, time in step.arrivals.items()},
            lags=[number - 1 - record.applied for record in roster],
            backlog=backlog,
            work=self._samples / sum(shape.size for shape in step.batch.shapes),
            waits=self._waits,
        )
        if step.placement.on_demand:
            out, loads, _ = step.allotment
            given = list(loads) or [1] * self._policy.world_size
            for rank in out:
                given[rank] = 0
            mean = (sum(given) or 1) / len(given)
            report = report._replace(
                speeds=self._speeds(step),
                loaders=step.speeds.loaders.speeds(),
                shares=tuple([each / mean for each in given]),
            )
        for rank in step.overdue if step.due < now else ():
            if number - self._overdue_at.get(rank, -math.inf) > HABIT_STEPS:
                if rank in step.arrivals:
                    self.grace.delayed(step.arrivals[rank] - step.due)
                elif rank in roster.settled:
                    self._awaited[rank] = (number, step.due)
            self._overdue_at[rank] = number
        for rank in outcome.late:
            roster[rank].miss(number)
        self.since, self._samples, self._waits = now, 0, {}
        return report

    def _speeds(self, step: OpenStep) -> tuple[float, ...]:
        slowness, typical = step.speeds.slowness.copy(), step.speeds.typical
        # A rank's estimate is not updated while the rank is out, so its latest probe is shown instead.
        for rank in step.out if step.speeds.scale else ():
            if (result := self.latest.get(rank)) is not None and result.effort.work and result.effort.seconds:
                slowness[rank] = step.speeds.implied(result)
        return tuple([typical / each for each in slowness])

"""How long to wait for the rest once the quorum is in."""

import math
from collections import deque
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from ..policy import Policy

FLOOR = 0.02  # Scheduler and garbage-collector noise, in seconds.
WARM_UP_STEPS = 2  # Lazy initialisation makes the first steps uneven.
WARM_UP_FLOOR = 0.25
MEMORY_STEPS = 300  # For so long, a delay is taken to be one that may come again.
MARGIN = 1.25  # On a delay that was worth waiting for.


class Stakes(NamedTuple):
    """What a step shows once its quorum is in. All are seconds."""

    #: Of the quorum's arrivals, and the time in which all ranks should be through.
    spread: float
    duration: float
    #: What a step loses to computing one rank's share on the others, and what leaving it behind costs in all.
    cover: float = 0.0
    price: float = 0.0


class Patience(NamedTuple):
    #: A rank that takes this much longer than expected is slow, and not just unlucky.
    tolerance: float
    #: No less than that.
    grace: float


FOREVER = Patience(math.inf, math.inf)


class GraceTimer:
    """A fixed grace, or one that follows the spread of arrivals and the price of leaving a rank behind.

    The tolerance is learnt from the ranks inside the quorum alone. Were it learnt from all arrivals, a
    straggler would teach it to wait for stragglers.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._spreads: deque[float] = deque(maxlen=20)
        self._durations: deque[float] = deque(maxlen=20)
        self._steps = 0
        #: When a usually punctual rank was overdue, and by how many seconds.
        self._delays: deque[tuple[int, float]] = deque(maxlen=32)

    def measure(self, stakes: Stakes) -> Patience:
        grace = self._policy.grace
        if grace != "auto":
            return FOREVER if grace is None else Patience(float(grace), float(grace))
        self._steps += 1
        self._spreads.append(stakes.spread)
        self._durations.append(stakes.duration)
        # On demand, one more step shows which ranks are merely slower.
        if self._steps <= WARM_UP_STEPS + self._policy.on_demand:
            tolerance = max(WARM_UP_FLOOR, stakes.duration)
        else:
            typical = median(self._durations)
            # From one step to the next, so that a rank's going out or coming back is not taken for noise.
            wobble = median(abs(new - old) for old, new in pairwise(self._durations)) / math.sqrt(2)
            wide = sorted(self._spreads)[(len(self._spreads) - 1) * 3 // 4]
            tolerance = max(FLOOR, typical / 4, stakes.cover, 3 * wide, 4 * wobble)
        # Dropping a rank takes no time, but an exact step is worth the tolerance too.
        grace = self._cheapest(max(tolerance, stakes.price))
        return Patience(*(min(seconds, self._policy.timeout / 2) for seconds in (tolerance, grace)))

    def delayed(self, seconds: float) -> None:
        """A rank that is usually on time came this much later than expected."""
        self._delays.append((self._steps, seconds))

    def _cheapest(self, price: float) -> float:
        """The grace with which the recent delays would have cost least.

        Without any, it is the price itself: whatever the delay, that costs at most twice the best choice.
        """
        delays = [
            delay for step, delay in self._delays if step > self._steps - MEMORY_STEPS and delay > price
        ]

        def cost(grace: float) -> float:
            return sum(delay if delay <= grace else grace + price for delay in delays)

        return min([price, *(MARGIN * delay for delay in delays)], key=cost)

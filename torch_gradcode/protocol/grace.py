"""How long to wait for the rest once the quorum is in."""

import math
from collections import deque
from itertools import pairwise
from statistics import median

from .policy import Policy

FLOOR = 0.02  # Scheduler and garbage-collector noise, in seconds.
WARM_UP_STEPS = 2  # Lazy initialisation makes the first steps uneven.
WARM_UP_FLOOR = 0.25
MAX_WIDENING = 3.0


class GraceTimer:
    """A fixed grace, or one that follows the spread of arrivals.

    "auto" learns from the ranks inside the quorum alone. Were it to learn from all arrivals, a
    straggler would teach it to wait for stragglers.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        # A cover costs 1/(N-1) of a step, so waiting less than that cannot pay.
        self._fraction = max(0.25, 1 / max(1, policy.world_size - 1)) if policy.on_demand else 0.25
        self._spreads: deque[float] = deque(maxlen=20)
        self._durations: deque[float] = deque(maxlen=20)
        self._widening = 1.0

    def measure(self, spread: float, duration: float) -> float:
        """The grace for a step whose quorum arrived within `spread`, after working for `duration`."""
        grace = self._policy.grace
        if grace != "auto":
            return math.inf if grace is None else float(grace)
        self._spreads.append(spread)
        self._durations.append(duration)
        self._widening = max(1.0, self._widening * 0.99)
        # On demand, one more step shows which ranks are merely slower.
        if len(self._spreads) <= WARM_UP_STEPS + self._policy.on_demand:
            seconds = max(WARM_UP_FLOOR, duration)
        else:
            typical = median(self._durations)
            # From one step to the next, so that a rank's going out or coming back is not taken for noise.
            wobble = median(abs(new - old) for old, new in pairwise(self._durations)) / math.sqrt(2)
            wide = sorted(self._spreads)[(len(self._spreads) - 1) * 3 // 4]
            seconds = self._widening * max(FLOOR, self._fraction * typical, 3 * wide, 4 * wobble)
        return min(seconds, self._policy.timeout / 2)

    def near_miss(self) -> None:
        """A rank that is usually on time came just too late: the tail is longer than it looked."""
        self._widening = min(MAX_WIDENING, self._widening * 1.25)

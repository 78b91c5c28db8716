"""Holding a step back, with its mask already fixed, until the exact gradient is known too."""

import math

from .messages import Result
from .policy import Policy
from .rounds import OpenStep, Outcome, Term

PATIENCE = 20  # In typical passes, on top of a second.


class Audit:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._until = 0.0
        self._paces: dict[int, float] = {}
        #: Ranks that an audit waited for in vain, and what they had applied by then.
        self._silent: dict[int, int] = {}

    def begin(self, step: OpenStep, now: float) -> None:
        # A straggler has to end the pass that it is in, and then make another.
        slowest = max((self._paces.get(rank, 0.0) for rank in step.rounds[0].pending), default=0.0)
        self._until = now + min(1 + max(PATIENCE * step.duration, 2 * slowest), self._policy.timeout / 2)

    def timed(self, rank: int, result: Result) -> None:
        if result.round == 0 and result.samples:
            self._paces[rank] = result.seconds

    def wait_until(self, step: OpenStep, outcome: Outcome) -> float:
        roster, pending = step.roster, step.rounds[0].pending
        if not self._policy.audits(step.first.step) or self._is_exact(step, outcome) or not pending:
            return -math.inf
        if any(not roster.able(rank) or self._silent.get(rank) == roster.applied[rank] for rank in pending):
            return -math.inf
        return self._until

    def exact_terms(self, step: OpenStep, outcome: Outcome) -> list[Term] | None:
        """None if this step is not audited, or the point cannot be had."""
        if not self._policy.audits(step.first.step):
            return None
        if self._is_exact(step, outcome):
            return outcome.terms
        self._silent = {rank: step.roster.applied[rank] for rank in step.rounds[0].pending}
        return step.exact_terms()

    def _is_exact(self, step: OpenStep, outcome: Outcome) -> bool:
        """On demand, a set that holds every sample once is the exact gradient itself."""
        return step.policy.on_demand and outcome.error == 0

"""What the coordinator asks of the route that gradients take, and the star's answers.

On the star, rank 0 holds every payload when a step is decided, so nothing is left to arrange.
"""

import math
from collections.abc import Collection

from .messages import Decision, FromMember, Result
from .rounds import OpenStep
from .verdict import Verdict


class Route:
    #: When `watch` and `finished` should be called again.
    wake_at = math.inf
    #: After an audited step, what the route measured by itself.
    distance: float | None = None

    def start(self, step: int) -> None:
        """The run's first step."""

    def receive(self, rank: int, message: FromMember | Result, now: float) -> None:
        pass

    def watch(self, now: float) -> None:
        """Look after the open step's exchange."""

    def replace(self, rank: int) -> None:
        """`rank` has connected anew, and knows nothing of the exchange."""

    def unreachable(self) -> Collection[int]:
        """Ranks whose contributions cannot be had, even if they reported them."""
        return ()

    def release(self, ranks: Collection[int], step: OpenStep, now: float) -> None:
        """Nobody waits for these ranks' first round any more."""

    def order(self, verdict: Verdict | None, step: OpenStep, now: float) -> None:
        """Bring about `verdict`'s sum. None takes the last one back."""

    def finished(self, step: OpenStep, now: float) -> bool:
        return True

    def close_step(self, decision: Decision, step: OpenStep, now: float) -> Decision:
        """Prepare the next step, and complete the decision of this one."""
        return decision

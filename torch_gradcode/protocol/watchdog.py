"""How a rank tells that its own script hangs. Only the rank itself knows whether it is making progress."""

from .messages import Expected

EVICTED_SECONDS = 2.0  # How long an evicted rank gets to end by itself.


class Watchdog:
    def __init__(self) -> None:
        #: The seconds of this process's longest task. None before its first.
        self.longest_task: float | None = None
        #: What the script has been busy with while it was overdue, and since when.
        self._busy: tuple[object, float] = (None, 0.0)
        #: Where other ranks wait for this one and since when, and the longest such wait that has ended.
        self._delay: tuple[object, float] = (None, 0.0)
        self._longest_delay = 0.0

    def task_ended(self, seconds: float) -> None:
        self.longest_task = max(seconds, self.longest_task or 0.0)

    def has_lasted(self, work: object, seconds: float, now: float) -> bool:
        """Whether all calls in the last `seconds` have named the same `work`, other than None."""
        if work is not self._busy[0]:
            self._busy = (work, now)
        return work is not None and now >= self._busy[1] + seconds

    def holds_up(
        self, expected: Expected | None, step: int, hung_after: float | None, timeout: float, now: float
    ) -> str | None:
        """Says how this rank hangs outside its passes, while it is `expected`.

        A script may be busy there for long, so the limit is the other ranks' patience, unless `hung_after`
        is shorter. A new process gets all of their patience, and a wait that has ended lengthens the limit.
        """
        point, (earlier, since) = expected and (expected.site, step), self._delay
        if point != earlier:
            self._longest_delay = max(self._longest_delay, now - since if earlier else 0.0)
            self._delay = (point, now)
        if expected is None:
            return None
        limit = expected.patience or timeout
        if self.longest_task is not None and hung_after:
            limit = min(limit, hung_after + self._longest_delay)
        if now < self._delay[1] + limit:
            return None
        return f"has kept the other ranks waiting at {expected.site} for {limit:.3g} s"

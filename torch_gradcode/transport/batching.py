"""Letting a large job's messages gather at rank 0, since waking up for one costs more than reading it."""

from collections import deque

LAST_FEW = 8  # These, or a quarter of a step's messages, are read as they come: the decision waits for them.
PAUSES = 3
LONGEST = 0.02


class Batching:
    """Pauses follow how long recent steps' messages took to come in. Where ranks are close, they vanish."""

    def __init__(self) -> None:
        self._seen = self._early = 0
        self._first = 0.0
        self._spans: deque[float] = deque(maxlen=4)

    def message(self, now: float) -> None:
        self._seen += 1
        if self._seen == 1:
            self._first = now
        if self._seen == self._early:
            self._spans.append(now - self._first)

    def payload(self) -> None:
        """Bytes in bulk must keep moving."""
        self._spans.append(0.0)

    def step_ended(self) -> None:
        self._early, self._seen = self._seen - max(LAST_FEW, self._seen // 4), 0

    def pause(self) -> float:
        """Seconds to wait before the next look at the links."""
        return min(LONGEST, min(self._spans, default=0.0) / PAUSES) if 0 < self._seen < self._early else 0.0

"""Who has been late or slow: one warning for each persistent straggler, and a summary at the end."""

from collections import Counter, deque
from typing import Any

import numpy as np

from ..protocol.actions import StepReport

WINDOW = 40  # A rank that is late in half of this many steps is a persistent straggler.
NAMED = 5  # The most ranks in one list of the summary.
STARVED = 0.01  # A rank that waits for data for this part of the time is named.
UNEVEN = 0.1  # A speed or share this far from 1 is more than noise.
_NOTHING_SAVED: list[Any] = [None, 0, 0, [], []]


def is_uneven(ratio: float) -> bool:
    return abs(ratio - 1) > UNEVEN


class Stragglers:
    def __init__(self, host_names: list[str], earlier: list[Any] | None = None) -> None:
        """`earlier` is the result of `saved` in the process that was the coordinator before."""
        self._hosts = host_names
        first, following, inexact, late, deaths = earlier or _NOTHING_SAVED
        self.first_step: int | None = first
        self._next_step, self._inexact = int(following), int(inexact)
        self._late, self._deaths = Counter[int](dict(late)), Counter[int](dict(deaths))
        self._window: deque[tuple[int, ...]] = deque()
        self._recent: Counter[int] = Counter()
        self._warned: set[int] = set()
        self._sums = {name: np.zeros(len(host_names)) for name in ("speed", "loader speed", "share")}
        self._seconds = 0.0
        self._waits: Counter[int] = Counter()
        self._reported: Counter[str] = Counter()

    @property
    def _steps(self) -> int:
        return 0 if self.first_step is None else max(0, self._next_step - self.first_step)

    def saved(self) -> list[Any]:
        return [
            self.first_step,
            self._next_step,
            self._inexact,
            [*self._late.items()],
            [*self._deaths.items()],
        ]

    def note_deaths(self, step: int, ranks: tuple[int, ...]) -> None:
        self._next_step = max(self._next_step, step)
        self._deaths.update(ranks)

    def add(self, report: StepReport) -> list[str]:
        self.first_step = report.step if self.first_step is None else self.first_step
        self._next_step = max(self._next_step, report.step + 1)
        self._inexact += report.error > 1e-9
        for name, ratios in zip(self._sums, (report.speeds, report.loaders, report.shares), strict=True):
            if ratios:
                self._sums[name] += ratios
                self._reported[name] += 1
        self._seconds += report.seconds
        self._waits.update(report.waits)
        self._late.update(report.late)
        self._recent.update(report.late)
        self._window.append(report.late)
        if len(self._window) > WINDOW:
            self._recent.subtract(self._window.popleft())
        new = [rank for rank in report.late if 2 * self._recent[rank] >= WINDOW and rank not in self._warned]
        self._warned.update(new)
        return [
            f"Rank {rank} on {self._hosts[rank]} is a persistent straggler: late in {self._recent[rank]} of "
            f"the {len(self._window)} steps up to step {report.step}. Check its device, data and network."
            for rank in new
        ]

    def summary(self) -> tuple[str, bool]:
        """The text, and whether anybody was late, died, or had an uneven speed or share."""
        late = [
            f"rank {rank} on {self._hosts[rank]} in {steps} ({steps / self._steps:.0%})"
            for rank, steps in self._late.most_common()
        ]
        text = f"gradcode: {self._steps} steps, {self._inexact} of them inexact."
        text += f" Late: {_first_few(late)}." if late else " No rank was late."
        if deaths := [
            f"rank {rank} {'once' if count == 1 else f'{count} times'}"
            for rank, count in self._deaths.most_common()
        ]:
            text += f" Died: {_first_few(deaths)}."
        if uneven := self._uneven():
            text += f" Uneven, where 1 is a typical speed and an even share: {_first_few(uneven)}."
        starved = [
            f"rank {rank} on {self._hosts[rank]} for {seconds:.1f} s"
            for rank, seconds in self._waits.most_common()
            if seconds >= max(0.05, STARVED * self._seconds)
        ]
        if starved:
            text += f" Waited for data, in {self._seconds:.1f} s of steps: {_first_few(starved)}."
        return text, bool(late or uneven or deaths)

    def _uneven(self) -> list[str]:
        """The ranks whose mean speed or share stands out, the most unusual first."""
        means = {name: sums / steps for name, sums in self._sums.items() if (steps := self._reported[name])}
        ranks = [rank for rank in range(len(self._hosts)) if any(is_uneven(m[rank]) for m in means.values())]
        ranks.sort(key=lambda rank: -max(abs(m[rank] - 1) for m in means.values()))
        return [
            f"rank {rank} on {self._hosts[rank]} "
            f"({', '.join(f'{k} {m[rank]:.2f}' for k, m in means.items())})"
            for rank in ranks
        ]


def _first_few(ranks: list[str]) -> str:
    return ", ".join(ranks[:NAMED]) + (f", and {len(ranks) - NAMED} more" if len(ranks) > NAMED else "")

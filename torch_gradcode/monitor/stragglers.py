"""Who has been late or slow: one warning for each persistent straggler, and a summary at the end."""

from collections import Counter, deque

import numpy as np

from ..protocol.actions import StepReport

WINDOW = 40  # A rank that is late in half of this many steps is a persistent straggler.
NAMED = 5
STARVED = 0.01  # A rank that waits for data for this part of the time is named.
UNEVEN = 0.1  # A speed or share this far from 1 is more than noise.


def is_uneven(ratio: float) -> bool:
    return abs(ratio - 1) > UNEVEN


class Stragglers:
    def __init__(self, host_names: list[str]) -> None:
        self._hosts = host_names
        self._steps = self._inexact = 0
        self._late: Counter[int] = Counter()
        self._window: deque[tuple[int, ...]] = deque()
        self._recent: Counter[int] = Counter()
        self._warned: set[int] = set()
        self._sums = {name: np.zeros(len(host_names)) for name in ("speed", "loader speed", "share")}
        self._seconds = 0.0
        self._waits: Counter[int] = Counter()
        self._reported: Counter[str] = Counter()

    def add(self, report: StepReport) -> list[str]:
        self._steps += 1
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
        """The text, and whether anybody was late or had an uneven speed or share."""
        late = [
            f"rank {rank} on {self._hosts[rank]} in {steps} ({steps / self._steps:.0%})"
            for rank, steps in self._late.most_common()
        ]
        text = f"gradcode: {self._steps} steps, {self._inexact} of them inexact."
        text += f" Late: {_first_few(late)}." if late else " No rank was late."
        if uneven := self._uneven():
            text += f" Uneven, where 1 is a typical speed and an even share: {_first_few(uneven)}."
        starved = [
            f"rank {rank} on {self._hosts[rank]} for {seconds:.1f} s"
            for rank, seconds in self._waits.most_common()
            if seconds >= max(0.05, STARVED * self._seconds)
        ]
        if starved:
            text += f" Waited for data, in {self._seconds:.1f} s of steps: {_first_few(starved)}."
        return text, bool(late or uneven)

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

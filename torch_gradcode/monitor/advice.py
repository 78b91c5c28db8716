"""What a job that waits for its slow ranks would gain by a change. It is said once, with the figure."""

import heapq
from statistics import median, median_low

from ..protocol.actions import Constraint, StepReport

WINDOW = 12  # Steps that one estimate goes by.
WARM_UP = 3  # The first steps, which no estimate uses.
GAIN = 1.1  # The least speed-up that is worth a message.
LEAST_SECONDS = 0.25  # A window must have lost this much, so that the noise of very short steps is ignored.
COVERS = 4  # Leaving a stalled rank behind, with its grace, takes about as long as this many covers.
FINER = 4  # The advice also tries this many times as many, smaller batches.


def makespan(speeds: list[float], batches: int) -> float:
    """A step's time if each batch goes to the rank that would end it first. At equal speeds, it is 1."""
    each = len(speeds) / batches
    ends, end = [(each / speed, each / speed) for speed in speeds], 0.0
    heapq.heapify(ends)
    for _ in range(batches):
        end, pace = ends[0]
        heapq.heapreplace(ends, (end + pace, pace))
    return end


class Advisor:
    def __init__(self, host_names: list[str]) -> None:
        self._hosts = host_names
        self._steps = 0
        self._window: list[StepReport] = []
        self._told: set[Constraint] = set()

    def add(self, report: StepReport) -> str | None:
        self._steps += 1
        if report.constraint in (None, *self._told) or not report.speeds or self._steps <= WARM_UP:
            return None
        if self._window and self._window[0].constraint is not report.constraint:
            self._window = []
        self._window.append(report)
        return self.conclude() if len(self._window) == WINDOW else None

    def conclude(self) -> str | None:
        """The advice that follows from the steps since the last estimate, if there is any."""
        reports, self._window = self._window, []
        if not reports or (constraint := reports[0].constraint) is None:
            return None
        speeds = [median(each) for each in zip(*(report.speeds for report in reports), strict=True)]
        batches = max(report.batches for report in reports)
        seconds = sum(report.seconds for report in reports)
        slowest = min(range(len(speeds)), key=speeds.__getitem__)
        # A step's time if whole batches moved, if smaller batches did, and if single samples did.
        moving, finer = makespan(speeds, batches), makespan(speeds, FINER * batches)
        best = len(speeds) / sum(speeds)
        who = f"Rank {slowest} on {self._hosts[slowest]} runs at {speeds[slowest]:.2f} of the typical speed"
        if constraint is Constraint.AT_HOME:
            gain = 1 / speeds[slowest] / moving
            text = (
                f"{who}, and all ranks wait for it, which has cost about {seconds * (1 - 1 / gain):.1f} s of "
                f"the last {seconds:.1f} s. {reports[-1].pass_effect}, so no batch can move."
            )
        elif constraint is Constraint.WHOLE_BATCHES:
            gain = moving / best
            text = (
                f"{who}, and whole batches are too coarse to even that out. Accumulating {FINER} times as "
                f"many, smaller batches would be about {moving / finer:.2f} times as fast. If the loss is a "
                "mean over independent samples, a CodedLoader with whole_passes=False would be up to "
                f"{gain:.2f} times."
            )
        else:
            stalled, saved = self._stalls(reports, batches / len(speeds))
            steady = 1 / speeds[slowest]
            # What a stall costs beyond a cover is saved in full, and the rest in proportion.
            gains = [seconds / (seconds - saved) * steady / each for each in (moving, finer)]
            if seconds / (seconds - saved) > steady / finer:
                who = f"Rank {stalled} on {self._hosts[stalled]} has stalled"
            change = (
                "The step loop, `for step in state.steps(loader): for batch in step: ...`,"
                if constraint is Constraint.PLAIN_LOOP
                else "If it does not matter in which step a batch counts, state.steps(..., any_order=True)"
            )
            gain = gains[1]
            text = f"{who}, and all ranks wait for it. {change} would be about {gains[0]:.2f} times as fast"
            if gain > GAIN * gains[0] or gains[0] < GAIN:
                text += f", or {gain:.2f} with {FINER} times as many, smaller batches"
            text += "."
        if gain < GAIN or seconds * (1 - 1 / gain) < LEAST_SECONDS:
            return None
        self._told.add(constraint)
        return text

    def _stalls(self, reports: list[StepReport], own_batches: float) -> tuple[int, float]:
        """The rank whose stalls have cost most, and the seconds that covering all stalls would have saved."""
        usual = median(report.seconds for report in reports)
        cover = usual / own_batches * -(-own_batches // max(1, len(self._hosts) - 1))
        costs = dict.fromkeys(range(len(self._hosts)), 0.0)
        for report in reports:
            if report.arrivals:
                last = max(report.arrivals, key=report.arrivals.__getitem__)
                # A delay of all ranks, as for a validation, is nobody's stall.
                typical = median_low(report.arrivals.values())
                delay = report.arrivals[last] - max(usual, typical)
                costs[last] += max(0.0, delay - COVERS * cover)
        return max(costs, key=costs.__getitem__), sum(costs.values())

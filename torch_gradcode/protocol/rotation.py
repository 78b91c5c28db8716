"""On demand: which ranks get no share of the next step, and when they get it back."""

from dataclasses import dataclass

from .messages import Result
from .rounds import OpenStep, Outcome

RELAPSE_STEPS = 8  # Late again this soon after returning, a rank must pass more probes next time.
MAX_PROBES = 16
CONFIRMING_PROBES = 3  # Fewer failures may be passing, and exactness is worth a try.


@dataclass
class _Absence:
    probes_left: int
    probe: Result | None = None
    failures: int = 0


class Rotation:
    """A rank goes out when it was covered, or overdue twice running.

    While out, it times passes whose gradients nobody needs. It returns when they beat half the
    grace: the gap to the full grace is what keeps a borderline rank from flapping.
    """

    def __init__(self) -> None:
        self._absences: dict[int, _Absence] = {}
        self._required: dict[int, int] = {}
        self._returned: dict[int, int] = {}
        self._overdue: set[int] = set()

    def probed(self, rank: int, result: Result) -> None:
        if rank in self._absences:
            self._absences[rank].probe = result

    def settle(self, step: OpenStep, outcome: Outcome) -> tuple[int, ...]:
        """The ranks that are out for the step after `step`."""
        number, roster = step.first.step, step.roster
        slow = set(outcome.late).difference(step.out) | (step.overdue & self._overdue)
        if step.policy.strict and not step.first.can_cover:
            slow |= step.overdue
        self._overdue = step.overdue - slow
        for rank, absence in list(self._absences.items()):
            self._judge(rank, absence, step)
            if absence.probes_left <= 0 and rank in step.free:
                del self._absences[rank]
                self._returned[rank] = number
        for rank in slow.difference(self._absences):
            relapse = rank in self._returned and number - self._returned.pop(rank) <= RELAPSE_STEPS
            self._required[rank] = min(MAX_PROBES, 2 * self._required[rank]) if relapse else 1
            self._absences[rank] = _Absence(self._required[rank])
        out = {*self._absences, *roster.gone, *roster.detached, *roster.distant}
        if out:
            self._recall(out, step)
        return tuple(sorted(out))

    def _judge(self, rank: int, absence: _Absence, step: OpenStep) -> None:
        probe = absence.probe
        # A short last batch is no yardstick for a probe of a full one.
        if probe is None or probe.samples > 2 * step.typical_load:
            return
        absence.probe = None
        seconds = probe.seconds * max(1.0, step.typical_load / max(1, probe.samples))
        if seconds <= step.duration + (step.grace or 0.0) / 2:
            absence.probes_left, absence.failures = absence.probes_left - 1, 0
            step.roster.confirmed_slow.discard(rank)
        else:
            absence.probes_left, absence.failures = self._required[rank], absence.failures + 1
            if absence.failures >= CONFIRMING_PROBES and not step.policy.strict:
                step.roster.confirmed_slow.add(rank)

    def _recall(self, out: set[int], step: OpenStep) -> None:
        """Take ranks back out of turn, where the quorum or a partition cannot do without them."""
        roster, policy, placement = step.roster, step.policy, step.placement
        readiest = sorted(
            filter(roster.able, out), key=lambda rank: (rank not in step.free, -roster.applied[rank], rank)
        )
        for rank in readiest:
            short = policy.world_size - len(out) < policy.needed
            orphans = (policy.strict or rank in step.free) and any(
                out.issuperset(holders) and not roster.given_up(holders)
                for holders in map(placement.holders.__getitem__, placement.blocks[rank])
            )
            if short or orphans:
                out.remove(rank)

"""From an outcome to the facts that every rank is told, and an audit of them."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from ..messages import Change, Decision, Result
from ..policy import EXACT, Policy
from .rounds import OpenStep, Outcome, Summand

AUDIT_PATIENCE = 20  # An audit waits for late ranks for this many times a step's duration, plus a second.


class Verdict(NamedTuple):
    outcome: Outcome
    decision: Decision
    #: The outcome's summands, reweighted by the passes' counts after `state.weigh`.
    summands: list[Summand]
    #: On an audited step, the summands of the exact gradient.
    exact: list[Summand] | None = None


def summarise(step: OpenStep, outcome: Outcome, slot: int) -> Verdict:
    unused: set[int] | None = None
    sums: dict[str, list[float]] = {}
    first_round: list[Result] = []
    skips: list[tuple[float, tuple[float, float, int]]] = []
    rounds, weighed = [each.results for each in step.rounds], False
    for rank, number, weight in outcome.summands:
        result = rounds[number][rank]
        if number == 0:
            first_round.append(result)
        if result.offer.skipped:
            skips.append((weight, result.offer.skipped))
        if result.offer.weighing:
            weighed = True
        if unused is None:
            unused = set(result.offer.unused)
        elif unused:
            unused.intersection_update(result.offer.unused)
        for name, value, mass in result.offer.metrics:
            pair = sums.setdefault(name, [0.0, 0.0])
            pair[0] += weight * value
            pair[1] += weight * mass
    givers = [summand.rank for summand in outcome.summands if summand.round == 0]
    if skips:
        outcome = _without_skipped(step, outcome, skips, weighed)
        # A skipped pass may have run no forward, or a bad one.
        givers.sort(key=lambda rank: bool(rounds[0][rank].offer.skipped))
        first_round.sort(key=lambda result: bool(result.offer.skipped))
    summands, density = weigh(step, outcome.summands) if weighed else (outcome.summands, 1.0)
    changes, private = _shared_changes(first_round)
    metrics = [(name, value / mass, mass) for name, (value, mass) in sorted(sums.items()) if mass]
    decision = Decision(
        step=step.number,
        position=step.batch.position,
        late=outcome.late,
        error=outcome.error,
        slot=slot,
        unused=None if unused is None else tuple(sorted(unused)),
        # Only round 0 carries buffers: a cover would update BatchNorm twice in a step.
        buffers=first_round[0].offer.buffers if first_round else None,
        metrics=tuple((name, mean) for name, mean, _ in metrics),
        masses=tuple(mass for _, _, mass in metrics),
        dropped=tuple(sorted(set(outcome.late).difference(givers))),
        covers=tuple((rank, number) for rank, number, _ in outcome.summands if number)
        if len(rounds) > 1
        else (),
        repeat=step.batch.repeat,
        skipped=sum(samples for _, (_, _, samples) in skips),
        density=density,
        changes=changes,
        private=private,
        unlike=_unlike_generators(first_round),
        giver=givers[0] if givers else None,
    )
    return Verdict(outcome, decision, summands)


def _without_skipped(
    step: OpenStep, outcome: Outcome, skips: list[tuple[float, tuple[float, float, int]]], weighed: bool
) -> Outcome:
    """The mean over the passes that were not skipped. After `state.weigh`, only their counts matter."""
    by_count, by_weight = (
        sum(weight * each[at] for weight, each in skips) / len(step.plans) for at in (0, 1)
    )
    rest, partitions = 1 - (by_count if weighed else by_weight), len(step.placement.holders)
    summands = (
        [summand._replace(weight=summand.weight / rest) for summand in outcome.summands]
        if rest > EXACT
        else outcome.summands
    )
    return Outcome(summands, outcome.late, min(partitions, outcome.error + partitions * abs(by_count)))


def weigh(step: OpenStep, summands: list[Summand]) -> tuple[list[Summand], float]:
    """Turn a mean over samples into one over what `state.weigh` counted. Also gives the count per sample."""
    weighings = [step.rounds[summand.round].results[summand.rank].offer.weighing for summand in summands]
    pairs = [(summand, weighing) for summand, weighing in zip(summands, weighings, strict=True) if weighing]
    if not pairs:
        return summands, 1.0
    samples, counted = (sum(summand.weight * weighing[at] for summand, weighing in pairs) for at in (1, 2))
    if samples <= 0 or counted <= 0:
        return summands, 0.0
    density = counted / samples
    return [summand._replace(weight=summand.weight * own[0] / density) for summand, own in pairs], density


def _shared_changes(results: list[Result]) -> tuple[tuple[Change, ...], tuple[str, ...]]:
    """The first rank's changes that DDP would make on every rank alike, and the names of the rest."""
    if not results or not results[0].offer.changes:
        return (), ()
    others = [{change.name: change for change in result.offer.changes} for result in results[1:]]
    shared, private = [], []
    for change in results[0].offer.changes:
        name, before, work, after = change
        alike = [each[name] for each in others if name in each and each[name].before == before]
        if (others and not alike) or any(peer.work == work and peer.after != after for peer in alike):
            private.append(name)
        else:
            shared.append(change)
    return tuple(shared), tuple(private)


def _unlike_generators(results: list[Result]) -> tuple[str, ...]:
    states = Counter(name for name, _ in {each for result in results for each in result.offer.generators})
    return tuple(sorted(name for name, count in states.items() if count > 1))


class Audit:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._until = 0.0
        #: Ranks that an audit waited for in vain, and what they had applied by then.
        self._silent: dict[int, int] = {}

    def begin(self, step: OpenStep, latest: Mapping[int, Result], now: float) -> None:
        """`latest` has each rank's latest timed task."""
        # A straggler has to end the pass that it is in, and then make another.
        slowest = max((latest[r].effort.seconds for r in step.rounds[0].pending if r in latest), default=0.0)
        self._until = now + min(
            1 + max(AUDIT_PATIENCE * step.duration, 2 * slowest), self._policy.timeout / 2
        )

    def wait_until(self, step: OpenStep, outcome: Outcome) -> float:
        roster, pending = step.roster, step.rounds[0].pending
        if not self._policy.audits(step.number) or self._is_exact(step, outcome) or not pending:
            return -math.inf
        if any(not roster.able(rank) or self._silent.get(rank) == roster[rank].applied for rank in pending):
            return -math.inf
        return self._until

    def exact_summands(self, step: OpenStep, outcome: Outcome) -> list[Summand] | None:
        """The summands of the exact gradient. None if this step is not audited, or some result is missing."""
        if not self._policy.audits(step.number):
            return None
        if self._is_exact(step, outcome):
            return outcome.summands
        self._silent = {rank: step.roster[rank].applied for rank in step.rounds[0].pending}
        # Without a skipped pass's samples, the sum of all results is not the exact gradient either.
        return (
            None
            if any(each.offer.skipped for each in step.rounds[0].results.values())
            else step.exact_summands()
        )

    def _is_exact(self, step: OpenStep, outcome: Outcome) -> bool:
        """On demand, a set that holds every sample once is the exact gradient itself."""
        return step.policy.on_demand and outcome.error == 0

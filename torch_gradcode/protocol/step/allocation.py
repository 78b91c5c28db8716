"""Opening each step with its shares, and settling who works how much in the next."""

from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from ..actions import Action, Constraint, Notice
from ..messages import Allotment, Decision, Kind, Result
from ..policy import Policy
from ..ranks import Duty, Event, Presence, Roster
from ..shares.balance import Balancer
from ..shares.placement import Placement
from ..shares.speeds import Speeds
from .on_demand import OnDemandStep, Remainders, StreamStep
from .restrictions import Restrictions
from .rounds import EagerStep, OpenStep, Outcome, QuorumTimes, TimeLimits
from .verdict import Verdict

RELAPSE_STEPS = 8  # A rank that is late again this soon after returning must pass more probes next time.
MAX_PROBES = 16
#: A rank is asked for covers until it has failed so many probes, as fewer failures may be a passing stall.
CONFIRMING_PROBES = 3


@dataclass
class _Probation:
    """What the probes have shown of a rank that is out."""

    #: How many probes in a row the rank must pass, and how many in a row it has passed or failed.
    required: int
    passes: int = 0
    failures: int = 0
    #: The latest result that shows the rank's speed. None if that result only showed a stall to be over.
    evidence: Result | None = None
    #: The samples of the next probe.
    load: int | None = None
    _seconds_a_sample: float = 0.0
    _unjudged: Result | None = None

    def add(self, result: Result) -> None:
        self._unjudged = result

    def judge(self, step: OpenStep, span: float, balancer: Balancer) -> bool | None:
        """Whether the newest result passes, or None if it proves nothing. Also sizes the next probe.

        `span` is the seconds in which a typical rank does its share, or 0 if that is unknown.
        """
        if (result := self._unjudged) is None or not span:
            return None
        self._unjudged = None
        batches, is_probe = len(result.batch.shapes), result.kind is Kind.PROBE
        work, seconds = result.effort.work / batches, result.effort.seconds / batches
        fits = is_probe and result.effort.seconds <= span * batches + step.tolerance / 2
        # Time is taken as proportional to work. Fixed costs only make a small probe slower than that.
        earlier_pace, pace = self._seconds_a_sample, seconds / work
        recovered = fits and pace <= 0.6 * earlier_pace and work < balancer.share / 2
        self.evidence, self._seconds_a_sample = None if recovered else result, pace
        earned = balancer.share if recovered else balancer.on_grid(span / pace)
        useful = earned >= balancer.least
        confirmed = is_probe and (fits or pace <= 1.3 * earlier_pace)
        self.load = earned if useful and confirmed else max(1, balancer.on_grid(2 * span / pace))
        if result.effort.loading and result.effort.loading.pace:
            # The rank's workers should fill their queue meanwhile, with about the passes that it will get.
            fed = max(balancer.least, balancer.on_grid(span / result.effort.loading.pace))
            self.load, earned = min(self.load, fed), min(earned, fed)
        # A grace that the user fixed says by itself who is on time.
        if recovered or (fits and work >= 0.75 * earned and (useful or step.policy.grace != "auto")):
            self.passes, self.failures = self.passes + 1, 0
            return True
        if (is_probe or result.round) and not (fits and useful):
            self.passes, self.failures = 0, self.failures + 1
            return False
        return None


class Rotation:
    """A rank goes out when it was covered or dropped, or keeps being overdue with the least share.

    While out, a rank times passes whose gradients nobody needs. Its first probe is sized to take two steps if
    the rank is as slow as it seemed. That tells a passing stall from a slow device, whatever a pass's fixed
    cost. A slow rank then probes the share that it can do. It returns when its probes are within half the
    tolerance, so that a borderline rank does not flap.
    """

    def __init__(self, world_size: int) -> None:
        self.speeds = Speeds(world_size)
        self.balancer = Balancer(world_size, self.speeds)
        self._probations: dict[int, _Probation] = {}
        self._required: dict[int, int] = {}
        self._overdue: set[int] = set()

    def timed(self, rank: int, result: Result) -> None:
        """Note the time of a result that does not count: a probe, or a task that came too late."""
        if rank in self._probations and result.effort.work and result.effort.seconds:
            self._probations[rank].add(result)

    def settle(self, step: OpenStep, outcome: Outcome) -> Allotment:
        """Gives the allotment for the step after `step`."""
        number, roster, balancer = step.number, step.roster, self.balancer
        balancer.note(step.first)
        self.speeds.observe(step.timings, balancer.share, not step.batch.shapes[-1].costs)
        stuck = {rank for rank in step.overdue & self._overdue if step.loads.get(rank, 0) <= balancer.least}
        slow = set(outcome.late).difference(step.out) | stuck
        if step.policy.strict and not step.has_covers:
            slow |= step.overdue
        self._overdue = step.overdue - slow
        for rank in list(self._probations) if step.batch.own else ():
            self._take_back(rank, roster)
        if self._probations:
            self._judge_all(step)
        for rank, probation in list(self._probations.items()):
            if probation.passes >= probation.required and rank in step.free:
                self._take_back(rank, roster)
                roster[rank].regain_share(number)
                if probation.evidence is not None:
                    self.speeds.reestimate(rank, probation.evidence)
        for rank in sorted(slow.difference(self._probations)):
            relapse = 0 <= roster[rank].returned_at >= number - RELAPSE_STEPS
            self._required[rank] = min(MAX_PROBES, 2 * self._required[rank]) if relapse else 1
            self._probations[rank] = _Probation(self._required[rank])
            roster.move(rank, Event.LATE)
        out = {
            *self._probations,
            *roster.down,
            *roster.detached,
            *roster.sidelined,
            *roster.having(Presence.LEAVING),
        }
        if out:
            self._recall(out, step)
        return self._allot(out, step)

    def _take_back(self, rank: int, roster: Roster) -> None:
        del self._probations[rank]
        if roster[rank].duty is Duty.OUT:
            roster.move(rank, Event.PASSED)
        roster.move(rank, Event.RETURNED)

    def _allot(self, out: set[int], step: OpenStep) -> Allotment:
        absent = sorted(out)
        working = [rank for rank in range(step.policy.world_size) if rank not in out]
        # Timing must not choose the shares of a run that is to give the same bits every time.
        adapts = working and step.policy.grace is not None
        if not adapts or (balanced := self.balancer.loads(working, step.number + 1)) is None:
            return Allotment(tuple(absent))
        loads = balanced.tolist()
        for rank in absent:
            probation = self._probations.get(rank)
            loads[rank] = (probation and probation.load) or self.balancer.share
        return Allotment(tuple(absent), tuple(loads))

    def _judge_all(self, step: OpenStep) -> None:
        counted, changes = list(step.rounds[0].results), []
        span = self.balancer.span(counted) * self.speeds.scale if counted else 0.0
        if counted and step.batch.limit == 1:
            # With whole batches, most ranks are idle while one runs a further batch.
            span = max(span, step.duration)
        for rank, probation in self._probations.items():
            before, duty = probation.evidence, step.roster[rank].duty
            passed = probation.judge(step, span, self.balancer)
            is_hopeless = probation.failures >= CONFIRMING_PROBES and not step.policy.strict
            if passed and duty is Duty.OUT:
                step.roster.move(rank, Event.PASSED)
            elif passed is False and is_hopeless and duty is Duty.PROBING:
                step.roster.move(rank, Event.FAILED)
            if before and probation.evidence and probation.evidence is not before:
                changes.append((before, probation.evidence))
        if changes and not step.batch.shapes[-1].costs:
            self.speeds.compare(changes, self.balancer.share)

    def _recall(self, out: set[int], step: OpenStep) -> None:
        """Take ranks back out of turn, where the quorum or a partition cannot do without them."""
        roster, policy, placement = step.roster, step.policy, step.placement
        readiest = sorted(
            filter(roster.able, out), key=lambda rank: (rank not in step.free, -roster[rank].applied, rank)
        )
        for rank in readiest:
            short = policy.world_size - len(out) < policy.needed
            orphans = (policy.strict or rank in step.free) and any(
                out.issuperset(holders) and not roster.given_up(holders)
                for holders in map(
                    placement.holders.__getitem__, () if placement.free else placement.blocks[rank]
                )
            )
            if short or orphans:
                out.remove(rank)


class Allocator:
    def __init__(
        self,
        placement: Placement,
        policy: Policy,
        roster: Roster,
        restrictions: Restrictions,
        measure_grace: Callable[[QuorumTimes], TimeLimits],
        actions: list[Action],
    ) -> None:
        #: The allotment of the step that is to be decided next.
        self.allotment = Allotment()
        self._placement = placement
        self._policy = policy
        self._roster = roster
        self._restrictions = restrictions
        self._measure_grace = measure_grace
        self._actions = actions
        self._rotation = Rotation(policy.world_size)
        self._remainders = Remainders()
        self._previous = self.allotment
        self._newest = -1

    def resume(self, allotment: Allotment, previous: Allotment) -> None:
        """Go on from an earlier coordinator's allotments."""
        self.allotment, self._previous = allotment, previous
        self._restrictions.resume(allotment)

    def note(self, rank: int, result: Result) -> None:
        step = self._roster.step
        if result.effort.samples:
            self._rotation.speeds.loaders.note(rank, result.effort.loading)
        if result.kind is Kind.PROBE or result.step < step:
            self._rotation.timed(rank, result)
        if result.batch.shapes[-1].streamed:
            if result.step == step > self._newest:
                self._newest = step
                self._remainders.begin(result)
            self._remainders.note(rank, result)

    def open(self, first: Result) -> OpenStep:
        policy, placement = self._policy, self._placement
        if self._roster.lockstep:
            policy = policy.in_lockstep(first.batch.even)
            placement = placement.even if first.batch.even else placement
        # A further gradient of a preloaded batch comes from the samples that the ranks already hold.
        allotment = self._previous if first.batch.repeat and first.batch.preloaded else self.allotment
        if first.batch.own:
            policy, placement, allotment = policy.in_lockstep(even=True), placement.anywhere, Allotment()
        if self._restrictions.waits_for_all:
            policy = policy.without_grace()
        stays = self._restrictions.at_home or (first.batch.own and first.batch.shapes[-1].streamed)
        has_covers = not (first.batch.preloaded or stays)
        arguments = (
            first,
            has_covers,
            allotment,
            placement,
            policy,
            self._roster,
            self._rotation.speeds,
            self._measure_grace,
        )
        if first.batch.shapes[-1].streamed:
            return StreamStep(self._remainders, *arguments)
        return OnDemandStep(*arguments) if placement.on_demand else EagerStep(*arguments)

    def settle(self, step: OpenStep, verdict: Verdict) -> Decision:
        """The verdict's decision, with what it says of the next step."""
        roster, allotment, announced = self._roster, Allotment(), None
        self._restrictions.step_decided(step, verdict.outcome)
        if roster.lockstep:
            allotment = Allotment(tuple(sorted(roster.absent)))
        elif self._policy.on_demand:
            allotment = self._rotation.settle(step, verdict.outcome)
            announced = self._rotation.balancer.announced
            if advice := self._rotation.balancer.take_advice():
                self._actions.append(Notice(advice))
        decision = replace(
            verdict.decision,
            out=allotment.out,
            loads=allotment.loads,
            home=self._restrictions.at_home,
            lockstep=roster.lockstep,
            announced=announced,
        )
        if isinstance(step, StreamStep):
            decision = self._remainders.settle(decision, step, step.taken(verdict.outcome.summands))
        self._previous, self.allotment = step.allotment, decision.allotment
        return decision

    def constraint(self, first: Result) -> Constraint | None:
        """What the monitor may advise on. None if the script chose this, or lockstep hides the speeds."""
        if self._roster.lockstep or self._policy.grace is None or not self._policy.strict:
            return None
        if self._restrictions.at_home:
            return Constraint.AT_HOME
        if first.batch.own and first.batch.preloaded:
            return Constraint.PLAIN_LOOP
        if first.batch.shapes[-1].streamed:
            return Constraint.IN_ORDER if first.batch.own else None
        return Constraint.WHOLE_BATCHES if first.batch.limit == 1 and not first.batch.own else None

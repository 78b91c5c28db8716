"""Opening each step with its shares, and settling those of the next."""

from collections.abc import Callable

from .actions import Action, Notice
from .costs import is_streamed
from .eager import EagerStep
from .grace import FOREVER, Stakes, Wait
from .lockstep import lockstep_policy
from .messages import Decision, Result
from .on_demand import OnDemandStep
from .policy import Policy
from .roster import Roster
from .rotation import Rotation
from .rounds import OpenStep
from .shares import Allotment, Placement
from .streams import Stocks, StreamStep
from .verdict import Verdict


class Dealer:
    def __init__(
        self,
        placement: Placement,
        policy: Policy,
        roster: Roster,
        measure_grace: Callable[[Stakes], Wait],
        actions: list[Action],
    ) -> None:
        #: For the step that is to be decided next.
        self.allotment = Allotment()
        self._placement = placement
        self._policy = policy
        self._roster = roster
        self._measure_grace = measure_grace
        self._actions = actions
        self._rotation = Rotation(policy.world_size)
        self._stocks = Stocks()
        self._previous = self.allotment
        self._newest = -1

    def resume(self, allotment: Allotment, previous: Allotment) -> None:
        """Go on from what an earlier rank 0 dealt."""
        self.allotment, self._previous = allotment, previous

    def note(self, rank: int, result: Result, step: int) -> None:
        """Any result, while `step` is undecided."""
        if result.samples:
            self._rotation.speeds.loaders.note(rank, result.loading)
        if result.kind == "probe" or result.step < step:
            self._rotation.timed(rank, result)
        if is_streamed(result.shapes[-1]):
            if result.step == step > self._newest:
                self._newest = step
                self._stocks.begin(result)
            self._stocks.note(rank, result)

    def open(self, first: Result) -> OpenStep:
        policy, placement, measure = self._policy, self._placement, self._measure_grace
        if self._roster.lockstep:
            policy, measure = lockstep_policy(policy, first.even), lambda _: FOREVER
            placement = placement.even if first.even else placement
        # In the plain loop, a further gradient comes from the samples that the ranks already hold.
        allotment = self._previous if first.repeat and not first.can_cover else self.allotment
        if first.own:
            policy, measure = lockstep_policy(policy, even=True), lambda _: FOREVER
            placement, allotment = placement.anywhere, Allotment()
        arguments = (first, allotment, placement, policy, self._roster, self._rotation.speeds, measure)
        if is_streamed(first.shapes[-1]):
            return StreamStep(self._stocks, *arguments)
        return OnDemandStep(*arguments) if placement.on_demand else EagerStep(*arguments)

    def settle(self, step: OpenStep, verdict: Verdict) -> Decision:
        """The verdict's decision, with what it says of the next step."""
        roster, allotment, announced = self._roster, Allotment(), None
        if roster.lockstep:
            allotment = Allotment(tuple(sorted(roster.gone)))
        elif self._policy.on_demand:
            allotment = self._rotation.settle(step, verdict.outcome)
            announced = self._rotation.balancer.announced
            if advice := self._rotation.balancer.take_advice():
                self._actions.append(Notice(advice))
        decision = verdict.decision._replace(
            out=allotment.out, loads=allotment.loads, lockstep=roster.lockstep, announced=announced
        )
        if isinstance(step, StreamStep):
            share = step.placement.even_share(step.first.shapes[-1])
            decision = self._stocks.settle(decision, step.taken(verdict.outcome.terms), roster, share)
        self._previous, self.allotment = step.allotment, Allotment.after(decision)
        return decision

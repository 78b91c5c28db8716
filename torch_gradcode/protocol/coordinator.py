"""Rank 0's side of the protocol. Feed it events, then call `advance`; call it again at `wake_at`."""

import math

from . import lockstep
from .actions import Action, Notice, Publish, Send
from .allreduce.leader import Leader, Routing
from .guard import Agreement, Guard, check_fit
from .membership import Membership
from .messages import (
    Applied,
    Bye,
    Checksum,
    Fetch,
    FromMember,
    FromRank,
    KeepWaiting,
    Lockstep,
    Overflow,
    ProtocolError,
    Result,
    SitsOut,
    Start,
    Tracked,
    UsesCollective,
)
from .policy import Fabric, Policy
from .shares.placement import Placement
from .step.allocation import Allocator
from .step.rounds import OpenStep, Outcome
from .step.timing import Timekeeper
from .step.verdict import Audit, Verdict, summarise, weigh

_NO_RESULT = "sent no result for step {step} within timeout={timeout:g} s. Raise timeout if it was only slow."
_BACKLOG_FULL = (
    "was more than max_backlog behind for timeout={timeout:g} s at step {step}. Call "
    "state.track(optimizer, ...) on every rank so that it can rejoin, or raise max_backlog or timeout."
)


class Coordinator:
    """With a `fabric`, the ranks all-reduce. Without one, their payloads come to rank 0."""

    def __init__(
        self, placement: Placement, policy: Policy, capacity: int, fabric: Fabric | None = None
    ) -> None:
        self.placement = placement
        self.policy = policy
        self._actions: list[Action] = []
        self.members = self._membership(capacity)
        self.roster = self.members.roster
        self.guard = Guard(self.roster)
        #: The step to be decided next.
        self.step = 0
        self.wake_at = math.inf
        self._start: tuple[int, int] | None = None
        self._open: OpenStep | None = None
        self._closed: OpenStep | None = None
        self._pace = Timekeeper(policy, self.roster, self._actions)
        self._dealer = Allocator(placement, policy, self.roster, self._pace.grace.measure, self._actions)
        self._route = Leader(fabric, placement, policy, self.members, self._actions) if fabric else Routing()
        self._audit = Audit(policy)
        self._agreement = Agreement()
        #: The open step's first-round results with their times, from which it can start over.
        self._reports: dict[int, tuple[Result, float]] = {}
        self._withheld: set[int] = set()
        self._attempt = 0
        self._fitting: object = None
        #: An outcome that is fixed, and whether its sum has been ordered: an audit may hold that back.
        self._verdict: Verdict | None = None
        self._ordered = False
        self._blocked_since = 0.0
        if not policy.on_demand:
            # A code without a closed form factors its matrix on first use, which no step should wait for.
            placement.code.error(())

    def receive(self, rank: int, message: FromRank, now: float) -> None:
        if rank not in self.roster.live:
            return
        match message:
            case Result():
                self._on_result(rank, message, now)
            case Applied(step):
                self._on_applied(rank, step, now)
            case Start(step):
                self._on_start(rank, step, now)
            case Tracked():
                self.roster.tracked.add(rank)
            case Checksum(step, value, sketch):
                self.guard.vote(rank, (step, True), value, sketch)
                self.check_replicas(step)
            case UsesCollective():
                self._enter_lockstep(message, now)
            case Fetch(step) if step == self.step:
                self.members.fetch(rank, step)
            case SitsOut(step) if step == self.step:
                self.roster.deferred.add(rank)
            case Overflow():
                self.members.backlog.overflowing.add(rank)
            case Bye(reason, failed, passed_over):
                self.guard.passed_over(rank, passed_over)
                self.members.remove(rank, reason, now, failed)
                self.check_replicas(self.step)
            case _ if isinstance(message, FromMember):
                self._route.receive(rank, message, now)

    def disconnected(self, rank: int, reason: str, now: float) -> None:
        self.members.remove(rank, reason, now)

    def advance(self, now: float) -> list[Action]:
        self.wake_at = math.inf
        if self.members.stopped is None:
            self._route.watch(now)
        while self._open is not None and self.members.stopped is None and self._decide(self._open, now):
            self._route.watch(now)
        if self.members.stopped is None:
            self._wake(self._route.wake_at)
        actions = self._actions.copy()
        self._actions.clear()
        return actions

    def check_replicas(self, newest: float) -> None:
        if remark := self.guard.take_remark():
            self._actions.append(Notice(remark))
        begun = self.step if self._open is not None else self.step - 1
        if problem := self.guard.missed_update(begun) or self.guard.problem(newest):
            self.members.stop(problem, urgent=True)

    def _membership(self, capacity: int) -> Membership:
        return Membership(self.policy, capacity, self._actions)

    def _on_start(self, rank: int, step: int, now: float) -> None:
        if self._start is None:
            self._start, self.step, self._pace.since = (rank, step), step, now
            self.roster.applied[:] = [step - 1] * self.policy.world_size
            self._route.start(step)
        elif step != self._start[1]:
            self.members.stop(
                f"Rank {rank} starts at step {step}, but rank {self._start[0]} at step {self._start[1]}. "
                "Load the same checkpoint on every rank.",
                urgent=True,
            )

    def _on_applied(self, rank: int, step: int, now: float) -> None:
        if step >= self.step:
            raise ProtocolError(f"Applied({step}) came while step {self.step} was undecided")
        if step > self.roster.applied[rank]:
            self.roster.applied[rank] = step
            self.members.backlog.applied(rank, now)
            self.check_replicas(step)

    def _on_result(self, rank: int, result: Result, now: float) -> None:
        if result.checksum is not None:
            self.guard.vote(rank, (result.step, False), result.checksum, result.sketch)
            self.check_replicas(result.step)
        if self.members.stopped is not None:
            return
        if self._start is None or result.step > self.step:
            raise ProtocolError(f"a Result for step {result.step} came while step {self.step} was undecided")
        if (result.shapes, result.round) != self._fitting:
            check_fit(result, self.placement)
            self._fitting = (result.shapes, result.round)
        self._on_applied(rank, result.step - 1, now)
        self._pace.note(rank, result, self._closed, now)
        self._audit.timed(rank, result)
        self._route.receive(rank, result, now)
        self._dealer.note(rank, result, self.step)
        if result.step < self.step or (result.round and result.attempt != self._attempt):
            return
        if self.members.backlog.lacks_snapshot(rank) and result.kind == "idle":
            return  # Without gradients, its loop may not do what the others' do.
        if problem := self._agreement.problem(rank, result):
            self.members.stop(problem, urgent=True)
            return
        if self._open is None:
            if result.repeat:
                self.roster.deferred |= self.members.backlog.unserved()
            self._open, self._blocked_since = self._dealer.open(result), now
            self.check_replicas(result.step)
            if self._closed is None:
                self._pace.since = min(self._pace.since, now - result.seconds)
        if result.repeat and result.kind == "idle" and not result.can_cover:
            self.roster.deferred |= self._open.rounds[0].pending & {rank}
        self._recall_sidelined(self._open)
        if self.roster.is_sidelined(rank):
            return
        if result.round == 0:
            self._reports.setdefault(rank, (result, now))
        self._open.add(rank, result, now)

    def _enter_lockstep(self, talks: UsesCollective, now: float) -> None:
        absent = set(self._dealer.allotment.out) | (self._open.rounds[0].replaced if self._open else set())
        if (absent or self._dealer.allotment.loads) and not talks.light:
            self.members.stop(lockstep.refusal(talks, absent), urgent=True)
        if self.roster.lockstep or self.members.stopped is not None:
            return
        self.roster.lockstep = True
        self.roster.distant.clear()
        self._actions += [Notice(lockstep.warning(talks)), Send(set(self.roster.live), Lockstep(talks.step))]
        if self._open is not None and self._verdict is None:
            self._start_over(self._open, now)

    def _start_over(self, step: OpenStep, now: float) -> None:
        """Decide the step anew from the first-round results that can still be had."""
        if self._verdict is not None:
            self.members.backlog.give_back(self._verdict.decision.slot)
            self._route.order(None, step, now)
        self._open, self._verdict, self._ordered = self._dealer.open(step.first), None, False
        self._attempt, self._blocked_since = self._attempt + 1, now
        self._withheld = self._reports.keys() & self._route.unreachable()
        for rank, (result, time) in self._reports.items():
            if rank not in self._withheld:
                self._open.add(rank, result, time)

    def _decide(self, step: OpenStep, now: float) -> bool:
        """Move the open step on. True if it should be looked at again."""
        if not self.members.has_quorum(self.step):
            return False
        self._recall_sidelined(step)
        unreachable = self._route.unreachable()
        if any(rank in each.results for rank in unreachable for each in step.rounds):
            self._start_over(step, now)
            return True
        for rank in self._withheld.difference(unreachable) if self._withheld else ():
            self._withheld.remove(rank)
            step.add(rank, self._reports[rank][0], now)
        if self._verdict is not None:
            return self._complete(step, self._verdict, now)
        polled = step.poll(now)
        if isinstance(polled, Outcome):
            laggards = self.members.make_room(step.free, step.can_spare, now)
            if not laggards:
                self._verdict = summarise(step, polled, self.members.backlog.take())
                self._audit.begin(step, now)
                self._route.release(self.roster.live.difference(step.arrivals), step, now)
                return True
            self._wake(self.members.retry_at)
            return self._time_out(laggards, _BACKLOG_FULL, now)
        if polled:
            self._route.release(step.rounds[0].pending, step, now)
            self._actions += [
                Send((r,), cover._replace(attempt=self._attempt)) for r, cover in polled.items()
            ]
        if self.policy.strict and (self.roster.gone or self.roster.detached) and step.hopeless():
            self.members.stop(
                f"Training stopped at step {self.step}: strict=True, and the ranks that are left cannot give "
                f"the exact gradient ({self.roster.departures()}). Restart "
                "from the last checkpoint, or use strict=False or more replication."
            )
        self._wake(step.wake_at(now))
        return self._time_out(step, _NO_RESULT, now)

    def _recall_sidelined(self, step: OpenStep) -> None:
        """If the step cannot do without them."""
        for ranks in (self.roster.outside, self.roster.distant):
            if ranks and (
                step.first.own or self.roster.lockstep or not step.can_spare(self.roster.distant | ranks)
            ):
                ranks.clear()

    def _time_out(self, culprits: set[int] | OpenStep, reason: str, now: float) -> bool:
        timeout = self.policy.timeout
        if now < self._blocked_since + timeout:
            self._wake(self._blocked_since + timeout)
            return False
        ranks = culprits if isinstance(culprits, set) else culprits.blockers()
        if not ranks:
            self.members.stop(f"Step {self.step} could not be made exact within timeout={timeout:g} s.")
        self.members.evict(ranks, reason.format(step=self.step, timeout=timeout), now)
        self._actions.append(Send(set(self.roster.live), KeepWaiting()))
        self._blocked_since = now
        return True

    def _complete(self, step: OpenStep, verdict: Verdict, now: float) -> bool:
        """The mask is fixed: publish once the audit and the exchange are through."""
        if not self._ordered:
            if (until := self._audit.wait_until(step, verdict.outcome)) > now:
                self._wake(until)
                return False
            if (exact := self._audit.exact_terms(step, verdict.outcome)) is not None:
                verdict = self._verdict = verdict._replace(exact=weigh(step, exact)[0])
            self._ordered = True
            self._route.order(verdict, step, now)
        if self._route.finished(step, now):
            self._publish(step, verdict, now)
        return False

    def _publish(self, step: OpenStep, verdict: Verdict, now: float) -> None:
        roster, backlog = self.roster, self.members.backlog
        receivers = roster.live - roster.detached
        distance = 0.0 if verdict.exact == verdict.terms else self._route.distance
        decision = self._route.close_step(self._dealer.settle(step, verdict), step, now)
        donor, rejoin = self.members.plan_snapshots(self.step, step.free, now)
        backlog.hold(self.step, decision.slot)
        self.members.announce_departures(self.step)
        report = self._pace.close_step(step, verdict.outcome, len(backlog) - 1, now)
        self._actions.append(
            Publish(
                decision._replace(donor=donor, rejoin=rejoin),
                *(set(roster.live), receivers, verdict.terms, verdict.giver, verdict.exact),
                report._replace(measured_error=distance),
            )
        )
        self._closed, self._open, self._verdict, self._ordered = step, None, None, False
        self._agreement, self._reports, self._withheld, self._attempt = Agreement(), {}, set(), 0
        roster.deferred.clear()
        self.step += 1

    def _wake(self, time: float) -> None:
        self.wake_at = min(self.wake_at, time)

"""The coordinator's rules for the route on which the ranks all-reduce among themselves.

1. A step's first exchange is a guess. It needs no order, so it runs beside the backward.
2. A member that is late, or has no share, is released: it finishes the guess with zeros.
3. If the guess is not the verdict's sum, the members reduce again with the real weights.
4. A sum counts only once every member has it. Were a rank to use it sooner, a freeze in mid-transfer could
   leave some ranks with its rounding and the rest with that of the next attempt.
5. A member that is dead, silent or behind a slow link is left out of a new group, and the coordinator relays
   the gradients to it. It is taken back between two steps, or as soon as its contribution is needed.
6. A group that is slow to form is prepared beside the one in use, and the member does no work until then.
   If a device has no room for both groups, the new one is formed in the old one's place.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from ..actions import Action, Notice, Send
from ..membership import Membership
from ..messages import (
    Began,
    BucketOrder,
    Decision,
    Echo,
    FromMember,
    Guess,
    Kind,
    Own,
    Pong,
    Prepare,
    Prepared,
    Reduce,
    Reduced,
    Regroup,
    Release,
    Result,
    Stalled,
)
from ..policy import Fabric, Policy
from ..ranks import Event, Reach, Roster, named
from ..shares.placement import Placement
from ..step.rounds import OpenStep, Summand
from ..step.verdict import Verdict
from .health import Links, Pinger
from .member import MEMORY_ADVICE, OUT_OF_MEMORY

#: A guess that is further off in scale than this may have overflowed half precision, or lost its digits.
MAX_SCALE = 16.0
ATTEMPTS = 3  # How often the same members try for one step's sum.
QUICK_REGROUP = 0.25  # A group that forms within these seconds is not worth preparing.
_LINK_ADVICE = (
    'Check the links between the hosts, or pass transport="star", which needs only those to rank 0.'
)


class Routing:
    """What the coordinator asks of a route. These defaults are the star's, which needs no rules."""

    #: When `watch` and `finished` should be called again.
    wake_at = math.inf
    #: After an audited step, the sum's distance from the exact gradient, if the route measured that.
    distance: float | None = None
    #: The members that have yet to finish the exchange in hand.
    unfinished: Collection[int] = ()

    def start(self) -> None:
        """The roster has come to a new step."""

    def take_over(self, first_group: int) -> None:
        """Number the groups from `first_group`, which is above those of all earlier coordinators."""

    def reported(self, rank: int, result: Result) -> None:
        """`rank` is through with a task."""

    def reduced(self, rank: int, report: Reduced) -> None:
        """`rank` is through with an exchange."""

    def receive(self, rank: int, message: FromMember, now: float) -> None:
        """Any other message about the all-reduce."""

    def watch(self, now: float) -> None:
        """Look after the open step's exchange."""

    def replace(self, rank: int, host: str) -> None:
        """`rank` has connected anew, and knows nothing of the exchange."""

    def unreachable(self) -> Collection[int]:
        """Ranks whose contributions cannot be had, even if they reported them."""
        return ()

    def release(self, ranks: Collection[int], step: OpenStep, now: float) -> None:
        """Nobody waits for these ranks' first round any more."""

    def order(self, verdict: Verdict | None, step: OpenStep, now: float) -> None:
        """Have the ranks compute `verdict`'s sum. None cancels the last order."""

    def finished(self, step: OpenStep, now: float) -> bool:
        return True

    def close_step(self, decision: Decision, step: OpenStep, now: float) -> Decision:
        """Prepare the next step, and complete the decision of this one."""
        return decision


def first_guess(placement: Placement, policy: Policy, fabric: Fabric) -> Guess:
    weights = _weights(placement, policy, ())
    return Guess(weights, _giver(weights), fabric.buffer_bytes, tuple(range(fabric.buckets)))


def next_guess(
    guess: Guess, decision: Decision, verdict: Verdict, step: OpenStep, orders: Mapping[int, tuple[int, ...]]
) -> Guess:
    """The next guess expects the ranks that are out to be late again, or if eager those just late."""
    if step.placement.on_demand or decision.lockstep:
        summands = verdict.outcome.summands
        lasts = summands and decision.late == decision.out == step.out and not decision.skipped
        rescaled = summands[0].weight if lasts else 1.0
        idle = [rank for rank, load in enumerate(decision.loads) if not load]
        weights = _spread(step.policy.world_size, (*decision.out, *idle), rescaled)
    else:
        weights = _weights(step.placement, step.policy, decision.late)
    guess = replace(guess, weights=weights, giver=_giver(weights))
    if decision.giver is None or decision.buffers is None:
        return guess
    order = orders.get(decision.giver, ())
    fits = order and sorted(order) == sorted(guess.order)
    return replace(guess, buffer_bytes=decision.buffers[0], order=order if fits else guess.order)


def could_hold(guess: Guess, scale: float, verdict: Verdict, step: OpenStep) -> bool:
    """Whether the guess is the verdict's sum, provided that exactly the counted ranks put theirs in."""
    results, buffers = step.rounds[0].results, verdict.decision.buffers
    return (
        all(
            number == 0 and weight == guess.weights[rank] and not results[rank].offer.spoiled
            for rank, number, weight in verdict.outcome.summands
        )
        and 1 / MAX_SCALE <= scale <= MAX_SCALE
        and (
            not buffers
            or not buffers[0]
            or (verdict.decision.giver, buffers[0]) == (guess.giver, guess.buffer_bytes)
        )
    )


def _weights(placement: Placement, policy: Policy, late: tuple[int, ...]) -> tuple[float, ...]:
    if placement.on_demand:
        return _spread(policy.world_size, late, 1.0)
    if len(late) == policy.world_size:
        late = ()
    return tuple(placement.code.decoding_vector(late, policy.unbiased).tolist())


def _spread(world_size: int, absent: tuple[int, ...], weight: float) -> tuple[float, ...]:
    weights = [weight] * world_size
    for rank in absent:
        weights[rank] = 0.0
    return tuple(weights)


def _giver(weights: tuple[float, ...]) -> int | None:
    return next((rank for rank, weight in enumerate(weights) if weight), None)


@dataclass
class _Preparation:
    group: int
    members: frozenset[int]
    unready: set[int]
    #: The group is given up then, or a frozen member would leave the others' devices waiting for ever.
    give_up_at: float
    lacks_room: bool = False

    def prepared(self, rank: int) -> None:
        self.unready.discard(rank)

    def failed(self, lacks_room: bool) -> None:
        self.lacks_room |= lacks_room


class Leader(Routing):
    def __init__(
        self,
        fabric: Fabric,
        placement: Placement,
        policy: Policy,
        roster: Roster,
        members: Membership,
        actions: list[Action],
    ) -> None:
        self._policy = policy
        self._membership = members
        self._roster = roster
        self._actions = actions
        self._pinger = Pinger(policy.timeout, fabric.regroup_seconds, roster, actions)
        self._links = Links(fabric, self._roster, actions)
        self._guess = first_guess(placement, policy, fabric)
        self._density = 1.0
        self._group, self._members = 0, frozenset(range(policy.world_size))
        self._groups, self._regroup_seconds = 0, fabric.regroup_seconds
        self._preparation: _Preparation | None = None
        #: Where groups are slow to form: the ranks outside the group that have yet to become `Reach.WAITING`.
        self._outsiders: frozenset[int] = frozenset()
        #: Members with a new process, which has neither its end of the group nor the group's last sum.
        self._replaced: frozenset[int] = frozenset()
        self.start()

    def start(self) -> None:
        self._step, self._began = self._roster.step, False
        #: The exchange that the members are in, or None while a new group awaits its order.
        self._exchange: int | None = 0
        self._exchanges = self._failures = 0
        self.unfinished: set[int] = set(self._members)
        self._released: set[int] = set()
        #: The members by how much of their own contributions they put into the guess.
        self._own: dict[Own, set[int]] = {own: set() for own in Own}
        self._computed: set[int] = set()
        self._orders: dict[int, tuple[int, ...]] = {}
        self._verdict: Verdict | None = None
        self._error, self._grace, self._scale = "", 0.0, 1.0
        #: The error of a member whose device was full. The others' errors are then only its consequence.
        self._shortage = ""
        #: When the verdict's sum was ordered, and how long it then took.
        self._ordered_at = math.inf
        self._waited: float | None = None
        self.distance = None

    def take_over(self, first_group: int) -> None:
        self._group = self._groups = first_group

    @property
    def wake_at(self) -> float:  # type: ignore[override]
        pending = self._preparation
        return min(
            self._pinger.wake_at,
            self._links.wake_at,
            pending.give_up_at if pending and pending.unready else math.inf,
        )

    def reported(self, rank: int, result: Result) -> None:
        self._pinger.heard(rank)
        if result.step == self._step:
            self._computed.add(rank)
            if not self._began and result.kind is Kind.GRADIENT:
                self._begin()

    def reduced(self, rank: int, report: Reduced) -> None:
        is_current = report.step == self._step and report.group == self._group
        if report.error:
            if lacks_room := report.error.startswith(OUT_OF_MEMORY):
                self._shortage = f"on rank {rank}, {report.error}"
            if self._preparation is not None and report.group == self._preparation.group:
                self._preparation.failed(lacks_room)
            elif is_current:
                self._error = self._error or f"on rank {rank}, {report.error}"
        elif is_current and report.exchange == self._exchange:
            self.unfinished.discard(rank)
            self._own[report.own].add(rank)
            if rank == self._roster.seat:
                self.distance = report.distance

    def receive(self, rank: int, message: FromMember, now: float) -> None:
        match message:
            case Pong(joined):
                self._pinger.answered(rank, joined, now)
            case Prepared(group) if self._preparation is not None and group == self._preparation.group:
                self._preparation.prepared(rank)
            case Echo(number):
                self._links.answered(rank, number, now)
            case BucketOrder(order):
                self._orders[rank] = order
            case Began(step) if step == self._step:
                self._begin()
            case Stalled(step) if step == self._step:
                self._begin()
                self._pinger.start(self._grace, now)
                if self._policy.grace is not None and not self._roster.lockstep:
                    self._release(self._members)

    def watch(self, now: float) -> None:
        self._links.expire(now)
        if self._outsiders:
            self._sideline_outsiders()
        if (pending := self._preparation) is not None and pending.unready and now >= pending.give_up_at:
            self._prepare(frozenset(), now)
        if self._waited is not None or not (self._began or self._error):
            return
        if silent := self._pinger.check(self.unfinished, self._computed, now):
            notice = f"The all-reduce is held up by {named(silent)}, so the others regroup until it answers."
            self._actions.append(Notice(notice))
        if now >= self._ordered_at + self._policy.timeout / 2:
            self._error = f"it did not end within {self._policy.timeout / 2:g} s"
            self._failures += 1
        lost = self._replaced or not self._members.isdisjoint(self.unreachable())
        self._failures = 0 if lost else self._failures + bool(self._error)
        if self._failures >= ATTEMPTS:
            self._pinger.stop()
            self._membership.stop(
                f"The all-reduce of step {self._step} keeps failing although every rank answers: "
                f"{self._shortage or self._error}. {MEMORY_ADVICE if self._shortage else _LINK_ADVICE}",
                urgent=True,
            )
        elif lost or self._error:
            self._regroup(self._wanted())

    def replace(self, rank: int, host: str) -> None:
        self._links.move(rank, host)
        self._replaced |= self._members & {rank}
        self._preparation = None
        self._pinger.forget(rank)
        self._actions.append(Send((rank,), self._guess))

    def unreachable(self) -> frozenset[int]:
        return self._roster.absent | self._roster.having(Reach.SILENT)

    def release(self, ranks: Collection[int], step: OpenStep, now: float) -> None:
        self._grace = step.grace or 0.0
        self._begin()
        self._release(ranks)
        if self.unfinished:
            self._pinger.start(self._grace, now)

    def order(self, verdict: Verdict | None, step: OpenStep, now: float) -> None:
        self._verdict, self._waited, self._ordered_at = verdict, None, math.inf
        if verdict is None:
            return
        self._scale = self._density / verdict.decision.density if verdict.decision.density else 0.0
        counted = {summand.rank for summand in verdict.outcome.summands}
        audited = verdict.exact not in (None, verdict.summands)
        holds = self._exchange == 0 and counted <= self._members and not audited
        if holds and could_hold(self._guess, self._scale, verdict, step):
            self._ordered_at = now
            self._pinger.start(self._grace, now)
        else:
            self._reduce(verdict, now)

    def finished(self, step: OpenStep, now: float) -> bool:
        verdict = self._verdict
        assert verdict is not None
        if self._waited is None:
            if self._exchange is not None and self.unfinished:
                return False
            counted = {summand.rank for summand in verdict.outcome.summands}
            wrong = self._exchange == 0 and (self._own[Own.PART] or self._own[Own.ALL] != counted)
            if self._exchange is None or wrong:
                self._reduce(verdict, now)
                return False
            self._waited = now - self._ordered_at
            self._pinger.stop(self._waited)
        # A second exchange does not overlap a backward, so its duration says little about the links.
        return bool(self._exchange) or not self._links.busy(step, self._members, self._waited, now)

    def close_step(self, decision: Decision, step: OpenStep, now: float) -> Decision:
        assert self._verdict is not None
        roster = self._roster
        relayed = tuple(sorted(roster.live - roster.detached - (self._members - self._replaced)))
        # Each decision states the density. Ranks that kept it themselves could differ after a restart.
        self._density = decision.density or self._density
        decision = replace(decision, relayed=relayed, density=self._density, scale=self._scale)
        self._links.retry(self._step, now)
        self._choose_group(now)
        if (guess := next_guess(self._guess, decision, self._verdict, step, self._orders)) != self._guess:
            self._guess = guess
            self._actions.append(Send(roster.live, guess))
        return decision

    def _begin(self) -> None:
        # Ranks without a weight are released no sooner, because only now have all ranks joined the
        # collectives that the script ran between the steps.
        if not self._began:
            self._began = True
            self._release([rank for rank, weight in enumerate(self._guess.weights) if not weight])

    def _release(self, ranks: Collection[int]) -> None:
        if self._exchange == 0 and (held := self.unfinished.intersection(ranks) - self._released):
            self._released |= held
            self._actions.append(Send(held, Release(self._step)))

    def _wanted(self) -> frozenset[int]:
        roster = self._roster
        # The seat's rank relays the sums, so it is a member even on its way back.
        return (
            roster.live
            - roster.having(Reach.SILENT)
            - roster.having(Reach.DISTANT)
            - (roster.returning - {roster.seat})
        )

    def _choose_group(self, now: float) -> None:
        """Between two steps: regroup now, prepare a group, or keep the one in use."""
        wanted, pending = self._wanted(), self._preparation
        can_wait = wanted >= self._members and wanted - self._members <= self._roster.having(Reach.WAITING)
        is_due = pending and pending.members == wanted and (pending.lacks_room or not pending.unready)
        if self._replaced or not can_wait or is_due:
            self._regroup(wanted)
        elif wanted != (pending.members if pending else self._members):
            self._prepare(wanted if wanted != self._members else frozenset(), now)

    def _prepare(self, members: frozenset[int], now: float) -> None:
        self._groups += 1
        give_up_at = now + max(5.0, 4 * self._regroup_seconds)
        self._preparation = _Preparation(self._groups, members, set(members), give_up_at) if members else None
        self._actions.append(Send(self._roster.live, Prepare(self._groups, tuple(sorted(members)))))

    def _regroup(self, members: frozenset[int]) -> None:
        pending, self._preparation = self._preparation, None
        if pending is None or pending.members != members or pending.unready or self._replaced:
            self._groups += 1
        self._group, self._members, self._replaced = self._groups, members, frozenset()
        if self._regroup_seconds > QUICK_REGROUP and self._policy.grace is not None:
            self._outsiders = frozenset(range(self._policy.world_size)) - members
            self._sideline_outsiders()
        self._exchange, self.unfinished, self._error, self._ordered_at = None, set(), "", math.inf
        self._pinger.stop()
        order = Regroup(self._step, self._group, tuple(sorted(members)))
        self._actions.append(Send(self._roster.live, order))

    def _sideline_outsiders(self) -> None:
        """A rank that waits for its group gets no share, as its gradient could not be summed."""
        roster = self._roster
        for rank in sorted(roster.having(Reach.WAITING) & self._members):
            roster.move(rank, Event.REACHED)
        for rank in sorted(roster.having(Reach.NEAR) & self._outsiders):
            roster.move(rank, Event.LEFT_OUT)
        self._outsiders -= roster.having(Reach.WAITING)

    def _reduce(self, verdict: Verdict, now: float) -> None:
        needed = {summand.rank for summand in (*verdict.outcome.summands, *(verdict.exact or ()))}
        if not needed <= self._members:
            self._regroup(self._wanted() | needed)
        self._exchange = self._exchanges = self._exchanges + 1
        self.unfinished, self._ordered_at, self._scale = set(self._members), now, 1.0
        self._pinger.start(self._grace, now)
        weights, exact = _by_rank(verdict.summands), _by_rank(verdict.exact or [])
        audited = verdict.exact not in (None, verdict.summands)
        buffer_bytes = verdict.decision.buffers[0] if verdict.decision.buffers else 0
        for rank in self._members:
            order = Reduce(
                *(self._step, self._exchange, weights.get(rank, ()), verdict.decision.giver, buffer_bytes),
                exact.get(rank, ()) if audited else None,
            )
            self._actions.append(Send((rank,), order))


def _by_rank(summands: list[Summand]) -> dict[int, tuple[float, ...]]:
    """Each rank's weights, one for each round."""
    weights: dict[int, tuple[float, ...]] = {}
    for rank, number, weight in summands:
        earlier = weights.get(rank, ())
        weights[rank] = (*earlier, *[0.0] * (number - len(earlier)), weight)
    return weights

"""The coordinator under `supervise`.

1. A new process connects, asks for the state where its script reaches a loop, and is promised a snapshot.
2. Steps go on meanwhile. One that cannot do without the rank is held, and its snapshot comes from within it.
3. A new rank 0 first hears where the others stand, and brings those that are behind to the furthest step.
"""

from collections.abc import Collection

from .actions import Action, Publish, Send
from .coordinator import Coordinator
from .guard import UNTRACKED
from .messages import (
    CLOSING,
    Answer,
    Call,
    Decision,
    Decline,
    Down,
    FromRank,
    FromSupervised,
    Hello,
    Join,
    KeepWaiting,
    Result,
    Stop,
)
from .policy import Fabric, Policy
from .ranks import named
from .returns import NO_STATE_LEFT, Returns
from .roll_call import RollCall
from .shares.placement import Allotment, Placement
from .step.rounds import OpenStep
from .step.verdict import Verdict
from .succession import Succession

_GENERATIONS = 1 << 20  # That each life of rank 0 may name.
_OUT_OF_REACH = "could not follow when rank 0 was replaced. It gets the state anew once it is restarted."
_CANNOT_JOIN = (
    "Training stopped at step {step}: strict=True, the step is not exact without {ranks}, and no new process "
    "can join in the middle of an update. Restart from the last checkpoint. To outlive this, use the step "
    "loop on demand, where the others cover."
)
_TOO_LATE = "was not back within timeout={timeout:g} s. Raise timeout if the script needs longer to start."


class SupervisedCoordinator(Coordinator):
    members: Returns

    def __init__(
        self,
        placement: Placement,
        policy: Policy,
        capacity: int,
        fabric: Fabric | None,
        life: int,
        now: float,
    ) -> None:
        """`life` counts the earlier processes of rank 0."""
        super().__init__(placement, policy, capacity, fabric)
        self._calls = RollCall(self.roster, self._actions, life * _GENERATIONS)
        self._succession = Succession(policy.world_size, now, policy.timeout) if life else None
        self._early: list[tuple[int, FromRank | FromSupervised]] = []
        #: Who the ranks were last told is down, and who has been down since the last decision.
        self._announced: set[int] = set()
        self._were_down: set[int] = set()
        #: The step that is held, the one that cannot be, and survivors that are on their way to the former.
        self._held = self._declined = -1
        self._behind: set[int] = set()

    @property
    def awaited(self) -> set[int]:
        """The ranks that may yet connect."""
        return set(self.roster.returning if self._succession is None else self.roster.live)

    def receive(self, rank: int, message: FromRank | FromSupervised | Decision, now: float) -> None:
        if isinstance(message, Decision):
            if self._succession is not None:
                self._succession.recall(message)
        elif isinstance(message, Hello):
            self._on_hello(rank, message, now)
        elif self._succession is not None:
            self._early.append((rank, message))
        elif rank in self.roster.live:
            self._on_message(rank, message, now)

    def disconnected(self, rank: int, reason: str, now: float) -> None:
        if self._succession is None:
            super().disconnected(rank, reason, now)
        else:
            self._succession.lose(rank)
            self._early = [(sender, message) for sender, message in self._early if sender != rank]

    def relinked(self, rank: int, now: float) -> None:
        """The memory with the old link's contributions is gone."""
        self._calls.forget(rank)
        self._withheld.discard(rank)
        self._behind.discard(rank)
        self._reports.pop(rank, None)
        if self._open is not None and any(rank in each.results for each in self._open.rounds):
            self._start_over(self._open, now)

    def give_up(self, ranks: Collection[int], now: float) -> None:
        """No supervisor will start these again."""
        if self._succession is not None:
            self._succession.lost.update(ranks)
        else:
            self.members.give_up(set(ranks) - self.roster.live, "will not be restarted again", now)

    def advance(self, now: float) -> list[Action]:
        if self._succession is not None:
            if not self._succession.is_complete(now):
                self.wake_at = self._succession.deadline
                return []
            self._take_over(self._succession, now)
        members = self.members
        self._check_loops(now)
        members.give_up(members.overdue(now), _TOO_LATE.format(timeout=self.policy.timeout), now)
        if self._start is not None:
            members.hand_over()
        actions = super().advance(now)
        if (down := members.down) != self._announced:
            self._announced = down
            self._were_down |= down
            self._actions.append(Send(set(self.roster.live), Down(tuple(sorted(down)))))
        self._calls.answer()
        self._wake(members.overdue_at)
        actions += self._actions
        self._actions.clear()
        return actions

    def _membership(self, capacity: int) -> Returns:
        return Returns(self.policy, capacity, self._actions, lambda: self.step)

    def _on_message(self, rank: int, message: FromRank | FromSupervised, now: float) -> None:
        match message:
            case Join(wanted, ahead):
                if ahead:
                    self._calls.excused.add(rank)
                elif wanted:
                    self.members.asking.add(rank)
                else:
                    self._calls.excused.discard(rank)
                    self.members.release(rank, now)
            case Decline(step):
                self._declined = step
            case Call():
                self._calls.arrive(rank, message)
            case _ if isinstance(message, FromRank):
                if isinstance(message, Result):
                    if self.members.reported(rank, message.step, now):
                        self._calls.returned(rank, message.step)
                    if message.step == self.step:
                        self._behind.discard(rank)
                super().receive(rank, message, now)

    def _on_hello(self, rank: int, hello: Hello, now: float) -> None:
        if self._succession is not None:
            self._succession.hear(rank, hello)
        elif hello.step is not None:
            self._actions.append(Send((rank,), Stop(f"Rank {rank} {_OUT_OF_REACH}", urgent=True)))
        elif self.roster.lockstep:
            stop = Stop(f"Rank {rank} died in lockstep, where no rank can be replaced.", urgent=True)
            self._actions.append(Send((rank,), stop))
        elif self.members.stopped is not None:
            self._actions.append(Send((rank,), self.members.stopped))
        else:
            self.members.admit(rank, now)
            self._calls.generation += 1
            self._route.replace(rank)
            self._actions.append(Send((rank,), Down(tuple(sorted(self._announced)))))

    def _take_over(self, succession: Succession, now: float) -> None:
        self._succession, roster, members = None, self.roster, self.members
        hellos, furthest = succession.hellos, succession.furthest()
        for rank in roster.live - hellos.keys():
            roster.remove(rank, "died or lost its connection")
            members.expect(rank, now)
        if furthest is None or furthest.step is None:
            members.stop(NO_STATE_LEFT, urgent=True)
            return
        step = furthest.step
        self._on_start(0, step, now)
        out, loads, *previous = furthest.allotments
        self._dealer.resume(Allotment(out, loads), Allotment(*previous))
        roster.tracked.update(hellos)
        missed: dict[int, list[Decision]] = {}
        for rank, hello in hellos.items():
            self._route.replace(rank)
            if hello.step is None:
                members.admit(rank, now)
            elif (decisions := succession.missed(hello.step, step)) is None:
                members.evict([rank], _OUT_OF_REACH, now)
            elif decisions or hello.stale:
                roster.applied[rank], missed[rank] = hello.step - 1, decisions
                members.detach(rank, now)
        self._bring_forward({rank: decisions for rank, decisions in missed.items() if decisions})
        members.replaced_rank_0(roster.returning - {0})
        for rank, message in self._early:
            self.receive(rank, message, now)
        self._early.clear()

    def _bring_forward(self, missed: dict[int, list[Decision]]) -> None:
        """The gradients died with rank 0, so these ranks skip the steps, and then take a snapshot."""
        if not missed or (donor := self.members.best_donor()) is None:
            return
        for rank, (*earlier, last) in missed.items():
            decisions = [*earlier, last._replace(donor=donor, rejoin=(rank,))]
            self._actions += [Send((rank,), decision) for decision in decisions]
        self._behind = set(missed)
        self.members.promise(missed, donor)

    def _check_loops(self, now: float) -> None:
        """Some ranks have opened a step, while others wait in a collective or at their end."""
        if self._open is None:
            return
        restarted = self.roster.restarted.intersection(self._reports)
        if restarted and (strays := self._calls.waits_for(restarted)):
            self.members.stop(
                f"The restarted {named(strays)} went on to step {self.step}, while the others wait in a "
                f"collective or have ended. {UNTRACKED}",
                urgent=True,
            )
        # A rank stays at its end in case another needs its state, but not while the others train on.
        for rank, step in self._calls.closers().items():
            self._actions.append(Send((rank,), Answer(CLOSING, step, (), self._calls.generation)))
            self.members.remove(rank, f"closed at step {step}", now, failed=False)

    def _decide(self, step: OpenStep, now: float) -> bool:
        if self._must_hold(step):
            self._held = self.step
            self.members.urge()
            timeout = self.policy.timeout
            if now < self._blocked_since + timeout:
                self._wake(self._blocked_since + timeout)
                return False
            self.members.give_up(self.roster.returning, _TOO_LATE.format(timeout=timeout), now)
            self._behind.clear()
            self._actions.append(Send(set(self.roster.live), KeepWaiting()))
            return True
        if self._declined == self.step and self.policy.strict and self._verdict is None and step.hopeless():
            absent = named(self.members.down | self.roster.deferred)
            self.members.stop(_CANNOT_JOIN.format(step=self.step, ranks=absent))
            return False
        if self._held == self.step:
            # The wait says nothing about anyone's speed.
            self._held = -1
            self._reports = {rank: (result, now) for rank, (result, _) in self._reports.items()}
            self._start_over(step, now)
            return True
        return super()._decide(step, now)

    def _must_hold(self, step: OpenStep) -> bool:
        """Whether the step waits for ranks that are on their way back."""
        roster, policy = self.roster, self.policy
        if not (roster.returning or self._behind):
            return False
        if 0 in roster.gone or (roster.returning and len(roster.live) < policy.needed):
            return True
        if self._declined == self.step or 0 in self._calls.excused & roster.returning:
            return False
        if self._behind & roster.live or (0 in roster.returning and self._verdict is None):
            return True
        if self._verdict is not None or not roster.returning:
            return False
        # An epoch on the ranks' own streams must not end while samples are left in a dead rank's.
        epoch_ends = any(result.stock is not None for result, _ in self._reports.values())
        short = len(roster.live - roster.returning) < policy.needed
        wants_exact = policy.strict or self._held == self.step  # It has had to wait anyway.
        return short or epoch_ends or (wants_exact and step.hopeless())

    def _publish(self, step: OpenStep, verdict: Verdict, now: float) -> None:
        super()._publish(step, verdict, now)
        published = self._actions[-1]
        assert isinstance(published, Publish)
        down, self._were_down = self._were_down | self.members.down, set(self.members.down)
        self._actions[-1] = published._replace(report=published.report._replace(down=tuple(sorted(down))))
        self._behind.clear()

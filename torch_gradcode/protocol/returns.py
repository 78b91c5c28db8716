"""Membership under `supervise`: a rank that fails is expected back, and gets its state from another."""

import math
from collections.abc import Callable, Collection

from .actions import Action, Notice, Send, Serve
from .membership import Membership
from .messages import Give, Handover
from .policy import Policy
from .ranks import named

NO_STATE_LEFT = (
    "Every rank has failed or was waiting for a snapshot, so none has the training state left to give. See "
    "the errors above, and restart from the last checkpoint."
)


class Returns(Membership):
    def __init__(self, policy: Policy, capacity: int, actions: list[Action], step: Callable[[], int]) -> None:
        """`step` gives the one that is to be decided next."""
        super().__init__(policy, capacity, actions)
        self._step = step
        #: Returning ranks that have asked for the state, and have not been promised it.
        self.asking: set[int] = set()
        self._promised: dict[int, int] = {}
        self._down_since: dict[int, float] = {}
        self._urged: set[tuple[int, int]] = set()

    @property
    def step(self) -> int:
        return self._step()

    @property
    def down(self) -> set[int]:
        return self.roster.gone.keys() | self.roster.returning

    def remove(self, rank: int, reason: str, now: float, failed: bool = True) -> None:
        roster = self.roster
        if rank not in roster.live:
            return
        self._withdraw(rank)
        # In lockstep the others are inside a collective that nobody can join later.
        if not failed or roster.lockstep or self.stopped is not None:
            roster.returning.discard(rank)
            super().remove(rank, reason, now)
            return
        self._take_out(rank, reason, now)
        self.expect(rank, now)
        self._tell(f"Rank {rank} {reason}. It is down from step {self.step} on, until it has been restarted.")

    def expect(self, rank: int, now: float) -> None:
        self.roster.returning.add(rank)
        self._down_since.setdefault(rank, now)

    def admit(self, rank: int, now: float) -> None:
        """A new process has connected. It gets no gradients until it asks."""
        roster = self.roster
        roster.gone.pop(rank, None)
        roster.overruns.pop(rank, None)
        roster.confirmed_slow.discard(rank)
        for ranks in (roster.live, roster.restarted, roster.tracked):
            ranks.add(rank)
        self.expect(rank, now)
        self.backlog.detach(rank, now)

    def give_up(self, ranks: Collection[int], reason: str, now: float) -> None:
        """Nothing waits for these any more. They are still taken back, should they come."""
        for rank in sorted(self.roster.returning.intersection(ranks), reverse=True):
            self.evict(self.roster.live & {rank}, reason, now)
            self.roster.returning.discard(rank)
            self._down_since.pop(rank, None)
            self.roster.gone[rank] = reason.split(". ")[0]
            self._tell(f"Rank {rank} {self.roster.gone[rank]}. Training goes on without it if it can.")
            if rank == 0:
                self.stop(f"Rank 0 {reason}", urgent=True)

    @property
    def overdue_at(self) -> float:
        return min(self._deadlines().values(), default=math.inf)

    def overdue(self, now: float) -> list[int]:
        """Dead ranks of which no new process has been heard in time."""
        return [rank for rank, deadline in self._deadlines().items() if now >= deadline]

    def release(self, rank: int, now: float) -> None:
        self._withdraw(rank)
        self.detach(rank, now)

    def best_donor(self) -> int | None:
        """The rank with the newest state. Of equals, one with a fast link."""
        roster = self.roster
        fresh = (roster.live & roster.tracked) - roster.returning - self.backlog.stale()
        return max(fresh, key=lambda r: (roster.applied[r], r not in roster.distant, -r), default=None)

    def hand_over(self) -> None:
        """Promise the state to the ranks that ask for it."""
        if not self.asking or self.stopped is not None:
            return
        if (donor := self.best_donor()) is None:
            if self.roster.live <= self.roster.returning:
                self.stop(NO_STATE_LEFT, urgent=True)
            return
        asking, self.asking = self.asking, set()
        for rank in asking:
            self.roster.applied[rank] = self.step - 1
            self._promised[rank] = self.step
        self._actions.append(Send(asking, Handover(self.step)))
        self.promise(asking, donor)

    def promise(self, ranks: Collection[int], donor: int) -> None:
        self._donor = donor
        self._urged.discard((donor, self.step))
        for rank in ranks:
            self.backlog.promise(rank, self.step, donor)
        self._actions.append(Send((donor,), Give(self.step, at_once=False)))

    def urge(self) -> None:
        """The open step waits for ranks that wait for a snapshot, so their donors cannot finish it first."""
        donors = {donor for rank in self.roster.live if (donor := self.backlog.donor_of(rank)) is not None}
        if fresh := {donor for donor in donors if (donor, self.step) not in self._urged}:
            self._urged = {(donor, self.step) for donor in donors}
            self._actions.append(Send(fresh, Give(self.step, at_once=True)))

    def reported(self, rank: int, step: int, now: float) -> bool:
        """True if `rank` is back with this."""
        if rank not in self.roster.returning or step < self._promised.get(rank, step + 1):
            return False
        self.roster.returning.remove(rank)
        del self._promised[rank]
        seconds = now - self._down_since.pop(rank)
        # A new rank 0 cannot know when the old one died.
        self._tell(f"Rank {rank} is back at step {step}{f', after {seconds:.1f} s' if rank else ''}.")
        return True

    def snapshot_arrived(self, donor: int, step: int, final: bool) -> None:
        super().snapshot_arrived(donor, step, final)
        # A new process has no loop to finish first, so it takes the state wherever the others are.
        if final and (ranks := self.roster.returning.intersection(self.backlog.awaiting(donor, step))):
            self._actions.append(Serve(ranks, step, final=True, donor=donor))

    def replaced_rank_0(self, others: Collection[int]) -> None:
        also = f", and so did {named(others)}" if others else ""
        self._tell(f"Rank 0 died{also}. The job goes on from step {self.step}, the furthest of any rank.")

    def _deadlines(self) -> dict[int, float]:
        absent = self.roster.returning - self.roster.live
        return {rank: self._down_since[rank] + self._policy.timeout for rank in absent}

    def _withdraw(self, rank: int) -> None:
        self.asking.discard(rank)
        self._promised.pop(rank, None)
        self.backlog.withdraw(rank)

    def _tell(self, text: str) -> None:
        self._actions.append(Notice(text, self.step))

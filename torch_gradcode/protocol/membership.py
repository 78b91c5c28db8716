"""Ranks leaving, falling behind and rejoining, and the end of the job."""

import math
from collections.abc import Callable, Collection

from .actions import Action, Notice, Send, Serve
from .backlog import Backlog
from .messages import Detach, Stop
from .policy import Policy
from .ranks import Roster, named

_SLOW_LINK = "Repair the link, leave that host out of the job, or pass grace=None to train at its pace."


class Membership:
    """Appends what must be sent to `actions`, which the coordinator drains."""

    def __init__(self, policy: Policy, capacity: int, actions: list[Action]) -> None:
        self.roster = Roster(policy.world_size)
        self.backlog = Backlog(capacity, self.roster)
        self.stopped: Stop | None = None
        #: When `make_room` should be tried again.
        self.retry_at = math.inf
        #: The step and donor of the newest snapshot from a loop's end. No other can still be asked for.
        self.final_snapshot = (-1, -1)
        self._policy = policy
        self._actions = actions
        self._unannounced: list[int] = []
        self._donor: int | None = None
        #: Who waits for a snapshot from a loop's end, and who was sent it.
        self._fetching: dict[int, int] = {}
        self._fetched: dict[int, int] = {}

    def stop(self, reason: str, urgent: bool = False) -> None:
        if self.stopped is None or (urgent and not self.stopped.urgent):
            self.stopped = Stop(reason, urgent)
            self._actions.append(Send(set(self.roster.live), self.stopped))

    def remove(self, rank: int, reason: str, now: float, failed: bool = True) -> None:
        """A rank that has not `failed` has come to its script's end."""
        if rank not in self.roster.live:
            return
        self._take_out(rank, reason, now)
        self._unannounced.append(rank)
        if rank == 0:
            self.stop(
                f"Rank 0 {reason}, and training cannot go on without it. See its output; if it left "
                "without an error, make every rank run the same number of steps."
            )

    def evict(self, ranks: Collection[int], reason: str, now: float) -> None:
        for rank in sorted(ranks, reverse=True):
            text = f"Rank {rank} was evicted: it {reason}"
            self._actions.append(Send((rank,), Stop(text, urgent=True)))
            self.remove(rank, f"was evicted, as it {reason.split('. ')[0]}", now)

    def has_quorum(self, step: int) -> bool:
        """Call only while a step is open: ranks that leave after the last step are not lost."""
        live, needed = len(self.roster.live), self._policy.needed
        if live < needed:
            self.stop(
                f"Training stopped at step {step}: {live} of {self._policy.world_size} ranks are left, below "
                f"the quorum of {needed} ({self.roster.departures()}). Restart from the last checkpoint."
            )
        return live >= needed

    def announce_departures(self, step: int) -> None:
        for rank in self._unannounced:
            self._actions.append(
                Notice(
                    f"Rank {rank} {self.roster.gone[rank]}. It counts as late from step {step} on, and "
                    f"training goes on with {len(self.roster.live)} ranks."
                )
            )
        self._unannounced.clear()

    def make_room(self, healthy: set[int], can_spare: Callable[[set[int]], bool], now: float) -> set[int]:
        """Detach what laggards can be detached. Returns those that still keep the backlog full."""
        self.retry_at = math.inf
        while laggards := self.backlog.laggards():
            if hopeless := (laggards & self.roster.distant) - self.roster.tracked:
                self.evict(hopeless, f"fell max_backlog behind over its slow link. {_SLOW_LINK}", now)
                continue
            if not laggards <= self.roster.tracked or not healthy & self.roster.tracked:
                advice = "Call state.track(optimizer, ...) on every rank, or raise max_backlog."
                self._actions.append(
                    Notice(f"The backlog is full, so the job waits for {named(laggards)}. {advice}")
                )
                break
            if self._policy.strict and not can_spare(laggards.union(*map(self.backlog.awaiting, laggards))):
                text = (
                    f"The backlog is full, so the job waits for {named(laggards)}, which strict=True needs."
                )
                self._actions.append(Notice(text))
                break
            due = max(self.backlog.detach_at(rank, now) for rank in laggards)
            if due > now:
                self.retry_at = due
                break
            self._actions.append(
                Notice(f"The backlog is full: {named(laggards)} will rejoin from a snapshot.")
            )
            for rank in laggards:
                self.detach(rank, now)
            if self._donor not in self.roster.live:
                # They may ask for the state before the decision names a donor, and must not be refused.
                self._donor = self._choose_donor(healthy)
        return laggards

    def plan_snapshots(self, step: int, healthy: set[int], now: float) -> tuple[int | None, tuple[int, ...]]:
        """The donor and the rejoining ranks for the decision of `step`."""
        timeout = self._policy.timeout
        silent = self.backlog.silent(now - timeout)
        self.evict(
            self.roster.distant.intersection(silent),
            f"stayed max_backlog behind over its slow link for timeout={timeout:g} s. {_SLOW_LINK}",
            now,
        )
        self.evict(
            self.roster.live.intersection(silent),
            f"made no progress for timeout={timeout:g} s. Raise timeout if such pauses are expected.",
            now,
        )
        self._fetching.clear()
        stale = self.backlog.stale()
        donor = self._donor = self._choose_donor(healthy) if stale else None
        if donor is None or donor in stale or donor not in healthy:
            return donor, ()
        return donor, self.backlog.rejoin(step, donor)

    def snapshot_arrived(self, donor: int, step: int, final: bool) -> None:
        if final:
            self.final_snapshot = max(self.final_snapshot, (step, donor))
            self._answer_fetches()
        elif ranks := self.backlog.awaiting(donor, step):
            for rank in ranks:
                self.backlog.served(rank)
            self._actions.append(Serve(ranks, step, final=False, donor=donor))

    def fetch(self, rank: int, step: int) -> None:
        self._fetching[rank] = step
        self._answer_fetches()

    def unfinished(self, step: int) -> set[int]:
        """Live ranks that still need something of rank 0, if no step from `step` on is decided."""
        if self.stopped is not None and self.stopped.urgent:
            return set()
        stale = {rank for rank in self.backlog.stale() if self._fetched.get(rank) != step}
        return stale | {rank for rank in self.roster.live if self.roster.applied[rank] < step - 1}

    def detach(self, rank: int, now: float) -> None:
        self.backlog.detach(rank, now)
        self._actions.append(Send((rank,), Detach()))
        self._detach_receivers(rank, now)

    def _detach_receivers(self, donor: int, now: float) -> None:
        """Their snapshot will not come, so no step may count on them."""
        for waiting in self.backlog.awaiting(donor):
            self.detach(waiting, now)

    def _choose_donor(self, healthy: set[int]) -> int | None:
        roster, stale = self.roster, self.backlog.stale()
        lacking = roster.detached | roster.returning | self.backlog.unserved()
        # A rank that lags, or has only just rejoined, will still have the state if this is the last step.
        donors = (roster.tracked & roster.live) - lacking
        return min(donors, key=lambda r: (r in stale, r not in healthy, r), default=None)

    def _take_out(self, rank: int, reason: str, now: float) -> None:
        self.roster.remove(rank, reason)
        self._detach_receivers(rank, now)
        self._answer_fetches()

    def _answer_fetches(self) -> None:
        newest, giver = self.final_snapshot
        for rank, step in list(self._fetching.items()):
            donor = giver if step == newest else None
            if donor is not None or self._donor not in self.roster.live:
                del self._fetching[rank]
                self._fetched[rank] = step
                self._actions.append(Serve((rank,), step, final=True, donor=donor))

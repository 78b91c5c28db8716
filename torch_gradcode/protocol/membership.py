"""Ranks leaving and coming back, and the end of the job.

A rank's absence is an event like any other. The policy says whether it may return.
"""

import math
from collections.abc import Callable, Collection

from .actions import Action, Notice, Send
from .backlog import Backlog
from .messages import Commit, Stop
from .policy import Policy
from .ranks import Duty, Event, Presence, Reach, ReplicaState, Roster, named

NO_STATE_LEFT = (
    "Every rank has failed or was waiting for a snapshot, so none has the training state left to give. See "
    "the errors above, and restart from the last checkpoint."
)
TOO_LATE = "was not back within timeout={timeout:g} s. Raise timeout if the script needs longer to start."
NO_PROGRESS = "made no progress for timeout={timeout:g} s. Raise timeout if such pauses are expected."
_SLOW_LINK = "Repair the link, leave that host out of the job, or pass grace=None to train at its pace."
LET_IT_REJOIN = "To go on without it, raise max_backlog, or pass rejoin=True and call state.track(optimizer)."


class Membership:
    def __init__(self, policy: Policy, roster: Roster, backlog: Backlog, actions: list[Action]) -> None:
        self.stopped: Stop | None = None
        #: When `make_room` should be tried again.
        self.retry_at = math.inf
        #: The latest commit of the main rank's script.
        self.commit = Commit(None)
        self._policy = policy
        self._roster = roster
        self._backlog = backlog
        self._actions = actions
        self._unannounced: list[int] = []
        #: Since when each rank has been expected back, and the new processes that ask for the job's state.
        self._down_since: dict[int, float] = {}
        self._asking: set[int] = set()

    def stop(self, reason: str, urgent: bool = False) -> None:
        if self.stopped is None or (urgent and not self.stopped.urgent):
            self.stopped = Stop(reason, urgent)
            self._actions.append(Send(self._roster.live, self.stopped))

    def pass_on(self, commit: Commit) -> None:
        self.commit = commit
        self._actions.append(Send(self._roster.live, commit))

    def has_quorum(self) -> bool:
        """Call only while a step is open: ranks that leave after the last step are not lost."""
        roster, needed = self._roster, self._policy.needed
        if len(roster.live) < needed:
            self.stop(
                f"Training stopped at step {roster.step}: {len(roster.live)} of {len(roster)} ranks are "
                f"left, below the quorum of {needed} ({roster.departures()}). Restart from the last "
                "checkpoint."
            )
        return len(roster.live) >= needed

    # Leaving.

    def remove(self, rank: int, reason: str, now: float, failed: bool = True) -> None:
        """A rank that has not `failed` has come to its script's end."""
        roster = self._roster
        if rank not in roster.live:
            return
        # In lockstep the others are inside a collective that nobody can join later.
        returns = self._policy.restarts and failed and not roster.lockstep and self.stopped is None
        self.take_out(rank, Event.DIED if returns else Event.LEFT, reason, now)
        if roster[rank].presence is Presence.VACANT:
            self.tell(
                f"Rank {rank} has left with its host. Training goes on without it from step {roster.step}."
            )
            return
        if returns:
            self.tell(
                f"Rank {rank} {reason}. It is down from step {roster.step} on, until it has been restarted.",
                died=() if rank == roster.seat else (rank,),  # The next coordinator counts this one.
            )
            return
        self._unannounced.append(rank)
        if rank == roster.seat:
            self.stop(
                f"Rank {rank} {reason}, and training cannot go on without it. See its output; if it left "
                "without an error, make every rank run the same number of steps."
            )

    def take_out(self, rank: int, event: Event, reason: str, now: float) -> None:
        roster, record = self._roster, self._roster[rank]
        if rank in roster.settled:
            self._down_since[rank] = now
        roster.move(rank, event)
        record.explain_absence(reason)
        self._asking.discard(rank)
        if record.reach in (Reach.SILENT, Reach.DISTANT):
            roster.move(rank, Event.REACHED)
        self._backlog.remove(rank, now)

    def evict(self, ranks: Collection[int], reason: str, now: float) -> None:
        report = self._roster.describe() if ranks else ""
        for rank in self._seat_last(ranks):
            stop = Stop(f"Rank {rank} was evicted: it {reason}\n{report}", urgent=True, evicted=True)
            self._actions.append(Send((rank,), stop))
            self.remove(rank, f"was evicted, as it {reason.split('. ')[0]}", now)
        if ranks:
            self._actions.append(Notice(report))

    def evict_the_stuck(self, now: float) -> None:
        """Evict the detached ranks that have skipped no step for the whole timeout."""
        roster, timeout = self._roster, self._policy.timeout
        stuck = self._backlog.stuck(now - timeout)
        distant = stuck & roster.having(Reach.DISTANT)
        self.evict(
            distant,
            f"stayed max_backlog behind over its slow link for timeout={timeout:g} s. {_SLOW_LINK}",
            now,
        )
        self.evict(stuck - distant, NO_PROGRESS.format(timeout=timeout), now)

    def announce_departures(self) -> None:
        roster = self._roster
        for rank in roster.absent.intersection(self._unannounced):
            late = f"Rank {rank} {roster[rank].reason}. It counts as late from step {roster.step} on"
            self._actions.append(Notice(f"{late}, and training goes on with {len(roster.live)} ranks."))
        self._unannounced.clear()

    def make_room(self, on_time: set[int], can_spare: Callable[[set[int]], bool], now: float) -> set[int]:
        """Detach the laggards that can rejoin later. Returns the ranks that still keep the backlog full."""
        roster, backlog, self.retry_at = self._roster, self._backlog, math.inf
        while laggards := backlog.laggards():
            tracked = {rank for rank in roster.live if roster[rank].tracked}
            waits = f"The backlog is full, so the job waits for {named(laggards)}"
            # A new process never skips a step. Until its snapshot is sent, it can ask for a later one.
            rejoining = {rank for rank in tracked if roster[rank].rejoins} - roster.returning
            rejoining |= roster.returning & roster.having(ReplicaState.PROMISED)
            if hopeless := (laggards & roster.having(Reach.DISTANT)) - rejoining:
                self.evict(hopeless, f"fell max_backlog behind over its slow link. {_SLOW_LINK}", now)
                continue
            if not laggards <= rejoining or not on_time & tracked:
                self._actions.append(Notice(f"{waits}, as DDP would. {LET_IT_REJOIN}"))
                break
            if self._policy.grace is None and any(map(roster.able, laggards - roster.stale)):
                break  # With grace=None, a rank lags only for lack of samples, and none is left behind.
            # A rank that cannot take part in this step gets its snapshot only after it.
            able = set(filter(roster.able, laggards.union(*map(backlog.receivers, laggards))))
            if self._policy.strict and able and not can_spare(able):
                self._actions.append(Notice(f"{waits}, which strict=True needs."))
                break
            if (due := max(backlog.detach_at(rank, now) for rank in laggards)) > now:
                self.retry_at = due
                break
            self._actions.append(
                Notice(f"The backlog is full: {named(laggards)} will rejoin from a snapshot.")
            )
            for rank in sorted(laggards):
                backlog.detach(rank, now)
            backlog.keep_a_donor(on_time)
        return laggards

    def unfinished(self) -> set[int]:
        """Live ranks that still need something of the coordinator, if no further step is decided."""
        roster, step = self._roster, self._roster.step
        if self.commit.step is not None and roster.seat in roster.absent:
            step = min(step, self.commit.step)
        if self.stopped is not None and self.stopped.urgent:
            return set()
        stale = {rank for rank in roster.stale if not self._backlog.has_fetched(rank, step)}
        return stale | {rank for rank in roster.live if roster[rank].applied < step - 1}

    # Coming back.

    def admit(self, rank: int, now: float) -> None:
        """A new process has connected. It gets no gradients until it asks for the job's state."""
        roster, record = self._roster, self._roster[rank]
        if record.presence is Presence.GONE:
            self._down_since[rank] = now
        roster.move(rank, Event.RECONNECTED)
        if record.duty is Duty.OUT:
            roster.move(rank, Event.PASSED)
        self._backlog.admit(rank, now)

    def ask_to_join(self, rank: int, now: float) -> None:
        self._backlog.detach(rank, now, tell=False)
        self._roster[rank].forget_promise()
        self._asking.add(rank)

    def hand_over(self) -> None:
        """Promise the state to the new processes that ask for it."""
        roster = self._roster
        asking = sorted(self._asking & roster.returning)
        if self.stopped is not None or not asking:
            return
        if self._backlog.promise(asking, roster.step):
            for rank in asking:
                roster[rank].apply(roster.step - 1)
                self._asking.remove(rank)
        else:
            self.require_state()

    def require_state(self) -> None:
        """Stop the job unless some rank can take the open step on true parameters."""
        roster = self._roster
        holders = roster.having(ReplicaState.CURRENT) | roster.having(ReplicaState.LOADING)
        if self.stopped is None and all(roster[rank].sits_out_at == roster.step for rank in holders):
            self.stop(NO_STATE_LEFT, urgent=True)

    def reported(self, rank: int, step: int, now: float) -> bool:
        """`rank` has sent a result for `step`. Returns True if that completes its return from a restart."""
        record = self._roster[rank]
        if record.presence is not Presence.ARRIVING or not 0 <= record.resumes_at <= step:
            return False
        self._roster.move(rank, Event.REPORTED)
        # A new coordinator cannot know when the old one died.
        after = f", after {now - self._down_since[rank]:.1f} s" if rank != self._roster.seat else ""
        self.tell(f"Rank {rank} is back at step {step}{after}.")
        return True

    def give_up(self, ranks: Collection[int], reason: str, now: float) -> None:
        """Stop waiting for `ranks`. They are still taken back, should they come."""
        roster = self._roster
        for rank in self._seat_last(roster.returning.intersection(ranks)):
            self.evict(roster.live & {rank}, reason, now)
            if rank in roster.returning:
                roster.move(rank, Event.LEFT)
            roster[rank].explain_absence(reason.split(". ")[0])
            self.tell(f"Rank {rank} {roster[rank].reason}. Training goes on without it if it can.")
            if rank == roster.seat:
                self.stop(f"Rank {rank} {reason}", urgent=True)

    def give_up_the_overdue(self, now: float) -> float:
        """Give up on dead ranks that have not reconnected in time. Returns when to look again."""
        roster, timeout = self._roster, self._policy.timeout
        if not roster.expected:
            return math.inf
        deadlines = {r: self._down_since[r] + timeout for r in roster.expected}
        if overdue := [rank for rank, deadline in deadlines.items() if now >= deadline]:
            self.give_up(overdue, TOO_LATE.format(timeout=timeout), now)
        return min((deadline for deadline in deadlines.values() if deadline > now), default=math.inf)

    def _seat_last(self, ranks: Collection[int]) -> list[int]:
        return sorted(ranks, key=lambda rank: (rank == self._roster.seat, -rank))

    def tell(self, text: str, died: tuple[int, ...] = ()) -> None:
        self._actions.append(Notice(text, self._roster.step, died))

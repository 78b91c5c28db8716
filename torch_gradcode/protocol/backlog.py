"""Decoded gradients that some rank has yet to apply, and ranks that fell too far behind them."""

import heapq
import math
from collections import deque

from .ranks import Roster

NEAR = 2  # A detached rank gets its snapshot once it has skipped to within this many steps.
PATIENCE = 1.0  # Seconds that a full backlog waits for a rank that is loading its snapshot.


class Backlog:
    """Hands out slots for decoded gradients, the lowest first, so that few are ever touched."""

    def __init__(self, capacity: int, roster: Roster) -> None:
        self.capacity = capacity
        #: Ranks for which the backlog counts as full until they have applied all of it.
        self.overflowing: set[int] = set()
        self._roster = roster
        self._held: deque[tuple[int, int]] = deque()
        self._free: list[int] = []
        self._made = 0
        #: For ranks that were promised a snapshot: the first step that they apply after it.
        self._resumes: dict[int, int] = {}
        self._donors: dict[int, int] = {}
        self._failures: dict[int, int] = {}
        #: For detached ranks: when each last moved, and which have moved since being detached.
        self._heard: dict[int, float] = {}
        self._moving: set[int] = set()
        self._full_since: float | None = None

    def __len__(self) -> int:
        return len(self._held)

    def slots(self) -> set[int]:
        return {slot for _, slot in self._held}

    def take(self) -> int:
        self._full_since = None
        if self._free:
            return heapq.heappop(self._free)
        self._made += 1
        return self._made - 1

    def hold(self, step: int, slot: int) -> None:
        self._held.append((step, slot))

    def give_back(self, slot: int) -> None:
        heapq.heappush(self._free, slot)

    def laggards(self) -> set[int]:
        """The ranks that keep the backlog full; none if there is room."""
        roster = self._roster
        attached = roster.live - roster.detached
        # The first step whose gradient each rank still needs.
        needs = [step + 1 for step in roster.applied]
        for rank, step in self._resumes.items():
            needs[rank] = max(needs[rank], step)
        oldest = min(map(needs.__getitem__, attached), default=math.inf)
        while self._held and self._held[0][0] < oldest:
            self.give_back(self._held.popleft()[1])
        self.overflowing = {
            r for r in self.overflowing & attached if self._held and needs[r] <= self._held[-1][0]
        }
        if len(self._held) < self.capacity:
            return set(self.overflowing)
        return {rank for rank in attached if needs[rank] == oldest}

    def detach_at(self, rank: int, now: float) -> float:
        """When to give up on a laggard. One that is rejoining gets longer each time, so it ends well."""
        if self._full_since is None:
            self._full_since = now
        if rank not in self._resumes or rank in self._roster.distant:
            return now
        return self._full_since + PATIENCE * 2 ** self._failures.get(rank, 0)

    def detach(self, rank: int, now: float) -> None:
        if self._resumes.pop(rank, None) is not None:
            self._failures[rank] = self._failures.get(rank, 0) + 1
        self._roster.detached.add(rank)
        self._moving.discard(rank)
        self._heard[rank] = now

    def applied(self, rank: int, now: float) -> None:
        step = self._roster.applied[rank]
        if rank in self._roster.detached:
            # Behind a slow link a rank cannot come back, so running empty steps is no progress.
            if rank not in self._roster.distant:
                self._heard[rank] = now
                self._moving.add(rank)
        elif rank in self._resumes and step >= self._resumes[rank] and rank not in self._donors:
            del self._resumes[rank]
            self._failures.pop(rank, None)

    def silent(self, since: float) -> list[int]:
        return [r for r in self._roster.detached - self._roster.returning if self._heard[r] < since]

    def stale(self) -> set[int]:
        """Live ranks whose parameters may be out of date."""
        return self._roster.detached | (self._roster.live & self._resumes.keys())

    def lacks_snapshot(self, rank: int) -> bool:
        return rank in self._roster.detached or self.donor_of(rank) is not None

    def rejoin(self, step: int, donor: int) -> tuple[int, ...]:
        """Attach the ranks that are ready for a snapshot taken after `step`."""
        roster = self._roster
        ready = sorted(r for r in roster.detached & self._moving if step - roster.applied[r] <= NEAR)
        for rank in ready:
            self.promise(rank, step + 1, donor)
        return tuple(ready)

    def promise(self, rank: int, step: int, donor: int) -> None:
        """Keep the gradients from `step` on for `rank`, which gets the state before them from `donor`."""
        self._roster.detached.discard(rank)
        self._resumes[rank], self._donors[rank] = step, donor

    def withdraw(self, rank: int) -> None:
        """`rank` no longer waits for a snapshot."""
        self._resumes.pop(rank, None)
        self._donors.pop(rank, None)

    def donor_of(self, rank: int) -> int | None:
        """Who has yet to give `rank` its snapshot."""
        return self._donors.get(rank) if rank in self._resumes else None

    def unserved(self) -> set[int]:
        """Ranks that were promised a snapshot, and have not been sent it."""
        return self._resumes.keys() & self._donors.keys()

    def awaiting(self, donor: int, step: int | None = None) -> list[int]:
        """The live ones of those whose snapshot is to come from `donor`."""
        return [
            rank
            for rank, resume in self._resumes.items()
            if self._donors.get(rank) == donor
            and (step is None or step >= resume)
            and rank in self._roster.live
        ]

    def served(self, rank: int) -> None:
        del self._donors[rank]

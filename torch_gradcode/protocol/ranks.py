"""What the coordinator knows of each rank."""

from collections.abc import Iterable


def named(ranks: Iterable[int]) -> str:
    listed = sorted(ranks)
    return ("rank " if len(listed) == 1 else "ranks ") + ", ".join(map(str, listed))


class Roster:
    def __init__(self, world_size: int) -> None:
        self.live = set(range(world_size))
        #: Why each rank that left did so.
        self.gone: dict[int, str] = {}
        #: Ranks that died and are being started again, until they compute. They are live once connected.
        self.returning: set[int] = set()
        #: Ranks whose process is not their first.
        self.restarted: set[int] = set()
        self.tracked: set[int] = set()
        #: Ranks whose gradients were discarded, and which have no snapshot promised yet.
        self.detached: set[int] = set()
        #: Ranks that lack the samples of the step to be decided, or get their snapshot only after it.
        self.deferred: set[int] = set()
        #: Ranks behind a link that is too slow for the all-reduce.
        self.distant: set[int] = set()
        #: Ranks outside an all-reduce's group that is slow to form. They work again once they are members.
        self.outside: set[int] = set()
        #: Whether passes talk to other ranks, so that nobody may be left behind.
        self.lockstep = False
        #: On demand, ranks that keep failing their probes.
        self.confirmed_slow: set[int] = set()
        #: When eager, how many of each rank's results in a row took far longer than any grace.
        self.overruns: dict[int, int] = {}
        #: The last step that each rank has applied.
        self.applied = [-1] * world_size
        #: The last step at which each rank missed its deadline.
        self.missed: dict[int, int] = {}
        #: On demand, the last step that each rank was out for, before it got a share again.
        self.returned: dict[int, int] = {}

    def remove(self, rank: int, reason: str) -> None:
        self.live.discard(rank)
        self.detached.discard(rank)
        self.deferred.discard(rank)
        self.distant.discard(rank)
        self.gone[rank] = reason

    def is_sidelined(self, rank: int) -> bool:
        """Whether its gradient could be had, but would cost the others more than it is worth."""
        return rank in self.distant or rank in self.outside

    def able(self, rank: int) -> bool:
        """Whether a gradient from `rank` can still come."""
        return rank in self.live and not (
            rank in self.detached
            or rank in self.deferred
            or rank in self.returning
            or self.is_sidelined(rank)
        )

    def worth_waiting(self, rank: int, step: int) -> bool:
        """False for a rank that was late last time and has not even begun `step`, or keeps overrunning."""
        # One that has just returned was listed as late, but had reported in time.
        was_late = self.missed.get(rank) == step - 1 and self.returned.get(rank) != step - 1
        behind = was_late and self.applied[rank] < step - 1
        return self.able(rank) and not behind and self.overruns.get(rank, 0) < 2

    def given_up(self, holders: Iterable[int]) -> bool:
        """Whether a partition's holders are all dead or known to be slow, so that asking only costs time."""
        return all(rank in self.confirmed_slow or rank not in self.live for rank in holders)

    def departures(self) -> str:
        reasons = {**dict.fromkeys(self.detached | self.returning, "awaits a snapshot"), **self.gone}
        return "; ".join(f"rank {rank} {reason}" for rank, reason in sorted(reasons.items()))

"""The divergence guard: compares the ranks' checksums of their parameters."""

from .roster import Roster, named

TIE_STEPS = 2  # How long a tie waits for a late rank's vote.

UNTRACKED = (
    "A restarted script gets only the model, what state.track names and the loader's place, so its own "
    "counters start anew: count steps with state.last_step.step, or track an object that holds the counter."
)

#: The step that a checksum was taken before, and whether a loop had just ended there.
Point = tuple[int, bool]


class Guard:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        #: For each point, the ranks that reported each checksum.
        self._votes: dict[Point, dict[int, set[int]]] = {}
        self._disputed: Point | None = None

    def vote(self, rank: int, point: Point, checksum: int) -> None:
        if point not in self._votes and self._disputed is None:
            passed = min((self._roster.applied[other] for other in self._roster.live), default=-1)
            self._votes = {each: votes for each, votes in self._votes.items() if each[0] > passed}
        votes = self._votes.setdefault(point, {})
        if not any(rank in ranks for ranks in votes.values()):
            votes.setdefault(checksum, set()).add(rank)
        if len(votes) > 1 and self._disputed is None:
            self._disputed = point

    def awaited(self, step: int) -> set[int]:
        """Live ranks that have not said how their loop ended before `step`, though another has."""
        votes = self._votes.get((step, True))
        return self._roster.live.difference(*votes.values()) if votes else set()

    def problem(self, newest: float) -> str | None:
        """What is wrong, once the odd ranks are known or step `newest` is too far on to wait for that."""
        if self._disputed is None:
            return None
        roster, (step, _), votes = self._roster, self._disputed, self._votes[self._disputed]
        voters = set().union(*votes.values())
        common = max(votes.values(), key=len)
        if 2 * len(common) <= len(voters):
            more_to_come = any(roster.applied[r] < step for r in roster.live - roster.detached - voters)
            if more_to_come and newest < step + TIE_STEPS:
                return None
            common = min(votes.values(), key=min)
        found = (
            f"The replicas have diverged: at step {step}, the parameters of {named(voters - common)} differ "
            f"from those of {named(common)}."
        )
        if restarted := roster.restarted & voters:
            found += f" The supervisor had restarted {named(restarted)}. {UNTRACKED}"
        return (
            f"{found} Every rank must make the same update: look for an optimizer, "
            "scheduler or clipping step that depends on the rank or on its own loss, for a layer that was "
            "unfrozen after the model was wrapped, or for a forward that changes parameters or draws from a "
            "generator that the update uses too. Then resume from a checkpoint."
        )

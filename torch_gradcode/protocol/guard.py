"""What all ranks must have in common: the batch of each step, and their parameters."""

from .messages import Kind, ProtocolError, Result, Sketch
from .ranks import Roster, named
from .shares.placement import Placement

SAME_BATCHES = (
    "Every rank must load the same checkpoint, use the same loader settings, epochs and loop, and run a "
    "backward, or else state.skip(), for the same batches. A sampler must give all ranks the same order: "
    "seed it alike, and do not split it by rank. To read the loader on one rank, use torch.no_grad()."
)
TIE_STEPS = 2  # For how many steps a tie between checksums waits for a late rank's vote.
MOST_SLACK = 8  # Rounding may add up over a run, to this many times that of one check.

UNTRACKED = (
    "A restarted script gets only the model, what is tracked and the loader's place, so its own counters "
    "start anew: count steps with step.number, or keep each counter in a dict that state.track is given."
)

_DIFFER_AT_THE_END = (
    "The replicas' parameters differ after the last step, {step}. That is fine if the script has changed "
    "them since, as for an export. Otherwise its latest updates depended on the rank."
)

#: The step that a checksum was taken before, and whether a loop had just ended there.
Point = tuple[int, bool]


def check_fit(result: Result, placement: Placement) -> None:
    partitions = len(placement.holders)
    sized = all(s.size > 0 and len(placement.sizes(s)) == partitions for s in result.batch.shapes)
    if not (result.batch.shapes and sized and 0 <= result.round < placement.max_rounds):
        raise ProtocolError(f"a Result for step {result.step} does not fit the code")


class Agreement:
    """Compares each result of a step with the first."""

    def __init__(self) -> None:
        self._first: tuple[int, Result] | None = None
        self._first_offer: tuple[int, Result] | None = None

    def problem(self, rank: int, result: Result) -> str | None:
        other, first = self._first = self._first or (rank, result)
        if result.batch != first.batch and _place(result) != _place(first):
            return (
                f"The ranks are out of step: at step {result.step}, rank {rank} {_describe(result)}, but "
                f"rank {other} {_describe(first)}. {SAME_BATCHES}"
            )
        if (
            result.kind is not Kind.GRADIENT
            or not result.effort.samples
            or (result.offer.skipped and not result.offer.weighing)
        ):
            return None
        other, first = self._first_offer = self._first_offer or (rank, result)
        if (result.offer.weighing is None) != (first.offer.weighing is None):
            did, did_not = (rank, other) if first.offer.weighing is None else (other, rank)
            return (
                f"At step {result.step}, rank {did} called state.weigh() and rank {did_not} did not. Call it "
                "in every pass, with a count of 0 where there is nothing to learn from."
            )
        return None


def _place(result: Result) -> tuple[object, ...]:
    return result.batch.position, result.batch.preloaded, result.batch.repeat, result.batch.even


def _describe(result: Result) -> str:
    loader, epoch, index = result.batch.position
    loop = "plain" if result.batch.preloaded else "step"
    again, even = " once more" if result.batch.repeat else "", ", in lockstep" if result.batch.even else ""
    return f"used batch {index} of epoch {epoch}{again} (loader {loader:08x}, {loop} loop{even})"


class Guard:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        #: For each point, the ranks that reported each checksum.
        self._votes: dict[Point, dict[int, set[int]]] = {}
        #: The first point at which the checksums differed.
        self._disputed: Point | None = None
        #: The latest point at which a difference proves nothing. Any further step is checked anew.
        self._abandoned: Point | None = None
        #: The first checksum and sketch of each point, and the largest gap that was taken for rounding.
        self._sketches: dict[Point, tuple[int, Sketch]] = {}
        self._gap: float | None = None
        #: Likely causes of a difference: the ranks whose scripts edited parameters, and a skipped pass.
        self._editors: set[int] = set()
        self._after_skip = False
        #: For each rank that ended after a batch without a backward, that batch's step.
        self._passed_over: dict[int, int] = {}
        self._remark: str | None = None
        #: The newest step whose buffers were reported, the first rank to report them, and its checksum. None
        #: once two ranks' buffers have differed, as the user is told only once.
        self._buffers: tuple[int, int, int] | None = (-1, 0, 0)

    @property
    def has_doubts(self) -> bool:
        """Whether there may be a remark or a problem."""
        return bool(self._remark or self._passed_over or self._disputed)

    def compare_buffers(self, rank: int, step: int, checksum: int) -> None:
        if self._buffers is None:
            return
        newest, other, usual = self._buffers
        if step > newest:
            self._buffers = (step, rank, checksum)
        elif step == newest and checksum != usual:
            self._buffers = None
            self._remark = (
                f"Step {step} began with different buffers on {named({rank, other})}. DDP gives every rank "
                "rank 0's before the forward, but here they are synced after the step. Change a buffer alike "
                "on every rank, or dist.broadcast it afterwards."
            )

    def vote(
        self, rank: int, point: Point, checksum: int, sketch: Sketch | None = None, abandoned: bool = False
    ) -> None:
        # A rank that has skipped a pass may have skipped the update too, which is no edit of the script's.
        self._abandoned = point if abandoned and not (sketch and sketch.exact) else self._abandoned
        if point not in self._votes and self._disputed is None:
            passed = min((self._roster[other].applied for other in self._roster.live), default=-1)
            self._votes = {each: votes for each, votes in self._votes.items() if each[0] > passed}
            self._sketches = {each: first for each, first in self._sketches.items() if each in self._votes}
        votes = self._votes.setdefault(point, {})
        if sketch is not None:
            usual, first = self._sketches.setdefault(point, (checksum, sketch))
            checksum = usual if checksum != usual and self._is_rounding(first, sketch, point) else checksum
            (self._editors.add if sketch.edited else self._editors.discard)(rank)
            self._after_skip = sketch.exact
        if not any(rank in ranks for ranks in votes.values()):
            votes.setdefault(checksum, set()).add(rank)
        if len(votes) > 1 and point == self._abandoned:
            self._remark = _DIFFER_AT_THE_END.format(step=point[0] - 1)
        elif len(votes) > 1 and self._disputed is None:
            self._disputed = point

    def take_remark(self) -> str | None:
        remark, self._remark = self._remark, None
        return remark

    def passed_over(self, rank: int, step: int | None) -> None:
        if step is not None:
            self._passed_over[rank] = step

    def missed_update(self, begun: int) -> str | None:
        """The error if a rank has ended without a step that the others took. `begun` is their latest step."""
        for rank, step in self._passed_over.items():
            if step <= begun:
                return (
                    f"Rank {rank} went past the batch of step {step} without a backward and then ended, so "
                    "it lacks an update that the others make. To leave a batch out on one rank, call "
                    "state.skip() in place of backward(), and then optimizer.step() as usual."
                )
        return None

    def _is_rounding(self, first: Sketch, other: Sketch, point: Point) -> bool:
        gap = max(abs(a - b) for a, b in zip(first.sums, other.sums, strict=True))
        if (other.exact and self._gap is None) or not gap <= min(
            first.slack + (self._gap or 0), MOST_SLACK * first.slack
        ):
            return False
        if self._gap is None:
            self._remark = (
                f"At step {point[0]}, the replicas' parameters differ in their last bits, as when one rank "
                "has moved them and moved them back. Training goes on, as under DDP."
            )
        self._gap = max(gap, self._gap or 0.0)
        return True

    def awaited(self, step: int) -> set[int]:
        """Live ranks that have not said how their loop ended before `step`, though another has."""
        votes = self._votes.get((step, True))
        return set(self._roster.live).difference(*votes.values()) if votes else set()

    def problem(self, newest: float) -> str | None:
        """The error for diverged replicas, once the odd ranks are known or a tie lasts until `newest`."""
        if self._disputed is None:
            return None
        roster, (step, _), votes = self._roster, self._disputed, self._votes[self._disputed]
        voters = set().union(*votes.values())
        common = max(votes.values(), key=len)
        if 2 * len(common) <= len(voters):
            more_to_come = any(roster[r].applied < step for r in roster.live - roster.detached - voters)
            if more_to_come and newest < step + TIE_STEPS:
                return None
            common = min(votes.values(), key=min)
        found = (
            f"The replicas have diverged: at step {step}, the parameters of {named(voters - common)} differ "
            f"from those of {named(common)}."
        )
        if (editors := self._editors & voters) and not any(record.restarted for record in roster):
            return (
                f"{found} The script changed the parameters between two loops, on {named(editors)}. Make the "
                "same change on every rank, or make it in a copy of the model."
            )
        if self._disputed[1] and not self._after_skip:
            found += (
                " To change them on one rank after the last step, as for an export, let the loop end first."
            )
        if self._after_skip:
            found += " A pass had just been skipped: after state.skip(), call optimizer.step() as usual."
        if restarted := [rank for rank in voters if roster[rank].restarted]:
            found += f" The supervisor had restarted {named(restarted)}. {UNTRACKED}"
        return (
            f"{found} Every rank must make the same update: look for an optimizer, "
            "scheduler or clipping step that depends on the rank or on its own loss, for a layer that was "
            "unfrozen after the model was wrapped, or for a forward that changes parameters or draws from a "
            "generator that the update uses too. Then resume from a checkpoint."
        )

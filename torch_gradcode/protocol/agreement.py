"""What the results of one step must have in common, and what to tell the user if they do not."""

from .messages import ProtocolError, Result
from .segments import total
from .shares import Placement

SAME_BATCHES = (
    "Every rank must load the same checkpoint, use the same loader settings, epochs and loop, and run a "
    "backward, or else state.skip(), for the same batches. A sampler must give all ranks the same order: "
    "seed it alike, and do not split it by rank."
)


def check_fit(result: Result, placement: Placement) -> None:
    partitions = len(placement.holders)
    sized = all(total(s) > 0 and len(placement.sizes(s)) == partitions for s in result.shapes)
    if not (result.shapes and sized and 0 <= result.round < placement.max_rounds):
        raise ProtocolError(f"a Result for step {result.step} does not fit the code")


class Agreement:
    """Compares each result of a step with the first."""

    def __init__(self) -> None:
        self._first: tuple[int, Result] | None = None
        self._first_offer: tuple[int, Result] | None = None

    def problem(self, rank: int, result: Result) -> str | None:
        other, first = self._first = self._first or (rank, result)
        if _place(result) != _place(first):
            return (
                f"The ranks are out of step: at step {result.step}, rank {rank} {_describe(result)}, but "
                f"rank {other} {_describe(first)}. {SAME_BATCHES}"
            )
        if result.kind != "gradient" or not result.samples or (result.skipped and not result.weighing):
            return None
        other, first = self._first_offer = self._first_offer or (rank, result)
        if (result.weighing is None) != (first.weighing is None):
            did, did_not = (rank, other) if first.weighing is None else (other, rank)
            return (
                f"At step {result.step}, rank {did} called state.weigh() and rank {did_not} did not. Call it "
                "in every pass, with a count of 0 where there is nothing to learn from."
            )
        return None


def _place(result: Result) -> tuple[object, ...]:
    return result.position, result.can_cover, result.repeat, result.even


def _describe(result: Result) -> str:
    loader, epoch, index = result.position
    loop = "step" if result.can_cover else "plain"
    again, even = " once more" if result.repeat else "", ", in lockstep" if result.even else ""
    return f"used batch {index} of epoch {epoch}{again} (loader {loader:08x}, {loop} loop{even})"

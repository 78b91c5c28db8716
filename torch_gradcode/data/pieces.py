"""A global batch as DDP's ranks would take it: the pieces that whole passes never change."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

from ..protocol.segments import even_sizes


class Piece(NamedTuple):
    #: In the global batch.
    places: range
    #: Its weight under DDP, over that of an average piece.
    emphasis: float
    #: How many pieces its rank would have run before it in the step.
    turn: int


class InPieces(list[Any]):
    """A global batch that a framework has cut already. Its pieces weigh the same."""

    def __init__(self, by_rank: Sequence[Sequence[Sequence[Any]]]) -> None:
        super().__init__(key for pieces in by_rank for piece in pieces for key in piece)
        turns = [(turn, len(piece)) for pieces in by_rank for turn, piece in enumerate(pieces) if len(piece)]
        ends = accumulate(size for _, size in turns)
        self.pieces = tuple(
            Piece(range(end - size, end), 1.0, turn) for (turn, size), end in zip(turns, ends, strict=True)
        )


def shares(size: int, ranks: int, dealt: bool) -> list[range]:
    """As `tensor_split` gives them or, if `dealt`, a DistributedSampler."""
    if dealt:
        return [range(rank, size, ranks) for rank in range(ranks)]
    sizes = even_sizes(size, ranks)
    return [range(end - count, end) for count, end in zip(sizes, accumulate(sizes), strict=True)]


@lru_cache(maxsize=16)
def cut_as_ddp(size: int, ranks: int, micro: int | None, dealt: bool) -> tuple[Piece, ...]:
    """Rank after rank. DDP weighs the ranks alike, whatever their shares' sizes."""
    own = [share for share in shares(size, ranks, dealt) if share]
    cuts = [(share, turn, part) for share in own for turn, part in enumerate(_split(share, micro or size))]
    return tuple(
        Piece(part, len(part) * len(cuts) / (len(share) * len(own)), turn) for share, turn, part in cuts
    )


def _split(places: range, size: int) -> Iterable[range]:
    return (places[start : start + size] for start in range(0, len(places), size))

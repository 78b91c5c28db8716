"""Counting and cutting runs of samples."""

from collections import deque
from collections.abc import Iterable, Sequence

from .costs import without_costs
from .messages import Segment, Shape

#: Shares and passes are multiples of an even share over one of these, so that few sizes ever occur: each
#: costs a cuDNN search or a recompilation. The finer grid is for when it gains clearly.
COARSE_GRID, FINE_GRID = 16, 32


def count(segments: Iterable[Segment]) -> int:
    return sum([stop - start for _, start, stop in segments])


def total(shape: Shape) -> int:
    plain = without_costs(shape)
    return plain if isinstance(plain, int) else sum(plain)


def even_sizes(size: int, parts: int) -> tuple[int, ...]:
    """The lengths that `tensor_split` gives."""
    each, extra = divmod(size, parts)
    return (each + 1,) * extra + (each,) * (parts - extra)


def cut(segments: Iterable[Segment], sizes: Iterable[int]) -> list[tuple[Segment, ...]]:
    """Consecutive pieces of `segments` with the given numbers of samples."""
    rest = deque(segments)
    pieces = []
    for size in sizes:
        piece = []
        while size:
            partition, start, stop = rest.popleft()
            middle = min(stop, start + size)
            piece.append((partition, start, middle))
            size -= middle - start
            if middle < stop:
                rest.appendleft((partition, middle, stop))
        pieces.append(tuple(piece))
    return pieces


def grid_sizes(size: int, parts: int, share: int) -> tuple[int, ...]:
    """As even as the grid of an even `share` allows, and none above `share` if there is room."""
    units = (share // COARSE_GRID, share // FINE_GRID, 1)
    unit = (
        next(u for u in units if u and size % u == share % u == 0 and size >= u * parts)
        if size >= parts
        else 1
    )
    return tuple(unit * each for each in even_sizes(size // unit, parts))


def proportional(size: int, weights: Sequence[int], unit: int = 1) -> list[int]:
    """`size` by `weights`, in multiples of `unit` but for one remainder."""
    whole, units = sum(weights), size // unit
    amounts = [units * weight // whole for weight in weights]
    order = sorted(range(len(weights)), key=lambda at: (amounts[at] + 1) / weights[at])
    left = units - sum(amounts)
    for at in order[:left]:
        amounts[at] += 1
    sizes = [unit * amount for amount in amounts]
    sizes[order[left]] += size % unit
    return sizes

"""Where the spans of a bucket lie."""

from dataclasses import dataclass
from functools import lru_cache


@dataclass(frozen=True)
class Bounds:
    """Ascending, disjoint spans, in elements."""

    starts: list[int]
    ends: list[int]
    counts: list[int]


# A model has the same buckets in every step.
@lru_cache(maxsize=1024)
def checked_bounds(spans: tuple[tuple[int, int], ...], size: int) -> Bounds:
    bounds, reached = Bounds([], [], []), 0
    for start, count in spans:
        if not reached <= start <= start + count <= size:
            raise ValueError(
                f"span {(start, count)} does not fit: pass ascending, disjoint spans within {size} elements"
            )
        reached = start + count
        bounds.starts.append(start)
        bounds.ends.append(reached)
        bounds.counts.append(count)
    return bounds

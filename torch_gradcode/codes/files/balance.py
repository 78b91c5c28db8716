"""Balance as evidence: a wrong reading of a file is hardly ever a balanced design."""

from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import combinations

Blocks = Sequence[Sequence[Hashable]]

_MOST_PAIRS = 10**7


def is_regular(blocks: Blocks) -> bool:
    """Whether these are blocks in which every point occurs equally often."""
    return not repeats_a_point(blocks) and is_even([point for block in blocks for point in block])


def is_even(values: Sequence[Hashable]) -> bool:
    return len(set(Counter(values).values())) == 1


def repeats_a_point(blocks: Blocks) -> bool:
    return any(len(set(block)) < len(block) for block in blocks)


def is_balanced(blocks: Blocks) -> bool:
    """Whether all pairs of points meet equally often."""
    if not is_regular(blocks):
        return False
    points = len({point for block in blocks for point in block})
    meetings, wanted = sum(len(block) * (len(block) - 1) // 2 for block in blocks), points * (points - 1) // 2
    if not 0 < meetings <= _MOST_PAIRS or meetings % wanted:
        return False
    pairs = Counter(frozenset(pair) for block in blocks for pair in combinations(block, 2))
    return len(set(pairs.values())) == 1 and len(pairs) == wanted


def is_incomplete_design(blocks: Blocks) -> bool:
    """Whether it is balanced, and not merely because each block holds every point."""
    return len(set(map(frozenset, blocks))) > 2 and is_balanced(blocks)

"""Sharing out partitions that only some ranks hold. All arithmetic is exact, so every rank agrees."""

import heapq
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence

from .messages import Segment
from .segments import count, cut, even_sizes

#: For each partition, how many of its samples each of its takers has.
Amounts = dict[int, dict[int, int]]


def share_out(
    runs: Mapping[int, list[Segment]],
    takers: Mapping[int, list[int]],
    weights: Sequence[int],
    blocks: Sequence[Sequence[int]],
) -> dict[int, list[Segment]]:
    """Give each partition's `runs` to its `takers`, so that the busiest for its weight has the least.

    The split starts even and moves only what it must, so that a share which later needs covering is itself
    spread over many holders.
    """
    amounts: Amounts = {}
    loads: dict[int, int] = {}
    for partition, ranks in takers.items():
        for rank in ranks:
            loads.setdefault(rank, 0)
        ranks.sort(key=loads.__getitem__)
        amounts[partition] = dict(zip(ranks, even_sizes(count(runs[partition]), len(ranks)), strict=True))
        for rank, amount in amounts[partition].items():
            loads[rank] += amount
    _balance(amounts, loads, weights, blocks)
    tasks: dict[int, list[Segment]] = defaultdict(list)
    for partition, shares in amounts.items():
        run = runs[partition]
        if len(run) > 1:
            for rank, piece in zip(shares, cut(run, shares.values()), strict=True):
                if piece:
                    tasks[rank] += piece
            continue
        # The usual case, and worth keeping from `cut`: a large code has tens of thousands of pieces.
        start = run[0][1]
        for rank, amount in shares.items():
            if amount:
                tasks[rank].append((partition, start, start + amount))
                start += amount
    return tasks


def _balance(
    amounts: Amounts, loads: dict[int, int], weights: Sequence[int], blocks: Sequence[Sequence[int]]
) -> None:
    """Push samples along augmenting paths until the largest load for its weight cannot fall."""
    if not loads:
        return
    size, whole = sum(loads.values()), sum(weights[rank] for rank in loads)
    levels = {rank: -(-size * weights[rank] // whole) for rank in loads}
    busiest = [(-load / weights[rank], rank, load) for rank, load in loads.items() if load > levels[rank]]
    heapq.heapify(busiest)
    while busiest:
        _, source, load = heapq.heappop(busiest)
        if load != loads[source]:
            continue
        came_from = _search(source, levels, amounts, loads, blocks)
        target = min(came_from, key=lambda rank: (loads[rank] + 1) / weights[rank])
        gap = load * weights[target] - loads[target] * weights[source]
        # A last sample moves if that leaves its taker ahead of where its giver was.
        moved = min(
            max(gap // (weights[source] + weights[target]), gap > weights[source]), load - levels[source]
        )
        if moved <= 0:
            return
        path = []
        rank = target
        while rank != source:
            giver, partition = came_from[rank]
            path.append((giver, rank, amounts[partition]))
            rank = giver
        moved = min(moved, *(shares[giver] for giver, _, shares in path))
        for giver, taker, shares in path:
            shares[giver] -= moved
            shares[taker] += moved
        loads[source] -= moved
        loads[target] += moved
        for rank in (source, target):
            if loads[rank] > levels[rank]:
                heapq.heappush(busiest, (-loads[rank] / weights[rank], rank, loads[rank]))


def _search(
    source: int,
    levels: dict[int, int],
    amounts: Amounts,
    loads: dict[int, int],
    blocks: Sequence[Sequence[int]],
) -> dict[int, tuple[int, int]]:
    """Ranks that `source` can pass samples to, breadth first, until one has room below its level."""
    came_from = {source: (source, -1)}
    queue = deque([source])
    while queue:
        giver = queue.popleft()
        for partition in blocks[giver]:
            shares = amounts.get(partition)
            if not shares or not shares.get(giver):
                continue
            for taker in shares:
                if taker not in came_from:
                    came_from[taker] = (giver, partition)
                    if loads[taker] < levels[taker]:
                        return came_from
                    queue.append(taker)
    return came_from

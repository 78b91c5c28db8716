"""Sharing samples out as evenly as their holders and costs allow. All ranks reach the same result.

`packed`, `padded` and `among_holders` take costs in falling order. For each sample, they return the index in
`weights` of the rank that gets it.
"""

import heapq
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..messages import Segment
from .batch import count, cut, even_sizes

#: For each partition, how many of its samples each of its takers has.
Amounts = dict[int, dict[int, int]]
PRECISION = 1.01
SMALL_BATCH = 2048  # Up to this size, it is quick enough to place one sample at a time.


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
        # A single run is the usual case. It avoids `cut`, as a large code has tens of thousands of pieces.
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


def packed(costs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The largest sample that is left goes to the rank with the most room. A large batch goes in rounds."""
    room = weights * int(costs.sum()) // int(weights.sum())
    owners, done = np.empty(len(costs), dtype=np.int64), 0
    while len(costs) > SMALL_BATCH and done < len(costs):
        # This sorts the ranks by room as a stable argsort would, but several times as fast.
        ranks = np.sort(np.arange(len(room)) - room * len(room))[: len(costs) - done] % len(room)
        fits = room[ranks] >= costs[done : done + len(ranks)]
        number = len(ranks) if fits.all() else int(fits.argmin())
        if number < 32:
            break
        owners[done : done + number] = ranks[:number]
        room[ranks[:number]] -= costs[done : done + number]
        done += number
    # Each entry holds room and rank in one number, which compares faster than a pair.
    size, rest = len(room), []
    heap = np.sort(np.arange(size) - room * size).tolist()
    for cost in (costs[done:] * size).tolist():
        rest.append(heapq.heapreplace(heap, heap[0] + cost) % size)
    owners[done:] = rest
    return owners


def padded(costs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For padded passes: each rank takes samples of similar cost, and the fastest rank the costliest."""
    ranks = np.argsort(-weights, kind="stable")
    size, speeds = len(costs), weights[ranks]
    # Ranks of one speed take equally many samples of one cost, so both are handled in runs.
    (values, value_ends), (paces, pace_ends) = _runs(costs), _runs(speeds)

    def counts(time: float) -> list[int] | None:
        taken: list[int] = []
        done = level = 0
        for speed, end in zip(paces, pace_ends, strict=True):
            while len(taken) < end:
                while value_ends[level] <= done:
                    level += 1
                if not (number := int(time * speed / values[level])):
                    return None
                takers = min(end - len(taken), -((done - value_ends[level]) // number))
                taken += [number] * takers
                if (done := done + number * takers) >= size:
                    taken[-1] -= done - size
                    return taken
        return None

    best = _soonest(counts, max(values[0] / paces[0], int(costs.sum()) / int(speeds.sum())))
    return np.repeat(ranks[: len(best)], best)


def _runs(numbers: np.ndarray) -> tuple[list[int], list[int]]:
    """The value of each run of equal numbers, and where it ends."""
    ends = np.append(np.flatnonzero(np.diff(numbers)) + 1, len(numbers))
    return numbers[ends - 1].tolist(), ends.tolist()


def among_holders(
    costs: np.ndarray, weights: np.ndarray, holders: Sequence[Sequence[int]], pads: bool
) -> np.ndarray:
    """As `packed`, or `padded` if `pads`, where each sample can go only to its own `holders`."""
    values, speeds = costs.tolist(), weights.tolist()

    def summed() -> list[int]:
        loads, owners = [0] * len(speeds), []
        for cost, choices in zip(values, holders, strict=True):
            owners.append(at := min(choices, key=lambda at: (loads[at] + cost) / speeds[at]))
            loads[at] += cost
        return owners

    def within(time: float) -> list[int] | None:
        room: dict[int, int] = {}
        owners = []
        for cost, choices in zip(values, holders, strict=True):
            # A rank's first sample sets its padding, so a further rank is begun only when it must be.
            at = next((at for at in choices if room.get(at)), None)
            if at is None:
                at = max((at for at in choices if at not in room), key=speeds.__getitem__, default=None)
                if at is None or time * speeds[at] < cost:
                    return None
                room[at] = int(time * speeds[at] / cost)
            room[at] -= 1
            owners.append(at)
        return owners

    return np.array(_soonest(within, sum(values) / sum(speeds)) if pads else summed())


def _soonest(attempt: Callable[[float], list[int] | None], low: float) -> list[int]:
    """Bisect for about the least time at which `attempt` succeeds. It fails for all times below `low`."""
    high = 1.25 * low
    while (best := attempt(high)) is None:
        low, high = high, 2 * high
    while high > PRECISION * low:
        if (found := attempt(middle := (low + high) / 2)) is None:
            low = middle
        else:
            high, best = middle, found
    return best

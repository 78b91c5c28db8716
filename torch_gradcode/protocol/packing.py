"""Sharing out samples of different cost. Each function takes the costs in falling order, and the ranks'
weights, and gives for each sample the position of its rank among those."""

import heapq
from collections.abc import Callable, Sequence

import numpy as np

PRECISION = 1.01
SMALL_BATCH = 2048  # Up to here, one sample at a time is quick enough.


def packed(costs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The largest sample that is left goes to the rank with the most room. A large batch goes in rounds."""
    room = weights * int(costs.sum()) // int(weights.sum())
    owners, done = np.empty(len(costs), dtype=np.int64), 0
    while len(costs) > SMALL_BATCH and done < len(costs):
        # A stable argsort, several times as fast.
        ranks = np.sort(np.arange(len(room)) - room * len(room))[: len(costs) - done] % len(room)
        fits = room[ranks] >= costs[done : done + len(ranks)]
        number = len(ranks) if fits.all() else int(fits.argmin())
        if number < 32:
            break
        owners[done : done + number] = ranks[:number]
        room[ranks[:number]] -= costs[done : done + number]
        done += number
    # Room and rank in one number, which compares faster than a pair.
    size, rest = len(room), []
    heap = np.sort(np.arange(size) - room * size).tolist()
    for cost in (costs[done:] * size).tolist():
        rest.append(heapq.heapreplace(heap, heap[0] + cost) % size)
    owners[done:] = rest
    return owners


def padded(costs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each rank takes neighbours in size, and the fastest the largest."""
    ranks = np.argsort(-weights, kind="stable")
    size, speeds = len(costs), weights[ranks]
    # Ranks of one speed take equally many samples of one cost, so both go by in runs.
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
    """Where each sample has its own `holders`."""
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
    """The answer for about the least time that has one. None below `low` does."""
    high = 1.25 * low
    while (best := attempt(high)) is None:
        low, high = high, 2 * high
    while high > PRECISION * low:
        if (found := attempt(middle := (low + high) / 2)) is None:
            low = middle
        else:
            high, best = middle, found
    return best

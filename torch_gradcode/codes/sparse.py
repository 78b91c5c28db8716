"""Regular codes for the world sizes that have no design: ranks share partitions as evenly as they can.

A layout is a table with a row of holders for each partition. Only whole numbers and RandomState go into
it, so every rank builds the same one.
"""

from collections import defaultdict
from itertools import combinations, compress

import numpy as np
from numpy.typing import NDArray

Layout = NDArray[np.intp]

_EFFORT = 10**6  # pair counts read while evening out one layout
_EVENED_UP_TO = 16  # holders; with more, chance alone keeps the pair counts close


def support_of(layout: Layout, world_size: int) -> NDArray[np.bool_]:
    support = np.zeros((len(layout), world_size), dtype=bool)
    np.put_along_axis(support, layout, True, axis=1)
    return support


def cyclic_layout(world_size: int, replication: int, rounds: int, seed: int) -> Layout:
    """All shifts of ``rounds`` base sets, which are grown to use each difference equally often."""
    random, ranks = np.random.RandomState(seed), np.arange(world_size)
    used = np.zeros(world_size, dtype=np.int64)
    bases = []
    for _ in range(rounds):
        base = np.zeros(1, dtype=np.intp)
        for _ in range(replication - 1):
            choices = random.permutation(np.setdiff1d(ranks, base))[: 8 + 2048 // len(base)]
            gaps = (choices[:, None] - base) % world_size
            best = (2 * used[gaps] + (2 * gaps == world_size)).sum(axis=1).argmin()
            np.add.at(used, np.concatenate([gaps[best], -gaps[best]]), 1)
            base = np.append(base, choices[best])
        bases.append(base)
    return np.concatenate([(ranks[:, None] + base) % world_size for base in bases])


def grid_layout(world_size: int, replication: int) -> Layout | None:
    """Rows, columns and diagonals of a square grid of partitions, a parallel class each."""
    side, rest = divmod(world_size, replication)
    if rest or side < 2 or any(side % factor == 0 for factor in range(2, replication - 1)):
        return None
    x, y = np.divmod(np.arange(side * side), side)
    lines = [x, *((y + slope * x) % side for slope in range(replication - 1))]
    return np.transpose(lines) + side * np.arange(replication)


def random_layout(replication: int, rounds: int, seed: int, hosts: NDArray[np.intp]) -> Layout:
    """A cyclic layout with the ranks renamed in each round, which makes it a good expander."""
    random, world_size = np.random.RandomState(seed), len(hosts)
    cyclic = np.split(cyclic_layout(world_size, replication, rounds, seed), rounds)
    layout = np.concatenate([random.permutation(world_size)[part] for part in cyclic])
    return _evened(layout, hosts.tolist(), random, by_class=False)


def resolvable_layout(replication: int, rounds: int, seed: int, hosts: NDArray[np.intp]) -> Layout:
    """Ranks form ``replication`` classes, and each partition has a random holder in every class.

    Fewer late ranks than classes leave one class whole, so they cause no error.
    """
    random = np.random.RandomState(seed)
    classes = np.argsort(hosts, kind="stable").reshape(replication, -1)
    columns = [random.permutation(np.repeat(ranks, rounds * replication)) for ranks in classes]
    return _evened(np.column_stack(columns), hosts.tolist(), random, by_class=True)


def _evened(layout: Layout, hosts: list[int], random: np.random.RandomState, by_class: bool) -> Layout:
    """Exchange holders between partitions to free them from one host, then to level the pair counts."""
    if layout.shape[1] > _EVENED_UP_TO:
        return layout
    rows: list[list[int]] = layout.tolist()
    world_size, replication = len(hosts), len(rows[0])
    shared: list[dict[int, int]] = [defaultdict(int) for _ in hosts]
    for row in rows:
        for a, b in combinations(row, 2):
            shared[a][b] += 1
            shared[b][a] += 1
    partners = world_size - (world_size // replication if by_class else 1)
    fair = -(-len(rows) * replication * (replication - 1) // (world_size * partners))
    several_hosts = max(hosts) > 0

    def confined(row: list[int]) -> bool:
        return several_hosts and len({hosts[rank] for rank in row}) == 1

    def replace(row: list[int], slot: int, new: int) -> int:
        """Put in a new holder, and return the change in cost."""
        old, change = row[slot], -1000 * confined(row)
        for other in row:
            if other != old:
                shared[old][other] = shared[other][old] = shared[old][other] - 1
                change += shared[new][other] - shared[old][other]
                shared[new][other] = shared[other][new] = shared[new][other] + 1
        row[slot] = new
        return change + 1000 * confined(row)

    effort = min(_EFFORT, 20_000 * world_size)
    while effort > 0:
        table = np.array(rows)
        places = np.take(hosts, table)
        trapped = list(compress(rows, several_hosts & (places == places[:, :1]).all(axis=1)))
        crowded = trapped + list(compress(rows, _most_shared(table, world_size) > fair))
        if not crowded:
            break
        draws = random.randint(0, 2**30, (256, 4), dtype=np.int64).tolist()
        effort -= (len(rows) * replication // 2 + 16 * len(draws)) * replication
        for turn, (i, j, s, t) in enumerate(draws):
            # If two partitions each lie on one host, and the hosts differ, one exchange spreads both.
            firsts, seconds = (trapped, trapped) if trapped and turn % 2 else (crowded, rows)
            first, second = firsts[i % len(firsts)], seconds[j % len(seconds)]
            s, t = s % replication, (s if by_class else t) % replication
            a, b = first[s], second[t]
            if a not in second and b not in first and replace(first, s, b) + replace(second, t, a) > 0:
                replace(second, t, b)
                replace(first, s, a)
    return np.array(rows, dtype=np.intp)


def _most_shared(layout: Layout, world_size: int) -> NDArray[np.intp]:
    """For each partition, the most partitions that two of its holders share."""
    holders = np.sort(layout, axis=1)
    lower, higher = np.triu_indices(layout.shape[1], 1)
    pairs = holders[:, lower] * world_size + holders[:, higher]
    _, which, counts = np.unique(pairs.ravel(), return_inverse=True, return_counts=True)
    return counts[which].reshape(pairs.shape).max(axis=1, initial=0)

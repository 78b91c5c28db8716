"""Permuting a code's ranks so that the holders of a partition sit on different hosts."""

from collections.abc import Hashable, Iterable

import numpy as np
from numpy.typing import NDArray

from ..designs.design import overlaps
from .closed_forms import EvenOverlap
from .code import GradientCode
from .entries import Entries

Hosts = NDArray[np.intp]

_EFFORT = 3 * 10**7  # matrix entries visited by one descent; a count, so that all ranks stop together


def place_across_hosts(code: GradientCode, hosts: Iterable[Hashable]) -> GradientCode:
    """Give the code's blocks to other ranks, so that a slow host hides as little as possible.

    ``hosts`` has one label for each rank. A deterministic local search lowers first the number of
    partitions held on one host alone, then the number of pairs of holders that share a host.
    The code is returned as it is when no better placement turns up.
    """
    slots = host_numbers(hosts, code.world_size)
    if slots.max() in (0, code.world_size - 1):
        return code
    if code.decoder == EvenOverlap.kind and not confined_partitions(code, slots):
        return code  # all pairs of ranks are alike, so nothing is left to gain
    support = code._entries.mask()
    crowding = _Crowding(support, int(slots.max()) + 1)
    if crowding.cost(slots) == 0:
        return code
    best = crowding.descend(_greedy(support, slots))
    random = np.random.RandomState(0)
    for _ in range(min(16, 2048 // len(code._entries))):
        if crowding.cost(best) > 0:
            best = min(best, crowding.descend(random.permutation(slots)), key=crowding.cost)
    if crowding.cost(best) >= crowding.cost(slots):
        return code
    columns = np.empty_like(slots)
    columns[np.argsort(slots, kind="stable")] = np.argsort(best, kind="stable")
    return GradientCode((support if code.is_binary else code.matrix).take(columns, axis=1), name=code.name)


def host_numbers(hosts: Iterable[Hashable], world_size: int) -> Hosts:
    """Number the hosts by first appearance, since hashes differ between processes."""
    if isinstance(hosts, str | bytes) or not isinstance(hosts, Iterable):
        raise TypeError(f"hosts must be a list with one label for each rank, not {hosts!r}.")
    numbers: dict[Hashable, int] = {}
    slots = np.array([numbers.setdefault(host, len(numbers)) for host in hosts], dtype=np.intp)
    if len(slots) != world_size:
        raise ValueError(f"hosts has {len(slots)} labels for {world_size} ranks. Give one for each rank.")
    return slots


def confined_partitions(code: GradientCode, hosts: Hosts) -> int:
    """How many partitions have all their holders on one host."""
    support = code._entries.mask()
    first = hosts[support.argmax(axis=1)]
    return int((~support | (hosts == first[:, None])).all(axis=1).sum())


def _greedy(support: NDArray[np.bool_], slots: Hosts) -> Hosts:
    """Give each block a host in turn, first the block that shares most with those already placed."""
    shared = overlaps(support.T)
    room = np.bincount(slots)
    clashes = np.zeros((len(room), len(slots)), dtype=np.int64)
    placed, entangled = np.full(len(slots), -1), np.zeros(len(slots), dtype=np.int64)
    for _ in slots:
        block = int(np.where(placed < 0, entangled, -1).argmax())
        usable = np.flatnonzero(room)
        host = placed[block] = usable[clashes[usable, block].argmin()]
        room[host] -= 1
        clashes[host] += shared[block]
        entangled += shared[block]
    return placed


class _Crowding:
    """The cost of giving each block a host, and its descent by exchanging two blocks."""

    def __init__(self, support: NDArray[np.bool_], hosts: int) -> None:
        self._hosts = hosts
        self._entries = Entries(support)
        self._partition, self._block = self._entries.rows, self._entries.columns
        self._holders = np.bincount(self._partition, minlength=len(support))
        self._confinement = int((self._holders**2).sum())  # outweighs all pairs together

    def cost(self, placed: Hosts) -> int:
        cells, counts = np.unique(self._partition * self._hosts + placed[self._block], return_counts=True)
        confined = (counts == self._holders[cells // self._hosts]) & (counts > 1)
        return int((counts * (counts - 1) // 2).sum()) + self._confinement * int(confined.sum())

    def descend(self, placed: Hosts) -> Hosts:
        placed, counts = placed.copy(), self._counts(placed)
        partition, block, blocks = self._partition, self._block, self._entries.by_column
        entries_of = np.split(np.arange(len(block)), np.cumsum(self._holders)[:-1])
        # What each holder of each partition costs where it is.
        staying = self._staying(partition, counts[partition, placed[block]]).astype(float)
        quiet = 0
        for turn in range(_EFFORT // (len(partition) + 1000)):
            mover = turn % len(placed)
            own, home = blocks[mover], placed[mover]
            quiet += 1
            if quiet > len(placed):
                break
            if (counts[own, home] <= 1).all():
                continue
            at_home = self._staying(own, counts[own, home])
            leaving = self._joining(own[:, None], counts[own]).sum(axis=0) - at_home.sum()
            each = self._joining(slice(None), counts[:, home]).take(partition) - staying
            # A partition that both blocks hold keeps its hosts, so its share of `leaving` is taken back.
            both = np.concatenate([entries_of[at] for at in own])
            held = partition[both]
            each[both] = at_home.repeat(self._holders[own]) - self._joining(
                held, counts[held, placed[block[both]]]
            )
            change = leaving[placed] + np.bincount(block, each, len(placed))
            change[placed == home] = 0
            other = int(change.argmin())
            if change[other] < 0:
                for moved, source, target in (
                    (own, home, placed[other]),
                    (blocks[other], placed[other], home),
                ):
                    counts[moved, source] -= 1
                    counts[moved, target] += 1
                placed[mover], placed[other], quiet = placed[other], home, 0
                touched = np.concatenate([both, *(entries_of[at] for at in blocks[other])])
                held = partition[touched]
                staying[touched] = self._staying(held, counts[held, placed[block[touched]]])
        return placed

    def _joining(self, partition: NDArray | slice, others: NDArray) -> NDArray:
        """What a holder adds to the cost on a host with so many other holders."""
        return others + self._confinement * (others + 1 == self._holders[partition])

    def _staying(self, partition: NDArray, holders: NDArray) -> NDArray:
        """What a holder costs on a host with so many holders, including itself."""
        return self._joining(partition, holders - 1)

    def _counts(self, placed: Hosts) -> NDArray[np.int_]:
        cells = self._partition * self._hosts + placed[self._block]
        return np.bincount(cells, minlength=len(self._holders) * self._hosts).reshape(-1, self._hosts)

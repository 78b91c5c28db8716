"""The code with the lowest worst-case error for a world size and a replication budget.

Besides the designs that fit, which win ties, it tries these layouts of a partition's holders:

- grid: its row, column and diagonals in a square
- resolvable: a random rank from each of `replication` classes
- circulant: a shift of one of four base sets
- sparse: random, then exchanged until overlaps are even

If the budget allows, all ranks hold everything: that code is "replicated".
"""

from collections.abc import Hashable, Iterable, Iterator

import numpy as np

from . import baselines, sparse
from .code import GradientCode
from .design_families import DESIGN_FAMILIES, code_name, members
from .placement import Hosts, confined_partitions, host_numbers, place_across_hosts

PARTITIONS_PER_RANK = 4
_COMPARED_UP_TO = 64  # For more ranks, random regular codes are too much alike to be worth comparing.


def auto_code(world_size: int, budget: int, hosts: Iterable[Hashable] | None) -> GradientCode:
    """Every candidate is regular, so it is exact with nobody late and loads all ranks equally."""
    slots = host_numbers([0] * world_size if hosts is None else hosts, world_size)
    if slots.max() == world_size - 1:
        slots = np.zeros_like(slots)  # with a host for each rank, all placements are alike
    replication = min(budget, world_size)
    if replication == 1:
        return GradientCode(baselines.uncoded(world_size), name=f"uncoded(world_size={world_size})")
    if replication == world_size > 2:
        return GradientCode(np.ones((1, world_size)), name=f"replicated(world_size={world_size})")
    codes = [place_across_hosts(code, slots) for code in _candidates(replication, slots)]
    if slots.any() and len(codes) > 1:
        confined = [confined_partitions(code, slots) / code.num_partitions for code in codes]
        codes = [code for code, share in zip(codes, confined, strict=True) if share == min(confined)]
    if len(codes) == 1:
        return codes[0]
    scores = [mean_worst_case(code) for code in codes]
    # Ties go to the earlier candidate, and not to one machine's rounding.
    return next(code for code, score in zip(codes, scores, strict=True) if score <= min(scores) * (1 + 1e-6))


def mean_worst_case(code: GradientCode) -> float:
    """The worst-case error as a share of the partitions, averaged over the numbers of late ranks."""
    ranks = code.world_size
    counts = range(1, ranks) if ranks <= 32 else [ranks * (2 * i + 1) // 16 for i in range(8)]
    errors = [code.worst_case(count, quick=True).error for count in counts]
    return sum(errors) / len(errors) / code.num_partitions


def _candidates(replication: int, hosts: Hosts) -> Iterator[GradientCode]:
    world_size = len(hosts)
    fitting = {
        (member.partitions, member.replication): member
        for family in reversed(DESIGN_FAMILIES)
        for member in members(family, world_size)
        if 2 <= member.replication <= replication and member.partitions <= PARTITIONS_PER_RANK * world_size
    }
    designs = [fitting[size].build() for size in sorted(fitting)]
    yield from designs

    def named(family: str, layout: sparse.Layout) -> GradientCode:
        name = code_name(family, {"world_size": world_size, "replication": replication})
        return GradientCode(sparse.support_of(layout, world_size), name=name)

    if world_size <= PARTITIONS_PER_RANK * replication**2:
        grid = sparse.grid_layout(world_size, replication)
        if grid is not None:
            yield named("grid", grid)
    shape, resolvable = (replication, PARTITIONS_PER_RANK), world_size % replication == 0
    if world_size <= _COMPARED_UP_TO:
        for seed in range(3):
            if resolvable:
                yield named("resolvable", sparse.resolvable_layout(*shape, seed, hosts))
            yield named("circulant", sparse.cyclic_layout(world_size, *shape, seed))
            yield named("sparse", sparse.random_layout(*shape, seed, hosts))
    elif any(design.replication == replication for design in designs):
        return  # a random code would only approach the design's evenness
    elif resolvable:
        yield named("resolvable", sparse.resolvable_layout(*shape, 0, hosts))
    else:
        yield named("sparse", sparse.random_layout(*shape, 0, hosts))

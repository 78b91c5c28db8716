"""The codes that come from block designs, with the size of every member known before it is built."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from math import isqrt
from typing import Any

from .. import designs
from ..designs.cyclic import difference_set_size
from ..designs.field import prime_power
from ..designs.hadamard import has_hadamard
from ..designs.limits import MAX_WORLD_SIZE, fits
from ..designs.small_blocks import triple_count
from .code import GradientCode


@dataclass(frozen=True)
class FamilyMember:
    family: str
    params: dict[str, Any]
    world_size: int
    partitions: int
    replication: int

    def build(self) -> GradientCode:
        design = _CONSTRUCTIONS[self.family](**self.params)
        return GradientCode(design.incidence, name=code_name(self.family, self.params))


def code_name(family: str, params: dict[str, Any]) -> str:
    listed = ", ".join(f"{key}={value}" for key, value in params.items() if value is not None)
    return f"{family}({listed})"


def _symmetric(order: int | None = None, **geometry: int) -> designs.Design:
    return designs.projective_geometry(**geometry) if order is None else designs.hadamard_design(order)


_CONSTRUCTIONS: dict[str, Callable[..., designs.Design]] = {
    "pg": designs.projective_geometry,
    "ag": designs.affine_geometry,
    "dual_ag": lambda q, m: designs.affine_geometry(q, m).dual(),
    "hadamard": designs.hadamard_design,
    "pairs": lambda world_size: designs.pair_design(world_size).dual(),
    "triples": lambda world_size: designs.triple_system(world_size).dual(),
    "difference_set": lambda world_size: designs.cyclic_design(world_size),
    "dual_residual": lambda **parent: _symmetric(**parent).residual().dual(),
    "dual_derived": lambda **parent: _symmetric(**parent).derived().dual(),
    "complement": lambda **parent: _symmetric(**parent).complement(),
}
DESIGN_FAMILIES = tuple(_CONSTRUCTIONS)


@cache
def members(family: str, world_size: int | None = None) -> tuple[FamilyMember, ...]:
    """All members within the size limits, or those of one world size; by world size and then by cost."""
    wanted = range(2, MAX_WORLD_SIZE + 1)
    if world_size is not None:
        wanted = range(max(world_size, wanted.start), min(world_size + 1, wanted.stop))
    found = [
        FamilyMember(family, params, ranks, partitions, replication)
        for params, ranks, partitions, replication in _sizes(family, wanted)
        if ranks in wanted and fits(partitions, ranks)
    ]
    return tuple(sorted(found, key=lambda member: (member.world_size, member.replication)))


def _sizes(family: str, wanted: range) -> Iterator[tuple[dict[str, int], int, int, int]]:
    """Parameters, ranks, partitions and replication."""
    if family == "pairs":
        yield from (({"world_size": n}, n, n * (n - 1) // 2, 2) for n in wanted)
    elif family == "triples":
        yield from (({"world_size": n}, n, triple_count(n), 3) for n in wanted if n >= 3)
    elif family == "difference_set":
        sizes = ((n, difference_set_size(n)) for n in wanted)
        yield from (({"world_size": n}, n, n, size) for n, size in sizes if size)
    else:
        for params, points, block, shared in _symmetric_designs():
            itself, residual = (points, points, block), (points - block, points - 1, block - shared)
            sizes_of = {"dual_residual": residual, "complement": (points, points, points - block)}
            if shared > 1:  # otherwise the derived blocks are single points, and nothing is replicated
                sizes_of["dual_derived"] = (block, points - 1, shared)
            if "q" in params:
                sizes_of |= {"pg": itself, "dual_ag": residual, "ag": (points - 1, points - block, block)}
            else:
                sizes_of["hadamard"] = itself
            if family in sizes_of:
                yield params, *sizes_of[family]


@cache
def _symmetric_designs() -> list[tuple[dict[str, int], int, int, int]]:
    """Parameters, points, block size, and the points that two blocks share."""
    found = []
    for q in filter(prime_power, range(2, isqrt(MAX_WORLD_SIZE) + 1)):
        for m in range(2, MAX_WORLD_SIZE.bit_length()):
            points, block, shared = ((q**n - 1) // (q - 1) for n in (m + 1, m, m - 1))
            if fits(points, points):
                found.append(({"q": q, "m": m}, points, block, shared))
    for order in filter(has_hadamard, range(4, 2 * MAX_WORLD_SIZE + 1, 4)):
        found.append(({"order": order}, order - 1, order // 2 - 1, order // 4 - 1))
    return found

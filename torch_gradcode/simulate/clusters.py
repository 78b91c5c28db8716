"""How fast each rank is at each moment."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from random import Random
from typing import Protocol

from ..designs.limits import MAX_WORLD_SIZE
from ..protocol.policy import is_count, is_seconds


class Cluster(Protocol):
    """The answers must depend on the arguments alone, so that every method meets the same stragglers."""

    @property
    def world_size(self) -> int: ...

    def pace(self, rank: int, step: int, now: float) -> float:
        """Seconds for an even share of the batch. A pass takes time in proportion to its samples."""

    def stall(self, rank: int, step: int, number: int) -> float:
        """Seconds added to the rank's pass `number` (from 0) of the step, whatever its size."""


@dataclass(frozen=True)
class DescribedCluster:
    """Ranks that take `seconds` for an even share of the batch, but for the stragglers described."""

    world_size: int
    seconds: float
    #: How many times slower each slow rank is.
    slow: Mapping[int, float] = field(default_factory=dict)
    #: The slowness moves on to the next rank this often, in seconds.
    roam_every: float | None = None
    stall_seconds: float = 0.0
    stall_probability: float = 0.0
    #: The standard deviation of the logarithm of the pace: 0.05 is about 5%.
    jitter: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        def require(name: str, holds: bool, remedy: str) -> None:
            if not holds:
                raise ValueError(f"{name}={getattr(self, name)!r} is not valid: {remedy}.")

        size = self.world_size
        require(
            "world_size", is_count(size, 2) and size <= MAX_WORLD_SIZE, f"use 2 to {MAX_WORLD_SIZE} ranks"
        )
        require("seconds", _positive(self.seconds), "use a positive number of seconds")
        require("slow", all(is_count(r, 0) and r < size for r in self.slow), f"use ranks 0 to {size - 1}")
        require("slow", all(map(_positive, self.slow.values())), "use a positive factor, such as 8")
        if self.roam_every is not None:
            require("roam_every", _positive(self.roam_every), "use a positive number of seconds")
            require("roam_every", bool(self.slow), "name a slow rank too")
        require("stall_seconds", is_seconds(self.stall_seconds), "use seconds, 0 or more")
        require("stall_probability", 0 <= self.stall_probability <= 1, "use 0 to 1, such as 0.02 for 2%")
        require("jitter", 0 <= self.jitter <= 1, "use 0 to 1, such as 0.05 for 5%")

    def pace(self, rank: int, step: int, now: float) -> float:
        moves = int(now / self.roam_every) if self.roam_every else 0
        seconds = self.seconds * self.slow.get((rank - moves) % self.world_size, 1.0)
        if self.jitter:
            seconds *= _lognormal(hash((self.seed, rank, step)), self.jitter)
        return seconds

    def stall(self, rank: int, step: int, number: int) -> float:
        # One stall falls at random in every 1/p steps, so a short run already shows the stated rate.
        low, high = step * self.stall_probability, (step + 1) * self.stall_probability
        for stretch in range(int(low), math.ceil(high)):
            if low <= stretch + _uniform(hash((self.seed, rank, number, stretch))) < high:
                return self.stall_seconds
        return 0.0


# Seeding a generator is slow, and every method asks for the same draws, so they are cached.
@lru_cache(maxsize=1 << 16)
def _lognormal(seed: int, sigma: float) -> float:
    return Random(seed).lognormvariate(0, sigma)


@lru_cache(maxsize=1 << 16)
def _uniform(seed: int) -> float:
    return Random(seed).random()


def _positive(value: float) -> bool:
    return is_seconds(value) and value > 0

"""The settings that decide a step, checked once."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from ..codes import GradientCode

Grace = float | Literal["auto"] | None
EXACT = 1e-9  # A least-squares error below this is rounding.


def is_count(value: object, least: int = 1) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= least


def is_seconds(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < math.inf


class Fabric(NamedTuple):
    """What the collective route must know of the model and the cluster."""

    #: For each rank, a label that the ranks of one host share.
    hosts: tuple[str, ...]
    gradient_bytes: int
    buckets: int
    buffer_bytes: int = 0
    #: What the first group took to form.
    regroup_seconds: float = 0.0


@dataclass(frozen=True)
class Policy:
    world_size: int
    redundancy: str = "eager"
    quorum: int | None = None
    grace: Grace = "auto"
    unbiased: bool = False
    strict: bool = False
    timeout: float = 600.0
    audit_every: int | None = None
    #: Whether a rank that fails is expected back, as under `torch_gradcode.supervise`.
    restarts: bool = False
    #: The script's promise that any rank can save and log in rank 0's place.
    without_rank_0: bool = False
    #: Whether the rendezvous lets another machine take the first host's place.
    replaces_first_host: bool = False

    def __post_init__(self) -> None:
        if self.redundancy not in ("eager", "on_demand"):
            raise ValueError(f'redundancy={self.redundancy!r} is unknown: use "eager" or "on_demand".')
        if self.quorum is not None and not (is_count(self.quorum) and self.quorum <= self.world_size):
            raise ValueError(
                f"quorum={self.quorum!r} does not fit {self.world_size} ranks: use a whole number from 1 "
                f"to {self.world_size}, or None for half of them."
            )
        if self.grace not in ("auto", None) and not is_seconds(self.grace):
            raise ValueError(
                f'grace={self.grace!r} is not valid: use seconds (0 or more), "auto", or None to wait '
                "for all."
            )
        if not is_seconds(self.timeout) or self.timeout == 0:
            raise ValueError(f"timeout={self.timeout!r} is not valid: use a positive number of seconds.")
        if isinstance(self.grace, int | float) and self.grace >= self.timeout:
            raise ValueError(
                f"grace={self.grace} s must be shorter than timeout={self.timeout} s, or a late rank would "
                "be evicted before it is dropped. Lower grace or raise timeout."
            )
        if self.audit_every is not None and not is_count(self.audit_every):
            raise ValueError(f"audit_every={self.audit_every!r} is not valid: use 1 or more steps, or None.")
        for name in ("unbiased", "strict"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name}={getattr(self, name)!r} is not valid: use True or False.")

    @property
    def on_demand(self) -> bool:
        return self.redundancy == "on_demand"

    @property
    def needed(self) -> int:
        return self.quorum or (self.world_size + 1) // 2

    @property
    def majority(self) -> int:
        """So many ranks can move the coordinator's seat. They share a rank with any quorum."""
        return max(self.world_size // 2, self.world_size - self.needed) + 1

    @property
    def veto(self) -> int:
        """So many ranks leave the others no majority. A quorum is never fewer."""
        return self.world_size - self.majority + 1

    @property
    def seat_moves(self) -> bool:
        """Whether the other ranks can take the seat from a rank that is away."""
        return self.restarts and self.without_rank_0 and self.majority < self.world_size

    @property
    def seat_changes_host(self) -> bool:
        """Whether another host can win the seat, and so depose a coordinator that is still alive."""
        return self.seat_moves or (self.replaces_first_host and self.majority < self.world_size)

    def in_lockstep(self, even: bool) -> "Policy":
        """Nobody is left behind. With `even` shares, each sample is computed once, also in an eager job."""
        return replace(self, grace=None, redundancy="on_demand" if even else self.redundancy)

    def without_grace(self) -> "Policy":
        """Every rank is waited for."""
        return replace(self, grace=None)

    def audits(self, step: int) -> bool:
        return self.audit_every is not None and step % self.audit_every == 0

    def check_code(self, code: GradientCode) -> None:
        if code.world_size != self.world_size:
            raise ValueError(
                f"The code {code.name} is for {code.world_size} ranks, but the job has {self.world_size}. "
                f'Launch {code.world_size} ranks, or use code="auto", which fits any number.'
            )
        if self.on_demand and not code.is_binary:
            raise ValueError(
                f'redundancy="on_demand" needs a code of zeros and ones, and {code.name} has other '
                'coefficients. Use code="auto", or redundancy="eager".'
            )
        if (self.on_demand and code.replication == 0) or (self.strict and code.error(()) > EXACT):
            raise ValueError(
                f"The code {code.name} is not exact even with nobody late, which strict=True and "
                'redundancy="on_demand" need. Use code="auto".'
            )

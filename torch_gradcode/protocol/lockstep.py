"""Passes that talk to other ranks are right only if every rank runs the same ones, as in DDP."""

import dataclasses

from .messages import UsesCollective
from .policy import Policy
from .ranks import named


def lockstep_policy(policy: Policy, even: bool) -> Policy:
    """Nobody is left behind. With `even` shares, each sample is computed once, also in an eager job."""
    return dataclasses.replace(policy, grace=None, redundancy="on_demand" if even else policy.redundancy)


def warning(talks: UsesCollective) -> str:
    return (
        f"{talks.cause}, so every rank must run the same passes. Training goes on in lockstep, as in DDP: "
        "even shares, and nobody is left behind. To get the speed back, keep collectives out of the passes: "
        "log through state.record(), count tokens with state.weigh(), and use BatchNorm or GroupNorm."
    )


def refusal(talks: UsesCollective, absent: set[int]) -> str:
    why = f"{named(absent)} had been left behind" if absent else "the shares had become uneven"
    return (
        f"{talks.cause} for the first time at step {talks.step}, when {why}, "
        'so its result would not be DDP\'s. Pass redundancy="on_demand" and grace=None, with which every '
        "rank runs the same passes from the start."
    )

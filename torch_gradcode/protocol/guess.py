"""The weights that an all-reduce starts with, before anyone knows who is late."""

from typing import NamedTuple

from .messages import Decision, Guess
from .policy import Policy
from .rounds import OpenStep
from .shares import Placement
from .verdict import Verdict

#: A guess that is further off in scale than this may have overflowed half precision, or lost its digits.
MAX_SCALE = 16.0


class Fabric(NamedTuple):
    """What the collective route must know of the model and the cluster."""

    #: For each rank, a label that the ranks of one host share.
    hosts: tuple[str, ...]
    gradient_bytes: int
    buckets: int
    buffer_bytes: int = 0
    #: What the first group took to form.
    regroup_seconds: float = 0.0


def first_guess(placement: Placement, policy: Policy, fabric: Fabric) -> Guess:
    weights = _weights(placement, policy, ())
    return Guess(weights, _giver(weights), fabric.buffer_bytes, tuple(range(fabric.buckets)))


def next_guess(guess: Guess, decision: Decision, verdict: Verdict, step: OpenStep) -> Guess:
    """Expect whoever is out, or when eager whoever was just late, to be late again."""
    if step.placement.on_demand or decision.lockstep:
        terms = verdict.outcome.terms
        lasts = terms and decision.late == decision.out == step.out and not decision.skipped
        rescaled = terms[0].weight if lasts else 1.0
        idle = [rank for rank, load in enumerate(decision.loads) if not load]
        weights = _spread(step.policy.world_size, (*decision.out, *idle), rescaled)
    else:
        weights = _weights(step.placement, step.policy, decision.late)
    guess = guess._replace(weights=weights, giver=_giver(weights))
    if verdict.giver is None:
        return guess
    result = step.rounds[0].results[verdict.giver]
    fits = sorted(result.order) == sorted(guess.order)
    return guess._replace(buffer_bytes=result.buffers[0], order=result.order if fits else guess.order)


def could_hold(guess: Guess, scale: float, verdict: Verdict, step: OpenStep) -> bool:
    """Whether the guess is the verdict's sum, provided that exactly the counted ranks put theirs in."""
    results, buffers = step.rounds[0].results, verdict.decision.buffers
    return (
        all(
            number == 0 and weight == guess.weights[rank] and not results[rank].spoiled
            for rank, number, weight in verdict.outcome.terms
        )
        and 1 / MAX_SCALE <= scale <= MAX_SCALE
        and (
            not buffers or not buffers[0] or (verdict.giver, buffers[0]) == (guess.giver, guess.buffer_bytes)
        )
    )


def _weights(placement: Placement, policy: Policy, late: tuple[int, ...]) -> tuple[float, ...]:
    if placement.on_demand:
        return _spread(policy.world_size, late, 1.0)
    if len(late) == policy.world_size:
        late = ()
    return tuple(placement.code.decoding_vector(late, policy.unbiased).tolist())


def _spread(world_size: int, absent: tuple[int, ...], weight: float) -> tuple[float, ...]:
    weights = [weight] * world_size
    for rank in absent:
        weights[rank] = 0.0
    return tuple(weights)


def _giver(weights: tuple[float, ...]) -> int | None:
    return next((rank for rank, weight in enumerate(weights) if weight), None)

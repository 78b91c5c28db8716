"""Seeded runs in which everything goes wrong at once. `run` holds the assertions."""

from collections import Counter
from random import Random

import numpy as np
import pytest

from torch_gradcode.codes import make_code

from .invariants import MODES, binary_codes, run
from .world import World

SEEDS = 20


def chaotic_world(seed, redundancy, step_loop, collective):
    random = Random(seed)
    codes = binary_codes()
    if redundancy == "eager" and step_loop:
        codes = [*codes, make_code("cyclic_mds", 6, replication=3), make_code("expander", 8, replication=3)]
    code = random.choice(codes)
    size, steps = code.world_size, random.choice([6, 14, 24])
    factors = {
        (rank, step): factor
        for _ in range(random.randrange(5))
        for rank, first, factor in [
            (random.randrange(size), random.randrange(steps), random.choice([1.4, 3, 20]))
        ]
        for step in range(first, first + random.choice([1, 3, 20]))
    }
    world = World(
        code,
        seed=seed,
        steps=steps,
        batch=max(code.matrix.shape) * random.choice([1, 9]) + random.randrange(5),
        step_loop=step_loop,
        micro=random.choice([None, 4]) if step_loop else None,
        slowness=lambda rank, step: factors.get((rank, step), 1),
        jitter=random.choice([0, 0.05, 0.6]),
        latency=random.choice([0, 0.002, 0.08]),
        duplicates=random.choice([0, 0.2]),
        capacity=random.choice([1, 2, 4, None]),
        collective=collective,
        regroup_seconds=0.3 * (seed % 2),
        tracked=random.random() < 0.6,
        redundancy=redundancy,
        quorum=random.choice([None, None, 1, random.randint(1, size)]),
        grace=random.choice(["auto", "auto", 0, 0.03, None]),
        unbiased=random.random() < 0.3,
        strict=random.random() < 0.2,
        audit_every=random.choice([None, None, 3]),
        timeout=random.choice([4, 1000]),
        chosen=seed % 3 > 0,
        costs=None if seed % 4 > 1 else lambda step: np.random.default_rng(step).lognormal(size=world.batch),
        padded=seed % 4 == 1,
    )
    for _ in range(random.randrange(4)):
        world.freeze(random.randrange(size), random.uniform(0, steps / 8), random.choice([0.2, 1.5, 10]))
    for _ in range(random.choice([0, 0, 1, 2])):
        world.kill(random.randrange(1, size), random.uniform(0, steps / 8))
    return world


@pytest.mark.parametrize("collective", [False, True])
@pytest.mark.parametrize(("redundancy", "step_loop"), MODES)
def test_invariants_hold_under_random_faults(redundancy, step_loop, collective):
    fired, finished = Counter(), 0
    # Each mode gets seeds of its own.
    first = SEEDS * (2 * MODES.index((redundancy, step_loop)) + collective)
    for seed in range(first, first + SEEDS):
        print("seed", seed)
        world = run(chaotic_world(seed, redundancy, step_loop, collective))
        fired += world.fired
        finished += len(world.published) == world.workload.steps
        if len(world.published) < world.workload.steps:
            # No group can do without rank 0, which may be frozen here for longer than the timeout.
            held_by_0 = collective and world.ranks[0].frozen_until > world.policy.timeout
            assert world.coordinator.roster.gone or world.policy.strict or held_by_0, world.stopped
    expected = {"freeze", "death", "duplicate", "stale", "late", "idle", "Detach", "rejoin", "Wait", "audit"}
    expected |= {"Release", "Reduce", "Regroup", "relayed"} if collective else set()
    expected |= {"probe"} if redundancy == "on_demand" else set()
    expected |= {"round 1", "round 2"} if redundancy == "on_demand" and step_loop else set()
    assert expected <= fired.keys()
    assert finished > SEEDS / 2

"""Replicas of several processes, in the simulation."""

import os
from collections import Counter
from functools import partial

from .sharded_world import ShardedWorld

SEEDS = range(int(os.environ.get("SHARDED_SEEDS", 100)))


def test_every_shard_gets_the_exact_sum_whichever_members_are_slow_frozen_or_dead():
    fired = Counter()
    for seed in SEEDS:
        print("seed", seed)
        world = ShardedWorld(seed).run()
        assert world.now < world.policy.timeout / 3, "the job waited for a timeout"
        fired += world.fired
    assert {"late", "death", "Cover", "Reduce", "Regroup", "Ping", "Release"} <= fired.keys()


def test_a_member_that_stays_frozen_is_evicted_with_its_replica_and_the_others_go_on():
    world = ShardedWorld(0, calm=True, timeout=30)
    world.victim = world.processes[-1]
    world.at(0.3, partial(world.victim.freeze, 100))
    world.run()
    assert 10 < world.processes[0].finished_at < 30
    assert f"member {world.victim.member} answered nothing" in world.processes[world.grid[-1][0]].error

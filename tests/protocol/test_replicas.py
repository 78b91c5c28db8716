"""Replicas of several processes, in the simulation."""

import os
from collections import Counter
from functools import partial

import pytest

from torch_gradcode.protocol import replicas
from torch_gradcode.protocol.messages import ProtocolError
from torch_gradcode.protocol.replicas import ReplicaCoordinator

from .bugs import Bug, planted
from .sharded_world import ShardedWorld

SEEDS = range(int(os.environ.get("SHARDED_SEEDS", 200)))
BUGS = {
    "a sum counts when one shard has it": Bug(
        ReplicaCoordinator._merge, "self._collect(process, message, step, group, exchange)", "[message]"
    ),
    "a member that has left a part out of a guess is overlooked": Bug(
        ReplicaCoordinator._merge, "own.pop() if len(own) == 1 else Own.PART", "parts[0].own"
    ),
    "snapshots of different places count as one": Bug(
        ReplicaCoordinator._merge_snapshots, "given == [snapshot] * self._size", "len(given) == self._size"
    ),
    "one member commits a step for all": Bug(replicas._merge_commits, "max if urgent else min", "max"),
    "members at different steps go on under a new coordinator": Bug(
        replicas._merge_hellos, "hello if is_whole", "hello if True"
    ),
}


def check(seed):
    print("seed", seed)
    world = ShardedWorld(seed).run()
    assert world.now < world.policy.timeout / 3, "the job waited for a timeout"
    return world.fired


def test_every_shard_gets_the_exact_sum_whichever_members_are_slow_frozen_or_dead():
    fired = sum(map(check, SEEDS), Counter())
    assert {"late", "death", "relayed", "Cover", "Reduce", "Regroup", "Ping", "Release"} <= fired.keys()
    assert {"return in a loop", "return at rest", "return of the first"} <= fired.keys()
    # About one job in twenty loses all its replicas at once. The world checks that none held the state.
    assert fired["no state left"] < len(SEEDS) / 10


@pytest.mark.parametrize("name", BUGS)
def test_the_seeds_find_a_planted_bug(name):
    with planted(BUGS[name]), pytest.raises((AssertionError, KeyError, ProtocolError)):
        for seed in SEEDS:
            check(seed)


@pytest.mark.parametrize("replica", [0, 2])
def test_the_others_train_on_while_a_member_is_frozen_unless_its_replica_relays_the_sums(replica):
    world = ShardedWorld(0, calm=True, timeout=30)
    frozen = world.latest[world.grid[replica][-1]]
    world.at(0.3, partial(frozen.freeze, 20))
    ended = world.run().latest[world.grid[1][0]].finished_at
    assert frozen.finished_at > 20 and (ended < 10 if replica else ended > 20)


def test_a_member_of_the_first_replica_that_stays_frozen_ends_the_job_with_the_cause():
    world = ShardedWorld(0, calm=True, timeout=30)
    world.struck = {0, 1, 2}
    world.at(0.3, partial(world.latest[1].freeze, 100))
    assert "a member answered nothing for timeout=30 s" in world.run().latest[0].error

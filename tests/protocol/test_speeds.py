"""Shares follow speed and cost, on the virtual clock."""

from itertools import pairwise

import numpy as np
import pytest

from torch_gradcode.codes import make_code
from torch_gradcode.protocol.policy import Policy
from torch_gradcode.protocol.shares.batch import count
from torch_gradcode.protocol.shares.placement import Placement
from torch_gradcode.protocol.shares.speeds import Speeds
from torch_gradcode.simulate.simulation import Simulation, Workload

from .invariants import run
from .world import PASS, World

FLEETS = [
    [1, 2],
    [1, 1, 1, 1.5],
    [1] * 7 + [1.25],
    [1, 2] * 4,
    [1] + [3] * 7,
    [1, 1, 1, 4],
    [1, 1.3, 1.7, 2.2, 3],
]


def fleet(slowdowns, during=range(10**6), steps=40, **options):
    size = len(slowdowns)
    options = {"jitter": 0.005, "chosen": False, "latency": 0, **options}
    return run(
        World(
            make_code("auto", size, replication=3),
            steps=steps,
            batch=64 * size,
            redundancy="on_demand",
            slowness=lambda rank, step: slowdowns[rank] if step in during else 1,
            **options,
        )
    )


def step_seconds(world, first):
    return np.diff(world.decided_at[first:]).mean() - world.workload.overhead


def changes(world):
    allotments = [(action.decision.out, action.decision.loads) for action in world.published]
    return [step for step, (old, new) in enumerate(pairwise([((), ()), *allotments])) if old != new]


@pytest.mark.parametrize("slowdowns", FLEETS, ids=str)
@pytest.mark.parametrize("start", [0, 15])
def test_ranks_finish_together_within_ten_steps_of_a_change_in_either_direction(slowdowns, start):
    world = fleet(slowdowns, range(start, 40), steps=60)
    limit = PASS * len(slowdowns) / sum(1 / each for each in slowdowns)
    assert np.diff(world.decided_at[start + 10 : 40]).mean() - world.workload.overhead < 1.05 * limit
    assert all(start <= step < start + 10 or 40 <= step < 50 for step in changes(world))
    assert world.published[-1].decision.loads == () and all((each == 1).all() for each in world.decoded)
    assert max(size for sizes in world.sizes.values() for size in sizes) == 64


@pytest.mark.parametrize("size", [2, 4, 8])
def test_a_healthy_cluster_keeps_even_shares_under_jitter(size):
    assert changes(fleet([1] * size, steps=200, jitter=0.05)) == []


@pytest.mark.parametrize("slowdowns", FLEETS, ids=str)
def test_shares_do_not_flap_and_passes_have_few_sizes(slowdowns):
    world = fleet(slowdowns, steps=300, jitter=0.05)
    assert len([step for step in changes(world) if step >= 10]) <= 2
    assert len({size for sizes in world.sizes.values() for size in sizes}) <= 12


@pytest.mark.parametrize("ends_large", [False, True])
def test_passes_stay_on_the_grid_through_stalls_and_changing_speeds(ends_large):
    random = np.random.default_rng(0)
    factors = random.choice([1, 1, 1, 1.3, 2, 3], (8, 20)).repeat(25, 1) * np.where(
        random.random((8, 500)) < 0.01, 8, 1
    )
    options = {"redundancy": "on_demand", "chosen": False, "jitter": 0.05, "steps": 500, "batch": 512}
    world = World(make_code("auto", 8, replication=3), slowness=lambda r, s: factors[r, s], **options)
    for rank in world.ranks:
        if ends_large:
            rank.participant.tasks.end_with_full_passes()
    run(world)
    sizes = {size for each in world.sizes.values() for size in each}
    assert world.fired["Cover"] and sizes <= {1, 3, *range(2, 65, 2)}
    assert all((weights == 1).all() for weights in world.decoded)


@pytest.mark.parametrize("fixed", [0.1, 0.3, 1])
@pytest.mark.parametrize("step_loop", [True, False])
@pytest.mark.parametrize("slowdowns", [[1, 2] * 2, [1, 1, 1, 1.25]], ids=str)
def test_a_fixed_cost_of_passes_is_learnt(slowdowns, step_loop, fixed):
    def seconds(fast):
        slow = (256 - fast * slowdowns.count(1)) / (4 - slowdowns.count(1))
        passes = -(-fast // 64) if step_loop else 1
        return PASS * max(fixed * passes + fast / 64, max(slowdowns) * (fixed + slow / 64))

    best = min(seconds(fast) for fast in range(64, 1 + min(96, 252 // slowdowns.count(1))))
    world = fleet(slowdowns, fixed=fixed, step_loop=step_loop)
    assert step_seconds(world, 12) < 1.05 * best and max(changes(world)) < 12


def test_learning_the_fixed_cost_says_nothing_of_a_rank_that_was_never_timed():
    def timings(ranks, work, seconds):
        return [value for rank in ranks for value in (rank, 1, work, seconds)]

    speeds = Speeds(4)
    speeds.observe(timings(range(4), 60, 0.1), 60, comparable=True)
    # Rank 3 stalls in the first step that counts. A third more work then costs the others little.
    speeds.observe(timings(range(3), 60, 0.1), 60, comparable=True)
    speeds.observe(timings(range(3), 80, 0.11), 60, comparable=True)
    assert speeds.per_step + speeds.per_pass >= 60
    assert speeds.slowness == pytest.approx([speeds.slowness[0]] * 4, rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_a_very_slow_rank_keeps_a_share_that_holds_nobody_on_a_noisy_host(seed):
    random = np.random.default_rng(seed)
    busy = random.lognormal(0, 0.5, 70) * np.where(np.arange(70) == 8, 2, 1)

    def seconds(rank, step, number, now, segments):
        # The host's part of a pass varies with the step, and is no longer on the slow device.
        device = 0.1 * count(segments) / 64 * (8 if rank == 4 and step >= 8 else 1)
        return device + 0.003 + random.uniform(0, 0.018) * busy[step]

    placement = Placement(make_code("pg", 7), on_demand=True)
    simulation = Simulation(placement, Policy(7, "on_demand"), Workload(70, 448, overhead=0.008), seconds)
    simulation.run()
    assert 4 in simulation.reports[8].late
    assert all(0 < 64 * report.shares[4] <= 10 for report in simulation.reports[20:])


def test_the_reported_speed_of_a_rank_that_stays_out_is_that_of_its_probes():
    world = fleet([1, 1, 1, 100], range(10, 120), steps=160)
    # Its first slow pass lasts 75 steps.
    assert world.late[90:120] == [(3,)] * 30
    assert all(report.speeds[3] == pytest.approx(0.01, rel=0.1) for report in world.reports[90:120])
    assert world.reports[-1].speeds == pytest.approx([1] * 4, rel=0.05)


def test_the_plain_loop_s_pass_is_at_most_half_as_large_again():
    world = fleet([1, 1.9, 1.9, 1.9], step_loop=False)
    assert max(size for sizes in world.sizes.values() for size in sizes) == 96


def test_micro_batch_size_allows_larger_passes():
    assert max(fleet([1, 2], micro=128).sizes[30]) > 80


def test_without_a_grace_shares_stay_even():
    assert changes(fleet([1, 2], grace=None)) == []


def test_a_few_fast_ranks_do_not_keep_a_stalled_one_from_being_covered():
    def slowness(rank, step):
        return 0.3 if rank < 6 else 2.5 if (rank, step % 10) == (20, 9) else 1

    options = {"redundancy": "on_demand", "chosen": False, "steps": 30, "batch": 64 * 32}
    world = run(World(make_code("auto", 32, replication=3), slowness=slowness, **options))
    assert [world.late[step] for step in (9, 19, 29)] == [(20,)] * 3
    assert set().union(*world.late) == {20}


def test_any_rank_covers_any_sample_so_a_step_is_exact_while_the_quorum_lives():
    code = make_code("auto", 8, replication=3)
    world = World(code, redundancy="on_demand", chosen=False)
    lost = next(holders for holders in map(code.holders, range(code.num_partitions)) if 0 not in holders)
    for rank in lost:
        world.kill(rank, 0.45)
    run(world)
    assert world.fired["death"] == 3 and all((weights == 1).all() for weights in world.decoded)


@pytest.mark.parametrize(("padded", "gain"), [(False, 1.38), (True, 3.2)])
@pytest.mark.parametrize("slowdown", [1, 2])
def test_samples_are_shared_out_by_cost_and_speed_together(padded, gain, slowdown):
    def costs(step):
        return np.random.default_rng(step).lognormal(0, 0.9, 64).clip(max=8)

    def slowness(rank, step):
        return 20 if (rank, step) == (5, 30) else slowdown if rank == 2 else 1

    options = {"redundancy": "on_demand", "chosen": False, "steps": 40, "batch": 64, "latency": 0}
    world = run(
        World(make_code("auto", 8, replication=3), costs=costs, padded=padded, slowness=slowness, **options)
    )
    ddp = []
    for step in range(10, 29):
        shares = costs(step + 1).reshape(8, 8) / costs(step + 1).mean() / 8
        works = 8 * shares.max(axis=1) if padded else shares.sum(axis=1)
        ddp.append(PASS * max(work * slowness(rank, step + 1) for rank, work in enumerate(works)))
    own = np.diff(world.decided_at[10:30]).mean() - world.workload.overhead
    assert np.mean(ddp) / own > gain
    assert world.late[30] == (5,) and all((weights == 1).all() for weights in world.decoded)
    assert not any(world.late[10:30])


def test_a_slow_rank_with_a_single_piece_is_left_out_even_once_its_speed_is_known():
    # The first steps' grace hides it until it is expected to be slow.
    world = run(
        World(
            make_code("auto", 3),
            redundancy="on_demand",
            chosen=False,
            batch=3,
            steps=16,
            micro=1,
            slowness=lambda rank, step: 3.4 if rank == 2 else 1,
        )
    )
    assert world.late[:3] == [()] * 3 and world.late[8:] == [(2,)] * 8

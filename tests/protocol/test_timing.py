"""The grace, and which ranks get a share: who is dropped, when, and for how long."""

from itertools import combinations, pairwise
from random import Random

import numpy as np
import pytest

from torch_gradcode.codes import make_code
from torch_gradcode.protocol.policy import Policy
from torch_gradcode.protocol.step.rounds import QuorumTimes
from torch_gradcode.protocol.step.timing import GraceTimer

from .invariants import FANO, MODES, binary_codes, run
from .process import Process
from .world import PASS, World


def slow(ranks, factor, steps=range(10**6)):
    return lambda rank, step: factor if rank in ranks and step in steps else 1


def durations(world):
    return np.diff([0, *world.decided_at])


def changes(world, rank):
    return sum(a != b for a, b in pairwise(rank in action.decision.out for action in world.published))


@pytest.mark.parametrize("redundancy", ["eager", "on_demand"])
@pytest.mark.parametrize("jitter", [0.03, 0.1, 0.25])
def test_auto_grace_drops_almost_nobody_from_a_healthy_cluster(redundancy, jitter):
    world = run(World(FANO, steps=200, jitter=jitter, redundancy=redundancy))
    assert sum(map(len, world.late)) <= 0.01 * 7 * 200


@pytest.mark.parametrize(("redundancy", "step_loop"), MODES)
@pytest.mark.parametrize("rank", [0, 4])
def test_a_rank_that_is_twice_as_slow_is_dropped_or_gets_half_a_share(redundancy, step_loop, rank):
    options = {"redundancy": redundancy, "step_loop": step_loop, "slowness": slow({rank}, 2)}
    world = run(World(FANO, steps=40, jitter=0.05, **options))
    if redundancy == "eager":
        assert all(late == (rank,) for late in world.late[3:])
    else:
        assert not any(world.late[10:]) and world.published[-1].report.shares[rank] == pytest.approx(
            0.54, abs=0.07
        )


def test_a_fixed_grace_runs_from_the_quorum():
    world = run(World(FANO, steps=1, jitter=0, latency=0, slowness=lambda r, _: 1 + r, quorum=3, grace=0.45))
    assert world.late == [(4, 5, 6)]
    assert world.decided_at == pytest.approx([3 * 3 * PASS + 0.45])


@pytest.mark.parametrize(("redundancy", "step_loop"), MODES)
def test_without_a_grace_everyone_is_waited_for(redundancy, step_loop):
    world = run(World(FANO, redundancy=redundancy, step_loop=step_loop, slowness=slow({2}, 9), grace=None))
    assert world.late == [()] * 12
    assert min(durations(world)) > 8 * PASS


def test_a_rank_that_is_far_behind_costs_no_grace():
    world = run(World(FANO, jitter=0, slowness=slow({2}, 50), grace=1.0))
    assert durations(world)[0] > 1.3
    assert max(durations(world)[1:]) < 3.1 * PASS


@pytest.mark.parametrize("step_loop", [True, False])
def test_on_demand_computes_each_sample_once_when_nobody_is_late(step_loop):
    for code in binary_codes():
        world = run(World(code, steps=4, redundancy="on_demand", step_loop=step_loop))
        assert list(world.computed.values()) == [world.batch] * 4
        assert not world.fired["Cover"]


@pytest.mark.parametrize("fault", ["freeze", "kill"])
def test_fewer_late_ranks_than_holders_leave_on_demand_exact_whenever_they_turn_late(fault):
    second_covers = 0
    for seed, code in enumerate([FANO, FANO, make_code("pg", 13), make_code("auto", 8, replication=3)]):
        random = Random(seed)
        sets = list(combinations(range(fault == "kill", code.world_size), code.replication - 1))
        for ranks in random.sample(sets, 8):
            world = World(code, seed=seed, steps=7, redundancy="on_demand", micro=random.choice([None, 5]))
            time = random.uniform(0, 4 * PASS)
            for rank in ranks:
                world.kill(rank, time) if fault == "kill" else world.freeze(rank, time, 100)
                time += random.uniform(0, 0.6 * PASS)
            run(world)
            assert all((weights == 1).all() for weights in world.decoded)
            assert set(world.late[-1]) >= set(ranks)
            assert world.decided_at[-1] < 3
            second_covers += world.fired["round 2"]
    assert second_covers


def test_a_late_result_that_beats_its_cover_is_taken_instead():
    world = run(World(FANO, steps=1, jitter=0, redundancy="on_demand", slowness=slow({4}, 1.25), grace=0.02))
    assert world.fired["Cover"] == 6
    assert world.late == [()]
    assert world.decided_at[0] < 1.27 * PASS


def test_the_plain_loop_drops_a_surprise_straggler_once_and_then_covers_it():
    world = run(World(FANO, redundancy="on_demand", step_loop=False, slowness=slow({4}, 8, range(5, 99))))
    assert [step for step, action in enumerate(world.published) if action.decision.error] == [5]
    assert world.late[5:] == [(4,)] * 7


@pytest.mark.parametrize("strict", [False, True])
def test_a_partition_without_an_on_time_holder_is_reported_or_waited_for(strict):
    slowness = slow(set(FANO.holders(6)), 30, {4})
    world = run(World(FANO, steps=5, redundancy="on_demand", slowness=slowness, strict=strict))
    assert world.published[4].decision.error == (0 if strict else 1)
    assert (durations(world)[4] > 25 * PASS) == strict


@pytest.mark.parametrize("step_loop", [True, False])
def test_a_known_straggler_and_its_probes_cost_the_others_only_its_share(step_loop):
    options = {"redundancy": "on_demand", "step_loop": step_loop, "slowness": slow({4}, 20)}
    world = run(World(FANO, steps=60, batch=448, jitter=0, **options))
    assert world.fired["probe"] >= 3
    assert max(durations(world)[1:]) < PASS * 76 / 64 + 0.005


@pytest.mark.parametrize("step_loop", [True, False])
@pytest.mark.parametrize("factor", [2, 8, 20])
def test_a_recovered_rank_gets_its_work_back_within_a_few_steps(step_loop, factor):
    for seed in range(2):
        end = 20 + seed
        options = {"redundancy": "on_demand", "step_loop": step_loop, "jitter": 0.05, "seed": seed}
        world = run(World(FANO, steps=55, batch=448, slowness=slow({4}, factor, range(5, end)), **options))
        shares = [action.report.shares[4] for action in world.published]
        assert shares[end - 1] < 1.3 / factor
        # The pass in which it turned slow has to end first.
        assert set(shares[max(end, 5 + factor) + 8 :]) == {1}
        assert changes(world, 4) == 2


@pytest.mark.parametrize("factor", [1.15, 1.2, 1.25, 1.3, 1.4])
def test_a_borderline_rank_does_not_flap(factor):
    world = run(World(FANO, steps=200, jitter=0.05, redundancy="on_demand", slowness=slow({4}, factor)))
    assert changes(world, 4) <= 10


def test_a_rank_that_is_fast_only_while_probing_is_trusted_less_each_time():
    def slowness(rank, step):
        return 30 if rank == 4 and rank not in world.ranks[4].participant.tasks.allotment.out else 1

    world = World(FANO, steps=300, redundancy="on_demand", slowness=slowness)
    run(world)
    trials = [step for step, action in enumerate(world.published) if 4 not in action.decision.out]
    assert len(trials) >= 3
    assert min(np.diff(trials)[-3:]) >= 16


@pytest.mark.parametrize("step_loop", [True, False])
def test_holders_that_all_stay_slow_stop_costing_time(step_loop):
    holders = FANO.holders(0)
    options = {"redundancy": "on_demand", "step_loop": step_loop, "slowness": slow(set(holders), 30)}
    world = run(World(FANO, steps=90, jitter=0, **options))
    assert world.late[-20:] == [holders] * 20
    assert all(action.decision.error == pytest.approx(1) for action in world.published[-20:])
    assert max(durations(world)[-20:]) < 1.7 * PASS  # Four ranks share six partitions.


def test_an_eager_rank_that_keeps_overrunning_costs_no_grace_until_it_recovers():
    world = run(World(FANO, steps=50, jitter=0, slowness=slow({4}, 2, range(30))))
    assert world.late[3:29] == [(4,)] * 26
    assert max(durations(world)[10:29]) < 3.1 * PASS
    assert world.late[-10:] == [()] * 10


def test_steps_that_lengthen_while_a_rank_is_out_do_not_widen_the_grace():
    timer = GraceTimer(Policy(7, "on_demand"))
    graces = [
        timer.measure(QuorumTimes(0.0, duration)).grace
        for duration in ([0.1] * 5 + [0.12] * 5 + [0.15] * 5) * 3
    ]
    assert max(graces[3:]) <= 0.25 * 0.15


def test_a_rank_that_has_just_got_its_share_back_has_its_grace():
    class Dawdler(Process):
        def apply(self, decision, *place):
            if self.rank in decision.late and self.rank not in decision.out:
                self.world.fired["dawdled"] += 1
                yield 2 * PASS  # The others finish the next step before it has begun that.
            yield from super().apply(decision, *place)

    class Dawdling(World):
        process_type = Dawdler

    options = {"redundancy": "on_demand", "step_loop": False, "grace": 5 * PASS, "steps": 30}
    world = run(Dawdling(make_code("pairs", 3), slowness=slow({1}, 10, {2}), **options))
    assert world.fired["dawdled"] and world.late[-1] == ()
    assert [step for step, weights in enumerate(world.decoded) if (weights != 1).any()] == [2]


def test_a_restart_does_not_lengthen_the_grace():
    def graces(dies):
        options = {"redundancy": "on_demand", "chosen": False, "whole": True, "batch": 4, "jitter": 0}
        world = World(
            make_code("auto", 4), steps=40, restarts=True, restart_seconds=lambda *_: PASS, **options
        )
        for time in (8.5 * PASS, 20.5 * PASS) if dies else ():
            world.kill(2, time)
        assert run(world).fired["death"] == 2 * dies
        return [report.grace for report in world.reports[-5:]]

    assert graces(dies=True) == pytest.approx(graces(dies=False), rel=0.05)

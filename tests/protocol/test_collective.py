"""The all-reduce's rules: guesses, regrouping, and slow links."""

from functools import partial

import pytest
from msgspec.structs import replace

from torch_gradcode.codes import make_code
from torch_gradcode.protocol.messages import Chunk, Echo, Reduced

from .invariants import FANO, MODES, run
from .world import PASS, World

modes = pytest.mark.parametrize(("redundancy", "step_loop"), MODES)
Collective = partial(World, collective=True)
FAST = 4e8  # Bytes a second, with which an exchange takes a third of a pass.


def complete(world):
    return [rank.rank for rank in world.ranks if rank.parameters == list(range(world.workload.steps))]


def relayed(world):
    return [action.decision.relayed for action in world.published]


def longest_step(world, steps=slice(None)):
    return max(action.report.seconds for action in world.published[steps])


@modes
def test_a_healthy_step_is_its_guess_and_nothing_else(redundancy, step_loop):
    world = run(Collective(FANO, redundancy=redundancy, step_loop=step_loop))
    assert not {"Release", "Reduce", "Regroup", "Ping", "Echo", "Guess"} & {*+world.fired}


@modes
def test_a_slow_rank_costs_one_more_exchange_once(redundancy, step_loop):
    options = {"redundancy": redundancy, "step_loop": step_loop}
    world = run(Collective(FANO, slowness=lambda rank, _: 40 if rank == 4 else 1, **options))
    assert world.late == [(4,)] * 12
    assert (world.fired["Reduce"], world.fired["Regroup"]) == (7, 0)


@modes
def test_a_frozen_rank_is_left_out_and_taken_back(redundancy, step_loop):
    world = Collective(FANO, steps=30, redundancy=redundancy, step_loop=step_loop)
    world.freeze(4, 0.95, 2)
    run(world)
    assert (world.fired["freeze"], world.fired["Regroup"]) == (1, 2)
    assert any("held up by rank 4" in text for text in world.notices)
    assert (4,) in relayed(world) and relayed(world)[-1] == ()
    assert longest_step(world) < 1.6
    assert complete(world) == list(range(7))


@modes
@pytest.mark.parametrize(("frozen", "regroups"), [(1.5, 0), (6, 2)])
def test_a_slow_regroup_is_for_a_longer_freeze_and_the_return_is_prepared(
    redundancy, step_loop, frozen, regroups
):
    world = Collective(FANO, steps=120, redundancy=redundancy, step_loop=step_loop, regroup_seconds=3)
    world.freeze(4, 0.95, frozen)
    run(world)
    assert (world.fired["freeze"], world.fired["Regroup"], world.fired["Prepare"]) == (
        1,
        regroups,
        regroups // 2,
    )
    assert sum(action.report.seconds > 1 for action in world.published) == 1
    assert relayed(world)[-1] == world.late[-1] == () and complete(world) == list(range(7))


@modes
@pytest.mark.parametrize("grace", ["auto", None])
def test_a_rank_that_freezes_after_its_result_is_done_without_or_waited_for(redundancy, step_loop, grace):
    class FreezesInMidTransfer(World):
        def deliver(self, link, message, payload):
            rank = link.process.rank
            if (rank, getattr(message, "kind", None), getattr(message, "step", None)) == (4, "gradient", 3):
                self.freeze(4, self.now, 5)
            super().deliver(link, message, payload)

    options = {"redundancy": redundancy, "step_loop": step_loop, "grace": grace}
    world = run(FreezesInMidTransfer(FANO, steps=30, collective=True, regroup_seconds=0.3, **options))
    assert world.fired["freeze"] == 1
    assert (world.late[3], longest_step(world) > 5) == (((), True) if grace is None else ((4,), False))
    assert complete(world) == list(range(7))


@modes
def test_the_survivors_of_a_death_regroup_once(redundancy, step_loop):
    world = Collective(FANO, redundancy=redundancy, step_loop=step_loop)
    world.kill(2, 0.45)
    run(world)
    assert world.fired["death"] == 1 and world.fired["Regroup"] <= 2
    assert world.fired["Reduce"] <= 12 and longest_step(world) < 5 * PASS
    assert complete(world) == [0, 1, 3, 4, 5, 6]


def test_an_all_reduce_that_keeps_failing_stops_the_job_with_the_cause():
    class Broken(World):
        def deliver(self, link, message, payload):
            rank = link.process.rank
            if isinstance(message, Reduced) and (rank, message.step) == (3, 2):
                message = replace(message, error="no route to host")
            super().deliver(link, message, payload)

    world = run(Broken(FANO, collective=True))
    assert len(world.published) == 2
    assert (
        "on rank 3, no route to host" in world.stopped.reason and 'transport="star"' in world.stopped.reason
    )


def cluster(slow, hosts=(0, 1, 2, 3), factor=10, until=1e9, since=0, steps=30, fault=None, **options):
    def bandwidth(rank, now):
        return FAST / factor / 2 if hosts[rank] in slow and since <= now < until else FAST

    code = make_code("auto", len(hosts), hosts=list(map(str, hosts)), replication=3)
    options = {"redundancy": "on_demand", **options}
    world = Collective(code, hosts=hosts, bandwidth=bandwidth, steps=steps, **options)
    if fault:
        fault(world)
    return run(world)


@pytest.mark.parametrize(
    ("hosts", "slow", "ranks"),
    [((0, 1, 2, 3), {2}, (2,)), ((0, 0, 1, 1, 2, 2), {1}, (2, 3)), (tuple(range(8)), {3, 6}, (3, 6))],
)
@pytest.mark.parametrize("since", [0, 1])
def test_hosts_behind_a_slow_link_are_left_out_and_the_gradient_stays_exact(hosts, slow, ranks, since):
    world = cluster(slow, hosts, since=since)
    assert relayed(world)[-15:] == [ranks] * 15
    assert longest_step(world, slice(-15, None)) < 2.1 * PASS
    assert all((weights == 1).all() for weights in world.decoded)


@pytest.mark.parametrize(
    "options",
    [
        {"slow": {0, 1, 2, 3}},
        {"slow": {0}},
        {"slow": {2}, "factor": 1},
        {"slow": {2}, "grace": None},
        {"slow": {2}, "quorum": 4},
        {"slow": {1}, "hosts": (0, 0, 1, 1)},
    ],
    ids=str,
)
def test_nobody_is_left_out_where_that_would_not_pay_or_is_not_allowed(options):
    world = cluster(**options)
    assert set(relayed(world)) == {()} and world.fired["Echo"] <= 6


@pytest.mark.parametrize("echo", [1, 2, 3])
def test_a_slow_link_is_found_although_a_rank_dies_while_the_links_are_timed(echo):
    def fault(world):
        world.when(Echo, echo, lambda _: world.kill(1, world.now))

    world = cluster({3}, range(5), steps=12, fault=fault)
    assert world.fired["fault at Echo"] and complete(world) == [0, 2, 3, 4]
    assert relayed(world)[-8:] == [(3,)] * 8


def test_a_host_comes_back_when_its_link_does():
    world = cluster({2}, until=3, steps=50)
    assert relayed(world)[5] == (2,) and relayed(world)[-10:] == [()] * 10 and world.late[-1] == ()


@pytest.mark.parametrize("tracked", [False, True])
def test_a_host_that_can_never_keep_up_is_evicted_without_slowing_the_rest(tracked):
    class Lagging(World):
        def to_rank(self, link, message, payload=None):
            if isinstance(message, Chunk):
                link.down_at = max(link.down_at, self.now) + 4 * PASS
            super().to_rank(link, message, payload)

    world = run(
        Lagging(
            make_code("auto", 4, replication=3),
            collective=True,
            redundancy="on_demand",
            hosts=range(4),
            bandwidth=lambda rank, now: FAST / (20 if rank == 2 else 1),
            steps=80,
            capacity=6,
            tracked=tracked,
            timeout=5,
        )
    )
    assert "max_backlog behind over its slow link" in world.coordinator.roster[2].reason
    assert longest_step(world, slice(2, None)) < 2 * PASS
    assert complete(world) == [0, 1, 3]

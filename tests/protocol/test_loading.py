"""Shares and graces where loading takes time, and where ranks are noisy, on the virtual clock."""

from random import Random

import numpy as np
import pytest
from msgspec.structs import replace

from torch_gradcode.codes import make_code
from torch_gradcode.protocol.messages import Allotment, Loading, Shape
from torch_gradcode.protocol.shares.placement import Placement

from .invariants import run
from .process import Process
from .test_speeds import changes, fleet
from .world import PASS, World

SHARE, AHEAD = 64, 8


def with_workers(paces, slowdowns=(1, 1, 1, 1), during=range(10**6), **options):
    """`paces` are the times of each rank's workers for an even share, over a healthy device's."""

    class Loaded(Process):
        def offer(self, task, result):
            pace = paces[self.rank] * PASS / SHARE
            effort = replace(result.effort, loading=Loading(pace, 4 * SHARE * pace, pace, AHEAD))
            super().offer(task, replace(result, effort=effort))

    class Loaders(World):
        process_type = Loaded

    options = {"steps": 40, "jitter": 0.005, "latency": 0, **options}
    world = Loaders(
        make_code("auto", 4, replication=3),
        batch=4 * SHARE,
        redundancy="on_demand",
        chosen=False,
        slowness=lambda rank, step: slowdowns[rank] if step in during else 1,
        **options,
    )
    return run(world)


@pytest.mark.parametrize("seed", range(10))
def test_a_rank_keeps_the_start_of_its_ddp_slice_and_every_sample_has_one_rank(seed):
    random = Random(seed)
    ranks, size = random.randint(2, 9), random.randint(20, 200)
    placement = Placement(make_code("auto", ranks, replication=3), on_demand=True, chosen=False)
    out = tuple(random.sample(range(ranks), random.randint(0, ranks // 2)))
    plan = placement.plan(Shape(size), Allotment(out, tuple(random.randint(1, 9) for _ in range(ranks))))
    places = {rank: placement.samples(Shape(size), task) for rank, task in plan.tasks.items()}
    assert sorted(place for task in places.values() for place in task) == list(range(size))
    for rank, task in places.items():
        home = np.array_split(np.arange(size), ranks)[rank].tolist()
        assert rank not in out and task[-len(home) :] == home[: len(task)]


def test_a_rank_is_as_fast_as_the_slower_of_its_device_and_its_workers():
    loads = with_workers([0.5, 0.5, 2, 0.5], slowdowns=(1, 1, 1, 2)).published[-1].decision.loads
    assert loads == pytest.approx(np.array([2, 2, 1, 1]) * 4 * SHARE / 6, abs=4)


@pytest.mark.parametrize(
    ("paces", "slowdowns"),
    [([0.2, 0.2, 0.9, 0.2], (1, 1, 1, 1)), ([3, 3.2, 2.9, 3], (1, 1, 1, 2))],
    ids=["workers keep up", "workers are the limit"],
)
def test_a_difference_in_what_is_not_the_limit_moves_no_share(paces, slowdowns):
    assert changes(with_workers(paces, slowdowns)) == []


def test_a_small_gain_is_announced_beyond_the_prefetched_batches_and_a_large_one_is_taken_at_once():
    small, large = (with_workers([0.8] * 4, (1, 1, 1, factor), range(10, 99)) for factor in (1.12, 2))
    decisions = [action.decision for action in small.published]
    first = next(each for each in decisions if each.announced)
    step, loads = first.announced
    assert step > first.step + AHEAD and changes(small)[0] == step - 1 and decisions[step - 1].loads == loads
    assert changes(large)[0] <= 13 and not large.published[changes(large)[0] - 1].decision.announced


def test_a_cover_that_must_be_loaded_is_ordered_later():
    stall = {"slowdowns": (1, 1, 1, 30), "during": {10}, "steps": 14}
    free, loaded = (with_workers([pace] * 4, **stall).published[10].report for pace in (0, 0.8))
    assert free.late == loaded.late == (3,) and free.grace + 0.4 * PASS < loaded.grace < 3 * PASS


def weather(ranks, sigma, pause):
    def slowness(rank, step):
        luck = Random(f"{rank} {step}")
        return luck.lognormvariate(0, sigma) + pause * (luck.random() < 0.05)

    options = {"steps": 150, "batch": 32 * ranks, "jitter": 0, "fixed": 0.25, "slowness": slowness}
    code = make_code("auto", ranks, replication=3)
    stock, coded = (
        run(World(code, redundancy="on_demand", chosen=False, grace=grace, **options))
        for grace in (None, "auto")
    )
    return stock.seconds / coded.seconds


@pytest.mark.parametrize("ranks", [2, 4])
@pytest.mark.parametrize(("sigma", "pause"), [(0.15, 0), (0.3, 0), (0.03, 0.5), (0.03, 1.2), (0.03, 2)])
def test_noise_and_short_pauses_cost_next_to_nothing_beside_waiting_for_all(ranks, sigma, pause):
    assert weather(ranks, sigma, pause) > 0.97


def test_long_pauses_are_still_covered():
    assert weather(4, 0.03, 20) > 1.5


@pytest.mark.parametrize(
    ("fixed", "micro", "advised"), [(0.43, None, True), (0.43, 96, False), (0, None, False)]
)
def test_larger_passes_are_advised_once_with_the_gain_that_they_bring(fixed, micro, advised):
    world = fleet([1, 1, 1, 1.4], fixed=fixed, micro=micro, steps=80)
    assert len(world.notices) == advised
    if advised:
        size = int(world.notices[0].partition("micro_batch_size=")[2].partition(")")[0])
        gain = float(world.notices[0].partition("about ")[2].split()[0])
        larger = fleet([1, 1, 1, 1.4], fixed=fixed, micro=size, steps=80)
        before, after = (np.diff(each.decided_at[40:]).mean() for each in (world, larger))
        assert gain == pytest.approx(before / after, abs=0.06)

"""Sharing samples among their holders, against a linear program."""

import math
from itertools import pairwise
from random import Random

import numpy as np
import pytest
from scipy.optimize import linprog

from torch_gradcode.codes import GradientCode
from torch_gradcode.protocol.messages import Allotment, Shape
from torch_gradcode.protocol.shares.batch import count, cut, grid_sizes, with_costs
from torch_gradcode.protocol.shares.placement import Placement

from .invariants import FANO, binary_codes


def least_busiest_load(matrix, sizes, ranks):
    """Flows have whole optima, so the rounded-up relaxation is the true minimum."""
    edges = [
        (partition, rank) for partition in range(len(sizes)) for rank in ranks if matrix[partition, rank]
    ]
    placed = [[p == partition for p, _ in edges] + [0] for partition in range(len(sizes))]
    loads = [[r == rank for _, r in edges] + [-1] for rank in ranks]
    amounts = [size * any(row) for size, row in zip(sizes, placed, strict=True)]
    solution = linprog([0] * len(edges) + [1], loads, [0] * len(ranks), placed, amounts)
    return math.ceil(solution.fun - 1e-7)


def samples(segments):
    return sorted((partition, at) for partition, start, stop in segments for at in range(start, stop))


def test_a_split_holds_each_sample_once_and_its_busiest_load_is_the_least_possible():
    losses = 0
    for seed in range(80):
        random = Random(seed)
        irregular = np.random.default_rng(seed).random((9, 8)) < 0.3
        code = random.choice(binary_codes()) if seed % 2 else GradientCode(irregular)
        ranks = random.sample(range(code.world_size), random.randint(1, code.world_size))
        sizes = [random.choice([0, 1, 7, 64, random.randrange(200)]) for _ in range(code.num_partitions)]
        cuts = [(p, 3, 3 + random.randint(0, size), 3 + size) for p, size in enumerate(sizes)]
        segments = [(p, a, b) for p, low, mid, high in cuts for a, b in ((low, mid), (mid, high)) if a < b]
        split = Placement(code, on_demand=True).split(Shape(0), segments, set(ranks), [1] * code.world_size)
        given = [segment for task in split.tasks.values() for segment in task]
        assert samples([*given, *split.lost]) == samples(segments)
        assert all(code.matrix[p, rank] and rank in ranks for rank, t in split.tasks.items() for p, _, _ in t)
        assert not any(code.matrix[partition, ranks].any() for partition, _, _ in split.lost)
        assert split.loads == {rank: count(task) for rank, task in split.tasks.items()}
        assert max(split.loads.values(), default=0) == least_busiest_load(code.matrix, sizes, ranks), seed
        losses += bool(split.lost)
    assert losses


@pytest.mark.parametrize(("out", "busiest"), [((), 60), ((4,), 70), ((0, 4), 84)])
def test_the_fano_plane_reaches_the_limit_with_up_to_two_ranks_out(out, busiest):
    assert set(Placement(FANO, on_demand=True).plan(Shape(420), Allotment(out)).loads.values()) == {busiest}


def test_one_ranks_share_is_covered_evenly_by_all_the_others():
    placement = Placement(FANO, on_demand=True)
    for late, task in placement.plan(Shape(504), Allotment()).tasks.items():
        others = set(range(7)) - {late}
        assert placement.split(Shape(504), task, others, [1] * 7).loads == dict.fromkeys(others, 12)


def test_spares_take_only_what_no_other_holder_can():
    placement = Placement(FANO, on_demand=True)
    spares = set(FANO.holders(0))
    split = placement.split(Shape(42), [(p, 0, 6) for p in range(7)], set(range(7)) - spares, [1] * 7, spares)
    assert samples(s for rank in spares for s in split.tasks[rank]) == samples([(0, 0, 6)])


@pytest.mark.parametrize("chosen", [True, False])
def test_loads_are_met_where_the_holders_allow(chosen):
    loads = (76, 40, 76, 76, 28, 76, 76)
    assert Placement(FANO, True, chosen).plan(Shape(448), Allotment((), loads)).loads == dict(
        enumerate(loads)
    )


def test_pinned_shards_keep_their_holders_although_the_user_chose_no_code():
    placement, shape = Placement(FANO, True, chosen=False), Shape(56, (8,) * 7)
    assert all(
        p in FANO.block(r) for r, task in placement.plan(shape, Allotment()).tasks.items() for p, _, _ in task
    )
    assert placement.plan(shape, Allotment(FANO.holders(0))).lost
    assert not placement.plan(Shape(56), Allotment(FANO.holders(0))).lost


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize(("chosen", "size"), [(True, 70), (False, 70), (False, 2800)])
def test_a_split_by_cost_holds_each_sample_once_and_follows_the_weights(chosen, size, padded):
    placement, weights, ratios = Placement(FANO, True, chosen), (2, 2, 1, 2, 2, 1, 2), []
    for seed in range(10):
        costs = np.random.default_rng(seed).lognormal(0, 0.9, size).clip(max=8)
        plan = placement.plan(with_costs(Shape(size), costs, padded), Allotment((3,), weights))
        own = {r: [p * size // 7 + at for p, at in samples(task)] for r, task in plan.tasks.items()}
        assert sorted(at for each in own.values() for at in each) == list(range(size)) and 3 not in own
        assert not chosen or all(p in FANO.block(r) for r, task in plan.tasks.items() for p, _, _ in task)
        works = {r: len(each) * costs[each].max() if padded else costs[each].sum() for r, each in own.items()}
        assert plan.works == pytest.approx({r: work / costs.mean() for r, work in works.items()}, rel=0.04)
        blind = placement.plan(Shape(size), Allotment((3,), weights)).tasks
        parts = {r: costs[[p * size // 7 + at for p, at in samples(task)]] for r, task in blind.items()}
        unaware = max(
            (len(each) * each.max() if padded else each.sum()) / weights[r] for r, each in parts.items()
        )
        own_time = max(work / weights[r] for r, work in works.items())
        ratios.append((own_time / (costs.sum() / 10), own_time / unaware))
    over_ideal, over_unaware = np.mean(ratios, axis=0)
    # Every partition has its large samples, which only its holders can take.
    assert over_unaware < 0.85 if chosen and padded else over_ideal < (1.5 if padded else 1.06)


def test_pieces_hold_the_samples_in_their_order():
    for seed in range(50):
        random = Random(seed)
        segments = [(p, 3, 3 + random.choice([0, 1, 5, 20])) for p in range(6)]
        ends = sorted(random.choices(range(count(segments) + 1), k=4))
        pieces = cut(segments, np.diff([0, *ends]).tolist())
        assert list(map(samples, pieces)) == [samples(segments)[a:b] for a, b in pairwise([0, *ends])]
        assert all(start < stop for piece in pieces for _, start, stop in piece)


@pytest.mark.parametrize("share", [8, 50, 64, 100, 250])
def test_a_task_that_ends_large_stays_on_the_grid_and_within_the_share(share):
    unit = max(1, share // 16)
    for size in range(share + unit - share % unit, 4 * share, unit):
        sizes = grid_sizes(size, parts := -(-size // share), share, ends_large=True)
        assert sum(sizes) == size and len(sizes) == parts and 1 < min(sizes) <= max(sizes) <= share
        if size % (large := share - share % unit) > 1 and size < parts * large:
            assert sizes == (size % large, *[large] * (parts - 1))

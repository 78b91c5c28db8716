"""The protocol at 1,057 ranks."""

import pytest

from torch_gradcode.codes import make_code

from .invariants import run
from .world import World

SLOW = (0, 17, 500, 1056)


@pytest.mark.parametrize("redundancy", ["eager", "on_demand"])
def test_a_projective_plane_of_order_32_decodes_without_its_slow_ranks(redundancy):
    code = make_code("pg", 1057)
    world = World(
        code, steps=2, batch=4 * 1057, redundancy=redundancy, slowness=lambda r, _: 1 + 9 * (r in SLOW)
    )
    run(world)
    assert world.late == [SLOW] * 2
    # Theorem 1: each of the 1,053 ranks that are on time gets the weight 33 / (33 + 1,052).
    on_time_holders = 33 - code.matrix[:, SLOW].sum(axis=1).repeat(4)
    expected = 1 if redundancy == "on_demand" else on_time_holders * 33 / 1085
    assert all(abs(weights - expected).max() < 1e-9 for weights in world.decoded)


def test_shares_follow_speed_and_every_step_is_exact():
    size = 1057
    world = World(
        make_code("uncoded", size),
        steps=6,
        batch=12 * size,
        redundancy="on_demand",
        chosen=False,
        slowness=lambda rank, _: 1 + rank % 2,
    )
    run(world)
    assert all(abs(weights - 1).max() < 1e-9 for weights in world.decoded)
    loads = world.published[-1].decision.loads
    assert sum(loads[0::2]) == pytest.approx(2 * sum(loads[1::2]), rel=0.1)

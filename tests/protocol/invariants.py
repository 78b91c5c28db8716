"""What must hold of every run, whatever went wrong in it."""

from functools import cache

import numpy as np

from torch_gradcode.codes import GradientCode, make_code

MODES = [(redundancy, step_loop) for redundancy in ("eager", "on_demand") for step_loop in (True, False)]
FANO = make_code("pg", 7)


@cache
def binary_codes():
    lopsided = GradientCode(
        [[1, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 1], [1, 0, 0, 1], [0, 1, 1, 0]]
    )
    return [
        FANO,
        make_code("pg", 13),
        make_code("ag", q=2, m=2),
        make_code("dual_ag", q=3, m=2),
        make_code("pairs", 5),
        make_code("frc", 6, replication=2),
        make_code("uncoded", 4),
        make_code("auto", 8, replication=3),
        make_code("auto", 2),
        make_code("auto", 3, replication=3),
        lopsided,
    ]


def run(world):
    """Run to the end, check everything, and return the world."""
    world.seconds = world.run()
    check_agreement(world)
    check_progress(world)
    for action, weights in zip(world.published, world.decoded, strict=True):
        check = check_on_demand if world.policy.on_demand else check_eager
        check(world, action.decision, weights)
        assert not world.policy.strict or action.decision.error < 1e-9
        assert action.report.backlog < world.coordinator.members.backlog.capacity
    assert max(world.slots, default=0) < world.coordinator.members.backlog.capacity
    return world


def check_agreement(world):
    """Each step is decided once, and a replica that is not known to be stale has every gradient."""
    decisions = [action.decision for action in world.published]
    assert [decision.step for decision in decisions] == list(range(len(decisions)))
    for rank in world.ranks:
        assert rank.seen == decisions[: len(rank.seen)]
        assert rank.stale or rank.parameters == list(range(len(rank.seen)))


def check_progress(world):
    """With nothing left to happen, a rank that still waits without having been told why waits for ever."""
    for rank in world.ranks:
        if rank.finished_at is None and not rank.dead:
            assert rank.participant.stopped is not None, f"rank {rank.rank} hangs"
            assert len(world.published) < world.workload.steps, f"rank {rank.rank} hangs after the last step"


@cache
def least_squares(code, late):
    on_time = np.delete(code.matrix, list(late), axis=1)
    return on_time @ np.linalg.lstsq(on_time, np.ones(len(on_time)), rcond=None)[0]


def check_eager(world, decision, weights):
    expected = least_squares(world.code, decision.late)
    assert abs(decision.error - ((expected - 1) ** 2).sum()) < 1e-6
    if world.policy.unbiased and expected.any():
        expected = expected / expected.mean()
    assert np.abs(weights - np.repeat(expected, [len(part) for part in world.parts])).max() < 1e-6


def check_on_demand(world, decision, weights):
    """Every sample counts once or not at all, and `error` owns up to those that do not."""
    counted = weights != 0
    rescaled = world.policy.unbiased or not world.workload.step_loop
    if counted.any():
        assert np.abs(weights[counted] - (1 / counted.mean() if rescaled else 1)).max() < 1e-9
    lost = 0 if counted.all() else sum(1 - counted[part].mean() for part in world.parts)
    assert abs(decision.error - lost) < 1e-9
    assert decision.late or counted.all()

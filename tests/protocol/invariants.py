"""What must hold of every run, whatever went wrong in it."""

from functools import cache

import numpy as np

from torch_gradcode.codes import GradientCode, make_code
from torch_gradcode.protocol.ranks import ReplicaState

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
    """Run to the end, and return the world. The other checks are made as things happen."""
    world.seconds = world.run()
    finished = [process for process in world.processes if process.finished_at is not None]
    # A coordinator that is cut off in the last step ends on its own version of it. The job takes it anew.
    reign = world.digests.get(world.workload.steps, (0,))[0]
    deposed = [each for each in finished if each.reign < reign and each.hub not in (None, world.hub)]
    assert len({each.digest for each in finished if each not in deposed}) <= 1, "the replicas differ"
    for process in deposed:
        assert process.digest_before == world.digests[world.workload.steps - 1][1], "there were two jobs"
    for process in finished:
        assert process.parameters == list(range(world.workload.steps)), f"rank {process.rank} lacks steps"
    check_files(world, finished)
    return world


def check_files(world, finished):
    """If rank 0 ends well, each file is that of a job in which no process was replaced."""
    if not world.saves or world.rejoins or not any(process.rank == 0 for process in finished):
        return
    steps, ranks = 0, {process.rank for process in finished}
    # The job does not wait for a rank that has left with its host, or has been given up.
    ranks -= {each.rank for each in world.processes if each.preempted} | world.were_given_up
    for epoch in range(world.epochs):
        for batch in range(world.batches):
            steps += 1 + world.repeats(epoch * world.batches + batch)
            _, found = world.files.get(("batch", epoch, batch + 1), (0, None))
            assert found == (steps, world.digests[steps][1], epoch), (
                f"the file of step {steps - 1} is {found}"
            )
        for rank in ranks:
            _, found = world.files.get(("epoch", epoch, rank), (0, None))
            assert found == (steps, world.digests[steps][1], epoch + 1), (
                f"rank {rank}'s of {epoch} is {found}"
            )
    world.fired["files"] += 1


def record(table, key, reign, value):
    """What a deposed coordinator's ranks still do is of a step that the job has taken anew."""
    if reign >= table.get(key, (0,))[0]:
        table[key] = (reign, value)


def check_takeover(world, hub):
    steps = {link.true_step for link in hub.uploads.values()}
    furthest = max(link.reign for link in hub.uploads.values() if link.true_step is not None)
    step = hub.coordinator.step - (hub.coordinator._closed is not None)  # It may have decided one at once.
    assert step in steps, "the job goes on from a step whose parameters no rank has"
    for rank, link in hub.links.items():
        is_level = (link.reign, link.true_step) == (furthest, step)
        record = hub.coordinator.roster[rank]
        assert not (is_level and "another step" in record.reason), f"rank {rank} is restarted in vain"
    assert hub.term > world.hub.term or hub.process.host is world.hub.process.host, "two hosts share a term"


def check_decision(world, hub, action):
    coordinator, decision = hub.coordinator, action.decision
    newest = max((each.decided for each in world.hubs if each.decided is not None), default=-1)
    assert decision.step == hub.decided + 1 if hub.decided is not None else decision.step <= newest + 1, (
        "a step was left out"
    )
    hub.decided_in_vain += hub is not world.hub
    assert hub.decided_in_vain <= 1, "there are two jobs"
    assert decision.slot < world.capacity and len(coordinator.backlog) <= world.capacity, (
        "the backlog is too long"
    )
    assert not world.policy.strict or decision.error < 1e-9 or decision.skipped, "a strict step is inexact"
    if (
        world.policy.grace is None
        and world.policy.timeout > 100
        and all(each.reason == "" for each in coordinator.roster)
    ):
        assert not decision.late or world.fired["preemption"], "grace=None left a living rank behind"


def check_roster(roster):
    for rank in roster.having(ReplicaState.PROMISED):
        assert roster[rank].donor in roster.live - roster.detached, (
            f"rank {rank} awaits a snapshot that cannot come"
        )


def check_sum(world, decision, total):
    assert len(total.points) <= 1, "gradients of different steps or parameters were summed"
    assert all(step == decision.step for step, _ in total.points), "a gradient of another step was summed"
    own = world.whole and not world.workload.step_loop
    even = world.coordinator.roster.lockstep and decision.step and world.published[-2].decision.lockstep
    (check_on_demand if world.policy.on_demand or own or even else check_eager)(
        world, decision, total.weights
    )


def check_audit(total):
    assert np.abs(total.weights - 1).max() < 1e-6, "an audit's gradient is not the exact one"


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
    if decision.skipped:
        assert (
            decision.error > 0 and np.ptp(weights[counted], axis=0) < 1e-9
            if counted.any()
            else decision.error
        )
        assert decision.late or not counted.any() or abs(weights.mean() - 1) < 1e-9, "the rest make no mean"
        return
    rescaled = world.policy.unbiased or not world.workload.step_loop
    if counted.any():
        assert np.abs(weights[counted] - (1 / counted.mean() if rescaled else 1)).max() < 1e-9
    lost = 0 if counted.all() else sum(1 - counted[part].mean() for part in world.parts)
    assert abs(decision.error - lost) < 1e-9
    assert decision.late or counted.all()

"""One fault at a time: what the protocol does about it, and what it says."""

import math

import pytest
from msgspec.structs import replace

from torch_gradcode.protocol.actions import Publish
from torch_gradcode.protocol.coordinator import Coordinator
from torch_gradcode.protocol.messages import (
    Applied,
    Checksum,
    Effort,
    GlobalBatch,
    Kind,
    Offer,
    Position,
    ProtocolError,
    Result,
    Shape,
    Start,
)
from torch_gradcode.protocol.participant import Participant
from torch_gradcode.protocol.policy import Policy
from torch_gradcode.protocol.shares.placement import Placement

from .invariants import FANO, MODES, run
from .world import World

modes = pytest.mark.parametrize(("redundancy", "step_loop"), MODES)


def frozen(seconds, ranks=(4,), steps=30, **options):
    world = World(FANO, steps=steps, **options)
    for rank in ranks:
        world.freeze(rank, 0.95, seconds)
    run(world)
    assert world.fired["freeze"] == len(ranks)
    return world


def longest_step(world):
    return max(action.report.seconds for action in world.published)


def complete(world):
    return [rank.rank for rank in world.ranks if rank.parameters == list(range(world.workload.steps))]


@modes
def test_a_full_backlog_waits_for_an_untracked_rank(redundancy, step_loop):
    world = frozen(5, capacity=3, redundancy=redundancy, step_loop=step_loop)
    assert max(action.report.backlog for action in world.published) == 2
    assert longest_step(world) > 3
    assert not world.fired["Detach"]
    assert complete(world) == list(range(7))


@modes
@pytest.mark.parametrize("rank", [0, 4])
def test_a_tracked_rank_is_detached_and_rejoins_from_a_snapshot(redundancy, step_loop, rank):
    world = frozen(2, [rank], 40, capacity=3, tracked=True, redundancy=redundancy, step_loop=step_loop)
    assert (world.fired["Detach"], world.fired["rejoin"]) == (1, 1)
    assert longest_step(world) < 0.5
    assert complete(world) == list(range(7))
    assert world.late[-1] == ()


@modes
def test_a_rank_that_wakes_after_the_last_step_gets_the_final_snapshot(redundancy, step_loop):
    world = frozen(50, capacity=3, tracked=True, redundancy=redundancy, step_loop=step_loop)
    assert world.decided_at[-1] < 50
    assert world.fired["rejoin"] == 1
    assert complete(world) == list(range(7))


@modes
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"grace": None}, "sent no result"),
        ({"capacity": 2}, "more than max_backlog behind"),
        ({"capacity": 2, "tracked": True}, "made no progress"),
    ],
)
def test_whoever_blocks_for_the_timeout_is_evicted(redundancy, step_loop, options, reason):
    world = frozen(1000, timeout=2, redundancy=redundancy, step_loop=step_loop, **options)
    assert longest_step(world) < 2.5
    assert reason in world.coordinator.roster[4].reason
    assert any("Rank 4 was evicted" in text for text in world.notices)
    assert complete(world) == [0, 1, 2, 3, 5, 6]


@modes
@pytest.mark.parametrize(("dead", "stops"), [((1, 2, 3), False), ((1, 2, 3, 4), True)])
def test_training_outlives_deaths_down_to_the_quorum(redundancy, step_loop, dead, stops):
    world = World(FANO, redundancy=redundancy, step_loop=step_loop)
    for rank in dead:
        world.kill(rank, 0.1 + 0.15 * rank)
    run(world)
    assert world.fired["death"] == len(dead)
    assert ("below the quorum of 4" in world.stopped.reason) == stops
    assert complete(world) == ([] if stops else [0, 4, 5, 6])


@modes
def test_strict_stops_at_once_when_the_exact_gradient_cannot_be_had(redundancy, step_loop):
    world = World(FANO, redundancy=redundancy, step_loop=step_loop, strict=True)
    for rank in next(holders for holders in map(FANO.holders, range(7)) if 0 not in holders):
        world.kill(rank, 0.45)
    run(world)
    assert "strict=True" in world.stopped.reason
    assert world.now < 1


def test_strict_stops_at_once_when_an_eager_job_in_lockstep_loses_a_rank():
    world = World(FANO, redundancy="eager", step_loop=True, strict=True, talks_from=1)
    world.kill(2, 1.05)
    run(world)
    assert world.fired["Restrict"] and "strict=True" in world.stopped.reason
    assert world.now < 1.5


@pytest.mark.parametrize("step_loop", [True, False])
def test_strict_does_not_detach_a_rank_that_it_cannot_do_without(step_loop):
    world = World(
        FANO, steps=40, redundancy="on_demand", step_loop=step_loop, strict=True, capacity=2, tracked=True
    )
    for turn, rank in enumerate(next(h for h in map(FANO.holders, range(7)) if 0 not in h)):
        world.freeze(rank, 0.45 + turn, 6)
    run(world)
    assert world.fired["freeze"] == 3
    assert complete(world) == list(range(7))


@modes
def test_an_audit_gets_the_exact_gradient_and_leaves_the_update_alone(redundancy, step_loop):
    def slowness(rank, step):
        return 4 if (rank, step) == (4, 6) else 1

    options = {"redundancy": redundancy, "step_loop": step_loop, "slowness": slowness, "jitter": 0}
    plain, audited = run(World(FANO, **options)), run(World(FANO, audit_every=3, **options))
    assert [step for step, each in enumerate(audited.published) if each.exact] == [0, 3, 6, 9]
    assert audited.late[6] == (4,)
    assert audited.published[6].summands == plain.published[6].summands


def test_audits_wait_for_a_frozen_rank_only_once():
    world = frozen(1000, audit_every=2)
    assert sum(action.report.seconds > 1 for action in world.published) == 1
    assert not world.published[-2].exact


def result(step=0, round=0, weighing=None, **changes):
    batch = replace(GlobalBatch(Position(0, 0, step), (Shape(70),)), **changes)
    return Result(step, round, Kind.GRADIENT, batch, Effort(30, 0.1), Offer(weighing=weighing))


def coordinator_after(steps):
    coordinator = Coordinator(Placement(FANO, False), Policy(7), capacity=8)
    coordinator.receive(0, Start(0), 0.0)
    published = []
    for step in range(steps):
        for rank in range(7):
            coordinator.receive(rank, result(step), 0.0)
        published += [action.decision for action in coordinator.advance(0.0) if isinstance(action, Publish)]
    assert len(published) == steps
    return coordinator, published


@pytest.mark.parametrize(
    "message",
    [result(2), result(1, round=1), result(1, shapes=()), result(1, shapes=(Shape(3, (1, 2)),)), Applied(1)],
)
def test_a_message_that_no_correct_rank_sends_is_refused_and_changes_nothing(message):
    coordinator, _ = coordinator_after(1)
    with pytest.raises(ProtocolError):
        coordinator.receive(3, message, 0.0)
    assert (coordinator.advance(0.0), coordinator.wake_at) == ([], math.inf)


@pytest.mark.parametrize(
    ("messages", "reason"),
    [
        ([result(1), result(1, position=(0, 1, 0))], "out of step"),
        ([result(1), result(1, preloaded=True)], "out of step"),
        ([result(1), result(1, weighing=(2.0, 0.5, 1.0))], "rank 1 called state.weigh"),
        ([Start(0), Start(5)], "Load the same checkpoint"),
        ([Checksum(1, value) for value in (1, 2, 2)], "parameters of rank 0 differ"),
        ([Checksum(1, value, loop_ended=True) for value in (2, 2, 1)], "parameters of rank 2 differ"),
    ],
)
def test_ranks_that_disagree_stop_the_job(messages, reason):
    coordinator, _ = coordinator_after(1)
    for rank, message in enumerate(messages):
        assert coordinator.members.stopped is None
        coordinator.receive(rank, message, 0.0)
    assert coordinator.members.stopped.urgent
    assert reason in coordinator.members.stopped.reason


def test_a_participant_refuses_a_gap_between_decisions():
    _, decisions = coordinator_after(3)
    participant = Participant(1, Placement(FANO, False), capacity=8)
    participant.receive(decisions[0])
    with pytest.raises(ProtocolError, match="step 2 was decided after 0"):
        participant.receive(decisions[2])

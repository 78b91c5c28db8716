"""The coordinator's seat moves, and there are never two jobs. `run` compares the replicas and the files."""

import pytest

from torch_gradcode.codes import make_code
from torch_gradcode.protocol.messages import Claim, Commit, Seating, Vote
from torch_gradcode.protocol.participant import Participant
from torch_gradcode.protocol.policy import Policy
from torch_gradcode.protocol.seat import SILENT_SECONDS, standbys

from .invariants import run
from .world import PASS, World

ROUTES = pytest.mark.parametrize("collective", [False, True])


def job(size=5, without_rank_0=True, **options):
    usual = dict(steps=30, saves=0.01, rejoins=False, strict=True, chosen=False, hosts=range(size))
    rules = dict(redundancy="on_demand", restarts=True, without_rank_0=without_rank_0)
    return World(make_code("auto", size, replication=min(3, size)), **rules, **{**usual, **options})


def finish(world):
    assert all(process.finished_at for process in run(world).ranks) and world.fired["files"]
    return [process.starts for process in world.ranks]


def seats(world):
    return list(dict.fromkeys(action.decision.seat for action in world.published))


def pause(world):
    return max(after - before for before, after in zip(world.decided_at, world.decided_at[1:], strict=False))


def test_standbys_are_spread_over_the_hosts():
    assert standbys("aaaabbbbcccc") == (0, 1, 4, 5, 8)
    assert standbys("aaaaaaaa") == (0, 1, 2, 3, 4) and standbys("ab") == (0, 1)


def test_every_majority_meets_every_quorum():
    for size in range(1, 12):
        for quorum in (None, *range(1, size + 1)):
            policy = Policy(size, quorum=quorum)
            assert policy.majority + policy.veto > size < 2 * policy.majority and policy.veto <= policy.needed


@ROUTES
def test_the_job_trains_on_without_rank_0_and_without_the_next_seat(collective):
    world = job(collective=collective, restart_seconds=lambda *_: 3.0, steps=60)
    world.kill(0, 0.55)
    world.when(Seating, 1, lambda _: world.kill(world.hub.process.rank, world.now + 1))
    assert sum(finish(world)) == 2 and len(seats(world)) == 3 and pause(world) < 2


@ROUTES
def test_by_default_the_seat_stays_with_rank_0_and_a_freeze_costs_no_restart(collective):
    world = job(without_rank_0=False, collective=collective)
    world.freeze(0, 0.55, 20, with_hub=True)
    assert finish(world) == [0] * 5 and seats(world) == [0] and world.fired["freeze"]


@ROUTES
def test_a_seat_that_wakes_decides_nothing_and_comes_back_as_a_rank(collective):
    world = job(collective=collective, steps=80)
    world.freeze(0, 0.55, 9, with_hub=True)
    assert finish(world) == [1, 0, 0, 0, 0] and seats(world) == [0, 1]
    assert SILENT_SECONDS < pause(world) < 10 and world.hubs[0].decided_in_vain == 0


@ROUTES
@pytest.mark.parametrize(
    ("size", "part", "expected"), [(5, {0, 1}, [0, 2]), (5, {3, 4}, [0]), (4, {0, 1}, [0]), (4, {0}, [0, 1])]
)
def test_only_one_side_of_a_partition_goes_on_and_the_other_rejoins(size, part, expected, collective):
    """Of two halves, the one with the seat goes on."""
    world = job(size, collective=collective, steps=120)
    world.split(part, 0.55, 10)
    assert sum(finish(world)) == min(len(part), size - len(part)) and seats(world) == expected
    assert world.hubs[0].decided_in_vain == 0 and pause(world) < 10


@pytest.mark.parametrize("moment", [Claim, Vote, Seating])
@pytest.mark.parametrize("victim", [1, 3])
def test_a_death_during_a_takeover(moment, victim):
    world = job(restart_seconds=lambda *_: 3.0, steps=60, latency=0.01)
    world.kill(0, 0.55)
    world.when(moment, 2, lambda _: world.kill(victim, world.now))
    finish(world)
    assert world.fired["death"] == 2 and world.fired["move"]


def test_a_rank_in_a_long_pass_holds_up_no_takeover_and_needs_no_restart():
    world = job(slowness=lambda rank, step: 50 if (rank, step) == (3, 4) else 1, steps=60, grace=0.05)
    world.kill(0, 1.5)
    assert finish(world) == [1, 0, 0, 0, 0] and pause(world) < 2


@pytest.mark.parametrize("without_rank_0", [False, True])
def test_a_new_host_takes_the_first_ones_place_while_that_lives_on(without_rank_0):
    world = job(3, without_rank_0, steps=120)
    world.replace(0, 0.55, 12)
    finish(world)
    assert world.hub.term == 1 and world.hubs[0].decided_in_vain == 0 and world.processes[0].error


@pytest.mark.parametrize("without_rank_0", [False, True])
def test_a_first_host_that_is_replaced_while_it_still_answers_yields(without_rank_0):
    world = job(3, without_rank_0, steps=120)
    world.replace(0, 0.55, 0.6)
    assert finish(world) == [1, 0, 0] and "Another host" in world.processes[0].error


def test_the_job_stops_if_the_main_rank_dies_in_a_save_that_follows_a_barrier():
    world = job(3, barriers_in_loop=True)
    world.on_save = lambda name: name == ("batch", 0, 4) and world.kill(0, world.now + 0.005)
    assert all("a file of step 3 might be missing" in each.error for each in run(world).ranks[1:])
    assert world.files["batch", 0, 4][1] is None


def test_barriers_in_the_loop_do_not_keep_the_seat_from_moving_in_a_pass():
    world = job(3, barriers_in_loop=True)
    world.on_save = lambda name: name == ("batch", 0, 4) and world.kill(0, world.now + PASS / 2)
    assert finish(world) == [1, 0, 0] and seats(world) == [0, 1]


def test_of_two_hosts_the_first_cannot_be_replaced():
    world = job(4, timeout=30.0)
    world.replace(0, 0.55, 100)
    world.replace(1, 0.55, 100, together=True)
    run(world)
    assert world.fired["replacement"] == 2 and not world.fired["election"]
    assert "needs 3 of the 4 ranks" in world.ranks[0].error and all(process.error for process in world.ranks)


@pytest.mark.parametrize("without_rank_0", [False, True])
@pytest.mark.parametrize("across", [[1], [1, 2]])
def test_hosts_that_are_replaced_on_both_sides_of_a_split_make_no_second_job(across, without_rank_0):
    world = job(3, without_rank_0, steps=200, timeout=30.0)
    world.replace(0, 0.55, 200)
    for rank in across:
        world.replace_across(rank, 8)
    assert finish(world) == [1, 0, 0] and world.fired["replacement across a split"] == len(across)
    cause = "too few are left" if len(across) == 2 else "below the quorum"
    assert world.hubs[0].decided_in_vain == 0 and cause in world.processes[0].error


@pytest.mark.parametrize("replaces_first_host", [False, True])
def test_the_loss_of_all_other_hosts_is_outlived_only_if_the_first_cannot_be_replaced(replaces_first_host):
    world = job(3, False, replaces_first_host=replaces_first_host)
    world.replace(1, 0.55, 100)
    world.replace(2, 0.55, 100, together=True)
    if replaces_first_host:
        assert all("new hosts of ranks 1, 2" in each.error for each in run(world).ranks)
    else:
        assert finish(world) == [0, 1, 1]


@pytest.mark.parametrize("without_rank_0", [False, True])
@pytest.mark.parametrize("notices", [[1], [2], [1, 2]])
def test_most_hosts_can_be_replaced_at_once_if_enough_gave_notice(notices, without_rank_0):
    world = job(3, without_rank_0, steps=60, restart_seconds=lambda rank, life: 3.0)
    for rank in (1, 2):
        world.preempt(rank, 0.55, replaced=True) if rank in notices else world.replace(rank, 0.9, 6)
    assert finish(world) == [0, 1, 1] and [each.host.number for each in world.ranks] == [0, 1, 1]


def test_a_rank_that_has_given_notice_does_not_vote():
    world = job(3, timeout=30.0)
    world.at(0.55, lambda: world.ranks[2].call(world.ranks[2].participant.give_notice))
    world.ranks[2].participant.__class__ = type("Staying", (Participant,), {"should_leave": False})
    world.replace(0, 0.6, 100)
    run(world)
    assert world.fired["Claim"] and not world.fired["election"]


def test_a_rank_with_an_old_coordinators_version_of_a_step_is_not_taken_for_level():
    """Only rank 4 gets rank 0's commit of step 3, and is cut off. The others take that step anew."""
    world = job(steps=12, restart_seconds=lambda *_: 3.0, latency=0, jitter=0)

    def commit_reaches_only_rank_4(_):
        for rank in (1, 2, 3):
            world.hub.links[rank].cut_at = world.now - PASS
        world.kill(0, world.now)
        world.freeze(4, world.now, 10)

    def second_seat_dies(_):
        world.kill(world.hub.process.rank, world.now + 0.005)
        world.at(world.now + 0.005, world.ranks[4].thaw)

    def is_past_step_3(hub_rank):
        return lambda rank: rank == hub_rank and world.hub.coordinator.members.commit.step == 4

    world.when(Commit, 1, commit_reaches_only_rank_4, counts=is_past_step_3(4))
    world.when(Commit, 1, second_seat_dies, counts=lambda rank: world.hub.term and is_past_step_3(2)(rank))
    assert finish(world)[4] == 1 and world.fired["death"] == 2


def test_a_seat_that_outlasts_the_other_ranks_may_still_save():
    coordinator = run(world := job(3, steps=2)).coordinator
    assert coordinator.roster.absent - {0} and coordinator.tenure.confirm(world.now + 1000)

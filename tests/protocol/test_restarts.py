"""A restart is a resume. `run` compares every saved file with that of an undisturbed job."""

import pytest

from torch_gradcode.codes import make_code
from torch_gradcode.protocol.messages import Call, Commit, Result

from .invariants import run
from .world import World

SAVE = 0.5


def trio(**options):
    usual = dict(epochs=5, steps=2, saves=SAVE, restarts=True, rejoins=False, strict=True, chosen=False)
    return World(make_code("auto", 3, replication=3), redundancy="on_demand", **{**usual, **options})


def strike_in(world, file, strike):
    """Half way through the first writing of `file`."""
    world.on_save = lambda name: name == file and world.writes[name] == 1 and strike(world.now + SAVE / 2)


def written_twice(world):
    assert world.fired["files"] and all(process.finished_at for process in world.ranks)
    return {name for name, count in world.writes.items() if count > 1}


def test_a_death_in_a_late_epoch_touches_no_earlier_file():
    world = trio()
    world.when(Result, 3 * 7, lambda _: world.kill(0, world.now))
    assert written_twice(run(world)) == set() and world.fired["death"] == 1


@pytest.mark.parametrize("file", [("batch", 2, 1), ("batch", 4, 2), ("epoch", 2, 0), ("epoch", 4, 0)])
@pytest.mark.parametrize("collective", [False, True])
def test_a_file_that_rank_0_died_in_is_written_again(file, collective):
    world = trio(collective=collective)
    strike_in(world, file, lambda time: world.kill(0, time))
    assert written_twice(run(world)) == {file}


def test_the_others_meet_a_rank_that_died_in_its_own_file():
    world = trio(restart_seconds=lambda *_: 30)
    strike_in(world, ("epoch", 1, 2), lambda time: world.kill(2, time))
    assert written_twice(run(world)) == {("epoch", 1, 2)}


@pytest.mark.parametrize("victim", [0, 1])
def test_a_death_in_validation_steps_the_scheduler_once(victim):
    world = trio(barriers=True)
    world.when(Call, 9, lambda _: world.kill(victim, world.now))
    run(world)
    assert world.fired["death"] == 1 and [process.epochs_ended for process in world.ranks] == [5] * 3


def test_without_a_supervisor_a_slow_save_makes_the_job_wait_at_the_backlogs_end():
    world = trio(epochs=1, steps=12, saves=0.01, restarts=False, tracked=True, capacity=2)
    strike_in(world, ("batch", 0, 2), lambda _: world.freeze(0, world.now, 5))
    assert written_twice(run(world)) == set() and not world.fired["Detach"]
    assert any("the job waits for rank 0" in notice for notice in world.notices)


def test_a_restart_costs_the_same_in_any_epoch():
    def loads(epoch):
        world = trio(epochs=62, saves=0.0)
        world.when(Commit, 3 * (2 * epoch + 1), lambda _: world.kill(0, world.now + 0.05))
        return run(world).loads[world.ranks[0]]

    assert loads(2) == loads(60) == 2


@pytest.mark.parametrize("victim", [0, 2])
def test_a_rank_that_hangs_in_validation_is_named_and_replaced(victim):
    world = trio(barriers=True, hung_after=5, transcribe=True)
    world.hang(victim, 1.0, "validation")
    assert written_twice(run(world)) == set()
    assert f"rank {victim}  has kept the other ranks waiting at its validation's sum" in "".join(
        world.transcript
    )


def test_a_rank_0_that_stays_slow_seldom_holds_the_job_up_with_a_probe():
    slow = dict(
        epochs=1, steps=300, saves=0.0, whole=True, batch=3, slowness=lambda rank, _: 1 if rank else 8
    )
    assert run(trio(**slow)).seconds < 1.2 * run(trio(**slow, restarts=False)).seconds

"""Sharded replicas under the supervisor: a lost member's replica starts again, and the others train on."""

import threading

import patience
import pytest
import replicas
import supervised
import torch
from replicas import assert_undisturbed, restartable

import torch_gradcode as gradcode

pytestmark = pytest.mark.skipif(torch.__version__ < "2.14", reason=replicas.TOO_OLD)


def die(signals):
    signals.die()


def hang(signals):
    threading.Event().wait()


def test_any_replica_returns_from_a_death_in_a_pass_a_save_or_between_epochs(tmp_path):
    faults = {
        (0, "save", 0): lambda signals: patience.idle(1.5),  # The first replica must still go first.
        (3, "pass", 1): die,
        (1, "save", 5): die,
        (2, "validation", 1): die,
        (0, "pass", 9): die,
        (0, "checkpoint", 2): die,
    }
    outcome = supervised.launch(restartable(tmp_path, faults, replicate=2, shard=2), 4, limit=60)
    assert_undisturbed(outcome, tmp_path, faults, readers=4)
    assert outcome.lives == [4, 4, 3, 3]


def test_tensor_parallel_replicas_return_from_a_hang_and_a_death(tmp_path):
    faults = {(3, "pass", 1): hang, (1, "pass", 6): die}
    job = restartable(tmp_path, faults, replicate=2, tensor=2)
    outcome = supervised.launch(job, 4, hung_after=5, limit=60)
    assert_undisturbed(outcome, tmp_path, faults, readers=2)
    assert "hangs in a pass of step 1" in outcome.output and min(outcome.lives) > 1


def test_a_lost_host_of_any_member_is_replaced(tmp_path):
    def lose_hosts(supervisors, new_host, signals):
        for rank, place, number in faults:
            signals.wait(f"fired-{rank}-{place}-{number}")
            supervised.lose_host(supervisors, signals, rank)
            supervisors[rank] = new_host(rank)

    faults = {(4, "pass", 2): hang, (1, "pass", 6): hang, (0, "pass", 10): hang}
    job = restartable(tmp_path, faults, tracks_all=False, replicate=3, shard=2)
    outcome = supervised.launch(job, 6, agents=True, direct=lose_hosts, limit=60)
    assert_undisturbed(outcome, tmp_path, faults, readers=6)
    assert outcome.lives[2:] == [1, 1, 2, 2] and "Died: rank 0 2 times, rank 2 once" in outcome.output


def test_a_replica_whose_loss_needs_an_untracked_counter_stops_the_job():
    def job(rank, signals):
        def run_pass(state, net, batch):
            if rank == 1 and len(updates) == 5 and supervised.once(signals, "fired"):
                signals.die()
            (replicas.loss_of(net, batch) * (1 + len(updates))).backward()

        mesh, updates = replicas.make_mesh(replicate=2, shard=2), []
        net = replicas.spread(replicas.Net(), mesh)
        return replicas.train(net, mesh, signals, "", run_pass=run_pass, update=updates.append)

    outcome = supervised.launch(job, 4)
    assert "fired" in outcome.signals and outcome.values == [None] * 4
    assert "depends on something that was not restored" in outcome.output


def test_no_other_replica_can_take_the_place_of_the_first():
    def job(rank, signals):
        mesh = replicas.make_mesh(replicate=2, shard=1)
        with pytest.raises(ValueError, match="Launch without --without-rank-0"):
            gradcode.attach(replicas.spread(replicas.Net(), mesh), device_mesh=mesh["replicate"])
        return True

    assert supervised.launch(job, 2, without_rank_0=True).succeeded() == [True] * 2

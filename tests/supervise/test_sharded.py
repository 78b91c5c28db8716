"""Sharded replicas under the supervisor: a lost member takes its replica along, and the others train on."""

import threading

import pytest
import replicas
import supervised
import torch
from replicas import Net, loss_of, make_mesh, spread, train
from torch.testing import assert_close

pytestmark = pytest.mark.skipif(torch.__version__ < "2.14", reason=replicas.TOO_OLD)


def script(victim, fault):
    def job(rank, signals):
        def run_pass(state, net, batch):
            if rank == victim and state.last_step and state.last_step.step == 1:
                signals.set("fired")
                fault(signals)
            loss_of(net, batch).backward()

        mesh = make_mesh(replicate=2, shard=2)
        return train(spread(Net(), mesh), mesh, signals, "", run_pass=run_pass)

    return job


def test_a_hung_member_is_killed_and_the_other_replica_ends_with_the_exact_parameters():
    outcome = supervised.launch(script(3, lambda _: threading.Event().wait()), 4, hung_after=5)
    assert "fired" in outcome.signals and outcome.lives == [1] * 4
    assert "hangs in a pass" in outcome.output and "The other replicas train on" in outcome.output
    for each in outcome.succeeded()[:2]:
        assert_close(each.weights, replicas.train_alone(4)[0], rtol=1e-10, atol=1e-12)


def test_the_job_fails_with_a_member_of_the_first_replica():
    outcome = supervised.launch(script(1, lambda signals: signals.die()), 4)
    assert "fired" in outcome.signals and outcome.codes[1] and outcome.values == [None] * 4
    assert "It is not restarted, as a sharded replica cannot take another's state." in outcome.output

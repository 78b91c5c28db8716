"""A host is lost or taken away, and another takes its place."""

import os
import shutil
import signal
import sys
from functools import partial
from pathlib import Path

import hosts
import pytest
import restartable
import supervised
import torch
import torch.distributed as dist
import torchrun
import toy
from ranks import LIMIT, until
from restartable import script
from supervised import SECRET, life

from torch_gradcode.protocol.participant import Participant


def pacing(rank, signals, **options):
    """Waits at step 8 for the signal "go", and from there on for any new process of rank 2."""

    def after_step(step, everything):
        if step == 8 and not life():
            signals.wait("go")

    return script(rank, signals, after_step=after_step, await_ranks=[2], **options)


def lose(supervisors, signals, rank):
    signals.wait("decided-8")
    signals.set(f"dead-{rank}")
    supervised.lose_host(supervisors, signals, rank)


@pytest.mark.parametrize("transport", ["star", "collective"])
def test_a_new_host_gets_the_results_of_its_ranks_own_collectives(transport):
    def job(rank, signals):
        assert "GRADCODE_SECRET" not in os.environ
        pair, part, total = dist.new_group([1, 2]), torch.zeros(1), torch.tensor([float(rank)])
        if rank == 0:
            dist.scatter(part, list(torch.tensor([[5.0], [6.0], [7.0]])))
        else:
            dist.scatter(part)
            dist.all_reduce(total, group=pair)

        def after_epoch(epoch, _):
            dist.all_reduce(own := torch.tensor([rank + epoch]))
            return own.item()

        return pacing(rank, signals, after_epoch=after_epoch, transport=transport), part.item(), total.item()

    def direct(supervisors, new_host, signals):
        lose(supervisors, signals, 2)
        signals.set("go")
        supervisors[2] = new_host(2)

    outcome = supervised.launch(job, variables=SECRET, direct=direct)
    runs, parts, totals = zip(*outcome.succeeded(), strict=True)
    restartable.assert_exact(runs)
    assert "back-2" in outcome.signals and (parts, totals) == ((5, 6, 7), (0, 3, 3))
    assert runs[2].extra == [3 + 3 * epoch for epoch in range(1, restartable.EPOCHS)]


@pytest.mark.parametrize(
    ("of_job", "of_host", "reason"),
    [
        (SECRET, {"GRADCODE_SECRET": "another secret, long enough"}, "has another GRADCODE_SECRET"),
        (SECRET, {}, "GRADCODE_SECRET is not set on this host"),
        ({}, SECRET, "was started without GRADCODE_SECRET"),
    ],
)
def test_a_host_without_the_secret_is_told_why_and_disturbs_nobody(of_job, of_host, reason):
    def job(rank, signals):
        def look_at_the_store(epoch, everything):
            store = everything["state"]._hooked.network.registry.store_of(0)
            return b" ".join(key.encode() + store.get(key) for key in store.list_keys())

        return pacing(rank, signals, epochs=2, after_epoch=look_at_the_store)

    def direct(supervisors, new_host, signals):
        signals.wait("decided-8")
        (stranger := new_host(2, of_host)).join(LIMIT)
        assert stranger.exitcode == 1
        signals.set("go")

    outcome = supervised.launch(job, variables=of_job, direct=direct)
    restartable.assert_exact(runs := outcome.succeeded(), epochs=2)
    assert outcome.lives == [1, 1, 1] and reason in outcome.output and "Rank 2" not in outcome.output
    assert "horse" not in outcome.output and b"horse" not in runs[0].extra[-1]


def test_an_old_process_that_reappears_is_turned_away():
    def direct(supervisors, new_host, signals):
        signals.wait("decided-8")
        os.kill(pid := signals.pid(2), signal.SIGSTOP)
        signals.set("dead-2")
        signals.set("go")
        old, supervisors[2] = supervisors[2], new_host(2)
        signals.wait("back-2")
        os.kill(pid, signal.SIGCONT)
        old.join(LIMIT)
        assert old.exitcode == 1
        signals.set("turned-away")

    def job(rank, signals):
        return pacing(rank, signals, after_epoch=lambda epoch, _: epoch == 4 and signals.wait("turned-away"))

    outcome = supervised.launch(job, variables=SECRET, direct=direct)
    restartable.assert_exact(outcome.succeeded())
    assert outcome.lives == [1, 1, 2] and "Another host has taken the place of rank 2" in outcome.output


def test_a_host_may_come_after_its_rank_was_given_up():
    def job(rank, signals):
        def after_epoch(epoch, everything):
            if (rank, epoch) == (0, 2):
                roster = everything["state"]._hooked.network.hub._coordinator.roster
                until(lambda: "not back" in roster[2].reason, "rank 2 is given up")
                signals.set("given-up")
            if epoch == 2:
                signals.wait("given-up")

        return pacing(rank, signals, after_epoch=after_epoch, timeout=5)

    def direct(supervisors, new_host, signals):
        lose(supervisors, signals, 2)
        signals.set("go")
        signals.wait("given-up")
        supervisors[2] = new_host(2)

    outcome = supervised.launch(job, variables=SECRET, direct=direct)
    restartable.assert_exact(outcome.succeeded())
    assert "back-2" in outcome.signals


@pytest.mark.parametrize(("loop", "variables"), [("plain", {}), ("steps", SECRET)])
def test_sigterm_makes_a_hosts_worker_leave_cleanly_and_no_sample_is_lost(loop, variables):
    def job(rank, signals):
        give_notice = Participant.give_notice
        Participant.give_notice = lambda self: (give_notice(self), signals.set("gave notice"))[0]

        def after_step(step, _):
            if step == 3:
                signals.wait("gave notice")

        options = {"after_step": after_step, "after_epoch": lambda *_: dist.barrier(), "grace": None}
        return script(rank, signals, loop, **options)

    def direct(supervisors, new_host, signals):
        signals.wait("decided-3")
        (leaving := supervisors.pop()).terminate()
        leaving.join(LIMIT)
        assert leaving.exitcode == 128 + signal.SIGTERM

    outcome = supervised.launch(job, variables=variables, direct=direct)
    restartable.assert_exact(outcome.succeeded()[:2])
    assert "Rank 2 has left with its host" in outcome.output and "Traceback" not in outcome.output


def test_the_same_torchrun_command_on_another_machine_takes_a_lost_hosts_place(tmp_path):
    if reason := hosts.unavailable():
        pytest.skip(reason)

    def agent(net, host, node):
        (temporary := tmp_path / f"host-{host}").mkdir()
        flags = [
            "--nnodes=2",
            f"--node-rank={node}",
            f"--master-addr={net.address(0)}",
            "--master-port=29500",
        ]
        command = [
            *flags,
            "-m",
            "torch_gradcode.supervise",
            Path(__file__).with_name("train_on.py"),
            tmp_path,
        ]
        variables = {**SECRET, "TMPDIR": str(temporary), "PYTHONPATH": os.pathsep.join(sys.path)}
        return torchrun.agent(command, tmp_path / "log", partial(net.enter, host), **variables)

    def log():
        return (tmp_path / "log").read_text()

    with hosts.network(3) as net, agent(net, 0, 0) as first:
        with agent(net, 1, 1):
            until(lambda: (tmp_path / "trains-1").exists() or not first.is_alive(), "training")
            net.cut(1)
        shutil.rmtree(tmp_path / "host-1")
        (tmp_path / "lost").touch()
        with agent(net, 2, 1) as third:
            for each in (first, third):
                each.join(LIMIT)
            assert (first.exitcode, third.exitcode) == (0, 0), log()
    (steps, weights), (_, others) = (torch.load(tmp_path / f"result-{rank}.pt") for rank in range(2))
    assert all(map(torch.equal, weights, others)) and "Rank 1 is back" in log() and "horse" not in log()
    toy.assert_close(weights, toy.replay(steps))

"""Several hosts, as network namespaces that the tests make."""

import contextlib
import logging
import os
import pickle
import signal
import socket
from functools import partial
from pathlib import Path

import hosts
import pytest
import torch
import torch.distributed as dist
import torchrun
import toy
from ranks import Signals, launch, until
from torch import nn

pytestmark = pytest.mark.skipif(bool(reason := hosts.unavailable()), reason=str(reason))


def test_torchrun_with_a_cut_link_a_healed_link_and_a_lost_node(tmp_path):
    signals, launchers = Signals(tmp_path), []

    def reach(step, ranks):
        def arrived():
            logs = "".join(path.read_text() for path in tmp_path.glob("log-*"))
            assert all(launchers[rank].is_alive() for rank in ranks), logs
            return all(signals.is_set(f"at-{step}-{rank}") for rank in ranks)

        until(arrived, f"step {step}")

    with hosts.network(3) as network, contextlib.ExitStack() as stack:
        for host in range(3):
            arguments = ["--nnodes=3", f"--node-rank={host}", f"--master-addr={network.address(0)}"]
            arguments += ["--start-method=fork", "--run-path", Path(__file__).with_name("node.py"), tmp_path]
            agent = torchrun.agent(arguments, tmp_path / f"log-{host}", partial(network.enter, host))
            launchers.append(stack.enter_context(agent))
        reach(2, [0, 1, 2])
        network.cut(2)
        signals.set("go-2")
        reach(9, [0, 1])
        assert not signals.is_set("at-9-2")
        network.heal(2)
        reach(9, [2])
        signals.set("go-9")
        reach(19, [0, 1, 2])
        torchrun.kill(launchers[1])
        signals.set("go-19")
        signals.wait("ended-0", "ended-2")
    runs = [pickle.loads((tmp_path / f"result-{rank}").read_bytes()) for rank in (0, 2)]
    toy.assert_exact(runs)
    assert all(2 in late for late in runs[0].late[3:10]) and all(1 in late for late in runs[0].late[20:])
    assert any(runs[1].stale) and launchers[1].exitcode == -signal.SIGKILL
    assert "Rank 1 died" in (tmp_path / "log-0").read_text()


@pytest.mark.parametrize(("asked", "transport"), [("star", "star"), ("auto", "collective")])
def test_holders_are_spread_over_hosts_on_either_route(asked, transport):
    width = 40_000

    def net():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(6, width), nn.Tanh(), nn.Linear(width, 3)).double()

    def job(rank, signals):
        logging.basicConfig(level=logging.INFO, force=True)
        network.enter(rank // 3)
        dist.init_process_group("gloo", f"file://{signals.folder}/store", world_size=6, rank=rank)
        held = toy.hold(signals, rank, {1: {4}})
        return toy.train(signals, epochs=1, net=net(), in_pass=held, grace=0.05, transport=asked)

    with hosts.network(2) as network:
        ended = launch(job, 6, group_timeout=None, fail_fast=True)
    runs = [each.value for each in ended]
    toy.assert_replays(runs, net=net(), tolerance=1e-7)
    assert 4 in runs[0].late[1] and f"on the {transport} transport" in ended[0].output
    assert runs[0].matrix[:, :3].any(axis=1).all() and runs[0].matrix[:, 3:].any(axis=1).all()


@pytest.mark.parametrize("transport", ["star", "collective"])
def test_a_host_whose_name_leads_to_loopback_announces_another_address(transport):
    def job(rank, signals):
        network.enter(rank)
        dist.init_process_group("gloo", f"file://{signals.folder}/store", world_size=2, rank=rank)
        del os.environ["GLOO_SOCKET_IFNAME"]
        socket.gethostname = lambda: f"127.0.1.{rank + 1}"
        if rank == 0:  # Only on its own host does the rendezvous's name lead there too.
            os.environ["MASTER_ADDR"] = "127.0.1.1"
        return toy.train(signals, "steps", epochs=1, redundancy="on_demand", transport=transport)

    with hosts.network(2) as network:
        toy.assert_exact([each.value for each in launch(job, 2, group_timeout=None, fail_fast=True)])


def test_a_host_behind_a_slow_link_is_left_out_and_at_last_evicted():
    def net():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(6, 15_000), nn.Tanh(), nn.Linear(15_000, 3)).double()  # 1.2 MB.

    def job(rank, signals):
        network.enter(rank)
        dist.init_process_group("gloo", f"file://{signals.folder}/store", world_size=3, rank=rank)
        options = {"redundancy": "on_demand", "max_backlog": 8_000_000, "grace": 5}
        return toy.train(signals, "steps", epochs=4, net=net(), **options)

    with hosts.network(3) as network:
        network.limit(2, megabits=5)
        ended = launch(job, 3, group_timeout=None)
    runs = [each.value for each in ended[:2]]
    toy.assert_exact(runs, net=net(), tolerance=1e-6)
    assert runs[0].late[-10:] == [(2,)] * 10 and "The link of rank 2 carries about" in ended[0].output
    assert "Rank 2 was evicted" in ended[0].output and "slow link" in ended[2].error

"""What is read from the machine: its network addresses, and its limits on memory and on waits."""

import os
import resource
import threading

import psutil
import pytest
import torch
import toy
from ranks import launch, run

import torch_gradcode as gradcode
from torch_gradcode.exchange import acceptor
from torch_gradcode.net import addresses
from torch_gradcode.training import options
from torch_gradcode.training.options import memory_limit

NAMES = ["docker0", "eth0", "eth1", "eth10", "ib0"]
ADDRESSES = {"lo": "127.0.0.1", **{name: f"192.0.2.{at + 1}" for at, name in enumerate(NAMES)}}


@pytest.mark.parametrize(
    ("setting", "selected"),
    [
        ("eth", ["eth0", "eth1", "eth10"]),
        ("ib,eth1", ["ib0", "eth1", "eth10"]),
        ("=eth1", ["eth1"]),
        ("=eth1,ib", ["eth1"]),
        ("^docker,lo,eth", ["ib0"]),
        ("^=lo,docker0,eth0,eth1", ["eth10", "ib0"]),
        ("wlan", []),
    ],
)
def test_nccl_s_syntax_for_interfaces(setting, selected):
    assert addresses.select_interfaces(setting, list(ADDRESSES)) == selected


@pytest.mark.parametrize(
    ("environment", "interface"),
    [
        ({}, "eth1"),
        ({"NCCL_SOCKET_IFNAME": "ib"}, "ib0"),
        ({"NCCL_SOCKET_IFNAME": "^docker"}, "eth1"),
        ({"NCCL_SOCKET_IFNAME": "^docker,eth"}, "ib0"),
        ({"NCCL_SOCKET_IFNAME": "lo"}, "lo"),
        ({"NCCL_SOCKET_IFNAME": "ib", "GLOO_SOCKET_IFNAME": "eth10,eth0"}, "eth10"),
    ],
)
def test_rank_0_listens_where_the_user_said_and_else_on_its_route(environment, interface, monkeypatch):
    monkeypatch.setattr(addresses, "_addresses", lambda: ADDRESSES)
    monkeypatch.setattr(addresses, "routed_address", lambda *_: ADDRESSES["eth1"])
    assert addresses.own_address(environment) == ADDRESSES[interface]


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step\n", {"job/step/memory.max": "max", "job/memory.max": 1 << 20}),
        ("0::/outside/the/container\n", {"memory.max": 1 << 20}),
        ("5:cpu:/x\n4:memory:/job\n", {"memory/job/memory.limit_in_bytes": 1 << 20}),
    ],
)
def test_the_tightest_control_group_limits_the_memory(groups, files, tmp_path):
    assert memory_limit(tmp_path) == os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}")
    assert memory_limit(tmp_path) == 1 << 20


def test_the_ranks_of_a_host_share_a_quarter_of_its_memory_for_their_backlogs():
    def job(rank, signals):
        options.memory_limit = lambda: 1200 if rank else 12_000
        return gradcode.GradCodeDDP(toy.network()).gradcode._options.backlog_slots(10, 4096)

    assert run(job, 3) == [10] * 3


def _train_within_address_space(limited_rank, **options):
    """The slots of a small model with buffers are mostly room for those to grow, and there are many."""

    def job(rank, signals):
        if rank == limited_rank:
            limit = psutil.Process().memory_info().vms + (4 << 30)
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        net = toy.network()
        net.register_buffer("scale", torch.ones(3))
        return toy.train(signals, "steps", net=net, redundancy="on_demand", **options)

    return job


@pytest.mark.parametrize(("limited_rank", "transport"), [(0, "star"), (1, "star"), (1, "collective")])
def test_the_default_backlog_fits_under_a_limit_on_address_space(limited_rank, transport):
    toy.assert_exact(run(_train_within_address_space(limited_rank, transport=transport), 3))


@pytest.mark.parametrize("limited_rank", [0, 1])
def test_a_backlog_beyond_the_address_space_is_refused_on_all_ranks(limited_rank):
    for ended in launch(_train_within_address_space(limited_rank, max_backlog=1 << 30), 3):
        assert f"Rank {limited_rank} could not" in ended.error
        assert "max_backlog" in ended.error and "SOCKET_IFNAME" not in ended.error


def test_rank_0_s_lack_of_room_for_another_rank_is_not_taken_for_a_network_fault():
    def job(rank, signals):
        def without_room(layout, count, descriptor=None, arena=acceptor.Arena):
            on_listener = threading.current_thread() is not threading.main_thread()
            return arena(layout, 1 << 40 if on_listener else count, descriptor)

        acceptor.Arena = without_room
        toy.over_links()
        return toy.train(signals)

    for ended in launch(job, 2):
        assert "gradients in the coordinator's process" in ended.error
        assert "ulimit -v" in ended.error and "SOCKET_IFNAME" not in ended.error


@pytest.mark.parametrize("transport", ["star", "collective"])
def test_a_process_group_s_timeout_may_be_longer_than_the_system_can_wait(transport):
    """Scripts turn the timeout off with a year or so, but epoll waits for 25 days at most."""

    def job(rank, signals):
        stall = toy.hold(signals, rank, {1: [2]})
        options = {"redundancy": "on_demand", "grace": toy.GRACE, "timeout": None, "transport": transport}
        return toy.train(signals, "steps", in_pass=stall, **options)

    runs = run(job, 3, group_timeout=365 * 24 * 3600)
    assert 2 in runs[0].late[1]
    toy.assert_exact(runs)

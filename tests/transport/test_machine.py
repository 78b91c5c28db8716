"""What is read from the machine: its network interfaces, and its limits on memory."""

import os

import pytest
import toy
from ranks import run

import torch_gradcode as gradcode
from torch_gradcode.training import options
from torch_gradcode.training.memory import memory_limit
from torch_gradcode.transport import interfaces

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
    assert interfaces.select_interfaces(setting, list(ADDRESSES)) == selected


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
    monkeypatch.setattr(interfaces, "_addresses", lambda: ADDRESSES)
    monkeypatch.setattr(interfaces, "_routed_address", lambda _: ADDRESSES["eth1"])
    assert interfaces.own_address(environment) == ADDRESSES[interface]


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
        return gradcode.GradCodeDDP(toy.network()).gradcode._options.backlog_slots(10)

    assert run(job, 3) == [10] * 3

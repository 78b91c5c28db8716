"""torchrun's rendezvous without a first host. Each agent here is its handler, on a loopback address."""

import json
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest
import torch.distributed as dist
from supervised import SECRET
from torch.distributed.elastic.agent.server.api import SimpleElasticAgent, WorkerSpec
from torch.distributed.elastic.rendezvous.api import RendezvousError, RendezvousParameters
from torch.distributed.elastic.utils.store import barrier

from torch_gradcode.net.life import AGENT
from torch_gradcode.supervise import rendezvous


@pytest.fixture
def agent(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(SECRET))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port, made = probe.getsockname()[1], []

    def make(machine, rank, endpoints=(1,), hosts=3):
        names = ",".join(f"127.0.0.{each}:{port}" for each in endpoints)
        settings = {"local_addr": f"127.0.0.{machine}", "rank": rank, "timeout": 60}
        made.append(
            rendezvous.Rendezvous(RendezvousParameters("gradcode", names, "none", hosts, hosts, **settings))
        )
        return made[-1]

    yield make
    for each in made:
        each.shutdown()


def join(handler, workers):
    """The ranks that torchrun gives this host's workers, and the store at which they would first meet."""
    info, spec = handler.next_rendezvous(), WorkerSpec("default", workers, handler, entrypoint="x")
    assign = SimpleElasticAgent._assign_worker_ranks
    ranks = [
        (each.global_rank, each.world_size)
        for each in assign(None, info.store, info.rank, info.world_size, spec)
    ]
    barrier(info.store, info.world_size, "exit", 1)
    return ranks, (info.bootstrap_store_info.master_addr, info.bootstrap_store_info.master_port)


def start(agent):
    handlers = [agent(rank + 1, rank) for rank in range(3)]
    with ThreadPoolExecutor(3) as threads:
        return handlers, list(threads.map(join, handlers, [2, 1, 2]))


def test_any_host_is_replaced_through_any_other(agent):
    handlers, joined = start(agent)
    ranks, stores = zip(*joined, strict=True)
    assert ranks == ([(0, 5), (1, 5)], [(2, 5)], [(3, 5), (4, 5)]) and len(set(stores)) == 1
    dist.TCPStore(*stores[0]).set("key", "value")
    handlers[0].shutdown()
    assert join(agent(4, 0, endpoints=(1, 3)), 2)[0] == ranks[0]
    assert json.loads(os.environ[AGENT])["store"][0] == "127.0.0.4"
    handlers[2].shutdown()
    assert join(agent(5, 2, endpoints=(4,)), 2)[0] == ranks[2]


def test_a_host_with_other_settings_is_told_which(agent, monkeypatch):
    start(agent)
    with pytest.raises(RendezvousError, match="--nproc-per-node"):
        join(agent(4, 1), 2)
    with pytest.raises(RendezvousError, match="has --nnodes=3"):
        join(agent(5, 1, hosts=4), 1)
    with pytest.raises(RendezvousError, match="its own --local-addr"):
        join(agent(1, 1), 1)
    with pytest.raises(ValueError, match="--rdzv-conf=rank=I"):
        agent(6, 3)
    monkeypatch.setattr(rendezvous, "REFUSED_SECONDS", 0)
    os.environ["GRADCODE_SECRET"] = "another secret, long enough"
    with pytest.raises(RendezvousError, match="another GRADCODE_SECRET"):
        join(agent(6, 0, endpoints=(2,)), 2)
    del os.environ["GRADCODE_SECRET"]
    with pytest.raises(ValueError, match="openssl rand"):
        agent(7, 0)


def test_the_package_declares_the_entry_point_that_torchrun_loads():
    text = Path(__file__).parents[2].joinpath("pyproject.toml").read_text()
    name, value = (
        text.partition('[project.entry-points."torchrun.handlers"]\n')[2].splitlines()[0].split(" = ")
    )
    get_handler = EntryPoint(name, value.strip('"'), "torchrun.handlers").load()
    assert (name, get_handler()) == (rendezvous.BACKEND, rendezvous.Rendezvous)

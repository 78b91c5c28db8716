"""What other tests rely on: stock DDP on NCCL, held streams, aborts, and skipping."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import gpus
import patience
import pytest
import ranks
import torch
import torch.distributed as dist

from softgpu import build
from torch_gradcode.torch_internals import groups

simulated_only = pytest.mark.skipif(not gpus.simulated, reason="tests the simulator")


@pytest.mark.gpu
def test_a_stock_ddp_step_averages_over_nccl():
    def job(rank, signals):
        assert (torch.cuda.current_device(), dist.get_backend()) == (rank % torch.cuda.device_count(), "nccl")
        model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(100, 1, bias=False).cuda())
        inputs, before = torch.full([1, 100], float(rank), device="cuda"), gpus.counters()
        model(inputs).sum().backward()
        if gpus.simulated:
            assert gpus.counters()["nccl_bytes"] - before["nccl_bytes"] == 400
            assert gpus.counters()["bytes_to_host"] == before["bytes_to_host"]
        torch.optim.SGD(model.parameters(), lr=1).step()
        return model.module.weight.grad.cpu(), model.module.weight.detach().cpu()

    results = gpus.run(job)
    for gradient, weight in results:
        assert gradient.eq(1.5).all() and torch.equal(weight, results[0][1])


@pytest.mark.gpu
def test_a_held_stream_keeps_its_event_back_until_another_thread_releases_it():
    def job(rank, signals):
        release = gpus.hold_stream()
        event = torch.cuda.current_stream().record_event()
        torch.cuda.Stream().record_event().synchronize()
        held = not event.query()
        threading.Thread(target=release).start()
        event.synchronize()
        return held

    assert gpus.run(job, 1, backend="gloo") == [True]


@simulated_only
def test_a_graph_runs_only_when_replayed_reuses_its_memory_and_is_spoilt_by_a_foreign_query():
    def job(rank, signals):
        graph, data, seen = torch.cuda.CUDAGraph(), torch.ones(1, device="cuda"), []
        with torch.cuda.graph(graph):
            result = 10 * data.add_(1)
        for _ in range(2):
            seen.append(data.item())
            graph.replay()
            seen.append(result.item())
        event = torch.cuda.current_stream().record_event()
        with (
            pytest.raises(RuntimeError, match="spoiled the capture"),
            torch.cuda.graph(torch.cuda.CUDAGraph()),
        ):
            ThreadPoolExecutor().submit(event.query).exception()
        return seen

    assert gpus.run(job, 1, group_timeout=None) == [[1, 20, 2, 30]]


@simulated_only
def test_a_rank_that_aborted_completes_no_collective_for_its_peer():
    def job(rank, signals):
        data = torch.ones(4, device="cuda")
        dist.all_reduce(data)
        torch.cuda.synchronize()
        release = gpus.hold_stream() if rank else None
        works = [dist.all_reduce(data, async_op=True) for _ in range(3)]
        if rank:
            aborting = threading.Thread(target=dist.group.WORLD.abort)
            aborting.start()
            patience.idle(0.1)  # The abort frees memory, so it ends only once the device is idle.
            release()
            aborting.join()
            torch.cuda.synchronize()
        signals.set(f"queued-{rank}")
        signals.wait("queued-0", "queued-1")
        return data.tolist(), rank or works[0].is_completed()

    assert gpus.run(job, 2)[0] == ([2] * 4, False)


@simulated_only
def test_a_rank_killed_while_it_connects_leaves_no_file():
    def job(rank, signals):
        if rank == 0:
            data, store = torch.ones(1, device="cuda"), dist.HashStore()
            kind, patience = groups.nccl_kind(dist.group.WORLD), timedelta(seconds=ranks.LIMIT)
            alone = groups.new_nccl(kind, store, 0, 2, patience, data.device)
            alone.eager_connect_single_device(data.device)
            alone.allreduce([data]).wait()
        ranks.until(lambda: list(signals.folder.glob("softgpu-*")), "rank 0 connects")
        files = list(signals.folder.glob("softgpu-*"))
        os.kill(signals.pid(0), 9)
        return files

    killed, survivor = gpus.launch(job, 2)
    assert killed.exit_code == -9 and [file.exists() for file in survivor.value] == [False]


@simulated_only
def test_a_non_blocking_communicator_connects():
    def job(rank, signals):
        options = dist.ProcessGroupNCCL.Options()
        options.config.blocking = 0
        data = torch.ones(4, device="cuda")
        dist.all_reduce(data, group=dist.new_group(pg_options=options))
        return data.tolist()

    assert gpus.run(job, 2) == [[2] * 4] * 2


@simulated_only
def test_a_script_gets_the_kernel_even_if_it_imports_the_package_first():
    script = "from torch_gradcode import ops; import softgpu; print(ops.backend('cuda'))"
    variables = os.environ | {"PYTHONPATH": gpus.environment()["PYTHONPATH"]}
    command = [sys.executable, "-m", "softgpu", "-c", script]
    assert subprocess.check_output(command, env=variables, text=True).split() == ["cuda"]


@simulated_only
@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip.Exception), ("true", pytest.fail.Exception)])
def test_a_missing_simulator_skips_except_in_ci(monkeypatch, ci, outcome):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setattr(torch.version, "cuda", None)
    monkeypatch.setattr(build, "_built", build._built.__wrapped__)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match="CUDA 13 build") as raised:
        gpus.run(lambda rank, signals: None)
    assert raised.type is outcome

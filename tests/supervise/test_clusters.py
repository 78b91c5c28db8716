"""Restarts on GPUs with NCCL, and across hosts."""

import os
from functools import partial

import gpus
import hosts
import pytest
import restartable
import supervised
import torch
import torch.distributed as dist
from restartable import kill_at, script


def two_deaths(rank, signals, device="cpu"):
    """Rank 2 dies, and once it computes again, rank 0. Each epoch ends with a sum of the script's own."""
    on_device = []

    def in_pass(step):
        if rank == 2 or signals.is_set("back-2"):
            kill_at(signals, rank, {2: {2}, 12: {0}})(step)

    def after_epoch(epoch, everything):
        total = torch.tensor([epoch + rank + 1.0], device=device)
        dist.all_reduce(total)
        return total.item()

    def after_step(step, everything):
        job = everything["state"]._hooked
        with job.network.endpoint.connection.lock:
            reducer = job.network.endpoint.route._reducers.get(job.participant.member.group)
        on_device.append(reducer and (type(reducer.group._backend).__name__, reducer.group._size))

    awaited = [2, 0]
    seen = script(
        rank,
        signals,
        in_pass=in_pass,
        after_step=after_step,
        after_epoch=after_epoch,
        await_ranks=awaited,
        device=device,
    )
    dist.destroy_process_group()
    return seen, on_device[-1]


def assert_both_returned(outcome, backend):
    runs, groups = zip(*outcome.succeeded(), strict=True)
    assert outcome.lives == [2, 1, 2] and {"back-2", "back-0"} <= outcome.signals, outcome.output
    restartable.assert_exact(runs)
    assert groups == ((backend, 3),) * 3
    sums = [3.0 * epoch + 6 for epoch in range(restartable.EPOCHS)]
    assert [run.extra for run in runs] == [sums[2:], sums, sums]


@pytest.mark.gpu
def test_ranks_return_to_the_nccl_group():
    variables = gpus.environment()
    outcome = supervised.launch(
        lambda rank, signals: two_deaths(rank, signals, "cuda"),
        backend="nccl",
        start=partial(gpus._server.start, variables=variables),
        prepare=gpus._take_gpu,
    )
    assert_both_returned(outcome, "Communicator")


@pytest.mark.gpu
def test_a_new_first_host_joins_the_nccl_groups():
    def job(rank, signals):
        os.environ["LOCAL_WORLD_SIZE"] = "1"

        def after_step(step, _):
            if (rank, step) == (0, 6) and supervised.once(signals, "cut"):
                signals.wait("never")

        def after_epoch(*_):
            dist.all_reduce(total := torch.ones(1, device="cuda"))
            return total.item()

        return script(rank, signals, after_step=after_step, after_epoch=after_epoch, epochs=3, device="cuda")

    def replace_first(supervisors, new_host, signals):
        signals.wait("cut")
        supervised.lose_host(supervisors, signals, 0)
        supervisors[0] = new_host(0)

    start = partial(gpus._server.start, variables=gpus.environment())
    outcome = supervised.launch(
        job, backend="nccl", start=start, prepare=gpus._take_gpu, agents=True, direct=replace_first
    )
    restartable.assert_exact(runs := outcome.succeeded(), epochs=3)
    assert outcome.lives == [2, 1, 1] and [run.extra for run in runs] == [[3.0] * 2, [3.0] * 3, [3.0] * 3]


def test_ranks_return_across_hosts():
    if reason := hosts.unavailable():
        pytest.skip(reason)
    with hosts.network(3) as network:
        assert_both_returned(supervised.launch(two_deaths, network=network), "ProcessGroupGloo")

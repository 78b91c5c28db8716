"""Recording a trace from stock DDP, in real processes whose clocks move only where the test says."""

import contextlib
import copy
from types import SimpleNamespace

import pytest
import ranks
import torch
import toy
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel
from traces import read_trace

from torch_gradcode.monitor import recorder

STEPS, PASSES = 3, 2
LOADING, FORWARD, BACKWARD, WAITING = 1.0, 10.0, 100.0, 1e4


def train(rank, signals, folder, options):
    clock = SimpleNamespace(now=0.0, waits=0)
    recorder.time = SimpleNamespace(perf_counter=lambda: clock.now)

    def spend(seconds):
        clock.now += seconds

    def wait():
        clock.waits += 1
        spend(WAITING)

    def slow_all_reduce(_, bucket):
        # Queued from the first bucket, this runs where DDP waits: after the last gradient.
        torch.autograd.Variable._execution_engine.queue_callback(wait)
        return allreduce_hook(None, bucket)

    net = nn.Sequential(toy.network(), nn.BatchNorm1d(3).double())
    net[0].register_forward_hook(lambda *_: spend(FORWARD * (1 + rank)))
    net[0][0].weight.register_hook(lambda _: spend(BACKWARD))
    model = DistributedDataParallel(net, **toy.BUCKETS, **options)
    model.register_comm_hook(None, slow_all_reduce)
    sync_buffers = model._sync_buffers
    model._sync_buffers = lambda: (wait(), sync_buffers())
    trace = recorder.TraceRecorder(model, folder) if folder else None
    optimizer, data = toy.optimizer_for(net), toy.dataset()
    for step in range(STEPS + 1):
        if step == STEPS and trace:
            trace.close()
        optimizer.zero_grad()
        for number in range(PASSES):
            spend(LOADING)
            with model.no_sync() if number < PASSES - 1 else contextlib.nullcontext():
                toy.loss_of(model, data[8 * rank + number : 8 * rank + 8]).backward()
        optimizer.step()
        if step == 0:
            with torch.no_grad():
                copy.deepcopy(net).eval()(data[:8][0])
            spend(-FORWARD * (1 + rank))  # Only the effect on the recorder's hooks is of interest.
        if step == 1:
            with torch.no_grad():
                model.eval()(data[:8][0])
            model.train()
    assert clock.waits > 2 * STEPS
    return toy.weights_of(net)


def test_a_trace_holds_each_ranks_own_time_and_none_of_its_waiting(tmp_path):
    variants = {"plain": {}, "unused": {"find_unused_parameters": True, "gradient_as_bucket_view": True}}

    def job(rank, signals):
        recorded = [train(rank, signals, tmp_path / name, options) for name, options in variants.items()]
        toy.assert_close(recorded[0], train(rank, signals, None, {}), tolerance=0)

    ranks.run(job, world_size=2)
    # The clock starts at the first forward, and again at the first after a validation.
    expected = {
        (step, rank): PASSES * (LOADING + FORWARD * (1 + rank) + BACKWARD) - LOADING * (step != 1)
        for step in range(STEPS)
        for rank in range(2)
    }
    for name in variants:
        assert read_trace(tmp_path / name) == expected


def test_a_model_that_is_not_ddp_is_refused(tmp_path):
    with pytest.raises(TypeError, match="pass the DistributedDataParallel"):
        recorder.TraceRecorder(toy.network(), tmp_path)

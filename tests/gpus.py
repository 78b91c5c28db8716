"""Ranks with a GPU each: simulated ones, or real ones if GRADCODE_TEST_GPUS is "real"."""

import multiprocessing
import os
from functools import partial

import pytest
import ranks
import softgpu
import torch
from softgpu import build

simulated = os.environ.get("GRADCODE_TEST_GPUS") != "real"
hold_stream = softgpu.hold

_server = ranks.ForkServer("softgpu", "warm")


def counters():
    """This rank's totals so far, or None on real GPUs."""
    return softgpu.counters() if simulated else None


def environment(devices=1):
    """The variables that give a new process GPUs, once it imports softgpu. Skips the test without them."""
    if not simulated:
        if torch.cuda.device_count() < devices:
            pytest.skip(f"needs {devices} GPU(s), and torch sees {torch.cuda.device_count()}")
        return {}
    try:
        return build.environment()
    except build.Unavailable as reason:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"no simulated GPUs: {reason}")


def launch(job, world_size=4, backend="nccl", devices=0, **options):
    """As `ranks.launch`, with rank r on GPU r. `devices` is for a job that needs more GPUs than ranks."""
    variables = environment(max(world_size, devices))
    # A real driver does not survive a fork, and an import may have opened it.
    start = partial(_server.start, variables=variables) if simulated else _spawn
    return ranks.launch(job, world_size, backend=backend, start=start, prepare=_take_gpu, **options)


def run(job, world_size=4, **options):
    """The values of ranks that must all succeed."""
    return ranks.values(launch(job, world_size, fail_fast=True, **options))


def _spawn(target, arguments):
    process = multiprocessing.get_context("spawn").Process(target=target, args=arguments)
    process.start()
    return process


def _take_gpu(rank, signals):
    os.environ.update(NCCL_SOCKET_IFNAME="lo", SOFTGPU_FOLDER=str(signals.folder))
    torch.cuda.set_device(rank)

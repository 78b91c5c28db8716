"""Ranks on GPUs: simulated ones, or those that the machine has if GRADCODE_TEST_GPUS is "real"."""

import os
from functools import partial

import pytest
import ranks
import softgpu
import torch
from softgpu import build

from torch_gradcode.exchange.sharing import take_gpu

simulated = os.environ.get("GRADCODE_TEST_GPUS") != "real"
#: Whether machine code runs. In a rehearsal of `make gpu`, the machine's own GPU is a simulated one too.
hardware = not simulated and not softgpu.active
hold_stream = softgpu.hold

# A driver does not survive a fork, so nothing here may open it. `warm` takes an optimizer's step, which does.
_server = ranks.ForkServer("softgpu", "warm_gpus")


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


def launch(job, world_size=4, backend="nccl", devices=1, **options):
    """As `ranks.launch`, with a GPU for each rank if there are enough. The job needs at least `devices`."""
    start = partial(_server.start, variables=environment(devices))
    options = {"prepare": _take_gpu, **options}
    return ranks.launch(job, world_size, backend=backend, start=start, **options)


def run(job, world_size=4, **options):
    """The values of ranks that must all succeed."""
    return ranks.values(launch(job, world_size, fail_fast=True, **options))


def device():
    return torch.device("cuda", torch.cuda.current_device())


def only_one(rank, signals):
    """A `prepare` for a machine with a single GPU."""
    os.environ["SOFTGPU_DEVICES"] = "1"
    _take_gpu(rank, signals)


def _take_gpu(rank, signals):
    os.environ.update(NCCL_SOCKET_IFNAME="lo", SOFTGPU_FOLDER=str(signals.folder))
    os.environ["LOCAL_WORLD_SIZE"] = os.environ["WORLD_SIZE"]
    # Scripts take it for their device's index.
    os.environ["LOCAL_RANK"] = str(take_gpu().index)
    if hardware:
        # The first pass takes seconds to set up cuBLAS, which would make ranks late in the first step.
        weight = torch.ones(8, 8, dtype=torch.float64, device="cuda", requires_grad=True)
        (weight @ weight).tanh().sum().backward()
        torch.cuda.synchronize()

"""What a stall and a freeze cost the other ranks, where copies and new communicators are slow.

The GPUs are SIMULATED (tests/softgpu), and device time is EMULATED. The gradient is 1.3 MB, and a copy of it
to pageable memory takes 0.5 s, as one of 5 GB does at 10 GB/s. A communicator takes 3 s to form. DDP loses
the whole delay.
"""

import os
import signal
import sys
import threading
import time
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
from harness import machine, table
from torch import nn

import torch_gradcode as gradcode

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import gpus

RANKS, SHARE, SECONDS, STEPS, FAULTY_STEP = 4, 16, 0.25, 50, 10


class Fault(NamedTuple):
    seconds: float
    frozen: bool = False
    #: Unused memory, in gradients: 8 are 40 GB.
    room: int = 8


FAULTS = {
    "A stall of 1 s": Fault(1),
    "A stall of 3 s": Fault(3),
    "A stall of 3 s, on a full device": Fault(3, room=0),
    "A freeze of 1.5 s": Fault(1.5, frozen=True),
    "A freeze of 10 s": Fault(10, frozen=True),
}


def step_times(fault: Fault, rank: int, signals: Any) -> list[float]:
    net = nn.Sequential(nn.Linear(570, 570)).cuda()
    os.environ.update(SOFTGPU_INIT_MS="3000", SOFTGPU_FREE_MB=str(round(1.25 * fault.room)))
    # What the allocator has reserved would hold a dozen of these small gradients.
    torch.cuda.memory_reserved = torch.cuda.max_memory_allocated
    model = gradcode.GradCodeDDP(net, redundancy="on_demand")
    rows = torch.ones(STEPS * RANKS * SHARE, 1)
    loader = gradcode.CodedLoader(rows, model.gradcode, RANKS * SHARE, whole_passes=False)
    os.environ["SOFTGPU_PAGEABLE_KB_PER_S"] = "2600"
    ends = []
    for number, step in enumerate(loader.steps()):
        model.zero_grad()
        if (rank, number) == (1, FAULTY_STEP) and fault.frozen:
            os.kill(signals.pid(RANKS - 1), signal.SIGSTOP)
            threading.Timer(fault.seconds, os.kill, (signals.pid(RANKS - 1), signal.SIGCONT)).start()
        if (rank, number) == (RANKS - 1, FAULTY_STEP) and not fault.frozen:
            time.sleep(fault.seconds)
        for x in step:
            time.sleep(SECONDS * len(x) / SHARE)
            model(x.cuda().expand(-1, 570)).mean().backward()
        ends.append(time.monotonic())
    return [end - start for start, end in pairwise(ends)]


def row(name: str) -> list[str]:
    times = gpus.run(partial(step_times, FAULTS[name]), RANKS, limit=60)[0]
    usual, after = median(times[3 : FAULTY_STEP - 1]), times[FAULTY_STEP - 1 :]
    lost = sum(after) - usual * len(after)
    return [name, f"{usual:.2f}", f"{max(after):.2f}", f"{lost:.1f}", f"{lost / FAULTS[name].seconds:.2f}"]


if __name__ == "__main__":
    print(f"{machine()}. Simulated GPUs, and emulated device time.")
    table(
        ["Fault", "A usual step, s", "The longest", "Lost in all, s", "Over the delay"],
        map(row, sys.argv[1:] or FAULTS),
    )

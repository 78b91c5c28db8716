"""The recipe in examples/with_accelerate.py under the real library, against one process."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
import toy
from ranks import run, start_with_libraries

pytestmark = [
    pytest.mark.libraries,
    pytest.mark.skipif(not find_spec("accelerate"), reason="needs accelerate"),
]

EXAMPLES = str(Path(__file__).parents[2] / "examples")


def order(epoch):
    return torch.randperm(toy.SAMPLES, generator=torch.Generator().manual_seed(epoch))


def test_a_held_rank_is_dropped_or_covered():
    def job(rank, signals):
        sys.path.insert(0, EXAMPLES)
        os.environ.update(LOCAL_WORLD_SIZE="3", MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1")
        from accelerate import Accelerator
        from with_accelerate import train

        def once(redundancy):
            net, seen = toy.network(), toy.Run()

            def hold(*_):
                if rank == 2 and seen.history:
                    signals.wait(f"{redundancy}-9")

            net.register_forward_pre_hook(hold)
            task = (net, toy.optimizer_for(net), toy.dataset(), toy.BATCH, 2)
            options = dict(code="pairs", redundancy=redundancy, quorum=2, grace=0.05)
            for state in train(Accelerator(cpu=True), *task, strict=redundancy == "on_demand", **options):
                seen.history.append(state.last_step)
                signals.set(f"{redundancy}-{state.last_step.step}")
            seen.weights, seen.matrix = toy.weights_of(net), state.code.matrix
            return seen

        return once("eager"), once("on_demand")

    eager, on_demand = zip(*run(job, 3, start=start_with_libraries), strict=True)
    assert all(2 in late for late in eager[0].late[1:] + on_demand[0].late[1:])
    toy.assert_replays(eager, order=order)
    toy.assert_exact(on_demand, order=order)

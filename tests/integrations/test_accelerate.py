"""The step loop under Accelerate, with a prepared loader and scheduler, against Accelerate's own loop."""

import os
from importlib.util import find_spec

import pytest
import torch
import toy
from own_loaders import Numbered, coupled
from ranks import run, start_with_libraries
from scenes import assert_all_equal, play
from torch.utils.data import DataLoader

import torch_gradcode as gradcode

pytestmark = [
    pytest.mark.libraries,
    pytest.mark.skipif(not find_spec("accelerate"), reason="needs accelerate"),
]


def prepared(accumulate, workers):
    from accelerate import Accelerator

    os.environ.update(LOCAL_WORLD_SIZE="3", MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1")
    accelerator, net = Accelerator(cpu=True, gradient_accumulation_steps=accumulate), toy.network()
    optimizer = toy.optimizer_for(net)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.98)
    loader = DataLoader(Numbered(94), 4, shuffle=True, num_workers=workers)
    return accelerator, *accelerator.prepare(net, optimizer, scheduler, loader)


def test_a_prepared_loader_scheduler_and_accumulation_keep_their_meaning_while_batches_move():
    def script(scene, accumulate, workers):
        accelerator, model, optimizer, scheduler, loader = prepared(accumulate, workers)
        for _ in range(2):
            for batch in loader:
                with accelerator.accumulate(model):
                    accelerator.backward(coupled(model, batch))
                    optimizer.step()
                    scheduler.step()
                    optimizer.zero_grad()
        right = toy.weights_of(model), scheduler.get_last_lr()

        accelerator, model, optimizer, scheduler, loader = prepared(accumulate, workers)
        state = gradcode.attach(model, grace=toy.GRACE)
        if accumulate > 1:
            with pytest.raises(ValueError, match="gradient_accumulation_steps=2"):
                state.steps(loader)
        for _ in range(2):
            for step in state.steps(loader, accumulate):
                for batch in step:
                    scene.stall(2, 1, until=2)
                    accelerator.backward(coupled(model, batch))
                optimizer.step()
                scheduler.step()
                optimizer.zero_grad()
                scene.signals.set(f"updated-{step.number}")
                scene.history.append(state.last_step)
        state.close()
        assert scene.was_late(2) and accelerator.gradient_accumulation_steps == accumulate
        return (toy.weights_of(model), scheduler.get_last_lr()), right

    cases = [(1, 0), (2, 1)]
    for results in play(script, cases, lambda job, ranks: run(job, ranks, start=start_with_libraries)):
        assert_all_equal([own for own, _ in results], results[0][1])

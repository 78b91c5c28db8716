"""It trains until rank 1 has been lost, and has then computed again."""

import sys
import time
from pathlib import Path

import torch
import torch.distributed as dist
import toy

import torch_gradcode as gradcode

if __name__ == "__main__":
    folder, replaces = Path(sys.argv[1]), Path(sys.argv[1], "lost").exists()
    dist.init_process_group("gloo")
    model = gradcode.GradCodeDDP(toy.network(), redundancy="on_demand")
    state, optimizer, done = model.gradcode, toy.optimizer_for(model), False
    loader = gradcode.CodedLoader(toy.dataset(), state, toy.BATCH, whole_passes=False)
    state.track(optimizer)
    for _ in state.epochs(1_000_000):
        for step in loader.steps():
            optimizer.zero_grad()
            for batch in step:
                time.sleep(0.1)
                state.record(replaced=float(replaces))
                toy.loss_of(model, batch).backward()
            optimizer.step()
            if done := state.last_step.metrics["replaced"] > 0:
                break
            if state.last_step.step > toy.STEPS:
                (folder / f"trains-{dist.get_rank()}").touch()
        if done:
            break
    state.close()
    torch.save((state.last_step.step + 1, toy.weights_of(model)), folder / f"result-{dist.get_rank()}.pt")

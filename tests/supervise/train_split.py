"""It saves after each step, and trains until a step in which all ranks counted and saw the file "end"."""

import sys
import time
from pathlib import Path

import torch
import torch.distributed as dist
import toy

import torch_gradcode as gradcode

MOST_STEPS = 2000

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    dist.init_process_group("gloo")
    model = gradcode.GradCodeDDP(toy.network())
    state, optimizer = model.gradcode, toy.optimizer_for(model)
    loader = gradcode.CodedLoader(toy.dataset(MOST_STEPS * toy.BATCH), state, toy.BATCH, whole_passes=False)
    state.track(optimizer)
    for _ in state.epochs(1):
        for step in loader.steps():
            optimizer.zero_grad()
            for batch in step:
                time.sleep(0.1)
                state.record(**{f"rank {dist.get_rank()}": float((folder / "end").exists())})
                toy.loss_of(model, batch).backward()
            optimizer.step()
            if state.is_main:
                torch.save(toy.weights_of(model), folder / f"step-{step.number}.pt")
                with (folder / "steps").open("a") as log:
                    print(step.number, dist.get_rank(), len(state.last_step.metrics), file=log)
            if sum(state.last_step.metrics.values()) > dist.get_world_size() - 0.5:
                break
    state.close()
    torch.save((state.last_step.step + 1, toy.weights_of(model)), folder / f"result-{dist.get_rank()}.pt")

"""Save checkpoints atomically, and go on from the last one when torchrun restarts the workers.

TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1 torchrun --standalone --nproc-per-node=3 --max-restarts=3 \\
    examples/resume.py runs/resume.pt

Kill a worker, and the run ends with the parameters that it would have had, to rounding. The variable
gives each attempt a new store, so that gloo does not dial the addresses of the attempt before.
"""

import argparse
import os
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

import torch_gradcode as gradcode


def make_task() -> tuple[nn.Module, TensorDataset]:
    torch.manual_seed(0)
    inputs = torch.randn(1000, 16)
    dataset = TensorDataset(inputs, (inputs @ torch.randn(16, 4)).argmax(1))
    return nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 4)), dataset


def save(parts: dict[str, Any], path: Path) -> None:
    """A kill at any moment leaves the old checkpoint or the new one, whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    with partial.open("wb") as file:
        torch.save({name: part.state_dict() for name, part in parts.items()}, file)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checkpoint", type=Path, help="a file that every rank can read")
    parser.add_argument("--epochs", type=int, default=200)
    parser.add_argument("--save-every", type=int, default=50, help="steps")
    options = parser.parse_args()
    if options.save_every < 1:
        parser.error("--save-every must be 1 or more")

    dist.init_process_group("gloo")
    net, dataset = make_task()
    # Every gradient is exact, so the result does not depend on who happened to be late.
    model = gradcode.GradCodeDDP(net)
    state = model.gradcode
    loader = gradcode.CodedLoader(dataset, state, batch_size=128, shuffle=True)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.995)
    state.track(optimizer, scheduler)

    parts = {"model": net, "optimizer": optimizer, "scheduler": scheduler, "state": state, "loader": loader}
    if options.checkpoint.exists():
        saved = torch.load(options.checkpoint, weights_only=True)
        for name, part in parts.items():
            part.load_state_dict(saved[name])
        if dist.get_rank() == 0:
            print(f"resuming after step {state.last_step.step}, in epoch {loader.epoch}", flush=True)
    dist.barrier()  # Nobody may replace the checkpoint before all have read it.

    for _ in state.epochs(options.epochs):
        for step in loader.steps():
            optimizer.zero_grad()
            for x, y in step:
                loss = F.cross_entropy(model(x), y)
                state.record(loss=loss)
                loss.backward()
            optimizer.step()
            scheduler.step()
            info = state.last_step
            if (info.step + 1) % options.save_every == 0 and dist.get_rank() == 0:
                save(parts, options.checkpoint)
                print(f"saved step {info.step}, loss {info.metrics['loss']:.4f}", flush=True)

    state.close()
    if dist.get_rank() == 0:
        save(parts, options.checkpoint)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()

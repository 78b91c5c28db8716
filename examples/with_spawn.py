"""Start the ranks with torch.multiprocessing.spawn in place of torchrun:

python examples/with_spawn.py
"""

import tempfile

import torch
import torch.distributed as dist
import torch.multiprocessing as mp
import torch.nn.functional as F
from torch.utils.data import TensorDataset

import torch_gradcode as gradcode

WORLD_SIZE = 2


def train(rank: int, folder: str) -> None:
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=WORLD_SIZE)
    torch.manual_seed(0)
    inputs = torch.randn(2048, 16)
    dataset = TensorDataset(inputs, inputs @ torch.randn(16, 1))

    # Make both in the worker: they hold its connections, and cannot be passed to spawn.
    model = gradcode.GradCodeDDP(torch.nn.Linear(16, 1))
    state = model.gradcode
    loader = gradcode.CodedLoader(dataset, state, batch_size=256, shuffle=True, whole_passes=False)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)

    for epoch in range(5):
        for step in loader.steps():
            optimizer.zero_grad()
            for x, y in step:
                loss = F.mse_loss(model(x), y)
                state.record(loss=loss)
                loss.backward()
            optimizer.step()
        if rank == 0:
            print(f"epoch {epoch}: loss {state.last_step.metrics['loss']:.5f}")

    state.close()
    dist.destroy_process_group()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as meeting_place:
        mp.spawn(train, args=(meeting_place,), nprocs=WORLD_SIZE)

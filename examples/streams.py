"""Each rank reads its own shards, of unequal length. Every sample counts once, and no rank needs join().

torchrun --standalone --nproc-per-node=3 examples/streams.py
"""

from collections.abc import Iterator

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.utils.data import IterableDataset

import torch_gradcode as gradcode

SHARDS = [900, 150, 400, 700, 250]  # The samples in each.


class Shards(IterableDataset[tuple[torch.Tensor, torch.Tensor]]):
    """Stands in for a webdataset, or a streaming set of `datasets`, that is split by node."""

    def __iter__(self) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        for shard in range(dist.get_rank(), len(SHARDS), dist.get_world_size()):
            for x in torch.randn(SHARDS[shard], 8, generator=torch.Generator().manual_seed(shard)):
                yield x, x.sum(0, keepdim=True)


dist.init_process_group("gloo")
model = gradcode.GradCodeDDP(torch.nn.Linear(8, 1))
state, optimizer = model.gradcode, torch.optim.SGD(model.parameters(), lr=0.05)
loader = gradcode.CodedLoader(Shards(), state, batch_size=48)  # From all streams together.

for epoch in range(2):
    steps = 0
    for step in loader.steps():
        optimizer.zero_grad()
        for x, y in step:
            loss = F.mse_loss(model(x), y)
            state.record(loss=loss)
            loss.backward()
        optimizer.step()
        steps += 1
    if dist.get_rank() == 0 and state.last_step is not None:
        print(f"epoch {epoch}: {steps} steps, loss {state.last_step.metrics['loss']:.4f}")

state.close()
dist.destroy_process_group()

"""A stock DDP script with two lines changed. It runs on any number of ranks:

torchrun --standalone --nproc-per-node=4 examples/minimal.py
"""

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.utils.data import TensorDataset

import torch_gradcode as gradcode

dist.init_process_group("gloo")
torch.manual_seed(0)
inputs = torch.randn(2048, 16)
dataset = TensorDataset(inputs, inputs @ torch.randn(16, 1))

# Was: DistributedDataParallel(net)
model = gradcode.GradCodeDDP(torch.nn.Linear(16, 1), redundancy="on_demand")
# Was: DataLoader(dataset, 256 // world_size, sampler=DistributedSampler(dataset))
loader = gradcode.CodedLoader(dataset, model.gradcode, batch_size=256, shuffle=True)
optimizer = torch.optim.SGD(model.parameters(), lr=0.05)

for epoch in range(5):
    for x, y in loader:
        optimizer.zero_grad()
        F.mse_loss(model(x), y).backward()
        optimizer.step()
    if dist.get_rank() == 0:
        with torch.no_grad():
            print(f"epoch {epoch}: loss {F.mse_loss(model(inputs), dataset.tensors[1]):.5f}")

dist.destroy_process_group()

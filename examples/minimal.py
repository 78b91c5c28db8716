"""A stock DDP script with its wrapper and its loop changed. It runs on any number of ranks:

torchrun --standalone --nproc-per-node=4 examples/minimal.py
"""

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torch_gradcode as gradcode

dist.init_process_group("gloo")
torch.manual_seed(0)
inputs = torch.randn(2048, 16)
dataset = TensorDataset(inputs, inputs @ torch.randn(16, 1))

model = gradcode.GradCodeDDP(torch.nn.Linear(16, 1))  # Was: DistributedDataParallel(...)
sampler = DistributedSampler(dataset)
loader = DataLoader(dataset, 32, sampler=sampler)
optimizer = torch.optim.SGD(model.parameters(), lr=0.05)

for epoch in range(5):
    sampler.set_epoch(epoch)
    for step in model.gradcode.steps(loader):  # Was: for x, y in loader
        optimizer.zero_grad()
        for x, y in step:
            F.mse_loss(model(x), y).backward()
        optimizer.step()
    if dist.get_rank() == 0:
        with torch.no_grad():
            print(f"epoch {epoch}: loss {F.mse_loss(model(inputs), dataset.tensors[1]):.5f}")

dist.destroy_process_group()

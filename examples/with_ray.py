"""Ray Train starts the ranks and makes the process group. It needs `pip install "ray[train]"`:

python examples/with_ray.py
"""

import ray.train
import ray.train.torch
import torch
import torch.nn.functional as F
from torch.utils.data import TensorDataset

import torch_gradcode as gradcode

WORKERS = 2


def train() -> None:
    torch.manual_seed(0)
    inputs = torch.randn(2048, 16)
    dataset = TensorDataset(inputs, inputs @ torch.randn(16, 1))

    device = ray.train.torch.get_device()
    model = ray.train.torch.prepare_model(torch.nn.Linear(16, 1))
    state = gradcode.attach(model, redundancy="on_demand")
    # Not prepare_data_loader: this loader splits the batches itself.
    loader = gradcode.CodedLoader(dataset, state, batch_size=256, shuffle=True, whole_passes=False)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)

    for epoch in range(5):
        for step in loader.steps():
            optimizer.zero_grad()
            for x, y in step:
                loss = F.mse_loss(model(x.to(device)), y.to(device))
                state.record(loss=loss)
                loss.backward()
            optimizer.step()
        ray.train.report(state.last_step.metrics)  # It waits for every rank, so keep it out of the steps.
        if ray.train.get_context().get_world_rank() == 0:
            print(f"epoch {epoch}: loss {state.last_step.metrics['loss']:.5f}")

    state.close()  # The worker outlives this function, so do not leave this to its exit.


if __name__ == "__main__":
    ray.train.torch.TorchTrainer(train, scaling_config=ray.train.ScalingConfig(num_workers=WORKERS)).fit()

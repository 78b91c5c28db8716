"""The coded hook under Hugging Face Accelerate. docs/integrations.md has the rules.

torchrun --standalone --nproc-per-node=3 examples/with_accelerate.py
"""

from pathlib import Path

import torch
import torch.nn.functional as F
import vision
from accelerate import Accelerator
from torch.utils.data import DataLoader, TensorDataset

import torch_gradcode as gradcode


def main() -> None:
    accelerator = Accelerator(cpu=not torch.cuda.is_available(), gradient_accumulation_steps=2)
    training, test = vision.load("digits", Path("data"))
    loader = DataLoader(
        TensorDataset(vision.pixels(training.tensors[0]), training.tensors[1]), 35, shuffle=True
    )
    net = vision.make_model("cnn", channels=1)
    optimizer = torch.optim.AdamW(net.parameters(), lr=0.005)
    model, optimizer, loader = accelerator.prepare(net, optimizer, loader)
    state = gradcode.attach(model)

    for epoch in range(10):
        for step in state.steps(loader, accumulate=accelerator.gradient_accumulation_steps):
            optimizer.zero_grad()
            for x, y in step:
                loss = F.cross_entropy(model(x), y)
                state.record(loss=loss)  # In place of accelerator.gather, which waits for every rank.
                accelerator.backward(loss)
            optimizer.step()
        accelerator.print(f"epoch {epoch}: loss {state.epoch_metrics['loss']:.3f}")
    state.close()
    accelerator.print(f"test accuracy {vision.accuracy(net, test):.1%}")
    accelerator.end_training()


if __name__ == "__main__":
    main()

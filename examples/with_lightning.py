"""The coded hook under Lightning. docs/integrations.md has the rules.

torchrun --standalone --nproc-per-node=3 examples/with_lightning.py
"""

import os
from pathlib import Path

import lightning
import torch
import torch.nn.functional as F
import vision
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, Dataset

from torch_gradcode.integrations.lightning import GradCodeStrategy


class Classifier(lightning.LightningModule):
    def __init__(self, dataset: Dataset) -> None:
        super().__init__()
        self.dataset = dataset
        self.net = vision.make_model("cnn", channels=1)

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.dataset, 70, shuffle=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=0.005)

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        loss = F.cross_entropy(self.net(vision.pixels(batch[0])), batch[1])
        self.log("loss", loss, prog_bar=True, sync_dist=True)  # Over the global batch, without waiting.
        return loss

    def on_train_batch_end(self, *_: object) -> None:
        self.log("late", float(len(self.trainer.strategy.gradcode.last_step.late)), prog_bar=True)


def main() -> None:
    training, test = vision.load("digits", Path("data"))
    module = Classifier(training)
    trainer = lightning.Trainer(
        strategy=GradCodeStrategy(),
        devices=int(os.environ.get("LOCAL_WORLD_SIZE", 3)),
        max_epochs=10,
        log_every_n_steps=1,
        default_root_dir="runs",
        # The version counter asks all ranks about each file name, and so waits for them.
        callbacks=[ModelCheckpoint(enable_version_counter=False)],
    )
    trainer.fit(module)
    if trainer.is_global_zero:
        print(f"test accuracy {vision.accuracy(module.net, test):.1%}")


if __name__ == "__main__":
    main()

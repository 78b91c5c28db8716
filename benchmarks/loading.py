"""Race stock DDP where samples take time to load, and where ranks are noisy.

Device time is EMULATED: a pass sleeps, and so does `__getitem__`. Both sides have the same loader options and
the same luck. The hook runs on the collective route, with a CodedLoader that cuts batches anew. Steps are
timed after the first 8, and the final parameters must equal DDP's wherever every step was exact.
"""

import argparse
import contextlib
import logging
import os
import random
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from harness import launch, machine, spread, table
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate, get_worker_info

import torch_gradcode as gradcode

SHARE, WARM_UP, ROAMING_STEPS = 32, 8, 16


class Cluster(NamedTuple):
    #: Seconds to load a sample, and those on the last rank.
    sample: float = 0.0
    last_sample: float | None = None
    jitter: float = 0.03
    #: Of the last rank's device, or of one that roams.
    slowdown: float = 1.0
    roams: bool = False
    #: The part of an even share's time that any pass takes.
    fixed: float = 0.0
    #: The chance that a rank pauses in a step, and for how many seconds.
    pauses: tuple[float, float] = (0.0, 0.0)
    ranks: int = 4
    seconds: float = 0.25
    steps: int = 40


CLUSTERS = {
    "healthy": Cluster(0.024),
    "loader-bound": Cluster(0.040),
    "jitter": Cluster(0.024, jitter=0.15),
    "slow-device": Cluster(0.018, slowdown=2),
    "slow-loader": Cluster(0.020, last_sample=0.060),
    "roaming": Cluster(0.018, slowdown=3, roams=True, steps=64),
    "stalls": Cluster(0.024, pauses=(0.02, 3.0)),
    "free-jitter": Cluster(jitter=0.15, fixed=0.2, steps=60),
    "free-short-steps": Cluster(jitter=0.1, fixed=0.3, ranks=2, seconds=0.02, steps=400),
    "free-rough": Cluster(jitter=0.3, fixed=0.2, steps=60),
    "free-pauses": Cluster(fixed=0.2, pauses=(0.05, 0.3), steps=60),
}


class Samples(Dataset[Any]):
    def __init__(self, cluster: Cluster, rank: int) -> None:
        self.rows = torch.randn((WARM_UP + cluster.steps) * cluster.ranks * SHARE, 16, dtype=torch.float64)
        self.seconds = (rank == cluster.ranks - 1 and cluster.last_sample) or cluster.sample

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> dict[str, torch.Tensor]:
        if self.seconds:
            time.sleep(self.seconds)
        return {"x": self.rows[index]}


class Stream(IterableDataset[Any]):
    """Longer than the run, so that a fast rank never runs out."""

    def __init__(self, samples: Samples) -> None:
        self.samples = samples

    def __iter__(self) -> Iterator[Any]:
        info = get_worker_info()
        first, stride = (0, 1) if info is None else (info.id, info.num_workers)
        return (self.samples[index] for index in range(first, len(self.samples), stride))


class Net(nn.Module):
    """Its forward takes the emulated device's time. It also keeps the times of the steps."""

    def __init__(self, cluster: Cluster, rank: int, seed: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 1)).double()
        self.setting, self.ends, self.paused = (cluster, rank, seed), list[float](), set[int]()

    def forward(self, x: torch.Tensor) -> dict[str, torch.Tensor]:
        (cluster, rank, seed), step = self.setting, len(self.ends)
        luck = random.Random(f"{seed} {rank} {step}")
        slow = (cluster.ranks - 1 + cluster.roams * step // ROAMING_STEPS) % cluster.ranks
        pace = luck.lognormvariate(0, cluster.jitter) * (cluster.slowdown if rank == slow else 1)
        seconds = cluster.seconds * pace * (cluster.fixed + (1 - cluster.fixed) * len(x) / SHARE)
        if luck.random() < cluster.pauses[0] and step >= WARM_UP and step not in self.paused:
            self.paused.add(step)
            seconds += cluster.pauses[1]
        time.sleep(seconds)
        return {"loss": self.layers(x).square().mean()}

    def optimizer(self) -> torch.optim.Optimizer:
        optimizer = torch.optim.SGD(self.parameters(), lr=0.01)
        optimizer.register_step_post_hook(lambda *_: self.ends.append(time.monotonic()))
        return optimizer


def _stock_loader(data: Samples, options: dict[str, Any]) -> DataLoader[Any]:
    shares = torch.arange(len(data)).view(-1, dist.get_world_size(), SHARE)[:, dist.get_rank()]
    return DataLoader(data, batch_sampler=shares.tolist(), **options)


def by_hand(loop: str, coded: bool, net: Net, data: Samples, options: dict[str, Any]) -> bool:
    """Gives whether the parameters should be DDP's."""
    size, optimizer, exact = SHARE * dist.get_world_size(), net.optimizer(), loop != "streams"
    with contextlib.ExitStack() as stack:
        steps: Any
        if coded:
            model: Any = gradcode.GradCodeDDP(net, redundancy="on_demand", transport="collective")
            stack.callback(model.gradcode.close)
            loader = gradcode.CodedLoader(
                Stream(data) if loop == "streams" else data,
                model.gradcode,
                size,
                whole_passes=False,
                **options,
            )
            steps = ([batch] for batch in loader) if loop == "plain" else loader.steps()
        else:
            model = DistributedDataParallel(net)
            stock = (
                DataLoader(Stream(data), SHARE, **options)
                if loop == "streams"
                else _stock_loader(data, options)
            )
            steps = ([batch] for batch in stock)
        for _, step in zip(range(len(data) // size), steps, strict=False):
            optimizer.zero_grad()
            for batch in step:
                model(**batch)["loss"].backward()
            optimizer.step()
            exact &= not coded or model.gradcode.last_step.error == 0
    return exact


def under_trainer(coded: bool, net: Net, data: Samples, options: dict[str, Any]) -> bool:
    from transformers import PrinterCallback, Trainer, TrainingArguments

    from torch_gradcode.integrations.transformers import GradCodeTrainer

    rank, size = str(dist.get_rank()), str(dist.get_world_size())
    os.environ.update(
        RANK=rank, LOCAL_RANK=rank, WORLD_SIZE=size, LOCAL_WORLD_SIZE=size, MASTER_ADDR="127.0.0.1"
    )
    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder,
            use_cpu=True,
            ddp_backend="gloo",
            per_device_train_batch_size=SHARE,
            num_train_epochs=1,
            dataloader_num_workers=options["num_workers"],
            save_strategy="no",
            disable_tqdm=True,
            ddp_find_unused_parameters=False,
        )
        # A lone per-device batch cannot be shared out unless it may be cut anew.
        settings = {"transport": "collective", "whole_passes": False}
        kind: Any = partial(GradCodeTrainer, gradcode=settings) if coded else Trainer
        trainer = kind(net, arguments, default_collate, data, optimizers=(net.optimizer(), None))
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    return True


def under_lightning(coded: bool, net: Net, data: Samples, options: dict[str, Any]) -> bool:
    import lightning
    from lightning.fabric.plugins.environments import LightningEnvironment
    from lightning.pytorch.strategies import DDPStrategy

    from torch_gradcode.integrations.lightning import GradCodeStrategy

    class Module(lightning.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.net = net

        def training_step(self, batch: Any) -> Any:
            return net(**batch)

        def configure_optimizers(self) -> Any:
            return net.optimizer()

        def train_dataloader(self) -> Any:
            if not coded:
                return _stock_loader(data, options)
            return gradcode.CodedLoader(
                data, strategy.gradcode, SHARE * dist.get_world_size(), whole_passes=False, **options
            )

    os.environ["LOCAL_RANK"] = str(dist.get_rank())
    logging.disable(logging.INFO)
    kind: Any = partial(GradCodeStrategy, loop="steps", redundancy="on_demand", transport="collective")
    strategy = (kind if coded else DDPStrategy)(cluster_environment=LightningEnvironment())
    lightning.Trainer(
        accelerator="cpu",
        devices=dist.get_world_size(),
        strategy=strategy,
        max_epochs=1,
        precision="64-true",
        use_distributed_sampler=False,
        barebones=True,
    ).fit(Module())
    return True


LOOPS: dict[str, Callable[..., bool]] = {
    **{loop: partial(by_hand, loop) for loop in ("steps", "plain", "streams")},
    "trainer": under_trainer,
    "lightning": under_lightning,
}


def _one_rank(coded: bool, cluster: Cluster, loop: str, seed: int, rank: int) -> tuple[float, Any]:
    logging.getLogger("torch_gradcode").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    net = Net(cluster, rank, seed)
    exact = LOOPS[loop](coded, net, Samples(cluster, rank), {"num_workers": 4 if cluster.sample else 0})
    weights = net.layers[2].weight.flatten().tolist() if exact else None
    return (net.ends[-1] - net.ends[WARM_UP - 1]) / cluster.steps, weights


def race(cluster: Cluster, loop: str, seed: int) -> tuple[float, float]:
    """Seconds a step, for DDP and for the hook."""
    stock, coded = (
        launch(partial(_one_rank, coded, cluster, loop, seed), cluster.ranks) for coded in (False, True)
    )
    if coded[0][1] is not None:
        torch.testing.assert_close(coded[0][1], stock[0][1], rtol=1e-6, atol=1e-6)
    return stock[0][0], median(seconds for seconds, _ in coded)


def rows(arguments: argparse.Namespace) -> Iterator[list[str]]:
    for name in arguments.clusters:
        for loop in arguments.loops:
            runs = [race(CLUSTERS[name], loop, seed) for seed in range(arguments.repeats)]
            times = [f"{1000 * median(run[at] for run in runs):.1f}" for at in (0, 1)]
            yield [name, loop, *times, spread([stock / coded for stock, coded in runs])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clusters", nargs="+", choices=CLUSTERS, default=list(CLUSTERS))
    parser.add_argument("--loops", nargs="+", choices=LOOPS, default=["steps"])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for loop, module in (("trainer", "transformers"), ("lightning", "lightning")):
        if loop in arguments.loops:
            __import__(f"torch_gradcode.integrations.{module}")  # Once, before the forks.
    print(f"{machine()}. Device time and loading time are emulated.")
    table(["Cluster", "Loop", "DDP, ms a step", "On demand, ms", "Speed-up"], rows(arguments))


if __name__ == "__main__":
    main()

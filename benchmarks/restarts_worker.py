"""The training script of restarts.py: `python restarts_worker.py CONTENDER FOLDER`. It trains until ended."""

import itertools
import logging
import os
import sys
import time
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

RANKS, SHARE, SHARE_SECONDS = 7, 64, 0.2
EPOCH_STEPS = 500
CHECKPOINT_STEPS = 50

#: After each step: its number, and the part of the global batch that it trained on.
Steps = Iterator[tuple[int, float]]


def compute(model: nn.Module, batch: Any) -> None:
    time.sleep(SHARE_SECONDS * len(batch[0]) / SHARE)
    F.cross_entropy(model(batch[0]), batch[1]).backward()


def supervised(net: nn.Module, optimizer: torch.optim.Optimizer, data: TensorDataset, folder: Path) -> Steps:
    import torch_gradcode as gradcode

    dist.init_process_group("gloo")
    model = gradcode.GradCodeDDP(net, redundancy="on_demand")
    state = model.gradcode
    loader = gradcode.CodedLoader(
        data, state, RANKS * SHARE, whole_passes=not os.environ.get("SPLIT_BATCHES")
    )
    state.track(optimizer)
    for _ in state.epochs(1_000_000):
        for step in loader.steps():
            optimizer.zero_grad()
            for batch in step:
                if (folder / f"hang-{os.getpid()}").exists():
                    time.sleep(1e6)
                compute(model, batch)
            optimizer.step()
            if state.is_main:
                (folder / f"main-{dist.get_rank()}").touch()
            if (last := state.last_step) is not None:
                yield last.step, 1 - last.error / state.code.num_partitions


def checkpointed(
    net: nn.Module, optimizer: torch.optim.Optimizer, data: TensorDataset, folder: Path
) -> Steps:
    dist.init_process_group("gloo")
    path, first = folder / "checkpoint.pt", 0
    if path.exists():
        first, weights, moments = torch.load(path)
        net.load_state_dict(weights)
        optimizer.load_state_dict(moments)
    model = nn.parallel.DistributedDataParallel(net, gradient_as_bucket_view=True)
    for step, batch in enumerate(_shard(data, dist.get_rank()), first):
        optimizer.zero_grad()
        compute(model, batch)
        optimizer.step()
        if (step + 1) % CHECKPOINT_STEPS == 0 and dist.get_rank() == 0:
            torch.save((step + 1, net.state_dict(), optimizer.state_dict()), folder / "draft.pt")
            (folder / "draft.pt").replace(path)
        yield step, 1.0


def torchft(net: nn.Module, optimizer: torch.optim.Optimizer, data: TensorDataset, _: Path) -> Steps:
    """Each rank is a replica group of its own."""
    import torchft as ft
    from torchft.checkpointing.pg_transport import PGTransport

    def load(saved: dict[str, Any]) -> None:
        net.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])

    logging.disable(logging.WARNING)
    rank, timeout = int(os.environ["RANK"]), timedelta(seconds=5)
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    group = ft.ProcessGroupGloo(timeout)
    manager = ft.Manager(
        pg=group,
        load_state_dict=load,
        state_dict=lambda: {"model": net.state_dict(), "optimizer": optimizer.state_dict()},
        min_replica_size=(RANKS + 1) // 2,
        timeout=timeout,
        rank=0,
        world_size=1,
        replica_id=str(rank),
        store_addr="127.0.0.1",
        store_port=store.port,
        hostname="127.0.0.1",
        checkpoint_transport=PGTransport(group, timeout, torch.device("cpu")),
    )
    managed = ft.Optimizer(manager, optimizer)
    for batch in _shard(data, rank):
        before = manager.current_step()
        managed.zero_grad()
        compute(net, batch)
        # Not through its DDP wrapper, whose hook in 0.2.0 raises on the survivors when a gloo peer dies.
        gradients = [parameter.grad for parameter in net.parameters()]
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        manager.allreduce(flat).wait()
        for gradient, part in zip(gradients, flat.split([each.numel() for each in gradients]), strict=True):
            gradient.copy_(part.view_as(gradient))
        managed.step()
        if manager.current_step() > before:
            yield manager.current_step() - 1, manager.num_participants() / RANKS


def _shard(data: TensorDataset, rank: int) -> Iterator[Any]:
    loader = DataLoader(data, SHARE, sampler=DistributedSampler(data, RANKS, rank, shuffle=False))
    return itertools.chain.from_iterable(itertools.repeat(loader))


def main(contender: str, folder: Path) -> None:
    rank = int(os.environ["RANK"])
    (folder / f"pid-{rank}").write_text(str(os.getpid()))
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(32, 128), nn.ReLU(), nn.Linear(128, 10))
    samples = EPOCH_STEPS * RANKS * SHARE
    data = TensorDataset(torch.randn(samples, 32), torch.randint(10, (samples,)))
    optimizer = torch.optim.SGD(net.parameters(), lr=0.01, momentum=0.9)
    train = {"supervised": supervised, "checkpointed": checkpointed, "torchft": torchft}[contender]
    with open(folder / f"steps-{rank}", "a", buffering=1) as log:
        for step, part in train(net, optimizer, data, folder):
            print(time.monotonic(), step, part, file=log)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))

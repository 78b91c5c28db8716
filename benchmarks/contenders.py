"""The ways to train that the race compares, behind one interface."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.distributed.algorithms.model_averaging.hierarchical_model_averager import HierarchicalModelAverager
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torch_gradcode as gradcode

AVERAGING_PERIOD = 8

#: Runs the forward and backward of one pass.
Compute = Callable[[nn.Module, Any], None]


class Rows(TensorDataset):
    """A `CodedLoader` takes a plain TensorDataset's rows at once. Both sides load these one by one."""


@dataclass
class PlannedJob:
    net: nn.Module
    data: Rows
    batch_size: int
    compute: Compute

    def optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.net.parameters(), lr=0.01)

    def shard(self) -> DataLoader[Any]:
        sampler: DistributedSampler[Any] = DistributedSampler(self.data, shuffle=False)
        return DataLoader(self.data, self.batch_size // dist.get_world_size(), sampler=sampler)


#: Trains, and after each step yields its error as a fraction of the batch, or None if that has no meaning.
Contender = Callable[[PlannedJob], Iterator[float | None]]


def ddp(job: PlannedJob, compress: bool = False, **options: Any) -> Iterator[float | None]:
    model, optimizer = (
        DistributedDataParallel(job.net, gradient_as_bucket_view=True, **options),
        job.optimizer(),
    )
    if compress:
        model.register_comm_hook(None, fp16_compress_hook)
    for batch in job.shard():
        optimizer.zero_grad()
        job.compute(model, batch)
        optimizer.step()
        yield 0.0


def averaging(job: PlannedJob) -> Iterator[float | None]:
    """Local steps with no gradient traffic at all, the setting that suits stragglers best."""
    averager = HierarchicalModelAverager({AVERAGING_PERIOD: dist.get_world_size()})  # type: ignore[arg-type]
    averager.step = 1  # So that each period ends with its averaging.
    optimizer = job.optimizer()
    for batch in job.shard():
        optimizer.zero_grad()
        job.compute(job.net, batch)
        optimizer.step()
        averager.average_parameters(job.net.parameters())
        yield None


def torchft(job: PlannedJob) -> Iterator[float | None]:
    """Each rank is a replica group, and the lighthouse waits 150 ms for late joiners."""
    import torchft as ft
    from torchft.checkpointing.pg_transport import PGTransport
    from torchft.coordination import LighthouseServer

    logging.disable(logging.WARNING)
    rank, quorum = dist.get_rank(), (dist.get_world_size() + 1) // 2
    port, optimizer = torch.zeros(1, dtype=torch.int64), job.optimizer()
    with contextlib.ExitStack() as stack:
        if rank == 0:
            lighthouse = LighthouseServer("127.0.0.1:0", quorum, join_timeout_ms=150, quorum_tick_ms=10)
            stack.callback(lighthouse.shutdown)
            port[0] = int(lighthouse.address().rpartition(":")[2])
        dist.broadcast(port, 0)
        store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        group = ft.ProcessGroupGloo(timedelta(seconds=20))
        manager = ft.Manager(
            pg=group,
            load_state_dict=job.net.load_state_dict,
            state_dict=job.net.state_dict,
            min_replica_size=quorum,
            rank=0,
            world_size=1,
            replica_id=str(rank),
            store_addr="127.0.0.1",
            store_port=store.port,
            lighthouse_addr=f"http://127.0.0.1:{int(port)}",
            hostname="127.0.0.1",
            init_sync=False,
            checkpoint_transport=PGTransport(group, timedelta(seconds=20), torch.device("cpu")),
        )
        stack.callback(manager.shutdown, wait=False)
        stack.callback(dist.barrier)
        model, managed = ft.DistributedDataParallel(manager, job.net), ft.Optimizer(manager, optimizer)
        dist.barrier()
        for batch in job.shard():
            managed.zero_grad()
            job.compute(model, batch)
            managed.step()
            yield 1 - manager.num_participants() / dist.get_world_size()


def coded(
    job: PlannedJob, micro: int | None = None, plain: bool = False, **options: Any
) -> Iterator[float | None]:
    """On a CodedLoader that cuts batches anew. defaults.py races the script's own DataLoader."""
    model, optimizer = gradcode.GradCodeDDP(job.net, gradient_as_bucket_view=True, **options), job.optimizer()
    state = model.gradcode
    with contextlib.closing(state):
        loader = gradcode.CodedLoader(job.data, state, job.batch_size, whole_passes=False)
        for step in ([batch] for batch in loader) if plain else loader.steps(micro):
            optimizer.zero_grad()
            for batch in step:
                job.compute(model, batch)
            optimizer.step()
            assert state.last_step is not None
            yield state.last_step.error / state.code.num_partitions

"""One script on a sharded model: with our steps, under stock HSDP, and in one process."""

import copy
from dataclasses import dataclass, field

import pytest
import supervised
import torch
import torch.distributed as dist
import torch.nn.functional as F
import toy
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torch_gradcode as gradcode

TOO_OLD = "needs FSDP2's reset_iter_state"
ACCUMULATE, BATCH, STEPS, EPOCHS = 2, 3, 4, 2


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.up, self.down = nn.LayerNorm(5), nn.Linear(5, 8), nn.Linear(8, 5)

    def forward(self, x):
        return x + self.down(self.up(self.norm(x)).tanh())


class Net(nn.Module):
    """Its shards are uneven, and the second member's of `gate` is empty."""

    def __init__(self, checkpoints=False, dtype=torch.float64):
        super().__init__()
        torch.manual_seed(0)
        self.blocks, self.gate, self.head = (
            nn.ModuleList([Block(), Block()]),
            nn.Linear(5, 1),
            nn.Linear(5, 3),
        )
        self.checkpoints = checkpoints
        self.to(dtype)

    def forward(self, x):
        for block in self.blocks:
            x = checkpoint(block, x, use_reentrant=False) if self.checkpoints else block(x)
        return self.head(x) * self.gate(x).sigmoid()


def make_mesh(device="cpu", **sizes):
    return init_device_mesh(device, tuple(sizes.values()), mesh_dim_names=tuple(sizes))


def spread(net, mesh, stock=False, **options):
    """Over the mesh's "tensor" and "shard" dimensions, and for `stock` HSDP over "replicate" too."""
    from torch.distributed.fsdp import fully_shard
    from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

    net.to(mesh.device_type)
    if "tensor" in mesh.mesh_dim_names:
        for block in net.blocks:
            parallelize_module(block, mesh["tensor"], {"up": ColwiseParallel(), "down": RowwiseParallel()})
    if "shard" in mesh.mesh_dim_names:
        for module in (*net.blocks, net):
            fully_shard(module, mesh=mesh["replicate", "shard"] if stock else mesh["shard"], **options)
    return net


def readers(mesh):
    """How many processes have batches of their own, and which of them this one is."""
    width = mesh["tensor"].size() if "tensor" in mesh.mesh_dim_names else 1
    return mesh.size() // width, dist.get_rank() // width


def loader_of(count, rank):
    generator, samples = torch.Generator().manual_seed(1), count * BATCH * ACCUMULATE * STEPS
    inputs = torch.randn(samples, 5, generator=generator, dtype=torch.float64)
    data = TensorDataset(inputs, torch.randint(3, (samples,), generator=generator), torch.arange(samples))
    return DataLoader(data, BATCH, sampler=DistributedSampler(data, count, rank))


def loss_of(net, batch):
    weight = net.head.weight
    outputs = net(batch[0].to(weight.device, weight.dtype))
    return F.cross_entropy(outputs, batch[1].to(outputs.device))


def optimizer_for(net):
    return torch.optim.AdamW(net.parameters(), lr=0.03, foreach=False)


def clip(net):
    nn.utils.clip_grad_norm_(net.parameters(), 0.3)


def whole(net):
    """A collective within a replica."""
    tensors = [
        each.full_tensor() if hasattr(each, "full_tensor") else each for each in net.state_dict().values()
    ]
    return [each.cpu() for each in tensors]


@dataclass
class Trained:
    weights: list = field(default_factory=list)
    #: For each step: its `last_step`, and the sample numbers of this member's passes.
    steps: list = field(default_factory=list)
    passes: list = field(default_factory=list)


def plain_pass(state, net, batch):
    loss_of(net, batch).backward()


def train(net, mesh, signals, name, *, run_pass=plain_pass, update=clip, stall=None, **options):
    """`stall` is a process, the step in whose first pass it stalls, and the step until whose update."""
    state = gradcode.attach(
        net, device_mesh=mesh["replicate"], **{"grace": toy.GRACE, "check_every": 1, **options}
    )
    loader, optimizer, seen = loader_of(*readers(mesh)), optimizer_for(net), Trained()
    state.track(optimizer)
    for epoch in state.epochs(EPOCHS):
        loader.sampler.set_epoch(epoch)
        for step in state.steps(loader, ACCUMULATE):
            optimizer.zero_grad()
            seen.passes.append([])
            for batch in step:
                if stall and (dist.get_rank(), step.number) == stall[:2]:
                    signals.wait(f"{name}-updated-{stall[2]}")
                seen.passes[-1].append(batch[2].tolist())
                run_pass(state, net, batch)
            update(net)
            optimizer.step()
            signals.set(f"{name}-updated-{step.number}")
            seen.steps.append(state.last_step)
            with torch.no_grad():  # It leaves the root's parameters gathered.
                loss_of(net, loader.dataset[:2])
    state.close()
    seen.weights = whole(net)
    return seen


def train_stock(net, mesh):
    loader, optimizer = loader_of(*readers(mesh)), optimizer_for(net)
    for epoch in range(EPOCHS):
        loader.sampler.set_epoch(epoch)
        for number, batch in enumerate(loader, 1):
            (loss_of(net, batch) / ACCUMULATE).backward()
            if number % ACCUMULATE == 0:
                clip(net)
                optimizer.step()
                optimizer.zero_grad()
    return whole(net)


def train_alone(count, weight_of=lambda batch: 1.0, update=clip, make=Net):
    """The weighted mean over the batches of `count` readers. Gives the parameters and each step's loss."""
    net, losses, loaders = make(), [], [loader_of(count, rank) for rank in range(count)]
    optimizer = optimizer_for(net)
    for epoch in range(EPOCHS):
        for loader in loaders:
            loader.sampler.set_epoch(epoch)
        batches = [batch for row in zip(*loaders, strict=True) for batch in row]
        for first in range(0, len(batches), count * ACCUMULATE):
            step = batches[first : first + count * ACCUMULATE]
            loss = sum(weight_of(each) * loss_of(net, each) for each in step) / sum(map(weight_of, step))
            optimizer.zero_grad()
            loss.backward()
            update(net)
            optimizer.step()
            losses.append(loss.item())
    return whole(net), losses


def assert_moved(runs, members, replica, step):
    """The replica was late in `step`, sat out the next, and like members ran its batches of that one."""
    assert replica in runs[0].steps[step].late
    for member in range(members):
        like = [each.passes[step + 1] for each in runs[member::members]]
        assert sum(len(passes) for at, passes in enumerate(like) if at != replica) == len(like) * ACCUMULATE
    for first in range(0, len(runs), members):
        assert len({tuple(map(len, each.passes)) for each in runs[first : first + members]}) == 1


# Under the supervisor.

SUPERVISED_EPOCHS = 3


def training_parts(net):
    optimizer = optimizer_for(net)
    return optimizer, torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.7), {"validation": []}


def saved_state(net, optimizer):
    from torch.distributed.checkpoint.state_dict import get_state_dict

    return dict(zip(("model", "optimizer"), get_state_dict(net, optimizer), strict=True))


def restartable(folder, faults, device="cpu", tracks_all=True, **sizes):
    """A script that saves on the first replica after each step, and on all ranks after each epoch.

    As it starts, it loads the first epoch's checkpoint if there is one, which only a new process finds.
    `faults` has what a rank does, once, as it comes to a place in a step or an epoch of that number.
    """

    def job(rank, signals):
        import torch.distributed.checkpoint as dcp

        def reach(place, number):
            if (rank, place, number) in faults and supervised.once(signals, f"fired-{rank}-{place}-{number}"):
                faults[rank, place, number](signals)

        mesh = make_mesh(device, **sizes)
        net, loader = spread(Net(), mesh), loader_of(*readers(mesh))
        state = gradcode.attach(net, device_mesh=mesh["replicate"], grace=toy.GRACE, check_every=1)
        optimizer, scheduler, history = training_parts(net)
        state.track(history, *[optimizer, scheduler] * tracks_all)
        is_first, own_group = not mesh["replicate"].get_local_rank(), mesh[list(sizes)[-1]].get_group()
        everyone = None
        if device == "cuda":  # Simulated GPUs cannot gather to one rank.
            own_group, everyone = (
                dist.new_subgroups(own_group.size(), backend="gloo")[0],
                dist.new_group(backend="gloo"),
            )
        if (folder / "epoch-0" / ".metadata").exists():
            dcp.load(saved_state(net, optimizer), checkpoint_id=folder / "epoch-0", process_group=everyone)
        for epoch in state.epochs(SUPERVISED_EPOCHS):
            loader.sampler.set_epoch(epoch)
            for step in state.steps(loader, ACCUMULATE):
                optimizer.zero_grad()
                for batch in step:
                    reach("pass", step.number)
                    loss_of(net, batch).backward()
                optimizer.step()
                if is_first:
                    reach("save", step.number)
                    path = folder / f"step-{step.number}"
                    dcp.save(saved_state(net, optimizer), checkpoint_id=path, process_group=own_group)
                with torch.no_grad():  # It leaves the root's parameters gathered.
                    loss_of(net, loader.dataset[:2])
            scheduler.step()
            with torch.no_grad():
                reach("validation", epoch)
                dist.all_reduce(loss := loss_of(net, loader.dataset[:4]))
            history["validation"].append(loss.item() / mesh.size())
            dcp.save(
                saved_state(net, optimizer), checkpoint_id=folder / f"epoch-{epoch}", process_group=everyone
            )
            reach("checkpoint", epoch)
        state.close()
        return whole(net), history

    return job


def assert_undisturbed(outcome, folder, faults, readers):
    """Every fault has fired, and every file and every rank's result is that of one process."""
    import torch.distributed.checkpoint as dcp

    values, net, loaders = outcome.succeeded(), Net(), [loader_of(readers, each) for each in range(readers)]
    assert {f"fired-{rank}-{place}-{number}" for rank, place, number in faults} <= outcome.signals
    optimizer, scheduler, history = training_parts(net)

    def compare(name):
        found = copy.deepcopy(expected := saved_state(net, optimizer))
        with pytest.warns(UserWarning, match="single process"):
            dcp.load(found, checkpoint_id=folder / name)
        assert found["optimizer"].pop("param_groups") == expected["optimizer"].pop("param_groups"), name
        assert_close(found, expected, rtol=1e-9, atol=1e-11, msg=lambda text: f"{name}: {text}")

    for epoch in range(SUPERVISED_EPOCHS):
        for loader in loaders:
            loader.sampler.set_epoch(epoch)
        rows = list(zip(*loaders, strict=True))
        for index in range(STEPS):
            optimizer.zero_grad()
            batches = [each for row in rows[index * ACCUMULATE : (index + 1) * ACCUMULATE] for each in row]
            (sum(loss_of(net, each) for each in batches) / len(batches)).backward()
            optimizer.step()
            compare(f"step-{epoch * STEPS + index}")
        scheduler.step()
        history["validation"].append(loss_of(net, loaders[0].dataset[:4]).item())
        compare(f"epoch-{epoch}")
    assert_close(values, [(whole(net), history)] * len(values), rtol=1e-9, atol=1e-11)

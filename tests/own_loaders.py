"""One script on its own loader, run under stock DDP and then with default settings, in one launch."""

import contextlib
import itertools
import random
from dataclasses import dataclass, field

import numpy as np
import patience
import torch
import toy
from random_coupled import in_batch_negatives
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset, DistributedSampler

import torch_gradcode as gradcode

#: A rank that is not held makes it, even on a busy machine.
CALM = 20.0


class Numbered(Dataset):
    """Samples with their numbers. With `noise`, each load draws from all three global generators."""

    def __init__(self, samples=96, noise=0.0, numbers=None):
        self.inputs, self.labels = toy.dataset(samples).tensors
        self.noise, self.numbers = noise, list(range(samples) if numbers is None else numbers)

    def __len__(self):
        return len(self.numbers)

    def __getitem__(self, index):
        number = torch.tensor(self.numbers)[index]
        draws = torch.rand(()).item() + random.random() + np.random.rand() if self.noise else 0.0
        return self.inputs[number] + self.noise * draws, self.labels[number], number


def dealt(data=None, batch=4, **options):
    data = Numbered() if data is None else data
    return DataLoader(data, batch, sampler=DistributedSampler(data), **options)


def coupled(model, batch):
    return in_batch_negatives(model, *batch[:2])


def seed_all(seed):
    torch.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)


def set_epoch(loader, epoch):
    for sampler in (getattr(loader, "sampler", None), getattr(loader, "batch_sampler", None)):
        if hasattr(sampler, "set_epoch"):
            sampler.set_epoch(epoch)


@dataclass
class Trained:
    #: The model's state dict.
    weights: list = field(default_factory=list)
    #: For each step: the sample numbers of this rank's passes, the late ranks, and its index and number.
    passes: list = field(default_factory=list)
    late: list = field(default_factory=list)
    places: list = field(default_factory=list)


def stock(make_loader, accumulate=1, *, net=toy.network, loss=coupled, epochs=2, after_epoch=None):
    model, seen = DistributedDataParallel(net()), Trained()
    seed_all(torch.distributed.get_rank())
    loader, optimizer = make_loader(), toy.optimizer_for(model)
    for epoch in range(epochs):
        set_epoch(loader, epoch)
        batches, size = iter(loader), len(loader)
        for first in range(0, size, accumulate):
            optimizer.zero_grad()
            count = min(accumulate, size - first)
            seen.passes.append([])
            for number, batch in enumerate(itertools.islice(batches, count), 1):
                with model.no_sync() if number < count else contextlib.nullcontext():
                    (loss(model, batch) / count).backward()
                seen.passes[-1].append(batch[2].tolist())
            optimizer.step()
        assert next(batches, None) is None
        if after_epoch:
            after_epoch(model.module, epoch)
    seen.weights = list(model.module.state_dict().values())
    return seen


def ours(
    scene,
    make_loader,
    accumulate=1,
    *,
    net=toy.network,
    loss=coupled,
    epochs=2,
    after_epoch=None,
    in_pass=lambda step: None,
    any_order=False,
    **options,
):
    """Sets the signal "updated-STEP" after each update, as `Scene.steps` does."""
    model, seen = gradcode.GradCodeDDP(net(), **{"grace": toy.GRACE, "check_every": 1, **options}), Trained()
    scene.state = state = model.gradcode
    seed_all(scene.rank)
    loader, optimizer = make_loader(), toy.optimizer_for(model)
    for epoch in range(epochs):
        set_epoch(loader, epoch)
        for step in state.steps(loader, accumulate, any_order=any_order):
            optimizer.zero_grad()
            seen.passes.append([])
            for batch in step:
                value = loss(model, batch)
                in_pass(step.number)
                value.backward()
                seen.passes[-1].append(batch[2].tolist())
            optimizer.step()
            scene.signals.set(f"updated-{step.number}")
            scene.history.append(state.last_step)
            seen.late.append(state.last_step.late)
            seen.places.append((step.index, step.number))
            assert state.last_step.error == 0
        if after_epoch:
            after_epoch(model.module, epoch)
    state.close()
    seen.weights = list(model.module.state_dict().values())
    return seen


def held(scene, rank, step, until=None):
    """An `in_pass` that keeps `rank` in that step until the others have made its update, or a later one."""
    return lambda _: scene.stall(rank, step, until)


def overrun(scene, rank, step):
    """An `in_pass` for a rank that must be waited for, and so stays away for as long as the others let it."""

    def in_pass(number):
        if (scene.rank, number) == (rank, step) and not scene.signals.is_set("overran"):
            scene.signals.set("overran")
            patience.overstay()

    return in_pass


def assert_stock(results):
    """Each rank's pair of our run and the stock one. Rank 0's buffers are the ones that DDP keeps."""
    for own, _ in results:
        toy.assert_close(own.weights, results[0][1].weights)

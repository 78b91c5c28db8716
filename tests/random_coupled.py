"""Seeded loops with whole passes, against stock DDP: losses that couple samples, skips, reads and stalls.

`python tests/random_loops.py` runs them beside its own.
"""

import contextlib
import random
import time
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
import toy
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

import torch_gradcode as gradcode

RANKS, EPOCHS, FULL_BATCHES = 3, 2, 4
LONGEST_STALL = 0.2


def in_batch_negatives(model, x, y):
    anchors, positives = model(torch.cat([x, x.roll(1, 1)])).chunk(2)
    return F.cross_entropy(anchors @ positives.T, torch.arange(len(x)))


def coupled(model, batch):
    return in_batch_negatives(model, *batch)


def as_ddp(data, batch, ranks=3, micro=None, epochs=1):
    """DDP's parameters under the `coupled` loss, computed in one process."""
    net = toy.network()
    optimizer = toy.optimizer_for(net)
    for indices in torch.arange(len(data)).split(batch) * epochs:
        optimizer.zero_grad()
        for share in indices.tensor_split(ranks):
            for piece in share.split(micro or batch):
                (coupled(net, data[piece]) * len(piece) / len(share) / ranks).backward()
        optimizer.step()
    return toy.weights_of(net)


def mixup(model, x, y):
    targets = F.one_hot(y, 3).double()
    return F.cross_entropy(model(x.lerp(x.flip(0), 0.3)), targets.lerp(targets.flip(0), 0.3))


def summed(model, x, y):
    return F.cross_entropy(model(x), y, reduction="sum") / 4


def by_position(model, x, y):
    out = model(x)
    return F.cross_entropy(out[:1], y[:1]) + out[1:].square().sum() / 8


LOSSES = {each.__name__: each for each in (in_batch_negatives, mixup, summed, by_position)}


class Script(NamedTuple):
    seed: int
    loop: str
    options: dict
    loss: str
    batch: int
    last_batch: int
    micro: int | None
    dealt: bool
    costs: bool
    workers: int
    #: Whether the loss adds a second loader's batch.
    second: bool
    #: Samples that spoil their pass, and how: "nan", or an error and then "skip" or "next".
    bad: frozenset
    how: str
    #: For (rank, step): how it reads the loader there, and for how many further steps it stalls.
    reads: dict
    stalls: dict

    @property
    def samples(self):
        return FULL_BATCHES * self.batch + self.last_batch


def draw(seed):
    dice = random.Random(f"coupled {seed}")
    loop, dealt, second = dice.choice(["plain", "steps", "steps"]), dice.random() < 0.3, dice.random() < 0.15
    options = {
        "redundancy": "on_demand" if second else dice.choice(["eager", "on_demand", "on_demand"]),
        "transport": dice.choice(["star", "collective"]),
        "check_every": dice.choice([1, 100]),
    }
    batch = dice.choice([3, 12] if dealt else [3, 12, 13])
    micro = dice.choice([None, 2, 3]) if loop == "steps" and not second else None
    bad = frozenset(() if second else dice.sample(range(4 * batch), dice.choice([0, 1, 3])))

    def somewhere(choices):
        steps = EPOCHS * (FULL_BATCHES + 1)
        return {(dice.randrange(RANKS), dice.randrange(steps)): dice.choice(choices) for _ in range(3)}

    return Script(
        *(
            seed,
            loop,
            options,
            dice.choice(sorted(LOSSES)),
            batch,
            dice.randint(1 + 2 * second, batch),
            micro,
        ),
        *(
            dealt,
            dice.random() < 0.3,
            2 * (dice.random() < 0.15),
            second,
            bad,
            dice.choice(["nan", "skip", "next"]),
        ),
        *(somewhere(["in the pass", "after", "without gradients"]), somewhere([0, 0, 1, 3])),
    )


class Files:
    def __init__(self, script, spoiled):
        self.inputs, self.labels = toy.dataset(script.samples).tensors
        self.bad, self.how = script.bad if spoiled else (), script.how

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, index):
        if index in self.bad and self.how != "nan":
            raise OSError(f"sample {index} is corrupt")
        return self.inputs[index] * (torch.nan if index in self.bad else 1), self.labels[index]


def shares_of(script, epoch):
    """For each step, each rank's samples under DDP."""
    if not script.dealt:
        return [
            [*map(torch.Tensor.tolist, batch.tensor_split(RANKS))]
            for batch in torch.arange(script.samples).split(script.batch)
        ]
    samplers = [DistributedSampler(range(script.samples), RANKS, rank) for rank in range(RANKS)]
    for sampler in samplers:
        sampler.set_epoch(epoch)
    loaders = [
        DataLoader(range(script.samples), script.batch // RANKS, sampler=each, collate_fn=list)
        for each in samplers
    ]
    return list(zip(*loaders, strict=True))


def train_stock(script, rank):
    """A pass with a bad sample gets no weight, and the others get all of it."""
    model, files = DistributedDataParallel(toy.network()), Files(script, spoiled=False)
    optimizer, left_out = toy.optimizer_for(model), []
    for epoch in range(EPOCHS):
        for shares in shares_of(script, epoch):
            size = script.micro or script.batch
            pieces = [[share[at : at + size] for at in range(0, len(share), size)] for share in shares]
            good = [[piece for piece in own if script.bad.isdisjoint(piece)] for own in pieces]
            kept = sum(
                len(piece) / len(share) for share, own in zip(shares, good, strict=True) for piece in own
            )
            left_out.append(sum(map(len, shares)) - sum(len(piece) for own in good for piece in own))
            optimizer.zero_grad()
            with model.no_sync():
                for piece in good[rank]:
                    loss = LOSSES[script.loss](model, files.inputs[piece], files.labels[piece])
                    if script.second:
                        loss = loss + summed(model, files.inputs[piece], files.labels[piece])
                    (loss * RANKS * len(piece) / len(shares[rank]) / kept).backward()
            if kept:
                (0 * model(files.inputs[:1]).sum()).backward()
                optimizer.step()
    return toy.weights_of(model), left_out


def train_coded(script, rank, signals):
    model = gradcode.GradCodeDDP(
        toy.network(),
        code=gradcode.GradientCode(np.ones((3, 3))),
        grace=0.04,
        **toy.BUCKETS,
        **script.options,
    )
    state, optimizer, history = model.gradcode, toy.optimizer_for(model), []
    stalls, reads = dict(script.stalls), dict(script.reads)

    def make_loader():
        files, options = Files(script, spoiled=True), {"whole_passes": True, "num_workers": script.workers}
        options |= {"sampler": DistributedSampler(files)} if script.dealt else {}
        options |= {"costs": np.arange(len(files)) % 5 + 1} if script.costs and not script.second else {}
        options |= {"multiprocessing_context": "fork"} if script.workers else {}
        return gradcode.CodedLoader(files, state, script.batch, **options)

    def read(where):
        if reads.get((rank, len(history))) == where:
            del reads[rank, len(history)]
            with contextlib.suppress(OSError), torch.set_grad_enabled(where != "without gradients"):
                next(iter(loader))

    def run_pass(batch):
        read("in the pass")
        loss = LOSSES[script.loss](model, *batch)
        loss = loss + summed(model, *next(others)) if script.second else loss
        further, end = stalls.pop((rank, len(history)), None), time.monotonic() + LONGEST_STALL
        while further is not None and time.monotonic() < end:
            if signals.is_set(f"coupled-{script.seed}-{len(history) + further}"):
                break
            time.sleep(0.003)
        loss.backward() if loss.isfinite() else state.skip()

    def next_batch(batches):
        """False once there is none, and None for one that was skipped."""
        while True:
            try:
                return next(batches, False)
            except OSError:
                if script.how == "skip":
                    return state.skip()

    def end_step():
        optimizer.step()
        optimizer.zero_grad()
        read("after")
        read("without gradients")
        signals.set(f"coupled-{script.seed}-{len(history)}")
        history.append(state.last_step)

    loader, other = make_loader(), make_loader()
    for epoch in range(EPOCHS):
        for each in (loader, other):
            each.sampler.set_epoch(epoch)
        others = iter(other)
        for step in loader.steps(script.micro) if script.loop == "steps" else [iter(loader)]:
            while (batch := next_batch(step)) is not False:
                if batch is not None:
                    run_pass(batch)
                if script.loop == "plain":
                    end_step()
            if script.loop == "steps":
                end_step()
    state.close()
    return toy.weights_of(model), history


def train(script, rank, signals):
    return train_stock(script, rank), train_coded(script, rank, signals)


def check(script, results):
    """Returns counts of what happened."""
    (expected, left_out), (weights, history) = results[0]
    for _, (other, steps) in results[1:]:
        toy.assert_close(other, weights, 0)
        assert steps == history
    toy.assert_close(weights, expected, 1e-9)
    assert [bool(step.skipped) for step in history] == [bool(step.error) for step in history]
    assert [bool(step.skipped) for step in history] == list(map(bool, left_out))
    if script.options["redundancy"] == "on_demand":
        assert [step.skipped for step in history] == left_out
    return Counter(
        {
            "as stock DDP": len(history),
            "as stock DDP with a piece moved": sum(bool(step.late) for step in history),
            "as stock DDP with a skip": sum(map(bool, left_out)),
        }
    )

"""Seeded training loops with stalls, each checked against one process. Those of random_coupled.py too.

python tests/random_loops.py --loops 500 --seed 0
"""

import argparse
import contextlib
import random
import time
from collections import Counter
from typing import NamedTuple

import numpy as np
import random_coupled
import scenes
import torch
import torch.nn.functional as F
import toy
from ranks import run
from torch import nn
from torch.utils.data import TensorDataset

import torch_gradcode as gradcode

RANKS, BATCH, EPOCHS = 3, 12, 2
LOOPS_A_LAUNCH = 20
LONGEST_STALL = 0.25  # Seconds. It ends sooner if the others go on, which a job that must wait cannot.


class Script(NamedTuple):
    seed: int
    loop: str
    options: dict
    full_copies: bool
    last_batch: int
    micro: int | None
    window: int
    no_sync: bool
    set_to_none: bool
    #: The share of labels that are ignored; None if the loss is a mean over samples.
    ignored: float | None
    unused: bool
    buffers: bool
    scaler: bool
    second_gradient: bool
    talks: bool
    #: For (rank, update): how many further updates the others make meanwhile, and where it stalls.
    stalls: dict


def draw(seed):
    dice = random.Random(seed)

    def chance(probability=0.5):
        return dice.random() < probability

    window = dice.choice([1, 1, 2, 3])
    options = {
        "redundancy": dice.choice(["eager", "on_demand", "on_demand"]),
        "transport": dice.choice(["star", "collective"]),
        "strict": chance(0.2),
        "max_backlog": dice.choice([None, None, 1]),
        "rejoin": True,
        "check_every": dice.choice([1, 100]),
    }
    stalls = {
        (dice.randrange(RANKS), dice.randrange(12 // window)): (
            dice.choice([0, 0, 1, 3]),
            dice.choice(["before", "forward", "backward"]),
        )
        for _ in range(dice.randint(1, 3))
    }
    return Script(
        *(seed, dice.choice(["plain", "steps"]), options, chance(), dice.choice([BATCH, 7, 2, 1])),
        *(dice.choice([None, 2, 3]), window, chance(), chance(0.7), dice.choice([None, None, 0.3, 0.9])),
        *(chance(), chance(), chance(0.3), window == 1 and chance(), chance(0.1), stalls),
    )


class Network(nn.Module):
    def __init__(self, script):
        super().__init__()
        self.body = toy.network()
        self.rare = nn.Linear(6, 3).double() if script.unused else None
        self.norm = nn.BatchNorm1d(6, affine=False).double() if script.buffers else None

    def forward(self, x):
        if self.norm is not None and self.training:
            self.norm(x)  # Its output depends on the pass, so only its statistics are used.
        out, chosen = self.body(x), x[:, :1] > 1.3
        return out + chosen * self.rare(x) if self.rare is not None and chosen.any() else out


def data_for(script):
    inputs, labels = toy.dataset(5 * BATCH + script.last_batch).tensors
    draws = torch.rand(len(labels), generator=torch.Generator().manual_seed(script.seed))
    return TensorDataset(inputs, labels.masked_fill(draws < (script.ignored or 0), -100))


def batches_for(script):
    return scenes.batches(data_for(script), BATCH) * EPOCHS


def optimizer_for(net):
    """Without momentum, each update can be checked by itself. The decay tells no gradient from a zero."""
    return torch.optim.SGD(net.parameters(), lr=0.1, weight_decay=0.1)


def train(script, rank, signals, after_update=lambda number: None):
    """For each update: the parameters after it, its decided steps, and whether this rank was stale."""
    net = Network(script)
    code = gradcode.GradientCode(np.ones((3, 3))) if script.full_copies else gradcode.make_code("pairs", 3)
    model = gradcode.GradCodeDDP(
        net, code=code, grace=0.04, find_unused_parameters=script.unused, **toy.BUCKETS, **script.options
    )
    state, optimizer = model.gradcode, optimizer_for(net)
    scaler = torch.amp.GradScaler("cpu", init_scale=4, growth_interval=3, enabled=script.scaler)
    state.track(optimizer, scaler)
    loader = gradcode.CodedLoader(data_for(script), state, BATCH)
    updates, steps, stalls = [], [], dict(script.stalls)

    def stall(place):
        further, where = stalls.get((rank, len(updates)), (0, None))
        if where == place:
            del stalls[rank, len(updates)]
            end = time.monotonic() + LONGEST_STALL
            while time.monotonic() < end and not signals.is_set(f"{script.seed}-{len(updates) + further}"):
                time.sleep(0.003)

    def gradient(step, synchronise):
        stall("before")
        with contextlib.nullcontext() if synchronise else model.no_sync():
            for x, y in step:
                loss = toy.loss_of(model, (x, y))
                stall("forward")
                if script.talks:
                    torch.distributed.all_reduce(loss.detach().clone())
                if script.ignored is not None:
                    state.weigh((y != -100).sum())
                with net.body[0].weight.register_hook(lambda _: stall("backward")):
                    scaler.scale(loss / script.window).backward()
        if synchronise or script.loop == "steps":
            steps.append(state.last_step)

    for _ in state.epochs(EPOCHS):
        for index, step in enumerate(toy.steps_of(loader, script.loop, script.micro)):
            if script.loop == "steps" or not script.no_sync:
                index = state.last_step.step + 1 if state.last_step else 0  # This one outlives a restart.
            closes = (index + 1) % script.window == 0
            gradient(step, closes or not script.no_sync)
            if script.second_gradient:
                with toy.displaced(net, 0.5 / scaler.get_scale()):
                    optimizer.zero_grad(script.set_to_none)
                    gradient(step, True)
            if closes:
                scaler.step(optimizer)
                scaler.update()
                optimizer.zero_grad(script.set_to_none)
                signals.set(f"{script.seed}-{len(updates)}")
                after_update(len(updates))
                updates.append((toy.weights_of(net), steps.copy(), state.stale))
                steps.clear()
    state.close()
    return updates, net.state_dict()


def one_update(script, net, batches):
    """In one process. Gradients that are zeroed in place live on in `net`, as they do on the ranks."""
    optimizer = optimizer_for(net)
    if script.ignored is not None and script.no_sync and script.loop == "plain":
        # One step, whose things are counted together.
        batches = [[torch.cat(each) for each in zip(*batches, strict=True)]] * len(batches)

    def gradient():
        for x, y in batches:
            loss = F.cross_entropy(net(x), y, reduction="sum") / (y != -100).sum().clamp(min=1)
            (loss / script.window).backward()

    gradient()
    if script.second_gradient:
        with toy.displaced(net, 0.5):
            optimizer.zero_grad(script.set_to_none)
            gradient()
    optimizer.step()
    optimizer.zero_grad(script.set_to_none)


def assert_identical(finals):
    for final in finals[1:]:
        torch.testing.assert_close(final, finals[0], rtol=0, atol=0)


def check(script, results):
    """Returns counts of what happened."""
    assert_identical([final for _, final in results])
    net, batches, seen = Network(script).eval(), batches_for(script), Counter()
    assert all(len(updates) == len(batches) // script.window for updates, _ in results)
    # A gradient that is zeroed in place remembers whether an inexact step had used its parameter.
    doubtful = False
    for number, views in enumerate(zip(*(updates for updates, _ in results), strict=True)):
        weights, steps, _ = next(view for view in views if not view[2])
        one_update(script, net, batches[number * script.window : (number + 1) * script.window])
        exact = all(step.error < 1e-9 for step in steps)
        doubtful |= not exact and script.unused and not script.set_to_none
        compared = slice(-2 if doubtful else None)
        if exact:
            toy.assert_close(weights[compared], toy.weights_of(net)[compared], 1e-9)
        seen["exact" if exact else "inexact"] += 1
        seen["exact with a rank late"] += exact and any(step.late for step in steps)
        seen["with a rank stale"] += any(view[2] for view in views)
        for parameter, weight in zip(net.parameters(), weights, strict=True):
            parameter.data.copy_(weight)
    return seen


def try_loops(seeds, coupled=False):
    """Run and check. Returns how many updates there were of each kind."""
    kind = (
        (random_coupled.draw, random_coupled.train, random_coupled.check) if coupled else (draw, train, check)
    )
    scripts, seen = list(map(kind[0], seeds)), Counter()

    def job(rank, signals):
        return [print(script, flush=True) or kind[1](script, rank, signals) for script in scripts]

    for script, *results in zip(scripts, *run(job, RANKS, limit=5 * len(scripts)), strict=True):
        try:
            seen += kind[2](script, results)
        except AssertionError as error:
            raise AssertionError(f"{script}\n{error}") from error
    return seen


def seeds_from_command(description, loops):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--loops", type=int, default=loops)
    parser.add_argument("--seed", type=int, default=0, help="of the first loop; the next has one more")
    given = parser.parse_args()
    torch.set_num_threads(1)
    return range(given.seed, given.seed + given.loops)


if __name__ == "__main__":
    wanted, total = seeds_from_command(__doc__, 500), Counter()
    for first in range(0, len(wanted), LOOPS_A_LAUNCH):
        for coupled in (False, True):
            total += try_loops(wanted[first : first + LOOPS_A_LAUNCH], coupled)
    print(f"{len(wanted)} loops of each kind ended with identical replicas. Updates: {dict(total)}")

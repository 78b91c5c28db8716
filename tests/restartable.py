"""A small script for supervised ranks, and its replay in one process."""

from dataclasses import dataclass, field
from typing import NamedTuple

import patience
import torch
import toy
from supervised import life, once

import torch_gradcode as gradcode

EPOCHS = 6
STEPS = EPOCHS * toy.STEPS


class Sample(NamedTuple):
    inputs: torch.Tensor
    label: torch.Tensor


@dataclass
class Seen:
    """What a rank's last process saw."""

    weights: list = field(default_factory=list)
    #: `last_step` after each step that it applied, and the steps in which its own gradient counted.
    applied: list = field(default_factory=list)
    counted: list = field(default_factory=list)
    extra: list = field(default_factory=list)


def parts(net):
    optimizer = toy.optimizer_for(net)
    return optimizer, torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.8)


def on_route(route):
    """Options for "shared" memory, the star over "links", or the "collective"."""
    if route == "links":
        toy.over_links()
    return {"transport": "collective" if route == "collective" else "star"}


def next_step(state):
    return 0 if state.last_step is None else state.last_step.step + 1


def script(
    rank,
    signals,
    loop="steps",
    *,
    in_pass=None,
    after_step=None,
    after_epoch=None,
    before=None,
    await_ranks=(),
    epochs=EPOCHS,
    device="cpu",
    net=None,
    data=None,
    loader_options=None,
    **options,
):
    """Steps are slow until each of `await_ranks` has computed again, so that the job does not end first."""
    net = (net or toy.network()).to(device)
    model = gradcode.GradCodeDDP(
        net, **toy.BUCKETS, **{"redundancy": "on_demand", "check_every": 2, **options}
    )
    state, seen = model.gradcode, Seen()
    # `replay` takes the mean over samples, which DDP's whole batches give only if they are of one size.
    loader_options = {"whole_passes": False, **(loader_options or {})}
    loader = gradcode.CodedLoader(data or toy.dataset(), state, toy.BATCH, **loader_options)
    optimizer, scheduler = parts(net)
    state.track(optimizer, scheduler)
    everything = {
        "model": net,
        "optimizer": optimizer,
        "scheduler": scheduler,
        "state": state,
        "loader": loader,
    }
    if before:
        before(everything)
    for epoch in range(loader.epoch, epochs):
        for step in toy.steps_of(loader, loop):
            optimizer.zero_grad()
            for batch in step:
                loss = toy.loss_of(model, [tensor.to(device) for tensor in batch])
                if in_pass:
                    in_pass(next_step(state))
                loss.backward()
            optimizer.step()
            assert not state.stale
            seen.applied.append(info := state.last_step)
            signals.set(f"decided-{info.step}")
            if rank not in info.late:
                seen.counted.append(info.step)
                if life():
                    signals.set(f"back-{rank}")
            if after_step:
                after_step(info.step, everything)
            _linger(signals, rank, await_ranks)
        scheduler.step()
        if after_epoch:
            seen.extra.append(after_epoch(epoch, everything))
    state.close()
    seen.weights = [weight.cpu() for weight in toy.weights_of(net)]
    return seen


def _linger(signals, rank, awaited):
    """Give a rank on its way back all the time that it can use before the next step."""

    def is_away(other):
        return other != rank and signals.is_set(f"dead-{other}") and not signals.is_set(f"back-{other}")

    patience.idle(0.4, unless=lambda: not any(map(is_away, awaited)))


def kill_at(signals, rank, plan):
    """An `in_pass` or `after_step` that kills the ranks `plan[step]` once, at that step or their next."""

    def fire(step, *_):
        for due, victims in plan.items():
            if step >= due and rank in victims and once(signals, f"killed-{rank}-{due}"):
                signals.set(f"dead-{rank}")
                signals.die()

    return fire


def replay(epochs=EPOCHS, net=None, weigh=None, order=None):
    """`weigh(step)` gives the weight of each partition."""
    net, data = net or toy.network(), toy.dataset()
    optimizer, scheduler = parts(net)
    for epoch in range(epochs):
        for index, indices in enumerate(
            (order(epoch) if order else torch.arange(len(data))).split(toy.BATCH)
        ):
            weights = weigh(epoch * toy.STEPS + index) if weigh else [1.0]
            optimizer.zero_grad()
            for weight, part in zip(weights, indices.tensor_split(len(weights)), strict=True):
                (toy.loss_of(net, data[part]) * weight * len(part) / len(indices)).backward()
            optimizer.step()
        scheduler.step()
    return toy.weights_of(net)


def assert_identical(runs):
    """Bit for bit. Each process applied its steps in order, and all agree on what those were."""
    known = {}
    for run in runs:
        steps = [info.step for info in run.applied]
        assert steps == sorted(set(steps))
        assert all(known.setdefault(info.step, info) == info for info in run.applied)
        assert all(torch.equal(a, b) for a, b in zip(run.weights, runs[0].weights, strict=True))
    return known


def assert_exact(runs, tolerance=1e-10, **job):
    assert all(info.error < 1e-9 for info in assert_identical(runs).values())
    toy.assert_close(runs[0].weights, replay(**job), tolerance)

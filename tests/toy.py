"""A small training job with scheduled stragglers, and its replay in one process."""

import contextlib
import time
from dataclasses import dataclass, field

import numpy as np
import patience
import torch
import torch.nn.functional as F
from ranks import until
from torch import nn
from torch.utils.data import TensorDataset

import torch_gradcode as gradcode
from torch_gradcode.exchange import network as exchange
from torch_gradcode.exchange import stopwatch

SAMPLES, BATCH = 167, 38  # Uneven partitions, and a last batch of 15.
STEPS = 5  # In an epoch.
GRACE = patience.GRACE
BUCKETS = {"bucket_cap_mb": 0.001}  # Small enough that DDP makes several.
DEFAULTS = {}  # Options that a rank may set for all of its training.
MODES = [(redundancy, loop) for redundancy in ("eager", "on_demand") for loop in ("plain", "steps")]
#: For a test of threads and sockets. How the two choices combine in the rules is left to the simulation.
TWO_MODES = [("eager", "plain"), ("on_demand", "steps")]


def dataset(samples=SAMPLES):
    generator = torch.Generator().manual_seed(1)
    inputs = torch.randn(samples, 6, generator=generator, dtype=torch.float64)
    return TensorDataset(inputs, torch.randint(3, (samples,), generator=generator))


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 3)).double()


def optimizer_for(net):
    return torch.optim.SGD(net.parameters(), lr=0.1, momentum=0.9)


def loss_of(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1])


def taking(seconds_a_sample, spend=time.sleep):
    """A loss that takes its time: really, or with a `Clock`'s `spend`."""

    def loss(model, batch):
        spend(seconds_a_sample * len(batch[0]))
        return loss_of(model, batch)

    return loss


def steps_of(loader, loop, micro=None):
    """Either loop as steps of passes."""
    return loader.steps(micro) if loop == "steps" else ([batch] for batch in loader)


def weights_of(net):
    return [parameter.detach().clone() for parameter in net.parameters()]


@dataclass
class Run:
    """What one rank saw."""

    weights: list = field(default_factory=list)
    #: `last_step` after each step, and the sizes of that step's passes.
    history: list = field(default_factory=list)
    passes: list = field(default_factory=list)
    stale: list = field(default_factory=list)
    matrix: np.ndarray = None

    @property
    def late(self):
        return [info.late for info in self.history]


def hold(signals, rank, plan):
    """An `in_pass` that keeps the ranks `plan[step]` in their pass until the step is decided."""

    def in_pass(step, number):
        if rank in plan.get(step, ()):
            signals.wait(f"decided-{step}")

    return in_pass


def over_links():
    """Make this rank's payloads go over the links, as between hosts, and not through shared memory."""
    exchange.new_segment = lambda *_: None


class Clock:
    """From now on, this rank reports the times that its passes `spend`, however busy the machine is."""

    def __init__(self):
        self._now = 0.0
        stopwatch.time = self

    def monotonic(self):
        return self._now

    def spend(self, seconds):
        self._now += seconds


def hear_decisions(signals, state):
    """Wait for the decisions that other ranks have applied: their signal can outrun rank 0's message."""
    own = state._open_model().participant
    until(lambda: own.stopped or not signals.is_set(f"decided-{own.step + len(own.decisions)}"), "a decision")


def train(
    signals,
    loop="plain",
    *,
    epochs=2,
    micro=None,
    net=None,
    data=None,
    batch=BATCH,
    loss=loss_of,
    in_pass=None,
    after_step=None,
    track=False,
    close=True,
    loader_options=None,
    wrap=None,
    **options,
):
    """Train on this rank. Sets the signal "decided-STEP" once it has applied a step.

    Unless the options say otherwise, it runs the paper's scheme. own_loaders.py is for the defaults.
    """
    net, options = net or network(), {"redundancy": "eager", **DEFAULTS, **options}
    options = {"rejoin": track, **options}
    model, state = wrap(net) if wrap else (m := gradcode.GradCodeDDP(net, **BUCKETS, **options), m.gradcode)
    # `replay` takes the mean over samples, which DDP's whole batches give only if they are of one size.
    loader_options = {"whole_passes": False, **(loader_options or {})}
    loader = gradcode.CodedLoader(dataset() if data is None else data, state, batch, **loader_options)
    optimizer = optimizer_for(net)
    if track:
        state.track(optimizer)
    seen = Run(matrix=state.code.matrix)
    for _ in range(epochs):
        for step in steps_of(loader, loop, micro):
            number, sizes = len(seen.history), []
            optimizer.zero_grad()
            for samples in step:
                value = loss(model, samples)
                if in_pass:
                    in_pass(number, len(sizes))
                    hear_decisions(signals, state)
                sizes.append(len(samples[0]))
                value.backward()
            optimizer.step()
            seen.history.append(state.last_step)
            seen.passes.append(sizes)
            seen.stale.append(state.stale)
            signals.set(f"decided-{number}")
            if after_step:
                after_step(number, state)
    seen.weights = weights_of(net)
    if close:
        state.close()
    return seen


def partition_weights(matrix, late, unbiased=False):
    """How often each partition counts, and the error, by least squares."""
    on_time = np.delete(matrix, list(late), axis=1)
    weights = on_time @ np.linalg.lstsq(on_time, np.ones(len(matrix)), rcond=None)[0]
    return weights / weights.mean() if unbiased else weights, float(((weights - 1) ** 2).sum())


def replay(steps, weigh=None, *, net=None, data=None, batch=BATCH, loss=loss_of, order=None):
    """Train in one process. `weigh(step)` gives the weight of each partition; without it, plain SGD."""
    net, data = network() if net is None else net, dataset() if data is None else data
    optimizer, length = optimizer_for(net), -(-len(data) // batch)
    for step in range(steps):
        epoch, index = divmod(step, length)
        indices = (order(epoch) if order else torch.arange(len(data)))[index * batch : (index + 1) * batch]
        weights = weigh(step) if weigh else [1.0]
        optimizer.zero_grad()
        for weight, part in zip(weights, indices.tensor_split(len(weights)), strict=True):
            if len(part):
                (loss(net, data[part]) * weight * len(part) / len(indices)).backward()
        optimizer.step()
    return weights_of(net)


def assert_identical(runs):
    """Bit for bit, and with the same record of every step."""
    for other in runs[1:]:
        assert other.history == runs[0].history
        assert all(torch.equal(a, b) for a, b in zip(other.weights, runs[0].weights, strict=True))


def assert_close(actual, expected, tolerance=1e-10):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def assert_exact(runs, tolerance=1e-10, **job):
    """The ranks agree, and equal one process that saw no stragglers."""
    assert_identical(runs)
    assert all(info.error < 1e-9 for info in runs[0].history)
    assert_close(runs[0].weights, replay(len(runs[0].history), **job), tolerance)


def assert_replays(runs, unbiased=False, tolerance=1e-10, **job):
    """The ranks agree, and equal the least-squares replay of their masks."""
    assert_identical(runs)
    first = runs[0]
    solved = [partition_weights(first.matrix, late, unbiased) for late in first.late]
    assert np.allclose([info.error for info in first.history], [error for _, error in solved])
    assert_close(first.weights, replay(len(solved), lambda step: solved[step][0], **job), tolerance)


def assert_right(runs, redundancy, loop, **job):
    """For three ranks with at most one late: the most that the mode promises."""
    if redundancy == "eager":
        assert_replays(runs, **job)
    elif loop == "steps":
        assert_exact(runs, **job)
    else:
        assert_identical(runs)


def trio(redundancy="eager", **options):
    """Options for three ranks, of which at most one is ever late."""
    return {
        "code": gradcode.make_code("pairs", 3),
        "redundancy": redundancy,
        "quorum": 2,
        "grace": GRACE,
        **options,
    }


@contextlib.contextmanager
def displaced(net, distance):
    """SAM's move: along the gradient, and exactly back."""
    saved = weights_of(net)
    with torch.no_grad():
        for parameter in net.parameters():
            if parameter.grad is not None:
                parameter.add_(parameter.grad, alpha=distance)
    yield
    with torch.no_grad():
        for parameter, old in zip(net.parameters(), saved, strict=True):
            parameter.copy_(old)

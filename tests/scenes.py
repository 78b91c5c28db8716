"""Several short jobs in one launch of three ranks, written as a user's scripts are."""

import contextlib
import logging
import random

import numpy as np
import pytest
import torch
import toy
from ranks import Signals, run

import torch_gradcode as gradcode

TRANSPORTS = ("star", "collective")
#: With a rank late, these are still exact. The plain loop on demand is not.
EXACT_MODES = [("eager", "plain"), ("eager", "steps"), ("on_demand", "steps")]


class Scene:
    """One rank's part in one job."""

    def __init__(self, rank, signals):
        self.rank, self.signals = rank, signals
        #: `last_step` after each update, and what the package has warned of.
        self.history, self.warnings = [], []
        self.state = None

    def wrap(self, net, redundancy="on_demand", **options):
        """Every rank holds every sample, so any one result is enough."""
        code = gradcode.GradientCode(np.ones((3, 3)))
        options = {"code": code, "grace": 0.05, "check_every": 1, **toy.BUCKETS, **options}
        model = gradcode.GradCodeDDP(net, redundancy=redundancy, **options)
        self.state = model.gradcode
        return model

    def loader(self, data=None, batch=toy.BATCH, **options):
        return gradcode.CodedLoader(toy.dataset() if data is None else data, self.state, batch, **options)

    def steps(self, loop, micro=None, *, data=None, batch=toy.BATCH, epochs=1, **options):
        """Either loop as steps of passes. Closes the state at the end."""
        loader = self.loader(data, batch, **options)
        for _ in range(epochs):
            for step in toy.steps_of(loader, loop, micro):
                yield step
                self.signals.set(f"updated-{len(self.history)}")
                self.history.append(self.state.last_step)
        self.state.close()

    def at(self, rank, update):
        return (self.rank, len(self.history)) == (rank, update)

    def stall(self, rank, update, until=None):
        """Hold `rank` here in that update, until the others have made it, or update `until`."""
        if self.at(rank, update):
            self.signals.wait(f"updated-{update if until is None else until}")

    def meet(self, update):
        """Go on in that update only when all ranks have come here."""
        if len(self.history) == update:
            self.signals.meet(f"within-{update}")

    def was_late(self, rank):
        return any(rank in info.late for info in self.history)


def play(script, cases, run=run):
    """`script(scene, *case)` for each case in turn. Gives each case's three results."""

    def job(rank, signals):
        results = []
        for number, case in enumerate(cases):
            print("case", case, flush=True)
            (folder := signals.folder / str(number)).mkdir(exist_ok=True)
            scene = Scene(rank, Signals(folder))
            with _collecting(scene.warnings):
                results.append(script(scene, *case))
        return results

    return list(zip(*run(job, 3), strict=True))


def half_of(cases, transport):
    """Each case falls to one of the transports, whatever its place in the list."""
    return random.Random(0).sample(cases, len(cases))[TRANSPORTS.index(transport) :: 2]


def assert_all_equal(results, expected, tolerance=1e-10):
    """The ranks agree bit for bit, and are close to `expected`."""
    for other in results[1:]:
        toy.assert_close(other, results[0], tolerance=0)
    toy.assert_close(results[0], expected, tolerance)


def batches(data=None, batch=toy.BATCH):
    """The global batches, for one process."""
    data = toy.dataset() if data is None else data
    return [data[at : at + batch] for at in range(0, len(data), batch)]


@contextlib.contextmanager
def _collecting(messages):
    handler, logger = logging.Handler(logging.WARNING), logging.getLogger("torch_gradcode")
    handler.emit = lambda record: print(record.getMessage()) or messages.append(record.getMessage())
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def run_out_of_memory(*_):
    raise torch.OutOfMemoryError("pretend")


def fail(model, batch, where):
    """A pass that raises. In the backward, the later layers' buckets have left by then."""
    net = model.module
    traps = {
        "forward": lambda: net[2].register_forward_hook(run_out_of_memory),
        "loss": lambda: model.register_forward_hook(run_out_of_memory),
        "backward": lambda: net[0].weight.register_hook(run_out_of_memory),
    }
    with traps[where](), pytest.raises(torch.OutOfMemoryError):
        (3 * toy.loss_of(model, batch)).backward()

"""A usual script for GPUs, on its own DataLoader, through every kind of fault, against one process."""

import logging
import os
import signal
from functools import partial
from logging.handlers import BufferingHandler

import gpus
import patience
import pytest
import supervised
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torch_gradcode as gradcode

pytestmark = pytest.mark.gpu
RANKS, BATCH, WIDTH = 4, 8, 32
#: The rank that stalls has a sample that overflows, in that very step. A `GradScaler` must skip it on all.
STALLED, STALL = 1, 3
FROZEN, FREEZE = 2, 6
DEAD, DEATH = 3, 13
IMPATIENT = {"quorum": 2, "grace": patience.GRACE, "bucket_cap_mb": 0.004}
KINDS = ["bfloat16", "float16 with GradScaler", "compiled", "compiled with CUDA graphs", "graphed callables"]


class Net(nn.Module):
    """Dynamo would compile nothing of a bare `Sequential`."""

    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(3))

    def forward(self, x):
        for layer in self.layers:
            x = F.gelu(layer(x))
        return x


class Script:
    """All that the ranks and the one process have in common."""

    def __init__(self, kind, turns, ranks=RANKS):
        self.kind, self.ranks, self.scales = kind, ranks, "GradScaler" in kind
        torch.manual_seed(0)
        self.net = Net()
        inputs = torch.randn(turns * ranks * BATCH, WIDTH)
        self.data = TensorDataset(inputs, inputs.roll(1, 1).relu())
        if self.scales:
            inputs[STALL * ranks * BATCH + STALLED] = 1e6
        self.optimizer = torch.optim.SGD(self.net.cuda().parameters(), lr=0.1, momentum=0.5)
        self.scaler = torch.amp.GradScaler(init_scale=256, growth_interval=5, enabled=self.scales)

    def autocast(self):
        return torch.autocast("cuda", torch.float16 if self.scales else torch.bfloat16, cache_enabled=False)

    def speed_up(self, model):
        graphs = "graphs" in self.kind
        if self.kind == "graphed callables":
            with self.autocast():
                torch.cuda.make_graphed_callables(self.net, (self.data[:BATCH][0].cuda(),))
        elif "compiled" in self.kind and gpus.hardware:
            os.environ["TORCHINDUCTOR_COMPILE_THREADS"] = "1"
            model.compile(mode="reduce-overhead" if graphs else None)
        elif "compiled" in self.kind:
            # The same graph trees, without Inductor's kernels, which need a real GPU.
            model.compile(backend="cudagraphs" if graphs else "aot_eager")

    def warm_up(self):
        """So that no rank is late for compiling. Graph trees capture in the next pass, which is watched."""
        self.speed_up(self.net)
        self.backward(self.net, self.data[:BATCH])
        self.optimizer.zero_grad()
        return self

    def loader(self, rank):
        sampler = DistributedSampler(self.data, self.ranks, rank, shuffle=False)
        return DataLoader(self.data, BATCH, sampler=sampler, pin_memory=True)

    def backward(self, model, batch):
        with self.autocast():
            loss = F.mse_loss(model(batch[0].cuda()).float(), batch[1].cuda())
        self.scaler.scale(loss).backward()

    def update(self):
        self.scaler.step(self.optimizer)
        self.scaler.update()
        self.optimizer.zero_grad()

    def wrap(self, **options):
        model = gradcode.GradCodeDDP(self.net, **options)
        model.gradcode.track(self.optimizer, self.scaler)
        return model, model.gradcode

    def result(self):
        if gpus.simulated:
            assert bool(gpus.counters()["graph_replays"]) == ("graph" in self.kind)
        assert bool(torch._dynamo.utils.counters["stats"]["unique_graphs"]) == ("compiled" in self.kind)
        if "CUDA graphs" in self.kind:
            from torch._inductor.cudagraph_trees import get_manager

            assert list(get_manager(gpus.device().index, create_if_none_exists=False).get_roots())
        return nn.utils.parameters_to_vector(self.net.parameters()).detach().cpu(), self.scaler.get_scale()


def alone(kind, steps, ranks, accumulate, lost=None):
    """Plain torch in one process, without graphs. It leaves out the batch whose number is `lost`."""
    # Inductor's fused kernels round differently.
    plain = (
        kind if "GradScaler" in kind else "compiled" if "compiled" in kind and gpus.hardware else "bfloat16"
    )
    script = Script(plain, steps * accumulate, ranks)
    script.speed_up(script.net)
    batches = (batch for turn in zip(*map(script.loader, range(ranks)), strict=True) for batch in turn)
    for number, batch in enumerate(batches):
        if number != lost:
            script.backward(script.net, batch)
        if (number + 1) % (ranks * accumulate) == 0:
            for parameter in script.net.parameters():
                parameter.grad /= ranks * accumulate
            script.update()
    return script.result()


def assert_as_one_process(results, kind, steps, ranks=RANKS, accumulate=1):
    """Half precision has no fixed tolerance, so the yardstick is what a single lost batch would do."""
    train, last = partial(alone, kind, steps, ranks, accumulate), steps * ranks * accumulate - 1
    (weights, scale), (spoilt, _) = gpus.run(lambda *_: (train(), train(last)), 1, limit=30)[0]
    assert all(torch.equal(own, results[0][0]) and own_scale == scale for own, own_scale in results)
    assert (results[0][0] - weights).norm() < 0.2 * (spoilt - weights).norm()
    if "GradScaler" in kind:
        assert scale == 256 / 2 * 2 ** ((steps - STALL // accumulate - 1) // 5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_stall_a_freeze_a_return_and_a_death(kind):
    steps = 16

    def job(rank, signals):
        script = Script(kind, steps).warm_up()
        signals.meet("ready")
        (model, state), late = script.wrap(**IMPATIENT), []
        for number, step in enumerate(state.steps(script.loader(rank))):
            for batch in step:
                if (rank, number) == (STALLED, STALL):
                    signals.wait(f"applied-{STALL}-0")
                script.backward(model, batch)
            script.update()
            late.append(state.last_step.late)
            signals.set(f"applied-{number}-{rank}")
            if (rank, number) == (0, FREEZE + 1):
                signals.thaw(FROZEN)
            if number < DEATH and number not in (FREEZE, FREEZE + 1):
                signals.meet(f"applied-{number}")
            if number == FREEZE - 1:
                signals.freeze(FROZEN) if rank == FROZEN else signals.wait_frozen(FROZEN)
            if (rank, number) == (DEAD, DEATH - 1):
                signals.die()
        state.close()
        return script.result(), late

    ended = gpus.launch(job, RANKS, limit=30)
    output = "\n".join(each.output for each in ended)
    assert [each.exit_code for each in ended] == [0, 0, 0, -signal.SIGKILL], output
    results, (late, *_) = zip(*(each.value for each in ended[:DEAD]), strict=True)
    assert STALLED in late[STALL] and FROZEN in late[FREEZE] and DEAD in late[DEATH], late
    assert_as_one_process(results, kind, steps)


@pytest.mark.parametrize("loop", ["only the wrapper", "steps"])
@pytest.mark.parametrize("kind", [KINDS[1], KINDS[3], KINDS[4]])
def test_the_defaults_with_first_passes_that_compile_and_capture_while_they_are_watched(kind, loop):
    steps, ranks, accumulate = 6, 2, 2 if loop == "steps" else 1

    def job(rank, signals):
        logging.getLogger("torch_gradcode").addHandler(log := BufferingHandler(100))
        script = Script(kind, steps * accumulate, ranks)
        script.speed_up(script.net) if kind == "graphed callables" else None  # Before wrapping, as for DDP.
        (model, state), loader = script.wrap(), script.loader(rank)
        script.speed_up(model) if "compiled" in kind else None
        for step in state.steps(loader, accumulate) if loop == "steps" else ([each] for each in loader):
            for batch in step:
                script.backward(model, batch)
            script.update()
        state.close()
        return script.result(), [each.getMessage() for each in log.buffer]

    results, said = zip(*gpus.run(job, ranks, limit=30), strict=True)
    assert not [each for each in said[0] if "every rank runs its own batches" in each]
    assert_as_one_process(results, kind, steps, ranks, accumulate)


@pytest.mark.skipif(torch.__version__ < "2.8", reason="restarts need torch 2.8")
@pytest.mark.parametrize("kind", [KINDS[1], KINDS[3]])
def test_a_restart(kind):
    steps = 40

    def job(rank, signals):
        script = Script(kind, steps).warm_up()
        model, state = script.wrap(**IMPATIENT)
        for step in state.steps(script.loader(rank)):
            for batch in step:
                script.backward(model, batch)
            script.update()
            if state.stale:
                continue
            if (rank, state.last_step.step) == (DEAD, STALL + 2) and supervised.once(signals, "killed"):
                signals.die()
            if supervised.life() and rank not in state.last_step.late:
                signals.set("back")
            # Or the job might end before the rank computes again.
            patience.idle(0.2, unless=lambda: signals.is_set("back") or not signals.is_set("killed"))
        state.close()
        return script.result()

    start = partial(gpus._server.start, variables=gpus.environment())
    outcome = supervised.launch(job, RANKS, backend="nccl", start=start, prepare=gpus._take_gpu, limit=30)
    assert_as_one_process(outcome.succeeded(), kind, steps)
    assert outcome.lives == [1, 1, 1, 2] and "back" in outcome.signals, outcome.output

"""Models and DDP options that hooks get wrong, each with a late rank and against one process."""

import copy
import io
import os

import pytest
import torch
import torch.nn.functional as F
import toy
from ranks import run, start_with_libraries
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

import torch_gradcode as gradcode

MODES = pytest.mark.parametrize(("redundancy", "loop"), toy.MODES)
PLAN = {0: {1}, 1: {1}, 2: {1}, 6: {0}}  # DDP's own collectives come in the first three steps.


def all_reduce():
    toy.DEFAULTS["transport"] = "collective"


# Over links and in an all-reduce, buckets leave during the backward.
PATHS = pytest.mark.parametrize(
    ("redundancy", "loop", "before"),
    [
        ("eager", "plain", None),
        ("on_demand", "plain", None),
        ("eager", "steps", toy.over_links),
        ("on_demand", "steps", all_reduce),
    ],
)


class Zoo(nn.Module):
    """channels_last, tied, frozen, fp32 beside fp64, complex, scalar, and checkpointed."""

    def __init__(self, reentrant=False):
        super().__init__()
        torch.manual_seed(0)
        self.reentrant = reentrant
        self.frozen = nn.Linear(6, 18).double().requires_grad_(False)
        self.conv = nn.Conv2d(2, 6, 3).double().to(memory_format=torch.channels_last)
        self.first, self.second, self.inner = (nn.Linear(6, 6).double() for _ in range(3))
        self.second.weight = self.first.weight
        self.phase = nn.Parameter(torch.randn(6, dtype=torch.complex128))
        self.gain = nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
        self.head = nn.Linear(6, 3)

    def forward(self, x):
        x = self.conv(self.frozen(x).view(-1, 2, 3, 3)).flatten(1)
        x = checkpoint(self.inner, self.second(self.first(x).tanh()), use_reentrant=self.reentrant)
        return self.head((x * self.phase.conj()).abs().mul(self.gain).float())


class Experts(nn.Module):
    """One expert serves only sample 0 of the data, and one serves nobody."""

    def __init__(self):
        super().__init__()
        self.body, self.marker = toy.network(), toy.dataset()[0][0][0].item()
        self.rare, self.never = nn.Linear(6, 3).double(), nn.Linear(6, 3).double()

    def forward(self, x):
        chosen = x[:, :1] == self.marker
        return self.body(x) + chosen * self.rare(x) if chosen.any() else self.body(x)


def normed():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Linear(8, 3)).double()


def with_late_ranks(make, redundancy, loop, before=None, **options):
    def job(rank, signals):
        if before:
            before()
        held = toy.hold(signals, rank, PLAN if redundancy == "eager" else {0: {1}})
        # The models are seeded alike, and old versions of gloo cannot broadcast complex parameters.
        # torch 2.6 has no init_sync=False.
        torch.nn.parallel.distributed._sync_module_states = lambda **_: None
        return toy.train(signals, loop, net=make(), in_pass=held, **toy.trio(redundancy, **options))

    runs = run(job, 3)
    assert 1 in runs[0].late[0]
    return runs


@PATHS
def test_unusual_parameters(redundancy, loop, before):
    runs = with_late_ranks(Zoo, redundancy, loop, before)
    toy.assert_right(runs, redundancy, loop, net=Zoo(), tolerance=1e-4)


@pytest.mark.parametrize("loop", ["plain", "steps"])
@pytest.mark.parametrize("option", ["static_graph", "gradient_as_bucket_view"])
def test_ddp_options_wait_for_nobody(option, loop):
    def make():
        return Zoo(reentrant=True)

    # With bucket views, a send still in flight must not see the next backward.
    runs = with_late_ranks(make, "eager", loop, toy.over_links, **{option: True})
    toy.assert_replays(runs, net=make(), tolerance=1e-4)


@PATHS
def test_a_parameter_that_only_other_ranks_use(redundancy, loop, before):
    def job(rank, signals):
        if before:
            before()
        net, used = Experts(), []

        def after_step(step, state):
            used.append((net.rare.weight.grad is not None, net.never.weight.grad is not None))

        # Rank 2 does not hold sample 0, but sees it in a discarded pass.
        held = toy.hold(signals, rank, {1: {2}, 2: {2}})
        options = toy.trio(redundancy, find_unused_parameters=True)
        return toy.train(
            signals, loop, epochs=1, net=net, in_pass=held, after_step=after_step, **options
        ), used

    runs, used = zip(*run(job, 3), strict=True)
    assert used == ([(True, False)] + [(False, False)] * 4,) * 3
    toy.assert_right(runs, redundancy, loop, net=Experts())
    assert runs[0].late[1] == (2,)


@MODES
def test_batch_norm_follows_an_on_time_rank_and_rank_0_can_validate_alone(redundancy, loop):
    def job(rank, signals):
        net, trail = normed(), []
        model = gradcode.GradCodeDDP(net, **toy.trio(redundancy))

        def in_pass(step, number):
            if (rank, step) == (0, 1):
                signals.wait("decided-6")

        def after_step(step, state):
            if rank < 2:  # As under DDP, a rank gets the shared buffers with its next forward.
                model.eval()(toy.dataset().tensors[0])
                torch.save(model.train().state_dict(), io.BytesIO())
            trail.append(copy.deepcopy(net[1].state_dict()))

        # The last batch has two samples: fewer than there are ranks.
        options = {"data": toy.dataset(4 * toy.BATCH + 2), "wrap": lambda _: (model, model.gradcode)}
        return toy.train(signals, loop, net=net, in_pass=in_pass, after_step=after_step, **options), trail

    runs, trails = zip(*run(job, 3), strict=True)
    toy.assert_identical(runs)
    toy.assert_close(trails[0], trails[1], tolerance=0)
    assert [int(each["num_batches_tracked"]) for each in trails[0]][:4] == [1, 2, 3, 4]
    assert runs[0].late[1:4] == [(0,)] * 3


def test_discarded_passes_leave_local_batch_norm_alone():
    def job(rank, signals):
        net = normed()

        def in_pass(step, number):
            if (rank, step) == (1, 0):
                signals.wait("decided-9")

        signals.meet("ready")
        toy.train(signals, net=net, in_pass=in_pass, **toy.trio(broadcast_buffers=False))
        return int(net[1].num_batches_tracked)

    counts = run(job, 3)
    assert counts[0] == 10 and counts[1] <= 1


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_near_its_maximum_does_not_overflow(dtype):
    big = torch.finfo(dtype).max * 0.9

    def job(rank, signals):
        net = nn.Linear(1, 1, bias=False).to(dtype)
        model = gradcode.GradCodeDDP(net, code="pg", grace=None)
        for (x,) in gradcode.CodedLoader(TensorDataset(torch.ones(28, 1, dtype=dtype)), model.gradcode, 28):
            model(x).backward(torch.full_like(x, big / len(x)))
        return net.weight.grad.item()

    assert run(job) == [pytest.approx(big, rel=0.02)] * 7


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_compressed_payloads_keep_the_replicas_identical(dtype):
    runs = with_late_ranks(Zoo, "on_demand", "steps", payload_dtype=dtype)
    toy.assert_exact(runs, net=Zoo(), tolerance=5e-2)
    exact = toy.replay(10, net=Zoo())
    assert (runs[0].weights[-2] - exact[-2]).abs().max() > 1e-5


def test_copies_hold_no_threads_and_evaluate():
    def job(rank, signals):
        net = normed()
        model = gradcode.GradCodeDDP(net, grace=None)
        toy.train(signals, epochs=1, net=net, wrap=lambda _: (model, model.gradcode), close=False)
        if rank == 0:
            torch.save(model, file := io.BytesIO())
            x = toy.dataset().tensors[0]
            for twin in (copy.deepcopy(model), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
                with torch.no_grad():
                    assert torch.equal(twin.eval()(x), model.eval()(x))
                assert twin.gradcode.code == model.gradcode.code
                with pytest.raises(RuntimeError, match="is a copy"):
                    gradcode.CodedLoader(toy.dataset(), twin.gradcode, 8)
        return toy.train(signals, epochs=1, net=net.train(), wrap=lambda _: (model, model.gradcode))

    toy.assert_identical(run(job, 2))


def resnet():
    """Narrow, since most processors are slow at convolutions in bfloat16."""
    from torchvision.models.resnet import BasicBlock

    torch.manual_seed(0)
    stem = (nn.Conv2d(3, 8, 3, stride=2, bias=False), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(2))
    return nn.Sequential(*stem, BasicBlock(8, 8), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 3))


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.embed = nn.Embedding(11, 16)
        self.layer = nn.TransformerEncoderLayer(16, 2, 32, dropout=0, batch_first=True)
        self.head = nn.Linear(16, 3)

    def forward(self, tokens):
        return self.head(self.layer(self.embed(tokens)).mean(1))


COMPILER = os.environ.get("TEST_COMPILER", "aot_eager")  # "inductor" takes minutes on a CPU.


@pytest.mark.libraries
@pytest.mark.parametrize("make", [resnet, Transformer])
def test_real_models_under_autocast_and_compile(make):
    if make is resnet:
        pytest.importorskip("torchvision")
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(8, 3, 32, 32, generator=generator) if make is resnet else torch.randint(11, (8, 5))
    data = TensorDataset(inputs, torch.arange(8) % 3)

    def loss(model, batch):
        with torch.autocast("cpu", torch.bfloat16):
            return F.cross_entropy(model(batch[0]), batch[1])

    def job(rank, signals):
        def wrap(net):
            model = gradcode.GradCodeDDP(net, redundancy="eager", grace=0.05)
            return torch.compile(model, backend=COMPILER), model.gradcode

        held = toy.hold(signals, rank, {1: {1}})
        options = {"data": data, "batch": 8, "loss": loss, "wrap": wrap, "in_pass": held}
        return toy.train(signals, epochs=3, net=make(), loader_options={"catch_up": False}, **options)

    # Each of two ranks holds the whole batch, so BatchNorm sees what one process does.
    runs = run(job, 2, start=start_with_libraries)
    toy.assert_identical(runs)
    assert 1 in runs[0].late[1]
    # A compiler that fuses operations rounds bfloat16 elsewhere, which three steps of ResNet amplify.
    alone = make() if COMPILER == "aot_eager" else torch.compile(make(), backend=COMPILER)
    start, expected = toy.weights_of(make()), toy.replay(3, net=alone, data=data, batch=8, loss=loss)
    moved, wanted = (
        torch.cat([(a - b).flatten() for a, b in zip(w, start, strict=True)])
        for w in (runs[0].weights, expected)
    )
    assert F.cosine_similarity(moved, wanted, dim=0) > 0.9

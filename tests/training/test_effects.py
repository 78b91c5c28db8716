"""Passes that do more than give a gradient: their batches stay at home, and only theirs do."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
import toy
from own_loaders import CALM, assert_stock, coupled, dealt, held, ours, overrun, stock
from ranks import run, start_with_libraries
from scenes import TRANSPORTS, assert_all_equal, play
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils.parametrizations import spectral_norm
from torch.utils.checkpoint import checkpoint

import torch_gradcode as gradcode
from torch_gradcode.torch_internals.dispatch import CAN_OBSERVE


class Model(nn.Module):
    """Its forward does `before(self, x)` first, which gives a factor for the output."""

    def __init__(self, before):
        super().__init__()
        self.body, self.before = toy.network(), before
        self.calls, self.heat, self.length, self.ready = 0, torch.ones(()), 0, False
        self.temperature, self.usage, self.scale = 1.0, np.ones(2), None
        self.seen, self.visits, self.schedule = {"calls": 0}, [0], SimpleNamespace(calls=0)
        self.history = []
        self.register_buffer("queue", torch.zeros(6).double())

    def forward(self, x, hidden=0):
        factor = self.before(self, x)
        return self.body(x) * (1 if factor is None else factor) + hidden


def count(model, _):
    model.calls += 1
    return 1 + 0.01 * model.calls


def count_within(model, _):
    model.seen["calls"] += 1
    model.visits[0] += 1
    model.schedule.calls += 1
    return 1 + 0.01 * (model.seen["calls"] + model.visits[0] + model.schedule.calls)


def cool(model, _):
    model.heat = model.heat * 0.99
    return model.heat


def anneal(model, _):
    model.temperature = np.maximum(model.temperature * np.exp(-0.01), 0.5)
    return model.temperature


def tally(model, _):
    model.usage[0] += 0.01
    return model.usage[0]


def average(model, x):
    size = x.abs().mean().item()
    model.scale = size if model.scale is None else 0.9 * model.scale + 0.1 * size
    return model.scale


def cool_on_the_host(model, _):
    model.heat = torch.tensor(model.heat.item() * 0.99)
    return model.heat


def enqueue(model, x):
    model.queue.lerp_(x.mean(0), 0.5)
    return 1 + model.queue.sum().clone()


def clamp(model, _):
    model.body[0].weight.data.clamp_(-0.42, 0.42)  # Its first values lie within.


def assign(model, _):
    model.body[0].weight.data = model.body[0].weight.data.clamp(-0.42, 0.42)


def take_notes(model, x):
    model.ready, model.length = True, len(x)
    if CAN_OBSERVE:
        model.heat = model.seen["mean"] = x.mean().detach()
    model.history.append(x.mean().item())
    if not hasattr(model, "table"):
        model.table = torch.arange(3.0).cos()
    return model.table


def carrying(through):
    def make():
        kept = {}

        def loss(model, batch):
            hidden = kept.get("hidden", torch.zeros(1, 3))
            output = model(batch[0], hidden) if through == "input" else model(batch[0]) - hidden
            kept["hidden"] = output.detach() if through == "input" else output.detach().mean(0).clone()
            return nn.functional.cross_entropy(output, batch[1])

        return loss

    return make


def metering():
    sums, mask = torch.zeros(2).double(), torch.ones(1, 3)

    def loss(model, batch):
        value = nn.functional.cross_entropy(model(batch[0], mask), batch[1])
        sums.add_(value.detach())
        return value

    return loss


def normed():
    net = toy.network()
    spectral_norm(net[2])
    return net


def plain():
    return Model(lambda *_: None)


#: The model, the loss, and what the warning names.
EFFECTS = {
    "count": (lambda: Model(count), lambda: coupled, "changes calls"),
    "containers": (lambda: Model(count_within), lambda: coupled, "schedule.calls, seen.calls, visits.0"),
    "tensor": (lambda: Model(cool), lambda: coupled, "changes heat"),
    "numpy number": (lambda: Model(anneal), lambda: coupled, "changes temperature"),
    "numpy array": (lambda: Model(tally), lambda: coupled, "changes usage"),
    "average from None": (lambda: Model(average), lambda: coupled, "changes scale"),
    "item": (lambda: Model(cool_on_the_host), lambda: coupled, "changes heat"),
    "buffer": (lambda: Model(enqueue), lambda: coupled, "changes queue"),
    "spectral norm": (normed, lambda: coupled, "_u"),
    "assignment": (lambda: Model(assign), lambda: coupled, "parameter body.0.weight"),
    "hidden state": (plain, carrying("input"), "carried over"),
}
if CAN_OBSERVE:
    EFFECTS["clamp"] = (lambda: Model(clamp), lambda: coupled, "parameter body.0.weight")
    EFFECTS["baseline"] = (plain, carrying("loss"), "carried over")


@pytest.mark.parametrize(("transport", "accumulate"), [("star", 1), ("collective", 2)])
def test_a_pass_with_effects_keeps_every_batch_at_home_and_is_named(transport, accumulate):
    def script(scene, kind, step):
        net, loss, named = EFFECTS[kind]
        options = {
            "in_pass": overrun(scene, 2, step),
            "grace": 0.01,
            "transport": transport,
            "check_every": None,
        }
        result = ours(scene, dealt, accumulate, net=net, loss=loss(), **options)
        assert scene.signals.is_set("overran") and not any(result.late)
        assert sum(named in each for each in scene.warnings) == (scene.rank == 0)
        return result, stock(dealt, accumulate, net=net, loss=loss())

    cases = [(kind, number % 3) for number, kind in enumerate(EFFECTS)]
    for results in play(script, cases):
        assert_stock(results)


def test_a_parameter_that_ddp_ignores_learns_from_its_own_ranks_batches():
    def net():
        model = toy.network()
        DistributedDataParallel._set_params_and_buffers_to_ignore_for_model(model, ["4.bias"])
        return model

    def script(scene, accumulate):
        result = ours(scene, dealt, accumulate, net=net, in_pass=overrun(scene, 2, 3), grace=0.01)
        toy.assert_close(result.weights, stock(dealt, accumulate, net=net).weights)
        assert scene.signals.is_set("overran")
        assert sum("4.bias" in each for each in scene.warnings) == (scene.rank == 0)

    play(script, [(1,), (3,)])


@pytest.mark.skipif(not CAN_OBSERVE, reason="this torch's operators cannot be followed")
def test_a_parameter_outside_the_model_learns_from_its_own_ranks_batches():
    def train(run, kind, *arguments, **options):
        scale, optimizer_for = kind(torch.ones(3).double().requires_grad_()), toy.optimizer_for

        def with_scale(model):
            (optimizer := optimizer_for(model)).add_param_group({"params": [scale]})
            return optimizer

        def loss(model, batch):
            return nn.functional.cross_entropy(model(batch[0]) * scale, batch[1])

        with mock.patch.object(toy, "optimizer_for", with_scale):
            return [*run(*arguments, loss=loss, **options).weights, scale.detach()]

    def script(scene, accumulate, kind):
        result = train(ours, kind, scene, dealt, accumulate, in_pass=overrun(scene, 2, 3), grace=0.01)
        toy.assert_close(result, train(stock, kind, dealt, accumulate))
        assert scene.signals.is_set("overran") and not result[-1].equal(torch.ones(3).double())
        assert sum("shape [3] outside the wrapped" in each for each in scene.warnings) == (scene.rank == 0)

    play(script, [(1, nn.Parameter), (3, nn.Parameter), (3, lambda tensor: tensor)])


def test_tensors_that_get_a_gradient_within_one_pass_are_no_parameters():
    teacher = toy.network()

    def loss(model, batch):
        total, x = torch.tensor(0.0, requires_grad=True), batch[0].clone().requires_grad_()
        with torch.no_grad():
            target = teacher(x)
        return total + (checkpoint(torch.tanh, model(x), use_reentrant=True) - target).square().mean()

    def script(scene):
        result = ours(scene, dealt, loss=loss, in_pass=held(scene, 2, 3))
        toy.assert_close(result.weights, stock(dealt, loss=loss).weights)
        assert 2 in result.late[3]

    play(script, [()])


def test_meters_caches_notes_and_running_statistics_are_no_effects():
    def batch_norm():
        return nn.Sequential(nn.BatchNorm1d(6, momentum=None).double(), toy.network())

    def script(scene, net, loss):
        result = ours(scene, dealt, 2, net=net, loss=loss(), in_pass=held(scene, 2, 1, until=2))
        assert 2 in result.late[1] and not any("function of its batch" in each for each in scene.warnings)
        return result, stock(dealt, 2, net=net, loss=loss())

    cases = [(lambda: Model(take_notes), lambda: coupled), (plain, metering), (batch_norm, lambda: coupled)]
    for results in play(script, cases):
        assert_stock(results)


def test_a_compiled_model_is_still_compiled_and_its_hidden_state_is_noticed():
    def script(scene, loss):
        graphs = []

        def net():
            torch.compiler.reset()
            model = plain()
            model.compile(backend=lambda graph, _: graphs.append(graph) or graph)
            return model

        result = ours(scene, dealt, net=net, loss=loss(), in_pass=overrun(scene, 1, 3), grace=CALM)
        assert 1 <= len(graphs) <= 2
        said = any("carried over" in each for each in scene.warnings)
        assert said == (scene.rank == 0 and loss is not metering)
        return result, stock(dealt, net=plain, loss=loss())

    for results in play(script, [(metering,), (carrying("input"),)]):
        assert_stock(results)


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_the_rule_holds_for_a_coded_loader_and_a_code_too(transport):
    def script(scene, redundancy, loop):
        model = scene.wrap(net := Model(count), redundancy, transport=transport, grace=0.01)
        optimizer, stall = toy.optimizer_for(model), overrun(scene, 0, 2)
        for step in scene.steps(loop, batch=36, data=toy.dataset(180), whole_passes=redundancy != "eager"):
            optimizer.zero_grad()
            for batch in step:
                stall(len(scene.history))
                toy.loss_of(model, batch).backward()
            optimizer.step()
        assert net.calls == 5 and not scene.was_late(0) and scene.signals.is_set("overran")
        return toy.weights_of(net)

    for results in play(script, toy.MODES):
        assert_all_equal(results, toy.replay(5, net=Model(count), data=toy.dataset(180), batch=36))


@pytest.mark.libraries
@pytest.mark.parametrize("transport", TRANSPORTS)
def test_torchmetrics_count_each_sample_once_while_batches_move(transport):
    pytest.importorskip("torchmetrics")

    def script(scene):
        import torchmetrics

        def net():
            model.metrics = nn.ModuleList([torchmetrics.SumMetric(), torchmetrics.CatMetric()])
            return model

        def loss(wrapped, batch):
            model.metrics[0].update(len(batch[2]))
            model.metrics[1](batch[2].float())
            return coupled(wrapped, batch)

        model = plain()
        result = ours(
            scene,
            dealt,
            2,
            net=net,
            loss=loss,
            epochs=1,
            in_pass=held(scene, 1, 1, until=2),
            transport=transport,
        )
        assert 1 in result.late[1]
        return model.metrics[0].compute().item(), sorted(model.metrics[1].compute().tolist())

    (results,) = play(script, [()], lambda job, ranks: run(job, ranks, start=start_with_libraries))
    assert results == ((96, list(range(96))),) * 3


# Buffers.


class Routed(nn.Module):
    """The script sums each rank's `tokens` after a step, and rank 0 alone sets the `temperature`."""

    def __init__(self, counts):
        super().__init__()
        self.body, self.counts = nn.Sequential(nn.BatchNorm1d(6).double(), toy.network()), counts
        self.register_buffer("tokens", torch.zeros(3).double())
        self.register_buffer("temperature", torch.ones(()).double())

    def forward(self, x):
        output = self.body(x)
        self.tokens += output.argmax(1).bincount(minlength=3) * self.counts
        return output / self.temperature.clone()


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_buffers_are_rank_0s_at_the_next_forward_and_each_ranks_own_until_then(transport):
    def train(scene, loop, counts, validates):
        net, trail = Routed(counts), []
        model = (
            DistributedDataParallel(net)
            if loop is None
            else gradcode.GradCodeDDP(net, transport=transport, grace=toy.GRACE)
        )
        optimizer, loader = toy.optimizer_for(net), dealt()
        if loop == "coded":
            loader = gradcode.CodedLoader(loader.dataset, model.gradcode, 12, sampler=loader.sampler)
        for epoch in range(2):
            loader.sampler.set_epoch(epoch)
            for step in model.gradcode.steps(loader) if loop == "steps" else ([batch] for batch in loader):
                optimizer.zero_grad()
                for batch in step:
                    coupled(model, batch).backward()
                optimizer.step()
                trail.append([buffer.clone() for buffer in net.buffers()])
                if counts:
                    torch.distributed.all_reduce(net.tokens)
                if scene.rank == 0 and len(trail) % 8 in (0, 3):
                    overrun(scene, 0, 3)(len(trail))
                    net.temperature.data.mul_(2)
            if validates:
                with torch.no_grad():
                    trail.append(model.eval()(loader.dataset.inputs))
                model.train()
                net.temperature += epoch + scene.rank
        if loop is not None:
            model.gradcode.close()
        return toy.weights_of(net), trail

    def script(scene, loop, counts, validates):
        toy.assert_close(train(scene, loop, counts, validates), train(scene, None, counts, validates))
        return scene.signals.is_set("overran")

    cases = [
        ("steps", 0, False),
        ("steps", 1, False),
        ("coded", 1, True),
        ("wrapper", 1, False),
        ("steps", 0, True),
    ]
    assert play(script, cases) == [(True,) * 3] * len(cases)


def test_a_buffer_that_a_late_rank_0_edits_alone_stops_the_job_and_one_that_all_edit_does_not():
    def script(scene, alone):
        model = gradcode.GradCodeDDP(net := Routed(0), grace=toy.GRACE)
        try:
            for step in model.gradcode.steps(dealt()):
                for batch in step:
                    scene.stall(0, 2, until=5)
                    coupled(model, batch).backward()
                scene.signals.set(f"updated-{step.number}")
                scene.history.append(model.gradcode.last_step)
                if step.number == 3 and (scene.rank == 0 or not alone):
                    net.temperature.fill_(2)
            assert scene.was_late(0)
            return net.temperature.item()
        except gradcode.GradCodeError as error:
            return str(error)
        finally:
            model.gradcode.close()

    alike, alone = play(script, [(False,), (True,)])
    assert alike == (2, 2, 2) and "on rank 0 alone before step 4" in alone[0]

"""Losses that are no mean over samples, and meters."""

import contextlib
import itertools

import pytest
import torch
import torch.nn.functional as F
import toy
from ranks import run
from scenes import EXACT_MODES, TRANSPORTS, assert_all_equal, batches, play
from torch.utils.data import DataLoader, TensorDataset

import torch_gradcode as gradcode

CLASS_WEIGHTS = torch.tensor([0.1, 1.0, 7.0], dtype=torch.float64)


def tokens():
    """Most are ignored, and in the first 20 sequences all are, so that some passes have a NaN loss."""
    generator = torch.Generator().manual_seed(2)
    inputs = torch.randn(toy.SAMPLES, 4, 6, generator=generator, dtype=torch.float64)
    labels = torch.randint(-3, 3, (toy.SAMPLES, 4), generator=generator)
    labels[:20] = -1
    return TensorDataset(inputs, labels.masked_fill(labels < 0, -100))


def loss_and_count(model, x, y):
    loss = F.cross_entropy(model(x).flatten(0, 1), y.flatten(), weight=CLASS_WEIGHTS)
    return loss, CLASS_WEIGHTS[y[y != -100]].sum()


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_tokens_with_class_weights_equal_one_process(transport):
    def script(scene, redundancy, loop, micro):
        can_stall = (redundancy, loop) in EXACT_MODES
        model = scene.wrap(toy.network(), redundancy, transport=transport, strict=not can_stall)
        optimizer = toy.optimizer_for(model)
        for step in scene.steps(loop, micro, data=tokens()):
            optimizer.zero_grad()
            for batch in step:
                loss, count = loss_and_count(model, *batch)
                if can_stall:
                    scene.stall(1, 1, until=2)
                scene.state.weigh(count)
                scene.state.record(loss=loss)
                loss.backward()
            optimizer.step()
        assert scene.was_late(1) or not can_stall
        return toy.weights_of(model), [info.metrics["loss"] for info in scene.history]

    net, losses = toy.network(), []
    optimizer = toy.optimizer_for(net)
    for batch in batches(tokens()):
        optimizer.zero_grad()
        (loss := loss_and_count(net, *batch)[0]).backward()
        losses.append(loss.item())
        optimizer.step()
    cases = [(*mode, None) for mode in toy.MODES] + [("eager", "steps", 5), ("on_demand", "steps", 5)]
    for results in play(script, cases):
        assert_all_equal(results, (toy.weights_of(net), losses))


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_accumulated_batches(transport):
    """Under `no_sync()`, the plain loop's batches are one step. Otherwise each has its own mean."""
    data = tokens()
    data.tensors[1][2 * toy.BATCH : 3 * toy.BATCH] = -100

    def script(scene, loop, no_sync):
        model = scene.wrap(toy.network(), transport=transport, grace=None)
        for number, step in enumerate(scene.steps(loop, data=data)):
            with model.no_sync() if no_sync and number < 4 else contextlib.nullcontext():
                for batch in step:
                    loss, count = loss_and_count(model, *batch)
                    scene.state.weigh(count)
                    (loss / 5).backward()
        return [parameter.grad for parameter in model.parameters()]

    net = toy.network()
    parameters = list(net.parameters())
    together = torch.autograd.grad(loss_and_count(net, *data.tensors)[0], parameters)
    means = [loss for loss, count in (loss_and_count(net, *batch) for batch in batches(data)) if count]
    apart = torch.autograd.grad(sum(means) / 5, parameters)
    cases = list(itertools.product(("plain", "steps"), (True, False)))
    for case, results in zip(cases, play(script, cases), strict=True):
        assert_all_equal(results, list(together if case == ("plain", True) else apart))


def test_half_precision_holds_large_counts():
    def script(scene, transport):
        model = scene.wrap(torch.nn.Linear(6, 1, bias=False).half(), transport=transport, grace=None)
        for step in scene.steps("steps", 4, data=torch.full((24, 6), 1000.0).half(), batch=24):
            for x in step:
                scene.state.weigh(1e6 * (scene.rank + 1))
                model(x * 0 + 1).float().mean().mul(1000).backward()
        return model.module.weight.grad

    for results in play(script, [(each,) for each in TRANSPORTS]):
        assert_all_equal(results, torch.full((1, 6), 1000.0).half(), 2e-3)


def test_mistakes_name_their_remedy():
    def script(scene, loop, mistake, message):
        model = scene.wrap(toy.network(), grace=None)
        for bad in (-1, float("nan"), float("inf"), torch.ones(2), "many", None):
            with pytest.raises(ValueError, match="one finite number"):
                scene.state.weigh(bad)
        with pytest.raises(RuntimeError, match=message):
            for step in scene.steps(loop, 5):
                for number, batch in enumerate(step):
                    if {"one pass": number == 0, "one rank": scene.rank == 1}.get(mistake):
                        scene.state.weigh(3)
                    toy.loss_of(model, batch).backward()
                    if mistake == "late":
                        scene.state.weigh(3)
        with contextlib.suppress(gradcode.GradCodeError):
            scene.state.close()

    cases = [
        ("steps", "late", r"before backward\(\)"),
        ("plain", "late", "between taking a batch and its backward"),
        ("steps", "one pass", "in some passes of a step, and not in others"),
        ("plain", "one rank", "rank 1 called state.weigh"),
    ]
    assert len(play(script, cases)) == len(cases)


def test_a_meter_that_skips_discarded_passes_sees_each_sample_once():
    def script(scene, loop):
        model, seen, skipped = scene.wrap(toy.network(), **toy.trio("on_demand")), [], 0
        data = TensorDataset(*toy.dataset().tensors, torch.arange(toy.SAMPLES))
        assert not scene.state.discarded
        for step in scene.steps(loop, data=data):
            for batch in step:
                if scene.at(2, 1):
                    scene.stall(2, 1, until=2)
                    toy.until(lambda: scene.state.discarded, "the decision")
                toy.loss_of(model, batch).backward()
                skipped += scene.state.discarded
                seen += [] if scene.state.discarded else batch[2].tolist()
        return seen, skipped, sum(info.error for info in scene.history)

    for results in play(script, [("plain",), ("steps",)]):
        seen = [index for each, _, _ in results for index in each]
        lost = results[0][2] * toy.BATCH / 3  # In the plain loop, by the surprise.
        assert len(set(seen)) == len(seen) == pytest.approx(toy.SAMPLES - lost, abs=0.9)
        assert results[2][1]


@pytest.mark.parametrize("set_to_none", [True, False])
def test_a_weighed_accumulation_onto_a_decided_gradient_is_refused(set_to_none):
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network(), redundancy="on_demand", grace=None)
        for number, (x, y) in enumerate(gradcode.CodedLoader(tokens(), model.gradcode, 24)):
            if number in (0, 2):
                model.zero_grad(set_to_none)
            with contextlib.nullcontext() if number % 2 else model.no_sync():
                loss, count = loss_and_count(model, x, y)
                model.gradcode.weigh(count)
                try:
                    loss.backward()
                except RuntimeError as error:
                    return number, "all batches of an update but the last" in str(error)

    assert run(job, 2) == [(4, True)] * 2


def test_a_new_gradient_at_the_address_of_the_decided_one_is_not_taken_for_it():
    """An allocator does this by chance, when a snapshot is loaded or a loop makes its own zeros."""

    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network(), redundancy="on_demand", grace=None)
        for number, (x, y) in enumerate(gradcode.CodedLoader(tokens(), model.gradcode, 42)):
            for parameter in model.parameters() if number == 2 else ():
                memory, version = parameter.grad.numpy(), parameter.grad._version
                memory[...] = 0
                parameter.grad = torch.from_numpy(memory)
                for _ in range(version):
                    parameter.grad.zero_()
            with contextlib.nullcontext() if number % 2 else model.no_sync():
                loss, count = loss_and_count(model, x, y)
                model.gradcode.weigh(count)
                (loss / 2).backward()
        return [parameter.grad for parameter in model.parameters()]

    loss, _ = loss_and_count(net := toy.network(), *tokens()[84:])
    assert_all_equal(run(job, 2), list(torch.autograd.grad(loss, list(net.parameters()))))


def test_a_recorded_tensor_counts_as_it_was_although_the_script_then_changes_it():
    def script(scene):
        model = gradcode.GradCodeDDP(net := toy.network())
        state, gaps = model.gradcode, []
        for step, whole in zip(
            state.steps(DataLoader(toy.dataset(48), 4), 2), batches(toy.dataset(48), 8), strict=True
        ):
            model.zero_grad()
            for batch in step:
                state.record(task=(loss := toy.loss_of(model, batch)))
                loss += 5 + net[0].weight.square().sum()
                loss.backward()
            gaps.append(state.last_step.metrics["task"] - toy.loss_of(net, whole).item())
        state.close()
        return gaps

    assert play(script, [()])[0] == (pytest.approx([0] * 6),) * 3

"""One rank leaves a pass out: by `state.skip()`, after the dataset's error, or by mistake."""

import contextlib
import itertools

import pytest
import torch
import torch.nn.functional as F
import toy
from ranks import launch
from scenes import TRANSPORTS, assert_all_equal, fail, half_of, play
from torch import nn
from torch.utils.data import TensorDataset

import torch_gradcode as gradcode

BATCH, STEPS = 12, 4


def numbered(ignored=False):
    inputs, labels = toy.dataset(BATCH * STEPS).tensors
    numbers = torch.arange(len(labels))
    return TensorDataset(inputs, labels.masked_fill((numbers % 5 == 0) & ignored, -100), numbers)


def without(left_out, data, batch=BATCH):
    net = toy.network()
    optimizer = toy.optimizer_for(net)
    for numbers in torch.arange(len(data)).split(batch):
        optimizer.zero_grad()
        if kept := [number for number in numbers.tolist() if number not in left_out]:
            toy.loss_of(net, data[kept]).backward()
        optimizer.step()
    return toy.weights_of(net)


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_skipped_pass_is_left_out_of_the_mean_and_reported(transport):
    def script(scene, loop, weighed, bad, when):
        model, left_out = scene.wrap(toy.network(), grace=None, transport=transport), []
        optimizer = toy.optimizer_for(model)
        for step in scene.steps(loop, 2, data=numbered(weighed), batch=BATCH):
            optimizer.zero_grad()
            for x, y, numbers in step:
                if bad not in numbers or when != "before the forward":
                    loss = F.cross_entropy(model(x), y)
                    scene.state.weigh((y != -100).sum()) if weighed else None
                    scene.state.record(bad=float(bad in numbers))
                if bad not in numbers:
                    loss.backward()
                    continue
                if when == "after a failed backward":
                    fail(model, (x, y), "backward")
                scene.state.skip()
                left_out += numbers.tolist()
            optimizer.step()
        return (
            toy.weights_of(model),
            left_out,
            [(s.skipped, s.error > 0, s.metrics["bad"]) for s in scene.history],
        )

    moments = ("before the forward", "after the forward", "after a failed backward")
    cases = half_of(list(itertools.product(("plain", "steps"), (False, True), (17, 47), moments)), transport)
    for (loop, weighed, bad, _), results in zip(cases, play(script, cases), strict=True):
        weights, left_out, reports = zip(*results, strict=True)
        (skipped,) = filter(None, left_out)
        assert bad in skipped and len(skipped) == (4 if loop == "plain" else 2)
        assert_all_equal(weights, without(skipped, numbered(weighed)))
        expected = [
            (len(skipped), True, 0) if step == bad // BATCH else (0, False, 0) for step in range(STEPS)
        ]
        assert reports == (expected,) * 3


def test_if_all_passes_are_skipped_no_rank_has_a_gradient():
    def script(scene, loop, redundancy, set_to_none):
        model = scene.wrap(toy.network(), redundancy, grace=None)
        optimizer = toy.optimizer_for(model)
        for number, step in enumerate(scene.steps(loop, data=numbered(), batch=BATCH)):
            optimizer.zero_grad(set_to_none)
            for batch in step:
                loss = toy.loss_of(model, batch)
                scene.state.skip() if number in (0, 2) else loss.backward()
            assert all(parameter.grad is None for parameter in model.parameters()) == (number in (0, 2))
            optimizer.step()
        return toy.weights_of(model)

    for results in play(
        script, list(itertools.product(("plain", "steps"), ("eager", "on_demand"), (True, False)))
    ):
        assert_all_equal(results, without([*range(12), *range(24, 36)], numbered()))


def test_a_skip_within_an_accumulation_or_at_its_end():
    def script(scene, bad):
        model, scaler = (
            scene.wrap(toy.network(), grace=None, code="auto"),
            torch.amp.GradScaler("cpu", init_scale=4),
        )
        optimizer = toy.optimizer_for(model)
        for number, batch in enumerate(scene.loader(numbered(), BATCH)):
            with contextlib.nullcontext() if number % 2 else model.no_sync():
                loss = toy.loss_of(model, batch) / 2
                scene.state.skip() if set(bad) & {*batch[2].tolist()} else scaler.scale(loss).backward()
            if number % 2:
                scaler.step(optimizer)
                scaler.update()
                optimizer.zero_grad()
        scene.state.close()
        return toy.weights_of(model)

    cases = [((4,),), ((16,),), ((4, 16),)]
    for (bad,), results in zip(cases, play(script, cases), strict=True):
        assert_all_equal(
            results, without([at + more for at in bad for more in range(4)], numbered(), 2 * BATCH)
        )


def test_a_bad_forward_leaves_no_nan_in_running_statistics():
    def script(scene, loop, everyone, syncs):
        net = nn.Sequential(nn.BatchNorm1d(6).double(), toy.network())
        model = scene.wrap(net, grace=None, broadcast_buffers=syncs)
        for step in scene.steps(loop):
            for x, y in step:
                bad = len(scene.history) == 1 and (everyone or scene.rank == 0)
                loss = toy.loss_of(model, (x * torch.nan if bad else x, y))
                scene.state.skip() if bad else loss.backward()
        return bool(
            scene.history[1].skipped and net[0].running_mean.isfinite().all() and net[0].running_mean.any()
        )

    cases = list(itertools.product(("plain", "steps"), (False, True), (False, True)))
    assert play(script, cases) == [(True,) * 3] * len(cases)


class Corrupt:
    def __init__(self, bad):
        self.data, self.bad = numbered(), bad

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        if index == self.bad:
            raise OSError("corrupt")
        return self.data[index]


def test_after_the_datasets_error_the_iterator_goes_on_and_the_pass_is_left_out():
    def script(scene, bad, workers):
        model = scene.wrap(toy.network(), grace=None, code="auto")
        options = {"num_workers": 1, "multiprocessing_context": "fork"} if workers else {}
        optimizer, batches, caught = (
            toy.optimizer_for(model),
            iter(scene.loader(Corrupt(bad), BATCH, **options)),
            0,
        )
        while True:
            try:
                batch = next(batches)
            except OSError:
                caught += 1
                continue
            except StopIteration:
                break
            optimizer.zero_grad()
            toy.loss_of(model, batch).backward()
            optimizer.step()
        scene.state.close()
        assert caught == (scene.rank == bad % BATCH // 4)
        return toy.weights_of(model)

    cases = [(0, False), (17, True), (47, False)]
    for (bad, _), results in zip(cases, play(script, cases), strict=True):
        assert_all_equal(results, without(range(bad - bad % 4, bad - bad % 4 + 4), numbered()))


@pytest.mark.parametrize(
    ("mistake", "step", "message"),
    [
        ("continue", 1, "state.skip()"),
        ("continue", STEPS - 1, "state.skip()"),
        ("skip and continue", 1, "call optimizer.step() as usual"),
        ("skip and continue", STEPS - 1, "call optimizer.step() as usual"),
        ("skip after backward", 1, "came after the pass's backward"),
    ],
)
def test_no_other_way_of_skipping_ends_in_silence(mistake, step, message):
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network(), redundancy="on_demand", grace=toy.GRACE, check_every=None)
        optimizer = toy.optimizer_for(model)
        for number, batch in enumerate(gradcode.CodedLoader(numbered(), model.gradcode, BATCH)):
            optimizer.zero_grad()
            loss, here = toy.loss_of(model, batch), (rank, number) == (1, step)
            if not here or mistake == "skip after backward":
                loss.backward()
            if here and "skip" in mistake:
                model.gradcode.skip()
            if not here:
                optimizer.step()
        model.gradcode.close()

    assert any(message in (each.error or "") for each in launch(job, 3))

"""Passes that run out of memory, and loops that take their batches early."""

import contextlib
import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import toy
from scenes import TRANSPORTS, assert_all_equal, fail, play

import torch_gradcode as gradcode


def in_halves(model, batch):
    halves = list(zip(*(each.tensor_split(2) for each in batch), strict=True))
    for number, half in enumerate(halves):
        with contextlib.nullcontext() if number else model.no_sync():
            (toy.loss_of(model, half) * len(half[0]) / len(batch[0])).backward()


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_pass_that_is_tried_again_counts_once_and_whole(transport):
    def script(scene, loop, where, set_to_none):
        model = scene.wrap(toy.network(), transport=transport, grace=None)
        optimizer, failures = toy.optimizer_for(model), 0
        for step in scene.steps(loop, 7):
            optimizer.zero_grad(set_to_none)
            for batch in step:
                if scene.at(1, 0) or scene.at(1, 3) or scene.at(0, 2):
                    fail(model, batch, where)
                    failures += 1
                    optimizer.zero_grad(set_to_none)
                    if len(scene.history) == 3:
                        in_halves(model, batch)
                        continue
                toy.loss_of(model, batch).backward()
            optimizer.step()
        assert failures or scene.rank == 2
        return toy.weights_of(model)

    cases = list(itertools.product(("plain", "steps"), ("forward", "loss", "backward"), (True, False)))
    for results in play(script, cases):
        assert_all_equal(results, toy.replay(toy.STEPS))


def test_a_retry_without_zero_grad_is_right_or_refused():
    def script(scene, loop, accumulates):
        model = scene.wrap(toy.network(), grace=None)
        optimizer = toy.optimizer_for(model)
        try:
            for step in scene.steps(loop):
                for batch in step:
                    if len(scene.history) == 1:
                        fail(model, batch, "backward")
                    toy.loss_of(model, batch).backward()
                if not accumulates:
                    optimizer.step()
                    optimizer.zero_grad()
        except RuntimeError as error:
            scene.state.close()
            return str(error)
        return [p.grad for p in model.parameters()] if accumulates else toy.weights_of(model)

    plain, steps, carried, refused = play(script, [("plain", 0), ("steps", 0), ("steps", 1), ("plain", 1)])
    assert_all_equal(plain, toy.replay(toy.STEPS))
    assert_all_equal(steps, toy.replay(toy.STEPS))
    net = toy.network()
    for at in range(0, toy.SAMPLES, toy.BATCH):
        toy.loss_of(net, toy.dataset()[at : at + toy.BATCH]).backward()
    assert_all_equal(carried, [parameter.grad for parameter in net.parameters()])
    assert all("count them twice" in each for each in refused)


def test_a_pass_that_is_skipped_is_noticed():
    def script(scene, loop, where, update, message):
        model = scene.wrap(toy.network(), "eager", grace=0.05 if update == 4 else None)
        with (
            pytest.raises(RuntimeError, match=message)
            if scene.rank == 1
            else contextlib.suppress(RuntimeError)
        ):
            for step in scene.steps(loop):
                model.zero_grad()
                for batch in step:
                    if not scene.at(1, update):
                        toy.loss_of(model, batch).backward()
                        continue
                    fail(model, batch, where)
                    if update == 4:
                        toy.until(lambda: scene.state.discarded, "the decision")
        with contextlib.suppress(gradcode.GradCodeError):
            scene.state.close()

    cases = [
        ("steps", "forward", 1, "had no backward"),
        ("steps", "backward", 1, "raised half way"),
        ("plain", "backward", 1, "out of step"),
        ("plain", "forward", 4, "skipped the batch of step 4"),
        ("plain", "backward", 4, "skipped the batch of step 4"),
    ]
    assert len(play(script, cases)) == len(cases)


def test_a_failed_pass_can_be_dropped_as_its_message_says():
    def script(scene, where):
        model, kept = scene.wrap(toy.network(), grace=None), []
        for step in scene.steps("steps", 5, data=toy.dataset(toy.BATCH)):
            for number, batch in enumerate(step):
                count = len(batch[0])
                if (scene.rank, number) == (1, 1):
                    scene.state.weigh(count)
                    fail(model, batch, where)
                    count, batch = 0, [each[:2] for each in batch]
                scene.state.weigh(count)
                toy.loss_of(model, batch).backward()
                kept += [batch] if count else []
        return [parameter.grad for parameter in model.parameters()], kept

    for results in play(script, [("forward",), ("backward",)]):
        net, kept = toy.network(), [batch for _, each in results for batch in each]
        toy.loss_of(net, [torch.cat(each) for each in zip(*kept, strict=True)]).backward()
        assert_all_equal([each for each, _ in results], [parameter.grad for parameter in net.parameters()])


def one_ahead(loader, move=lambda batch: batch):
    """As timm's and Apex's prefetchers, which also copy each batch to the device."""
    previous = None
    for batch in map(move, loader):
        if previous is not None:
            yield previous
        previous = batch
    yield previous


def copied_ahead(loader):
    return one_ahead(loader, lambda batch: [each.clone() for each in batch])


def on_a_thread(loader):
    batches = iter(loader)
    with ThreadPoolExecutor(1) as pool:
        while batch := pool.submit(next, batches, None).result():
            yield batch


def test_wrappers_that_fetch_ahead_are_refused():
    def script(scene, wrapper, redundancy):
        model, backwards = scene.wrap(toy.network(), redundancy, grace=None), 0
        with pytest.raises(RuntimeError, match="num_workers"):
            for batch in wrapper(scene.loader(toy.dataset(toy.SAMPLES), 12)):
                toy.loss_of(model, batch).backward()
                backwards += 1
        scene.state.close()
        return backwards

    cases = list(itertools.product((one_ahead, copied_ahead, on_a_thread, list), ("eager", "on_demand")))
    assert play(script, cases) == [(0, 0, 0)] * len(cases)


def test_fetching_between_a_forward_and_its_backward_is_refused_and_the_remedy_works():
    def script(scene, early):
        model = scene.wrap(toy.network(), grace=None)
        optimizer, batches = toy.optimizer_for(model), iter(scene.loader())
        batch = next(batches)
        with pytest.raises(RuntimeError, match="between a forward") if early else contextlib.nullcontext():
            while batch:
                optimizer.zero_grad()
                loss = toy.loss_of(model, batch)
                batch = next(batches) if early else batch
                loss.backward()
                batch = next(batches, None)  # Even before the update.
                optimizer.step()
        scene.state.close()
        return toy.weights_of(model)

    refused, remedied = play(script, [(True,), (False,)])
    assert_all_equal(refused, toy.weights_of(toy.network()))
    assert_all_equal(remedied, toy.replay(toy.STEPS))


def test_skipping_the_first_batches_is_no_fetching_ahead():
    def script(scene, skipped):
        model = scene.wrap(toy.network(), **toy.trio("on_demand"))
        for number, batch in enumerate(itertools.islice(scene.loader(batch=12), skipped, None)):
            if (scene.rank, number) == (2, 1):
                scene.signals.wait("late")
            toy.loss_of(model, [each.clone() for each in batch]).backward()
            if number == 1:
                scene.signals.set("late")
        scene.state.close()
        return scene.state.last_step.step

    assert play(script, [(1,), (8,)]) == [(12,) * 3, (5,) * 3]

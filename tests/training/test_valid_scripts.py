"""Scripts that stock DDP runs, with less usual models, optimizers and hooks."""

import contextlib
import gc
import weakref

import pytest
import torch
import toy
from scenes import EXACT_MODES, TRANSPORTS, assert_all_equal, batches, play
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_gradcode as gradcode


def fit(scene, model, steps, optimizer=None, stalls=True):
    optimizer = optimizer or toy.optimizer_for(model)
    for step in steps:
        optimizer.zero_grad()
        if stalls:
            scene.stall(2, 1, until=2)
        for batch in step:
            toy.loss_of(model, batch).backward()
        optimizer.step()
    assert scene.was_late(2) or not stalls
    return toy.weights_of(model)


def test_a_closed_model_is_freed_though_its_state_is_kept():
    def script(scene, loop, transport):
        def fold():
            model = scene.wrap(toy.network(), transport=transport)
            scene.state.track(optimizer := toy.optimizer_for(model))
            fit(scene, model, scene.steps(loop), optimizer)
            weight = model.module[0].weight
            return [weakref.ref(each) for each in (model.module, weight, weight.grad.untyped_storage())]

        references = fold()
        gc.collect()
        return [each() is not None for each in references], scene.state.last_step.step

    cases = [(loop, transport) for loop in ("plain", "steps") for transport in TRANSPORTS]
    assert play(script, cases) == [(([False] * 3, 4),) * 3] * 4


class Growing(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = toy.network()
        self.register_buffer("log", torch.zeros(0))
        self.register_buffer("sized_later", torch.zeros(1))

    def forward(self, x):
        self.log = torch.cat([self.log, torch.ones(1) * len(self.log)])
        self.sized_later.resize_(x.shape[1]).fill_(self.log.sum())
        return self.body(x + 0.1 * self.sized_later)


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_buffers_may_change_shape(transport):
    def script(scene, redundancy, loop):
        model = scene.wrap(Growing(), redundancy, transport=transport)
        return fit(scene, model, scene.steps(loop), stalls=False), list(model.buffers())

    expected = toy.replay(toy.STEPS, net=(net := Growing())), list(net.buffers())
    for results in play(script, EXACT_MODES[:2]):
        assert_all_equal(results, expected)


def test_a_spare_batch_works_wherever_real_ones_do():
    def collate(samples):
        readable = [each for each in samples if each is not None]
        if len(readable) < 3:
            raise ValueError("too few to mine triplets from")
        return torch.utils.data.default_collate(readable)

    def script(scene):
        model = scene.wrap(toy.network(), **toy.trio("eager"))
        data = [None, None, *zip(*toy.dataset().tensors, strict=True)]
        return fit(scene, model, scene.steps("plain", data=data, collate_fn=collate))

    (results,) = play(script, [()])
    assert_all_equal(results, results[0])


def test_a_zero_redundancy_optimizer_trains_and_track_says_what_it_costs():
    def script(scene, redundancy, loop):
        from torch.distributed.optim import ZeroRedundancyOptimizer

        model = scene.wrap(toy.network(), redundancy)
        optimizer = ZeroRedundancyOptimizer(model.parameters(), torch.optim.SGD, lr=0.1, momentum=0.9)
        scene.state.track(optimizer, torch.optim.lr_scheduler.StepLR(optimizer, 100))
        assert "use the plain optimizer" in scene.warnings[0]
        for step in scene.steps(loop):
            optimizer.zero_grad()
            scene.stall(2, 1)
            for batch in step:
                toy.loss_of(model, batch).backward()
            scene.signals.set(f"updated-{len(scene.history)}")
            optimizer.step()
        assert scene.was_late(2)
        return toy.weights_of(model)

    for results in play(script, EXACT_MODES):
        assert_all_equal(results, toy.replay(toy.STEPS))


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_hook_around_the_hook_sees_every_bucket_and_its_changes_count(transport):
    def script(scene, loop, micro):
        model, seen = DistributedDataParallel(toy.network(), **toy.BUCKETS), []

        def halving(state, bucket):
            seen.extend(bucket.parameters())
            bucket.buffer().mul_(4)
            return gradcode.gradcode_hook(state, bucket).then(lambda future: future.value() / 8)

        scene.state = gradcode.GradCodeState(redundancy="on_demand", grace=None, transport=transport)
        model.register_comm_hook(scene.state, halving)
        return fit(scene, model, scene.steps(loop, micro, whole_passes=False), stalls=False), len(seen)

    expected = toy.replay(toy.STEPS, loss=lambda *given: toy.loss_of(*given) / 2)
    for results in play(script, [("plain", None), ("steps", None), ("steps", 5)]):
        assert_all_equal(results, (expected, 6 * toy.STEPS))


def test_an_optimizer_in_backward_is_refused_and_other_gradient_hooks_are_not():
    def update(parameter):
        parameter.data.sub_(parameter.grad, alpha=0.1)
        parameter.grad = None

    def script(scene, loop, hook):
        net = toy.network()
        for parameter in net.parameters():
            parameter.register_post_accumulate_grad_hook(hook)
        model = scene.wrap(net, grace=None)
        if hook is not update:
            return fit(scene, model, scene.steps(loop), stalls=False)
        with pytest.raises(RuntimeError, match="Remove the optimizer in backward"):
            fit(scene, model, scene.steps(loop), stalls=False)
        with contextlib.suppress(RuntimeError):
            scene.state.close()
        return scene.history

    cases = [(loop, hook) for hook in (update, lambda parameter: None) for loop in ("plain", "steps")]
    results = play(script, cases)
    assert results[:2] == [([], [], [])] * 2
    for each in results[2:]:
        assert_all_equal(each, toy.replay(toy.STEPS))


def test_a_static_graph_accumulates_under_no_sync():
    def script(scene, loop):
        model = scene.wrap(toy.network(), grace=None, static_graph=True)
        for number, step in enumerate(scene.steps(loop)):
            with model.no_sync() if number < 4 else contextlib.nullcontext():
                for batch in step:
                    toy.loss_of(model, batch).backward()
        return [parameter.grad for parameter in model.parameters()]

    net = toy.network()
    sum(toy.loss_of(net, batch) for batch in batches()).backward()
    for results in play(script, [("plain",), ("steps",)]):
        assert_all_equal(results, [parameter.grad for parameter in net.parameters()])

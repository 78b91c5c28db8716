"""Several gradients of one batch: L-BFGS, SAM and GANs."""

import contextlib

import pytest
import torch
import torch.nn.functional as F
import toy
from ranks import launch, until, values
from scenes import EXACT_MODES, TRANSPORTS, Scene, assert_all_equal, batches, half_of, play
from torch import nn

from torch_gradcode.protocol.allreduce.leader import Leader

REJOINS = {"max_backlog": 1, "rejoin": True}


class Gan(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.maker, self.judge = nn.Linear(6, 6).double(), nn.Linear(6, 1).double()

    def forward(self, x, judging):
        made = self.maker(x.flip(1))
        return F.softplus(self.judge(made.detach()) - self.judge(x) if judging else -self.judge(made)).mean()


def lbfgs(net):
    optimizer = torch.optim.LBFGS(net.parameters(), max_iter=3, history_size=3, line_search_fn="strong_wolfe")

    def update(model, gradient):
        def closure():
            optimizer.zero_grad()
            return gradient(lambda batch: toy.loss_of(model, batch))

        optimizer.step(closure)

    return update, [optimizer]


def sam(net):
    optimizer = toy.optimizer_for(net)

    def update(model, gradient):
        optimizer.zero_grad()
        gradient(lambda batch: toy.loss_of(model, batch))
        with toy.displaced(net, 0.5):
            optimizer.zero_grad()
            gradient(lambda batch: toy.loss_of(model, batch))
        optimizer.step()

    return update, [optimizer]


def gan(net):
    optimizers = [toy.optimizer_for(net.judge), toy.optimizer_for(net.maker)]

    def update(model, gradient):
        for judging, optimizer in zip((True, False), optimizers, strict=True):
            optimizer.zero_grad()
            gradient(lambda batch, judging=judging: model(batch[0], judging))
            optimizer.step()

    return update, optimizers


METHODS = {"lbfgs": (lbfgs, toy.network), "sam": (sam, toy.network), "gan": (gan, Gan)}


def one_process(name, epochs=1):
    method, make = METHODS[name]
    update, _ = method(net := make())
    for batch in batches() * epochs:

        def gradient(loss_of, batch=batch):
            (loss := loss_of(batch)).backward()
            return loss.item()

        update(net, gradient)
    return toy.weights_of(net)


def train(scene, name, redundancy, loop, hold=None, epochs=1, **options):
    """The weights, and whether this rank was ever stale. `hold` is told which gradient a pass is for."""
    method, make = METHODS[name]
    model = scene.wrap(net := make(), redundancy, find_unused_parameters=True, **options)
    (update, optimizers), state, was_stale = method(net), scene.state, False
    state.track(*optimizers)
    for step in scene.steps(loop, 7, epochs=epochs):
        losses = []

        def gradient(loss_of, step=step, losses=losses):
            for batch in step:
                state.record(loss=(loss := loss_of(batch)))
                if hold:
                    hold(len(losses))
                loss.backward()
            losses.append(state.last_step.metrics["loss"])
            return losses[-1]

        update(model, gradient)
        was_stale |= state.stale
    return toy.weights_of(net), was_stale


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_each_equals_one_process_and_a_stalled_rank_holds_nobody(transport):
    def script(scene, name, redundancy, loop):
        if (redundancy, loop) not in EXACT_MODES:
            return train(scene, name, redundancy, loop, transport=transport, strict=True)[0]

        def hold(number):
            if not number:
                scene.meet(0)  # A rank that is too late to take the batch could not stand in.
            if number == (name != "gan"):
                scene.stall(2, 0, until=2)

        weights, _ = train(scene, name, redundancy, loop, hold, transport=transport)
        assert scene.was_late(2)
        return weights

    cases = half_of([(name, *mode) for name in METHODS for mode in toy.MODES], transport)
    for (name, *_), results in zip(cases, play(script, cases), strict=True):
        assert_all_equal(results, one_process(name), 1e-8)


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_rank_beyond_the_backlog_rejoins_between_two_updates(transport):
    def script(scene, name, redundancy, loop):
        def hold(number):
            scene.stall(1, 0, until=2)

        return train(scene, name, redundancy, loop, hold, epochs=3, transport=transport, **REJOINS)

    cases = half_of([(name, *mode) for name in METHODS for mode in toy.TWO_MODES], transport)
    for (name, *_), results in zip(cases, play(script, cases), strict=True):
        assert_all_equal([weights for weights, _ in results], one_process(name, epochs=3), 1e-6)
        assert results[1][1]


def test_a_further_gradient_waits_for_no_rank_that_came_too_late_to_take_the_batch():
    def job(rank, signals):
        scene = Scene(rank, signals)

        def hold(number):
            if not number:
                scene.meet(2)  # Rank 2 must have this batch, as rank 1 is held in it.
            if number and scene.at(1, 2):
                signals.wait("decided-6")
                until(lambda: len(scene.state._hooked.participant.decisions) == 2, "step 6")
            if number and scene.at(2, 3):
                signals.set("decided-6")
                signals.die()

        return train(scene, "sam", "eager", "plain", hold)[0], scene.history[3].late

    *survivors, dead = launch(job, 3)
    weights, late = zip(*values(survivors), strict=True)
    assert dead.exit_code == -9 and late[0] == (1, 2)
    assert_all_equal(weights, one_process("sam"), 1e-8)


def test_a_rank_without_a_share_in_the_plain_loop_keeps_none_for_the_second_gradient():
    def script(scene, transport):
        weights, _ = train(
            scene, "sam", "on_demand", "plain", lambda _: scene.stall(2, 0, 3), transport=transport
        )
        assert scene.history[0].error > 0 and scene.history[3].late == (2,)
        return weights

    for results in play(script, [(each,) for each in TRANSPORTS]):
        assert_all_equal(results, one_process("sam"), 0.3)


def test_sam_with_each_ranks_own_first_gradient_equals_ddp():
    def run_sam(model, steps):
        optimizer = toy.optimizer_for(model)
        for step in steps:
            optimizer.zero_grad()
            for batch in step:
                with model.no_sync():
                    toy.loss_of(model, batch).backward()
                with toy.displaced(model, 0.5):
                    optimizer.zero_grad()
                    toy.loss_of(model, batch).backward()
                used.append(batch)
            optimizer.step()
        return toy.weights_of(model)

    def script(scene, loop):
        used.clear()
        steps = scene.steps(loop, data=toy.dataset(36), batch=12)
        ours = run_sam(scene.wrap(toy.network(), grace=None), steps)
        toy.assert_close(
            ours, run_sam(nn.parallel.DistributedDataParallel(toy.network()), [[b] for b in used])
        )
        return len(used)

    used = []
    assert play(script, [("plain",), ("steps",)]) == [(6, 6, 6)] * 2


def test_using_the_gradient_within_a_pass_is_refused():
    """The remedy that the message names is what the tests above do."""

    def script(scene, name):
        method, make = METHODS[name]
        model = scene.wrap(net := make(), grace=None)
        update, _ = method(net)
        with pytest.raises(RuntimeError, match="run `for batch in step` again"):
            for step in scene.steps("steps"):
                for batch in step:
                    update(model, lambda loss_of, batch=batch: loss_of(batch).backward() or 1.0)
        with contextlib.suppress(RuntimeError):
            scene.state.close()
        return scene.history

    assert play(script, [(name,) for name in METHODS]) == [([], [], [])] * 3


def test_autograd_grad_sees_the_true_gradient():
    def penalised(model, batch):
        losses, weights = (
            F.cross_entropy(model(batch[0]), batch[1], reduction="none"),
            list(model.parameters()),
        )
        inner = [torch.autograd.grad(each, weights, create_graph=True) for each in losses]
        return (losses + torch.stack([sum(g.square().sum() for g in each) for each in inner])).mean()

    data = toy.dataset(20)

    def script(scene, loop):
        model = scene.wrap(toy.network(), grace=None)
        for number, step in enumerate(scene.steps(loop, 3, data=data, batch=15)):
            with contextlib.nullcontext() if number else model.no_sync():
                for batch in step:
                    penalised(model, batch).backward()
        return [parameter.grad for parameter in model.parameters()]

    net = toy.network()
    sum(penalised(net, batch) for batch in batches(data, 15)).backward()
    for results in play(script, [("plain",), ("steps",)]):
        assert_all_equal(results, [parameter.grad for parameter in net.parameters()])


def await_detachment(scene):
    until(lambda: scene.state._hooked.participant.gradient_lost, "the detachment")


@pytest.mark.parametrize(("redundancy", "loop"), EXACT_MODES)
def test_no_step_waits_for_a_rank_whose_snapshot_came_after_it_had_passed_the_batch_by(redundancy, loop):
    """Stale, rank 2 runs ahead into update 1. It is able again before that is decided, and rank 1 dies."""

    def job(rank, signals):
        scene, finished = Scene(rank, signals), Leader.finished

        def finished_once_rank_2_is_ahead(self, step, now):
            if step.first.step == 1 and 2 in self._computed:
                signals.set("ahead")
            return (step.first.step != 1 or signals.is_set("ahead")) and finished(self, step, now)

        def hold(number):
            scene.meet(0)
            if scene.at(2, 0) and not scene.state.stale:
                await_detachment(scene)
            if rank == 1 and scene.history:
                signals.die()

        Leader.finished = finished_once_rank_2_is_ahead
        options = {"transport": "collective", **REJOINS, "quorum": 2}
        return *train(scene, "sam", redundancy, loop, hold, **options), signals.is_set("ahead")

    first, dead, last = launch(job, 3)
    weights, were_stale, ahead = zip(*values([first, last]), strict=True)
    assert dead.exit_code == -9 and were_stale[1] and all(ahead)
    assert_all_equal(weights, one_process("sam"), 1e-8)

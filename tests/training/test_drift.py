"""What DDP keeps equal because all ranks run the same passes stays equal, or is caught."""

import contextlib
import random

import numpy as np
import pytest
import torch
import toy
from scenes import TRANSPORTS, assert_all_equal, play
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_gradcode as gradcode


def seed_all(seed):
    torch.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)


def fit(scene, model, steps, in_pass=lambda: None, after_update=lambda: None, stalls=True):
    """Rank 0 is late for two updates, and rank 2 for one."""
    optimizer = toy.optimizer_for(model)
    for step in steps:
        optimizer.zero_grad()
        if stalls:
            scene.stall(2, 3)
        for batch in step:
            loss = toy.loss_of(model, batch)
            in_pass()
            if stalls:
                scene.stall(0, 0, until=1)
            loss.backward()
        optimizer.step()
        after_update()
    assert not stalls or (scene.was_late(0) and scene.was_late(2))


def add_noise(model, draw):
    for parameter in model.parameters():
        parameter.data.add_(0.01 * draw())


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_shared_seed_gives_the_same_noise_in_the_update(transport):
    def script(scene, redundancy, loop):
        net = nn.Sequential(nn.Dropout(0.1), toy.network())
        model = scene.wrap(net, redundancy, transport=transport)
        seed_all(5)

        def draw():
            return torch.rand(()).item() + random.random() + np.random.rand()

        fit(scene, model, scene.steps(loop, 5), draw, lambda: add_noise(model, draw))
        return toy.weights_of(model)

    for results in play(script, toy.MODES):
        assert_all_equal(results, results[0])


def test_each_ranks_own_seed_stays_its_own():
    def script(scene, loop):
        model, drawn = scene.wrap(toy.network()), []
        seed_all(scene.rank)
        fit(scene, model, scene.steps(loop), lambda: drawn.append(torch.rand(()).item()))
        seed_all(scene.rank)
        return drawn == [torch.rand(()).item() for _ in drawn]

    assert play(script, [("plain",), ("steps",)]) == [(True,) * 3] * 2


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_replicas_are_compared_where_a_loop_ends_and_at_close(transport):
    def script(scene, loop, odd_rank, ending):
        model = scene.wrap(toy.network(), transport=transport, check_every=1000, grace=None)
        loader, updates = scene.loader(), 0
        told = pytest.raises(gradcode.GradCodeError, match=f"diverged.* of rank {odd_rank} differ")
        # A rank that closes before the others have voted cannot be told, but rank 0 always is.
        with told if scene.rank == 0 or ending == "epoch" else contextlib.suppress(gradcode.GradCodeError):
            for _ in range(3 if ending == "epoch" else 1):
                for step in toy.steps_of(loader, loop):
                    for batch in step:
                        toy.loss_of(model, batch).backward()
                    updates += 1
                    add_noise(model, lambda: (scene.rank, updates) == (odd_rank, 3))  # noqa: B023
                    if (ending, updates) == ("break", 3):
                        break
            scene.state.close()
        with contextlib.suppress(gradcode.GradCodeError):
            scene.state.close()
        return updates

    cases = [("plain", 1, "epoch"), ("steps", 0, "last"), ("plain", 2, "break"), ("steps", 1, "break")]
    for (*_, ending), updates in zip(cases, play(script, cases), strict=True):
        assert max(updates) <= {"epoch": 7, "last": 5, "break": 3}[ending]


def test_the_comparison_waits_for_no_late_rank():
    def script(scene, loop):
        model = scene.wrap(toy.network(), "eager")
        fit(scene, model, scene.steps(loop, epochs=2), lambda: scene.stall(1, 0, until=9), stalls=False)
        assert all(1 in info.late for info in scene.history)
        return toy.weights_of(model)

    for results in play(script, [("plain",), ("steps",)]):
        assert_all_equal(results, toy.replay(2 * toy.STEPS))


def test_a_private_generator_that_passes_and_the_update_share_is_caught():
    def script(scene, shared):
        model, dice = scene.wrap(toy.network()), random.Random(0)
        in_pass = dice.random if shared else random.Random(0).random
        try:
            fit(scene, model, scene.steps("steps"), in_pass, lambda: add_noise(model, dice.random))
        except gradcode.GradCodeError as error:
            scene.signals.set("updated-1")
            scene.signals.set("updated-3")
            with contextlib.suppress(gradcode.GradCodeError):
                scene.state.close()
            return str(error)

    caught, remedied = play(script, [(True,), (False,)])
    assert "a generator that the update uses too" in caught[0] and remedied == (None,) * 3


def test_training_that_bypasses_the_hook_is_stopped_in_its_first_steps():
    def script(scene, mistake, optimizer_kind, set_to_none):
        net = toy.network()
        if mistake == "stock":
            model, scene.state = DistributedDataParallel(net), gradcode.GradCodeState()
            model.register_comm_hook(scene.state, gradcode.gradcode_hook)
        else:
            model = scene.wrap(net)
        optimizer = torch.optim.SGD(net.parameters(), 0.1, fused=optimizer_kind == "fused")
        with pytest.raises(RuntimeError, match="never synchronised"):
            for (batch,) in scene.steps("plain", batch=6):
                optimizer.zero_grad(set_to_none)
                with model.no_sync() if mistake == "no_sync" else contextlib.nullcontext():
                    toy.loss_of(model if mistake == "no_sync" else net, batch).backward()
                if optimizer_kind == "by hand":
                    for parameter in net.parameters():
                        parameter.data -= 0.1 * parameter.grad
                else:
                    optimizer.step()
        scene.state.close()
        return len(scene.history)

    kinds = ("torch", "fused", "by hand")
    cases = [(m, k, none) for m in ("inner", "stock", "no_sync") for k in kinds for none in (True, False)]
    assert [case for case, updates in zip(cases, play(script, cases), strict=True) if max(updates) > 4] == []


def test_the_step_loop_needs_no_ddp_forward():
    def script(scene):
        model = scene.wrap(toy.network())
        fit(scene, model.module, scene.steps("steps"))
        return toy.weights_of(model)

    assert_all_equal(play(script, [()])[0], toy.replay(toy.STEPS))

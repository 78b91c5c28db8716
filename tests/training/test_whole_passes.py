"""Whole passes. random_coupled.py compares many more loops with DDP."""

import numpy as np
import patience
import pytest
import torch
import toy
from random_coupled import as_ddp, coupled
from ranks import run
from scenes import assert_all_equal, play
from torch import nn
from torch.utils.data import IterableDataset, TensorDataset

import torch_gradcode as gradcode


@pytest.mark.parametrize("micro", [None, 5])
def test_a_stalled_ranks_pieces_move_whole_and_come_back(micro):
    def job(rank, signals):
        stall = toy.hold(signals, rank, {1: [2]})
        options = {"redundancy": "on_demand", "grace": toy.GRACE, "loader_options": {"whole_passes": True}}
        meet = lambda number, _: number >= 2 and signals.meet(number)  # noqa: E731
        return toy.train(
            signals, "steps", micro=micro, loss=coupled, in_pass=stall, after_step=meet, epochs=4, **options
        )

    runs = run(job, 3)
    assert 2 in runs[0].late[1] and () in runs[0].late[3:]
    assert {size for each in runs for sizes in each.passes for size in sizes} <= (
        {2, 3, 5} if micro else {5, 12, 13}
    )
    assert_all_equal([each.weights for each in runs], as_ddp(toy.dataset(), toy.BATCH, micro=micro, epochs=4))


def test_pieces_follow_speed_and_cost():
    def script(scene, by_speed):
        clock, model = toy.Clock(), scene.wrap(toy.network(), grace=5, code="auto")
        costs = np.where(np.arange(36 * 10) % 36 < 4, 9.0, 1.0)
        data, passes = TensorDataset(*toy.dataset(len(costs)).tensors, torch.from_numpy(costs)), []
        for step in scene.steps(
            "steps", 2, data=data, batch=36, whole_passes=True, costs=None if by_speed else costs
        ):
            passes.append(0)
            for x, y, cost in step:
                clock.spend(0.1 * (1 + 3 * (scene.rank == 1)) if by_speed else 0.05 * float(cost.sum()))
                coupled(model, (x, y)).backward()
                passes[-1] += len(x) if by_speed else int(cost.sum())
        return passes[-1]

    by_speed, by_cost = play(script, [(True,), (False,)])
    assert by_speed == (16, 4, 16) and max(by_cost) <= 24  # DDP's first rank would have 44.


def test_the_plain_loop_waits_for_a_slow_rank():
    def script(scene, redundancy):
        model = scene.wrap(toy.network(), redundancy, grace=0.0, code="auto")
        optimizer = toy.optimizer_for(model)
        for (batch,) in scene.steps("plain", epochs=2, whole_passes=True):
            optimizer.zero_grad()
            if scene.rank == 2:
                patience.overstay()
            coupled(model, batch).backward()
            optimizer.step()
        assert not scene.was_late(2)
        return toy.weights_of(model)

    for results in play(script, [("eager",), ("on_demand",)]):
        assert_all_equal(results, as_ddp(toy.dataset(), toy.BATCH, epochs=2))


def test_a_piece_is_never_doubled_and_a_spare_batch_is_one_too():
    def script(scene):
        model = scene.wrap(nn.Sequential(nn.Unflatten(1, (1, 6)), nn.BatchNorm1d(1)).double())
        sizes = []
        for ((x, _),) in scene.steps("plain", data=toy.dataset(7), batch=3, whole_passes=True):
            model(x).square().mean().backward()
            sizes.append((len(x), scene.state.discarded))
        return sizes

    assert play(script, [()]) == [([(1, False)] * 3, *[[(1, False), (1, False), (1, True)]] * 2)]


def test_weighed_pieces_give_the_mean_over_all_things():
    def script(scene):
        model = scene.wrap(toy.network(), grace=None)
        for step in scene.steps("steps", 5, data=toy.dataset(toy.BATCH), whole_passes=True):
            for x, y in step:
                scene.state.weigh(len(x))
                toy.loss_of(model, (x, y)).backward()
        return [parameter.grad for parameter in model.parameters()]

    toy.loss_of(net := toy.network(), toy.dataset(toy.BATCH).tensors).backward()
    assert_all_equal(play(script, [()])[0], [parameter.grad for parameter in net.parameters()])


@pytest.mark.parametrize("ranks", [5, 6, 8])
def test_a_batch_of_one_sample_a_rank_works_on_demand(ranks):
    def job(rank, signals):
        stall, data = toy.hold(signals, rank, {1: [3]}), toy.dataset(3 * ranks)
        return toy.train(
            signals, "steps", data=data, batch=ranks, redundancy="on_demand", grace=toy.GRACE, in_pass=stall
        )

    runs = run(job, ranks)
    assert 3 in runs[0].late[1]
    toy.assert_exact(runs, data=toy.dataset(3 * ranks), batch=ranks)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(range(9))


def test_data_whose_pieces_cannot_move_is_refused_with_the_remedy():
    def script(scene):
        scene.wrap(toy.network())
        for data, remedy in (
            (Stream(), "state.steps"),
            (gradcode.PinnedShards([range(9)] * 3), "whole dataset"),
        ):
            with pytest.raises(ValueError, match=remedy):
                scene.loader(data, whole_passes=True)
        with pytest.raises(ValueError, match="True or False"):
            scene.loader(whole_passes="yes")
        scene.state.close()
        return True

    assert play(script, [()]) == [(True,) * 3]

"""Shares that follow speed and cost, on real processes: the split changes, and the gradient does not."""

import signal

import pytest
import torch
import toy
from ranks import launch, run
from torch.utils.data import TensorDataset

import torch_gradcode as gradcode

SHARE = 32


class Traced(torch.nn.Module):
    """Torch compiles no bare Sequential."""

    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x):
        return self.net(x)


@pytest.mark.parametrize(("loop", "route"), [("plain", "star"), ("steps", "collective")])
def test_a_slower_rank_gets_a_smaller_share_and_few_sizes_are_compiled(loop, route, tmp_path):
    job_options = {"data": toy.dataset(2 * SHARE * 14), "batch": 2 * SHARE}

    def job(rank, signals):
        graphs = []

        def wrap(net):
            model = gradcode.GradCodeDDP(
                Traced(net), redundancy="on_demand", grace=5, transport=route, log_dir=tmp_path
            )
            compiled = torch.compile(model, backend=lambda graph, _: graphs.append(0) or graph)
            return compiled, model.gradcode

        loss = toy.taking(0.002 * (1 + 2 * rank), toy.Clock().spend)
        return toy.train(signals, loop, epochs=1, loss=loss, wrap=wrap, **job_options), len(graphs)

    ended = launch(job, 2, fail_fast=True)
    runs, compilations = zip(*(each.value for each in ended), strict=True)
    toy.assert_exact(runs, **job_options)
    assert sum(runs[1].passes[-1]) == SHARE / 2 and set(runs[0].late) == {()}
    assert max(size for sizes in runs[0].passes for size in sizes) <= SHARE * (1.5 if loop == "plain" else 1)
    assert route == "star" or runs[0].passes[-1][-1] == SHARE
    # After a second size, torch compiles for any.
    assert compilations == (2, 2)
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("gradcode_share/rank_1")[-1].value == 0.5
    fast, slow = (events.Scalars(f"gradcode_speed/rank_{rank}")[-1].value for rank in range(2))
    assert fast / slow == pytest.approx(3, rel=0.05)


def test_without_a_grace_a_slower_rank_changes_no_bit():
    def job(rank, signals):
        options = {"redundancy": "on_demand", "grace": None, "epochs": 1}
        return [toy.train(signals, "steps", loss=toy.taking(slow * rank), **options) for slow in (0, 0.002)]

    even, uneven = run(job, 3)[0]
    toy.assert_identical([even, uneven])


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize(("loop", "code"), [("steps", "auto"), ("plain", "auto"), ("steps", "pairs")])
def test_costs_change_the_split_and_not_the_batch(loop, code, padded):
    costs = torch.randn(toy.SAMPLES, generator=torch.Generator().manual_seed(0)).exp().clamp(max=8)

    def job(rank, signals):
        first = []

        def loss(model, batch):
            first.append(batch[2])
            return toy.loss_of(model, batch)

        held = toy.hold(signals, rank, {2: {1}} if loop == "steps" else {})
        seen = toy.train(
            *(signals, loop),
            data=TensorDataset(*toy.dataset().tensors, costs),
            loss=loss,
            in_pass=held,
            loader_options={"costs": costs, "padded": padded},
            **{
                "code": code,
                "redundancy": "on_demand",
                "quorum": 2,
                "grace": toy.GRACE if loop == "steps" else None,
            },
        )
        own = torch.cat(first[: len(seen.passes[0])])
        return seen, float(len(own) * own.max() if padded else own.sum())

    runs, works = zip(*run(job, 3), strict=True)
    toy.assert_exact(runs)
    assert loop == "plain" or runs[0].late[2] == (1,)
    blind = [len(each) * each.max() if padded else each.sum() for each in costs[: toy.BATCH].tensor_split(3)]
    if not padded:
        assert max(works) < 1.05 * min(works)
    elif code == "auto":  # Under a code, each rank may hold a partition's largest sample.
        assert max(works) < 0.9 * max(blind)


def test_any_rank_covers_for_the_holders_of_a_partition_that_all_died():
    code = gradcode.make_code("auto", 7, replication=3)
    victims = next(holders for holders in map(code.holders, range(code.num_partitions)) if 0 not in holders)

    def job(rank, signals):
        def in_pass(step, number):
            if step == 1 and rank in victims:
                signals.die()

        return toy.train(signals, "steps", epochs=1, in_pass=in_pass, redundancy="on_demand", grace=None)

    ended = launch(job)
    assert [rank for rank, each in enumerate(ended) if each.exit_code == -signal.SIGKILL] == list(victims)
    toy.assert_exact([each.value for each in ended if each.value])

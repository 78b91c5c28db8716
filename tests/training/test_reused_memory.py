"""Gradients that lie in memory which the next forward reuses, as under CUDA graphs."""

import pytest
import torch
import toy
from ranks import run
from torch import nn


class Replayed(torch.autograd.Function):
    @staticmethod
    def forward(context, x, weight, pool):
        pool.fill_(torch.nan)
        context.x, context.pool = x, pool
        return x @ weight.T

    @staticmethod
    def backward(context, gradient):
        return None, context.pool.copy_(gradient.T @ context.x).detach(), None


def ordinary():
    torch.manual_seed(0)
    return nn.Linear(6, 3, bias=False).double()


@pytest.mark.parametrize("transport", ["star", "collective"])
@pytest.mark.parametrize("micro", [None, 4])
def test_a_further_pass_or_a_cover_leaves_the_earlier_gradient_intact(transport, micro):
    def job(rank, signals):
        net, pool = ordinary(), torch.empty(3, 6, dtype=torch.float64)
        net.forward = lambda x: Replayed.apply(x, net.weight, pool)
        options = dict(redundancy="on_demand", quorum=2, grace=toy.GRACE, transport=transport)
        held = toy.hold(signals, rank, {1: {2}})
        return toy.train(signals, "steps", epochs=1, net=net, micro=micro, in_pass=held, **options)

    runs = run(job, 3)
    toy.assert_exact(runs, net=ordinary())
    assert runs[0].late[1] == (2,) and sum(runs[0].passes[1]) > sum(runs[0].passes[0])

"""The loops' features on GPUs."""

from functools import partial

import gpus
import pytest
import torch
import toy
from own_loaders import assert_stock, coupled, dealt, held, ours, overrun, stock
from scenes import assert_all_equal, play
from torch import nn

from torch_gradcode.torch_internals.dispatch import CAN_OBSERVE

pytestmark = pytest.mark.gpu


def normalised():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 3)).double()


def sync_batch_norm_for_the_simulator():
    """It computes on the CPU, where torch lacks these operators. They take inputs of two dimensions."""

    def stats(x, eps):
        return x.mean(0), (x.var(0, correction=0) + eps).rsqrt()

    def gather_stats(x, means, inverses, running_mean, running_var, momentum, eps, counts):
        shares = (counts / counts.sum())[:, None]
        mean = (shares * means).sum(0)
        variance = (shares * (inverses**-2 - eps + (means - mean) ** 2)).sum(0)
        running_mean.lerp_(mean, momentum)
        running_var.lerp_(variance * counts.sum() / (counts.sum() - 1), momentum)
        return mean, (variance + eps).rsqrt()

    def normalise(x, weight, bias, mean, inverse, eps):
        return (x - mean) * inverse * weight + bias

    def backward_reduce(dy, x, mean, inverse, *_):
        moment = (dy * (x - mean)).sum(0)
        return dy.sum(0), moment, moment * inverse, dy.sum(0)

    def backward(dy, x, mean, inverse, weight, total, moment, counts):
        return (dy - (total + (x - mean) * inverse**2 * moment) / counts.sum()) * inverse * weight

    torch.batch_norm_stats, torch.batch_norm_gather_stats_with_counts = stats, gather_stats
    torch.batch_norm_elemt, torch.batch_norm_backward_elemt = normalise, backward
    torch.batch_norm_backward_reduce = backward_reduce


def test_sync_batch_norm_equals_one_process():
    data = toy.dataset(36)

    def script(scene, redundancy, loop):
        if not gpus.hardware:
            sync_batch_norm_for_the_simulator()
        model = scene.wrap(nn.SyncBatchNorm.convert_sync_batchnorm(normalised()).cuda(), redundancy)
        optimizer = toy.optimizer_for(model)
        for step in scene.steps(loop, data=data, batch=12):
            optimizer.zero_grad()
            for batch in step:
                toy.loss_of(model, [each.cuda() for each in batch]).backward()
            optimizer.step()
        assert ["SyncBatchNorm" in each for each in scene.warnings] == [True] * (scene.rank == 0)
        return [each.cpu() for each in model.state_dict().values()]

    toy.replay(3, net=(net := normalised()), data=data, batch=12)
    for results in play(script, [("eager", "plain"), ("on_demand", "steps")], gpus.run):
        assert_all_equal(results, list(net.state_dict().values()), 1e-6)


@pytest.mark.skipif(not gpus.simulated, reason="only the simulator counts")
def test_watching_for_drift_and_misuse_makes_the_host_wait_no_more():
    def script(scene, loop, busy):
        net = nn.Sequential(nn.Dropout(0.1), normalised()) if busy else toy.network()
        model = scene.wrap(net.cuda(), grace=None, check_every=100, bucket_cap_mb=25)
        data, waits = [(x.cuda(), y.cuda()) for x, y in toy.dataset(72)], []
        for step in scene.steps(loop, 2 if busy else None, data=data, batch=12):
            model.zero_grad()
            for batch in step:
                loss = toy.loss_of(model, batch)
                if busy:
                    scene.state.record(loss=loss)
                    scene.state.weigh(len(batch[0]))
                loss.backward()
            waits.append(gpus.counters()["host_waits"])
        return waits[-1] - waits[-4]

    cases = [(loop, busy) for loop in ("plain", "steps") for busy in (False, True)]
    waits = play(script, cases, gpus.run)
    assert all(max(busy) <= max(bare) for bare, busy in (waits[:2], waits[2:]))


class Watched(nn.Module):
    """Its forward has the `effect`, if any."""

    def __init__(self, effect):
        super().__init__()
        # It lies so deep that only its way into the next pass shows the effect.
        self.body, self.effect, self.hidden = toy.network(), effect, [[torch.zeros(3, device="cuda")]]
        self.register_buffer("queue", torch.zeros(6).double())

    def forward(self, x):
        if self.effect == "changes queue":
            self.queue.lerp_(x.mean(0), 0.5)
        if self.effect == "changes the parameter":
            self.body[0].weight.data.mul_(0.99)
        output = self.body(x) * (1 + self.queue.sum()) + self.hidden[0][0]
        if self.effect == "carried over":
            self.hidden[0][0] = output.detach().mean(0)
        return output


def test_a_stalled_rank_s_own_batches_move_unless_a_pass_has_an_effect():
    def script(scene, effect):
        job = {
            "net": lambda: Watched(effect).cuda(),
            "loss": lambda model, batch: coupled(model, [each.cuda() for each in batch]),
            "epochs": 1,
        }
        loader = partial(dealt, pin_memory=True)
        stall = {"in_pass": overrun(scene, 2, 2), "grace": 0.01} if effect else {"in_pass": held(scene, 2, 2)}
        runs = ours(scene, loader, 2, **job, **stall), stock(loader, 2, **job)
        assert scene.signals.is_set("overran") and not any(runs[0].late) if effect else 2 in runs[0].late[2]
        assert sum(str(effect) in each for each in scene.warnings) == bool(effect and scene.rank == 0)
        for each in runs:
            each.weights = [weight.cpu() for weight in each.weights]
        return runs

    effects = [None, "changes queue", "changes the parameter", *["carried over"] * CAN_OBSERVE]
    for results in play(script, [(each,) for each in effects], gpus.run):
        assert_stock(results)

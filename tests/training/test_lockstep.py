"""Passes that talk to other ranks."""

import contextlib
import math

import patience
import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
import toy
from ranks import launch
from scenes import TRANSPORTS, Scene, assert_all_equal, batches, half_of, play
from torch import nn
from torch.distributed.nn.functional import all_gather
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torch_gradcode.protocol.step import pauses

BATCH = 12


class Codebook(nn.Module):
    """Its buffer follows the statistics of all ranks' samples."""

    def __init__(self):
        super().__init__()
        self.body = toy.network()
        self.register_buffer("centre", torch.zeros(6, dtype=torch.float64))

    def forward(self, x):
        dist.all_reduce(total := x.sum(0))
        self.centre.lerp_(total, 0.1)
        return self.body(x - self.centre)


def contrastive(model, batch):
    own = model(batch[0])
    return (own @ torch.cat(all_gather(own)).T).logsumexp(1).mean()


def logged(model, batch):
    loss = toy.loss_of(model, batch)
    dist.all_reduce(loss.detach().clone())
    return loss


KINDS = {"contrastive": (toy.network, contrastive), "codebook": (Codebook, toy.loss_of)}


def fit(model, steps, loss_of, before_step=lambda: None, divisor=1):
    # Whether a wait lasts long enough for advice depends on the machine. test_true_causes.py covers that.
    pauses.LEAST_SECONDS = math.inf
    optimizer = toy.optimizer_for(model)
    for step in steps:
        before_step()
        optimizer.zero_grad()
        for batch in step:
            (loss_of(model, batch) / divisor).backward()
        optimizer.step()
    return list(model.state_dict().values())


def stock_steps(data):
    return [
        [batch] for batch in DataLoader(data, BATCH // 3, sampler=DistributedSampler(data, shuffle=False))
    ]


def overrun(scene, rank, update):
    return lambda: scene.at(rank, update) and patience.overstay(0.1)


def assert_one_warning(scene):
    assert not any(info.late or info.error for info in scene.history)
    assert ["lockstep" in each for each in scene.warnings] == [True] * (scene.rank == 0)


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_the_result_is_ddps_also_with_a_slow_rank_and_a_padded_last_batch(transport):
    data = toy.dataset(3 * BATCH + 4)

    def script(scene, kind, redundancy, loop, slow_update):
        make, loss_of = KINDS[kind]
        model = scene.wrap(make(), redundancy, transport=transport)
        ours = fit(model, scene.steps(loop, data=data, batch=BATCH), loss_of, overrun(scene, 2, slow_update))
        assert_one_warning(scene)
        return ours, fit(DistributedDataParallel(make()), stock_steps(data), loss_of)

    cases = [
        (kind, *mode, slow_update)
        for slow_update, kind in enumerate(KINDS)
        for mode in toy.MODES
        if mode != ("eager", "plain")
    ]
    for results in play(script, half_of(cases, transport)):
        assert_all_equal([ours for ours, _ in results], results[0][1])


def test_micro_batches_are_ddps_accumulation():
    data = TensorDataset(*toy.dataset(2 * BATCH).tensors, torch.arange(2 * BATCH))

    def script(scene, redundancy, transport):
        model, used = scene.wrap(toy.network(), redundancy, transport=transport), []
        steps = scene.steps("steps", 2, data=data, batch=BATCH)
        ours = fit(model, steps, lambda m, b: used.append(b) or contrastive(m, b), overrun(scene, 1, 1))
        assert_one_warning(scene)
        used = used[-4:]  # When eager, the first step started over.
        theirs = fit(DistributedDataParallel(toy.network()), [used[:2], used[2:]], contrastive, divisor=2)
        return ours, theirs, [index for batch in used for index in batch[2].tolist()]

    for results in play(script, [("on_demand", "collective"), ("eager", "star")]):
        assert_all_equal([each[0] for each in results], results[0][1])
        assert sorted(index for each in results for index in each[2]) == list(range(2 * BATCH))


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_an_all_reduce_for_the_log_is_exact_also_where_a_rank_has_fewer_passes(transport):
    data = toy.dataset(2 * 13 + 1)

    def script(scene, redundancy, loop):
        model = scene.wrap(toy.network(), redundancy, transport=transport)
        weights = fit(model, scene.steps(loop, 2, data=data, batch=13), logged, overrun(scene, 0, 1))
        assert_one_warning(scene)
        return weights

    for results in play(script, toy.MODES):
        assert_all_equal(results, toy.replay(3, data=data, batch=13))


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_log_that_begins_after_a_rank_was_left_behind(transport):
    def script(scene, redundancy, loop):
        model = scene.wrap(toy.network(), redundancy, transport=transport)

        def loss_of(model, batch):
            return (logged if len(scene.history) >= 3 else toy.loss_of)(model, batch)

        weights = fit(model, scene.steps(loop, 5), loss_of, lambda: scene.stall(2, 1, until=2))
        assert 2 in scene.history[2].late and not scene.history[4].late
        return weights

    for results in play(script, [("on_demand", "steps"), ("eager", "steps"), ("eager", "plain")]):
        assert_all_equal(results, toy.replay(toy.STEPS))


def test_lockstep_may_begin_between_two_gradients_of_a_batch():
    def script(scene, transport):
        model = scene.wrap(toy.network(), "eager", transport=transport)
        steps = ([batch, batch] for (batch,) in scene.steps("plain"))
        return fit(model, steps, logged, divisor=2)

    for results in play(script, [(each,) for each in TRANSPORTS]):
        assert_all_equal(results, toy.replay(toy.STEPS))


def after_warm_up(scene):
    return lambda model, batch: (contrastive if len(scene.history) >= 2 else toy.loss_of)(model, batch)


def test_a_gather_that_begins_after_a_warm_up():
    """With the options that the refusals name, and with a code whose blocks do not overlap."""
    data = toy.dataset(3 * BATCH + 4)

    def script(scene, loop, options):
        model = scene.wrap(toy.network(), grace=None, **options)
        ours = fit(
            model, scene.steps(loop, data=data, batch=BATCH), after_warm_up(scene), overrun(scene, 2, 1)
        )
        assert_one_warning(scene)
        losses = iter([toy.loss_of] * 2 + [contrastive] * 2)
        return ours, fit(
            DistributedDataParallel(toy.network()), stock_steps(data), lambda *a: next(losses)(*a)
        )

    options = [{"transport": "collective"}, {"redundancy": "eager", "code": "uncoded"}]
    for results in play(script, [(loop, each) for loop in ("plain", "steps") for each in options]):
        assert_all_equal([ours for ours, _ in results], results[0][1])


def test_a_gather_of_overlapping_blocks_is_refused_where_the_step_cannot_start_over():
    def script(scene, loop):
        model = scene.wrap(toy.network(), "eager", grace=None)
        with pytest.raises(RuntimeError, match="Name neither a code nor eager"):
            fit(model, scene.steps(loop, batch=BATCH), after_warm_up(scene))
        with contextlib.suppress(RuntimeError):
            scene.state.close()
        return len(scene.history)

    assert play(script, [("plain",), ("steps",)]) == [(2, 2, 2)] * 2


def test_a_gather_that_begins_while_a_rank_is_left_behind_stops_the_job_with_the_cause():
    def job(rank, signals):
        scene = Scene(rank, signals)
        model = scene.wrap(toy.network(), **toy.trio("on_demand"))
        fit(model, scene.steps("steps", batch=BATCH), after_warm_up(scene), lambda: hold(scene))

    def hold(scene):
        if scene.at(2, 1):
            toy.until(lambda: scene.state._open_model().participant.stopped, "the refusal")

    ended = launch(job, 3)
    assert all(each.error for each in ended)
    for told in (ended[0].output, ended[2].error):
        assert "rank 2 had been left behind" in told and "grace=None" in told


def test_predictions_that_are_gathered_after_the_backward_keep_their_size():
    data = toy.dataset(4 * BATCH + 4)

    def script(scene, redundancy):
        model, gathered = scene.wrap(toy.network(), redundancy, grace=toy.GRACE), []
        for (batch,) in scene.steps("plain", data=data, batch=BATCH):
            overrun(scene, 2, 2)()
            F.cross_entropy(model(batch[0]), batch[1]).backward()
            gathered.append(torch.cat(all_gather(batch[0])))
        assert_one_warning(scene)
        return [each[:, 0].sort().values for each in gathered[2:4]]

    for results in play(script, [("on_demand",), ("eager",)]):
        assert_all_equal(results, [x[:, 0].sort().values for x, _ in batches(data, BATCH)[2:4]])


def test_collectives_between_passes_cost_no_lockstep():
    def script(scene, loop):
        model = scene.wrap(toy.network(), "eager")
        for step in scene.steps(loop):
            scene.stall(1, 3)
            if len(scene.history) == 1:
                dist.barrier()
            for batch in step:
                toy.loss_of(model, batch).backward()
            if len(scene.history) < 2:
                dist.all_reduce(torch.ones(100))
                dist.all_gather_object([None] * 3, "a checkpoint's part")
        return scene.was_late(1), [each for each in scene.warnings if "lockstep" in each]

    assert play(script, [("plain",), ("steps",)]) == [((True, []),) * 3] * 2


def test_a_torch_without_a_flight_recorder_for_gloo_still_tells_a_log_from_an_exchange():
    def unnoted(model, batch):
        loss = logged(model, batch)
        dist.all_to_all_single(torch.empty(3), torch.ones(3))
        return loss

    def script(scene, loss_of):
        vars(torch._C._distributed_c10d).pop("_dump_fr_trace_json", None)
        model = scene.wrap(toy.network(), "eager")
        try:
            return fit(model, scene.steps("plain", data=toy.dataset(36), batch=12), loss_of)
        except RuntimeError as error:
            return str(error)

    (log,), (exchange,), (unknown,) = (play(script, [(each,)]) for each in (logged, contrastive, unnoted))
    assert_all_equal(log, toy.replay(3, data=toy.dataset(36), batch=12))
    assert all("A pass exchanges tensors" in each for each in exchange + unknown)

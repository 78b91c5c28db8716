"""Replicas of several processes, against stock HSDP and against one process."""

import itertools

import pytest
import replicas
import torch
import torch.distributed as dist
import toy
from ranks import launch, run
from replicas import Net, assert_moved, loss_of, make_mesh, spread, train, train_alone
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_gradcode as gradcode

pytestmark = pytest.mark.skipif(torch.__version__ < "2.14", reason=replicas.TOO_OLD)
EXACT = {"rtol": 1e-10, "atol": 1e-12}


def test_a_stalled_members_batches_move_and_the_update_is_stock_hsdps():
    def job(rank, signals):
        mesh = make_mesh(replicate=3, shard=2)
        ours = train(spread(Net(checkpoints=True), mesh), mesh, signals, "", stall=(5, 1, 2))
        return ours, replicas.train_stock(spread(Net(), mesh, stock=True), mesh)

    runs, stock = zip(*run(job, 6), strict=True)
    assert_moved(runs, 2, replica=2, step=1)
    assert runs[5].passes[2] == []
    for each in runs:
        assert_close(each.weights, stock[0], **EXACT)


def test_mixed_precision_gives_stock_hsdps_update():
    def job(rank, signals):
        from torch.distributed.fsdp import MixedPrecisionPolicy

        mesh, policy = make_mesh(replicate=2, shard=2), MixedPrecisionPolicy(torch.float32, torch.float64)
        ours = train(spread(Net(), mesh, mp_policy=policy), mesh, signals, "", stall=(0, 1, 2))
        return ours, replicas.train_stock(spread(Net(), mesh, stock=True, mp_policy=policy), mesh)

    runs, stock = zip(*run(job, 4), strict=True)
    assert_moved(runs, 2, replica=0, step=1)
    assert_close(runs[0].weights, stock[0], **EXACT)
    assert not torch.allclose(stock[0][0], train_alone(4)[0][0], **EXACT)


def tokens(batch):
    return float(batch[2][0] % 4)


def fate(batch):
    """Most batches count. Some are skipped before their forward, and some after it."""
    return {0: "before", 1: "after", 2: "after"}.get(int(batch[2][1]) % 7)


def test_weigh_record_and_skip_on_single_members_give_the_mean_of_one_process():
    def uneven(weighs):
        def run_pass(state, net, batch):
            if fate(batch) == "before":
                return state.skip()
            loss = loss_of(net, batch)
            if fate(batch) or (weighs and not tokens(batch)):
                loss = loss * torch.nan
            if fate(batch):
                return state.skip()
            if weighs:
                state.weigh(tokens(batch))
            state.record(loss=loss)
            loss.backward()

        return run_pass

    def job(rank, signals):
        mesh = make_mesh(replicate=2, shard=2)
        return [
            train(spread(Net(), mesh), mesh, signals, weighs, run_pass=uneven(weighs), stall=(3, 1, 2))
            for weighs in (False, True)
        ]

    for weighs, runs in enumerate(zip(*run(job, 4), strict=True)):
        weights, losses = train_alone(4, lambda b, w=weighs: 0.0 if fate(b) else tokens(b) if w else 1.0)
        assert_moved(runs, 2, replica=1, step=1)
        pairs = [
            (fate([0, 0, first]), fate([0, 0, second]))
            for step in zip(runs[0].passes, runs[1].passes, strict=True)
            for first, second in zip(*step, strict=True)
        ]
        assert {("after", None), (None, "before"), ("after", "after")} <= set(pairs)
        loaders = [replicas.loader_of(4, rank) for rank in range(4)]
        skipped = sum(len(batch[0]) for loader in loaders for batch in loader if fate(batch))
        for each in runs:
            assert_close(each.weights, weights, **EXACT)
            assert [step.metrics["loss"] for step in each.steps] == pytest.approx(losses, rel=1e-10)
            assert sum(step.skipped for step in each.steps[: replicas.STEPS]) == skipped


@pytest.mark.parametrize("sizes", [{"tensor": 2}, {"shard": 2, "tensor": 2}], ids=["alone", "with-fsdp"])
def test_tensor_parallelism_gives_the_update_of_one_process(sizes):
    members = 2 ** len(sizes)

    def weighed(state, net, batch):
        state.weigh(tokens(batch))
        # From step 4 on, a second backward adds to gradients whose buckets have left.
        backwards = 2 if state.last_step and state.last_step.step >= 3 else 1
        for _ in range(backwards):
            (loss_of(net, batch) / backwards).backward()

    def job(rank, signals):
        mesh = make_mesh(replicate=2, **sizes)
        # torch cannot clip parameters that lie on different meshes.
        options = {"run_pass": weighed, "update": id, "stall": (members + 1, 1, 2)}
        return train(spread(Net(), mesh), mesh, signals, "", **options)

    runs = run(job, 2 * members)
    assert_moved(runs, members, replica=1, step=1)
    for each in runs:
        assert_close(each.weights, train_alone(members, tokens, update=id)[0], **EXACT)


class Awkward(Net):
    """With a tied, a frozen and an unused parameter, and reentrant checkpoints."""

    def __init__(self):
        super().__init__()
        self.again, self.unused = torch.nn.Linear(5, 3).double(), torch.nn.Parameter(torch.ones(3).double())
        self.again.weight = self.head.weight
        self.blocks[0].up.bias.requires_grad_(False)

    def forward(self, x):
        for block in self.blocks:
            x = checkpoint(block, x.detach().requires_grad_() if x.is_leaf else x, use_reentrant=True)
        return self.head(x) * self.gate(x).sigmoid() + self.again(x.tanh())


def test_an_awkward_model_whose_buckets_leave_during_the_backward():
    def job(rank, signals):
        from torch_gradcode.exchange.allreduce import CollectiveRoute
        from torch_gradcode.training.model import sharded

        sharded.BUCKET_CAPS, stage, early = (64, 64), CollectiveRoute.stage, []

        def noting(*arguments):
            early.append(net.blocks[0].norm.weight.grad is None)
            stage(*arguments)

        CollectiveRoute.stage, mesh = noting, make_mesh(replicate=2, shard=2)
        net = spread(Awkward(), mesh)
        return train(net, mesh, signals, "", stall=(2, 1, 2)), any(early)

    runs, overlapped = zip(*run(job, 4), strict=True)
    assert_moved(runs, 2, replica=1, step=1)
    assert all(overlapped)
    for each in runs:
        assert_close(each.weights, train_alone(4, make=Awkward)[0], **EXACT)


def test_a_step_can_be_iterated_twice_and_gradients_add_up_until_they_are_zeroed():
    def job(rank, signals):
        mesh, gradients = make_mesh(replicate=2, shard=2), []
        net, stock = spread(Net(), mesh), spread(Net(), mesh, stock=True)
        state, loader = gradcode.attach(net, device_mesh=mesh["replicate"]), replicas.loader_of(4, rank)
        for step in state.steps(loader, 2):
            for again in (False, True):
                for batch in step:
                    if (rank, step.index, again) == (3, 2, False):
                        signals.wait("through-2")
                    loss_of(net, batch).backward()
            signals.set(f"through-{step.index}")
        state.close()
        for batch in loader:
            loss_of(stock, batch).backward()
        for model in (net, stock):
            gradients.append([each.grad.full_tensor() for each in model.parameters()])
        return gradients

    for ours, stock in run(job, 4):
        assert_close(ours, stock, **EXACT)


def test_the_other_replicas_outlive_a_dead_member_into_the_next_epoch():
    def job(rank, signals):
        def run_pass(state, net, batch):
            if rank == 5 and state.last_step and state.last_step.step == 1:
                signals.die()
            loss_of(net, batch).backward()

        mesh = make_mesh(replicate=3, shard=2)
        return train(spread(Net(), mesh), mesh, signals, "", run_pass=run_pass)

    ended = launch(job, 6)
    assert [each.exit_code for each in ended] == [0, 0, 0, 0, 1, -9], ended[0].output
    assert "Rank 2 " in ended[0].output and ended[0].value.steps[-1].late == (2,)
    for each in ended[:4]:
        assert_close(each.value.weights, train_alone(6)[0], **EXACT)


def test_the_others_train_to_the_end_while_a_member_is_frozen_and_like_members_relay_its_sums():
    def job(rank, signals):
        from torch_gradcode.protocol.allreduce.health import Pinger

        def run_pass(state, net, batch):
            if rank == 3 and state.last_step and state.last_step.step == 4 and not signals.is_set("frozen"):
                signals.set("frozen")
                signals.freeze(3)
            loss_of(net, batch).backward()

        def update(net):
            replicas.clip(net)
            if rank == 1 and next(updates) == 7:
                signals.thaw(3)

        # A member has as long to answer as the grace lasts, and this test's grace is never sat out.
        Pinger.start = lambda self, grace, now, start=Pinger.start: start(self, 0.0, now)
        mesh, updates = make_mesh(replicate=2, shard=2), itertools.count()
        return train(spread(Net(), mesh), mesh, signals, "", run_pass=run_pass, update=update)

    ended = launch(job, 4, fail_fast=True)
    assert "The all-reduce is held up by rank 1" in ended[0].output
    assert [step.late for step in ended[0].value.steps[5:]] == [(1,)] * 3
    for each in ended:
        assert_close(each.value.weights, train_alone(4)[0], **EXACT)


def test_a_checkpoint_from_mid_epoch_resumes_and_loads_into_stock_hsdp_and_one_process(tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

    def everything(net, optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(net, optimizer), strict=True))

    def load(net, optimizer, name, **more):
        dcp.load(saved := {**everything(net, optimizer), **more}, checkpoint_id=tmp_path / name)
        set_state_dict(net, optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"])

    def job(rank, signals):
        mesh, weights = make_mesh(replicate=2, shard=2), []
        for resumes in (False, True):
            net, loader = spread(Net(), mesh), replicas.loader_of(4, rank)
            optimizer = replicas.optimizer_for(net)
            state = gradcode.attach(net, device_mesh=mesh["replicate"], grace=toy.GRACE)
            if resumes:
                load(net, optimizer, "first", gradcode=state)
            for epoch in state.epochs(replicas.EPOCHS):
                loader.sampler.set_epoch(epoch)
                for step in state.steps(loader, replicas.ACCUMULATE):
                    for batch in step:
                        if (rank, step.number, resumes) == (3, 1, False):
                            signals.wait("updated-2")
                        loss_of(net, batch).backward()
                    replicas.clip(net)
                    optimizer.step()
                    optimizer.zero_grad()
                    signals.set(f"updated-{step.number}")
                    if step.number == 2:
                        assert state.last_step.late == (1,) and not resumes
                        saved = {**everything(net, optimizer), "gradcode": state}
                        dcp.save(saved, checkpoint_id=tmp_path / "all")
                        if rank < 2:
                            group = mesh["shard"].get_group()
                            dcp.save(saved, checkpoint_id=tmp_path / "first", process_group=group)
                        weights.append(replicas.whole(net))
            state.close()
        stock = spread(Net(), mesh, stock=True)
        load(stock, replicas.optimizer_for(stock), "all")
        return weights[0], replicas.whole(stock), replicas.whole(net)

    runs, alone = run(job, 4), Net()
    with pytest.warns(UserWarning, match="single process"):
        load(alone, replicas.optimizer_for(alone), "all")
    for saved, in_stock, resumed in runs:
        assert_close([in_stock, replicas.whole(alone)], [saved, saved], rtol=0, atol=0)
        assert_close(resumed, train_alone(4)[0], **EXACT)


def test_a_collective_among_the_replicas_keeps_them_in_lockstep():
    def logs(state, net, batch):
        dist.all_reduce((loss := loss_of(net, batch)).detach().clone())
        loss.backward()

    def job(rank, signals):
        mesh = make_mesh(replicate=2, shard=2)
        return train(spread(Net(), mesh), mesh, signals, "", run_pass=logs, grace=0.0)

    ended = launch(job, 4, fail_fast=True)
    assert "lockstep" in ended[0].output
    for each in ended:
        assert not any(step.late for step in each.value.steps)
        assert_close(each.value.weights, train_alone(4)[0], **EXACT)


def test_what_cannot_work_is_refused_with_the_reason():
    def job(rank, signals):
        from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

        mesh = make_mesh(replicate=2, shard=2)
        net, replicate = spread(Net(), mesh), mesh["replicate"]
        single, staged = make_mesh(replicate=1, shard=4), make_mesh(stage=2, replicate=2, shard=1)
        partly = Net()
        fully_shard(partly.head, mesh=mesh["shard"])
        old = FullyShardedDataParallel(Net(), mesh["shard"].get_group(), device_id=torch.device("cpu"))
        for model, dimension, options, reason in [
            (old, replicate, {}, "FSDP1"),
            (spread(Net(), staged), staged["replicate"], {}, "Pipelines"),
            (spread(Net(), single), single["replicate"], {}, "single replica"),
            (spread(Net(), mesh, stock=True), replicate, {}, r'mesh=mesh\["shard"\]'),
            (Net(), replicate, {}, "No parameter of the model is a DTensor"),
            (partly, replicate, {}, "does not manage the parameter blocks.0"),
            (net, mesh, {}, "one dimension"),
            (net, None, {}, "pass device_mesh="),
            (net, replicate, {"redundancy": "eager"}, "eager code"),
            (net, replicate, {"code": "frc"}, "eager code"),
            (net, replicate, {"transport": "star"}, "whole gradient"),
            (net, replicate, {"quorum": 1 + rank % 2}, "disagree on quorum"),
        ]:
            with pytest.raises((TypeError, ValueError), match=reason):
                gradcode.attach(model, device_mesh=dimension, **options)
        state, loader = gradcode.attach(net, device_mesh=replicate), replicas.loader_of(4, rank)
        with pytest.raises(ValueError, match="any_order"):
            state.steps(loader, any_order=True)
        with pytest.raises(ValueError, match="no CodedLoader"):
            gradcode.CodedLoader(loader.dataset, state, 12)
        with pytest.raises(RuntimeError, match="outside a step"):
            loss_of(net, next(iter(loader))).backward()
        return True

    assert run(job, 4) == [True] * 4


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("one weighs", "do not all call state.weigh"),
        ("one forwards twice", "have come to a backward and a forward"),
        ("one has fewer batches", "different numbers of batches"),
        ("no sync", "Leave set_requires_gradient_sync"),
    ],
)
def test_members_that_do_not_run_the_same_passes_are_told_so(mistake, message):
    def job(rank, signals):
        mesh = make_mesh(replicate=2, shard=2)
        net, is_odd = spread(Net(), mesh), rank % 2
        state, batches = (
            gradcode.attach(net, device_mesh=mesh["replicate"]),
            [*replicas.loader_of(4, rank)][:2],
        )
        net.set_requires_gradient_sync(mistake != "no sync")
        with pytest.raises(RuntimeError, match=message):
            for step in state.steps(
                batches[:1] if is_odd and mistake == "one has fewer batches" else batches, 2
            ):
                for batch in step:
                    loss = sum(
                        loss_of(net, batch) for _ in range(1 + is_odd * (mistake == "one forwards twice"))
                    )
                    if is_odd and mistake == "one weighs":
                        state.weigh(3)
                    loss.backward()
        signals.meet("raised")
        return True

    assert run(job, 4) == [True] * 4


def test_the_wrapper_takes_a_device_mesh_as_stock_ddp_does():
    def trained(wrap, net, mesh):
        model = wrap(net, device_mesh=mesh["replicate"])
        parameters = list(model.parameters())
        optimizer = torch.optim.SGD(parameters, lr=0.1)
        for batch in replicas.loader_of(*replicas.readers(mesh)):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(batch[0]), batch[1]).backward()
            optimizer.step()
        return [each.detach() for each in parameters]

    def job(rank, signals):
        mesh, wrappers = make_mesh(replicate=2, tensor=2), (gradcode.GradCodeDDP, DistributedDataParallel)
        return [
            [trained(wrap, make(), mesh) for wrap in wrappers] for make in (Net, lambda: spread(Net(), mesh))
        ]

    for plain, split in run(job, 4):
        assert_close(*plain, **EXACT)
        assert_close(*split, **EXACT)

"""A dead worker comes back, and the job ends on the parameters of one process."""

import os
import sys

import own_loaders
import pytest
import ranks
import restartable
import supervised
import torch
import toy
from restartable import kill_at, on_route, script
from supervised import life, once
from torch import nn
from torch.utils.data import IterableDataset

import torch_gradcode as gradcode
from torch_gradcode.exchange import group, hub_links
from torch_gradcode.protocol.messages import Commit
from torch_gradcode.training.restart.resume import Resume

ROUTES = ["shared", "links", "collective"]


@pytest.mark.parametrize("route", ROUTES)
def test_killed_ranks_return_in_later_epochs_and_compute_again(route):
    def job(rank, signals):
        def in_pass(step):
            if rank == 2 or signals.is_set("back-2"):
                kill_at(signals, rank, {7: {2}, 16: {0}})(step)

        return script(rank, signals, in_pass=in_pass, await_ranks=[2, 0], **on_route(route))

    outcome = supervised.launch(job)
    runs = outcome.succeeded()
    assert outcome.lives == [2, 1, 2]
    restartable.assert_exact(runs)
    assert {"back-2", "back-0"} <= outcome.signals and runs[0].applied[0].step >= 15
    for said in ("Rank 2 died", "Rank 2 is back at step", "Rank 0 died", "Rank 0 is back at step"):
        assert said in outcome.output


@pytest.mark.parametrize(("route", "step"), [("links", 7), ("collective", 9), ("shared", 29)])
def test_a_step_that_only_one_rank_got_from_rank_0_counts_for_all(route, step):
    """Step 9 ends an epoch, and step 29 the job. The rank that lacks it is restarted, and skips nothing."""

    def job(rank, signals):
        if rank == 0 and not life():
            send = hub_links.HubLinks.send

            def only_to_rank_1(links, ranks, message, payload=None):
                is_cut = isinstance(message, Commit) and (message.step or 0) > step
                send(links, {1} & set(ranks) if is_cut else ranks, message, payload)

            hub_links.HubLinks.send = only_to_rank_1

        def after_step(number, everything):
            assert not everything["state"].stale
            if (rank, number) == (1, step) and once(signals, "killed"):
                os.kill(signals.pid(0), 9)

        return script(rank, signals, after_step=after_step, grace=toy.GRACE, **on_route(route))

    outcome = supervised.launch(job)
    runs = outcome.succeeded()
    assert outcome.lives == [2, 1, 2]
    restartable.assert_exact(runs)
    assert [info.step for info in runs[1].applied] == list(range(restartable.STEPS))
    assert f"goes on from step {step + 1}" in outcome.output


@pytest.mark.parametrize(("victims", "options"), [({0}, {}), ({1}, {"strict": True}), ({0, 2}, {})])
def test_a_plain_step_that_needs_the_dead_ranks_waits_and_is_exact(victims, options):
    def job(rank, signals):
        def in_pass(step):
            if step == 8 and not life():
                signals.meet("dying", victims)
                kill_at(signals, rank, {8: victims})(step)

        return script(rank, signals, "plain", in_pass=in_pass, grace=5.0, epochs=3, **options)

    outcome = supervised.launch(job)
    runs = outcome.succeeded()
    assert outcome.lives == [1 + (rank in victims) for rank in range(3)]
    restartable.assert_exact(runs, epochs=3)
    assert all(8 in run.counted for run in runs)


@pytest.mark.parametrize("indexed", [True, False])
def test_ranks_return_to_a_loop_over_their_own_loader(indexed):
    """Without indices no other rank can load a dead one's batches, so the job waits for it."""

    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network())
        state, optimizer, loader = model.gradcode, toy.optimizer_for(model), own_loaders.dealt()
        state.track(optimizer)
        for epoch in state.epochs(3):
            loader.sampler.set_epoch(epoch)
            for step in state.steps(loader if indexed else list(loader), accumulate=2):
                optimizer.zero_grad()
                for batch in step:
                    kill_at(signals, rank, {2: {1}, 6: {0}, 9: {2}})(step.number)
                    own_loaders.coupled(model, batch).backward()
                optimizer.step()
        return list(model.module.state_dict().values())

    outcome = supervised.launch(job)
    expected = ranks.run(lambda *_: own_loaders.stock(own_loaders.dealt, 2, epochs=3).weights, 3)[0]
    for weights in outcome.succeeded():
        toy.assert_close(weights, expected)
    assert outcome.lives[:2] == [2, 2]


def test_an_eager_job_equals_the_least_squares_replay_of_its_masks():
    def job(rank, signals):
        kill = kill_at(signals, rank, {6: {1}})
        return script(rank, signals, "plain", in_pass=kill, await_ranks=[1], **toy.trio())

    outcome = supervised.launch(job)
    runs = outcome.succeeded()
    steps, matrix = restartable.assert_identical(runs), gradcode.make_code("pairs", 3).matrix
    assert outcome.lives == [1, 2, 1] and runs[1].counted and steps[6].late == (1,)
    expected = restartable.replay(weigh=lambda step: toy.partition_weights(matrix, steps[step].late)[0])
    toy.assert_close(runs[0].weights, expected)


@pytest.mark.parametrize("victim", [0, 1])
def test_a_script_that_first_loads_an_older_checkpoint(victim):
    def order(epoch):
        return torch.randperm(toy.SAMPLES, generator=torch.Generator().manual_seed(3 + epoch))

    def job(rank, signals):
        path = signals.folder / "checkpoint.pt"

        def load(everything):
            for name, saved in torch.load(path).items() if life() else ():
                everything[name].load_state_dict(saved)
                signals.set("loaded")

        def save_or_die(step, everything):
            if (rank, step) == (2, 6):
                torch.save({name: each.state_dict() for name, each in everything.items()}, path)
                signals.set("saved")
            if step >= 17 and signals.is_set("saved"):
                kill_at(signals, rank, {17: {victim}})(step)

        shuffled = {"shuffle": True, "seed": 3}
        return script(
            rank,
            signals,
            before=load,
            after_step=save_or_die,
            await_ranks=[victim],
            loader_options=shuffled,
        )

    outcome = supervised.launch(job)
    restartable.assert_exact(outcome.succeeded(), order=order)
    assert {"loaded", f"back-{victim}"} <= outcome.signals


def test_a_script_that_cannot_bear_an_empty_loop_is_told_what_to_use():
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network())
        state, optimizer = model.gradcode, toy.optimizer_for(model)
        loader = gradcode.CodedLoader(toy.dataset(), state, toy.BATCH)
        for epoch in state.epochs(3):
            losses = []
            for batch in loader:
                optimizer.zero_grad()
                losses.append(toy.loss_of(model, batch))
                losses[-1].backward()
                optimizer.step()
            kill_at(signals, rank, {1: {0}})(epoch)
            print(sum(losses) / len(losses))

    outcome = supervised.launch(job, tries=1)
    assert outcome.codes[0] and "take means from state.epoch_metrics" in outcome.output


def test_ranks_that_raise_or_exit_are_restarted():
    def job(rank, signals):
        def in_pass(step):
            if rank == 0 and step >= 4 and once(signals, "raised"):
                raise MemoryError("on purpose")
            if rank == 2 and step >= 14 and once(signals, "exited"):
                signals.set("dead-2")
                sys.exit(3)

        return script(rank, signals, in_pass=in_pass, await_ranks=[2])

    outcome = supervised.launch(job)
    restartable.assert_exact(outcome.succeeded())
    assert outcome.lives == [2, 1, 2]
    assert "MemoryError: on purpose" in outcome.output and "rank 2 exited with code 3" in outcome.output


@pytest.mark.parametrize("victim", [0, 2])
def test_a_rank_that_dies_after_the_last_step_gets_the_final_parameters(victim):
    def job(rank, signals):
        def after_epoch(epoch, _):
            if (rank, epoch) == (victim, 1) and once(signals, "killed"):
                signals.wait("ended-epoch")
                signals.die()
            if (rank, epoch) == (1, 1):
                signals.set("ended-epoch")

        return script(rank, signals, after_epoch=after_epoch, epochs=2)

    outcome = supervised.launch(job)
    restartable.assert_exact(outcome.succeeded(), epochs=2)
    assert outcome.lives[victim] == 2 and not outcome.values[victim].applied


def test_deaths_of_the_giver_and_the_taker_of_a_snapshot():
    def job(rank, signals):
        def dying(call, name):
            return lambda *args, **kwargs: signals.die() if once(signals, name) else call(*args, **kwargs)

        Resume.give, Resume.load = dying(Resume.give, "giver"), dying(Resume.load, "taker")
        return script(rank, signals, in_pass=kill_at(signals, rank, {3: {3}}), await_ranks=[3])

    outcome = supervised.launch(job, 4)
    restartable.assert_exact(outcome.succeeded())
    assert {"giver", "taker"} <= outcome.signals and sum(outcome.lives) == 4 + 3, outcome.output


@pytest.mark.parametrize("second", [0, 1])
def test_a_death_during_the_regroup_after_another(second):
    def job(rank, signals):
        form = group.Group.form

        def dying(self):
            if rank == second and self.number and once(signals, "regrouping"):
                signals.die()
            form(self)

        group.Group.form = dying
        return script(rank, signals, in_pass=kill_at(signals, rank, {3: {3}}), transport="collective")

    outcome = supervised.launch(job, 4)
    restartable.assert_exact(outcome.succeeded())
    assert outcome.lives == [1 + (rank in (second, 3)) for rank in range(4)]


@pytest.mark.parametrize("victim", [0, 1])
def test_a_generator_that_all_ranks_share_stays_shared(victim):
    def job(rank, signals):
        def add_noise(step, everything):
            with torch.no_grad():
                for parameter in everything["model"].parameters():
                    parameter.add_(torch.randn_like(parameter), alpha=0.01)

        kill = kill_at(signals, rank, {6: {victim}})
        return script(rank, signals, in_pass=kill, after_step=add_noise, await_ranks=[victim], epochs=4)

    outcome = supervised.launch(job)
    restartable.assert_identical(runs := outcome.succeeded())
    assert outcome.lives[victim] == 2 and runs[victim].applied


def test_buffers_follow_and_are_not_aged_twice():
    def job(rank, signals):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Linear(8, 3)).double()
        kill = kill_at(signals, rank, {6: {0}})
        seen = script(rank, signals, "plain", net=net, in_pass=kill, epochs=2, grace=5.0)
        return seen, net[1].state_dict()

    outcome = supervised.launch(job)
    runs, norms = zip(*outcome.succeeded(), strict=True)
    restartable.assert_identical(runs)
    assert outcome.lives == [2, 1, 1] and norms[0]["num_batches_tracked"] == 2 * toy.STEPS
    for other in norms[1:]:
        torch.testing.assert_close(other, norms[0], rtol=0, atol=0)


def test_accumulation_further_gradients_and_a_look_at_a_batch():
    """SAM in the step loop, then a plain loop that accumulates, in a script that peeks and breaks."""

    def train(model, sam_steps, batches, backward, in_pass=lambda: None, track=lambda _: None):
        optimizer = toy.optimizer_for(model)
        track(optimizer)
        for _ in range(2):
            for step in sam_steps():
                optimizer.zero_grad()
                backward(step)
                with toy.displaced(model, 0.05):
                    optimizer.zero_grad()
                    in_pass()
                    backward(step)
                optimizer.step()
        optimizer.zero_grad()
        for _ in range(2):
            for index, batch in batches():
                toy.loss_of(model, batch).backward()
                if index % 2:
                    optimizer.step()
                    optimizer.zero_grad()
                if index == 3:
                    break
        return toy.weights_of(model)

    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network(), redundancy="on_demand", grace=5.0, check_every=1)
        state = model.gradcode
        first, second = (
            gradcode.CodedLoader(toy.dataset(), state, size, whole_passes=False) for size in (toy.BATCH, 30)
        )
        assert next(iter(first))[0].shape[1] == 6

        def backward(step):
            for batch in step:
                toy.loss_of(model, batch).backward()

        def in_pass():
            kill_at(signals, rank, {5: {1}})(restartable.next_step(state))

        def batches():
            # The plain loop cannot cover, so it begins only with all ranks there.
            torch.distributed.barrier()
            # Not by enumerate: a new process may join this loop after its first batch.
            return ((restartable.next_step(state) % 4, batch) for batch in second)

        weights = train(model, first.steps, batches, backward, in_pass, state.track)
        state.close()
        return weights

    outcome = supervised.launch(job)
    net, data = toy.network(), toy.dataset()
    expected = train(
        net,
        lambda: (data[indices] for indices in torch.arange(toy.SAMPLES).split(toy.BATCH)),
        lambda: enumerate(data[indices] for indices in torch.arange(toy.SAMPLES).split(30)),
        lambda batch: toy.loss_of(net, batch).backward(),
    )
    assert outcome.lives == [1, 2, 1]
    for weights in outcome.succeeded():
        toy.assert_close(weights, expected)


def test_no_sample_of_a_dead_ranks_own_stream_is_lost():
    class Own(IterableDataset):
        def __init__(self, rank):
            self.rank = rank

        def __iter__(self):
            return iter(torch.eye(90, dtype=torch.float64)[self.rank :: 3])

    def job(rank, signals):
        net = nn.Linear(90, 1, bias=False).double()
        nn.init.zeros_(net.weight)
        model = gradcode.GradCodeDDP(net, redundancy="on_demand")
        state, optimizer = model.gradcode, torch.optim.SGD(net.parameters(), lr=1.0)
        loader = gradcode.CodedLoader(Own(rank), state, 9)
        state.track(optimizer)
        for _ in state.epochs(2):
            for step in loader.steps():
                optimizer.zero_grad()
                for batch in step:
                    kill_at(signals, rank, {13: {1}})(step.number)
                    model(batch).mean().backward()
                if net.weight.grad is not None:
                    net.weight.grad.sign_()  # So that each weight counts its sample.
                optimizer.step()
        state.close()
        return net.weight.detach()

    outcome = supervised.launch(job)
    assert outcome.lives == [1, 2, 1]
    assert all(torch.equal(weight, torch.full_like(weight, -2)) for weight in outcome.succeeded())

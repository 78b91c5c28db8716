"""Ranks that fall behind the backlog, and checkpoints."""

import io
import logging

import pytest
import torch
import torch.distributed as dist
import toy
from ranks import launch, run, values
from torch.nn.parallel import DistributedDataParallel

import torch_gradcode as gradcode
from torch_gradcode.exchange.endpoint import Endpoint
from torch_gradcode.exchange.route import Route

BACKLOG = 15_000  # Two of the toy model's gradients.


def behind(signals, rank, slow, start, until):
    """Keeps `slow` in step `start` until `until` is decided, and the rest in step with it afterwards."""

    def in_pass(step, number):
        if (rank, step) == (slow, start):
            signals.wait(f"decided-{until}")

    def after_step(step, state):
        if step < start or step >= until:
            signals.meet(f"applied-{step}")

    return {"in_pass": in_pass, "after_step": after_step}


@pytest.mark.parametrize(
    ("redundancy", "loop", "slow", "path"),
    [
        ("eager", "plain", 2, "shared"),
        ("eager", "steps", 0, "links"),
        ("on_demand", "plain", 1, "collective"),
        ("on_demand", "steps", 0, "shared"),
    ],
)
def test_a_tracked_rank_rejoins_across_an_epoch_boundary(redundancy, loop, slow, path):
    def job(rank, signals):
        if path == "links":
            toy.over_links()
        transport = "collective" if path == "collective" else "star"
        options = toy.trio(redundancy, max_backlog=BACKLOG, check_every=1, transport=transport)
        return toy.train(signals, loop, epochs=3, track=True, **behind(signals, rank, slow, 1, 7), **options)

    runs = run(job, 3)
    toy.assert_right(runs, redundancy, loop)
    assert all(runs[slow].stale[1:8]) and not any(runs[slow].stale[11:])


@pytest.mark.parametrize("loop", ["plain", "steps"])
def test_a_rank_that_wakes_after_the_last_step_still_ends_identical(loop):
    def job(rank, signals):
        def in_pass(step, number):
            if (rank, step) == (2, 1):
                signals.wait("ended-1")

        return toy.train(signals, loop, track=True, in_pass=in_pass, **toy.trio(max_backlog=BACKLOG))

    runs = run(job, 3)
    toy.assert_replays(runs)
    assert all(runs[2].stale[1:])


def test_a_slot_that_is_reused_during_a_read_is_not_trusted():
    def job(rank, signals):
        decode, calls = Route._read, []

        def interrupted(self, *arguments, **options):
            calls.append(None)
            if rank == 2 and len(calls) == 2:
                signals.freeze(2)
            return decode(self, *arguments, **options)

        def after_step(step, state):
            if (rank, step) == (1, 6):
                signals.thaw(2)
            if step == 0:
                signals.meet("first")

        Route._read = interrupted
        options = toy.trio(max_backlog=BACKLOG, check_every=1)
        return toy.train(signals, track=True, after_step=after_step, **options)

    runs = run(job, 3)
    toy.assert_replays(runs)
    assert runs[2].stale[1]


def test_scheduler_and_adam_come_with_the_snapshot_and_a_stale_rank_cannot_save():
    def job(rank, signals):
        net = toy.network()
        model = gradcode.GradCodeDDP(net, **toy.trio(max_backlog=BACKLOG, rejoin=True))
        state, optimizer = model.gradcode, torch.optim.Adam(net.parameters(), 0.01)
        scheduler = torch.optim.lr_scheduler.MultiStepLR(optimizer, [1, 2])
        loader = gradcode.CodedLoader(toy.dataset(), state, toy.BATCH)
        state.track(optimizer, scheduler, loader)
        hooks, refused = behind(signals, rank, 1, 1, 7), 0
        for epoch in range(3):
            for index, batch in enumerate(loader):
                hooks["in_pass"](5 * epoch + index, 0)
                optimizer.zero_grad()
                toy.loss_of(model, batch).backward()
                optimizer.step()
                if state.stale:
                    with pytest.raises(gradcode.GradCodeError, match=r"if not state\.stale"):
                        loader.state_dict()
                    refused += 1
                signals.set(f"decided-{state.last_step.step}")
                hooks["after_step"](state.last_step.step, state)
            scheduler.step()
        return toy.weights_of(net), optimizer.state_dict()["state"], scheduler.get_last_lr(), refused

    first, slow, _ = run(job, 3)
    toy.assert_close(slow[:3], first[:3], tolerance=0)
    assert slow[3] >= 7 and first[3] == 0


def test_without_rejoin_the_job_waits_for_a_tracked_laggard():
    def job(rank, signals):
        def in_pass(step, number):
            if (rank, step) == (2, 1):
                signals.wait("reached-3-0", "reached-3-1")
                assert not signals.is_set("decided-3")
            signals.set(f"reached-{step}-{rank}")

        return toy.train(signals, in_pass=in_pass, track=True, **toy.trio(max_backlog=BACKLOG, rejoin=False))

    runs = run(job, 3)
    toy.assert_replays(runs)
    assert runs[0].late[1:3] == [(2,), (2,)] and not any(runs[2].stale)


def test_without_track_the_laggard_is_evicted_at_the_timeout():
    def job(rank, signals):
        def in_pass(step, number):
            if (rank, step) == (2, 1):
                signals.wait("decided-8")

        return toy.train(signals, in_pass=in_pass, **toy.trio(max_backlog=BACKLOG, grace=0, timeout=3))

    ended = launch(job, 3)
    toy.assert_replays([each.value for each in ended[:2]])
    assert "Rank 2 was evicted" in ended[2].error and "rejoin=True" in ended[2].error
    assert "Rank 2 was evicted" in ended[0].output


@pytest.mark.parametrize(("redundancy", "loop"), toy.TWO_MODES)
@pytest.mark.parametrize("stop", [5, 7])
def test_resuming_gives_the_parameters_of_an_unbroken_run(redundancy, loop, stop):
    def attempt(saved, last):
        net = toy.network()
        model = gradcode.GradCodeDDP(net, redundancy=redundancy, grace=None)
        loader = gradcode.CodedLoader(toy.dataset(), model.gradcode, toy.BATCH, shuffle=True)
        optimizer = toy.optimizer_for(net)
        parts = {"model": model, "optimizer": optimizer, "state": model.gradcode, "loader": loader}
        for name, part in torch.load(io.BytesIO(saved), weights_only=True).items() if saved else ():
            parts[name].load_state_dict(part)
        assert not saved or model.gradcode.last_step.step == stop - 1
        for epoch in range(loader.epoch, 3):
            loader.set_epoch(epoch)
            for step in toy.steps_of(loader, loop):
                optimizer.zero_grad()
                for batch in step:
                    toy.loss_of(model, batch).backward()
                optimizer.step()
                if model.gradcode.last_step.step + 1 == last:
                    torch.save(
                        {name: part.state_dict() for name, part in parts.items()}, file := io.BytesIO()
                    )
                    model.gradcode.close()
                    return toy.weights_of(net), file.getvalue()

    def job(rank, signals):
        return attempt(None, 15)[0], attempt(attempt(None, stop)[1], 15)[0]

    for unbroken, resumed in run(job, 2):
        toy.assert_close(resumed, unbroken, tolerance=0)


def test_format_version_1_loads_and_bad_checkpoints_are_refused():
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network())
        state, loader = model.gradcode, gradcode.CodedLoader(toy.dataset(), model.gradcode, 38)
        next(iter(loader))  # A look at a batch is not yet training.
        # These two literals are the stored format: they must load in every release.
        saved_state = {
            "version": 1,
            "step": 13,
            "last_step": {"late": [0], "error": 0.5, "metrics": {"a": 1.0}},
        }
        saved_loader = {"version": 1, "epoch": 2, "index": 3, "samples": 167, "batch_size": 38}
        saved_loader |= {"shuffle": False, "drop_last": False, "seed": 0}
        for part, saved in ((state, saved_state), (loader, saved_loader)):
            with pytest.raises(ValueError, match="Upgrade torch_gradcode"):
                part.load_state_dict({**saved, "version": 3})
            with pytest.raises(ValueError, match="state_dict"):
                part.load_state_dict({"weight": 1})
            part.load_state_dict(saved)
        assert loader.state_dict() == saved_loader
        state.load_state_dict(state.state_dict())
        assert vars(state.last_step) == {**saved_state["last_step"], "step": 12, "late": (0,), "skipped": 0}
        with pytest.raises(ValueError, match="batch_size=40"):
            loader.load_state_dict({**saved_loader, "batch_size": 40})
        steps = []
        for batch in loader:
            toy.loss_of(model, batch).backward()
            steps.append(state.last_step.step)
        with pytest.raises(RuntimeError, match="before the first step"):
            state.load_state_dict(saved_state)
        return steps, loader.epoch

    assert run(job, 1) == [([13, 14], 3)]


def test_ranks_that_resume_from_different_steps_are_told():
    def job(rank, signals):
        def wrap(net):
            model = gradcode.GradCodeDDP(net, grace=None)
            model.gradcode.load_state_dict({"version": 1, "step": 4 * rank})
            return model, model.gradcode

        return toy.train(signals, wrap=wrap)

    assert all("Load the same checkpoint" in each.error for each in launch(job, 2))


def test_model_checkpoints_go_to_plain_ddp_and_back():
    def job(rank, signals):
        coded, plain = gradcode.GradCodeDDP(toy.network()), DistributedDataParallel(toy.network())
        coded.module[0].bias.data.fill_(1)
        plain.load_state_dict(coded.state_dict())
        plain.module[2].bias.data.fill_(2)
        coded.load_state_dict(plain.state_dict())
        dist.barrier()
        return plain.module[0].bias.mean().item(), coded.module[2].bias.mean().item()

    assert run(job, 2) == [(1, 2)] * 2


@pytest.mark.parametrize("loop", ["plain", "steps"])
def test_a_loop_that_ends_by_break_still_gives_the_last_snapshot(loop):
    def job(rank, signals):
        toy.over_links()
        model = gradcode.GradCodeDDP(toy.network(), **toy.trio(max_backlog=1, rejoin=True))
        state, optimizer, was_stale = model.gradcode, toy.optimizer_for(model), False
        state.track(optimizer)
        signals.meet("tracked")
        for number, step in enumerate(toy.steps_of(gradcode.CodedLoader(toy.dataset(), state, 9), loop)):
            if number == 6:
                break
            if (rank, number) == (0, 1):
                signals.wait("ended-1")
            optimizer.zero_grad()
            for batch in step:
                toy.loss_of(model, batch).backward()
            optimizer.step()
            was_stale |= state.stale
        return toy.weights_of(model), was_stale

    slow, healthy, _ = run(job, 3)
    toy.assert_close(slow[0], healthy[0], tolerance=0)
    assert slow[1]


def test_a_strict_job_keeps_the_gradients_of_ranks_that_it_will_need():
    """Step 1 has one sample, and goes on without ranks 1 and 2. But they alone hold a partition."""
    batches = {"data": toy.dataset(4), "batch": 3}

    def job(rank, signals):
        def note(record):
            if "The backlog is full" in record.getMessage():
                signals.set("full")
            return True

        def slow_to_apply(*arguments, acknowledge=Endpoint.acknowledge):
            if rank:
                signals.wait("full")
            acknowledge(*arguments)

        logging.getLogger("torch_gradcode").addFilter(note)
        Endpoint.acknowledge = slow_to_apply
        options = {"code": "pairs", "redundancy": "on_demand", "strict": True, "max_backlog": 1, "grace": 5.0}
        return toy.train(signals, "steps", track=True, **options, **batches)

    ended = launch(job, 3)
    toy.assert_exact(values(ended), **batches)
    assert "waits for ranks 1, 2, which strict=True needs" in ended[0].output

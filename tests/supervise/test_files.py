"""Whatever the fault, each saved file is that of an undisturbed run, or the job stops with the cause."""

import copy
import dataclasses
import itertools
import logging
import os
import random
import re
import signal
import time
import types

import patience
import pytest
import random_lines
import restartable
import supervised
import torch
import torch.distributed as dist
import torch.distributed._functional_collectives as functional
import toy
from framework_scripts import assert_alike
from restartable import kill_at, script
from supervised import life, once
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook
from torch.optim.swa_utils import AveragedModel
from torch.utils.data import DataLoader, DistributedSampler

import torch_gradcode as gradcode
from torch_gradcode.net.journal import Journal
from torch_gradcode.supervise import collectives
from torch_gradcode.training.model import tracking
from torch_gradcode.training.model.replica import Replica


@pytest.fixture(scope="module")
def stock_files():
    return random_lines.undisturbed()


@pytest.mark.parametrize("seed", range(4))
def test_faults_at_random_lines_change_no_file(seed, stock_files):
    random_lines.try_run(seed, stock_files)


@pytest.mark.parametrize(
    ("name", "victims", "how"),
    [
        ("step-6.pt", {0}, "die"),
        ("step-15.pt", {0}, "raise"),
        ("before-2.pt", {0}, "die"),
        ("epoch-1.pt", {0}, "die"),
        ("best.pt", {0}, "raise"),
        ("rank-2-1.pt", {2}, "die"),
        ("final.pt", {0}, "die"),
    ],
)
def test_a_save_that_is_cut_short_is_made_again(name, victims, how, stock_files, tmp_path):
    def job(rank, signals):
        save = random_lines.save

        def failing(folder, saved, value):
            if saved == name and rank in victims and once(signals, "fired"):
                (folder / name).write_bytes(b"half a file")
                patience.idle(0.2)  # For the others to run on, if they could.
                signals.die() if how == "die" else os.write(-1, b"")
            save(folder, saved, value)

        random_lines.save = failing
        random_lines.train(tmp_path, rank)

    outcome = supervised.launch(job)
    outcome.succeeded()
    assert outcome.lives == [1 + (rank in victims) for rank in range(3)]
    assert_alike(random_lines.read(tmp_path), stock_files)


def test_an_error_before_the_last_update_is_no_divergence(stock_files, tmp_path):
    def job(rank, signals):
        def fail(*_):
            if rank == 1 and signals.is_set("step-14") and once(signals, "fired"):
                raise MemoryError("on purpose")

        def count(*_):
            signals.set(f"step-{next(steps)}" * (rank == 1))

        steps = itertools.count()
        register_optimizer_step_pre_hook(fail)
        register_optimizer_step_post_hook(count)
        random_lines.train(tmp_path, rank)

    outcome = supervised.launch(job)
    outcome.succeeded()
    assert outcome.lives == [1, 2, 1]
    assert_alike(random_lines.read(tmp_path), stock_files)


def parts():
    """The state, the model, its optimizer, and a loader of four steps."""
    model = gradcode.GradCodeDDP(toy.network())
    data = toy.dataset(4 * dist.get_world_size())
    loader = DataLoader(data, sampler=DistributedSampler(data, shuffle=False))
    return model.gradcode, model, toy.optimizer_for(model), loader


def update(model, optimizer, step, factor=1.0):
    optimizer.zero_grad()
    for batch in step:
        (factor * toy.loss_of(model, batch)).backward()
    optimizer.step()


def assert_stopped(outcome, victim, *said):
    assert outcome.codes[victim] and not any(outcome.values), outcome.output
    assert outcome.lives[victim] <= 2 and all(each in outcome.output for each in said), outcome.output


def test_an_untracked_counter_in_the_update_stops_a_job_that_ends_with_a_break():
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network())
        state, optimizer = model.gradcode, toy.optimizer_for(model)
        loader = gradcode.CodedLoader(toy.dataset(), state, toy.BATCH)
        state.track(optimizer)
        for _ in state.epochs(1):
            for count, step in enumerate(loader.steps()):
                optimizer.param_groups[0]["lr"] = 0.1 / (1 + count)
                optimizer.zero_grad()
                for batch in step:
                    toy.loss_of(model, batch).backward()
                optimizer.step()
                kill_at(signals, rank, {1: {0}})(step.number)
                if step.number == 2:
                    break
        state.close()

    outcome = supervised.launch(job)
    assert outcome.lives[0] == 2 and outcome.codes[0] and "differ" in outcome.output, outcome.output


def test_a_restart_runs_no_earlier_epoch_and_costs_the_same_in_any():
    def job(rank, signals):
        load, loads = Replica.load, []
        Replica.load = lambda *arguments, **named: (loads.append(1), load(*arguments, **named))
        state, model, optimizer, loader = parts()
        for epoch in state.epochs(12):
            for step in state.steps(loader):
                update(model, optimizer, step)
                if life() and once(signals, f"back-{life()}"):
                    signals.set(f"in-epoch-{epoch}-after-{len(loads)}-loads")
                kill_at(signals, rank, {5: {0}, 41: {0}})(step.number)
            signals.set(f"life-{life()}-ended-epoch-{epoch}" * (rank == 0))

    outcome = supervised.launch(job, 2)
    outcome.succeeded()
    assert {"in-epoch-1-after-3-loads", "in-epoch-10-after-3-loads"} <= outcome.signals
    ended = [f"life-{(epoch > 0) + (epoch > 9)}-ended-epoch-{epoch}" for epoch in range(12)]
    assert {each for each in outcome.signals if "ended" in each} == set(ended)


@pytest.mark.parametrize("tracks", [False, True])
def test_a_restarted_rank_0_says_so_if_the_scripts_variables_start_anew(tracks):
    def job(rank, signals):
        state, model, optimizer, loader = parts()
        state.track(optimizer, *[{"best": 1.0}] * tracks)
        for _ in state.epochs(2):
            for step in state.steps(loader):
                update(model, optimizer, step)
                kill_at(signals, rank, {5: {0}})(step.number)

    outcome = supervised.launch(job, 2)
    outcome.succeeded()
    assert outcome.lives == [2, 1] and outcome.output.count("tracks no variables of its own") == (not tracks)


def test_a_worker_that_trains_a_parameter_for_itself_is_not_restarted():
    def job(rank, signals):
        state, model, optimizer, loader = parts()
        optimizer.add_param_group({"params": [scale := torch.nn.Parameter(torch.ones(()))]})
        for _ in state.epochs(2):
            for step in state.steps(loader):
                update(lambda x: scale * model(x), optimizer, step)
                kill_at(signals, rank, {5: {1}})(step.number)

    outcome = supervised.launch(job, 2)
    assert_stopped(outcome, 1, "each rank trains a parameter that DDP does not share")
    assert outcome.output.count("A dead worker cannot be restarted") == 1 and outcome.lives == [1, 1]


def test_a_script_that_never_asks_for_its_epoch_is_told_so_and_is_not_restarted_later():
    def job(rank, signals):
        state, model, optimizer, loader = parts()
        for epoch in range(4):
            for step in state.steps(loader):
                update(model, optimizer, step)
                kill_at(signals, rank, {1: {0}, 10: {0}})(step.number)
            signals.set(f"life-{life()}-ended-epoch-{epoch}" * (rank == 0))

    outcome = supervised.launch(job, 2)
    assert_stopped(outcome, 0, "is not restarted, as the script does not ask at which epoch")
    assert outcome.output.count("A dead worker cannot be restarted, as the script does not ask") == 1
    assert {each for each in outcome.signals if "ended" in each} == {
        f"life-1-ended-epoch-{at}" for at in (0, 1)
    }


def test_a_second_phase_is_not_entered_through_the_code_before_it():
    def job(rank, signals):
        state, model, optimizer, loader = parts()
        for last in (2, 4):
            for _ in state.epochs(last):
                for step in state.steps(loader):
                    update(model, optimizer, step)
                    kill_at(signals, rank, {10: {0}})(step.number)
            assert once(signals, f"saved-{rank}-{last}")

    assert_stopped(
        supervised.launch(job, 2), 0, "is not restarted, as training has gone on to a further loop"
    )


def annealed(rank, signals, victim, tracks, noise):
    """Ranks are seeded apart. A counter scales the loss, which has dropout, and perhaps other `noise`."""
    torch.manual_seed(0)
    model = gradcode.GradCodeDDP(torch.nn.Sequential(toy.network(), torch.nn.Dropout(0.3)))
    state, optimizer, progress = model.gradcode, toy.optimizer_for(model), {"count": 0, "passes": 0}
    torch.manual_seed(rank)
    data, dice = toy.dataset(8), torch.Generator().manual_seed(rank)
    loader = DataLoader(
        data, sampler=DistributedSampler(data), collate_fn=lambda rows: restartable.Sample(*rows[0])
    )
    state.track(*[progress] * tracks)
    for epoch in state.epochs(3):
        for step in state.steps(loader):
            progress["count"] += 1
            optimizer.zero_grad()
            for batch in step:
                progress["passes"] += not state.discarded
                inputs = batch.inputs + noise * torch.randn(6, generator=dice)
                (progress["count"] / 10 * toy.loss_of(model, (inputs[None], batch.label[None]))).backward()
            optimizer.step()
            kill_at(signals, rank, {2: {victim}})(step.number)
        signals.set(f"saved-{epoch}" * (rank == 0))
    return progress["count"]


@pytest.mark.parametrize("victim", [0, 1])
def test_an_untracked_counter_in_the_loss_stops_the_job(victim):
    outcome = supervised.launch(lambda *own: annealed(*own, victim, tracks=False, noise=0), 2)
    assert_stopped(outcome, victim, "gradient of a living rank's batch was", "an untracked counter")
    assert "saved-2" not in outcome.signals


@pytest.mark.parametrize("noise", [0, 1])
def test_dropout_and_a_generator_of_the_scripts_own_raise_no_false_alarm(noise):
    outcome = supervised.launch(lambda *own: annealed(*own, 0, tracks=True, noise=noise), 2)
    assert outcome.succeeded() == [12, 12] and outcome.lives == [2, 1]


def test_a_job_that_waits_for_a_new_process_draws_what_it_would_have():
    """Each rank has its own generators, for the order of its samples and for dropout."""

    def job(rank, signals, deaths):
        torch.manual_seed(0)
        model = gradcode.GradCodeDDP(torch.nn.Sequential(toy.network(), torch.nn.Dropout(0.3)), grace=None)
        state, optimizer = model.gradcode, toy.optimizer_for(model)
        torch.manual_seed(rank)
        for epoch in state.epochs(4):
            for step in state.steps(DataLoader(toy.dataset(8 + rank)[:][0][:8], 2, shuffle=True)):
                optimizer.zero_grad()
                for batch in step:
                    model(batch).square().mean().backward()
                optimizer.step()
                kill_at(signals, rank, deaths[0])(step.number)
            kill_at(signals, rank, deaths[1])(epoch)
        return toy.weights_of(model)

    plans = [({}, {}), ({6: {0}}, {2: {1}})]
    calm, outcome = (supervised.launch(lambda *own, plan=plan: job(*own, plan), 2) for plan in plans)
    assert outcome.lives == [2, 2]
    toy.assert_close(outcome.succeeded(), calm.succeeded())


@dataclasses.dataclass
class Progress:
    steps: int = 0
    scores: list = dataclasses.field(default_factory=list)


@pytest.mark.parametrize("victim", [0, 1])
def test_tracked_values_and_what_the_script_forgot_to_track_come_back(victim):
    def job(rank, signals, dies):
        state, model, optimizer, loader = parts()
        schedules = torch.optim.lr_scheduler
        phases = [schedules.ExponentialLR(optimizer, rate) for rate in (0.9, 0.8)]
        scheduler, scaler = (
            schedules.SequentialLR(optimizer, phases, [3]),
            torch.amp.GradScaler("cpu", growth_interval=2),
        )
        average, twin = AveragedModel(model.module), copy.deepcopy(model.module)
        progress, settings, own = Progress(), types.SimpleNamespace(factor=1.0), {"seen": torch.zeros(())}
        scores = progress.scores
        state.track(progress, settings, own)
        for epoch in state.epochs(3):
            for step in state.steps(loader):
                progress.steps += 1
                optimizer.zero_grad()
                for batch in step:
                    scaler.scale(settings.factor * toy.loss_of(model, batch)).backward()
                scaler.step(optimizer)
                scaler.update()
                scheduler.step()
                average.update_parameters(model.module)
                twin[0].bias.data.lerp_(model.module[0].bias.data, 0.5)
                settings.factor, own["seen"] = 1 / progress.steps, own["seen"] + 1
                kill_at(signals, rank, {6: {victim} if dies else ()})(step.number)
            scores.append(epoch)
        kept = [each.state_dict() for each in (model, average, twin, scaler)]
        return kept, vars(progress), vars(settings), own, scheduler.get_last_lr()

    calm, outcome = (supervised.launch(lambda *rest, d=dies: job(*rest, d), 2) for dies in (False, True))
    assert outcome.lives[victim] == 2 and calm.succeeded()[0][1] == {"steps": 12, "scores": [0, 1, 2]}
    assert_alike(outcome.succeeded(), calm.succeeded())


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        ("two", "more than one untracked AveragedModel"),
        ("on rank 0", "no other rank has rank 0's AveragedModel"),
        ("updated on rank 0", "no other rank has rank 0's AveragedModel"),
        ("late", "the job has AveragedModel, which the script made in mid-run"),
    ],
)
def test_an_average_that_no_rank_can_give_stops_the_job_and_is_named(mistake, said):
    def job(rank, signals):
        state, model, optimizer, loader = parts()
        count = {"two": 2, "on rank 0": rank == 0, "late": 0}.get(mistake, 1)
        averages = [AveragedModel(model.module) for _ in range(count)]
        for epoch in state.epochs(3):
            for step in state.steps(loader):
                update(model, optimizer, step)
                for average in averages if rank == 0 or mistake != "updated on rank 0" else ():
                    average.update_parameters(model.module)
                kill_at(signals, rank, {6: {0}})(step.number)
            averages += [AveragedModel(model.module) for _ in range((mistake, epoch) == ("late", 0))]
        return "saved"

    assert_stopped(supervised.launch(job, 2), 0, said)


def test_a_tracked_container_is_restored_in_place():
    inner = {"old": 1}
    values = tracking.stateful(own := {"inner": inner, "progress": (progress := Progress()), "gone": 0})
    values.load_state_dict({"inner": {"new": 2}, "progress": {"steps": 3, "scores": [4]}, "more": (5,)})
    assert own == {"inner": {"new": 2}, "progress": Progress(3, [4]), "more": (5,)}
    assert own["inner"] is inner and own["progress"] is progress
    with pytest.raises(TypeError, match="in a dict, a dataclass or a SimpleNamespace"):
        tracking.stateful([1])


@pytest.mark.parametrize("where", ["after a barrier", "after a break"])
def test_rank_0_does_not_go_on_past_code_that_it_has_not_finished(where):
    def job(rank, signals):
        state, model, optimizer, loader = parts()
        for epoch in state.epochs(3):
            for step in state.steps(loader):
                update(model, optimizer, step)
                if where == "after a barrier":
                    dist.barrier()
                    kill_at(signals, rank, {6: {0}})(step.number)
                elif step.index == 2:
                    break
            dist.barrier()
            kill_at(signals, rank, {1: {0}})(epoch)
        return "saved"

    assert_stopped(supervised.launch(job, 2), 0, "so a file from there might be missing")


@pytest.mark.parametrize("victim", [0, 1])
def test_a_rank_resumes_after_a_break(victim):
    def job(rank, signals):
        state, model, optimizer, loader = parts()
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
        for epoch in state.epochs(3):
            for step in state.steps(loader):
                update(model, optimizer, step)
                if step.index == 2:
                    break
            scheduler.step()
            kill_at(signals, rank, {1: {victim}})(epoch)
        return toy.weights_of(model), scheduler.last_epoch, state.last_step.step

    outcome = supervised.launch(job, 2)
    assert_alike(*outcome.succeeded())
    assert outcome.lives[victim] == 2 and outcome.values[1][1:] == (3, 8)


@pytest.mark.parametrize("victim", [0, 1])
def test_ranks_that_were_seeded_apart_never_draw_the_same_numbers(victim, tmp_path):
    def job(rank, signals):
        state, model, optimizer, loader = parts()
        torch.manual_seed(100 + rank)
        random.seed(rank)
        for epoch in state.epochs(4):
            for step in state.steps(loader):
                optimizer.zero_grad()
                for batch in step:
                    with (tmp_path / "draws").open("a") as file:
                        print(torch.rand((), dtype=torch.float64).item(), file=file)
                    toy.loss_of(model, batch).backward()
                optimizer.step()
            kill_at(signals, rank, {1: {victim}})(epoch)
            with (tmp_path / "draws").open("a") as file:
                print(random.random(), file=file)

    outcome = supervised.launch(job, 2)
    outcome.succeeded()
    draws = (tmp_path / "draws").read_text().split()
    assert outcome.lives[victim] == 2 and len(set(draws)) == len(draws) >= 40


def test_logs_that_the_set_up_opens_anew_go_on(tmp_path):
    def job(rank, signals):
        (table := tmp_path / f"table-{rank}").write_text("epoch\n")
        (tmp_path / f"pid-{rank}").write_text(f"{life()} lives before")
        log = (tmp_path / f"log-{rank}").open("w")
        if life() == 1 and once(signals, "again"):
            signals.die()
        state, model, optimizer, loader = parts()
        for epoch in state.epochs(4):
            for step in state.steps(loader):
                update(model, optimizer, step)
                kill_at(signals, rank, {10: {0}})(step.number)
            print(epoch, file=log, flush=True)
            with table.open("a") as file:
                print(epoch, file=file)

    supervised.launch(job, 2).succeeded()
    found = [(tmp_path / f"{name}-0").read_text() for name in ("table", "log", "pid")]
    assert found == ["epoch\n0\n1\n2\n3\n", "0\n1\n2\n3\n", "2 lives before"]


def sum_of_epochs(rank, epoch):
    dist.all_reduce(total := torch.tensor([10.0 * epoch + rank]))
    return total.item()


@pytest.mark.parametrize("victim", [0, 1])
@pytest.mark.parametrize("moment", ["in it", "stopped before it", "before it is kept"])
def test_a_death_around_a_collective_between_epochs_loses_no_result(victim, moment):
    def job(rank, signals):
        def after_epoch(epoch, _):
            if (rank, epoch) == (victim, 1) and once(signals, "fired"):
                if moment == "before it is kept":
                    Journal.write = lambda *_: signals.die()
                else:
                    number = signal.SIGKILL if moment == "in it" else signal.SIGSTOP
                    collectives.Invocation.run_on = lambda *_: os.kill(os.getpid(), number)
            return sum_of_epochs(rank, epoch)

        return script(rank, signals, after_epoch=after_epoch, epochs=3)

    outcome = supervised.launch(job, hung_after=2)
    restartable.assert_exact(runs := outcome.succeeded(), epochs=3)
    assert outcome.lives == [1 + (rank == victim) for rank in range(3)]
    assert [run.extra for run in runs] == [[3, 33, 63][rank == victim :] for rank in range(3)]


@pytest.mark.parametrize("victim", [0, 1])
def test_collectives_at_the_top_of_an_epoch_give_that_epochs_results(victim):
    def job(rank, signals):
        (state, model, optimizer, loader), sums = parts(), []
        for epoch in state.epochs(4):
            sums.append(sum_of_epochs(rank, epoch))
            for step in state.steps(loader):
                update(model, optimizer, step)
                kill_at(signals, rank, {5: {victim}})(step.number)
            kill_at(signals, rank, {2: {victim}})(epoch)
            sums.append(sum_of_epochs(rank, 100))
        return sums

    outcome, expected = (
        supervised.launch(job, 2),
        [each for epoch in range(4) for each in (20 * epoch + 1, 2001)],
    )
    assert outcome.lives[victim] == 3
    assert outcome.succeeded() == [expected[4 * (rank == victim) :] for rank in range(2)]


def test_only_the_latest_epochs_results_are_kept_and_one_that_does_not_fit_is_named():
    def job(rank, signals):
        collectives.MAX_BYTES = 50_000

        def after_epoch(epoch, _):
            dist.all_reduce(torch.ones(20_000 if epoch == 5 else 10_000))
            return len(supervised.lives.current.memory.recent_results)

        return script(rank, signals, after_epoch=after_epoch)

    outcome = supervised.launch(job, 2)
    assert all(40_000 < size < 41_000 for size in outcome.succeeded()[0].extra[:5])
    assert (
        outcome.output.count("does not fit into the 256 MiB") == 1
        and "result of all_reduce at " in outcome.output
    )


@pytest.mark.parametrize("victim", [0, 1])
def test_a_rank_that_hangs_in_validation_is_named_with_the_line_that_the_others_wait_at(victim):
    def job(rank, signals):
        def after_epoch(epoch, _):
            if rank == victim and once(signals, "hung"):
                time.sleep(3600)
            return sum_of_epochs(rank, epoch)

        return script(rank, signals, after_epoch=after_epoch, epochs=2)

    outcome = supervised.launch(job, hung_after=2)
    restartable.assert_exact(outcome.succeeded(), epochs=2)
    line = rf"the all_reduce at \S+:{sum_of_epochs.__code__.co_firstlineno + 1}"
    assert outcome.lives == [1 + (rank == victim) for rank in range(3)]
    assert re.search(f"rank {victim} on .* has kept the other ranks waiting at {line}", outcome.output)


@pytest.mark.parametrize("how", ["send", "from C++"])
def test_rank_0_may_wait_for_the_others_after_an_update(how):
    def job(rank, signals):
        def after_step(step, _):
            if how == "send":
                dist.recv(torch.ones(1), 1) if rank == 0 else dist.send(torch.ones(1), 0)
            else:
                functional.all_reduce(torch.ones(1), "sum", dist.group.WORLD) + 1

        return script(rank, signals, after_step=after_step, epochs=1)

    restartable.assert_exact(supervised.launch(job, 2).succeeded(), epochs=1)


def test_the_closing_summary_covers_the_steps_before_rank_0_died():
    def job(rank, signals):
        def after_step(step, _):
            if (rank, step) == (0, 20) and not life():
                signals.die()

        logging.getLogger("torch_gradcode").setLevel(logging.INFO)
        logging.basicConfig()
        return script(rank, signals, after_step=after_step)

    outcome = supervised.launch(job, 2)
    restartable.assert_exact(outcome.succeeded())
    assert f"gradcode: {restartable.STEPS} steps" in outcome.output and "Died: rank 0 once" in outcome.output

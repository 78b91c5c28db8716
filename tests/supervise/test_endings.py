"""Deaths that cannot be mended: the job goes on without the rank, or ends with the cause."""

import pytest
import restartable
import supervised
import torch
import torch.distributed as dist
import toy
from restartable import kill_at, script
from supervised import life

import torch_gradcode as gradcode
from torch_gradcode.exchange import arena


def keeps_dying(victim):
    def job(rank, signals):
        if rank == victim and life():
            raise OSError("the GPU fell off the bus")

        def after_epoch(*_):
            dist.barrier()

        seen = script(rank, signals, in_pass=kill_at(signals, rank, {3: {victim}}), after_epoch=after_epoch)
        dist.barrier()
        return seen

    return job


def test_a_rank_that_keeps_dying_is_given_up_and_the_job_goes_on():
    outcome = supervised.launch(keeps_dying(1), tries=3)
    runs = outcome.succeeded()
    assert outcome.lives == [1, 4, 1] and runs[1] is None
    restartable.assert_exact(runs[::2])
    assert "Restart 2 of 3 follows in 0.02 s" in outcome.output
    assert "Restart 3 of 3 follows in 0.04 s" in outcome.output
    assert "given up after 3 restarts" in outcome.output


def test_the_job_ends_when_rank_0_is_given_up():
    outcome = supervised.launch(keeps_dying(0), tries=1)
    assert outcome.codes[0] and outcome.lives == [2, 1, 1] and not any(outcome.values)


def test_the_job_ends_when_the_quorum_is_given_up():
    def job(rank, signals):
        assert not life()
        return script(rank, signals, in_pass=kill_at(signals, rank, {3: {1, 2}}), grace=5.0)

    outcome = supervised.launch(job, tries=1)
    assert outcome.codes[0] and outcome.lives == [1, 2, 2]
    assert "below the quorum of 2" in outcome.output


def test_an_error_on_all_ranks_ends_the_job_with_its_traceback():
    def job(rank, signals):
        def a_bug(step):
            if step == 6:
                signals.meet("bug")
                raise KeyError("no such metric")

        script(rank, signals, in_pass=a_bug, grace=None)

    outcome = supervised.launch(job)
    assert (
        1 in outcome.codes and "in a_bug" in outcome.output and "KeyError: 'no such metric'" in outcome.output
    )
    assert "no rank has the training state" in outcome.output and max(outcome.lives) <= 2


def test_an_error_after_an_update_ends_the_job_once_rank_0_is_given_up():
    outcome = supervised.launch(lambda *own: script(*own, after_step=lambda step, _: 1 / (step - 6)), tries=1)
    assert outcome.codes[0] and outcome.lives == [2, 1, 1] and "ZeroDivisionError" in outcome.output


def test_the_others_wait_for_rank_0_only_for_the_timeout():
    def job(rank, signals):
        if life():
            signals.wait("never")
        script(rank, signals, in_pass=kill_at(signals, rank, {3: {0}}), timeout=1.5)

    outcome = supervised.launch(job)
    assert any(outcome.codes) and outcome.lives == [2, 1, 1]
    assert "rank 0 was not back within timeout=1.5 s" in outcome.output


def test_a_death_without_track_or_an_optimizer_ends_the_job_and_names_the_remedy():
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network())
        for step in gradcode.CodedLoader(toy.dataset(), model.gradcode, toy.BATCH).steps():
            for batch in step:
                toy.loss_of(model, batch).backward()
            kill_at(signals, rank, {3: {1}})(step.number)

    outcome = supervised.launch(job)
    assert outcome.codes[1] == 137 and outcome.lives == [1, 1, 1]
    assert "It is not restarted, as the script has not called state.track" in outcome.output


def test_a_death_in_lockstep_ends_the_job():
    def job(rank, signals):
        def in_pass(step):
            kill_at(signals, rank, {3: {1}})(step)
            dist.all_reduce(torch.ones(1))

        script(rank, signals, in_pass=in_pass, grace=None)

    outcome = supervised.launch(job)
    assert any(outcome.codes) and outcome.lives == [1, 1, 1] and "killed-1-3" in outcome.signals
    assert "as the passes talk to other ranks" in outcome.output


@pytest.mark.parametrize("then", [dist.barrier, bool])
def test_a_counter_that_is_not_tracked_is_named_and_nobody_trains_past_the_end(then):
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network(), redundancy="on_demand")
        state, optimizer = model.gradcode, toy.optimizer_for(model)
        loader = gradcode.CodedLoader(toy.dataset(), state, 3)
        state.track(optimizer)
        for count, step in enumerate(loader.steps()):
            optimizer.zero_grad()
            for batch in step:
                kill_at(signals, rank, {3: {0}})(count)
                toy.loss_of(model, batch).backward()
            optimizer.step()
            signals.set(f"decided-{state.last_step.step}")
            if count == 9:
                break
        then()
        state.close()

    outcome = supervised.launch(job, 2)
    assert any(outcome.codes) and outcome.lives[0] == 2
    assert "count steps with step.number" in outcome.output and "decided-10" not in outcome.signals


def test_accumulating_by_enumerate_ends_with_the_remedy_after_a_restart_within_an_update():
    def job(rank, signals):
        # Without a grace no rank is ever out, so step 3 waits for the new process.
        model = gradcode.GradCodeDDP(toy.network(), redundancy="on_demand", strict=True, grace=None)
        state, optimizer = model.gradcode, toy.optimizer_for(model)
        loader = gradcode.CodedLoader(toy.dataset(), state, toy.BATCH, whole_passes=False)
        state.track(optimizer)
        for index, batch in enumerate(loader):
            kill_at(signals, rank, {3: {1}})(index)
            toy.loss_of(model, batch).backward()
            if index % 2:
                optimizer.step()
                optimizer.zero_grad()
        state.close()
        return "finished"

    outcome = supervised.launch(job, 2)
    assert outcome.lives[1] >= 2, outcome.output
    assert any(outcome.codes) and "finished" not in outcome.values, outcome.output
    assert "have diverged" in outcome.output and "count steps with step.number" in outcome.output


def test_a_new_process_without_address_space_names_the_remedy_and_is_given_up():
    def job(rank, signals):
        if life():
            map_memory = arena._map
            arena._map = lambda size, descriptor: map_memory(1 << 60, None)
        kill = kill_at(signals, rank, {3: {1}})
        return script(rank, signals, in_pass=kill, after_epoch=lambda *_: dist.barrier())

    outcome = supervised.launch(job, tries=2)
    assert outcome.lives == [1, 3, 1] and "ulimit -v" in outcome.output
    restartable.assert_exact([outcome.values[0], outcome.values[2]])

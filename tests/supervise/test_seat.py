"""The coordinator's seat moves between real processes, on every route."""

import signal
from functools import partial

import gpus
import pytest
import restartable
import supervised
import torch
import torch.distributed as dist
import toy
from ranks import until
from restartable import kill_at, on_route, script
from supervised import life, once

import torch_gradcode as gradcode
from torch_gradcode.net import handshake
from torch_gradcode.net.handshake import Purpose
from torch_gradcode.supervise.collectives import Collectives

EPOCHS = 3


@pytest.mark.parametrize("route", ["shared", "links", "collective"])
def test_a_rank_that_is_steps_behind_in_a_pass_votes_and_needs_no_restart(route):
    """Without rank 2 there is no majority. It then applies steps of both coordinators."""

    def job(rank, signals):
        parts = {}
        if life():
            signals.wait("moved")

        def in_pass(step):
            if (rank, step) == (2, 1):
                participant = parts["state"]._hooked.participant
                until(lambda: len(participant.decisions) == 2, "the steps before rank 0's death")
                signals.set("behind")
                until(lambda: participant.seat == 1, "the takeover")
                signals.set("moved")
            if (rank, step) == (0, 3) and not life():
                signals.wait("behind")
                signals.die()
            if (rank, step) == (1, 3):  # Or it would cover for rank 0.
                signals.wait("moved")

        options = {"epochs": EPOCHS, "grace": 0.05, **on_route(route)}
        return script(rank, signals, in_pass=in_pass, before=parts.update, **options)

    outcome = supervised.launch(job, without_rank_0=True)
    runs = outcome.succeeded()
    restartable.assert_exact(runs, epochs=EPOCHS)
    assert outcome.lives == [2, 1, 1] and "Rank 1 is now the coordinator" in outcome.output
    assert [info.step for info in runs[2].applied] == list(range(EPOCHS * toy.STEPS))


def test_a_seat_that_wakes_before_its_save_is_not_main_and_reports_no_deaths():
    def job(rank, signals):
        def after_step(step, everything):
            if (rank, step) == (0, 1) and once(signals, "froze"):
                signal.raise_signal(signal.SIGSTOP)
                signals.set(f"woke-as-main-{everything['state'].is_main}")
            if (rank, step) == (1, 3):
                signals.thaw(0)
                until(lambda: any(signals.is_set(f"woke-as-main-{each}") for each in (True, False)), "rank 0")

        return script(rank, signals, after_step=after_step, epochs=EPOCHS)

    outcome = supervised.launch(job, without_rank_0=True)
    restartable.assert_exact(outcome.succeeded(), epochs=EPOCHS)
    assert "woke-as-main-False" in outcome.signals and outcome.lives == [2, 1, 1]
    assert "Rank 1 died" not in outcome.output and "Rank 2 died" not in outcome.output
    assert "Rank 0 has lost its link to rank 1" in outcome.output


def test_the_last_of_a_batchs_two_gradients_is_taken_anew_and_its_save_is_not_lost():
    def job(rank, signals):
        if life():
            signals.wait("saved-2")
        model = gradcode.GradCodeDDP(net := toy.network())
        state, (optimizer, _) = model.gradcode, restartable.parts(net)
        loader = gradcode.CodedLoader(toy.dataset(), state, toy.BATCH, whole_passes=False)
        state.track(optimizer)
        for _ in state.epochs(1):
            for step in loader.steps():
                for _ in range(2):
                    optimizer.zero_grad()
                    for batch in step:
                        toy.loss_of(model, batch).backward()
                optimizer.step()
                if state.is_main:
                    kill_at(signals, rank, {2: {0}})(step.index)
                    signals.set(f"saved-{step.index}")
        state.close()
        return toy.weights_of(net)

    outcome = supervised.launch(job, without_rank_0=True)
    for weights in outcome.succeeded():
        toy.assert_close(weights, restartable.replay(epochs=1))
    assert outcome.lives == [2, 1, 1] and {f"saved-{index}" for index in range(toy.STEPS)} <= outcome.signals


def test_a_main_rank_that_dies_in_a_save_after_a_barrier_stops_the_job():
    def job(rank, signals):
        def after_step(step, everything):
            dist.barrier()
            if everything["state"].is_main:
                kill_at(signals, rank, {2: {0}})(step)

        script(rank, signals, after_step=after_step, epochs=1)

    outcome = supervised.launch(job, without_rank_0=True)
    assert "dead-0" in outcome.signals and "decided-3" not in outcome.signals and all(outcome.codes)
    assert "a file of step 2 might be missing" in outcome.output


def test_a_sum_between_epochs_that_the_main_rank_dies_in_is_begun_anew_under_the_next_seat():
    """The others have had the old coordinator's answer, and tell the new one so before they try again."""

    def job(rank, signals):
        run = Collectives._run

        def run_late(self, call, supervision, answer):
            if not (life() or answer.generation):
                signals.set(f"answered-{rank}")
                if rank == 0:
                    signals.wait("answered-1"), signals.wait("answered-2")
                    signals.die()
                until(lambda: supervision.connection.participant.seat == 1, "the takeover")
            return run(self, call, supervision, answer)

        def after_epoch(epoch, everything):
            Collectives._run = run_late
            dist.all_reduce(total := torch.tensor([rank + epoch]))
            return total.item()

        return script(rank, signals, after_epoch=after_epoch, epochs=2)

    outcome = supervised.launch(job, without_rank_0=True)
    restartable.assert_exact(runs := outcome.succeeded(), epochs=2)
    assert outcome.lives == [2, 1, 1] and [each.extra for each in runs] == [[3, 6]] * 3


def test_a_standby_tells_strangers_nothing_and_takes_no_link_while_it_follows():
    def job(rank, signals):
        def after_step(step, everything):
            if (rank, step) != (2, 1):
                return
            network = everything["state"]._hooked.network
            until(lambda: 1 in network.registry.listeners(), "the standby")
            address = network.registry.listeners()[1]
            for purpose in Purpose:
                with pytest.raises(handshake.Refused), handshake.dial(address, True, "0" * 32, purpose, 0):
                    pass
            with (
                pytest.raises(ConnectionError),
                handshake.dial(address, True, network._token, Purpose.LINK, 2),
            ):
                pass
            signals.set("called")

        def in_pass(step):
            if step == 3:
                signals.wait("called")

        return script(rank, signals, after_step=after_step, in_pass=in_pass, epochs=1)

    outcome = supervised.launch(job, without_rank_0=True)
    restartable.assert_exact(outcome.succeeded(), epochs=1)
    assert outcome.lives == [1, 1, 1] and "is now the coordinator" not in outcome.output


@pytest.mark.gpu
@pytest.mark.parametrize("transport", ["collective", "star"])
def test_the_seat_moves_between_gpus(transport):
    def job(rank, signals):
        if life():
            signals.wait("decided-4")
        dies = kill_at(signals, rank, {2: {0}})
        return script(
            rank, signals, in_pass=dies, await_ranks=[0], epochs=EPOCHS, device="cuda", transport=transport
        )

    start = partial(gpus._server.start, variables=gpus.environment())
    outcome = supervised.launch(job, backend="nccl", start=start, prepare=gpus._take_gpu, without_rank_0=True)
    restartable.assert_exact(outcome.succeeded(), epochs=EPOCHS)
    assert outcome.lives == [2, 1, 1] and "Rank 1 is now the coordinator" in outcome.output

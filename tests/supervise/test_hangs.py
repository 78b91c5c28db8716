"""Workers that hang are shown, killed and restarted. Those that are merely busy are left alone."""

import ctypes
import os
import re
import signal
import socket
import time

import pytest
import restartable
import supervised
import toy
from restartable import script
from supervised import dawdle, once
from torch.utils.data import TensorDataset

LIMIT = 2.0
LONG = 2.2 * LIMIT


def sleep_for_good():
    time.sleep(3600)


def hold_the_gil():
    ctypes.PyDLL(None).sleep(3600)


def stop_the_process():
    os.kill(os.getpid(), signal.SIGSTOP)
    time.sleep(3600)


def hang_once(signals, rank, how):
    if once(signals, f"hung-{rank}"):
        signals.set(f"dead-{rank}")
        how()


@pytest.mark.parametrize(
    ("victim", "how", "options", "said"),
    [
        (2, sleep_for_good, {}, "hangs in a pass of step 3"),
        (0, sleep_for_good, {"loop": "plain", "grace": None}, "hangs in a pass of step 3"),
        (1, hold_the_gil, {"transport": "collective"}, "has answered nothing for 2 s"),
        (0, stop_the_process, {}, "has answered nothing for 2 s"),
    ],
)
def test_a_hung_worker_is_shown_and_restarted_and_no_sample_is_lost(victim, how, options, said):
    def job(rank, signals):
        def in_pass(step):
            if rank == victim and step >= 3:
                hang_once(signals, rank, how)

        return script(rank, signals, in_pass=in_pass, await_ranks=[victim], **options)

    outcome = supervised.launch(job, hung_after=LIMIT)
    restartable.assert_exact(outcome.succeeded())
    assert outcome.lives == [1 + (rank == victim) for rank in range(3)]
    assert f"rank {victim} on {socket.gethostname()} {said.removesuffix('3')}" in outcome.output
    assert f"in {how.__name__}" in outcome.output


def test_a_new_process_that_is_stopped_before_its_first_step_is_replaced_as_soon():
    def job(rank, signals):
        def before(_):
            if supervised.life():
                hang_once(signals, rank, stop_the_process)

        return script(
            rank, signals, before=before, in_pass=restartable.kill_at(signals, rank, {3: {0}}), epochs=1
        )

    outcome = supervised.launch(job, hung_after=LIMIT)
    restartable.assert_exact(outcome.succeeded(), epochs=1)
    assert outcome.lives == [3, 1, 1] and "has answered nothing for 2 s" in outcome.output


def test_a_hang_in_a_loaders_worker_shows_that_process_too():
    def job(rank, signals):
        class Stuck(TensorDataset):
            def __getitem__(self, index):
                if rank == 1 and signals.is_set("decided-5"):
                    hang_once(signals, rank, sleep_for_good)
                return super().__getitem__(index)

        workers = {"num_workers": 1, "multiprocessing_context": "fork"}
        return script(
            rank, signals, await_ranks=[1], data=Stuck(*toy.dataset().tensors), loader_options=workers
        )

    outcome = supervised.launch(job, hung_after=LIMIT)
    restartable.assert_exact(outcome.succeeded())
    assert outcome.lives == [1, 2, 1] and "in sleep_for_good" in outcome.output.partition("Its child")[2]


def test_without_the_option_a_worker_that_hangs_between_steps_is_restarted_at_the_timeout():
    def job(rank, signals):
        def after_step(step, _):
            if (rank, step) == (2, 3):
                hang_once(signals, rank, sleep_for_good)

        return script(rank, signals, after_step=after_step, epochs=2, timeout=6)

    outcome = supervised.launch(job)
    restartable.assert_exact(outcome.succeeded(), epochs=2)
    assert outcome.lives == [1, 1, 2]
    assert re.search("(waiting at the next loop for 6 s|was evicted), and is killed", outcome.output)


@pytest.mark.parametrize("loop", ["plain", "steps"])
def test_a_first_pass_an_evaluation_and_a_delay_of_all_ranks_are_no_hang(loop):
    def job(rank, signals):
        def in_pass(step):
            if ((rank, step) == (1, 0) or step == 6) and once(signals, f"slow-{rank}-{step}"):
                dawdle(LONG)
                if step:
                    signals.meet("delayed")  # Or the first to go on could find the others overdue.

        def after_step(step, _):
            if (rank, step) == (0, 3):
                dawdle(LONG)

        return script(rank, signals, loop, in_pass=in_pass, after_step=after_step, epochs=2, grace=None)

    outcome = supervised.launch(job, hung_after=LIMIT)
    restartable.assert_exact(outcome.succeeded(), epochs=2)
    assert outcome.lives == [1, 1, 1] and {"slow-1-0", "slow-2-6"} <= outcome.signals

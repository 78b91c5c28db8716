"""Frozen, killed and failing ranks. Nothing hangs, and every error names its cause."""

import os
import signal

import pytest
import torch
import torch.distributed as dist
import toy
from ranks import launch, run
from torch import nn

import torch_gradcode as gradcode
from torch_gradcode.exchange import gradient
from torch_gradcode.net import handshake, link

MODES = pytest.mark.parametrize(("redundancy", "loop"), toy.TWO_MODES)
KILLED = -signal.SIGKILL


@MODES
def test_a_frozen_rank_is_left_behind_and_catches_up(redundancy, loop):
    def job(rank, signals):
        def after_step(step, state):
            if (rank, step) == (2, 1):
                signals.freeze(2)
            if rank != 2 and step == 1:
                signals.wait_frozen(2)
            if (rank, step) == (1, 7):
                signals.thaw(2)

        return toy.train(signals, loop, after_step=after_step, **toy.trio(redundancy))

    runs = run(job, 3)
    toy.assert_right(runs, redundancy, loop)
    assert runs[0].late[2:8] == [(2,)] * 6


def wide():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 1200), nn.Tanh(), nn.Linear(1200, 1200), nn.Linear(1200, 3)).double()


@pytest.mark.parametrize("direction", ["sending", "receiving"])
def test_a_rank_frozen_in_the_middle_of_a_transfer(direction):
    def job(rank, signals):
        toy.over_links()
        if rank == 2:
            flush, parse = link.Link.flush, link.Link._parse

            def freeze_once():
                if not signals.is_set("fired"):
                    signals.set("fired")
                    signals.freeze(2)

            def flush_then_freeze(self):
                flush(self)
                if direction == "sending" and self._outbox and self._outbox[0].started:
                    freeze_once()

            def parse_then_freeze(self, sink):
                yield from parse(self, sink)
                if direction == "receiving" and self._incoming is not None:
                    freeze_once()

            link.Link.flush, link.Link._parse = flush_then_freeze, parse_then_freeze
            # Small socket buffers tear every frame.
            handshake._tuned = lambda connection: connection

        def in_pass(step, number):
            if rank != 2 and direction == "sending":
                signals.wait("fired")

        def after_step(step, state):
            if (rank, step) == (1, 3):
                signals.thaw(2)

        return toy.train(signals, epochs=1, net=wide(), in_pass=in_pass, after_step=after_step, **toy.trio())

    runs = run(job, 3)
    toy.assert_replays(runs, net=wide())
    assert runs[0].late[1:4] == [(2,)] * 3


@MODES
def test_training_goes_on_without_a_killed_rank(redundancy, loop):
    def job(rank, signals):
        def in_pass(step, number):
            if rank == 1 and step == 3:
                signals.die()

        # Nobody sits out this grace, or the test would outlast its limit.
        return toy.train(signals, loop, in_pass=in_pass, **toy.trio(redundancy, grace=170))

    ended = launch(job, 3, group_timeout=600)
    assert [each.exit_code for each in ended] == [0, KILLED, 0]
    toy.assert_right([ended[0].value, ended[2].value], redundancy, loop)
    assert ended[0].value.late == [()] * 3 + [(1,)] * 7
    assert ended[0].output.count("Rank 1 died") == 1


def test_a_data_worker_does_not_hide_its_rank_s_death():
    def job(rank, signals):
        def in_pass(step, number):
            if rank == 1 and step == 1:
                if not os.fork():
                    signals.wait("ended-0")
                    os._exit(0)
                signals.die()

        return toy.train(signals, in_pass=in_pass, **toy.trio(grace=None))

    ended = launch(job, 3)
    assert ended[0].value.late[1:] == [(1,)] * 9


@pytest.mark.parametrize(
    ("victims", "message"), [({1, 2}, "below the quorum of 3 (rank 1 died"), ({0}, "Rank 0 is gone")]
)
@pytest.mark.parametrize("loop", ["plain", "steps"])
def test_every_rank_stops_when_training_cannot_go_on(victims, message, loop):
    def job(rank, signals):
        def after_step(step, state):
            if step == 2:
                signals.meet("at-2")
                if rank in victims:
                    signals.die()

        return toy.train(signals, loop, after_step=after_step, quorum=3, grace=None)

    for rank, each in enumerate(launch(job, 4)):
        assert each.exit_code == (KILLED if rank in victims else 1)
        assert rank in victims or (each.error.startswith("GradCodeError") and message in each.error)


@pytest.mark.parametrize("culprit", [0, 1])
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_a_rank_that_raises_shows_its_own_error(culprit, error):
    def job(rank, signals):
        def in_pass(step, number):
            if (rank, step) == (culprit, 2):
                raise error("my own")

        return toy.train(signals, in_pass=in_pass, **toy.trio(grace=None))

    ended = launch(job, 3)
    assert ended[culprit].error == f"{error.__name__}: my own"
    if culprit:
        toy.assert_replays([ended[0].value, ended[2].value])
        assert f"Rank 1 raised {error.__name__} at step 2" in ended[0].output
    else:
        assert all(f"Rank 0 raised {error.__name__} at step 2" in each.error for each in ended[1:])


def test_ctrl_c_ends_a_wait_for_the_decision():
    def job(rank, signals):
        def in_pass(step, number):
            if rank == 1:
                signals.wait("encoded")
                os.kill(signals.pid(0), signal.SIGINT)
                signals.wait("ended-0")

        net = toy.network()
        if rank == 0:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            net[0].weight.register_hook(lambda _: signals.set("encoded"))
        return toy.train(signals, net=net, in_pass=in_pass, grace=None)

    first, second = launch(job, 2)
    assert first.error.startswith("KeyboardInterrupt") and "Rank 0 raised KeyboardInterrupt" in second.error


@pytest.mark.parametrize("transport", ["star", "collective"])
@pytest.mark.parametrize("loop", ["plain", "steps"])
def test_an_error_inside_the_hook_reaches_the_user_as_itself(loop, transport):
    def job(rank, signals):
        def broken(*_):
            raise MemoryError("no room to encode")

        gradient.gather_into = broken
        return toy.train(signals, loop, transport=transport)

    assert launch(job, 1)[0].error == "MemoryError: no room to encode"


def test_a_silent_rank_is_evicted_at_the_timeout():
    def job(rank, signals):
        def in_pass(step, number):
            if (rank, step) == (2, 1):
                signals.wait("decided-1")

        return toy.train(signals, in_pass=in_pass, **toy.trio(grace=None, timeout=3))

    ended = launch(job, 3)
    toy.assert_replays([each.value for each in ended[:2]])
    assert "Rank 2 was evicted: it sent no result for step 1 within timeout=3 s" in ended[2].error


def test_a_frozen_rank_0_is_not_waited_for_without_bound():
    def job(rank, signals):
        def after_step(step, state):
            if (rank, step) == (1, 1):
                signals.freeze(0)

        try:
            return toy.train(signals, after_step=after_step, grace=None, timeout=2)
        finally:
            if rank == 1:
                signals.thaw(0)

    assert "heard nothing from rank 0 for timeout=2 s" in launch(job, 2)[1].error


@MODES
def test_the_loop_s_own_collectives_do_not_deadlock(redundancy, loop):
    def job(rank, signals):
        def after_step(step, state):
            if step % 5 == 4:
                total = torch.ones(1)
                dist.all_reduce(total)
                dist.barrier()
                assert total == 3

        def in_pass(step, number):
            if rank == 1 and step == 0:
                signals.wait("decided-4")

        return toy.train(signals, loop, in_pass=in_pass, after_step=after_step, **toy.trio(redundancy))

    runs = run(job, 3)
    toy.assert_right(runs, redundancy, loop)
    assert runs[0].late[:5] == [(1,)] * 5


@pytest.mark.parametrize("odd", [0, 2])
def test_diverged_replicas_are_named(odd):
    def job(rank, signals):
        net = toy.network()

        def after_step(step, state):
            if (rank, step) == (odd, 3):
                net[2].weight.data[3, 3] += 1e-12  # Just beyond what float64's rounding could explain.

        return toy.train(signals, net=net, after_step=after_step, grace=None, check_every=4)

    for each in launch(job, 3):
        assert f"at step 4, the parameters of rank {odd} differ" in each.error


def test_strict_stops_when_no_holder_is_left():
    def job(rank, signals):
        def in_pass(step, number):
            if (rank, step) == (2, 1):
                signals.die()

        return toy.train(
            signals, "steps", in_pass=in_pass, code="uncoded", redundancy="on_demand", strict=True
        )

    ended = launch(job, 3)
    assert all("strict=True" in each.error and "rank 2 died" in each.error for each in ended[:2])


def test_a_closed_state_refuses_to_train():
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network())
        loader = gradcode.CodedLoader(toy.dataset(), model.gradcode, 8)
        model.gradcode.close()
        model.gradcode.close()
        with pytest.raises(RuntimeError, match="closed"):
            toy.loss_of(model, next(iter(loader))).backward()
        return True

    assert run(job, 2) == [True, True]

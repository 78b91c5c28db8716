"""The all-reduce among real processes, on gloo: wrong guesses, regrouping, and relaying."""

import signal
import threading

import pytest
import torch
import toy
from ranks import launch, run
from torch import nn

from torch_gradcode.exchange import allreduce, arena, group, star
from torch_gradcode.exchange.connection import Connection

MODES = pytest.mark.parametrize(("redundancy", "loop"), toy.TWO_MODES)


def options(redundancy, **more):
    return toy.trio(redundancy, transport="collective", **more)


def note_exchanges():
    """For each step, this rank's exchanges: "guess" or "again"."""
    seen, exchange = {}, allreduce.Reducer._exchange

    def noting(self, each):
        guessed = isinstance(each, allreduce.Guessed)
        seen.setdefault(each.step if guessed else each.order.step, []).append("guess" if guessed else "again")
        exchange(self, each)

    allreduce.Reducer._exchange = noting
    return seen


@MODES
def test_a_surprise_costs_one_more_exchange_and_a_known_straggler_none(redundancy, loop):
    def job(rank, signals):
        def in_pass(step, number):
            if (rank, step) == (0, 1):
                signals.wait("decided-6")

        exchanges, net = note_exchanges(), toy.network()
        net.register_buffer("count", torch.tensor([3, 200], dtype=torch.uint8))
        seen = toy.train(signals, loop, net=net, in_pass=in_pass, **options(redundancy))
        assert net.count.tolist() == [3, 200]
        return seen, exchanges

    runs, exchanges = zip(*run(job, 3), strict=True)
    toy.assert_right(runs, redundancy, loop)
    assert runs[0].late[1:7] == [(0,)] * 6
    assert [exchanges[0][step] for step in range(7)] == [["guess"], ["guess", "again"], *[["guess"]] * 5]


@MODES
def test_a_rank_that_turns_late_with_some_buckets_sent_counts_not_at_all(redundancy, loop):
    def job(rank, signals):
        net, steps = toy.network(), []

        def half_way(_):
            if rank == 1 and len(steps) == 2:
                signals.wait("decided-2")

        net[0].weight.register_hook(half_way)
        return toy.train(signals, loop, net=net, after_step=lambda *_: steps.append(0), **options(redundancy))

    runs = run(job, 3)
    toy.assert_right(runs, redundancy, loop)
    assert runs[0].late[2] == (1,)


@pytest.mark.parametrize("transport", ["star", "collective"])
def test_a_gradient_that_changes_after_its_bucket_left_is_sent_again(transport):
    def job(rank, signals):
        toy.over_links()
        exchanges = note_exchanges()

        def loss(model, batch):
            (toy.loss_of(model, batch) / 4).backward()
            return toy.loss_of(model, batch) * 3 / 4

        return toy.train(signals, "steps", loss=loss, grace=None, transport=transport), exchanges

    runs, exchanges = zip(*run(job, 3), strict=True)
    toy.assert_exact(runs)
    # From then on, each bucket waits for the second backward.
    assert transport == "star" or list(exchanges[0].values()) == [["guess", "again"], *[["guess"]] * 9]


class Backwards(nn.Module):
    """Its layers are defined in the opposite order to their use."""

    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(reversed(toy.network()))

    def forward(self, x):
        for layer in reversed(self.layers):
            x = layer(x)
        return x


def test_buckets_leave_in_the_order_in_which_the_backward_finishes_them():
    def job(rank, signals):
        net, steps, start = Backwards(), [], group.Group.start
        started = threading.Event()
        group.Group.start = lambda *arguments: (started.set(), start(*arguments))

        def at_the_last_layer(_):
            assert not steps or started.wait(30)

        def after_step(step, state):
            steps.append(step)
            started.clear()

        net.layers[-1].weight.register_hook(at_the_last_layer)
        return toy.train(signals, epochs=1, net=net, after_step=after_step, **options("eager", grace=None))

    toy.assert_exact(run(job, 3), net=Backwards())


@pytest.mark.parametrize("moment", ["between steps", "inside the all-reduce"])
@pytest.mark.parametrize("redundancy", ["eager", "on_demand"])
def test_the_others_regroup_while_a_rank_is_frozen_and_take_it_back(redundancy, moment):
    def job(rank, signals):
        sizes, groups, start = [], [], group.Group.start

        def watched(self, tensor):
            if (rank, len(groups), moment) == (2, 2, "inside the all-reduce") and not signals.is_set("froze"):
                signals.wait("sent-2-2")
                signals.set("froze")
                signals.freeze(2)
            sizes.append(self._size)
            start(self, tensor)

        def after_step(step, state):
            groups.append(sizes[-1])
            if step == 1 or step >= 5:
                if (rank, step) == (1, 5):
                    signals.thaw(2)
                signals.meet(f"at-{step}")
            if step == 1 and moment == "between steps":
                signals.freeze(2) if rank == 2 else signals.wait_frozen(2)

        offer = Connection.offer

        def offered(self, result, contribution):
            offer(self, result, contribution)
            signals.set(f"sent-{result.step}-{rank}")

        group.Group.start, Connection.offer = watched, offered
        return toy.train(signals, "steps", after_step=after_step, **options(redundancy)), groups

    ended = launch(job, 3, fail_fast=True)
    runs = [each.value[0] for each in ended]
    toy.assert_right(runs, redundancy, "steps")
    assert runs[0].late[2:6] == [(2,)] * 4 and "held up by rank 2" in ended[0].output
    assert ended[0].value[1][2:6] == [2] * 4 and ended[0].value[1][-1] == 3


@pytest.mark.parametrize("moment", ["in its pass", "inside the all-reduce"])
def test_the_survivors_of_a_death_go_on_all_reducing(moment):
    def job(rank, signals):
        exchanges, start = note_exchanges(), group.Group.start

        def dying(self, tensor):
            start(self, tensor)
            if 2 in exchanges:
                signals.die()

        def in_pass(step, number):
            if (rank, step, moment) == (1, 2, "in its pass"):
                signals.die()

        if rank == 1:
            group.Group.start = dying
        return toy.train(signals, "steps", in_pass=in_pass, **options("on_demand", grace=None)), exchanges

    ended = launch(job, 3)
    assert [each.exit_code for each in ended] == [0, -signal.SIGKILL, 0]
    toy.assert_exact([ended[0].value[0], ended[2].value[0]])
    assert all(ended[2].value[1][step] == ["guess"] for step in range(3, 10))


def test_rank_0_keeps_serving_its_links_while_it_combines_a_large_gradient():
    def job(rank, signals):
        combine = arena.Slot.combine

        def slowly(*arguments):
            if not signals.is_set("heard"):
                signals.set("combining")
                signals.wait("heard")
            combine(*arguments)

        def wrap(net):
            model = toy.gradcode.GradCodeDDP(net, grace=None)
            if rank == 0:
                other = model.gradcode._hooked.network.hub._coordinator.roster[1]
                listen = lambda: (toy.until(lambda: other.tracked, "a message"), signals.set("heard"))  # noqa: E731
            else:
                listen = lambda: (signals.wait("combining"), model.gradcode.track(toy.optimizer_for(net)))  # noqa: E731
            threading.Thread(target=listen, daemon=True).start()
            return model, model.gradcode

        star.CHUNK_BYTES, arena.Slot.combine = 0, slowly
        return toy.train(signals, epochs=1, wrap=wrap), signals.is_set("heard")

    runs, heard = zip(*run(job, 2), strict=True)
    toy.assert_exact(runs)
    assert all(heard)

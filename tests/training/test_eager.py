"""The paper's scheme on real processes, against one process and least squares."""

import pytest
import torch
import toy
from ranks import launch, run
from torch.nn.parallel import DistributedDataParallel

import torch_gradcode as gradcode
from torch_gradcode.exchange.allreduce import CollectiveRoute
from torch_gradcode.exchange.star import StarRoute

LOOPS = pytest.mark.parametrize("loop", ["plain", "steps"])


@pytest.mark.parametrize(("redundancy", "loop"), toy.TWO_MODES)
def test_nobody_late_equals_one_process(redundancy, loop):
    runs = run(lambda rank, signals: toy.train(signals, loop, code="pg", redundancy=redundancy, grace=None))
    toy.assert_exact(runs)
    assert [info.step for info in runs[0].history] == list(range(10))
    assert set(runs[0].late) == {()}
    computed = [sum(sum(each.passes[step]) for each in runs) for step in range(toy.STEPS)]
    assert computed == [size * (3 if redundancy == "eager" else 1) for size in (38, 38, 38, 38, 15)]


@pytest.mark.parametrize(("loop", "unbiased"), [("plain", True), ("steps", False)])
def test_late_ranks_are_left_behind_and_equal_the_replay(loop, unbiased):
    plan = {0: {3}, 2: {0}, 4: {1, 5}, 5: {0, 2, 6}, 9: {4}}

    def job(rank, signals):
        held = toy.hold(signals, rank, plan)
        return toy.train(signals, loop, code="pg", grace=0.05, unbiased=unbiased, in_pass=held)

    runs = run(job)
    toy.assert_replays(runs, unbiased)
    assert all(ranks <= set(runs[0].late[step]) for step, ranks in plan.items())


@pytest.mark.parametrize(("loop", "slow"), [("plain", 0), ("steps", 4)])
def test_a_rank_catches_up_without_computing_decided_steps(loop, slow):
    def job(rank, signals):
        def in_pass(step, number):
            if rank == slow and step == 1:
                signals.wait("decided-9")

        return toy.train(signals, loop, code="pg", quorum=6, grace=toy.GRACE, in_pass=in_pass)

    runs = run(job)
    toy.assert_replays(runs)
    assert runs[0].late[1:] == [(slow,)] * 9
    assert runs[slow].passes[2:] == [[2] if loop == "plain" else []] * 8


def test_catch_up_off_keeps_the_shapes():
    def job(rank, signals):
        def in_pass(step, number):
            if rank == 2 and step == 0:
                signals.wait("decided-9")

        return toy.train(signals, code="pg", grace=0.05, in_pass=in_pass, loader_options={"catch_up": False})

    runs = run(job)
    toy.assert_replays(runs)
    assert runs[2].passes == [runs[2].passes[0]] * 4 + [runs[2].passes[4]] + runs[2].passes[:5]
    assert runs[2].passes[1] != [2] and 2 in runs[0].late[1]


@LOOPS
def test_the_hook_on_a_stock_model(loop):
    def job(rank, signals):
        def wrap(net):
            model, state = (
                DistributedDataParallel(net, **toy.BUCKETS),
                gradcode.GradCodeState("pg", grace=0.05),
            )
            buckets = []

            def counting(state, bucket):
                buckets.append(bucket.index())
                signals.set(f"bucket-{bucket.index()}")
                return gradcode.gradcode_hook(state, bucket)

            model.register_comm_hook(state, counting)
            return model, state

        seen = toy.train(signals, loop, wrap=wrap, in_pass=toy.hold(signals, rank, {0: {1}, 1: {1}, 6: {0}}))
        assert signals.is_set("bucket-1")
        return seen

    runs = run(job)
    toy.assert_replays(runs)
    assert 1 in runs[0].late[1] and 0 in runs[0].late[6]


def test_the_hook_without_a_loader_takes_the_rank_s_block():
    def job(rank, signals):
        net, data = toy.network(), toy.dataset(35 * 4)
        model, state = DistributedDataParallel(net), gradcode.GradCodeState("pg", grace=0.05)
        model.register_comm_hook(state, gradcode.gradcode_hook)
        optimizer, seen = toy.optimizer_for(net), toy.Run(matrix=state.code.matrix)
        for step, batch in enumerate(torch.arange(len(data)).view(4, 7, 5)):
            toy.hold(signals, rank, {1: {2}})(step, 0)
            optimizer.zero_grad()
            toy.loss_of(model, data[batch[list(state.code.block(rank))].flatten()]).backward()
            optimizer.step()
            seen.history.append(state.last_step)
            signals.set(f"decided-{step}")
        seen.weights = toy.weights_of(net)
        return seen

    runs = run(job)
    toy.assert_replays(runs, data=toy.dataset(35 * 4), batch=35)
    assert 2 in runs[0].late[1]


@pytest.mark.parametrize(
    ("name", "world_size", "loop"),
    [("ag", 6, "steps"), ("cyclic_mds", 5, "steps"), ("frc", 4, "plain"), ("stochastic_block", 6, "plain")],
)
def test_each_kind_of_decoder_trains(name, world_size, loop):
    # A random code may leave a rank without work, and then it cannot be late.
    first, *_, last = gradcode.make_code(name, world_size).matrix.any(axis=0).nonzero()[0].tolist()

    def job(rank, signals):
        held = toy.hold(signals, rank, {1: {last}, 6: {first}})
        return toy.train(signals, loop, code=name, grace=0.05, in_pass=held)

    runs = run(job, world_size)
    toy.assert_replays(runs, tolerance=1e-8)
    assert last in runs[0].late[1] and first in runs[0].late[6]


def test_a_matrix_of_the_user_s_own():
    code = gradcode.GradientCode([[1, 0.5, 0], [0, 2, 1], [-1, 0, 3], [1, 1, 0]])

    def job(rank, signals):
        return toy.train(
            signals, "steps", micro=4, code=code, grace=0.05, in_pass=toy.hold(signals, rank, {2: {2}})
        )

    runs = run(job, 3)
    toy.assert_replays(runs)
    assert 2 in runs[0].late[2]


@pytest.mark.parametrize(("redundancy", "loop"), toy.MODES)
def test_one_rank_just_trains(redundancy, loop):
    toy.assert_exact(run(lambda rank, signals: toy.train(signals, loop, redundancy=redundancy), 1))


def test_strict_waits_for_an_exact_set():
    def job(rank, signals):
        def in_pass(step, number):
            if step == 3 and rank < 2:
                signals.wait("decided-3") if rank == 0 else signals.wait("done-2", "done-3")
            signals.set(f"done-{rank}" if step == 3 else "other")

        code = gradcode.GradientCode([[1, 1, 0, 0], [0, 0, 1, 1]])
        return toy.train(signals, code=code, grace=0, strict=True, in_pass=in_pass)

    runs = run(job, 4)
    toy.assert_exact(runs)
    assert 0 in runs[0].late[3] and 1 not in runs[0].late[3]


@LOOPS
def test_shuffling_is_shared_and_changes_each_epoch(loop):
    options = {"shuffle": True, "seed": 5}
    runs = run(lambda rank, signals: toy.train(signals, loop, grace=None, loader_options=options), 3)
    toy.assert_exact(
        runs,
        order=lambda epoch: torch.randperm(toy.SAMPLES, generator=torch.Generator().manual_seed(5 + epoch)),
    )


@pytest.mark.parametrize("close", [True, False])
def test_rank_0_ending_first_still_serves_the_late(close):
    def job(rank, signals):
        def in_pass(step, number):
            if rank == 2 and step == 3:
                signals.wait("ended-1", "decided-9" if close else "ended-0")

        return toy.train(signals, code="auto", grace=0.05, in_pass=in_pass, close=close)

    ended = launch(job, 3)
    assert [each.exit_code for each in ended] == [0, 0, 0]
    assert not any("Traceback" in each.output for each in ended)
    toy.assert_replays([each.value for each in ended])
    assert 2 in ended[0].value.late[9]


@LOOPS
@pytest.mark.parametrize("transport", ["star", "collective"])
def test_buckets_are_sent_during_backward_and_not_at_all_once_decided(transport, loop):
    def job(rank, signals):
        toy.over_links()
        route = StarRoute if transport == "star" else CollectiveRoute
        net, events, upload = toy.network(), [], route.stage
        route.stage = lambda *arguments: events.append("sent") or upload(*arguments)
        net[0].weight.register_hook(lambda _: events.append("first layer"))
        steps = []

        def in_pass(step, number):
            if (rank, step) == (2, 3):
                signals.wait("decided-5")

        def after_step(step, state):
            steps.append(events.copy())
            events.clear()

        toy.train(
            signals, loop, net=net, in_pass=in_pass, after_step=after_step, **toy.trio(transport=transport)
        )
        return steps

    on_time, _, late = run(job, 3)
    assert on_time[4].index("sent") < on_time[4].index("first layer")
    assert late[3] == ["first layer"]

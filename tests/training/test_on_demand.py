"""Redundancy on demand on real processes: exact whoever is late, and honest when it cannot be."""

import pytest
import torch
import toy
from ranks import run
from torch.utils.data import Dataset, default_collate, get_worker_info

import torch_gradcode as gradcode
from torch_gradcode.exchange.endpoint import Endpoint

# With this quorum at most two ranks are ever late at once, however busy the machine is.
FANO = {"code": "pg", "redundancy": "on_demand", "quorum": 5, "grace": toy.GRACE}


@pytest.mark.parametrize(("micro", "transport"), [(None, "collective"), (2, "star")])
def test_two_ranks_late_leave_the_gradient_exact(micro, transport):
    pairs = [(0, 1), (2, 6), (0, 3), (4, 5), (1, 4)]

    def job(rank, signals):
        def after_step(step, state):
            # The next pair is held only when all are back at work.
            signals.meet(f"applied-{step}")

        held = toy.hold(signals, rank, {2 * at: pair for at, pair in enumerate(pairs)})
        return toy.train(
            signals,
            "steps",
            micro=micro,
            in_pass=held,
            after_step=after_step,
            transport=transport,
            **{**FANO, "grace": 0.05},
        )

    runs = run(job)
    toy.assert_exact(runs)
    assert all(set(pair) <= set(runs[0].late[2 * at]) for at, pair in enumerate(pairs))
    assert micro is None or max(size for each in runs for sizes in each.passes for size in sizes) <= micro


@pytest.mark.parametrize("moment", ["in backward", "in its cover"])
def test_a_second_rank_late_at_any_moment(moment):
    def job(rank, signals):
        net = toy.network()
        model = gradcode.GradCodeDDP(net, **toy.BUCKETS, **FANO)
        loader, optimizer = gradcode.CodedLoader(toy.dataset(), model.gradcode, 70), toy.optimizer_for(net)
        seen = toy.Run()

        def reach(point, who=5):
            if rank == who and point in (moment, "always") and not seen.history:
                signals.set(f"fired-{rank}")
                signals.wait("decided-0")

        net[0].weight.register_hook(lambda _: reach("in backward"))
        for step in loader.steps():
            optimizer.zero_grad()
            reach("always", who=2)
            for number, batch in enumerate(step):
                if number:
                    reach("in its cover")
                toy.loss_of(model, batch).backward()
            optimizer.step()
            seen.history.append(model.gradcode.last_step)
            signals.set("decided-0")
        seen.weights = toy.weights_of(net)
        return seen

    runs = run(job)
    toy.assert_exact(runs, batch=70)
    assert runs[0].late[0] == (2, 5)


def test_a_late_result_that_beats_its_covers_is_counted_once():
    def job(rank, signals):
        def in_pass(step, number):
            if step == 0 and rank == 3:
                signals.wait("covering")
            elif step == 0 and number == 1 and rank != 0:
                signals.set("covering")
                signals.wait("decided-0")

        return toy.train(signals, "steps", in_pass=in_pass, **{**FANO, "quorum": 6})

    runs = run(job)
    toy.assert_exact(runs)
    assert runs[0].late[0] == ()
    assert sum(sum(each.passes[0]) for each in runs) > toy.BATCH


@pytest.mark.parametrize("loop", ["plain", "steps"])
def test_a_known_straggler_is_covered_from_the_start_and_gets_its_work_back(loop):
    def job(rank, signals):
        clock = toy.Clock()

        def in_pass(step, number):
            if rank == 4 and step == 1:
                signals.wait("decided-6")
                clock.spend(3.0)
            elif rank != 4 and step >= 8:
                signals.wait(f"reported-{step}")  # A step outlasts a recovered rank's report.

        def after_step(step, state):
            if step >= 7:
                signals.meet(f"applied-{step}")

        def submit(self, task, result, contribution, original=Endpoint.submit):
            original(self, task, result, contribution)
            signals.set(f"reported-{result.step}")

        if rank == 4:
            Endpoint.submit = submit
        options = {**FANO, "quorum": 6, "grace": 2.0, "loss": toy.taking(0.01, clock.spend)}
        data = toy.dataset(42 * 14)
        return toy.train(
            signals, loop, epochs=1, data=data, batch=42, in_pass=in_pass, after_step=after_step, **options
        )

    runs = run(job)
    toy.assert_identical(runs)
    assert runs[0].late[:7] == [()] + [(4,)] * 6
    # In the step loop, no pass is larger than an even share.
    share = [7] if loop == "plain" else [4, 3]
    assert all(each.passes[2:7] == [share] * 5 for rank, each in enumerate(runs) if rank != 4)
    assert runs[0].late[-2:] == [(), ()] and runs[4].passes[-1] == [6]
    errors = [info.error for info in runs[0].history]
    assert errors == [0, pytest.approx(1) if loop == "plain" else 0] + [0] * 12


class Numbered(Dataset):
    def __init__(self):
        self.data = toy.dataset()

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        return (*self.data[index], index, get_worker_info() is not None)


def test_the_plain_loop_drops_a_surprise_and_rescales():
    def job(rank, signals):
        taken = []

        def loss(model, batch):
            taken.append(batch[2])
            return toy.loss_of(model, batch)

        held = toy.hold(signals, rank, {0: {6}})
        net = toy.network()
        grads = []
        keep = lambda step, state: grads.append([p.grad.clone() for p in net.parameters()])  # noqa: E731
        options = {**FANO, "quorum": 6}
        seen = toy.train(
            signals, net=net, data=Numbered(), loss=loss, in_pass=held, after_step=keep, **options
        )
        return seen, taken[0], grads[0]

    runs, taken, grads = zip(*run(job), strict=True)
    toy.assert_identical(runs)
    assert sorted(torch.cat(taken).tolist()) == list(range(toy.BATCH))
    net = toy.network()
    toy.loss_of(net, toy.dataset()[torch.cat(taken[:6])]).backward()
    toy.assert_close(grads[0], [p.grad for p in net.parameters()])
    parts = torch.arange(toy.BATCH).tensor_split(7)
    missing = sum(torch.isin(part, taken[6]).double().mean() for part in parts)
    assert (runs[0].late[0], runs[0].history[0].error) == ((6,), pytest.approx(float(missing)))
    assert runs[0].history[1].error == 0


@pytest.mark.parametrize("strict", [False, True])
def test_a_partition_with_no_holder_on_time(strict):
    holders = gradcode.make_code("pg", 7).holders(3)

    def job(rank, signals):
        def in_pass(step, number):
            if step == 0 and number == 1:
                signals.set("covering")
            if step == 0 and rank in holders:
                signals.wait("covering" if strict and rank == holders[0] else "decided-0")

        return toy.train(signals, "steps", epochs=1, in_pass=in_pass, strict=strict, **{**FANO, "quorum": 4})

    runs = run(job)
    if strict:
        toy.assert_exact(runs)
        assert set(holders[1:]) <= set(runs[0].late[0])
    else:
        toy.assert_identical(runs)
        assert (runs[0].late[0], runs[0].history[0].error) == (holders, pytest.approx(1))


def test_what_is_left_of_a_batch_is_decoded():
    holders = gradcode.make_code("pg", 7).holders(3)

    def job(rank, signals):
        held = toy.hold(signals, rank, {0: holders})
        return toy.train(
            signals, "steps", epochs=1, data=toy.dataset(38), in_pass=held, **{**FANO, "quorum": 4}
        )

    expected = toy.replay(1, lambda step: [1, 1, 1, 0, 1, 1, 1], data=toy.dataset(38))
    toy.assert_close(run(job)[0].weights, expected)


@pytest.mark.parametrize("persistent", [False, True])
def test_workers_and_collation_serve_covers_too(persistent):
    def job(rank, signals):
        def loss(model, batch):
            assert batch[3].all() and batch[4] == "collated"
            return toy.loss_of(model, batch)

        options = {
            "num_workers": 1,
            "persistent_workers": persistent,
            "collate_fn": lambda samples: [*default_collate(samples), "collated"],
            "multiprocessing_context": "fork",
        }
        return toy.train(
            signals,
            "steps",
            micro=8,
            data=Numbered(),
            loss=loss,
            loader_options=options,
            in_pass=toy.hold(signals, rank, {1: {2}}),
            redundancy="on_demand",
            quorum=2,
            grace=toy.GRACE,
        )

    runs = run(job, 3)
    toy.assert_exact(runs)
    assert 2 in runs[0].late[1]


@pytest.mark.parametrize("workers", [0, 1])
def test_nothing_is_loaded_twice_when_nobody_is_late(workers, tmp_path):
    class Logged(Numbered):
        def __getitem__(self, index):
            with open(tmp_path / "loads", "a") as file:
                file.write(f"{index}\n")
            return super().__getitem__(index)

    options = {"num_workers": workers, "multiprocessing_context": "fork" if workers else None}
    settings = {"redundancy": "on_demand", "grace": None, "loader_options": options}
    runs = run(lambda rank, signals: toy.train(signals, "steps", epochs=1, data=Logged(), **settings), 4)
    # Each rank first loads five samples twice, and one to start with, to compare its data with the others'.
    compared = [0, *[0, 42, 83, 124, 166] * 2] * 4
    assert sorted(map(int, (tmp_path / "loads").read_text().split())) == sorted(
        [*range(toy.SAMPLES), *compared]
    )
    assert all(len(sizes) == 1 for each in runs for sizes in each.passes)
    assert sorted(each.passes[0][0] for each in runs) == [9, 9, 10, 10]


@pytest.mark.parametrize("redundancy", ["eager", "on_demand"])
def test_a_slow_rank_gives_up_between_micro_batches(redundancy):
    def job(rank, signals):
        held = toy.hold(signals, rank, {0: {1}})
        return toy.train(signals, "steps", micro=2, in_pass=held, **{**FANO, "redundancy": redundancy})

    runs = run(job)
    toy.assert_replays(runs) if redundancy == "eager" else toy.assert_exact(runs)
    assert runs[1].passes[0] == [2] and 1 in runs[0].late[0]


def test_auto_takes_three_holders_on_demand_where_it_can():
    def job(rank, signals):
        return [gradcode.GradCodeState(redundancy=mode).code.replication for mode in ("eager", "on_demand")]

    assert run(job, 4)[0] == [2, 3] and run(job, 2)[0] == [2, 2]

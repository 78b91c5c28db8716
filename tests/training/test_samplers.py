"""`sampler=`, `batch_sampler=`, and the checks on `costs=`."""

import random

import numpy as np
import pytest
import torch
import toy
from ranks import launch, run
from torch.utils.data import BatchSampler, DistributedSampler, RandomSampler, WeightedRandomSampler

import torch_gradcode as gradcode


def weighted(seed=3):
    generator = torch.Generator().manual_seed(seed)
    return WeightedRandomSampler(torch.arange(1.0, toy.SAMPLES + 1), 50, generator=generator)


class Buckets:
    """Batches of 1 to 9 samples, shuffled in place: each epoch's order depends on the one before."""

    def __init__(self):
        self.batches = [list(range(10 * size, 11 * size)) for size in (1, 9, 2, 5, 7)]
        self.random = random.Random(0)

    def __iter__(self):
        self.random.shuffle(self.batches)
        return iter(self.batches)


def one_process(batches):
    net, data = toy.network(), toy.dataset()
    optimizer = toy.optimizer_for(net)
    for batch in batches:
        optimizer.zero_grad()
        toy.loss_of(net, data[batch]).backward()
        optimizer.step()
    return toy.weights_of(net)


def dealt(epoch):
    """DDP's global batches, at 20 samples a rank."""
    shares = []
    for rank in range(3):
        sampler = DistributedSampler(range(toy.SAMPLES), 3, rank, seed=4)
        sampler.set_epoch(epoch)
        shares.append(BatchSampler(sampler, 20, False))
    return [[index for part in parts for index in part] for parts in zip(*shares, strict=True)]


def test_samplers_give_the_global_batches_while_a_rank_is_late():
    def job(rank, signals):
        runs = []
        for name, batch, options in [
            ("weighted", 12, {"sampler": weighted()}),
            ("buckets", None, {"batch_sampler": Buckets()}),
            ("dealt", 60, {"sampler": DistributedSampler(toy.dataset(), seed=4)}),
            ("global", 60, {"sampler": RandomSampler(toy.dataset()), "seed": 5}),
        ]:
            (signals.folder / name).mkdir(exist_ok=True)
            own = type(signals)(signals.folder / name)

            def in_pass(step, number, own=own):
                torch.rand(rank + 1)
                if rank == 1 and step == 1:
                    own.wait("decided-1")

            runs.append(
                toy.train(
                    own,
                    "steps",
                    batch=batch,
                    loader_options=options,
                    in_pass=in_pass,
                    **toy.trio("on_demand"),
                )
            )
        return runs

    by_weight, by_bucket, by_rank, by_global = zip(*run(job, 3), strict=True)
    sampler, buckets, drawn = BatchSampler(weighted(), 12, False), Buckets(), []
    for epoch in range(2):
        torch.manual_seed(5 + epoch)
        drawn += BatchSampler(RandomSampler(range(toy.SAMPLES)), 60, False)
    for runs, batches in [
        (by_weight, [*sampler, *sampler]),
        (by_bucket, [*buckets, *buckets]),
        (by_rank, dealt(0) + dealt(1)),
        (by_global, drawn),
    ]:
        assert runs[0].late[1] == (1,)
        toy.assert_identical(runs)
        toy.assert_close(runs[0].weights, one_process(batches))


def test_resuming_within_a_later_epoch_continues_the_order():
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network(), redundancy="on_demand", grace=None)
        data = torch.arange(toy.SAMPLES)

        def take(loader, steps):
            seen = []
            while True:
                for step in loader.steps():
                    seen.append([])
                    for indices in step:
                        seen[-1] += indices.tolist()
                        toy.loss_of(model, toy.dataset()[indices]).backward()
                    if len(seen) == steps:
                        return seen, loader.state_dict()

        for make in (lambda: {"batch_size": 12, "sampler": weighted()}, lambda: {"batch_sampler": Buckets()}):
            whole, _ = take(gradcode.CodedLoader(data, model.gradcode, **make()), 18)
            _, saved = take(gradcode.CodedLoader(data, model.gradcode, **make()), 12)
            resumed = gradcode.CodedLoader(data, model.gradcode, **make())
            resumed.load_state_dict(saved)
            assert take(resumed, 6)[0] == whole[12:]
        with pytest.raises(ValueError, match="another order"):
            gradcode.CodedLoader(data, model.gradcode, batch_sampler=[[1]] * 5).load_state_dict(saved)
        model.gradcode.close()

    run(job, 3)


def test_bad_samplers_and_costs_are_refused_on_every_rank():
    def job(rank, signals):
        state, data = gradcode.GradCodeDDP(toy.network(), code="uncoded").gradcode, toy.dataset()
        costs = np.arange(float(toy.SAMPLES))
        for options, remedy in [
            ({"sampler": weighted(rank)}, "seed it alike"),
            ({"batch_sampler": BatchSampler(DistributedSampler(data), 3, False)}, "state.steps"),
            ({"sampler": range(20), "shuffle": True}, "Leave shuffle"),
            ({"sampler": []}, "no batch"),
            ({"batch_sampler": range(20)}, "Use sampler="),
            ({"batch_sampler": [range(20)]}, "leave batch_size out"),
            ({"costs": costs[1:]}, "each of its 167"),
            ({"costs": costs - (rank == 1)}, "not negative"),
            ({"costs": costs + np.inf}, "finite"),
            ({"costs": costs + rank}, "disagree on the checksum of costs"),
            ({"padded": True}, "Pass costs="),
        ]:
            with pytest.raises(ValueError, match=remedy):
                gradcode.CodedLoader(data, state, 9, **options)
        loader = gradcode.CodedLoader(data, state, batch_sampler=[[5, 5], [7, 2, 3]], costs=costs * 2)
        assert loader._schedule.costs(1).tolist() == [14, 4, 6]
        saved = gradcode.CodedLoader(data, state, 9, costs=costs).state_dict()
        assert list(saved) == [
            "version",
            "epoch",
            "index",
            "samples",
            "batch_size",
            "shuffle",
            "drop_last",
            "seed",
        ]
        state.close()

    run(job, 3)


def test_samplers_that_part_in_a_later_epoch_stop_the_job():
    def job(rank, signals):
        class Drifting:
            def set_epoch(self, epoch):
                self.start = epoch * rank

            def __iter__(self):
                return iter(range(self.start, self.start + 12))

        toy.train(signals, batch=6, loader_options={"sampler": Drifting()}, grace=None)

    for ended in launch(job, 3):
        assert "out of step" in ended.error and "epoch 1" in ended.error

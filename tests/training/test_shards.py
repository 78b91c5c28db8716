"""Pinned shards: each rank holds only its block."""

import random

import pytest
import torch
import toy
from ranks import run
from torch.utils.data import IterableDataset, Subset

import torch_gradcode as gradcode

LENGTHS = [61, 7, 40]
CODE = toy.trio()["code"]


def shard(partition):
    start = sum(LENGTHS[:partition])
    return Subset(toy.dataset(), range(start, start + LENGTHS[partition]))


class Stream(IterableDataset):
    def __init__(self, partition):
        self.samples = shard(partition)

    def __iter__(self):
        return (self.samples[at] for at in range(len(self.samples)))


def held(rank, make):
    return [make(partition) if partition in CODE.block(rank) else None for partition in range(3)]


@pytest.mark.parametrize("make", [shard, Stream])
@pytest.mark.parametrize(("redundancy", "loop"), [("eager", "plain"), ("on_demand", "steps")])
def test_uneven_shards_equal_one_process(redundancy, loop, make):
    def job(rank, signals):
        data = gradcode.PinnedShards(held(rank, make), LENGTHS)
        in_pass = toy.hold(signals, rank, {1: {2}})
        return toy.train(signals, loop, data=data, batch=25, in_pass=in_pass, **toy.trio(redundancy))

    runs = run(job, 3)
    toy.assert_identical(runs)
    assert len(runs[0].history) == 10 and 2 in runs[0].late[1]
    net, data = toy.network(), toy.dataset()
    optimizer = toy.optimizer_for(net)
    for step, late in enumerate(runs[0].late):
        before, after = (min(108, 25 * (step % 5 + done)) for done in (0, 1))
        parts = [
            list(shard(at).indices[before * n // 108 : after * n // 108]) for at, n in enumerate(LENGTHS)
        ]
        weights = toy.partition_weights(CODE.matrix, late if redundancy == "eager" else ())[0]
        optimizer.zero_grad()
        for weight, part in zip(weights, parts, strict=True):
            (toy.loss_of(net, data[part]) * weight * len(part) / sum(map(len, parts))).backward()
        optimizer.step()
    toy.assert_close(runs[0].weights, toy.weights_of(net))


def test_shuffling_stays_within_a_shard_and_uses_each_sample_once():
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network(), **toy.trio("on_demand", grace=None))
        data = gradcode.PinnedShards(held(rank, lambda partition: list(shard(partition).indices)))
        loader, epochs = gradcode.CodedLoader(data, model.gradcode, 25, shuffle=True), [[], []]
        for seen in epochs:
            for step in loader.steps():
                for indices in step:
                    seen += indices.tolist()
                    toy.loss_of(model, toy.dataset()[indices]).backward()
        return epochs

    ranks = run(job, 3)
    for epoch in range(2):
        assert sorted(index for each in ranks for index in each[epoch]) == list(range(108))
    for rank, (first, second) in enumerate(ranks):
        assert set(first) <= {index for partition in CODE.block(rank) for index in shard(partition).indices}
        assert set(first) != set(second)


def test_holders_read_a_random_stream_alike_and_only_once():
    class Augmented(IterableDataset):
        def __init__(self, start):
            self.indices, self.reads = range(start, start + 40), 0

        def __iter__(self):
            for index in random.sample(self.indices, 40):
                self.reads += 1
                yield index + torch.rand(()) / 2

    def job(rank, signals):
        torch.manual_seed(rank)
        random.seed(rank)
        options = toy.trio(code=gradcode.make_code("frc", 3, replication=3))
        model = gradcode.GradCodeDDP(torch.nn.Linear(1, 1), **options)
        streams = [Augmented(start) for start in (0, 40, 80)]
        loader = gradcode.CodedLoader(gradcode.PinnedShards(streams, [40] * 3), model.gradcode, 12)
        probed, batches = sum(stream.reads for stream in streams), []
        for step, batch in enumerate(loader):
            batches.append(batch.tolist())
            if rank == 2 and step == 4:
                signals.wait("decided-6")
                toy.hear_decisions(signals, model.gradcode)
            model(batch[:, None]).mean().backward()
            signals.set(f"decided-{step}")
        model.gradcode.close()
        return batches, sum(stream.reads for stream in streams) - probed

    (first, _), (second, _), (late, reads) = run(job, 3)
    assert first[:7] == second[:7] and first[:5] == late[:5]
    assert len({int(sample) for batch in first[:7] for sample in batch}) == 7 * 12
    assert len(late[5]) == 2 and reads <= 120


def test_shards_that_cannot_work_are_refused_on_every_rank():
    class Random(IterableDataset):
        def __init__(self, seed):
            self.seed = seed

        def __iter__(self):
            generator = torch.Generator()
            generator.seed() if self.seed is None else generator.manual_seed(self.seed)
            return iter(torch.randn(70, 6, generator=generator))

    def job(rank, signals):
        state = gradcode.GradCodeDDP(toy.network(), **toy.trio()).gradcode
        for shards, lengths, options, message in [
            ([shard(0)], None, {}, "num_partitions"),
            (held(rank if rank else 1, shard), None, {}, "Rank 0 lacks shard"),
            (held(rank, lambda partition: range(9 + rank)), None, {}, "same data"),
            (held(rank, Stream), None, {}, "lengths="),
            (held(rank, Stream), LENGTHS, {"shuffle": True}, "shuffle=False"),
            (held(rank, lambda _: Random(None)), LENGTHS, {}, "read twice"),
            (held(rank, lambda _: Random(rank)), LENGTHS, {}, "must not depend on the rank"),
        ]:
            with pytest.raises(ValueError, match=message):
                gradcode.CodedLoader(gradcode.PinnedShards(shards, lengths), state, 25, **options)
        return True

    assert run(job, 3) == [True] * 3

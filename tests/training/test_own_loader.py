"""`state.steps` on the script's own loader, against stock DDP."""

import itertools
import json
import random
import signal

import numpy as np
import pytest
import torch
import torch.distributed as dist
import toy
from own_loaders import CALM, Numbered, assert_stock, coupled, dealt, held, ours, overrun, seed_all, stock
from ranks import launch, run
from scenes import TRANSPORTS, Scene, assert_all_equal, play
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Sampler,
    WeightedRandomSampler,
    default_collate,
)

import torch_gradcode as gradcode
from torch_gradcode.data import lister


class Repeated(Sampler):
    """Repeated augmentation: with as many repeats as ranks, all ranks draw the same order."""

    def __init__(self, data):
        self.size, self.rank, self.num_replicas, self.epoch = len(data), dist.get_rank(), 3, 0

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __len__(self):
        return self.size // 3

    def __iter__(self):
        order = torch.randperm(self.size, generator=torch.Generator().manual_seed(self.epoch))
        return iter(order.repeat_interleave(3)[self.rank :: 3][: len(self)].tolist())


class Ragged:
    """Batches of several sizes, as arrays, from a generator of its own."""

    def __init__(self):
        self.generator = np.random.default_rng(dist.get_rank())

    def __len__(self):
        return 8

    def __iter__(self):
        return (self.generator.integers(96, size=2 + number % 3) for number in range(len(self)))


class Lazy(Sampler):
    """It draws each index from torch's global generator only when asked."""

    def __len__(self):
        return 32

    def __iter__(self):
        return (int(torch.randint(96, ())) for _ in range(len(self)))


class Doubling:
    """A prefetcher: it reads one batch ahead, and transforms each."""

    def __init__(self, loader):
        self.loader, self.sampler = loader, loader.sampler

    def __len__(self):
        return len(self.loader)

    def __iter__(self):
        batches = ((2 * x, y, number) for x, y, number in self.loader)
        ahead = next(batches)
        for batch in batches:
            yield ahead
            ahead = batch
        yield ahead


class Transforming(DataLoader):
    def __iter__(self):
        return ((-x, y, number) for x, y, number in super().__iter__())


class Stream(IterableDataset):
    def __init__(self, data):
        self.data = data

    def __len__(self):
        return len(self.data) // 3

    def __iter__(self):
        return (self.data[at] for at in range(dist.get_rank(), len(self.data), 3))


class Scaling:
    """A `collate_fn` that depends on its rank, and on how often it has been called."""

    def __init__(self):
        self.calls = 0

    def __call__(self, samples):
        (x, y, number), self.calls = default_collate(samples), self.calls + 1
        return x * (1 + self.calls % 3 / 10), (y + dist.get_rank()) % 3, number


def own_part(data):
    return Numbered(noise=data.noise, numbers=range(dist.get_rank(), 96, 3))


MOVING = {
    "dealt": dealt,
    "workers": lambda data: dealt(data, num_workers=2),
    "persistent": lambda data: dealt(data, num_workers=1, persistent_workers=True),
    "repeated": lambda data: DataLoader(data, 4, sampler=Repeated(data)),
    "weighted": lambda data: DataLoader(data, 4, sampler=WeightedRandomSampler(torch.arange(96.0), 30)),
    "ragged": lambda data: DataLoader(data, batch_sampler=Ragged()),
    "unbatched": lambda data: DataLoader(
        data, None, sampler=BatchSampler(RandomSampler(data, False, 32), 4, False)
    ),
}
STAYING = {
    "prefetcher": lambda data: Doubling(dealt(data)),
    "subclass": lambda data: Transforming(data, 4, sampler=DistributedSampler(data)),
    "stream": lambda data: DataLoader(Stream(data), 4),
    "own part": lambda data: DataLoader(own_part(data), 4, shuffle=True),
    "own collation": lambda data: dealt(data, collate_fn=Scaling()),
    "list": lambda data: list(dealt(data)),
    "lazy": lambda data: DataLoader(data, 4, sampler=Lazy()),
}
LOADERS = MOVING | STAYING


def with_dropout():
    return nn.Sequential(nn.Dropout(0.2), toy.network())


@pytest.mark.parametrize("accumulate", [1, 3])
def test_a_healthy_run_is_the_stock_run_with_its_augmentation_and_dropout(accumulate):
    def script(scene, kind):
        toy.Clock()  # No timing of a busy machine may move a batch.
        make, job = lambda: LOADERS[kind](Numbered(noise=0.1)), {"net": with_dropout}
        return ours(scene, make, accumulate, grace=CALM, **job), stock(make, accumulate, **job)

    for kind, results in zip(LOADERS, play(script, [(kind,) for kind in LOADERS]), strict=True):
        assert all(own.passes == right.passes for own, right in results), kind
        assert_stock(results)
        steps = -(-8 // accumulate)
        assert results[0][0].places == [(number % steps, number) for number in range(2 * steps)]


@pytest.mark.parametrize(("transport", "accumulate"), [("star", 1), ("collective", 3)])
def test_a_stalled_ranks_batches_move_whole(transport, accumulate):
    def script(scene, kind, rank):
        make, stall = lambda: MOVING[kind](Numbered()), held(scene, rank, 1, until=2)
        return ours(scene, make, accumulate, in_pass=stall, transport=transport), stock(make, accumulate)

    cases = [(kind, number % 3) for number, kind in enumerate(MOVING)]
    for (kind, rank), results in zip(cases, play(script, cases), strict=True):
        assert_stock(results)
        assert all(rank in late for late in results[0][0].late[1:3]), kind
        others = [batch for at, (own, _) in enumerate(results) if at != rank for batch in own.passes[2]]
        assert sorted(others) == sorted(batch for _, right in results for batch in right.passes[2])


def test_batches_that_cannot_be_rebuilt_stay_with_their_rank():
    def script(scene, kind):
        make, job = lambda: STAYING[kind](Numbered()), {"net": with_dropout}
        result = ours(scene, make, 2, in_pass=overrun(scene, 1, 2), grace=0.01, **job), stock(make, 2, **job)
        assert scene.signals.is_set("overran")
        return *result, sum("No rank can load" in each for each in scene.warnings)

    for kind, results in zip(STAYING, play(script, [(kind,) for kind in STAYING]), strict=True):
        assert_stock([each[:2] for each in results])
        assert all(own.passes == right.passes and not any(own.late) for own, right, _ in results), kind
        assert results[0][2] == (kind in ("own part", "own collation", "lazy"))


def test_a_slower_rank_gets_fewer_batches_and_loads_only_those(tmp_path):
    class Logged(Numbered):
        def __getitem__(self, index):
            with open(tmp_path / str(self.noise), "a") as file:
                file.write(f"{index}\n")
            return self.inputs[index], self.labels[index], torch.tensor(index)

    def script(scene, workers):
        clock, data = toy.Clock(), Logged(2 * 12 * 30, noise=workers)
        make, spend = (
            lambda: dealt(data, 2, num_workers=workers),
            lambda _: clock.spend(0.1 + 0.3 * (scene.rank == 0)),
        )
        own = ours(scene, make, 4, in_pass=spend, epochs=1, grace=CALM)
        return own, stock(lambda: dealt(Numbered(len(data)), 2), 4, epochs=1)

    for workers, results in enumerate(play(script, [(0,), (1,)])):
        assert_stock(results)
        assert sorted(len(own.passes[-1]) for own, _ in results) in ([1, 5, 6], [2, 5, 5])
        assert len(results[0][0].passes[-1]) <= 2
        # Beyond the epoch: the comparison of the datasets, and what was on its way when the shares changed.
        assert len((tmp_path / str(workers)).read_text().split()) <= 720 + 3 * 11 + 40 * workers


def one_process(steps):
    """`steps` has each step's batches, as sample numbers."""
    net, data = toy.network(), Numbered()
    optimizer = toy.optimizer_for(net)
    for batches in steps:
        optimizer.zero_grad()
        for numbers in batches:
            (coupled(net, data[numbers]) / len(batches)).backward()
        optimizer.step()
    return toy.weights_of(net)


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_an_epoch_ends_on_all_ranks_together_although_their_lengths_differ(transport):
    def batches(rank, lengths):
        return [[rank + 3 * at, 95 - at] for at in range(lengths[rank])]

    def script(scene, lengths, indexed, any_order):
        def make():
            loader = DataLoader(Numbered(), batch_sampler=batches(scene.rank, lengths))
            return loader if indexed else list(loader)

        return ours(scene, make, 2, grace=CALM, transport=transport, any_order=any_order)

    cases = list(itertools.product([(7, 4, 5), (0, 3, 6), (4, 4, 4), (1, 0, 0)], (True, False), [False]))
    for (lengths, *_), results in zip(cases, play(script, cases), strict=True):
        own = [batches(rank, lengths) for rank in range(3)]
        steps = [[b for each in own for b in each[at : at + 2]] for at in range(0, max(lengths), 2)]
        assert_all_equal([each.weights for each in results], one_process(steps * 2))


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_in_any_order_a_late_ranks_batches_count_in_later_steps(transport):
    def job(rank, signals):
        model = gradcode.GradCodeDDP(
            nn.Linear(60, 1, bias=False).double(), grace=toy.GRACE, transport=transport
        )
        state, epochs = model.gradcode, []
        for _ in range(2):
            epochs.append([])
            batches = (torch.eye(60).double()[[at]] for at in range(rank, (60, 51, 45)[rank], 3))
            for step in state.steps(batches, 2, any_order=True):
                model.zero_grad()
                for x in step:
                    if (rank, step.number) == (2, 2):
                        signals.wait("updated-4")
                    model(x.mul_(3)).sum().backward()  # In place, which a later step must not see.
                signals.set(f"updated-{step.number}")
                weights = model.module.weight.grad[0]
                epochs[-1].append(counted := weights.nonzero()[:, 0].tolist())
                toy.assert_close(
                    weights[counted], torch.full((len(counted),), 3 / len(counted)).double(), 1e-6
                )
        return epochs

    first, *others = run(job, 3)
    assert others == [first, first]
    every = sorted([*range(0, 60, 3), *range(1, 51, 3), *range(2, 45, 3)])
    assert [sorted(itertools.chain(*steps)) for steps in first] == [every] * 2
    assert all(len(step) == 6 and not any(at % 3 == 2 for at in step) for step in first[0][2:5])


@pytest.mark.parametrize("kind", ["dealt", "ragged", "list"])
def test_a_dead_ranks_batches_go_to_the_others_for_as_long_as_they_can_load_them(kind):
    def job(rank, signals):
        scene, make = Scene(rank, signals), lambda: LOADERS[kind](Numbered())
        right = stock(make, epochs=3)
        return ours(
            scene, make, epochs=3, in_pass=lambda step: (rank, step) == (1, 3) and signals.die()
        ), right

    first, dead, last = launch(job, 3)
    assert dead.exit_code == -signal.SIGKILL
    if kind == "dealt":
        assert_stock([first.value, last.value])
        assert first.value[0].late[3:] == [(1,)] * 21
        return
    # The first epoch was listed to its end.
    stop = f"stopped at step {8 if kind == 'ragged' else 3}"
    assert all(stop in each.error and "rank 1 died" in each.error for each in (first, last))


def test_a_stall_outlasts_a_listing_and_memory_does_not_follow_the_epoch():
    class Endless(Sampler):
        drawn = 0

        def __iter__(self):
            dice = random.Random(dist.get_rank())
            for self.drawn in itertools.count(1):
                yield dice.randrange(96)

    def job(rank, signals):
        lister.LISTED_STEPS, sampler, sizes = 12, Endless(), []
        model = gradcode.GradCodeDDP(toy.network(), grace=0.05)
        optimizer, steps = (
            toy.optimizer_for(model),
            model.gradcode.steps(DataLoader(Numbered(), 50, sampler=sampler)),
        )
        for step in itertools.islice(steps, 120):
            optimizer.zero_grad()
            for batch in step:
                overrun(Scene(rank, signals), 2, 3)(step.number)
                (0.01 * coupled(model, batch)).backward()
            optimizer.step()
            assert sampler.drawn <= 50 * (step.number + 14)
            sizes.append(len(model.gradcode._hooked.job._epoch._own.draws._drawn))
        return toy.weights_of(model), max(sizes), signals.is_set("overran")

    dice, net, data = [random.Random(rank) for rank in range(3)], toy.network(), Numbered()
    optimizer = toy.optimizer_for(net)
    for _ in range(120):
        optimizer.zero_grad()
        for each in dice:
            (0.01 * coupled(net, data[[each.randrange(96) for _ in range(50)]]) / 3).backward()
        optimizer.step()
    weights, kept, overran = zip(*run(job, 3), strict=True)
    assert_all_equal(weights, toy.weights_of(net), 1e-8)
    assert max(kept) <= 14 and all(overran)


def resumable(scene, make, saved=None, stop=None, accumulate=2, any_order=False):
    model = gradcode.GradCodeDDP(net := toy.network(), grace=CALM)
    parts, places, first = (net, toy.optimizer_for(net), state := model.gradcode), [], 0
    if saved is not None:
        first, dicts = saved
        for part, each in zip(parts, dicts, strict=True):
            part.load_state_dict(each)
    loader = make()
    for epoch in range(first, 3):
        getattr(getattr(loader, "sampler", None), "set_epoch", int)(epoch)
        steps = state.steps(loader, accumulate, any_order=any_order)
        assert len(steps) == 8 // accumulate
        for step in steps:
            parts[1].zero_grad()
            for batch in step:
                state.record(loss=(loss := coupled(model, batch)))
                loss.backward()
            parts[1].step()
            places.append((step.index, step.number, round(state.epoch_metrics["loss"], 9)))
            if step.number == stop:
                # Rank 0's checkpoint serves all ranks.
                dist.broadcast_object_list(dicts := [part.state_dict() for part in parts])
                state.close()
                return epoch, dicts
    state.close()
    return toy.weights_of(net), places


def test_a_run_resumes_within_an_epoch():
    def script(scene, kind, stop, any_order):
        toy.Clock()
        make, order = lambda: LOADERS[kind](Numbered()), {"any_order": any_order}
        weights, places = resumable(scene, make, resumable(scene, make, stop=stop, **order), **order)
        right_weights, right_places = resumable(scene, make, **order)
        assert places == right_places[stop + 1 :]
        toy.assert_close(weights, right_weights)
        return True

    cases = [("dealt", 0), ("workers", 5), ("repeated", 7), ("prefetcher", 5), ("stream", 6), ("list", 3)]
    cases = [*((*case, False) for case in cases), ("stream", 5, True)]
    assert play(script, cases) == [(True,) * 3] * len(cases)


def test_a_resume_that_would_repeat_or_lose_batches_is_refused():
    def script(scene, kind, accumulate, message):
        seed_all(scene.rank)
        saved = resumable(scene, lambda: MOVING[kind](Numbered()), stop=5)
        assert json.loads(saved[1][2]["last_step"])["place"]["index"] == 2
        with pytest.raises(ValueError, match=message):
            resumable(scene, lambda: MOVING[kind](Numbered()), saved, accumulate=accumulate)
        return True

    cases = [("ragged", 2, "another order"), ("dealt", 4, "accumulate=2")]
    assert play(script, cases) == [(True,) * 3] * 2


def test_weights_skips_records_and_a_scaler_work_while_batches_move():
    data, skipped = Numbered(), [4, 5, 6, 7]

    def script(scene, kind):
        model = gradcode.GradCodeDDP(toy.network().float(), grace=toy.GRACE)
        state, optimizer, scaler = model.gradcode, toy.optimizer_for(model), torch.amp.GradScaler("cpu")
        own = [list(range(at, at + 4)) for at in range(4 * scene.rank, 96, 12)]
        loader = DataLoader(data, batch_sampler=own)
        for step in state.steps(loader if kind == "moving" else iter(loader), 2):
            optimizer.zero_grad()
            for x, y, numbers in step:
                scene.stall(2, 1 if kind == "moving" else -1)
                if numbers.tolist() == skipped:
                    state.skip()
                    continue
                state.weigh((y > 0).sum())
                state.record(loss=(loss := nn.functional.cross_entropy(model(x.float()), y, ignore_index=0)))
                scaler.scale(loss).backward()
            scaler.step(optimizer)
            scaler.update()
            scene.signals.set(f"updated-{step.number}")
            scene.history.append(state.last_step)
        assert scene.was_late(2) == (kind == "moving") and scene.history[0].skipped == 4
        state.close()
        return *toy.weights_of(model), torch.tensor(state.epoch_metrics["loss"])

    net, total, count = toy.network().float(), 0.0, 0
    optimizer = toy.optimizer_for(net)
    for first in range(0, 96, 24):
        x, y, _ = data[[at for at in range(first, first + 24) if at not in skipped]]
        optimizer.zero_grad()
        (loss := nn.functional.cross_entropy(net(x.float()), y, ignore_index=0)).backward()
        optimizer.step()
        total, count = total + loss.item() * (y > 0).sum(), count + (y > 0).sum()
    for results in play(script, [("moving",), ("staying",)]):
        assert_all_equal(results, (*toy.weights_of(net), total / count), 1e-5)


def test_a_step_can_be_iterated_again_and_a_bad_sample_skipped():
    class Broken(Numbered):
        def __getitem__(self, index):
            if index == 50:
                raise OSError("truncated file")
            return super().__getitem__(index)

    def passes(step, state):
        batches = iter(step)
        while True:
            try:
                yield next(batches)
            except StopIteration:
                return
            except OSError:
                state.skip()

    def script(scene, workers):
        model = gradcode.GradCodeDDP(toy.network(), grace=toy.GRACE)
        state, optimizer = model.gradcode, toy.optimizer_for(model)
        own = [[at, at + 1] for at in range(2 * scene.rank, 96, 6)]
        for step in state.steps(DataLoader(Broken(), batch_sampler=own, num_workers=workers), 2):
            for _ in range(2):
                optimizer.zero_grad()
                for batch in passes(step, state):
                    scene.stall(1, 2)
                    coupled(model, batch).backward()
                optimizer.step()
            scene.signals.set(f"updated-{step.index}")
            scene.history.append(state.last_step)
        assert scene.was_late(1)
        state.close()
        return toy.weights_of(model)

    steps = [[[at, at + 1] for at in range(first, first + 12, 2) if at != 50] for first in range(0, 96, 12)]
    for results in play(script, [(0,), (1,)]):
        assert_all_equal(results, one_process([step for step in steps for _ in range(2)]))


def test_a_named_code_and_a_loss_that_talks_to_other_ranks_take_the_same_loader():
    def talking(model, batch):
        dist.all_reduce(torch.zeros(9))
        return coupled(model, batch)

    def script(scene, loss, options):
        return ours(scene, dealt, 3, loss=loss, **options), stock(dealt, 3, loss=loss)

    for results in play(script, [(coupled, {"code": "auto", "grace": None}), (talking, {})]):
        assert_stock(results)


def test_mistakes_name_their_remedy():
    class Curriculum(Lazy):
        limit = 8

        def __iter__(self):
            return (at % self.limit for at in range(len(self)))

    def script(scene):
        model = gradcode.GradCodeDDP(toy.network())
        state, data = model.gradcode, Numbered()
        for sampler in (Repeated(data), None):
            options = {"sampler": sampler} if sampler else {}
            with pytest.raises(ValueError, match=r"state\.steps\(loader\)"):
                gradcode.CodedLoader(data if sampler else own_part(data), state, 12, **options)
        with pytest.raises(ValueError, match="1 or more"):
            state.steps(dealt(), 0)
        with pytest.raises(TypeError, match="pass a DataLoader"):
            state.steps(5)
        with pytest.raises(RuntimeError, match="keep the loop"):
            list(next(state.steps(dealt())))
        with pytest.raises(TypeError, match="no length"):
            len(state.steps(batch for batch in dealt()))
        with torch.no_grad():
            assert [len(list(step)) for step in state.steps(dealt(), 3)] == [3, 3, 2]
        with pytest.raises(RuntimeError, match=r"Curriculum\.limit.*iter\(loader\)"):
            for step in state.steps(DataLoader(data, 4, sampler=(sampler := Curriculum()))):
                for batch in step:
                    coupled(model, batch).backward()
                sampler.limit = 8 if step.index < 3 else 16
        with pytest.raises(TypeError, match=r"loader\.steps\(\)"):
            state.steps(gradcode.CodedLoader(data, state, 12))
        state.close()
        return True

    assert play(script, [()]) == [(True,) * 3]

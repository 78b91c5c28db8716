"""Data that the script changes between epochs, and resuming from what has counted."""

import copy
import gc
import io
import multiprocessing
import os
import random
import signal
from importlib.util import find_spec

import pytest
import torch
import torch.distributed as dist
import toy
from own_loaders import CALM, Numbered, assert_stock, coupled, held, ours, stock
from ranks import run, start_with_libraries
from scenes import assert_all_equal, play
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    default_collate,
)

import torch_gradcode as gradcode


def doubled(samples):
    inputs, *rest = default_collate(samples)
    return 2 * inputs, *rest


def own_generator(data):
    return RandomSampler(data, generator=torch.Generator().manual_seed(3))


def ramp(loader, epoch):
    loader.batch_sampler.batch_size = 24 + 12 * epoch


def grow(loader, epoch):
    loader.dataset.numbers[:] = range((48, 96, 72)[epoch])


def drop(loader, epoch):
    loader.dataset.numbers[:] = range(90)
    loader.batch_sampler.drop_last = epoch != 1


def collate_anew(loader, epoch):
    loader.collate_fn, loader.num_workers = (doubled, 0) if epoch == 1 else (default_collate, epoch // 2)


#: What the script does before each epoch, and the options of a DataLoader and of a CodedLoader alike.
CHANGES = {
    "ramp": (ramp, lambda _: {"batch_size": 12}),
    "ramp with a sampler": (ramp, lambda data: {"batch_size": 12, "sampler": own_generator(data)}),
    "ramp of a batch sampler": (
        ramp,
        lambda data: {"batch_sampler": BatchSampler(own_generator(data), 12, False)},
    ),
    "growth": (grow, lambda _: {"batch_size": 12}),
    "growth with a sampler": (grow, lambda data: {"batch_size": 12, "sampler": own_generator(data)}),
    "drop_last": (drop, lambda _: {"batch_size": 12}),
    "collate_fn and workers": (collate_anew, lambda _: {"batch_size": 12, "num_workers": 1}),
}


def in_one_process(name):
    change, options = CHANGES[name]
    net, lengths = toy.network(), []
    optimizer, loader = toy.optimizer_for(net), DataLoader(data := Numbered(), **options(data))
    for epoch in range(3):
        change(loader, epoch)
        lengths.append(len(loader))
        for batch in loader:
            optimizer.zero_grad()
            toy.loss_of(net, batch).backward()
            optimizer.step()
    return toy.weights_of(net), lengths


def through_a_file(parts):
    """Rank 0's checkpoint."""
    torch.save([part.state_dict() for part in parts], file := io.BytesIO())
    dist.broadcast_object_list(files := [file.getvalue()])
    return torch.load(io.BytesIO(files[0]), weights_only=True)


def changing(scene, name, stop=None, saved=None, changes=True):
    change, options = CHANGES[name]
    model, lengths = gradcode.GradCodeDDP(net := toy.network(), grace=toy.GRACE), []
    loader = gradcode.CodedLoader(data := Numbered(), model.gradcode, **options(data))
    parts = (net, optimizer := toy.optimizer_for(net), model.gradcode, loader)
    for part, each in zip(parts, saved or (), strict=False):
        part.load_state_dict(each)
    try:
        for epoch in range(loader.epoch, 3):
            change(loader, epoch) if changes else None
            lengths.append(len(loader))
            for step in loader.steps():
                optimizer.zero_grad()
                for batch in step:
                    scene.stall(2, 1)
                    toy.loss_of(model, batch).backward()
                optimizer.step()
                scene.signals.set(f"updated-{len(scene.history)}")
                scene.history.append(model.gradcode.last_step)
                if (epoch, step.index) == stop:
                    return through_a_file(parts)
    finally:
        model.gradcode.close()
    return toy.weights_of(net), lengths


def test_a_coded_loader_follows_changes_as_a_dataloader_does():
    def script(scene, name):
        result = changing(scene, name)
        assert scene.was_late(2)
        return result

    for name, results in zip(CHANGES, play(script, [(name,) for name in CHANGES]), strict=True):
        assert_all_equal(results, in_one_process(name))


def test_it_resumes_within_a_changed_epoch_once_the_script_has_made_that_change():
    def script(scene, name):
        saved = changing(scene, name, stop=(2, 0))
        with pytest.raises(ValueError, match="from the middle of an epoch"):
            changing(scene, name, saved=copy.deepcopy(saved), changes=False)
        return changing(scene, name, saved=saved)[0]

    names = ["ramp", "growth", "ramp of a batch sampler"]
    for name, results in zip(names, play(script, [(name,) for name in names]), strict=True):
        assert_all_equal(results, in_one_process(name)[0])


def test_an_assignment_that_would_change_nothing_is_refused():
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network(), grace=CALM)

        def make(data=None, **options):
            return gradcode.CodedLoader(Numbered() if data is None else data, model.gradcode, 12, **options)

        for name, remedy in (
            ("batch_size", "batch_sampler.batch_size"),
            ("dataset", "new"),
            ("shuffle", "new"),
        ):
            with pytest.raises(ValueError, match=remedy):
                setattr(make(), name, 24)
        shards = gradcode.PinnedShards([Numbered() for _ in range(model.gradcode.code.num_partitions)])
        for loader, change, message in (
            (make(), lambda loader: setattr(loader.batch_sampler, "batch_size", 0), "cannot fill"),
            (make(), lambda loader: setattr(loader.batch_sampler, "sampler", [0]), "replaced"),
            (make(), lambda loader: loader.dataset.numbers.clear(), "make no batch"),
            (make(costs=[1] * 96), lambda loader: grow(loader, 0), "new costs"),
            (make(shards), lambda loader: ramp(loader, 0), "new CodedLoader"),
        ):
            change(loader)
            with pytest.raises(ValueError, match=message):
                loader.steps()
        with pytest.raises(RuntimeError, match="within an epoch"):
            for step in (loader := make()).steps():
                for batch in step:
                    toy.loss_of(model, batch).backward()
                ramp(loader, 0)

    run(job, 3)


def test_ranks_that_change_the_data_differently_are_stopped():
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network(), grace=CALM)
        loader = gradcode.CodedLoader(Numbered(), model.gradcode, 12)
        grow(loader, min(rank, 1))
        with pytest.raises(gradcode.GradCodeError, match="batches"):
            for step in loader.steps():
                for batch in step:
                    toy.loss_of(model, batch).backward()

    run(job, 3)


class Widening(Numbered):
    width = 2

    def __getitem__(self, index):
        inputs, *rest = super().__getitem__(index)
        return inputs[: self.width], *rest


class OwnPart(IterableDataset):
    def __init__(self, data):
        self.data = data

    def __iter__(self):
        return (self.data[at] for at in range(dist.get_rank(), len(self.data), 3))


def test_a_rank_that_catches_up_gets_a_spare_batch_of_the_epochs_shape():
    def script(scene, is_stream):
        model, data = gradcode.GradCodeDDP(net := toy.network(), grace=toy.GRACE, strict=False), Widening()
        loader = gradcode.CodedLoader(
            OwnPart(data) if is_stream else data, model.gradcode, 12, whole_passes=False
        )
        optimizer, spares = toy.optimizer_for(net), set()
        for epoch, data.width in enumerate((2, 6)):
            loader.batch_sampler.batch_size, first = 12 + 6 * epoch, len(scene.history)
            for inputs, labels, _ in loader:
                assert inputs.shape[1] == data.width
                assert len(scene.history) > first or epoch or len(inputs) == 4
                scene.stall(2, first + 1, until=first + 2)
                spares |= {epoch} if model.gradcode.discarded else set()
                optimizer.zero_grad()
                toy.loss_of(model, (inputs.repeat(1, 6 // data.width), labels)).backward()
                optimizer.step()
                scene.signals.set(f"updated-{len(scene.history)}")
                scene.history.append(model.gradcode.last_step)
            scene.signals.meet(f"epoch-{epoch}")
        model.gradcode.close()
        assert scene.rank != 2 or spares == {0, 1}
        return toy.weights_of(net)

    for results in play(script, [(False,), (True,)]):
        assert_all_equal(results, results[0])


def test_the_scripts_own_loader_is_followed_while_batches_move():
    def script(scene, workers):
        loaders = []

        def make():
            data = Widening(numbers=range(48))
            loaders.append(DataLoader(data, 4, sampler=DistributedSampler(data), num_workers=workers))
            return loaders[-1]

        def change(*_):
            loader = loaders[-1]
            loader.dataset.numbers += range(48, 96)
            loader.dataset.width, loader.batch_sampler.batch_size = 6, 8
            loader.sampler.__init__(loader.dataset)

        def loss(model, batch):
            return coupled(model, (batch[0].repeat(1, 6 // batch[0].shape[1]), *batch[1:]))

        both = dict(loss=loss, after_epoch=change)
        own = ours(scene, make, in_pass=held(scene, 2, 5, until=6), **both)
        assert 2 in own.late[5] and len(own.late) == 8
        return own, stock(make, **both)

    for results in play(script, [(0,), (1,)]):
        assert_stock(results)


def test_breaking_from_the_loop_stops_the_workers_of_the_scripts_own_loader():
    def job(rank, signals):
        gc.disable()
        model, data = gradcode.GradCodeDDP(toy.network(), grace=CALM), Numbered()
        for step in model.gradcode.steps(
            DataLoader(data, 4, sampler=DistributedSampler(data), num_workers=1)
        ):
            for batch in step:
                coupled(model, batch).backward()
            working = len(multiprocessing.active_children())
            break
        return working, len(multiprocessing.active_children())

    assert run(job, 2) == [(1, 0)] * 2


def at_size(ranks, own, accumulate=1, stop=None, saved=None, batch=12):
    """70 samples, which are padded for 3 ranks but not for 2. Gives a checkpoint, or the parameters."""
    group, data, rank = dist.new_group(list(range(ranks))), Numbered(70), dist.get_rank()
    if rank >= ranks:
        return None
    model = gradcode.GradCodeDDP(net := toy.network(), grace=CALM, process_group=group)
    state, sampler = model.gradcode, DistributedSampler(data, ranks, rank)
    parts = [net, optimizer := toy.optimizer_for(net), state]
    if own:
        loader = DataLoader(data, batch // ranks // accumulate, sampler=sampler)
    else:
        parts.append(loader := gradcode.CodedLoader(data, state, batch, sampler=sampler))
    try:
        for part, each in zip(parts, copy.deepcopy(saved) or (), strict=False):
            part.load_state_dict(each)
        for step in state.steps(loader, accumulate) if own else loader.steps():
            optimizer.zero_grad()
            for each in step:
                toy.loss_of(model, each).backward()
            optimizer.step()
            if step.index == stop:
                return through_a_file(parts)
    finally:
        state.close()
    return toy.weights_of(net)


def test_a_job_with_a_distributed_sampler_resumes_within_an_epoch_on_fewer_ranks():
    def script(scene, own, accumulate):
        saved = at_size(3, own, stop=2)
        if scene.rank < 2:
            with pytest.raises(ValueError, match="batch_size"):
                at_size(2, own, saved=saved, batch=8)
        else:
            at_size(2, own)
        return at_size(2, own, accumulate, saved=saved), at_size(2, own, accumulate)

    for results in play(script, [(False, 1), (True, 1), (True, 2)]):
        for resumed, whole in results[:2]:
            toy.assert_close(resumed, whole)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_on_a_signal_all_ranks_stop_after_one_step_and_resume_from_it(number):
    """The manual's recipe."""

    def train(scene, saved=None, signalled=()):
        model = gradcode.GradCodeDDP(net := toy.network(), grace=toy.GRACE)
        state, data, asked = model.gradcode, Numbered(), []
        parts = (net, optimizer := toy.optimizer_for(net), state)
        for part, each in zip(parts, saved or (), strict=False):
            part.load_state_dict(each)
        signal.signal(number, lambda *_: asked.append(True))
        for step in state.steps(DataLoader(data, 4, sampler=DistributedSampler(data))):
            optimizer.zero_grad()
            for batch in step:
                scene.stall(2, 2, until=3)
                if step.number == 3 and scene.rank in signalled:
                    os.kill(os.getpid(), number)
                state.record(stop=bool(asked))
                coupled(model, batch).backward()
            optimizer.step()
            scene.signals.set(f"updated-{len(scene.history)}")
            scene.history.append(state.last_step)
            if state.last_step.metrics.get("stop"):
                break
        state.close()
        return through_a_file(parts) if signalled else toy.weights_of(net)

    def script(scene, signalled):
        saved = train(scene, signalled=signalled)
        assert len(scene.history) == 4 and scene.was_late(2)
        toy.assert_close(train(scene, saved), train(scene))

    play(script, [((0, 1, 2),), ((1,),)])


@pytest.mark.parametrize("kind", ["own", "steps", "plain"])
def test_a_step_that_was_interrupted_is_run_again(kind):
    def train(saved=None, interrupt=None):
        model = gradcode.GradCodeDDP(net := toy.network(), grace=CALM)
        state, data = model.gradcode, Numbered()
        parts = [net, optimizer := toy.optimizer_for(net), state]
        parts += [] if kind == "own" else [gradcode.CodedLoader(data, state, 12)]
        for part, each in zip(parts, saved or (), strict=False):
            part.load_state_dict(each)
        own = DataLoader(data, 4, sampler=DistributedSampler(data))
        try:
            for number, step in enumerate(
                state.steps(own) if kind == "own" else toy.steps_of(parts[3], kind)
            ):
                optimizer.zero_grad()
                for batch in step:
                    if number == interrupt:
                        raise KeyboardInterrupt
                    coupled(model, batch).backward()
                optimizer.step()
        except KeyboardInterrupt:
            return through_a_file(parts)
        state.close()
        return toy.weights_of(net)

    saved = run(lambda *_: train(interrupt=3), 3)[0]
    for resumed, whole in run(lambda *_: (train(copy.deepcopy(saved)), train()), 3):
        toy.assert_close(resumed, whole)


class Buffered(IterableDataset):
    """Shuffles through a buffer, which its state lacks."""

    at = start = 0

    def __iter__(self):
        self.at, self.start, buffer, dice = self.start, 0, [], random.Random(0)
        while self.at < 40 or buffer:
            while self.at < 40 and len(buffer) < 8:
                buffer.append({"number": 40 * dist.get_rank() + self.at})
                self.at += 1
            yield buffer.pop(dice.randrange(len(buffer)))

    def state_dict(self):
        return {"at": self.at}

    def load_state_dict(self, saved):
        self.start = saved["at"]


def shuffled_by_datasets():
    import datasets

    # Some versions of datasets and dill fail to hash a table. Nothing here is cached.
    datasets.arrow_dataset.generate_fingerprint = lambda _: datasets.fingerprint.generate_random_fingerprint()
    table = datasets.Dataset.from_dict({"number": list(range(120))}).shard(3, dist.get_rank())
    return table.to_iterable_dataset(num_shards=2).shuffle(seed=0, buffer_size=8)


def counts_after_a_resume(make):
    def job(rank, signals):
        net, saved = torch.nn.Embedding(120, 1, _weight=torch.zeros(120, 1)), None
        for stop in (3, None):
            model = gradcode.GradCodeDDP(net, grace=CALM)
            loader = gradcode.CodedLoader(make(), model.gradcode, 12)
            loader.load_state_dict(saved[0]) if saved else None
            for step in loader.steps():
                net.zero_grad()
                for batch in step:
                    model(batch["number"]).mean().backward()
                net.weight.data += net.weight.grad > 0
                if step.index == stop:
                    saved = through_a_file([loader])
                    break
            model.gradcode.close()
        return net.weight.flatten().tolist()

    return job


def test_a_stream_whose_state_lacks_its_buffer_loses_no_sample():
    assert run(counts_after_a_resume(Buffered), 3)[0] == [1] * 120


@pytest.mark.libraries
@pytest.mark.skipif(not find_spec("datasets"), reason="needs datasets")
def test_a_shuffled_stream_of_hugging_face_loses_no_sample():
    assert run(counts_after_a_resume(shuffled_by_datasets), 3, start=start_with_libraries)[0] == [1] * 120

"""A loader that is read without training, beside its own loop or another loader's."""

import itertools

import patience
import pytest
import torch
import toy
from scenes import assert_all_equal, play
from torch import nn
from torch.optim.swa_utils import update_bn
from torch.utils.data import DistributedSampler, IterableDataset, TensorDataset

import torch_gradcode as gradcode

MODES = [("eager", "plain"), ("on_demand", "plain"), ("on_demand", "steps")]


def shuffled(epoch):
    return torch.randperm(toy.SAMPLES, generator=torch.Generator().manual_seed(epoch))


def numbered(samples=toy.SAMPLES):
    return TensorDataset(*toy.dataset(samples).tensors, torch.arange(samples))


def update(model, optimizer, step, loss=toy.loss_of):
    optimizer.zero_grad()
    for batch in step:
        loss(model, batch).backward()
    optimizer.step()


def test_a_reading_gives_ddps_share_whatever_the_shares_are_and_moves_nothing():
    def script(scene, redundancy, when):
        model = scene.wrap(toy.network(), redundancy)
        loader, optimizer = scene.loader(numbered(), shuffle=True), toy.optimizer_for(model)
        for number, step in enumerate(loader.steps()):
            scene.signals.wait("read") if scene.rank == 2 and number == 1 else None
            update(model, optimizer, step)
            if number == 3 and when == "beside":
                place, seen = loader.state_dict(), [batch[2] for batch in loader]
                assert loader.state_dict() == place
            scene.signals.set("read") if number == 3 else None
        scene.state.close() if when == "closed" else None
        with torch.set_grad_enabled(when == "closed"):
            if when != "beside":
                seen = [
                    batch[2]
                    for step in toy.steps_of(loader, "steps" if when == "steps" else "plain")
                    for batch in step
                ]
        scene.state.close()
        order = shuffled(0 if when == "beside" else 1)
        toy.assert_close(seen, [batch.tensor_split(3)[scene.rank] for batch in order.split(toy.BATCH)])
        assert loader.epoch == 1
        return toy.weights_of(model)

    cases = list(itertools.product(("eager", "on_demand"), ("beside", "no_grad", "steps", "closed")))
    for results in play(script, cases):
        assert_all_equal(results, toy.replay(toy.STEPS, order=shuffled))


def test_one_rank_may_peek_anywhere_in_the_loop_at_any_loader():
    def script(scene, redundancy, loop, own):
        model = scene.wrap(toy.network(), redundancy, grace=None)
        loader, optimizer = scene.loader(shuffle=True), toy.optimizer_for(model)
        peeked = loader if own else scene.loader()

        def peek():
            assert scene.rank or len(next(iter(peeked))[0])

        def loss(model, batch):
            peek()
            return toy.loss_of(model, batch)

        for _ in range(2):
            for step in toy.steps_of(loader, loop):
                peek()
                update(model, optimizer, step, loss)
                peek()
        scene.state.close()
        assert scene.state.last_step.step == 2 * toy.STEPS - 1
        return toy.weights_of(model)

    for results in play(script, [(*mode, own) for mode in MODES for own in (True, False)]):
        assert_all_equal(results, toy.replay(2 * toy.STEPS, order=shuffled))


def test_a_score_with_gradients_enabled_uses_up_no_epoch_but_skipping_ahead_does():
    def script(scene, redundancy, loop):
        model = scene.wrap(toy.network(), redundancy, grace=None)
        loader, optimizer = scene.loader(shuffle=True), toy.optimizer_for(model)
        assert len(list(loader)) == toy.STEPS
        for _ in range(2):
            for step in toy.steps_of(loader, loop):
                update(model, optimizer, step)
            assert scene.rank or sum(toy.loss_of(model.module, batch) for batch in loader) > 0
        scene.state.close()
        assert loader.epoch == 3
        return toy.weights_of(model)

    for results in play(script, MODES):
        assert_all_equal(results, toy.replay(2 * toy.STEPS, order=lambda epoch: shuffled(epoch + 1)))


def test_a_loop_trains_although_an_earlier_iterator_is_kept_or_its_batches_are_taken_without_gradients():
    def script(scene, redundancy, how):
        model = scene.wrap(toy.network(), redundancy, grace=None)
        loader, optimizer = scene.loader(), toy.optimizer_for(model)
        kept = [iter(scene.loader() if how == "a look at another" else loader)]
        if how.startswith("a look"):
            next(kept[0])
        for _ in range(3):
            kept.append(iter(loader))
            for _ in range(toy.STEPS):
                with torch.set_grad_enabled(how != "no_grad"):
                    batch = next(kept[-1])
                update(model, optimizer, [batch])
        scene.state.close()
        assert scene.state.last_step.step == 3 * toy.STEPS - 1 and loader.epoch == 2
        return toy.weights_of(model)

    ways = ("a look", "a look at another", "unfinished", "no_grad")
    for results in play(script, list(itertools.product(("eager", "on_demand"), ways))):
        assert_all_equal(results, toy.replay(3 * toy.STEPS))


def test_batch_norm_statistics_are_a_ranks_own_also_if_it_was_out():
    def script(scene):
        net = nn.Sequential(nn.BatchNorm1d(6).double(), toy.network())
        model, loader = scene.wrap(net), scene.loader()
        for number, step in enumerate(loader.steps()):
            scene.signals.wait("trained") if scene.rank == 2 and number == 2 else None
            update(model, toy.optimizer_for(model), step)
        scene.signals.set("trained")
        assert 2 in scene.state.last_step.late
        update_bn(loader, net)
        scene.state.close()
        return net[0].running_mean

    batches = toy.dataset().tensors[0].split(toy.BATCH)
    for rank, mean in enumerate(play(script, [()])[0]):
        toy.assert_close(
            mean, torch.stack([batch.tensor_split(3)[rank].mean(0) for batch in batches]).mean(0)
        )


def test_sampler_is_the_scripts_own_or_sets_the_epoch():
    def script(scene):
        scene.wrap(toy.network())
        own = DistributedSampler(data := numbered(), seed=3)
        given, made = scene.loader(data, 12, sampler=own), scene.loader(data, shuffle=True)
        made.sampler.set_epoch(5)
        with torch.no_grad():
            dealt = torch.cat([batch[2] for batch in given]).tolist()
        scene.state.close()
        assert given.sampler is given.batch_sampler.sampler is own and dealt == list(own)
        assert len(given.batch_sampler) == len(given) and len(made.batch_sampler) == len(made)
        assert (made.num_workers, made.pin_memory, made.drop_last) == (0, False, False)
        assert made.collate_fn([data[4], data[2]])[2].tolist() == [4, 2]
        return made.epoch, len(made.sampler), list(made.sampler)

    assert play(script, [()]) == [((5, toy.SAMPLES, shuffled(5).tolist()),) * 3]


class Own(IterableDataset):
    def __iter__(self):
        return iter(numbered(24))


def test_a_stream_can_be_read_beside_its_loop():
    def script(scene):
        model, seen = scene.wrap(toy.network(), grace=None), []
        for batch in (loader := scene.loader(Own(), 12)):
            toy.loss_of(model, batch).backward()
            seen += batch[2].tolist()
            assert next(iter(loader))[2].tolist() == [0, 1, 2, 3]
        scene.state.close()
        return seen

    assert play(script, [()]) == [(list(range(24)),) * 3]


def forever(loader):
    while True:
        yield from loader


def test_a_loss_on_two_loaders_is_ddps_with_a_slow_rank_and_each_counts_its_epochs():
    def script(scene, redundancy, form):
        model = scene.wrap(toy.network(), redundancy, grace=0.0 if redundancy == "on_demand" else None)
        long, short = scene.loader(toy.dataset(96), 12), scene.loader(toy.dataset(18), 6, shuffle=True)
        optimizer, slow = (
            toy.optimizer_for(model),
            toy.taking(0.005, lambda seconds: scene.rank == 2 and patience.overstay(seconds)),
        )
        others = forever(short)
        pairs = {
            "short first": lambda: (([main], [other]) for other, main in zip(others, long, strict=False)),
            "long first": lambda: (([main], [other]) for main, other in zip(long, others, strict=False)),
            "steps first": lambda: (
                (step, [other]) for step, other in zip(long.steps(), others, strict=False)
            ),
            "steps last": lambda: (
                (step, [other]) for other, step in zip(others, long.steps(), strict=False)
            ),
            "within the pass": lambda: ((step, others) for step in long.steps()),
        }
        for step, other in pairs[form]():
            other = iter(other)
            update(
                model, optimizer, step, lambda m, batch, other=other: slow(m, batch) + slow(m, next(other))
            )
        scene.state.close()
        return toy.weights_of(model)

    forms = ("short first", "long first", "steps first", "steps last", "within the pass")
    cases = [("on_demand", form) for form in forms] + [("eager", form) for form in forms[:2]]
    optimizer, data = toy.optimizer_for(net := toy.network()), toy.dataset(18)
    orders = [torch.randperm(18, generator=torch.Generator().manual_seed(epoch)) for epoch in range(3)]
    for main, other in zip(torch.arange(96).split(12), torch.cat(orders).split(6), strict=False):
        update(
            net,
            optimizer,
            [None],
            lambda m, _, a=main, b=other: toy.loss_of(m, toy.dataset(96)[a]) + toy.loss_of(m, data[b]),
        )
    for results in play(script, cases):
        assert_all_equal(results, toy.weights_of(net))


def test_a_second_loader_that_joins_once_shares_have_moved_is_refused():
    def script(scene):
        clock, model = toy.Clock(), scene.wrap(toy.network(), grace=5)
        others, loss = forever(scene.loader()), toy.taking(0.03 if scene.rank else 0.01, clock.spend)
        with pytest.raises(RuntimeError, match=r"second loader.*grace=None|Rank 0 closed|quorum"):
            for number, step in enumerate(scene.loader(toy.dataset(12 * 20), 12).steps()):
                for batch in step:
                    other = next(others) if number >= 8 else batch
                    (loss(model, batch) + toy.loss_of(model, other)).backward()
        scene.state.close()
        return number

    assert play(script, [()]) == [(8,) * 3]


def test_a_cycled_loader_and_one_of_a_closed_state_are_refused_with_the_remedy():
    def script(scene, loop):
        model = scene.wrap(net := toy.network(), grace=None)
        loader, optimizer = scene.loader(), toy.optimizer_for(model)
        with pytest.raises(RuntimeError, match=r"itertools\.cycle.*while True"):
            for batch in itertools.cycle(loader):
                update(model, optimizer, [batch])
        scene.state.close()
        model = gradcode.GradCodeDDP(net)
        with pytest.raises(RuntimeError, match="make a new CodedLoader"):
            for step in toy.steps_of(loader, loop):
                update(model, optimizer, step)
        model.gradcode.close()
        return scene.state.last_step.step

    assert play(script, [("plain",), ("steps",)]) == [(toy.STEPS - 1,) * 3] * 2

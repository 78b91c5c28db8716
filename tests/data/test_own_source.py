"""Samplers, batches and loaders that keep their state where `state.steps` could overlook it."""

import math
from collections import UserDict
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.distributed as dist
import toy
from own_loaders import CALM, Numbered, assert_stock, coupled, dealt, held, ours, stock
from scenes import play
from torch.utils.data import DataLoader, default_collate

import torch_gradcode as gradcode


class Hardest:
    """Each batch has the samples with the highest scores, which the script changes in place."""

    def __init__(self, scores):
        self.scores = scores

    def __len__(self):
        return 8

    def __iter__(self):
        return (sorted(range(96), key=self.scores.__getitem__)[-4:] for _ in range(len(self)))


SCORES = {"array": np.array, "list": list, "dict": lambda scores: dict(enumerate(scores))}


def test_a_sampler_whose_array_or_list_the_script_changes_in_each_step_is_not_drawn_ahead():
    def script(scene, kind):
        kept = SimpleNamespace()

        def make():
            kept.scores = SCORES[kind]([float((at + 32 * scene.rank) % 96) for at in range(96)])
            return DataLoader(Numbered(), batch_sampler=Hardest(kept.scores))

        def loss(model, batch):
            for number in batch[2].tolist():
                kept.scores[number] -= 100
            return coupled(model, batch)

        return ours(scene, make, loss=loss, grace=CALM), stock(make, loss=loss)

    for results in play(script, [(kind,) for kind in SCORES]):
        assert all(own.passes == right.passes for own, right in results)
        assert_stock(results)


def test_such_a_sampler_is_not_drawn_ahead_in_a_run_that_resumes_at_a_later_epoch():
    def script(scene):
        checkpoint, runs = None, []
        for _ in range(2):
            state, scores = (model := gradcode.GradCodeDDP(toy.network(), grace=CALM)).gradcode, np.arange(96)
            if checkpoint is not None:
                state.load_state_dict(checkpoint)
            runs.append([])
            for step in state.steps(DataLoader(Numbered(), batch_sampler=Hardest(scores))):
                for batch in step:
                    coupled(model, batch).backward()
                    runs[-1] += batch[2].tolist()
                scores[runs[-1][-4:]] = -1
            checkpoint = state.state_dict()
            state.close()
        return list(map(sorted, runs))

    assert play(script, [()]) == [([list(range(64, 96))] * 2,) * 3]


def test_a_coded_loader_follows_a_change_in_place_before_its_first_epoch():
    def script(scene, kind):
        model, scores = gradcode.GradCodeDDP(toy.network(), grace=None), list(range(96))
        sampler = scores if kind == "indices" else Hardest(scores := SCORES[kind](scores))
        options = {"sampler": sampler, "batch_size": 4} if kind == "indices" else {"batch_sampler": sampler}
        loader = gradcode.CodedLoader(Numbered(), model.gradcode, **options)
        scores[0] = 95 if kind == "indices" else 1000
        (right, *_), seen = DataLoader(Numbered(), **options), []
        for step in loader.steps():
            for batch in step:
                seen += batch[2].tolist() * (step.index == 0)
                toy.loss_of(model, batch[:2]).backward()
        model.gradcode.close()
        return seen, right[2].tolist()

    for results in play(script, [(kind,) for kind in (*SCORES, "indices")]):
        assert [number for seen, _ in results for number in seen] == results[0][1]


class Listed:
    """A rank's batches of four samples, of which those with the numbers in `empty` have none."""

    def __init__(self, rank, empty=()):
        firsts = range(4 * rank, 96, 12)
        self.batches = [[] if at in empty else list(range(n, n + 4)) for at, n in enumerate(firsts)]

    def __len__(self):
        return len(self.batches)

    def __iter__(self):
        return iter(self.batches)


def test_batches_move_although_an_attribute_of_the_sampler_is_nan():
    def script(scene):
        def make():
            sampler = Listed(scene.rank)
            sampler.last_loss = math.nan
            return DataLoader(Numbered(), batch_sampler=sampler)

        return ours(scene, make, in_pass=held(scene, 2, 3)), stock(make)

    (results,) = play(script, [()])
    assert 2 in results[0][0].late[3]
    assert_stock(results)


def collate_or_empty(samples):
    return default_collate(samples) if samples else [each[:0] for each in default_collate([Numbered()[0]])]


def test_workers_load_empty_batches_as_from_poisson_sampling_while_batches_move():
    def loss(model, batch):
        return model(batch[0]).square().sum() / 16

    def script(scene):
        def make():
            sampler = Listed(scene.rank, empty=range(3, 7))
            return DataLoader(Numbered(), batch_sampler=sampler, collate_fn=collate_or_empty, num_workers=1)

        return ours(scene, make, loss=loss, in_pass=held(scene, 2, 2)), stock(make, loss=loss)

    (results,) = play(script, [()])
    assert 2 in results[0][0].late[2]
    assert_stock(results)


@dataclass
class Record:
    inputs: torch.Tensor
    labels: torch.Tensor


WRAPPERS = {"mapping": lambda x, y: UserDict(inputs=x, labels=y), "dataclass": Record}


def test_the_samples_of_a_batch_are_counted_in_any_mapping_or_dataclass():
    def script(scene, kind):
        state = gradcode.GradCodeDDP(toy.network(), grace=CALM).gradcode
        loader = dealt(Numbered(12), collate_fn=lambda samples: WRAPPERS[kind](*default_collate(samples)[:2]))
        for step in state.steps(loader):
            for _ in step:
                state.skip()
        state.close()
        return state.last_step.skipped

    assert play(script, [(kind,) for kind in WRAPPERS]) == [(12,) * 3] * len(WRAPPERS)


class SelfResuming:
    """Like torchdata's StatefulDataLoader, it begins where the state that it has loaded says."""

    def __init__(self, yielded):
        self.next_iter_state = yielded and {"_num_yielded": yielded}

    def __iter__(self):
        state, self.next_iter_state = self.next_iter_state, None
        data, first = Numbered(), state["_num_yielded"] if state else 0
        return (data[[3 * number + dist.get_rank()]] for number in range(first, 6))


@pytest.mark.parametrize("yielded", [None, 2, 3], ids=["no state", "the same place", "a batch further"])
def test_a_loader_that_resumes_by_itself_loses_no_batch(yielded):
    def train(loader, saved=None):
        state, seen = (model := gradcode.GradCodeDDP(toy.network(), grace=CALM)).gradcode, []
        if saved is not None:
            state.load_state_dict(saved)
        for step in state.steps(loader):
            for batch in step:
                seen.append(batch[2].item() // 3)
                toy.loss_of(model, batch[:2]).backward()
            if saved is None and step.index == 1:
                seen = state.state_dict()
                break
        state.close()
        return seen

    def script(scene):
        return train(SelfResuming(yielded), train(SelfResuming(None)))

    assert play(script, [()]) == [([2, 3, 4, 5],) * 3]

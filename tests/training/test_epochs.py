"""`state.epochs` after a checkpoint, and what `state.track` takes."""

import copy
import types

import own_loaders
import pytest
import torch
import toy
from ranks import run

import torch_gradcode as gradcode


def train(coded, saved=None):
    """The steps that it took, a checkpoint after each step and each epoch, and its parameters."""
    model = gradcode.GradCodeDDP(toy.network(), grace=None)
    state, optimizer, steps, checkpoints = model.gradcode, toy.optimizer_for(model), [], {}
    data = own_loaders.Numbered(16)
    loader = gradcode.CodedLoader(data, state, 8, shuffle=True) if coded else own_loaders.dealt(data)
    parts = {"model": model, "optimizer": optimizer, "state": state, **({"loader": loader} if coded else {})}

    def save(name):
        checkpoints[name] = copy.deepcopy({name: each.state_dict() for name, each in parts.items()})

    for name, each in (saved or {}).items():
        parts[name].load_state_dict(each)
    assert list(state.epochs(3)) == list(state.epochs(3))
    for epoch in state.epochs(3):
        loader.sampler.set_epoch(epoch)
        for step in loader.steps() if coded else state.steps(loader):
            optimizer.zero_grad()
            for batch in step:
                own_loaders.coupled(model, batch).backward()
            optimizer.step()
            steps.append((epoch, step.index, step.number))
            save(step.number)
        save(f"epoch {epoch}")
    assert state.epochs(5) == range(3, 5) and len(state.epochs(2)) == 0
    state.close()
    assert state.epochs(5) == range(3, 5)
    return steps, checkpoints, toy.weights_of(model)


@pytest.mark.parametrize("coded", [False, True])
def test_epochs_go_on_from_a_checkpoint(coded):
    def job(rank, signals):
        steps, checkpoints, weights = train(coded)
        assert steps == [(number // 2, number % 2, number) for number in range(6)]
        for name, first in ((2, 3), (3, 4), ("epoch 1", 4), ("epoch 2", 6)):
            later, _, resumed = train(coded, checkpoints[name])
            assert later == steps[first:], name
            toy.assert_close(resumed, weights, 0)

    run(job, 2)


def test_bad_counts_and_objects_are_refused_with_the_remedy():
    def job(rank, signals):
        state = gradcode.GradCodeDDP(toy.network()).gradcode
        with pytest.raises(ValueError, match="use the number of epochs"):
            state.epochs(range(3))
        with pytest.raises(TypeError, match="in a dict, a dataclass or a SimpleNamespace"):
            state.track(0.5)
        with pytest.raises(TypeError, match=r"SimpleNamespace\['device'\] is a device"):
            state.track(types.SimpleNamespace(device=torch.device("cpu")))
        with pytest.raises(ValueError, match="rejoin='yes' is not valid"):
            gradcode.GradCodeState(rejoin="yes")

    run(job, 1)

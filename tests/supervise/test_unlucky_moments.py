"""Deaths at the moments when a step is hardest to hold, or its beginning hardest to recall."""

import pytest
import supervised
import toy
from random_deaths import REFUSAL, try_loop
from restartable import kill_at, next_step

import torch_gradcode as gradcode


def strict_plain_job(victim, step, train):
    """`train(model, optimizer, batches, backward)`, in which `victim` dies before the backward of `step`."""

    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network(), redundancy="on_demand", strict=True, check_every=1)
        state, optimizer = model.gradcode, toy.optimizer_for(model)
        state.track(optimizer)

        def backward(batch):
            kill_at(signals, rank, {step: {victim}})(next_step(state))
            toy.loss_of(model, batch).backward()
            return state.last_step.step

        train(model, optimizer, gradcode.CodedLoader(toy.dataset(120), state, 12), backward)
        state.close()
        return toy.weights_of(model)

    return supervised.launch(job)


@pytest.mark.parametrize(("victim", "window"), [(0, 1), (1, 2)])
def test_a_step_waits_for_a_new_process_though_the_loop_overwrites_its_gradients(victim, window):
    def train(model, optimizer, batches, backward):
        for batch in batches:
            if (backward(batch) + 1) % window == 0:
                optimizer.step()
                optimizer.zero_grad(set_to_none=False)

    outcome = strict_plain_job(victim, 5, train)
    net, data = toy.network(), toy.dataset(120)

    def backward(step):
        toy.loss_of(net, data[12 * step : 12 * step + 12]).backward()
        return step

    train(net, toy.optimizer_for(net), range(10), backward)
    assert outcome.lives[victim] == 2
    for weights in outcome.succeeded():
        toy.assert_close(weights, toy.weights_of(net))


def test_a_strict_job_that_needs_a_rank_for_a_further_gradient_ends_with_the_remedy():
    def train(model, optimizer, batches, backward):
        for batch in batches:
            optimizer.zero_grad()
            backward(batch)
            with toy.displaced(model, 0.5):
                optimizer.zero_grad()
                backward(batch)
            optimizer.step()

    outcome = strict_plain_job(1, 5, train)
    assert "killed-1-5" in outcome.signals and outcome.codes[0] and not any(outcome.values)
    assert f"step 5: strict=True, the step is not exact without rank 1, and {REFUSAL}" in outcome.output
    assert "timeout" not in outcome.output


def test_random_loops_outlive_deaths_at_random_moments():
    for seed in (0, 16, 102):
        # On a busy machine, the only rank that lives may happen to be beyond the backlog.
        assert next(seen for seen in map(try_loop, [seed] * 4) if not seen["no_state_left"])["restarts"]

"""A script adds parameter groups in mid-run, and its new processes end on the parameters of one process."""

import pytest
import supervised
import torch
import toy
from restartable import kill_at
from torch.optim import SGD, lr_scheduler

import torch_gradcode as gradcode

EPOCHS = 4


def train(when, rank=None, signals=None):
    """The last layer trains at first. Without a `rank`, in one process."""
    model = net = toy.network()
    optimizer = SGD(net[4].parameters(), lr=0.1, momentum=0.9)
    scheduler = lr_scheduler.LambdaLR(optimizer, lambda step: 0.95**step)
    updates, state = [optimizer, scheduler], None
    if rank is not None:
        model = gradcode.GradCodeDDP(net, redundancy="on_demand", check_every=2)
        state = model.gradcode
        state.track(*updates)
        loader = gradcode.CodedLoader(toy.dataset(), state, toy.BATCH, whole_passes=False)
    waiting = [net[2], net[0]]

    def add(decay=0.95):
        optimizer.add_param_group({"params": waiting.pop(0).parameters(), "lr": 0.05, "initial_lr": 0.05})
        scheduler.base_lrs.append(0.05)
        scheduler.lr_lambdas.append(lambda step: decay**step)

    for epoch in state.epochs(EPOCHS) if state else range(EPOCHS):
        while when == "between epochs" and 2 - len(waiting) < min(epoch, 2):
            add(decay=0.6 + len(waiting) / 10)
        if when == "with a function that is lost" and epoch == 1:
            add(decay=0.5)
        if when == "with a second optimizer" and epoch >= 1 and waiting:
            updates.append(SGD(waiting.pop(0).parameters(), lr=0.02, momentum=0.5))
            if state:
                state.track(updates[-1])
            add()
        for number, passes in enumerate(
            loader.steps() if state else ([b] for b in torch.utils.data.DataLoader(toy.dataset(), toy.BATCH))
        ):
            step = passes.number if state else epoch * toy.STEPS + number
            if when == "at a step" and step in (3, 7):
                add()
            net.zero_grad()
            for batch in passes:
                toy.loss_of(model, batch).backward()
            for each in updates:
                each.step()
            while when == "from a step on" and step >= 3 and waiting:
                add()
            if state:
                kill_at(signals, rank, {8: {2}, 12: {0}})(step)
    if state:
        state.close()
    return toy.weights_of(net)


@pytest.mark.parametrize("when", ["between epochs", "at a step", "from a step on", "with a second optimizer"])
def test_a_new_process_gets_the_groups(when):
    outcome = supervised.launch(lambda rank, signals: train(when, rank, signals), tries=1)
    for weights in outcome.succeeded():
        toy.assert_close(weights, train(when), 1e-10)
    assert outcome.lives == [2, 1, 2]


def test_a_scheduler_function_that_no_snapshot_holds_stops_the_job():
    outcome = supervised.launch(lambda rank, signals: train("with a function that is lost", rank, signals))
    assert outcome.codes[0] and "lacks the function of a parameter group" in outcome.output

"""A loss with in-batch negatives under Lightning and Accelerate, while a rank stalls."""

import os
from importlib.util import find_spec

import pytest
import toy
from random_coupled import as_ddp, coupled
from ranks import run, start_with_libraries
from scenes import assert_all_equal

import torch_gradcode as gradcode

pytestmark = pytest.mark.libraries
OPTIONS = {"redundancy": "on_demand", "grace": toy.GRACE}


def under_lightning(loss, after_step):
    import lightning

    from torch_gradcode.integrations.lightning import GradCodeStrategy

    strategy, net = GradCodeStrategy(loop="steps", **OPTIONS), toy.network()

    class Module(lightning.LightningModule):
        def train_dataloader(self):
            return gradcode.CodedLoader(toy.dataset(), strategy.gradcode, toy.BATCH, whole_passes=True)

        def configure_optimizers(self):
            return toy.optimizer_for(net)

        def training_step(self, batch):
            return loss(net, batch)

        def on_train_batch_end(self, *_):
            after_step(strategy.gradcode.last_step)

    (module := Module()).net = net
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    options = dict(accelerator="cpu", devices=3, max_epochs=1, precision="64-true")
    lightning.Trainer(strategy=strategy, **options, **quiet).fit(module)
    return net


def under_accelerate(loss, after_step):
    from accelerate import Accelerator

    accelerator, net = Accelerator(cpu=True), toy.network()
    model, optimizer = accelerator.prepare(net, toy.optimizer_for(net))
    state = gradcode.attach(model, **OPTIONS)
    for step in gradcode.CodedLoader(toy.dataset(), state, toy.BATCH, whole_passes=True).steps():
        optimizer.zero_grad()
        for batch in step:
            accelerator.backward(loss(model, batch))
        optimizer.step()
        after_step(state.last_step)
    state.close()
    return net


@pytest.mark.parametrize("train", [under_lightning, under_accelerate])
def test_the_parameters_are_ddp_s(train):
    if not find_spec(train.__name__.removeprefix("under_")):
        pytest.skip("needs the framework")

    def job(rank, signals):
        os.environ.update(LOCAL_WORLD_SIZE="3", MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1")
        late, stall = [], toy.hold(signals, rank, {1: [2]})

        def after_step(info):
            late.append(info.late)
            signals.set(f"decided-{info.step}")

        net = train(lambda *given: stall(len(late), 0) or coupled(*given), after_step)
        return toy.weights_of(net), late

    weights, late = zip(*run(job, 3, start=start_with_libraries), strict=True)
    assert 2 in late[0][1]
    assert_all_equal(weights, as_ddp(toy.dataset(), toy.BATCH))

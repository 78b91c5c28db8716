"""Lightning with only the strategy changed, against its stock one."""

import os
import signal
from importlib.util import find_spec

import pytest
import toy
from own_loaders import Numbered, coupled, overrun
from ranks import launch, run, start_with_libraries, values
from scenes import Scene, play
from torch.utils.data import DataLoader

pytestmark = [
    pytest.mark.libraries,
    pytest.mark.skipif(not find_spec("lightning"), reason="needs lightning"),
]


def fit(scene, coded, kind, resume=None):
    """The parameters, and what each epoch has logged and counted."""
    import lightning
    import torchmetrics
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.strategies import DDPStrategy

    from torch_gradcode.integrations.lightning import GradCodeStrategy

    strategy, logged = GradCodeStrategy(grace=toy.GRACE) if coded else DDPStrategy(), []

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.numbers = toy.network(), torchmetrics.SumMetric()
            self.automatic_optimization = kind != "manual"

        def configure_optimizers(self):
            return toy.optimizer_for(self.net)

        def training_step(self, batch):
            if coded and kind == "death":
                scene.at(2, 2) and scene.signals.die()
            elif coded and not resume:
                scene.stall(2, 2, until=3) if kind == "steps" else overrun(scene, 2, 2)(self.global_step)
            self.numbers(batch[2].double())
            # A metric's compute() needs every rank.
            numbers = batch[2].double().sum() if kind == "death" else self.numbers
            self.log("numbers", numbers, on_step=False, on_epoch=True, sync_dist=True, reduce_fx="sum")
            self.log(
                "loss",
                loss := coupled(self.net, batch),
                on_step=False,
                on_epoch=True,
                sync_dist=True,
                batch_size=4,
            )
            if self.automatic_optimization:
                return loss
            self.optimizers().zero_grad()
            self.manual_backward(loss)
            self.optimizers().step()

        def on_train_batch_end(self, outputs, batch, number):
            if coded:
                scene.signals.set(f"updated-{len(scene.history)}")
                scene.history.append(strategy.gradcode.last_step)

        def on_train_epoch_end(self):
            assert len(self.trainer.train_dataloader.dataset) == 96
            logged.append([float(self.trainer.callback_metrics[name]) for name in ("numbers", "loss")])

    class Scaling(lightning.Callback):
        def on_train_batch_start(self, trainer, module, batch, number):
            batch[0].mul_(2)

    folder = scene.signals.folder / str(coded)
    saver = ModelCheckpoint(
        folder, "{step}", save_top_k=-1, enable_version_counter=False, every_n_train_steps=11
    )
    lightning.Trainer(
        strategy=strategy,
        accelerator="cpu",
        devices=3,
        precision="64-true",
        max_epochs=2,
        callbacks={"hook": [saver, Scaling()], "death": []}.get(kind, [saver]),
        enable_checkpointing=kind != "death",
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(module := Module(), DataLoader(Numbered(), 4, shuffle=True), ckpt_path=resume and folder / resume)
    return toy.weights_of(module), logged


def test_the_scripts_own_loader_gives_the_stock_parameters_and_logs():
    def script(scene, kind):
        os.environ.update(LOCAL_WORLD_SIZE="3", MASTER_ADDR="127.0.0.1")
        (weights, logged), (right_weights, right_logged) = (
            fit(scene, coded, kind) for coded in (True, False)
        )
        toy.assert_close(weights, right_weights)
        toy.assert_close(logged, right_logged, 1e-6)
        assert logged[0][0] == sum(range(96))
        if kind == "steps":
            toy.assert_close(fit(scene, True, kind, "step=11.ckpt")[0], right_weights)
        return scene.was_late(2), scene.signals.is_set("overran")

    cases = [("steps",), ("manual",), ("hook",)]
    results = play(script, cases, lambda job, ranks: run(job, ranks, start=start_with_libraries, limit=60))
    assert [each[0] for each in results] == [(True, False), (False, True), (False, True)]


def test_the_others_take_over_a_dead_ranks_batches():
    def job(rank, signals):
        os.environ.update(LOCAL_WORLD_SIZE="3", MASTER_ADDR="127.0.0.1")
        return [fit(Scene(rank, signals), coded, "death") for coded in (False, True)]

    *living, dead = launch(job, 3, start=start_with_libraries)
    assert dead.exit_code == -signal.SIGKILL
    for right, own in values(living):
        toy.assert_close(own[0], right[0])
        toy.assert_close(own[1], right[1], 1e-6)

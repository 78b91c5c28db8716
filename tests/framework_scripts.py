"""Scripts with all that real ones have, for supervised ranks under Trainer and Lightning."""

import csv
import json
import os
from pathlib import Path

import supervised
import torch
import toy
from ranks import start_with_libraries
from supervised import once
from torch.utils.data import DataLoader

import torch_gradcode as gradcode

RANKS = 3


class Faults:
    """`deaths` has (rank, event, step), and perhaps a later step that the others reach before it dies."""

    def __init__(self, rank, signals, deaths, kind):
        self._rank, self._signals, self._deaths, self._kind = rank, signals, deaths, kind

    def at(self, event, step):
        self._signals.set(f"{event}-{step}")
        for number, (rank, when, due, *later) in enumerate(self._deaths):
            # A rank that the others cover for may have no pass in that very step.
            is_due = step == due or (event == "pass" and step > due)
            if (rank, when) == (self._rank, event) and is_due and once(self._signals, f"killed-{number}"):
                self._signals.wait(*(f"step-{each}" for each in later))
                self._signals.die() if self._kind == "death" else self._signals.wait("never")


def launch(script, folder, deaths=(), kind="death", **options):
    """The `kind` of fault may also be a "hang", or a lost "host"."""

    def job(rank, signals):
        os.environ.update(TORCHELASTIC_RUN_ID="none", LOCAL_WORLD_SIZE=str(RANKS), GROUP_RANK="0")
        if kind == "host":
            os.environ.update(LOCAL_WORLD_SIZE="1", LOCAL_RANK="0", GROUP_RANK=str(rank))
        return script(Path(folder), Faults(rank, signals, deaths, kind), **options)

    def replace_hosts(supervisors, new_host, signals):
        for number, (rank, *_) in enumerate(deaths):
            signals.wait(f"killed-{number}")
            supervised.lose_host(supervisors, signals, rank)
            supervisors[rank] = new_host(rank)

    means = {"hang": dict(hung_after=3), "host": dict(agents=True, direct=replace_hosts)}
    outcome = supervised.launch(
        job, RANKS, tries=len(deaths), backend=None, start=start_with_libraries, **means.get(kind, {})
    )
    values = outcome.succeeded()
    for rank, lives in enumerate(outcome.lives):
        # Rank 0 may die when its decision has reached only some ranks. The others are then restarted too.
        behind = outcome.output.count(f"Rank {rank} was evicted, as it was at another step")
        assert lives == 1 + behind + sum(death[0] == rank for death in deaths), outcome.output
    return values


def assert_alike(found, expected, path="run"):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), path
        for key in expected:
            assert_alike(found[key], expected[key], f"{path}.{key}")
    elif isinstance(expected, list | tuple):
        assert len(found) == len(expected), f"{path}: {found} != {expected}"
        for at, pair in enumerate(zip(found, expected, strict=True)):
            assert_alike(*pair, f"{path}[{at}]")
    elif isinstance(expected, float | torch.Tensor):
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-7, msg=lambda text: f"{path}: {text}")
    else:
        assert found == expected, f"{path}: {found} != {expected}"


def _append(path, line):
    with path.open("a") as file:
        print(json.dumps(line), file=file)


def _lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def _timeless(logs):
    return {key: value for key, value in logs.items() if not key.endswith(("time", "per_second"))}


def with_trainer(folder, faults, resume=None, patience=9, change=None, **arguments):
    """Five steps an epoch. The evaluation's loss falls at first, and then rises."""
    import transformers

    from torch_gradcode.integrations.transformers import GradCodeTrainer

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.net = toy.network()

        def forward(self, inputs, labels):
            faults.at("pass" if self.training else "evaluation", trainer.state.global_step)
            logits = self.net(inputs)
            return {"loss": torch.nn.functional.cross_entropy(logits, labels), "logits": logits}

    class Counter(transformers.TrainerCallback):
        def __init__(self):
            self.rank, self.epochs, self.steps = os.environ["RANK"], 0, []

        def on_epoch_begin(self, args, state, control, **_):
            self.epochs += 1

        def on_step_begin(self, args, state, control, **_):
            self.steps.append(state.global_step)

        def on_step_end(self, args, state, control, **_):
            faults.at("step", state.global_step)

        def on_log(self, args, state, control, logs, **_):
            if state.is_world_process_zero:
                _append(folder / "logs", [state.global_step, _timeless(logs)])

        def on_save(self, args, state, control, **_):
            faults.at("saved", state.global_step)

        def on_train_end(self, args, state, control, **_):
            faults.at("end", state.global_step)

    class Trainer(GradCodeTrainer):
        def _save_rng_state(self, output_dir):
            faults.at("saving", self.state.global_step)
            super()._save_rng_state(output_dir)
            if self.args.should_save:
                _append(folder / "saves", self.state.global_step)

    settings = dict(
        use_cpu=True,
        ddp_backend="gloo",
        per_device_train_batch_size=3,
        gradient_accumulation_steps=2,
        per_device_eval_batch_size=2,
        num_train_epochs=3,
        learning_rate=0.02,
        logging_steps=2,
        eval_strategy="steps",
        eval_steps=4,
        save_steps=4,
        save_total_limit=2,
        load_best_model_at_end=True,
        disable_tqdm=True,
        report_to=[],
    )
    arguments = transformers.TrainingArguments(str(folder), **{**settings, **arguments})
    rows = [{"inputs": inputs, "labels": label} for inputs, label in toy.dataset(102)]
    counter, stopper = Counter(), transformers.EarlyStoppingCallback(patience)
    trainer = Trainer(
        Model(),
        arguments,
        train_dataset=rows[:90],
        eval_dataset=rows[90:],
        callbacks=[counter, stopper] if arguments.load_best_model_at_end else [counter],
    )
    if change:
        change(trainer, faults)
    result = trainer.train(resume)
    afterwards = _timeless(trainer.evaluate())
    trainer.accelerator.wait_for_everyone()
    state = trainer.state
    return {
        "weights": toy.weights_of(trainer.model),
        "result": (result.global_step, result.training_loss, afterwards),
        "history": list(map(_timeless, state.log_history)),
        "best": (state.best_metric, Path(state.best_model_checkpoint or "").name),
        "callbacks": (vars(counter), stopper.early_stopping_patience_counter),
        "logs": _lines(folder / "logs"),
        "saves": _lines(folder / "saves"),
        "checkpoints": {
            path.name: (
                sorted(file.name for file in path.iterdir()),
                torch.load(path / "optimizer.pt"),
                list(map(_timeless, json.loads((path / "trainer_state.json").read_text())["log_history"])),
            )
            for path in folder.glob("checkpoint-*")
        },
    }


def with_lightning(folder, faults, strategy, resume=None, patience=9, saving=None, change=None, **options):
    """Five batches an epoch."""
    import lightning
    from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
    from lightning.pytorch.loggers import CSVLogger
    from lightning.pytorch.plugins import TorchCheckpointIO

    from torch_gradcode.integrations.lightning import GradCodeStrategy

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.epochs, self.batches = toy.network(), 0, []

        def train_dataloader(self):
            return gradcode.CodedLoader(
                toy.dataset(), self.trainer.strategy.gradcode, toy.BATCH, shuffle=True
            )

        def val_dataloader(self):
            return DataLoader(toy.dataset(12), 2)

        def configure_optimizers(self):
            optimizer, schedules = toy.optimizer_for(self.net), torch.optim.lr_scheduler
            each_step = {"scheduler": schedules.ExponentialLR(optimizer, 0.95), "interval": "step"}
            return [optimizer], [each_step, schedules.StepLR(optimizer, 1, 0.8)]

        def training_step(self, batch):
            faults.at("pass", self.global_step)
            loss = toy.loss_of(self.net, batch)
            self.log("loss", loss, on_step=True, on_epoch=True, sync_dist=True)
            return loss

        def validation_step(self, batch):
            faults.at("evaluation", self.global_step)
            self.log("val_loss", toy.loss_of(self.net, batch), sync_dist=True)

        def test_step(self, batch):
            self.log("test_loss", toy.loss_of(self.net, batch), sync_dist=True)

        def on_train_epoch_start(self):
            self.epochs += 1

        def on_train_batch_start(self, batch, index):
            self.batches.append(index)

        def on_train_batch_end(self, *_):
            faults.at("step", self.global_step)

        def on_train_epoch_end(self):
            faults.at("epoch", self.global_step)

        def on_train_end(self):
            faults.at("end", self.global_step)

    class Files(TorchCheckpointIO):
        def save_checkpoint(self, checkpoint, path, storage_options=None):
            faults.at("saving", trainer.global_step)
            super().save_checkpoint(checkpoint, path)
            _append(folder / "saves", os.path.relpath(path, folder))

    saver = ModelCheckpoint(**saving or dict(monitor="val_loss", save_top_k=2, save_last=True))
    stopper = EarlyStopping("val_loss", patience=patience, min_delta=0.05)
    settings = dict(max_epochs=3, log_every_n_steps=2, enable_progress_bar=False, logger=CSVLogger(folder))
    trainer = lightning.Trainer(
        strategy=GradCodeStrategy(redundancy="on_demand", **strategy),
        accelerator="cpu",
        devices=(local := int(os.environ["LOCAL_WORLD_SIZE"])),
        num_nodes=RANKS // local,
        precision="64-true",
        callbacks=[saver, stopper],
        plugins=[Files()],
        enable_model_summary=False,
        **{**settings, **options},
    )
    module = Module()
    if change:
        change(trainer, module, faults)
    trainer.fit(module, ckpt_path=resume)
    seen = {
        "weights": toy.weights_of(module),
        "counts": (trainer.global_step, trainer.fit_loop.epoch_loop.batch_progress.state_dict()),
        "metrics": dict(trainer.callback_metrics),
        "callbacks": (module.epochs, module.batches, stopper.state_dict()),
        "best": {os.path.relpath(path, folder): score for path, score in saver.best_k_models.items()},
        "test": trainer.test(module, DataLoader(toy.dataset(12), 2), verbose=False),
    }
    trainer.strategy.barrier()
    kept = ("state_dict", "optimizer_states", "lr_schedulers", "epoch", "global_step")
    return {
        **seen,
        "saves": _lines(folder / "saves"),
        "logs": {
            str(path.relative_to(folder)): [
                {key: float(text) for key, text in row.items() if text}
                for row in csv.DictReader(path.read_text().splitlines())
            ]
            for path in folder.rglob("metrics.csv")
        },
        "checkpoints": {
            str(path.relative_to(folder)): list(map(torch.load(path).get, kept))
            for path in folder.rglob("*.ckpt")
        },
    }

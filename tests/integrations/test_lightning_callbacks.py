"""Every callback that Lightning ships, its Tuner and both its packages, against the stock strategy."""

import importlib
import os
import pickle
from importlib.metadata import version
from importlib.util import find_spec

import patience
import pytest
import torch
import toy
from own_loaders import Numbered, coupled
from packaging.version import Version
from ranks import run, start_with_libraries
from scenes import _collecting
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, get_worker_info

import torch_gradcode as gradcode

pytestmark = [pytest.mark.libraries, pytest.mark.skipif(not find_spec("lightning"), reason="needs lightning")]

RANKS = 3
#: What becomes of a rank that stalls: the others cover for it, or else wait and name a cause.
COVERED, BATCH = "covered", "uses its batch or outputs"


def case(callbacks=lambda _: [], fate=COVERED, **changes):
    """`callbacks` are made from Lightning's module of them."""
    return callbacks, fate, changes


def shipped(name, *arguments, fate=COVERED, changes=(), **options):
    return {name: case(lambda module: [getattr(module, name)(*arguments, **options)], fate, **dict(changes))}


def thawing(module):
    class Thaw(module.BaseFinetuning):
        def freeze_before_training(self, model):
            self.freeze(model.backbone)

        def finetune_function(self, model, epoch, optimizer):
            if epoch == 1:
                self.unfreeze_and_add_param_group(model.backbone, optimizer)

    return [Thaw()]


def clamping(module):
    def clamp(_, model):
        for parameter in model.parameters():
            parameter.grad.clamp_(-0.02, 0.02)

    return [module.LambdaCallback(on_after_backward=clamp)]


def writing(module):
    class Writer(module.BasePredictionWriter):
        def write_on_batch_end(self, *_):
            pass

    return [Writer()]


# DDP shares no gradient of a parameter that was frozen as it wrapped, so that the stock replicas drift apart.
# These stock runs wrap with every parameter trainable.
THAWED = {"thawed": True}
CASES = {
    **shipped("BackboneFinetuning", 1, changes=THAWED),
    "BaseFinetuning": case(thawing, **THAWED),
    "BasePredictionWriter": case(writing),
    **shipped("Callback"),
    **shipped("Checkpoint"),
    **shipped("DeviceStatsMonitor"),
    **shipped("EarlyStopping", "loss", min_delta=9, patience=1, changes={"epochs": 9}),
    **shipped("EMAWeightAveraging", decay=0.8),
    **shipped("GradientAccumulationScheduler", {1: 3}),
    "LambdaCallback": case(clamping),
    **shipped("LearningRateFinder", 1e-3, 1.0, 14, changes={"epochs": 4}),
    **shipped("LearningRateMonitor", "step"),
    **shipped("ModelCheckpoint", monitor="loss"),
    **shipped("ModelPruning", "l1_unstructured", parameter_names=["weight"], amount=0.1),
    **shipped("ModelSummary"),
    **shipped("OnExceptionCheckpoint", "."),
    "ProgressBar": case(lambda module: [type("Bar", (module.ProgressBar,), {"disable": lambda _: None})()]),
    **shipped("RichModelSummary"),
    **shipped("RichProgressBar"),
    **shipped("SpikeDetection", rtol=99.0, fate=BATCH),
    **shipped("StochasticWeightAveraging", 0.05, 1, changes={"norm": True}),
    **shipped("ThroughputMonitor", lambda batch: len(batch[0]), fate=BATCH),
    **shipped("Timer", {"hours": 1}, "epoch"),
    **shipped("TQDMProgressBar"),
    **shipped("WeightAveraging"),
    "Tuner": case(tunes=True, epochs=4),
    "Tuner on a CodedLoader": case(tunes=True, epochs=4, coded_loader=True),
    "pytorch_lightning": case(lambda module: [module.ModelCheckpoint()], package="pytorch_lightning"),
    "a hook that changes the batch": case(
        lambda module: [module.LambdaCallback(on_train_batch_start=lambda *given: given[2][0].mul_(2))], BATCH
    ),
    "a list of losses": case(fate="Each pass changes losses", keeps=True),
    "two loaders": case(fate="several training loaders", pairs=True),
    "seeded workers": case(seeds=True, epochs=1),
}
if find_spec("lightning") and Version(version("lightning")) < Version("2.6"):
    del CASES["EMAWeightAveraging"], CASES["WeightAveraging"]
#: By Lightning itself, for any distributed strategy.
REFUSED = {"BatchSizeFinder": "not supported with distributed"}


class Checked(Numbered):
    def __getitem__(self, index):
        assert torch.initial_seed() != get_worker_info().seed, "Lightning has not seeded this worker"
        return super().__getitem__(index)


def fit(signals, name, coded, callbacks, fate, changes):
    """The state dict, the logs, the checkpoints, the late ranks and the warnings."""
    from torch_gradcode.integrations.lightning import GradCodeStrategy

    lightning = importlib.import_module(changes.get("package", "lightning.pytorch"))
    late, logged, stall = [], [], [fate] if coded else []

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            net, self.lr, self.losses = toy.network(), 0.1, []
            self.backbone, self.head = net[:2], net[2:]
            self.norm = nn.BatchNorm1d(6) if changes.get("norm") else nn.Identity()

        def forward(self, inputs):
            return self.head(self.backbone(self.norm(inputs)))

        def train_dataloader(self):
            if coded and changes.get("coded_loader"):
                state = self.trainer.strategy.gradcode
                return gradcode.CodedLoader(data, state, 4 * RANKS, sampler=DistributedSampler(data))
            loader = DataLoader(data, 4, shuffle=True, num_workers=workers)
            return [loader, DataLoader(Numbered(24), 4)] if changes.get("pairs") else loader

        def configure_optimizers(self):
            return torch.optim.SGD([p for p in self.parameters() if p.requires_grad], self.lr, momentum=0.9)

        def training_step(self, batch):
            if stall and (self.global_rank, len(late)) == (2, 1):
                signals.set(f"{name}-stalled")
                signals.wait(f"{name}-1") if stall.pop() == COVERED else patience.overstay()
            loss = sum(coupled(self, each) for each in (batch if changes.get("pairs") else [batch]))
            self.log("loss", loss, on_step=True, on_epoch=True, sync_dist=True, batch_size=4)
            if changes.get("keeps"):
                self.losses.append(loss.item())
            if changes.get("coded_loader") and not coded:  # That search goes by the loss of all ranks.
                return loss + (self.all_gather(loss).mean() - loss).detach()
            return loss

        def on_train_epoch_end(self):
            logged.append([float(self.trainer.callback_metrics["loss_epoch"]), *self.losses])

        def on_train_batch_end(self, *_):
            if coded and type(self.trainer.callbacks[0]).__name__ != "_LRCallback":
                late.append(self.trainer.strategy.gradcode.last_step.late)
                signals.set(f"{name}-{len(late) - 1}")

    class Stock(lightning.strategies.DDPStrategy):
        def _setup_model(self, model):
            frozen = [p.requires_grad_() for p in model.parameters() if not p.requires_grad]
            wrapped = super()._setup_model(model)
            for parameter in frozen:
                parameter.requires_grad_(False)
            return wrapped

    unused = bool(changes.get("thawed"))
    folder, made = signals.folder / f"{name}-{coded}", callbacks(lightning.callbacks)
    trainer = lightning.Trainer(
        strategy=GradCodeStrategy(grace=toy.GRACE) if coded else Stock(find_unused_parameters=unused),
        accelerator="cpu",
        devices=RANKS,
        precision="64-true",
        max_epochs=changes.get("epochs", 2),
        callbacks=made,
        default_root_dir=folder,
        logger=lightning.loggers.CSVLogger(folder),
        log_every_n_steps=1,
        enable_checkpointing=any(isinstance(each, lightning.callbacks.Checkpoint) for each in made),
        enable_progress_bar=any(isinstance(each, lightning.callbacks.ProgressBar) for each in made),
        enable_model_summary=False,
    )
    if coded:
        assert type(pickle.loads(pickle.dumps(trainer.strategy))) is type(trainer.strategy)
        assert isinstance(trainer.strategy, GradCodeStrategy)
    lightning.seed_everything(0, workers=bool(changes.get("seeds")), verbose=False)
    data, workers = (Checked(48), 1) if changes.get("seeds") else (Numbered(48), 0)
    module = Module()
    with _collecting(warnings := []):
        if changes.get("tunes"):
            lightning.tuner.Tuner(trainer).lr_find(module, min_lr=1e-3, num_training=14)
        trainer.fit(module)
    assert (module.lr != 0.1) == name.startswith(("Tuner", "LearningRateFinder"))
    assert changes.get("pairs") or trainer.train_dataloader.dataset is data
    files = folder.rglob("*.ckpt") if trainer.is_global_zero else ()  # Rank 0 may still be removing old ones.
    saved = {path.name: torch.load(path)["state_dict"] for path in files}
    return module.state_dict(), logged, saved, late, " ".join(warnings), signals.is_set(f"{name}-stalled")


@pytest.fixture(scope="module")
def results(request):
    # Only the selected cases are run.
    names = [each.callspec.params["name"] for each in request.session.items if each.originalname == TABLE]

    def job(rank, signals):
        os.environ.update(LOCAL_WORLD_SIZE=str(RANKS), MASTER_ADDR="127.0.0.1")
        os.chdir(signals.folder)
        found = {}
        for name in names:
            print("case", name, flush=True)
            found[name] = [fit(signals, name, coded, *CASES[name]) for coded in (False, True)]
        return found

    return run(job, RANKS, limit=120, start=start_with_libraries)


@pytest.mark.parametrize("name", CASES)
def test_parameters_logs_and_files_are_the_stock_strategys(results, name):
    fate = CASES[name][1]
    for (weights, logs, *_), (own_weights, own_logs, _, late, _, stalled) in (each[name] for each in results):
        assert stalled and (2 in late[1] if fate == COVERED else not any(late))
        toy.assert_close(own_weights, weights)
        toy.assert_close(own_logs, logs, 1e-6)
    (_, _, saved, *_), (_, _, own_saved, _, warnings, _) = results[0][name]
    toy.assert_close(own_saved, saved)
    assert "wait for the slowest" not in warnings if fate == COVERED else fate in warnings


TABLE = test_parameters_logs_and_files_are_the_stock_strategys.__name__


def test_each_other_callback_is_refused_with_the_cause():
    def job(rank, signals):
        from lightning.pytorch import callbacks

        os.environ.update(LOCAL_WORLD_SIZE=str(RANKS), MASTER_ADDR="127.0.0.1")
        others = set(callbacks.__all__) - CASES.keys()
        assert others == REFUSED.keys()
        for name in others:
            with pytest.raises(Exception, match=REFUSED[name]):
                fit(signals, name, True, *shipped(name)[name])

    run(job, RANKS, start=start_with_libraries)

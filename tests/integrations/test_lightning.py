"""The strategy under the real Trainer, against one process."""

import os
import signal
from importlib.util import find_spec

import patience
import pytest
import torch
import torch.distributed as dist
import toy
from ranks import run, start_with_libraries
from torch.utils.data import DataLoader, RandomSampler

import torch_gradcode as gradcode

pytestmark = [pytest.mark.libraries, pytest.mark.skipif(not find_spec("lightning"), reason="needs lightning")]

RANKS, SEED, EPOCHS = 3, 5, 3
LAST = EPOCHS * toy.STEPS - 1


def order(epoch):
    return torch.randperm(toy.SAMPLES, generator=torch.Generator().manual_seed(SEED + epoch))


def sampler():
    return RandomSampler(range(toy.SAMPLES), generator=torch.Generator().manual_seed(SEED))


def fit(
    signals,
    name,
    *,
    in_pass=None,
    save=None,
    resume=None,
    decay=1.0,
    loader=None,
    trainer=None,
    sampled=False,
    **options,
):
    """One fit on this rank. Sets the signal "NAME-STEP" once it has applied a step."""
    import lightning
    from lightning.pytorch.callbacks import ModelCheckpoint

    from torch_gradcode.integrations.lightning import GradCodeStrategy

    strategy, seen = GradCodeStrategy(**toy.BUCKETS, **{"redundancy": "eager", **options}), toy.Run()

    seen.logged = []

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = toy.network()

        def train_dataloader(self):
            if sampled:
                return gradcode.CodedLoader(
                    toy.dataset(), strategy.gradcode, toy.BATCH, sampler=sampler(), whole_passes=False
                )
            return loader or gradcode.CodedLoader(
                toy.dataset(), strategy.gradcode, toy.BATCH, shuffle=True, seed=SEED, whole_passes=False
            )

        def val_dataloader(self):
            return DataLoader(toy.dataset(12), 4)

        def configure_optimizers(self):
            seen.estimate = self.trainer.estimated_stepping_batches if name != "epochs" else None
            optimizer = toy.optimizer_for(self.net)
            scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, decay)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return {"inputs": batch[0], "labels": batch[1]}

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch["inputs"], batch["labels"]

        def training_step(self, batch):
            if in_pass:
                in_pass(self.global_step)
            seen.passes.append(len(batch[0]))
            self.log("input", batch[0].mean(), on_step=True, on_epoch=True, sync_dist=True)
            self.log(
                "labels",
                batch[1].sum().double(),
                on_epoch=True,
                on_step=False,
                sync_dist=True,
                reduce_fx="sum",
            )
            return toy.loss_of(self.net, batch)

        def validation_step(self, batch):
            toy.loss_of(self.net, batch)

        def on_train_epoch_end(self):
            seen.logged.append(
                [float(self.trainer.callback_metrics[key]) for key in ("input_epoch", "labels")]
            )

        def on_train_batch_end(self, *_):
            seen.history.append(strategy.gradcode.last_step)
            if seen.history[-1] is None:
                return
            seen.stale.append(strategy.gradcode.stale)
            signals.set(f"{name}-{seen.history[-1].step}")

    folder = signals.folder / name
    saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, enable_version_counter=False, **(save or {}))
    trainer = lightning.Trainer(
        strategy=strategy,
        accelerator="cpu",
        devices=RANKS,
        precision="64-true",
        max_epochs=EPOCHS,
        callbacks=[saver],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **(trainer or {}),
    )
    module = Module()
    trainer.fit(module, ckpt_path=resume and signals.folder / resume)
    seen.weights, seen.matrix = toy.weights_of(module), strategy.gradcode.code.matrix
    return seen, sorted(int(path.stem.removeprefix("step=")) for path in folder.glob("*.ckpt"))


def scenarios(rank, signals):
    def hold(name, slow):
        return lambda step: signals.wait(f"{name}-{LAST}") if rank == slow and step == 1 else None

    # A quorum of two makes both other ranks count while one is held.
    dropping = dict(code="pairs", quorum=2, grace=toy.GRACE)
    cramped = dict(max_backlog=1, rejoin=True, **dropping)
    found = {"slow": fit(signals, "slow", in_pass=hold("slow", 2), **dropping)}
    found["behind"] = fit(signals, "behind", in_pass=hold("behind", 1), decay=0.9, **cramped)
    found["saver"] = fit(
        signals, "saver", in_pass=lambda step: rank == 0 < step < 4 and patience.overstay(), **cramped
    )
    found["whole"] = fit(signals, "whole", grace=None, save={"every_n_train_steps": 1})
    found["epochs"] = fit(signals, "epochs", grace=None)
    for name, step in (("whole", 7), ("whole", 10), ("epochs", 5)):
        found[name, step] = fit(signals, f"from-{step}", grace=None, resume=f"{name}/step={step}.ckpt")
    covering = dict(redundancy="on_demand", quorum=2, grace=toy.GRACE)
    found["steps"] = fit(signals, "steps", in_pass=hold("steps", 2), loop="steps", **covering)
    copies = {**dropping, "code": gradcode.make_code("frc", RANKS, replication=RANKS)}
    found["copies"] = fit(signals, "copies", in_pass=hold("copies", 2), **copies)
    for loop in ("plain", "steps"):
        accumulating = dict(trainer={"accumulate_grad_batches": 2, "gradient_clip_val": 0.1}, loop=loop)
        found["accumulated", loop] = fit(signals, f"by-two-{loop}", grace=None, **accumulating)
    sampled = dict(loop="steps", sampled=True, **covering)
    fit(signals, "sampled", save={"every_n_train_steps": 12}, **sampled)
    found["sampled"] = fit(signals, "resampled", resume="sampled/step=12.ckpt", **sampled)
    with pytest.raises(TypeError) as refusal:
        fit(signals, "refused", loader=DataLoader(toy.dataset(), 8))
    found["refusal"] = str(refusal.value)
    dist.barrier()

    def terminate(step):
        if rank == 2 and step == 1:
            os.kill(os.getpid(), signal.SIGTERM)

    try:
        found["sigterm"] = fit(signals, "sigterm", in_pass=terminate, save={"every_n_epochs": 0}, **dropping)
    except SystemExit as stop:
        found["sigterm"] = type(stop).__name__
    return found


@pytest.fixture(scope="module")
def results():
    return run(scenarios, RANKS, limit=90, start=start_with_libraries)


def runs_of(results, name):
    return [each[name][0] for each in results]


def test_a_rank_held_through_validation_and_checkpoints_is_dropped(results):
    runs = runs_of(results, "slow")
    assert runs[0].late[1:] == [(2,)] * LAST
    assert runs[2].passes[2:] == [2] * (LAST - 1)
    toy.assert_replays(runs, order=order)
    assert [each["slow"][1] for each in results] == [[5, 10, 15]] * RANKS


def test_rank_0_is_waited_for_at_the_backlogs_end_and_saves_every_checkpoint(results):
    run, saved = results[0]["saver"]
    assert (0,) in run.late and not any(run.stale) and saved == [5, 10, 15]


def test_a_rank_past_the_backlog_rejoins(results):
    runs = runs_of(results, "behind")
    assert runs[0].late[1:] == [(1,)] * LAST
    assert any(runs[1].stale) and not runs[1].stale[-1]
    assert results[0]["behind"][1] == [5, 10, 15]
    toy.assert_identical(runs)

    net, data = toy.network(), toy.dataset()
    optimizer = toy.optimizer_for(net)
    batches = [batch for epoch in range(EPOCHS) for batch in order(epoch).split(toy.BATCH)]
    for step, (batch, late) in enumerate(zip(batches, runs[0].late, strict=True)):
        weights, _ = toy.partition_weights(runs[0].matrix, late)
        optimizer.param_groups[0]["lr"] = 0.1 * 0.9**step
        optimizer.zero_grad()
        for weight, part in zip(weights, batch.tensor_split(len(weights)), strict=True):
            (toy.loss_of(net, data[part]) * weight * len(part) / len(batch)).backward()
        optimizer.step()
    toy.assert_close(runs[0].weights, toy.weights_of(net))


def test_nobody_late_equals_one_process(results):
    toy.assert_exact(runs_of(results, "whole"), order=order)


@pytest.mark.parametrize("checkpoint", [("whole", 7), ("whole", 10), ("epochs", 5)], ids=str)
def test_a_resumed_fit_equals_one_process(results, checkpoint):
    runs = runs_of(results, checkpoint)
    assert [info.step for info in runs[0].history] == list(range(checkpoint[1], LAST + 1))
    toy.assert_identical(runs)
    toy.assert_close(runs[0].weights, toy.replay(LAST + 1, order=order))


def test_the_step_loop_is_exact_while_a_rank_is_held(results):
    runs = runs_of(results, "steps")
    assert all(2 in late for late in runs[0].late[1:]) and runs[0].estimate == LAST + 1
    assert runs[0].history[0].metrics == {}
    toy.assert_exact(runs, order=order)


@pytest.mark.parametrize("name", ["steps", "copies"])
def test_logged_values_count_each_sample_once(results, name):
    inputs, labels = toy.dataset().tensors
    for seen in runs_of(results, name):
        assert 2 in seen.late[-1]
        toy.assert_close(seen.logged, [[float(inputs.mean()), float(labels.sum())]] * EPOCHS, 1e-6)


@pytest.mark.parametrize("loop", ["plain", "steps"])
def test_accumulation_and_clipping_equal_one_process(results, loop):
    net, data = toy.network(), toy.dataset()
    optimizer = toy.optimizer_for(net)
    for pair in (pair for epoch in range(EPOCHS) for pair in order(epoch).split(2 * toy.BATCH)):
        optimizer.zero_grad()
        for batch in pair.split(toy.BATCH):
            (toy.loss_of(net, data[batch]) / 2).backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 0.1)
        optimizer.step()
    for seen in runs_of(results, ("accumulated", loop)):
        toy.assert_close(seen.weights, toy.weights_of(net))
        assert seen.logged[-1] == pytest.approx(
            [float(data.tensors[0].mean()), float(data.tensors[1].sum())], abs=1e-4
        )


def test_a_fit_with_a_sampler_resumes_within_an_epoch(results):
    drawing = sampler()
    orders = [torch.tensor(list(drawing)) for _ in range(EPOCHS)]
    runs = runs_of(results, "sampled")
    assert len(runs[0].history) == 3
    toy.assert_close(runs[0].weights, toy.replay(LAST + 1, order=orders.__getitem__))


def test_a_stock_loader_under_a_code_is_refused_with_the_remedy(results):
    assert all("Return CodedLoader(" in each["refusal"] for each in results)


def test_sigterm_stops_the_rank_that_got_it(results):
    assert results[2]["sigterm"] == "SIGTERMException"
    runs = runs_of(results[:2], "sigterm")
    assert runs[0].late[2:] == [(2,)] * (LAST - 1)
    toy.assert_replays(runs, order=order)

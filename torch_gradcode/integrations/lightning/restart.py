"""Lightning's state for a restarted process, and that process's way into the middle of an epoch."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import partial
from typing import Any

from ...training.framework import Framework
from ..attributes import Attributes, copied
from ..patching import replace_once, replaced
from ..restart import Restart
from .packages import find

logger = logging.getLogger("torch_gradcode")

#: Attributes of callbacks that hold a reading of their host's clock, which means nothing on another.
_CLOCKS = ("_start_time", "_end_time", "_last_time_checked")
#: The attributes that training changes on the trainer, on its logger connector and on each logged result.
_TRAINER = ("should_stop", "accumulate_grad_batches")
_CONNECTOR = (
    "_progress_bar_metrics",
    "_logged_metrics",
    "_callback_metrics",
    "_current_fx",
    "_first_loop_iter",
)
_SUMS = ("value", "cumulated_batch_size", "_forward_cache", "has_reset", "_update_count")
_CONNECTORS = "trainer.connectors.logger_connector"


class FitRestart(Restart):
    def __init__(self, trainer: Any, framework: Framework) -> None:
        self._trainer, self._loop = trainer, trainer.fit_loop
        self._counters = list(_counters(self._loop))
        self._bars = [
            each for each in trainer.callbacks if isinstance(each, find(trainer, "callbacks.ProgressBar"))
        ]
        # The first callback is our own FitLoop.
        callbacks = [each for each in trainer.callbacks[1:] if each not in self._bars]
        stock = {
            *vars(find(trainer, "LightningModule")()),
            *vars(find(trainer, "LightningDataModule")()),
            "forward",
            "log",
            "log_dict",
            *_CLOCKS,
        }
        module, data = trainer.lightning_module, [trainer.datamodule] if trainer.datamodule else []
        watched = [
            Attributes(each, module, stock, declares=each is not module)
            for each in (module, *data, *callbacks)
        ]
        schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
        super().__init__(framework, watched, [*trainer.optimizers, *schedulers])
        trainer._logger_connector.log_metrics = self._log_once
        if self.is_outside:
            replace_once(self._loop, "on_advance_start", self._enter_epoch)

    def remove(self) -> None:
        del self._trainer._logger_connector.log_metrics

    def _enter_epoch(self) -> None:
        """In place of the hooks at an epoch's start, which the job has run already."""
        trainer, loop = self._trainer, self._loop
        validates, outcome = self.find_job()["validates"], self.enter()
        _load_data(trainer, validates)
        if meters := [each.meta.name for each in loop.epoch_loop._results.values() if not each.is_tensor]:
            logger.warning(
                "In this epoch, the torchmetrics %s lack what rank %d had counted before it died. Means and "
                "sums that training_step logs as tensors, with sync_dist=True, lack nothing.",
                *(", ".join(meters), trainer.global_rank),
            )
        for bar in self._bars:
            bar.on_train_epoch_start(trainer, trainer.lightning_module)
        replace_once(loop.epoch_loop, "reset", partial(self._enter_batch, outcome))

    def _enter_batch(self, outcome: Mapping[str, Any] | None) -> None:
        """In place of resetting the epoch's counts. With an `outcome`, it runs the last step's tail."""
        trainer, epoch = self._trainer, self._loop.epoch_loop
        if outcome is None:
            # The mark was taken after Lightning had counted the batch as begun. This process begins it anew.
            epoch.batch_progress.reset_on_restart()
            epoch.batch_progress.is_last_batch = False
        else:
            trainer.train_dataloader.source.seek(trainer.current_epoch, epoch.batch_progress.current.ready)
            # This repeats what Lightning's `advance` does after the optimizer's step.
            arguments = (outcome.get("outputs"), outcome.get("batch"), epoch.batch_idx)
            find(trainer, "trainer.call._call_callback_hooks")(trainer, "on_train_batch_end", *arguments)
            find(trainer, "trainer.call._call_lightning_module_hook")(
                trainer, "on_train_batch_end", *arguments
            )
            trainer._logger_connector.on_batch_end()
            epoch.batch_progress.increment_completed()
            trainer._logger_connector.update_train_step_metrics()
            epoch.on_advance_end(self._loop._data_fetcher)
        epoch.on_iteration_done()

    def _read(self) -> dict[str, Any]:
        trainer, epoch = self._trainer, self._loop.epoch_loop
        return {
            "counts": [
                {name: value for name, value in vars(each).items() if type(value) in (bool, int, float, str)}
                for each in self._counters
            ],
            "trainer": {name: getattr(trainer, name) for name in _TRAINER},
            "connector": {name: copied(getattr(trainer._logger_connector, name)) for name in _CONNECTOR},
            "results": {key: _read_result(each) for key, each in epoch._results.items()},
            "batch_size": epoch._results.batch_size,
            "validates": epoch.val_loop._combined_loader is not None,
        }

    def _write(self, values: dict[str, Any]) -> None:
        trainer, results = self._trainer, self._loop.epoch_loop._results
        for each, counts in zip(self._counters, values["counts"], strict=True):
            vars(each).update(counts)
        vars(trainer).update(values["trainer"])
        vars(trainer._logger_connector).update(values["connector"])
        results.clear()
        results.update({key: _result(trainer, *saved) for key, saved in values["results"].items()})
        results.batch_size = values["batch_size"]

    def _log_once(self, metrics: dict[str, Any], step: int | None = None) -> None:
        """Lightning's `log_metrics`, unless an earlier process of this rank has written that line."""
        trainer = self._trainer
        if not (metrics and trainer.loggers):
            return
        connector = trainer._logger_connector
        if not self.next_output():
            connector._logged_metrics.update(metrics)
            return
        type(connector).log_metrics(connector, metrics, step)
        for each in trainer.loggers:
            if isinstance(each, find(trainer, "loggers.TensorBoardLogger")):
                each.experiment.flush()
        self.output_done()


def skip_to_training(trainer: Any) -> None:
    """In a restarted process: go straight to `on_train_start`, whichever checkpoint the script has loaded."""
    loop = trainer.fit_loop

    def run() -> None:
        for each in _counters(loop):
            if isinstance(each, find(trainer, "loops.loop._Loop")):
                each.on_iteration_done()
            elif not vars(each).keys() & {"total", "step", "optimizer"}:
                each.reset()
        _load_data(trainer, validates=True)
        loop.run()

    replace_once(trainer, "_run_sanity_check", lambda: None)
    replace_once(loop, "run", run)


def _load_data(trainer: Any, validates: bool) -> None:
    """Make the loaders alone. Lightning would do it later, with collectives that the other ranks have passed.

    Unless the job `validates` already, all ranks will make the validation loaders together.
    """
    loop, validation = trainer.fit_loop, trainer.fit_loop.epoch_loop.val_loop
    with (
        replaced(trainer.strategy, reduce=lambda value, *_, **__: value, barrier=lambda *_, **__: None),
        replaced(loop, _last_train_dl_reload_epoch=-math.inf),
        replaced(validation, _last_val_dl_reload_epoch=-math.inf),
    ):
        loop.setup_data()
        if validates:
            trainer.validating = True
            validation.setup_data()
            trainer.training = True
        else:
            validation._combined_loader = None


def _counters(owner: Any) -> Iterator[Any]:
    """A loop, with the loops and the records of progress within it."""
    yield owner
    for each in vars(owner).values():
        if isinstance(each, (find(owner, "loops.loop._Loop"), find(owner, "loops.progress._BaseProgress"))):
            yield from _counters(each)


def _read_result(result: Any) -> tuple[dict[str, Any], tuple[bool, ...], dict[str, Any]]:
    meta, sync = result.meta, result.meta.sync
    settings = {each.name: getattr(meta, each.name) for each in fields(meta) if each.name != "_sync"}
    settings["reduce_fx"] = meta.reduce_fx.__name__
    sums = {name: vars(result)[name] for name in _SUMS if name in vars(result)}
    if not result.is_tensor:
        del sums["value"]  # A torchmetrics object, which each rank has for itself.
    return settings, (sync.should, sync.rank_zero_only, sync.fn is sync.no_op), sums


def _result(trainer: Any, settings: dict[str, Any], synced: tuple[bool, ...], sums: dict[str, Any]) -> Any:
    describe, sync, metric = (
        find(trainer, f"{_CONNECTORS}.result.{name}") for name in ("_Metadata", "_Sync", "_ResultMetric")
    )
    meta, (should, rank_zero_only, is_done) = describe(**settings), synced
    meta.sync = sync(sync.no_op if is_done else trainer.strategy.reduce, should, rank_zero_only)
    result = metric(meta, is_tensor="value" in sums).to(trainer.strategy.root_device)
    vars(result).update(sums)
    if not result.is_tensor:
        result.value = trainer.lightning_module.get_submodule(meta.metric_attribute)
    return result

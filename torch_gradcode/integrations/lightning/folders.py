"""A restarted rank 0 logs on in its first process's folders. Lightning would begin new ones, or wipe them."""

import csv
from typing import Any

from ...net import life as lives
from ..patching import replaced
from ..restart import is_returning
from .packages import find


def keep_log_folders(trainer: Any) -> None:
    """Call it before Lightning opens the loggers."""
    if lives.current is None or not trainer.is_global_zero:
        return
    table, board = find(trainer, "loggers.CSVLogger"), find(trainer, "loggers.TensorBoardLogger")
    loggers = [each for each in trainer.loggers if isinstance(each, (table, board))]
    versions = (slot := lives.current.memory.log_folders).load({})
    if not is_returning():
        slot.store(versions | {each.root_dir: each.version for each in loggers})
        return
    # The first process has logged all that comes before training, such as the results of a validate().
    trainer.enable_autolog_hparams = False
    trainer._logger_connector.log_metrics = lambda *_, **__: None
    for logger in loggers:
        logger._version, logger._experiment = versions.get(logger.root_dir, logger.version), None
        if isinstance(logger, table):
            _append_to_table(logger)


def _append_to_table(logger: Any) -> None:
    with replaced(find(logger, "loggers.csv_logs.ExperimentWriter"), _check_log_dir_exists=lambda _: None):
        writer = logger.experiment
    if writer._fs.isfile(writer.metrics_file_path):
        with writer._fs.open(writer.metrics_file_path, "r", newline="") as file:
            writer.metrics_keys = next(csv.reader(file), [])

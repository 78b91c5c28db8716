"""A Lightning strategy. docs/integrations.md lists what in Lightning still waits for every rank."""

import dis
import inspect
import logging
from collections.abc import Mapping
from datetime import timedelta
from functools import partial
from types import FrameType
from typing import Any, cast

from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import IterableDataset

from ..training.ddp import STATE_OPTIONS, attach
from ..training.loader import CodedLoader, Step
from ..training.state import GradCodeState
from .progress import OwnLoader
from .restart import is_returning

try:
    from lightning.fabric.utilities.data import sized_len
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.strategies import DDPStrategy
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"GradCodeStrategy needs Lightning ({error}): pip install lightning", name=error.name
    ) from error

from .lightning_folders import keep_log_folders
from .lightning_loop import FitLoop, StrategyBatches
from .lightning_restart import FitRestart, skip_to_training

__all__ = ["GradCodeStrategy"]

logger = logging.getLogger("torch_gradcode")


class GradCodeStrategy(DDPStrategy):
    """`DDPStrategy` with the coded hook. It takes that strategy's options and `GradCodeState`'s.

    The training data is the script's own, or a `CodedLoader(dataset, self.trainer.strategy.gradcode, ...)`.
    A `timeout` in seconds is the state's, and one given as a timedelta is the process group's.

    Args:
        loop: "steps" runs `training_step` once a pass and the optimizer once a step, so that the others can
            cover for a late rank. "plain" runs it once a batch. Default: "steps", unless the module or a
            callback needs the plain loop, or a code or eager is named.
    """

    def __init__(self, *, loop: str | None = None, **options: Any) -> None:
        if loop not in (None, "plain", "steps"):
            raise ValueError(f'loop={loop!r} is not valid: use "plain" or "steps".')
        coded = options.get("code") is not None or options.get("redundancy") == "eager"
        self._named_loop = "plain" if loop is None and coded else loop
        self._in_steps = False
        if hooks := [name for name in options if name.startswith("ddp_comm_")]:
            raise ValueError(f"DDP allows one communication hook, and this is one. Leave out {hooks[0]}.")
        own = STATE_OPTIONS - {"timeout"} if isinstance(options.get("timeout"), timedelta) else STATE_OPTIONS
        self._state_options = {name: options.pop(name) for name in own & options.keys()}
        super().__init__(**options)
        self._state: GradCodeState | None = None
        self._loop: FitLoop | None = None
        self._owes_barrier = False

    @property
    def gradcode(self) -> GradCodeState:
        """The state of the fit in progress, or else of the last."""
        if self._state is None:
            raise RuntimeError(
                "The state exists once fit() has wrapped the model. Make the CodedLoader in "
                "train_dataloader(), not in setup() or before fit()."
            )
        return self._state

    def _setup_model(self, model: nn.Module) -> DistributedDataParallel:
        ddp = super()._setup_model(model)
        self._state = attach(ddp, **self._state_options)
        # Here, because configure_optimizers may ask for the loader, to count its steps.
        self._loop = FitLoop(cast(Any, model).trainer, self._state, self._in_steps)
        return ddp

    def setup_environment(self) -> None:
        super().setup_environment()
        keep_log_folders(cast(Any, self.lightning_module).trainer)

    def setup(self, trainer: Trainer) -> None:
        if trainer.state.fn == "fit":
            self._in_steps = self._chooses_steps(trainer)
        super().setup(trainer)
        if not isinstance(self.model, DistributedDataParallel):
            return
        # Lightning broadcasts a SIGTERM flag before every batch. Instead, each rank heeds its own signal.
        cast(Any, trainer.fit_loop.epoch_loop)._broadcast_sigterm_tensor = _do_nothing
        cast(Any, trainer._signal_connector)._sigterm_notifier_fn = partial(_note_sigterm, trainer)
        if is_returning():
            skip_to_training(trainer)

    def _chooses_steps(self, trainer: Any) -> bool:
        module = trainer.lightning_module
        steps_itself = not module.automatic_optimization or (
            "dataloader_iter" in inspect.signature(module.training_step).parameters
        )
        if self._named_loop == "steps" and steps_itself:
            raise ValueError(
                'With loop="steps", training_step runs once a pass, so it cannot step the optimizer or fetch '
                'batches itself. Use automatic optimization and a batch argument, or loop="plain".'
            )
        if self._named_loop is not None:
            return self._named_loop == "steps"
        return not (steps_itself or any(map(_reads_the_batch, (module, *trainer.callbacks))))

    def process_dataloader(self, dataloader: object) -> object:
        loop = self._loop
        # No stage is running yet if configure_optimizers has asked.
        if loop is None or loop.trainer.validating or loop.trainer.sanity_checking:
            return dataloader
        if not isinstance(dataloader, CodedLoader):
            return self._own_batches(dataloader, loop)
        if isinstance(dataloader.dataset, IterableDataset):
            raise TypeError(
                "Lightning fetches ahead from a loader without a length, so it cannot take each rank's own "
                "stream. Use a map-style dataset, or PinnedShards with the streams' lengths."
            )
        return StrategyBatches(dataloader, loop)

    def _own_batches(self, dataloader: object, loop: FitLoop) -> object:
        if not self.gradcode._open_options().policy.on_demand:
            raise TypeError(
                f"The training data is a {type(dataloader).__name__}, so ranks would not hold the code's "
                "blocks. Return CodedLoader(dataset, self.trainer.strategy.gradcode, batch_size) from "
                "train_dataloader()."
            )
        # Lightning fetches ahead from a loader without a length, and saves the place of one with a state.
        if loop.in_steps and sized_len(dataloader) is not None and not hasattr(dataloader, "state_dict"):
            return StrategyBatches(OwnLoader(dataloader, self.gradcode), loop)
        loop.stand_aside()
        return dataloader

    def batch_to_device(self, batch: Any, *args: Any, **kwargs: Any) -> Any:
        return batch if isinstance(batch, Step) else super().batch_to_device(batch, *args, **kwargs)

    def post_training_step(self) -> None:
        super().post_training_step()
        if self._loop is not None:
            self._loop.training_step_ended()

    def on_train_start(self) -> None:
        loaders = self._loop.trainer.fit_loop._combined_loader.flattened if self._loop else []
        if len(loaders) > 1 and any(isinstance(each, StrategyBatches) for each in loaders):
            raise TypeError(
                "A step takes one batch: return a single CodedLoader or DataLoader, over a ConcatDataset. "
                'Several DataLoaders work with loop="plain", at the pace of DDP.'
            )
        schedulers = [config.scheduler for config in self.lr_scheduler_configs]
        self.gradcode.track(*self.optimizers, *schedulers, self.precision_plugin)
        if self._loop is not None and self.gradcode._open_model().job.policy.restarts:
            self._loop.restart = FitRestart(self._loop.trainer, self.gradcode)
            self._owes_barrier = True  # A new process cannot know whether the others have saved.

    def on_train_end(self) -> None:
        self.gradcode.close()
        if self._owes_barrier:
            self._owes_barrier = False
            super().barrier()

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        if args == ("Trainer.save_checkpoint",) and self._loop is not None and not self._loop.ended:
            # It lets the other ranks read the file, and one at the end of the fit does that.
            self._owes_barrier = True
        else:
            super().barrier(*args, **kwargs)

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        restart = None if self._loop is None else self._loop.restart
        if (restart is None or restart.next_checkpoint()) and self.is_global_zero:
            self._write_checkpoint(checkpoint, filepath, storage_options)
        if restart is not None:
            restart.output_done()

    def _write_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any) -> None:
        if self._is_stale():
            logger.warning("Rank 0 awaits a snapshot, so %s is not saved. Raise max_backlog.", filepath)
            return
        if self._state is not None:
            checkpoint = {**checkpoint, "gradcode": self._state.state_dict()}
        super().save_checkpoint(checkpoint, filepath, storage_options)

    def remove_checkpoint(self, filepath: Any) -> None:
        if not self._is_stale():  # Else its successor was not saved.
            super().remove_checkpoint(filepath)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        super().load_optimizer_state_dict(checkpoint)
        if "gradcode" in checkpoint:
            self.gradcode.load_state_dict(checkpoint["gradcode"])

    def teardown(self) -> None:
        loop, self._loop = self._loop, None
        try:
            if loop is not None:
                loop.remove()
                loop.state.close()
        finally:
            super().teardown()

    def _is_stale(self) -> bool:
        return self._state is not None and self._state.stale


def _reads_the_batch(owner: Any) -> bool:
    """Whether a batch hook of `owner` uses its batch, which in the step loop has no samples."""
    skipped = 1 if isinstance(owner, LightningModule) else 3
    for name, place in (("on_train_batch_start", skipped), ("on_train_batch_end", skipped + 1)):
        code = inspect.unwrap(getattr(type(owner), name)).__code__
        if place < code.co_argcount:
            batch = code.co_varnames[place]
            names = (each.argval for each in dis.get_instructions(code) if "LOAD_FAST" in each.opname)
            if batch in code.co_cellvars or any(
                batch == each or (isinstance(each, tuple) and batch in each) for each in names
            ):
                return True
    return False


def _do_nothing() -> None:
    pass


def _note_sigterm(trainer: Trainer, signum: int, _: FrameType | None) -> None:
    """Lightning's handler without its broadcast, which no rank would answer."""
    if not trainer.received_sigterm and trainer.strategy.launcher is not None:
        trainer.strategy.launcher.kill(signum)
    trainer._signal_connector.received_sigterm = True

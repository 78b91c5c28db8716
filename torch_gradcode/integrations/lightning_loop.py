"""The step loop and the plain loop inside Lightning's."""

from collections import OrderedDict
from collections.abc import Generator, Iterator, Mapping
from functools import partial
from typing import Any, cast

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loops.optimization.automatic import Closure, ClosureResult

from ..training.loader import Step
from ..training.state import GradCodeState
from .lightning_logs import StepLogs
from .lightning_restart import FitRestart
from .progress import Loader, OwnLoader, batch_samples, seek

_LOSS = "training_step's loss"


class FitLoop(Callback):
    """One fit. It also ends the loader's loop, where a far-behind rank rejoins: Lightning never does."""

    def __init__(self, trainer: Any, state: GradCodeState, in_steps: bool) -> None:
        self.trainer = trainer
        self.state = state
        self.in_steps = in_steps
        self.ended = False
        #: Under the supervisor, once training has started.
        self.restart: FitRestart | None = None
        self._loader: Loader | None = None
        self._batches: Generator[Any, None, None] | None = None
        self._logs = StepLogs(trainer, in_steps)
        self._optimization = trainer.fit_loop.epoch_loop.automatic_optimization
        if in_steps:
            self._optimization._make_closure = self._make_closure
        # First, so that a rank has its snapshot and its logs before another callback validates or saves.
        trainer.callbacks.insert(0, self)

    def remove(self) -> None:
        self.trainer.callbacks.remove(self)
        self.stand_aside()
        if self.restart is not None:
            self.restart.remove()

    def stand_aside(self) -> None:
        """Lightning runs its own loop on its own batches, as under DDP."""
        self.in_steps = False
        self._logs.remove()
        vars(self._optimization).pop("_make_closure", None)

    def batches(self, loader: Loader) -> Iterator[Any]:
        # This runs at the first batch. When Lightning calls iter(), its counts are not yet restored.
        epoch, done = (
            self.trainer.current_epoch,
            self.trainer.fit_loop.epoch_loop.batch_progress.current.ready,
        )
        if done or self._loader is None:
            seek(loader, epoch, done)
        loader.set_epoch(epoch)
        self._loader = loader
        # The wrapped forward is training_step itself, which also logs, and may run the optimizer.
        self.state._open_model().plain.shortcut.allowed = False
        batches = loader.steps() if self.in_steps or isinstance(loader, OwnLoader) else iter(loader)
        self._batches = cast(Generator[Any, None, None], batches)
        for batch in self._batches:
            if self.in_steps:
                _skip_next_transfer_hook(self.trainer.lightning_module)
            yield batch

    def training_step_ended(self) -> None:
        if self._loader is not None:
            self._logs.send(self._loader)

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        if self.restart is not None and self.in_steps:
            self.restart.before_step_hooks()
        if self.in_steps and self._loader is not None:
            # Lightning cannot tell a step's size, which weighs what the batch hooks log.
            self.trainer._results.batch_size = batch_samples(self._loader)

    def on_train_batch_end(self, trainer: Any, _: Any, outputs: Any, batch: Any, *__: Any) -> None:
        if self._loader is not None:
            self._logs.flush(self._loader)
        if self.restart is not None:
            self.restart.end_step(outputs=outputs, batch=batch)
        if trainer.is_last_batch:
            self._end_batches()

    def on_validation_start(self, *_: Any, **__: Any) -> None:
        if self.restart is not None and not self.ended:
            # A rank may lack a gradient that died with rank 0, and gets its parameters here.
            self.state._open_model().end_loop()
            self.restart.preserve_parameters()

    def on_train_epoch_end(self, *_: Any, **__: Any) -> None:
        self._end_batches()
        if self.restart is not None:
            self.restart.preserve_parameters()

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self.ended = True
        if self.restart is not None:
            self.restart.end_training()

    def _end_batches(self) -> None:
        if self._batches is not None:
            self._batches.close()

    def _make_closure(self, kwargs: OrderedDict[str, Any], optimizer: Any, batch_index: int) -> Closure:
        return Closure(partial(self._run_passes, kwargs, optimizer, batch_index))

    def _run_passes(self, kwargs: OrderedDict[str, Any], optimizer: Any, batch_index: int) -> ClosureResult:
        """Leaves the batch's gradient in `.grad`, and gives its loss: a line search needs both."""
        trainer, optimization = self.trainer, self._optimization
        if zero_grad := optimization._make_zero_grad_fn(batch_index, optimizer):
            zero_grad()
        backward = optimization._make_backward_fn(optimizer)
        name, step = next(iter(kwargs.items()))
        extra = {}
        for batch in cast(Step, step):
            batch = trainer.precision_plugin.convert_input(batch)
            batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx=0)
            batch = trainer.strategy.batch_to_device(batch, dataloader_idx=0)
            result = optimization._training_step(OrderedDict({**kwargs, name: batch}))
            self.state.record(**{_LOSS: result.loss})
            backward(result.closure_loss)
            extra = result.extra
        assert self.state.last_step is not None
        loss = self.state.last_step.metrics.pop(_LOSS, 0.0)
        # The same on all ranks, also on one that had no pass.
        dtype = torch.promote_types(torch.float32, next(trainer.lightning_module.parameters()).dtype)
        return ClosureResult(
            torch.tensor(loss, dtype=dtype, device=trainer.strategy.root_device), extra=extra
        )


class StrategyBatches:
    """A loader that follows Lightning's count of epochs and batches, also after a resume.

    As it is no DataLoader, Lightning adds no sampler. As it has a length, Lightning fetches nothing ahead.
    """

    def __init__(self, loader: Loader, loop: FitLoop) -> None:
        self.loader = loader
        self._loop = loop

    def __getattr__(self, name: str) -> Any:
        """Scripts read `trainer.train_dataloader.dataset`, and Lightning sets the epoch of its `sampler`."""
        if name == "loader" or (name.endswith("sampler") and not isinstance(self.loader, OwnLoader)):
            raise AttributeError(name)
        return getattr(self.loader.stock if isinstance(self.loader, OwnLoader) else self.loader, name)

    def __len__(self) -> int:
        return len(self.loader)

    def __iter__(self) -> Iterator[Any]:
        return self._loop.batches(self.loader)

    def state_dict(self) -> dict[str, Any]:
        # Lightning asks every rank, and a stale one writes nothing.
        loader = self.loader
        return {} if self._loop.state.stale or isinstance(loader, OwnLoader) else loader.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        if state_dict and not (self._loop.trainer.is_last_batch or isinstance(self.loader, OwnLoader)):
            self.loader.load_state_dict(state_dict)


def _skip_next_transfer_hook(module: Any) -> None:
    """The module's hook is for the passes, and not for the step that holds them."""

    def once(step: Step, **_: Any) -> Step:
        del module._on_before_batch_transfer
        return step

    module._on_before_batch_transfer = once

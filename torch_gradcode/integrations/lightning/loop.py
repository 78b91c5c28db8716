"""The step loop and the plain loop inside Lightning's."""

from collections import OrderedDict
from collections.abc import Generator, Iterator, Mapping
from functools import cache, partial
from typing import Any, cast

import torch

from ...training.framework import Batches, CodedBatches, Framework
from ...training.loader import Step
from ..attributes import count_stamps
from ..patching import replace_once, replaced
from .logs import StepLogs
from .packages import find
from .restart import FitRestart

_LOSS = "training_step's loss"


class FitLoop:
    """One fit, as a callback.

    In the step loop, Lightning's "batch" is a `Step`, and the closure that Lightning gives the optimizer runs
    the step's passes. Lightning never exhausts a loader with a length, so this closes it at the epoch's end.
    """

    def __init__(self, trainer: Any, framework: Framework, in_steps: bool, is_named: bool) -> None:
        """`is_named` says whether the script has chosen the loop with `loop=`."""
        self.trainer = trainer
        self.framework = framework
        self.in_steps, self._is_named = in_steps, is_named
        self.ended = False
        #: Set under the supervisor, once training has started.
        self.restart: FitRestart | None = None
        #: The epoch's batches. None while Lightning runs its own loop on its own batches, as under DDP.
        self._source: Batches | None = None
        #: Whether the loader's place has been set from Lightning's counts.
        self._has_place = False
        self._batches: Generator[Any, None, None] | None = None
        self._logs = StepLogs(trainer, framework, in_steps)
        if in_steps:  # Counts on the module need no watch here, since the module is the model.
            module = trainer.lightning_module
            framework.watch(type(module).__name__, partial(count_stamps, module, numbers=False, lists=True))
        self._optimization = trainer.fit_loop.epoch_loop.automatic_optimization
        self._optimization._make_closure = self._make_closure
        # First, so that a rank has its snapshot and its logs before another callback validates or saves.
        trainer.callbacks.insert(0, self)

    @staticmethod
    def of(trainer: Any, *args: Any, **kwargs: Any) -> "FitLoop":
        """Make a FitLoop that derives from the `Callback` of the trainer's package."""
        return cast(FitLoop, _as_callback(find(trainer, "Callback"))(trainer, *args, **kwargs))

    @property
    def searches(self) -> bool:
        """Whether the loop in hand is a search for a learning rate, which Lightning takes back afterwards."""
        return isinstance(self.trainer.callbacks[0], find(self.trainer, "tuner.lr_finder._LRCallback"))

    def remove(self) -> None:
        self.trainer.callbacks[:] = [each for each in self.trainer.callbacks if each is not self]
        self._logs.remove()
        del self._optimization._make_closure
        if self.restart is not None:
            self.restart.remove()

    def batches(self, source: Batches) -> Iterator[Any]:
        # This runs at the first batch. When Lightning calls iter(), its counts are not yet restored.
        trainer = self.trainer
        epoch, done = trainer.current_epoch, trainer.fit_loop.epoch_loop.batch_progress.current.ready
        if done or not self._has_place:
            source.seek(epoch, done)
        source.set_epoch(epoch)
        self._has_place = not self.searches
        self._source = source if self._gives_steps(source) else None
        self._logs.begin_epoch(holds=self._source is not None)
        if self._source is None:
            if self.searches:
                self.framework.expect_outside_backwards()
            yield from source.read()
            return
        # The wrapped forward is training_step itself, which also logs, and may run the optimizer.
        self.framework.forbid_shortcut()
        self._batches = source.steps() if self.in_steps else cast(Any, iter(source.loader))
        for batch in self._batches:
            if self.in_steps:  # The module's transfer hook is for each pass, and not for the whole step.
                replace_once(trainer.lightning_module, "_on_before_batch_transfer", lambda step, **_: step)
            yield batch

    def _gives_steps(self, source: Batches) -> bool:
        """Whether this epoch's batches are the job's steps, and not left to Lightning's own loop."""
        if self._optimization._skip_backward:  # As in an epoch that only renews BatchNorm's statistics.
            return False
        if isinstance(source, CodedBatches):
            return True
        # A search goes by rank 0's own loss, and asks all ranks after each batch anyway.
        is_only_loader = len(self.trainer.fit_loop._combined_loader.flattened) == 1
        return is_only_loader and (self._is_named or not self.searches)

    def training_step_ended(self) -> None:
        if self._source is not None:
            self._logs.send()

    def on_train_batch_start(self, _: Any, __: Any, batch: Any, *___: Any) -> None:
        if self.in_steps and self._source is not None:
            if self.restart is not None:
                self.restart.before_step_hooks()
            # Lightning cannot tell a step's size, which weighs what the batch hooks log.
            self.trainer._results.batch_size = self._source.samples(batch.index)

    def on_train_batch_end(self, trainer: Any, _: Any, outputs: Any, batch: Any, *__: Any) -> None:
        if self._source is not None:
            self._logs.flush()
        if self.restart is not None:
            self.restart.end_step(outputs=outputs, batch=batch)
        if trainer.is_last_batch:
            self._end_batches()

    def on_validation_start(self, *_: Any, **__: Any) -> None:
        if self.restart is not None and not self.ended:
            self.framework.catch_up()  # A rank may lack a gradient that died with rank 0.
            self.restart.preserve_parameters()

    def on_train_epoch_end(self, *_: Any, **__: Any) -> None:
        self._end_batches()
        if self.restart is not None:
            self.restart.preserve_parameters()

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self.searches:
            self._has_place = False
            return
        self.ended = True
        if self.restart is not None:
            self.restart.end_training()

    def _end_batches(self) -> None:
        if self._batches is not None:
            self._batches.close()

    def _make_closure(self, kwargs: OrderedDict[str, Any], optimizer: Any, batch_index: int) -> Any:
        if not isinstance(next(iter(kwargs.values())), Step):
            return type(self._optimization)._make_closure(self._optimization, kwargs, optimizer, batch_index)
        closure = find(self.trainer, "loops.optimization.automatic.Closure")
        return closure(partial(self._run_passes, kwargs, optimizer, batch_index))

    def _run_passes(self, kwargs: OrderedDict[str, Any], optimizer: Any, batch_index: int) -> Any:
        """Leaves the batch's gradient in `.grad`, and gives its loss: a line search needs both."""
        trainer, optimization = self.trainer, self._optimization
        if zero_grad := optimization._make_zero_grad_fn(batch_index, optimizer):
            zero_grad()
        backward = optimization._make_backward_fn(optimizer)
        name, step = next(iter(kwargs.items()))
        extra, module, precision = {}, trainer.lightning_module, trainer.precision_plugin
        # on_after_backward expects the shared gradient, so it comes after the passes.
        with replaced(precision, post_backward=lambda loss, _: loss.detach()):
            for batch in cast(Step, step):
                batch = precision.convert_input(batch)
                batch = module._on_before_batch_transfer(batch, dataloader_idx=0)
                batch = trainer.strategy.batch_to_device(batch, dataloader_idx=0)
                result = optimization._training_step(OrderedDict({**kwargs, name: batch}))
                self.framework.state.record(**{_LOSS: result.loss})
                backward(result.closure_loss)
                extra = result.extra
        # The loss is the same on all ranks, also on one that had no pass.
        dtype = torch.promote_types(torch.float32, next(module.parameters()).dtype)
        mean = self.framework.take_mean(_LOSS, 0.0)
        loss = torch.tensor(mean, dtype=dtype, device=trainer.strategy.root_device)
        precision.post_backward(loss, module)
        return optimization.output_result_cls(loss, extra=extra)


@cache
def _as_callback(callback: type) -> type:
    return type(FitLoop.__name__, (FitLoop, callback), {})


class StrategyBatches:
    """A loader that follows Lightning's count of epochs and batches, also after a resume.

    As it is no DataLoader, Lightning adds no sampler. As it has a length, Lightning fetches nothing ahead.
    """

    source: Batches
    _loop: FitLoop

    def __init__(self, source: Batches, loop: FitLoop) -> None:
        vars(self).update(source=source, _loop=loop)

    def __getattr__(self, name: str) -> Any:
        """Scripts read `trainer.train_dataloader.dataset`, and Lightning sets the epoch of its `sampler`."""
        if name == "source" or (name == "sampler" and isinstance(self.source, CodedBatches)):
            raise AttributeError(name)
        return getattr(self.source.loader, name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Lightning sets `worker_init_fn`, and scripts may set `collate_fn`."""
        setattr(self.source.loader, name, value)

    def __len__(self) -> int:
        return len(self.source.loader)

    def __iter__(self) -> Iterator[Any]:
        return self._loop.batches(self.source)

    def state_dict(self) -> dict[str, Any]:
        # Lightning asks every rank, and a stale one writes nothing.
        if isinstance(self.source, CodedBatches) and not self._loop.framework.state.stale:
            return self.source.loader.state_dict()
        return {}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        if state_dict and isinstance(self.source, CodedBatches) and not self._loop.trainer.is_last_batch:
            self.source.loader.load_state_dict(state_dict)

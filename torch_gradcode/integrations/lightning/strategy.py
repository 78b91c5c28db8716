"""The strategy: it attaches the state, chooses the loop, and takes out what would wait for all ranks."""

import dis
import inspect
from collections.abc import Mapping
from datetime import timedelta
from functools import cache, partial
from types import FrameType
from typing import TYPE_CHECKING, Any, cast

from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import IterableDataset

from ...training.ddp import STATE_OPTIONS, attach
from ...training.framework import CodedBatches, Framework, OwnBatches
from ...training.loader import CodedLoader, Step
from ...training.options import is_coded
from ...training.state import GradCodeState
from ..restart import is_returning
from .folders import keep_log_folders
from .loop import FitLoop, StrategyBatches
from .packages import find, imported, named, package_of, usual_package
from .restart import FitRestart, skip_to_training

if TYPE_CHECKING:
    from lightning.pytorch import Trainer
    from lightning.pytorch.strategies import DDPStrategy

    _Base = DDPStrategy
else:
    DDPStrategy, _Base = named(usual_package(), "strategies.DDPStrategy"), object

_OWN_LOOP = "{cause}, so each rank runs its own batches, and all wait for the slowest, as under DDPStrategy."


class _Coded(_Base):
    """All that the strategy adds to the `DDPStrategy` of either package."""

    def __init__(self, *, loop: str | None = None, **options: Any) -> None:
        if loop not in (None, "plain", "steps"):
            raise ValueError(f'loop={loop!r} is not valid: use "plain" or "steps".')
        coded = is_coded(options.get("code"), options.get("redundancy"))
        self._named_loop = "plain" if loop is None and coded else loop
        if hooks := [name for name in options if name.startswith("ddp_comm_")]:
            raise ValueError(f"DDP allows one communication hook, and this is one. Leave out {hooks[0]}.")
        own = STATE_OPTIONS - {"timeout"} if isinstance(options.get("timeout"), timedelta) else STATE_OPTIONS
        self._state_options = {name: options.pop(name) for name in own & options.keys()}
        super().__init__(**options)
        self._state: GradCodeState | None = None
        self._loop: FitLoop | None = None
        #: Whether the barrier after some save was left out, so that the fit must end with one.
        self._owes_barrier = False
        for package in imported():
            named(package, "strategies.DDPStrategy").register(type(self))  # So that its Trainer accepts this.

    @property
    def accelerator(self) -> Any:
        return self._accelerator

    @accelerator.setter
    def accelerator(self, accelerator: Any) -> None:
        """A Trainer sets this first, which shows whether the script uses lightning or pytorch_lightning."""
        if accelerator is not None and (package := package_of(accelerator)) != package_of(self):
            if type(self) is not GradCodeStrategy:
                raise TypeError(
                    f"{type(self).__name__} derives from {package_of(self)}, but the Trainer is {package}'s. "
                    f"Import {package} before torch_gradcode.integrations.lightning, and not the other."
                )
            self.__class__ = _strategy_of(package)
        self._accelerator = accelerator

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
        trainer = cast(Any, model).trainer
        obstacle = self._obstacle_to_steps(trainer)
        # DDP exchanges only what is trainable when it wraps the model, and fine-tuning unfreezes more later.
        thaws = any(isinstance(each, find(self, "callbacks.BaseFinetuning")) for each in trainer.callbacks)
        frozen = [p for p in model.parameters() if thaws and p.is_floating_point() and not p.requires_grad]
        try:
            for parameter in frozen:
                parameter.requires_grad_(True)
            ddp = super()._setup_model(model)
            self._state = attach(ddp, **self._state_options)
        finally:
            for parameter in frozen:
                parameter.requires_grad_(False)
        # The loop is needed this early because configure_optimizers may ask for the loader, to count steps.
        in_steps = self._named_loop != "plain" and not obstacle
        self._loop = FitLoop.of(trainer, Framework(self._state), in_steps, self._named_loop is not None)
        if obstacle:
            _say_why(self._loop, obstacle)
        return ddp

    def setup_environment(self) -> None:
        super().setup_environment()
        keep_log_folders(cast(Any, self.lightning_module).trainer)

    def setup(self, trainer: "Trainer") -> None:
        super().setup(trainer)
        if not isinstance(self.model, DistributedDataParallel):
            return
        # Lightning broadcasts a SIGTERM flag before every batch. Instead, each rank heeds its own signal.
        cast(Any, trainer.fit_loop.epoch_loop)._broadcast_sigterm_tensor = _do_nothing
        cast(Any, trainer._signal_connector)._sigterm_notifier_fn = partial(_note_sigterm, trainer)
        if is_returning():
            skip_to_training(trainer)

    def _obstacle_to_steps(self, trainer: Any) -> str | None:
        """Why the step loop would not give Lightning's own result, unless the script has named a loop."""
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
            return None
        if steps_itself:
            return "training_step steps the optimizer or fetches batches itself"
        if type(module).backward is not find(self, "LightningModule").backward:
            return f"{type(module).__name__} has a backward of its own"
        # A callback's hook gets the trainer and the module first. Then come the batch, or outputs and batch.
        for owner, first in ((module, 0), *((each, 2) for each in trainer.callbacks)):
            for hook, count in (("on_train_batch_start", 1), ("on_train_batch_end", 2)):
                if _uses_arguments(getattr(owner, hook), range(first, first + count)):
                    return (
                        f"{type(owner).__name__}.{hook} uses its batch or outputs (if it needs only the "
                        'loss, pass loop="steps")'
                    )
        return None

    def process_dataloader(self, dataloader: object) -> object:
        loop = self._loop
        # It does not ask for `trainer.training`, which is still false if configure_optimizers is the caller.
        if loop is None or loop.trainer.validating or loop.trainer.sanity_checking:
            return dataloader
        if not isinstance(dataloader, CodedLoader):
            return self._own_batches(dataloader, loop)
        if isinstance(dataloader.dataset, IterableDataset):
            raise TypeError(
                "Lightning fetches ahead from a loader without a length, so it cannot take each rank's own "
                "stream. Use a map-style dataset, or PinnedShards with the streams' lengths."
            )
        return StrategyBatches(CodedBatches(dataloader), loop)

    def _own_batches(self, dataloader: object, loop: FitLoop) -> object:
        if not loop.framework.policy.on_demand:
            raise TypeError(
                f"The training data is a {type(dataloader).__name__}, so ranks would not hold the code's "
                "blocks. Return CodedLoader(dataset, self.trainer.strategy.gradcode, batch_size) from "
                "train_dataloader()."
            )
        # Lightning fetches ahead from a loader without a length, and saves the place of one with a state.
        has_length = find(self, "utilities.data.sized_len")(dataloader) is not None
        if loop.in_steps and has_length and not hasattr(dataloader, "state_dict"):
            return StrategyBatches(OwnBatches(dataloader, self.gradcode), loop)
        if loop.in_steps:
            _say_why(loop, "The training loader has no length, or keeps its own place")
        return dataloader

    def batch_to_device(self, batch: Any, *args: Any, **kwargs: Any) -> Any:
        return batch if isinstance(batch, Step) else super().batch_to_device(batch, *args, **kwargs)

    def post_training_step(self) -> None:
        super().post_training_step()
        if self._loop is not None:
            self._loop.training_step_ended()

    def on_train_start(self) -> None:
        if self._loop is None:
            return
        loaders = self._loop.trainer.fit_loop._combined_loader.flattened
        ours = [each.source for each in loaders if isinstance(each, StrategyBatches)]
        if len(loaders) > 1 and ours:
            if self._named_loop or any(isinstance(each, CodedBatches) for each in ours):
                raise TypeError(
                    "A step takes one batch: return a single CodedLoader or DataLoader, over a "
                    'ConcatDataset. Several DataLoaders work with loop="plain", at the pace of DDP.'
                )
            _say_why(self._loop, "There are several training loaders")
        if self._loop.searches:
            self._loop.trainer.callbacks.append(self._loop)  # The search has put all callbacks aside.
            return
        framework = self._loop.framework
        schedulers = [config.scheduler for config in self.lr_scheduler_configs]
        if self.is_global_zero:
            framework.never_skip()
        self.gradcode.track(*self.optimizers, *schedulers, self.precision_plugin)
        if framework.policy.restarts:
            _find_files_without_broadcast(self._loop.trainer)
            self._loop.restart = FitRestart(self._loop.trainer, framework)
            self._owes_barrier = True  # A new process cannot know whether the others have saved.

    def on_train_end(self) -> None:
        if self._loop is not None and self._loop.searches:
            return  # The fit may go on.
        self.gradcode.close()
        if self._owes_barrier:
            self._owes_barrier = False
            super().barrier()

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        if args == ("Trainer.save_checkpoint",) and self._loop is not None and not self._loop.ended:
            # This barrier only lets the other ranks read the file, so one at the fit's end takes its place.
            self._owes_barrier = True
        else:
            super().barrier(*args, **kwargs)

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        restart = None if self._loop is None else self._loop.restart
        if (restart is None or restart.next_output()) and self.is_global_zero:
            own = {} if self._state is None else {"gradcode": self._state.state_dict()}
            super().save_checkpoint({**checkpoint, **own}, filepath, storage_options)
        if restart is not None:
            restart.output_done()

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        super().load_optimizer_state_dict(checkpoint)
        if self._loop is not None and "gradcode" in checkpoint:
            self._loop.framework.load_checkpoint(checkpoint["gradcode"])

    def teardown(self) -> None:
        loop, self._loop = self._loop, None
        try:
            if loop is not None:
                loop.remove()
                loop.framework.state.close()
        finally:
            super().teardown()


class GradCodeStrategy(_Coded, DDPStrategy):
    """`DDPStrategy` with the coded hook. It takes that strategy's options and `GradCodeState`'s.

    It serves the Trainer of `lightning` and of `pytorch_lightning`. The training data is the script's own,
    or a `CodedLoader(dataset, self.trainer.strategy.gradcode, ...)`. A `timeout` in seconds is the state's,
    and one given as a timedelta is the process group's.

    Args:
        loop: "steps" runs `training_step` once a pass and the optimizer once a step, so that the others can
            cover for a late rank. "plain" runs it once a batch. Default: "steps", unless the module or a
            callback needs the plain loop, or a code or eager is named.
    """


@cache
def _strategy_of(package: str) -> Any:
    """The same strategy for the other package."""

    class Strategy(_Coded, named(package, "strategies.DDPStrategy")):  # type: ignore[misc]
        def __reduce__(self) -> Any:  # For start_method="spawn".
            return _blank_strategy, (package,), self.__getstate__()

    Strategy.__name__ = GradCodeStrategy.__name__
    return GradCodeStrategy.register(Strategy)


def _blank_strategy(package: str) -> Any:
    return object.__new__(_strategy_of(package))


def _say_why(loop: FitLoop, cause: str) -> None:
    loop.framework.say_once(_OWN_LOOP.format(cause=cause))


def _uses_arguments(hook: Any, places: range) -> bool:
    """Whether the hook's code may read a positional argument in one of these places.

    A wrong yes only costs the step loop's gain. A signature would not do: most hooks name the batch unused.
    """
    code = getattr(inspect.unwrap(hook), "__code__", None)
    if code is None:
        return True
    positional = code.co_varnames[inspect.ismethod(hook) : code.co_argcount]
    names = set(positional[places.start : places.stop])
    if len(positional) < places.stop and code.co_flags & inspect.CO_VARARGS:
        names.add(code.co_varnames[code.co_argcount + code.co_kwonlyargcount])
    read = set(code.co_cellvars)
    for each in dis.get_instructions(code):
        if "LOAD_FAST" in each.opname:  # Python 3.13 loads two names at once.
            read.update(each.argval if isinstance(each.argval, tuple) else [each.argval])
    return not names.isdisjoint(read)


def _find_files_without_broadcast(trainer: Any) -> None:
    """Lightning 2.5 broadcasts whether a checkpoint exists, which a new rank 0 that saves alone cannot."""

    def file_exists(callback: Any, filepath: Any, trainer: Any) -> bool:
        exists = trainer.is_global_zero and callback._fs.exists(filepath)
        return bool(trainer.strategy.reduce_boolean_decision(exists, all=False))

    if find(trainer, "__version__").startswith("2.5."):
        for callback in trainer.checkpoint_callbacks:
            callback.file_exists = partial(file_exists, callback)


def _do_nothing() -> None:
    pass


def _note_sigterm(trainer: "Trainer", signum: int, _: FrameType | None) -> None:
    """Lightning's handler without its broadcast, which no rank would answer."""
    if not trainer.received_sigterm and trainer.strategy.launcher is not None:
        trainer.strategy.launcher.kill(signum)
    trainer._signal_connector.received_sigterm = True

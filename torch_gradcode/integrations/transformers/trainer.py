"""The subclass of Trainer. It replaces the loop over an epoch, and what would wait for all ranks."""

import contextlib
import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch
import torch.distributed as dist
from transformers import Trainer
from transformers.optimization import GreedyLR

from ...torch_internals.tensors import tree_map_only
from ...training.ddp import STATE_OPTIONS, attach
from ...training.framework import Batches, CodedBatches, Framework
from ...training.state import GradCodeState
from ..patching import replaced
from ..restart import is_returning
from .data import StreamSchedule, batches_of
from .restart import TrainerRestart, muted
from .step import StepRunner, StepTotals

logger = logging.getLogger("torch_gradcode")

_OWN_OPTIONS = {"whole_passes": True, "local_gathers": False}
_SHARDED = (
    "GradCodeTrainer needs the whole model on every rank, so it cannot run with FSDP, DeepSpeed, or tensor "
    "or sequence parallelism. Leave those out of the arguments and the launcher's config, or use Trainer."
)
#: TRL's trainers whose data comes from a queue on rank 0 that is filled only once training has begun.
_ASYNCHRONOUS = ("AsyncGRPOTrainer", "AsyncDistillationTrainer")


class _Run(NamedTuple):
    """One train() on several ranks."""

    framework: Framework
    batches: Batches
    steps: StepRunner


class GradCodeTrainer(Trainer):
    """`Trainer` that leaves late ranks behind. With one process it is `Trainer`.

    For a subclass of `Trainer`, put it first: `class Mine(GradCodeTrainer, Seq2SeqTrainer)`.

    Args:
        gradcode: Options for `GradCodeState`. `redundancy` is "on_demand" unless it says otherwise. Also
            `whole_passes`: False lets per-device batches be cut anew, which needs a loss that is a mean over
            independent samples or tokens. And `local_gathers`: True promises that the accelerator's gathers
            within a pass serve only the log, so that they can return the pass's own values.
    """

    def __init__(self, *args: Any, gradcode: Mapping[str, Any] | None = None, **kwargs: Any) -> None:
        if not isinstance(gradcode, Mapping | None):
            raise TypeError(f"gradcode={gradcode!r} is not valid: pass a dict of GradCodeState's options.")
        self._gradcode_options = {"redundancy": "on_demand", **(gradcode or {})}
        self._own_options = {
            name: self._gradcode_options.pop(name, usual) for name, usual in _OWN_OPTIONS.items()
        }
        for name, value in self._own_options.items():
            if not isinstance(value, bool):
                raise ValueError(f"gradcode's {name}={value!r} is not valid: use True or False.")
        if unknown := sorted(self._gradcode_options.keys() - STATE_OPTIONS):
            raise TypeError(
                f"gradcode has no option {unknown[0]!r}. It takes "
                f"{', '.join(sorted({*STATE_OPTIONS, *_OWN_OPTIONS}))}."
            )
        for kind in type(self).__mro__:
            if kind.__name__ in _ASYNCHRONOUS:
                raise TypeError(
                    f"GradCodeTrainer cannot run {kind.__name__}: only rank 0 has its queue of rollouts, so "
                    "no rank could take over another's batches. Use it alone, or the synchronous trainer."
                )
        arguments = args[1] if len(args) > 1 else kwargs.get("args")
        if getattr(arguments, "fsdp", None) or getattr(arguments, "deepspeed", None):
            raise ValueError(_SHARDED)
        self._gradcode: GradCodeState | None = None
        self._run: _Run | None = None
        #: Set under the supervisor, once training has begun.
        self._restart: TrainerRestart | None = None
        #: The epoch in hand, and the global step at its first batch.
        self._epoch_start = (0, 0)
        #: After a resume: how many steps' batches have yet to be skipped.
        self._steps_to_skip: int | None = None
        super().__init__(*args, **kwargs)
        loaded_sharded = getattr(self, "is_distributed_loading_by_transformers", False)
        sharded = self.is_fsdp_enabled or self.is_deepspeed_enabled or loaded_sharded
        if sharded or self.get_tp_size() * self.get_cp_size() * self.get_sp_size() > 1:
            raise ValueError(_SHARDED)

    @property
    def gradcode(self) -> GradCodeState | None:
        """The state of the train() in progress, or else of the last. None before it, and with one process."""
        return self._gradcode

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        # A restarted process gets the job's state. By now the checkpoint may be deleted, or half written.
        return super().train(None if is_returning() else resume_from_checkpoint, *args, **kwargs)

    def log(self, *args: Any, **kwargs: Any) -> None:
        with muted(self.state, is_returning()):  # The first process has logged any evaluate() before train().
            super().log(*args, **kwargs)

    def store_flos(self) -> None:
        if self._run is None:  # During a run, each step has added the operations of all ranks already.
            super().store_flos()

    def _inner_training_loop(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super()._inner_training_loop(*args, **kwargs)
        finally:
            if self._gradcode is not None:
                # A further train() wraps the model anew.
                self._run, self.model_wrapped = None, cast(Any, self.model)
                self._restart = self._steps_to_skip = None
                vars(self.callback_handler).pop("call_event", None)
                self._gradcode.close()

    def _prepare_for_training(
        self, max_steps: int, train_dataloader: Any, resume_from_checkpoint: Any
    ) -> Any:
        if self.args.world_size > 1:
            # After an evaluate(), Accelerate would take the model for prepared, and not wrap it.
            vars(self.model).pop("_is_accelerate_prepared", None)
        model, stock = super()._prepare_for_training(max_steps, train_dataloader, resume_from_checkpoint)
        if self.args.world_size > 1:
            self._initial_global_step = self.state.global_step  # Early versions of Trainer do not note it.
            self._gradcode = state = attach(model, **self._gradcode_options)
            state.load_state_dict({**state.state_dict(), "step": self.state.global_step})
            framework = Framework(state)
            if self.args.should_save or self.args.process_index == 0:
                framework.never_skip()
            whole, local_gathers = self._own_options.values()
            batches = batches_of(self, stock, framework, max_steps, whole)
            self._run = _Run(framework, batches, StepRunner(self, framework, batches, whole, local_gathers))
            tracked = (self.optimizer, self.lr_scheduler, self.accelerator.scaler)
            try:
                state.track(*(each for each in tracked if each is not None))
            except TypeError as error:
                logger.warning("No rank can rejoin or be restarted. %s", error)
            else:
                if framework.policy.restarts:
                    handler: Any = self.callback_handler
                    handler.call_event = partial(self._call_event, handler.call_event)
        return model, stock

    def _call_event(self, call: Callable[..., Any], event: str, *args: Any, **named: Any) -> Any:
        if self._restart is not None:
            return self._restart.call_event(call, event, *args, **named)
        control = call(event, *args, **named)
        if event == "on_train_begin" and self._run is not None:
            self._restart = TrainerRestart(self, self._run.framework, self._run.steps.counters)
        return control

    def _evaluate(self, *args: Any, **kwargs: Any) -> Any:
        if self._restart is not None:
            if self._restart.is_outside:
                return {}  # The job has run its eval_on_start already.
            self._restart.preserve_parameters()
        return super()._evaluate(*args, **kwargs)

    def _finalize_training(self, *args: Any, **kwargs: Any) -> Any:
        if self._restart is not None:
            self._restart.end_training()
        return super()._finalize_training(*args, **kwargs)

    def _run_epoch(self, *args: Any, **run: Any) -> None:
        if self._run is None:
            return super()._run_epoch(*args, **run)
        framework, batches, runner = self._run
        model, epoch, restart = run["model"], run["epoch"], self._restart
        if restart and restart.is_outside and epoch < restart.find_job()["_epoch_start"][0]:
            return
        if epoch == run["epochs_trained"] and run["resume_from_checkpoint"] is not None:
            skipped = run["steps_trained_in_current_epoch"]
            self._steps_to_skip = skipped // self.args.gradient_accumulation_steps
        if self._skips_epoch(getattr(batches.loader, "dataset", None), epoch):
            return
        checkpoint = run["resume_from_checkpoint"] if self._steps_to_skip else None
        outcome = self._begin_epoch(batches, epoch, run)
        accumulation, micro_batches = self.args.gradient_accumulation_steps, run["steps_in_epoch"]

        def report() -> None:
            control = self.control
            if control.should_evaluate or control.should_save or control.should_training_stop:
                framework.catch_up()
            norm, rate = map((restart.outcome if restart else outcome or {}).get, ("norm", "rate"))
            evaluation = (run["trial"], epoch, run["ignore_keys_for_eval"], run["start_time"])
            self._maybe_log_save_evaluate(self._tr_loss, norm, model, *evaluation, learning_rate=rate)

        def stops_after_step() -> bool:
            self._call_back("on_step_end")
            report()
            return bool(self.control.should_epoch_stop or self.control.should_training_stop)

        stopped = outcome is not None and stops_after_step()
        with contextlib.closing(batches.steps()) as steps:
            for step in () if stopped else steps:
                runner.load(step)
                if checkpoint is not None:  # Within an epoch, Trainer does this once it has loaded a step.
                    self._load_rng_state(checkpoint)
                    checkpoint = None
                self.accelerator.gradient_state._set_sync_gradients(accumulation == 1)
                self._call_back("on_step_begin")
                with _at_end(run["train_dataloader"], (step.index + 1) * accumulation >= micro_batches):
                    self._add_totals(runner.run(model, step))
                outcome = self._update(model)
                self.state.global_step += 1
                self.state.epoch = epoch + (step.index * accumulation + runner.turns) / micro_batches
                if restart is not None:
                    restart.end_step(**outcome)
                if stops_after_step():
                    break
        if self._epoch_start == (epoch, self.state.global_step):
            logger.warning("The training loader gave no batch in epoch %d, so training stops.", epoch)
            self.control.should_training_stop = True
        self._call_back("on_epoch_end")
        report()

    def _skips_epoch(self, schedule: object, epoch: int) -> bool:
        """Trainer takes a stream without a length for one epoch, so a resume may lie beyond its end."""
        if not isinstance(schedule, StreamSchedule):
            return False
        schedule.set_epoch(epoch)
        if not schedule.has(0):
            raise ValueError("train_dataset gave no batch. Pass a stream that can be read repeatedly.")
        steps = sum(1 for _ in takewhile(schedule.has, range((self._steps_to_skip or 0) + 1)))
        if self._steps_to_skip is None or steps > self._steps_to_skip:
            return False
        self._steps_to_skip -= steps
        return True

    def _begin_epoch(self, batches: Batches, epoch: int, run: dict[str, Any]) -> Mapping[str, Any] | None:
        """Bring the data to the place at which the epoch begins, or goes on after a resume or a restart.

        Returns the last step's outcome if a restarted process has yet to run the callbacks after that step.
        """
        done, outcome, stock = 0, None, run["train_dataloader"]
        returning = self._restart if self._restart is not None and self._restart.is_outside else None
        if returning is not None:
            outcome = returning.enter()
            batches.seek(epoch, done := self.state.global_step - self._epoch_start[1])
        elif self._steps_to_skip is not None:
            done, self._steps_to_skip = self._steps_to_skip, None
            batches.seek(epoch, done)
            if not done:
                self._load_rng_state(run["resume_from_checkpoint"])
        else:
            batches.set_epoch(epoch)
        if not isinstance(batches, CodedBatches):
            inner = getattr(getattr(stock, "batch_sampler", None), "batch_sampler", None)
            for set_epoch in filter(None, (getattr(each, "set_epoch", None) for each in (stock, inner))):
                set_epoch(epoch)
        elif not (returning or done or (stock.persistent_workers and epoch > run["epochs_trained"])):
            # A DataLoader draws its workers' seed as it begins. Without that, dropout would not be Trainer's.
            torch.empty((), dtype=torch.int64).random_(generator=stock.generator)
        self._epoch_start = (epoch, self.state.global_step - done)
        return outcome

    def _add_totals(self, totals: StepTotals) -> None:
        if self.args.logging_nan_inf_filter and not math.isfinite(totals.loss):
            self._tr_loss += self._tr_loss / (1 + self.state.global_step - self._globalstep_last_logged)
        else:
            self._tr_loss += totals.loss
        self.state.total_flos += totals.operations
        self.state.num_input_tokens_seen += totals.tokens

    def _update(self, model: Any) -> dict[str, Any]:
        """Step the optimizer. Returns the learning rate for the log and, unless it is stale, the norm."""
        clipped = self._clip_grad_norm(model) if self.args.max_grad_norm > 0 else None
        norm = self._get_grad_norm(model, grad_norm=clipped)
        self._call_back("on_pre_optimizer_step")
        cast(Any, self.optimizer).step()
        self._call_back("on_optimizer_step")
        rate = self._get_learning_rate()
        follows_metrics = isinstance(self.lr_scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau | GreedyLR)
        if not (follows_metrics or self.accelerator.optimizer_step_was_skipped):
            cast(Any, self.lr_scheduler).step()
        model.zero_grad()
        return {"norm": None if self._gradcode is None or self._gradcode.stale else norm, "rate": rate}

    def _call_back(self, event: str) -> None:
        self.control = getattr(self.callback_handler, event)(self.args, self.state, self.control)

    def _maybe_log_save_evaluate(self, tr_loss: Any, grad_norm: Any, *args: Any, **kwargs: Any) -> None:
        steps = self.state.global_step - self._globalstep_last_logged
        if self._run is not None and self.control.should_log and steps > 0:
            # The loss is the global one already. Trainer then finds nothing to log, and so nothing to gather.
            logs, rate = {"loss": tr_loss.item() / steps}, kwargs.get("learning_rate")
            if grad_norm is not None:
                logs["grad_norm"] = float(grad_norm)
            logs["learning_rate"] = self._get_learning_rate() if rate is None else rate
            self._total_loss_scalar += tr_loss.item()
            tr_loss.zero_()
            self._globalstep_last_logged = self.state.global_step
            *_, start_time = args
            # sentence-transformers gathers a loss's parts through this method. They are global too.
            with replaced(self, _nested_gather=partial(tree_map_only, torch.Tensor, torch.clone)):
                self.log(logs, start_time)
        super()._maybe_log_save_evaluate(tr_loss, grad_norm, *args, **kwargs)

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        if (restart := self._restart) is not None and not restart.next_output():
            self._pass_over_checkpoint(trial)
        else:
            super()._save_checkpoint(model, trial)
        if restart is not None:
            restart.output_done()

    def _pass_over_checkpoint(self, trial: Any) -> None:
        """All that the other ranks do in Trainer's `_save_checkpoint`."""
        if self.state.best_global_step and self.args.save_strategy != "no":
            dist.barrier()
            best = os.path.join(self._get_output_dir(trial), f"checkpoint-{self.state.best_global_step}")
            if os.path.exists(best):
                self.state.best_model_checkpoint = best

    def _save_rng_state(self, output_dir: str) -> None:
        if self._run is None:
            return super()._save_rng_state(output_dir)
        # The saving rank writes every rank's file. A late rank that wrote into an old checkpoint would make
        # that look like the newest, and Trainer would delete a newer one.
        if not self.args.should_save:
            return
        own = self.args.process_index
        for rank in set(range(self.args.world_size)) - {own}:
            with self._run.framework.generators_of(rank):
                super()._save_rng_state(output_dir)
            Path(output_dir, f"rng_state_{own}.pth").replace(Path(output_dir, f"rng_state_{rank}.pth"))
        super()._save_rng_state(output_dir)


@contextlib.contextmanager
def _at_end(stock: Any, is_last: bool) -> Iterator[None]:
    """Tell Accelerate of the last step, in which `gather_for_metrics` leaves out the padding."""
    if not (is_last and hasattr(stock, "end_of_dataloader")):
        yield
        return
    stock.begin()
    stock.end_of_dataloader = True
    try:
        yield
    finally:
        stock.end()

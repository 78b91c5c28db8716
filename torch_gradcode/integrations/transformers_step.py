"""One of Trainer's steps as passes, with the loss and the counts that Trainer would gather from all ranks."""

import math
from typing import Any, NamedTuple

import torch

from ..training.loader import CodedLoader, Step
from .attributes import replaced
from .progress import add_to_totals, current_pass, take_totals
from .transformers_logs import LocalLogs

_LOSS = "Trainer's loss"
_IGNORED_LABEL = -100


class StepTotals(NamedTuple):
    #: NaN if the batch had nothing to learn from.
    loss: float
    operations: float
    tokens: int


class _Watched(torch.Tensor):
    """A count that notes whether anything is computed from it."""

    used = False

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", "") in ("__get__", "to", "record_stream"):
            return super().__torch_function__(function, types, args, kwargs)
        cls.used = True
        result = super().__torch_function__(function, types, args, kwargs)
        return result.as_subclass(torch.Tensor) if isinstance(result, cls) else result


class Passes:
    """Each pass is to Trainer a step without accumulation. The state weighs and adds them."""

    def __init__(self, trainer: Any, loader: CodedLoader, whole: bool, local_gathers: bool) -> None:
        self._trainer, self._loader, self._state = trainer, loader, trainer.gradcode
        self._whole, self._local_gathers = whole, local_gathers
        #: Whether the loss divides by the count of labels that it is given. None until a pass has shown.
        self._divides: bool | None = True if trainer.args.torch_compile else None
        #: Of the pass in hand: Trainer's count of its labels, and its amounts for the log.
        self._items: Any = None
        self._amounts: dict[str, Any] = {}

    def run(self, model: torch.nn.Module, step: Step) -> StepTotals:
        trainer, logs = self._trainer, LocalLogs(self._trainer, self._local_gathers)
        backward = trainer.accelerator.backward

        def weigh_and_backward(loss: torch.Tensor, **options: Any) -> None:
            loss = loss * self._weigh_as_trainer() if self._whole else loss
            contents = current_pass(self._loader).contents
            add_to_totals(self._loader, {**self._amounts, **logs.amounts(contents.turn, contents.rows)})
            self._state.record(**{_LOSS: loss})
            backward(loss, **options)

        trainer.current_gradient_accumulation_steps = 1
        with (
            replaced(trainer.args, average_tokens_across_devices=self._whole and self._averages),
            replaced(trainer.accelerator, backward=weigh_and_backward, **logs.replacements()),
        ):
            for number, batch in enumerate(step):
                if number:
                    trainer.control = trainer.callback_handler.on_substep_end(
                        trainer.args, trainer.state, trainer.control
                    )
                inputs, items = self._prepare(batch)
                logs.begin_pass()
                trainer.training_step(model, inputs, items)
        totals = take_totals(self._loader)
        logs.end_step(totals)
        loss = self._state.last_step.metrics.pop(_LOSS, math.nan)
        return StepTotals(loss, totals.get("operations", 0.0), round(totals.get("tokens", 0)))

    @property
    def _averages(self) -> bool:
        return bool(self._trainer.args.average_tokens_across_devices)

    def _prepare(self, batch: Any) -> tuple[Any, Any]:
        """The inputs, and the count of labels to give with them."""
        trainer = self._trainer
        with (
            replaced(trainer.args, average_tokens_across_devices=False),
            replaced(trainer.accelerator, gather=lambda own: own),
            replaced(trainer.state, num_input_tokens_seen=0),
        ):
            (inputs,), self._items = trainer.get_batch_samples(iter([batch]), 1, trainer.args.device)
            trainer._track_num_input_tokens(inputs)
            tokens = int(trainer.state.num_input_tokens_seen)
        self._amounts = {"operations": trainer.floating_point_ops(inputs), "tokens": tokens}
        if not self._whole:
            if (count := _loss_count(trainer, inputs, self._items)) is not None:
                self._state.weigh(count)
            return inputs, self._items
        if self._items is None:
            return inputs, None
        # As if every rank's batch had as many. Weighing the pass then makes up for the difference.
        items = self._items * (trainer.args.world_size if self._averages else 1)
        if self._divides is None and isinstance(items, torch.Tensor):
            items, _Watched.used = items.as_subclass(_Watched), False
        return inputs, items

    def _weigh_as_trainer(self) -> float:
        """Gives what the loss must still be multiplied by, for the passes' mean to be Trainer's gradient."""
        trainer, counted = self._trainer, self._items is not None
        turns = -(-current_pass(self._loader).batch_size // trainer.args.world_size)
        if counted and self._divides is None:
            self._divides = _Watched.used or not isinstance(self._items, torch.Tensor)
        divides = counted and bool(self._divides)
        if divides and (self._averages or turns > 1):
            self._state.weigh(self._items)
        if (sums := getattr(trainer, "loss_is_scaled_for_ga", None)) is None:
            sums = (trainer.model_accepts_loss_kwargs and counted) or trainer.compute_loss_func is not None
        # Trainer divides by the number of a rank's batches, unless it expects the count to do that.
        return float(turns ** (int(sums) - int(divides)))


def _loss_count(trainer: Any, inputs: Any, items: torch.Tensor | int | None) -> torch.Tensor | int | None:
    """How many tokens the loss is a mean over. None for a mean over samples."""
    if trainer.compute_loss_func is None and hasattr(
        getattr(trainer.model, "config", None), "ctc_loss_reduction"
    ):
        return None
    if items is not None:
        return items
    # Trainer counts only for models that take the count. The others average over their labels too.
    labels = inputs.get("labels")
    if not isinstance(labels, torch.Tensor) or labels.is_floating_point():
        return None
    return (labels[..., 1:] if trainer._loss_shifts_labels else labels).ne(_IGNORED_LABEL).sum()

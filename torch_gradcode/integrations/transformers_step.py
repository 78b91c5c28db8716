"""One of Trainer's steps as passes, with the loss and the counts that Trainer would gather from all ranks."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from ..training.loader import CodedLoader, Step
from .progress import add_to_totals, take_totals

_LOSS = "Trainer's loss"
_IGNORED_LABEL = -100


class StepTotals(NamedTuple):
    #: NaN if the batch had nothing to learn from.
    loss: float
    operations: float
    tokens: int


def run_passes(trainer: Any, model: torch.nn.Module, loader: CodedLoader, step: Step) -> StepTotals:
    """Each pass is to Trainer a whole batch in one process. The state weighs and adds them."""
    state, backward = trainer.gradcode, trainer.accelerator.backward

    def record_and_backward(loss: torch.Tensor, **options: Any) -> None:
        state.record(**{_LOSS: loss})
        backward(loss, **options)

    trainer.current_gradient_accumulation_steps = 1
    with (
        _replaced(trainer.args, "average_tokens_across_devices", False),
        _replaced(trainer.accelerator, "backward", record_and_backward),
    ):
        for number, batch in enumerate(step):
            if number:
                trainer.control = trainer.callback_handler.on_substep_end(
                    trainer.args, trainer.state, trainer.control
                )
            (inputs,), items = trainer.get_batch_samples(iter([batch]), 1, trainer.args.device)
            if (count := _loss_count(trainer, inputs, items)) is not None:
                state.weigh(count)
            counts = {
                "operations": trainer.floating_point_ops(inputs),
                "tokens": _input_tokens(trainer, inputs),
            }
            add_to_totals(loader, counts)
            trainer.training_step(model, inputs, items)
    totals = take_totals(loader)
    loss = state.last_step.metrics.pop(_LOSS, math.nan)
    return StepTotals(loss, totals.get("operations", 0.0), round(totals.get("tokens", 0)))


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


def _input_tokens(trainer: Any, inputs: Any) -> int:
    """Trainer's own count, for this pass alone."""
    with (
        _replaced(trainer.accelerator, "gather", lambda own: own),
        _replaced(trainer.state, "num_input_tokens_seen", 0),
    ):
        trainer._track_num_input_tokens(inputs)
        return int(trainer.state.num_input_tokens_seen)


@contextlib.contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)

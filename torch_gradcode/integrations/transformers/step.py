"""One of Trainer's steps as passes, with the loss and the counts that Trainer would gather from all ranks.

To Trainer, each pass is one of the batches that it accumulates. Trainer needs all ranks for only one thing:
`num_items_in_batch`, its count of the step's labels. So a step runs in one of two ways:

| The step | The count |
|---|---|
| Waits for every rank anyway: the first, and all once batches stay at home | Is Trainer's own, gathered |
| Any other | Is as if every batch had as many as the pass's. Weighing the pass makes up for the difference |

The second is right only if the whole loss divides by the count, or none of it. Each pass checks that.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import torch

from ...training.framework import Batches, Framework
from ...training.loader import Step
from ..attributes import count_stamps
from ..patching import replaced
from .logs import IGNORED_LABEL, PassLogs

_LOSS = "Trainer's loss"
_ROUNDING = 1e-5  # The relative error of a loss in fp32, with room for sums of many terms.
_PARTLY_DIVIDED = "The loss depends on num_items_in_batch, but not just by dividing all of its terms by it"
_OWN_COUNT = "With average_tokens_across_devices=False, a batch's weight depends on its rank's other batches"


class StepTotals(NamedTuple):
    #: NaN if the batch had nothing to learn from.
    loss: float
    operations: float
    tokens: int


class _Watched(torch.Tensor):
    """A count that notes whether anything is computed from it. Moving it to a device is no use of it."""

    used = False

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", "") in ("__get__", "to", "record_stream", "untyped_storage"):
            return super().__torch_function__(function, types, args, kwargs)
        cls.used = True
        result = super().__torch_function__(function, types, args, kwargs)
        return result.as_subclass(torch.Tensor) if isinstance(result, cls) else result


class _Count:
    """A pass's count of labels. Its gradient shows how the loss depends on it."""

    def __init__(self, items: Any) -> None:
        self._leaf = torch.as_tensor(items).detach().to(torch.float32, copy=True).requires_grad_()
        #: The pass's losses, each times the factor of its backward, such as a GradScaler's.
        self._losses: list[torch.Tensor] = []
        self._tolerance = _ROUNDING

    def given(self, watched: bool) -> torch.Tensor:
        """The tensor that the loss gets as `num_items_in_batch`."""
        _Watched.used = False
        return self._leaf.clone().as_subclass(_Watched) if watched else self._leaf.clone()

    def before_backward(self, loss: torch.Tensor) -> None:
        value, self._tolerance = loss.detach().float(), max(_ROUNDING, 4 * torch.finfo(loss.dtype).eps)
        if loss.requires_grad:
            loss.register_hook(lambda factor: self._losses.append(factor * value))

    def divides_all(self) -> bool:
        """Whether the whole loss is some sum divided by the count.

        If it is, then loss = -count * dloss/dcount. A pass that overflowed is no evidence against that.
        """
        if self._leaf.grad is None or not self._losses:
            return False
        loss = torch.stack(self._losses).sum()
        rest = loss + (self._leaf.detach() * self._leaf.grad).sum().to(loss.device)
        return not bool(rest.isfinite() & (rest.abs() > self._tolerance * loss.abs()))


class StepRunner:
    """A step is `load`ed, and then `run`."""

    def __init__(
        self, trainer: Any, framework: Framework, batches: Batches, whole: bool, local_gathers: bool
    ) -> None:
        self._trainer, self._framework, self._batches = trainer, framework, batches
        self._state = framework.state
        self._whole, self._logs = whole, PassLogs(trainer, local_gathers, framework.say_once)
        #: The trainer's attributes that each pass changes.
        self.counters = framework.watch(
            type(trainer).__name__, partial(count_stamps, trainer, numbers=True, lists=not local_gathers)
        )
        #: Whether the loss has used the count. A compiled loss cannot be watched, and is taken to use it.
        self._divides = bool(trainer.args.torch_compile)
        #: For the step in hand: how many batches each rank accumulates, and whether it gathers its count.
        self.turns, self._gathers = 1, False
        #: This rank's batches of a step that gathers its count.
        self._own: list[Any] = []

    def load(self, step: Step) -> None:
        """Trainer loads all of a step's batches before its first pass, which decides their random numbers."""
        trainer, policy = self._trainer, self._framework.policy
        is_first = policy.strict and trainer.state.global_step == trainer._initial_global_step
        self._gathers = self._whole and policy.on_demand and (is_first or self._stays_home)
        own = self._framework.own_batches(step, needed=self._gathers)
        self.turns = self._batches.turns(step.index) if self._batches.moves or own is None else len(own)
        self._own = own if own and self._gathers else []

    def run(self, model: torch.nn.Module, step: Step) -> StepTotals:
        trainer, framework, logs = self._trainer, self._framework, self._logs
        own, items = self._gather_count() if self._gathers else ({}, None)
        # Trainer must not divide the loss of a pass that is cut anew, since the step loop weighs it.
        turns = trainer.current_gradient_accumulation_steps = self.turns if self._whole else 1
        with replaced(trainer.args, average_tokens_across_devices=self._whole and self._averages):
            for number, batch in enumerate(step):
                if number:
                    trainer.control = trainer.callback_handler.on_substep_end(
                        trainer.args, trainer.state, trainer.control
                    )
                contents = framework.contents
                trainer.accelerator.gradient_state._set_sync_gradients(contents.turn == turns - 1)
                inputs, count = (own.pop(id(batch), batch), items) if self._gathers else self._prepare(batch)
                with logs.around_pass(contents.turn, contents.rows) as amounts:
                    loss = self._train(model, inputs, count)
                self._state.record(**{_LOSS: loss})
                framework.add_to_totals(self._sizes(inputs) | amounts)
        trainer.accelerator.gradient_state._set_sync_gradients(True)
        factor = framework.sum_over_turns() if self._whole else 1
        totals = framework.take_totals()
        logs.end_step(totals)
        loss = factor * framework.take_mean(_LOSS, math.nan)
        return StepTotals(loss, totals.get("operations", 0.0), round(totals.get("tokens", 0)))

    @property
    def _averages(self) -> bool:
        return bool(self._trainer.args.average_tokens_across_devices)

    @property
    def _stays_home(self) -> bool:
        return self._framework.stays_home or not self._batches.moves

    def _gather_count(self) -> tuple[dict[int, Any], Any]:
        """The inputs for this rank's own batches, by the batches' ids, and the count of all ranks' labels."""
        batches, self._own = self._own, []
        inputs, items = self._trainer.get_batch_samples(
            iter(batches), len(batches), self._trainer.args.device
        )
        return dict(zip(map(id, batches), inputs, strict=True)), items

    def _prepare(self, batch: Any) -> tuple[Any, Any]:
        """The inputs, and the count of their own labels."""
        trainer = self._trainer
        with replaced(trainer.args, average_tokens_across_devices=False):
            (inputs,), items = trainer.get_batch_samples(iter([batch]), 1, trainer.args.device)
        return inputs, items

    def _sizes(self, inputs: Any) -> dict[str, Any]:
        """The pass's operations and tokens as Trainer counts them, but without its gather."""
        trainer = self._trainer
        with (
            replaced(trainer.accelerator, gather=lambda own: own),
            replaced(trainer.state, num_input_tokens_seen=0),
        ):
            trainer._track_num_input_tokens(inputs)
            tokens = int(trainer.state.num_input_tokens_seen)
        return {"operations": trainer.floating_point_ops(inputs), "tokens": tokens}

    def _train(self, model: torch.nn.Module, inputs: Any, items: Any) -> Any:
        """Run `training_step`, and return its loss. `items` is Trainer's count of labels, or None."""
        trainer, framework = self._trainer, self._framework
        if not self._whole and (things := _loss_count(trainer, inputs, items)) is not None:
            self._state.weigh(things)
        if not self._whole or items is None or (self._gathers and self._stays_home):
            return trainer.training_step(model, inputs, items)
        batches = 1 if self._gathers else self.turns * (framework.policy.world_size if self._averages else 1)
        count, backward = _Count(items * batches), trainer.accelerator.backward

        def weigh_and_backward(loss: torch.Tensor, **options: Any) -> None:
            self._divides |= _Watched.used
            if self._divides and batches > 1:
                self._state.weigh(items)
            count.before_backward(loss)
            backward(loss, **options)

        with replaced(trainer.accelerator, backward=weigh_and_backward):
            loss = trainer.training_step(model, inputs, count.given(watched=not self._divides))
        self._divides |= _Watched.used
        if self._divides and not self._averages and self.turns > 1:
            framework.stay_home(_OWN_COUNT)
        elif self._divides and self._averages and not count.divides_all():
            framework.stay_home(_PARTLY_DIVIDED)
        return loss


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
    return (labels[..., 1:] if _shifts_labels(trainer.model) else labels).ne(IGNORED_LABEL).sum()


def _shifts_labels(model: Any) -> bool:
    """Whether its loss predicts each next token, so that the first label does not count."""
    from transformers.loss.loss_utils import LOSS_MAPPING, ForCausalLMLoss

    is_causal = LOSS_MAPPING.get(getattr(model, "loss_type", "")) is ForCausalLMLoss
    return is_causal and not model.config.is_encoder_decoder

"""The metrics that Trainer's subclasses add up within a pass. They travel with the gradient.

TRL gathers from all ranks in every pass, only to log. That would make every rank wait for the slowest. So a
gather returns the pass's own values within the methods that `_TRL` names, and everywhere if the script
promises `local_gathers`. Each pass's metric is then weighed by the number of things that it is a mean over:

| The metric comes from | It is a mean over |
|---|---|
| One of those methods of TRL | What `_TRL` says. A metric that is not listed there is left out of the log |
| The script, with `local_gathers` | The pass's samples |
| The script, without | Whatever it likes. It stays in the trainer's list, which keeps every batch at home |
"""

import contextlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch

from ...torch_internals.tensors import tree_map_only
from ..patching import replaced

#: The attributes in which TRL and sentence-transformers add up their logs.
KEPT_FOR_LOGS = ("_metrics", "_total_train_tokens", "accum_loss_components")
IGNORED_LABEL = -100
_GATHERS = ("gather", "gather_for_metrics")
_TOKENS = "num_tokens"
_LEFT_OUT = (
    "The log leaves out {name}: this version of TRL has added it, and torch_gradcode does not know what it "
    "is a mean over. Evaluations still report it. Upgrade torch_gradcode to get it back."
)


def _sft_counts(inputs: Mapping[str, Any], outputs: Any) -> dict[str, Any]:
    if (predicted := getattr(outputs, "label_mask", None)) is None:
        labels = inputs["shift_labels"] if "shift_labels" in inputs else inputs["labels"][..., 1:]
        predicted = labels != IGNORED_LABEL
    return {**dict.fromkeys(("entropy", "mean_token_accuracy"), predicted.sum()), "aux_loss": 1}


def _dpo_counts(inputs: Mapping[str, Any], _: Any) -> dict[str, Any]:
    chosen, rejected = inputs["completion_mask"][..., 1:].chunk(2)
    per_pair = ("rewards/chosen", "rewards/rejected", "rewards/accuracies", "rewards/margins")
    return {
        **dict.fromkeys((*per_pair, "logps/chosen", "logps/rejected"), len(chosen)),
        **dict.fromkeys(("logits/chosen", "mean_token_accuracy"), chosen.sum()),
        "logits/rejected": rejected.sum(),
        "entropy": chosen.sum() + rejected.sum(),
        "aux_loss": 1,
    }


#: By a trainer's module: the method whose gathers serve only the log, and each metric's denominator.
_TRL = {
    "trl.trainer.sft_trainer": ("compute_loss", _sft_counts),
    "trl.trainer.dpo_trainer": ("_compute_loss", _dpo_counts),
}


class PassLogs:
    def __init__(self, trainer: Any, local_gathers: bool, warn: Callable[[str], None]) -> None:
        self._trainer, self._local_gathers, self._warn = trainer, local_gathers, warn
        #: The class of TRL that the trainer derives from, if `_TRL` knows it.
        self._trl = next(
            (
                kind
                for kind in type(trainer).__mro__
                if kind.__module__ in _TRL and _TRL[kind.__module__][0] in vars(kind)
            ),
            None,
        )
        #: Whether each of the nested calls in progress gathers locally. The innermost decides.
        self._is_local = [local_gathers]
        #: The denominators of the metrics that TRL has logged in this pass. None for an unknown metric.
        self._counts: dict[str, Any] = {}

    @contextlib.contextmanager
    def around_pass(self, turn: int, rows: int) -> Iterator[dict[str, Any]]:
        """Takes the pass's metrics out of the trainer, and puts them in the dict as amounts to sum."""
        amounts: dict[str, Any] = {}
        accelerator = self._trainer.accelerator
        gathers = {name: partial(self._gather, getattr(accelerator, name)) for name in _GATHERS}
        with (
            replaced(accelerator, **gathers),
            self._loss_parts(amounts),
            self._trl_metrics(amounts, turn, rows),
        ):
            yield amounts

    def end_step(self, totals: Mapping[str, float]) -> None:
        """Leave in the trainer what it would hold had it gathered from all ranks."""
        trainer = self._trainer
        for key, total in totals.items():
            match json.loads(key) if key.startswith("[") else None:
                case ["part", name]:
                    parts = trainer.accum_loss_components["train"]
                    mean = torch.tensor(total / trainer.args.world_size, device=trainer.args.device)
                    parts[name] = parts.get(name, 0) + mean
                case ["sum", name, turn]:
                    # TRL logs the mean over the turns of an accumulation, and 0 for a mean over nothing.
                    count = totals[_key("count", name, turn)]
                    trainer._metrics["train"][name].append(total / count if count else 0.0)
        if self._trl is not None:
            trainer._total_train_tokens += round(totals.get(_key(_TOKENS), 0))
            trainer._metrics["train"][_TOKENS] = [trainer._total_train_tokens]

    @contextlib.contextmanager
    def _loss_parts(self, amounts: dict[str, Any]) -> Iterator[None]:
        """sentence-transformers adds up each part of a loss for the log. This takes the pass's own parts."""
        parts = getattr(self._trainer, "accum_loss_components", {}).get("train", {})
        earlier = parts.copy()
        parts.clear()
        yield
        amounts.update({_key("part", name): value for name, value in parts.items()})
        parts.clear()
        parts.update(earlier)

    @contextlib.contextmanager
    def _trl_metrics(self, amounts: dict[str, Any], turn: int, rows: int) -> Iterator[None]:
        """Have TRL log into an empty dict, and turn what it logs there into sums and counts."""
        if self._trl is None:
            yield
            return
        trainer, (method, counts) = self._trainer, _TRL[self._trl.__module__]
        original = vars(self._trl)[method]
        earlier, tokens = trainer._metrics["train"], trainer._total_train_tokens
        logged = trainer._metrics["train"] = defaultdict[str, list[float]](list)
        self._counts = {}
        with replaced(
            self._trl, **{method: lambda *args, **named: self._call_trl(original, counts, *args, **named)}
        ):
            yield
        amounts[_key(_TOKENS)] = trainer._total_train_tokens - tokens
        trainer._metrics["train"], trainer._total_train_tokens = earlier, tokens
        logged.pop(_TOKENS, None)
        for name, values in logged.items():
            if name not in self._counts and not self._local_gathers:
                earlier[name] += values
            elif (count := self._counts.get(name, rows)) is None:
                self._warn(_LEFT_OUT.format(name=name))
            else:
                amounts[_key("sum", name, turn)] = sum(values) * count
                amounts[_key("count", name, turn)] = len(values) * count

    def _call_trl(
        self, method: Any, counts: Any, trainer: Any, model: Any, inputs: Any, *args: Any, **named: Any
    ) -> Any:
        """Run TRL's method with local gathers, and note the denominators of what it logs.

        The model and `compute_loss_func` are the script's code, whose gathers may serve the loss.
        """
        logged, loss_function, outputs = trainer._metrics["train"], trainer.compute_loss_func, None

        def before_forward(*_: Any) -> None:
            self._is_local.append(self._local_gathers)

        def after_forward(_: Any, __: Any, result: Any) -> None:
            nonlocal outputs
            outputs = result
            self._is_local.pop()

        before = {name: len(values) for name, values in logged.items()}
        with (
            self._gathering(local=True),
            model.register_forward_pre_hook(before_forward),
            model.register_forward_hook(after_forward, always_call=True),
            replaced(
                trainer,
                compute_loss_func=loss_function and self._gathering(self._local_gathers)(loss_function),
            ),
        ):
            result = method(trainer, model, inputs, *args, **named)
        known = counts(inputs, outputs)
        self._counts |= {name: known.get(name) for name in logged if len(logged[name]) != before.get(name)}
        return result

    @contextlib.contextmanager
    def _gathering(self, local: bool) -> Iterator[None]:
        self._is_local.append(local)
        try:
            yield
        finally:
            self._is_local.pop()

    def _gather(self, real: Callable[..., Any], values: Any, *args: Any, **named: Any) -> Any:
        if not self._is_local[-1]:
            return real(values, *args, **named)
        return tree_map_only(torch.Tensor, lambda tensor: torch.atleast_1d(tensor.detach().clone()), values)


def _key(*parts: object) -> str:
    """The name under which an amount travels. `end_step` parses it."""
    return json.dumps(parts)

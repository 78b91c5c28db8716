"""What Trainer's subclasses gather within a pass only to log it. It travels with the gradient instead."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from ..torch_internals.tensors import tree_map_only

#: Modules whose gathers within a pass are known to serve only the log.
_TRL = ("trl.trainer.sft_trainer", "trl.trainer.dpo_trainer")
_GATHERS = ("gather", "gather_for_metrics")
_TOKENS = "num_tokens"
#: The attributes in which TRL and sentence-transformers add up their logs.
KEPT_FOR_LOGS = ("_metrics", "_total_train_tokens", "accum_loss_components")


class LocalLogs:
    """For one step. `local` is the script's promise that all its gathers serve only the log."""

    def __init__(self, trainer: Any, local: bool) -> None:
        self._trainer, self._local = trainer, local
        is_trl = any(kind.__module__ in _TRL for kind in type(trainer).__mro__)
        #: TRL's lists of values to log, and sentence-transformers' sums of a loss's parts.
        self._lists: dict[str, list[float]] | None = trainer._metrics["train"] if is_trl else None
        self._parts: dict[str, Any] | None = getattr(trainer, "accum_loss_components", {}).get("train")
        self._kept = [(store, store.copy()) for store in (self._lists, self._parts) if store is not None]
        self._tokens: int = getattr(trainer, "_total_train_tokens", 0)
        #: The numbers that were gathered since the last metric, and each metric's own.
        self._numbers: list[torch.Tensor] = []
        self._sources: dict[str, list[torch.Tensor]] = {}

    def replacements(self) -> dict[str, Callable[..., Any]]:
        """For the accelerator's methods."""
        accelerator, needed = self._trainer.accelerator, self._local or self._lists is not None
        return {name: partial(self._gather, getattr(accelerator, name)) for name in _GATHERS if needed}

    def begin_pass(self) -> None:
        for store, _ in self._kept:
            store.clear()
        self._numbers, self._sources = [], {}
        if self._lists is not None:
            self._trainer._total_train_tokens = 0

    def amounts(self, turn: int, rows: int) -> dict[str, Any]:
        """To be summed over the batch. Trainer logs the mean over a step's turns of each turn's value."""
        amounts = {json.dumps(["part", name]): value for name, value in (self._parts or {}).items()}
        self._assign_numbers()
        for name, values in (self._lists or {}).items():
            if name == _TOKENS:
                amounts[json.dumps([_TOKENS])] = values[-1]
            elif values:
                weight = _denominator(values[-1], self._sources[name]) or rows
                amounts[json.dumps(["sum", name, turn])] = values[-1] * weight
                amounts[json.dumps(["weight", name, turn])] = weight
        return amounts

    def end_step(self, totals: dict[str, float]) -> None:
        """Leave what the trainer would hold had it gathered from all ranks."""
        for store, before in self._kept:
            store.clear()
            store.update(before)
        for key, total in totals.items():
            kind, *names = json.loads(key) if key.startswith("[") else ("",)
            if kind == "part" and self._parts is not None:
                own = torch.tensor(total / self._trainer.args.world_size, device=self._trainer.args.device)
                self._parts[names[0]] = self._parts.get(names[0], 0) + own
            elif kind == "sum" and self._lists is not None:
                self._lists[names[0]].append(total / totals[json.dumps(["weight", *names])])
        if self._lists is not None:
            self._trainer._total_train_tokens = self._tokens + round(totals.get(json.dumps([_TOKENS]), 0))
            self._lists[_TOKENS] = [self._trainer._total_train_tokens]

    def _gather(self, real: Callable[..., Any], values: Any, *args: Any, **kwargs: Any) -> Any:
        # A subclass of TRL's trainers may well gather for its loss.
        if not self._local and sys._getframe(1).f_globals["__name__"] not in _TRL:
            return real(values, *args, **kwargs)
        self._assign_numbers()
        if isinstance(values, torch.Tensor) and not values.dim():
            self._numbers.append(values.detach())
        return tree_map_only(torch.Tensor, lambda tensor: torch.atleast_1d(tensor.detach().clone()), values)

    def _assign_numbers(self) -> None:
        if new := [name for name in self._lists or () if name not in self._sources]:
            self._sources |= dict.fromkeys(new, self._numbers)
            self._numbers = []


@contextlib.contextmanager
def without_gathering(trainer: Any) -> Iterator[None]:
    """sentence-transformers logs a loss's parts through this, if it exists. All ranks hold the same ones."""
    vars(trainer)["_nested_gather"] = partial(tree_map_only, torch.Tensor, torch.clone)
    try:
        yield
    finally:
        del vars(trainer)["_nested_gather"]


def _denominator(value: float, gathered: list[torch.Tensor]) -> float | None:
    """If `value` is the ratio of a gathered sum to a gathered count, that count."""
    numbers = [(at, each.item(), each.is_floating_point()) for at, each in enumerate(gathered)]
    fits = [
        (inexact, abs(at - other), count)
        for at, count, inexact in numbers
        for other, amount, _ in numbers
        if other != at and count > 0 and count % 1 == 0 and math.isclose(amount / count, value, rel_tol=1e-5)
    ]
    return min(fits)[2] if fits else None

"""`self.log` in `training_step`, where ranks run different passes, some of which do not count."""

import json
from typing import Any

import torch

from ...training.framework import Framework

_HOOK = "training_step"
_SHOWN = ("prog_bar", "logger", "on_step", "on_epoch")
_REDUCTIONS = {"mean": "mean", "avg": "mean", torch.mean: "mean", "sum": "sum", torch.sum: "sum"}


class StepLogs:
    """Holds means and sums back until their step is decided.

    Values for all ranks travel with the gradient, so that every rank logs the same without a collective.
    """

    def __init__(self, trainer: Any, framework: Framework, in_steps: bool) -> None:
        #: Whether values are held back in this epoch. None before the first.
        self._holds: bool | None = None
        self._trainer, self._framework = trainer, framework
        self._in_steps = in_steps
        self._results = trainer.fit_loop.epoch_loop._results
        self._log, self._results.log = self._results.log, self._hold
        #: What has been held back: values for all ranks, and values for this rank's own log.
        self._shared: list[tuple[str, torch.Tensor, int | None]] = []
        self._own: list[tuple[str, torch.Tensor, dict[str, Any]]] = []
        self._batches = 0
        self._forget_names()

    def remove(self) -> None:
        vars(self._results).pop("log", None)

    def begin_epoch(self, holds: bool) -> None:
        """`holds` is false while Lightning runs its own loop."""
        if self._holds not in (None, holds):
            self._forget_names()
        self._holds = holds

    def send(self) -> None:
        """Put the pass's values with its gradient. Call it between a `training_step` and its backward."""
        amounts: dict[str, Any] = {}
        for key, value, size in self._shared:
            size = self._framework.contents.rows if size is None else size
            amount = value * size if json.loads(key)[1] == "mean" else value
            amounts[key] = amounts.get(key, 0) + amount
            amounts[f"size{key}"] = amounts.get(f"size{key}", 0) + size
        self._shared = []
        if amounts:
            self._framework.add_to_totals(amounts)

    def flush(self) -> None:
        """Log what was held back. Call it after each of Lightning's batches."""
        for name, value, options in self._own:
            discarded = self._framework.state.discarded
            if discarded and _REDUCTIONS[options["reduce_fx"]] == "sum":
                value = torch.zeros_like(value)
            elif discarded:
                # A rank's own mean still needs a value if none of its batches count.
                options["batch_size"] = 0 if options["sync_dist"] else 1e-9
            self._log(_HOOK, name, value, **options)
        self._own = []
        self._batches += 1
        if self._in_steps or not self._trainer.fit_loop._should_accumulate():
            self._log_totals(self._framework.take_totals(), self._batches)
            self._batches = 0

    def _forget_names(self) -> None:
        """Lightning refuses a name that another loop has logged with other arguments."""
        for key in [key for key in self._results if key.startswith(f"{_HOOK}.")]:
            del self._results[key]

    def _log_totals(self, totals: dict[str, float], batches: int) -> None:
        for key, amount in totals.items():
            if size := totals.get(f"size{key}"):
                name, reduction, *shown = json.loads(key)
                value = amount / size if reduction == "mean" else amount * batches
                self._log(
                    *(_HOOK, name, torch.tensor(value, device=self._trainer.strategy.root_device)),
                    **dict(zip(_SHOWN, shown, strict=True)),
                    reduce_fx=reduction,
                    batch_size=size * batches,
                    sync_dist=True,  # Without a function to sync with, this only says that it is done.
                )

    @torch.compiler.disable
    def _hold(self, hook: str, name: str, value: Any, **options: Any) -> None:
        reduction = _REDUCTIONS.get(options.get("reduce_fx"))
        if not self._holds or hook != _HOOK or reduction is None or not isinstance(value, torch.Tensor):
            self._log(hook, name, value, **options)
        elif self._in_steps or self._is_for_all(options):
            key = json.dumps([name, reduction, *(bool(options[each]) for each in _SHOWN)])
            precise = value.detach().to(torch.promote_types(value.dtype, torch.float32))
            self._shared.append((key, precise, options["batch_size"]))
        else:
            self._own.append((name, value, options))

    def _is_for_all(self, options: dict[str, Any]) -> bool:
        # With manual optimization, the gradient may have left already.
        synced = options["sync_dist"] and options["sync_dist_group"] is None and not options["rank_zero_only"]
        return bool(synced and self._trainer.lightning_module.automatic_optimization)

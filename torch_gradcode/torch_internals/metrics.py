"""The private parts of torchmetrics. It is never imported here: a script that uses it has done that."""

import copy
from typing import Any

from torch import nn


def is_metric(module: nn.Module) -> bool:
    return any(kind.__module__ == "torchmetrics.metric" for kind in type(module).__mro__)


def read_states(metric: Any) -> dict[str, Any]:
    """Copies of all that `update` changes: tensors, lists of tensors, and the count of calls."""
    states = {**metric.metric_state, "_update_count": metric.update_count}
    return {name: copy.copy(v) if isinstance(v, list | int) else v.clone() for name, v in states.items()}


def write_state(metric: Any, name: str, value: Any) -> None:
    setattr(metric, name, value)
    metric._computed = None  # Otherwise `compute` would return its cached result.


def is_extreme(metric: Any, name: str) -> bool:
    """Whether that state is a maximum or a minimum."""
    return getattr(metric._reductions.get(name), "__name__", "") in ("dim_zero_max", "dim_zero_min")

"""The counts that passes keep in modules. No state dict has them, but a new process needs them."""

import contextlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch

from .effects import attributes

MAX_TENSOR_BYTES = 1 << 16


class Counts:
    def __init__(self, model: torch.nn.Module) -> None:
        self._model = model
        #: The dict or list that holds each count, and its key there, by the count's name.
        self._places: dict[str, tuple[Any, Any]] = {}
        #: The counts as the step in hand began.
        self._before: dict[str, Any] = {}

    def follow(self, names: Collection[str]) -> None:
        """Include these counts from now on. They are named as by `effects.attributes`."""
        if names:
            self._places |= {
                name: (held, key) for name, held, key in attributes(self._model) if name in names
            }

    def begin_step(self) -> None:
        self._before = self.read(before_step=False)

    def undo_step(self) -> None:
        self.write(self._before)

    def end_step(self) -> None:
        self._before = {}

    def read(self, before_step: bool) -> dict[str, Any]:
        values = {}
        for name, (held, key) in self._places.items():
            if type(value := _get(held, key)) in (int, float, bool):
                values[name] = value
            elif isinstance(value, np.number | np.ndarray) and value.nbytes <= MAX_TENSOR_BYTES:
                values[name] = value.copy()
            elif isinstance(value, torch.Tensor) and value.nbytes <= MAX_TENSOR_BYTES:
                values[name] = value.detach().clone()
        return values | self._before if before_step else values

    def write(self, values: Mapping[str, Any]) -> None:
        self.follow(values.keys() - self._places.keys())
        for name in values.keys() & self._places.keys():
            (held, key), value = self._places[name], values[name]
            if not (torch.is_tensor(own := _get(held, key)) and torch.is_tensor(value)):
                held[key] = value
            elif own.shape == value.shape:
                own.data.copy_(value)


def _get(held: Any, key: Any) -> Any:
    with contextlib.suppress(LookupError):
        return held[key]
    return None

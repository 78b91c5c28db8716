"""What training changes in callbacks and the like, most of which declare no state.

Only changes go to another rank: whatever stays as it was set up, such as a writer, is each rank's own.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from enum import Enum
from typing import Any

import torch

from ..torch_internals.tensors import tree_map_only, version
from ..training import snapshot

SMALL = 64  # Elements. Larger tensors are not copied in each step, and larger containers only shallowly.
DATA = 4096  # Elements. A container that begins with more is taken for a dataset, and left alone.
_CONTAINERS = (dict, list, set, tuple)
_DECLARED = "state_dict()"


class Attributes:
    def __init__(self, owner: Any, names: Callable[[str], bool], declares: bool = False) -> None:
        """Those that `names` accepts. If the owner `declares` a state dict, that too."""
        self.title = type(owner).__name__
        self._owner, self._names, self._declares = owner, names, declares
        self._data = {
            name
            for name, value in vars(owner).items()
            if isinstance(value, _CONTAINERS) and len(value) > DATA
        }
        self._first = {name: _stamp(value) for name, value in self._values().items()}
        self._modules = {name for name, value in vars(owner).items() if isinstance(value, torch.nn.Module)}

    def read(self) -> dict[str, Any]:
        values = {name: copied(value) for name, value in self._values().items()}
        return {**values, _DECLARED: copied(self._owner.state_dict())} if self._declares else values

    def changes(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Of what `read` gave."""
        return {
            name: value.state_dict()
            if name in self._modules and isinstance(value, torch.nn.Module)
            else value
            for name, value in values.items()
            if name not in self._first or _stamp(value) != self._first[name]
        }

    def write(self, changes: Mapping[str, Any]) -> None:
        for name, value in changes.items():
            if name in self._modules and isinstance(value, dict):
                getattr(self._owner, name).load_state_dict(value)
            elif name != _DECLARED:
                vars(self._owner)[name] = refilled(vars(self._owner).get(name), copied(value))
        if declared := changes.get(_DECLARED):
            self._owner.load_state_dict(copied(declared))

    def _values(self) -> dict[str, Any]:
        return {k: value for k, value in vars(self._owner).items() if self._names(k) and k not in self._data}


def copied(value: Any) -> Any:
    """Enough of a copy to outlast a step, and cheap enough to make in each."""
    if isinstance(value, torch.Tensor):
        return value.detach().clone() if value.numel() <= SMALL else value
    if not isinstance(value, dict | list | set):
        return value
    result: Any = copy.copy(value)
    if len(value) <= SMALL and not isinstance(value, set):
        for key in value if isinstance(value, dict) else range(len(value)):
            result[key] = copied(value[key])
    return result


def refilled(own: Any, value: Any) -> Any:
    """In place where it can: others may hold the container, and a snapshot knows no defaultdict or Enum."""
    if isinstance(own, dict) and isinstance(value, dict):
        value = {key: refilled(own.get(key), item) for key, item in value.items()}
        own.clear()
        own.update(value)
        return own
    if isinstance(own, list) and isinstance(value, list):
        own[:] = value
        return own
    return type(own)(value) if isinstance(own, Enum) else value


def packed(values: Mapping[str, Any]) -> dict[str, tuple[Any, bool] | None]:
    """Each value with whether it is on an accelerator. None if no snapshot can carry it."""

    def pack(value: Any) -> tuple[Any, bool] | None:
        tensors: list[torch.Tensor] = []
        try:
            snapshot.flatten(value, tensors)
        except TypeError:
            return None
        return value, not all(tensor.is_cpu for tensor in tensors)

    return {name: pack(value) for name, value in values.items()}


def unpacked(values: Mapping[str, tuple[Any, bool] | None], device: torch.device) -> dict[str, Any]:
    return {
        name: tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), each[0]) if each[1] else each[0]
        for name, each in values.items()
        if each is not None
    }


@contextmanager
def replaced(owner: Any, **values: Any) -> Iterator[None]:
    before = {name: getattr(owner, name) for name in values}
    for name, value in values.items():
        setattr(owner, name, value)
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(owner, name, value)


def _stamp(value: Any) -> object:
    """Equal for a value and its copy, until one of them changes."""
    if isinstance(value, torch.nn.Module):
        return [version(tensor) for tensor in (*value.parameters(), *value.buffers())]
    if isinstance(value, torch.Tensor):
        return value.tolist() if value.numel() <= SMALL else (id(value), version(value))
    if isinstance(value, _CONTAINERS):
        return [_stamp(item) for item in (value.items() if isinstance(value, dict) else value)]
    return value if isinstance(value, int | float | str) else id(value)

"""The state of a framework's callbacks and modules, which a restarted process needs.

Most of them declare no state. So an attribute counts as state once training has changed it. One that stays
as it was set up, such as a writer, is each rank's own and is never sent.
"""

import copy
from collections import deque
from collections.abc import Collection, Mapping
from enum import Enum
from typing import Any

import torch

from ..torch_internals.tensors import tree_map_only, version
from ..training.model import snapshot

SMALL = 64  # A quick copy shares a tensor with more elements, and the entries of a container with more.
DATA = 4096  # A container that has more entries when training begins is taken for a dataset, and left alone.
_WIDEST = 256  # A dict with more entries is taken for data, and not searched for counts.
_CONTAINERS = (dict, list, set, tuple)
_DECLARED = "state_dict()"


class Attributes:
    """Tells which attributes of one object have changed since this was made."""

    def __init__(
        self, owner: Any, model: torch.nn.Module, ignored: Collection[str] = (), declares: bool = False
    ) -> None:
        """If the owner `declares` a state dict, that counts as a further attribute."""
        self.title = type(owner).__name__
        self._owner, self._declares = owner, declares
        self._modules = {name for name, value in vars(owner).items() if isinstance(value, torch.nn.Module)}
        trained = set(model.parameters())  # The job's snapshot has these already.
        self._ignored = {
            *ignored,
            *(name for name in self._modules if trained.intersection(vars(owner)[name].parameters())),
            *(
                name
                for name, each in vars(owner).items()
                if isinstance(each, _CONTAINERS) and len(each) > DATA
            ),
        }
        #: The stamps of the attributes that have never changed.
        self._stamps = {
            name: _stamp(value) for name, value in vars(owner).items() if name not in self._ignored
        }

    def changes(self, whole: bool) -> dict[str, Any]:
        """A copy of each attribute that has ever changed. `whole` is as for `copied`."""
        changes = {_DECLARED: self._owner.state_dict()} if self._declares else {}
        for name, value in vars(self._owner).items():
            if name not in self._ignored and (
                name not in self._stamps or _stamp(value) != self._stamps[name]
            ):
                self._stamps.pop(name, None)
                is_module = name in self._modules and isinstance(value, torch.nn.Module)
                changes[name] = value.state_dict() if is_module else value
        return {name: copied(value, whole) for name, value in changes.items()}

    def write(self, changes: Mapping[str, Any]) -> None:
        for name, value in changes.items():
            self._stamps.pop(name, None)
            if name in self._modules and isinstance(value, dict):
                getattr(self._owner, name).load_state_dict(value)
            elif name != _DECLARED:
                vars(self._owner)[name] = refilled(vars(self._owner).get(name), copied(value, whole=True))
        if declared := changes.get(_DECLARED):
            self._owner.load_state_dict(copied(declared, whole=True))


def copied(value: Any, whole: bool = False) -> Any:
    """A copy that is cheap enough for every step, as it shares what is large.

    A `whole` copy also clones the large tensors that get updated in place, such as an average of the model.
    """
    if isinstance(value, torch.Tensor):
        is_updated = not value.is_inference() and version(value) > 0
        return value.detach().clone() if value.numel() <= SMALL or (whole and is_updated) else value
    if not isinstance(value, dict | list | set):
        return value
    result: Any = copy.copy(value)
    if len(value) <= (DATA if whole else SMALL) and not isinstance(value, set):
        for key in value if isinstance(value, dict) else range(len(value)):
            result[key] = copied(value[key], whole)
    return result


def refilled(own: Any, value: Any) -> Any:
    """Put `value` into the existing container `own`, and return that.

    Other objects may refer to the container, and a snapshot does not keep types such as defaultdict or Enum.
    """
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
    """Pair each value with whether it is on an accelerator. One that no snapshot can carry becomes None."""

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


def count_stamps(owner: object, numbers: bool, lists: bool) -> dict[str, object]:
    """Stamps that show whether a pass keeps a count in the owner's `numbers`, or adds to its `lists`."""

    def stamp(value: object, depth: int) -> object:
        if isinstance(value, list | deque) and lists:
            return len(value)
        if isinstance(value, dict) and depth and len(value) <= _WIDEST:
            return [inner for each in value.values() if (inner := stamp(each, depth - 1))] or None
        if isinstance(value, torch.Tensor) and numbers:
            return _stamp(value)
        return repr(value) if isinstance(value, int | float) and numbers else None

    return {name: stamp(value, depth=2) for name, value in vars(owner).items()}


def _stamp(value: Any) -> object:
    """Something that changes when the value does. Taking it never waits for a device."""
    if isinstance(value, torch.nn.Module):
        return _stamp([*value.parameters(), *value.buffers()])
    if isinstance(value, torch.Tensor):
        return id(value), value.is_inference() or version(value)
    if isinstance(value, _CONTAINERS):
        items = value.items() if isinstance(value, dict) else value
        return len(value) if len(value) > DATA else list(map(_stamp, items))
    return value if isinstance(value, int | float | str) else id(value)

"""All that training changes besides the model: what the script tracks, and what is tracked for it.

Objects that the script has not tracked are found by a guess: a search of the heap, for classes with the names
in `_KINDS` and for copies of the model. torch's hooks would show optimizers, but no scheduler or average, and
a new process that lacked one of those would save a wrong file.
"""

import dataclasses
import gc
import pickle
import re
import time
import weakref
from collections import Counter, deque
from collections.abc import Iterable, Mapping, MutableMapping
from itertools import compress
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from . import snapshot
from .layout import Layout

SMALL_BYTES = 1 << 20  # Of one object's tensors. A larger object must be the same on every rank.
SEARCH_SHARE = 0.02  # Of the time, the most that goes into looking for untracked objects between epochs.
_KINDS = re.compile("Optimizer|Scheduler|Scaler|Averaged|MovingAverage|EMA|Ema")


class Stateful(Protocol):
    def state_dict(self) -> Any: ...

    def load_state_dict(self, state_dict: Any, /) -> Any: ...


class Values:
    """A dict, a dataclass or a namespace of the script's, which is restored in place."""

    def __init__(self, owner: Any) -> None:
        self.owner = owner

    def state_dict(self) -> dict[Any, Any]:
        return _entries(self.owner)

    def load_state_dict(self, saved: dict[Any, Any], /) -> None:
        _refill(self.owner, saved)


def stateful(tracked: Any) -> Stateful:
    if hasattr(tracked, "state_dict") and hasattr(tracked, "load_state_dict"):
        return tracked
    if not _holds_values(tracked):
        raise TypeError(
            f"Cannot track a {type(tracked).__name__}: it needs state_dict and load_state_dict. Keep "
            "numbers and lists in a dict, a dataclass or a SimpleNamespace, and track that."
        )
    return Values(tracked)


def owner_of(tracked: object) -> Any:
    return tracked.owner if isinstance(tracked, Values) else tracked


def _holds_values(value: object) -> bool:
    is_instance = dataclasses.is_dataclass(value) and not isinstance(value, type)
    return is_instance or isinstance(value, MutableMapping | SimpleNamespace)


def _fields(owner: Any) -> dict[Any, Any]:
    if isinstance(owner, MutableMapping):
        return dict(owner)
    slots = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return {each.name: getattr(owner, each.name) for each in slots} | getattr(owner, "__dict__", {})


def _entries(owner: Any) -> dict[Any, Any]:
    return {
        key: _entries(value) if _holds_values(value) else list(value) if isinstance(value, deque) else value
        for key, value in _fields(owner).items()
    }


def _refill(owner: Any, saved: dict[Any, Any]) -> None:
    """Restore containers, tensors and arrays in place, as the script may have its own names for them."""
    own, is_mapping = _fields(owner), isinstance(owner, MutableMapping)
    for key in own.keys() - saved.keys():
        owner.pop(key) if is_mapping else object.__delattr__(owner, key)
    for key, value in saved.items():
        held = own.get(key)
        if _holds_values(held) and isinstance(value, dict):
            _refill(held, value)
        elif isinstance(held, list | deque) and isinstance(value, list):
            held.clear()
            held.extend(value)
        elif isinstance(held, set) and isinstance(value, set):
            held.clear()
            held.update(value)
        elif isinstance(held, torch.Tensor) and _is_like(held, value) and not held.is_inference():
            held.detach().copy_(value)
        elif isinstance(held, np.ndarray) and _is_like(held, value) and held.flags.writeable:
            held[...] = value
        else:
            # A snapshot's tensors are all in host memory.
            value = value.to(held.device) if torch.is_tensor(held) and torch.is_tensor(value) else value
            owner.__setitem__(key, value) if is_mapping else object.__setattr__(owner, key, value)


def _is_like(held: Any, value: Any) -> bool:
    return (held.shape, held.dtype) == (getattr(value, "shape", None), getattr(value, "dtype", None))


class Tracked:
    def __init__(self, layout: Layout, rejoins: bool) -> None:
        #: Whether this rank may skip steps once it is beyond the backlog.
        self.rejoins = rejoins
        #: What `state.track` was given.
        self.named: list[Stateful] = []
        #: Under the supervisor, what the script has not tracked, by the name of its class.
        self.found: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        #: The names of the objects that are copied before each step. Only these may differ by rank.
        self.small: set[str] = set()
        self._layout = layout
        #: The two kinds of `obstacle`: objects that cannot be told apart, and one that no snapshot can hold.
        self._ambiguous: str | None = None
        self._unfit: str | None = None
        #: What the search at the set-up's end has found.
        self._from_set_up: set[str] = set()
        #: When the next search is due, and how many objects the last one found.
        self._search_at, self._count = 0.0, 0

    @property
    def obstacle(self) -> str | None:
        """Why no snapshot could hold all of the training state."""
        return self._ambiguous or self._unfit

    @property
    def late(self) -> set[str]:
        """What was found although the set-up did not make it."""
        return set(self.found) - self._from_set_up

    @property
    def has_optimizer(self) -> bool:
        return any(hasattr(each, "param_groups") for each in self.found.values())

    def track(self, objects: list[Stateful]) -> None:
        self.named = objects

    def never_rejoin(self) -> None:
        self.rejoins = False

    def by_name(self) -> dict[str, Stateful]:
        """The script's own objects are named by their numbers, and the others by their classes."""
        return {str(at): each for at, each in enumerate(self.named)} | dict(sorted(self.found.items()))

    def title(self, name: str) -> str:
        return type(owner_of(self.named[int(name)])).__name__ if name.isdigit() else name

    def search(self, is_set_up: bool, at_once: bool = False) -> None:
        """Look for untracked objects, unless that has been done a moment ago and none has vanished since.

        Copies of the model are looked for only at the set-up's end, which is when `is_set_up` is true.
        """
        began = time.monotonic()
        if not (is_set_up or at_once or began > self._search_at or len(self.found) < self._count):
            return
        if _repeated(found := _find_untracked(self._layout, self.named, copies=is_set_up)):
            found.clear()
            gc.collect()  # The script may have dropped one of them.
            found = _find_untracked(self._layout, self.named, copies=is_set_up)
        twice = _repeated(found)
        self._ambiguous = f"the script has more than one untracked {twice[0]}. Track each" if twice else None
        owners = set(map(id, map(owner_of, self.named)))
        copies = [] if is_set_up else [each for each in self.found.items() if isinstance(each[1], nn.Module)]
        self.found = weakref.WeakValueDictionary(
            [each for each in copies + found if id(each[1]) not in owners]
        )
        self._from_set_up = set(self.found) if is_set_up else self._from_set_up
        self._search_at, self._count = began + (time.monotonic() - began) / SEARCH_SHARE, len(self.found)

    def check(self) -> dict[str, list[torch.Tensor]]:
        """Check that a snapshot can still hold each object, which may have grown. Gives their tensors."""
        self._unfit, tensors = None, dict[str, list[torch.Tensor]]()
        for name, each in self.by_name().items():
            try:
                snapshot.flatten(each.state_dict(), own := list[torch.Tensor](), self.title(name))
                tensors[name] = own
            except (TypeError, RuntimeError) as error:
                self._unfit = (
                    f"no snapshot can hold the script's {self.title(name)}: {str(error).rstrip('.')}"
                )
        return tensors

    def classify(self) -> dict[str, float]:
        """Settle which objects are `small`. Gives a sum over each large one, to compare between ranks."""
        self.small, sums, objects = set(), {}, self.by_name()
        for name, tensors in self.check().items():
            each = objects[name]
            if hasattr(each, "param_groups") or isinstance(each, LRScheduler | torch.amp.GradScaler):
                continue  # If these differed between ranks, the parameters' checksums would soon show it.
            if isinstance(each, nn.Module):
                # Only its parameters are summed, as its buffers may differ between ranks.
                tensors = list(map(self._layout.shard_of, each.parameters()))
            elif sum(tensor.nbytes for tensor in tensors) <= SMALL_BYTES:
                self.small.add(name)
                continue
            sums[name] = sum(tensor.detach().abs().sum(dtype=torch.float64).item() for tensor in tensors)
        return sums

    def small_states(self) -> dict[str, Any]:
        return {name: each.state_dict() for name, each in self.by_name().items() if name in self.small}

    def small_values(self) -> bytes:
        """`small_states`, pickled. An object that has ceased to be fit for that is left out."""
        try:
            return pickle.dumps(self.small_states())
        except (pickle.PicklingError, TypeError, AttributeError):
            self.classify()
            return pickle.dumps(self.small_states())

    def load_values(self, values: Mapping[str, Any]) -> None:
        for name, each in self.by_name().items():
            if name in values:
                each.load_state_dict(values[name])


def _find_untracked(layout: Layout, tracked: Iterable[object], copies: bool) -> list[tuple[str, Any]]:
    """Optimizers, schedulers, scalers and averages that belong to the model, each with a name for it.

    With `copies`, any module that has parameters of the model's shapes counts as an average.
    """
    objects, model, parameters = gc.get_objects(), layout.module, layout.all_parameters()
    # Sharded parameters have gathered copies, and a module that shows those is still the model.
    places = {id(each): at for own in (model.parameters(), parameters) for at, each in enumerate(own)}
    shapes = [each.shape for each in parameters]
    all_kinds = set(map(type, objects))
    kinds = set(filter(_is_named_kind, all_kinds))
    modules = {kind for kind in all_kinds - kinds if copies and issubclass(kind, nn.Module)}
    candidates = list(compress(objects, map((kinds | modules).__contains__, map(type, objects))))
    found = [each for each in candidates if type(each) in kinds and _belongs(each, places)]
    found += [each for each in candidates if type(each) in modules and _is_copy(each, shapes, places)]
    known = [*map(owner_of, tracked), model]
    covered = {id(each) for each in known} | {id(part) for each in (*known, *found) for part in _parts(each)}
    return [(_name(each, places), each) for each in found if id(each) not in covered]


def _repeated(found: list[tuple[str, Any]]) -> list[str]:
    return [name for name, count in Counter(name for name, _ in found).items() if count > 1]


def _is_named_kind(kind: type) -> bool:
    if issubclass(kind, type) or not any(_KINDS.search(each.__name__) for each in kind.__mro__):
        return False
    # Some classes answer for any attribute, or warn when they are asked for one.
    return {"state_dict", "load_state_dict"} <= {name for each in kind.__mro__ for name in vars(each)}


def _optimized(candidate: Any, places: dict[int, int]) -> list[int] | None:
    """The places of the model's parameters that it or its optimizer updates. None if it has no optimizer."""
    groups = getattr(getattr(candidate, "optimizer", candidate), "param_groups", None)
    return groups and [places[id(each)] for group in groups for each in group["params"] if id(each) in places]


def _belongs(candidate: Any, places: dict[int, int]) -> bool:
    """Whether it is state of this model's training. `places` has the model's parameters, by their ids."""
    if isinstance(candidate, nn.Module):
        return not any(id(each) in places for each in candidate.parameters())
    if isinstance(candidate, torch.amp.GradScaler):
        return candidate.is_enabled()
    return _optimized(candidate, places) != []


def _is_copy(module: nn.Module, shapes: list[torch.Size], places: dict[int, int]) -> bool:
    own = list(module.parameters()) if "_parameters" in vars(module) else []
    return [each.shape for each in own] == shapes and not any(
        id(each) in places or each.is_meta for each in own
    )


def _parts(whole: Any) -> list[object]:
    """The objects within `whole` that its state dict covers. A scheduler's leaves out its optimizer."""
    if isinstance(whole, nn.Module):
        return list[object](whole.modules())[1:]
    values = list(getattr(whole, "__dict__", {}).values())
    values += [item for each in values if isinstance(each, list) and len(each) < 100 for item in each]
    wraps_one = hasattr(whole, "param_groups")
    return [each for each in values if wraps_one or not isinstance(each, Optimizer)]


def _name(found: Any, places: dict[int, int]) -> str:
    """A name that is the same in every process. It tells apart optimizers of different parts of the model."""
    first = (_optimized(found, places) or [0])[0] if not isinstance(found, nn.Module) else 0
    return type(found).__name__ + (f" (from parameter {first} on)" if first else "")

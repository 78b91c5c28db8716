"""The step loop's contract: a pass is a function of its batch and the model.

Some scripts break it unawares. So a job's first passes are watched, and if they have any of these effects,
every batch stays with its own rank:

- A pass changes a parameter.
- A pass gives a gradient to a *local* parameter: one outside the model, or one that DDP is told to ignore.
- Each pass changes a number, a buffer, a tensor or an array that a module keeps. Running statistics follow
  DDP's rule for buffers instead, and torchmetrics are dealt with in `meters`.
- A pass's gradient depends on a tensor that an earlier pass computed from its batch.

A pass that calls a collective is noticed in `lockstep`, at any time.
"""

import contextlib
import zlib
from collections.abc import Callable, Iterator
from enum import IntEnum
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef

from ...torch_internals.dispatch import CAN_OBSERVE, Operators, Tensors
from ...torch_internals.metrics import is_metric
from ...torch_internals.tensors import Norm, own_buffers, tree_leaves, version
from .buffers import as_bytes
from .layout import Layout

WATCHED_PASSES = 2
MAX_ENTRIES = 1024  # A module's list or dict with more is taken for data, such as a vocabulary.
HASHED_BYTES = 1 << 24  # A larger tensor counts as changed if its version has.
_OUTSIDE = "a parameter of shape {shape} outside the wrapped model (move it into the model, or freeze it)"

#: For each attribute of an object, a value that differs once the attribute has changed.
Stamps = dict[str, object]


class Origin(IntEnum):
    """What a tensor was computed from."""

    CONSTANT = 0
    BATCH = 1
    EARLIER_PASS = 2


def _storages(tree: Any) -> list[StorageWeakRef]:
    """Unlike an address, none of these is ever given to another tensor."""
    found = []
    for leaf in tree_leaves(tree):
        with contextlib.suppress(AttributeError, RuntimeError):  # Only plain tensors have one.
            found.append(StorageWeakRef(leaf.untyped_storage()))
    return found


class Dataflow:
    """Follows one pass's operators, from its batch and from what the pass before it left."""

    def __init__(self, earlier: set[StorageWeakRef], batch: Any, ignored: set[StorageWeakRef]) -> None:
        #: What the pass has written to, and what it has read as it found it.
        self.written, self.found = set[StorageWeakRef](), set[StorageWeakRef]()
        self._ignored = ignored
        # The batch overrides what an earlier pass left, since a loader may fill the same memory again.
        self._origins = dict.fromkeys(earlier, Origin.EARLIER_PASS) | dict.fromkeys(
            _storages(batch), Origin.BATCH
        )
        #: The model's outputs that no observed operator has made.
        self._results = set[StorageWeakRef]()
        #: Each trainable tensor that was there before the pass, with its gradient's stamp when first read.
        self._trainable: dict[torch.Tensor, object] = {}

    def operator(self, read: Tensors, changed: Tensors, results: Tensors) -> None:
        sources, targets = set(_storages(read)), _storages(changed)
        origin = max((self._origins.get(each, Origin.CONSTANT) for each in sources), default=Origin.CONSTANT)
        for leaf in read:
            is_new = leaf.requires_grad and leaf.is_leaf and leaf not in self._trainable
            if is_new and self._origins.keys().isdisjoint(_storages(leaf)):
                self._trainable[leaf] = _gradient_stamp(leaf)
        # A result that shares an argument's memory is only a view of it. `item()` has no tensor as a result.
        fresh = [each for each in _storages(results) if each not in sources]
        self.found |= sources - self.written if fresh or targets or not results else set()
        for storage in {*targets, *fresh} - self._ignored:
            self.written.add(storage)
            self._origins[storage] = origin

    def forward(self, inputs: Any, outputs: Any) -> None:
        """Note the outputs of a model whose operators cannot be seen, such as a compiled one."""
        for storage in set(_storages(outputs)) - set(_storages(inputs)) - self.written - self._ignored:
            self._results.add(storage)

    def trained(self) -> list[torch.Tensor]:
        """The tensors that the pass has given a gradient, other than its batch and its own results."""
        return [leaf for leaf, stamp in self._trainable.items() if _gradient_stamp(leaf) != stamp]

    def takes_in_earlier(self, tree: Any) -> bool:
        return any(self._origins.get(each) is Origin.EARLIER_PASS for each in _storages(tree))

    def leftovers(self) -> set[StorageWeakRef]:
        """What the pass has computed from data, and the script still holds."""
        computed = {each for each in self.written if self._origins[each] is not Origin.CONSTANT}
        return {each for each in computed | self._results if not each.expired()}


class _Before(NamedTuple):
    """As a pass began: the modules' attributes by name, the parameters, and the framework's object."""

    values: dict[str, Any]
    stamps: dict[str, object]
    bit_sums: torch.Tensor
    addresses: list[int]
    owner_stamps: Stamps


class EffectWatch:
    def __init__(self, layout: Layout, report: Callable[[str, list[str]], None], passes: int) -> None:
        """`report` is given the cause and the attributes that each pass changes.

        The cause is "" after a first pass that has changed something, as only the second will show an effect.
        """
        self._layout, self._report, self._passes_left = layout, report, passes
        #: The attributes that the previous pass has changed, in the model and in the framework's object.
        self._changed, self._changed_in_owner = set[str](), set[str]()
        #: The tensors outside the model to which the previous pass has given a gradient.
        self._trained_outside: set[torch.Tensor] = set()
        #: What the previous pass has computed from its batch, and whether a forward has been given any of it.
        self._leftovers: set[StorageWeakRef] = set()
        self._carries = False
        #: For the pass in hand: its hooks, the state before it, and its operators' dataflow.
        self._hooks = contextlib.ExitStack()
        self._before: _Before | None = None
        self._flow: Dataflow | None = None
        #: The title and the stamps of a framework's object that is watched too, and what each pass changes.
        self._owner: tuple[str, Callable[[], Stamps]] = ("", dict)
        self._owner_counts: set[str] = set()
        #: Each parameter that this rank trains for itself, with the words that name it.
        self.local_parameters = _ignored_parameters(layout)

    def watch(self, title: str, stamps: Callable[[], Stamps]) -> set[str]:
        """Watch a framework's object too. The set is filled with the attributes that each pass changes."""
        self._owner = title, stamps
        return self._owner_counts

    @property
    def is_unknown(self) -> bool:
        """Whether no pass has been watched yet."""
        return self._passes_left == WATCHED_PASSES

    def begin_pass(self, batch: Any = None, model: nn.Module | None = None) -> None:
        """With a `batch` and its `model`, which the step loop gives, the dataflow is followed too."""
        if not self._passes_left or self._before is not None:
            return
        layout = self._layout
        values = {name: store[key] for name, store, key in attributes(layout.module)}
        stamps = {name: _stamp(each) for name, each in values.items()}
        addresses = [layout.shard_of(parameter).data_ptr() for parameter in layout.replicated]
        self._before = _Before(values, stamps, layout.bit_sums(), addresses, self._owner[1]())
        if model is None:
            return
        norms = [list(each.buffers()) for each in layout.module.modules() if isinstance(each, Norm)]
        self._flow = Dataflow(self._leftovers, batch, set(_storages(norms)))
        self._hooks.enter_context(model.register_forward_hook(self._after_forward, with_kwargs=True))
        if CAN_OBSERVE:
            self._hooks.enter_context(Operators(self._flow.operator))

    def abandon_pass(self) -> None:
        self._hooks.close()
        self._before = self._flow = None

    def end_pass(self) -> None:
        before, flow = self._before, self._flow
        self.abandon_pass()
        if before is None:
            return
        self._passes_left -= 1
        changed = self._changed_attributes(before, flow)
        counts = sorted(changed & self._changed)
        title, stamps = self._owner
        in_owner = {name for name, stamp in stamps().items() if stamp != before.owner_stamps.get(name)}
        self._owner_counts |= in_owner & self._changed_in_owner
        self._changed, self._changed_in_owner = changed, in_owner
        gradients = self._layout.gradients()
        outside = set(flow.trained() if flow else ()).difference(self._layout.all_parameters())
        for leaf in outside & self._trained_outside:  # One that each pass makes anew is no parameter.
            self.local_parameters[leaf] = _OUTSIDE.format(shape=list(leaf.shape))
        self._trained_outside = outside if self._passes_left else set()
        if name := self._changed_parameter(before, flow):
            cause = f"A pass changes the parameter {name}"
        elif names := [name for each, name in self.local_parameters.items() if each.grad is not None]:
            cause = f"A pass trains {min(names)}"
        elif counts:
            cause = f"Each pass changes {', '.join(counts[:3])} in the model"
        elif self._owner_counts:
            cause = f"Each pass changes {', '.join(sorted(self._owner_counts)[:3])} in the {title}"
        elif self._carries or (flow is not None and flow.takes_in_earlier(gradients)):
            cause = (
                "A pass takes in a tensor that is carried over from an earlier one, such as a hidden state"
            )
        else:
            cause = ""
        if cause or ((changed or in_owner or outside) and self._passes_left):
            self._report(cause, counts)
        self._leftovers = (
            flow.leftovers() - set(_storages(gradients)) if flow and self._passes_left else set()
        )

    @torch.compiler.disable
    def _after_forward(self, _: nn.Module, args: Any, kwargs: Any, outputs: Any) -> None:
        if self._flow is not None and torch.is_grad_enabled():
            self._carries |= self._flow.takes_in_earlier((args, kwargs))
            self._flow.forward((args, kwargs), outputs)

    def _changed_parameter(self, before: _Before, flow: Dataflow | None) -> str | None:
        """The name of a parameter that the pass has written to, even by a clamp that changed no value."""
        layout, differs = self._layout, (before.bit_sums != self._layout.bit_sums()).tolist()
        # cuDNN moves a recurrent layer's weights together in its forward.
        packed = {
            p for each in layout.module.modules() if isinstance(each, nn.RNNBase) for p in each.parameters()
        }
        names = {parameter: name for name, parameter in layout.module.named_parameters()}
        for parameter, address, changed in zip(layout.replicated, before.addresses, differs, strict=True):
            shard = layout.shard_of(parameter)
            written = shard.data_ptr() != address or (flow and not flow.written.isdisjoint(_storages(shard)))
            if changed or (written and not (parameter.is_cuda and parameter in packed)):
                return names[parameter]
        return None

    def _changed_attributes(self, before: _Before, flow: Dataflow | None) -> set[str]:
        changed = set()
        for name, store, key in attributes(self._layout.module):
            if before.values.get(name) is None:
                # A running average often starts as None. A new tensor or whole number is taken for a cache.
                changed |= {name} if isinstance(store[key], float | np.floating) else set()
            elif store[key] is not None and _stamp(store[key]) != before.stamps[name]:
                old = _storages(before.values[name])
                is_replaced = bool(old) and old != _storages(store[key])
                # A pass that replaces a tensor without reading it only stores a result, such as its loss.
                if not (is_replaced and flow and CAN_OBSERVE and flow.found.isdisjoint(old)):
                    changed.add(name)
        return changed


def _ignored_parameters(layout: Layout) -> dict[torch.Tensor, str]:
    ignored = set(layout.all_parameters()).difference(layout.replicated)
    return {
        each: f"the parameter {name}, which DDP ignores"
        for name, each in layout.module.named_parameters()
        if each in ignored and each.requires_grad
    }


def _gradient_stamp(leaf: torch.Tensor) -> object:
    return None if leaf.grad is None else (id(leaf.grad), version(leaf.grad))


def attributes(model: nn.Module) -> Iterator[tuple[str, Any, Any]]:
    """Each place in which a module could keep a count: its name, container and key. It may hold None yet."""
    for path, module in model.named_modules():
        if isinstance(module, Norm) or is_metric(module):
            continue
        for prefix, store in _stores(path, module):
            for key, value in list(enumerate(store) if isinstance(store, list) else store.items()):
                if value is None or _could_count(value):
                    yield f"{prefix}.{key}".lstrip("."), store, key


def _stores(path: str, module: nn.Module) -> Iterator[tuple[str, Any]]:
    """A module's attributes and buffers, and those of its lists, dicts and helper objects."""
    yield path, vars(module)
    yield path, own_buffers(module)
    for name, value in vars(module).items():
        if issubclass(kind := type(value), dict | list):
            if value is not own_buffers(module) and len(value) <= MAX_ENTRIES:
                yield f"{path}.{name}", value
        elif kind.__dictoffset__ and not issubclass(kind, nn.Module | torch.Tensor | ModuleType | type):
            yield f"{path}.{name}", vars(value)


def _could_count(value: Any) -> bool:
    if (kind := type(value)) is torch.Tensor:
        return value.layout == torch.strided and not (value.is_meta or value.requires_grad)
    return kind in (int, float) or (issubclass(kind, np.number | np.ndarray) and value.dtype.kind in "iuf")


def _stamp(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return id(value) if value.nbytes > HASHED_BYTES else zlib.crc32(value.tobytes())
    if not isinstance(value, torch.Tensor):
        return repr(value)
    if value.nbytes > HASHED_BYTES or value.is_quantized:
        return id(value), value.is_inference() or version(value)
    return value.shape, zlib.crc32(as_bytes(value).to("cpu", copy=True).numpy().tobytes())

"""What passes change besides gradients: random generators, and a model's counters and unsynced buffers.

Under DDP these stay equal on all ranks because all run the same passes. Here ranks do not, so whatever was
equal before a step, and changed alike on the ranks that were on time, is made equal after it.
"""

import base64
import ctypes
import json
import random
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from ..protocol.messages import Change, Decision
from ..torch_internals.tensors import Norm, own_buffers, version
from .layout import Layout

SCANS = 3  # In this many steps of its own, a rank looks through the whole model for what changes.
MAX_TENSOR_BYTES = 1 << 16
MAX_TEXT = 1 << 20


class Item(NamedTuple):
    #: Gives a pair: something cheap that differs once the value has changed, and the value.
    read: Callable[[], tuple[Any, Any]]
    encode: Callable[[Any], str | None]
    write: Callable[[str], None]
    #: Whether the change depends on the number of samples, and not just of passes.
    per_sample: bool = False


class SideEffects:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._watched = dict(_generators(layout.device))
        self._private: set[str] = set()
        self._scans = SCANS
        self._before: dict[str, tuple[Item, Any, Any]] = {}

    def begin(self) -> None:
        items = {**self._attributes(), **self._watched} if self._scans else self._watched
        self._before = {
            name: (item, *item.read()) for name, item in items.items() if name not in self._private
        }

    def changes(self, passes: int, samples: int) -> tuple[Change, ...]:
        self._scans = max(0, self._scans - 1)
        changes, room = [], MAX_TEXT
        for name, (item, stamp, before) in self._before.items():
            now, value = item.read()
            if now == stamp or (old := item.encode(before)) is None or (new := item.encode(value)) is None:
                continue
            self._watched[name] = item
            if (room := room - len(new)) >= 0:
                changes.append(
                    Change(name, zlib.crc32(old.encode()), samples if item.per_sample else passes, new)
                )
        return tuple(changes)

    def adopt(self, decision: Decision) -> None:
        self._private.update(decision.private)
        for name, digest, _, after in decision.changes:
            if name in self._before:
                item, _, before = self._before[name]
            elif found := self._watched.get(name) or self._attributes().get(name):
                item, before = found, found.read()[1]
            else:
                continue
            self._watched[name] = item
            if (old := item.encode(before)) is not None and zlib.crc32(old.encode()) == digest:
                item.write(after)
        self._before = {}

    def undo(self, generators: bool = True) -> None:
        for item, stamp, before in self._before.values():
            if item.per_sample and not generators:
                continue
            if item.read()[0] != stamp and (text := item.encode(before)) is not None:
                item.write(text)

    def shared(self, before_step: bool) -> dict[str, str]:
        """All that is not known to be this rank's own, for a new process: now, or as the step began."""
        items = {name: item for name, item in self._watched.items() if name not in self._private}
        values = {name: item.read()[1] for name, item in items.items()}
        if before_step:
            values |= {name: before for name, (_, _, before) in self._before.items() if name in items}
        return {
            name: text for name, value in values.items() if (text := items[name].encode(value)) is not None
        }

    def take_shared(self, shared: dict[str, str]) -> None:
        items = {**self._attributes(), **self._watched}
        for name in shared.keys() & items.keys():
            self._watched[name] = items[name]
            items[name].write(shared[name])

    def reconsider(self) -> None:
        """A new epoch may seed the ranks alike."""
        self._private = {name for name in self._private if name.startswith("model.")}

    def _attributes(self) -> dict[str, Item]:
        items = {}
        for path, module in self._layout.module.named_modules():
            if any(kind.__module__.startswith("torchmetrics.") for kind in type(module).__mro__):
                continue  # A metric's counts may look alike on all ranks, but are each rank's own.
            # Running statistics follow the data, so they are each rank's own unless DDP syncs them.
            skips_buffers = self._layout.syncs_buffers or isinstance(module, Norm)
            for store in (vars(module), {} if skips_buffers else own_buffers(module)):
                for key, value in store.items():
                    if type(value) in (int, float, bool) and key != "training":
                        items[f"model.{path}.{key}"] = _number(store, key)
                    elif _is_small(value):
                        items[f"model.{path}.{key}"] = _tensor(store, key)
        return items


def _number(store: dict[str, Any], key: str) -> Item:
    return Item(
        lambda: (value, value) if type(value := store.get(key)) in (int, float, bool) else (None, None),
        lambda value: None if value is None else json.dumps(value),
        lambda text: store.update({key: json.loads(text)}),
    )


def _is_small(value: object) -> bool:
    plain = type(value) is torch.Tensor and value.layout == torch.strided and not value.requires_grad
    return (
        plain
        and isinstance(value, torch.Tensor)
        and not value.is_meta
        and 0 < value.nbytes <= MAX_TENSOR_BYTES
    )


def _tensor(store: dict[str, Any], key: str) -> Item:
    def read() -> tuple[Any, Any]:
        tensor = store.get(key)
        if tensor is None or not _is_small(tensor) or tensor.is_inference():
            return None, None
        # Holding the storage keeps a tensor that replaces this one from having the same address.
        return (tensor.untyped_storage(), version(tensor)), tensor.clone()

    def write(text: str) -> None:
        tensor, data = store.get(key), _tensor_from(text)
        if tensor is not None and _is_small(tensor) and tensor.nbytes == len(data):
            tensor.data.copy_(data.view(tensor.dtype).view(tensor.shape))

    return Item(read, lambda value: None if value is None else _text(_bytes_of(value)), write)


def _generators(device: torch.device) -> Iterator[tuple[str, Item]]:
    generators = {"torch": torch.default_generator}
    if device.type == "cuda":
        generators["cuda"] = torch.cuda.default_generators[device.index]
    for name, generator in generators.items():
        yield name, _torch_generator(generator)
    yield "random", Item(lambda: (state := random.getstate(), state), json.dumps, _set_python_state, True)
    numpy = _NumpyGenerator()
    yield "numpy", Item(numpy.read, lambda s: s and json.dumps([_text(s[0]), *s[1:]]), numpy.write, True)


def _torch_generator(generator: torch.Generator) -> Item:
    def write(text: str) -> None:
        generator.set_state(_tensor_from(text))

    return Item(lambda: (state := generator.get_state().numpy().tobytes(), state), _text, write, True)


def _set_python_state(text: str) -> None:
    number, words, gauss = json.loads(text)
    random.setstate((number, tuple(words), gauss))


class _NumpyGenerator:
    """The global one. Asking for its state is slow, so that is done only if its memory shows a draw."""

    _MEMORY_BYTES = 625 * 4  # The key and the position.

    def __init__(self) -> None:
        self._memory = b""
        self._state: Any = None

    def read(self) -> tuple[Any, Any]:
        bits = np.random.get_bit_generator()  # type: ignore[attr-defined]
        if type(bits) is not np.random.MT19937:
            return None, None
        memory = ctypes.string_at(bits.ctypes.state_address, self._MEMORY_BYTES)
        if memory != self._memory:
            _, key, position, has_gauss, gauss = np.random.get_state()
            self._state = (np.asarray(key).tobytes(), position, has_gauss, gauss)
            # A normal number that is held in reserve can be drawn without a trace in the memory.
            self._memory = b"" if has_gauss else memory
        return self._state, self._state

    def write(self, text: str) -> None:
        key, position, has_gauss, gauss = json.loads(text)
        np.random.set_state(
            ("MT19937", np.frombuffer(base64.b64decode(key), np.uint32), position, has_gauss, gauss)
        )
        self._memory = b""


def _bytes_of(tensor: torch.Tensor) -> bytes:
    return tensor.resolve_conj().cpu().flatten().clone().view(torch.uint8).numpy().tobytes()


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _tensor_from(text: str) -> torch.Tensor:
    return torch.frombuffer(bytearray(base64.b64decode(text)), dtype=torch.uint8)

"""The global random generators, which passes draw from.

Under DDP, generators that were seeded alike stay alike because all ranks run the same passes. Here ranks do
not, so one that was equal before a step, and changed alike on the ranks that were on time, is made equal
after it.
"""

import base64
import contextlib
import ctypes
import json
import random
import zlib
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from ...protocol.messages import Change, Decision
from .effects import attributes
from .layout import Layout, as_bytes

MAX_TENSOR_BYTES = 1 << 16


class Item(NamedTuple):
    #: Gives a pair: something cheap that differs once the value has changed, and the value.
    read: Callable[[], tuple[Any, Any]]
    encode: Callable[[Any], str | None]
    write: Callable[[str], None]
    #: Of a generator.
    seed: Callable[[int], object] = int


class SideEffects:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._generators = dict(_generators(layout.device))
        #: The generators that are each rank's own, in this loop and in the last.
        self._private, self._were_private = set[str](), set[str]()
        #: The generators that have ever differed between ranks. No rank gets another's.
        self.unlike: set[str] = set()
        #: Whether the ranks have yet to compare them in this loop.
        self._compares = True
        #: What passes keep changing in modules. No state dict has these, but a new process needs them.
        self._counts: dict[str, Item] = {}
        self._before: dict[str, tuple[Item, Any, Any]] = {}

    def follow(self, names: Collection[str]) -> None:
        """These are `effects.attributes`."""
        for name, store, key in attributes(self._layout.module):
            if name in names:
                self._counts[f"model.{name}"] = (
                    _tensor(store, key) if torch.is_tensor(store[key]) else _number(store, key)
                )

    def begin(self) -> None:
        self._before = {name: (item, *item.read()) for name, item in self._items().items()}

    def changes(self, samples: int) -> tuple[Change, ...]:
        changes = []
        for name, (item, stamp, before) in self._before.items():
            if name in self._generators:
                now, value = item.read()
                if now != stamp and (old := item.encode(before)) and (new := item.encode(value)):
                    changes.append(Change(name, zlib.crc32(old.encode()), samples, new))
        return tuple(changes)

    def digests(self) -> tuple[tuple[str, int], ...]:
        """In a loop's first step, of the generators as it began. No pass need draw from one."""
        before = self._before.items() if self._compares else ()
        texts = {name: item.encode(value) for name, (item, _, value) in before if name in self._generators}
        return tuple((name, zlib.crc32(text.encode())) for name, text in texts.items() if text)

    def adopt(self, decision: Decision) -> None:
        # Without a late rank's word, nothing shows that a new epoch has seeded them alike.
        self._private.update(decision.private, self._were_private if decision.late else ())
        self.unlike.update(decision.private, decision.unlike)
        self._compares, self._were_private = False, set()
        for name, digest, _, after in decision.changes:
            if (item := self._generators.get(name)) is not None and name not in self._private:
                old = item.encode(self._before[name][2] if name in self._before else item.read()[1])
                if old is not None and zlib.crc32(old.encode()) == digest:
                    item.write(after)
        self._before = {}

    def undo(self) -> None:
        for item, stamp, before in self._before.values():
            if item.read()[0] != stamp and (text := item.encode(before)) is not None:
                item.write(text)

    def shared(self, before_step: bool) -> dict[str, str]:
        """All that is not known to be this rank's own, for a new process: now, or as the step began."""
        items = {name: item for name, item in self._items().items() if name not in self.unlike}
        values = {name: item.read()[1] for name, item in items.items()}
        if before_step:
            values |= {name: before for name, (_, _, before) in self._before.items() if name in items}
        return {
            name: text for name, value in values.items() if (text := items[name].encode(value)) is not None
        }

    def take_shared(self, shared: dict[str, str]) -> None:
        self.follow({name.removeprefix("model.") for name in shared.keys() - self._generators.keys()})
        for name, item in (self._generators | self._counts).items():
            if name in shared:
                item.write(shared[name])

    def reconsider(self) -> None:
        """A new epoch may seed the ranks alike."""
        self._were_private |= self._private
        self._private, self._compares = set(), True

    def read(self) -> dict[str, Any]:
        """The state of each generator."""
        return {name: item.read()[1] for name, item in self._generators.items()}

    def encoded(self) -> dict[str, str]:
        """The same, for `take_shared`."""
        texts = {name: item.encode(item.read()[1]) for name, item in self._generators.items()}
        return {name: text for name, text in texts.items() if text is not None}

    def write(self, states: dict[str, Any]) -> None:
        for name, item in self._generators.items():
            if (text := item.encode(states[name])) is not None:
                item.write(text)

    def seed(self, salt: int) -> None:
        """Alike on every rank."""
        for name in self.encoded():
            self._generators[name].seed(zlib.crc32(f"{name} {salt}".encode()))

    def reseed_unlike(self, salt: object) -> None:
        for name, text in self.encoded().items():
            if name in self.unlike:
                self._generators[name].seed(zlib.crc32(f"{text} {salt}".encode()))

    @contextlib.contextmanager
    def as_on(self, rank: int) -> Iterator[None]:
        """States for another rank to resume from: its own for the `unlike`, and on whichever GPU it has."""
        states, on_gpus = self.read(), "cuda" in self._generators
        devices = torch.cuda.get_rng_state_all() if on_gpus else []
        self.reseed_unlike(rank)
        if on_gpus:
            torch.cuda.set_rng_state_all([torch.cuda.get_rng_state(self._layout.device)] * len(devices))
        try:
            yield
        finally:
            torch.cuda.set_rng_state_all(devices)
            self.write(states)

    def _items(self) -> dict[str, Item]:
        return {
            name: item for name, item in self._generators.items() if name not in self._private
        } | self._counts


def _number(store: dict[str, Any], key: str) -> Item:
    return Item(
        lambda: (value, value) if type(value := store.get(key)) in (int, float, bool) else (None, None),
        lambda value: None if value is None else json.dumps(value),
        lambda text: store.update({key: json.loads(text)}),
    )


def _tensor(store: dict[str, Any], key: str) -> Item:
    def read() -> tuple[Any, Any]:
        return object(), store[key].clone() if store[key].nbytes <= MAX_TENSOR_BYTES else None

    def write(text: str) -> None:
        tensor, data = store[key], _tensor_from(text)
        if tensor.nbytes == len(data):
            tensor.data.copy_(data.view(tensor.dtype).view(tensor.shape))

    return Item(
        read, lambda value: None if value is None else _text(as_bytes(value).cpu().numpy().tobytes()), write
    )


def _generators(device: torch.device) -> Iterator[tuple[str, Item]]:
    generators = {"torch": torch.default_generator}
    if device.type == "cuda":
        generators["cuda"] = torch.cuda.default_generators[device.index]
    for name, generator in generators.items():
        yield name, _torch_generator(generator)
    yield (
        "random",
        Item(lambda: (state := random.getstate(), state), json.dumps, _set_python_state, random.seed),
    )
    numpy = _NumpyGenerator()
    yield (
        "numpy",
        Item(numpy.read, lambda s: s and json.dumps([_text(s[0]), *s[1:]]), numpy.write, np.random.seed),
    )


def _torch_generator(generator: torch.Generator) -> Item:
    def write(text: str) -> None:
        generator.set_state(_tensor_from(text))

    return Item(
        lambda: (state := generator.get_state().numpy().tobytes(), state), _text, write, generator.manual_seed
    )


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


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _tensor_from(text: str) -> torch.Tensor:
    return torch.frombuffer(bytearray(base64.b64decode(text)), dtype=torch.uint8)

"""The global random generators, which passes draw from.

Under DDP, generators that were seeded alike stay alike because all ranks run the same passes. Here ranks do
not, so one that was equal before a step, and changed alike on the ranks that were on time, is made equal
after it.
"""

import base64
import contextlib
import random
import struct
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch

from ...protocol.messages import Change, Decision

#: The state of each generator, by its name.
States = dict[str, bytes]
#: A Mersenne Twister's words and position, whether it holds a normal number in reserve, and that number.
_PYTHON_STATE, _NUMPY_TAIL = struct.Struct("<625I?d"), struct.Struct("<I?d")


class _Generator(NamedTuple):
    #: Empty if the state cannot be read.
    read: Callable[[], bytes]
    write: Callable[[bytes], object]
    seed: Callable[[int], object]


class Generators:
    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._all = {"torch": _of_torch(torch.default_generator)}
        if device.type == "cuda":
            self._all["cuda"] = _of_torch(torch.cuda.default_generators[device.index])
        self._all["random"] = _Generator(_read_python, _write_python, random.seed)
        self._all["numpy"] = _Generator(_read_numpy, _write_numpy, np.random.seed)
        #: The generators that differ between ranks in this loop, and those that did in the last.
        self._private, self._were_private = set[str](), set[str]()
        #: The generators that have ever differed between ranks. No rank gets another's.
        self.unlike: set[str] = set()
        #: Whether the ranks have yet to compare their generators in this loop.
        self._compares = True
        #: The states of the generators that are not private, as the step in hand began.
        self._before: States = {}

    def read(self, without: Collection[str] = ()) -> States:
        states = {name: each.read() for name, each in self._all.items() if name not in without}
        return {name: state for name, state in states.items() if state}

    def write(self, states: Mapping[str, bytes]) -> None:
        for name in states.keys() & self._all.keys():
            self._all[name].write(states[name])

    # Keeping them alike.

    def begin_step(self) -> None:
        self._before = self.read(without=self._private)

    def changes(self, samples: int) -> tuple[Change, ...]:
        """What this rank has drawn since the step began, in passes over so many `samples`."""
        return tuple(
            Change(name, zlib.crc32(before), samples, base64.b64encode(now).decode())
            for name, before in self._before.items()
            if (now := self._all[name].read()) and now != before
        )

    def digests(self) -> tuple[tuple[str, int], ...]:
        """Checksums for a loop's first step, which also cover the generators that no pass draws from."""
        return tuple((name, zlib.crc32(state)) for name, state in self._before.items() if self._compares)

    def adopt(self, decision: Decision) -> None:
        # A late rank has sent no checksums, so a generator that was private in the last loop may still be.
        self._private.update(decision.private, self._were_private if decision.late else ())
        self.unlike.update(decision.private, decision.unlike)
        self._compares, self._were_private = False, set()
        for name, digest, _, after in decision.changes:
            generator = None if name in self._private else self._all.get(name)
            if generator and zlib.crc32(self._before.get(name) or generator.read()) == digest:
                generator.write(base64.b64decode(after))
        self._before = {}

    def undo_step(self) -> None:
        self.write(self._before)

    def end_loop(self) -> None:
        """The next loop compares the generators anew, since a new epoch may seed the ranks alike."""
        self._were_private |= self._private
        self._private, self._compares = set(), True

    # For another process.

    def shared(self, before_step: bool) -> States:
        """The generators that have never differed between ranks: now, or as the step began."""
        now = self.read(without=self._private | self.unlike)
        return {name: self._before.get(name, state) for name, state in now.items()} if before_step else now

    def take_shared(self, shared: Mapping[str, bytes], unlike: set[str]) -> None:
        self.write(shared)
        self.unlike = unlike

    def seed(self, salt: int) -> None:
        """Seed all generators from `salt` alone, and so alike on every rank."""
        for name in self.read():
            self._all[name].seed(zlib.crc32(f"{name} {salt}".encode()))

    def reseed_unlike(self, salt: object) -> None:
        for name, state in self.read().items():
            if name in self.unlike:
                self._all[name].seed(zlib.crc32(state + str(salt).encode()))

    @contextlib.contextmanager
    def as_on(self, rank: int) -> Iterator[None]:
        """Within this, the generators have states from which `rank` could resume.

        Each `unlike` one is seeded apart for that rank. All GPUs have this one's state, as it may use any.
        """
        states, on_gpus = self.read(), "cuda" in self._all
        devices = torch.cuda.get_rng_state_all() if on_gpus else []
        self.reseed_unlike(rank)
        if on_gpus:
            torch.cuda.set_rng_state_all([torch.cuda.get_rng_state(self._device)] * len(devices))
        try:
            yield
        finally:
            torch.cuda.set_rng_state_all(devices)
            self.write(states)


def _of_torch(generator: torch.Generator) -> _Generator:
    return _Generator(
        lambda: generator.get_state().numpy().tobytes(),
        lambda state: generator.set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8)),
        generator.manual_seed,
    )


def _read_python() -> bytes:
    _, words, normal = random.getstate()
    return _PYTHON_STATE.pack(*words, normal is not None, normal or 0.0)


def _write_python(state: bytes) -> None:
    *words, has_normal, normal = _PYTHON_STATE.unpack(state)
    random.setstate((random.Random.VERSION, tuple(words), normal if has_normal else None))


def _read_numpy() -> bytes:
    if type(np.random.get_bit_generator()) is not np.random.MT19937:  # type: ignore[attr-defined]
        return b""
    _, words, *tail = np.random.get_state()
    return np.asarray(words).tobytes() + _NUMPY_TAIL.pack(*tail)


def _write_numpy(state: bytes) -> None:
    words, tail = state[: -_NUMPY_TAIL.size], state[-_NUMPY_TAIL.size :]
    position, has_normal, normal = _NUMPY_TAIL.unpack(tail)
    np.random.set_state(("MT19937", np.frombuffer(words, np.uint32), position, has_normal, normal))

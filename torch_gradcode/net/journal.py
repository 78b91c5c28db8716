"""The results of a script's collectives outside its loops, kept for a process that runs that code again.

A key is `section/name`. The set-up's section is kept for good, and any other until the job is past its code.
Where hosts can be replaced, rank 0 also keeps those results of the other ranks that differ from its own.
"""

import json
import struct
import threading
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from ..protocol.messages import Journaled, ProtocolError
from .slots import Slot

#: For a rank's own results: those of the set-up, and the others. Rank 0 has as much again for other ranks'.
MAX_BYTES = 1 << 28
SET_UP = "set-up"
#: The owners of this rank's entries: those that rank 0 has too, and the rest. Any other owner is a rank.
_COMMON, _OWN = -1, -2
#: The sizes of an entry's label and of its result.
_SIZES = struct.Struct("<IQ")


class _Entry(NamedTuple):
    slot: Slot
    offset: int
    size: int

    def read(self) -> memoryview:
        return self.slot.read(self.offset, self.size)


class Journal:
    def __init__(self, set_up: Slot, recent: Slot) -> None:
        #: Sends an entry to rank 0.
        self.mirror: Callable[[Journaled, memoryview | None], None] | None = None
        self._set_up, self._recent = set_up, recent
        #: Rank 0's hub and its listener use the journal from their own threads.
        self._lock = threading.RLock()
        self._entries = {
            label: _Entry(slot, offset, size)
            for slot in (set_up, recent)
            for label, offset, size in _records(slot.read, len(slot))
        }

    def __contains__(self, key: str) -> bool:
        return (_OWN, key) in self._entries or (_COMMON, key) in self._entries

    def write(self, key: str, result: memoryview, is_common: bool) -> bool:
        """False if there is no room for it."""
        kept = self._keep(_COMMON if is_common else _OWN, key, result)
        if kept and not is_common and self.mirror is not None:
            self.mirror(Journaled(key, ""), result)
        return kept

    def read(self, key: str) -> memoryview | None:
        with self._lock:
            entry = self._entries.get((_OWN, key)) or self._entries.get((_COMMON, key))
            return entry and entry.read()

    def latest_common(self) -> dict[str, memoryview]:
        """The newest result since the set-up that is the same on all ranks, if there is one."""
        with self._lock:
            common = [(key, each) for (owner, key), each in self._entries.items() if owner == _COMMON]
            return {key: each.read() for key, each in common[-1:] if each.slot is self._recent}

    def keep_only(self, sections: Collection[str]) -> None:
        """Forget all ranks' entries, but for these sections and the set-up's."""
        with self._lock:
            recent = {label: each for label, each in self._entries.items() if each.slot is self._recent}
            kept = {label: each for label, each in recent.items() if _section(label[1]) in sections}
            if len(kept) == len(recent):
                return
            self._recent.write(b"".join(_record(label, each.read()) for label, each in kept.items()))
            self._entries = {label: each for label, each in self._entries.items() if label not in recent}
            for label, offset, size in _records(self._recent.read, len(self._recent)):
                self._entries[label] = _Entry(self._recent, offset, size)

    def send_all(self) -> None:
        with self._lock:
            own = {key: each.read() for (owner, key), each in self._entries.items() if owner == _OWN}
        for key, result in own.items():
            if self.mirror is not None:
                self.mirror(Journaled(key, ""), result)

    def keep_for(self, rank: int, entry: Journaled, result: memoryview | None) -> None:
        if result is None:
            raise ProtocolError("a journal's entry has no result")
        if (rank, entry.key) not in self._entries:
            self._keep(rank, entry.key, result)

    def archive_for(self, rank: int) -> bytes:
        with self._lock:
            return b"".join(
                _record((_COMMON if owner == _COMMON else _OWN, key), each.read())
                for (owner, key), each in self._entries.items()
                if owner in (_COMMON, rank)
            )

    def adopt(self, archived: bytes) -> None:
        data = memoryview(archived)
        for label, offset, size in _records(lambda at, count: data[at : at + count], len(data)):
            self._keep(*label, data[offset : offset + size])

    def _keep(self, owner: int, key: str, result: memoryview) -> bool:
        slot = self._set_up if _section(key) == SET_UP else self._recent
        with self._lock:
            alike = (e for (o, _), e in self._entries.items() if e.slot is slot and (o < 0) == (owner < 0))
            if sum(each.size for each in alike) + len(result) > MAX_BYTES:
                return False
            slot.append(_head((owner, key), len(result)), result)
            self._entries[owner, key] = _Entry(slot, len(slot) - len(result), len(result))
        return True


def _section(key: str) -> str:
    return key.partition("/")[0]


def _head(label: tuple[int, str], size: int) -> bytes:
    text = json.dumps(label).encode()
    return _SIZES.pack(len(text), size) + text


def _record(label: tuple[int, str], result: memoryview) -> bytes:
    return _head(label, len(result)) + result


def _records(read: Callable[[int, int], memoryview], end: int) -> Iterator[tuple[tuple[int, str], int, int]]:
    """Each entry's owner and key, with the offset and the size of its result."""
    at = 0
    while at < end:
        length, size = _SIZES.unpack(read(at, _SIZES.size))
        owner, key = json.loads(bytes(read(at + _SIZES.size, length)))
        at += _SIZES.size + length + size
        yield (owner, key), at - size, size

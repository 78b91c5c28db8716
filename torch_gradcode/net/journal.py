"""The results of a script's collectives outside its loops, kept for a process that runs that code again.

A key is `section/name`. The set-up's section is kept for good, and any other section until the job has passed
that part of the script. Where hosts can be replaced, the standbys also keep the other ranks' results that
differ by rank, and the latest *copy* of each value that the seat's rank would need on another host.
"""

import json
import struct
import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from .slots import Slot

#: The limit on a rank's own results of the set-up, and again on its later results. A standby may keep as much
#: again of other ranks' results.
MAX_BYTES = 1 << 28
SET_UP, COPIES = "set-up", "copy"
#: Each entry has an owner. This rank's results are `_COMMON` if all ranks have the same, and otherwise
#: `_OWN`. A result that is kept for another rank has that rank's number as its owner.
_COMMON, _OWN = -1, -2
#: The sizes of an entry's label and of its result.
_SIZES = struct.Struct("<IQ")
#: A copy begins with its sender's term, process number and count of copies sent. These are big-endian, so
#: that a later stamp compares as greater.
STAMP = struct.Struct(">QQQ")


class _Entry(NamedTuple):
    slot: Slot
    offset: int
    size: int

    def read(self) -> memoryview:
        return self.slot.read(self.offset, self.size)


class Journal:
    def __init__(self, set_up: Slot, recent: Slot, copies: Slot) -> None:
        self._set_up, self._recent, self._copies = set_up, recent, copies
        #: The link, the hub and the listener use the journal from their own threads.
        self._lock = threading.RLock()
        self._entries: dict[tuple[int, str], _Entry] = {}
        #: The bytes that the results in each slot take, counted apart for this rank (True) and the others.
        self._sizes = Counter[tuple[Slot, bool]]()
        self._index(set_up)
        self._index(recent)
        #: The latest copies, by key. One arrives in every step, so they are held in memory too, and their
        #: slot is read only by a new process.
        self._copied = {
            key: copies.read(offset, size) for (_, key), offset, size in _records(copies.read, len(copies))
        }

    def __contains__(self, key: str) -> bool:
        return (_OWN, key) in self._entries or (_COMMON, key) in self._entries

    def write(self, key: str, result: memoryview, is_common: bool) -> bool:
        """Keep a result of this rank's. Returns False if there is no room for it."""
        return self._keep(_COMMON if is_common else _OWN, key, result)

    def read(self, key: str) -> memoryview | None:
        with self._lock:
            entry = self._entries.get((_OWN, key)) or self._entries.get((_COMMON, key))
            return entry and entry.read()

    def read_copy(self, name: str) -> memoryview | None:
        copy = self._copied.get(f"{COPIES}/{name}")
        return copy and copy[STAMP.size :]

    def copies(self) -> dict[str, memoryview]:
        with self._lock:
            return dict(self._copied)

    def keys(self, section: str) -> list[str]:
        """The keys of this rank's results in a section."""
        with self._lock:
            return [key for owner, key in self._entries if owner < 0 and _section(key) == section]

    def latest_common(self) -> dict[str, memoryview]:
        """The newest result since the set-up that is the same on all ranks, if there is one."""
        with self._lock:
            common = [
                (key, each) for (owner, key), each in self._in(self._recent).items() if owner == _COMMON
            ]
            return {key: each.read() for key, each in common[-1:]}

    def keep_only(self, sections: Collection[str]) -> None:
        """Forget all ranks' entries, but for these sections and the set-up's."""
        with self._lock:
            recent = self._in(self._recent)
            kept = {label: each for label, each in recent.items() if _section(label[1]) in sections}
            if len(kept) < len(recent):
                self._rewrite(self._recent, {label: each.read() for label, each in kept.items()})

    def forget_set_up(self, is_needless: Callable[[str], bool]) -> None:
        with self._lock:
            entries = self._in(self._set_up)
            kept = {label: each for label, each in entries.items() if not is_needless(label[1])}
            self._rewrite(self._set_up, {label: each.read() for label, each in kept.items()})

    def own_results(self) -> dict[str, memoryview]:
        """This rank's results that differ by rank, and that it therefore sends to the standbys."""
        with self._lock:
            return {key: each.read() for (owner, key), each in self._entries.items() if owner == _OWN}

    def keep_for(self, rank: int, key: str, result: memoryview) -> None:
        """Keep another rank's result or copy, for a host that may replace that rank."""
        self._keep(rank, key, result)

    def archive_for(self, rank: int, own_rank: int) -> bytes:
        """Serialise all entries with the owners that they have on a new host of `rank`.

        The other ranks' entries are included, since the new host may become a standby itself.
        """
        owners = {_OWN: own_rank, rank: _OWN}
        with self._lock:
            return self._copy_records() + b"".join(
                _record((owners.get(owner, owner), key), each.read())
                for (owner, key), each in self._entries.items()
            )

    def adopt(self, archived: bytes | memoryview) -> None:
        """Add the entries of another rank's `archive_for` that this journal lacks."""
        data = memoryview(archived)
        for label, offset, size in _records(lambda at, count: data[at : at + count], len(data)):
            if label not in self._entries:
                self._keep(*label, data[offset : offset + size])

    def _keep(self, owner: int, key: str, result: memoryview) -> bool:
        slot = self._set_up if _section(key) == SET_UP else self._recent
        with self._lock:
            if _section(key) == COPIES:
                if bytes(result[: STAMP.size]) > bytes(self._copied.get(key, b"")[: STAMP.size]):
                    self._copied[key] = memoryview(bytearray(result))
                    self._copies.write(self._copy_records())
            elif owner < 0 or (owner, key) not in self._entries:
                if self._sizes[slot, owner < 0] + len(result) > MAX_BYTES:
                    return False
                slot.append(_head((owner, key), len(result)), result)
                self._add((owner, key), _Entry(slot, len(slot) - len(result), len(result)))
        return True

    def _copy_records(self) -> bytes:
        return b"".join(_record((_COMMON, key), value) for key, value in self._copied.items())

    def _in(self, slot: Slot) -> dict[tuple[int, str], _Entry]:
        return {label: each for label, each in self._entries.items() if each.slot is slot}

    def _rewrite(self, slot: Slot, results: dict[tuple[int, str], memoryview]) -> None:
        slot.write(b"".join(_record(label, result) for label, result in results.items()))
        self._entries = {label: each for label, each in self._entries.items() if each.slot is not slot}
        self._index(slot)

    def _index(self, slot: Slot) -> None:
        self._sizes[slot, True] = self._sizes[slot, False] = 0
        for label, offset, size in _records(slot.read, len(slot)):
            self._add(label, _Entry(slot, offset, size))

    def _add(self, label: tuple[int, str], entry: _Entry) -> None:
        self._entries[label] = entry
        self._sizes[entry.slot, label[0] < 0] += entry.size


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

"""Memory that a supervisor holds for its workers, so that it outlives any one of them.

It is anonymous shared memory. Nothing of it lies on disk, and the kernel frees it with the last process.
"""

import ctypes
import json
import os
import struct
from typing import Any

#: A slot's header holds the number of changes so far, and the offsets at which the value starts and ends.
_HEADER = struct.Struct("<QQQ")
_CLOSE_ON_EXEC = 1
Data = bytes | bytearray | memoryview


def memory_file(name: str) -> int:
    """A descriptor of new anonymous shared memory. Raises OSError where the system has none."""
    # From libc, since many builds of Python, such as conda's, lack os.memfd_create.
    if (create := getattr(ctypes.CDLL(None, use_errno=True), "memfd_create", None)) is None:
        raise OSError("this system has no memfd_create")
    if (descriptor := int(create(f"gradcode-{name}".encode(), _CLOSE_ON_EXEC))) < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor


class Slot:
    """A byte string in shared memory, which one process at a time may change.

    If the writer dies during a change, the earlier value stands.
    """

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor

    @classmethod
    def create(cls, name: str) -> "Slot":
        slot = cls(memory_file(name))
        slot._write_at(0, _HEADER.pack(0, _HEADER.size, _HEADER.size))
        return slot

    def __len__(self) -> int:
        _, start, end = self._header()
        return end - start

    @property
    def version(self) -> int:
        """How often the value has been changed."""
        return self._header()[0]

    def read(self, offset: int = 0, size: int | None = None) -> memoryview:
        """Copy a range of the value. The read starts again if a writer has changed the value meanwhile."""
        while True:
            header = _, start, end = self._header()
            value, done = memoryview(bytearray(end - start - offset if size is None else size)), 0
            while count := os.preadv(self.descriptor, [value[done:]], start + offset + done):
                done += count
            if header == self._header():
                return value

    def write(self, value: Data) -> None:
        """The new value goes beside the old one, and a single write of the header makes it count."""
        changes, start, end = self._header()
        at = _HEADER.size if _HEADER.size + len(value) <= start else end if value else _HEADER.size
        self._write_at(at, value)
        self._write_at(0, _HEADER.pack(changes + 1, at, at + len(value)))
        os.ftruncate(self.descriptor, at + len(value))

    def append(self, *parts: Data) -> None:
        changes, start, end = self._header()
        for part in parts:
            self._write_at(end, part)
            end += len(part)
        self._write_at(0, _HEADER.pack(changes + 1, start, end))

    def load(self, default: Any = None) -> Any:
        """The JSON value that was last stored, or `default` if the slot is empty."""
        return json.loads(bytes(text)) if (text := self.read()) else default

    def store(self, value: Any) -> None:
        self.write(json.dumps(value).encode())

    def _header(self) -> tuple[int, int, int]:
        return _HEADER.unpack(os.pread(self.descriptor, _HEADER.size, 0))

    def _write_at(self, at: int, data: Data) -> None:
        done, data = 0, memoryview(data)
        while done < len(data):
            done += os.pwrite(self.descriptor, data[done:], at + done)

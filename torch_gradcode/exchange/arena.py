"""Payload memory: equal slots in one sparse mapping, which other processes may share.

A shared mapping is a memfd: it has no name to leak, and /dev/shm's size does not limit it. No mapping is
registered with CUDA, since a DataLoader's workers would inherit the registration.
"""

import contextlib
import errno
import mmap
import os
import sys
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import torch

from ..net.link import Link
from ..net.slots import memory_file
from ..ops import combine_into
from ..protocol.messages import Chunk, ProtocolError

ALIGNMENT = 64
#: A slot begins with the number of its step, so that a reader can tell if the slot was reused meanwhile.
STAMP_BYTES = ALIGNMENT
CHUNK_BYTES = 1 << 22
HOT_SLOTS = 2  # The first slots serve most steps. They are never trimmed.
IDLE_USES = 64  # A slot that stays unused for this many steps gives its pages back.
_NO_RESERVE = 0x4000 if sys.platform == "linux" else 0  # mmap.MAP_NORESERVE, from Python 3.13 on.


class NoAddressSpace(MemoryError):
    """A mapping was refused. This is no OSError, since callers take those for network faults, and retry."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"the system refused to map {what}, though little of that would be used. Lower max_backlog, or "
            "relax `ulimit -v` and vm.overcommit_memory"
        )


class Section(NamedTuple):
    """The bytes of a slot that hold the gradients of one dtype."""

    dtype: torch.dtype
    start: int
    stop: int


class SlotFormat(NamedTuple):
    """Byte ranges in a slot: gradients by dtype, then room for the model's buffers."""

    sections: tuple[Section, ...]
    buffers_start: int
    size: int

    @property
    def stride(self) -> int:
        return -(-self.size // mmap.PAGESIZE) * mmap.PAGESIZE

    def chunks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        return ((at, min(stop, at + CHUNK_BYTES)) for at in range(start, stop, CHUNK_BYTES))


class Slot:
    """Room for one gradient and the model's buffers, in an `Arena`."""

    def __init__(self, memory: memoryview, layout: SlotFormat) -> None:
        self.memory = memory
        self.format = layout
        self.bytes = torch.frombuffer(memory, dtype=torch.uint8)
        self.sections = [self.bytes[start:stop].view(dtype) for dtype, start, stop in layout.sections]
        self.stamp = memory[:8].cast("q")
        #: A view of each parameter's gradient in this slot. They are made at the first read.
        self.views: list[torch.Tensor] | None = None

    def buffers(self, size: int) -> torch.Tensor:
        return self.bytes[self.format.buffers_start : self.format.buffers_start + size]

    def combine(self, sources: Sequence["Slot"], weights: Sequence[float], start: int, stop: int) -> None:
        """Fill the gradient bytes in `start:stop` with the weighted sum of `sources`."""
        for index, section in enumerate(self.format.sections):
            low, high = max(start, section.start), min(stop, section.stop)
            if low >= high:
                continue
            parts = [slot.sections[index] for slot in (self, *sources)]
            if (low, high) != (section.start, section.stop):
                width = section.dtype.itemsize
                piece = slice((low - section.start) // width, (high - section.start) // width)
                parts = [part[piece] for part in parts]
            if sources:
                combine_into(parts[0], parts[1:], weights)
            else:
                parts[0].zero_()

    def copy_buffers(self, source: "Slot | None", start: int, stop: int) -> None:
        """Fill the buffer bytes in `start:stop` from `source`, or with zeros."""
        start = max(start, self.format.buffers_start)
        if start < stop:
            self.memory[start:stop] = bytes(stop - start) if source is None else source.memory[start:stop]


class Arena:
    def __init__(self, layout: SlotFormat, count: int, descriptor: int | None = None) -> None:
        """Maps `descriptor`, or private memory. Pages cost nothing until they are touched."""
        self.format = layout
        self.count = count
        self._stride = layout.stride
        self._shared = descriptor is not None
        if descriptor is not None and os.fstat(descriptor).st_size != count * self._stride:
            raise ProtocolError("a shared segment does not have the size of this model's slots")
        self._map = _map(count * self._stride, descriptor)
        self._slots: dict[int, Slot] = {}
        self._used: dict[int, int] = {}
        self._clock = 0

    def __getitem__(self, index: int) -> Slot:
        slot = self._slots.get(index)
        if slot is None:
            if not 0 <= index < self.count:
                raise ProtocolError(f"slot {index} is not among the {self.count} that exist")
            start = index * self._stride
            memory = memoryview(self._map)[start : start + self.format.size]
            slot = self._slots[index] = Slot(memory, self.format)
        self._used[index] = self._clock
        return slot

    def target(self, chunk: Chunk, length: int) -> memoryview:
        """The memory for a chunk that is arriving. Raises if the chunk does not fit a slot."""
        if (
            not STAMP_BYTES <= chunk.start < chunk.stop <= self.format.size
            or length != chunk.stop - chunk.start
        ):
            raise ProtocolError(f"{length} bytes for {chunk} do not fit a slot of {self.format.size}")
        return self[chunk.slot].memory[chunk.start : chunk.stop]

    def tick(self) -> bool:
        """Count a step. Returns True when it is time to `trim`."""
        self._clock += 1
        return self._clock % IDLE_USES == 0

    def trim(self, keep: Collection[int], owner: bool = True) -> None:
        """Forget idle slots. The owner frees their pages too, so a past backlog does not stay resident."""
        advice = getattr(mmap, "MADV_REMOVE" if self._shared else "MADV_DONTNEED", None)
        for index, used in list(self._used.items()):
            if self._clock - used > IDLE_USES and index >= HOT_SLOTS and index not in keep:
                del self._used[index], self._slots[index]
                if owner and advice is not None:
                    with contextlib.suppress(OSError):
                        self._map.madvise(advice, index * self._stride, self._stride)


def _map(size: int, descriptor: int | None) -> mmap.mmap:
    try:
        if descriptor is None:
            return mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANON | _NO_RESERVE)
        return mmap.mmap(descriptor, size)
    except OSError as error:
        if error.errno != errno.ENOMEM:
            raise
        raise NoAddressSpace(f"{size / 2**30:.3g} GiB for gradients") from None


def new_segment(layout: SlotFormat, count: int) -> int | None:
    """A descriptor for a shared `Arena`, or None where the system has none to give."""
    try:
        descriptor = memory_file("gradients")
    except OSError:
        return None
    try:
        os.ftruncate(descriptor, count * layout.stride)
        # A lack of memory raises here. At the first write to a page, it would be a SIGBUS.
        os.posix_fallocate(descriptor, 0, layout.buffers_start)
    except OSError:
        os.close(descriptor)
        return None
    return descriptor


class Peer(NamedTuple):
    """One end of a link, with its arenas. If they are `shared`, the other end maps the same memory."""

    link: Link
    contributions: Arena
    decoded: Arena
    shared: bool

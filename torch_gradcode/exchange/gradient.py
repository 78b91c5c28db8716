"""A gradient's layout in buckets and slots, and its forms on the way out of a rank and back."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch

from ..ops import gather_into
from ..torch_internals.tensors import untracked_views
from .arena import ALIGNMENT, STAMP_BYTES, Section, Slot, SlotFormat

MIN_BUFFER_ROOM = 1 << 22  # Buffers may grow. Room that stays untouched costs no memory.


def real(tensor: torch.Tensor) -> torch.Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


class Entry(NamedTuple):
    """Where a parameter's gradient lies in its bucket: as real numbers, in the parameter's memory order."""

    offset: int
    shape: torch.Size
    strides: tuple[int, ...]
    is_complex: bool


class _Run(NamedTuple):
    """Gradients of one shape at equal distances in a bucket, as those of a model's repeated layers are."""

    entry: Entry
    #: Their places among the bucket's parameters, and the elements from the start of one to the next.
    places: list[int]
    distance: int = 0


class Bucket(NamedTuple):
    """Gradients that travel together."""

    parameters: range
    #: Each parameter's first element and number of elements.
    spans: tuple[tuple[int, int], ...]
    #: The gradients' real dtype, and the one that they travel in.
    dtype: torch.dtype
    wire_dtype: torch.dtype
    #: The range of bytes that the bucket takes in a slot.
    start: int
    stop: int

    @property
    def span(self) -> slice:
        """This bucket's slice of any list that has an item for each parameter."""
        return slice(self.parameters.start, self.parameters.stop)

    @property
    def elements(self) -> int:
        return (self.stop - self.start) // self.wire_dtype.itemsize

    def new(self, device: torch.device) -> torch.Tensor:
        return torch.empty(self.elements, dtype=self.wire_dtype, device=device)

    def within(self, slot_bytes: torch.Tensor) -> torch.Tensor:
        return slot_bytes[self.start : self.stop].view(self.wire_dtype)


class GradientFormat:
    def __init__(
        self,
        parameters: Sequence[torch.Tensor],
        wire_dtypes: Sequence[torch.dtype],
        caps: tuple[int, int],
        buffer_bytes: int | None,
        rooms: Sequence[int] = (),
    ) -> None:
        """As in DDP, a bucket is closed once it has reached its cap: one for the first, one for the rest.

        Buckets follow the order of the parameters, because DDP's own buckets may differ between ranks. Only
        the order in which they are sent is learnt from the backward.

        `rooms` gives the number of elements to reserve for each parameter, which may be more than it has.
        That gives the uneven shards of a model the same buckets.
        """
        self.device = parameters[0].device
        self.buffer_bytes = buffer_bytes or 0
        self.entries: list[Entry] = []
        self.buckets: list[Bucket] = []
        reals = [real(torch.empty_like(parameter, device="meta")) for parameter in parameters]
        kinds = [(each.dtype, wire) for each, wire in zip(reals, wire_dtypes, strict=True)]
        sections: dict[torch.dtype, Section] = {}
        start = end = STAMP_BYTES
        spans: list[tuple[int, int]] = []
        for index, (tensor, (dtype, wire)) in enumerate(zip(reals, kinds, strict=True)):
            offset = (end - start) // wire.itemsize
            self.entries.append(Entry(offset, tensor.shape, tensor.stride(), parameters[index].is_complex()))
            spans.append((offset, tensor.numel()))
            # Gradients are aligned alike on all ranks, since CUDA's reductions round by alignment.
            room = rooms[index] * (1 + parameters[index].is_complex()) if rooms else tensor.numel()
            end += -(-max(1, room) * wire.itemsize // ALIGNMENT) * ALIGNMENT
            if end - start >= caps[bool(self.buckets)] or kinds[index + 1 : index + 2] != [(dtype, wire)]:
                members = range(index + 1 - len(spans), index + 1)
                self.buckets.append(Bucket(members, tuple(spans), dtype, wire, start, end))
                sections[wire] = Section(wire, sections[wire].start if wire in sections else start, end)
                start, spans = end, []
        room = 0 if buffer_bytes is None else max(MIN_BUFFER_ROOM, 2 * buffer_bytes, end)
        self.slot = SlotFormat(tuple(sections.values()), end, end + room)
        #: The usual size of a gradient with the buffers.
        self.size = end + self.buffer_bytes
        self._runs = {bucket.start: _runs(self.entries[bucket.span]) for bucket in self.buckets}

    def views(self, bucket: Bucket, tensor: torch.Tensor) -> list[torch.Tensor]:
        """Each parameter's gradient within the bucket's `tensor`. One call makes all the views of a run."""
        views, first = [tensor] * len(bucket.parameters), tensor.storage_offset()
        with untracked_views():
            for (offset, shape, strides, is_complex), places, distance in self._runs[bucket.start]:
                stack = tensor.as_strided((len(places), *shape), (distance, *strides), first + offset)
                pieces = (torch.view_as_complex(stack) if is_complex else stack).unbind()
                for place, view in zip(places, pieces, strict=True):
                    views[place] = view
        return views


def _runs(entries: Sequence[Entry]) -> list[_Run]:
    by_form: defaultdict[object, list[_Run]] = defaultdict(list)
    for place, entry in enumerate(entries):
        runs = by_form[entry.shape, entry.strides, entry.is_complex]
        if runs:
            first, places, distance = runs[-1]
            distance = distance or entry.offset - first.offset
            if entry.offset == first.offset + len(places) * distance:
                places.append(place)
                runs[-1] = _Run(first, places, distance)
                continue
        runs.append(_Run(entry, [place]))
    return [run for runs in by_form.values() for run in runs]


class Part(NamedTuple):
    """What a rank has for one bucket: the weighted sum of tensors that autograd made. Nothing is copied."""

    #: For each term, a tensor for each parameter of the bucket, or None if that was unused.
    sources: list[list[torch.Tensor | None]]
    weights: list[float]
    #: The count given to `state.weigh`, such as tokens, for each sample. It is 1 without `weigh`.
    density: float = 1.0
    #: On a GPU, an event that completes once the tensors have been computed.
    computed: "torch.cuda.Event | None" = None


class Decoded(NamedTuple):
    """The sum of a step, on the model's device."""

    #: The memory of `gradients`: one tensor a bucket, or the gradients themselves.
    storage: list[torch.Tensor]
    #: One for each parameter.
    gradients: list[torch.Tensor]
    buffers: torch.Tensor | None


def combine(out: torch.Tensor, bucket: Bucket, parts: Iterable[tuple[Part, float]]) -> torch.Tensor:
    """Write the weighted sum of `parts` into `out`, with one call of the fused kernel.

    Scaling before the exchange keeps half precision from overflowing.
    """
    sources, weights = [], []
    for part, factor in parts:
        sources += part.sources
        weights += [factor * weight for weight in part.weights]
    gather_into(out, bucket.spans, sources, weights)
    return out


def from_buckets(
    layout: GradientFormat, tensors: list[torch.Tensor], buffers: torch.Tensor | None
) -> Decoded:
    pairs = zip(layout.buckets, tensors, strict=True)
    return Decoded(tensors, [view for pair in pairs for view in layout.views(*pair)], buffers)


def store(decoded: Decoded, layout: GradientFormat, slot: Slot) -> None:
    """Copy a sum that lies in buckets to host memory."""
    for bucket, tensor in zip(layout.buckets, decoded.storage, strict=True):
        bucket.within(slot.bytes).copy_(tensor)
    if decoded.buffers is not None:
        slot.buffers(len(decoded.buffers)).copy_(decoded.buffers)

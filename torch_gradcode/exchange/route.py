"""What both routes offer a rank, and their common part: reading a sum from host memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch

from ..net.journal import MAX_BYTES
from ..net.link import bounded_target
from ..protocol.allreduce.health import MAX_ECHO_BYTES
from ..protocol.allreduce.member import Command, Contribution
from ..protocol.messages import Chunk, Decision, Echo, Edited, Journaled, Message, Reference, Result, Snapshot
from ..protocol.participant import Until
from ..torch_internals.tensors import copy_each
from .arena import Peer, Slot
from .connection import Connection
from .gradient import Decoded, Entry, GradientFormat, Part, from_buckets


def payload_limit(message: Message, snapshot_limit: int) -> int:
    """The most bytes that may come with a message other than a `Chunk`, at either end of a link."""
    match message:
        case Snapshot() | Edited() | Reference():
            return snapshot_limit
        case Journaled():
            return MAX_BYTES
        case Echo():
            return MAX_ECHO_BYTES
    return 0


class _Lost(Exception):
    """The gradient left the backlog while it was being read."""


class Route(ABC):
    def __init__(self, layout: GradientFormat, peer: Peer, connection: Connection) -> None:
        self.peer = peer
        self._layout = layout
        self._connection = connection
        self._participant = connection.participant

    @abstractmethod
    def overlaps(self, number: int) -> bool:
        """Whether the buckets of round `number` are of any use before the backward has ended."""

    @abstractmethod
    def stage(self, number: int, bucket: int, part: Part) -> None:
        """A bucket of round `number` is ready, or will be when its event has passed."""

    @abstractmethod
    def upload(self, result: Result, contribution: Contribution | None) -> None:
        """Take the gradient of a task that has ended, just before the task is reported."""

    @abstractmethod
    def perform(self, command: Command) -> None:
        """Carry out a command of the participant. The connection's lock is held."""

    @abstractmethod
    def close(self) -> None: ...

    def heartbeat(self) -> None:  # noqa: B027
        """The link's thread calls this regularly, to show that it is still running."""

    def target(self, message: Message, length: int) -> memoryview:
        if isinstance(message, Chunk):
            with self._connection.lock:
                return self.peer.decoded.target(message, length)
        return bounded_target(length, payload_limit(message, self._connection.snapshot_limit))

    def keep_contributions(self) -> None:  # noqa: B027
        """Copy any gradients that are still needed, as under CUDA graphs the next forward overwrites them."""

    def gradient(self, decision: Decision, spare: Sequence[torch.Tensor | None]) -> Decoded | None:
        """The sum of a decided step, or None if it is lost. It may be written to the tensors in `spare`."""
        return self._read(decision, spare, in_place=False)

    def _read(
        self, decision: Decision, spare: Sequence[torch.Tensor | None], in_place: bool
    ) -> Decoded | None:
        """Read a sum from the decision's slot, as its chunks arrive. If it is `in_place`, it is all there."""
        layout, participant = self._layout, self._participant
        what = f"the gradient of step {decision.step}"

        def arrived() -> float:
            step, size = participant.arrived
            return math.inf if in_place or step > decision.step else size if step == decision.step else 0

        def await_bytes(stop: int) -> None:
            if arrived() < stop:
                self._connection.wait(
                    Until(lambda: participant.gradient_lost or arrived() >= stop, what, True)
                )
            if participant.gradient_lost:
                raise _Lost

        with self._connection.lock:
            slot = self.peer.decoded[decision.slot]
        buffer_bytes = decision.buffers[0] if decision.buffers else 0
        try:
            tensors = []
            for bucket in layout.buckets:
                await_bytes(bucket.stop)
                if layout.device.type == "cuda":
                    tensors.append(bucket.within(slot.bytes).to(layout.device).to(bucket.dtype))
                else:
                    span = bucket.span
                    tensors += _copies(
                        self._views(slot)[span], spare[span], layout.entries[span], bucket.dtype
                    )
            # Always wait for the last byte: until then, the decoder may be reading this rank's contribution.
            await_bytes(layout.slot.buffers_start + buffer_bytes)
        except _Lost:
            return None
        buffers = slot.buffers(buffer_bytes).to(layout.device, copy=True) if buffer_bytes else None
        if self.peer.shared and slot.stamp[0] != decision.step:
            self._connection.run(participant.await_detachment())
            return None
        if layout.device.type == "cuda":
            return from_buckets(layout, tensors, buffers)
        return Decoded(tensors, tensors, buffers)

    def _views(self, slot: Slot) -> list[torch.Tensor]:
        if slot.views is None:
            tensors = [bucket.within(slot.bytes) for bucket in self._layout.buckets]
            slot.views = from_buckets(self._layout, tensors, None).gradients
        return slot.views


def _copies(
    sources: list[torch.Tensor],
    spare: Sequence[torch.Tensor | None],
    entries: list[Entry],
    dtype: torch.dtype,
) -> list[torch.Tensor]:
    """Copy `sources`, into the `spare` tensors where they fit, as fresh memory faults on every page."""
    targets = [
        torch.empty_like(source, dtype=None if entry.is_complex else dtype)
        if old is None or entry.is_complex or old.requires_grad or old.stride() != entry.strides
        else old
        for source, old, entry in zip(sources, spare, entries, strict=True)
    ]
    copy_each(targets, sources)
    return targets

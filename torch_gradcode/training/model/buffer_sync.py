"""DDP's rule for buffers: before the first forward after a step, every rank takes rank 0's.

DDP broadcasts them there, which would wait for every rank. Here they travel with the step's gradient and are
held until that forward. If rank 0 is late, the lowest rank that is on time stands in for it.

The script may edit rank 0's buffers in between. So if a forward may read any buffer, rank 0 announces before
each step whether that has happened, and the others wait for its `Edited` message.
"""

import contextlib
import zlib
from collections.abc import Iterator

import torch
import torch.distributed as dist

from ...exchange.connection import Connection
from ...protocol.messages import Decision, Edited, GradCodeError
from ...protocol.policy import Policy
from .buffers import Packed, take_from_rank_0
from .layout import Layout

#: Buffers that DDP does not sync are copied in each step for `mend`, unless they have more bytes than this.
SMALL_BUFFERS = 1 << 22


class BufferSync:
    def __init__(
        self, layout: Layout, connection: Connection, policy: Policy, group: dist.ProcessGroup
    ) -> None:
        self._group = group
        self._layout, self._buffers, self._policy = layout, layout.buffers, policy
        self._connection, self._participant = connection, connection.participant
        #: Whether no step has been taken since a loop began or ended.
        self._between_loops = True
        #: As the last step left them: this rank's own, and those that it has yet to take in their place.
        self._own = layout.buffers.pack() if layout.syncs_buffers else None
        self._pending: Packed | None = None
        #: The buffers before the step in hand, for `mend`. None if they are too large to copy.
        self._earlier = self._own
        #: The latest step before which this rank has synced, and the latest that rank 0 has announced.
        self._synced = self._announced = -1
        #: Without announcements, the ranks compare this sample of the buffers instead.
        self._sample: torch.Tensor | None = None
        #: On rank 0, after an edit: the buffers that a forward may read. A step may go on without the edit.
        self._unheard: torch.Tensor | None = None
        #: The buffers after this rank's first task of the step, and whether no pass has run since.
        self._reported: Packed | None = None
        self._untouched = False

    def cross_loop_boundary(self) -> None:
        self._between_loops = True

    def begin_step(self) -> None:
        if not self._layout.syncs_buffers:
            self._earlier = self._buffers.pack() if 0 < self._buffers.size <= SMALL_BUFFERS else None
        elif (new := self._buffers.find_new()) and not self._participant.is_new:
            # The script made them between two steps, as pruning does. DDP syncs them before the forward.
            take_from_rank_0(new, self._group, self._layout.device)

    def before_forward(self) -> None:
        """The step loop also calls it as a step begins, since this rank may get no pass."""
        participant, step = self._participant, self._participant.step
        if not self._layout.syncs_buffers or participant.stale:
            return
        announces = self._rank_0_announces()
        if announces and participant.rank == 0 and self._announced != step:
            self._announced = step
            self._announce()
        if self._synced == step:
            return
        self._synced = step
        if announces and participant.rank:
            waits = participant.tasks.own or self._between_loops or 0 not in participant.tasks.allotment.out
            if announcement := self._connection.run(participant.rank_0s_buffers(waits)):
                self._take(*announcement)
                return
        self.take_pending()
        if not announces:
            self._sample = self._buffers.sample()

    def take_pending(self) -> None:
        """Take the last step's buffers, unless the script has edited them, presumably on all ranks."""
        pending, own, self._pending = self._pending, self._own, None
        if pending is None or own is None or (now := self._buffers.pack()).label != own.label:
            return
        if (
            now.data is not None
            and own.data is not None
            and pending.data is not None
            and now.label == pending.label
        ):
            # Chosen on the device, so that the host need not wait for it.
            pending = Packed(torch.where((now.data != own.data).any(), now.data, pending.data), now.reshaped)
        self._buffers.unpack(pending, just_packed=True)

    @contextlib.contextmanager
    def as_synced(self) -> Iterator[None]:
        """Within this, the model has rank 0's buffers, since a snapshot may go to a new rank 0."""
        if (pending := self._pending) is None:
            yield
            return
        own = self._buffers.pack()
        self.take_pending()
        try:
            yield
        finally:
            self._buffers.unpack(own)
            self._pending = pending

    def replaced(self) -> None:
        """A snapshot has been loaded."""
        self._pending = self._unheard = self._reported = None
        self._own = self._buffers.pack() if self._layout.syncs_buffers else None

    def digest(self) -> int | None:
        """A checksum of the step's sample of the buffers. Call it once the device has copied that."""
        sample, self._sample = self._sample, None
        return None if sample is None else zlib.crc32(sample.numpy().tobytes())

    def end_task(self, sends_buffers: bool) -> Packed:
        """Gives the buffers that travel with the task's gradient."""
        self._untouched = False
        if not (sends_buffers and self._layout.syncs_buffers):
            return Packed(None)
        packed, slot = self._buffers.pack(), self._layout.format.slot
        if packed.label[0] > slot.size - slot.buffers_start:
            raise RuntimeError(
                f"The model's buffers have grown to {packed.label[0]:,} bytes, beyond the "
                f"{slot.size - slot.buffers_start:,} that can follow another rank. Run one forward before "
                "wrapping the model, so that they have their size, or turn DDP's buffer sync off."
            )
        self._reported = packed
        self._untouched = packed.data is not None and not self._participant.in_lockstep
        return packed

    def step_decided(self, decision: Decision, data: torch.Tensor | None) -> None:
        """`data` are the bytes of the buffers that came with the step's gradient."""
        reported, untouched, self._reported, self._untouched = self._reported, self._untouched, None, False
        if not self._layout.syncs_buffers or decision.buffers is None:
            return
        shared, is_giver = Packed(data, decision.buffers[1]), decision.giver == self._participant.rank
        own = reported if decision.counts(self._participant.rank, 0) else None
        self._earlier, self._between_loops, unheard, self._unheard = shared, False, self._unheard, None
        self._own, self._pending = own or shared, None if own is None or is_giver else shared
        if own is None or not untouched:
            self._buffers.unpack(self._own)
        if unheard is not None and not is_giver and not torch.equal(unheard, self._buffers.inputs()):
            raise GradCodeError(
                f"The script changed a buffer on rank 0 alone before step {self._participant.step}, which "
                "the others took without rank 0, as it was late. Change the buffer alike on every rank or "
                "between two epochs, or pass grace=None. Then resume from a checkpoint."
            )

    def mend(self) -> None:
        """Call it after a skipped pass, whose forward may have filled running statistics with NaN."""
        if self._earlier is not None:
            self._buffers.mend(self._earlier)

    def _rank_0_announces(self) -> bool:
        """A buffer outside the state dict is taken for a constant or a cache, unless waiting is free."""
        buffers, is_free = self._buffers, self._participant.tasks.own or self._between_loops
        return self._policy.strict and (buffers.has_persistent_inputs or (buffers.has_inputs and is_free))

    def _announce(self) -> None:
        participant, now, own = self._participant, self._buffers.pack(), self._own
        assert own is not None
        edited = now.label != own.label or not (
            now.data is None or own.data is None or now.data.equal(own.data)
        )
        self._unheard = self._buffers.inputs() if edited else None
        payload = now.data.cpu().numpy().data if edited and now.data is not None else None
        self._connection.call(
            participant.send, Edited(participant.step, now.reshaped if edited else None), payload
        )

    def _take(self, edited: Edited, payload: memoryview | None) -> None:
        buffers, self._pending = self._pending or self._own, None
        if edited.shapes is not None:
            buffers = Packed(torch.frombuffer(payload, dtype=torch.uint8) if payload else None, edited.shapes)
        if buffers is not None:
            self._buffers.unpack(buffers)

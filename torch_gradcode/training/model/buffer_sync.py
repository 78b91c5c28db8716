"""DDP's rule for buffers: before the first forward after a step, every rank takes rank 0's.

DDP broadcasts them there, which would wait for every rank. Here they travel with the step's gradient and are
held until that forward. If rank 0 is late, the lowest rank that is on time stands in for it.

The script may edit rank 0's buffers in between. So where a forward may read them, rank 0 says before each
step whether that has happened, and the others wait for its word.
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

SMALL_BUFFERS = 1 << 22  # Bytes. Unsynced buffers up to this are copied in each step, in case of a skip.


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
        #: The buffers before the step in hand, as far as that costs nothing or little.
        self._earlier = self._own
        #: The latest steps before which it has synced, and of which rank 0 has sent word.
        self._synced = self._told = -1
        self._sample: torch.Tensor | None = None
        #: On rank 0: what a forward may read, if the script has edited that and the others may not have
        #: heard.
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
        """Also as the step loop's step begins, which may have no forward."""
        participant, step = self._participant, self._participant.step
        if not self._layout.syncs_buffers or participant.stale:
            return
        has_word = self._has_word()
        if has_word and participant.rank == 0 and self._told != step:
            self._told = step
            self._tell()
        if self._synced == step:
            return
        self._synced = step
        if has_word and participant.rank:
            waits = participant.tasks.own or self._between_loops or 0 not in participant.tasks.allotment.out
            if word := self._connection.run(participant.rank_0s_buffers(waits)):
                self._take(*word)
                return
        self.take_pending()
        if not has_word:
            self._sample = self._buffers.sample()

    def take_pending(self) -> None:
        """Without rank 0's word, an edit of this rank's buffers is taken to be the same on every rank."""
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
        """For a snapshot, which a new rank 0 may take."""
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
        """Of those that a forward may read, as the step began. Call it once the device has come so far."""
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
        self._reported, self._untouched = (
            packed,
            packed.data is not None and not self._participant.in_lockstep,
        )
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
        """After a skipped pass, whose forward may have spoilt running statistics for good."""
        if self._earlier is not None:
            self._buffers.mend(self._earlier)

    def _has_word(self) -> bool:
        """A buffer outside the state dict is taken for a constant or a cache, unless waiting is free."""
        buffers, is_free = self._buffers, self._participant.tasks.own or self._between_loops
        return self._policy.strict and (buffers.has_persistent_inputs or (buffers.has_inputs and is_free))

    def _tell(self) -> None:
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

    def _take(self, word: Edited, payload: memoryview | None) -> None:
        buffers, self._pending = self._pending or self._own, None
        if word.shapes is not None:
            data = torch.frombuffer(payload, dtype=torch.uint8).to(self._layout.device) if payload else None
            buffers = Packed(data, word.shapes)
        if buffers is not None:
            self._buffers.unpack(buffers)

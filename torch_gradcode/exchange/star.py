"""The star: each rank's contribution goes to rank 0, whose decoder combines them and sends the sum back."""

import math
from collections.abc import Callable, Collection
from concurrent.futures import Future
from functools import partial

import torch

from ..protocol.actions import Publish, StepReport
from ..protocol.allreduce.member import Command, Contribution, StopUpload
from ..protocol.messages import Chunk, Decision, Result
from ..protocol.step.rounds import Summand
from .arena import CHUNK_BYTES, STAMP_BYTES, Arena, Peer, Slot
from .connection import Connection
from .device import Background, SideStream
from .gradient import Decoded, GradientFormat, Part, combine, store
from .hub_links import HubLinks
from .route import Route


class StarRoute(Route):
    """A rank's end of the star. It writes each bucket to host memory, and sends it unless that is shared."""

    def __init__(self, layout: GradientFormat, peer: Peer, connection: Connection) -> None:
        super().__init__(layout, peer, connection)
        self._on_gpu = layout.device.type == "cuda"
        self._stream = SideStream(layout.device)
        self._copier = Background("gradcode-copy", connection.fail)
        self._copying: Future[None] | None = None
        self._staged: set[int] = set()

    def overlaps(self, number: int) -> bool:
        return self._on_gpu or not self.peer.shared

    def stage(self, number: int, bucket: int, part: Part) -> None:
        self._staged.add(bucket)
        self._run(partial(self._write_bucket, self._participant.step, number, bucket, part))

    def upload(self, result: Result, contribution: Contribution | None) -> None:
        staged, self._staged = set() if result.offer.spoiled else self._staged, set()
        if contribution is not None:
            for index, part in enumerate(contribution.parts):
                if index not in staged:
                    self._run(partial(self._write_bucket, result.step, result.round, index, part))
            if contribution.buffers is not None:
                self._run(partial(self._write_buffers, result.step, contribution.buffers))
        if self._copying is not None:
            self._copying.result()
        self._connection.check()

    def perform(self, command: Command) -> None:
        if isinstance(command, StopUpload):
            self.peer.link.drop_chunks()

    def close(self) -> None:
        self._copier.close()

    def _run(self, write: Callable[[], None]) -> None:
        if not self._on_gpu:
            write()
            return

        def beside_the_backward() -> None:
            with self._stream.current():
                write()

        self._copying = self._copier.submit(beside_the_backward)

    def _write_bucket(self, step: int, number: int, index: int, part: Part) -> None:
        bucket = self._layout.buckets[index]
        target = bucket.within(self.peer.contributions[number].bytes)
        if self._on_gpu:
            if part.computed is not None:
                torch.cuda.current_stream().wait_event(part.computed)
            target.copy_(combine(bucket.new(self._layout.device), bucket, [(part, 1.0)]))
        else:
            combine(target, bucket, [(part, 1.0)])
        self._upload(step, number, bucket.start, bucket.stop)

    def _write_buffers(self, step: int, buffers: torch.Tensor) -> None:
        self.peer.contributions[0].buffers(len(buffers)).copy_(buffers)
        start = self._layout.slot.buffers_start
        self._upload(step, 0, start, start + len(buffers))

    def _upload(self, step: int, number: int, start: int, stop: int) -> None:
        if self.peer.shared:
            return
        slot = self.peer.contributions[number]
        with self._connection.lock:
            if not self._participant.decided and self.peer.link is self._connection.link:
                for low, high in slot.format.chunks(start, stop):
                    self._connection.send(Chunk(step, number, low, high), slot.memory[low:high])


class Decoder:
    """The hub's end of the star: it sums the contributions. On the all-reduce, it only relays sums."""

    def __init__(
        self,
        layout: GradientFormat,
        links: HubLinks,
        decoded: Arena,
        report: Callable[[StepReport], None],
        on_error: Callable[[Exception], None],
    ) -> None:
        self._layout = layout
        self._links = links
        self._report = report
        self._decoded = decoded
        self._worker = Background("gradcode-decoder", on_error)

    def decode(self, action: Publish) -> None:
        """Combine and send a step's sum. A large one takes another thread, so that messages keep moving."""
        call = partial(self._decode, action, self._decoded[action.decision.slot])
        if self._layout.size <= CHUNK_BYTES and self._worker.idle:
            call()
        else:
            self._worker.submit(call)

    def relay(self, decision: Decision, decoded: Decoded) -> None:
        slot = self._decoded[decision.slot]
        store(decoded, self._layout, slot)
        for chunk in self._chunks(decision):
            self._send(decision.relayed, chunk, slot)

    def close(self) -> None:
        self._worker.close()

    def _decode(self, action: Publish, slot: Slot) -> None:
        """Combine the sum chunk by chunk, so that the ranks read one chunk while the next is combined."""
        decision, report = action.decision, action.report
        sources, weights = self._sources(action.summands)
        rank = action.decision.giver
        giver = None if rank is None else self._links.peers[rank].contributions[0]
        slot.stamp[0] = decision.step
        for chunk in self._chunks(decision):
            slot.combine(sources, weights, chunk.start, chunk.stop)
            slot.copy_buffers(giver, chunk.start, chunk.stop)
            # Measure before the last chunk is sent, since the ranks may then overwrite their contributions.
            if chunk.last and action.exact is not None and report.measured_error is None:
                report = report._replace(measured_error=self._measure(slot, action.exact))
            self._send(action.receivers, chunk, slot)
        self._report(report)

    def _chunks(self, decision: Decision) -> list[Chunk]:
        layout = self._layout.slot
        end = layout.buffers_start + (decision.buffers or (0,))[0]
        return [
            Chunk(decision.step, decision.slot, *span, span[1] == end)
            for span in layout.chunks(STAMP_BYTES, end)
        ]

    def _send(self, ranks: Collection[int], chunk: Chunk, slot: Slot) -> None:
        self._links.send_chunk(ranks, chunk, slot)
        if self._links.flush():
            self._links.poller.wake()

    def _sources(self, summands: list[Summand]) -> tuple[list[Slot], list[float]]:
        slots = [self._links.peers[each.rank].contributions[each.round] for each in summands]
        return slots, [each.weight for each in summands]

    def _measure(self, decoded: Slot, exact_summands: list[Summand]) -> float | None:
        """The relative distance from the exact gradient, without a third copy of either."""
        sources, weights = self._sources(exact_summands)
        distance = norm = 0.0
        for index, section in enumerate(decoded.sections):
            for start in range(0, len(section), 1 << 20):
                piece = slice(start, start + (1 << 20))
                exact = torch.zeros(len(section[piece]), dtype=torch.float64)
                for source, weight in zip(sources, weights, strict=True):
                    exact.add_(source.sections[index][piece], alpha=weight)
                norm += float(exact.dot(exact))
                distance += float(exact.sub_(section[piece]).dot(exact))
        return math.sqrt(distance / norm) if norm > 0 and math.isfinite(distance / norm) else None

"""Rank 0's payload work: combining the star's contributions, and relaying an all-reduce's sum."""

import math
from collections.abc import Callable, Collection
from functools import partial

import torch

from ..protocol.actions import Publish, StepReport
from ..protocol.messages import Chunk, Decision
from ..protocol.rounds import Term
from .arena import CHUNK_BYTES, STAMP_BYTES, Slot
from .format import GradientFormat
from .gradient import Decoded, store
from .switchboard import Switchboard
from .worker import Worker


class Decoder:
    def __init__(
        self,
        layout: GradientFormat,
        links: Switchboard,
        report: Callable[[StepReport], None],
        on_error: Callable[[Exception], None],
    ) -> None:
        self._layout = layout
        self._links = links
        self._report = report
        self._decoded = links.peers[0].decoded
        self._worker = Worker("gradcode-decoder", on_error)

    def decode(self, action: Publish) -> None:
        """A large gradient is combined on a thread of its own, so that messages keep moving."""
        call = partial(self._decode, action, self._decoded[action.decision.slot])
        if self._layout.size <= CHUNK_BYTES and self._worker.idle:
            call()
        else:
            self._worker.submit(call)

    def relay(self, decision: Decision, decoded: Decoded) -> None:
        slot = self._decoded[decision.slot]
        store(decoded, self._layout, slot)
        for start, stop in self._chunks(decision):
            self._send(decision.relayed, Chunk(decision.step, decision.slot, start, stop), slot)

    def close(self) -> None:
        self._worker.close()

    def _decode(self, action: Publish, slot: Slot) -> None:
        """Chunk by chunk, so that the ranks take one while the next is combined."""
        decision, report = action.decision, action.report
        sources, weights = self._sources(action.terms)
        giver = None if action.giver is None else self._links.peers[action.giver].contributions[0]
        slot.stamp[0] = decision.step
        chunks = self._chunks(decision)
        for start, stop in chunks:
            slot.combine(sources, weights, start, stop)
            slot.copy_buffers(giver, start, stop)
            # Until the last chunk is announced, no rank rewrites its contribution.
            if stop == chunks[-1][1] and action.exact is not None and report.measured_error is None:
                report = report._replace(measured_error=self._measure(slot, action.exact))
            self._send(action.receivers, Chunk(decision.step, decision.slot, start, stop), slot)
        self._report(report)

    def _chunks(self, decision: Decision) -> list[tuple[int, int]]:
        layout = self._layout.slot
        return list(layout.chunks(STAMP_BYTES, layout.buffers_start + (decision.buffers or (0,))[0]))

    def _send(self, ranks: Collection[int], chunk: Chunk, slot: Slot) -> None:
        self._links.send_chunk(ranks, chunk, slot)
        if self._links.flush():
            self._links.poller.wake()

    def _sources(self, terms: list[Term]) -> tuple[list[Slot], list[float]]:
        return [self._links.peers[t.rank].contributions[t.round] for t in terms], [t.weight for t in terms]

    def _measure(self, decoded: Slot, exact_terms: list[Term]) -> float | None:
        """The relative distance from the exact gradient, without a third copy of either."""
        sources, weights = self._sources(exact_terms)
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

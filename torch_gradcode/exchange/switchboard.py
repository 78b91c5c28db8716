"""Rank 0's ends of all links. Any of its threads may send."""

import threading
from collections import deque
from collections.abc import Collection

from ..net import wire
from ..net.link import Poller
from ..protocol.messages import Chunk, Message
from .arena import Peer, Slot

LAST_FEW = 8  # These, or a quarter of a step's messages, are read as they come: the decision waits for them.
PAUSES = 3
LONGEST = 0.02


class Batching:
    """Pauses follow how long recent steps' messages took to come in. Where ranks are close, they vanish."""

    def __init__(self) -> None:
        self._seen = self._early = 0
        self._first = 0.0
        self._spans: deque[float] = deque(maxlen=4)

    def message(self, now: float) -> None:
        self._seen += 1
        if self._seen == 1:
            self._first = now
        if self._seen == self._early:
            self._spans.append(now - self._first)

    def payload(self) -> None:
        """Bytes in bulk must keep moving."""
        self._spans.append(0.0)

    def step_ended(self) -> None:
        self._early, self._seen = self._seen - max(LAST_FEW, self._seen // 4), 0

    def pause(self) -> float:
        """Seconds to wait before the next look at the links."""
        return min(LONGEST, min(self._spans, default=0.0) / PAUSES) if 0 < self._seen < self._early else 0.0


class Switchboard:
    def __init__(self) -> None:
        self.peers: dict[int, Peer] = {}
        self.open: set[int] = set()
        self.poller = Poller()
        self._lock = threading.RLock()
        self._written: set[int] = set()
        #: For each rank, the first step whose gradient it may still be sent.
        self._wants_from: dict[int, float] = {}

    def connect(self, rank: int, peer: Peer) -> None:
        with self._lock:
            self.peers[rank] = peer
            self.open.add(rank)
            self._wants_from.pop(rank, None)  # Its last process may have been evicted.
            self.poller.add(peer.link, rank)

    def send(self, ranks: Collection[int], message: Message, payload: memoryview | None = None) -> None:
        """Queue it until `flush`."""
        if ranks:
            header = wire.encode(message, 0 if payload is None else len(payload))
            with self._lock:
                for rank in self.open.intersection(ranks):
                    self.peers[rank].link.queue(message, payload, header)
                    self._written.add(rank)

    def send_chunk(self, ranks: Collection[int], chunk: Chunk, slot: Slot) -> None:
        with self._lock:
            wanted = [
                rank for rank in self.open.intersection(ranks) if chunk.step >= self._wants_from.get(rank, 0)
            ]
            self.send([rank for rank in wanted if self.peers[rank].shared], chunk)
            far = [rank for rank in wanted if not self.peers[rank].shared]
            self.send(far, chunk, slot.memory[chunk.start : chunk.stop])

    def drop_gradients(self, ranks: Collection[int], before: float) -> None:
        """Their slots are about to be reused."""
        with self._lock:
            for rank in self.open.intersection(ranks):
                self._wants_from[rank] = before
                self.peers[rank].link.drop_chunks()

    def flush(self) -> bool:
        """True if anything is left for the poller."""
        with self._lock:
            written, self._written = self._written, set()
        # Rank 0 last: should it die at once, it has then saved or logged no step that the others lack.
        for rank in sorted(written, reverse=True):
            self.peers[rank].link.flush()
        return any(self.peers[rank].link.backed_up for rank in written)

    def disconnect(self, rank: int) -> None:
        with self._lock:
            self.open.remove(rank)
            self.poller.remove(self.peers[rank].link)
            self.peers[rank].link.close()

"""The coordinator's ends of all links. Any thread of its process may send on them."""

import threading
from collections.abc import Collection

from ..net import wire
from ..net.link import Poller
from ..protocol.messages import Chunk, Message
from .arena import Peer, Slot


class HubLinks:
    def __init__(self, seat: int) -> None:
        self._seat = seat
        self.peers: dict[int, Peer] = {}
        self.open: set[int] = set()
        self.poller = Poller()
        self._lock = threading.RLock()
        #: Encoded messages without a payload that wait for `flush`. Consecutive ones for the same ranks are
        #: joined, so that each rank gets them in one write.
        self._unwritten: list[tuple[set[int], bytes]] = []
        #: The ranks whose links have queued output for `flush`.
        self._queued: set[int] = set()
        #: For each rank, the first step whose gradient it may still be sent.
        self._wants_from: dict[int, float] = {}

    def connect(self, rank: int, peer: Peer) -> None:
        with self._lock:
            self._write()
            self.peers[rank] = peer
            self.open.add(rank)
            self._wants_from.pop(rank, None)  # Its last process may have been evicted.
            self.poller.add(peer.link, rank)

    def send(self, ranks: Collection[int], message: Message, payload: memoryview | None = None) -> None:
        """Queue a message for those of `ranks` that have an open link. `flush` sends it."""
        if not ranks:
            return
        header = wire.encode(message, 0 if payload is None else len(payload))
        with self._lock:
            linked = self.open.intersection(ranks)
            if payload is not None:
                self._write()
                for rank in linked:
                    self.peers[rank].link.queue(message, payload, header)
                self._queued |= linked
            elif self._unwritten and self._unwritten[-1][0] == linked:
                self._unwritten[-1] = (linked, self._unwritten[-1][1] + header)
            else:
                self._unwritten.append((linked, header))

    def send_chunk(self, ranks: Collection[int], chunk: Chunk, slot: Slot) -> None:
        """Queue a chunk of a sum. Ranks that share the slot's memory get the message without the bytes."""
        with self._lock:
            wanted = [
                rank for rank in self.open.intersection(ranks) if chunk.step >= self._wants_from.get(rank, 0)
            ]
            self.send([rank for rank in wanted if self.peers[rank].shared], chunk)
            far = [rank for rank in wanted if not self.peers[rank].shared]
            self.send(far, chunk, slot.memory[chunk.start : chunk.stop])

    def drop_gradients(self, ranks: Collection[int], before: float) -> None:
        """Drop these ranks' queued chunks, and send them none of steps below `before`.

        The slots that those chunks point into are about to be reused.
        """
        with self._lock:
            for rank in self.open.intersection(ranks):
                self._wants_from[rank] = before
                self.peers[rank].link.drop_chunks()

    def flush(self) -> bool:
        """Write what has been queued. Returns True if some of it is left for the poller."""
        with self._lock:
            self._write()
            queued, self._queued = self._queued, set()
        for rank in self._seat_last(queued):
            self.peers[rank].link.flush()
        return any(self.peers[rank].link.backed_up for rank in queued)

    def _write(self) -> None:
        unwritten, self._unwritten = self._unwritten, []
        for ranks, data in unwritten:
            for rank in self._seat_last(ranks):
                if not self.peers[rank].link.write(data):
                    self._queued.add(rank)

    def _seat_last(self, ranks: set[int]) -> list[int]:
        """Order the ranks so that the seat's own rank is sent a message last.

        If this process dies in between, it has then saved or logged no step that the others lack.
        """
        return [*sorted(ranks - {self._seat}, reverse=True), *ranks & {self._seat}]

    def disconnect(self, rank: int) -> None:
        with self._lock:
            self.open.remove(rank)
            self.poller.remove(self.peers[rank].link)
            self.peers[rank].link.close()

"""The links that have arrived for one coordinator, and the memory that it shares with its host's ranks."""

import os
import socket
import threading
from collections import deque

from ..net.link import Link
from .arena import Arena, Peer, SlotFormat, new_segment


class Acceptor:
    """A queue of new links. The listener's thread fills it, and the hub's thread empties it."""

    def __init__(self, slot: SlotFormat, backlog_slots: int, rounds: int, shares_memory: bool) -> None:
        self.arrivals: deque[tuple[int, Peer]] = deque()
        self._slot, self._rounds = slot, rounds
        self._segment = new_segment(slot, backlog_slots) if shares_memory else None
        self.decoded = Arena(slot, backlog_slots, self._segment)
        self._changed = threading.Condition()
        self._is_open = True

    def admit(self, connection: socket.socket, descriptor: int | None) -> tuple[Peer, int | None]:
        """Make a caller's `Peer`. `descriptor` is the shared memory of the caller's contributions, if any.

        If the two ends share memory, this also returns the descriptor of the sums, for the caller to map.
        """
        if not self._is_open:
            raise ConnectionError("the coordinator has ended")
        shared = descriptor is not None and self._segment is not None
        contributions = Arena(self._slot, self._rounds, descriptor if shared else None)
        return Peer(Link(connection), contributions, self.decoded, shared), self._segment if shared else None

    def add(self, rank: int, peer: Peer) -> None:
        with self._changed:
            self.arrivals.append((rank, peer))
            self._changed.notify()
            if not self._is_open:
                self.close()

    def await_ranks(self, count: int, seconds: float) -> None:
        with self._changed:
            if not self._changed.wait_for(lambda: len(self.arrivals) >= count, seconds):
                raise ConnectionError(f"Only {len(self.arrivals)} of {count} ranks have reached rank 0.")

    def stop_sharing(self) -> None:
        """Close the descriptor of the sums, once no further rank will need it. Their mapping stays."""
        with self._changed:
            segment, self._segment = self._segment, None
        if segment is not None:
            os.close(segment)

    def close(self) -> None:
        """Hang up on the ranks that the hub has not taken."""
        with self._changed:
            self._is_open = False
            self.stop_sharing()
            while self.arrivals:
                self.arrivals.pop()[1].link.close()

"""Sleeping until a link can move or another thread calls."""

import contextlib
import selectors
import socket

from .link import Link


class Poller:
    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._selector.register(self._bell, selectors.EVENT_READ)
        self._writing: dict[Link, bool] = {}
        self._senders: set[Link] = set()

    def add(self, link: Link, label: int) -> None:
        self._selector.register(link.socket, selectors.EVENT_READ, (label, link))
        self._writing[link], link.senders = False, self._senders
        self._senders.add(link)

    def remove(self, link: Link) -> None:
        self._selector.unregister(link.socket)
        del self._writing[link]

    def wake(self) -> None:
        with contextlib.suppress(OSError):
            self._ringer.send(b"!")

    def poll(self, seconds: float | None) -> list[int]:
        """Flush the links that can take more, and return the labels of those with input."""
        for link in list(self._senders):
            # In this order, as another thread may be queueing.
            self._senders.discard(link)
            if (backed_up := link.backed_up) and link in self._writing:
                self._senders.add(link)
            if backed_up != self._writing.get(link, backed_up):
                self._writing[link] = backed_up
                events = selectors.EVENT_READ | (selectors.EVENT_WRITE if backed_up else 0)
                self._selector.modify(link.socket, events, self._selector.get_key(link.socket).data)
        readable = []
        for key, events in self._selector.select(seconds):
            if key.data is None:
                self._bell.recv(4096)
                continue
            if events & selectors.EVENT_WRITE:
                key.data[1].flush()
            if events & selectors.EVENT_READ:
                readable.append(key.data[0])
        return readable

    def close(self) -> None:
        for link in self._writing:
            link.close()
        self._selector.close()
        self._bell.close()
        self._ringer.close()

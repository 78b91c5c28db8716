"""Non-blocking connections that carry framed messages, and a poller that waits on several of them.

They are plain sockets, because a gloo receive cannot be polled or cancelled, and a wait for one that times
out closes the whole group.
"""

import contextlib
import os
import select
import selectors
import socket
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..protocol.messages import Chunk, Message, ProtocolError
from . import wire

READ_SIZE = 1 << 14
#: Bytes moved for one peer before the others get their turn.
TURN = 1 << 22
FLUSH_SECONDS = 2.0  # How long a closing end waits for a peer that does not read its last messages.
#: A single wait on a socket is cut to this many seconds. The system counts it in milliseconds in 31 bits,
#: which is 25 days, and a script may have turned its process group's timeout off with a far longer one.
LONGEST_WAIT = 7 * 24 * 3600.0

#: Returns the memory for a message's payload, given the payload's length. A peer names that length, so a sink
#: must check it before allocating.
Sink = Callable[[Message, int], memoryview]

_sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()


def _close_inherited() -> None:
    # A DataLoader worker that kept a socket open would hide its rank's death from the peer.
    for inherited in list(_sockets):
        inherited.close()


os.register_at_fork(after_in_child=_close_inherited)


def close_on_fork(connection: socket.socket) -> None:
    _sockets.add(connection)


def bounded_target(length: int, limit: int) -> memoryview:
    if length > limit:
        raise ProtocolError(f"a payload of {length} bytes is over the limit of {limit}")
    return memoryview(bytearray(length))


@dataclass(slots=True)
class _Frame:
    header: bytes | memoryview
    payload: memoryview | None
    is_chunk: bool
    started: bool = False


class Link:
    """Any thread may send; one thread receives. A failed send shows up as the end of input."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        close_on_fork(connection)
        self.socket = connection
        self.bytes_moved = 0
        #: The poller's set of links with queued output. A link adds itself, so the poller need not ask each.
        self.senders: set[Link] = set()
        self._lock = threading.Lock()
        self._outbox: deque[_Frame] = deque()
        self._buffer = bytearray()
        self._incoming: tuple[Message, memoryview] | None = None
        self._filled = 0

    @property
    def backed_up(self) -> bool:
        return bool(self._outbox)

    def queue(self, message: Message, payload: memoryview | None = None, header: bytes | None = None) -> None:
        """Queue a message for `flush`. `header` is the encoded message, if the caller has that already.

        `payload` is not copied, so it must stay as it is until it has been sent or dropped.
        """
        header = header or wire.encode(message, 0 if payload is None else len(payload))
        with self._lock:
            self._outbox.append(_Frame(header, payload, payload is not None and type(message) is Chunk))
        self.senders.add(self)

    def write(self, data: bytes) -> bool:
        """Send messages without payloads at once. False if some of their bytes had to be queued."""
        with self._lock:
            if not self._outbox:
                try:
                    sent = self.socket.send(data)
                except BlockingIOError:
                    sent = 0
                except OSError:
                    return True
                self.bytes_moved += sent
                if not (data := data[sent:]):
                    return True
            self._outbox.append(_Frame(data, None, is_chunk=False))
        self.senders.add(self)
        return False

    def drop_chunks(self) -> None:
        """Drop all queued gradient payloads. One that is half sent has to be finished, from a copy."""
        with self._lock:
            self._outbox = deque(frame for frame in self._outbox if frame.started or not frame.is_chunk)
            if self._outbox and (first := self._outbox[0]).is_chunk and first.payload is not None:
                first.payload, first.is_chunk = memoryview(bytes(first.payload)), False

    def flush(self) -> None:
        """Write as much as the socket takes."""
        with self._lock:
            budget = TURN
            while self._outbox and budget > 0:
                frame = self._outbox[0]
                try:
                    if frame.payload is None:
                        sent = self.socket.send(frame.header)
                    else:
                        sent = self.socket.sendmsg((frame.header, frame.payload))
                except BlockingIOError:
                    return
                except OSError:
                    self._outbox.clear()
                    return
                self.bytes_moved += sent
                budget -= sent
                frame.started = True
                of_payload = max(0, sent - len(frame.header))
                frame.header = frame.header[sent:]
                if frame.payload is not None:
                    frame.payload = frame.payload[of_payload:]
                if frame.header or frame.payload:
                    return
                self._outbox.popleft()

    def receive(self, sink: Sink) -> Iterator[tuple[Message, memoryview | None]]:
        """The messages that are complete now. Raises EOFError once the peer is gone."""
        budget = TURN
        while budget > 0:
            try:
                if self._incoming is None:
                    data = self.socket.recv(READ_SIZE)
                    got, wanted = len(data), READ_SIZE
                else:
                    rest = self._incoming[1][self._filled :]
                    got, wanted = self.socket.recv_into(rest), len(rest)
                    self._filled, data = self._filled + got, b""
            except BlockingIOError:
                return
            except OSError as error:
                raise EOFError(str(error)) from None
            if not got:
                raise EOFError("connection closed")
            self.bytes_moved += got
            budget -= got
            if not self._buffer and (message := wire.decode_whole(data)) is not None:
                yield message, None  # Most reads bring just one small message.
            else:
                self._buffer += data
                yield from self._parse(sink)
            if got < wanted:
                return

    def _parse(self, sink: Sink) -> Iterator[tuple[Message, memoryview | None]]:
        buffer = self._buffer
        while True:
            if self._incoming is not None:
                if self._filled < len(self._incoming[1]):
                    return
                complete, self._incoming = self._incoming, None
                yield complete
            if len(buffer) < wire.PREFIX.size:
                return
            header_bytes, payload_bytes = wire.PREFIX.unpack_from(buffer)
            if header_bytes > wire.MAX_HEADER:
                raise ProtocolError(f"a message claims {header_bytes} bytes of header")
            end = wire.PREFIX.size + header_bytes
            if len(buffer) < end:
                return
            message = wire.decode(buffer[wire.PREFIX.size : end])
            del buffer[:end]
            if not payload_bytes:
                yield message, None
                continue
            target = sink(message, payload_bytes)
            self._filled = min(payload_bytes, len(buffer))
            target[: self._filled] = buffer[: self._filled]
            del buffer[: self._filled]
            self._incoming = (message, target)

    def await_input(self, seconds: float) -> None:
        watcher = select.poll()
        watcher.register(self.socket, select.POLLIN)
        watcher.poll(1000 * seconds)

    def hang_up(self) -> None:
        """Stop sending. The caller reads on until the peer hangs up too, as closing sooner can lose data."""
        with self._lock, contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        with self._lock:
            self._outbox.clear()
            self.socket.close()


class Poller:
    """Waits until one of its links has input or can take output, or until another thread calls `wake`."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._wakeup_reader, self._wakeup_writer = socket.socketpair()
        self._wakeup_writer.setblocking(False)
        self._selector.register(self._wakeup_reader, selectors.EVENT_READ)
        self._writing: dict[Link, bool] = {}
        self._senders: set[Link] = set()

    def add(self, link: Link, label: int) -> None:
        self._selector.register(link.socket, selectors.EVENT_READ, (label, link))
        self._writing[link], link.senders = False, self._senders
        self._senders.add(link)

    def remove(self, link: Link) -> None:
        self._selector.unregister(link.socket)
        del self._writing[link]

    @property
    def is_sending(self) -> bool:
        return bool(self._senders)

    def wake(self) -> None:
        with contextlib.suppress(OSError):
            self._wakeup_writer.send(b"!")

    def poll(self, seconds: float) -> list[int]:
        """Flush the links that can take more, and return the labels of those with input."""
        for link in list(self._senders):
            # Discard first and check afterwards, so that a frame which another thread queues is not missed.
            self._senders.discard(link)
            if (backed_up := link.backed_up) and link in self._writing:
                self._senders.add(link)
            if backed_up != self._writing.get(link, backed_up):
                self._writing[link] = backed_up
                events = selectors.EVENT_READ | (selectors.EVENT_WRITE if backed_up else 0)
                self._selector.modify(link.socket, events, self._selector.get_key(link.socket).data)
        readable = []
        for key, events in self._selector.select(min(seconds, LONGEST_WAIT)):
            if key.data is None:
                self._wakeup_reader.recv(4096)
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
        self._wakeup_reader.close()
        self._wakeup_writer.close()

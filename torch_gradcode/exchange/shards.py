"""Snapshots and relayed sums of a sharded model, on their way from shard to shard.

If these went through the coordinator, all shards would meet in one process. So a member keeps its payload,
and sends only the message. The coordinator passes that message on to the like member of another replica,
behind a `Source` that names the holder. The receiver fetches the payload before it reads further messages, so
that its participant sees the payload as if it had come over the link.
"""

import contextlib
import json
import math
import socket
import struct
import threading
import time
from typing import Any

from ..net.handshake import Listener, Owner, Purpose, dial, receive, receive_into
from ..net.link import Sink
from ..protocol.messages import Chunk, Decision, Down, Message, Payload, Reference, Snapshot, Source
from .arena import STAMP_BYTES, Arena
from .gradient import Decoded, GradientFormat, store

#: How many snapshots and references are kept. A donor may give again before its first has been fetched.
KEPT_PAYLOADS = 3
_NAME_BYTES, _SIZE = 128, struct.Struct("<q")
#: After a sum's fetch has failed, the coordinator gets this long to end, as it will if the holder has died.
SUCCESSION_SECONDS = 10.0


class ShardExchange(Owner[socket.socket]):
    def __init__(
        self, layout: GradientFormat, token: str, host: str, address: str | None, timeout: float
    ) -> None:
        """`host` identifies this host. Other hosts call at `address`, which is None if there are none."""
        self._layout, self._token, self._host, self._timeout = layout, token, host, timeout
        self._sum_ends_at = layout.slot.buffers_start
        self._changed = threading.Condition()
        self._payloads: dict[bytes, memoryview] = {}
        #: For each step: its sum, its slot of the backlog, and how many members have yet to fetch it.
        self._sums: dict[int, tuple[memoryview, int, int]] = {}
        self._last_relayed = -1
        #: The address of the member that holds the next message's payload.
        self._next: dict[str, Any] | None = None
        self._lacks_sum_since = math.inf
        self._listener = Listener(token, 1, address, self, None)
        self.source = Source(json.dumps({**self._listener.address, "host": host}))

    @property
    def holds_sums(self) -> bool:
        return bool(self._sums)

    def close(self) -> None:
        self._listener.close()
        self._payloads, self._sums = {}, {}

    # The holder.

    def hold(self, message: Message, payload: Payload) -> Payload:
        """Keep a snapshot's or a reference's payload here. Returns any other payload, for the link."""
        if not isinstance(message, Snapshot | Reference):
            return payload
        with self._changed:
            self._payloads.pop(name := _name(message), None)
            self._payloads[name] = payload or memoryview(b"")
            self._payloads = dict(list(self._payloads.items())[-KEPT_PAYLOADS:])
        return None

    def relay(self, decision: Decision, decoded: Decoded) -> None:
        store(decoded, self._layout, slot := Arena(self._layout.slot, 1)[0])
        data = slot.memory[STAMP_BYTES : self._sum_ends_at]
        with self._changed:
            # A slot is given out again only when no replica needs its last sum.
            self._sums = {step: each for step, each in self._sums.items() if each[1] != decision.slot}
            self._sums[decision.step] = (data, decision.slot, len(decision.relayed))
            self._last_relayed = decision.step
            self._changed.notify_all()

    def _serve(self, connection: socket.socket) -> None:
        with connection, contextlib.suppress(OSError):
            connection.settimeout(self._timeout)
            name = receive(connection, _NAME_BYTES)
            step = int(name) if name.strip().isdigit() else None
            with self._changed:
                self._changed.wait_for(lambda: step is None or step <= self._last_relayed, self._timeout)
                data = self._payloads.get(name) if step is None else self._sums.get(step, (None,))[0]
            connection.sendall(_SIZE.pack(-1 if data is None else len(data)))
            connection.sendall(data or b"")
            with self._changed:
                if step is not None and (held := self._sums.pop(step, None)) and held[2] > 1:
                    self._sums[step] = (*held[:2], held[2] - 1)

    def arrived(self, rank: int, link: socket.socket) -> None:
        threading.Thread(target=self._serve, args=(link,), name="gradcode-shards", daemon=True).start()

    # The receiver.

    def new_link(self) -> None:
        self._next, self._lacks_sum_since = None, math.inf

    def receive(self, message: Message, payload: Payload, target: Sink) -> tuple[Message, Payload] | None:
        """Fetch the payload of a message that has just come. None if the message is not for the participant.

        An error here ends the link, and with it the replica. A failed fetch of a sum or a reference does not
        raise at once, since this replica may be the last that has the training state. If the sum's holder has
        died, the next coordinator takes that step anew.
        """
        if time.monotonic() > self._lacks_sum_since + SUCCESSION_SECONDS:
            raise ConnectionError("a relayed sum could not be fetched from the first replica")
        address, self._next = self._next, None
        match message:
            case Source():
                self._next = json.loads(message.address)
                return None
            case Down(()):
                self._payloads = {}  # No replica is on its way back.
            case Snapshot() if address:
                return message, self._fetch(address, message, target)
            case Reference() if address:
                with contextlib.suppress(OSError):
                    return message, self._fetch(address, message, target)
            case Chunk(step, slot) if address:
                with contextlib.suppress(OSError):
                    # After a gap, a later sum must not arrive, as it would mark the missing one as complete
                    # too.
                    if self._lacks_sum_since == math.inf:
                        self._fetch(address, Chunk(step, slot, STAMP_BYTES, self._sum_ends_at), target)
                        return message, None
                self._lacks_sum_since = min(self._lacks_sum_since, time.monotonic())
                return None
        return message, payload

    def _fetch(self, address: dict[str, Any], message: Message, target: Sink) -> Payload:
        is_local = address["host"] == self._host and "name" in address
        caller = dial(address, is_local, self._token, Purpose.LINK, 0, seconds=self._timeout)
        with caller as (connection, _), connection:
            connection.sendall(_name(message))
            (size,) = _SIZE.unpack(receive(connection, _SIZE.size))
            if size < 0:
                raise ConnectionError(f"the like member no longer has its part of {message}")
            return receive_into(connection, target(message, size)) or None


def _name(message: Message) -> bytes:
    return str(message.step if isinstance(message, Chunk) else message).encode().ljust(_NAME_BYTES)

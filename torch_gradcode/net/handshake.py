"""Opening a link to a listener. A caller without the job's token gets nothing, and holds nobody up.

1. The caller knocks with a nonce, and gets a challenge.
2. It says who it is and what it wants, with a proof that it has the token.
3. The listener answers with a proof of its own. The token never crosses the wire.
"""

import contextlib
import hmac
import logging
import os
import secrets
import selectors
import socket
import struct
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Generic, TypeVar, cast

from ..protocol.messages import ProtocolError, Status
from . import wire
from .life import Life
from .link import close_on_fork

logger = logging.getLogger("torch_gradcode")

MAGIC = b"gradcode"
#: A knock holds the magic and a nonce. A greeting holds the purpose, the caller's rank, its host's number and
#: a proof. An answer holds the verdict and a proof.
KNOCK, GREETING, ANSWER = struct.Struct("<8s16s"), struct.Struct("<BII32s"), struct.Struct("<B32s")
#: What a new host gets first: its number among the rank's hosts, and the size of the journal that follows.
_HANDOVER = struct.Struct("<IQ")
GREETING_SECONDS = 5.0
CONNECT_SECONDS = 30.0
#: This many callers, plus one for each rank, may be in the handshake at once. Then the oldest is dropped.
SPARE_CALLERS = 64
_POLL_SECONDS = 0.25
T = TypeVar("T")


class Purpose(IntEnum):
    LINK = 1
    #: The caller only wants the listener's `Status`.
    STATUS = 2
    #: The caller is a new host that replaces the rank's earlier one.
    TAKE_PLACE = 3
    #: The caller is a new host that has taken its place at another listener, and wants this journal too.
    READ_JOURNAL = 4


class _Reply(IntEnum):
    WELCOME = 1
    REFUSED = 2
    NO_ROOM = 3
    REPLACED = 4


class Refused(Exception):
    """The two ends have different tokens."""


class Replaced(Exception):
    """A later host has proved that it has the caller's rank."""


@dataclass
class _Caller:
    """A connection whose handshake has not ended."""

    deadline: float
    said: bytes = b""
    challenge: bytes = field(default_factory=lambda: secrets.token_bytes(16))
    descriptors: list[int] = field(default_factory=list)


class Owner(ABC, Generic[T]):
    """The object that a listener hands its callers to, once they have proved that they have the token."""

    def admit(self, connection: socket.socket, descriptor: int | None) -> tuple[T, int | None]:
        """Make the caller's link, by default its bare socket, and return it with a descriptor for the caller.

        Raises ConnectionError if the owner takes no links now.
        """
        return cast(T, connection), None

    @abstractmethod
    def arrived(self, rank: int, link: T) -> None:
        """Take over a link that `admit` made. Its caller has now been welcomed."""

    def status(self) -> Status:
        """The answer to a rank that looks for the coordinator. By default the listener hangs up on it."""
        raise ConnectionError("this is no coordinator")


class Listener(Generic[T]):
    """A thread that accepts connections, authenticates them, and hands them to its owner."""

    def __init__(
        self,
        token: str,
        ranks: int,
        host: str | None,
        owner: Owner[T],
        life: Life | None,
    ) -> None:
        """Listen on a Unix socket for this host's processes and, given a `host`, on TCP at that address."""
        #: What a rank needs to get here, besides the token.
        self.address: dict[str, Any] = {"id": secrets.token_hex(8)}
        self._token, self._ranks, self._owner, self._life = token, ranks, owner, life
        self._callers: dict[socket.socket, _Caller] = {}
        self._selector = selectors.DefaultSelector()
        self._wakeup_reader, self._wakeup_writer = socket.socketpair()
        self._selector.register(self._wakeup_reader, selectors.EVENT_READ)
        if sys.platform == "linux":
            self.address["name"] = name = f"\0gradcode-{self.address['id']}"
            listener = socket.socket(socket.AF_UNIX)
            listener.bind(name)
            self._listen(listener)
        if host is not None:
            listener = socket.create_server(
                (host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET
            )
            self.address["tcp"] = listener.getsockname()[:2]
            self._listen(listener)
        self._thread = threading.Thread(target=self._run, name="gradcode-listener", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._wakeup_writer.send(b"!")
        self._thread.join()
        for caller in list(self._callers):
            self._dismiss(caller)
        for key in self._selector.get_map().values():
            key.fileobj.close()  # type: ignore[union-attr]
        self._selector.close()
        self._wakeup_writer.close()

    def _listen(self, listener: socket.socket) -> None:
        close_on_fork(listener)
        listener.listen(self._ranks + SPARE_CALLERS)
        listener.setblocking(False)
        self._selector.register(listener, selectors.EVENT_READ)

    def _run(self) -> None:
        try:
            self._serve()
        except Exception:
            logger.exception("A listener has failed, so no further process can join the job through it.")

    def _serve(self) -> None:
        while True:
            for key, _ in self._selector.select(_POLL_SECONDS):
                ready = key.fileobj
                assert isinstance(ready, socket.socket)
                if ready is self._wakeup_reader:
                    return
                if key.data is None:
                    self._accept(ready)
                elif ready in self._callers:
                    self._hear(ready)
            now = time.monotonic()
            for connection in [each for each, caller in self._callers.items() if now > caller.deadline]:
                self._dismiss(connection)

    def _accept(self, listener: socket.socket) -> None:
        if len(self._callers) >= self._ranks + SPARE_CALLERS:
            self._dismiss(next(iter(self._callers)))
        try:
            connection = listener.accept()[0]
        except OSError:
            time.sleep(0.01)  # Without free descriptors the socket stays readable, and this would spin.
            return
        connection.setblocking(False)
        close_on_fork(connection)
        caller = self._callers[connection] = _Caller(time.monotonic() + GREETING_SECONDS)
        self._selector.register(connection, selectors.EVENT_READ, caller)
        self._hear(connection)

    def _hear(self, connection: socket.socket) -> None:
        """Read what a caller has sent, and take its handshake as far as that allows."""
        caller, keeps = self._callers[connection], False
        wanted = KNOCK.size + GREETING.size * (len(caller.said) >= KNOCK.size)
        try:
            data, descriptors, _, _ = socket.recv_fds(connection, wanted - len(caller.said), 1)
            caller.said += data
            caller.descriptors += descriptors
            if data and len(caller.descriptors) <= 1 and MAGIC.startswith(caller.said[: len(MAGIC)]):
                if len(caller.said) == wanted == KNOCK.size:
                    connection.send(caller.challenge)
                if len(caller.said) < KNOCK.size + GREETING.size:
                    return
                keeps = self._answer(_tuned(connection), caller)
        except BlockingIOError:
            return
        except Exception:  # The caller sees the hang-up, and reports it.
            pass
        self._dismiss(connection, hang_up=not keeps)

    def _answer(self, connection: socket.socket, caller: _Caller) -> bool:
        """Check a complete greeting, and serve its purpose. Returns True if the connection stays open."""
        purpose, rank, host_number, proof = GREETING.unpack_from(caller.said, KNOCK.size)
        exchange, life = caller.challenge + caller.said[: -len(proof)], self._life

        def say(verdict: _Reply, descriptor: int | None = None) -> None:
            _send(
                connection, ANSWER.pack(verdict, _proof(self._token, exchange + bytes([verdict]))), descriptor
            )

        may_move = purpose not in (Purpose.TAKE_PLACE, Purpose.READ_JOURNAL) or (
            life is not None and life.secret
        )
        if not (
            hmac.compare_digest(proof, _proof(self._token, exchange)) and rank < self._ranks and may_move
        ):
            connection.send(ANSWER.pack(_Reply.REFUSED, b""))
        elif life is not None and purpose in (Purpose.TAKE_PLACE, Purpose.READ_JOURNAL):
            is_first = purpose == Purpose.TAKE_PLACE
            life.set_host_number(rank, max(host_number, life.host_number(rank) + is_first))
            say(_Reply.WELCOME)
            arguments = (connection, life, rank, life.host_number(rank), is_first)
            threading.Thread(target=_hand_over, args=arguments, daemon=True).start()
            return True
        elif life is not None and host_number < life.host_number(rank):
            say(_Reply.REPLACED)
        elif purpose == Purpose.STATUS:
            say(_Reply.WELCOME)
            connection.send(wire.encode(self._owner.status()))
        else:
            if life is not None and host_number > life.host_number(rank):
                life.set_host_number(rank, host_number)  # Another listener has admitted that host.
            try:
                arrival, descriptor = self._owner.admit(connection, next(iter(caller.descriptors), None))
            except MemoryError:
                say(_Reply.NO_ROOM)
                return False
            say(_Reply.WELCOME, descriptor)
            self._owner.arrived(rank, arrival)
            return True
        return False

    def _dismiss(self, connection: socket.socket, hang_up: bool = True) -> None:
        self._selector.unregister(connection)
        for descriptor in self._callers.pop(connection).descriptors:
            os.close(descriptor)
        if hang_up:
            connection.close()


def _hand_over(connection: socket.socket, life: Life, rank: int, host_number: int, is_first: bool) -> None:
    with connection, contextlib.suppress(OSError):
        connection.settimeout(CONNECT_SECONDS)
        journal = (
            life.archive_for(rank) if is_first else life.journal.archive_for(rank, int(os.environ["RANK"]))
        )
        connection.sendall(_HANDOVER.pack(host_number, len(journal)) + journal)


def answers(address: dict[str, Any]) -> bool:
    """Whether a listener's thread is running at `address`. This needs no token."""
    with (
        contextlib.suppress(OSError),
        socket.create_connection(tuple(address["tcp"]), GREETING_SECONDS) as connection,
    ):
        connection.sendall(KNOCK.pack(MAGIC, secrets.token_bytes(16)))
        return bool(connection.recv(1))
    return False


def take_place(
    address: dict[str, Any], token: str, rank: int, least: int, purpose: Purpose = Purpose.TAKE_PLACE
) -> tuple[int, bytes]:
    """Tell a listener that this host replaces the rank's earlier ones, which it then turns away.

    Returns this host's number, which is not below `least`, and the listener's journal.
    """
    with dial(address, False, token, purpose, rank, least) as (connection, _), connection:
        host_number, size = _HANDOVER.unpack(receive(connection, _HANDOVER.size))
        return host_number, receive(connection, size)


@contextlib.contextmanager
def dial(
    address: dict[str, Any],
    local: bool,
    token: str,
    purpose: Purpose,
    rank: int,
    host_number: int = 0,
    descriptor: int | None = None,
    seconds: float = CONNECT_SECONDS,
) -> Iterator[tuple[socket.socket, int | None]]:
    """Connect and authenticate. Yields the socket, and any descriptor that the listener passed back.

    The descriptor is closed when the context ends, but the socket only if the context raises. Raises OSError
    if nobody listens, `Refused` or `Replaced` if the listener turns this caller away, and MemoryError if it
    has no room for the link.
    """
    deadline, facts = time.monotonic() + seconds, GREETING.pack(purpose, rank, host_number, b"")[:-32]
    with contextlib.ExitStack() as descriptors, contextlib.ExitStack() as on_failure:
        while True:
            began = time.monotonic()
            connection = on_failure.enter_context(_connect(address, local, seconds))
            try:
                exchange, first, passed = _greet(connection, token, facts, descriptor)
                break
            except ConnectionError:
                # A busy host can stall either end for so long that the listener takes us for a stranger.
                if not began + GREETING_SECONDS <= time.monotonic() < deadline:
                    raise
                on_failure.close()
        for each in passed:
            descriptors.callback(os.close, each)
        verdict, proof = ANSWER.unpack(first + receive(connection, ANSWER.size - len(first)))
        if not hmac.compare_digest(proof, _proof(token, exchange + bytes([verdict]))):
            raise Refused
        if verdict != _Reply.WELCOME:
            raise Replaced if verdict == _Reply.REPLACED else MemoryError
        yield connection, next(iter(passed), None)
        on_failure.pop_all()


def _connect(address: dict[str, Any], local: bool, seconds: float) -> socket.socket:
    if not local:
        return socket.create_connection(tuple(address["tcp"]), seconds)
    with contextlib.ExitStack() as on_failure:
        connection = on_failure.enter_context(socket.socket(socket.AF_UNIX))
        connection.settimeout(seconds)
        connection.connect(address["name"])
        on_failure.pop_all()
    return connection


def _greet(
    connection: socket.socket, token: str, facts: bytes, descriptor: int | None
) -> tuple[bytes, bytes, list[int]]:
    """Prove the token. Returns what the proofs cover, and the answer's first byte and descriptors."""
    _tuned(connection).sendall(knock := KNOCK.pack(MAGIC, secrets.token_bytes(16)))
    exchange = receive(connection, 16) + knock + facts
    _send(connection, facts + _proof(token, exchange), descriptor)
    first, passed, _, _ = socket.recv_fds(connection, 1, 1)
    if not first:
        raise ConnectionError("the other end hung up")
    return exchange, first, passed


def read_status(connection: socket.socket) -> Status:
    """Read the listener's answer on a connection that was dialled with `Purpose.STATUS`."""
    size, _ = wire.PREFIX.unpack(receive(connection, wire.PREFIX.size))
    if size > wire.MAX_HEADER or not isinstance(status := wire.decode(receive(connection, size)), Status):
        raise ProtocolError("a listener answered a status query with no status")
    return status


def _proof(token: str, exchange: bytes) -> bytes:
    return hmac.digest(token.encode(), exchange, "sha256")


def receive_into(connection: socket.socket, target: memoryview) -> memoryview:
    """Fill all of `target` from a blocking socket, and return it."""
    rest = target
    while rest:
        if not (count := connection.recv_into(rest)):
            raise ConnectionError("the other end hung up")
        rest = rest[count:]
    return target


def receive(connection: socket.socket, size: int) -> bytes:
    return bytes(receive_into(connection, memoryview(bytearray(size))))


def _send(connection: socket.socket, data: bytes, descriptor: int | None) -> None:
    if descriptor is None:
        connection.sendall(data)
    else:
        socket.send_fds(connection, [data], [descriptor])


def _tuned(connection: socket.socket) -> socket.socket:
    if connection.family == socket.AF_UNIX:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 22)
    else:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection

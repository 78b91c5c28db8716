"""The processes that hold one replica of a sharded model, and how they agree among themselves."""

import contextlib
import json
import queue
import select
import socket
from collections.abc import Callable
from typing import Any, NamedTuple

from ..net.handshake import CONNECT_SECONDS, Listener, Owner, Purpose, dial
from ..net.link import close_on_fork
from ..protocol.messages import GradCodeError

POLL_SECONDS = 0.25  # While a member waits, it checks this often whether the job has been stopped.
_LENGTH_BYTES = 8

#: Takes this member's value, and returns the values of all members of its replica. All of them must call it.
Gather = Callable[[Any], list[Any]]


def alone(value: Any) -> list[Any]:
    """The `Gather` of a model that is not sharded."""
    return [value]


class Grid(NamedTuple):
    """All processes of a sharded job."""

    #: For each replica, the global ranks of its members. Like members hold like shards.
    ranks: list[list[int]]
    #: This process's replica, and its place among that replica's members.
    replica: int
    member: int

    @property
    def members(self) -> list[int]:
        return self.ranks[self.replica]

    def like(self, process: int) -> list[int]:
        """Each replica's member that holds the same shards as `process`."""
        member = next(each.index(process) for each in self.ranks if process in each)
        return [each[member] for each in self.ranks]


class MemberSockets(Owner[socket.socket]):
    """Connects each member to the first one. All members call `listen`, `dial` and `take`, in that order."""

    def __init__(self, member: int, size: int, token: str) -> None:
        self._member, self._size, self._token = member, size, token
        self._listener: Listener[socket.socket] | None = None
        self._arrivals: queue.SimpleQueue[tuple[int, socket.socket]] = queue.SimpleQueue()
        self._connected: dict[int, socket.socket] = {}

    def listen(self, host: str | None) -> dict[str, Any] | None:
        """On the first member: listen, and return the address. Without a `host`, only this host can call."""
        if not self._member:
            self._listener = Listener(self._token, self._size, host, self, None)
        return None if self._listener is None else self._listener.address

    def dial(self, address: dict[str, Any], is_local: bool) -> None:
        if self._member:
            with dial(address, is_local, self._token, Purpose.LINK, self._member) as (connection, _):
                close_on_fork(connection)
                self.arrived(0, connection)

    def take(self, seconds: float) -> "Members":
        """Return the connected members. Raises `queue.Empty` if one does not call within `seconds`.

        If a member calls twice, its later connection replaces the earlier.
        """
        while len(self._connected) < (1 if self._member else self._size - 1):
            self._connected.update([self._arrivals.get(timeout=seconds)])
        return Members(self._member, self._size, [each for _, each in sorted(self._connected.items())])

    def close(self) -> None:
        if self._listener is not None:
            self._listener.close()

    def arrived(self, rank: int, link: socket.socket) -> None:
        self._arrivals.put((rank, link))


class Members:
    """Gathers among a replica's members, all of which must make each call. No call waits for a device.

    The first member has a socket to each of the others. The members gather several times in each pass, and
    one of gloo's collectives would cost many times as much.
    """

    def __init__(self, index: int, size: int, sockets: list[socket.socket]) -> None:
        """The first member's `sockets` are in the others' order."""
        self.index, self._size, self._sockets = index, size, sockets
        self._patience = CONNECT_SECONDS
        self._check: Callable[[], None] = lambda: None
        self._meanwhile: Callable[[], None] | None = None
        for each in sockets:
            each.settimeout(POLL_SECONDS)

    @property
    def is_closed(self) -> bool:
        return all(each.fileno() < 0 for each in self._sockets)

    def set_patience(self, seconds: float, check: Callable[[], None]) -> None:
        """Make a wait fail after `seconds` of silence, or as soon as `check` raises."""
        self._patience, self._check = seconds, check

    def gather(self, value: Any, meanwhile: Callable[[], None] | None = None) -> list[Any]:
        """Every member's `value`, as JSON. `meanwhile` is called now and then in a long wait."""
        self._meanwhile = meanwhile
        try:
            return [json.loads(text) for text in self.gather_bytes(json.dumps(value).encode())]
        finally:
            self._meanwhile = None

    def gather_bytes(self, data: bytes) -> list[bytes]:
        try:
            if self.index:
                self._send(self._sockets[0], [data])
                return [self._receive(self._sockets[0]) for _ in range(self._size)]
            values = [data, *map(self._receive, self._sockets)]
            for each in self._sockets:
                self._send(each, values)
            return values
        except OSError as error:
            self._check()
            self.close()  # So that the other members hear of it too.
            raise GradCodeError(
                f"Another member of this replica has left its steps ({error}). See its output, and make all "
                "members of a replica run the same steps."
            ) from None

    def await_hang_up(self, seconds: float) -> bool:
        """Whether another member has ended, or this one has closed. Any thread may call it."""
        poller = select.poll()
        with contextlib.suppress(ValueError):
            for each in self._sockets:
                poller.register(each, getattr(select, "POLLRDHUP", select.POLLHUP))
        return self.is_closed or bool(poller.poll(1000 * seconds))

    def close(self, patience: float = 0.0) -> None:
        """Close the sockets, after waiting up to `patience` seconds for the first member to close its own."""
        if self.index and patience:
            with contextlib.suppress(OSError):
                self._sockets[0].shutdown(socket.SHUT_WR)
            self.await_hang_up(patience)
        for each in self._sockets:
            each.close()

    def _send(self, connection: socket.socket, values: list[bytes]) -> None:
        data = b"".join(len(value).to_bytes(_LENGTH_BYTES, "little") + value for value in values)
        self._move(connection.send, memoryview(data))

    def _receive(self, connection: socket.socket) -> bytes:
        self._move(connection.recv_into, memoryview(length := bytearray(_LENGTH_BYTES)))
        self._move(connection.recv_into, memoryview(value := bytearray(int.from_bytes(length, "little"))))
        return bytes(value)

    def _move(self, transfer: Callable[[memoryview], int], rest: memoryview) -> None:
        silent = 0.0  # Counting the waits leaves out any time in which this process itself was frozen.
        while rest:
            try:
                if not (count := transfer(rest)):
                    raise ConnectionError("it has hung up")
                rest = rest[count:]
            except TimeoutError:
                self._check()
                if self._meanwhile is not None:
                    self._meanwhile()
                if (silent := silent + POLL_SECONDS) > self._patience:
                    raise TimeoutError(f"it has said nothing for {self._patience:g} s") from None

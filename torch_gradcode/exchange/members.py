"""The processes that hold one replica of a sharded model, and how they agree among themselves."""

import json
import queue
import socket
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from ..net.handshake import CONNECT_SECONDS, Listener, Purpose, dial
from ..net.link import keep_from_children
from ..protocol.messages import GradCodeError

LOOK_SECONDS = 0.25  # While a member waits, it checks this often whether the job has been stopped.
_LENGTH_BYTES = 8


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


class MemberSockets:
    """Connects each member to the first, by the job's token. All call `listen`, `dial` and `take` in turn."""

    def __init__(self, grid: Grid, token: str) -> None:
        self._grid, self._token = grid, token
        self._listener: Listener[socket.socket] | None = None
        self._connected: queue.SimpleQueue[tuple[int, socket.socket]] = queue.SimpleQueue()

    def listen(self, host: str | None) -> dict[str, Any] | None:
        """Gives the first member's address. Without a `host`, all members are on this one."""
        if not self._grid.member:
            self._listener = Listener(self._token, len(self._grid.members), host, self, None)
        return None if self._listener is None else self._listener.address

    def dial(self, address: dict[str, Any]) -> None:
        if member := self._grid.member:
            with dial(address, "tcp" not in address, self._token, Purpose.LINK, member) as (connection, _):
                keep_from_children(connection)
                self.arrived(0, connection)

    def take(self) -> list[socket.socket]:
        count = 1 if self._grid.member else len(self._grid.members) - 1
        connected = dict(self._connected.get(timeout=CONNECT_SECONDS) for _ in range(count))
        return [connected[member] for member in sorted(connected)]

    def close(self) -> None:
        if self._listener is not None:
            self._listener.close()

    # For the listener.

    def admit(self, connection: socket.socket, descriptor: int | None) -> tuple[socket.socket, None]:
        return connection, None

    def arrived(self, rank: int, link: socket.socket) -> None:
        self._connected.put((rank, link))

    def status(self) -> NoReturn:
        raise ConnectionError("this is no coordinator")


class Members:
    """Each call must be made by all members. It runs on the host, and waits for no device.

    The first member has a socket to each of the others. They meet several times in a pass, and one of
    gloo's collectives would cost many times as much.
    """

    def __init__(
        self, grid: Grid, sockets: list[socket.socket], patience: float, check: Callable[[], None]
    ) -> None:
        """The first member's `sockets` are in the others' order. `check` raises if the job has stopped."""
        self.index, self._size, self._replica = grid.member, len(grid.members), grid.replica
        self._sockets, self._patience, self._check = sockets, patience, check
        for each in sockets:
            each.settimeout(LOOK_SECONDS)

    def gather(self, value: Any) -> list[Any]:
        """Every member's `value`, as JSON."""
        return [json.loads(text) for text in self.gather_bytes(json.dumps(value).encode())]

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
                f"Another member of replica {self._replica} has left its steps ({error}). See its output, "
                "and make all members of a replica run the same steps."
            ) from None

    def close(self) -> None:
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
                if (silent := silent + LOOK_SECONDS) > self._patience:
                    raise TimeoutError(f"it has said nothing for {self._patience:g} s") from None

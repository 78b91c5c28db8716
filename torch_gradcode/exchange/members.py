"""The processes that hold one replica of a sharded model, and how they agree among themselves."""

import json
import socket
from collections.abc import Callable
from typing import Any, NamedTuple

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

"""Opening a link from every rank to rank 0, and sharing memory where both are on one host."""

import contextlib
import hmac
import os
import secrets
import socket
import struct
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch.distributed as dist

from .agreement import gather
from .arena import Arena, SlotFormat, new_segment
from .interfaces import own_address
from .link import Link

CONNECT_SECONDS = 30.0
_HELLO = struct.Struct("<32sI")


class Peer(NamedTuple):
    """One end of a link. If `shared`, the other end maps the same arenas."""

    link: Link
    contributions: Arena
    decoded: Arena
    shared: bool


class Sizes(NamedTuple):
    format: SlotFormat
    rounds: int
    backlog: int


def host_identity() -> str:
    """Equal for processes that can reach each other's Unix sockets: one kernel, one network namespace."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return f"{file.read().strip()}/{os.stat('/proc/self/ns/net').st_ino}"
    except OSError:
        return socket.gethostname()


def connect(group: dist.ProcessGroup, hosts: list[str], sizes: Sizes, share: bool) -> tuple[Peer, list[Peer]]:
    """This rank's end of its link, and on rank 0 the far ends of all. Failure raises on every rank."""
    rank = dist.get_rank(group)
    local = [sys.platform == "linux" and host == hosts[0] for host in hosts]
    with contextlib.ExitStack() as stack:

        def together(stage: str, action: Callable[[], Any]) -> list[Any]:
            try:
                outcome = {"value": action()}
            except OSError as error:
                outcome = {"error": f"Rank {rank} could not {stage}: {error}"}
            outcomes = gather(outcome, group)
            for each in outcomes:
                if "error" in each:
                    raise ConnectionError(
                        f"{each['error']}. Ranks must be able to open TCP connections to rank 0: set "
                        "NCCL_SOCKET_IFNAME or GLOO_SOCKET_IFNAME to the network interface that they share."
                    )
            return [each["value"] for each in outcomes]

        server, client = _Server(stack, sizes), _Client(stack, sizes)
        invitation = together(
            "listen", lambda: server.listen(local, len(set(hosts)) > 1) if rank == 0 else None
        )
        together("reach rank 0", lambda: client.dial(rank, invitation[0], local[rank], share))
        together("accept the ranks", lambda: server.accept(local) if rank == 0 else None)
        return client.finish(), server.peers


class _Server:
    def __init__(self, stack: contextlib.ExitStack, sizes: Sizes) -> None:
        self.peers: list[Peer] = []
        self._stack = stack
        self._sizes = sizes
        self._token = secrets.token_hex(16)
        self._listeners: dict[bool, socket.socket] = {}

    def listen(self, local: list[bool], several_hosts: bool) -> dict[str, object]:
        invitation: dict[str, object] = {"token": self._token}
        if any(local):
            listener = self._listeners[True] = self._stack.enter_context(socket.socket(socket.AF_UNIX))
            invitation["name"] = name = f"\0gradcode-{secrets.token_hex(8)}"
            listener.bind(name)
            listener.listen(len(local) + 16)
        if not all(local):
            address = own_address() if several_hosts else "127.0.0.1"
            family = socket.AF_INET6 if ":" in address else socket.AF_INET
            listener = socket.create_server((address, 0), family=family, backlog=len(local) + 16)
            self._listeners[False] = self._stack.enter_context(listener)
            invitation["address"] = listener.getsockname()[:2]
        return invitation

    def accept(self, local: list[bool]) -> None:
        layout, rounds, backlog = self._sizes
        greeted: dict[int, tuple[socket.socket, list[int]]] = {}
        for is_local, listener in self._listeners.items():
            listener.settimeout(CONNECT_SECONDS)
            while any(rank not in greeted and each == is_local for rank, each in enumerate(local)):
                self._greet(listener.accept()[0], greeted)
        segment = new_segment(layout, backlog) if any(passed for _, passed in greeted.values()) else None
        if segment is not None:
            self._stack.callback(os.close, segment)
        decoded = Arena(layout, backlog, segment)
        for rank in range(len(local)):
            connection, passed = greeted[rank]
            shared = bool(passed) and segment is not None
            _send(connection, b"!", segment if shared else None)
            contributions = Arena(layout, rounds, passed[0] if shared else None)
            self.peers.append(Peer(Link(connection), contributions, decoded, shared))

    def _greet(self, connection: socket.socket, greeted: dict[int, tuple[socket.socket, list[int]]]) -> None:
        # Every rank has sent its greeting by now, so a silent caller is a stranger.
        connection.settimeout(2.0)
        with contextlib.suppress(OSError, struct.error):
            hello, passed = _receive(connection, _HELLO.size, self._stack)
            token, rank = _HELLO.unpack(hello)
            if hmac.compare_digest(token, self._token.encode()):
                greeted[rank] = (_tuned(connection), passed)
                return
        connection.close()


class _Client:
    def __init__(self, stack: contextlib.ExitStack, sizes: Sizes) -> None:
        self._stack = stack
        self._sizes = sizes
        self._segment: int | None = None

    def dial(self, rank: int, invitation: dict[str, Any], local: bool, share: bool) -> None:
        if local:
            self._connection = socket.socket(socket.AF_UNIX)
            self._connection.settimeout(CONNECT_SECONDS)
            self._connection.connect(invitation["name"])
        else:
            self._connection = socket.create_connection(tuple(invitation["address"]), CONNECT_SECONDS)
        if local and share:
            self._segment = new_segment(self._sizes.format, self._sizes.rounds)
        if self._segment is not None:
            self._stack.callback(os.close, self._segment)
        _send(_tuned(self._connection), _HELLO.pack(invitation["token"].encode(), rank), self._segment)

    def finish(self) -> Peer:
        layout, rounds, backlog = self._sizes
        _, passed = _receive(self._connection, 1, self._stack)
        contributions = Arena(layout, rounds, self._segment if passed else None)
        decoded = Arena(layout, backlog, passed[0] if passed else None)
        return Peer(Link(self._connection), contributions, decoded, bool(passed))


def _send(connection: socket.socket, data: bytes, descriptor: int | None) -> None:
    if descriptor is None:
        connection.sendall(data)
    else:
        socket.send_fds(connection, [data], [descriptor])


def _receive(connection: socket.socket, size: int, stack: contextlib.ExitStack) -> tuple[bytes, list[int]]:
    data, descriptors, _, _ = socket.recv_fds(connection, size, 1)
    for descriptor in descriptors:
        stack.callback(os.close, descriptor)
    return data, descriptors


def _tuned(connection: socket.socket) -> socket.socket:
    if connection.family == socket.AF_UNIX:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 22)
    else:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection

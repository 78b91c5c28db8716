"""One end of a link between a rank and rank 0, with the memory that goes with it."""

import socket
from typing import NamedTuple

from .arena import Arena, SlotFormat
from .link import Link


class Peer(NamedTuple):
    """If `shared`, the other end maps the same arenas."""

    link: Link
    contributions: Arena
    decoded: Arena
    shared: bool


class Sizes(NamedTuple):
    format: SlotFormat
    rounds: int
    backlog: int


def send(connection: socket.socket, data: bytes, descriptor: int | None) -> None:
    if descriptor is None:
        connection.sendall(data)
    else:
        socket.send_fds(connection, [data], [descriptor])


def tuned(connection: socket.socket) -> socket.socket:
    if connection.family == socket.AF_UNIX:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 22)
    else:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection

"""Opening a link from every rank to rank 0, and sharing memory where both are on one host."""

import contextlib
import os
import socket
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch.distributed as dist

from .agreement import gather
from .arena import Arena, NoAddressSpace, new_segment
from .door import GREETING, NO_ROOM, WELCOME, Door
from .interfaces import own_address
from .link import Link
from .peer import Peer, Sizes, send, tuned

CONNECT_SECONDS = 30.0
_NETWORK_ADVICE = (
    "Ranks must be able to open TCP connections to rank 0: set NCCL_SOCKET_IFNAME or GLOO_SOCKET_IFNAME to "
    "the network interface that they share."
)


def host_identity() -> str:
    """Equal for processes that can reach each other's Unix sockets: one kernel, one network namespace."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return f"{file.read().strip()}/{os.stat('/proc/self/ns/net').st_ino}"
    except OSError:
        return socket.gethostname()


class Rendezvous(NamedTuple):
    rank: int
    hosts: list[str]
    #: The job's secret.
    token: str
    sizes: Sizes
    #: Whether payloads should go through shared memory where they can.
    share: bool
    addresses: Sequence[str] = ()

    def open_door(self) -> Door:
        local = [self._is_local(rank) for rank in range(len(self.hosts))]
        segment = new_segment(self.sizes.format, self.sizes.backlog) if self.share and any(local) else None
        host = own_address(others=self.addresses) if len(set(self.hosts)) > 1 else "127.0.0.1"
        return Door(self.token, local, host, self.sizes, segment)

    def dial(self, address: dict[str, Any]) -> Peer:
        """Raises OSError if no rank 0 of this job is at `address`."""
        layout, rounds, backlog = self.sizes
        local = self._is_local(self.rank)
        with contextlib.ExitStack() as descriptors, contextlib.ExitStack() as on_failure:
            if local:
                connection = on_failure.enter_context(socket.socket(socket.AF_UNIX))
                connection.settimeout(CONNECT_SECONDS)
                connection.connect(address["name"])
            else:
                connection = socket.create_connection(tuple(address["tcp"]), CONNECT_SECONDS)
                on_failure.enter_context(connection)
            if (segment := new_segment(layout, rounds) if local and self.share else None) is not None:
                descriptors.callback(os.close, segment)
            send(tuned(connection), GREETING.pack(self.token.encode(), self.rank), segment)
            answer, passed, _, _ = socket.recv_fds(connection, 1, 1)
            for descriptor in passed:
                descriptors.callback(os.close, descriptor)
            if answer == NO_ROOM:
                raise NoAddressSpace(f"room for rank {self.rank}'s gradients in rank 0's process")
            if answer != WELCOME:
                raise ConnectionError("rank 0 hung up")
            contributions = Arena(layout, rounds, segment if passed else None)
            decoded = Arena(layout, backlog, passed[0] if passed else None)
            on_failure.pop_all()
        return Peer(Link(connection), contributions, decoded, bool(passed))

    def connect_all(self, group: dist.ProcessGroup) -> tuple[Peer, Door | None]:
        """This rank's end of its link, and on rank 0 the door with the far ends. Failure raises on all."""
        doors: list[Door] = []
        peers: list[Peer] = []

        def listen() -> object:
            doors.extend([self.open_door()] if self.rank == 0 else [])
            return doors[0].address if doors else None

        try:
            address = self._together(group, "listen", listen)[0]
            self._together(group, "reach rank 0", lambda: peers.append(self.dial(address)))
        except BaseException:
            for door in doors:
                door.close()
            raise
        return peers[0], doors[0] if doors else None

    def _together(self, group: dist.ProcessGroup, stage: str, action: Callable[[], Any]) -> list[Any]:
        try:
            outcome = {"value": action()}
        except NoAddressSpace as error:
            outcome = {"error": f"Rank {self.rank} could not start: {error}."}
        except OSError as error:
            outcome = {"error": f"Rank {self.rank} could not {stage}: {error}. {_NETWORK_ADVICE}"}
        outcomes = gather(outcome, group)
        for each in outcomes:
            if "error" in each:
                raise ConnectionError(each["error"])
        return [each["value"] for each in outcomes]

    def _is_local(self, rank: int) -> bool:
        return sys.platform == "linux" and self.hosts[rank] == self.hosts[0]

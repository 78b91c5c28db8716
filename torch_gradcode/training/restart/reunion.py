"""A supervised replica of a sharded model, whose members end and start again together.

Each member has a supervisor of its own, and these do not talk to each other. So the processes see to it:

1. A member that loses its socket to another asks to be ended, wherever its script is.
2. A new process waits for new processes of all members before it runs the script. They then make their
   process groups on a store of their own, where no earlier member's address is left.
"""

import contextlib
import queue
import sys
import threading
import time
from datetime import timedelta
from typing import Any, NamedTuple

import torch.distributed as dist

from ...exchange.members import Members, MemberSockets
from ...exchange.network import host_identity
from ...net.addresses import LOOPBACK, outward_address
from ...net.handshake import Refused
from ...net.life import Life
from ...net.registry import FINISHED, Registry, launcher_store
from ...protocol.messages import GradCodeError

LOOK_SECONDS = 0.05  # Between two attempts to reach the first member.
REUNION_SECONDS = (
    600.0  # A process fails if the others take longer, so that its supervisor gives up in the end.
)
ENDING_SECONDS = 1.0  # The time that a member which has lost another gets to end by itself.
HOSTS_SECONDS = 3.0  # Between two checks for a member's new host. A lost host closes no socket.


class Reunion(NamedTuple):
    members: Members
    #: The address that the first member has announced.
    address: dict[str, Any]

    def store(self, timeout: timedelta) -> dist.Store:
        return dist.PrefixStore(self.address["id"], launcher_store(timeout, self.address["store"]))


#: In a new process of a sharded replica.
current: Reunion | None = None


def reunite(life: Life) -> None:
    """In a new process: wait for the new processes of all other members, and connect to them."""
    global current
    registry, deadline = Registry(life), time.monotonic() + REUNION_SECONDS

    def give_up_if_due() -> None:
        if (reason := registry.ended()) is not None:
            life.set_obstacle(f"the job has ended: {reason}")
            sys.exit(int(reason != FINISHED))
        if time.monotonic() > deadline:
            raise GradCodeError(f"Not all of this replica's ranks {life.members} have started again.")

    member, host, members = life.members.index(registry.rank), host_identity(), None
    with contextlib.closing(MemberSockets(member, len(life.members), str(life.token))) as sockets:
        if (address := sockets.listen(None if member else _outward(registry))) is not None:
            registry.invite({**address, "host": host})
        while members is None:
            give_up_if_due()
            time.sleep(LOOK_SECONDS)
            # Until the first member's new process has announced itself, this is its predecessor's address.
            with contextlib.suppress(OSError, Refused, queue.Empty):
                if (address := registry.invitation(life.members[0])) is not None:
                    sockets.dial(address, address["host"] == host)
                    members = sockets.take(LOOK_SECONDS)
    assert address is not None
    members.set_patience(REUNION_SECONDS, give_up_if_due)
    watch(life, members)
    current = Reunion(members, address)


def watch(life: Life, members: Members) -> None:
    """Have this process ended once another member is lost. All members must call this together."""
    registry = Registry(life)
    hosts = members.gather(life.host_number(registry.rank))

    def has_new_host() -> bool:
        with contextlib.suppress(GradCodeError):
            return any(
                registry.host_number(rank) > own for rank, own in zip(life.members, hosts, strict=True)
            )
        return False

    def run() -> None:
        while not (members.await_hang_up(HOSTS_SECONDS) or (life.secret and has_new_host())):
            pass
        time.sleep(ENDING_SECONDS)
        if not members.is_closed:
            life.ask_to_be_ended("has lost another member of its replica")

    threading.Thread(target=run, name="gradcode-members", daemon=True).start()


def _outward(registry: Registry) -> str | None:
    """This host's address for others. None if the job's listeners take calls only from their own host."""
    others = [each["tcp"][0] for each in registry.listeners().values() if "tcp" in each]
    return (outward_address(others, is_required=False) or LOOPBACK) if others else None

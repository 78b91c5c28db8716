"""Connecting a job's ranks over the chosen route, and taking it all down again."""

import contextlib
import logging
import os
import secrets
import socket
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from ..net import handshake
from ..net.agreement import FIRST_START, gather, require_same
from ..net.handshake import CONNECT_SECONDS, Listener, Purpose, Refused, Replaced, gloo_address, own_address
from ..net.life import SECRET, Event, Life, spans_launchers
from ..net.link import Link
from ..net.registry import UP, Registry
from ..protocol.allreduce.leader import first_guess
from ..protocol.coordinator import Coordinator
from ..protocol.messages import Bye, GradCodeError, Stop
from ..protocol.participant import Participant
from ..protocol.policy import Fabric, Policy
from ..protocol.replicas import ReplicaCoordinator
from ..protocol.shares.placement import Placement
from ..torch_internals.groups import nccl_kind, store_of
from .allreduce import CollectiveRoute, first_group
from .arena import Arena, NoAddressSpace, Peer, new_segment
from .connection import Connection, Training
from .endpoint import Contact, Endpoint
from .gradient import GradientFormat
from .group import Clients, Group, Meeting
from .hub import Hub, Observer
from .members import Grid, Members
from .star import StarRoute

REDIAL_SECONDS = 0.05
_NETWORK_ADVICE = (
    "Ranks must be able to open TCP connections to rank 0: set NCCL_SOCKET_IFNAME or GLOO_SOCKET_IFNAME to "
    "the network interface that they share."
)
logger = logging.getLogger("torch_gradcode")


def host_identity() -> str:
    """Equal for processes that can reach each other's Unix sockets: one kernel, one network namespace."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return f"{file.read().strip()}/{os.stat('/proc/self/ns/net').st_ino}"
    except OSError:
        return socket.gethostname()


class Plan(NamedTuple):
    """What is the same on every rank."""

    placement: Placement
    policy: Policy
    hosts: list[str]
    #: "star", or the all-reduce's backend: "gloo" or "nccl".
    route: str
    backlog_slots: int
    snapshot_limit: int
    #: Where the hosts can be reached, as far as they know.
    addresses: list[str]
    #: For a sharded model. The group, `hosts` and the links are then of all processes, and not of replicas.
    grid: Grid | None = None


class Network:
    """Creating one is collective. Closing one is not."""

    def __init__(
        self,
        group: dist.ProcessGroup,
        layout: GradientFormat,
        plan: Plan,
        observe: Observer | None,
        life: Life | None,
        training: Training,
    ) -> None:
        """Rank 0 passes `observe`, and a supervised process its `life`."""
        self._group, self._layout, self._plan, self._observe = group, layout, plan, observe
        self._rank = rank = dist.get_rank(group)
        self._replica = replica = rank if plan.grid is None else plan.grid.replica
        self._fabric = None
        if plan.route != "star":
            self._fabric = Fabric(tuple(plan.hosts), layout.size, len(layout.buckets), layout.buffer_bytes)
        #: On rank 0, how many ranks share memory with it.
        self.sharing = 0
        self._hub: Hub | None = None
        self._segment: int | None = None
        # The name is for the store, which anyone who can reach it may list.
        own = [
            secrets.token_hex(16),
            secrets.token_hex(8),
            {SECRET: "set" if life and life.secret else "not set"},
        ]
        (self._nonce, self._name, _), *_ = ranks = gather(own, group)
        require_same([each[2] for each in ranks], "environment")
        self._life, self._token, self.registry = life, self._nonce, None
        if life is not None:
            self._token = life.keep_token(self._nonce)
            self.registry = Registry(life)
        if is_new := life is not None and not life.is_first:
            self._plan = plan._replace(hosts=[*plan.hosts[:rank], host_identity(), *plan.hosts[rank + 1 :]])
        #: Whether a caller may come from a host that the job does not know yet.
        self._is_open = life is not None and spans_launchers()
        store = self.registry.store_of(0) if self.registry else store_of(group)
        self._clients = Clients(store) if self._fabric else None
        #: How many processes came before the rank 0 that this rank was linked to last.
        self._hub_life = (life.number if life and rank == 0 else -1) if is_new else 0
        participant = Participant(replica, plan.placement, plan.backlog_slots, plan.policy.restarts, is_new)
        on_death = None if life is None else partial(life.publish, Event.RANK_DIED)
        self._connection = Connection(
            participant, plan.policy.timeout, plan.snapshot_limit, training, self._redial, on_death
        )
        self.endpoint = Endpoint(self._connection, self._connect(is_new))
        self.members = None if plan.grid is None else self._meet_members(plan.grid)

    def close(self, farewell: Bye, patience: float) -> Stop | None:
        """Rank 0 serves late ranks for up to `patience` seconds. Returns why training stopped, if it did."""
        try:
            self.endpoint.close(farewell)
        finally:
            if self.members is not None:
                self.members.close()
            if self._hub is not None:
                self._hub.close(patience)
            self._close_segment()
        return self._connection.participant.stopped if self._hub is None else self._hub.stopped

    def _connect(self, is_new: bool) -> Contact:
        everyone = None
        if is_new and self._rank:
            return self._contact(self._await_rank_0(), None)
        if is_new:
            listener: Listener[Peer] | None = self._listen()
            peer = self._dial(listener.address if listener else {})
        else:
            if self.registry is not None:
                self.registry.mark(UP)
            if self._fabric is not None:
                everyone, seconds = first_group(self._meeting(), self._plan.policy.world_size, self._replica)
                self._fabric = self._fabric._replace(regroup_seconds=seconds)
            peer, listener = self._connect_all()
        if listener is not None:
            self._serve(listener)
        return self._contact(peer, everyone)

    def _connect_all(self) -> tuple[Peer, Listener[Peer] | None]:
        """This rank's end of its link, and rank 0's listener with the far ends. Failure raises on all."""
        listeners: list[Listener[Peer]] = []
        peers: list[Peer] = []

        def listen() -> object:
            listeners.extend([self._listen()] if self._rank == 0 else [])
            return listeners[0].address if listeners else None

        try:
            address = self._together("listen", listen)[0]
            self._together("reach rank 0", lambda: peers.append(self._dial(address)))
        except BaseException:
            for listener in listeners:
                listener.close()
            self._close_segment()
            raise
        return peers[0], listeners[0] if listeners else None

    def _together(self, stage: str, action: Callable[[], Any]) -> list[Any]:
        try:
            outcome = {"value": action()}
        except NoAddressSpace as error:
            outcome = {"error": f"Rank {self._rank} could not start: {error}."}
        except Refused:
            outcome = {
                "error": f"Rank {self._rank} has another {SECRET} than rank 0. Set the same on all hosts."
            }
        except OSError as error:
            outcome = {"error": f"Rank {self._rank} could not {stage}: {error}. {_NETWORK_ADVICE}"}
        outcomes = gather(outcome, self._group, FIRST_START)
        for each in outcomes:
            if "error" in each:
                raise ConnectionError(each["error"])
        return [each["value"] for each in outcomes]

    def _contact(self, peer: Peer, group: Group | None) -> Contact:
        host = self._plan.hosts[self._rank]
        if self._fabric is None:
            return Contact(StarRoute(self._layout, peer, self._connection), None, None, host)
        relay = None if self._hub is None else self._hub.decoder.relay
        route = CollectiveRoute(self._layout, peer, self._connection, self._meeting(), group, relay)
        guess = first_guess(self._plan.placement, self._plan.policy, self._fabric)
        return Contact(route, guess, None if group is None else group.number, host)

    def _meeting(self) -> Meeting:
        """Each rank 0 numbers its groups anew."""
        assert self._clients is not None
        layout, plan, prefix = self._layout, self._plan, f"gradcode/{self._name}/{self._hub_life}"
        prefix += "" if plan.grid is None else f"/shard {plan.grid.member}"
        meeting = Meeting(self._clients, prefix, layout.device, None, max(30.0, 2 * plan.policy.timeout))
        if plan.route != "nccl":
            return meeting._replace(address=self._outward(gloo_address))
        sums = dict.fromkeys((bucket.elements, bucket.wire_dtype) for bucket in layout.buckets)
        return meeting._replace(
            nccl=nccl_kind(self._group), sums=list(sums), broadcast_bytes=layout.buffer_bytes
        )

    def _meet_members(self, grid: Grid) -> Members:
        """The other members wait for the first while it waits for rank 0, so they have more patience."""
        assert self._clients is not None
        seconds, prefix = max(30.0, 3 * self._plan.policy.timeout), f"gradcode/{self._name}/members"
        meeting = Meeting(self._clients, prefix, torch.device("cpu"), None, seconds)
        meeting = meeting._replace(
            address=self._outward(gloo_address), gloo_timeout=timedelta(seconds=seconds)
        )
        return Members(meeting, grid, self._connection.check)

    def _outward(self, address: Callable[..., str | None]) -> str | None:
        """For other hosts, if there are or may be any."""
        spans_hosts = len(set(self._plan.hosts)) > 1
        with contextlib.suppress(*() if spans_hosts else (OSError,)):
            return address(others=self._plan.addresses) if spans_hosts or self._is_open else None
        return None

    def _is_local(self, rank: int) -> bool:
        return sys.platform == "linux" and self._plan.hosts[rank] == self._plan.hosts[0]

    # Rank 0's end.

    def _listen(self) -> Listener[Peer]:
        plan, slot, ranks = self._plan, self._layout.slot, len(self._plan.hosts)
        if self._fabric is None and self._is_local(0):
            self._segment = new_segment(slot, plan.backlog_slots)
        decoded = Arena(slot, plan.backlog_slots, self._segment)

        def admit(connection: socket.socket, descriptor: int | None) -> tuple[Peer, int | None]:
            shared = descriptor is not None and self._segment is not None
            contributions = Arena(slot, plan.placement.max_rounds, descriptor if shared else None)
            return Peer(Link(connection), contributions, decoded, shared), self._segment if shared else None

        takes_tcp = self._is_open or not all(map(self._is_local, range(ranks)))
        host = (self._outward(own_address) or "127.0.0.1") if takes_tcp else None
        return Listener(self._token, ranks, host, admit, self._life)

    def _serve(self, listener: Listener[Peer]) -> None:
        assert self._observe is not None
        plan, life, peers = self._plan, self._life, dict[int, Peer]()
        try:
            while len(peers) < (1 if self._hub_life else len(plan.hosts)):
                peers.update([listener.arrivals.get(timeout=CONNECT_SECONDS)])
        finally:
            if self.registry is None:
                listener.close()
                self._close_segment()
        self.sharing = sum(each.shared for each in peers.values())
        rules = (plan.placement, plan.policy, plan.backlog_slots)
        if plan.grid is None or self._fabric is None:
            coordinator = Coordinator(*rules, self._fabric, self._hub_life, time.monotonic())
        else:
            coordinator = ReplicaCoordinator(*rules, self._fabric, plan.grid.ranks)
        returns = (None, None, None) if life is None else (listener, self.registry, life.journal)
        self._hub = Hub(
            coordinator, peers, self._layout, not self._fabric, plan.snapshot_limit, self._observe, *returns
        )
        if self.registry is not None:
            self.registry.announce({**listener.address, "life": self._hub_life})
        if life is not None and self.registry is not None and self._is_open:
            self.registry.advertise(self._nonce if life.secret else None, plan.policy.timeout)

    def _close_segment(self) -> None:
        if self._segment is not None:
            os.close(self._segment)
            self._segment = None

    # A rank's end.

    def _dial(self, address: dict[str, Any]) -> Peer:
        slot, rounds, local = self._layout.slot, self._plan.placement.max_rounds, self._is_local(self._rank)
        segment = new_segment(slot, rounds) if local and self._fabric is None else None
        try:
            with self._call(address, Purpose.LINK, segment) as (connection, sums):
                contributions = Arena(slot, rounds, None if sums is None else segment)
                return Peer(
                    Link(connection),
                    contributions,
                    Arena(slot, self._plan.backlog_slots, sums),
                    sums is not None,
                )
        except NoAddressSpace:
            raise
        except MemoryError:
            raise NoAddressSpace(f"room for rank {self._rank}'s gradients in rank 0's process") from None
        finally:
            if segment is not None:
                os.close(segment)

    @contextlib.contextmanager
    def _call(
        self, address: dict[str, Any], purpose: Purpose, segment: int | None = None
    ) -> Iterator[tuple[socket.socket, int | None]]:
        life, rank = self._life, self._rank
        host_number = life.host_number(rank) if life else 0
        try:
            with handshake.dial(
                address, self._is_local(rank), self._token, purpose, rank, host_number, segment
            ) as opened:
                yield opened
        except Replaced:
            if life is not None:
                life.set_obstacle("another host has taken its place")
            raise GradCodeError(
                f"Another host has taken the place of rank {rank}. This one can be shut down."
            ) from None

    def _redial(self) -> None:
        self.endpoint.route.close()
        if self._rank == 0 or self._is_cut_off():
            raise GradCodeError(
                f"Rank {self._rank} has lost its link to rank 0 ({self._connection.participant.lost})."
            )
        if self._rank == 1:
            logger.warning(
                "Rank 0 is gone at step %d. The others wait up to timeout=%g s for its replacement.",
                *(self._connection.participant.step, self._plan.policy.timeout),
            )
        self.endpoint.open(self._contact(self._await_rank_0(), None))

    def _await_rank_0(self) -> Peer:
        """One that this process has not been linked to."""
        assert self.registry is not None
        registry, timeout = self.registry, self._plan.policy.timeout
        deadline = time.monotonic() + timeout
        while (reason := registry.ended()) is None:
            address = registry.listeners().get(0, {})
            if (life := address.get("life", -1)) > self._hub_life:
                with contextlib.suppress(OSError, Refused):
                    peer, self._hub_life = self._dial(address), life
                    return peer
            if registry.given_up({0}):
                registry.end("rank 0 is gone, and will not be restarted")
            elif time.monotonic() > deadline:
                registry.give_up_waiting(
                    f"rank 0 was not back within timeout={timeout:g} s. Raise timeout if the script needs "
                    "longer to start"
                )
            time.sleep(REDIAL_SECONDS)
        raise GradCodeError(
            f"Training cannot go on: {reason}. See rank 0's output, and restart from the last checkpoint."
        )

    def _is_cut_off(self) -> bool:
        """Whether the old rank 0 still answers, so that only this rank's link has broken."""
        assert self.registry is not None
        address = self.registry.listeners()[0]
        with contextlib.suppress(OSError, Refused), self._call(address, Purpose.PROBE) as (connection, _):
            connection.close()
            return address["life"] == self._hub_life
        return False

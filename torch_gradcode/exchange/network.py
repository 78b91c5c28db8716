"""Connecting a job's ranks over the chosen route, and taking it all down again."""

import contextlib
import os
import secrets
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import msgspec
import torch.distributed as dist

from ..net import handshake
from ..net.addresses import LOOPBACK, gloo_needs_address, outward_address
from ..net.agreement import FIRST_START, gather, require_same
from ..net.handshake import CONNECT_SECONDS, Listener, Owner, Purpose, Refused, Replaced
from ..net.life import SECRET, Event, Life, spans_launchers
from ..net.link import LONGEST_WAIT, Link
from ..net.registry import UP, Registry
from ..protocol.allreduce.leader import first_guess
from ..protocol.coordinator import Coordinator
from ..protocol.messages import Bye, GradCodeError, Journaled, Role, Status, Stop
from ..protocol.participant import Participant
from ..protocol.policy import Fabric, Policy
from ..protocol.replicas import ReplicaCoordinator
from ..protocol.seat import Ballot, Candidate, candidates, standbys
from ..protocol.shares.placement import Placement
from ..torch_internals.groups import nccl_kind, store_of
from .acceptor import Acceptor
from .allreduce import CollectiveRoute, first_group
from .arena import Arena, NoAddressSpace, Peer, new_segment
from .connection import Connection, Training
from .endpoint import Contact, Endpoint
from .gradient import GradientFormat
from .group import Clients, Group, GroupConfig
from .hub import Hub, Observer
from .members import Grid, Members, MemberSockets
from .seeker import Address, Seeker, StatusQueries
from .shards import ShardExchange
from .star import StarRoute

REDIAL_SECONDS = 3.0  # For a standby to answer. It may be frozen or cut off.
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


class Plan(NamedTuple):
    """What is the same on every rank."""

    placement: Placement
    policy: Policy
    hosts: list[str]
    #: "star", or the all-reduce's backend: "gloo" or "nccl".
    route: str
    backlog_slots: int
    snapshot_limit: int
    #: The addresses of the hosts that know their own. They show which interface leads to the other hosts.
    addresses: list[str]
    #: Set for a sharded model. The process group, `hosts` and the links then cover every process, while the
    #: protocol counts each replica as one rank.
    grid: Grid | None = None


class Network(Owner[Peer]):
    """A rank's link and route, and on a standby also its listener and any hub.

    All ranks create theirs together, but each closes its own alone.
    """

    def __init__(
        self,
        group: dist.ProcessGroup,
        layout: GradientFormat,
        plan: Plan,
        observe: Observer,
        life: Life | None,
        training: Training,
        members: Members | None = None,
    ) -> None:
        """`observe` hears of the steps while this rank holds the seat. A supervised process has a `life`.

        The `members` of a restarted replica have met already.
        """
        self._group, self._layout, self._plan, self._observe = group, layout, plan, observe
        self._rank = rank = dist.get_rank(group)
        replica = rank if plan.grid is None else plan.grid.replica
        self._fabric = None
        if plan.route != "star":
            self._fabric = Fabric(tuple(plan.hosts), layout.size, len(layout.buckets), layout.buffer_bytes)
        #: On rank 0, how many ranks share memory with it.
        self.sharing = 0
        self.hub: Hub | None = None
        self._acceptor: Acceptor | None = None
        self._listener: Listener[Peer] | None = None
        #: The first process of each of the protocol's ranks. Without sharding, that is the rank itself.
        self._firsts = range(len(plan.hosts)) if plan.grid is None else plan.grid.like(0)
        self._standby_ranks = standbys([plan.hosts[each] for each in self._firsts])
        #: The processes that listen for this one, should it lose its link or its host.
        self._standbys = self._standbys_of(rank)
        #: A pool of clients for each store on which groups have been formed.
        self._clients: dict[dist.Store, Clients] = {}
        #: The lock is held while a hub or a link is opened after the set-up, so that none opens after
        #: `close`.
        self._opening, self._is_closed = threading.Lock(), False
        settings = {
            SECRET: "set" if life and life.secret else "not set",
            "--without-rank-0": "set" if plan.policy.without_rank_0 else "not set",
        }
        # The job's name is apart from the nonce, because it goes into the store, which anyone may list.
        (nonce, self._name, _), *_ = ranks = gather(
            [secrets.token_hex(16), secrets.token_hex(8), settings], group
        )
        require_same([each[2] for each in ranks], "environment")
        self._life, self._token = life, nonce if life is None else life.keep_token(nonce)
        self.registry = None if life is None else Registry(life)
        #: Whether a caller may come from a host that the job does not know yet.
        self._admits_new_hosts = life is not None and spans_launchers()
        self._host, ballot = plan.hosts[rank], None
        if life is not None and not life.is_first:
            self._host, ballot = host_identity(), msgspec.convert(life.seating or Ballot(), Ballot)
        self._spans_hosts = set(plan.hosts) != {self._host}
        self._expects_other_hosts = self._spans_hosts or self._admits_new_hosts
        self._participant = Participant(
            replica, plan.placement, plan.backlog_slots, plan.policy.restarts, ballot, self._host_number
        )
        self._shards = None
        if plan.grid is not None:
            # A fetch from a lost host holds up the link, which must be free to find the next coordinator.
            patience = min(plan.policy.timeout, LONGEST_WAIT) if life is None else CONNECT_SECONDS
            self._shards = ShardExchange(layout, self._token, self._host, self._tcp_host(), patience)
        self._connection = Connection(
            self._participant,
            plan.policy.timeout,
            plan.snapshot_limit,
            training,
            None if life is None else self,
            self._shards,
        )
        self.endpoint = Endpoint(self._connection)
        self._seeker = None
        if self.registry is not None:
            self._seeker = Seeker(
                self,
                self._connection,
                self.registry,
                StatusQueries(self._query_status),
                plan.policy,
                self._standbys,
            )
        try:
            self._start(nonce, is_new=ballot is not None)
        except BaseException:
            self._stop_listening()
            if self._shards is not None:
                self._shards.close()
            if self.hub is not None:
                self.hub.resign()
            elif self._acceptor is not None:
                self._acceptor.close()
            raise
        self.members = None if plan.grid is None else members or self._meet_members(plan.grid)
        if self.members is not None:
            # The first member may itself be waiting for rank 0, which acts on the timeout first.
            self.members.set_patience(2 * plan.policy.timeout, self._connection.check)

    def close(self, farewell: Bye, patience: float) -> Stop | None:
        """Take everything down, and return why training was stopped, if it was.

        A hub first serves late ranks for up to `patience` seconds.
        """
        self._stop_listening()
        try:
            self.endpoint.close(farewell)
        finally:
            if self.members is not None and farewell.failed:
                self.members.close()
            if self.hub is not None:
                self.hub.close(patience)
            if self.members is not None and self._shards is not None:
                # A late replica fetches its sums from here, for as long as the first member's hub serves it.
                self.members.close(patience if self._shards.holds_sums else 0.0)
                self._shards.close()
        return (self.hub and self.hub.stopped) or self._participant.stopped

    def may_save(self) -> bool:
        """For the main rank: False if it was frozen or cut off, and the job has gone on under another."""
        if self._is_closed or not (self._plan.policy.seat_moves and self._participant.is_seated):
            return True
        return self.hub is not None and self.hub.confirm()

    # The set-up.

    @property
    def _host_number(self) -> int:
        return 0 if self._life is None else self._life.host_number(self._rank)

    def _standbys_of(self, process: int) -> list[int]:
        """The standbys of a process. In a sharded job they are its like members, which hold its shards."""
        like = self._firsts if self._plan.grid is None else self._plan.grid.like(process)
        return [like[rank] for rank in self._standby_ranks]

    def _start(self, nonce: str, is_new: bool) -> None:
        life, registry = self._life, self.registry
        address = None if is_new else self._connect_all()
        if life is None or registry is None or self._seeker is None:
            self._stop_listening()
            if self._acceptor is not None:
                self._acceptor.stop_sharing()
            return
        if is_new and self._rank in self._standbys:
            self._listen()
        if self._listener is not None:
            registry.announce(self._address)
            if self._admits_new_hosts and self._rank == 0:
                grid = self._plan.grid and self._plan.grid.ranks
                registry.advertise(nonce if life.secret else None, self._plan.policy.timeout, grid)
        if address is not None:
            self._seeker.follow(address)
        self._seeker.start()

    def _connect_all(self) -> Address:
        """Link all ranks to rank 0, and return rank 0's address. If one rank fails, all ranks raise."""
        plan, everyone, peers = self._plan, None, list[Peer]()
        if self.registry is not None:
            self.registry.mark(UP)
        if self._fabric is not None:
            everyone, seconds = first_group(
                self._group_config(0), plan.policy.world_size, self._participant.rank
            )
            self._fabric = self._fabric._replace(regroup_seconds=seconds)

        def listen() -> Address | None:
            if self._rank == 0:
                self._open_acceptor()
            if self._rank == 0 or (self._life is not None and self._rank in self._standbys):
                self._listen()
            return self._address if self._rank == 0 else None

        address = self._together("listen", listen)[0]
        self._together("reach rank 0", lambda: peers.append(self._dial(address, CONNECT_SECONDS)))
        if self._acceptor is not None:
            self._acceptor.await_ranks(len(plan.hosts), CONNECT_SECONDS)
            self.sharing = sum(peer.shared for _, peer in self._acceptor.arrivals)
            self._open_hub(self._acceptor, None)
        self._open(self._contact(peers[0], 0, everyone))
        return address

    def _together(self, stage: str, action: Callable[[], Any]) -> list[Any]:
        """Run `action` on every rank, and return all results. If it fails on one rank, all ranks raise."""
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

    def _open(self, contact: Contact) -> None:
        with self._connection.lock:
            self.endpoint.open(contact)
            if self._shards is not None:
                self.endpoint.tell(self._shards.source)

    def _contact(self, peer: Peer, seat: int, group: Group | None) -> Contact:
        if self._fabric is None:
            return Contact(StarRoute(self._layout, peer, self._connection), None, None, self._host, seat)
        relay = self.hub.decoder.relay if self.hub is not None and seat == self._rank else None
        if self._shards is not None and seat == self._participant.rank:
            relay = self._shards.relay
        route = CollectiveRoute(self._layout, peer, self._connection, self._group_config(seat), group, relay)
        guess = first_guess(self._plan.placement, self._plan.policy, self._fabric)
        return Contact(route, guess, None if group is None else group.number, self._host, seat)

    def _group_config(self, seat: int) -> GroupConfig:
        layout, plan, prefix = self._layout, self._plan, f"gradcode/{self._name}"
        prefix += "" if plan.grid is None else f"/shard {plan.grid.member}"
        config = GroupConfig(
            self._clients_at(seat), prefix, layout.device, None, max(30.0, 2 * plan.policy.timeout)
        )
        if plan.route != "nccl":
            needs_address = self._expects_other_hosts and gloo_needs_address()
            return config._replace(address=self._outward_address() if needs_address else None)
        sums = dict.fromkeys((bucket.elements, bucket.wire_dtype) for bucket in layout.buckets)
        return config._replace(
            nccl=nccl_kind(self._group), sums=list(sums), broadcast_bytes=layout.buffer_bytes
        )

    def _clients_at(self, seat: int) -> Clients:
        """The clients of the store on which the ranks form their groups while `seat` holds the seat."""
        store = store_of(self._group) if self.registry is None else self.registry.store_of(seat)
        if store not in self._clients:
            self._clients[store] = Clients(store)
        return self._clients[store]

    def _meet_members(self, grid: Grid) -> Members:
        hosts, first = self._plan.hosts, grid.members[0]
        is_spread = len({hosts[rank] for rank in grid.members}) > 1 or sys.platform != "linux"
        host = self._tcp_host() if is_spread else None
        with contextlib.closing(MemberSockets(grid.member, len(grid.members), self._token)) as sockets:
            address = self._together("listen", partial(sockets.listen, host))[first]
            self._together("reach its replica's first member", partial(sockets.dial, address, host is None))
            return sockets.take(CONNECT_SECONDS)

    def _outward_address(self) -> str | None:
        return outward_address(self._plan.addresses, is_required=self._spans_hosts)

    # A standby's end.

    @property
    def _address(self) -> Address:
        assert self._listener is not None
        return {**self._listener.address, "host": self._host}

    def _tcp_host(self) -> str | None:
        """The address at which a listener takes TCP calls. None if a Unix socket serves every caller."""
        if self._expects_other_hosts:
            return self._outward_address() or LOOPBACK
        return None if sys.platform == "linux" else LOOPBACK  # Only Linux has abstract Unix sockets.

    def _listen(self) -> None:
        self._listener = Listener(self._token, len(self._plan.hosts), self._tcp_host(), self, self._life)

    def _stop_listening(self) -> None:
        if self._seeker is not None:
            self._seeker.close()
            with self._opening:
                self._is_closed = True
        if self._listener is not None:
            self._listener.close()
            self._listener = None

    def _open_acceptor(self) -> Acceptor:
        plan, shares_memory = self._plan, self._fabric is None and sys.platform == "linux"
        self._acceptor = Acceptor(
            self._layout.slot, plan.backlog_slots, plan.placement.max_rounds, shares_memory
        )
        return self._acceptor

    def _open_hub(self, acceptor: Acceptor, candidate: Candidate | None) -> None:
        plan, fabric = self._plan, self._fabric
        rules = (plan.placement, plan.policy, plan.backlog_slots)
        if plan.grid is None or fabric is None:
            coordinator = Coordinator(*rules, fabric, candidate, time.monotonic())
        else:
            coordinator = ReplicaCoordinator(*rules, fabric, plan.grid.ranks, candidate, time.monotonic())
        self.hub = Hub(
            coordinator,
            acceptor,
            self._layout,
            not fabric,
            plan.snapshot_limit,
            self._observe,
            self._standbys_of,
        )

    def admit(self, connection: socket.socket, descriptor: int | None) -> tuple[Peer, int | None]:
        if self._acceptor is None:
            raise ConnectionError("this rank does not hold the seat")
        return self._acceptor.admit(connection, descriptor)

    def arrived(self, rank: int, link: Peer) -> None:
        assert self._acceptor is not None
        self._acceptor.add(rank, link)
        if self.hub is not None:
            self.hub.wake()

    def status(self) -> Status:
        participant, role = self._participant, Role.PASSIVE if self.hub is None else self.hub.role
        if self.hub is not None and role is Role.RULING:
            return Status(role, self.hub.term)
        return participant.status(role, self._rank in candidates(self._plan.policy, self._standbys))

    def start_hub(self) -> Address:
        assert self._life is not None
        with self._while_open():
            if self.hub is None or self.hub.role is Role.PASSIVE:
                self._open_hub(self._open_acceptor(), Candidate(self._rank, self._life.number))
            return self._address

    # A rank's end.

    def _query_status(self, address: Address) -> Status:
        with self._call(address, Purpose.STATUS, None, REDIAL_SECONDS) as (connection, _), connection:
            return handshake.read_status(connection)

    def link(self, seat: int, address: Address) -> None:
        contact = self._contact(self._dial(address, REDIAL_SECONDS), seat, None)
        with self._while_open():
            self._open(contact)
        # Pass this standby's copies on to the seat's rank. A new first host got them as it started, but the
        # old one may have sent later ones since. The new host reads them as it resumes, so they are sent at
        # once and not with the next `Mirror.flush`.
        for key, copy in self._life.journal.copies().items() if self._life else ():
            self._connection.send(Journaled(key), copy)

    def keep_ballot(self, ballot: Ballot) -> None:
        assert self._life is not None and self._seeker is not None
        self._life.keep_seating(msgspec.to_builtins(ballot))
        for rank, number in ballot.seating.hosts:
            if (process := self._firsts[rank]) != self._rank and number > self._life.host_number(process):
                self._life.set_host_number(process, number)
        self._seeker.wake()

    def keep_entry(self, entry: Journaled, result: memoryview | None) -> None:
        assert self._life is not None and result is not None  # The hub passes on no entry without a result.
        self._life.journal.keep_for(entry.rank, entry.key, result)

    def rank_died(self) -> None:
        assert self._life is not None and self._seeker is not None
        self._life.publish(Event.RANK_DIED)
        self._seeker.wake()

    @contextlib.contextmanager
    def _while_open(self) -> Iterator[None]:
        with self._opening:
            if self._is_closed:
                raise GradCodeError(f"Rank {self._rank} has closed its job.")
            yield

    def _is_local(self, address: Address) -> bool:
        return sys.platform == "linux" and address["host"] == self._host

    def _dial(self, address: Address, seconds: float) -> Peer:
        slot, rounds = self._layout.slot, self._plan.placement.max_rounds
        segment = new_segment(slot, rounds) if self._is_local(address) and self._fabric is None else None
        try:
            with self._call(address, Purpose.LINK, segment, seconds) as (connection, sums):
                contributions = Arena(slot, rounds, None if sums is None else segment)
                decoded = Arena(slot, self._plan.backlog_slots, sums)
                return Peer(Link(connection), contributions, decoded, sums is not None)
        except NoAddressSpace:
            raise
        except MemoryError:
            raise NoAddressSpace(
                f"room for rank {self._rank}'s gradients in the coordinator's process"
            ) from None
        finally:
            if segment is not None:
                os.close(segment)

    @contextlib.contextmanager
    def _call(
        self, address: Address, purpose: Purpose, segment: int | None, seconds: float
    ) -> Iterator[tuple[socket.socket, int | None]]:
        caller = (self._token, purpose, self._rank, self._host_number, segment, seconds)
        try:
            with handshake.dial(address, self._is_local(address), *caller) as opened:
                yield opened
        except Replaced:
            if self._life is not None:
                self._life.set_obstacle("another host has taken its place")
            raise GradCodeError(
                f"Another host has taken the place of rank {self._rank}. This one can be shut down."
            ) from None

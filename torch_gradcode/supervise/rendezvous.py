"""torchrun's `--rdzv-backend=gradcode`: a rendezvous that depends on no single host.

Each host's torchrun keeps a copy of the job's table, and a store of its own. The hosts meet by exchanging
copies, so a newcomer needs only one living host, whichever host it replaces. torchrun never restarts the
other hosts' workers because one has left or come.
"""

import contextlib
import ipaddress
import json
import os
import socket
import threading
import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, NamedTuple, cast

from torch.distributed import Store, TCPStore
from torch.distributed.elastic.rendezvous.api import (
    RendezvousError,
    RendezvousHandler,
    RendezvousInfo,
    RendezvousParameters,
    RendezvousStoreInfo,
    RendezvousTimeoutError,
)
from torch.distributed.elastic.rendezvous.utils import parse_rendezvous_endpoint

from ..net.addresses import own_address
from ..net.life import AGENT, SECRET, SHORTEST_SECRET
from ..net.table import Address, Table, WrongKey, exchange, key_for, serve

BACKEND = "gradcode"
DEFAULT_PORT = 29400
HUBS = 5  # Every host exchanges its copy with the first so many.
EXCHANGE_PERIOD = 0.5  # Seconds between two exchanges while a host's own copy does not change.
REFUSED_SECONDS = 2.0  # After a refusal, for another endpoint to answer.
_USAGE = (
    "Launch with --nnodes=N --rdzv-backend=gradcode --rdzv-endpoint=HOST0:PORT,HOST1 --rdzv-conf=rank=I, "
    "where I counts the hosts from 0."
)


def get_handler() -> Callable[[RendezvousParameters], RendezvousHandler]:
    """The entry point that torchrun loads."""
    return Rendezvous


class Host(NamedTuple):
    """A host's entry in the table."""

    address: str
    table_port: int
    store_port: int
    #: The --nnodes that it was launched with.
    hosts: int


class Rendezvous(RendezvousHandler):
    def __init__(self, parameters: RendezvousParameters) -> None:
        self._run_id, self._hosts = parameters.run_id, parameters.max_nodes
        self._rank = rank = parameters.get_as_int("rank", 0 if self._hosts == 1 else -1) or 0
        self._timeout = parameters.get_as_int("timeout") or 900
        self._given_address = parameters.local_addr
        if parameters.min_nodes != self._hosts or not 0 <= rank < self._hosts or not parameters.endpoint:
            raise ValueError(f"The number of hosts, this host's rank or the endpoint is not valid. {_USAGE}")
        if len(secret := os.environ.get(SECRET, "")) < SHORTEST_SECRET:
            raise ValueError(
                f"--rdzv-backend={BACKEND} needs {SECRET}, the same on all hosts and of {SHORTEST_SECRET} "
                "characters or more. Make one with `openssl rand -hex 16`."
            )
        names = parameters.endpoint.split(",")
        self._port = parse_rendezvous_endpoint(names[0], DEFAULT_PORT)[1]
        self._endpoints = [parse_rendezvous_endpoint(name, self._port) for name in names]
        self._key, self._table = key_for(secret, self._run_id), Table()
        #: Whether some host has answered, whether all have met, and whether this torchrun is ending.
        self._answered, self._met, self._closed = threading.Event(), threading.Event(), threading.Event()
        #: An endpoint that has another key, and when it first said so.
        self._refusal: tuple[Address, float] | None = None
        self._store: TCPStore | None = None
        self._listener: socket.socket | None = None

    def get_backend(self) -> str:
        return BACKEND

    def get_run_id(self) -> str:
        return self._run_id

    @property
    def use_agent_store(self) -> bool:
        return True

    def num_nodes_waiting(self) -> int:
        """Any other number would have torchrun restart this host's workers."""
        return 0

    def is_closed(self) -> bool:
        return self._closed.is_set()

    def set_closed(self) -> None:
        self._closed.set()

    def shutdown(self) -> bool:
        """It exchanges once more, as the other hosts may not have heard how this one's workers ended."""
        self.set_closed()
        self._met.set()
        last = [_start(self._exchange, self._hub_address(hub)) for hub in range(min(HUBS, self._hosts))]
        for thread in last:
            thread.join()
        if (listener := self._listener) is not None:
            with listener, contextlib.suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)  # Closing alone would not end the wait for a caller.
        return True

    def next_rendezvous(self) -> RendezvousInfo:
        if self._store is None:
            self._meet()
        first = Host(*self._table.get("host/0"))
        store = cast(Store, _AgentStore(self._table, self._hosts, self._timeout))
        return RendezvousInfo(
            store, self._rank, self._hosts, RendezvousStoreInfo(first.address, first.store_port)
        )

    def _meet(self) -> None:
        # Several agents on one machine can share the port if each has a loopback address of its own.
        loopback = self._given_address if _is_loopback(self._given_address) else None
        local = loopback or "127.0.0.1"
        self._listener = _listen(loopback, self._port)
        _start(serve, self._table, self._listener, self._key)
        store_port = (listener := _listen(loopback, 0)).getsockname()[1]
        self._store = TCPStore(
            local, store_port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach()
        )
        for endpoint in self._endpoints:
            _start(self._keep_exchanging, lambda endpoint=endpoint: endpoint, self._met)
        for hub in set(range(min(HUBS, self._hosts))) - {self._rank}:
            _start(self._keep_exchanging, lambda hub=hub: self._hub_address(hub), self._closed)
        own = self._await_all_hosts(store_port)
        self._met.set()
        os.environ[AGENT] = json.dumps({"table": [local, self._port], "store": [own.address, store_port]})

    def _await_all_hosts(self, store_port: int) -> Host:
        deadline, key = time.monotonic() + self._timeout, f"host/{self._rank}"
        while True:
            digest = self._table.digest
            hosts = {int(rank): Host(*each) for rank, each in self._table.under("host/").items()}
            others = {rank: host for rank, host in hosts.items() if rank != self._rank}
            missing = sorted(set(range(self._hosts)) - others.keys() - {self._rank})
            if sizes := {host.hosts for host in others.values()} - {self._hosts}:
                raise RendezvousError(f"The job has --nnodes={sizes.pop()}. Give this host the same.")
            # The first host may know its own address only from the route to another.
            if not missing or (self._rank and self._answered.is_set()):
                own = Host(self._own_address(list(others.values())), self._port, store_port, self._hosts)
                if hosts.get(self._rank) != own:
                    self._table.set(key, own)
                if not missing:
                    return own
            self._raise_if_hopeless(missing, deadline, knows_others=bool(others))
            self._table.await_change(digest, 0.1)

    def _raise_if_hopeless(self, missing: list[int], deadline: float, knows_others: bool) -> None:
        now = time.monotonic()
        if self._refusal is not None and not knows_others and now > self._refusal[1] + REFUSED_SECONDS:
            raise RendezvousError(
                f"The job at {self._refusal[0][0]} has another {SECRET} or --rdzv-id than this host. Give "
                "all hosts the same."
            )
        if now > deadline:
            raise RendezvousTimeoutError(
                f"After {self._timeout} s, nothing is known of the hosts with rank={missing}. As "
                "--rdzv-endpoint, name the first host or, to join a running job, one that is alive."
            )

    def _own_address(self, others: Sequence[Host]) -> str:
        names = [*(host.address for host in others), *(name for name, _ in self._endpoints)]
        with contextlib.suppress(OSError):
            if self._given_address or not all(map(_is_loopback, names)):
                return self._given_address or own_address(others=names)
        return "127.0.0.1"

    def _hub_address(self, hub: int) -> Address | None:
        entry = self._table.get(f"host/{hub}")
        return entry and (Host(*entry).address, Host(*entry).table_port)

    def _keep_exchanging(self, address: Callable[[], Address | None], until: threading.Event) -> None:
        while not until.is_set():
            digest = self._table.digest
            self._exchange(address())
            self._table.await_change(digest, EXCHANGE_PERIOD)

    def _exchange(self, address: Address | None) -> None:
        if address is None:
            return
        try:
            exchange(self._table, address, self._key)
            self._answered.set()
        except WrongKey:
            self._refusal = self._refusal or (address, time.monotonic())
        except OSError:
            pass  # That host is away, and will be tried again.


class _AgentStore:
    """What torchrun's agents ask of a store, to number their workers. A value is set only once."""

    def __init__(self, table: Table, hosts: int, seconds: float) -> None:
        self._table, self._hosts = table, hosts
        self.timeout = timedelta(seconds=seconds)

    def set_timeout(self, timeout: timedelta) -> None:
        self.timeout = timeout

    def set(self, key: str, value: str | bytes) -> None:
        text = value.decode() if isinstance(value, bytes) else value
        if (earlier := self._table.get(f"agent/{key}")) is None:
            self._table.set(f"agent/{key}", text)
        elif earlier != text:
            raise RendezvousError(
                "Give this host the --nproc-per-node and --role of the host that it replaces."
            )

    def get(self, key: str) -> bytes:
        deadline = time.monotonic() + self.timeout.total_seconds()
        while time.monotonic() < deadline:
            digest = self._table.digest
            if (text := self._table.get(f"agent/{key}")) is not None:
                return text.encode()
            self._table.await_change(digest, 1.0)
        raise RendezvousTimeoutError("A host was lost as the job started. Launch all hosts anew.")

    def multi_set(self, keys: Sequence[str], values: Sequence[str | bytes]) -> None:
        for key, value in zip(keys, values, strict=True):
            self.set(key, value)

    def multi_get(self, keys: Sequence[str]) -> list[bytes]:
        return list(map(self.get, keys))

    def wait(self, keys: Sequence[str], *_: object) -> None:
        self.multi_get(keys)

    def add(self, *_: object) -> int:
        """torchrun counts the agents at its exit barrier with this. None has to wait for another."""
        return self._hosts


def _listen(loopback: str | None, port: int) -> socket.socket:
    both = loopback is None and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if both or ":" in (loopback or "") else socket.AF_INET
    try:
        return socket.create_server((loopback or "", port), family=family, backlog=1024, dualstack_ipv6=both)
    except OSError as error:
        raise RendezvousError(
            f"Cannot listen at port {port} ({error}). Name a free port in --rdzv-endpoint. For several "
            "agents on one machine, give each its own --local-addr, from 127.0.0.1 on."
        ) from None


def _is_loopback(name: str | None) -> bool:
    try:
        return ipaddress.ip_address(name or "").is_loopback
    except ValueError:
        return False


def _start(target: Callable[..., object], *arguments: Any) -> threading.Thread:
    thread = threading.Thread(target=target, args=arguments, name="gradcode-rendezvous", daemon=True)
    thread.start()
    return thread

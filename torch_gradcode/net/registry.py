"""What a supervised job's processes know of each other without a link: who has the state, and who listens.

The registry is a table that outlives any one process. Under `--rdzv-backend=gradcode` each host's torchrun
keeps a copy, and a process talks only to the copy on its own host. Otherwise the table is a log in the
launcher's store.
"""

import contextlib
import functools
import hashlib
import json
import os
import queue
import threading
import time
from collections.abc import Collection, Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import torch.distributed as dist

from ..protocol.messages import GradCodeError
from . import handshake
from .handshake import Purpose
from .life import AGENT, SECRET, Life, has_agent
from .table import Entry, Table, exchange, key_for

STORE_SECONDS = 20.0
POLL_SECONDS = 0.1
#: Once one listener has answered a new host, the host waits this long for each further one.
FURTHER_ANSWER_SECONDS = 1.0

#: A rank is UP if it has the job's state, or was killed while it had it. It is DOWN if it has no state or has
#: raised, and GONE if no supervisor will start it again.
UP, DOWN, GONE = "up", "down", "gone"
#: The one reason for a job's end that is no failure.
FINISHED = "training has ended"
_NO_MAJORITY = (
    "the job is running already, and its first host cannot be replaced, as the other hosts have no majority "
    "of the ranks. If that host is lost, end the job and resume from a checkpoint"
)
_ADVERT, _LOG = "job", "gradcode/table"


class Advert(NamedTuple):
    """What a new host needs to find a running job. Nothing in it is secret, or is enough to evict a rank."""

    prefix: str
    #: The token is derived from this nonce and the secret. None if the job has no secret.
    nonce: str | None
    timeout: float
    #: With a sharded model, the ranks of each replica.
    grid: list[list[int]] | None = None


class Registry:
    """One job's entries in the table, as a process of one rank reads and writes them."""

    def __init__(self, life: Life) -> None:
        self.rank = int(os.environ["RANK"])
        # Whoever can reach the launcher's store can list it, so the token itself is never there.
        self.prefix = f"gradcode/{hashlib.sha256(str(life.token).encode()).hexdigest()[:16]}"
        self._life, self._local = life, _local_table(life.secret)

    def mark(self, status: str) -> None:
        """Publish this rank's status: UP, DOWN or GONE."""
        self._set(f"rank/{self.rank}", status, self._life.host_number(self.rank))

    def statuses(self) -> list[str]:
        return _statuses(self._local.sync(), self.prefix)

    def given_up(self, ranks: Collection[int]) -> set[int]:
        """Those of `ranks` that no supervisor will start again."""
        statuses = self.statuses() if ranks else []
        return {rank for rank in ranks if statuses[rank] == GONE}

    def host_number(self, rank: int) -> int:
        """The highest host number that any host of `rank` has published."""
        return self._get(f"host/{rank}") or 0

    # Finding the coordinator.

    def announce(self, address: dict[str, Any]) -> None:
        """Publish the address at which this process listens."""
        self._life.begin_listening()
        store = _own_store() if has_agent() else None
        self._set(f"listener/{self.rank}", {**address, "store": store}, self._life.host_number(self.rank))

    def listeners(self) -> dict[int, dict[str, Any]]:
        """The newest address of each rank that has announced one."""
        return _listeners(self._local.sync(), self.prefix)

    def store_of(self, seat: int) -> dist.Store:
        """A store that lives as long as the host of rank `seat`. Call it only once that rank has answered."""
        address = _own_store()
        if has_agent() and seat != self.rank:
            # As the job starts, rank 0 has yet to announce itself.
            first = (os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]))
            address = self.listeners().get(seat, {"store": first})["store"]
        with _reachable():
            return _client(*address)

    def advertise(self, nonce: str | None, timeout: float, grid: list[list[int]] | None = None) -> None:
        """Let new hosts find the job."""
        self._local.set(_ADVERT, Advert(self.prefix, nonce, timeout, grid))

    def begin_term(self, term: int) -> None:
        """Record that this process holds the seat in `term`, or is linked to the rank that does."""
        if term > self._life.term:
            self._life.begin_term(term)
            self._set("term", term, epoch=term)

    def latest_term(self) -> int:
        """The latest term that any rank has begun. It is known even if that term's ranks have all ended."""
        return _latest_term(self._local.sync(), self.prefix)

    # A sharded replica's new processes.

    def invite(self, address: dict[str, Any]) -> None:
        """On a replica's first member: publish its listener, and the store for the members' new groups."""
        self._set(
            f"replica/{self.rank}", {**address, "store": _own_store()}, self._life.host_number(self.rank)
        )

    def invitation(self, first: int) -> dict[str, Any] | None:
        return self._get(f"replica/{first}")

    # The job's end.

    def end(self, reason: str) -> None:
        """Record that no rank is to be restarted any more, unless a later term has begun.

        The first reason stands. A host that has been replaced cannot end the job with a failure.
        """
        is_replaced = self.host_number(self.rank) > self._life.host_number(self.rank)
        if reason == FINISHED or not is_replaced:
            self._set_once(f"ended/{self._life.term}", reason)

    def give_up_waiting(self, reason: str) -> None:
        """Like `end`, but only for this host, which may have been cut off from a job that goes on."""
        self._set_once(self._own_end(), reason)

    def ended(self) -> str | None:
        """Why the job, or this host's part in it, cannot go on. None if it can."""
        table = self._local.sync()
        return table.get(f"{self.prefix}/{self._own_end()}") or _why_ended(table, self.prefix)

    def _own_end(self) -> str:
        if not has_agent():  # The store is shared, so a host that can still write to it is not cut off.
            return f"ended/{self._life.term}"
        return f"left/{_own_store()}"

    def _set_once(self, key: str, value: str) -> None:
        if self._get(key) is None:
            self._set(key, value)

    def _set(self, key: str, value: Any, epoch: int = 0) -> None:
        self._local.set(f"{self.prefix}/{key}", value, epoch)

    def _get(self, key: str) -> Any:
        return self._local.sync().get(f"{self.prefix}/{key}")


class _LocalTable:
    """This process's copy of the table."""

    def __init__(self, secret: str | None) -> None:
        self._table, self._lock = Table(), threading.Lock()
        if has_agent():
            self._key = key_for(secret or "", os.environ["TORCHELASTIC_RUN_ID"])
            self._agent = tuple(json.loads(os.environ[AGENT])["table"])
        #: The entries that are in the store's log, and how many bytes of the log have been read.
        self._logged, self._read = Table(), 0

    def set(self, key: str, value: Any, epoch: int = 0) -> None:
        self.sync().set(key, value, epoch)
        self.sync()

    def sync(self) -> Table:
        """Exchange entries with this host's agent or with the store's log, and return the table."""
        if has_agent():
            # If this exchange fails, the next one carries the same entries.
            with contextlib.suppress(OSError):
                exchange(self._table, self._agent, self._key)
        else:
            with self._lock, _reachable():
                self._sync_with_log(_client(*_own_store()))
        return self._table

    def _sync_with_log(self, store: dist.Store) -> None:
        own: dict[str, Entry] = self._table.newer_than(self._logged.newer_than({}))
        store.append(_LOG, f"{json.dumps(own)}\n" if own else "")  # type: ignore[attr-defined]
        log = store.get(_LOG)
        for line in log[self._read :].splitlines():
            self._logged.merge(entries := json.loads(line))
            self._table.merge(entries)
        self._read = len(log)


def join_running_job(life: Life) -> None:
    """Before a first process runs its script: if the job is running already, take a lost host's place.

    The table may still advertise a job that has ended. The next job's rank 0 removes that advert.
    """
    rank, began = int(os.environ["RANK"]), time.monotonic()
    if not has_agent():
        with _reachable():  # As init_process_group would, this waits for a first host that starts late.
            launcher_store(dist.constants.default_pg_timeout)
    local, is_next_job = _local_table(life.secret), int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)) > 0
    while (found := local.sync().get(_ADVERT)) is not None:
        if _take_place(life, rank, advert := Advert(*found), local):
            return
        if rank == 0 and (is_next_job or not has_agent()):
            local.set(_ADVERT, None)
        elif has_agent() and not is_next_job and (reason := _why_ended(local.sync(), advert.prefix)):
            raise GradCodeError(f"the job that this host came to join has ended: {reason}")
        elif time.monotonic() > began + advert.timeout:
            addresses = {each["tcp"][0] for each in _listeners(local.sync(), advert.prefix).values()}
            raise GradCodeError(
                f"the job that runs here does not answer at {' or '.join(sorted(addresses))}. Check that it "
                "still runs, and that this host can reach it"
            )
        time.sleep(POLL_SECONDS)


def _take_place(life: Life, rank: int, advert: Advert, local: _LocalTable) -> bool:
    """Register this host with the job's listeners, and fetch its journal. False if none of them answers."""
    may_join = advert.nonce and life.secret and (rank or has_agent())
    token = life.keep_token(advert.nonce or "") if may_join else ""
    table, key = local.sync(), f"{advert.prefix}/host/{rank}"
    listeners = _listeners(table, advert.prefix)
    if members := next((each for each in advert.grid or () if rank in each), None):
        life.join_replica(members)
        # Only these like members keep the results of this rank.
        like = {each[members.index(rank)] for each in advert.grid or ()}
        listeners = {at: each for at, each in listeners.items() if at in like}
    addresses = [each for at, each in listeners.items() if at != rank or not may_join]
    answering = _answering(addresses)
    for address in answering:
        if may_join and _would_lack_majority(table, advert):
            raise GradCodeError(_NO_MAJORITY)
        try:
            number, archive = handshake.take_place(address, token, rank, table.get(key, 0) + 1)
        except OSError:
            continue
        except handshake.Refused:
            why = _why_refused(life, rank, advert)
            raise GradCodeError(f"the job is running already, and {why}") from None
        for other in answering:  # The first listener has missed all that was sent while its rank was down.
            with contextlib.suppress(OSError, handshake.Refused):
                life.journal.adopt(handshake.take_place(other, token, rank, number, Purpose.READ_JOURNAL)[1])
        life.take_place(number, archive)
        local.set(key, number, epoch=number)
        return True
    return False


def _would_lack_majority(table: Table, advert: Advert) -> bool:
    """Whether this host would depose a coordinator that nobody could succeed."""
    takes_the_seat = os.environ.get("GROUP_RANK") == "0" and not _latest_term(table, advert.prefix)
    return takes_the_seat and 2 * int(os.environ["LOCAL_WORLD_SIZE"]) >= int(os.environ["WORLD_SIZE"])


def _answering(addresses: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Yield the addresses at which a listener answers, in the order of the answers.

    All are called at once, since a lost or frozen listener would hold up the rest.
    """
    answers, patience = queue.SimpleQueue[dict[str, Any] | None](), None

    def call(address: dict[str, Any]) -> None:
        answers.put(address if handshake.answers(address) else None)

    for address in addresses:
        threading.Thread(target=call, args=(address,), daemon=True).start()
    with contextlib.suppress(queue.Empty):
        for _ in addresses:
            if (answer := answers.get(timeout=patience)) is not None:
                patience = FURTHER_ANSWER_SECONDS
                yield answer


def _why_refused(life: Life, rank: int, advert: Advert) -> str:
    if advert.nonce is None:
        return f"was started without {SECRET}, so no host can take another's place. Set it on all hosts"
    if rank == 0 and not has_agent():
        return "only with --rdzv-backend=gradcode can the first host be replaced. Resume from a checkpoint"
    if life.secret is None:
        return f"{SECRET} is not set on this host. Set it to the job's, to take a lost host's place"
    return f"has another {SECRET} than this host, or fewer ranks. Give this host the job's settings"


def _statuses(table: Table, prefix: str) -> list[str]:
    return [table.get(f"{prefix}/rank/{rank}", UP) for rank in range(int(os.environ["WORLD_SIZE"]))]


def _latest_term(table: Table, prefix: str) -> int:
    return int(table.get(f"{prefix}/term", 0))


def _why_ended(table: Table, prefix: str) -> str | None:
    reason = table.get(f"{prefix}/ended/{_latest_term(table, prefix)}")
    if reason is None and UP not in _statuses(table, prefix):
        return "no rank has the training state any more"
    return reason


def _listeners(table: Table, prefix: str) -> dict[int, dict[str, Any]]:
    return {int(rank): address for rank, address in table.under(f"{prefix}/listener/").items()}


def launcher_store(timeout: timedelta, address: tuple[str, int] | None = None) -> dist.Store:
    """A new client of the launcher's store at `address`, or by default of the one that this host uses."""
    return dist.TCPStore(*address or _own_store(), timeout=timeout)


def _own_store() -> tuple[str, int]:
    if has_agent():
        return tuple(json.loads(os.environ[AGENT])["store"])
    return os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])


_local_table = functools.cache(_LocalTable)


@functools.cache
def _client(host: str, port: int) -> dist.Store:
    return launcher_store(timedelta(seconds=STORE_SECONDS), (host, port))


@contextlib.contextmanager
def _reachable() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise GradCodeError(
            f"The launcher's store is gone ({str(error).splitlines()[0]}), so no rank can be replaced. See "
            "the output of its host, and restart from the last checkpoint."
        ) from None

"""What the ranks of a supervised job keep in the launcher's store, which outlives any one of them."""

import contextlib
import functools
import hashlib
import json
import os
import time
from collections.abc import Collection, Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import torch.distributed as dist

from ..protocol.messages import GradCodeError
from . import handshake
from .life import SECRET, Life

STORE_SECONDS = 20.0
LOOK_SECONDS = 0.1

#: A rank has the job's state, or was killed with it; it has none, or has raised; it will not come again.
UP, DOWN, GONE = "up", "down", "gone"
#: The one reason for a job's end that is no failure.
FINISHED = "training has ended"


class Registry:
    def __init__(self, token: str) -> None:
        self.rank, self._ranks = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
        # Whoever can reach the store can list it, so the token itself is never there.
        self.prefix = f"gradcode/{hashlib.sha256(token.encode()).hexdigest()[:16]}"
        with _reachable():
            self.store = _client()

    def mark(self, status: str) -> None:
        self._set(f"rank/{self.rank}", status)

    def announce(self, life: int, address: dict[str, Any]) -> None:
        """Where rank 0 listens."""
        self._set("listener", json.dumps([life, address]))

    def listener(self) -> tuple[int, dict[str, Any]]:
        life, address = json.loads(self._get("listener") or "[-1, {}]")
        return life, address

    def end(self, reason: str) -> None:
        """No rank is to be restarted any more. The first reason stands."""
        with _reachable():
            self.store.compare_set(f"{self.prefix}/ended", "", reason)

    def ended(self) -> str | None:
        """Why the job cannot go on, if so."""
        if (reason := self._get("ended")) is None and UP not in self.statuses():
            return "no rank has the training state any more"
        return reason

    def statuses(self) -> list[str]:
        with _reachable():
            found = self.store.multi_get([f"{self.prefix}/rank/{rank}" for rank in range(self._ranks)])
        return [status.decode() for status in found]

    def given_up(self, ranks: Collection[int]) -> set[int]:
        """Those of `ranks` that no supervisor will start again."""
        statuses = self.statuses() if ranks else []
        return {rank for rank in ranks if statuses[rank] == GONE}

    def _set(self, key: str, value: str) -> None:
        with _reachable():
            self.store.set(f"{self.prefix}/{key}", value)
            self.store.check([f"{self.prefix}/{key}"])  # `set` does not wait, and this process may be ending.

    def _get(self, key: str) -> str | None:
        with _reachable():
            key = f"{self.prefix}/{key}"
            return self.store.get(key).decode() if self.store.check([key]) else None


class Advert(NamedTuple):
    """What a new host needs to find a running job. Nothing in it is secret, or can evict a rank."""

    #: With the secret, it gives the token. None if the job has no secret.
    nonce: str | None
    address: dict[str, Any]
    timeout: float


class Noticeboard:
    _KEY = "gradcode/job"

    def __init__(self, store: dist.Store | None = None) -> None:
        with _reachable():
            # As init_process_group would, this waits for a rank 0 that starts late.
            self._store = store or launcher_store(dist.constants.default_pg_timeout)

    def read(self) -> Advert | None:
        with _reachable():
            text = self._store.get(self._KEY) if self._store.check([self._KEY]) else None
        return Advert(*json.loads(text)) if text else None

    def post(self, advert: Advert) -> None:
        with _reachable():
            self._store.set(self._KEY, json.dumps(advert))

    def clear(self) -> None:
        with _reachable():
            self._store.set(self._KEY, "")


def join_running_job(life: Life) -> None:
    """Before a first process runs its script: if the job is running already, take a lost host's place.

    The store may still advertise a job that has ended. The next job's rank 0 takes that down.
    """
    rank, board, began = int(os.environ["RANK"]), Noticeboard(), time.monotonic()
    while (advert := board.read()) is not None:
        with contextlib.suppress(OSError):
            return _take_place(life, rank, advert)
        if rank == 0:
            board.clear()
        elif time.monotonic() > began + advert.timeout:
            raise GradCodeError(
                f"rank 0 of the job in this store does not answer at {advert.address['tcp'][0]}. Check that "
                "the job still runs, and that this host can reach it"
            )
        time.sleep(LOOK_SECONDS)


def _take_place(life: Life, rank: int, advert: Advert) -> None:
    """Raises OSError if nobody answers."""
    token = life.keep_token(advert.nonce) if advert.nonce and life.secret else ""
    try:
        tenant, journal = handshake.take_place(advert.address, token, rank)
    except handshake.Refused:
        if advert.nonce is None:
            why = f"was started without {SECRET}, so no host can take another's place. Set it on all hosts"
        elif rank == 0:
            why = "rank 0's host cannot be replaced. End the job, and resume it from a checkpoint"
        elif life.secret is None:
            why = f"{SECRET} is not set on this host. Set it to the job's, to take a lost host's place"
        else:
            why = f"has another {SECRET} than this host, or fewer ranks. Give this host the job's settings"
        raise GradCodeError(f"the job is running already, and {why}") from None
    life.journal.adopt(journal)
    life.set_tenant(rank, tenant)
    life.set_obstacle(None)


def launcher_store(timeout: timedelta) -> dist.Store:
    return dist.TCPStore(os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]), timeout=timeout)


@functools.cache
def _client() -> dist.Store:
    return launcher_store(timedelta(seconds=STORE_SECONDS))


@contextlib.contextmanager
def _reachable() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise GradCodeError(
            f"The launcher's store at MASTER_ADDR is gone ({str(error).splitlines()[0]}), so no rank can be "
            "replaced. See the output of that host, and restart from the last checkpoint."
        ) from None

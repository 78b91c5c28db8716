"""Connections to the job's store, for forming groups."""

import contextlib
from collections.abc import Iterator
from datetime import timedelta

import torch.distributed as dist

TIMEOUT = timedelta(seconds=60)


class Clients:
    """A TCPStore's client serves one call at a time, so a blocked one would block the script's too.

    Making one asks DNS for the host's name, which can take seconds. So one is made at set-up, and used again.
    """

    def __init__(self, store: dist.Store) -> None:
        while isinstance(store, dist.PrefixStore):
            store = store.underlying_store
        self._store = store
        self._idle = [self._connect()]

    @contextlib.contextmanager
    def borrow(self) -> Iterator[dist.Store]:
        try:
            client = self._idle.pop()
        except IndexError:
            client = self._connect()
        is_sound = True
        try:
            yield client
        except RuntimeError:
            is_sound = False  # After a wait that expired, its late answer may still come.
            raise
        finally:
            if is_sound:
                self._idle.append(client)

    def _connect(self) -> dist.Store:
        store = self._store
        return (
            dist.TCPStore(store.host, store.port, timeout=TIMEOUT)
            if isinstance(store, dist.TCPStore)
            else store
        )

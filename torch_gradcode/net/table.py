"""A small table of which each host keeps a copy, and the exchange that makes two copies equal.

Of two entries under one key, the one with the higher version stands. So copies may be merged in any order,
and no copy is special. Both ends of an exchange sign their messages with a key from the job's secret.
"""

import contextlib
import hashlib
import hmac
import json
import secrets
import socket
import struct
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO

EXCHANGE_SECONDS = 1.0  # The longest wait for the other end's next bytes.
MAX_BYTES = 1 << 24
_NONCE_BYTES = 16
_GREETING_BYTES = 128  # The most that is read from a caller who has not yet shown that it has the key.
#: A message's length and signature.
_HEADER = struct.Struct("<I32s")

#: An entry is an epoch, a count of the writes, and the value as JSON. The first two are its version.
Entry = tuple[int, int, str]
Address = tuple[str, int]


class WrongKey(Exception):
    """The two ends have different keys."""


class Table:
    """Versioned JSON values by key. Any thread may use a table."""

    def __init__(self) -> None:
        self._entries: dict[str, Entry] = {}
        self._changed = threading.Condition()
        self._digest: str | None = None

    def get(self, key: str, default: Any = None) -> Any:
        entry = self._entries.get(key)
        return default if entry is None else json.loads(entry[2])

    def under(self, prefix: str) -> dict[str, Any]:
        """The values whose keys begin with `prefix`, by the rest of the key."""
        keys = [key for key in self._entries if key.startswith(prefix)]
        return {key.removeprefix(prefix): self.get(key) for key in keys}

    def set(self, key: str, value: Any, epoch: int = 0) -> None:
        """A write of an earlier `epoch` never replaces one of a later epoch, whenever it is made."""
        with self._changed:
            self.merge({key: (epoch, self._entries.get(key, (0, 0))[1] + 1, json.dumps(value))})

    def merge(self, entries: Mapping[str, Sequence[Any]]) -> None:
        with self._changed:
            if newer := _newer(entries, self._entries):
                self._entries, self._digest = self._entries | newer, None
                self._changed.notify_all()

    def newer_than(self, entries: Mapping[str, Sequence[Any]]) -> dict[str, Entry]:
        return _newer(self._entries, entries)

    @property
    def digest(self) -> str:
        with self._changed:
            if self._digest is None:
                self._digest = hashlib.sha256(json.dumps(self._entries, sort_keys=True).encode()).hexdigest()
            return self._digest

    def await_change(self, digest: str, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.digest != digest, seconds)


def key_for(secret: str, run_id: str) -> bytes:
    return hashlib.pbkdf2_hmac("sha256", secret.encode(), f"table {run_id}".encode(), 50_000)


def exchange(table: Table, address: Address, key: bytes) -> None:
    """Make `table` and the copy at `address` equal. Raises OSError if nobody answers there in time."""
    with socket.create_connection(address, EXCHANGE_SECONDS) as connection, _open(connection) as stream:
        session = _Session(stream, key, is_caller=True)
        session.send(table.digest)
        if (theirs := session.receive(MAX_BYTES)) is not None:
            table.merge(theirs)
            session.send(table.newer_than(theirs))
            # Wait until the entries have been merged, since this process may be about to end.
            session.receive(_GREETING_BYTES)


def serve(table: Table, listener: socket.socket, key: bytes) -> None:
    """Answer exchanges until `listener` is closed. Each has a thread, so a silent caller delays no other."""
    while listener.fileno() >= 0:
        try:
            connection = listener.accept()[0]
            threading.Thread(target=_answer, args=(table, connection, key), daemon=True).start()
        except (OSError, RuntimeError):  # Descriptors or threads have run out.
            time.sleep(0.05)


def _answer(table: Table, connection: socket.socket, key: bytes) -> None:
    connection.settimeout(EXCHANGE_SECONDS)
    with contextlib.suppress(OSError), connection, _open(connection) as stream:
        session = _Session(stream, key, is_caller=False)
        try:
            is_equal = session.receive(_GREETING_BYTES) == table.digest
            session.send(None if is_equal else table.newer_than({}))
            if not is_equal:
                table.merge(session.receive(MAX_BYTES))
                session.send(None)
        except WrongKey:
            stream.write(_HEADER.pack(0, b""))


def _open(connection: socket.socket) -> Any:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection.makefile("rwb")


class _Session:
    """Signed messages. A nonce from each end keeps those of an earlier session from being played again."""

    def __init__(self, stream: BinaryIO, key: bytes, is_caller: bool) -> None:
        self._stream = stream
        stream.write(own := secrets.token_bytes(_NONCE_BYTES))
        stream.flush()
        other = self._read(_NONCE_BYTES)
        nonces = own + other if is_caller else other + own
        self._own_key = hmac.digest(key, nonces + bytes([is_caller]), "sha256")
        self._other_key = hmac.digest(key, nonces + bytes([not is_caller]), "sha256")

    def send(self, value: Any) -> None:
        body = json.dumps(value).encode()
        self._stream.write(_HEADER.pack(len(body), hmac.digest(self._own_key, body, "sha256")) + body)
        self._stream.flush()

    def receive(self, limit: int) -> Any:
        size, signature = _HEADER.unpack(self._read(_HEADER.size))
        body = self._read(size) if size <= limit else b""
        if not hmac.compare_digest(signature, hmac.digest(self._other_key, body, "sha256")):
            raise WrongKey
        return json.loads(body)

    def _read(self, size: int) -> bytes:
        if len(data := self._stream.read(size)) < size:
            raise ConnectionError("the other end hung up")
        return data


def _newer(entries: Mapping[str, Sequence[Any]], than: Mapping[str, Sequence[Any]]) -> dict[str, Entry]:
    given = {key: (int(epoch), int(count), str(text)) for key, (epoch, count, text) in entries.items()}
    return {key: entry for key, entry in given.items() if key not in than or entry > tuple(than[key])}

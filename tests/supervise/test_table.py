"""The table that each host keeps a copy of."""

import contextlib
import itertools
import socket
import threading

import pytest

from torch_gradcode.net import table as tables
from torch_gradcode.net.table import Table, WrongKey, exchange


@contextlib.contextmanager
def served(table, key=b"key"):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=tables.serve, args=(table, listener, key), daemon=True).start()
        yield listener.getsockname()
        listener.shutdown(socket.SHUT_RDWR)


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setattr(tables, "EXCHANGE_SECONDS", 60.0)


def test_copies_agree_in_any_order_and_an_old_host_never_overrules_its_successor():
    old, new, other = Table(), Table(), Table()
    new.set("rank", "up", epoch=1)
    for status in ("up", "down", "gone"):
        old.set("rank", status)
    other.set("tie", 1)
    new.set("tie", 2)
    digests = set()
    for order in itertools.permutations([old, new, other]):
        merged = Table()
        for each in order:
            merged.merge(each.newer_than({}))
        merged.set("rank", "gone")
        assert merged.get("rank") == "up"
        digests.add(merged.digest)
    assert len(digests) == 1


def test_an_exchange_goes_both_ways_while_strangers_call():
    own, theirs = Table(), Table()
    own.set("a", [1])
    theirs.set("b", {"c": 2})
    with served(theirs) as address, socket.create_connection(address) as _silent:
        with socket.create_connection(address) as babbler:
            babbler.sendall(b"\xff" * 4096)
        (stranger := Table()).set("b", "forged", epoch=9)
        with pytest.raises(WrongKey):
            exchange(stranger, address, b"another key")
        exchange(own, address, b"key")
    assert own.under("") == theirs.under("") == {"a": [1], "b": {"c": 2}}
    assert stranger.under("") == {"b": "forged"}


def test_an_exchange_with_a_frozen_host_ends(monkeypatch):
    monkeypatch.setattr(tables, "EXCHANGE_SECONDS", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as frozen, pytest.raises(TimeoutError):
        exchange(Table(), frozen.getsockname(), b"key")

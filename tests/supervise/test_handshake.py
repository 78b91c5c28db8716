"""Rank 0 listens for the whole run. Callers without the token get nothing, and hold nobody up."""

import contextlib
import os
import socket

import pytest
import restartable
import supervised
from restartable import kill_at, script

from torch_gradcode.exchange import network as exchange
from torch_gradcode.net import handshake
from torch_gradcode.net.handshake import Purpose


def call(address, data=b"", descriptors=()):
    if "tcp" in address:
        connection = socket.create_connection(tuple(address["tcp"]))
    else:
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(address["name"])
    with contextlib.suppress(OSError):
        if descriptors and "tcp" not in address:
            socket.send_fds(connection, [data], descriptors)
        else:
            connection.sendall(data)
    return connection


def answer(connection):
    with connection, contextlib.suppress(ConnectionResetError):
        connection.settimeout(supervised.ranks.LIMIT)
        return connection.recv(1)
    return b""


@pytest.mark.parametrize("family", ["unix", "tcp"])
def test_strangers_get_nothing_while_a_rank_returns(family):
    def job(rank, signals):
        handshake.GREETING_SECONDS = 1.0
        if family == "tcp":
            exchange.Network._is_local = lambda *_: False
        callers = []

        def strangers(step, everything):
            if (rank, step) != (1, 2):
                return
            network = everything["state"]._hooked.network
            address, token = network.registry.listeners()[0], network._token.encode()
            address = {key: address[key] for key in ["tcp" if family == "tcp" else "name"]}
            callers.extend(call(address) for _ in range(2 * handshake.SPARE_CALLERS))
            for data in (b"GET / HTTP/1.1\r\n\r\n", os.urandom(1 << 16), token[:20]):
                callers.append(call(address, data))
            callers.append(call(address, handshake.MAGIC, [0]))
            local, real = family == "unix", network._token
            for attempt in [
                ("0" * 32, Purpose.LINK, 2),
                (real, Purpose.LINK, 3),
                (real, Purpose.TAKE_PLACE, 2),
            ]:
                with pytest.raises(handshake.Refused), handshake.dial(address, local, *attempt):
                    pass
            call(address, b"half a greeting").close()
            store = network.registry.store_of(0)
            assert not any(token in key.encode() or token in store.get(key) for key in store.list_keys())
            signals.set("called")

        def in_pass(step):
            if signals.is_set("called"):
                kill_at(signals, rank, {3: {2}})(step)

        def after_step(step, everything):
            strangers(step, everything)
            if step == 2 and rank:  # The others get here only once rank 0 has gone on.
                signals.wait("called")

        seen = script(rank, signals, in_pass=in_pass, after_step=after_step, await_ranks=[2])
        return seen, [answer(each) for each in callers]

    outcome = supervised.launch(job)
    runs, answers = zip(*outcome.succeeded(), strict=True)
    assert answers[1] == [b""] * (2 * handshake.SPARE_CALLERS + 4)
    assert outcome.lives == [1, 1, 2] and "back-2" in outcome.signals
    restartable.assert_exact(runs)


@pytest.mark.parametrize("local", [True, False])
def test_a_caller_that_stalls_until_it_is_cut_off_dials_again(local, monkeypatch):
    heard_in_stall, send = [], handshake._send

    class Keeper(handshake.Owner):
        def arrived(self, rank, link):
            link.sendall(b"rank %d" % rank)
            link.close()

    def stall_once(connection, *arguments):
        if not heard_in_stall:
            heard_in_stall.append(connection.recv(1))
        send(connection, *arguments)

    monkeypatch.setattr(handshake, "GREETING_SECONDS", 1.0)
    monkeypatch.setattr(handshake, "_send", stall_once)
    listener = handshake.Listener("token", 2, "127.0.0.1", Keeper(), None)
    with (
        contextlib.closing(listener),
        handshake.dial(listener.address, local, "token", Purpose.LINK, 1) as (connection, _),
        connection,
    ):
        assert handshake.receive(connection, 6) == b"rank 1" and heard_in_stall == [b""]

"""Framing, and what happens to bytes that no correct peer sends."""

import json
import math
import random
import socket
from collections import Counter

import msgspec
import numpy as np
import pytest
import torch

from torch_gradcode.exchange.arena import IDLE_USES, Arena, Section, SlotFormat
from torch_gradcode.net import wire
from torch_gradcode.net.link import Link, bounded_target
from torch_gradcode.protocol.messages import (
    Applied,
    Bye,
    Chunk,
    Decision,
    Effort,
    GlobalBatch,
    Kind,
    Loading,
    Moment,
    Offer,
    Position,
    ProtocolError,
    Result,
    Shape,
    Snapshot,
)
from torch_gradcode.training.model import snapshot

FORMAT = SlotFormat((Section(torch.float32, 64, 1 << 20),), 1 << 20, 1 << 20)
BATCH = GlobalBatch(Position(9, 0, 2), (Shape(38), Shape(3, (1, 2), b"\0\1\xff")))
MESSAGES = [
    Applied(3),
    Result(1, 0, Kind.GRADIENT, BATCH, Effort(5, 0.25), Offer(metrics=(("loss", math.inf, 1.0),))),
    Result(1, 0, Kind.PROBE, BATCH, Effort(5, 0.25, waited=0.5, loading=Loading(0.1, 2.0, 0.2, 8))),
    Decision(4, (1, 2, 3), (0, 5), 0.25, 1, None, (8, ""), (), donor=2),
]


@pytest.fixture
def pair():
    ends = socket.socketpair()
    yield Link(ends[0]), Link(ends[1])
    for end in ends:
        end.close()


def anywhere(message, length):
    return memoryview(bytearray(length))


@pytest.mark.parametrize("seed", range(5))
def test_messages_survive_any_fragmentation(pair, seed):
    dice = random.Random(seed)
    sent = [(message, None) for message in MESSAGES] + [
        (Snapshot(1, Moment.LOOP_END), dice.randbytes(n)) for n in (1, 40_000)
    ]
    dice.shuffle(sent)
    stream = b"".join(
        wire.encode(message, len(payload or b"")) + (payload or b"") for message, payload in sent
    )
    received = []
    while stream:
        stream = stream[pair[0].socket.send(stream[: dice.choice([1, 7, 300, 20_000])]) :]
        received += [(message, payload and bytes(payload)) for message, payload in pair[1].receive(anywhere)]
    assert received == sent
    assert [type(message) for message, _ in received] == [type(message) for message, _ in sent]


def test_numpy_numbers_and_the_name_of_any_file_can_be_sent():
    sent = [Applied(np.int64(3)), Bye("in caf\udce9.py")]
    received = [wire.decode(wire.encode(each)[wire.PREFIX.size :]) for each in sent]
    assert received == [Applied(3), Bye("in caf\\udce9.py")]


def test_dropping_chunks_finishes_the_torn_one_from_a_copy(pair):
    sender, receiver = pair
    memory = bytearray(b"a" * 4_000_000)
    for step in range(3):
        sender.queue(Chunk(step, 0, 0, len(memory)), memoryview(memory))
    sender.queue(Applied(7))
    sender.flush()
    sender.drop_chunks()
    memory[:] = b"b" * len(memory)
    received = []
    while len(received) < 2:
        sender.flush()
        received += receiver.receive(anywhere)
    assert [message.step for message, _ in received] == [0, 7]
    assert received[0][1] == b"a" * len(memory)


@pytest.mark.parametrize(
    "header",
    [
        b"\x80\x04K\x01.",
        b"",
        b"\xc1",
        *map(msgspec.msgpack.encode, ([], 7, ["Nope"], ["Applied"], ["Applied", {}], {"type": "Applied"})),
        *map(msgspec.msgpack.encode, (["Applied", "1"], ["Applied", 1, 1], ["Start", True], ["Start", 1.0])),
        msgspec.msgpack.encode(["Snapshot", 1, "at no moment"]),
        msgspec.msgpack.encode(["Applied", 1]) + b"12345678",
        b"\x92\xa3Bye\xa1\xff",
        b"\x92\xa4Down\xdd\x7f\xff\xff\xff\x01",
        b"\x91" * 10**5,
    ],
    ids=lambda header: repr(header[:20]),
)
def test_malformed_headers_are_refused(header):
    with pytest.raises(ProtocolError):
        wire.decode(header)


@pytest.mark.parametrize(
    "frame",
    [
        wire.PREFIX.pack(2**32 - 1, 0),
        wire.encode(Snapshot(0, Moment.AT_REST), 2**60),
        wire.encode(Chunk(0, 0, 64, 128), 2**60),
        wire.encode(Chunk(0, 0, 64, 64 + 2**40), 2**40),
        wire.encode(Chunk(0, 0, -64, 0), 64),
        wire.encode(Chunk(0, 2, 64, 128), 64),
    ],
)
def test_lengths_are_checked_before_anything_is_allocated(pair, frame):
    def sink(message, length):
        return (
            Arena(FORMAT, 2).target(message, length)
            if isinstance(message, Chunk)
            else bounded_target(length, 99)
        )

    pair[0].socket.send(frame)
    with pytest.raises(ProtocolError):
        list(pair[1].receive(sink))


def test_an_arena_gives_back_only_idle_slots():
    arena = Arena(FORMAT, 5)
    for index in range(5):
        arena[index].sections[0].fill_(1)
    for _ in range(2 * IDLE_USES):
        arena[4]
        if arena.tick():
            arena.trim(keep={3})
    assert [int(arena[index].sections[0].max()) for index in range(5)] == [1, 1, 0, 1, 1]


def test_snapshots_carry_what_state_dicts_hold():
    tensors = [
        torch.randn(2, 3, 4, 5).to(memory_format=torch.channels_last),
        torch.randn(5, 3).t().bfloat16(),
        torch.tensor(3),
        torch.zeros(0, 2),
        torch.randn(3, dtype=torch.complex64),
        torch.tensor([True, False]),
    ]
    plain = {0: (1.5, None, "x", [math.inf]), "steps": Counter({3: 1}), "seen": {1}, "rate": np.float64(0.1)}
    copy = snapshot.unpack(snapshot.pack({"tensors": tensors, "plain": plain, "array": np.arange(3)}))
    torch.testing.assert_close(copy["tensors"], tensors, rtol=0, atol=0, check_stride=True)
    assert copy["plain"] == plain and type(copy["plain"]["steps"]) is Counter
    assert copy["array"].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "tree",
    [{"tensor": ["float32", [2**40], [0]]}, {"tensor": ["load", [1], [0]]}, {"eval": "1"}, {"dict": 1}],
)
def test_malformed_snapshots_are_refused(tree):
    header = json.dumps(tree).encode()
    with pytest.raises(ProtocolError):
        snapshot.unpack(memoryview(bytearray(len(header).to_bytes(8, "little") + header)))

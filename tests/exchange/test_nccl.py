"""The gate to a communicator, and our declarations against the NCCL that torch brings. No GPU is needed."""

import ctypes
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from ranks import until

from torch_gradcode.exchange import nccl
from torch_gradcode.ops import native
from torch_gradcode.torch_internals.libraries import address, function

HEADER = Path(torch.__file__).parents[1] / "nvidia" / "nccl" / "include" / "nccl.h"
NativeGate = getattr(native.extension, "Gate", None)
needs_extension = pytest.mark.skipif(NativeGate is None, reason="built without the extension")
_functions = []


def c_function(call):
    """The address of a function that takes one integer. It is kept, as a gate's thread may outlive a test."""
    _functions.append(ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_size_t)(lambda word: call(word) or 0))
    return ctypes.cast(_functions[-1], ctypes.c_void_p).value


def new_gate(kind, events):
    abort = c_function(lambda communicator: events.append(f"abort {communicator}"))
    gate = kind(77, abort, c_function(lambda index: events.append("device")), 3)
    until(lambda: events, "the gate's thread")
    return gate


@pytest.mark.parametrize("kind", [pytest.param(NativeGate, marks=needs_extension), nccl.PythonGate])
def test_an_abort_waits_for_a_call_however_long_and_no_call_follows(kind):
    events, release = [], threading.Event()
    gate = new_gate(kind, events)
    slow = c_function(lambda word: (events.append("call"), release.wait(), events.append("return"), word)[-1])
    with ThreadPoolExecutor(1) as pool:
        calling = pool.submit(gate.call, slow, (5, 0, 0, 0, 0, 0, 0))
        until(lambda: "call" in events, "the call")
        gate.close(), gate.close()
        aborted_early = gate.await_abort(1.2)
        release.set()
    assert (aborted_early, calling.result(), gate.await_abort(60)) == (False, 5, True)
    assert gate.call(slow, (0,) * 7) == -1
    assert events == ["device", "call", "return", "abort 77"]


@needs_extension
def test_a_gate_closes_by_itself_only_when_it_is_busy_and_heartbeats_have_stopped():
    gate = new_gate(NativeGate, events := [])
    gate.heartbeat(0.1)
    assert not gate.await_abort(0.5)
    gate.heartbeat(600)
    gate.set_busy(True)
    assert not gate.await_abort(0.5) and events == ["device"]
    gate.heartbeat(0.1)
    assert gate.await_abort(60) and events == ["device", "abort 77"]


@pytest.mark.skipif(not dist.is_nccl_available(), reason="torch has no NCCL")
def test_the_functions_are_those_of_the_nccl_that_torch_uses():
    version = ctypes.c_int()
    assert function("ncclGetVersion", ctypes.c_void_p)(ctypes.byref(version)) == 0
    assert version.value // 10000 == torch.cuda.nccl.version()[0] and version.value >= 21400
    names = ["ncclCommInitRankConfig", "ncclCommGetAsyncError", "ncclCommAbort", "ncclAllReduce"]
    assert all(
        map(address, [*names, "ncclBroadcast", "cudaEventQuery", "cudaThreadExchangeStreamCaptureMode"])
    )
    assert str(nccl._error(5)).startswith("NCCL reports: invalid usage")


@pytest.mark.skipif(not HEADER.exists(), reason="torch brings no nccl.h")
def test_the_constants_are_those_of_nccl_s_header():
    text = HEADER.read_text()
    values = {name: int(value) for name, value in re.findall(r"\bnccl(\w+)\s*=\s*(\d+)", text)}
    assert [values[name] for name in ("Success", "InProgress", "Sum")] == [
        nccl._SUCCESS,
        nccl._IN_PROGRESS,
        nccl._SUM,
    ]
    for dtype, code in nccl._DTYPES.items():
        assert values[str(dtype).removeprefix("torch.").capitalize()] == code
    assert f"NCCL_UNIQUE_ID_BYTES {ctypes.sizeof(nccl._UniqueId)}" in text and "0xcafebeef" in text
    body = re.sub(r"/\*.*?\*/", "", re.search(r"struct ncclConfig_v\d+ \{(.*?)\}", text, re.S)[1], flags=re.S)
    fields = [" ".join(field.split()) for field in body.split(";")[:4]]
    assert fields == ["size_t size", "unsigned int magic", "unsigned int version", "int blocking"]

"""The events in a trace of torch.profiler, read as a stream.

Kineto writes Chrome's trace format. An event with a duration has "ph": "X", a category in "cat", and "ts" and
"dur" in microseconds. Work on a GPU has the same "correlation" among its "args" as the call that launched it.

A strict JSON parser would refuse many real traces: Kineto leaves quotes in the names of Python functions
unescaped, and some values out. So each event is parsed by itself.
"""

import codecs
import json
import re
from array import array
from collections.abc import Iterator
from enum import Enum, auto
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LONGEST_EVENT = 2**19  # characters
_WANTED_EVENT = re.compile(r'\{\s*"ph": "X",(?!\s*"cat": "python_function")')
_COLLECTIVE = re.compile(r"(gloo|mpi|ucc|ccl|oneccl_bindings_for_pytorch):")
_COLLECTIVE_KERNEL = re.compile(r"(void )?[nr]ccl|mscclKernel")
_REDUCTION = re.compile(r"all_?reduce|reduce_?scatter", re.IGNORECASE)


class Role(Enum):
    STEP = auto()  # from one prof.step() to the next
    UPDATE = auto()  # optimizer.step()
    OPERATOR = auto()
    REQUEST = auto()  # the operator that starts a collective, or waits for one
    REDUCTION = auto()  # any event that names an all-reduce, beside its other role
    HOST_COLLECTIVE = auto()  # from its start until every rank has taken part
    NCCL_CALL = auto()  # only queues a kernel
    LAUNCH = auto()  # a call into CUDA or HIP
    SYNCHRONISE = auto()  # such a call that waits for the GPU
    KERNEL = auto()
    COPY = auto()
    COLLECTIVE_KERNEL = auto()  # spins until every rank has taken part


class Events:
    """One rank's events that bear on its time. `self[role]` has a row of start, end and number for each.

    The number is a step's own, or the correlation of a launch and its work.
    """

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self.rank: int | None = None
        self.world_size = 0  # if the trace does not say
        self.unreadable = 0
        self._rows = {role: array("d") for role in Role}
        for found in self._objects(chunks):
            try:
                if found.get("ph") == "X":
                    self._add(found)
                elif "rank" in found:  # "distributedInfo"
                    self.rank, self.world_size = int(found["rank"]), int(found.get("world_size", 0))
            except (KeyError, TypeError, ValueError, AttributeError):
                self.unreadable += 1

    def __getitem__(self, role: Role) -> NDArray[np.float64]:
        return np.frombuffer(self._rows[role]).reshape(-1, 3)

    def of(self, *roles: Role) -> NDArray[np.float64]:
        return np.concatenate([self[role] for role in roles])

    def _add(self, event: dict[str, Any]) -> None:
        for role in _roles(event.get("cat", ""), event["name"]):
            start = float(event["ts"])
            if role is Role.STEP:
                number = int(event["name"].partition("#")[2])
            else:
                number = int(event.get("args", {}).get("correlation", -1))
            self._rows[role].extend((start, start + float(event["dur"]), number))

    def _objects(self, chunks: Iterator[bytes]) -> Iterator[dict[str, Any]]:
        """The objects inside the outermost one: the events, the devices, and the facts of the job."""
        parse = json.JSONDecoder(strict=False).raw_decode
        pieces = codecs.iterdecode(chunks, "utf-8", "replace")
        text = next(pieces, "")
        at, more = text.find("{") + 1, True
        while more:
            more = bool(piece := next(pieces, ""))
            text, at = (text[at:] + piece).replace('": ,', '": null,'), 0
            end = max(0, len(text) - _LONGEST_EVENT * more)
            while (start := text.find("{", at, end)) >= 0:
                try:
                    found, at = parse(text, start)
                except (json.JSONDecodeError, RecursionError):
                    self.unreadable += bool(_WANTED_EVENT.match(text, start))
                    at = start + 1
                else:
                    yield found
            at = max(at, end) if more else at
        if not text[at:].rstrip().endswith("}"):
            raise ValueError("this trace of torch.profiler is cut short. Export or copy it again.")


@lru_cache(maxsize=2**12)
def _roles(category: str, name: str) -> tuple[Role, ...]:
    role = _role(category, name)
    return () if role is None else (role, Role.REDUCTION) if _REDUCTION.search(name) else (role,)


def _role(category: str, name: str) -> Role | None:
    # Annotations recur as "gpu_user_annotation", which spans idle time too, and so is passed over.
    if category == "kernel":
        return Role.COLLECTIVE_KERNEL if _COLLECTIVE_KERNEL.match(name) else Role.KERNEL
    if category in ("gpu_memcpy", "gpu_memset"):
        return Role.COPY
    if category in ("cuda_runtime", "cuda_driver"):
        return Role.SYNCHRONISE if re.search("Synchronize|Memcpy", name) else Role.LAUNCH
    if category not in ("cpu_op", "user_annotation"):
        return None
    if name.startswith("ProfilerStep#"):
        return Role.STEP
    if name.startswith("Optimizer.step#"):
        return Role.UPDATE
    if name.startswith("nccl:"):
        return Role.NCCL_CALL
    if _COLLECTIVE.match(name):
        return Role.HOST_COLLECTIVE
    if category == "cpu_op":
        return Role.REQUEST if "c10d" in name else Role.OPERATOR
    return None

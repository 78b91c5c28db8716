"""The script's own collectives: how many there have been, and what they were."""

import contextlib
import json
import os
import sys
import sysconfig
import threading
import time
import traceback
import weakref
from collections import deque
from collections.abc import Callable, Collection, Iterator
from functools import cache, partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from .autograd import in_backward
from .groups import all_groups, backend_of, devices_of
from .names import find
from .patching import replace
from .tensors import tree_leaves

#: A collective's name, and its inputs' shapes.
Operation = tuple[str, list[list[int]]]

#: The methods of `ProcessGroup` whose calls we note, each with its operation and the position of its input.
#: A note has the script's line, which the flight recorder would take many seconds to give. On a torch whose
#: recorder knows only NCCL, the notes also take the recorder's place.
_NOTED_METHODS = {
    "allreduce": ("all_reduce", 0),
    "broadcast": ("broadcast", 0),
    "reduce": ("reduce", 0),
    "allgather": ("all_gather", 1),
    "_allgather_base": ("all_gather", 1),
    "barrier": ("barrier", 0),
}
# Without this name, a pass that talks to other ranks would go unnoticed.
find("torch._C._distributed_c10d:Backend._get_sequence_number_for_group")
_FUNCTIONS = (
    *("all_reduce", "all_gather", "all_to_all", "reduce_scatter"),
    *("reduce", "broadcast", "gather", "scatter", "send", "recv", "barrier"),
)
#: Folders that hold none of the script's code. Each ends with a separator, so that it matches no longer name.
_LIBRARIES = tuple(
    f"{folder}{os.sep}"
    for folder in (
        *map(sysconfig.get_path, ("stdlib", "purelib")),
        *torch.__path__,
        Path(__file__).parents[1],
    )
)
_COMPILERS = ("_dynamo/convert_frame.py", "_inductor/compile_fx.py")
_profiling = find("torch._C._autograd:_profiler_enabled")
_notes: deque[dict[str, Any]] = deque(maxlen=2000)


class Counter:
    """How many collectives the script has called, in all of its groups."""

    def __init__(self, replica: Collection[int] = ()) -> None:
        """Groups within the global ranks of `replica` are left out, as they wait for no other replica."""
        self._replica = set(replica)
        self._groups: list[weakref.ref[dist.ProcessGroup]] = []
        self._devices: list[tuple[weakref.ref[dist.ProcessGroup], torch.device]] = []

    def count(self) -> int:
        # The references are weak, or a group would outlive destroy_process_group().
        groups = list(map(weakref.ref, all_groups()))
        if groups != self._groups:
            self._groups, self._devices = groups, list(_counting(groups, self._replica))
        alive = [(group(), device) for group, device in self._devices]
        return sum([_sequence_number(group, device) for group, device in alive if group is not None])


def _counting(
    groups: list[weakref.ref[dist.ProcessGroup]], replica: set[int]
) -> Iterator[tuple[weakref.ref[dist.ProcessGroup], torch.device]]:
    """Each group that reaches beyond the replica, with one device for each backend that keeps a count."""
    for reference in groups:
        group, backends = reference(), list[Any]()
        if group is None or group.size() == 1 or replica.issuperset(dist.get_process_group_ranks(group)):
            continue
        for device in devices_of(group):
            with contextlib.suppress(RuntimeError, AttributeError):
                _sequence_number(group, device)
                if not any(backend_of(group, device) is other for other in backends):
                    backends.append(backend_of(group, device))
                    yield reference, device


def _sequence_number(group: dist.ProcessGroup, device: torch.device) -> int:
    return int(backend_of(group, device)._get_sequence_number_for_group())


@cache
def start_recording() -> None:
    for method, (name, position) in _NOTED_METHODS.items():
        replace(dist.ProcessGroup, method, partial(_note, name, position))


def recorded(since: int, thread: int, count: int) -> list[Operation] | None:
    """Of the `count` collectives since the time `since`, those of `thread` and autograd. None if unknown."""
    for _ in range(2):
        # The package's own groups have no name.
        recent = [
            each for each in _entries() if each["time_created_ns"] >= since and each["process_group"][0]
        ]
        # The notes miss other methods, and all that is called from C++.
        if len(recent) >= (1 if _has_recorder() else count):
            return [
                (each["profiling_name"].rpartition(":")[2], each["input_sizes"])
                for each in recent
                # Another thread's, such as an asynchronous checkpoint's, are not the pass's.
                if each.get("thread_id", str(thread)) == str(thread)
                or "autograd" in each.get("thread_name", "")
            ]
        time.sleep(0.02)  # An operation is counted just before it is recorded.
    return None


def latest_call(thread: int, name: str = "") -> str | None:
    """For a message: the thread's latest collective, or its latest of that `name`, with the script's line."""
    for note in reversed(_notes.copy()):
        if note["thread_id"] == str(thread) and name in ("", note["profiling_name"]):
            return f"{note['profiling_name']} at {note['line']}"
    return None


def seconds_to_first_call(since: float, thread: int) -> float:
    """From the monotonic time `since` to the thread's next collective, or 0 if it has called none."""
    recent = takewhile(lambda note: note["monotonic"] >= since, reversed(_notes.copy()))
    return min((note["monotonic"] - since for note in recent if note["thread_id"] == str(thread)), default=0)


def script_line() -> str:
    """For a message: the innermost line of this thread that is not in a library, or else the outermost."""
    for frame, line in traceback.walk_stack(sys._getframe()):
        if not frame.f_code.co_filename.startswith(_LIBRARIES):
            return f"{frame.f_code.co_filename}:{line}"
    return f"{frame.f_code.co_filename}:{line}"


def is_in_collective(thread: int) -> bool:
    """For a warning: whether that thread is inside one of `torch.distributed`'s functions."""
    frame = sys._current_frames().get(thread)
    return frame is not None and frame.f_globals is vars(dist.distributed_c10d)


def _has_recorder() -> bool:
    return hasattr(torch._C._distributed_c10d, "_dump_fr_trace_json")


def _entries() -> list[dict[str, Any]]:
    if not _has_recorder():
        return list(_notes)
    module: Any = torch._C._distributed_c10d
    dumps = [partial(module._dump_fr_trace_json, True, False)]
    if "backend:" in module._dump_fr_trace_json.__doc__:  # From 2.15 on, each has a recorder of its own.
        names = {backend_of(group, device).name() for group in all_groups() for device in devices_of(group)}
        dumps = [partial(module._dump_fr_trace_json, True, False, name) for name in names]
    elif hasattr(module, "_dump_nccl_trace_json"):
        dumps.append(partial(module._dump_nccl_trace_json, True, False))
    entries = []
    for dump in dumps:
        with contextlib.suppress(RuntimeError, TypeError, ValueError):
            entries += json.loads(dump()).get("entries", [])
    return entries


def _note(
    name: str,
    position: int,
    method: Callable[..., Any],
    group: dist.ProcessGroup,
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """Call the method, and make a note that has the keys of a flight recorder's entry, and two more."""
    work = method(group, *args, **kwargs)
    if group.size() < 2 or not group.group_name:  # The package's own groups have no name.
        return work
    inputs = tree_leaves(args[position] if position < len(args) else kwargs)
    _notes.append(
        {
            "time_created_ns": time.time_ns(),
            "process_group": [group.group_name],
            "profiling_name": name,
            "input_sizes": [list(each.shape) for each in inputs if isinstance(each, torch.Tensor)],
            "thread_id": str(threading.get_ident()),
            "thread_name": "autograd" if in_backward() else "",
            "line": script_line(),
            "monotonic": time.monotonic(),
        }
    )
    return work


def spelled(name: str) -> str:
    """The function of `torch.distributed` that one of torch's inner names for a collective stands for."""
    bare = name.rpartition(":")[2].replace("_", "")
    return next((each for each in _FUNCTIONS if bare.startswith(each.replace("_", ""))), name)


def is_compiling() -> bool:
    """Whether any thread is in torch.compile's compiler. `torch.compiler.is_compiling` means tracing."""
    stacks = (traceback.walk_stack(frame) for frame in sys._current_frames().values())
    return any(frame.f_code.co_filename.endswith(_COMPILERS) for stack in stacks for frame, _ in stack)


@contextlib.contextmanager
def phase(name: str) -> Iterator[None]:
    """A named range in `torch.profiler`. Without a profiler, `record_function` would only cost time."""
    with torch.profiler.record_function(f"gradcode::{name}") if _profiling() else contextlib.nullcontext():
        yield

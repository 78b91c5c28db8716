"""Process groups' backends: those of the script's groups, and new ones of the same kind."""

import contextlib
import os
import threading
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from .names import find

#: The store that a group met in.
store_of = find("torch.distributed.distributed_c10d:_get_process_group_store")
_world = find("torch.distributed.distributed_c10d:_world")
for _name in ("_get_backend", "_device_types"):
    find(f"torch.distributed:ProcessGroup.{_name}")

_environment_lock = threading.Lock()


def all_groups() -> list[dist.ProcessGroup]:
    return list(_world.pg_map)


def devices_of(group: dist.ProcessGroup) -> list[torch.device]:
    return list(group._device_types)


def backend_of(group: dist.ProcessGroup, device: torch.device) -> Any:
    """Calls on a backend bypass the dispatcher, and whatever wraps the group's own methods."""
    return group._get_backend(device)


def nccl_kind(group: dist.ProcessGroup) -> Any:
    """The class of the group's NCCL backend, if it has one. Torch has several from 2.15 on."""
    for device in devices_of(group):
        backend = backend_of(group, device)
        kind = type(getattr(backend, "wrapped_pg", backend))  # Under TORCH_DISTRIBUTED_DEBUG=DETAIL.
        if device.type == "cuda" and kind.__name__.startswith("ProcessGroupNCCL"):
            return kind
    return None


def timeout_of(group: dist.ProcessGroup) -> float | None:
    """The group's timeout in seconds. None if no backend of it tells that."""
    for device in ("cpu", "cuda"):
        with contextlib.suppress(AttributeError, RuntimeError):
            return float(backend_of(group, torch.device(device)).options._timeout.total_seconds())
    return None


def new_gloo(store: dist.Store, rank: int, size: int, timeout: timedelta, address: str | None) -> Any:
    """Without an `address`, gloo announces that of GLOO_SOCKET_IFNAME, or else of the host's name."""
    gloo: Any = dist.ProcessGroupGloo
    if address is None:
        return gloo(store, rank, size, timeout)
    options = gloo._Options()
    options._timeout, options._devices = timeout, [gloo.create_device(hostname=address)]
    return gloo(store, rank, size, options)


def new_nccl(
    kind: Any, store: dist.Store, rank: int, size: int, timeout: timedelta, device: torch.device
) -> Any:
    """A backend that has yet to connect. `timeout` or `limit_nccl_waits` bounds its waits for a peer."""
    options: Any = dist.ProcessGroupNCCL.Options()
    options.is_high_priority_stream, options._timeout = True, timeout
    options.config.blocking = 0  # Or it would wait for a dead peer for good.
    # From 2.15 on, it would otherwise connect at once, on the GPU whose index is its rank.
    if binds := hasattr(options, "lazy_init"):
        options.lazy_init = True
    # With this, the group has no watchdog, which would end a healthy process for a peer's fault. The
    # constructor reads it, and there is no option for it.
    with variable("TORCH_NCCL_BLOCKING_WAIT", "1"):
        backend = kind(store, rank, size, options, *([device] if binds else []))
    if binds:
        options.lazy_init = False  # Or it would not connect when asked, but only at its first operation.
    return backend


def limit_nccl_waits(seconds: float) -> None:
    """Bound the waits of the older backend, whose non-blocking communicators otherwise wait for half an hour.

    That backend reads the limit only once, and at the latest in the process's first abort.
    """
    os.environ.setdefault("TORCH_NCCL_NONBLOCKING_TIMEOUT", str(round(seconds)))


def abort_nccl(backend: Any, device: torch.device) -> None:
    """Call it only once, as the older backend crashes on a second abort, and never during another call."""
    torch.cuda.set_device(device)
    backend.abort()
    if type(backend).__name__ != "ProcessGroupNCCL":
        backend.shutdown()  # The newer backend would otherwise warn that it was never finalized.


@contextlib.contextmanager
def variable(name: str, value: str) -> Iterator[None]:
    """Set an environment variable for the duration."""
    with _environment_lock:
        before, os.environ[name] = os.environ.get(name), value
        try:
            yield
        finally:
            if before is None:
                del os.environ[name]
            else:
                os.environ[name] = before

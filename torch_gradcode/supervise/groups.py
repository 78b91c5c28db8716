"""The script's process groups once a rank has died: the old ones are closed off, and twins take over."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch.distributed import distributed_c10d as c10d

from ..transport.connection import GradCodeError
from ..transport.registry import launcher_store

BEYOND_REACH = (
    "A rank has died, so the script's process groups have lost a member. torch.distributed's collectives "
    "still work outside the loop over batches, but {what} does not. Log through state.record(), or launch "
    "without torch_gradcode.supervise and restart from checkpoints."
)


class Groups:
    def __init__(self, restarted: bool) -> None:
        #: Whether some group may have a dead member, or this process was never connected to any.
        self.broken = False
        self._trap: torch.library.Library | None = None
        self._twins: dict[tuple[object, ...], Any] = {}
        self._generation = 0
        replace(c10d, "_new_process_group_helper", self._new_group)
        if restarted:
            os.environ["TORCH_DIST_INIT_BARRIER"] = "0"
            replace(c10d, "rendezvous", _meet_nobody)
            self.close_off()

    def close_off(self) -> None:
        """From now on, whatever would use an old group raises, where it would wait for the dead rank."""
        if self.broken:
            return
        self.broken = True
        self._trap = torch.library.Library("c10d", "IMPL")
        for name in torch._C._dispatch_get_all_op_names():
            if name.startswith("c10d::") and "check_for_nan" not in name:
                self._trap.impl(
                    name.removeprefix("c10d::"), functools.partial(_refuse, name), "BackendSelect"
                )
        if dist.is_initialized():
            c10d._get_default_group().bound_device_id = None  # Or a new group would be split from it.

    def backend(
        self,
        group: dist.ProcessGroup,
        device: torch.device,
        members: list[int],
        generation: int,
        prefix: str,
    ) -> Any:
        """A twin of `group` among today's processes of `members`, or None while it is whole. Collective."""
        original = group._get_backend(device)
        if not generation and len(members) == group.size():
            return original if self.broken else None
        if generation != self._generation:
            self._generation = generation
            self.release()
        key = (group.group_name, type(original).__name__, generation, len(members))
        if key not in self._twins:
            place, timeout = (members.index(dist.get_rank()), len(members)), original.options._timeout
            own = dist.PrefixStore(f"{prefix}/twins/{key}", launcher_store(timeout))
            if _is_nccl(original):
                options: Any = dist.ProcessGroupNCCL.Options()
                options._timeout = timeout
                self._twins[key] = dist.ProcessGroupNCCL(own, *place, options)
            else:
                self._twins[key] = dist.ProcessGroupGloo(own, *place, timeout)
        return self._twins[key]

    def release(self) -> None:
        """Destroying an NCCL communicator waits for its members, so those with dead ones are aborted."""
        backends, self._twins = list(self._twins.values()), {}
        for group in list(c10d._world.pg_map) if self.broken else ():
            backends += [group._get_backend(device) for device in group._device_types]
        for backend in filter(_is_nccl, backends):
            with contextlib.suppress(RuntimeError):
                backend.abort()

    def _new_group(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if not self.broken:
            return original(*args, **kwargs)
        bound = inspect.signature(original).bind(*args, **kwargs)
        bound.arguments["device_id"] = None  # With one, NCCL would connect at once.
        before, os.environ[_LAZY] = os.environ.get(_LAZY, "0"), "1"
        try:
            return original(*bound.args, **bound.kwargs)
        finally:
            os.environ[_LAZY] = before


_LAZY = "TORCH_GLOO_LAZY_INIT"


def replace(owner: object, name: str, wrapper: Callable[..., Any]) -> None:
    """Have `owner.name(...)` call `wrapper(original, ...)`."""
    original = getattr(owner, name)

    @functools.wraps(original)
    def replacement(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    setattr(owner, name, replacement)


def _meet_nobody(
    _: object, url: str, rank: int = -1, world_size: int = -1, timeout: timedelta = timedelta(minutes=5)
) -> Iterator[tuple[dist.Store, int, int]]:
    """The others met long ago, so this only connects to the launcher's store."""
    yield launcher_store(timeout), int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])


def _refuse(name: str, *_: object, **__: object) -> NoReturn:
    raise GradCodeError(BEYOND_REACH.format(what=f"this use of {name}"))


def _is_nccl(backend: object) -> bool:
    return type(backend).__name__ == "ProcessGroupNCCL"

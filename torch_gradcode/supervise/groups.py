"""The script's process groups once a rank has died: the old ones are closed off, and twins take over."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import TYPE_CHECKING, Any, NoReturn

import torch
import torch.distributed as dist
from torch.distributed import distributed_c10d as c10d

from ..training.patching import replace
from ..transport.clients import Clients
from ..transport.connection import GradCodeError
from ..transport.group import Abandoned, Group, GroupError, Meeting
from ..transport.registry import launcher_store

if TYPE_CHECKING:
    from ..training.supervision import Supervision

DYING_SECONDS = 2.0  # For word of a death to come, and for the last bytes of the dead rank.
FORMING_SECONDS = 60.0  # All members have just answered the roll call.
_LAZY = "TORCH_GLOO_LAZY_INIT"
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
        self._twins: dict[str, Group] = {}
        self._aborted: set[str] = set()
        self._clients: Clients | None = None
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
        self.broken = True  # First, so that no call of ours runs into the trap.
        self._trap = torch.library.Library("c10d", "IMPL")
        for name in torch._C._dispatch_get_all_op_names():
            if name.startswith("c10d::") and "check_for_nan" not in name:
                self._trap.impl(
                    name.removeprefix("c10d::"), functools.partial(_refuse, name), "BackendSelect"
                )
        if dist.is_initialized():
            c10d._get_default_group().bound_device_id = None  # Or a new group would be split from it.

    def twin(
        self,
        group: dist.ProcessGroup,
        device: torch.device,
        members: list[int],
        job: "Supervision",
        generation: int,
    ) -> Group | None:
        """A group like `group` among today's processes of `members`. None if one died while it formed."""
        if generation != self._generation:
            self._generation = generation
            self.release()
        nccl = is_nccl(group._get_backend(device))
        name = f"{job.registry.prefix}/twins/{group.group_name}/{nccl}/{len(members)}"
        if name not in self._twins:
            self._clients = self._clients or Clients(job.registry.store)
            meeting = Meeting(
                self._clients, name, device if nccl else torch.device("cpu"), nccl, FORMING_SECONDS
            )
            twin = Group(meeting, generation, members, dist.get_rank())
            try:
                with job.attendance.watching(twin.abandon):
                    twin.connect()
            except (Abandoned, GroupError) as error:
                twin.dissolve()
                if job.attendance.await_death(DYING_SECONDS):
                    return None
                raise GradCodeError(f"The ranks could not connect anew after a restart: {error}.") from None
            self._twins[name] = twin
        return self._twins[name]

    def release(self) -> None:
        """Destroying an NCCL communicator waits for its members, so those with dead ones are aborted."""
        while self._twins:
            self._twins.popitem()[1].dissolve()
        for group in list(c10d._world.pg_map) if self.broken else ():
            for backend in filter(is_nccl, map(group._get_backend, group._device_types)):
                if group.group_name not in self._aborted:
                    self._aborted.add(group.group_name)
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


def _meet_nobody(
    _: object, url: str, rank: int = -1, world_size: int = -1, timeout: timedelta = timedelta(minutes=5)
) -> Iterator[tuple[dist.Store, int, int]]:
    """The others met long ago, so this only connects to the launcher's store."""
    yield launcher_store(timeout), int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])


def _refuse(name: str, *_: object, **__: object) -> NoReturn:
    raise GradCodeError(BEYOND_REACH.format(what=f"this use of {name}"))


def is_nccl(backend: object) -> bool:
    return type(backend).__name__ == "ProcessGroupNCCL"

"""The script's process groups once a rank has died.

A group cannot take in a new process. So the old groups are closed off, and the script's collectives run on
*twins*: groups of our own with the same ranks, which are formed anew whenever a process has been replaced.
A group within one sharded replica is left alone, since its members die and return together.
"""

import contextlib
import os
import weakref
import zlib
from collections.abc import Iterator
from datetime import timedelta
from itertools import takewhile
from typing import TYPE_CHECKING, NoReturn

import torch
import torch.distributed as dist

from ..exchange.group import Abandoned, Clients, Group, GroupConfig, GroupError
from ..net.life import Life
from ..net.registry import launcher_store
from ..protocol.messages import GradCodeError
from ..torch_internals import restarts
from ..torch_internals.groups import all_groups, backend_of, limit_nccl_waits, nccl_kind
from ..torch_internals.operations import spelled
from ..training.restart import reunion

if TYPE_CHECKING:
    from ..training.restart.supervision import Supervision

DYING_SECONDS = 2.0  # For word of a death to come, and for the last bytes of the dead rank.
FORMING_SECONDS = 60.0  # All members have just answered the roll call.
BEYOND_REACH = (
    "A rank has died, so the script's process groups have lost a member. torch.distributed's collectives "
    "still work outside the loop over batches, but {what} does not. Log through state.record(), or launch "
    "without torch_gradcode.supervise and restart from checkpoints."
)
_names: weakref.WeakKeyDictionary[dist.ProcessGroup, str] = weakref.WeakKeyDictionary()


def name_of(group: dist.ProcessGroup) -> str:
    """A name that is the same in every process. torch's depends on whether the group was made by a split."""
    if group not in _names:
        ranks = dist.get_process_group_ranks(group)
        earlier = takewhile(lambda other: other is not group, all_groups())
        count = sum(dist.get_process_group_ranks(other) == ranks for other in earlier)
        is_whole = len(ranks) == dist.get_world_size()
        _names[group] = str(count) if is_whole else f"{zlib.crc32(repr(ranks).encode()):08x}-{count}"
    return _names[group]


class Groups:
    def __init__(self, life: Life) -> None:
        self._life = life
        #: By torch's name, whether a group lies within this process's replica.
        self._inner: dict[str, bool] = {}
        #: Whether some group may have a dead member, or this process was never connected to any.
        self.broken = False
        self._trap: torch.library.Library | None = None
        self._twins: dict[str, Group] = {}
        #: torch's names of the NCCL groups that have been aborted.
        self._aborted: set[str] = set()
        self._clients: dict[dist.Store, Clients] = {}
        #: Names the set of processes that the twins connect.
        self._generation = 0
        restarts.connect_no_new_group(when=lambda: self.broken)
        if not life.is_first:
            os.environ["TORCH_DIST_INIT_BARRIER"] = "0"
            restarts.meet_through(_meet_nobody)
            self.close_off()

    def is_inner(self, group: dist.ProcessGroup) -> bool:
        if not ((members := self._life.members) and (name := group.group_name)):
            return False
        if name not in self._inner:
            self._inner[name] = set(dist.get_process_group_ranks(group)) <= set(members)
        return self._inner[name]

    def close_off(self) -> None:
        """From now on, whatever would use an old group raises, where it would wait for the dead rank."""
        if self.broken:
            return
        self.broken = True  # First, so that no call of ours runs into the trap.
        self._trap = restarts.trap_collectives(_refuse, self.is_inner if self._life.members else None)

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
        nccl = nccl_kind(group) if device.type == "cuda" else None
        name = f"{job.registry.prefix}/twins/{name_of(group)}/{bool(nccl)}/{len(members)}"
        if name not in self._twins:
            store = job.registry.store_of(job.connection.participant.seat)
            clients = self._clients[store] = self._clients.get(store) or Clients(store)
            config = GroupConfig(
                clients, name, device if nccl else torch.device("cpu"), nccl, FORMING_SECONDS
            )
            twin = Group(config, generation, members, dist.get_rank())
            try:
                with job.connection.watching_deaths(twin.abandon):
                    twin.connect()
                if twin.abandoned.is_set():
                    raise Abandoned  # A member died just as the twin became ready.
            except (Abandoned, GroupError) as error:
                twin.dissolve()
                if job.connection.await_death(DYING_SECONDS):
                    return None
                raise GradCodeError(f"The ranks could not connect anew after a restart: {error}.") from None
            self._twins[name] = twin
        return self._twins[name]

    def release(self) -> None:
        """Drop the twins. Abort broken NCCL groups, since destroying one would wait for its dead member."""
        if self.broken or self._twins:
            limit_nccl_waits(FORMING_SECONDS)
        while self._twins:
            self._twins.popitem()[1].dissolve()
        for group in all_groups() if self.broken else ():
            if nccl_kind(group) and group.group_name not in self._aborted and not self.is_inner(group):
                self._aborted.add(group.group_name)
                with contextlib.suppress(RuntimeError):
                    backend_of(group, torch.device("cuda")).abort()


def _meet_nobody(
    _: object, url: str, rank: int = -1, world_size: int = -1, timeout: timedelta = timedelta(minutes=5)
) -> Iterator[tuple[dist.Store, int, int]]:
    """A new process's rendezvous only connects to a store. The new members of a replica share one."""
    store = launcher_store(timeout) if reunion.current is None else reunion.current.store(timeout)
    yield store, int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])


def _refuse(name: str, *_: object, **__: object) -> NoReturn:
    raise GradCodeError(BEYOND_REACH.format(what=f"this use of {spelled(name)}"))

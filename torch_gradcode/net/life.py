"""A supervised process, and what it shares with its supervisor and with its rank's other processes.

The supervisor imports this, so it must not import torch.
"""

import hashlib
import os
import struct
import threading
from collections.abc import Callable
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

from .journal import Journal
from .slots import Slot

SECRET, SHORTEST_SECRET = "GRADCODE_SECRET", 16
#: The variable in which `--rdzv-backend=gradcode` gives the addresses of this host's table and store.
AGENT = "GRADCODE_AGENT"
#: The slots of the seat's rank that other hosts keep a copy of, for its successor.
MIRRORED = ("outputs", "log_folders", "summary")
#: An archive begins with the sizes of `epoch_top` and `earlier_epoch_top`. Those two states follow, and then
#: the journal's entries.
_ARCHIVE = struct.Struct("<QQ")


def has_agent() -> bool:
    """Whether the job was launched so that it can outlive its first host."""
    return AGENT in os.environ


def spans_launchers() -> bool:
    """Whether some of the job's workers were started by another torchrun."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1)) < int(os.environ["WORLD_SIZE"])


class Memory(NamedTuple):
    """The shared memory that a supervisor keeps for its workers. The supervisor writes only `notice`."""

    #: The values behind the properties of `Life`.
    status: Slot
    # True once the host is being taken away.
    notice: Slot
    #: Where a worker writes its threads' stacks, as to a plain file.
    stacks: Slot
    #: The journal of the script's collectives: those before training, and the recent ones.
    set_up_results: Slot
    recent_results: Slot
    #: On a standby: the copies that the seat's rank has sent of its own slots and notes.
    copies: Slot
    #: This rank's notes: its small tracked objects and its generators, as they were before recent steps.
    notes: Slot
    #: On the main rank and the standbys: the training state at the top of the two latest epochs.
    epoch_top: Slot
    earlier_epoch_top: Slot
    #: The earlier contents of the log files that a new process has opened again.
    logs: Slot
    #: How far a framework has come with its outputs, and the folders of its logs.
    outputs: Slot
    log_folders: Slot
    #: On the seat's rank, the counts for the closing summary.
    summary: Slot
    #: The environment in which the script imported torch, for a spare process.
    imports: Slot

    @classmethod
    def create(cls) -> "Memory":
        return cls(*map(Slot.create, cls._fields))


class Event(Enum):
    """Events that other layers subscribe to. Each happens at most once in a process."""

    #: A new process has the job's state, and has come to its epoch.
    SET_UP_ENDED = auto()
    #: Some other rank has died, for the first time. The link's thread publishes this.
    RANK_DIED = auto()
    #: The model turns out to be sharded, and `Life.members` has this process's replica.
    SHARDED = auto()


class Life:
    """One process of a rank. Only a worker writes the status, and its supervisor reads it."""

    def __init__(
        self, memory: Memory, number: int, hung_after: float | None = None, without_rank_0: bool = False
    ) -> None:
        self.memory = memory
        #: How many processes this supervisor has started before.
        self.number = number
        self.hung_after, self.without_rank_0 = hung_after, without_rank_0
        self.secret: str | None = None
        #: Whether this process has announced a listener, which new hosts can call.
        self.listens = False
        self._subscribers: dict[Event, list[Callable[[], None]]] = {event: [] for event in Event}
        self._lock = threading.Lock()
        #: The status as it was last read, with the slot's version then.
        self._status: tuple[int, dict[str, Any]] = (-1, {})

    def successor(self) -> "Life":
        return Life(self.memory, self.number + 1, self.hung_after, self.without_rank_0)

    def take_secret(self) -> None:
        """Move the secret out of the environment, so that a script which logs that does not show it."""
        self.secret = os.environ.pop(SECRET, self.secret)

    def begin_listening(self) -> None:
        self.listens = True

    def subscribe(self, event: Event, call: Callable[[], None]) -> None:
        self._subscribers[event].append(call)

    def publish(self, event: Event) -> None:
        while self._subscribers[event]:
            self._subscribers[event].pop(0)()

    @cached_property
    def journal(self) -> Journal:
        return Journal(self.memory.set_up_results, self.memory.recent_results, self.memory.copies)

    @property
    def is_first(self) -> bool:
        """Whether this is the rank's first process, which starts together with the other ranks."""
        return not (self.number or self.host_number(int(os.environ["RANK"])))

    # Values that last through all processes of this supervisor.

    @property
    def token(self) -> str | None:
        """The token that authenticates the job's links. None until the ranks have agreed on it."""
        return self._read("token")

    def keep_token(self, nonce: str) -> str:
        """Derive the token from the job's nonce and the secret, keep it, and return it.

        Without a secret the nonce itself is the token, and must then stay out of the store.
        """
        token = (
            hashlib.pbkdf2_hmac("sha256", self.secret.encode(), nonce.encode(), 50_000).hex()
            if self.secret
            else nonce
        )
        self._write("token", token)
        return token

    def host_number(self, rank: int) -> int:
        """How many hosts had the rank before its present one. Only a listener knows that of other ranks."""
        return self._read(f"host-{rank}", 0)

    def set_host_number(self, rank: int, number: int) -> None:
        self._write(f"host-{rank}", number)

    def archive_for(self, rank: int) -> bytes:
        """What a new host of `rank` needs for `take_place`."""
        tops = [slot.read() if has_agent() else b"" for slot in self._tops]
        entries = self.journal.archive_for(rank, int(os.environ["RANK"]))
        return b"".join([_ARCHIVE.pack(*map(len, tops)), *tops, entries])

    def take_place(self, host_number: int, archive: bytes) -> None:
        """Replace the rank's earlier host, from the `archive_for` that a listener has sent."""
        rank, rest = int(os.environ["RANK"]), memoryview(archive)[_ARCHIVE.size :]
        for slot, size in zip(self._tops, _ARCHIVE.unpack_from(archive), strict=True):
            slot.write(rest[:size])
            rest = rest[size:]
        self.journal.adopt(rest)
        if rank == 0:
            self.restore_mirrored()
        self.set_host_number(rank, host_number)
        self.set_obstacle(None)

    def restore_mirrored(self) -> None:
        """Fill the `MIRRORED` slots from the copies that the seat's last rank has sent."""
        for name in MIRRORED:
            if (copy := self.journal.read_copy(name)) is not None:
                getattr(self.memory, name).write(copy)

    @property
    def term(self) -> int:
        """The latest term in which this rank took part."""
        return self._read("term", 0)

    def begin_term(self, term: int) -> None:
        self._write("term", term)

    @property
    def seating(self) -> Any:
        """This rank's `Ballot` as plain data, so that a restart forgets no vote. None on a new host."""
        return self._read("seating")

    def keep_seating(self, seating: Any) -> None:
        self._write("seating", seating)

    @property
    def obstacle(self) -> str | None:
        """Why a death now would end the job, or None if the rank can be restarted."""
        return self._read("obstacle", "training had not begun")

    def set_obstacle(self, obstacle: str | None) -> None:
        self._write("obstacle", obstacle)

    @property
    def members(self) -> list[int]:
        """With a sharded model, the ranks of this one's replica. They are restarted together."""
        return self._read("members", [])

    def join_replica(self, members: list[int]) -> None:
        self._write("members", members)
        self.publish(Event.SHARDED)

    @property
    def must_leave(self) -> bool:
        """Whether the host is being taken away."""
        return self.memory.notice.load(False)

    def ask_to_leave(self) -> None:
        self.memory.notice.store(True)

    # Values of this process alone. Those that an earlier process wrote read as None.

    @property
    def training_since(self) -> float | None:
        """The wall-clock time at which this process began to train."""
        return self._read_own("training")

    def begin_training(self, now: float) -> None:
        self._write_own("training", now)

    @property
    def heartbeat(self) -> int | None:
        """A count that rises while the process runs."""
        return self._read_own("heartbeat")

    def beat(self, count: int) -> None:
        self._write_own("heartbeat", count)

    @property
    def longest_silence(self) -> float:
        """The seconds without a heartbeat after which the supervisor kills this process."""
        return self._read_own("silence") or float("inf")

    def allow_silence(self, seconds: float) -> None:
        self._write_own("silence", seconds)

    @property
    def reason_to_end(self) -> str | None:
        """Why the process has asked its supervisor to kill it."""
        return self._read_own("end")

    def ask_to_be_ended(self, reason: str) -> None:
        self._write_own("end", reason)

    @property
    def _tops(self) -> tuple[Slot, Slot]:
        return self.memory.epoch_top, self.memory.earlier_epoch_top

    def _read_own(self, name: str) -> Any:
        number, value = self._read(name, (None, None))
        return value if number == self.number else None

    def _write_own(self, name: str, value: Any) -> None:
        self._write(name, (self.number, value))

    def _read(self, name: str, default: Any = None) -> Any:
        return self._read_all().get(name, default)

    def _read_all(self) -> dict[str, Any]:
        status = self._status
        if status[0] != (version := self.memory.status.version):
            status = self._status = (version, self.memory.status.load({}))
        return status[1]

    def _write(self, name: str, value: Any) -> None:
        with self._lock:
            self.memory.status.store({**self._read_all(), name: value})


#: This process's `Life`, if a supervisor started it.
current: Life | None = None

"""A supervised process, and what it shares with its supervisor and with its rank's other processes.

The supervisor imports this, so it must not import torch.
"""

import hashlib
import os
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from .journal import Journal
from .slots import Slot

SECRET = "GRADCODE_SECRET"


def spans_launchers() -> bool:
    """Whether some of the job's workers were started by another torchrun."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1)) < int(os.environ["WORLD_SIZE"])


class Memory(NamedTuple):
    """All that a supervisor holds. Only `notice` is written by the supervisor itself."""

    #: The values behind the properties of `Life`.
    status: Slot
    notice: Slot
    #: Where a worker writes its threads' stacks, as to a plain file.
    stacks: Slot
    #: The results of the script's collectives: before training, and of late.
    set_up_results: Slot
    recent_results: Slot
    #: What only this rank's own processes know of its script.
    notes: Slot
    #: On rank 0, the training state at the top of the two latest epochs.
    epoch_top: Slot
    earlier_epoch_top: Slot
    #: What the files held that a new process has opened anew.
    logs: Slot
    #: How far a framework has come with its outputs, and the folders of its logs.
    outputs: Slot
    log_folders: Slot
    #: On rank 0, the counts for the closing summary.
    summary: Slot
    #: The environment in which the script imported torch, for a spare process.
    imports: Slot

    @classmethod
    def create(cls) -> "Memory":
        return cls(*map(Slot.create, cls._fields))


class Life:
    def __init__(self, memory: Memory, number: int, hung_after: float | None = None) -> None:
        self.memory = memory
        #: How many processes this supervisor has started before.
        self.number = number
        self.hung_after = hung_after
        self.secret: str | None = None
        #: Called from another thread when some other rank has died.
        self.on_death: Callable[[], None] = lambda: None
        #: Each is called once a new process has the job's state, and has come to its epoch.
        self.after_set_up: list[Callable[[], None]] = []
        self._lock = threading.Lock()

    def end_set_up(self) -> None:
        while self.after_set_up:
            self.after_set_up.pop()()

    @cached_property
    def journal(self) -> Journal:
        return Journal(self.memory.set_up_results, self.memory.recent_results)

    @property
    def is_first(self) -> bool:
        """Whether it starts together with the other ranks."""
        return not (self.number or self.tenant(int(os.environ["RANK"])))

    # For all processes of this supervisor.

    @property
    def token(self) -> str | None:
        """What the job's links are opened with, once the ranks have agreed on it."""
        return self._read("token")

    def keep_token(self, nonce: str) -> str:
        """Without a secret, the nonce is the token, and must stay out of the store."""
        token = (
            hashlib.pbkdf2_hmac("sha256", self.secret.encode(), nonce.encode(), 50_000).hex()
            if self.secret
            else nonce
        )
        self._write("token", token)
        return token

    def tenant(self, rank: int) -> int:
        """How many hosts had the rank before its present one. Only rank 0 knows that of others."""
        return self._read(f"tenant-{rank}", 0)

    def set_tenant(self, rank: int, number: int) -> None:
        self._write(f"tenant-{rank}", number)

    @property
    def obstacle(self) -> str | None:
        """Why a death now would end the job, or None if the rank can be restarted."""
        return self._read("obstacle", "training had not begun")

    def set_obstacle(self, obstacle: str | None) -> None:
        self._write("obstacle", obstacle)

    @property
    def must_leave(self) -> bool:
        """Whether the host is being taken away."""
        return self.memory.notice.load(False)

    def ask_to_leave(self) -> None:
        self.memory.notice.store(True)

    # For this process alone.

    @property
    def training_since(self) -> float | None:
        """The wall-clock time at which it began to train."""
        return self._read_own("training")

    def begin_training(self, now: float) -> None:
        self._write_own("training", now)

    @property
    def pulse(self) -> int | None:
        """It changes while the process answers."""
        return self._read_own("pulse")

    def beat(self, count: int) -> None:
        self._write_own("pulse", count)

    @property
    def longest_silence(self) -> float:
        return self._read_own("silence") or float("inf")

    def allow_silence(self, seconds: float) -> None:
        self._write_own("silence", seconds)

    @property
    def plea(self) -> str | None:
        """Why it has asked to be ended."""
        return self._read_own("plea")

    def ask_to_be_ended(self, reason: str) -> None:
        self._write_own("plea", reason)

    def _read_own(self, name: str) -> Any:
        number, value = self._read(name, (None, None))
        return value if number == self.number else None

    def _write_own(self, name: str, value: Any) -> None:
        self._write(name, (self.number, value))

    def _read(self, name: str, default: Any = None) -> Any:
        return self.memory.status.load({}).get(name, default)

    def _write(self, name: str, value: Any) -> None:
        with self._lock:
            self.memory.status.store({**self.memory.status.load({}), name: value})


#: This process's, if a supervisor started it.
current: Life | None = None

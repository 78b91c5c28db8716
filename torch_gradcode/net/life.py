"""A supervised process, and what it shares with its supervisor: files in a folder that outlives it.

The supervisor imports this, so it must not import torch.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from .journal import Journal

SECRET = "GRADCODE_SECRET"


def spans_launchers() -> bool:
    """Whether some of the job's workers were started by another torchrun."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1)) < int(os.environ["WORLD_SIZE"])


class Life:
    def __init__(self, folder: Path, number: int, hung_after: float | None = None) -> None:
        self.folder = folder
        #: How many processes this supervisor has started before.
        self.number = number
        self.hung_after = hung_after
        self.secret: str | None = None
        #: Called from another thread when some other rank has died.
        self.on_death: Callable[[], None] = lambda: None

    @cached_property
    def journal(self) -> Journal:
        return Journal(self.folder)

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
        return int(self._read(f"tenant-{rank}") or 0)

    def set_tenant(self, rank: int, number: int) -> None:
        self._write(f"tenant-{rank}", str(number))

    @property
    def obstacle(self) -> str | None:
        """Why a death now would end the job, or None if the rank can be restarted."""
        return "training had not begun" if (text := self._read("obstacle")) is None else text or None

    def set_obstacle(self, obstacle: str | None) -> None:
        self._write("obstacle", obstacle or "")

    @property
    def needs_batches(self) -> bool:
        """Whether an earlier process raised after a loop that was skipped without any batch."""
        return self._read("needs-batches") is not None

    def ask_for_batches(self) -> None:
        self._write("needs-batches", "")

    @property
    def must_leave(self) -> bool:
        """Whether the host is being taken away."""
        return self._read("leave") is not None

    def ask_to_leave(self) -> None:
        self._write("leave", "")

    # For this process alone.

    @property
    def training_since(self) -> float | None:
        """The wall-clock time at which it began to train."""
        return float(text) if (text := self._read(f"training-{self.number}")) else None

    def begin_training(self, now: float) -> None:
        self._write(f"training-{self.number}", str(now))

    @property
    def pulse(self) -> str | None:
        """It changes while the process answers."""
        return self._read(f"pulse-{self.number}")

    def beat(self, count: int) -> None:
        with contextlib.suppress(OSError):
            self._write(f"pulse-{self.number}", str(count))

    @property
    def longest_silence(self) -> float:
        return float(self._read(f"silence-{self.number}") or "inf")

    def allow_silence(self, seconds: float) -> None:
        self._write(f"silence-{self.number}", str(seconds))

    @property
    def plea(self) -> str | None:
        """Why it has asked to be ended."""
        return self._read(f"plea-{self.number}")

    def ask_to_be_ended(self, reason: str) -> None:
        self._write(f"plea-{self.number}", reason)

    @property
    def stacks(self) -> Path:
        return self.folder / f"stacks-{self.number}"

    def _read(self, name: str) -> str | None:
        try:
            return (self.folder / name).read_text()
        except FileNotFoundError:
            return None

    def _write(self, name: str, text: str) -> None:
        (draft := self.folder / f"{name}.draft").write_text(text)
        draft.replace(self.folder / name)


#: This process's, if a supervisor started it.
current: Life | None = None

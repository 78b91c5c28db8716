"""A supervised process, and what it leaves for its supervisor: files in a folder that outlives it.

The supervisor imports this, so it must not import torch.
"""

from collections.abc import Callable
from pathlib import Path


class Life:
    def __init__(self, folder: Path, number: int) -> None:
        self.folder = folder
        #: How many processes this rank has had before.
        self.number = number
        #: Called from another thread when some other rank has died.
        self.on_death: Callable[[], None] = lambda: None

    @property
    def token(self) -> str | None:
        """The job's secret, once the ranks have agreed on one."""
        path = self.folder / "token"
        return path.read_text() if path.exists() else None

    def keep_token(self, token: str) -> None:
        (self.folder / "token").write_text(token)

    @property
    def obstacle(self) -> str | None:
        """Why a death now would end the job, or None if the rank can be restarted."""
        path = self.folder / "obstacle"
        return (path.read_text() or None) if path.exists() else "training had not begun"

    def set_obstacle(self, obstacle: str | None) -> None:
        draft = self.folder / "draft"
        draft.write_text(obstacle or "")
        draft.replace(self.folder / "obstacle")

    @property
    def needs_batches(self) -> bool:
        """Whether an earlier process raised after a loop that was skipped without any batch."""
        return (self.folder / "needs-batches").exists()

    def ask_for_batches(self) -> None:
        (self.folder / "needs-batches").touch()

    @property
    def training_since(self) -> float | None:
        """The wall-clock time at which this process began to train."""
        path = self.folder / f"training-{self.number}"
        return path.stat().st_mtime if path.exists() else None

    def begin_training(self) -> None:
        (self.folder / f"training-{self.number}").touch()


#: This process's, if a supervisor started it.
current: Life | None = None

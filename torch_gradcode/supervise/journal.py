"""The results of a script's collectives outside its loops, kept for the process that runs them again."""

import hashlib
from pathlib import Path

import torch

MAX_BYTES = 1 << 28


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder = folder / "journal"
        self._folder.mkdir(exist_ok=True)
        self._room = MAX_BYTES - sum(path.stat().st_size for path in self._folder.iterdir())

    def write(self, key: str, results: list[torch.Tensor]) -> None:
        if sum(tensor.numel() * tensor.element_size() for tensor in results) > self._room:
            return
        draft = self._folder / "draft"
        try:
            torch.save([tensor.detach().to("cpu", copy=True) for tensor in results], draft)
            self._room -= draft.stat().st_size
            draft.replace(self._path(key))
        except (OSError, RuntimeError):
            self._room = 0  # A full disk must not end a healthy job.

    def read(self, key: str) -> list[torch.Tensor] | None:
        return torch.load(self._path(key), weights_only=True) if key in self else None

    def __contains__(self, key: str) -> bool:
        return self._path(key).exists()

    def _path(self, key: str) -> Path:
        return self._folder / hashlib.sha256(key.encode()).hexdigest()[:32]

"""The results of a script's collectives outside its loops, kept for the process that runs them again.

Where hosts can be replaced, rank 0 keeps every rank's too. Most are the same on all, and are stored once.
"""

import contextlib
import hashlib
import io
import re
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

from ..protocol.messages import Journaled, ProtocolError

MAX_BYTES = 1 << 28
#: The owners of entries that rank 0 has too, and of the rest.
_COMMON, _OWN = "common", "own"
_NAME = re.compile("[0-9a-f]{32}")


class Journal:
    def __init__(self, folder: Path) -> None:
        #: Sends an entry to rank 0.
        self.mirror: Callable[[Journaled, memoryview | None], None] | None = None
        self._folder = folder / "journal"
        (self._folder / "results").mkdir(parents=True, exist_ok=True)
        self._used = sum(path.stat().st_size for path in (self._folder / "results").iterdir())

    def __contains__(self, key: str) -> bool:
        return self._find(key) is not None

    def write(self, key: str, result: memoryview, is_common: bool) -> None:
        owner, name = _COMMON if is_common else _OWN, _digest(key.encode())
        if self._keep(owner, name, _digest(result), result, MAX_BYTES):
            self._send(owner, name)

    def read(self, key: str) -> memoryview | None:
        return None if (path := self._find(key)) is None else memoryview(bytearray(path.read_bytes()))

    def remove(self, keys: Iterable[str]) -> None:
        """Every rank's entries, and the results that no other entry has."""
        entries = [entry for key in keys for entry in self._folder.glob(f"*/{_digest(key.encode())}")]
        results = {entry.resolve() for entry in entries}
        with contextlib.suppress(OSError):
            for entry in entries:
                entry.unlink()
            for path in results - {each.resolve() for each in self._folder.glob("*/*") if each.is_symlink()}:
                self._used -= path.stat().st_size
                path.unlink()

    def send_all(self) -> None:
        for owner in (_COMMON, _OWN):
            for name in self._entries(owner):
                self._send(owner, name)

    def keep_for(self, rank: int, entry: Journaled, result: memoryview | None) -> None:
        if not all(map(_NAME.fullmatch, entry)):
            raise ProtocolError("a journal's entry is malformed")
        self._keep(str(rank), *entry, result, 2 * MAX_BYTES)

    def archive_for(self, rank: int) -> bytes:
        results = self._entries(_COMMON) | self._entries(str(rank))
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            for name, path in results.items():
                archive.write(path, name)
        return buffer.getvalue()

    def adopt(self, archived: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(archived)) as archive:
            for name in filter(_NAME.fullmatch, archive.namelist()):
                result = memoryview(archive.read(name))
                self._keep(_COMMON, name, _digest(result), result, 2 * MAX_BYTES)

    def _keep(self, owner: str, name: str, digest: str, result: memoryview | None, room: int) -> bool:
        """An entry is a link to its result, which another entry may bring later."""
        path, entry = self._folder / "results" / digest, self._folder / owner / name
        with contextlib.suppress(OSError):  # A full disk must not end a healthy job.
            if result is not None and not path.exists():
                if self._used + len(result) > room:
                    return False
                (draft := self._folder / f"draft-{owner}").write_bytes(result)
                self._used += len(result)
                draft.replace(path)
            entry.parent.mkdir(exist_ok=True)
            entry.unlink(missing_ok=True)
            entry.symlink_to(path)
            return True
        return False

    def _send(self, owner: str, name: str) -> None:
        if self.mirror is not None:
            path = (self._folder / owner / name).resolve()
            self.mirror(
                Journaled(name, path.name), None if owner == _COMMON else memoryview(path.read_bytes())
            )

    def _entries(self, owner: str) -> dict[str, Path]:
        return {path.name: path for path in self._folder.glob(f"{owner}/*") if path.exists()}

    def _find(self, key: str) -> Path | None:
        paths = (self._folder / owner / _digest(key.encode()) for owner in (_OWN, _COMMON))
        return next(filter(Path.exists, paths), None)


def _digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:32]

"""A set-up that opens a log with "w" would wipe what the rank's earlier processes wrote there.

So a new process notes what each such file held, and puts that back when it comes to the job's loop.
"""

import contextlib
import os
import pickle
import sys
from pathlib import Path
from typing import Any

from ..net.slots import Slot

MAX_BYTES = 1 << 26  # A larger file is no log.


class Logs:
    """It sees each file that is opened for truncation, through an audit hook."""

    def __init__(self, slot: Slot) -> None:
        #: The supervisor holds the old contents too, as this process may die before it has put them back.
        self._slot = slot
        self._contents: dict[str, bytes] = pickle.loads(earlier) if (earlier := slot.read()) else {}
        #: Only this process is watched, and not its forks. None afterwards, as no hook can be removed.
        self._process: int | None = os.getpid()
        sys.addaudithook(self._on_event)

    def put_back(self) -> None:
        """A file that the set-up has written anew and closed, such as its settings, stays as it is."""
        self._process, descriptors = None, _open_files()
        for path, old in self._contents.items():
            with contextlib.suppress(FileNotFoundError), open(path, "r+b") as file:
                if old.startswith(new := file.read()):
                    file.write(old[len(new) :])
                elif path in descriptors.values():
                    file.seek(0)
                    file.write(old + new)
                file.flush()
                for descriptor in (each for each, target in descriptors.items() if target == path):
                    os.lseek(descriptor, 0, os.SEEK_END)
        self._contents = {}
        self._slot.write(b"")

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or not arguments[2] & os.O_TRUNC or isinstance(arguments[0], int):
            return
        if self._process == os.getpid():
            with contextlib.suppress(OSError):
                path = Path(os.fsdecode(arguments[0])).resolve()
                if (
                    str(path) not in self._contents
                    and path.is_file()
                    and 0 < path.stat().st_size <= MAX_BYTES
                ):
                    self._contents[str(path)] = path.read_bytes()
                    self._slot.write(pickle.dumps(self._contents))


def _open_files() -> dict[int, str]:
    """The path of each descriptor that is open for writing."""
    found = {}
    for link in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(OSError):
            if link.lstat().st_mode & 0o200:
                found[int(link.name)] = os.readlink(link)
    return found

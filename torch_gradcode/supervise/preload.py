"""Importing torch ahead of time, in a spare process that will run the script once its worker has died.

A script may set environment variables before it imports torch. So a worker records the environment and the
search path of each slow import, and the spare imports under the same.
"""

import os
import sys
from collections.abc import Mapping
from importlib import import_module

from ..net.slots import Slot

SLOW_IMPORTS = ("numpy", "torch", "torch._dynamo")
OWN_IMPORTS = ("..training.ddp", "..training.loader", ".collectives")


class ImportRecorder:
    """Notes the environment at each slow import. It is a finder in `sys.meta_path` that finds nothing."""

    def __init__(self, slot: Slot) -> None:
        self._slot = slot
        self._environment = dict(os.environ)
        self._libraries = _installed_libraries()

    def find_spec(self, name: str, *_: object) -> None:
        if name not in SLOW_IMPORTS:
            return
        records = self._slot.load({})
        if name == "torch" and _installed_libraries() - self._libraries - {"numpy"}:
            # The script has imported another library first, which may have to precede torch. A spare cannot
            # import that too, since it might take GPU memory. So there is no spare.
            sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
            self._slot.store({})
            return
        names = self._environment.keys() | os.environ.keys()
        changes = {
            each: os.environ.get(each)
            for each in names
            if os.environ.get(each) != self._environment.get(each)
        }
        self._slot.store(records | {name: (changes, list(map(str, sys.path)))})


def is_possible(slot: Slot) -> bool:
    return "torch" in slot.load({})


def preload(slot: Slot) -> None:
    """Repeat the recorded imports. The script will set its variables again, so they are reset here."""
    own_path = sys.path[:]
    for name, (changes, path) in slot.load({}).items():
        before = {each: os.environ.get(each) for each in changes}
        sys.path[:] = path
        _set_variables(changes)
        import_module(name)
        _set_variables(before)
    sys.path[:] = own_path
    for name in OWN_IMPORTS:
        import_module(name, __package__)


def _set_variables(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def _installed_libraries() -> set[str]:
    files = {
        name: str(getattr(each, "__file__", ""))
        for name, each in sys.modules.copy().items()
        if "." not in name
    }
    return {name for name, file in files.items() if "site-packages" in file or "dist-packages" in file}

"""Lightning comes as `lightning.pytorch` and as `pytorch_lightning`, whose classes do not mix."""

import sys
from functools import cache
from importlib import import_module
from typing import Any

PACKAGES = ("lightning.pytorch", "pytorch_lightning")


def imported() -> list[str]:
    return [name for name in PACKAGES if sys.modules.get(name) is not None]


def usual_package() -> str:
    """The one that the script has imported, or else that is installed."""
    failure = None
    for name in imported() or PACKAGES:
        try:
            return import_module(name).__name__
        except ModuleNotFoundError as error:
            failure = failure or error
    raise ModuleNotFoundError(
        f"GradCodeStrategy needs Lightning ({failure}): pip install lightning", name="lightning"
    ) from failure


def package_of(owner: object) -> str:
    modules = [kind.__module__ for kind in type(owner).__mro__]
    return next(name for module in modules for name in PACKAGES if module.startswith(f"{name}."))


def find(owner: object, path: str) -> Any:
    """A name such as "callbacks.ProgressBar", from the package that `owner` belongs to."""
    return named(package_of(owner), path)


@cache
def named(package: str, path: str) -> Any:
    module, _, name = f"{package}.{path}".rpartition(".")
    return getattr(import_module(module), name)

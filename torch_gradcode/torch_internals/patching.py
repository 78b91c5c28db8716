"""Wrapping a function or method of torch's."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any


def replace(owner: object, name: str, wrapper: Callable[..., Any]) -> None:
    """Have `owner.name(...)` call `wrapper(original, ...)`."""
    original = getattr(owner, name)

    @functools.wraps(original)
    def replacement(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    setattr(owner, name, replacement)


@contextlib.contextmanager
def replaced(owner: object, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    original = getattr(owner, name)
    replace(owner, name, wrapper)
    try:
        yield
    finally:
        setattr(owner, name, original)

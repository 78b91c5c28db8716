"""Standing in for an attribute or a method of a framework's object, for a while."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def replaced(owner: Any, **values: Any) -> Iterator[None]:
    """Afterwards `owner` has its own attributes back, and inherits the others from its class again."""
    before = {name: vars(owner)[name] for name in values if name in vars(owner)}
    for name, value in values.items():
        setattr(owner, name, value)
    try:
        yield
    finally:
        for name in values:
            if name in before:
                setattr(owner, name, before[name])
            else:
                delattr(owner, name)


def replace_once(owner: object, method: str, action: Callable[..., Any]) -> None:
    """The next call of the method runs `action` instead."""

    def once(*args: Any, **kwargs: Any) -> Any:
        delattr(owner, method)
        return action(*args, **kwargs)

    setattr(owner, method, once)

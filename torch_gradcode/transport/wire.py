"""Messages as JSON, checked against their annotations on arrival. Nothing is unpickled."""

import json
import struct
import types
from collections.abc import Callable
from typing import Any, Union, get_args, get_origin, get_type_hints

from ..protocol.messages import Message, ProtocolError

#: The lengths of the JSON and of the payload that follow.
PREFIX = struct.Struct("<IQ")
MAX_HEADER = 1 << 22

Reader = Callable[[Any], Any]


def _reader(annotation: Any) -> Reader:
    """A function that turns parsed JSON into `annotation`, or raises TypeError or ValueError."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, types.UnionType):
        by_type = {
            list if issubclass(get_origin(each) or each, tuple) else each: _reader(each) for each in arguments
        }
        return lambda value: by_type.get(type(value), _refuse)(value)
    if origin is tuple and arguments[-1] is Ellipsis:
        item = _reader(arguments[0])
        return lambda value: tuple(map(item, value)) if type(value) is list else _refuse(value)
    if origin is tuple:
        items = [_reader(each) for each in arguments]
        return lambda value: tuple([read(each) for read, each in zip(items, value, strict=True)])
    if hasattr(annotation, "_fields"):
        fields = _reader(tuple[tuple(get_type_hints(annotation).values())])  # type: ignore[misc]
        return lambda value: annotation(*fields(value))
    if annotation is float:
        return lambda value: float(value) if type(value) in (int, float) else _refuse(value)
    return lambda value: value if type(value) is annotation else _refuse(value)


def _refuse(value: Any) -> Any:
    raise TypeError(f"unexpected {type(value).__name__}")


_KINDS = {
    kind.__name__: (kind, [_reader(each) for each in get_type_hints(kind).values()])
    for kind in get_args(Message)
}
_dumps = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def encode(message: Message, payload_bytes: int = 0) -> bytes:
    header = _dumps((type(message).__name__, *message)).encode()
    return PREFIX.pack(len(header), payload_bytes) + header


def decode(header: bytes | bytearray) -> Message:
    try:
        name, *values = json.loads(header.decode())
        kind, readers = _KINDS[name]
        message: Message = kind(*[read(value) for read, value in zip(readers, values, strict=True)])
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ProtocolError(f"a malformed message ({error}) began {bytes(header[:40])!r}") from None
    return message

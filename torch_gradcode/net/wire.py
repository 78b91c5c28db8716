"""Messages as JSON, checked against their annotations on arrival. Nothing is unpickled.

Fields with their defaults are left out, and floats follow the JSON in binary. So on a healthy cluster all
ranks send the same text in a step, and rank 0 parses it once.
"""

import json
import struct
import types
from collections.abc import Callable
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple, Union, get_args, get_origin, get_type_hints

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
    if issubclass(annotation, Enum):
        return annotation
    if annotation is float:
        return lambda value: float(value) if type(value) in (int, float) else _refuse(value)
    return lambda value: value if type(value) is annotation else _refuse(value)


def _refuse(value: Any) -> Any:
    raise TypeError(f"unexpected {type(value).__name__}")


class _Codec(NamedTuple):
    type: Any
    readers: dict[str, Reader]
    #: The places of its float fields, and their binary form.
    floats: list[int]
    packing: struct.Struct


def _describe(kind: Any) -> _Codec:
    hints = get_type_hints(kind)
    floats = [at for at, each in enumerate(hints.values()) if each is float]
    readers = {name: _reader(each) for name, each in hints.items() if each is not float}
    return _Codec(kind, readers, floats, struct.Struct(f"<{len(floats)}d"))


_CODECS = {kind.__name__: _describe(kind) for kind in get_args(Message)}
_dumps = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_REQUIRED = object()


def encode(message: Message, payload_bytes: int = 0) -> bytes:
    name, default = type(message).__name__, message._field_defaults.get
    kind = _CODECS[name]
    fields = {
        key: value for key in kind.readers if (value := getattr(message, key)) != default(key, _REQUIRED)
    }
    header = _dumps((name, fields)).encode() + b"\n" + kind.packing.pack(*[message[at] for at in kind.floats])
    return PREFIX.pack(len(header), payload_bytes) + header


def decode(header: bytes) -> Message:
    try:
        text, _, numbers = header.partition(b"\n")
        kind, template = _parse(text)
        values = list(template)
        for at, number in zip(kind.floats, kind.packing.unpack(numbers), strict=True):
            values[at] = number
        message: Message = kind.type._make(values)
    except (
        AttributeError,
        KeyError,
        TypeError,
        ValueError,
        OverflowError,
        RecursionError,
        struct.error,
    ) as error:
        raise ProtocolError(f"a malformed message ({error}) began {bytes(header[:40])!r}") from None
    return message


@lru_cache(maxsize=8)
def _parse(text: bytes) -> tuple[_Codec, Message]:
    name, fields = json.loads(text.decode())
    kind = _CODECS[name]
    values = {key: kind.readers[key](value) for key, value in fields.items()}
    return kind, kind.type(**values, **{kind.type._fields[at]: 0.0 for at in kind.floats})

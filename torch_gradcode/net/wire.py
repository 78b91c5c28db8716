"""Messages as MessagePack, checked against their annotations on arrival. Nothing is unpickled."""

import struct
from typing import Union

import msgspec
import numpy as np

from ..protocol.messages import Message, ProtocolError

#: The lengths of the message and of the payload that follow.
PREFIX = struct.Struct("<IQ")
MAX_HEADER = 1 << 22


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a message cannot hold a {type(value).__name__}")


_encode = msgspec.msgpack.Encoder(enc_hook=_plain).encode
_decode = msgspec.msgpack.Decoder(Union[tuple(Message.__subclasses__())]).decode  # noqa: UP007


def encode(message: Message, payload_bytes: int = 0) -> bytes:
    try:
        header = _encode(message)
    except UnicodeEncodeError:
        # A text may quote a file's name, which need not be valid Unicode.
        texts = {
            name: value.encode(errors="backslashreplace").decode()
            for name, value in msgspec.structs.asdict(message).items()
            if isinstance(value, str)
        }
        header = _encode(msgspec.structs.replace(message, **texts))
    return PREFIX.pack(len(header), payload_bytes) + header


def decode(header: bytes | bytearray) -> Message:
    try:
        message: Message = _decode(header)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise ProtocolError(f"a malformed message ({error}) began {bytes(header[:40])!r}") from None
    return message


def decode_whole(data: bytes) -> Message | None:
    """None unless `data` is exactly one message, without a payload."""
    size = len(data) - PREFIX.size
    return decode(data[PREFIX.size :]) if size > 0 and PREFIX.unpack_from(data) == (size, 0) else None

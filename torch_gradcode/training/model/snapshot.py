"""State dicts as JSON and raw tensor bytes, so that taking one from a peer runs none of its code."""

import base64
import json
import math
import struct
from collections import Counter, OrderedDict
from typing import Any, NamedTuple

import numpy as np
import torch

from ...protocol.messages import ProtocolError

_LENGTH = struct.Struct("<Q")
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set}
_MAPPINGS: dict[str, Any] = {"Counter": Counter, "OrderedDict": OrderedDict, "dict": dict}


class Frozen(NamedTuple):
    """A copy of a value in host memory. It is packed as that value would have been."""

    tree: Any
    tensors: list[torch.Tensor]

    @classmethod
    def of(cls, value: Any) -> "Frozen":
        tensors: list[torch.Tensor] = []
        return cls(flatten(value, tensors), [each.to("cpu", copy=True) for each in tensors])


def flatten(value: Any, tensors: list[torch.Tensor], path: str = "state") -> Any:
    """`value` as JSON, with its tensors moved to `tensors`."""
    if isinstance(value, Frozen):
        tensors += value.tensors
        return value.tree
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, bytes):
        return {"bytes": base64.b64encode(value).decode()}
    if isinstance(value, np.ndarray):
        return {"array": flatten(torch.from_numpy(value.copy()), tensors, path)}
    if type(value).__name__ == "DTensor":
        from ...torch_internals import sharding  # It imports FSDP, which takes a while.

        if (spread := sharding.describe_spread(value)) is None:
            raise TypeError(
                f"{path} is a DTensor that is not spread as any of the model's parameters, which a snapshot "
                "cannot carry. Track its full_tensor() or its item()."
            )
        return {"shard": [flatten(sharding.local(value), tensors, path), *spread]}
    if isinstance(value, torch.Tensor) and value.layout == torch.strided:
        # In memory order, so that a channels_last optimizer state comes back as one.
        dense = torch.empty_like(value, device="meta")
        order = sorted(range(value.dim()), key=dense.stride().__getitem__, reverse=True)
        tensors.append(value.detach().permute(order))
        return {"tensor": [str(value.dtype).removeprefix("torch."), list(tensors[-1].shape), order]}
    for name, kind in _SEQUENCES.items():
        if isinstance(value, kind):
            return {name: [flatten(item, tensors, f"{path}[{at}]") for at, item in enumerate(value)]}
    if type(value) is OrderedDict and vars(value):
        # A module's state dict has its layers' versions as an attribute, and loading depends on them.
        return {"attributed": [flatten(each, tensors, path) for each in (OrderedDict(value), vars(value))]}
    for name, kind in _MAPPINGS.items():
        if isinstance(value, kind):
            items = value.items()
            return {
                name: [[flatten(k, tensors, path), flatten(v, tensors, f"{path}[{k!r}]")] for k, v in items]
            }
    raise TypeError(
        f"{path} is a {type(value).__name__}, which a snapshot cannot carry. Track an object whose "
        "state_dict has only tensors, arrays, numbers, strings and containers of them."
    )


def pack(value: Any) -> memoryview:
    tensors: list[torch.Tensor] = []
    header = json.dumps(flatten(value, tensors)).encode()
    at = _aligned(_LENGTH.size + len(header))
    blob = bytearray(at + sum(_aligned(tensor.nbytes) for tensor in tensors))
    blob[: _LENGTH.size + len(header)] = _LENGTH.pack(len(header)) + header
    memory = torch.frombuffer(blob, dtype=torch.uint8)
    for tensor in tensors:
        memory[at : at + tensor.nbytes].view(tensor.dtype).view(tensor.shape).copy_(tensor)
        at += _aligned(tensor.nbytes)
    return memoryview(blob)


def unpack(blob: memoryview, only: str | None = None) -> Any:
    """With `only`, just that entry of a dict, which must hold no tensors."""
    at = 0

    def build(node: Any) -> Any:
        nonlocal at
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind in _SEQUENCES:
            return _SEQUENCES[kind](map(build, content))
        if kind in _MAPPINGS:
            return _MAPPINGS[kind]({build(key): build(item) for key, item in content})
        if kind == "attributed":
            mapping, attributes = map(build, content)
            vars(mapping).update(attributes)
            return mapping
        if kind == "bytes":
            return base64.b64decode(content)
        if kind == "array":
            return build(content).numpy()
        if kind == "shard":
            from ...torch_internals import sharding

            return sharding.spread_as(build(content[0]), *content[1:])
        name, shape, order = content
        dtype = vars(torch)[name]
        size = math.prod(shape) * dtype.itemsize
        if not 0 <= size <= len(blob) - at:
            raise ValueError(f"a tensor of {size} bytes does not fit")
        tensor = memory[at : at + size].view(dtype).view(shape).clone()
        at += _aligned(size)
        return tensor.permute([order.index(axis) for axis in range(len(order))])

    try:
        end = _LENGTH.size + _LENGTH.unpack_from(blob)[0]
        memory, at = torch.frombuffer(blob, dtype=torch.uint8), _aligned(end)
        tree = json.loads(bytes(blob[_LENGTH.size : end]))
        return build(tree if only is None else dict(tree["dict"])[only])
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError, struct.error) as error:
        raise ProtocolError(f"a snapshot is malformed: {error}") from None


def _aligned(size: int) -> int:
    return -(-size // 16) * 16

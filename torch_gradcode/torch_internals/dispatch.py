"""Seeing which tensors each of torch's operators reads and writes."""

from collections.abc import Callable
from typing import Any

import torch

from .names import find
from .tensors import tree_leaves

_Mode: Any = find("torch.utils._python_dispatch:TorchDispatchMode") or object
#: On an older torch, code that first runs under a mode would never be compiled.
CAN_OBSERVE = hasattr(_Mode, "ignore_compile_internals") and hasattr(_Mode, "supports_higher_order_operators")
#: These replace what they write to, and do not read it.
_OVERWRITING = ("aten::copy_", "aten::zero_", "aten::fill_", "aten::normal_", "aten::uniform_")

Tensors = list[torch.Tensor]


class Operators(_Mode):
    """Within this, `observe(read, changed, results)` follows each operator. Compiled kernels are not seen."""

    supports_higher_order_operators = True

    def __init__(self, observe: Callable[[Tensors, Tensors, Tensors], None]) -> None:
        super().__init__()
        self._observe = observe

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        return True

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operator(*args, **(kwargs or {}))
        if (schema := getattr(operator, "_schema", None)) is None:
            self._observe(_tensors((args, kwargs)), [], _tensors(result))
            return result
        read, changed = Tensors(), Tensors()
        given = {each.name: value for each, value in zip(schema.arguments, args, strict=False)} | (
            kwargs or {}
        )
        for argument in schema.arguments:
            tensors = _tensors(given.get(argument.name))
            writes = argument.alias_info is not None and argument.alias_info.is_write
            changed += tensors if writes else ()
            read += () if writes and (argument.kwarg_only or schema.name in _OVERWRITING) else tensors
        self._observe(read, changed, _tensors(result))
        return result


def _tensors(tree: Any) -> Tensors:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]

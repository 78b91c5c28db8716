"""The operators of CUDA graphs. A replay runs them on the same addresses, whoever owns those by then."""

import ctypes
import traceback
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch.utils._pytree import tree_leaves

_runtime = ctypes.CDLL(None)


class Graph:
    """Its tensors are aliases of device memory, which keep nothing alive."""

    def __init__(self) -> None:
        self._nodes: list[tuple[Callable[[], Any], list[torch.Tensor | None]]] = []
        self._changed: list[tuple[torch.Tensor, torch.Tensor]] = []

    def try_out(self, call: Callable[[], Any], arguments: list[torch.Tensor]) -> Any:
        """Only running an operator tells its results' shapes. The capture's end undoes its changes."""
        before = [each.clone() for each in arguments]
        values = call()
        for argument, old in zip(arguments, before, strict=True):
            if argument.shape == old.shape and not argument.allclose(old, 0, 0, equal_nan=True):
                self._changed.append((argument, old))
        return values

    def keep(self, tensor: torch.Tensor) -> None:
        """Its memory is about to take a result, and may hold an input of the graph."""
        self._changed.append((tensor, tensor.clone()))

    def add(self, call: Callable[[], Any], targets: list[torch.Tensor | None]) -> None:
        """`targets` take the call's results."""
        self._nodes.append((call, targets))

    def end_capture(self) -> None:
        while self._changed:
            argument, old = self._changed.pop()
            argument.copy_(old)

    def replay(self) -> None:
        for call, targets in self._nodes:
            for target, value in zip(targets, tree_leaves(call()), strict=True):
                if target is not None:
                    target.copy_(value)


_graphs: dict[int, Graph] = defaultdict(Graph)


def being_captured(stream: ctypes.c_void_p) -> Graph | None:
    return _graphs[number] if (number := _runtime.softgpu_capture(stream)) else None


def _hook(action: Callable[[Graph], None]) -> Any:
    def run(number: int) -> bool:
        try:
            # As on a GPU, no dispatch mode sees a graph's operators.
            with torch._C._DisableTorchDispatch(), torch.no_grad():
                action(_graphs[number])
        except Exception:
            traceback.print_exc()
            return False
        return True

    return ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_size_t)(run)


_HOOKS = _hook(Graph.end_capture), _hook(Graph.replay)


def install() -> None:
    _runtime.softgpu_graph_hooks(*_HOOKS)

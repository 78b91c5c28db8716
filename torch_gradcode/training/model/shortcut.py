"""Running a spare pass of the plain loop without the model, so that a slow rank can catch up."""

import contextlib
from typing import Any

import torch

from ...torch_internals.ddp import CAN_REPLACE_FORWARD
from ...torch_internals.tensors import forward_hooks, tree_flatten, tree_leaves, tree_unflatten
from .model import Model

_PLAIN = (torch.Tensor, bool, int, float, str, type(None))


class _Linked(torch.autograd.Function):
    """A copy of `output` whose backward gives every parameter zeros."""

    @staticmethod
    def forward(context: Any, output: torch.Tensor, *parameters: torch.Tensor) -> torch.Tensor:
        context.parameters = parameters
        return output.clone()

    @staticmethod
    def backward(context: Any, _: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return None, *[parameter * 0 for parameter in context.parameters]


class Shortcut:
    """The gradient of a spare batch is discarded, so the output of the last spare batch will do."""

    def __init__(self, model: Model) -> None:
        #: False once the script has been seen to use more of a forward than its output.
        self._allowed = CAN_REPLACE_FORWARD
        self.in_use = False
        self._model, self._layout, self._nodes = model, model.layout, model.watcher.nodes
        #: By the forward's number in the pass and its inputs: the output, and its leaves that had a graph.
        self._outputs: dict[object, tuple[list[Any], Any, list[bool]]] = {}
        self._calls = 0
        self._undo = contextlib.ExitStack()

    def forbid(self) -> None:
        self._allowed = False

    def begin_pass(self, spare: bool) -> None:
        self.end_pass()
        if not spare:
            self._outputs.clear()  # What the model keeps of its last forward is no longer the spare batch's.
        elif self._allowed:
            self.in_use, self._calls = True, 0
            self._undo.enter_context(self._model.forward_through(self._forward))

    def end_pass(self) -> None:
        self.in_use = False
        self._undo.close()

    @torch.compiler.disable
    def _forward(self, real: Any, *inputs: Any, **named: Any) -> Any:
        tensors = [leaf for leaf in tree_leaves((inputs, named)) if isinstance(leaf, torch.Tensor)]
        self._calls += 1
        key = (self._calls, torch.is_grad_enabled(), *(each.is_nested or each.shape for each in tensors))
        if key not in self._outputs:
            output = real(*inputs, **named)
            leaves, structure = tree_flatten(output)
            self._allowed &= not (
                any(each.requires_grad for each in tensors)
                or any(forward_hooks(module) for module in self._layout.module.modules())
                or not all(isinstance(leaf, _PLAIN) for leaf in leaves)
            )
            if not self._allowed:
                return output
            trained = [getattr(leaf, "requires_grad", False) for leaf in leaves]
            kept = [leaf.detach() if isinstance(leaf, torch.Tensor) else leaf for leaf in leaves]
            self._outputs[key] = (kept, structure, trained)
            for node in self._nodes:
                self._undo.enter_context(node.register_prehook(self._check_for_other_paths))
        kept, structure, trained = self._outputs[key]
        return tree_unflatten(list(map(self._copy, kept, trained)), structure)

    def _copy(self, leaf: Any, trained: bool) -> Any:
        if trained:
            return _Linked.apply(leaf, *self._layout.parameters)
        return leaf.clone() if isinstance(leaf, torch.Tensor) else leaf

    def _check_for_other_paths(self, gradients: tuple[torch.Tensor | None, ...]) -> None:
        """The copied output gives only zeros. Any other gradient shows that the loss needs the real graph."""
        if self._allowed and any(each is not None and each.any() for each in gradients):
            self._allowed = False

"""Taking over from DDP's reducer, and standing in for its buckets."""

import weakref

import torch
from torch.nn.parallel import DistributedDataParallel

from ..torch_internals.ddp import replace_reducer
from .adopt import _refuse_join
from .backward import BackwardWatcher
from .layout import Layout


def take_over(model: DistributedDataParallel, watcher: BackwardWatcher) -> None:
    replace_reducer(model, watcher)
    model.join_hook = _refuse_join  # type: ignore[method-assign]
    own = weakref.ref(model)

    def held_back() -> bool:
        alive = own()
        return alive is not None and not (
            alive.require_backward_grad_sync or alive.require_forward_param_sync
        )

    watcher.held_back = held_back
    watcher.in_no_sync = lambda: not getattr(own(), "require_backward_grad_sync", True)


class HookBucket:
    """A `GradBucket` for a hook of the user's that wraps `gradcode_hook`. Python cannot make a real one."""

    def __init__(self, layout: Layout, index: int, position: int) -> None:
        self._parameters = [layout.parameters[at] for at in layout.format.buckets[index].parameters]
        self._position, self._is_last = position, position == len(layout.format.buckets) - 1
        self._buffer: torch.Tensor | None = None

    def index(self) -> int:
        return self._position

    def is_last(self) -> bool:
        return self._is_last

    def parameters(self) -> list[torch.Tensor]:
        return list(self._parameters)

    def buffer(self) -> torch.Tensor:
        if self._buffer is None:
            gradients = [torch.zeros_like(p) if p.grad is None else p.grad.detach() for p in self._parameters]
            self._buffer = torch.cat([gradient.reshape(-1) for gradient in gradients])
        return self._buffer

    def set_buffer(self, buffer: torch.Tensor) -> None:
        self._buffer = buffer

    def gradients(self) -> list[torch.Tensor]:
        pieces = self.buffer().split([parameter.numel() for parameter in self._parameters])
        return [
            piece.view(parameter.shape) for piece, parameter in zip(pieces, self._parameters, strict=True)
        ]

    def write_back(self, result: torch.Tensor) -> None:
        """As in DDP, the value of the hook's future becomes the gradient."""
        self._buffer = result
        for parameter, gradient in zip(self._parameters, self.gradients(), strict=True):
            if parameter.grad is not None:
                parameter.grad.detach().copy_(gradient if parameter.is_complex() else gradient.real)

"""What takes the place of DDP's reducer. All use of DDP's private parts is here and in `adopt`.

With any hook, DDP's reducer copies every gradient into buckets of its own, and waits for all ranks to rebuild
those, to sync buffers and to find unused parameters. The stand-in only passes on what DDP's forward tells it.
"""

import weakref
from typing import Any, NoReturn

import torch
from torch.nn.parallel import DistributedDataParallel

from .adopt import _refuse_join
from .backward import BackwardWatcher
from .layout import Layout


class StandIn:
    """For `model.reducer`, and for `model.logger`, which would keep the reducer's memory alive."""

    def __init__(self, watcher: BackwardWatcher, logging_data: object) -> None:
        self._watcher = watcher
        self._logging_data = logging_data

    @torch.compiler.disable
    def _rebuild_buckets(self) -> bool:
        """DDP calls this in every forward that has gradients on, also under `no_sync()`."""
        self._watcher.forward_began()
        self._watcher.in_forward = self._starting
        self._starting = False
        return False

    _starting = False

    @torch.compiler.disable
    def prepare_for_forward(self) -> None:
        self._starting = True

    @torch.compiler.disable
    def prepare_for_backward(self, _: object) -> None:
        self._watcher.armed, self._watcher.in_forward = True, False

    def _get_ddp_logging_data(self) -> object:
        return self._logging_data

    def _set_comm_hook_name(self, _: str) -> NoReturn:
        raise RuntimeError(
            "This model has a communication hook already, and DDP allows one. Leave the other out."
        )

    @torch.compiler.disable
    def _ignore(self, *_: object) -> None:
        pass

    set_runtime_stats_and_log = set_error_and_log = _set_ddp_runtime_logging_sample_rate = _ignore
    _set_static_graph = _delay_all_reduce = _check_reducer_finalized = _ignore


def replace_reducer(model: DistributedDataParallel, watcher: BackwardWatcher) -> None:
    """Not from within a hook, where the reducer holds its lock."""
    ddp: Any = model
    stand_in = StandIn(watcher, ddp.logger._get_ddp_logging_data())
    ddp.reducer._remove_autograd_hooks()
    ddp.reducer = ddp.logger = stand_in
    ddp.broadcast_buffers = False
    ddp._static_graph_delay_allreduce_enqueued = True
    ddp.join_hook = _refuse_join
    own = weakref.ref(ddp)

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

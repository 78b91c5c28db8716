"""A DistributedDataParallel model whose reducer we replace. No loop needs to know that it is one."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from ...net.agreement import gather, require_same
from ...torch_internals.autograd import at_end_of_backward
from ...torch_internals.ddp import bucket_caps, forward_through, replace_reducer
from .. import adopt
from .backward import PassListener, PassWatcher
from .layout import Layout, describe
from .model import Model


class DDPModel(Model):
    """Creating one is collective."""

    def __init__(
        self,
        ddp: DistributedDataParallel,
        group: dist.ProcessGroup,
        payload_dtype: torch.dtype | None,
        hook: Callable[[Any], Any] | None,
    ) -> None:
        """`hook` is the script's own communication hook, if it has one that calls `gradcode_hook`."""
        adopt.check_model(ddp)
        if dist.get_process_group_ranks(ddp.process_group) != dist.get_process_group_ranks(group):
            raise ValueError(
                "The model and the state span different ranks. Give both the same process_group."
            )
        ignored = ddp.parameters_to_ignore
        own = {**describe(ddp.module, ignored), "DDP's buffer sync": ddp.broadcast_buffers}
        ranks = gather([own, bucket_caps(ddp), ddp.device_type], group)
        require_same([each[0] for each in ranks], "model")
        self.root = ddp
        self.layout = Layout(ddp.module, ignored, ddp.broadcast_buffers, payload_dtype, ranks[0][1])
        self.on_gpus = all(each[2] == "cuda" for each in ranks)
        self.watcher = PassWatcher(self.layout, _held_back(weakref.ref(ddp)))
        self._ddp, self._hook = ddp, hook
        #: The buckets of the task in hand that the user's hook has had.
        self._shown: set[int] = set()
        #: How many parameters DDP's own reducer has handed over, before ours has replaced it.
        self._reduced = 0

    @property
    def has_hook(self) -> bool:
        return self._hook is not None

    @property
    def in_no_sync(self) -> bool:
        return not self._ddp.require_backward_grad_sync

    def take_over(self, listener: Callable[[], PassListener]) -> None:
        """It must not be called from within DDP's own hook, where its reducer holds a lock."""
        ddp = self._ddp
        if self.layout.syncs_buffers:
            ddp.register_forward_pre_hook(adopt._before_forward, prepend=True)
        replace_reducer(ddp, self.watcher)
        ddp.join_hook = adopt._refuse_join  # type: ignore[method-assign]
        self.watcher.start(listener)
        if ddp.require_forward_param_sync:  # `state.record` may find the model after its first forward.
            self.watcher.arm()

    def after_reducer(self, bucket: dist.GradBucket, then: Callable[[], None]) -> None:
        """DDP's own reducer has run a backward up to `bucket`. `then` is called once it is through."""
        # With static_graph, no bucket of the first backward says that it is the last.
        self._reduced += len(bucket.parameters())
        if bucket.is_last() or self._reduced == len(self.layout.parameters):
            self._shown = set(range(len(self.layout.format.buckets)))
            at_end_of_backward(lambda: at_end_of_backward(then))  # Queued twice, it follows DDP's callback.

    def forward_through(self, wrapper: Callable[..., Any]) -> contextlib.AbstractContextManager[None]:
        return forward_through(self._ddp, wrapper)

    def run_hook(self, index: int) -> None:
        if self._hook is not None and index not in self._shown:
            self._shown.add(index)
            bucket = HookBucket(self.layout, index, len(self._shown) - 1)
            bucket.write_back(self._hook(bucket).wait())

    def end_task(self) -> None:
        self._shown.clear()


def _held_back(model: "weakref.ref[DistributedDataParallel]") -> Callable[[], bool]:
    """Whether the latest forward ran under a `no_sync()` that is still open."""
    return lambda: (
        (ddp := model()) is not None
        and not (ddp.require_backward_grad_sync or ddp.require_forward_param_sync)
    )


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

"""In place of DDP's reducer: watching when a backward begins, finishes a bucket, ends or fails."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import torch
from torch.nn.parallel import DistributedDataParallel
from torch.utils.hooks import RemovableHandle

from ...torch_internals.autograd import at_end_of_backward, current_node, in_backward
from ...torch_internals.ddp import replace_reducer
from ..adopt import _before_forward, _refuse_join
from .layout import Layout


class BackwardListener(Protocol):
    def forward_began(self) -> None:
        """Of the DDP model, with gradients on."""

    def any_forward(self) -> None:
        """Of the DDP model, with or without gradients. It precedes `forward_began`."""

    def backward_began(self, first: int, synchronising: bool) -> None:
        """Parameter number `first` has just had its gradient."""

    def backward_failed(self) -> None:
        """Noticed at whatever comes next."""

    def bucket_finished(self, index: int) -> None: ...

    def backward_ended(self, synchronising: bool) -> None: ...


class BackwardWatcher:
    def __init__(self, layout: Layout, listener: Callable[[], BackwardListener] | None) -> None:
        #: Gives whoever is to be told. None once the state is closed.
        self.listener = listener
        #: As in DDP, a forward outside `no_sync()` makes the next backward a synchronising one.
        self.armed = False
        #: Whether the latest forward ran under a `no_sync()` that is still open.
        self.held_back: Callable[[], bool] = lambda: False
        #: Whether `no_sync()` is open.
        self.in_no_sync: Callable[[], bool] = lambda: False
        #: Whether the last synchronising forward has yet to return.
        self.in_forward = False
        #: The buckets that have finished since `restart`, in order.
        self.finished: list[int] = []
        self._buckets = layout.format.buckets
        self._bucket_of = [at for at, bucket in enumerate(self._buckets) for _ in bucket.parameters]
        #: How often each parameter gets a gradient: never, or twice under reentrant checkpoints, say.
        self._expected: list[int] = [1] * len(self._bucket_of)
        self._learned = False
        self._awaited = [len(bucket.parameters) for bucket in self._buckets]
        self._end: Callable[[], object] | None = None
        self._synchronising = False
        self._followers: list[RemovableHandle] = []
        # Autograd holds these weakly. Keeping them also keeps all accumulation on one stream, as in DDP.
        self.nodes: list[Any] = [torch.autograd.graph.get_gradient_edge(p).node for p in layout.parameters]
        # Weakly, since the collector cannot see a cycle that runs through a node.
        own = weakref.ref(self)
        for index, node in enumerate(self.nodes):
            node.register_hook(partial(_on_gradient, own, index))
        self.restart()

    def restart(self) -> None:
        """Count towards the buckets' ends anew."""
        self._counts, self._missing = [0] * len(self._expected), self._awaited.copy()
        self.finished = []

    def learn(self) -> None:
        """Expect no less than has come since `restart`. A wrong expectation costs an exchange, no more."""
        if self._counts != self._expected:
            self._expected = (
                list(map(max, self._counts, self._expected)) if self._learned else self._counts.copy()
            )
            self._awaited = [sum(self._expected[at] > 0 for at in each.parameters) for each in self._buckets]
        self._learned = True

    def notice_failure(self) -> None:
        """Call from outside any backward of this model."""
        if self._end is not None and (self._end() is None or not in_backward()):
            self._end = None
            self._drop_followers()
            if self.listener is not None:
                self.listener().backward_failed()

    def forward_began(self) -> None:
        self.notice_failure()
        if self.listener is not None and self._end is None:
            self.listener().forward_began()

    def any_forward(self) -> None:
        if self.listener is not None:
            self.listener().any_forward()

    def _on_gradient(self, index: int) -> None:
        if self.listener is None:
            if self.armed:
                raise RuntimeError("This GradCodeState is closed. To train, wrap the module anew.")
            return
        if self._end is None or self._end() is None:
            self._begin(self.listener(), index)
        self._counts[index] += 1
        if self._counts[index] == self._expected[index]:
            bucket = self._bucket_of[index]
            self._missing[bucket] -= 1
            if not self._missing[bucket]:
                self._finish_bucket(bucket)

    def _begin(self, listener: BackwardListener, first: int) -> None:
        self.notice_failure()
        # An earlier forward may never get its backward: its loss ran out of memory, say.
        self._synchronising = self.armed and not self.held_back()
        listener.backward_began(first, self._synchronising)
        self._queue_end()
        for bucket, missing in enumerate(self._missing):
            if not missing and bucket not in self.finished:
                self._finish_bucket(bucket)

    def _finish_bucket(self, bucket: int) -> None:
        assert self.listener is not None
        self.finished.append(bucket)
        self.listener().bucket_finished(bucket)

    def _queue_end(self, *_: object) -> None:
        self._drop_followers()
        callback = partial(_on_end, self)
        # A backward that raises drops its callbacks without calling them.
        self._end = weakref.ref(callback)
        at_end_of_backward(callback)

    def _on_end(self) -> None:
        outer = current_node()
        if followers := [node for node, _ in (outer.next_functions if outer else ()) if node is not None]:
            # That was a reentrant checkpoint's own backward. The real one goes on with these nodes.
            self._end = lambda: True
            requeue = partial(_requeue, weakref.ref(self))
            self._followers = [node.register_prehook(requeue) for node in followers]
            return
        self._end = None
        if self._synchronising:
            self.armed = False
        if self.listener is not None:
            self.listener().backward_ended(self._synchronising)

    def _drop_followers(self) -> None:
        while self._followers:
            self._followers.pop().remove()


@torch.compiler.disable
def _on_gradient(own: "weakref.ref[BackwardWatcher]", index: int, *_: object) -> None:
    if (watcher := own()) is not None:
        watcher._on_gradient(index)


@torch.compiler.disable
def _on_end(watcher: BackwardWatcher) -> None:
    watcher._on_end()


@torch.compiler.disable
def _requeue(own: "weakref.ref[BackwardWatcher]", *_: object) -> None:
    if (watcher := own()) is not None and watcher._followers:
        watcher._queue_end()


def take_over(model: DistributedDataParallel, watcher: BackwardWatcher, syncs_buffers: bool) -> None:
    if syncs_buffers:
        model.register_forward_pre_hook(_before_forward, prepend=True)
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

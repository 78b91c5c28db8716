"""Plain loops that would train wrongly, and how each is noticed.

| The loop | It shows in |
|---|---|
| Fetches batches ahead | The thread that takes them, a forward without its backward, or the first inputs |
| Bypasses DDP | An update, or a cleared gradient, after a backward that did not synchronise |
| Weighs batches on top of a decided gradient | That gradient, which is still in `.grad` |
"""

import threading
from typing import Any

import torch
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils.hooks import RemovableHandle

from ...protocol.messages import Segment, Shape
from ...torch_internals.tensors import tree_leaves, version
from ..model.model import Model

PREFETCH_DEPTH = 4  # More batches than this without a forward were skipped on purpose.
VALUE_CHECKS = 3  # For so many batches before the first synchronising backward, parameters are compared.

_AHEAD = (
    "The loop {what}. A backward belongs to the batch that was taken last, since timing decides which "
    "samples a rank gets. Take each batch after the previous backward and before its own forward, and leave "
    "prefetching to num_workers."
)
_BYPASS = (
    "The loop trains on gradients that were never synchronised, so every rank would learn on its own. Run "
    "the forward through the DDP model, not through model.module, and end each accumulation outside "
    "no_sync()."
)


class Misuse:
    def __init__(self, model: Model) -> None:
        self._model, self._layout, self._watcher = model.root, model.layout, model.watcher
        #: The forward hook that compares the model's inputs with the loop's first batches.
        self._hook: RemovableHandle | None = None
        #: How many comparisons of the parameters are left, and how many in a row have found them changed.
        self._value_checks, self._moves = VALUE_CHECKS, 0
        #: The parameters' bit sums at the latest comparison.
        self._values: torch.Tensor | None = None
        #: Whether the loop has ever cleared a gradient that was not synchronised.
        self._dropped = False
        #: A parameter, with the storage and version of the gradient that the last step left it.
        self._decided: tuple[torch.Tensor, StorageWeakRef, int] | None = None
        self.begin_loop()

    def begin_loop(self) -> None:
        self._unhook()
        #: The thread that took the latest batch.
        self._thread: int | None = None
        #: Whether the batch in hand was taken between a forward and its backward.
        self._carried_over = False
        #: The parameters' version after the batch's backward, if that did not synchronise.
        self._local_version: int | None = None
        #: Whether the latest such batch bypassed the wrapper or was followed by an update.
        self._suspect = False
        #: How many suspect gradients the loop has cleared since its last synchronising backward.
        self._suspects_dropped = 0
        #: Whether this loop has had a synchronising backward.
        self._synchronised = False
        #: The loop's first batches, for as long as none has been used.
        self._leading: list[Any] | None = []
        #: Whether the first forward came after several batches, and its inputs did not show which one it had.
        self._may_fetch_ahead = False
        #: The latest batch, with this rank's share. A loop that fetches ahead is right until shares change.
        self._last: tuple[Shape, tuple[Segment, ...]] | None = None

    def batch_taken(self, shape: Shape, segments: tuple[Segment, ...]) -> None:
        last, self._last = self._last, (shape, segments)
        if self._may_fetch_ahead and last is not None and last[0] == shape and last[1] != segments:
            raise RuntimeError(
                _AHEAD.format(what="took more than one batch before its first forward, as a prefetcher does")
                + " To start within an epoch, use loader.load_state_dict()."
            )
        self._thread = threading.get_ident()
        self._carried_over = last is not None and self._watcher.forward_is_open

    def batch_loaded(self, batch: Any) -> None:
        if self._leading is None:
            return
        self._leading.append(batch)
        if len(self._leading) > PREFETCH_DEPTH + 1:
            self._unhook()
        elif len(self._leading) == 2:
            self._hook = self._model.register_forward_pre_hook(self._check_inputs, with_kwargs=True)

    def forward_began(self) -> None:
        if self._thread not in (None, threading.get_ident()):
            raise RuntimeError(_AHEAD.format(what="takes its batches on another thread than it trains on"))
        self._may_fetch_ahead |= self._hook is not None
        self._unhook()

    def backward_began(self) -> None:
        self._unhook()
        if self._carried_over and not self._watcher.forwards:
            raise RuntimeError(_AHEAD.format(what="took the next batch between a forward and its backward"))

    def backward_ended(self, synchronising: bool) -> None:
        self._local_version = None if synchronising else self._layout.version()
        if synchronising:
            self._synchronised, self._suspect, self._suspects_dropped = True, False, 0
            self._value_checks = 0

    def gradient_decided(self) -> None:
        self._decided = None
        for parameter in self._layout.parameters:
            if (gradient := parameter.grad) is not None:
                self._decided = (parameter, _storage(gradient), version(gradient))
                return

    def weighed_accumulation_began(self, just_accumulated: torch.Tensor) -> None:
        """An earlier step's gradient in `.grad` would be weighed along with the first batch's."""
        decided, self._decided = self._decided, None
        if decided is None or (gradient := decided[0].grad) is None:
            return
        if (_storage(gradient), version(gradient) - (decided[0] is just_accumulated)) == decided[1:]:
            raise RuntimeError(
                "With state.weigh(), batches under no_sync() cannot be added to a gradient that an earlier "
                "backward has synchronised. Put all batches of an update but the last under no_sync(), or "
                "none."
            )

    def batch_ended(self) -> None:
        if self._local_version is None:
            return
        self._layout.require_unchanged()
        updated, bypassed = self._layout.version() != self._local_version, not self._watcher.forwards
        self._local_version, self._suspect = None, updated or bypassed
        if updated and bypassed:
            raise RuntimeError(_BYPASS)
        # Fused optimizers and `.data` leave the versions alone, so the first such batches compare values.
        # An ordinary accumulation on a GPU is spared that, since the host would wait for the device.
        if self._value_checks and (self._layout.device.type == "cpu" or bypassed or self._dropped):
            self._value_checks -= 1
            before, self._values = self._values, self._layout.bit_sums()
            self._moves = self._moves + 1 if before is not None and not before.equal(self._values) else 0
            if self._moves == 2:
                raise RuntimeError(_BYPASS)

    def gradient_dropped(self) -> None:
        self._dropped = True
        self._suspects_dropped += self._suspect
        if self._suspects_dropped >= 2:
            raise RuntimeError(_BYPASS)

    def loop_exhausted(self) -> None:
        self._unhook()
        if self._suspect and not self._synchronised:
            raise RuntimeError(_BYPASS)

    @torch.compiler.disable
    def _check_inputs(self, _: nn.Module, *inputs: Any) -> None:
        if self._leading is None or not torch.is_grad_enabled():
            return
        *earlier, latest = [_likeness(inputs, batch) for batch in self._leading]
        if latest != max(earlier):
            self._unhook()
        if latest < max(earlier):
            raise RuntimeError(_AHEAD.format(what="runs a forward on an older batch than it took last"))

    def _unhook(self) -> None:
        self._leading = None
        if self._hook is not None:
            self._hook.remove()
            self._hook = None


def _storage(tensor: torch.Tensor) -> StorageWeakRef:
    """Unlike its address, this is never given to another tensor."""
    return StorageWeakRef(tensor.untyped_storage())


def _likeness(inputs: Any, batch: Any) -> int:
    """How many of a forward's inputs are a view or a copy of something in `batch`."""
    return sum(
        given.untyped_storage().data_ptr() == loaded.untyped_storage().data_ptr()
        or (given.numel() == loaded.numel() and given.flatten().equal(loaded.flatten().to(given)))
        for given in _tensors(inputs)
        for loaded in _tensors(batch)
    )


def _tensors(tree: Any) -> list[torch.Tensor]:
    leaves = [leaf for leaf in tree_leaves(tree) if type(leaf) is torch.Tensor]
    return [leaf for leaf in leaves if leaf.layout == torch.strided and not leaf.is_nested and leaf.numel()]

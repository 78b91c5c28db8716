"""What a framework's loop needs besides gradients: its place in the data, and totals over all ranks."""

from collections.abc import Mapping

import torch

from ..training.loader import CodedLoader
from ..training.tally import Pass

_PREFIX = "total:"


def seek(loader: CodedLoader, epoch: int, index: int) -> None:
    """Go to where the framework's own counts say that a resumed run is."""
    # A sampler has drawn once in each earlier epoch.
    loader.load_state_dict({**loader.state_dict(), "epoch": epoch, "index": 0, "draws": epoch})
    if index:
        loader._schedule.set_epoch(epoch)
        loader.load_state_dict({**loader.state_dict(), "index": index})


def batch_samples(loader: CodedLoader) -> int:
    """The size of the global batch in hand."""
    return loader._schedule.shape(loader._place.index - 1).size


def current_pass(loader: CodedLoader) -> Pass:
    """Its contents are empty if it only keeps this rank in step."""
    return loader._state._open_model().loop()._current_pass("record")


def add_to_totals(loader: CodedLoader, amounts: Mapping[str, float | torch.Tensor]) -> None:
    """Send a pass's amounts with its gradient. Call it after any `weigh`, and before the backward."""
    current = current_pass(loader)
    if things := current.samples * current.contents.emphasis if current.count is None else current.count:
        # `record` gives means over things. The nameless value turns those into sums over the batch.
        scaled = {_PREFIX + name: amount / things for name, amount in amounts.items()}
        loader._state.record(**scaled, **{_PREFIX: current.samples / current.batch_size / things})


def take_totals(loader: CodedLoader) -> dict[str, float]:
    """The decided step's sums over a global batch, taken out of the user's own metrics."""
    info = loader._state.last_step
    metrics = {} if info is None else info.metrics
    own = {
        name.removeprefix(_PREFIX): metrics.pop(name) for name in list(metrics) if name.startswith(_PREFIX)
    }
    unit = own.pop("", 0.0)
    return {name: value / unit for name, value in own.items()} if unit else {}

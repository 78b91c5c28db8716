"""What a framework's loop needs besides gradients: its place in the data, and totals over all ranks."""

import contextlib
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from ..torch_internals.tensors import version
from ..training.loader import CodedLoader, Step
from ..training.model.effects import WATCHED_PASSES
from ..training.model.tally import Pass
from ..training.state import GradCodeState

_PREFIX = "total:"
_WIDEST = 256  # A larger dict is taken for data.


class OwnLoader:
    """The script's own loader, with as much of a `CodedLoader` as a framework's step loop uses."""

    def __init__(self, loader: Any, state: GradCodeState) -> None:
        self.stock, self._state = loader, state

    def __len__(self) -> int:
        return len(self.stock)

    def steps(self) -> Iterator[Step]:
        return iter(self._state.steps(self.stock))

    def set_epoch(self, epoch: int) -> None:
        self._state._place.set_epoch(epoch)


Loader = CodedLoader | OwnLoader


class KeptWatch:
    """Keeps batches at home if each pass adds to what a framework's object keeps, such as a list of losses.

    `EffectWatch` does the same for the numbers in a model.
    """

    def __init__(self, state: GradCodeState, owner: object, numbers: bool, lists: bool) -> None:
        #: The attributes that have turned out to change.
        self.names: set[str] = set()
        self._job, self._owner, self._numbers, self._lists = state._open_model(), owner, numbers, lists
        # A new process gets the others' verdict with its snapshot.
        self._passes_left = 0 if self._job.participant.is_new else WATCHED_PASSES
        self._changed: set[str] | None = None

    @contextlib.contextmanager
    def around_pass(self) -> Iterator[None]:
        before = self._stamps() if self._passes_left else None
        yield
        if before is None:
            return
        self._passes_left -= 1
        changed = {name for name, stamp in self._stamps().items() if stamp != before.get(name)}
        self.names = changed.intersection(self._changed or ())
        self._changed = changed
        if self.names:
            kind = type(self._owner).__name__
            self._job.job.stay_home(f"Each pass changes {', '.join(sorted(self.names)[:3])} in the {kind}")

    def _stamps(self) -> dict[str, object]:
        return {name: self._stamp(value, depth=2) for name, value in vars(self._owner).items()}

    def _stamp(self, value: object, depth: int) -> object:
        if isinstance(value, list | deque) and self._lists:
            return len(value)
        if isinstance(value, dict) and depth and len(value) <= _WIDEST:
            return [stamp for each in value.values() if (stamp := self._stamp(each, depth - 1))] or None
        if isinstance(value, torch.Tensor) and self._numbers:
            return id(value), value.is_inference() or version(value)
        return repr(value) if isinstance(value, int | float) and self._numbers else None


def seek(loader: Loader, epoch: int, index: int) -> None:
    """Go to where the framework's own counts say that a resumed run is."""
    if isinstance(loader, OwnLoader):
        place, counted = loader._state._place, [index] * loader._state.code.world_size
        place.load({**place.saved(index), "epoch": epoch, "counted": counted, "order": None, "dealt": None})
        return
    loader._follow_outside_loops()
    # A sampler has drawn once in each earlier epoch.
    loader.load_state_dict({**loader.state_dict(), "epoch": epoch, "index": 0, "draws": epoch})
    if index:
        loader._schedule.set_epoch(epoch)
        loader._place.load({**loader.state_dict(), "index": index})


def batch_samples(loader: Loader) -> int:
    """The size of the global batch in hand. That of the ranks' own loaders is taken for a full one."""
    if isinstance(loader, OwnLoader):
        return (getattr(loader.stock, "batch_size", None) or 1) * loader._state.code.world_size
    return loader._schedule.shape(loader._place.index - 1).size


def current_pass(loader: Loader) -> Pass:
    """Its contents are empty if it only keeps this rank in step."""
    return loader._state._open_model().loops.current().current_pass("record")


def add_to_totals(loader: Loader, amounts: Mapping[str, float | torch.Tensor]) -> None:
    """Send a pass's amounts with its gradient. Call it after any `weigh`, while the pass is in hand."""
    current = current_pass(loader)
    if things := current.samples * current.contents.emphasis if current.count is None else current.count:
        # `record` gives means over things. The nameless value turns those into sums over the batch.
        scaled = {_PREFIX + name: amount / things for name, amount in amounts.items()}
        loader._state.record(**scaled, **{_PREFIX: current.samples / current.batch_size / things})


def take_totals(loader: Loader) -> dict[str, float]:
    """The decided step's sums over a global batch, taken out of the user's own metrics."""
    info = loader._state.last_step
    metrics = {} if info is None else info.metrics
    own = {
        name.removeprefix(_PREFIX): metrics.pop(name) for name in list(metrics) if name.startswith(_PREFIX)
    }
    for name in own:
        loader._state._log.means.sums.pop(_PREFIX + name, None)
    unit = own.pop("", 0.0)
    return {name: value / unit for name, value in own.items()} if unit else {}

"""What the job and the loops need of a model, whichever kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import nn

from ...exchange.members import Grid
from .backward import PassListener, PassWatcher
from .layout import Layout


class Model(ABC):
    #: What the script calls for a forward.
    root: nn.Module
    layout: Layout
    watcher: PassWatcher
    #: Whether all ranks have their parameters on GPUs.
    on_gpus: bool
    #: The processes of each replica, if a replica is spread over several.
    grid: Grid | None = None

    @property
    def has_hook(self) -> bool:
        """Whether a hook of the user's expects the rank's whole gradient in `.grad`, bucket by bucket."""
        return False

    @property
    def in_no_sync(self) -> bool:
        return False

    def forward_through(self, wrapper: Callable[..., Any]) -> AbstractContextManager[None]:
        """Within this, `wrapper(real, *inputs)` runs in place of the module, if the model allows that."""
        return nullcontext()

    @abstractmethod
    def take_over(self, listener: Callable[[], PassListener]) -> None:
        """From now on, the loop that `listener` gives hears of the model's forwards and backwards."""

    def run_hook(self, index: int) -> None:  # noqa: B027
        """Run the user's hook on a bucket, unless it has had that bucket in this task."""

    def end_task(self) -> None:  # noqa: B027
        """The next task's buckets are new to the user's hook."""

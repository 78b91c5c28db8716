"""What a script that uses Hugging Face's Accelerate means by its prepared loader and its accumulation.

Accelerate is never imported here: a script that uses it has done that.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any


def unprepared(loader: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The DataLoader within a prepared one, and what that does to each batch. Any other loader is its own."""
    module = sys.modules.get("accelerate.data_loader")
    if module is None or type(loader) is not module.DataLoaderShard or loader.skip_batches:
        return loader, _unchanged
    move = _unchanged if loader.device is None else partial(module.send_to_device, device=loader.device)
    return getattr(loader, "base_dataloader", loader), move


def accumulation() -> int:
    """The script's `gradient_accumulation_steps`."""
    return int(_settings().get("num_steps", 1))


@contextlib.contextmanager
def without_accumulation() -> Iterator[None]:
    """The step loop takes the mean over its passes, so `accelerator.backward` must not divide them too."""
    if (steps := accumulation()) == 1:
        yield
        return
    _settings()["num_steps"] = 1
    try:
        yield
    finally:
        _settings()["num_steps"] = steps


def _settings() -> dict[str, Any]:
    module = sys.modules.get("accelerate.state")
    # All of its instances share one state.
    return {} if module is None else module.GradientState().plugin_kwargs


def _unchanged(batch: Any) -> Any:
    return batch

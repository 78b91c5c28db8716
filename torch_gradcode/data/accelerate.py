"""What a script that uses Hugging Face's Accelerate means by its prepared loader and its accumulation.

Accelerate is never imported here: a script that uses it has done that.
"""

import contextlib
import copy
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

from torch.utils.data import BatchSampler, SequentialSampler


def unprepared(loader: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The DataLoader within a prepared one, and what the prepared one does to each batch.

    Any other loader comes back as it is.
    """
    module = sys.modules.get("accelerate.data_loader")
    if module is None or type(loader) is not module.DataLoaderShard or loader.skip_batches:
        return loader, _unchanged
    move = _unchanged if loader.device is None else partial(module.send_to_device, device=loader.device)
    return getattr(loader, "base_dataloader", loader), move


def is_seeded_shard(loader: Any) -> bool:
    """Whether a prepared loader gives each rank full batches of one order, which follows from the epoch."""
    module, (plain, _) = sys.modules.get("accelerate.data_loader"), unprepared(loader)
    shard: Any = None if plain is loader else plain.batch_sampler
    return (
        module is not None
        and type(shard) is module.BatchSamplerShard
        and shard.even_batches
        and type(shard.batch_sampler) is BatchSampler
        and type(shard.batch_sampler.sampler) in (module.SeedableRandomSampler, SequentialSampler)
    )


def seeded_shards(loader: Any) -> tuple[object, int, Callable[[int], Iterable[int]]]:
    """Describe the next epoch of a loader for which `is_seeded_shard` holds.

    Returns the settings that fix its order, a rank's batch size, and a function that gives a rank's indices.
    """
    loader.set_epoch(loader.iteration)  # Accelerate does the same as the epoch begins.
    shard = loader.batch_sampler
    order = changed_copy(shard.batch_sampler.sampler, generator=None)

    def indices(rank: int) -> Iterable[int]:
        batches = changed_copy(shard.batch_sampler, sampler=copy.copy(order))
        return chain.from_iterable(changed_copy(shard, batch_sampler=batches, process_index=rank))

    seed = getattr(order, "initial_seed", None), getattr(order, "epoch", None)
    size = shard.batch_size // (shard.num_processes if shard.split_batches else 1)
    return (seed, len(order), size, shard.split_batches, shard.drop_last), size, indices


def changed_copy(original: Any, **attributes: Any) -> Any:
    """A shallow copy with other values for some attributes."""
    vars(result := copy.copy(original)).update(attributes)
    return result


def accumulation() -> int:
    """The script's `gradient_accumulation_steps`."""
    return int(_settings().get("num_steps", 1))


@contextlib.contextmanager
def without_accumulation() -> Iterator[None]:
    """Turn Accelerate's accumulation off within the context.

    The step loop takes the mean over its passes, so `accelerator.backward` must not divide the losses too.
    """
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
    # All instances of GradientState share their attributes, so a new one shows the script's.
    return {} if module is None else module.GradientState().plugin_kwargs


def _unchanged(batch: Any) -> Any:
    return batch

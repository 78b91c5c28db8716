"""A few numbers that tell whether two ranks hold the same dataset.

Some samples are loaded twice under one seed. A part of a sample that differs between the two is random, and
is left out of the comparison.
"""

import contextlib
import copy
import io
import pickle
import random
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from .randomness import SharedRandom, seed_all

SAMPLES = 5
PARTS = 8  # Of a sample.
DEPTH, WIDTH = 5, 32  # Of the search for a dataset's own generators.


def fingerprint(dataset: Any, options: Mapping[str, Any], collated: bool = False) -> tuple[int, ...]:
    """As `same_data` takes it, or empty if the dataset cannot be indexed by number.

    `options` are the script's DataLoader's. A dataset that it reads in workers is read in one here too, since
    it may open files that must not be shared. If `collated`, `collate_fn` is applied and compared too.
    """
    collate = options["collate_fn"] if collated else None
    # One that counts its calls, as for a schedule of image sizes, must not count these.
    owner = getattr(collate, "__self__", collate)
    before = dict(getattr(owner, "__dict__", {}))
    workers = min(1, options.get("num_workers", 0))
    context: Any = {
        name: options.get(name) for name in ("worker_init_fn", "multiprocessing_context") if workers
    }
    try:
        places = np.linspace(0, len(dataset) - 1, SAMPLES).round().astype(int).tolist()
        # Each sample's collation seeds the generators for the next, so the first is only a start.
        batches = [[place] for place in (0, *places, *places)]
        probe = DataLoader(
            dataset,
            batch_sampler=batches,
            collate_fn=partial(_digests, collate),
            num_workers=workers,
            generator=torch.Generator(),
            **context,
        )
        with SharedRandom(0), _own_generators_kept([dataset, owner]):
            _, *loaded = _leaving_out_errors(iter(probe), len(batches))
    except Exception:
        return ()
    finally:
        if before:
            vars(owner).update(before)
    pairs = zip(loaded[:SAMPLES], loaded[SAMPLES:], strict=True)
    return len(dataset), *(a * (a == b) for one, other in pairs for a, b in zip(one, other, strict=True))


def _leaving_out_errors(samples: Iterator[list[int]], count: int) -> Iterator[list[int]]:
    """A sample that does not load is the script's to deal with, when it comes to it."""
    for _ in range(count):
        try:
            yield next(samples)
        except Exception:
            yield [0] * 2 * PARTS


class _Bytes(pickle.Pickler):
    """Equal values give equal bytes. A tensor's own pickle holds its address."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, torch.Tensor):
            return NotImplemented
        dense = value.detach().to_dense().cpu().resolve_conj().flatten().clone()
        return tuple, ((tuple(value.shape), dense.view(torch.uint8).numpy().tobytes()),)


def _digests(collate: Callable[[Any], Any] | None, samples: Any) -> list[int]:
    sample = samples[0] if isinstance(samples, list) else samples
    digests, of_batch = _digests_of_parts(sample), [0] * PARTS
    if collate is not None:
        with contextlib.suppress(Exception):
            of_batch = _digests_of_parts(collate([copy.copy(sample), copy.copy(sample)]))
    seed_all(0)
    return digests + of_batch


def _digests_of_parts(sample: Any) -> list[int]:
    parts = sample.values() if isinstance(sample, Mapping) else sample
    digests = [0] * PARTS
    for at, part in zip(
        range(PARTS), parts if isinstance(sample, Mapping | tuple | list) else [sample], strict=False
    ):
        with contextlib.suppress(Exception):
            pickler = _Bytes(file := io.BytesIO())
            pickler.fast = True
            pickler.dump(part)
            digests[at] = 1 + zlib.crc32(file.getvalue())
    return digests


@contextlib.contextmanager
def _own_generators_kept(dataset: Any) -> Iterator[None]:
    """Or the script's augmentation would go on with other numbers than under DDP."""
    with contextlib.ExitStack() as stack:
        for each in _reachable(dataset, DEPTH):
            match each:
                case torch.Generator():
                    stack.callback(each.set_state, each.get_state())
                case np.random.RandomState():
                    stack.callback(each.set_state, each.get_state())
                case np.random.Generator():
                    stack.callback(setattr, each.bit_generator, "state", each.bit_generator.state)
                case random.Random() if not isinstance(each, random.SystemRandom):
                    stack.callback(each.setstate, each.getstate())
        yield


def _reachable(value: Any, depth: int) -> Iterator[Any]:
    yield value
    if isinstance(value, dict):
        members: Any = value.values()
    else:
        members = value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
    for member in members if depth and len(members) <= WIDTH else ():
        yield from _reachable(member, depth - 1)

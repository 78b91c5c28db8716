"""Digests of samples, and the fingerprint that tells whether two ranks hold the same dataset.

For a fingerprint, some samples are loaded twice under one seed. A part of a sample that differs between
the two is random, and is left out of the comparison.
"""

import contextlib
import copy
import io
import pickle
import random
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from .randomness import SharedRandom, seed_all
from .source import Failure, attempt

SAMPLES, PARTS = 5, 8  # A fingerprint covers this many samples, and this many parts of each.
DEPTH, WIDTH = 5, 32  # How far a dataset's attributes are searched for generators of its own.


def fingerprint(dataset: Any, options: Mapping[str, Any], collated: bool = False) -> tuple[int, ...]:
    """The numbers that `same_data` compares. There are none if the dataset cannot be indexed by number.

    `options` are the script's DataLoader's. A dataset that it reads in workers is read in one here too, since
    it may open files that must not be shared. If `collated`, `collate_fn` is applied and compared too.
    """
    collate = options["collate_fn"] if collated else None
    # A collate_fn may count its calls, as for a schedule of image sizes, so its attributes are put back.
    owner = getattr(collate, "__self__", collate)
    before = dict(getattr(owner, "__dict__", {}))
    workers = min(1, options.get("num_workers", 0))
    context: Any = {
        name: options.get(name) for name in ("worker_init_fn", "multiprocessing_context") if workers
    }
    try:
        places = np.linspace(0, len(dataset) - 1, SAMPLES).round().astype(int).tolist()
        # Collating a sample seeds the generators for the next one. So the first batch only sets the seed, and
        # is left out of the result.
        batches = [[place] for place in (0, *places, *places)]
        loader = DataLoader(
            dataset,
            batch_sampler=batches,
            collate_fn=partial(_digest_and_reseed, collate),
            num_workers=workers,
            generator=torch.Generator(),
            **context,
        )
        with SharedRandom(0), _own_generators_kept([dataset, owner]):
            # A sample that does not load is left out here. The script deals with it when it comes to it.
            samples = iter(loader)
            outcomes = [attempt(next, samples) for _ in batches]
    except Exception:
        return ()
    finally:
        if before:
            vars(owner).update(before)
    _, *loaded = ([0] * 2 * PARTS if type(each) is Failure else each for each in outcomes)
    pairs = zip(loaded[:SAMPLES], loaded[SAMPLES:], strict=True)
    return len(dataset), *(a * (a == b) for one, other in pairs for a, b in zip(one, other, strict=True))


def _digest_and_reseed(collate: Callable[[Any], Any] | None, samples: Any) -> list[int]:
    """A `collate_fn` that returns `PARTS` digests of the sample, and as many of a batch of that sample."""
    sample = samples[0] if isinstance(samples, list) else samples
    of_sample, of_batch = list(islice(_digests_of_parts(sample), PARTS)), []
    if collate is not None:
        with contextlib.suppress(Exception):
            of_batch = list(islice(_digests_of_parts(collate([copy.copy(sample), copy.copy(sample)])), PARTS))
    seed_all(0)
    return [digest for found in (of_sample, of_batch) for digest in (found + [0] * PARTS)[:PARTS]]


def digest_of(samples: Iterable[Any]) -> int:
    """A digest that is the same in any process for equal samples."""
    return zlib.crc32(repr([list(_digests_of_parts(sample)) for sample in samples]).encode())


def _digests_of_parts(sample: Any) -> Iterator[int]:
    """A digest of each entry of a mapping, tuple or list, or else of the whole. 0 if it cannot be pickled."""
    parts = sample.values() if isinstance(sample, Mapping) else sample
    for part in parts if isinstance(sample, Mapping | tuple | list) else [sample]:
        pickler = _ValuePickler(file := io.BytesIO())
        pickler.fast = True  # Without a memo, it does not matter whether two equal objects are one.
        yield 0 if type(attempt(pickler.dump, part)) is Failure else 1 + zlib.crc32(file.getvalue())


class _ValuePickler(pickle.Pickler):
    """A pickler for digests: equal values give equal bytes. Nothing ever unpickles them."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):  # A tensor's own pickle holds its address.
            dense = value.detach().to_dense().cpu().resolve_conj().flatten().clone()
            return tuple, ((tuple(value.shape), dense.view(torch.uint8).numpy().tobytes()),)
        # Local classes and lambdas cannot be pickled.
        if isinstance(value, type | FunctionType) and "<" in value.__qualname__:
            return str, (value.__qualname__,)
        return NotImplemented


@contextlib.contextmanager
def _own_generators_kept(dataset: Any) -> Iterator[None]:
    """Put a dataset's own generators back afterwards, so that its augmentation stays that of a DDP run."""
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

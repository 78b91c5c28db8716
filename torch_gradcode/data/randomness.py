"""The global generators of Python, numpy and torch, as a sampler or a dataset draws from them."""

import pickle
import random
from typing import Any

import numpy as np
import torch


class SharedRandom:
    """A context in which the global generators give the same numbers on all ranks.

    They start from `seed`, and go on from where they were each time the context is entered again. The
    script's own generator states are put back on leaving.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._inside: tuple[Any, ...] | None = None

    def __enter__(self) -> None:
        self._outside = _states()
        if self._inside is not None:
            _restore(*self._inside)
        else:
            seed_all(self._seed)

    def __exit__(self, *_: object) -> None:
        self._inside = _states()
        _restore(*self._outside)


def seed_all(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed % 2**64)


def generator_stamps() -> list[bytes]:
    """One stamp for each global generator. It changes whenever that generator is drawn from."""
    python, numpy, own = _states()
    return [pickle.dumps(python), pickle.dumps(numpy), own.numpy().tobytes()]


def _states() -> tuple[Any, ...]:
    return random.getstate(), np.random.get_state(), torch.get_rng_state()


def _restore(python: Any, numpy: Any, own: torch.Tensor) -> None:
    random.setstate(python)
    np.random.set_state(numpy)
    torch.set_rng_state(own)

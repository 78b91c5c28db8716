"""The global generators of Python, numpy and torch, as a sampler or a dataset draws from them."""

import pickle
import random
from typing import Any

import numpy as np
import torch


class SharedRandom:
    """Within it, the global generators of Python, numpy and torch follow `seed`, from where they left off.

    Outside it they differ between ranks, if only because late ranks run other passes.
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
    """Each differs once its generator has been drawn from."""
    python, numpy, own = _states()
    return [pickle.dumps(python), pickle.dumps(numpy), own.numpy().tobytes()]


def _states() -> tuple[Any, ...]:
    return random.getstate(), np.random.get_state(), torch.get_rng_state()


def _restore(python: Any, numpy: Any, own: torch.Tensor) -> None:
    random.setstate(python)
    np.random.set_state(numpy)
    torch.set_rng_state(own)

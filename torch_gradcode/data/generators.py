"""Random numbers that are the same on every rank, for data code that uses the global generators."""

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
            return
        random.seed(self._seed)
        np.random.seed(self._seed % 2**32)
        torch.default_generator.manual_seed(self._seed % 2**64)

    def __exit__(self, *_: object) -> None:
        self._inside = _states()
        _restore(*self._outside)


def _states() -> tuple[Any, ...]:
    return random.getstate(), np.random.get_state(), torch.get_rng_state()


def _restore(python: Any, numpy: Any, own: torch.Tensor) -> None:
    random.setstate(python)
    np.random.set_state(numpy)
    torch.set_rng_state(own)

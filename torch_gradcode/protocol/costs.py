"""The kinds of `Shape`. With costs it is a short text, so that it can ride in every result."""

import base64
import json
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .messages import ProtocolError, Shape

LEVELS_AN_OCTAVE = 20  # One byte a sample then spans a factor of 6,900, to within 2%.
#: Whole numbers, so that all ranks add them up to the same bits.
_VALUES = np.array([round(2 ** (24 - level / LEVELS_AN_OCTAVE)) for level in range(256)], dtype=np.int64)


class Costs(NamedTuple):
    plain: int | tuple[int, ...]
    #: A pass costs its count times its largest sample, and not their sum.
    padded: bool
    #: For each sample, in the batch's order.
    values: np.ndarray
    mean: float
    #: The values in one byte each, which sorts far faster. The costliest is 0.
    levels: np.ndarray


def with_costs(shape: Shape, costs: np.ndarray, padded: bool) -> Shape:
    if not (top := costs.max()):
        return shape
    levels = np.rint(-LEVELS_AN_OCTAVE * np.log2(np.maximum(costs / top, 1e-9))).clip(0, 255)
    if not levels.any():
        return shape
    return json.dumps([shape, padded, base64.b64encode(levels.astype(np.uint8).tobytes()).decode()])


def without_costs(shape: Shape) -> int | tuple[int, ...]:
    if isinstance(shape, str):
        return costs_of(shape).plain
    return abs(shape) if isinstance(shape, int) else shape


def streamed(size: int) -> Shape:
    return -size


def is_streamed(shape: Shape) -> bool:
    return isinstance(shape, int) and shape < 0


@lru_cache(maxsize=64)
def costs_of(shape: str) -> Costs:
    try:
        plain, padded, text = json.loads(shape)
        plain = plain if isinstance(plain, int) else tuple(map(int, plain))
        levels = np.frombuffer(base64.b64decode(text), dtype=np.uint8)
        values = _VALUES.take(levels)
        if not 0 < len(values) == (plain if isinstance(plain, int) else sum(plain)):
            raise ValueError("not one for each sample")
    except (TypeError, ValueError) as error:
        raise ProtocolError(f"a batch's costs are malformed ({error})") from None
    return Costs(plain, bool(padded), values, int(values.sum()) / len(values), levels)


def pass_work(costs: np.ndarray, padded: bool) -> float:
    return float(len(costs) * costs.max(initial=0) if padded else costs.sum())

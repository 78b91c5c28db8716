"""A file with one number for each sample, such as its length."""

import logging
import re
from array import array
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .arrays import NPY, read_npy
from .table import decode, doubt_thousands, is_filled, naming, parse_line, read_chunks, uncommented

MAX_BYTES = 2**25

# A heading starts with a letter. A missing value or "about 12.5" is a bad cost, even as the first.
_HEADING = re.compile(r"""[\s,"']*(?!(n/?a|null|none)\W*$|\w+ \d+\.\d+$)([^\W\d]|\ufffd)""", re.IGNORECASE)
_REMEDY = "Give one number a sample, 0 or more: one a line, a JSON list, or a .npy file."
_ENDS_IN_A_NUMBER = re.compile(r"\W\d+[, ]*$")
_HEAD_LINES = 5000  # The lines that are checked for thousands separators.

logger = logging.getLogger("torch_gradcode")


def read_sample_costs(path: Path) -> NDArray[np.float64]:
    with naming(path):
        data = b"".join(read_chunks(path, MAX_BYTES, "Keep fewer samples: a few thousand are enough."))
        costs = read_npy(data, _REMEDY).astype(float) if data.startswith(NPY) else _numbers(path, data)
    if costs.ndim > 1 and costs.size > max(costs.shape):
        raise ValueError(f"{path} has several columns. {_REMEDY}")
    costs = costs.ravel()
    if (bad := np.flatnonzero(~np.isfinite(costs) | (costs < 0))).size:
        raise ValueError(f"{path} gives sample {bad[0]} a cost of {costs[bad[0]]:g}. {_REMEDY}")
    if not costs.any():
        raise ValueError(f"{path} has no cost above 0. {_REMEDY}")
    return costs


def _numbers(path: Path, data: bytes) -> NDArray[np.float64]:
    """The rows of numbers below any headings."""
    values, width = array("d"), 0
    written: list[str] = []
    for number, line in enumerate(decode(iter([data]), None, _REMEDY), 1):
        text = uncommented(line).strip("[], \t")
        try:
            row = [float(text)]
            if number <= _HEAD_LINES:
                written.append(text)
        except ValueError:
            if not is_filled(text.replace('"', "")):
                continue
            if not values and _HEADING.match(line):
                if _ENDS_IN_A_NUMBER.search(text):
                    logger.warning("In %s, line %d (%.50s) was skipped as a heading.", path, number, text)
                continue
            cells = parse_line(number, text, None)
            if len(row := [c for c in cells if not isinstance(c, str)]) < len(cells):
                raise ValueError(
                    f"it is not a list of costs, since {cells} is no number. {_REMEDY}"
                ) from None
        if len(row) != (width := width or len(row)):
            raise ValueError(f"line {number} has {len(row)} numbers, and those above it {width}. {_REMEDY}")
        values.extend(row)
    if doubt := doubt_thousands(written, None):
        logger.warning("In %s, %s", path, doubt)
    return np.array(values).reshape(-1, width or 1)

"""A matrix's nonzero entries. A code for thousands of ranks is nearly all zeros, and too large to scan."""

import mmap
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.intp]

_MAPPED_FROM = 2**20  # entries


class Entries:
    """Where a matrix is nonzero, row by row."""

    def __init__(self, matrix: NDArray) -> None:
        self.shape = matrix.shape
        self._places = np.flatnonzero(matrix)

    def __len__(self) -> int:
        return len(self._places)

    @property
    def are_few(self) -> bool:
        return 16 * len(self) <= self.shape[0] * self.shape[1]

    @cached_property
    def rows(self) -> Indices:
        return self._places // self.shape[1]

    @cached_property
    def columns(self) -> Indices:
        return self._places % self.shape[1]

    @cached_property
    def by_row(self) -> list[Indices]:
        """The columns in which each row has an entry."""
        return np.split(self.columns, np.searchsorted(self.rows, np.arange(1, self.shape[0])))

    @cached_property
    def by_column(self) -> list[Indices]:
        """The rows in which each column has an entry."""
        order = np.argsort(self.columns, kind="stable")
        return np.split(self.rows[order], np.searchsorted(self.columns[order], np.arange(1, self.shape[1])))

    def mask(self) -> NDArray[np.bool_]:
        """`matrix != 0`, without reading the matrix."""
        mask = np.zeros(self.shape, dtype=bool)
        mask.reshape(-1)[self._places] = True
        return mask

    def frozen_copy(self, matrix: NDArray) -> NDArray[np.float64]:
        """`matrix` in float64, over memory that cannot be made writable again."""
        if matrix.size < _MAPPED_FROM:
            # Adding 0.0 turns -0.0 into 0.0, so that equal codes have equal bytes.
            return np.ndarray(self.shape, np.float64, (matrix.astype(np.float64) + 0.0).tobytes())
        # Pages that hold only zeros are never written, and so take neither time nor memory.
        memory = mmap.mmap(-1, 8 * matrix.size, access=mmap.ACCESS_COPY)
        np.frombuffer(memory)[self._places] = matrix.flat[self._places]
        return np.frombuffer(memoryview(memory).toreadonly()).reshape(self.shape)

"""A matrix product in which a row's bits never depend on the other rows, as they do with BLAS.

Unlike `numerics.products`, it skips the zeros of a triangular factor and adds to its output. It also rounds
differently, so neither can replace the other without changing the last bits of results.
"""

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.numerics.compiled import kernel

_ROWS = 16  # taken together, so that a large matrix is read from memory once for all of them


class Matrix:
    """The right-hand factor of many products. Leading zeros in its rows are skipped."""

    def __init__(self, values: Floats) -> None:
        self.values = np.ascontiguousarray(values, dtype=np.float64)
        self._starts = np.argmax(self.values != 0.0, axis=1).astype(np.int64)

    def add_product(self, rows: Floats, out: Floats) -> Floats:
        """Add `rows @ matrix` to `out`, which must be C-contiguous, and return it."""
        if rows.shape != (len(out), len(self.values)) or out.shape[1] != self.values.shape[1]:
            raise ValueError(f"cannot add {rows.shape} @ {self.values.shape} to {out.shape}")
        _add_product(np.ascontiguousarray(rows, dtype=np.float64), self.values, self._starts, out)
        return out

    def product(self, rows: Floats) -> Floats:
        """`rows @ matrix`."""
        return self.add_product(rows, np.zeros((len(rows), self.values.shape[1])))


@kernel()
def _add_product(rows: Floats, matrix: Floats, starts: Ints, out: Floats) -> None:
    terms, width = matrix.shape
    whole = terms - terms % 4
    for first in range(0, len(rows), _ROWS):
        last = min(first + _ROWS, len(rows))
        for k in range(0, whole, 4):
            start = np.uint64(min(starts[k], starts[k + 1], starts[k + 2], starts[k + 3]))
            for row in range(first, last):
                a, b, c, d = rows[row, k], rows[row, k + 1], rows[row, k + 2], rows[row, k + 3]
                for j in range(start, np.uint64(width)):
                    pair = a * matrix[k, j] + b * matrix[k + 1, j]
                    out[row, j] += pair + (c * matrix[k + 2, j] + d * matrix[k + 3, j])
        for k in range(whole, terms):
            for row in range(first, last):
                a = rows[row, k]
                for j in range(np.uint64(starts[k]), np.uint64(width)):
                    out[row, j] += a * matrix[k, j]

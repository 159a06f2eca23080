"""Many rows times one large matrix, with a result for each row that does not depend on the other rows.

BLAS gives that only for one row at a time, and then reads the whole matrix from memory for each. Here four
rows share each read, and every sum still runs in the order of its terms.
"""

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import filled, fma, plain_window, register_bytes

# The shape of the block of results that stays in registers. Sixteen columns fit only with AVX-512.
_ROWS = 4
_COLUMNS = 16 if register_bytes() >= 64 else 8


class PackedMatrix:
    """A copy of a matrix, stored as panels of a few columns each."""

    def __init__(self, matrix: Floats) -> None:
        terms, self._width = matrix.shape
        self._panels = np.zeros((-(-self._width // _COLUMNS), terms, _COLUMNS))
        for panel, first in zip(self._panels, range(0, self._width, _COLUMNS), strict=True):
            panel[:, : self._width - first] = matrix[:, first : first + _COLUMNS]

    def times(self, rows: Floats) -> Floats:
        """Return `rows @ matrix`."""
        if rows.shape[1] != self._panels.shape[1]:
            raise ValueError(f"rows of {rows.shape[1]} numbers cannot multiply {self._panels.shape[1]} rows")
        products = np.empty((len(rows), len(self._panels) * _COLUMNS))
        _multiply(np.ascontiguousarray(rows, dtype=np.float64), self._panels, products)
        return np.ascontiguousarray(products[:, : self._width])


@kernel()
def _multiply(rows: Floats, panels: Floats, products: Floats) -> None:
    """Fill `products` from `rows`, (rows, terms), and `panels`, (panels, terms, _COLUMNS)."""
    entries, out = plain_window(panels, _COLUMNS), plain_window(products, _COLUMNS)
    count, terms = rows.shape
    width = products.shape[1]
    for panel in range(len(panels)):
        for i0 in range(0, count, _ROWS):
            # Past the last row, that row is computed again.
            i1, i2, i3 = min(i0 + 1, count - 1), min(i0 + 2, count - 1), min(i0 + 3, count - 1)
            row0, row1, row2, row3 = rows[i0], rows[i1], rows[i2], rows[i3]
            sum0 = sum1 = sum2 = sum3 = filled(entries, 0.0)
            for term in range(terms):
                entry = entries[(panel * terms + term) * _COLUMNS]
                sum0, sum1 = fma(entry, row0[term], sum0), fma(entry, row1[term], sum1)
                sum2, sum3 = fma(entry, row2[term], sum2), fma(entry, row3[term], sum3)
            column = panel * _COLUMNS
            out[i0 * width + column], out[i1 * width + column] = sum0, sum1
            out[i2 * width + column], out[i3 * width + column] = sum2, sum3

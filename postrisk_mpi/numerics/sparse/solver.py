"""Factorise and solve many matrices that share a graph. Sets are the last axis of every array."""

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import SuperLU, splu

from postrisk_mpi.arrays import Floats, Ints


class Factor:
    """The triangular factors of a batch of matrices."""

    def __init__(self, factors: list[SuperLU | None]) -> None:
        self._factors = factors

    @property
    def nbytes(self) -> int:
        return sum(12 * factor.nnz for factor in self._factors if factor is not None)

    def solve(self, rhs: Floats, transposed: bool = False) -> Floats:
        """Solve A x = rhs, or its transpose, for each set. Both are (size, sets)."""
        result = np.full(rhs.shape, np.nan)
        for index, factor in enumerate(self._factors):
            if factor is not None:
                result[:, index] = factor.solve(rhs[:, index].copy(), "T" if transposed else "N")
        return result


class Solver:
    """For matrices of `size` rows, with entries on the diagonal and between `first` and `second`."""

    def __init__(self, size: int, first: Ints, second: Ints) -> None:
        self.size, self.batch = size, 8
        cells = np.arange(size)
        self._places = np.concatenate([cells, first, second]), np.concatenate([cells, second, first])

    def factor(self, diagonal: Floats, upper: Floats, lower: Floats | None = None) -> Factor:
        """`upper` is A[first, second] and `lower` is A[second, first], or None if A is symmetric."""
        factors: list[SuperLU | None] = []
        for entries in np.concatenate([diagonal, upper, upper if lower is None else lower]).T:
            matrix = csc_matrix((entries, self._places), shape=(self.size, self.size))
            try:
                factors.append(splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}))
            except RuntimeError:
                factors.append(None)
        return Factor(factors)

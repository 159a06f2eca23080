"""Factorise and solve many matrices that share a graph. Sets are the last axis of every array.

The graph is ordered and analysed once. The matrices of a batch then go through the same operations, one in
each lane of the processor's vectors, so even the smallest steps use the whole vector. Where a batch of
factors would take too much memory, matrices go one at a time, and the vectors run along the rows of the large
dense blocks.

There is no pivoting: a matrix must be positive definite, or about diagonally dominant. A zero pivot, or a
negative one in a symmetric matrix, gives NaN or infinity in that set alone. A set's bits do not depend on the
other sets or on their number.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.numerics.simd import Vectors, aligned, allocate
from postrisk_mpi.numerics.sparse.factorise import WORK, factorise
from postrisk_mpi.numerics.sparse.ordering import Elimination, eliminate
from postrisk_mpi.numerics.sparse.plan import FactorPlan, make_plan
from postrisk_mpi.numerics.sparse.substitute import substitute
from postrisk_mpi.numerics.sparse.tiles import VECTORS, lanes

MOST_ENTRIES = 1 << 21  # in a factor; beyond this, matrices go one at a time
WIDEST_BATCHED, WIDEST_SINGLE = 24, 96  # columns in a supernode, so that the rows in use stay in the cache


class Solver:
    """For matrices of `size` rows, with entries on the diagonal and between `first` and `second`.

    It keeps its work space, so it serves one thread.
    """

    def __init__(self, size: int, first: Ints, second: Ints) -> None:
        self.size = size
        self.connections = len(first)
        self._first, self._second = np.array(first, np.int64), np.array(second, np.int64)
        if size < 1 or self._first.ndim != 1 or self._first.shape != self._second.shape:
            raise ValueError("expected at least one unknown, and two lists of the same length")
        ends = np.append(self._first, self._second)
        if (ends < 0).any() or (ends >= size).any() or (self._first == self._second).any():
            raise ValueError(f"each connection must join two different unknowns out of {size}")
        self._spare: list[Vectors] = []  # of factors no longer in use: fresh memory costs more than a factor

    @cached_property
    def entries(self) -> int:
        """Those of one triangle of a factor, with its diagonal."""
        return self.size + int(self._tree.counts.sum())

    @cached_property
    def batch(self) -> int:
        """The most sets that `factor` takes. Fewer take just as long."""
        return lanes() if self.entries <= MOST_ENTRIES else 1

    def factor(self, diagonal: Floats, upper: Floats, lower: Floats | None = None) -> "Factor":
        """Return the factors of some matrices A. `diagonal` is (size, sets), the others (connections, sets).

        `upper` is A[first, second] and `lower` is A[second, first], or None if A is positive definite.
        """
        sets = diagonal.shape[-1]
        if not 1 <= sets <= self.batch:
            raise ValueError(f"expected 1 to {self.batch} sets, not {sets}")
        diagonal = self._widened(diagonal, (self.size, sets), 1.0)
        upper = self._widened(upper, (len(self._first), sets), 0.0)
        left = right = self._storage()
        if lower is None:
            lower = upper
        else:
            lower = self._widened(lower, (len(self._first), sets), 0.0)
            right = self._storage()
        factorise(self._plan, diagonal, upper, lower, left, right, self._work)
        return Factor(self, sets, left, right)

    @cached_property
    def _graph(self) -> csr_matrix:
        ends = np.append(self._first, self._second), np.append(self._second, self._first)
        return csr_matrix((np.ones(len(ends[0])), ends), shape=(self.size, self.size))

    @cached_property
    def _tree(self) -> Elimination:
        return eliminate(self._graph)

    @cached_property
    def _plan(self) -> FactorPlan:
        widest = WIDEST_BATCHED if self.batch > 1 else WIDEST_SINGLE
        return make_plan(self._graph, self._first, self._second, self._tree, widest)

    @cached_property
    def _work(self) -> Vectors:
        return allocate(WORK * lanes() // self.batch, self.batch)

    def _storage(self) -> Vectors:
        """Return room for one side of a factor, and for a tile that starts at its last entry."""
        if self._spare:
            return self._spare.pop()
        return allocate(int(self._plan.origins[-1]) + VECTORS * lanes(), self.batch)

    def _widened(self, values: Floats, shape: tuple[int, int], filling: float) -> Floats:
        """Return the values with all lanes, in the layout that the kernels assume: they check nothing."""
        _require_shape(values, shape)
        if shape[1] == self.batch and values.flags.carray and values.dtype == np.float64:
            return values
        result = np.full((shape[0], self.batch), filling)
        result[:, : shape[1]] = values
        return result


class Factor:
    """The triangular factors of a batch of matrices. Their memory returns to the solver with this object."""

    def __init__(self, solver: Solver, sets: int, left: Vectors, right: Vectors) -> None:
        self._solver = solver
        self._sets = sets
        self._left = left
        self._right = right
        self._sides = [left] if left is right else [right, left]

    def __del__(self) -> None:
        self._solver._spare += self._sides

    @property
    def nbytes(self) -> int:
        return sum(side.nbytes for side in self._sides)

    def solve(self, rhs: Floats, transposed: bool = False) -> Floats:
        """Solve A x = rhs, or its transpose, for each set. Both are (size, sets)."""
        size = self._solver.size
        batch = self._solver.batch
        plan = self._solver._plan
        _require_shape(rhs, (size, self._sets))
        values = aligned(np.empty, (size, batch))
        values[:, : self._sets] = rhs
        values[:, self._sets :] = 0.0
        left, right = (self._right, self._left) if transposed else (self._left, self._right)
        substitute(plan.nodes, plan.origins, plan.rows, left, right, values)
        return np.ascontiguousarray(values[:, : self._sets])


def _require_shape(values: Floats, shape: tuple[int, int]) -> None:
    if values.shape != shape:
        raise ValueError(f"expected an array of shape {shape}, not {values.shape}")

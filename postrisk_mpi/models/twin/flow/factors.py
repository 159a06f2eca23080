"""A factorised Jacobian, which later iterations and time steps use for as long as it serves.

Each lane decides for itself when to take a new Jacobian. The other lanes are then factorised again with their
old matrices, which gives the same bits as before. Where the solver takes fewer sets than there are lanes, the
lanes go in groups, and those that only repeat the last set are left out.
"""

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.twin.flow.balance import Balance
from postrisk_mpi.models.twin.flow.equations import TimeStep
from postrisk_mpi.models.twin.lanes import LANES, any_lane, vectors, zeros
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, magnitude
from postrisk_mpi.numerics.sparse.solver import Factor, Solver

_SIMILAR = 1.25  # a factor serves time steps that are up to this many times longer or shorter


class Factors:
    """The matrices of the lanes, and the time step in which all of them were last renewed."""

    def __init__(self, solver: Solver, nodes: int, edges: int, symmetric: bool) -> None:
        self._solver = solver
        sizes = (nodes, edges) if symmetric else (nodes, edges, edges)
        self._matrix = [zeros(size) for size in sizes]  # the diagonal, upper, and perhaps lower
        self._groups = [slice(first, first + solver.batch) for first in range(0, LANES, solver.batch)]
        self.clear(LANES)

    def clear(self, sets: int) -> None:
        """Forget all factors, for a new batch of this many sets."""
        self._factors: dict[int, Factor] = {}  # by group
        self.step: TimeStep | None = None
        self._sets = sets

    def serve(self, step: TimeStep) -> bool:
        """Return whether the factors are likely to be close to the Jacobian of this step."""
        old = self.step
        if old is None or old.stress.fixed is not step.stress.fixed or not (old.length and step.length):
            return False
        return 1 / _SIMILAR < step.length / old.length < _SIMILAR

    def differ(self, balance: Balance) -> Bools:
        """Return the lanes whose Jacobian has another diagonal, by more than rounding."""
        return largest_ratio(balance.diagonal, self._matrix[0], self._matrix[0]) > 1e-11

    def renew(self, balance: Balance, lanes: Bools) -> None:
        """Take the Jacobian of `balance` in these lanes, and factorise."""
        if not any_lane(lanes):
            return
        chosen = lanes.astype(float)
        for old, new in zip(self._matrix, (balance.diagonal, balance.upper, balance.lower), strict=False):
            _copy(chosen, new, old)
        for at, group in enumerate(self._groups):
            if group.start < self._sets and any_lane(lanes[group]):
                self._factors.pop(at, None)  # its memory is used again
                self._factors[at] = self._solver.factor(*(part[:, group] for part in self._matrix))

    def solve(self, rhs: Floats, transposed: bool = False) -> Floats:
        """Return x with A x = rhs, or with its transpose. Both are (nodes, lanes)."""
        if len(self._groups) == 1:
            return self._factors[0].solve(rhs, transposed)
        solution = np.empty_like(rhs)
        for at, factor in self._factors.items():
            solution[:, self._groups[at]] = factor.solve(rhs[:, self._groups[at]], transposed)
        solution[:, self._sets :] = solution[:, self._sets - 1, None]
        return solution

    def solve_scaled(self, balance: Balance, rhs: Floats, transposed: bool = False) -> Floats:
        """Solve with the old matrix, whose columns are scaled to the diagonal of the Jacobian in `balance`.

        As a water table falls, all slopes by a cell's head shrink in about the same ratio.
        """
        ratios = self._matrix[0] / balance.diagonal
        return self.solve(rhs * ratios, True) if transposed else self.solve(rhs) * ratios

    def take(self, other: "Factors") -> None:
        """Become a copy of the other, which later renewals here leave as it is."""
        for part, original in zip(self._matrix, other._matrix, strict=True):
            part[:] = original
        self._factors = dict(other._factors)
        self.step = other.step
        self._sets = other._sets


@kernel()
def _copy(chosen: Floats, source: Floats, target: Floats) -> None:
    """Copy the lanes in which `chosen` is 1. That is several times as fast as NumPy's masked copy."""
    lanes = vectors(chosen)[0]
    for at in range(len(target)):
        vectors(target)[at] = if_above(lanes, 0.0, vectors(source)[at], vectors(target)[at])


@kernel()
def _largest_ratio(values: Floats, less: Floats, share: float, over: Floats, result: Floats) -> None:
    largest = filled(vectors(values), 0.0)
    for at in range(len(values)):
        difference = vectors(values)[at] - share * vectors(less)[at]
        largest = larger(magnitude(difference / vectors(over)[at]), largest)
    vectors(result)[0] = largest


def largest_ratio(values: Floats, less: Floats | None, over: Floats) -> Floats:
    """Return for each lane the largest size of (values - less) / over."""
    result = np.empty(values.shape[1])
    _largest_ratio(values, values if less is None else less, float(less is not None), over, result)
    return result


@kernel()
def transposed_residual(edges: Ints, nodes: int, *arrays: Floats) -> None:
    """Set the remainder to rhs - J^T x, where J is given as in a `Balance`."""
    diagonal, upper, lower, rhs, x, remainder = vectors(arrays)
    for node in range(nodes):
        remainder[node] = rhs[node] - diagonal[node] * x[node]
    for edge in range(edges.shape[1]):
        first = edges[0, edge]
        second = edges[1, edge]
        remainder[second] -= upper[edge] * x[first]
        remainder[first] -= lower[edge] * x[second]

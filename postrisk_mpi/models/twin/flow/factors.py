"""A factorised Jacobian, which later iterations and time steps use for as long as it serves.

Each lane decides for itself when to take a new Jacobian. The other lanes are then factorised again with their
old matrices, which gives the same bits as before. Where the solver takes fewer sets than there are lanes, the
lanes go in groups, and those that only repeat the last set are left out.
"""

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.twin.flow.balance import Balance
from postrisk_mpi.models.twin.flow.equations import Step
from postrisk_mpi.models.twin.lanes import LANES, vectors, zeros
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, magnitude
from postrisk_mpi.numerics.sparse.solver import Factor, Solver

_SIMILAR = 1.25  # a factor serves time steps that are up to this many times longer or shorter


class Factors:
    """The matrices of the lanes, and the time step in which all of them were last renewed."""

    def __init__(self, solver: Solver, nodes: int, edges: int, symmetric: bool) -> None:
        self._solver, self._matrix = solver, [zeros(size) for size in (nodes, edges, edges)[: 3 - symmetric]]
        self._groups = [slice(first, first + solver.batch) for first in range(0, LANES, solver.batch)]
        self._factors: dict[int, Factor] = {}
        self.step: Step | None = None
        self._sets, self._scaled = LANES, zeros(nodes)

    def clear(self, sets: int) -> None:
        self._factors, self.step, self._sets = {}, None, sets

    def serve(self, step: Step) -> bool:
        old = self.step
        if old is None or old.stress.fixed is not step.stress.fixed or not (old.length and step.length):
            return False
        return 1 / _SIMILAR < step.length / old.length < _SIMILAR

    def differ(self, balance: Balance) -> Bools:
        """The lanes whose Jacobian has another diagonal, by more than rounding."""
        return largest_ratio(balance.diagonal, self._matrix[0], self._matrix[0]) > 1e-11

    def renew(self, balance: Balance, lanes: Bools) -> None:
        if lanes.any():
            chosen = lanes.astype(float)
            for own, new in zip(self._matrix, balance[3:], strict=False):
                _copy(chosen, new, own)
            for at, group in enumerate(self._groups):
                if group.start < self._sets and lanes[group].any():
                    self._factors.pop(at, None)  # its memory is used again
                    self._factors[at] = self._solver.factor(*(own[:, group] for own in self._matrix))

    def solve(self, rhs: Floats, transposed: bool = False) -> Floats:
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
        if transposed:
            _scale(self._matrix[0], balance.diagonal, rhs, self._scaled)
            return self.solve(self._scaled, True)
        _scale(self._matrix[0], balance.diagonal, solution := self.solve(rhs), solution)
        return solution

    def take(self, other: "Factors") -> None:
        for own, theirs in zip(self._matrix, other._matrix, strict=True):
            own[:] = theirs
        self._factors, self.step, self._sets = dict(other._factors), other.step, other._sets


@kernel()
def _copy(chosen: Floats, source: Floats, target: Floats) -> None:
    lanes, new, old = vectors(chosen)[0], vectors(source), vectors(target)
    for at in range(len(target)):
        old[at] = if_above(lanes, 0.0, new[at], old[at])


@kernel()
def _scale(old: Floats, new: Floats, source: Floats, target: Floats) -> None:
    before, now, values, result = vectors(old), vectors(new), vectors(source), vectors(target)
    for at in range(len(target)):
        result[at] = values[at] * (before[at] / now[at])


@kernel()
def _largest_ratio(values: Floats, less: Floats, share: float, over: Floats, result: Floats) -> None:
    first, second, third = vectors(values), vectors(less), vectors(over)
    largest = filled(first, 0.0)
    for at in range(len(values)):
        largest = larger(magnitude((first[at] - share * second[at]) / third[at]), largest)
    vectors(result)[0] = largest


def largest_ratio(values: Floats, less: Floats | None, over: Floats) -> Floats:
    """In each lane, the largest size of (values - less) / over."""
    result = np.empty(values.shape[1])
    _largest_ratio(values, values if less is None else less, float(less is not None), over, result)
    return result


@kernel()
def transposed_residual(edges: Ints, rhs: Floats, solution: Floats, result: Floats, *matrix: Floats) -> None:
    """rhs less the transposed matrix times the solution."""
    diagonal, upper, lower = vectors(matrix[0]), vectors(matrix[1]), vectors(matrix[2])
    wanted, x, left = vectors(rhs), vectors(solution), vectors(result)
    for node in range(len(result)):
        left[node] = wanted[node] - diagonal[node] * x[node]
    for edge in range(edges.shape[1]):
        first, second = edges[0, edge], edges[1, edge]
        left[second] -= upper[edge] * x[first]
        left[first] -= lower[edge] * x[second]

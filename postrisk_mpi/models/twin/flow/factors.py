"""A factorised Jacobian, which later iterations and time steps use for as long as it serves.

Each lane decides for itself when to take a new Jacobian. The other lanes are then factorised again with their
old matrices, which gives the same bits as before. Where the solver takes fewer sets than there are lanes, the
lanes go in groups, and those that only repeat the last set are left out.
"""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.models.twin.flow.equations import TimeStep
from postrisk_mpi.models.twin.lanes import ALL_LANES, LANES, any_lane, vectors, zeros
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, magnitude
from postrisk_mpi.numerics.sparse.solver import Factor, Solver

_SIMILAR = 1.25  # a factor serves time steps that are up to this many times longer or shorter


def serves(old: TimeStep | None, step: TimeStep) -> bool:
    """Return whether the factors of an old step are likely to be close to the Jacobian of this one."""
    if old is None or old.stress.fixed is not step.stress.fixed or not (old.length and step.length):
        return False
    return 1 / _SIMILAR < step.length / old.length < _SIMILAR


class Factors:
    """The matrices of the lanes, and the time step in which all of them were last renewed."""

    def __init__(self, solver: Solver, symmetric: bool) -> None:
        self._solver = solver
        sizes = [solver.size] + [solver.connections] * (1 if symmetric else 2)
        self._matrix = [zeros(size) for size in sizes]  # the diagonal, upper, and perhaps lower
        self._groups = [slice(first, first + solver.batch) for first in range(0, LANES, solver.batch)]
        self.nbytes = 8 * LANES * (sum(sizes) + solver.entries * (len(sizes) - 1))
        self.clear(LANES)

    def clear(self, sets: int) -> None:
        """Forget all factors, for a new batch of this many sets."""
        self._factors: dict[int, Factor] = {}  # by group
        self.step: TimeStep | None = None
        self._sets = sets

    def differ(self, diagonal: Floats) -> Bools:
        """Return the lanes whose matrix has another diagonal, or none."""
        if not self._factors:
            return ALL_LANES
        return largest_ratio(diagonal, self._matrix[0], self._matrix[0]) > 0.0

    def renew(self, jacobian: Sequence[Floats], lanes: Bools) -> None:
        """Take the diagonal, upper and lower entries in these lanes, and factorise."""
        chosen = lanes.astype(float)
        for old, new in zip(self._matrix, jacobian, strict=False):
            _copy(chosen, new, old)
        for at, group in enumerate(self._groups):
            if group.start < self._sets and any_lane(lanes[group]):
                self._factors.pop(at, None)  # its memory is used again
                self._factors[at] = self._solver.factor(*(part[:, group] for part in self._matrix))

    def solve(self, rhs: Floats, transposed: bool, diagonal: Floats | None = None) -> Floats:
        """Return x with A x = rhs, or with its transpose. Both are (nodes, lanes).

        The columns of A are scaled to a `diagonal`, if one is given. As a water table falls, all slopes by a
        cell's head shrink in about the same ratio.
        """
        if diagonal is not None:
            ratios = self._matrix[0] / diagonal
            return self.solve(rhs * ratios, True) if transposed else self.solve(rhs, False) * ratios
        if len(self._groups) == 1:
            return self._factors[0].solve(rhs, transposed)
        solution = np.empty_like(rhs)
        for at, factor in self._factors.items():
            solution[:, self._groups[at]] = factor.solve(rhs[:, self._groups[at]], transposed)
        solution[:, self._sets :] = solution[:, self._sets - 1, None]
        return solution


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

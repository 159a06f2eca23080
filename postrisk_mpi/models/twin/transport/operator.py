"""The matrix of advection and dispersion between cells, and its adjoint.

The concentration c of a cell changes by what enters it: water that leaves, or goes into storage, takes the
cell's own concentration along. In this form the matrix is diagonally dominant even if the flows do not
balance, as flows that are averaged over time do not. With the flow q from cell i to cell j, row i gets
(g - q / 2) (c_i - c_j) and row j gets (g + q / 2) (c_j - c_i), where

    g = sqrt(q^2 / 4 + m^2) + D       if the model itself weights upstream,
    g = sqrt(q^2 / 4 + m^2 + D^2)     if it has a scheme with less numerical dispersion.

The second form counts the numerical dispersion towards the real one. In both g >= |q| / 2, so no
concentration is negative. The small mixing m rounds off the switch of the upstream cell, and lets a trace of
solute reach every cell, so that a plume that misses a receptor still has a slope there. The conductance of
dispersion has no cross terms:

    D = (area / distance) (across |v| + along v_n^2 / |v|) + diffusion,

with the specific discharge v_n = q / area across the face. Along the face, v is the mean of the two cells'
vectors, each of which is the sum over its faces of q x (distance to the face) x normal, over its volume.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.lanes import LANES, vectors, zeros
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import pointer, root
from postrisk_mpi.numerics.sparse.solver import Solver

_VERTICAL_MIXING = 1e-4  # the flow through a clay can be very small and still matter
_STILL = 1e-60  # added to |v|^2
# The columns of `Mesh.constants`: 1 / area^2, area / distance, m^2 / |v|^2, the normal, and the two reaches.
_PER_AREA_SQUARED, _SHAPE, _MIXING, _NORMAL, _FIRST_REACH, _SECOND_REACH = 0, 1, 2, 3, 6, 7


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells and their connections. Flows are positive from `first` to `second`."""

    size: int
    first: Ints
    second: Ints
    areas: Floats  # of the faces, above zero
    distances: Floats  # between the cells' centres
    normals: Floats  # (3, connections): x, y and z
    reaches: Floats  # (2, connections): from each cell's centre to the face, over the cell's volume
    upstream: bool  # whether the model has the numerical dispersion of upstream weighting
    mixing: float  # m across a side face, as a share of the flow through a cell

    @cached_property
    def solver(self) -> Solver:
        return Solver(self.size, self.first, self.second)

    @cached_property
    def constants(self) -> Floats:
        """What the kernels need of each connection, as (connections, 8)."""
        smallest = np.full(self.size, np.inf)
        for cells in (self.first, self.second):
            np.minimum.at(smallest, cells, self.areas)
        mixing = np.minimum(smallest[self.first], smallest[self.second])
        mixing *= np.where(self.normals[2] != 0, _VERTICAL_MIXING, self.mixing)
        columns = [self.areas**-2.0, self.areas / self.distances, mixing**2, *self.normals, *self.reaches]
        return np.column_stack(columns)


class Coefficients(NamedTuple):
    """What the matrix depends on, or the gradient by that. The last axis has the LANES sets of a batch."""

    flows: Floats  # (connections, sets), like the next three
    along: Floats  # the longitudinal dispersivity less the transverse one; not negative
    across: Floats  # the transverse dispersivity
    diffusion: Floats  # porosity x diffusion coefficient x area / distance
    diagonal: Floats  # (cells, sets): all that a cell loses in proportion to its own concentration


class Operator:
    """The factorised matrices of a batch. The lanes go in groups of as many as the solver takes."""

    def __init__(self, mesh: Mesh, given: Coefficients) -> None:
        self._mesh = mesh
        by_connection = [_checked(values, len(mesh.first)) for values in given[:4]]
        velocities = zeros(3 * mesh.size)
        geometry = (mesh.first, mesh.second, mesh.constants, float(mesh.upstream))
        self._arguments = (*geometry, *by_connection, velocities)
        diagonal = _checked(given.diagonal, mesh.size).copy()
        upper, lower = zeros(2, len(mesh.first))
        _assemble(*self._arguments, diagonal, upper, lower)
        groups = [slice(lane, lane + mesh.solver.batch) for lane in range(0, LANES, mesh.solver.batch)]
        self._factors = [
            (lanes, mesh.solver.factor(diagonal[:, lanes], upper[:, lanes], lower[:, lanes]))
            for lanes in groups
        ]

    def solve(self, rhs: Floats, transposed: bool = False) -> Floats:
        solutions = [factor.solve(rhs[:, lanes], transposed) for lanes, factor in self._factors]
        return solutions[0] if len(solutions) == 1 else np.hstack(solutions)

    def pull_back(self, pairs: list[tuple[Floats, Floats]]) -> Coefficients:
        """Return the gradient, given pairs of a solution and the transposed solution for its weights."""
        mesh = self._mesh
        flows, along, across, diffusion = zeros(4, len(mesh.first))
        by = Coefficients(flows, along, across, diffusion, zeros(mesh.size))
        for pair in pairs:
            solution, adjoint = (_checked(values, mesh.size) for values in pair)
            _gather(mesh.first, mesh.second, solution, adjoint, by.diagonal, by.flows, by.along)
        _assemble_adjoint(*self._arguments, zeros(3 * mesh.size), *by[:4])
        return by


def _checked(values: Floats, rows: int) -> Floats:
    """Return the array with the layout that the kernels assume, since they follow bare addresses."""
    if values.shape != (rows, LANES):
        raise ValueError(f"expected an array of shape {(rows, LANES)}, not {values.shape}")
    return values if values.flags.carray and values.dtype == float else np.array(values, float, order="C")


@inlined
def _tangential(velocities: Any, i: int, j: int, constant: Any) -> tuple[Any, Any, Any]:
    """Return the mean of two cells' vectors, less its part along the normal of their face."""
    nx, ny, nz = constant[_NORMAL], constant[_NORMAL + 1], constant[_NORMAL + 2]
    x = 0.5 * (velocities[3 * i] + velocities[3 * j])
    y = 0.5 * (velocities[3 * i + 1] + velocities[3 * j + 1])
    z = 0.5 * (velocities[3 * i + 2] + velocities[3 * j + 2])
    normal = nx * x + ny * y + nz * z
    return x - nx * normal, y - ny * normal, z - nz * normal


@kernel()
def _assemble(first: Ints, second: Ints, constants: Floats, upstream: float, *arrays: Floats) -> None:
    """Fill the matrix. `velocities`, (3 x cells, lanes), first gets each cell's specific discharge."""
    flows, along, across, diffusion, velocities, diagonal, upper, lower = vectors(arrays)
    for at in range(len(first)):
        for axis in range(3):
            if constants[at, _NORMAL + axis] != 0.0:
                part = constants[at, _NORMAL + axis] * flows[at]
                velocities[3 * first[at] + axis] += constants[at, _FIRST_REACH] * part
                velocities[3 * second[at] + axis] += constants[at, _SECOND_REACH] * part
    for at in range(len(first)):
        i, j = first[at], second[at]
        q = flows[at]
        constant = pointer(constants) + 8 * at
        inverse, shape, mixing = constant[_PER_AREA_SQUARED], constant[_SHAPE], constant[_MIXING]
        x, y, z = _tangential(velocities, i, j, constant)
        square = q * q * inverse + x * x + y * y + z * z + _STILL
        d = shape * (across[at] * square + along[at] * q * q * inverse) / root(square) + diffusion[at]
        g = root(0.25 * q * q + mixing * square + (1.0 - upstream) * d * d) + upstream * d
        upper[at], lower[at] = 0.5 * q - g, -0.5 * q - g
        diagonal[i] += g - 0.5 * q
        diagonal[j] += g + 0.5 * q


@kernel()
def _gather(first: Ints, second: Ints, *arrays: Floats) -> None:
    """Add to the gradients by the diagonal, by g - q / 2 and by g + q / 2."""
    solution, adjoint, by_diagonal, by_first, by_second = vectors(arrays)
    for i in range(len(arrays[0])):
        by_diagonal[i] -= adjoint[i] * solution[i]
    for at in range(len(first)):
        difference = solution[first[at]] - solution[second[at]]
        by_first[at] -= adjoint[first[at]] * difference
        by_second[at] += adjoint[second[at]] * difference


@kernel()
def _assemble_adjoint(first: Ints, second: Ints, constants: Floats, upstream: float, *arrays: Floats) -> None:
    """Pull `_assemble` back. `by_flows` and `by_along` come with the gradients by g - q / 2 and g + q / 2."""
    flows, along, across, diffusion, velocities = vectors(arrays[:5])
    by_velocities, by_flows, by_along, by_across, by_diffusion = vectors(arrays[5:])
    for at in range(len(first)):
        i, j = first[at], second[at]
        q = flows[at]
        constant = pointer(constants) + 8 * at
        inverse, shape, mixing = constant[_PER_AREA_SQUARED], constant[_SHAPE], constant[_MIXING]
        x, y, z = _tangential(velocities, i, j, constant)
        square = q * q * inverse + x * x + y * y + z * z + _STILL
        slowness = 1.0 / root(square)
        normal = q * q * inverse
        d = shape * (across[at] * square + along[at] * normal) * slowness + diffusion[at]
        by_g = by_flows[at] + by_along[at]
        by_q = 0.5 * (by_along[at] - by_flows[at])
        by_root = by_g / root(0.25 * q * q + mixing * square + (1.0 - upstream) * d * d)
        by_d = by_root * (1.0 - upstream) * d + by_g * upstream
        scaled = by_d * shape * slowness
        by_diffusion[at] = by_d
        by_across[at] = scaled * square
        by_along[at] = scaled * normal
        spread = across[at] - along[at] * normal * slowness * slowness
        by_square = 0.5 * (by_root * mixing + scaled * spread)
        by_flows[at] = by_q + q * (0.25 * by_root + 2.0 * inverse * (scaled * along[at] + by_square))
        for cell in (i, j):
            by_velocities[3 * cell] += by_square * x
            by_velocities[3 * cell + 1] += by_square * y
            by_velocities[3 * cell + 2] += by_square * z
    for at in range(len(first)):
        for axis in range(3):
            if constants[at, _NORMAL + axis] != 0.0:
                by_part = constants[at, _FIRST_REACH] * by_velocities[3 * first[at] + axis]
                by_part += constants[at, _SECOND_REACH] * by_velocities[3 * second[at] + axis]
                by_flows[at] += constants[at, _NORMAL + axis] * by_part

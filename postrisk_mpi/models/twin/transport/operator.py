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
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.lanes import LANES, vectors, zeros
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import root
from postrisk_mpi.numerics.sparse.solver import Solver

_VERTICAL_MIXING = 1e-4  # the flow through a clay can be very small and still matter
_STILL = 1e-60  # added to |v|^2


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
        """For each connection: 1 / area^2, area / distance, m^2 / |v|^2, the normal and the two reaches."""
        smallest = np.full(self.size, np.inf)
        for cells in (self.first, self.second):
            np.minimum.at(smallest, cells, self.areas)
        mixing = np.minimum(smallest[self.first], smallest[self.second])
        mixing *= np.where(self.normals[2] != 0, _VERTICAL_MIXING, self.mixing)
        return np.column_stack(
            [self.areas**-2.0, self.areas / self.distances, mixing**2, *self.normals, *self.reaches]
        )


@dataclass(frozen=True, eq=False)
class Coefficients:
    """What the matrix depends on, or the gradient by that. The last axis has the LANES sets of a batch."""

    flows: Floats  # (connections, sets), like the next three
    along: Floats  # the longitudinal dispersivity less the transverse one; not negative
    across: Floats  # the transverse dispersivity
    diffusion: Floats  # porosity x diffusion coefficient x area / distance
    diagonal: Floats  # (cells, sets): all that a cell loses in proportion to its own concentration


class Operator:
    """The factorised matrices of a batch."""

    def __init__(self, mesh: Mesh, given: Coefficients) -> None:
        self._mesh, self._velocities = mesh, zeros(3 * mesh.size)
        by_connection = given.flows, given.along, given.across, given.diffusion
        self._arguments = (
            *(mesh.first, mesh.second, mesh.constants, float(mesh.upstream)),
            *(_checked(one, len(mesh.first)) for one in by_connection),
            self._velocities,
        )
        diagonal, (upper, lower) = _checked(given.diagonal, mesh.size).copy(), zeros(2, len(mesh.first))
        _assemble(*self._arguments, diagonal, upper, lower)
        self._parts = [slice(lane, lane + mesh.solver.batch) for lane in range(0, LANES, mesh.solver.batch)]
        self._factors = [
            mesh.solver.factor(diagonal[:, at], upper[:, at], lower[:, at]) for at in self._parts
        ]

    def solve(self, rhs: Floats, transposed: bool = False) -> Floats:
        found = [
            one.solve(rhs[:, at], transposed) for one, at in zip(self._factors, self._parts, strict=True)
        ]
        return found[0] if len(found) == 1 else np.hstack(found)

    def pull_back(self, pairs: list[tuple[Floats, Floats]]) -> Coefficients:
        """Each pair is a solution, and the solution of the transposed system for the weights on it."""
        mesh = self._mesh
        by_diagonal, by_velocities, by = zeros(mesh.size), zeros(3 * mesh.size), zeros(4, len(mesh.first))
        for pair in pairs:
            solution, adjoint = (_checked(one, mesh.size) for one in pair)
            _gather(mesh.first, mesh.second, solution, adjoint, by_diagonal, by[0], by[1])
        _assemble_adjoint(*self._arguments, by_velocities, *by)
        return Coefficients(by[0], by[1], by[2], by[3], by_diagonal)


def _checked(values: Floats, rows: int) -> Floats:
    """The kernels follow bare addresses."""
    if values.shape != (rows, LANES):
        raise ValueError(f"expected an array of shape {(rows, LANES)}, not {values.shape}")
    return values if values.flags.carray and values.dtype == float else np.array(values, float, order="C")


@inlined
def _tangential(velocities: Any, i: int, j: int, nx: float, ny: float, nz: float) -> tuple[Any, Any, Any]:
    """The mean of two cells' vectors, less its part along a normal."""
    x = 0.5 * (velocities[3 * i] + velocities[3 * j])
    y = 0.5 * (velocities[3 * i + 1] + velocities[3 * j + 1])
    z = 0.5 * (velocities[3 * i + 2] + velocities[3 * j + 2])
    normal = nx * x + ny * y + nz * z
    return x - nx * normal, y - ny * normal, z - nz * normal


@kernel()
def _assemble(first: Ints, second: Ints, constants: Floats, upstream: float, *arrays: Floats) -> None:
    """`velocities` gets the three components of each cell's specific discharge."""
    flows, along, across = vectors(arrays[0]), vectors(arrays[1]), vectors(arrays[2])
    diffusion, velocities, diagonal = vectors(arrays[3]), vectors(arrays[4]), vectors(arrays[5])
    upper, lower = vectors(arrays[6]), vectors(arrays[7])
    for at in range(len(first)):
        for axis in range(3):
            if constants[at, 3 + axis] != 0.0:
                part = constants[at, 3 + axis] * flows[at]
                velocities[3 * first[at] + axis] += constants[at, 6] * part
                velocities[3 * second[at] + axis] += constants[at, 7] * part
    for at in range(len(first)):
        i, j, q = first[at], second[at], flows[at]
        inverse, shape, mixing = constants[at, 0], constants[at, 1], constants[at, 2]
        x, y, z = _tangential(velocities, i, j, constants[at, 3], constants[at, 4], constants[at, 5])
        square = q * q * inverse + x * x + y * y + z * z + _STILL
        d = shape * (across[at] * square + along[at] * q * q * inverse) / root(square) + diffusion[at]
        g = root(0.25 * q * q + mixing * square + (1.0 - upstream) * d * d) + upstream * d
        upper[at], lower[at] = 0.5 * q - g, -0.5 * q - g
        diagonal[i] += g - 0.5 * q
        diagonal[j] += g + 0.5 * q


@kernel()
def _gather(first: Ints, second: Ints, *arrays: Floats) -> None:
    """Add to the gradients by the diagonal, by g - q / 2 and by g + q / 2."""
    solution, adjoint, by_diagonal = vectors(arrays[0]), vectors(arrays[1]), vectors(arrays[2])
    by_first, by_second = vectors(arrays[3]), vectors(arrays[4])
    for i in range(len(arrays[0])):
        by_diagonal[i] -= adjoint[i] * solution[i]
    for at in range(len(first)):
        difference = solution[first[at]] - solution[second[at]]
        by_first[at] -= adjoint[first[at]] * difference
        by_second[at] += adjoint[second[at]] * difference


@kernel()
def _assemble_adjoint(first: Ints, second: Ints, constants: Floats, upstream: float, *arrays: Floats) -> None:
    """`by_flows` and `by_along` come with the gradients by g - q / 2 and by g + q / 2."""
    flows, along, across = vectors(arrays[0]), vectors(arrays[1]), vectors(arrays[2])
    diffusion, velocities, by_velocities = vectors(arrays[3]), vectors(arrays[4]), vectors(arrays[5])
    by_flows, by_along = vectors(arrays[6]), vectors(arrays[7])
    by_across, by_diffusion = vectors(arrays[8]), vectors(arrays[9])
    for at in range(len(first)):
        i, j, q = first[at], second[at], flows[at]
        inverse, shape, mixing = constants[at, 0], constants[at, 1], constants[at, 2]
        x, y, z = _tangential(velocities, i, j, constants[at, 3], constants[at, 4], constants[at, 5])
        square = q * q * inverse + x * x + y * y + z * z + _STILL
        slowness, normal = 1.0 / root(square), q * q * inverse
        d = shape * (across[at] * square + along[at] * normal) * slowness + diffusion[at]
        by_g, by_q = by_flows[at] + by_along[at], 0.5 * (by_along[at] - by_flows[at])
        by_root = by_g / root(0.25 * q * q + mixing * square + (1.0 - upstream) * d * d)
        by_d = by_root * (1.0 - upstream) * d + by_g * upstream
        scaled = by_d * shape * slowness
        by_diffusion[at], by_across[at], by_along[at] = by_d, scaled * square, scaled * normal
        spread = across[at] - along[at] * normal * slowness * slowness
        by_square = 0.5 * (by_root * mixing + scaled * spread)
        by_flows[at] = by_q + q * (0.25 * by_root + 2.0 * inverse * (scaled * along[at] + by_square))
        for cell in (i, j):
            by_velocities[3 * cell] += by_square * x
            by_velocities[3 * cell + 1] += by_square * y
            by_velocities[3 * cell + 2] += by_square * z
    for at in range(len(first)):
        for axis in range(3):
            if constants[at, 3 + axis] != 0.0:
                by_part = constants[at, 6] * by_velocities[3 * first[at] + axis]
                by_part += constants[at, 7] * by_velocities[3 * second[at] + axis]
                by_flows[at] += constants[at, 3 + axis] * by_part

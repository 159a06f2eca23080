"""Both experiments on one factorisation, and the gradient of any function of their heads and flows.

Each cell holds two heads: that of the pumping test, and that between held heads of 1 and 0 with the wells
off. The flow across a face of conductance c is q = c (h_a - h_b). Let a function change by w for each unit of
q, and by r for each unit of a cell's head. Its adjoint heads l are those that the sources r, c w in a and -c
w in b would cause with the held heads at zero. It then changes by (h_a - h_b)(w - l_a + l_b) for each unit of
c.
"""

from functools import cached_property
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.aquifer2d.native import sweeps
from postrisk_mpi.models.aquifer2d.native.flow import Flow
from postrisk_mpi.models.aquifer2d.native.plan import FrontPlan, Indices
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import Vectors, filled, fma, gather, part, pointer, scatter


class AdjointFlow(Flow):
    """`solve` takes one group of fields. The other methods then refer to that group."""

    @cached_property
    def batch(self) -> int:
        return self._widths(self._full)[1]

    def solve(self, fields: Floats) -> tuple[Floats, Bools]:
        """Return the observed heads of the pumping test, and which fields were in range."""
        valid = np.empty(len(fields), bool)
        ((_, width),) = self._groups(fields, self._full, valid)
        self._shape = fields.shape
        self._width = width
        self._lanes = np.minimum(np.arange(width), len(fields) - 1)  # spare lanes repeat the last field
        self._heads = self._solve(self._full, width, np.column_stack([self._pumping, self._gradient]))
        sweeps.complete(self._stars, self.columns, self._faces(width), self._heads)
        return self._heads["values"][self._observed, 0, : len(fields)].T.copy(), valid

    def unit_flows(self, flows: Floats) -> None:
        """Fill in the flows with the wells off, as (fields, cells, east or south face)."""
        _discharge(self.columns, self._faces(self._width), self._heads, flows, 2 * self.size * self._lanes)

    def pull_back(self, by_heads: Floats, by_flows: Floats) -> Floats:
        """Return the gradient by ln T, given those by the results of `solve` and of `unit_flows`."""
        width = self._width
        plan = self._full
        lanes = self._lanes
        faces = self._faces(width)
        weights = self._space("weights", 2 * self.size, width)
        adjoints = self._space("adjoints", self.size, width, 2)
        halves = self._space("adjoints", 2 * self.size, width)
        _load(self.columns, faces, by_flows, 2 * self.size * lanes, weights, halves)
        np.add.at(adjoints["values"][:, 0], self._observed, by_heads[lanes].T)
        _respond(plan, self._stars, self.columns, faces, self._space("panels", plan.size, width), adjoints)
        gradient = np.empty(self._shape)
        gradient[:, self.size :] = 0.0
        arrays = self._cells(width), faces, self._heads, adjoints, weights
        _differentiate(self.columns, self.aspect, *arrays, gradient, lanes * self._shape[1])
        return gradient


@kernel()
def _discharge(columns: int, conductances: Vectors, solution: Vectors, flows: Floats, starts: Ints) -> None:
    """Write q = c (h_a - h_b) with the wells off. `starts` has the place in `flows` of each lane's field."""
    faces = pointer(conductances)
    h = pointer(solution)
    last = len(solution) - 1
    for cell in range(last + 1):
        here = part(h[cell], 1)
        out = pointer(flows) + 2 * cell
        east, south = part(h[min(cell + 1, last)], 1), part(h[min(cell + columns, last)], 1)
        scatter(faces[2 * cell] * (here - east), out, pointer(starts))
        scatter(faces[2 * cell + 1] * (here - south), out + 1, pointer(starts))


@kernel()
def _load(
    columns: int, conductances: Vectors, by_flows: Floats, starts: Ints, weights: Vectors, sources: Vectors
) -> None:
    """Bring the weights of the flows into the lanes, and set the two adjoint sources of each cell."""
    faces, w, out = pointer(conductances), pointer(weights), pointer(sources)
    west = zero = filled(w, 0.0)
    for face in range(0, len(weights), 2):
        w[face] = gather(w, pointer(by_flows) + face, pointer(starts))
        w[face + 1] = gather(w, pointer(by_flows) + (face + 1), pointer(starts))
        above = face + 1 - 2 * columns
        north = faces[above] * w[above] if above > 0 else zero
        east, south = faces[face] * w[face], faces[face + 1] * w[face + 1]
        out[face] = zero
        out[face + 1] = (east - west) + (south - north)
        west = east


@inlined
def _star(faces: Any, cell: int, columns: int, count: int) -> Any:
    """Return a cell's northern and southern neighbours, its four conductances, and one over their sum."""
    above = cell - columns if cell >= columns else count - 1  # whose south face is closed
    west, east, north, south = faces[2 * cell - 2], faces[2 * cell], faces[2 * above + 1], faces[2 * cell + 1]
    inverse = 1.0 / ((west + east) + (north + south))
    return above, min(cell + columns, count - 1), west, east, north, south, inverse


@kernel()
def _respond(
    plan: FrontPlan, stars: Indices, columns: int, conductances: Vectors, panels: Vectors, solution: Vectors
) -> None:
    """Replace the sources in all cells by the heads that they cause, with the held heads at zero."""
    faces = pointer(conductances)
    entries = pointer(panels)
    h = pointer(solution)
    count = len(solution)
    for cell in stars:
        above, below, west, east, north, south, inverse = _star(faces, cell, columns, count)
        share = h[cell] * inverse
        h[cell - 1], h[cell + 1] = fma(west, share, h[cell - 1]), fma(east, share, h[cell + 1])
        h[above] = fma(north, share, h[above])
        h[below] = fma(south, share, h[below])
    for number in range(len(plan.fronts)):
        front = plan.fronts[number]
        sweeps.pass_on(
            entries + front.panel, front.pivots, front.border, pointer(plan.cells) + front.cells, h
        )
    for cell in range(0, count, columns):
        h[cell] = h[cell + columns - 1] = filled(h, 0.0)
    for number in range(len(plan.fronts) - 1, -1, -1):
        front = plan.fronts[number]
        cells = pointer(plan.cells) + front.cells
        sweeps.solve_front(entries + front.panel, front.pivots, front.border, cells, h, True)
    for cell in stars:
        above, below, west, east, north, south, inverse = _star(faces, cell, columns, count)
        total = fma(west, h[cell - 1], fma(east, h[cell + 1], h[cell]))
        h[cell] = fma(north, h[above], fma(south, h[below], total)) * inverse


@kernel()
def _differentiate(
    columns: int,
    aspect: float,
    resistances: Vectors,
    conductances: Vectors,
    solution: Vectors,
    adjoints: Vectors,
    weights: Vectors,
    gradient: Floats,
    starts: Ints,
) -> None:
    """Write the gradient by ln T, as `sweeps.differentiate` does. This overwrites `weights`."""
    faces, h, a, w = pointer(conductances), pointer(solution), pointer(adjoints), pointer(weights)
    last = len(solution) - 1
    west = zero = filled(w, 0.0)
    for cell in range(last + 1):
        east = _share(faces[2 * cell], w[2 * cell], h, a, cell, min(cell + 1, last)) * (0.5 / aspect)
        south = _share(faces[2 * cell + 1], w[2 * cell + 1], h, a, cell, min(cell + columns, last))
        south = w[2 * cell + 1] = south * (0.5 * aspect)
        north = w[2 * (cell - columns) + 1] if cell >= columns else zero
        total = ((west + east) + (north + south)) * pointer(resistances)[cell]
        scatter(total, pointer(gradient) + cell, pointer(starts))
        west = east


@inlined
def _share(conductance: Any, weight: Any, heads: Any, adjoints: Any, cell: int, other: int) -> Any:
    """Return c^2 times the derivative by a face's conductance c, summed over both experiments."""
    drops, rises = heads[cell] - heads[other], adjoints[other] - adjoints[cell]
    total = fma(part(drops, 0), part(rises, 0), part(drops, 1) * (weight + part(rises, 1)))
    return total * conductance * conductance

"""The kernels on either side of the factorisation: conductances from fields, heads and their sensitivities.

The conductance between two cells is the harmonic mean that MODFLOW uses, w / (1/T_a + 1/T_b), where w is
twice the width of their face over the distance between their centres. With heads h, and the heads l that a
unit source in an observation cell would cause, the observed head changes by -(h_a - h_b)(l_a - l_b) for each
unit of conductance between a and b. That is the adjoint method; it needs no second factorisation.
"""

import math
from typing import Any

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.aquifer2d.native.plan import FrontPlan, Indices
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import (
    ROUNDER,
    Vectors,
    filled,
    fma,
    gather,
    if_above,
    magnitude,
    part,
    pointer,
    power_of_two,
    scatter,
)

LOG_RANGE = 87.0  # the largest |ln T|: about what MODFLOW's single-precision input can hold
ADJOINTS = 4  # solved in one sweep, beside the heads

_SERIES = tuple(1.0 / math.factorial(n) for n in range(12, -1, -1))
_LN2_HIGH = 0.6931471803691238  # so short that its whole multiples are exact
_LN2_LOW = 1.9082149292705877e-10  # the rest of ln 2


@inlined
def _exp(x: Any) -> Any:
    """Return exp(x), by Taylor's series for what is left of x after taking out a whole multiple of ln 2."""
    rounded = fma(x, 1.0 / math.log(2.0), ROUNDER)
    whole = rounded - ROUNDER
    rest = fma(whole, -_LN2_LOW, fma(whole, -_LN2_HIGH, x))
    square = rest * rest
    even, odd = fma(square, _SERIES[0], _SERIES[2]), fma(square, _SERIES[1], _SERIES[3])
    even, odd = fma(square, even, _SERIES[4]), fma(square, odd, _SERIES[5])
    even, odd = fma(square, even, _SERIES[6]), fma(square, odd, _SERIES[7])
    even, odd = fma(square, even, _SERIES[8]), fma(square, odd, _SERIES[9])
    even, odd = fma(square, even, _SERIES[10]), fma(square, odd, _SERIES[11])
    return (fma(square, even, rest * odd) + 1.0) * power_of_two(rounded)


@kernel()
def conduct(
    fields: Floats, starts: Ints, columns: int, aspect: float, resistances: Vectors, conductances: Vectors
) -> None:
    """Fill in 1/T of each cell and the conductance of each face, for the fields at the offsets `starts`.

    `aspect` is dy / dx. The last item of `resistances` counts each field's cells that are out of range.
    """
    values = pointer(fields)
    offsets = pointer(starts)
    cells = pointer(resistances)
    faces = pointer(conductances)
    count = len(resistances) - 1
    refused = zero = filled(cells, 0.0)
    for row in range(0, count, columns):
        for cell in range(row, row + columns):
            value = gather(cells, values + cell, offsets)
            excess = if_above(filled(cells, LOG_RANGE), magnitude(value), 0.0, 1.0)
            refused += excess
            cells[cell] = _exp(if_above(excess, 0.0, 0.0, -value))
        for cell in range(row, row + columns - 1):
            faces[2 * cell] = 2.0 * aspect / (cells[cell] + cells[cell + 1])
        faces[2 * (row + columns - 1)] = zero
        for cell in range(row - columns if row else row, row):
            faces[2 * cell + 1] = 2.0 / aspect / (cells[cell] + cells[cell + columns])
    for cell in range(count - columns, count):
        faces[2 * cell + 1] = zero
    cells[count] = refused


@kernel()
def substitute(
    plan: FrontPlan, panels: Vectors, solution: Vectors, special: Indices, strengths: Vectors, swept: Indices
) -> None:
    """Solve for the pivots of the fronts `swept`, with `strengths` as the sources or held heads of `special`.

    Each item of `solution` holds one cell, with one vector for each right-hand side.
    """
    fronts = plan.fronts
    entries = pointer(panels)
    heads = pointer(solution)
    given = pointer(strengths)
    zero = filled(heads, 0.0)
    for number in plan.sources:
        cells = pointer(plan.cells) + fronts[number].cells
        for row in range(fronts[number].pivots):
            heads[cells[row]] = zero
    for number in range(len(special)):
        heads[special[number]] = given[number]
    for number in plan.sources:
        front = fronts[number]
        pass_on(entries + front.panel, front.pivots, front.border, pointer(plan.cells) + front.cells, heads)
    for number in range(2):  # the held heads come first in `special`, and have just collected what drains
        heads[special[number]] = given[number]

    source = len(plan.sources) - 1
    for number in swept[::-1]:
        loaded = source >= 0 and plan.sources[source] == number
        source -= loaded
        front = fronts[number]
        cells = pointer(plan.cells) + front.cells
        solve_front(entries + front.panel, front.pivots, front.border, cells, heads, loaded)


@inlined
def pass_on(panel: Any, pivots: int, border: int, cells: Any, heads: Any) -> None:
    """Forward substitution: hand the sources in a front's pivots to the later nodes."""
    for row in range(pivots + border):
        total = heads[cells[row]]
        for column in range(min(row, pivots)):
            total = fma(panel[row * pivots + column], heads[cells[column]], total)
        heads[cells[row]] = total * panel[row * pivots + row] if row < pivots else total


@inlined
def solve_front(panel: Any, pivots: int, border: int, cells: Any, heads: Any, loaded: bool) -> None:
    """Back substitution, three pivots at a time."""
    zero = filled(heads, 0.0)
    for column in range(pivots - 3, -1, -3):
        first = second = third = zero
        if loaded:
            first, second, third = heads[cells[column]], heads[cells[column + 1]], heads[cells[column + 2]]
        for row in range(pivots + border - 1, column + 2, -1):
            x = panel + (row * pivots + column)
            known = heads[cells[row]]
            first, second, third = fma(x[0], known, first), fma(x[1], known, second), fma(x[2], known, third)
        a = panel + (column * pivots + column)  # a, b and c are the rows of the 3 x 3 triangle
        b = a + pivots
        c = a + 2 * pivots
        third *= c[2]
        second = fma(c[1], third, second) * b[1]
        first = fma(b[0], second, fma(c[0], third, first)) * a[0]
        heads[cells[column]], heads[cells[column + 1]], heads[cells[column + 2]] = first, second, third
    for column in range(pivots % 3 - 1, -1, -1):
        total = heads[cells[column]] if loaded else zero
        for row in range(pivots + border - 1, column, -1):
            total = fma(panel[row * pivots + column], heads[cells[row]], total)
        heads[cells[column]] = total * panel[column * pivots + column]


@kernel()
def complete(stars: Indices, columns: int, conductances: Vectors, solution: Vectors) -> None:
    """Fill in the held columns, and each star as the weighted mean of its neighbours."""
    faces = pointer(conductances)
    heads = pointer(solution)
    count = len(solution)
    for cell in range(columns, count, columns):
        heads[cell] = heads[0]
        heads[cell + columns - 1] = heads[columns - 1]
    for cell in stars:
        above = cell - columns
        below = cell + columns
        if above < 0:
            above = count - 1  # whose south face is closed
        west = faces[2 * cell - 2]
        east = faces[2 * cell]
        north = faces[2 * above + 1]
        south = faces[2 * cell + 1]
        total = fma(west, heads[cell - 1], east * heads[cell + 1])
        total = fma(north, heads[above], fma(south, heads[min(below, count - 1)], total))
        heads[cell] = total * (1.0 / ((west + east) + (north + south)))


@kernel()
def differentiate(
    columns: int,
    aspect: float,
    resistances: Vectors,
    conductances: Vectors,
    solution: Vectors,
    above: Vectors,
    jacobian: Floats,
    starts: Ints,
) -> None:
    """Write d head / d ln T for the adjoints in `solution`; starts[k] places the lanes of the k-th.

    `above` is room for one row of the grid.
    """
    cells = pointer(resistances)
    faces = pointer(conductances)
    heads = pointer(solution)
    north = pointer(above)
    out = pointer(jacobian)
    offsets = pointer(starts)
    count = len(solution)
    zero = filled(heads, 0.0)
    wanted, width = starts.shape
    along_x, along_y = -0.5 / aspect, -0.5 * aspect
    for column in range(columns):
        north[column] = zero
    for row in range(0, count, columns):
        west = zero
        for cell in range(row, row + columns):
            here = heads[cell]
            east = _response(faces[2 * cell], along_x, here - heads[min(cell + 1, count - 1)])
            south = _response(faces[2 * cell + 1], along_y, here - heads[min(cell + columns, count - 1)])
            total = ((west + east) + (north[cell - row] + south)) * cells[cell]
            west = east
            north[cell - row] = south
            scatter(part(total, 1), out + cell, offsets)
            if wanted > 1:
                scatter(part(total, 2), out + cell, offsets + width)
            if wanted > 2:
                scatter(part(total, 3), out + cell, offsets + 2 * width)
            if wanted > 3:
                scatter(part(total, 4), out + cell, offsets + 3 * width)


@inlined
def _response(conductance: Any, scale: float, drops: Any) -> Any:
    """Return a face's share: its conductance c changes by c^2 / (w T) for a unit of ln T on either side."""
    return drops * (part(drops, 0) * conductance * (conductance * scale))

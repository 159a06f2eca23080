"""The weights of the transport scheme on each cell face. Flow is steady, so they are worked out once a field.

Advection follows Leonard's third-order upwind scheme with its transverse terms (QUICKEST, UTOPIA). With
Courant numbers a across the face and b along it, the concentration that crosses in one step is that of the
upwind cell plus

    ((1 - a)(2 - a)/6 + d) ahead + ((1 - a^2)/6 - d) behind
        - b/2 u - b (1/4 - b/6)(w - u) - b (1/4 - a/3)(u' - u),

where `ahead` and `behind` are the differences from the upwind cell to the next and from the one before, u and
w are the same along the face, u' is u in the downwind cell, and d is the dispersion number D dt / dx^2.
Dispersion uses Bear's full tensor, D_ij = (diffusion + a_T |v|) delta_ij + (a_L - a_T) v_i v_j / |v|, by
central differences. Its cross term belongs to a corner, and is shared by the four faces there: their mean
D_xy / sqrt(D_xx D_yy), at most 1, times that root for the harmonic means of their D_xx and D_yy. That keeps
the operator symmetric and definite. Cross terms taken face by face grow without bound in rough fields when
a_T is small.

In one step no cell may pass on more than 70 % of its water, or more than 90 % of its solute with dispersion
included. The water that stays is the room that the limiter may use, shared among the cell's outflows. With a
longer step, uniform flow would leave no room, and the scheme would drop to first order everywhere.
"""

from typing import Any, NamedTuple

from postrisk_mpi.arrays import Floats
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import (
    Vectors,
    filled,
    if_above,
    larger,
    magnitude,
    pointer,
    root,
    smaller,
    window,
)

# A face's weights. LOW and HIGH weigh the differences along the face, on its low and high side, in the cell
# before it (0) and after it (1); the two CROSS weights do so for dispersion.
COURANT, AHEAD, BEHIND, LOW0, HIGH0, LOW1, HIGH1, ROOM, SPREAD, CROSS_LOW, CROSS_HIGH = range(11)
WEIGHTS = 11

# The tables of `rates`, each over the cells. All but the last 3 come in pairs, for east and south faces:
# the cells before this one on the axis, and after it; then flow across and along the face, and dispersion.
BEFORE, AFTER, FLOW, _ALONG, _NORMAL, _CROSS, _CORNER, _OUTFLOW, PACE = 0, 2, 4, 6, 8, 10, 12, 13, 14
TABLES = 15

_MOST_WATER = 0.7
_MOST_SOLUTE = 0.9
_NEGLIGIBLE = 1e-22  # smaller weights would make subnormal numbers, which some processors are slow on


class Layout(NamedTuple):
    """Tables hold the cells column by column, padded to whole vectors, with a margin of zeros either side."""

    rows: int
    cells: int  # with padding
    margin: int
    length: int  # with both margins
    width: int  # of a vector


class Medium(NamedTuple):
    dx: float
    dy: float
    diffusion: float  # in the unit of time of the flows
    longitudinal: float  # dispersivities
    transverse: float


@kernel()
def discharge(heads: Floats, conductances: Floats, flows: Floats) -> tuple[float, float, float]:
    """Fill `flows`, as (east or south, column, row).

    Return the largest, the flow through the aquifer, and the summed errors of the cells' water balances.
    """
    rows, columns = heads.shape
    largest = imbalance = through = 0.0
    for row in range(rows):
        below = min(row + 1, rows - 1)
        west = 0.0
        for column in range(columns - 1):
            east = conductances[row, column, 0] * (heads[row, column] - heads[row, column + 1])
            south = conductances[row, column, 1] * (heads[row, column] - heads[below, column])
            flows[0, column, row], flows[1, column, row] = east, south
            largest = max(largest, max(abs(east), abs(south)))
            if column:
                imbalance += abs((east - west) + (south - (flows[1, column, row - 1] if row else 0.0)))
            else:
                through += abs(east)
            west = east
        flows[0, columns - 1, row] = west  # what reaches the last column leaves the aquifer
    return largest, through, imbalance


@kernel()
def measure(rates: Vectors, layout: Layout, medium: Medium) -> None:
    """From the flows, as shares of a cell's water, find the dispersion and each cell's pace: 1 / step."""
    rows = layout.rows
    table = layout.length
    for number in range(layout.margin, layout.margin + layout.cells, layout.width):
        east = window(rates) + number
        south = east + table
        _disperse(east, south + FLOW * table, rows, 1, table, medium.dx, medium.dy, medium)
        _disperse(south, east + FLOW * table, 1, rows, table, medium.dy, medium.dx, medium)
    for number in range(layout.margin, layout.margin + layout.cells, layout.width):
        cell = window(rates) + number
        flow = cell + FLOW * table
        normal = cell + _NORMAL * table
        zero = filled(cell, 0.0)
        outflow = larger(flow[0], zero) + larger(flow[table], zero)
        outflow -= smaller(flow[-rows], zero) + smaller(flow[table - 1], zero)
        loss = outflow + ((normal[0] + normal[-rows]) + (normal[table] + normal[table - 1]))
        cell[_OUTFLOW * table] = outflow
        cell[_CORNER * table] = _corner(cell + _CROSS * table, normal, rows, table)
        cell[PACE * table] = larger(outflow * (1.0 / _MOST_WATER), loss * (1.0 / _MOST_SOLUTE))


@inlined
def _corner(cross: Any, normal: Any, rows: int, table: int) -> Any:
    """Return the cross term at a cell's south-east corner, from the four faces that meet there."""
    mean = 0.25 * ((cross[0] + cross[1]) + (cross[table] + cross[table + rows]))
    x0, x1, y0, y1 = normal[0], normal[1], normal[table], normal[table + rows]
    most = 0.25 * root(_harmonic(x0, x1)) * root(_harmonic(y0, y1))
    full = 0.125 * root(x0 + x1) * root(y0 + y1)
    return if_above(most, 0.0, most * (mean / larger(magnitude(mean), full)), 0.0)


@inlined
def _harmonic(a: Any, b: Any) -> Any:
    return if_above(smaller(a, b), 0.0, 2.0 * a * (b / (a + b)), 0.0)


@inlined
def _disperse(
    face: Any, other: Any, ahead: int, beside: int, table: int, length: float, width: float, medium: Medium
) -> None:
    """Write a face's flow along it, and its normal and cross terms of Bear's tensor.

    `other` points to the flows on the other axis. `ahead` and `beside` lead to neighbouring cells.
    """
    inner = if_above(face[AFTER * table], 0.0, 1.0, 0.0)
    along = 0.25 * inner * ((other[0] + other[-beside]) + (other[ahead] + other[ahead - beside]))
    normal, tangent = face[FLOW * table] * length, along * width
    speed = root(normal * normal + tangent * tangent)
    excess = (medium.longitudinal - medium.transverse) * if_above(speed, 0.0, normal / speed, 0.0)
    spread = medium.diffusion + medium.transverse * speed + excess * normal
    face[_ALONG * table] = along
    face[_NORMAL * table] = inner * spread * (1.0 / (length * length))
    face[_CROSS * table] = excess * tangent * (0.25 / (length * width))


@kernel()
def weigh(rates: Vectors, layout: Layout, step: float, weights: Vectors) -> None:
    """Fill `weights` for a time step: for each vector of cells, the east faces', then the south faces'."""
    table = layout.length
    face = pointer(weights)
    for number in range(layout.margin, layout.margin + layout.cells, layout.width):
        cell = window(rates) + number
        for axis in range(2):
            this, other = cell + axis * table, cell + (1 - axis) * table
            low, high = smaller(other[BEFORE * table], 1.0), smaller(other[AFTER * table], 1.0)
            spread = this[_NORMAL * table] * step
            _advect(face, this[FLOW * table] * step, this[_ALONG * table] * step, spread, low, high)
            face[ROOM] = _room(this, cell, 1 if axis else layout.rows, table, step)
            corner = cell + _CORNER * table
            face[SPREAD] = -spread
            face[CROSS_HIGH] = corner[0] * -step
            face[CROSS_LOW] = corner[-layout.rows if axis else -1] * -step
            for k in range(WEIGHTS):
                face[k] = if_above(magnitude(face[k]), _NEGLIGIBLE, face[k], 0.0)
            face += WEIGHTS


@inlined
def _advect(face: Any, across: Any, along: Any, spread: Any, low: Any, high: Any) -> None:
    """The terms of the flux, as weights of differences that are taken towards higher indices."""
    a = magnitude(across)
    b = magnitude(along)
    scale = across * along
    normal = a * (1.0 - a) * (1.0 / 6.0)
    face[COURANT] = across
    face[AHEAD], face[BEHIND] = normal * (2.0 - a) + a * spread, normal * (1.0 + a) - a * spread
    curve, twist = 0.25 - b * (1.0 / 6.0), 0.25 - a * (1.0 / 3.0)
    u = scale * (curve + twist - 0.5)
    w = -scale * curve
    u_next = -scale * twist
    upwind_low, upwind_high = if_above(along, 0.0, u, w) * low, if_above(along, 0.0, w, u) * high
    next_low, next_high = if_above(along, 0.0, u_next, 0.0) * low, if_above(along, 0.0, 0.0, u_next) * high
    face[LOW0] = if_above(a, across, next_low, upwind_low)
    face[LOW1] = if_above(a, across, upwind_low, next_low)
    face[HIGH0] = if_above(a, across, next_high, upwind_high)
    face[HIGH1] = if_above(a, across, upwind_high, next_high)


@inlined
def _room(face: Any, cell: Any, ahead: int, table: int, step: float) -> Any:
    """Return the face's share of what the upwind cell keeps. At an edge it is 0: the upwind value."""
    flow, before, after = face[FLOW * table], face[BEFORE * table], face[AFTER * table]
    outflow = if_above(flow, 0.0, cell[_OUTFLOW * table], cell[_OUTFLOW * table + ahead])
    inside = if_above(flow, 0.0, smaller(before, after), after - 1.0)
    inside = smaller(inside, outflow)
    return if_above(inside, 0.0, (1.0 - outflow * step) * (magnitude(flow) / outflow), 0.0)

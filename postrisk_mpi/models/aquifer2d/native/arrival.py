"""A smooth estimate of the breakthrough time from one pass through the cells, with its adjoint.

The steady concentration c(s) of a solute that decays at rate s is the Laplace transform of its travel times.
Water flows from higher heads to lower, so with the cells taken in the order of the flow c(s) needs no solver.
A cell mixes its inflows, and passes on the share

    g(x) = (1 + b x) / (1 + (1 + b) x + v x^2),    x = s * (pore volume / inflow).

With v - b = 1/2 - dispersivity / dx, and one of the two zero, the time spent in a cell has the mean and the
variance of advection and longitudinal dispersion.

If travel times are normal, the breakthrough curve reaches z deviations below its mean at the largest of (-ln
c(s) - z^2 / 2) / s over all s. That is taken as the time of arrival, with z from the detection limit. Eight
rates are carried in the lanes of a vector, and a high norm stands for the largest. Flows are divided by the
flow through the aquifer, so the same rates suit fields of any mean.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.aquifer2d.aquifer import DAY, Aquifer, Transport
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import Vectors, allocate, filled, fma, lane_sum, pointer

RATES = 3.0 * 2.5 ** np.arange(8)  # over the time in which the flow replaces the water before the receptor
NORM = 32  # a lower one is smoother, and further above the largest of its terms
_CLEAN = 1e-150  # added to concentrations, so that they have logarithms
_STAGNANT = 1e-30  # added to inflows


class Arrival:
    """Fill the first rows of `flows` for a unit drop in head, then call `times`."""

    def __init__(self, aquifer: Aquifer, transport: Transport, batch: int) -> None:
        self._columns = aquifer.columns
        size = aquifer.rows * aquifer.columns
        cells = sorted(set(transport.receptor))
        self._receptor = np.array([row * aquifer.columns + column for row, column in cells], np.int64)
        volume = transport.porosity * aquifer.thickness * aquifer.dx * aquifer.dy
        self._days = volume / ((aquifer.head_left - aquifer.head_right) * DAY)
        self._rates = allocate(1, len(RATES))
        self._rates["values"] = RATES / (aquifer.rows * min(column for _, column in cells))
        excess = transport.dispersivity / aquifer.dx - 0.5
        self._shape = max(excess, 0.0), max(-excess, 0.0)  # b and v
        share = min(transport.detection_limit / transport.source_concentration, 0.3)  # z must stay positive
        self._offset = NormalDist().inv_cdf(share) ** 2 / 2

        # The kernels look at neighbours beyond the edges, so arrays have zeros before and after the cells.
        self.flows = np.zeros((batch + 1, size, 2))[1:]
        self._order = np.zeros((batch, size + 1), np.int64)
        self._through = np.zeros(batch)
        padded = size + 2 * aquifer.columns
        self._solute = allocate(batch * padded, len(RATES)).reshape(batch, padded)
        self._adjoint = allocate(padded, len(RATES))
        self._by_inflow = np.zeros(padded)
        self._waiting = np.zeros(padded, np.int64)
        self._by_flows = np.zeros((batch, size, 2))

    def times(self, sets: int) -> Floats:
        """Return the times of arrival in days, as (sets, receptor cells)."""
        through = self._through[:sets]
        rates = self._rates["values"][0, 0]
        for index, (flows, order) in enumerate(zip(self.flows[:sets], self._order, strict=False)):
            through[index] = _scale(self._columns, flows)
            _sort(self._columns, flows, self._waiting, order)
            _carry(self._columns, order, flows, self._rates, *self._shape, self._solute[index])
        transforms = self._solute["values"][:sets, self._columns + self._receptor, 0]
        # No time is taken to be less than 1 / rate for the highest rate, so that the result is positive.
        bounds = np.maximum((-np.log(transforms) - self._offset) / rates, 1.0 / rates[-1])
        largest = bounds.max(axis=2, keepdims=True)
        powers = (bounds / largest) ** NORM
        total = np.ascontiguousarray(powers).sum(axis=2, keepdims=True)
        times = largest * total ** (1.0 / NORM) * (self._days / through[:, None, None])
        counted = (bounds > 1.0 / rates[-1]) & (powers > 1e-20)
        self._slopes = np.where(counted, -times * powers / (total * bounds * rates * transforms), 0.0)
        self._times = times[:, :, 0]
        return self._times.copy()

    def pull_back(self, by_times: Floats) -> Floats:
        """Return the gradient by the flows as they were given. It lasts until the next call."""
        sets = len(by_times)
        seeds = np.ascontiguousarray(by_times[:, :, None] * self._slopes)
        totals = np.cumsum(by_times * self._times, axis=1)[:, -1]
        for index in range(sets):
            self._adjoint.view(np.uint8).fill(0)
            self._adjoint["values"][self._columns + self._receptor, 0] = seeds[index]
            state = self.flows[index], self._solute[index], self._adjoint, self._by_inflow
            _carry_back(self._columns, self._order[index], self._rates, *self._shape, *state)
            _by_faces(self._columns, self._through[index], totals[index], *state, self._by_flows[index])
        return self._by_flows


@kernel()
def _scale(columns: int, flows: Floats) -> float:
    """Divide the flows by that from the source, and return it."""
    q = pointer(flows)
    through = 1e-100
    for cell in range(0, len(flows), columns):
        through += abs(q[2 * cell])
    scale = 1.0 / through
    for face in range(flows.size):
        q[face] *= scale
    return through


@kernel()
def _sort(columns: int, flows: Floats, waiting: Ints, order: Ints) -> None:
    """List the source's cells, then each other cell once all that feed it are listed (Kahn's method).

    A cell is always written at the end of the list, which grows only if the cell is ready. A jump in place of
    that could not be predicted.
    """
    q = pointer(flows)
    left = pointer(waiting) + columns
    listed = pointer(order)
    end = len(flows) // columns
    for row in range(0, len(flows), columns):
        listed[row // columns] = row
        left[row] = -1
        for cell in range(row + 1, row + columns):
            west, east, north, south = _into(q + 2 * cell, columns)
            left[cell] = (west > 0.0) + (east > 0.0) + (north > 0.0) + (south > 0.0)
            listed[end] = cell
            end += left[cell] == 0
    for place in range(len(flows)):
        cell = listed[place]
        west, east, north, south = _into(q + 2 * cell, columns)
        end = _feed(west < 0.0, cell - 1, left, listed, end)
        end = _feed(east < 0.0, cell + 1, left, listed, end)
        end = _feed(north < 0.0, cell - columns, left, listed, end)
        end = _feed(south < 0.0, cell + columns, left, listed, end)


@inlined
def _feed(feeds: bool, cell: int, left: Any, listed: Any, end: int) -> int:
    """Count off a feeder of a cell, list the cell if that was its last, and return the list's end."""
    count = left[cell] = left[cell] - feeds
    listed[end] = cell
    return end + (feeds & (count == 0))


@inlined
def _into(q: Any, columns: int) -> Any:
    """Return the flows into a cell from the west, east, north and south. `q` points at its two faces."""
    return q[-2], -q[0], q[1 - 2 * columns], -q[1]


@inlined
def _positive(flows: Any) -> Any:
    return max(flows[0], 0.0), max(flows[1], 0.0), max(flows[2], 0.0), max(flows[3], 0.0)


@inlined
def _mixed(flows: Any, values: Any, columns: int) -> Any:
    """Return the sum over a cell's four neighbours of flow times value. `values` points at the cell."""
    along = fma(flows[0], values[-1], flows[1] * values[1])
    return along + fma(flows[2], values[-columns], flows[3] * values[columns])


@inlined
def _passed(inflows: Any, s: Any, b: float, v: float) -> Any:
    """Return the numerator and the denominator of g / inflow, and the latter's derivative by the inflow."""
    inflow = (inflows[0] + inflows[1]) + (inflows[2] + inflows[3]) + _STAGNANT
    linear = fma(s, 1.0 + b, inflow)
    return fma(s, b, inflow), fma(linear, inflow, s * s * v), linear + inflow


@kernel()
def _carry(
    columns: int, order: Ints, flows: Floats, rates: Vectors, b: float, v: float, solute: Vectors
) -> None:
    """Fill `solute` with c(s), one rate in each lane. The source's cells hold 1."""
    c = pointer(solute) + columns
    s = pointer(rates)[0]
    for cell in range(len(flows)):  # in the order of memory, which brings the array into the cache
        c[cell] = filled(c, 1.0)
    for place in range(len(flows) // columns, len(flows)):
        cell = pointer(order)[place]
        inflows = _positive(_into(pointer(flows) + 2 * cell, columns))
        numerator, denominator, _ = _passed(inflows, s, b, v)
        c[cell] = fma(_mixed(inflows, c + cell, columns), numerator / denominator, _CLEAN)


@kernel()
def _carry_back(
    columns: int,
    order: Ints,
    rates: Vectors,
    b: float,
    v: float,
    flows: Floats,
    solute: Vectors,
    adjoint: Vectors,
    by_inflow: Floats,
) -> None:
    """Turn `adjoint` from derivatives by a cell's concentration into those by the solute that enters it."""
    c = pointer(solute) + columns
    a = pointer(adjoint) + columns
    s = pointer(rates)[0]
    for place in range(len(flows) - 1, len(flows) // columns - 1, -1):
        cell = pointer(order)[place]
        west, east, north, south = into = _into(pointer(flows) + 2 * cell, columns)
        numerator, denominator, _ = _passed(_positive(into), s, b, v)
        total = a[cell] + _mixed(_positive((-west, -east, -north, -south)), a + cell, columns)
        a[cell] = total * (numerator / denominator)
    for cell in range(len(flows)):  # in the order of memory, since `solute` has left the cache by now
        inflows = _positive(_into(pointer(flows) + 2 * cell, columns))
        numerator, denominator, slope = _passed(inflows, s, b, v)
        change = fma(-numerator, slope, denominator) / (numerator * numerator)
        pointer(by_inflow)[columns + cell] = lane_sum(a[cell] * c[cell] * change)


@kernel()
def _by_faces(
    columns: int,
    through: float,
    weighted_time: float,
    flows: Floats,
    solute: Vectors,
    adjoint: Vectors,
    by_inflow: Floats,
    by_flows: Floats,
) -> None:
    """The derivatives by the flows before scaling. Times fall in proportion if all flows rise together."""
    c, a, by_total = pointer(solute) + columns, pointer(adjoint) + columns, pointer(by_inflow) + columns
    q = pointer(flows)
    out = pointer(by_flows)
    scale = 1.0 / through
    by_through = -weighted_time
    for cell in range(len(flows)):
        east = _by_face(q[2 * cell], cell, 1, c, a, by_total)
        south = _by_face(q[2 * cell + 1], cell, columns, c, a, by_total)
        by_through -= east * q[2 * cell] + south * q[2 * cell + 1]
        out[2 * cell], out[2 * cell + 1] = east * scale, south * scale
    for cell in range(0, len(flows), columns):
        out[2 * cell] += by_through * scale


@inlined
def _by_face(flow: float, cell: int, step: int, c: Any, a: Any, by_total: Any) -> float:
    forward = flow > 0.0
    into, source = cell + step * forward, cell + step - step * forward
    return (lane_sum(a[into] * c[source]) + by_total[into]) * (2.0 * forward - 1.0)

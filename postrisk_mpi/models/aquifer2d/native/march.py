"""Explicit time steps of the transport equation, with neighbouring cells in the vector lanes.

Cells are stored column by column, so a cell's neighbours lie 1 and `rows` places away, and the plume fills
the array from its start. Boundaries need no code: the faces' weights are zero there. Each face's flux leaves
one cell and enters the next, so mass is conserved. The third-order part of a flux is limited as in Leonard's
ULTIMATE: the face's value stays between those of its two cells, and may not push the upwind cell past the
cell behind it. Advection so makes no new highs or lows.

Where the weights of a grid do not fit the cache, one sweep takes several steps, each two columns behind the
one before. That changes no bit of the result.
"""

import math
from typing import Any

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.aquifer2d.native import faces
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import (
    Vectors,
    filled,
    fma,
    if_above,
    larger,
    magnitude,
    pointer,
    shifted,
    smaller,
    window,
)

FLOOR = 1e-12  # concentrations are in units of the detection limit; below this a cell is clean


@kernel()
def march(
    weights: Vectors,
    states: Vectors,
    numbers: Floats,
    carried: Vectors,
    layout: faces.Layout,
    receptor: Ints,
    first: int,
    last: int,
) -> tuple[int, float]:
    """Take the steps from `first` up to `last`, or until a cell of `receptor`, which is sorted, reaches 1.

    `states` holds three tables: the concentrations at even steps, at odd steps, and the eastward fluxes.
    `numbers` is the same memory. A sweep takes one step for each item of `carried`. Return the number of the
    step reached, and the time of arrival in steps, or infinity.
    """
    rows, cells, margin, table, width = layout
    plain = pointer(numbers) + margin
    vectors = window(states) + margin
    carries = pointer(carried)
    source = plain[first % 2 * table]
    lag = margin
    reached = rows
    arrival = math.inf
    step = first
    end = cells
    while step < last and arrival == math.inf:
        for cell in range(end - 1, reached - 1, -1):
            if plain[cell] != 0.0 or plain[table + cell] != 0.0:
                reached = cell + 1
                break
        depth = min(len(carried), last - step)
        end = min(reached + depth * (rows + 1), cells)  # solute moves one column and one row a step at most
        span = lag if depth > 1 else cells
        for front in range(0, end + (depth - 1) * lag, span):
            for k in range(min(depth, front // lag + 1)):
                start, stop = front - k * lag, min(front - k * lag + span, end)
                old, new = (step + k) % 2 * table, (step + k + 1) % 2 * table
                if start == 0:
                    carries[k] = filled(carries, 0.0)
                face_weights = pointer(weights) + start // width * 2 * faces.WEIGHTS
                carries[k] = _step(
                    face_weights,
                    vectors + old,
                    vectors + new,
                    vectors + 2 * table,
                    carries[k],
                    layout,
                    start,
                    stop,
                )
                for cell in range(start, rows):
                    plain[new + cell] = source
                if len(receptor) and start <= receptor[-1] and stop > receptor[0]:
                    share = _crossing(plain + old, plain + new, receptor, start, stop)
                    arrival = min(arrival, step + k + share)
        step += depth
    return step, arrival


@inlined
def _crossing(old: Any, new: Any, receptor: Ints, start: int, stop: int) -> float:
    """Return the share of the step after which a receptor cell between `start` and `stop` first reaches 1."""
    share = math.inf
    for cell in receptor:
        if start <= cell < stop and old[cell] < 1.0 <= new[cell]:
            share = min(share, (1.0 - old[cell]) / (1.0 * new[cell] - old[cell]))
    return share


@inlined
def _step(
    weights: Any, old: Any, new: Any, eastward: Any, earlier: Any, layout: faces.Layout, start: int, stop: int
) -> Any:
    """Update a stretch of cells. `earlier` holds the southward fluxes before it; return the last ones."""
    rows = layout.rows
    zero = filled(old, 0.0)
    for cell in range(start, stop, layout.width):
        c = old + cell
        here, east, south, corner = c[0], c[rows], c[1], c[rows + 1]
        from_west, to_east, from_north, to_south = here - c[-rows], east - here, here - c[-1], south - here
        along = from_north, to_south, east - c[rows - 1], corner - east
        flux_east = _flux(weights, here, east, from_west, to_east, c[2 * rows] - east, along, zero)
        weights += faces.WEIGHTS
        along = from_west, to_east, south - c[1 - rows], corner - south
        flux_south = _flux(weights, here, south, from_north, to_south, c[2] - south, along, zero)
        weights += faces.WEIGHTS
        eastward[cell] = flux_east
        value = here + ((eastward[cell - rows] - flux_east) + (shifted(earlier, flux_south) - flux_south))
        new[cell] = if_above(magnitude(value), FLOOR, value, zero)
        earlier = flux_south
    return earlier


@inlined
def _flux(
    w: Any, first: Any, second: Any, before: Any, across: Any, after: Any, along: Any, zero: Any
) -> Any:
    """Return what crosses a face in one step, from its two cells and the differences around it.

    That is the upwind flux, plus dispersion, plus the third-order terms of `faces` held within their limits.
    """
    low0, high0, low1, high1 = along
    courant = w[faces.COURANT]
    behind = if_above(courant, zero, before, after)
    third = fma(w[faces.LOW0], low0, fma(w[faces.HIGH0], high0, w[faces.AHEAD] * across))
    third = fma(w[faces.BEHIND], behind, fma(w[faces.LOW1], low1, fma(w[faces.HIGH1], high1, third)))
    bound, room = magnitude(courant) * across, w[faces.ROOM] * behind
    least, most = smaller(larger(bound, room), zero), larger(smaller(bound, room), zero)
    flux = fma(w[faces.SPREAD], across, courant * if_above(courant, zero, first, second))
    flux = fma(w[faces.CROSS_LOW], low0 + low1, fma(w[faces.CROSS_HIGH], high0 + high1, flux))
    return flux + smaller(larger(third, least), most)

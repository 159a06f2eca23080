"""Boundaries that give a rate, and those whose inflow depends on the head.

Rivers, drains, general heads and evapotranspiration all give cond (level - h), with h held between a floor
and a ceiling. Outside those they keep a tiny slope, so that the equations always have a solution.

A well that takes more than an unconfined aquifer can give has no solution either: MODFLOW makes its cell dry,
or fails. Here its rate falls smoothly to zero as the head sinks well below the cell's bottom. The head then
stays finite, and still tells how much water is lacking.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.flow.balance import Adjoint, Balance, side_by_side
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.lanes import vectors
from postrisk_mpi.models.twin.network import Boundary, Network
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, pointer, smaller

_LEAST_SLOPE = 1e-9  # as a share of the conductance
_FADING = 3.0  # thicknesses of its cell, over which a well without water stops pumping

Chosen = Sequence[tuple[Boundary, Ints]]  # packages, each with its rows in free cells


class Rates:
    """Wells and recharge. Their inflows are in the state from `first` on."""

    kinds = ("wel", "rch")

    def __init__(self, network: Network, chosen: Chosen, first: int) -> None:
        cells = np.concatenate([one.cells[rows] for one, rows in chosen])
        rate = network.formulas.joined([one.columns["rate"][rows] for one, rows in chosen])
        ramp = np.concatenate([np.broadcast_to(one.ramp, len(one.cells))[rows] for one, rows in chosen])
        bottom = network.cells.bottom[cells]
        thickness = np.maximum(network.cells.top[cells] - bottom, 1e-30)
        stopped = np.where(ramp > 0, bottom, bottom - (_FADING + network.aquifer.newton) * thickness)
        fades = network.cells.convertible[cells] & ((rate.scales < 0) | rate.uncertain)
        per_height = fades / (thickness * np.where(ramp > 0, ramp, _FADING))
        self._arrays = (
            np.column_stack([cells, rate.rows]),
            np.column_stack([rate.scales, stopped, per_height]),
            first,
        )

    def add(self, balance: Balance) -> None:
        _add_rates(*self._arrays, *balance)

    def pull_back(self, adjoint: Adjoint) -> None:
        _pull_back_rates(*self._arrays, *adjoint)


class Leaks:
    """Head-dependent boundaries. Their inflows are in the state from `first` on."""

    kinds = ("ghb", "riv", "drn", "evt")

    def __init__(self, network: Network, chosen: Chosen, first: int) -> None:
        cells = np.concatenate([one.cells[rows] for one, rows in chosen])
        columns = zip(*(_columns(one, rows) for one, rows in chosen), strict=True)
        rows, scales = side_by_side(*map(network.formulas.joined, columns))
        self._arrays = np.column_stack([cells, rows]), scales, first

    def add(self, balance: Balance) -> None:
        _add_leaks(*self._arrays, *balance)

    def pull_back(self, adjoint: Adjoint) -> None:
        _pull_back_leaks(*self._arrays, *adjoint)


def _columns(boundary: Boundary, rows: Ints) -> tuple[Numbers, ...]:
    """The conductance, the level, the floor and the ceiling."""
    own = {name: column[rows] for name, column in boundary.columns.items()}
    level = own["level"]
    if boundary.kind == "evt":
        depth = own["depth"].replaced(own["depth"].scales <= 0, 1e-3)
        extinct = level - depth
        return own["rate"] / depth, extinct, extinct, level
    endless = level.formulas.certain(np.full(len(rows), np.inf))
    floor = own["bottom"] if boundary.kind == "riv" else level if boundary.kind == "drn" else -endless
    return own["cond"], level, floor, endless


@inlined
def _share(heads: Any, cell: int, rate: Any, stopped: float, per_height: float) -> tuple[Any, Any]:
    """The share of its rate that a well gets, and the slope of that."""
    if per_height == 0.0:
        return filled(heads, 1.0), filled(heads, 0.0)
    x = if_above(rate, 0.0, 1.0, smaller(larger((heads[cell] - stopped) * per_height, 0.0), 1.0))
    return x * x * (3.0 - 2.0 * x), 6.0 * per_height * x * (1.0 - x)


@kernel()
def _add_rates(rows: Ints, numbers: Floats, start: int, *balance: Floats) -> None:
    table, state, residual = vectors(balance[0]), vectors(balance[1]), vectors(balance[2])
    diagonal = vectors(balance[3])
    for at in range(len(rows)):
        cell, rate = rows[at, 0], numbers[at, 0] * table[rows[at, 1]]
        share, slope = _share(state, cell, rate, numbers[at, 1], numbers[at, 2])
        state[start + at] = rate * share
        residual[cell] -= rate * share
        diagonal[cell] -= rate * slope


@kernel()
def _pull_back_rates(rows: Ints, numbers: Floats, start: int, *adjoint: Floats) -> None:
    table, state, by_state = vectors(adjoint[0]), vectors(adjoint[1]), vectors(adjoint[2])
    by_residual, by_nodes, by_table = vectors(adjoint[3]), vectors(adjoint[4]), vectors(adjoint[5])
    for at in range(len(rows)):
        cell, rate = rows[at, 0], numbers[at, 0] * table[rows[at, 1]]
        share, slope = _share(state, cell, rate, numbers[at, 1], numbers[at, 2])
        weight = by_state[start + at] - by_residual[cell]
        by_nodes[cell] += weight * rate * slope
        by_table[rows[at, 1]] += weight * share * numbers[at, 0]


@inlined
def _leak(row: Any, numbers: Any, table: Any, heads: Any) -> tuple[Any, ...]:
    """The conductance, the difference in head that it multiplies, and 1 where below the floor or above."""
    head, level = heads[row[0]], numbers[1] * table[row[2]]
    floor, ceiling = numbers[2] * table[row[3]], numbers[3] * table[row[4]]
    held = smaller(larger(head, floor), ceiling)
    below, above = if_above(floor, head, 1.0, 0.0), if_above(head, ceiling, 1.0, 0.0)
    return numbers[0] * table[row[1]], level - held + _LEAST_SLOPE * (held - head), below, above


@kernel()
def _add_leaks(rows: Ints, numbers: Floats, start: int, *balance: Floats) -> None:
    table, state, residual = vectors(balance[0]), vectors(balance[1]), vectors(balance[2])
    diagonal = vectors(balance[3])
    for at in range(len(rows)):
        conductance, fall, below, above = _leak(pointer(rows[at]), pointer(numbers[at]), table, state)
        state[start + at] = conductance * fall
        residual[rows[at, 0]] -= conductance * fall
        diagonal[rows[at, 0]] += conductance * larger(1.0 - below - above, _LEAST_SLOPE)


@kernel()
def _pull_back_leaks(rows: Ints, numbers: Floats, start: int, *adjoint: Floats) -> None:
    table, state, by_state = vectors(adjoint[0]), vectors(adjoint[1]), vectors(adjoint[2])
    by_residual, by_nodes, by_table = vectors(adjoint[3]), vectors(adjoint[4]), vectors(adjoint[5])
    for at in range(len(rows)):
        conductance, fall, below, above = _leak(pointer(rows[at]), pointer(numbers[at]), table, state)
        weight = by_state[start + at] - by_residual[rows[at, 0]]
        by_level = weight * conductance
        by_nodes[rows[at, 0]] -= by_level * larger(1.0 - below - above, _LEAST_SLOPE)
        by_table[rows[at, 1]] += weight * fall * numbers[at, 0]
        by_table[rows[at, 2]] += by_level * numbers[at, 1]
        if rows[at, 3]:
            by_table[rows[at, 3]] -= by_level * below * numbers[at, 2]
        if rows[at, 4]:
            by_table[rows[at, 4]] -= by_level * above * numbers[at, 3]

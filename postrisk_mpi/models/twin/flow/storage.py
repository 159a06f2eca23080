"""Water released from storage: the fall of the stored volume over a time step, divided by its length.

With S the storage coefficient, Sy the specific yield, b the cell's thickness and x its saturated thickness,
the volume for each unit of area is

    S h                                    in a confined cell
    S (x / b) (h - bottom - x / 2) + Sy x  in a convertible one (Langevin et al. 2017, chapter 5)
    S max(h - top, 0) + Sy x               the same, in LPF and BCF, or with SS_CONFINED_ONLY
"""

from typing import Any

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.twin.flow.balance import Adjoint, Balance, side_by_side
from postrisk_mpi.models.twin.lanes import vectors
from postrisk_mpi.models.twin.network import Cells, Storage
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, smaller

_CONFINED, _CONVERTIBLE, _CONFINED_ONLY = range(3)


class Stores:
    """Those of the `free` cells. What each cell releases is in the state from `first` on."""

    def __init__(self, cells: Cells, storage: Storage, free: Bools, first: int) -> None:
        own = np.flatnonzero(free)
        kind = storage.convertible[own] * (_CONFINED_ONLY if storage.confined_only else _CONVERTIBLE)
        drained = storage.specific_yield[own].replaced(kind == _CONFINED, 0.0)
        rows, scales = side_by_side(storage.elastic[own] * cells.area[own], drained * cells.area[own])
        thickness = np.maximum(cells.top - cells.bottom, 1e-30)[own]
        self._arrays = (
            np.column_stack([own, kind, rows]),
            np.column_stack([scales, cells.bottom[own], thickness]),
            first,
        )

    def add(self, before: Floats, length: float, balance: Balance) -> None:
        _add(*self._arrays, 1.0 / length, before, *balance)

    def pull_back(self, before: Floats, by_before: Floats, length: float, adjoint: Adjoint) -> None:
        _pull_back(*self._arrays, 1.0 / length, before, by_before, *adjoint)


@inlined
def _depths(heads: Any, cell: int, kind: int, bottom: float, thickness: float) -> tuple[Any, ...]:
    """What S and Sy multiply, and the slopes of both."""
    height = heads[cell] - bottom
    if kind == _CONFINED:
        return height, filled(heads, 0.0), filled(heads, 1.0), filled(heads, 0.0)
    wet = smaller(larger(height, 0.0), thickness)
    draining = if_above(height, thickness, 0.0, if_above(height, 0.0, 1.0, 0.0))
    if kind == _CONFINED_ONLY:
        return larger(height - thickness, 0.0), wet, if_above(height, thickness, 1.0, 0.0), draining
    saturation = wet * (1.0 / thickness)
    return saturation * (height - 0.5 * wet), wet, saturation, draining


@kernel()
def _add(cells: Ints, numbers: Floats, start: int, rate: float, earlier: Floats, *balance: Floats) -> None:
    table, state, residual = vectors(balance[0]), vectors(balance[1]), vectors(balance[2])
    diagonal, before = vectors(balance[3]), vectors(earlier)
    for at in range(len(cells)):
        cell, kind, bottom, thickness = cells[at, 0], cells[at, 1], numbers[at, 2], numbers[at, 3]
        elastic, drained = (
            rate * numbers[at, 0] * table[cells[at, 2]],
            rate * numbers[at, 1] * table[cells[at, 3]],
        )
        now, then = (
            _depths(state, cell, kind, bottom, thickness),
            _depths(before, cell, kind, bottom, thickness),
        )
        released = elastic * (then[0] - now[0]) + drained * (then[1] - now[1])
        state[start + cell] = released
        residual[cell] -= released
        diagonal[cell] += elastic * now[2] + drained * now[3]


@kernel()
def _pull_back(
    cells: Ints,
    numbers: Floats,
    start: int,
    rate: float,
    earlier: Floats,
    by_earlier: Floats,
    *adjoint: Floats,
) -> None:
    table, state, by_state = vectors(adjoint[0]), vectors(adjoint[1]), vectors(adjoint[2])
    by_residual, by_nodes, by_table = vectors(adjoint[3]), vectors(adjoint[4]), vectors(adjoint[5])
    before, by_before = vectors(earlier), vectors(by_earlier)
    for at in range(len(cells)):
        cell, kind, bottom, thickness = cells[at, 0], cells[at, 1], numbers[at, 2], numbers[at, 3]
        weight = rate * (by_state[start + cell] - by_residual[cell])
        by_elastic, by_drained = weight * numbers[at, 0], weight * numbers[at, 1]
        elastic, drained = by_elastic * table[cells[at, 2]], by_drained * table[cells[at, 3]]
        now, then = (
            _depths(state, cell, kind, bottom, thickness),
            _depths(before, cell, kind, bottom, thickness),
        )
        by_nodes[cell] -= elastic * now[2] + drained * now[3]
        by_before[cell] += elastic * then[2] + drained * then[3]
        by_table[cells[at, 2]] += by_elastic * (then[0] - now[0])
        by_table[cells[at, 3]] += by_drained * (then[1] - now[1])

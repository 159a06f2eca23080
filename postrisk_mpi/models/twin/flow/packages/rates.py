"""Wells ("wel") and recharge ("rch"), whose column `rate` is the inflow.

A well that takes more than an unconfined aquifer can give has no solution: MODFLOW makes its cell dry, or
fails. Here it gets the share 3 x**2 - 2 x**3 of its rate, where x rises from 0 to 1 over a range of heads.
That range is the boundary's `ramp` if it has one. Otherwise it lies below the cell's bottom, so that the head
stays finite, and still tells how much water is lacking.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.twin.flow.balance import KernelTerms
from postrisk_mpi.models.twin.flow.package import INFLOW, Declaration, PackagePlacement
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.lanes import vectors
from postrisk_mpi.models.twin.network import Boundary
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, smaller

_FADING = 3.0  # thicknesses of its cell, over which a well without water stops pumping

_CELL, _RATE_ROW = range(2)  # the columns of `indices`
_RATE_SCALE, _STOPPED, _PER_HEIGHT = range(3)  # those of `numbers`: x = (head - stopped) * per_height


class Rates(KernelTerms):
    kinds: ClassVar[tuple[str, ...]] = ("wel", "rch")

    @staticmethod
    def declare(periods: Sequence[Sequence[Boundary]], first_node: int) -> Declaration:
        wells = {boundary for period in periods for boundary in period if boundary.kind == "wel"}
        pumped = [well.cells[_may_take_water(well.columns["rate"])] for well in wells]
        return Declaration(linear=True, pumped=np.concatenate([np.empty(0, np.int64), *pumped]))

    def __init__(self, boundaries: Sequence[Boundary], placement: PackagePlacement) -> None:
        network = placement.network
        first = placement.layout.size
        acting = [(boundary, placement.acting_rows(boundary)) for boundary in boundaries]
        for boundary, rows in acting:
            placement.layout.reserve(boundary, INFLOW, rows)
        cells = np.concatenate([boundary.cells[rows] for boundary, rows in acting])
        rate = network.formulas.joined([boundary.columns["rate"][rows] for boundary, rows in acting])
        ramp = np.concatenate(
            [np.broadcast_to(boundary.ramp, len(boundary.cells))[rows] for boundary, rows in acting]
        )

        bottom = network.cells.bottom[cells]
        thickness = network.cells.thickness[cells]
        stopped = np.where(ramp > 0, bottom, bottom - (_FADING + network.aquifer.newton) * thickness)
        fades = network.cells.convertible[cells] & _may_take_water(rate)
        per_height = np.where(fades, 1.0 / (thickness * np.where(ramp > 0, ramp, _FADING)), 0.0)
        indices = np.column_stack([cells, rate.rows])
        numbers = np.column_stack([rate.scales, stopped, per_height])
        super().__init__(_add, _pull_back, indices, numbers, first)


def _may_take_water(rate: Numbers) -> Bools:
    return (rate.scales < 0) | rate.uncertain


@inlined
def _share(heads: Any, cell: int, rate: Any, stopped: float, per_height: float) -> tuple[Any, Any]:
    """Return the share of its rate that a well gets, and the slope of that by the head."""
    if per_height == 0.0:
        return filled(heads, 1.0), filled(heads, 0.0)
    x = if_above(rate, 0.0, 1.0, smaller(larger((heads[cell] - stopped) * per_height, 0.0), 1.0))
    return x * x * (3.0 - 2.0 * x), 6.0 * per_height * x * (1.0 - x)


@kernel()
def _add(indices: Ints, numbers: Floats, first: int, *arrays: Floats) -> None:
    table, state, residual, diagonal, _, _ = vectors(arrays)
    for at in range(len(indices)):
        cell = indices[at, _CELL]
        rate = numbers[at, _RATE_SCALE] * table[indices[at, _RATE_ROW]]
        share, slope = _share(state, cell, rate, numbers[at, _STOPPED], numbers[at, _PER_HEIGHT])
        state[first + at] = rate * share
        residual[cell] -= rate * share
        diagonal[cell] -= rate * slope


@kernel()
def _pull_back(indices: Ints, numbers: Floats, first: int, *arrays: Floats) -> None:
    table, state, by_state, by_residual, by_nodes, by_table = vectors(arrays)
    for at in range(len(indices)):
        cell = indices[at, _CELL]
        rate = numbers[at, _RATE_SCALE] * table[indices[at, _RATE_ROW]]
        share, slope = _share(state, cell, rate, numbers[at, _STOPPED], numbers[at, _PER_HEIGHT])
        by_inflow = by_state[first + at] - by_residual[cell]
        by_nodes[cell] += by_inflow * rate * slope
        by_table[indices[at, _RATE_ROW]] += by_inflow * share * numbers[at, _RATE_SCALE]

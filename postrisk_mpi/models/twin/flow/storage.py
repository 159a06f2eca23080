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
from postrisk_mpi.numerics.simd import filled, if_above, larger, pointer, smaller

_CONFINED, _CONVERTIBLE, _CONFINED_ONLY = range(3)
_ELASTIC, _DRAINED, _CELL, _KIND = range(4)  # the columns of `indices`
_BOTTOM, _THICKNESS = range(2, 4)  # `numbers` has the scales of the first two, and then these


class Stores:
    """The storage of the `free` cells."""

    def __init__(self, cells: Cells, storage: Storage, free: Bools) -> None:
        chosen = np.flatnonzero(free)
        area = cells.area[chosen]
        unconfined = _CONFINED_ONLY if storage.confined_only else _CONVERTIBLE
        kind = np.where(storage.convertible[chosen], unconfined, _CONFINED)
        specific_yield = storage.specific_yield[chosen].replaced(kind == _CONFINED, 0.0)
        table_rows, scales = side_by_side(storage.elastic[chosen] * area, specific_yield * area)
        indices = np.column_stack([table_rows, chosen, kind])
        numbers = np.column_stack([scales, cells.bottom[chosen], cells.thickness[chosen]])
        self._arguments = (indices, numbers)

    def add(self, balance: Balance) -> None:
        if balance.length:
            _add(*self._arguments, balance.length, balance.before, *balance.arrays)

    def pull_back(self, adjoint: Adjoint) -> None:
        if adjoint.length:
            _pull_back(*self._arguments, adjoint.length, adjoint.before, adjoint.by_before, *adjoint.arrays)


@inlined
def _depths(heads: Any, index: Any, number: Any) -> tuple[Any, ...]:
    """Return what S and Sy multiply in a cell, and the slopes of both by its head."""
    height = heads[index[_CELL]] - number[_BOTTOM]
    if index[_KIND] == _CONFINED:
        return height, filled(heads, 0.0), filled(heads, 1.0), filled(heads, 0.0)
    thickness = number[_THICKNESS]
    wet = smaller(larger(height, 0.0), thickness)
    draining = if_above(height, thickness, 0.0, if_above(height, 0.0, 1.0, 0.0))
    if index[_KIND] == _CONFINED_ONLY:
        return larger(height - thickness, 0.0), wet, if_above(height, thickness, 1.0, 0.0), draining
    saturation = wet * (1.0 / thickness)
    return saturation * (height - 0.5 * wet), wet, saturation, draining


@kernel()
def _add(indices: Ints, numbers: Floats, length: float, *arrays: Floats) -> None:
    before, table, state, residual, diagonal, _, _ = vectors(arrays)
    per_time = 1.0 / length
    for at in range(len(indices)):
        index = pointer(indices) + 4 * at
        number = pointer(numbers) + 4 * at
        cell = index[_CELL]
        elastic = per_time * number[_ELASTIC] * table[index[_ELASTIC]]
        drained = per_time * number[_DRAINED] * table[index[_DRAINED]]
        pressure, wet, pressure_slope, wet_slope = _depths(state, index, number)
        old_pressure, old_wet, _, _ = _depths(before, index, number)
        residual[cell] -= elastic * (old_pressure - pressure) + drained * (old_wet - wet)
        diagonal[cell] += elastic * pressure_slope + drained * wet_slope


@kernel()
def _pull_back(indices: Ints, numbers: Floats, length: float, *arrays: Floats) -> None:
    before, by_before, table, state, _, by_residual, by_nodes, by_table = vectors(arrays)
    per_time = 1.0 / length
    for at in range(len(indices)):
        index = pointer(indices) + 4 * at
        number = pointer(numbers) + 4 * at
        cell = index[_CELL]
        by_volume = -per_time * by_residual[cell]
        elastic_weight = by_volume * number[_ELASTIC]
        drained_weight = by_volume * number[_DRAINED]
        by_pressure = elastic_weight * table[index[_ELASTIC]]
        by_wet = drained_weight * table[index[_DRAINED]]
        pressure, wet, pressure_slope, wet_slope = _depths(state, index, number)
        old_pressure, old_wet, old_pressure_slope, old_wet_slope = _depths(before, index, number)
        by_nodes[cell] -= by_pressure * pressure_slope + by_wet * wet_slope
        by_before[cell] += by_pressure * old_pressure_slope + by_wet * old_wet_slope
        by_table[index[_ELASTIC]] += elastic_weight * (old_pressure - pressure)
        by_table[index[_DRAINED]] += drained_weight * (old_wet - wet)

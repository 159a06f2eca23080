"""Boundaries whose inflow depends on the head h of their cell.

    kind  columns              inflow
    ghb   cond, level          cond (level - h)
    riv   cond, level, bottom  cond (level - max(h, bottom))
    drn   cond, level          cond (level - max(h, level))
    evt   rate, level, depth   -rate at and above the level, falling linearly to 0 at that depth

All four are a conductance times (level - h), with h held between a floor and a ceiling. Outside those they
keep a tiny slope, so that the equations always have a solution.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.flow.balance import KernelTerms, side_by_side
from postrisk_mpi.models.twin.flow.package import INFLOW, Declaration, PackagePlacement
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.lanes import vectors
from postrisk_mpi.models.twin.network import Boundary
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import if_above, larger, pointer, smaller

_LEAST_SLOPE = 1e-9  # as a share of the conductance

_COND, _LEVEL, _FLOOR, _CEILING, _CELL = range(5)  # the columns of `indices`; `scales` has the first four


class Leaks(KernelTerms):
    kinds: ClassVar[tuple[str, ...]] = ("ghb", "riv", "drn", "evt")

    @staticmethod
    def declare(periods: Sequence[Sequence[Boundary]], first_node: int) -> Declaration:
        return Declaration(linear=True)

    def __init__(self, boundaries: Sequence[Boundary], placement: PackagePlacement) -> None:
        first = placement.layout.size
        cells = []
        columns = []
        for boundary in boundaries:
            rows = placement.acting_rows(boundary)
            placement.layout.reserve(boundary, INFLOW, rows)
            cells.append(boundary.cells[rows])
            columns.append(_common_form(boundary, rows))
        joined = map(placement.network.formulas.joined, zip(*columns, strict=True))
        table_rows, scales = side_by_side(*joined)
        super().__init__(
            _add, _pull_back, np.column_stack([table_rows, np.concatenate(cells)]), scales, first
        )


def _common_form(boundary: Boundary, rows: Ints) -> tuple[Numbers, ...]:
    """Return the conductance, the level, the floor and the ceiling of these rows."""
    columns = {name: column[rows] for name, column in boundary.columns.items()}
    level = columns["level"]
    if boundary.kind == "evt":
        depth = columns["depth"].replaced(columns["depth"].scales <= 0, 1e-3)
        extinction = level - depth
        return columns["rate"] / depth, extinction, extinction, level
    endless = level.formulas.certain(np.full(len(rows), np.inf))
    if boundary.kind == "riv":
        return columns["cond"], level, columns["bottom"], endless
    if boundary.kind == "drn":
        return columns["cond"], level, level, endless
    return columns["cond"], level, -endless, endless


@inlined
def _leak(index: Any, scale: Any, table: Any, heads: Any) -> tuple[Any, ...]:
    """Return the conductance, the fall that it multiplies, and 1 or 0 for below the floor and for above."""
    head = heads[index[_CELL]]
    conductance = scale[_COND] * table[index[_COND]]
    level = scale[_LEVEL] * table[index[_LEVEL]]
    floor = scale[_FLOOR] * table[index[_FLOOR]]
    ceiling = scale[_CEILING] * table[index[_CEILING]]
    held = smaller(larger(head, floor), ceiling)
    fall = level - held + _LEAST_SLOPE * (held - head)
    return conductance, fall, if_above(floor, head, 1.0, 0.0), if_above(head, ceiling, 1.0, 0.0)


@kernel()
def _add(indices: Ints, scales: Floats, first: int, *arrays: Floats) -> None:
    table, state, residual, diagonal, _, _ = vectors(arrays)
    for at in range(len(indices)):
        cell = indices[at, _CELL]
        conductance, fall, below, above = _leak(pointer(indices[at]), pointer(scales[at]), table, state)
        state[first + at] = conductance * fall
        residual[cell] -= conductance * fall
        diagonal[cell] += conductance * larger(1.0 - below - above, _LEAST_SLOPE)


@kernel()
def _pull_back(indices: Ints, scales: Floats, first: int, *arrays: Floats) -> None:
    table, state, by_state, by_residual, by_nodes, by_table = vectors(arrays)
    for at in range(len(indices)):
        index = pointer(indices[at])
        scale = pointer(scales[at])
        conductance, fall, below, above = _leak(index, scale, table, state)
        by_inflow = by_state[first + at] - by_residual[index[_CELL]]
        by_fall = by_inflow * conductance
        by_nodes[index[_CELL]] -= by_fall * larger(1.0 - below - above, _LEAST_SLOPE)
        by_table[index[_COND]] += by_inflow * fall * scale[_COND]
        by_table[index[_LEVEL]] += by_fall * scale[_LEVEL]
        if index[_FLOOR]:  # a certain limit needs no weight, and may be infinite
            by_table[index[_FLOOR]] -= by_fall * below * scale[_FLOOR]
        if index[_CEILING]:
            by_table[index[_CEILING]] -= by_fall * above * scale[_CEILING]

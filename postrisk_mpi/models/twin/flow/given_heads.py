"""Cells whose head is given ("chd").

The column `level` is the head. With a column `first_level`, the head moves from that to `level` over the
stress period. These boundaries are no `Package`: they add no terms, but take their cells' equations away.
A cell's inflow is what its balance lacks once all terms are in.
"""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Bools, Ints
from postrisk_mpi.models.twin.flow.package import INFLOW, StateLayout
from postrisk_mpi.models.twin.lanes import Terms
from postrisk_mpi.models.twin.network import Boundary


class GivenHeads:
    """Those of one stress period. Where several rows hold the same cell, the last counts."""

    kinds = ("chd",)

    def __init__(self, boundaries: Sequence[Boundary], active: Bools, layout: StateLayout) -> None:
        self.free = active.copy()  # the cells that are left to solve for
        self._acting: list[tuple[Boundary, Ints]] = []
        first = layout.size
        for boundary in reversed(boundaries):
            from_the_end = np.unique(boundary.cells[::-1], return_index=True)[1]
            rows = len(boundary.cells) - 1 - from_the_end
            rows = rows[self.free[boundary.cells[rows]]]
            self.free[boundary.cells[rows]] = False
            self._acting.append((boundary, rows))
            layout.reserve(boundary, INFLOW, rows)
        cells = [boundary.cells[rows] for boundary, rows in self._acting]
        self.cells = np.concatenate([np.empty(0, np.int64), *cells])
        self.inflows = slice(first, layout.size)  # of these cells, in the state

    def levels(self, to_go: float) -> Terms:
        """Return the map from the table to the heads, when this share of the stress period is still to go."""
        parts = []
        for boundary, acting in reversed(self._acting):
            rows = np.sort(acting)
            early = to_go if "first_level" in boundary.columns else 0.0
            for name, share in (("level", 1.0 - early), ("first_level", early)):
                if share:
                    level = boundary.columns[name][rows]
                    parts.append((boundary.cells[rows], level.rows, share * level.scales))
        return Terms.of(*parts)

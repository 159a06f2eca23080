"""Boundary packages of MODFLOW 6 that are given as arrays of the whole grid (READARRAYGRID), as lists.

A cell has a boundary where the arrays have a value. All else in postrisk then sees an ordinary list, and the
proof shows that the list gives the results of the arrays.
"""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.modflow.blocks import BlockFile
from postrisk_mpi.formats.modflow.grid_model import GridModel

_NO_DATA = 3e30


class GridLists:
    """Reads the PERIOD blocks of one package in their order. `columns` are those of its list."""

    def __init__(self, model: GridModel, columns: Sequence[str]) -> None:
        self._model = model
        self._columns = [column.upper() for column in columns]
        self._in_force: dict[str, Floats] = {}  # an array holds until a later block gives it again
        self._cells = np.empty(0, np.int64)

    def next_period(self, source: BlockFile) -> list[str]:
        """Return the lines of the block whose BEGIN line `source` has just read."""
        model = self._model
        given = source.arrays(source.body("PERIOD"), model.shape)
        if not given:
            return []
        arrays = {name: array.values.ravel() for name, array in given.items()}
        leading = next(iter(arrays.values()))
        cells = np.flatnonzero(~np.isclose(leading, _NO_DATA) & model.active.ravel())
        carried = [name for name in self._in_force if name not in arrays]
        if carried and len(cells) and not np.array_equal(cells, self._cells):
            raise source.error(
                f"this period has its boundaries in other cells than the last, but does not give "
                f"{carried[0]} again. Versions of MODFLOW 6 differ on what it then is. Give every array here."
            )
        self._in_force |= arrays
        self._cells = cells
        absent = np.zeros(len(leading))
        values = np.column_stack([self._in_force.get(name, absent)[cells] for name in self._columns])
        places = np.column_stack(np.unravel_index(cells, model.part.shape)) + 1
        rows = zip(places.tolist(), values.tolist(), strict=True)
        return [" ".join(map(repr, place + numbers)) for place, numbers in rows]

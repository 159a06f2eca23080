"""The parts of a row of parameters: the main field's cells, those of each further field, then the scalars.

A series in time is a field too, on a grid of one axis whose cells are the stress periods.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.base import Grid

NORMAL_SCORES = np.linspace(-7.0, 7.0, 29)  # at which the prior's quantiles are stored


@dataclass(frozen=True, eq=False)
class NamedField:
    name: str  # "" for the main field
    grid: Grid
    first: int = 0  # the place of its first cell in a row
    in_time: bool = False

    @property
    def place(self) -> slice:
        return slice(self.first, self.first + self.grid.size)

    def of(self, parameters: Floats) -> Floats:
        """Return the field in these parameters (the last axis), in the grid's shape."""
        return parameters[..., self.place].reshape(*parameters.shape[:-1], *self.grid.shape)


def all_fields(main: Grid | None, further: Sequence[NamedField]) -> tuple[NamedField, ...]:
    return (*([] if main is None else [NamedField("", main)]), *further)


def cells_digest(fields: Sequence[NamedField]) -> int:
    """Return a checksum of the layers and active cells, on which the meaning of a sampler's state depends."""
    grids = (field.grid for field in fields)
    parts = [(grid.layers, None if grid.active is None else grid.active.tobytes()) for grid in grids]
    return zlib.crc32(repr(parts).encode())


def count_cells(fields: Sequence[NamedField]) -> int:
    """Return the place in a row at which the scalars begin."""
    return fields[-1].place.stop if fields else 0


def summarised(fields: Sequence[NamedField], rows: Floats) -> Floats:
    """Return rows of parameters with each field replaced by the average of its active cells."""
    averages = []
    for field in fields:
        active = slice(None) if field.grid.active is None else field.grid.active.ravel()
        averages.append(rows[:, field.place][:, active].mean(axis=1))
    return np.column_stack([*averages, rows[:, count_cells(fields) :]])

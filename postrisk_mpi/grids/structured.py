"""A grid of layers, rows and columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.grids.base import Grid


@dataclass(frozen=True, eq=False)
class StructuredGrid(Grid):
    """Cell centres along each axis of a field: (column,), (row, column) or (layer, row, column).

    `centres` follows the array's axes, so it holds (x,), (y, x) or (z, y, x). As in MODFLOW, y falls as the
    row number rises. Spacing may be uneven.
    """

    centres: tuple[Floats, ...]
    layers: tuple[int, ...] | None = None
    active: Bools | None = None
    origin: tuple[float, float] = (0.0, 0.0)
    rotation: float = 0.0
    units: str = "m"
    map_scale: float = 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.centres)

    @property
    def plan_shape(self) -> tuple[int, int]:
        return (1, *self.shape)[-2], self.shape[-1]

    @property
    def _rows(self) -> Floats:
        return self.centres[-2] if len(self.centres) > 1 else np.zeros(1)

    def points(self) -> list[Floats]:
        return [axis.ravel() for axis in np.meshgrid(*self.centres, indexing="ij")]

    def face_centres(self) -> tuple[Floats, Floats]:
        x, y = np.meshgrid(self.centres[-1], self._rows)
        return x.ravel(), y.ravel()

    def polygons(self) -> tuple[Floats, Ints]:
        x, y = np.meshgrid(edges(self.centres[-1]), edges(self._rows))
        at = np.arange(x.size).reshape(x.shape)
        corners = np.stack([at[1:, :-1], at[1:, 1:], at[:-1, 1:], at[:-1, :-1]], axis=-1)
        return np.column_stack([x.ravel(), y.ravel()]), corners.reshape(-1, 4)

    def of_layers(self, layers: Sequence[int]) -> Self:
        centres = (self.centres[0][list(layers)], *self.centres[1:])
        return replace(self, centres=centres, layers=tuple(k + 1 for k in layers), active=None)


def edges(centres: Floats) -> Floats:
    """Return the faces of the cells along an axis, in the order of `centres`.

    Where the axis begins at 0, as every model's does, the centres fix uneven widths exactly.
    """
    if len(centres) > 1 and centres[0] > centres[-1]:
        return edges(centres[::-1])[::-1]
    faces = np.zeros(len(centres) + 1)
    for index, centre in enumerate(centres):
        faces[index + 1] = 2 * centre - faces[index]
    if len(centres) == 1 or (np.diff(faces) > 0).all():
        return faces
    inner = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])


def index_along(faces: Floats, positions: Floats) -> Ints:
    """The cell, from 0, that holds each position; -1 outside. Rounding does not move a point off a face."""
    if faces[0] > faces[-1]:
        faces, positions = -faces, -positions
    slack = 1e-9 * (faces[-1] - faces[0])
    inside = (positions >= faces[0] - slack) & (positions <= faces[-1] + slack)
    return np.where(inside, np.searchsorted(faces[1:-1], positions - slack), -1)

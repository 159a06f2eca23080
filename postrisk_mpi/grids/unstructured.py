"""A grid of polygons: MODFLOW 6's DISV and DISU, or several models of any kind taken together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.grids.numbering import Numbering


@dataclass(frozen=True, eq=False)
class UnstructuredGrid(Grid):
    """A field has the shape (layer, face) where all layers have the same faces, as in DISV.

    Otherwise it is flat: each cell has a face of its own, and `face_layers` says which layer that is in.
    """

    x: Floats  # of each face's centre
    y: Floats
    z: Floats  # of each cell's centre, in the field's shape
    vertices: Floats
    corners: Ints  # see `Grid.polygons`
    numbering: Numbering  # of the whole model
    face_layers: Ints | None = None  # from 1
    estimated: bool = False  # the model gives no coordinates, so they were worked out from its connections
    layers: tuple[int, ...] | None = None
    active: Bools | None = None
    origin: tuple[float, float] = (0.0, 0.0)
    rotation: float = 0.0
    units: str = "m"
    map_scale: float = 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.z.shape

    @property
    def plan_shape(self) -> tuple[int, int]:
        return 1, len(self.x)

    @property
    def layer_numbers(self) -> tuple[int, ...]:
        if self.face_layers is None:
            return super().layer_numbers
        used = self.face_layers if self.active is None else self.face_layers[self.active]
        return tuple(np.unique(used).tolist())

    def points(self) -> list[Floats]:
        return [np.broadcast_to(axis, self.shape).ravel() for axis in (self.z, self.y, self.x)]

    def face_centres(self) -> tuple[Floats, Floats]:
        return self.x, self.y

    def polygons(self) -> tuple[Floats, Ints]:
        return self.vertices, self.corners

    def of_layers(self, layers: Sequence[int]) -> Self:
        """A flat grid keeps all its cells."""
        if self.face_layers is not None:
            return replace(self, active=None)
        return replace(self, z=self.z[list(layers)], layers=tuple(k + 1 for k in layers), active=None)

    def model_cells(self) -> Ints:
        return super().model_cells() if self.face_layers is None else np.arange(self.size)

    def cell_layers(self) -> Ints:
        return super().cell_layers() if self.face_layers is None else self.face_layers

    def by_layer(self, field: Floats) -> Floats:
        sheets = super().by_layer(field)
        if self.face_layers is None:
            return sheets
        return np.where(self.face_layers == np.array(self.layer_numbers)[:, None, None], sheets, np.nan)

    def outlines(self) -> Floats:
        """Return the corners of each face as (face, corner, 2). Short outlines repeat their first corner."""
        return self.vertices[np.where(self.corners < 0, self.corners[:, :1], self.corners)]

    def faces_at(self, x: Floats, y: Floats) -> list[Ints]:
        """For each point, the faces that hold it, in rising order. A point on an edge is in both."""
        import shapely

        slack = 1e-9 * float(np.ptp(self.vertices, axis=0).max())
        tree = shapely.STRtree(shapely.polygons(self.outlines()))
        points, faces = tree.query(shapely.points(x, y), "dwithin", distance=slack)
        order = np.lexsort((faces, points))
        return np.split(faces[order], np.searchsorted(points[order], np.arange(1, len(x))))


def squares(x: Floats, y: Floats, areas: Floats) -> tuple[Floats, Ints]:
    """Return outlines for cells of which only the centre and the area are known."""
    offsets = np.sqrt(areas)[:, None, None] / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    vertices = np.column_stack([x, y])[:, None] + offsets
    return vertices.reshape(-1, 2), np.arange(4 * len(x)).reshape(-1, 4)

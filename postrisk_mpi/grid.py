"""The structured grid that a model computes on and that a prior draws fields on."""

import math
from dataclasses import dataclass

from postrisk_mpi.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell centres along each axis of a field: (column,), (row, column) or (layer, row, column).

    `centres` follows the array's axes, so it holds (x,), (y, x) or (z, y, x) in the model's length unit.
    As in MODFLOW, y falls as the row number rises. Spacing may be uneven. On the map, the point
    x = y = 0 lies at `origin` and the grid is turned `rotation` degrees anticlockwise about it. The map may
    have another length unit than the model: one unit of the model is `map_scale` units of the map.
    """

    centres: tuple[Floats, ...]
    layers: tuple[int, ...] | None = None  # the model's number, from 1, of each layer of the field
    active: Bools | None = None  # has the field's shape; None when every cell is active
    origin: tuple[float, float] = (0.0, 0.0)
    rotation: float = 0.0
    units: str = "m"
    map_scale: float = 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.centres)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def map_units(self) -> str:
        return self.units if self.map_scale == 1 else "map units"

    def to_map(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The map coordinates of points of the grid."""
        cos, sin = math.cos(math.radians(self.rotation)), math.sin(math.radians(self.rotation))
        x, y = x * self.map_scale, y * self.map_scale
        return self.origin[0] + cos * x - sin * y, self.origin[1] + sin * x + cos * y

    def from_map(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The grid's coordinates of points on the map."""
        cos, sin = math.cos(math.radians(self.rotation)), math.sin(math.radians(self.rotation))
        east, north = (x - self.origin[0]) / self.map_scale, (y - self.origin[1]) / self.map_scale
        return cos * east + sin * north, cos * north - sin * east

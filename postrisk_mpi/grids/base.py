"""What every grid offers to priors, models, the store and the report."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints

MAX_CELLS = 20_000_000


class Grid(ABC):
    """The cells of a field. A *face* is a cell's outline in plan, which the cells of all layers share.

    Coordinates are the model's own. On the map, the point x = y = 0 lies at `origin` and the grid is turned
    `rotation` degrees anticlockwise about it. One length unit of the model is `map_scale` units of the map.
    """

    layers: tuple[int, ...] | None  # the model's number, from 1, of each layer of the field
    active: Bools | None  # has the field's shape; None when every cell is active
    origin: tuple[float, float]
    rotation: float
    units: str
    map_scale: float

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of the array that holds a field."""

    @property
    @abstractmethod
    def plan_shape(self) -> tuple[int, int]:
        """The faces as rows and columns. Those of an unstructured grid are one row."""

    @abstractmethod
    def points(self) -> list[Floats]:
        """Return the cells' centres, as a flat array for each of (z, y, x), or for the last one or two."""

    @abstractmethod
    def face_centres(self) -> tuple[Floats, Floats]:
        """Return the x and the y of each face."""

    @abstractmethod
    def polygons(self) -> tuple[Floats, Ints]:
        """Return the vertices as (x, y), and those of each face, anticlockwise. A short row ends in -1."""

    @abstractmethod
    def of_layers(self, layers: Sequence[int]) -> Self:
        """Return the grid of some layers, counted from 0, with all its cells active."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def faces(self) -> int:
        return math.prod(self.plan_shape)

    @property
    def layer_numbers(self) -> tuple[int, ...]:
        return self.layers or tuple(range(1, self.size // self.faces + 1))

    def changed(self, **changes: object) -> Self:
        """Return a copy with other values for some attributes."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def model_cells(self) -> Ints:
        """Return each cell's index in the model's whole grid."""
        return np.ravel((np.array(self.layer_numbers)[:, None] - 1) * self.faces + np.arange(self.faces))

    def cell_layers(self) -> Ints:
        """Return each cell's layer in the model, from 1."""
        return np.repeat(self.layer_numbers, self.faces)

    def by_layer(self, field: Floats) -> Floats:
        """Return a field as (layer, row, column), with NaN where a layer has no active cell."""
        field = field if self.active is None else np.where(self.active, field, np.nan)
        return field.reshape(-1, *self.plan_shape)

    @property
    def map_units(self) -> str:
        return self.units if self.map_scale == 1 else "map units"

    def to_map(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the map coordinates of points of the grid."""
        cos, sin = math.cos(math.radians(self.rotation)), math.sin(math.radians(self.rotation))
        x, y = x * self.map_scale, y * self.map_scale
        return self.origin[0] + cos * x - sin * y, self.origin[1] + sin * x + cos * y

    def from_map(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the grid's coordinates of points on the map."""
        cos, sin = math.cos(math.radians(self.rotation)), math.sin(math.radians(self.rotation))
        east, north = (x - self.origin[0]) / self.map_scale, (y - self.origin[1]) / self.map_scale
        return cos * east + sin * north, cos * north - sin * east

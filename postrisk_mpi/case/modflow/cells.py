"""From the keys that choose cells to the cells of a MODFLOW model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Bools, Ints
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.data.cells import locate
from postrisk_mpi.case.modflow.keys import CellsSection
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.array import read_array
from postrisk_mpi.formats.modflow.layout import Layout
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.grids.numbering import Part
from postrisk_mpi.grids.unstructured import UnstructuredGrid


@dataclass(eq=False)
class Chooser:
    """`key` is the section's place in the case. Cells outside `allowed` are an error or are left out."""

    section: CellsSection
    key: str
    layout: Layout
    context: Context
    allowed: Bools | None = None

    @cached_property
    def active(self) -> Bools:
        return np.ones(self.layout.active.size, bool) if self.allowed is None else self.allowed.ravel()

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"{self.key}.{key}: {message}")

    def cells(self) -> Ints:
        """In rising order. There is at least one."""
        if not len(cells := np.flatnonzero(self.mask())):
            raise InputError(f"{self.key}: no active cell is chosen. Check the layers and the place.")
        return cells

    def mask(self) -> Bools:
        """Over all the cells of the model."""
        section = self.section
        chosen = np.full(len(self.active), not self.section.has_place)
        chosen[self.listed()] = True
        for number, block in enumerate(section.blocks, 1):
            chosen[self._block(number, np.sort([block.layers, block.rows, block.columns]))] = True
        if section.polygon:
            chosen |= self._inside(section.polygon)
        if section.zone is not None:
            if not (inside := self.zones() == section.zone).any():
                raise self.error("zone", f"{section.zone_file} has no zone {section.zone}.")
            chosen |= inside
        if section.model:
            chosen[: self._part().first] = chosen[self._part().cells.stop :] = False
        if section.layers:
            layers = self.layout.whole.cell_layers()
            if (last := section.layers[-1]) > layers.max():
                raise self.error("layers", f"there is no layer {last}; the model's are 1 to {layers.max()}.")
            chosen &= np.isin(layers, section.layers)
        return chosen & self.active

    def listed(self) -> Ints:
        """Those of `cells` and then of `points`, in their order."""
        cells = []
        for numbers in self.section.cells:
            try:
                cells.append(self._part().cell(numbers))
            except ValueError as error:
                raise self.error("cells", f"{numbers} {error}.") from None
            if not self.active[cells[-1]]:
                raise self.error("cells", f"{numbers} is inactive. Choose a cell with water in it.")
        if points := self.section.points:
            model = self.section.model or ""
            rows = [[repr(point.x), repr(point.y), str(point.layer or ""), model] for point in points]
            table = Table(self.context.case_file, ("x", "y", "layer", "model"), rows, [0] * len(rows))
            try:
                cells += locate(table, self.layout.grid(active=self.active)).tolist()
            except InputError as error:
                raise self.error("points", str(error).partition(", line 0: ")[2] or str(error)) from None
        return np.array(cells, np.int64)

    def zones(self) -> Ints:
        """The zone of each cell. The file has one number for each cell, or for each cell of one layer."""
        path = self.context.path(self.section.zone_file or "")
        layers, *plan = self.layout.shape
        self.context.watch(path, for_posterior=not self.key.startswith(("model.quantity", "model.forecast")))
        try:
            zones = read_array(path, self.layout.shape)
        except InputError as error:
            try:
                zones = np.tile(read_array(path, tuple(plan)), (layers, 1, 1))
            except InputError:
                raise self.error("zone_file", str(error)) from None
        if (zones != np.round(zones)).any():
            raise self.error("zone_file", f"{path} must hold whole numbers.")
        return zones.astype(np.int64).ravel()

    def _part(self) -> Part:
        try:
            return self.layout.numbering.part(self.section.model)
        except ValueError as error:
            raise self.error("model", f"{error}.") from None

    def _block(self, number: int, spans: Ints) -> Ints:
        part = self._part()
        if len(part.shape) < 3:
            raise self.error("blocks", "this grid has no rows and columns. Use cells, a polygon or a zone.")
        if (spans[:, 1] > part.shape).any():
            raise self.error("blocks", f"block {number} reaches outside the grid of {part.extent}.")
        box = tuple(slice(first - 1, last) for first, last in spans)
        cells = part.first + np.arange(part.size).reshape(part.shape)[box].ravel()
        if not self.active[cells].any():
            raise self.error("blocks", f"all cells of block {number} are inactive.")
        return cells

    def _inside(self, polygon: list[list[float]]) -> Bools:
        """The cells whose centres it holds."""
        import shapely

        grid = self.layout.whole
        if isinstance(grid, UnstructuredGrid) and grid.estimated:
            raise self.error("polygon", "this grid has no coordinates. Use cells or a zone.")
        inside = shapely.intersects_xy(shapely.Polygon(polygon), *grid.to_map(*grid.face_centres()))
        if not inside.any():
            raise self.error(
                "polygon", "it holds the centre of no cell. Check its coordinates and the origin."
            )
        return np.tile(inside, grid.size // grid.faces)

"""The `[model]` table of kind "flow1d"."""

import numpy as np
from pydantic import Field

from postrisk_mpi.case.context import Context, Section
from postrisk_mpi.case.data.cells import locate
from postrisk_mpi.case.schema.model import ModelSection
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.grids.base import MAX_CELLS
from postrisk_mpi.grids.structured import edges, index_along
from postrisk_mpi.models.base import Marker
from postrisk_mpi.models.flow1d import Flow1d, line


class SourceSection(Section):
    x: float
    rate: float  # in 1/s, over the cell that holds x; negative for pumping


class Flow1dSection(ModelSection):
    length: float = Field(gt=0)
    cells: int = Field(ge=1, le=MAX_CELLS)
    sources: tuple[SourceSection, ...] = ()


def build(section: Flow1dSection, context: Context, data: Table | None) -> Flow1d:
    grid = line(section.length, section.cells)
    cells = index_along(edges(grid.centres[0]), np.array([source.x for source in section.sources]))
    rates = np.zeros(section.cells)
    markers = []
    for number, (source, cell) in enumerate(zip(section.sources, cells, strict=True), 1):
        if cell < 0:
            raise InputError(
                f"model.sources: source {number} has x = {source.x:g}, which is outside the model. "
                f"Give an x from 0 to {section.length:g}."
            )
        rates[cell] += source.rate
        markers.append(Marker("well", f"source {number}", source.x))
    if data is None:
        return Flow1d(section.length, rates, np.empty(0, np.int64), tuple(markers))
    if not rates.any():
        raise InputError("model.sources: without a source every head is 0, so the data say nothing. Add one.")
    for row, kind in enumerate(data.texts("kind", blank="head")):
        if kind.lower() != "head":
            raise data.error(row, f"flow1d predicts heads only, not {kind!r}. Delete the row.")
    observed = locate(data, grid)
    for name, cell in zip(data.texts("name", blank=""), observed, strict=True):
        markers.append(Marker("observation", name, float(grid.centres[0][cell])))
    return Flow1d(section.length, rates, observed, tuple(markers))

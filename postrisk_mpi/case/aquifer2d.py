"""The `[model]` table with `kind = "aquifer2d"`. Cells count from 1 here, and from 0 in the model."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from postrisk_mpi.case.context import Context, Section
from postrisk_mpi.case.data.cells import locate
from postrisk_mpi.case.schema.model import ExecutableSection
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.models.aquifer2d.aquifer import DAY, Aquifer, Transport, Well
from postrisk_mpi.models.base import Model

MAX_CELLS = 1_000_000

Positive = Annotated[float, Field(gt=0)]
Span = Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=2, max_length=2)]


class WellSection(Section):
    row: int = Field(ge=1)
    column: int = Field(ge=1)
    rate: float  # m3/s; negative takes water out


class ReceptorSection(Section):
    rows: Span
    columns: Span

    @field_validator("rows", "columns")
    @classmethod
    def _in_order(cls, span: list[int]) -> list[int]:
        if span[0] > span[1]:
            raise ValueError(f"give the first and then the last, as in {span[::-1]}")
        return span


class TransportSection(Section):
    porosity: float = Field(gt=0, le=1)
    diffusion: float = Field(1e-9, ge=0)
    dispersivity: float = Field(ge=0)
    transverse_ratio: float = Field(0.1, ge=0)
    source_concentration: Positive
    detection_limit: Positive
    receptor: ReceptorSection
    horizon: Positive
    solver_tolerance: float | None = Field(None, ge=1e-20, le=1e-4)

    @model_validator(mode="after")
    def _detectable(self) -> Self:
        if self.detection_limit >= self.source_concentration:
            raise ValueError("detection_limit must be below source_concentration, and in the same units")
        if self.receptor.columns[0] == 1:
            raise ValueError("receptor.columns includes column 1, which is the source. Begin at 2 or later")
        return self


class Aquifer2dSection(ExecutableSection):
    kind: Literal["aquifer2d"] = "aquifer2d"
    engine: Literal["native", "modflow"] = "native"
    rows: int = Field(ge=1)
    columns: int = Field(ge=3)
    size: list[Positive] = Field(min_length=2, max_length=2)
    thickness: Positive
    head_left: float
    head_right: float
    wells: list[WellSection] = Field(default_factory=list)
    transport: TransportSection | None = None

    @model_validator(mode="after")
    def _on_the_grid(self) -> Self:
        if self.rows * self.columns > MAX_CELLS:
            raise ValueError(f"rows x columns is above the limit of {MAX_CELLS:,} cells. Use a coarser grid")
        grid = f"the grid of {self.rows} rows and {self.columns} columns"
        for well in self.wells:
            place = f"wells: the well at row {well.row}, column {well.column}"
            if well.row > self.rows or well.column > self.columns:
                raise ValueError(f"{place} is outside {grid}")
            if well.column in (1, self.columns):
                raise ValueError(f"{place} would do nothing, as the head is held there. Move it inwards")
        receptor = self.transport and self.transport.receptor
        if receptor and (receptor.rows[1] > self.rows or receptor.columns[1] > self.columns):
            raise ValueError(f"transport.receptor reaches outside {grid}")
        return self


def build(section: Aquifer2dSection, context: Context, data: Table | None) -> Model:
    aquifer = describe(section, data, context.thresholds)
    if section.engine == "native":
        from postrisk_mpi.models.aquifer2d.native.model import NativeAquifer

        return NativeAquifer(aquifer)

    from postrisk_mpi.models.aquifer2d.executed import ModflowAquifer
    from postrisk_mpi.models.aquifer2d.files import build_files
    from postrisk_mpi.models.executables import find_executable
    from postrisk_mpi.models.modflow.programs import MODFLOW, MT3D, Programs
    from postrisk_mpi.models.scratch import Scratch

    def programs() -> Programs:
        folder = context.optional_path(section.bin)
        modflow = find_executable(MODFLOW, folder)
        mt3d = find_executable(MT3D, folder) if aquifer.transport else None
        return Programs(modflow, mt3d, section.time_limit)

    # Rank 0 chooses for all: another build on another node would change the last digits.
    executables, inputs = context.team.once(lambda: (programs(), build_files(aquifer)))
    scratch = Scratch(context.path(section.scratch) if section.scratch else None, context.failed_folder)
    return ModflowAquifer(aquifer, inputs, executables, scratch)


def describe(section: Aquifer2dSection, data: Table | None, thresholds: Sequence[float]) -> Aquifer:
    """Return the aquifer, with the cells of the data. `thresholds` are the hazard's times, in days."""
    aquifer = Aquifer(
        rows=section.rows,
        columns=section.columns,
        size=(section.size[0], section.size[1]),
        thickness=section.thickness,
        head_left=section.head_left,
        head_right=section.head_right,
        wells=tuple(Well((well.row - 1, well.column - 1), well.rate) for well in section.wells),
        transport=_transport(section, thresholds),
    )
    if data is None:
        return aquifer
    for row, kind in enumerate(data.texts("kind", blank="head")):
        if kind.lower() != "head":
            raise data.error(row, f'aquifer2d predicts steady heads, not "{kind}". Delete the row.')
    cells = tuple(divmod(cell, aquifer.columns) for cell in locate(data, aquifer.grid).tolist())
    names = tuple(name or f"observation {n + 1}" for n, name in enumerate(data.texts("name", blank="")))
    return replace(aquifer, observations=cells, observation_names=names)


def _transport(model: Aquifer2dSection, thresholds: Sequence[float]) -> Transport | None:
    section = model.transport
    if section is None:
        if thresholds:
            raise InputError(
                "model.transport is missing, and the hazard is about its breakthrough time. Add it."
            )
        return None
    latest = max(thresholds, default=section.horizon)
    if latest > section.horizon:
        raise InputError(
            f"model.transport.horizon: the hazard's {latest:g} days lie past it, so breakthroughs after "
            f"{section.horizon:g} days would be missed. Raise the horizon."
        )
    pores = math.prod(model.size) / (model.rows * model.columns) * model.thickness * section.porosity
    spans = (section.receptor.rows, section.receptor.columns)
    rows, columns = (range(first - 1, last) for first, last in spans)
    return Transport(
        receptor=tuple(itertools.product(rows, columns)),
        solver_tolerance=section.solver_tolerance or _solver_tolerance(pores, latest),
        **section.model_dump(exclude={"receptor", "solver_tolerance"}),
    )


def _solver_tolerance(pores: float, days: float) -> float:
    """MT3D-USGS's customary CCLOSE where it is harmless for breakthroughs within `days`, else a tight one.

    Its solver also compares its first residual, in m3/s, with CCLOSE. If that is smaller it does nothing, and
    the step has no dispersion. The residual is of the order of a cell's pore volume over the travel time.
    """
    return 1e-6 if pores >= 1e-6 * days * DAY else 1e-18

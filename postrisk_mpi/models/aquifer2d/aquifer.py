"""The aquifer that both engines compute on.

One confined layer of equal rectangular cells. Heads are held in the first and last column, and the other two
sides are closed. The uncertain field is ln T, with T in m2/s. Two experiments are run on it:

- the pumping test: steady flow with the wells on, which predicts the heads in the observation cells;
- transport: steady flow with the wells off, and a concentration held in the first column from time zero.
  The quantity of interest is the first time, in days, at which a receptor cell reaches the detection limit,
  interpolated linearly between time steps.

Lengths are in metres, rates per second and times in days. Cells are (row, column), counted from 0.
"""

from dataclasses import dataclass

import numpy as np

from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.models.base import Description, Label, Marker

DAY = 86400.0  # seconds

Cell = tuple[int, int]


@dataclass(frozen=True)
class Well:
    cell: Cell
    rate: float  # m3/s; negative takes water out


@dataclass(frozen=True)
class Transport:
    porosity: float
    diffusion: float  # effective molecular diffusion, m2/s
    dispersivity: float  # longitudinal, m
    transverse_ratio: float  # transverse over longitudinal dispersivity
    source_concentration: float
    detection_limit: float  # in the units of the source, and below it
    receptor: tuple[Cell, ...]  # none lies in the first column
    horizon: float  # days; a later breakthrough counts as never
    solver_tolerance: float = 1e-6  # CCLOSE of MT3D-USGS; the native engine has no such solver


@dataclass(frozen=True)
class Aquifer:
    rows: int
    columns: int  # at least 3
    size: tuple[float, float]  # along x (over the columns) and y (over the rows)
    thickness: float
    head_left: float
    head_right: float
    wells: tuple[Well, ...] = ()  # none lies in a column of held heads; several may share a cell
    observations: tuple[Cell, ...] = ()  # in the order of the data table; may lie in any column
    observation_names: tuple[str, ...] = ()
    transport: Transport | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def dx(self) -> float:
        return self.size[0] / self.columns

    @property
    def dy(self) -> float:
        return self.size[1] / self.rows

    @property
    def grid(self) -> StructuredGrid:
        """Cell centres, with x = y = 0 at the lower left corner."""
        y = (np.arange(self.rows, 0, -1) - 0.5) * self.dy
        return StructuredGrid((y, (np.arange(self.columns) + 0.5) * self.dx))

    @property
    def description(self) -> Description:
        y, x = (axis.tolist() for axis in self.grid.centres)
        names = self.observation_names or [f"observation {n + 1}" for n in range(len(self.observations))]
        wells = [(f"well {n + 1}", well.cell) for n, well in enumerate(self.wells)]
        observed = zip(names, self.observations, strict=True)
        receptor = self.transport.receptor if self.transport else ()
        return Description(
            field=Label("ln T (T in m2/s)"),
            observation=Label("head", "m"),
            quantity=Label("breakthrough time", "days"),
            markers=(
                *(Marker("well", name, x[column], y[row]) for name, (row, column) in wells),
                *(Marker("observation", name, x[column], y[row]) for name, (row, column) in observed),
                *(Marker("receptor", "receptor", x[column], y[row]) for row, column in receptor),
            ),
        )

"""A user's MODFLOW project as a Model: one project for the data, and the same or another for the forecast."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.errors import InputError
from postrisk_mpi.grid import Grid
from postrisk_mpi.models.base import Description, Placement, Runs
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.layout import HUGE, cell_name
from postrisk_mpi.models.modflow.project import Project, Workspace, write
from postrisk_mpi.models.modflow.series import Quantity, Series
from postrisk_mpi.models.scratch import Scratch

HEAD, DRAWDOWN, CONCENTRATION = range(3)


@dataclass(frozen=True, eq=False)
class Probes:
    """The observations, in the order of the data table."""

    kinds: Ints
    cells: Ints
    times: Floats  # +inf for the end of the run
    drawdown_from: float | None = None

    @property
    def need_transport(self) -> bool:
        return CONCENTRATION in self.kinds

    def read(self, heads: Series, concentrations: Series | None) -> Floats:
        """The prediction of each observation; NaN in a dry cell."""
        values = np.empty(len(self.cells))
        rows = self.kinds != CONCENTRATION
        values[rows] = heads.at(self.times[rows], self.cells[rows])
        rows = self.kinds == DRAWDOWN
        values[rows] = heads.reference(self.drawdown_from, self.cells[rows]) - values[rows]
        if concentrations:
            rows = self.kinds == CONCENTRATION
            values[rows] = concentrations.at(self.times[rows], self.cells[rows])
        return values


@dataclass(frozen=True, eq=False)
class Study:
    """All that rank 0 has read and proved."""

    grid: Grid
    description: Description
    observed: Project | None  # None without data
    probes: Probes | None
    forecast: Project  # the observed project too, unless the case names another
    quantity: Quantity | None
    placement: Placement | None


class _Runner:
    """Runs one project, and remembers the last field so that no program runs twice on it."""

    def __init__(self, project: Project, scratch: Scratch, name: str) -> None:
        self.project, self.scratch, self.name = project, scratch, name
        self.reset()

    def reset(self) -> None:
        self._space: Workspace | None = None
        self._parameters: Floats | None = None
        self._heads: Series | None = None
        self._concentrations: Series | None = None

    def heads(self, parameters: Floats) -> Series:
        if (
            self._heads is None
            or self._parameters is None
            or not np.array_equal(parameters, self._parameters)
        ):
            self._heads = self._concentrations = None
            self._space = self._space or Workspace(
                self.project, self.scratch.folder / self.name, self.project.patched()
            )
            self._space.run_flow(self.project.uncertain.arrays(parameters))
            self._heads, self._parameters = self._space.heads(), parameters.copy()
        return self._heads

    def concentrations(
        self, parameters: Floats, quantity: Quantity | None = None, limit: float = math.inf
    ) -> Series:
        """With a `quantity`, the series may end once that is decided up to `limit`."""
        self.heads(parameters)
        assert self._space
        if self._concentrations is None:
            if quantity and quantity.kind == "breakthrough_time":
                return self._space.concentrations(lambda series: quantity.decided(series, limit))
            self._concentrations = self._space.concentrations()
        return self._concentrations


class ModflowModel:
    batch = 1

    def __init__(self, study: Study, scratch: Scratch) -> None:
        self.grid, self.description, self.placement = study.grid, study.description, study.placement
        self._study, self._scratch = study, scratch
        self._forecast = self._observed = _Runner(study.forecast, scratch, "model")
        if study.observed and study.observed is not study.forecast:
            self._forecast.name = "forecast"
            self._observed = _Runner(study.observed, scratch, "model")

    def forward(self, parameters: Floats) -> Runs:
        probes = self._study.probes
        if probes is None:
            return Runs(np.empty((len(parameters), 0)))
        return self._scratch.each(
            self._checked(parameters), probes.cells.shape, lambda row: self._predict(row, probes)
        )

    def quantity(self, parameters: Floats, limit: float = math.inf) -> Runs:
        quantity = self._study.quantity
        if quantity is None and self._study.probes:
            return Runs(np.full(len(parameters), np.nan), ("no model.quantity",) * len(parameters))
        if quantity is None:
            raise InputError("model.quantity: missing. Say what the hazard is about.")

        def run(row: Floats) -> float:
            if quantity.needs_transport:
                return quantity.value(self._forecast.concentrations(row, quantity, limit), limit)
            return quantity.value(self._forecast.heads(row))

        return self._scratch.each(self._checked(parameters), (), run)

    def plume(self, parameters: Floats, time: float | None) -> Floats | None:
        """Also None if the run fails. Cells without water are NaN."""
        project, quantity = self._study.forecast, self._study.quantity
        transport, row = project.transport, self._checked(parameters.reshape(1, -1))[0]
        if transport is None or not len(project.concentration_cells):
            return None
        folder = self._scratch.folder / "plume"

        def run() -> Floats:
            moment = math.inf if time is None else time
            if time is None and quantity and quantity.needs_transport:
                moment = quantity.moment(self._forecast.concentrations(row, quantity))
            if moment <= 0:
                return np.where(transport.active, transport.start, np.nan)
            space = Workspace(
                project, folder, project.patched(True, moment if moment < transport.timeline.end else None)
            )
            space.run_flow(project.uncertain.arrays(row))
            space.concentrations()
            return space.field(moment)

        try:
            field = self._scratch.attempt(run)
        except RunFailed:
            return None
        finally:
            shutil.rmtree(folder, ignore_errors=True)
        return np.fmax.reduce(np.where(np.abs(field) < HUGE, field, np.nan), axis=0)

    def export(self, parameters: Floats, folder: Path) -> None:
        """The forecast's model goes into `folder`; the data's, if it is another, into `observed` there."""
        study, row = self._study, self._checked(parameters.reshape(1, -1))[0]
        if folder.exists() and any(folder.iterdir()):
            raise InputError(
                f"{folder} is not empty. Export to a new folder, so that nothing is overwritten."
            )
        try:
            write(folder, study.forecast.exported(row))
            if study.observed and study.observed is not study.forecast:
                write(folder / "observed", study.observed.exported(row))
        except RunFailed as failure:
            raise InputError(f"This field cannot be exported: {failure}") from None

    def close(self) -> None:
        self._scratch.close()
        self._forecast.reset()
        self._observed.reset()

    def _checked(self, parameters: Floats) -> Floats:
        if parameters.shape[1] != self.grid.size:
            raise InputError(
                f"A modflow model takes a field of {' x '.join(map(str, self.grid.shape))} cells and no "
                f"scalar parameters, but was given {parameters.shape[1]} numbers."
            )
        return parameters

    def _predict(self, parameters: Floats, probes: Probes) -> Floats:
        heads = self._observed.heads(parameters)
        values = probes.read(
            heads, self._observed.concentrations(parameters) if probes.need_transport else None
        )
        for row in np.flatnonzero(np.isnan(values)):
            cell = cell_name(probes.cells[row], self._observed.project.flow.layout.shape)
            raise RunFailed("observed cell is dry", f"Observation {row + 1} is at {cell}.")
        return values

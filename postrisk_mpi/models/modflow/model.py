"""A user's MODFLOW project as a Model: one project for the data, and the same or another for the forecast."""

import math
import pickle
import shutil
import tempfile
import weakref
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Final

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.layout import HUGE
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.models import cpu
from postrisk_mpi.models.base import Description, Placement, Runs
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.project import Project, Workspace, write
from postrisk_mpi.models.modflow.quantities import Probes, Quantity
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.models.twin.base import Twin
from postrisk_mpi.parameters import NamedField, count_cells


@dataclass(frozen=True, eq=False)
class Study:
    """All that rank 0 has read and proved."""

    fields: tuple[NamedField, ...]
    scalars: int
    description: Description
    observed: Project | None  # None without data
    probes: Probes | None
    forecast: Project  # the observed project too, unless the case names another
    quantity: Quantity | None
    placement: Placement | None


class _Runner:
    """Runs one project. The run that predicted a set's data also serves for its quantity, if that is next.

    No other run is used twice, so the number of runs does not depend on which rank gets which set.
    """

    def __init__(self, project: Project, scratch: Scratch, name: str) -> None:
        self.project = project
        self.scratch = scratch
        self.name = name
        self.reset()

    def reset(self) -> None:
        self._space: Workspace | None = None
        self._predicted: Floats | None = None  # the set whose run for the data is in the workspace
        self._generation = self.scratch.generation

    def for_data(self, parameters: Floats) -> Workspace:
        space = self._run(parameters)
        self._predicted = parameters.copy()
        return space

    def for_quantity(self, parameters: Floats) -> Workspace:
        """Return the workspace with a run of these parameters in it."""
        is_there = self._predicted is not None and np.array_equal(parameters, self._predicted)
        if self._space and is_there and self._generation == self.scratch.generation:
            self._predicted = None
            return self._space
        return self._run(parameters)

    def _run(self, parameters: Floats) -> Workspace:
        if self._generation != self.scratch.generation:
            self.reset()
        self._predicted = None
        if self._space is None:
            self._space = Workspace(self.project, self.scratch.folder / self.name, self.project.patched())
        self._space.run_flow(self.project.uncertain.values(parameters))
        _ = self._space.heads  # which show whether the run reached its end
        return self._space


class ModflowModel:
    """See `Model`."""

    batch = 1
    code: Final = "executable"

    def __init__(self, study: Study, scratch: Scratch) -> None:
        self.grid = next((field.grid for field in study.fields if not field.name), None)
        self.further_fields = tuple(field for field in study.fields if field.name)
        self.description = study.description
        self.placement = study.placement
        self._scratch = scratch
        self._stored: IO[bytes] | None = None  # the study, on rank 0, once the model has rested
        self._take(study)
        projects = dict.fromkeys([self._observed.project, self._forecast.project])
        self.executables = tuple(
            dict.fromkeys(path for project in projects for path in project.programs.paths)
        )
        seconds = sum(project.bare_seconds for project in projects)
        self.bare_seconds = seconds if seconds >= cpu.SHORTEST else None

    def _take(self, study: Study) -> None:
        self._study = study
        self._forecast = self._observed = _Runner(study.forecast, self._scratch, "model")
        self._resting = False
        if study.observed and study.observed is not study.forecast:
            self._forecast.name = "forecast"
            self._observed = _Runner(study.observed, self._scratch, "model")

    def rest(self) -> None:
        """The study goes into a file without a name. The user's files may change before it is needed."""
        if not self._resting:
            self._scratch.attempt_for_all(self._store)
            self._scratch.close()
            del self._study, self._forecast, self._observed
            self._resting = True

    def wake(self) -> None:
        if self._resting:
            self._take(self._scratch.attempt_for_all(self._restored))

    def _store(self) -> None:
        if self._stored is None:
            file = tempfile.TemporaryFile(dir=self._scratch.root)  # noqa: SIM115
            weakref.finalize(self, file.close)
            pickle.dump(self._study, file)
            file.flush()
            self._stored = file

    def _restored(self) -> Study:
        assert self._stored
        self._stored.seek(0)
        study: Study = pickle.load(self._stored)
        return study

    @property
    def runs_once(self) -> bool:
        """Not with a forecast model, nor if the quantity needs a program that the data do not."""
        probes = self._study.probes
        quantity = self._study.quantity
        if probes is None or quantity is None or self._forecast is not self._observed:
            return False
        if quantity.needs_transport and self._forecast.project.programs.transport:
            return "concentration" in probes.variables
        return quantity.variable != "particles"

    def quantity_runs(self, after_forward: bool) -> int:
        return 0 if after_forward and self._forecast is self._observed else 1

    def forward(self, parameters: Floats) -> Runs:
        probes = self._study.probes
        if probes is None:
            return Runs(np.empty((len(parameters), 0)))
        predict = partial(self._predict, probes)
        return self._scratch.each(self._checked(parameters), probes.columns.shape, predict)

    def quantity(self, parameters: Floats, limit: float = math.inf) -> Runs:
        quantity = self._study.quantity
        if quantity is None and self._study.probes:
            return Runs(np.full(len(parameters), np.nan), ("no model.quantity",) * len(parameters))
        if quantity is None:
            raise InputError("model.quantity: missing. Say what the hazard is about.")

        def measure(row: Floats) -> float:
            return quantity.value(self._forecast.for_quantity(row), limit)

        return self._scratch.each(self._checked(parameters), (), measure)

    def twin(self, tolerance: float | None = None) -> Twin:
        """Each rank reads it from its copy of the files. `tolerance` is that of its nonlinear solves."""
        from postrisk_mpi.models.twin.modflow import assembly  # only now, as it imports Numba

        return assembly.ModflowTwin(self._study, self._scratch, tolerance)

    def out_of_range(self, parameters: Floats) -> str | None:
        try:
            for project in dict.fromkeys([self._observed.project, self._forecast.project]):
                project.uncertain.values(parameters)
        except RunFailed as failure:
            return failure.detail
        return None

    def plume(self, parameters: Floats, time: float | None) -> Floats | None:
        """Also None if the run fails. Cells without water are NaN."""
        project = self._study.forecast
        quantity = self._study.quantity
        transport = project.transport
        row = self._checked(parameters.reshape(1, -1))[0]
        if transport is None or not len(project.concentration_cells):
            return None
        folder = self._scratch.folder / "plume"

        def run() -> Floats:
            moment = math.inf if time is None else time
            if time is None and quantity and quantity.needs_transport:
                moment = quantity.moment(self._forecast.for_quantity(row))
            if moment <= 0:
                return np.where(transport.active, transport.start, np.nan)
            at = moment if moment < transport.timeline.end else None
            space = Workspace(project, folder, project.patched(fields=True, at=at))
            space.run_flow(project.uncertain.values(row))
            space.concentrations()
            return space.field(moment)

        try:
            field = self._scratch.attempt(run)
        except RunFailed:
            return None
        finally:
            shutil.rmtree(folder, ignore_errors=True)
        return np.fmax.reduce(np.where(np.abs(field) < HUGE, field, np.nan), axis=0)

    @property
    def head_grid(self) -> Grid:
        layout = self._observed.project.flow.layout
        return layout.whole.changed(active=layout.active.reshape(layout.whole.shape))

    def heads(self, parameters: Floats, time: float = math.inf) -> Runs:
        project = self._observed.project
        folder = self._scratch.folder / "heads"
        active = project.flow.layout.active
        patches = [*project.flow.saving(range(len(active))), *project.uncertain.patches(project.binary)]

        def run(row: Floats) -> Floats:
            space = Workspace(project, folder, project.bundle.patched(*patches))
            space.run_flow(project.uncertain.values(row))
            early = time * (1 - 1e-6)  # the times may be in single precision
            heads = space.head_field(lambda times: int(np.searchsorted(times[:-1], early)))
            return np.where(active, heads, np.nan).ravel()

        try:
            return self._scratch.each(self._checked(parameters), (active.size,), run)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def export(self, parameters: Floats, folder: Path) -> None:
        """The forecast's model goes into `folder`; the data's, if it is another, into `observed` there."""
        study = self._study
        row = self._checked(parameters.reshape(1, -1))[0]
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
        if not self._resting:
            self._forecast.reset()
            self._observed.reset()

    def _checked(self, parameters: Floats) -> Floats:
        cells = count_cells(self._study.fields)
        scalars = self._study.scalars
        if parameters.shape[1] != cells + scalars:
            raise InputError(
                f"This modflow model takes {cells:,} values of fields and {scalars} scalar parameters, but "
                f"was given {parameters.shape[1]} numbers."
            )
        return parameters

    def _predict(self, probes: Probes, parameters: Floats) -> Floats:
        values = probes.read(self._observed.for_data(parameters))
        for row in np.flatnonzero(np.isnan(values)):
            assert self.placement
            place = self.placement.places[row]
            raise RunFailed("observed cell is dry", f"Observation {row + 1} is at {place}.")
        return values

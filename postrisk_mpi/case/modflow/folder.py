"""One of the user's MODFLOW models as a table of the case names it: its files, units, start and programs."""

import dataclasses
import itertools
import logging
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.data.calendar import Calendar
from postrisk_mpi.case.modflow.keys import ModflowSection
from postrisk_mpi.case.modflow.words import require_known
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats import dates, units
from postrisk_mpi.formats.modflow.inputs import names
from postrisk_mpi.formats.modflow.inputs.base import Input, Missing, Wanted
from postrisk_mpi.formats.modflow.layout import Layout
from postrisk_mpi.formats.modflow.simulation import NAME_FILE
from postrisk_mpi.formats.paths import resolve
from postrisk_mpi.models.executables import find_each, find_executable, locate
from postrisk_mpi.models.modflow import programs
from postrisk_mpi.models.modflow.flows.gauges import Between, Exchange, Gauge
from postrisk_mpi.models.modflow.modpath import Tracking
from postrisk_mpi.models.modflow.precision import Question
from postrisk_mpi.models.modflow.programs import Programs
from postrisk_mpi.models.modflow.project import Project
from postrisk_mpi.models.modflow.proof import Baseline, findings, prove, recall
from postrisk_mpi.models.modflow.protocols import Transport
from postrisk_mpi.models.modflow.reading import read_flow, read_transport
from postrisk_mpi.models.modflow.uncertain import Uncertain
from postrisk_mpi.models.scratch import Scratch

MAX_RECORDED = 100_000  # cells whose value is kept at every step
NO_CELLS = np.empty(0, np.int64)

_SUFFIXES = (".nam", ".mfn", ".mt_nam", ".mts")  # of name files, as FloPy, GMS and ModelMuse save them

_NO_FLOW = {Exchange: "the package has no boundary there", Between: "the two zones do not touch"}


class Absent(Missing):
    """The model has no transport, or tracks no particles."""


class ModelFolder:
    """One of the user's models, as a table of the case names it, and the outputs that are wanted of it."""

    def __init__(self, section: ModflowSection, context: Context, key: str) -> None:
        self.section = section
        self.context = context
        self.key = key
        self.folder = context.path(section.folder)
        if not self.folder.is_dir():
            raise InputError(
                f"{key}.folder: there is no folder {self.folder}. Paths start from the case file's folder."
            )
        mf6 = locate([section.program] if section.program else programs.MODFLOW6, self._bin)
        self.flow = read_flow(self.folder, self._name_file("flow", section.flow), mf6)
        self.layout = _as_stated(self.flow.layout, section, key)
        if self.layout.whole.map_scale != 1:
            context.corrections.add("map units")
        self.concentration_units = section.units.concentration or units.UNKNOWN
        self.transport: Transport | None = None
        self.head_cells = self.concentration_cells = NO_CELLS
        self.gauges: list[tuple[Gauge, str]] = []  # each with its key in the case
        self.tracking: Tracking | None = None
        self.warned_of_k22: set[Path] = set()

    def _name_file(self, key: str, name: str) -> Path:
        """A folder stands for the simulation in it."""
        path = resolve(self.folder, name)
        path = resolve(path, NAME_FILE) if path.is_dir() else path
        if not path.is_file():
            near = sorted(file.name for file in self.folder.iterdir() if file.suffix.lower() in _SUFFIXES)
            hint = f"Its name files are {', '.join(near[:10])}." if near else "Check the folder and the name."
            raise InputError(f"{self.key}.{key}: there is no name file {name} in {self.folder}. {hint}")
        return path

    def is_for_transport(self, wanted: Wanted) -> bool:
        if wanted.package is None:
            return wanted.array in names.TRANSPORT_ARRAYS
        return wanted.package in names.TRANSPORT_PACKAGES

    def find(self, wanted: Wanted) -> list[Input]:
        """Raises Missing."""
        if wanted.package == names.TRACKING:
            if self.tracking is None:
                raise Absent(
                    "no quantity tracks particles, so MODPATH's porosity has no use. Delete the entry."
                )
            return self.tracking.find(wanted)
        if not self.is_for_transport(wanted):
            return self.flow.inputs.find(wanted)
        if self._read_transport() is None:
            raise Absent(
                f"{wanted.array} belongs to a transport model, and there is none. Name it as "
                f'{self.key}.transport. The porosity of particles has package = "mp7".'
            )
        return self.need_transport(wanted.array).inputs.find(wanted)

    def add_gauge(self, gauge: Gauge, key: str) -> Ints:
        """Have each run measure a flow, and return its columns."""
        first = sum(earlier.width for earlier, _ in self.gauges)
        self.gauges.append((gauge, key))
        return first + np.arange(gauge.width)

    def _read_transport(self) -> Transport | None:
        section = self.section
        if self.transport is None:
            path = self._name_file("transport", section.transport) if section.transport else None
            self.transport = read_transport(self.flow, self.folder, path, section.species, self.key)
        return self.transport

    def need_transport(self, use: str) -> Transport:
        self._read_transport()
        if self.transport is None:
            raise InputError(
                f"{self.key}.transport: missing, but {use} needs it. Name the transport name file."
            )
        if self.transport.active.shape != self.layout.shape:
            raise InputError(
                f"{self.key}.transport: its grid has {size_text(self.transport.active.shape)} cells, but the "
                f"flow model's has {size_text(self.layout.shape)}. Name two models that belong together."
            )
        return self.transport

    def record(self, heads: Ints, concentrations: Ints) -> None:
        self.head_cells = np.union1d(self.head_cells, heads)
        self.concentration_cells = np.union1d(self.concentration_cells, concentrations)
        if max(len(self.head_cells), len(self.concentration_cells)) > MAX_RECORDED:
            raise InputError(f"model.quantity: more than the limit of {MAX_RECORDED:,} cells. Use fewer.")

    def drawdown_from(self) -> float | None:
        """The time that drawdown counts from: the case's, or the one of the model's own output control."""
        time = self.section.drawdown_from
        resets = self.flow.drawdown_resets
        timeline = self.layout.timeline
        if time is not None and time > timeline.end * (1 + 1e-6):
            raise InputError(
                f"{self.key}.drawdown_from: {time:g} is after the model's end, {timeline.end:g}."
            )
        if time is not None:
            return min(float(timeline.meant(np.array(time))), timeline.end)
        if len(resets) > 1:
            raise InputError(
                f"{self.key}.drawdown_from: missing, and the model has several DDREFERENCE. Give a time."
            )
        if not resets and timeline.periods[0].steady and len(timeline.periods) > 1:
            logging.getLogger("postrisk").warning(
                f"Drawdown counts from the initial heads of the model in {self.folder}, although its first "
                f"period is steady. To count from that state, set {self.key}.drawdown_from = "
                f"{timeline.periods[0].length:.12g}."
            )
        return resets[0] if resets else None

    def calendar(self) -> Calendar:
        calendar = Calendar(self.layout.time_units, self.section.start)
        written = self.layout.start_date
        if calendar.start or not written:
            return calendar
        try:
            return dataclasses.replace(calendar, start=dates.as_moment(written))
        except dates.DateError as error:
            problem = str(error).partition(". ")[0]
            return dataclasses.replace(calendar, no_start=f"the model's own start {problem}")

    def proved(
        self, uncertain: Uncertain, question: Question, scratch: Scratch
    ) -> tuple[Project, Baseline | None]:
        """The project to run, once it has given the model's own results.

        If an earlier proof is known, there is no baseline, and the project is fit only for export.
        """
        choices = self._programs()
        cells = (self.head_cells, self.concentration_cells)
        if self.tracking:
            tracker = find_executable(programs.MODPATH, self._bin)
            choices = [dataclasses.replace(choice, tracking=tracker) for choice in choices]
        gauges = tuple(gauge for gauge, _ in self.gauges)
        project = Project(
            self.folder, self.flow, self.transport, uncertain, choices[0], *cells, gauges, self.tracking
        )
        name = f"{self.context.forecast or ''}:{self.key}"
        baseline = None
        if name in self.context.proofs:
            recall(project, **self.context.proofs[name])
        else:
            baseline = prove(project, choices, question, scratch)
            self.context.proofs[name] = findings(project)
        columns = 0
        require_known(project, self.section.accept or ())
        self.context.notes += project.bundle.notes
        self.context.corrections |= project.bundle.corrections
        for gauge, key in self.gauges:
            if baseline and np.isnan(baseline.flows.values[:, columns]).all():
                problem = _NO_FLOW.get(type(gauge), "the reach is inactive")
                raise InputError(f"{key}: {problem}. Check the place.")
            columns += gauge.width
        return project, baseline

    @property
    def _bin(self) -> Path | None:
        return self.context.optional_path(self.section.bin)

    def _programs(self) -> list[Programs]:
        """The executables to try, in order. Those that the case names are the only choice."""
        section = self.section
        able = self.flow.programs
        folder = self._bin
        if section.program in (*programs.MODFLOW, *programs.MODFLOW6) and section.program not in able:
            raise InputError(
                f"{self.key}.program: {section.program} cannot run {section.flow}. Use {able[0]}."
            )
        # Where the input has no preference, the first place that holds either program decides.
        flows = find_each([section.program] if section.program else able, folder, able != programs.MODFLOW)
        if not (self.transport and self.transport.programs and len(self.concentration_cells)):
            return [Programs(flow, None, section.time_limit) for flow in flows]
        able = (section.transport_program,) if section.transport_program else self.transport.programs
        in_mf6 = not section.transport_program and able == programs.MODFLOW6
        transports = flows if in_mf6 else find_each(able, folder, in_order=True)
        pairs = itertools.product(transports, flows)
        return [Programs(flow, transport, section.time_limit) for transport, flow in pairs]


def _as_stated(layout: Layout, section: ModflowSection, key: str) -> Layout:
    """The layout with the place on the map and the units that the case gives."""
    stated = section.units
    grid = layout.whole.changed(units=stated.length or layout.length_units)
    if section.origin is not None:  # the model's note on the map's unit goes with its own corner
        grid = grid.changed(origin=(section.origin[0], section.origin[1]), map_scale=1.0)
    if section.rotation is not None:
        grid = grid.changed(rotation=section.rotation)
    if stated.map is not None:
        if grid.units == units.UNKNOWN:
            raise InputError(
                f"{key}.units: the model does not state its length unit, so give length beside map."
            )
        grid = grid.changed(map_scale=float(units.factor(grid.units, stated.map)))
    return dataclasses.replace(layout, whole=grid, time_units=stated.time or layout.time_units)


def size_text(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))

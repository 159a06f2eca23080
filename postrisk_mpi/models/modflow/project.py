"""One model folder of the user's: read, patched, and run in a folder of our own.

Rank 0 reads and proves a `Project`, and every rank gets a copy. A `Workspace` writes its files once. After
that a run rewrites the uncertain inputs, deletes whatever is not an input, and starts the programs.
"""

import hashlib
import os
import shutil
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.formats.modflow.bundle import Bundle, Files, Patch
from postrisk_mpi.formats.modflow.layout import HUGE
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.flows.gauges import Gauge, keys_of, measure
from postrisk_mpi.models.modflow.modpath import Tracking
from postrisk_mpi.models.modflow.outputs import require_time
from postrisk_mpi.models.modflow.programs import Programs
from postrisk_mpi.models.modflow.protocols import Flow, Transport
from postrisk_mpi.models.modflow.series import Series
from postrisk_mpi.models.modflow.uncertain import Change, Uncertain, Values


@dataclass(eq=False)
class Project:
    """A model with its uncertain inputs and its programs, and what each run must record."""

    folder: Path
    flow: Flow
    transport: Transport | None
    uncertain: Uncertain
    programs: Programs
    head_cells: Ints  # the cells to record, in rising order
    concentration_cells: Ints
    gauges: tuple[Gauge, ...] = ()
    tracking: Tracking | None = None
    binary: bool = True  # whether the program takes our binary arrays; the proof finds out
    saves_heads: bool = True  # whether the user's output control does; likewise
    bare_seconds: float = 0.0  # the CPU time of the untouched model's programs; likewise

    def __post_init__(self) -> None:
        if self.heads_tell_dry_cells:
            self.head_cells = np.union1d(self.head_cells, self.concentration_cells)

    @property
    def heads_tell_dry_cells(self) -> bool:
        """Whether a concentration may be that of a cell without water, as under MODFLOW 6's NEWTON."""
        if self.transport is None or self.transport.marks_dry_cells or not len(self.concentration_cells):
            return False
        return bool(np.isfinite(self.flow.layout.dry_below).any())

    def flow_steps(self, flow_times: Floats, times: Floats) -> Ints:
        """The flow step that each transport step lies in. Steady periods may be longer in transport."""
        assert self.transport
        of_flow, of_transport = self.flow.layout.timeline.period_ends, self.transport.timeline.period_ends
        times = times * (1 - self.transport.rounding)
        if len(of_flow) == len(of_transport):
            times = np.interp(times, [0.0, *of_transport], [0.0, *of_flow])
        return np.minimum(np.searchsorted(flow_times, times), len(flow_times) - 1)

    @property
    def bundle(self) -> Bundle:
        return self.flow.stage.bundle

    def layers(self, thorough: bool = False) -> list[int]:
        """The layers whose heads are saved: at least one, to see the run end, and for the proof some more."""
        layers, rows, columns = self.flow.layout.shape
        if self.tracking or (thorough and self.heads_tell_dry_cells):
            return list(range(layers))
        cells = [change.input.cells[change.chosen].clip(0) for change in self.uncertain.changes]
        changed = np.unique(np.concatenate([*cells, self.head_cells[:0]]) // (rows * columns)).tolist() or [0]
        recorded = {*(self.head_cells // (rows * columns)).tolist()}
        return sorted(recorded.union(changed) if thorough else recorded or changed[:1])

    def uses(self, change: Change) -> bool:
        """Whether the program that reads an input is run. Transport is only if its results are needed."""
        return bool(len(self.concentration_cells)) or not change.for_transport

    def _saving(self, layers: Sequence[int]) -> list[Patch]:
        return self.flow.saving(layers, self.gauges, budgets=self.tracking is not None)

    def patched(self, fields: bool = False, at: float | None = None) -> Files:
        """The files to run, but for the uncertain values. `fields` and `at` ask for whole fields."""
        patches = [*self._saving(self.layers(fields)), *self.uncertain.patches(self.binary)]
        if self.transport and len(self.concentration_cells):
            patches.append(self.transport.observing(self.concentration_cells, fields, at))
        return self.bundle.patched(*patches)

    def exported(self, parameters: Floats) -> Files:
        """The user's model with these values, as text; with our output control if it saves too little."""
        values = self.uncertain.values(parameters)
        enough = self.saves_heads and not self.tracking
        output = [] if enough else self._saving(range(self.flow.layout.shape[0]))
        files = self.bundle.patched(*output, *self.uncertain.patches(binary=False))
        return files | self.uncertain.files(values, False, files)


class Workspace:
    """A folder with a project's files, and the results of the last run in it."""

    def __init__(self, project: Project, folder: Path, files: Files) -> None:
        self.project = project
        self.folder = folder
        self._files = files
        shutil.rmtree(folder, ignore_errors=True)
        write(folder, files)
        self._places = sorted({name[: name.rfind("/") + 1] for name in files})
        self._after_flow: set[str] = set()
        self._concentrations: Series | None = None
        self._double = False  # whether the program writes in double precision

    def run_flow(self, values: Values | None) -> None:
        """With new values for the uncertain inputs, or with the files as they are."""
        project = self.project
        self._concentrations = None
        for result in ("heads", "flows", "travel_times"):
            vars(self).pop(result, None)
        self._clear(self._files)
        if values is not None:
            write(self.folder, project.uncertain.files(values, project.binary, self._files))
        project.flow.run(project.programs.flow, self.folder, project.programs.time_limit)
        self._after_flow = set(self._listed())

    @cached_property
    def heads(self) -> Series:
        """Those of the recorded cells. Raises RunFailed if the run has not reached its end."""
        flow = self.project.flow
        cells = self.project.head_cells
        layout = flow.layout
        saved = flow.saved_heads(self.folder, flow.heads)
        times = layout.timeline.step_ends()
        self._double = saved.is_double
        rounding = 1e-7 if self._double else 1e-3
        if len(times) != len(saved.times) or not np.allclose(times, saved.times, rtol=rounding, atol=0.0):
            times = saved.times  # the program chose its own steps
            require_time(times[-1], layout.timeline.end)
        layer, row, column = np.unravel_index(cells, layout.shape)
        values = saved.values[:, np.searchsorted(saved.layers, layer + 1), row, column].astype(float)
        if np.isnan(values).any():
            raise RunFailed("head is not a number", f"{flow.heads[0]} holds NaN.")
        values[self._is_dry(values, cells)] = np.nan
        start = layout.start.ravel()[cells]
        start[layout.dry(start, cells)] = np.nan
        return Series(cells, times, values, start, layout.timeline.steady(times))

    @cached_property
    def flows(self) -> Series:
        """A flow holds through its whole time step."""
        times = self.heads.times
        budget = self.project.flow.flows
        gauges = self.project.gauges
        terms = budget.terms(self.folder, keys, times, self._double) if (keys := keys_of(gauges)) else ()
        values = measure(gauges, terms, budget.reaches(self.folder, gauges), len(times))
        return Series(np.arange(values.shape[1]), times, values, values[0], np.ones(len(times), bool))

    @cached_property
    def travel_times(self) -> Floats:
        tracking = self.project.tracking
        programs = self.project.programs
        assert tracking and programs.tracking
        if self.project.gauges:
            _ = self.flows  # before the budget file is made fit for MODPATH
        return tracking.travel_times(programs.tracking, self.folder, programs.time_limit)

    def flow_steps(self, times: Floats) -> Ints:
        return self.project.flow_steps(self.heads.times, times)

    def heads_digest(self) -> bytes:
        """Of all the heads that were saved."""
        return _digest(*((self.folder / name).read_bytes() for name in self.project.flow.heads))

    def later_digest(self) -> bytes:
        """Of the results of transport and particle tracking. The files must save whole fields."""
        parts = [self.travel_times.tobytes()] if self.project.tracking else []
        if self.project.transport and len(self.project.concentration_cells):
            parts += [self.concentrations().values.tobytes(), self.field(np.inf).tobytes()]
        return _digest(*parts)

    def concentrations(self, decided: Callable[[Series], bool] | None = None) -> Series:
        """Run transport on the last flow, to the end or until the outcome is `decided`."""
        project = self.project
        transport = self.project.transport
        cells = self.project.concentration_cells
        assert transport
        if self._concentrations is not None:
            return self._concentrations
        timeline = transport.timeline
        start = transport.start.ravel()[cells]
        heads = self.heads.of(cells) if project.heads_tell_dry_cells else None
        if heads:
            start = np.where(np.isnan(heads.values[0]), np.nan, start)

        def series(times: Floats, values: Floats) -> Series:
            if any(period.steady for period in timeline.periods):  # values jump at the periods' ends
                times = timeline.with_exact_ends(times)
            dry = np.abs(values) >= HUGE
            if heads:
                dry |= np.isnan(heads.values[project.flow_steps(heads.times, times)])
            return Series(cells, times, np.where(dry, np.nan, values), start, timeline.steady(times))

        self._clear(self._after_flow)
        enough = (lambda times, values: decided(series(times, values))) if decided else None
        times, values = transport.follow(
            project.programs.transport, self.folder, project.programs.time_limit, cells, enough
        )
        result = series(times, values)
        # Steps after the deciding one are there or not by chance, so they must not fail the run.
        numbers = ~np.isnan(values).any(axis=1)
        good = int(numbers.argmin())
        if not numbers.all() and not (enough and good and enough(times[:good], values[:good])):
            raise RunFailed("concentration is not a number", "The transport solver has broken down.")
        self._concentrations = None if decided else result
        return result

    def field(self, time: float) -> Floats:
        """Return the saved concentrations that are nearest to a time, with NaN in cells without water."""
        project = self.project
        assert project.transport
        saved = project.transport.saved_fields(self.folder)
        step = np.abs(saved.times - min(time, saved.times[-1])).argmin()
        values = saved.values[step].astype(float)
        dry = ~(np.abs(values) < HUGE)
        if project.heads_tell_dry_cells:
            dry |= np.isnan(self.head_field(lambda times: project.flow_steps(times, saved.times[[step]])[0]))
        return np.where(dry, np.nan, values)

    def head_field(self, step_among: Callable[[Floats], int]) -> Floats:
        """Return the heads of all layers, with NaN in dry cells, at the step chosen from the saved times."""
        saved = self.project.flow.saved_heads(self.folder, self.project.flow.heads)
        heads = saved.values[step_among(saved.times)].astype(float)
        return np.where(self._is_dry(heads, np.arange(heads.size).reshape(heads.shape)), np.nan, heads)

    def _is_dry(self, heads: Floats, cells: Ints) -> Bools:
        return self.project.flow.marked(heads, cells) | self.project.flow.layout.dry(heads, cells)

    def _listed(self) -> list[str]:
        return [
            place + entry.name
            for place in self._places
            for entry in os.scandir(self.folder / place)
            if not entry.is_dir()
        ]

    def _clear(self, keep: Collection[str]) -> None:
        """The programs write over an old output without shortening it, and leave it alone when they fail."""
        for name in self._listed():
            if name not in keep:
                os.unlink(self.folder / name)


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()


def write(folder: Path, files: Files) -> None:
    for parent in {(folder / name).parent for name in files}:
        parent.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)

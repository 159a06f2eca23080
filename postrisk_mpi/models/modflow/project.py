"""One model folder of the user's: read, patched, and run in a folder of our own.

Rank 0 reads and proves a `Project`, and every rank gets a copy. A `Workspace` writes its files once. After
that a run rewrites the uncertain layers, deletes whatever is not an input, and starts the programs.
"""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.bundle import Bundle, Files, Patch, Stage
from postrisk_mpi.models.modflow.layout import HUGE, Flow, Slot, Transport
from postrisk_mpi.models.modflow.mf6 import Gwt, Modflow6
from postrisk_mpi.models.modflow.mf2005 import Modflow2005
from postrisk_mpi.models.modflow.mt3d import Mt3d
from postrisk_mpi.models.modflow.outputs import Arrays, read_arrays, require_time
from postrisk_mpi.models.modflow.series import Series
from postrisk_mpi.models.modflow.simulation import NAME_FILE, Simulation
from postrisk_mpi.models.modflow.uncertain import Uncertain

_BLOCKS = re.compile(rb"^[ \t]*begin[ \t]", re.IGNORECASE | re.MULTILINE)
_SECOND = "transport/"  # the folder of a second simulation, whose name file has the same name as the first's


@dataclass(frozen=True)
class Programs:
    flow: Path
    transport: Path | None  # None if there is no transport, or if it runs within the flow simulation
    time_limit: float

    @property
    def names(self) -> str:
        return " and ".join(dict.fromkeys(path.name for path in (self.flow, self.transport) if path))


@dataclass(eq=False)
class Project:
    folder: Path
    flow: Flow
    transport: Transport | None
    uncertain: Uncertain
    programs: Programs
    head_cells: Ints  # the cells to record, in rising order
    concentration_cells: Ints
    binary: bool = True  # whether the program takes our binary arrays; the proof finds out
    saves_heads: bool = True  # whether the user's output control does; likewise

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
        own, theirs = self.flow.layout.timeline.period_ends, self.transport.timeline.period_ends
        times = times * (1 - self.transport.rounding)
        if len(own) == len(theirs):
            times = np.interp(times, [0.0, *theirs], [0.0, *own])
        return np.minimum(np.searchsorted(flow_times, times), len(flow_times) - 1)

    @property
    def bundle(self) -> Bundle:
        return self.flow.stage.bundle

    def layers(self, thorough: bool = False) -> list[int]:
        """The layers whose heads are saved: at least one, to see the run end, and for the proof some more."""
        layers, rows, columns = self.flow.layout.shape
        if thorough and self.heads_tell_dry_cells:
            return list(range(layers))
        recorded = {*(self.head_cells // (rows * columns)).tolist()}
        return sorted(
            recorded.union(self.uncertain.layers) if thorough else recorded or self.uncertain.layers[:1]
        )

    def patched(self, fields: bool = False, at: float | None = None) -> Files:
        """The files to run, but for the arrays. `fields` and `at` ask for whole fields of results."""
        flow = self.flow
        patches = [flow.saving_heads(self.layers(fields)), flow.reading(self.uncertain.base, self.binary)]
        if self.transport and len(self.concentration_cells):
            patches.append(self.transport.observing(self.concentration_cells, fields, at))
        return self.bundle.patched(*patches)

    def encoded(self, arrays: Mapping[Slot, Floats], binary: bool) -> Files:
        flow = self.flow
        return {flow.array_files[slot]: flow.encode(values, binary) for slot, values in arrays.items()}

    def exported(self, parameters: Floats) -> Files:
        """The user's model with these arrays, as text, and with output control if it saves no heads."""
        flow, arrays = self.flow, self.uncertain.arrays(parameters)
        output = Patch() if self.saves_heads else flow.saving_heads(range(flow.layout.shape[0]))
        return self.bundle.patched(output, flow.reading(arrays, binary=False)) | self.encoded(arrays, False)


class Workspace:
    """A folder with a project's files, and the results of the last run in it."""

    def __init__(self, project: Project, folder: Path, files: Files) -> None:
        self.project, self.folder = project, folder
        write(folder, files)
        self._inputs = set(files)
        self._places = sorted({name[: name.rfind("/") + 1] for name in files})
        self._after_flow: set[str] = set()

    def run_flow(self, arrays: Mapping[Slot, Floats]) -> None:
        project = self.project
        self._clear(self._inputs)
        write(self.folder, project.encoded(arrays, project.binary))
        project.flow.run(project.programs.flow, self.folder, project.programs.time_limit)
        self._after_flow = set(self._listed())

    def saved_heads(self, name: str) -> Arrays:
        """A head file, with the layers of a cross-section apart."""
        saved = read_arrays(self.folder / name, "HEAD")
        if saved.layers == (-1,):
            return Arrays(
                saved.times, saved.values.swapaxes(1, 2), tuple(range(1, saved.values.shape[2] + 1))
            )
        return saved

    def heads(self) -> Series:
        flow, cells = self.project.flow, self.project.head_cells
        layout, saved = flow.layout, self.saved_heads(flow.heads)
        times = layout.timeline.step_ends()
        rounding = 1e-3 if saved.values.dtype == np.float32 else 1e-7
        if len(times) != len(saved.times) or not np.allclose(times, saved.times, rtol=rounding, atol=0.0):
            times = saved.times  # the program chose its own steps
            require_time(times[-1], layout.timeline.end)
        layer, row, column = np.unravel_index(cells, layout.shape)
        values = saved.values[:, np.searchsorted(saved.layers, layer + 1), row, column].astype(float)
        if np.isnan(values).any():
            raise RunFailed("head is not a number", f"{flow.heads} holds NaN.")
        values[flow.marked(values, cells) | layout.dry(values, cells)] = np.nan
        start = layout.start.ravel()[cells]
        start[layout.dry(start, cells)] = np.nan
        return Series(cells, times, values, start, layout.timeline.steady(times))

    def concentrations(self, decided: Callable[[Series], bool] | None = None) -> Series:
        """Run transport on the last flow, to the end or until the outcome is `decided`."""
        project, transport, cells = self.project, self.project.transport, self.project.concentration_cells
        assert transport
        timeline, start = transport.timeline, transport.start.ravel()[cells]
        heads = self.heads().of(cells) if project.heads_tell_dry_cells else None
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
        program, time_limit = project.programs.transport, project.programs.time_limit
        times, values = transport.follow(program, self.folder, time_limit, cells, enough)
        found = series(times, values)
        # Steps after the deciding one are there or not by chance, so they must not fail the run.
        numbers = ~np.isnan(values).any(axis=1)
        if not numbers.all() and not (
            enough and (good := int(numbers.argmin())) and enough(times[:good], values[:good])
        ):
            raise RunFailed("concentration is not a number", "The transport solver has broken down.")
        return found

    def field(self, time: float) -> Floats:
        """The saved concentrations that are nearest to a time, with NaN in cells without water."""
        project, flow = self.project, self.project.flow
        assert project.transport
        saved = read_arrays(self.folder / project.transport.fields)
        step = np.abs(saved.times - min(time, saved.times[-1])).argmin()
        values = saved.values[step].astype(float)
        dry = ~(np.abs(values) < HUGE)
        if project.heads_tell_dry_cells:
            heads, cells = self.saved_heads(flow.heads), np.arange(values.size).reshape(values.shape)
            now = heads.values[project.flow_steps(heads.times, saved.times[[step]])[0]].astype(float)
            dry |= flow.marked(now, cells) | flow.layout.dry(now, cells)
        return np.where(dry, np.nan, values)

    def _listed(self) -> list[str]:
        return [
            place + entry.name
            for place in self._places
            for entry in os.scandir(self.folder / place)
            if not entry.is_dir()
        ]

    def _clear(self, keep: set[str]) -> None:
        """The programs write over an old output without shortening it, and leave it alone when they fail."""
        for name in self._listed():
            if name not in keep:
                os.unlink(self.folder / name)


def write(folder: Path, files: Files) -> None:
    for parent in {(folder / name).parent for name in files}:
        parent.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)


def read_flow(folder: Path, name_file: Path) -> Modflow2005 | Modflow6:
    stage = Stage(Bundle(), (name_file.parent, folder))
    if _is_simulation(name_file):
        return Modflow6(stage, stage.add(name_file, wish=NAME_FILE))
    return Modflow2005(stage, stage.add(name_file))


def read_transport(
    flow: Modflow2005 | Modflow6, folder: Path, path: Path | None, species: int, key: str
) -> Transport | None:
    """Read the transport model with this name file, or else the one in the flow's simulation, if any."""
    bundle, own = flow.stage.bundle, path and flow.stage.inputs.get(path.resolve())
    if path and not own and not _is_simulation(path):
        stage = Stage(bundle, (path.parent, folder))
        if isinstance(flow, Modflow6):
            flow.feed_transport()
        return Mt3d(stage, stage.add(path), flow, species)
    if not isinstance(flow, Modflow6):
        if path:
            raise InputError(
                f"{key}.transport: {path} is not a name file of MT3D, which this flow model needs."
            )
        return None
    simulation = flow.simulation
    if path and not own:
        stage = Stage(bundle, (path.parent, folder), _SECOND)
        simulation = Simulation(stage, stage.add(path, wish=NAME_FILE), flow.stage)
        flow.feed_transport()
    members = [member for member in simulation.members if member.kind == "GWT6"]
    members = [member for member in members if member.name_file == own] or members
    if not members and not path:
        return None
    if species > len(members):
        raise InputError(
            f"{key}.transport: the simulation has {len(members)} transport models (GWT6), not {species}."
        )
    return Gwt(simulation, members[species - 1], flow.feeds_transport)


def _is_simulation(path: Path) -> bool:
    probe = Stage(Bundle(), ())
    return bool(_BLOCKS.search(probe.bundle.files[probe.add(path)]))

"""The proof, before any sampling, that the patched model is the user's model.

The untouched model is run, and then the patched one with the user's own values written by us. Their
heads must agree at every step that both save, and so must their last concentrations. Nothing else would show
that a format was misread. The runs also tell which executables run the model, which DATA files are old
outputs, and whether the program's build can read our binary arrays; if it cannot, it gets text.
"""

import itertools
import logging
import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.bundle import Files, Patch
from postrisk_mpi.formats.modflow.layout import HUGE
from postrisk_mpi.models import cpu
from postrisk_mpi.models.failures import RunFailed, TimedOut
from postrisk_mpi.models.modflow.outputs import Arrays, require_time
from postrisk_mpi.models.modflow.precision import Question, five_digits_suffice
from postrisk_mpi.models.modflow.programs import Programs
from postrisk_mpi.models.modflow.project import Project, Workspace
from postrisk_mpi.models.modflow.protocols import Flow
from postrisk_mpi.models.modflow.series import Series
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.parallel.hosts import host_name

_TOLERANCE = 1e-4  # as a share of the range of the values


@dataclass(frozen=True, eq=False)
class _Results:
    heads: Arrays
    concentrations: Floats | None  # the last field; NaN in inactive cells


@dataclass(frozen=True, eq=False)
class Baseline:
    """What the model gives with the user's own values. A part that the project does not need is empty."""

    heads: Series
    flows: Series
    solute: Series
    travel_times: Floats
    heads_digest: bytes
    later_digest: bytes

    def concentrations(self, decided: Callable[[Series], bool] | None = None) -> Series:
        return self.solute


def prove(project: Project, choices: Sequence[Programs], question: Question, scratch: Scratch) -> Baseline:
    """Raises InputError unless the two agree. Completes the project with what the runs show."""
    folder = scratch.folder / "proof"
    transport = project.transport
    try:
        expected = _first_that_runs(project, choices, folder, scratch)
        precisions: tuple[bool, ...] = (True,)
        if transport and not transport.precise and expected.concentrations is not None:
            # The other way is the fallback: MT3DMS, for one, takes only 200 observation points.
            cells = project.concentration_cells
            enough = five_digits_suffice(transport, cells, expected.concentrations, question)
            precisions = (False, True) if enough else (True,)
        for project.binary, precise in itertools.product((True, False), precisions):
            if transport:
                transport.precise = precise
            try:
                return scratch.attempt(lambda: _patched(project, folder, expected))
            except RunFailed as failure:
                problem = _told(failure)
        origins = dict.fromkeys(str(changed.origin) for changed in project.uncertain.base)
        raise InputError(
            f"The model in {project.folder} runs, but not to the same results once its uncertain inputs are "
            f"written by postrisk and its outputs are saved: {problem}\nSave the arrays and lists of "
            f"{', '.join(origins)} as INTERNAL or OPEN/CLOSE text."
        )
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def findings(project: Project) -> dict[str, Any]:
    """Return what the proof has shown of the user's files, as the arguments of `recall`. Fit for JSON."""
    return {"data_files": sorted(project.bundle.doubtful), "saves_heads": project.saves_heads}


def recall(project: Project, data_files: Sequence[str], saves_heads: bool) -> None:
    """Complete the project as far as an export needs. Of the doubtful files, only `data_files` are input."""
    project.saves_heads = saves_heads
    for name in project.bundle.doubtful.difference(data_files):
        project.bundle.doubtful.remove(name)
        project.bundle.forget(name)


def _first_that_runs(
    project: Project, choices: Sequence[Programs], folder: Path, scratch: Scratch
) -> _Results:
    """Run the untouched model with each choice of executables until one succeeds, and keep that choice."""
    failures: dict[str, RunFailed] = {}
    for project.programs in choices:
        try:
            return scratch.attempt(lambda: _untouched(project, folder))
        except RunFailed as failure:
            failures[project.programs.names] = failure
            if isinstance(failure, TimedOut):  # chance must not choose the program
                break
    scratch.keep(failures[project.programs.names])
    (names, first), *others = failures.items()
    missing = "".join(f"{message}\n" for message in project.bundle.missing[:3])
    tried = "".join(f"\nWith {other}: {failure.cause}." for other, failure in others)
    absent = [name for name in project.flow.programs[:1] if not any(name in names for names in failures)]
    remedy = f"Its packages may need {absent[0]}, which was not tried. " if absent else ""
    raise InputError(
        f"{missing}The model in {project.folder} does not run as it stands: {_told(first)}\n"
        f"That was with {names}, on the host {host_name()}.{tried}\n"
        f"{remedy}Make it run and converge on its own first."
    )


def _told(failure: RunFailed) -> str:
    """The cause, and the last words of the program; those of MODFLOW 6 from where its report begins."""
    report = failure.detail[max(failure.detail.find("\nERROR REPORT"), 0) :]
    return "\n".join([f"{failure.cause}.", *[line for line in report.splitlines() if line.strip()][-16:]])


def _untouched(project: Project, folder: Path) -> _Results:
    """Run the user's files, with our output control only if theirs saves no heads that can be compared."""
    bundle = project.bundle
    flow = project.flow
    transport = project.transport if len(project.concentration_cells) else None
    added = transport.saving_fields() if transport else Patch()

    def run(files: Files) -> Workspace:
        space = Workspace(project, folder, files)
        for name in bundle.doubtful:
            os.utime(folder / name, (0, 0))
        space.run_flow(None)
        return space

    def drop_outputs() -> None:
        for name in sorted(bundle.doubtful):
            if not (folder / name).exists() or (folder / name).stat().st_mtime:
                bundle.doubtful.remove(name)
                bundle.forget(name)

    began = cpu.seconds(only_programs=True)
    space = run(bundle.patched(added))
    project.bare_seconds = cpu.seconds(only_programs=True) - began
    drop_outputs()
    heads = _own_heads(space)
    project.saves_heads = heads is not None
    if heads is None:
        space = run(bundle.patched(added, *flow.saving(range(flow.layout.shape[0]))))
        heads = flow.saved_heads(folder, flow.heads)
    if transport is None:
        return _Results(heads, None)
    began = cpu.seconds(only_programs=True)
    transport.run(project.programs.transport, folder, project.programs.time_limit)
    project.bare_seconds += cpu.seconds(only_programs=True) - began
    drop_outputs()
    last = _last_field(space)
    return _Results(heads, np.where(last.astype(np.float32) == np.float32(transport.marker), np.nan, last))


def _own_heads(space: Workspace) -> Arrays | None:
    """What the user's output control saves, if it has a layer that can be compared."""
    flow = space.project.flow
    try:
        heads = flow.saved_heads(space.folder, flow.own_heads) if flow.own_heads else None
    except RunFailed:
        return None
    wanted = {layer + 1 for layer in space.project.layers(thorough=True)}
    return heads if heads and wanted & set(heads.layers) else None


def _last_field(space: Workspace) -> Floats:
    transport = space.project.transport
    assert transport
    saved = transport.saved_fields(space.folder)
    require_time(saved.times[-1], transport.timeline.end)
    last = saved.values[-1].astype(float)
    return np.where(np.abs(last) < HUGE, last, np.nan)


def _require_same_heads(flow: Flow, heads: Arrays, expected: Arrays) -> None:
    """Raise RunFailed unless they agree in the layers that both have, at each time that is expected."""
    layers = sorted(set(heads.layers) & set(expected.layers))
    ours, theirs = (np.searchsorted(saved.layers, layers) for saved in (heads, expected))
    active = flow.layout.active
    cells = np.arange(active.size).reshape(active.shape)[np.array(layers) - 1]
    for time, values in zip(expected.times, expected.values, strict=True):
        wanted = values[theirs].astype(float)
        scale = wanted[~flow.marked(wanted, cells) & active.ravel()[cells]]
        steps = np.flatnonzero(heads.times == time)  # several, where a period has no length
        errors = [_difference(heads.values[step, ours], wanted, scale) for step in steps]
        if error := min(errors, default=np.inf):
            raise RunFailed("other heads", f"At time {time:g} they differ by {error:.3g}.")


def _patched(project: Project, folder: Path, expected: _Results) -> Baseline:
    """Run the patched model with the user's values. Raises RunFailed unless it gives what is expected."""
    space = Workspace(project, folder, project.patched(fields=True))
    space.run_flow(project.uncertain.base)
    series = space.heads
    _require_same_heads(project.flow, project.flow.saved_heads(folder, project.flow.heads), expected.heads)
    solute = nothing = series.of(series.cells[:0])
    flows = space.flows if project.gauges else nothing
    travel_times = np.empty(0)
    if project.tracking:
        try:
            travel_times = space.travel_times
        except RunFailed as failure:
            raise InputError(
                f"Particles cannot be tracked in the model in {project.folder} as it stands: {_told(failure)}"
            ) from None
    dry = series.cells[np.isnan(series.values).any(axis=0)]
    if project.transport and expected.concentrations is not None:
        solute = space.concentrations()
        last = _last_field(space)
        if error := _difference(last, expected.concentrations, expected.concentrations):
            raise RunFailed("other concentrations", f"At the end they differ by {error:.3g}.")
        wanted = space.field(np.inf).ravel()[solute.cells]
        if error := _difference(solute.values[-1], wanted, last, project.transport.rounding):
            raise RunFailed(
                "other concentrations", f"The observation points are {error:.3g} off their cells."
            )
        dry = np.append(dry, solute.cells[np.isnan(solute.values).any(axis=0)])
    if len(dry):
        logging.getLogger("postrisk").warning(
            f"In the model in {project.folder} as it stands, the cell at "
            f"{project.flow.layout.numbering.name(dry[0])} is dry at some time. A dry cell fails an "
            "observation, and counts as the hazard for a head or drawdown."
        )
    return Baseline(series, flows, solute, travel_times, space.heads_digest(), space.later_digest())


def _difference(values: Floats, wanted: Floats, scale: Floats, rounding: float = 0.0) -> float:
    """The largest difference where a value is wanted; 0 if it is within the tolerance."""
    scale = scale[np.abs(scale) < HUGE]
    allowed = _TOLERANCE * np.ptp(scale) + (1e-5 + rounding) * np.abs(scale).max() if scale.size else 0.0
    known = ~np.isnan(wanted)
    error = float(np.nan_to_num(np.abs(values[known] - wanted[known]), nan=np.inf).max(initial=0.0))
    return error if error > allowed else 0.0

"""What PEST has already learned of the model's slopes: a Jacobian, and the runs of PESTPP-IES.

They only start the twin, so a file that nobody asked for and that does not fit is passed over with a note.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.pest.data import Data
from postrisk_mpi.case.pest.keys import PestSection
from postrisk_mpi.case.pest.members import read_ensemble
from postrisk_mpi.case.pest.parameters import Parameters
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.paths import resolve
from postrisk_mpi.formats.pest.matrices import Matrix, read_matrix, shared
from postrisk_mpi.models.twin.linear import Linearisation
from postrisk_mpi.models.twin.regression import most_runs
from postrisk_mpi.priors.bounded import BoundedNormals

T = TypeVar("T")
_ENSEMBLE = r"\.(\d+)\.par\.(csv|jcb|bin)"
_JCO_NAMES = (12, 20)  # the letters that a .jco keeps of a parameter's name, and of an observation's


def linearisation(
    section: PestSection,
    reading: Reading,
    parameters: Parameters,
    prior: BoundedNormals,
    data: Data,
    outputs: Sequence[str],
) -> Linearisation:
    """`outputs` are the names of the data, then that of any quantity."""
    jacobian = _jacobian(section, reading, prior.names, outputs)
    earlier = _ensembles(section, reading, prior.names, outputs)
    groups = parameters.group_numbers
    errors = data.noise.stds if data.noise else np.empty(0)
    return Linearisation(
        prior.log, prior.mean, prior.std, groups, errors, len(outputs) > len(errors), jacobian, earlier
    )


def _tried(read: Callable[[Path], T], path: Path, asked_for: bool, reading: Reading) -> T | None:
    try:
        return read(path)
    except InputError as error:
        if asked_for:
            raise
        reading.notes.append(f"Not used: {error}")
        return None


def _jacobian(
    section: PestSection, reading: Reading, parameters: Sequence[str], outputs: Sequence[str]
) -> Floats | None:
    """(parameters, outputs), by the transformed parameters as PEST has it. Zero where the file has none."""

    def read(path: Path) -> Floats:
        matrix = read_matrix(path)
        columns, rows = map(_as_stored, (parameters, outputs), (matrix.columns, matrix.rows), _JCO_NAMES)
        found = len(shared(columns, matrix.columns)[0]), len(shared(rows, matrix.rows)[0])
        if not all(found):
            raise InputError(
                f"{path} is no Jacobian of this project: it has {found[0]:,} of the adjustable parameters as "
                f"columns, and {found[1]:,} of the data and the quantity as rows. Name another file."
            )
        reading.files.append(path)
        reading.notes.append(
            f"The Jacobian {path.name} starts the twin. It has {found[0]:,} of {len(columns):,} parameters "
            f"and {found[1]:,} of {len(rows):,} outputs."
        )
        return np.nan_to_num(matrix.take(rows, columns).T, posinf=0.0, neginf=0.0)

    if section.jacobian is not None:
        return read(reading.key_file("jacobian", section.jacobian)) if section.jacobian else None
    control = reading.control
    names = [control.options["base_jacobian"].text] if "base_jacobian" in control.options else []
    for path in map(control.place_of, [*names, f"{control.path.stem}.jcb", f"{control.path.stem}.jco"]):
        if path.is_file() and (found := _tried(read, path, False, reading)) is not None:
            return found
    return None


def _as_stored(names: Sequence[str], stored: Sequence[str], letters: int) -> list[str]:
    """A name that was cut short counts if that left it unlike all others."""
    if max(map(len, stored), default=0) > letters or len(set(stored)) < len(stored):
        return list(names)
    return [name[:letters] for name in names]


def _ensembles(
    section: PestSection, reading: Reading, parameters: Sequence[str], outputs: Sequence[str]
) -> tuple[Floats, Floats]:
    """The parameters and the outputs of earlier runs, those of the last iteration first."""

    def read(path: Path) -> tuple[Floats, Floats]:
        results = resolve(path.parent, re.sub(r"(?i)\.par(?=\.\w+$)", ".obs", path.name))
        if results == path or not results.is_file():
            raise InputError(
                f"{path} has no results beside it. Name a file such as case.3.par.csv, beside case.3.obs.csv."
            )
        given = read_ensemble(path, reading.control)
        simulated = read_ensemble(results, reading.control)
        members = [given.rows[at] for at in shared(given.rows, simulated.rows)[0]]
        runs = _columns(given, members, parameters), _columns(simulated, members, outputs)
        reading.files += [path, results]
        reading.notes.append(f"The {counted(len(members), 'run')} of {path.name} start the twin.")
        return runs

    if section.ensemble is None:
        folder, pattern = reading.control.path.parent, re.escape(reading.control.path.stem) + _ENSEMBLE
        found = (re.fullmatch(pattern, path.name, re.IGNORECASE) for path in sorted(folder.iterdir()))
        paths = [folder / one[0] for one in sorted(filter(None, found), key=lambda one: -int(one[1]))]
    else:
        paths = [reading.key_file("ensemble", name) for name in section.ensemble or ()]
    parts, most = (
        [(np.empty((0, len(parameters))), np.empty((0, len(outputs))))],
        most_runs(len(parameters)) // 2,
    )
    for path in paths:
        if sum(len(part[0]) for part in parts) < most:
            parts += filter(None, [_tried(read, path, section.ensemble is not None, reading)])
    return np.vstack([part[0] for part in parts])[:most], np.vstack([part[1] for part in parts])[:most]


def _columns(matrix: Matrix, members: Sequence[str], names: Sequence[str]) -> Floats:
    if missing := set(names) - set(matrix.columns):
        raise InputError(f"{matrix.path} has no column {min(missing)}. Name an ensemble of this project.")
    return matrix.take(members, names)

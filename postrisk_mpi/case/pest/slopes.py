"""What PEST has already learned of the model's slopes: a Jacobian, and the runs of PESTPP-IES.

They only start the twin, so a file that nobody asked for and that does not fit is passed over with a note.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.pest.data import Data
from postrisk_mpi.case.pest.members import read_ensemble
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.paths import resolve
from postrisk_mpi.formats.pest.matrices import JCO_NAME_BYTES, Matrix, read_matrix
from postrisk_mpi.formats.pest.names import shared
from postrisk_mpi.models.twin.linear import Linearisation
from postrisk_mpi.models.twin.regression import most_runs
from postrisk_mpi.priors.bounded import BoundedNormals


def linearisation(reading: Reading, prior: BoundedNormals, data: Data, outputs: list[str]) -> Linearisation:
    """Return what the twin's fit starts from. `outputs` names the data, then any quantity."""
    jacobian = _jacobian(reading, outputs)
    earlier = _earlier_runs(reading, outputs)
    groups = reading.parameters.group_numbers
    errors = data.noise.stds if data.noise else np.empty(0)
    has_quantity = len(outputs) > len(errors)
    return Linearisation(prior.log, prior.mean, prior.std, groups, errors, has_quantity, jacobian, earlier)


def _jacobian(reading: Reading, outputs: list[str]) -> Floats | None:
    """Return the Jacobian that model.jacobian names, or else the first of the project's that fits."""
    if (given := reading.section.jacobian) is not None:
        return _read_jacobian(reading.key_file("jacobian", given), reading, outputs) if given else None
    control = reading.control
    names = [control.options["base_jacobian"].text] if "base_jacobian" in control.options else []
    for path in map(control.place_of, [*names, f"{control.path.stem}.jcb", f"{control.path.stem}.jco"]):
        try:
            if path.is_file():
                return _read_jacobian(path, reading, outputs)
        except InputError as error:
            reading.note(f"Not used: {error}")
    return None


def _read_jacobian(path: Path, reading: Reading, outputs: list[str]) -> Floats:
    """Return (parameters, outputs), by the transformed parameters as in PEST. Missing slopes are zero."""
    matrix = read_matrix(path)
    columns = _as_stored(reading.parameters.adjustable_names, matrix.columns, JCO_NAME_BYTES[0])
    rows = _as_stored(outputs, matrix.rows, JCO_NAME_BYTES[1])
    known_columns = len(shared(columns, matrix.columns)[0])
    known_rows = len(shared(rows, matrix.rows)[0])
    if not (known_columns and known_rows):
        raise InputError(
            f"{path} is no Jacobian of this project: it has {known_columns:,} of the adjustable parameters "
            f"as columns, and {known_rows:,} of the data and the quantity as rows. Name another file."
        )
    reading.findings.matrices.append(path)
    reading.note(
        f"The Jacobian {path.name} starts the twin. It has {known_columns:,} of {len(columns):,} parameters "
        f"and {known_rows:,} of {len(rows):,} outputs."
    )
    return np.nan_to_num(matrix.take(rows, columns).T, posinf=0.0, neginf=0.0)


def _as_stored(names: list[str], stored: Sequence[str], letters: int) -> list[str]:
    """Return the names as a file has them. One that was cut short counts if it is still unlike all others."""
    if max(map(len, stored), default=0) > letters or len(set(stored)) < len(stored):
        return names
    return [name[:letters] for name in names]


def _earlier_runs(reading: Reading, outputs: list[str]) -> tuple[Floats, Floats]:
    """Return the parameters and the outputs of PESTPP-IES's runs, those of the last iteration first."""
    given = reading.section.ensemble
    if given is None:
        folder = reading.control.path.parent
        pattern = re.compile(rf"(?i){re.escape(reading.control.path.stem)}\.(\d+)\.par\.(csv|jcb|bin)")
        matches = filter(None, (pattern.fullmatch(path.name) for path in sorted(folder.iterdir())))
        paths = [folder / match[0] for match in sorted(matches, key=lambda match: -int(match[1]))]
    else:
        paths = [reading.key_file("ensemble", name) for name in given or ()]
    size = len(reading.parameters.adjustable)
    most = most_runs(size) // 2
    runs = [(np.empty((0, size)), np.empty((0, len(outputs))))]
    for path in paths:
        try:
            if sum(len(parameters) for parameters, _ in runs) < most:
                runs.append(_read_runs(path, reading, outputs))
        except InputError as error:
            if given:
                raise
            reading.note(f"Not used: {error}")
    parameters, results = map(np.vstack, zip(*runs, strict=True))
    return parameters[:most], results[:most]


def _read_runs(path: Path, reading: Reading, outputs: list[str]) -> tuple[Floats, Floats]:
    results = resolve(path.parent, re.sub(r"(?i)\.par(?=\.\w+$)", ".obs", path.name))
    if results == path or not results.is_file():
        remedy = "Name a file such as case.3.par.csv, beside case.3.obs.csv."
        raise InputError(f"{path} has no results beside it. {remedy}")
    given = read_ensemble(path, reading.control)
    simulated = read_ensemble(results, reading.control)
    members = [given.rows[at] for at in shared(given.rows, simulated.rows)[0]]
    runs = (
        _columns(given, members, reading.parameters.adjustable_names),
        _columns(simulated, members, outputs),
    )
    reading.findings.matrices += [path, results]
    reading.note(f"The {counted(len(members), 'run')} of {path.name} start the twin.")
    return runs


def _columns(matrix: Matrix, members: Sequence[str], names: Sequence[str]) -> Floats:
    if missing := set(names) - set(matrix.columns):
        raise InputError(f"{matrix.path} has no column {min(missing)}. Name an ensemble of this project.")
    return matrix.take(members, names)

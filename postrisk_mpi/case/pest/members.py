"""The members of an ensemble file of PESTPP-IES."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.matrices import Matrix, read_matrix
from postrisk_mpi.formats.pest.sections import ControlFile
from postrisk_mpi.priors.ensemble import FEWEST_MEMBERS

_BASE = "base"  # the member that holds the control file's own values, and so is no random draw


def read_ensemble(path: Path, control: ControlFile) -> Matrix:
    """Return the ensemble with a row for each member."""
    matrix = read_matrix(path)
    if path.suffix.lower() == ".csv" and not control.switch("ies_csv_by_reals", True):
        return Matrix(path, matrix.columns, matrix.rows, matrix.values.T.tocsr())
    return matrix


def option_path(reading: Reading, option: str, meaning: str) -> Path | None:
    """Return the file that an option names. A missing one gets a warning: projects often come without."""
    line = reading.control.options.get(option)
    if line is None or option in reading.ignored:
        return None
    if (path := reading.control.place_of(line.text)).is_file():
        return path
    reading.warn_left_out(
        f"The ensemble {line.text} ({option}) gives the project's {meaning}, but the file is missing and so "
        "is not used. The probability may be wrong by orders of magnitude. Put the file beside "
        f'{reading.control.path.name}, or add ignore = ["{option}"] to [model] if it is not needed.'
    )
    return None


def drawn_members(path: Path, reading: Reading, option: str) -> Matrix:
    """Return the random members. Raises InputError if they are too few to describe a distribution."""
    matrix = read_ensemble(path, reading.control)
    reading.findings.matrices.append(path)
    drawn = [row for row, name in enumerate(matrix.rows) if name != _BASE]
    if len(drawn) < FEWEST_MEMBERS:
        raise InputError(
            f"{path} has {counted(len(drawn), 'random member')}, too few to describe a distribution. Draw "
            f'some hundreds, or state their covariance and add ignore = ["{option}"] to [model].'
        )
    return Matrix(path, [matrix.rows[row] for row in drawn], matrix.columns, matrix.values[drawn])


def columns_of(members: Matrix, names: Sequence[str], what: str) -> Floats:
    """Return a finite number for each member and each name. `what` says what a name is, for messages."""
    values = members.values[:, members.places(names, members.columns, what)].toarray()
    for row, column in np.argwhere(~np.isfinite(values)):
        raise InputError(
            f"{members.path}: the member {members.rows[row]} has no number for {names[column]}. Fill it in, "
            "or delete the member."
        )
    return values

"""The standard errors of a project's data and their correlations, as its own files state them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.case.data.noise import MAX_CORRELATED
from postrisk_mpi.case.pest import members
from postrisk_mpi.case.pest.covariance import read_covariance
from postrisk_mpi.case.pest.keys import PestSection
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.numerals import is_number
from postrisk_mpi.formats.pest.matrices import numbers_in, read_matrix
from postrisk_mpi.formats.pest.rows import Rows, folded
from postrisk_mpi.formats.pest.sections import MAX_BYTES, ControlFile, Line
from postrisk_mpi.formats.text import read_text
from postrisk_mpi.priors.ensemble import Ensemble, fit_ensemble
from postrisk_mpi.priors.ensemble_correlation import fit_correlation

FROM_WEIGHT = "1 / weight"
_OPTION = "ies_obs_en"
_LEAST_OWN_SHARE = 1e-6  # of an error's variance; below it, some combination of the data would be exact


@dataclass(eq=False)
class Errors:
    """One entry for each observation that is a datum."""

    names: Sequence[str]
    groups: Sequence[str]
    values: Floats  # as observed
    stds: Floats
    sources: np.ndarray  # in words, where each std is from
    correlation: Floats | None = None

    def require_few(self) -> None:
        if len(self.names) > MAX_CORRELATED:
            raise InputError(
                f"model.control: {len(self.names):,} observations are more than the limit of "
                f"{MAX_CORRELATED:,} for correlated errors. Give fewer of them a weight."
            )

    def correlate(self, places: Ints, block: Any) -> None:
        """Give the errors at these places a correlation matrix, which may be sparse."""
        self.require_few()
        if self.correlation is None:
            self.correlation = np.eye(len(self.names))
        self.correlation[np.ix_(places, places)] = block if isinstance(block, np.ndarray) else block.toarray()


def read_errors(section: PestSection, reading: Reading, rows: Rows, data: Ints, limits: Ints) -> Errors:
    """`data` are rows of the observations. `limits` are the places among them of inequalities."""
    stated = rows.numbers("standard_deviation", 0.0)[data]
    errors = Errors(
        np.array(rows.names("obsnme"))[data].tolist(),
        np.array(rows.names("obgnme"))[data].tolist(),
        rows.numbers("obsval")[data],
        np.where(stated > 0.0, stated, 1.0 / rows.numbers("weight")[data]),
        np.where(stated > 0.0, "the column standard_deviation", FROM_WEIGHT).astype(object),
    )
    if path := reading.option_file("obscov", section.obscov):
        errors.stds, correlation = read_covariance(
            path, reading.control, errors.names, "weighted observation", reading.files
        )
        errors.sources[:] = f"from {path.name}"
        if correlation.count_nonzero() > len(data):
            errors.correlate(np.arange(len(data)), correlation)
    else:
        _from_groups(errors, reading)
    if section.obscov is None and (path := members.option_path(reading, _OPTION, "errors of the data")):
        lower = rows.numbers("lower_bound", -np.inf)[data]
        upper = rows.numbers("upper_bound", np.inf)[data]
        _from_ensemble(errors, reading, path, np.setdiff1d(np.arange(len(data)), limits), lower, upper)
    return errors


def groups_with_matrix(control: ControlFile) -> list[Line]:
    """In PEST, a group's name may be followed by a target for its misfit, and by a covariance file."""
    section = control.sections.get("observation groups")
    lines = section.lines if section and not section.external else []
    return [line for line in lines if len(line.words) > 1 and not is_number(line.words[-1])]


def _from_groups(errors: Errors, reading: Reading) -> None:
    for line in groups_with_matrix(reading.control):
        if len(places := np.flatnonzero(np.array(errors.groups) == folded(line.words[0]))):
            covariance = _group_covariance(reading, line, len(places))
            stds = np.sqrt(np.diag(covariance))
            errors.stds[places] = stds
            errors.sources[places] = "from their group's matrix"
            errors.correlate(places, covariance / np.outer(stds, stds))


def _group_covariance(reading: Reading, line: Line, size: int) -> Floats:
    """In the order of the group's observations. The file may hold the numbers alone."""
    path = reading.control.existing(line.words[-1], line.number)
    reading.files.append(path)
    try:
        values = numbers_in(read_text(path, MAX_BYTES))
    except ValueError:
        values = read_matrix(path).values.toarray().ravel()
    if len(values) != size**2 or not (values[:: size + 1] > 0.0).all():
        raise reading.control.error(
            line.number,
            f"{path.name} must be a covariance matrix of {size} x {size}, for the group's data.",
        )
    return values.reshape(size, size)


def _from_ensemble(
    errors: Errors, reading: Reading, path: Path, places: Ints, lower: Floats, upper: Floats
) -> None:
    """The members are the data plus noise. What the control file states is kept where they bear it out.

    As in PESTPP-IES, inequalities have no noise. Data whose members are all alike keep their errors too.
    """
    from scipy import sparse

    drawn = members.drawn_members(path, reading, _OPTION)
    values = members.columns_of(drawn, [errors.names[at] for at in places], "weighted observation")
    noisy = np.ptp(values, axis=0) > 0.0
    if not np.allclose(values[0, ~noisy], errors.values[places[~noisy]], rtol=1e-3, atol=0.0):
        errors.values[places[~noisy]] = values[0, ~noisy]
        _note_other_values(reading, path)
    places = places[noisy]
    if not len(places):
        return
    groups = np.unique(np.array(errors.groups)[places], return_inverse=True)[1]
    ensemble = fit_ensemble(values[:, noisy], lower[places], upper[places], groups)
    if len(shaped := ensemble.shapes.columns):
        reading.warn(
            f"The noise of {errors.names[places[shaped[0]]]} in {path.name} is not normal, but counts as "
            "normal with the same spread. For errors with outliers, set model.dof."
        )
    if not ensemble.has_means(errors.values[places]):
        errors.values[places] = ensemble.centre
        _note_other_values(reading, path)
    if not ensemble.has_stds(errors.stds[places]):
        errors.stds[places] = ensemble.pooled_std(errors.stds[places])
        reading.corrections.add(_OPTION)
    errors.sources[places] = f"that of the noise in {path.name}"
    stated = sparse.identity(len(errors.names)) if errors.correlation is None else errors.correlation
    if not ensemble.has_correlation(sparse.csr_array(stated)[places][:, places]):
        errors.correlation = None
        errors.require_few()
        errors.correlate(places, _correlation(ensemble, path))
        reading.corrections.add(_OPTION)


def _note_other_values(reading: Reading, path: Path) -> None:
    reading.notes.append(f"The members of {path.name} do not lie around obsval, so the data are their means.")
    reading.corrections.add(_OPTION)


def _correlation(ensemble: Ensemble, path: Path) -> Floats:
    identity = np.eye(len(ensemble.std))
    factor = fit_correlation(ensemble.scores, ensemble.groups).mix(identity)
    factor /= np.linalg.norm(factor, axis=0)
    correlation = factor.T @ factor
    try:
        np.linalg.cholesky(correlation - _LEAST_OWN_SHARE * identity)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{path}: some observations share all their noise, so their differences would count as exact. "
            f'Give each some noise of its own, or add ignore = ["{_OPTION}"] to [model].'
        ) from None
    return correlation

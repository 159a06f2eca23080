"""The standard errors of a project's data and their correlations, as its own files state them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.case.data.noise import MAX_CORRELATED
from postrisk_mpi.case.pest import members
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.covariance import read_covariance
from postrisk_mpi.formats.pest.matrices import numbers_in, read_matrix
from postrisk_mpi.formats.pest.names import folded
from postrisk_mpi.formats.pest.observations import groups_with_matrix
from postrisk_mpi.formats.pest.sections import MAX_BYTES, Line
from postrisk_mpi.formats.text import read_text
from postrisk_mpi.priors.ensemble import Ensemble, fit_ensemble
from postrisk_mpi.priors.ensemble_correlation import fit_correlation

FROM_WEIGHT = "1 / weight"
_OPTION = "ies_obs_en"
_LEAST_OWN_SHARE = 1e-6  # of an error's variance; below it, some combination of the data would be exact


@dataclass(eq=False)
class Errors:
    """One entry for each of some observations."""

    names: NDArray[np.str_]
    groups: NDArray[np.str_]
    values: Floats  # as observed
    stds: Floats
    sources: NDArray[np.object_]  # in words, where each std is from
    correlation: Floats | None = None

    def take(self, places: Ints) -> "Errors":
        """Return the errors at these places, which may repeat."""
        return Errors(
            self.names[places],
            self.groups[places],
            self.values[places],
            self.stds[places],
            self.sources[places],
            None if self.correlation is None else self.correlation[np.ix_(places, places)],
        )

    def correlate(self, places: Ints, block: Callable[[], Floats]) -> None:
        """Give the errors at these places a correlation matrix. It is only made if it is within the limit."""
        if len(self.names) > MAX_CORRELATED:
            raise InputError(
                f"model.control: {len(self.names):,} observations are more than the limit of "
                f"{MAX_CORRELATED:,} for correlated errors. Give fewer of them a weight."
            )
        if self.correlation is None:
            self.correlation = np.eye(len(self.names))
        self.correlation[np.ix_(places, places)] = block()


def read_errors(reading: Reading, rows: Ints, data: Ints, limits: Ints) -> Errors:
    """Return the errors of these rows of the observations, from the sources in their order of precedence.

    `data` and `limits` are the places among the rows of the data and of the inequalities.
    """
    observed = reading.observed
    stated = observed.rows.numbers("standard_deviation", 0.0)[rows]
    errors = Errors(
        np.array(observed.names)[rows],
        np.array(observed.groups)[rows],
        observed.rows.numbers("obsval")[rows],
        np.where(stated > 0.0, stated, 1.0 / observed.weights[rows]),
        np.where(stated > 0.0, "the column standard_deviation", FROM_WEIGHT).astype(object),
    )
    if not len(data):
        return errors
    if path := reading.option_file("obscov"):
        names = errors.names[data].tolist()
        errors.stds[data], correlation = read_covariance(
            path, reading.control, names, "weighted observation", reading.findings.matrices
        )
        errors.sources[data] = f"from {path.name}"
        if correlation.count_nonzero() > len(data):
            errors.correlate(data, correlation.toarray)
    else:
        for line in groups_with_matrix(reading.control):
            _from_group(errors, reading, line, data[errors.groups[data] == folded(line.words[0])])
    if reading.section.obscov is None and (
        path := members.option_path(reading, _OPTION, "errors of the data")
    ):
        lower = observed.rows.numbers("lower_bound", -np.inf)[rows]
        upper = observed.rows.numbers("upper_bound", np.inf)[rows]
        _from_ensemble(errors, reading, path, np.setdiff1d(data, limits), lower, upper)
    return errors


def _from_group(errors: Errors, reading: Reading, line: Line, places: Ints) -> None:
    """Apply a group's covariance file. It is in the order of the group's data, and may hold numbers alone."""
    if not (size := len(places)):
        return
    path = reading.control.existing(line.words[-1], line.number)
    reading.findings.matrices.append(path)
    try:
        values = numbers_in(read_text(path, MAX_BYTES))
    except ValueError:
        values = read_matrix(path).values.toarray().ravel()
    if len(values) != size**2 or not (values[:: size + 1] > 0.0).all():
        problem = f"{path.name} must be a covariance matrix of {size} x {size}, for the group's data."
        raise reading.control.error(line.number, problem)
    stds = np.sqrt(values[:: size + 1])
    errors.stds[places] = stds
    errors.sources[places] = "from their group's matrix"
    errors.correlate(places, lambda: values.reshape(size, size) / np.outer(stds, stds))


def _from_ensemble(
    errors: Errors, reading: Reading, path: Path, places: Ints, lower: Floats, upper: Floats
) -> None:
    """The members are the data plus noise. What the control file states is kept where they bear it out.

    As in PESTPP-IES, inequalities have no noise. Data whose members are all alike keep their errors too.
    """
    from scipy import sparse

    drawn = members.drawn_members(path, reading, _OPTION)
    values = members.columns_of(drawn, errors.names[places].tolist(), "weighted observation")
    noisy = np.ptp(values, axis=0) > 0.0
    if not np.allclose(values[0, ~noisy], errors.values[places[~noisy]], rtol=1e-3, atol=0.0):
        errors.values[places[~noisy]] = values[0, ~noisy]
        _note_other_values(reading, path)
    places = places[noisy]
    if not len(places):
        return
    groups = np.unique(errors.groups[places], return_inverse=True)[1]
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
        reading.findings.corrections.add(_OPTION)
    errors.sources[places] = f"that of the noise in {path.name}"
    stated = sparse.identity(len(errors.names)) if errors.correlation is None else errors.correlation
    if not ensemble.has_correlation(sparse.csr_array(stated)[places][:, places]):
        errors.correlation = None
        errors.correlate(places, lambda: _correlation(ensemble, path))
        reading.findings.corrections.add(_OPTION)


def _note_other_values(reading: Reading, path: Path) -> None:
    reading.note(f"The members of {path.name} do not lie around obsval, so the data are their means.")
    reading.findings.corrections.add(_OPTION)


def _correlation(ensemble: Ensemble, path: Path) -> Floats:
    """Return the correlation matrix that is fitted to the members."""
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

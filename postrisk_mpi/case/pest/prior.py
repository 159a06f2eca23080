"""The prior of a PEST project, by the rules of PESTPP-IES."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.pest import prior_ensemble, regularisation
from postrisk_mpi.case.pest.data import Data
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.covariance import read_covariance
from postrisk_mpi.formats.pest.matrices import Sparse
from postrisk_mpi.formats.pest.parameters import Parameters
from postrisk_mpi.priors import limits
from postrisk_mpi.priors.bounded import Blocks, BoundedNormals, Bounds, correlated_blocks, transformed
from postrisk_mpi.priors.ensemble_correlation import fit_correlation

# Such bounds are a tool's defaults, and say nothing of the site.
_WIDEST_DECADES = 8.0
_WIDEST_RANGE = 1e9
_AT_BOUNDS: dict[Bounds, str] = {
    "clip": 'is set to that bound, as in PESTPP-IES. model.bounds = "ignore" lets it pass',
    "truncate": "never occurs: each distribution is cut off there",
    "ignore": "is used as it is",
}


def build_prior(reading: Reading, data: Data) -> BoundedNormals:
    """Return the prior from an ensemble, or else from a covariance, or else from the bounds.

    The function for each also returns the words that go on from "is normal in the transformed values".
    """
    parameters = reading.parameters
    count = len(parameters.adjustable)
    if not 0 < count <= limits.PARAMETERS:
        remedy = f"Make from 1 to {limits.PARAMETERS:,} log or none."
        raise parameters.rows.error(0, f"{count:,} parameters are adjustable. {remedy}")
    parcov = reading.option_file("parcov")
    members = prior_ensemble.ensemble_path(reading, data.observations is not None)
    regularisation.review(reading, data.regularising, prior_from_bounds=not (members or parcov))
    if members:
        prior, source = _from_ensemble(members, parcov, reading)
    elif parcov:
        prior, source = _from_covariance(parcov, *_covariance(parcov, reading), reading)
    else:
        prior, source = _from_bounds(reading)
    text = (
        f"The prior of {counted(count, 'adjustable parameter')} ({prior.log.sum():,} of them log) is "
        f"normal in the transformed values{source}"
    )
    if count < len(parameters.names):
        fixed = np.count_nonzero(parameters.parents < 0)
        text += f" Besides, {len(parameters.tied):,} are tied and {fixed:,} fixed."
    reading.note(text)
    reading.note(
        f"A value beyond a bound ({prior.share_beyond_bounds:.1%} of the prior) {_AT_BOUNDS[prior.bounds]}."
    )
    return prior


def _independent(reading: Reading, medians: Floats, std: Floats, clipped: bool = False) -> BoundedNormals:
    """Return normals within the control file's bounds. `clipped` says that its members were held there."""
    parameters = reading.parameters
    free = parameters.adjustable
    enforced = reading.control.switch("ies_enforce_bounds", True) or clipped
    bounds = reading.section.bounds or ("clip" if enforced else "ignore")
    lower, upper = parameters.lower[free], parameters.upper[free]
    names = tuple(parameters.adjustable_names)
    return BoundedNormals(names, medians, std, parameters.log[free], lower, upper, bounds, Blocks())


def _from_ensemble(path: Path, parcov: Path | None, reading: Reading) -> tuple[BoundedNormals, str]:
    """A covariance from which the members may have been drawn is more exact than any estimate from them."""
    parameters = reading.parameters
    ensemble = prior_ensemble.read_ensemble(path, reading)
    log = parameters.log[parameters.adjustable]
    unused = ""
    if parcov:
        std, correlation = _covariance(parcov, reading)
        means = transformed(_medians(parameters), log)
        is_normal = not len(ensemble.shapes.columns)
        alike = is_normal and ensemble.has_means(means) and ensemble.has_stds(std)
        if alike and ensemble.has_correlation(correlation):
            prior, text = _from_covariance(parcov, std, correlation, reading)
            return prior, f"{text} The members of {path.name} agree with that."
        unused = f" They do not agree with {parcov.name} around parval1, so that is not used."
    reading.findings.corrections.add("ies_par_en")
    medians = np.power(10.0, ensemble.centre, out=ensemble.centre.copy(), where=log)
    prior = _independent(reading, medians, ensemble.pooled_std(_ranges(parameters)), ensemble.clipped)
    prior = replace(
        prior, correlation=fit_correlation(ensemble.scores, ensemble.groups), shapes=ensemble.shapes
    )
    return prior, f". {prior_ensemble.describe(ensemble, path, reading)}{unused}"


def _covariance(path: Path, reading: Reading) -> tuple[Floats, Sparse]:
    names = reading.parameters.adjustable_names
    return read_covariance(path, reading.control, names, "adjustable parameter", reading.findings.matrices)


def _from_covariance(
    path: Path, std: Floats, correlation: Sparse, reading: Reading
) -> tuple[BoundedNormals, str]:
    parameters = reading.parameters
    try:
        blocks = correlated_blocks(correlation, parameters.adjustable_names)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    prior = replace(_independent(reading, _medians(parameters), std), correlation=blocks)
    return prior, f"{_around(parameters)} Its covariance is from {path.name}."


def _from_bounds(reading: Reading) -> tuple[BoundedNormals, str]:
    parameters = reading.parameters
    free = parameters.adjustable
    deviations = reading.section.par_sigma_range or reading.control.positive("par_sigma_range", 4.0)
    ranges = _ranges(parameters)
    stated = parameters.rows.numbers("standard_deviation", 0.0)[free]
    text = f"They are independent, and their bounds span {deviations:g} standard deviations"
    if (stated > 0.0).any():
        text += f", but for {(stated > 0.0).sum():,} with a standard_deviation (of log10 for a log parameter)"
    widest = np.where(parameters.log[free], _WIDEST_DECADES, _WIDEST_RANGE)
    if len(wide := free[(stated <= 0.0) & (ranges >= widest)]):
        at = wide[0]
        reading.warn(
            f"The bounds of {counted(len(wide), 'parameter')} are so wide that they are hardly a "
            f"belief about the site, such as {parameters.lower[at]:g} to {parameters.upper[at]:g} for "
            f"{parameters.names[at]}. They set the prior, and so the answer. Narrow them, or give parcov."
        )
    std = np.where(stated > 0.0, stated, ranges / deviations)
    return _independent(reading, _medians(parameters), std), f"{_around(parameters)} {text}."


def _around(parameters: Parameters) -> str:
    return ", around the column mean or parval1." if parameters.rows.has("mean") else ", around parval1."


def _ranges(parameters: Parameters) -> Floats:
    """Return the distance between each adjustable parameter's transformed bounds."""
    free = parameters.adjustable
    log = parameters.log[free]
    return transformed(parameters.upper[free], log) - transformed(parameters.lower[free], log)


def _medians(parameters: Parameters) -> Floats:
    """Return each adjustable parameter's entry in the column mean, or else its parval1."""
    means = parameters.rows.numbers("mean", np.nan)
    free = parameters.parents == np.arange(len(means))
    outside = free & ((means < parameters.lower) | (means > parameters.upper))
    parameters.rows.refuse(outside, parameters.names, "its mean lies outside its bounds. Change either.")
    return np.where(np.isnan(means), parameters.values, means)[free]

"""The prior of a PEST project, by the rules of PESTPP-IES."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.pest import prior_ensemble, regularisation
from postrisk_mpi.case.pest.covariance import read_covariance
from postrisk_mpi.case.pest.data import Data
from postrisk_mpi.case.pest.keys import PestSection
from postrisk_mpi.case.pest.parameters import Parameters
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.priors.bounded import (
    Blocks,
    BoundedNormals,
    Bounds,
    Correlation,
    correlated_blocks,
    transformed,
)
from postrisk_mpi.priors.ensemble import Ensemble
from postrisk_mpi.priors.ensemble_correlation import fit_correlation
from postrisk_mpi.priors.shapes import NO_SHAPES, Shapes

_WIDEST_DECADES, _WIDEST_RANGE = 8.0, 1e9  # such bounds are a tool's defaults, and say nothing of the site
_AT_BOUNDS: dict[Bounds, str] = {
    "clip": 'is set to that bound, as in PESTPP-IES. model.bounds = "ignore" lets it pass',
    "truncate": "never occurs: each distribution is cut off there",
    "ignore": "is used as it is",
}


@dataclass(frozen=True, eq=False)
class _Distribution:
    """Of the adjustable parameters, before it meets the bounds."""

    medians: Floats
    std: Floats
    correlation: Correlation
    text: str  # goes on from "is normal in the transformed values"
    shapes: Shapes = NO_SHAPES
    clipped: bool = False  # the project's own members were held within the bounds


def build_prior(section: PestSection, parameters: Parameters, data: Data, reading: Reading) -> BoundedNormals:
    parcov = reading.option_file("parcov", section.parcov)
    members = prior_ensemble.ensemble_path(section, reading, data.observations is not None)
    regularisation.review(reading, parameters, data, prior_from_bounds=not (members or parcov))
    if members:
        distribution = _from_ensemble(members, parcov, parameters, reading)
    elif parcov:
        distribution = _from_covariance(parcov, *_covariance(parcov, parameters, reading), parameters)
    else:
        distribution = _from_bounds(section, parameters, reading)
    enforced = reading.control.switch("ies_enforce_bounds", True) or distribution.clipped
    bounds = section.bounds or ("clip" if enforced else "ignore")
    free = parameters.adjustable
    prior = BoundedNormals(
        parameters.adjustable_names,
        distribution.medians,
        distribution.std,
        parameters.log[free],
        parameters.lower[free],
        parameters.upper[free],
        bounds,
        distribution.correlation,
        distribution.shapes,
    )
    text = (
        f"The prior of {counted(len(free), 'adjustable parameter')} ({prior.log.sum():,} of them log) is "
        f"normal in the transformed values{distribution.text}"
    )
    if len(free) < len(parameters.names):
        fixed = np.count_nonzero(parameters.parents < 0)
        text += f" Besides, {parameters.tied_count:,} are tied and {fixed:,} fixed."
    reading.notes += [
        text,
        f"A value beyond a bound ({prior.share_beyond_bounds:.1%} of the prior) {_AT_BOUNDS[bounds]}.",
    ]
    return prior


def _from_ensemble(
    path: Path, parcov: Path | None, parameters: Parameters, reading: Reading
) -> _Distribution:
    """A covariance from which the members may have been drawn is more exact than any estimate from them."""
    ensemble = prior_ensemble.read_ensemble(path, parameters, reading)
    log = parameters.log[parameters.adjustable]
    unused = ""
    if parcov:
        std, correlation = _covariance(parcov, parameters, reading)
        if _drawn_from(ensemble, transformed(_medians(parameters), log), std, correlation):
            stated = _from_covariance(parcov, std, correlation, parameters)
            return replace(stated, text=f"{stated.text} The members of {path.name} agree with that.")
        unused = f" They do not agree with {parcov.name} around parval1, so that is not used."
    reading.corrections.add("ies_par_en")
    return _Distribution(
        np.power(10.0, ensemble.centre, out=ensemble.centre.copy(), where=log),
        ensemble.pooled_std(_ranges(parameters)),
        fit_correlation(ensemble.scores, ensemble.groups),
        f". {prior_ensemble.describe(ensemble, path, parameters.adjustable_names, reading)}{unused}",
        ensemble.shapes,
        ensemble.clipped,
    )


def _drawn_from(ensemble: Ensemble, means: Floats, std: Floats, correlation: Any) -> bool:
    is_normal = not len(ensemble.shapes.columns)
    alike = is_normal and ensemble.has_means(means) and ensemble.has_stds(std)
    return alike and ensemble.has_correlation(correlation)


def _covariance(path: Path, parameters: Parameters, reading: Reading) -> tuple[Floats, Any]:
    names = parameters.adjustable_names
    return read_covariance(path, reading.control, names, "adjustable parameter", reading.files)


def _from_covariance(path: Path, std: Floats, correlation: Any, parameters: Parameters) -> _Distribution:
    try:
        blocks = correlated_blocks(correlation, parameters.adjustable_names)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    text = f"{_around(parameters)} Its covariance is from {path.name}."
    return _Distribution(_medians(parameters), std, blocks, text)


def _around(parameters: Parameters) -> str:
    return ", around the column mean or parval1." if parameters.rows.has("mean") else ", around parval1."


def _ranges(parameters: Parameters) -> Floats:
    free = parameters.adjustable
    log = parameters.log[free]
    return transformed(parameters.upper[free], log) - transformed(parameters.lower[free], log)


def _medians(parameters: Parameters) -> Floats:
    means = parameters.rows.numbers("mean", np.nan)
    free = parameters.parents == np.arange(len(means))
    outside = (means < parameters.lower) | (means > parameters.upper)
    parameters.rows.refuse(
        free & outside, parameters.names, "its mean lies outside its bounds. Change either."
    )
    return np.where(np.isnan(means), parameters.values, means)[free]


def _from_bounds(section: PestSection, parameters: Parameters, reading: Reading) -> _Distribution:
    free = parameters.adjustable
    log = parameters.log[free]
    deviations = section.par_sigma_range or reading.control.positive("par_sigma_range", 4.0)
    ranges = _ranges(parameters)
    stated = parameters.rows.numbers("standard_deviation", 0.0)[free]
    text = f"They are independent, and their bounds span {deviations:g} standard deviations"
    if (stated > 0.0).any():
        text += f", but for {(stated > 0.0).sum():,} with a standard_deviation (of log10 for a log parameter)"
    wide = np.flatnonzero((stated <= 0.0) & (ranges >= np.where(log, _WIDEST_DECADES, _WIDEST_RANGE)))
    if len(wide):
        at = free[wide[0]]
        reading.warn(
            f"The bounds of {counted(len(wide), 'parameter')} are so wide that they are hardly a "
            f"belief about the site, such as {parameters.lower[at]:g} to {parameters.upper[at]:g} for "
            f"{parameters.names[at]}. They set the prior, and so the answer. Narrow them, or give parcov."
        )
    std = np.where(stated > 0.0, stated, ranges / deviations)
    return _Distribution(_medians(parameters), std, Blocks(), f"{_around(parameters)} {text}.")

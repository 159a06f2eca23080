"""The prior of a PEST project, by the rules of PESTPP-IES."""

from pathlib import Path

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.pest.covariance import read_covariance
from postrisk_mpi.case.pest.keys import PestSection
from postrisk_mpi.case.pest.parameters import Parameters
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.priors.bounded import BoundedNormals, Bounds, correlated_blocks, transformed

_WIDEST_DECADES, _WIDEST_RANGE = 8.0, 1e9  # such bounds are a tool's defaults, and say nothing of the site
_AT_BOUNDS: dict[Bounds, str] = {
    "clip": 'is set to that bound, as in PESTPP-IES. model.bounds = "ignore" lets it pass',
    "truncate": "never occurs: each distribution is cut off there",
    "ignore": "is used as it is",
}


def build_prior(section: PestSection, parameters: Parameters, reading: Reading) -> BoundedNormals:
    control, free, names = reading.control, parameters.adjustable, parameters.adjustable_names
    log, lower, upper = parameters.log[free], parameters.lower[free], parameters.upper[free]
    blocks = []
    if path := reading.option_file("parcov", section.parcov):
        std, correlation = read_covariance(path, control, names, "adjustable parameter", reading.files)
        try:
            blocks = correlated_blocks(correlation, names)
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
        source = f"Its covariance is from {Path(path).name}."
    else:
        std, source = _from_bounds(section, parameters, reading)
    bounds = section.bounds or ("clip" if control.switch("ies_enforce_bounds", True) else "ignore")
    prior = BoundedNormals(names, _medians(parameters), std, log, lower, upper, bounds, blocks)
    tied = np.count_nonzero(parameters.parents >= 0) - len(free)
    fixed = int(np.count_nonzero(parameters.parents < 0))
    reading.notes += [
        f"The prior of {counted(len(free), 'adjustable parameter')} ({log.sum():,} of them log) is normal in "
        "the transformed values, around "
        f"{'the column mean or ' * parameters.rows.has('mean')}parval1. {source}"
        + f" Besides, {tied:,} are tied and {fixed:,} fixed."
        * bool(tied + fixed),
        f"A value beyond a bound ({prior.share_beyond_bounds:.1%} of the prior) {_AT_BOUNDS[bounds]}.",
    ]
    return prior


def _medians(parameters: Parameters) -> Floats:
    means = parameters.rows.numbers("mean", np.nan)
    free = parameters.parents == np.arange(len(means))
    outside = (means < parameters.lower) | (means > parameters.upper)
    parameters.rows.refuse(
        free & outside, parameters.names, "its mean lies outside its bounds. Change either."
    )
    return np.where(np.isnan(means), parameters.values, means)[free]


def _from_bounds(section: PestSection, parameters: Parameters, reading: Reading) -> tuple[Floats, str]:
    free, log = parameters.adjustable, parameters.log[parameters.adjustable]
    deviations = section.par_sigma_range or reading.control.positive("par_sigma_range", 4.0)
    ranges = transformed(parameters.upper[free], log) - transformed(parameters.lower[free], log)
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
    return np.where(stated > 0.0, stated, ranges / deviations), f"{text}."

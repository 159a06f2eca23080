"""The ensemble that a project gives as its prior, checked against the control file."""

import math
import re
from pathlib import Path

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.case.pest import members
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.matrices import Matrix
from postrisk_mpi.formats.pest.parameters import Parameters
from postrisk_mpi.priors import limits
from postrisk_mpi.priors.bounded import transformed
from postrisk_mpi.priors.ensemble import Ensemble, fit_ensemble

_OPTION = "ies_par_en"
_ITERATION = re.compile(r"(?i).*\.0*([1-9]\d*)\.par\.\w+")  # as PESTPP-IES names its results
_DIGITS = 1e-3  # by which a fixed value may differ from parval1, as a text file rounds it
_ONE_IN_A_MILLION = 4.75  # standard deviations
_FEW_MEMBERS = 100  # with fewer, their noise moves that probability by more than a factor of five


def ensemble_path(reading: Reading, has_data: bool) -> Path | None:
    """Return the prior's file, if any. What the case says of the prior replaces the control file's."""
    section = reading.section
    control = reading.control
    if section.ies_par_en is not None:
        return reading.key_file(_OPTION, section.ies_par_en)
    if _OPTION in control.options and (section.parcov or section.par_sigma_range):
        reading.note(f"The case states the prior, so the control file's {_OPTION} is not used.")
        return None
    path = members.option_path(reading, _OPTION, "prior")
    if path and has_data and (iteration := _ITERATION.fullmatch(path.name)):
        raise control.error(
            control.options[_OPTION].number,
            f"{path.name} is from iteration {iteration[1]} of PESTPP-IES, so it is no prior, and the data "
            f"would count twice. Name the ensemble of iteration 0 in model.{_OPTION}.",
        )
    return path


def read_ensemble(path: Path, reading: Reading) -> Ensemble:
    """Return the adjustable parameters' ensemble. As in PESTPP-IES, tied ones follow their parents."""
    parameters = reading.parameters
    free = parameters.adjustable
    names = parameters.adjustable_names
    if len(free) > limits.ENSEMBLE_PARAMETERS:
        raise InputError(
            f"{path}: {len(free):,} parameters are more than the limit of {limits.ENSEMBLE_PARAMETERS:,} for "
            "an ensemble. Give their covariance in model.parcov."
        )
    drawn = members.drawn_members(path, reading, _OPTION)
    values = members.columns_of(drawn, names, "adjustable parameter")
    _require_fixed(drawn, parameters)
    log = parameters.log[free]
    for column in np.flatnonzero(log & (values.min(axis=0) <= 0.0)):
        raise InputError(
            f"{path}: {names[column]} is a log parameter, but a member has {values[:, column].min():g}. "
            "Give the values themselves, not their logarithms."
        )
    for column in np.flatnonzero(np.ptp(values, axis=0) == 0.0):
        raise InputError(
            f"{path}: {names[column]} is {values[0, column]:g} in every member. Make it fixed at that value, "
            "or draw it."
        )
    lower = transformed(parameters.lower[free], log)
    upper = transformed(parameters.upper[free], log)
    return fit_ensemble(transformed(values, log), lower, upper, parameters.group_numbers)


def _require_fixed(drawn: Matrix, parameters: Parameters) -> None:
    """PESTPP-IES gives the model each member's own value of a fixed parameter."""
    listed = set(drawn.columns)
    fixed = [at for at in np.flatnonzero(parameters.parents < 0) if parameters.names[at] in listed]
    values = drawn.take(drawn.rows, [parameters.names[at] for at in fixed])
    initial = parameters.values[fixed]
    for row, column in np.argwhere(np.abs(values - initial) > _DIGITS * np.abs(initial)):
        raise parameters.rows.error(
            fixed[column],
            f"{parameters.names[fixed[column]]} is fixed at {initial[column]:g}, but the member "
            f"{drawn.rows[row]} of {drawn.path.name} has {values[row, column]:g}. Make it log or none if it "
            "is uncertain. Otherwise correct parval1, or delete its column.",
        )


def describe(ensemble: Ensemble, path: Path, reading: Reading) -> str:
    """Return how the prior follows from the members, in words. What weakens the answer gets a warning."""
    error = 1.0 / math.sqrt(2 * (len(ensemble) - 1))
    factor = math.exp(_ONE_IN_A_MILLION**2 * error)
    precision = (
        f"{len(ensemble):,} members give a spread to about {error:.0%}, which can move a probability of one "
        f"in a million by a factor of {factor:.1f}. The interval leaves that out."
    )
    if len(ensemble) < _FEW_MEMBERS:
        reading.warn(
            f"The prior rests on the few members of {path.name}. {precision} Draw more, or give parcov."
        )
    text = f"Its means, spreads and correlations are estimated from {path.name}."
    if len(shaped := ensemble.shapes.columns):
        names = reading.parameters.adjustable_names
        text += f" The exception is {counted(len(shaped), 'parameter')} whose members are not normal."
        reading.warn(
            f"In {path.name}, the members of {counted(len(shaped), 'parameter')} are not normal, such as "
            f"{names[shaped[0]]}. Their distributions follow the members, but beyond the outermost ones the "
            f"tails are extrapolated. A probability far below 1 in {len(ensemble):,} depends on that."
        )
    return (
        f"{text} Directions that the members do not span are filled in by regressing each parameter on those "
        f"most correlated with it. {precision}"
    )

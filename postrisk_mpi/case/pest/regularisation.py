"""Prior information and observations in regul groups. As in PESTPP-IES, the prior takes their place."""

import math
import re

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.formats.pest.names import folded
from postrisk_mpi.formats.pest.observations import groups_with_matrix, read_prior_information
from postrisk_mpi.formats.pest.sections import number_or_nan
from postrisk_mpi.priors.bounded import transformed

_SECTION = "prior information"
_ONE_TERM = re.compile(r"\s*(\S+)\s*\*\s*(?:log\s*\(\s*)?([^\s()]+)\s*\)?\s*=\s*(\S+)\s*")
_DIGITS = 1e-3  # by which a preferred value may differ from parval1, as a text file rounds it


def review(reading: Reading, regularising: int, prior_from_bounds: bool) -> None:
    """Refuse equations that are data, and warn if the prior lacks what the regularisation says.

    `regularising` counts the observations with a weight in regul groups.
    """
    parameters = reading.parameters
    equations = _equations(reading)
    parts = []
    if regularising:
        parts.append(f"{counted(regularising, 'observation')} in regul groups")
    if equations:
        parts.append("the prior information")
    if not parts:
        return
    reading.note(f"Not used, since the prior takes their place: {' and '.join(parts)}.")
    initial = transformed(parameters.values, parameters.log & (parameters.values > 0.0))
    centres = dict(zip(parameters.names, initial.tolist(), strict=True))
    correlated = {folded(line.words[0]) for line in groups_with_matrix(reading.control)}
    says_more = regularising or any(
        group in correlated or not _prefers_centre(text, centres) for text, group in equations
    )
    if says_more and prior_from_bounds:
        reading.warn_left_out(
            "The regularisation links parameters, or prefers other values than parval1. It is not used, and "
            "the parameters are independent around parval1, which can make the probability far too low. "
            "State the links in parcov, and the preferred values in parval1."
        )


def _equations(reading: Reading) -> list[tuple[str, str]]:
    """Return the text and the group of each equation with a weight. Each must be regularisation."""
    section = reading.control.sections.get(_SECTION)
    if section is None or not section.lines or f"* {_SECTION}" in reading.ignored:
        return []
    rows = read_prior_information(reading.control)
    texts = rows.names("equation")
    groups = rows.names("obgnme")
    weighted = np.flatnonzero(rows.numbers("weight") > 0.0).tolist()
    for row in weighted:
        if not groups[row].startswith("regul"):
            raise rows.error(
                row,
                "this prior information is in no regul group, so PEST counts it as a measurement, which "
                "postrisk cannot. Put it into parval1 and parcov, or let the model write it as an "
                f'observation. Then, or to leave it out as PESTPP-IES does, add ignore = ["* {_SECTION}"] to '
                "[model].",
            )
    return [(texts[row], groups[row]) for row in weighted]


def _prefers_centre(equation: str, centres: dict[str, float]) -> bool:
    """Whether an equation only says that one parameter should keep its initial value."""
    if not (term := _ONE_TERM.fullmatch(equation)) or term[2] not in centres:
        return False
    left = number_or_nan(term[1]) * centres[term[2]]
    return math.isclose(left, number_or_nan(term[3]), rel_tol=_DIGITS, abs_tol=_DIGITS)

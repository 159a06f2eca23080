"""Prior information and observations in regul groups. As in PESTPP-IES, the prior takes their place."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.case.pest.data import Data
from postrisk_mpi.case.pest.noise import groups_with_matrix
from postrisk_mpi.case.pest.parameters import Parameters
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.formats.numerals import to_number
from postrisk_mpi.formats.pest.rows import Rows, folded, section_rows
from postrisk_mpi.formats.pest.sections import ControlFile, Line
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.priors.bounded import transformed

_SECTION = "prior information"
_COLUMNS = {name: name for name in ("pilbl", "equation", "weight", "obgnme")}
_LINE = re.compile(r"(\S+)\s+(.*=\s*\S+)\s+(\S+)\s+(\S+)")
_ONE_TERM = re.compile(r"\s*(\S+)\s*\*\s*(?:log\s*\(\s*)?([^\s()]+)\s*\)?\s*=\s*(\S+)\s*")
_DIGITS = 1e-3  # by which a preferred value may differ from parval1, as a text file rounds it


class Equation(NamedTuple):
    text: str
    group: str


def review(reading: Reading, parameters: Parameters, data: Data, prior_from_bounds: bool) -> None:
    """Refuse equations that are data, and warn if the prior lacks what the regularisation says."""
    equations = list(_equations(reading))
    parts = []
    if data.regularising:
        parts.append(f"{counted(data.regularising, 'observation')} in regul groups")
    if equations:
        parts.append("the prior information")
    if not parts:
        return
    reading.notes.append(f"Not used, since the prior takes their place: {' and '.join(parts)}.")
    initial = transformed(parameters.values, parameters.log & (parameters.values > 0.0))
    centres = dict(zip(parameters.names, initial.tolist(), strict=True))
    correlated = {folded(line.words[0]) for line in groups_with_matrix(reading.control)}
    says_more = data.regularising or any(
        equation.group in correlated or not _prefers_centre(equation.text, centres) for equation in equations
    )
    if says_more and prior_from_bounds:
        reading.warn_left_out(
            "The regularisation links parameters, or prefers other values than parval1. It is not used, and "
            "the parameters are independent around parval1, which can make the probability far too low. "
            "State the links in parcov, and the preferred values in parval1."
        )


def _equations(reading: Reading) -> Iterator[Equation]:
    """Those with a weight. Raises InputError for one that is no regularisation."""
    section = reading.control.sections.get(_SECTION)
    if section is None or not section.lines or f"* {_SECTION}" in reading.ignored:
        return
    if section.external:
        rows = section_rows(reading.control, _SECTION, _COLUMNS, len(_COLUMNS))
    else:
        rows = Rows([_inline(reading.control, section.lines)])
    texts = rows.names("equation")
    groups = rows.names("obgnme")
    for row in np.flatnonzero(rows.numbers("weight") > 0.0).tolist():
        if not groups[row].startswith("regul"):
            raise rows.error(
                row,
                "this prior information is in no regul group, so PEST counts it as a measurement, which "
                "postrisk cannot. Put it into parval1 and parcov, or let the model write it as an "
                f'observation. Then, or to leave it out as PESTPP-IES does, add ignore = ["* {_SECTION}"] to '
                "[model].",
            )
        yield Equation(texts[row], groups[row])


def _inline(control: ControlFile, lines: list[Line]) -> Table:
    """A line that begins with & continues the one before."""
    joined: list[Line] = []
    for line in lines:
        if line.text.startswith("&") and joined:
            joined[-1] = Line(joined[-1].number, f"{joined[-1].text} {line.text[1:]}")
        else:
            joined.append(line)
    cells = []
    for line in joined:
        if not (parts := _LINE.match(line.text)):
            raise control.error(line.number, "give a label, an equation, its weight and its group.")
        cells.append(list(parts.groups()))
    numbers = [line.number for line in joined]
    return Table(control.path, tuple(_COLUMNS), cells, numbers, headers=tuple(_COLUMNS))


def _prefers_centre(equation: str, centres: dict[str, float]) -> bool:
    """Whether an equation only says that one parameter should keep its initial value."""
    if not (term := _ONE_TERM.fullmatch(equation)) or term[2] not in centres:
        return False
    try:
        left, right = to_number(term[1]) * centres[term[2]], to_number(term[3])
    except ValueError:
        return False
    return math.isclose(left, right, rel_tol=_DIGITS, abs_tol=_DIGITS)

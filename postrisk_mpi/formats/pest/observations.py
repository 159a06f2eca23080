"""The observations of a control file, with its forecasts and its prior information."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.formats.numerals import is_number
from postrisk_mpi.formats.pest.names import folded
from postrisk_mpi.formats.pest.rows import Rows, require_count, section_rows
from postrisk_mpi.formats.pest.sections import ControlFile, Line
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.formats.text import read_text

_COLUMNS = {"obsnme": "name", "obsval": "value", "weight": "weight", "obgnme": "group"}
_EQUATION_COLUMNS = ("pilbl", "equation", "weight", "obgnme")
_EQUATION = re.compile(r"(\S+)\s+(.*=\s*\S+)\s+(\S+)\s+(\S+)")
_BELOW = ("l_", "less", ">@")  # how the names of inequality groups begin
_ABOVE = ("g_", "greater", "<@")


class Statements(NamedTuple):
    """What observations say of the truth. One that gives an interval makes two statements."""

    observations: Ints  # the place of each one's observation, among those that were asked for
    sides: Ints  # 1 if the truth lies above the value, -1 if below, and 0 for a measurement
    values: Floats


@dataclass(frozen=True, eq=False)
class ObservationList:
    """One entry for each observation, in the control file's order."""

    rows: Rows
    names: list[str]
    groups: list[str]
    weights: Floats

    def statements(self, chosen: Ints) -> Statements:
        """Return what these rows say. An inequality group comes before the columns that give limits."""
        values = self.rows.numbers("obsval")
        lowest = self.rows.numbers("greater_than", np.nan)
        highest = self.rows.numbers("less_than", np.nan)
        self.rows.refuse(lowest > highest, self.names, "greater_than is above less_than. Exchange them.")
        entries: list[tuple[int, int, float]] = []
        for place, row in enumerate(chosen):
            side = self.groups[row].startswith(_ABOVE) - self.groups[row].startswith(_BELOW)
            limits = [] if side else [(place, 1, lowest[row]), (place, -1, highest[row])]
            entries += [limit for limit in limits if not np.isnan(limit[2])] or [(place, side, values[row])]
        return Statements(*map(np.array, zip(*entries, strict=True)))

    def table(self) -> Table:
        """Return all the observations under the roles of a data table. The group stands for the kind."""
        roles = {"obsnme": "name", "obsval": "value", "weight": "weight", "obgnme": "kind"}
        if self.rows.has("standard_deviation"):
            roles["standard_deviation"] = "std"
        columns = [self.groups if header == "obgnme" else self.rows.texts(header, "") for header in roles]
        cells = [list(row) for row in zip(*columns, strict=True)]
        lines = [line for table in self.rows.tables for line in table.lines]
        return Table(self.rows.tables[0].path, tuple(roles.values()), cells, lines, headers=tuple(roles))


def read_observations(control: ControlFile) -> ObservationList:
    rows = section_rows(control, "observation data", _COLUMNS, len(_COLUMNS))
    if not control.sections["observation data"].external:
        require_count(control, control.count(1, 1, "NOBS"), "NOBS", len(rows))
    weights = rows.numbers("weight")
    names = rows.unique_names("obsnme")
    rows.refuse(weights < 0.0, names, "its weight is negative. Give 0 to leave it out.")
    return ObservationList(rows, names, rows.names("obgnme"), weights)


def declared_forecasts(control: ControlFile, observed: ObservationList) -> list[str]:
    """Return the names in ++forecasts or in the file that it names, or else those of PEST's group predict."""
    if option := control.options.get("forecasts"):
        path = control.place_of(option.text[:250])
        text = read_text(path) if path.is_file() else option.text
        return [folded(name) for name in re.split(r"[,\s]+", text) if name]
    if control.mode != "prediction":
        return []
    return [name for name, group in zip(observed.names, observed.groups, strict=True) if group == "predict"]


def groups_with_matrix(control: ControlFile) -> list[Line]:
    """Return the lines of the groups that end in a covariance file. A target misfit may precede it."""
    section = control.sections.get("observation groups")
    lines = section.lines if section and not section.external else []
    return [line for line in lines if len(line.words) > 1 and not is_number(line.words[-1])]


def read_prior_information(control: ControlFile) -> Rows:
    """Return the section's equations. In the classic form, a line that begins with & continues the last."""
    section = control.required("prior information")
    if section.external:
        columns = {name: name for name in _EQUATION_COLUMNS}
        return section_rows(control, "prior information", columns, len(columns))
    lines: list[Line] = []
    for line in section.lines:
        if line.text.startswith("&") and lines:
            lines[-1] = Line(lines[-1].number, f"{lines[-1].text} {line.text[1:]}")
        else:
            lines.append(line)
    cells = []
    for line in lines:
        if not (parts := _EQUATION.match(line.text)):
            raise control.error(line.number, "give a label, an equation, its weight and its group.")
        cells.append(list(parts.groups()))
    numbers = [line.number for line in lines]
    return Rows([Table(control.path, _EQUATION_COLUMNS, cells, numbers, headers=_EQUATION_COLUMNS)])

"""The parameters of a control file, and how the adjustable ones set all the others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.formats.pest.names import folded
from postrisk_mpi.formats.pest.rows import Rows, inline_rows, require_count, section_rows
from postrisk_mpi.formats.pest.sections import ControlFile

COLUMNS = {
    "parnme": "name",
    "partrans": "transform",
    "parchglim": "change_limit",
    "parval1": "value",
    "parlbnd": "lower_bound",
    "parubnd": "upper_bound",
    "pargp": "group",
    "scale": "scale",
    "offset": "offset",
    "dercom": "dercom",
}


@dataclass(frozen=True, eq=False)
class Parameters:
    """One entry for each parameter, in the control file's order and units."""

    rows: Rows
    names: list[str]
    groups: list[str]
    log: Bools
    values: Floats
    lower: Floats
    upper: Floats
    scales: Floats
    offsets: Floats
    parents: Ints  # the parameter that sets it: itself if it is adjustable, and -1 if it is fixed

    @cached_property
    def adjustable(self) -> Ints:
        return np.flatnonzero(self.parents == np.arange(len(self.parents)))

    @cached_property
    def adjustable_names(self) -> list[str]:
        return [self.names[at] for at in self.adjustable]

    @cached_property
    def group_numbers(self) -> Ints:
        """The group of each adjustable parameter, numbered from 0."""
        return np.unique([self.groups[at] for at in self.adjustable], return_inverse=True)[1]

    @cached_property
    def tied(self) -> Ints:
        return np.setdiff1d(np.flatnonzero(self.parents >= 0), self.adjustable)

    @cached_property
    def _ratios(self) -> Floats:
        """Each tied parameter's initial value over its parent's. As in PEST++, it is 1 for a parent of 0."""
        parents = self.values[self.parents[self.tied]]
        return np.divide(self.values[self.tied], parents, out=np.ones(len(parents)), where=parents != 0.0)

    def complete(self, adjustable: Floats) -> Floats:
        """Return the values of all parameters, from those of the adjustable ones along the last axis."""
        values = np.tile(self.values, (*adjustable.shape[:-1], 1))
        values[..., self.adjustable] = adjustable
        values[..., self.tied] = values[..., self.parents[self.tied]] * self._ratios
        return values

    def for_model(self, adjustable: Floats) -> Floats:
        """Like `complete`, with each parameter's scale and offset."""
        return self.complete(adjustable) * self.scales + self.offsets


def read_parameters(control: ControlFile) -> Parameters:
    rows, ties = _rows(control)
    names = rows.unique_names("parnme")
    transforms = np.array(rows.names("partrans"))
    known = np.isin(transforms, ["none", "log", "fixed", "tied"])
    rows.refuse(~known, names, "partrans must be none, log, fixed or tied.")
    groups = rows.names("pargp")
    values = rows.numbers("parval1")
    lower, upper = rows.numbers("parlbnd"), rows.numbers("parubnd")
    scales, offsets = rows.numbers("scale", 1.0), rows.numbers("offset", 0.0)
    parents = _parents(rows, ties, names, transforms)
    if control.switch("tie_by_group", False):
        _tie_by_group(parents, groups)
    free = parents == np.arange(len(names))
    log = transforms == "log"
    faults = {
        "parlbnd must be below parubnd. To hold the parameter at one value, make it fixed.": lower >= upper,
        "a log parameter needs bounds above zero. For a negative value, use scale -1.": log & (lower <= 0.0),
        "parval1 lies outside its bounds. Change it or them.": (values < lower) | (values > upper),
        "scale is zero, so the parameter has no effect. Give 1.0, or make it fixed.": scales == 0.0,
    }
    for message, faulty in faults.items():
        rows.refuse(free & faulty, names, message)
    return Parameters(rows, names, groups, log, values, lower, upper, scales, offsets, parents)


def _rows(control: ControlFile) -> tuple[Rows, Rows]:
    """Return the parameters, and the rows that name a parent. In the classic form, those come last."""
    section = control.required("parameter data")
    if section.external:
        rows = section_rows(control, "parameter data", COLUMNS, 7)  # scale and offset may be left out
        return rows, rows
    for line in section.lines:
        if line.words[1:2] == ["="]:
            raise control.error(
                line.number, "secondary parameters are for PEST_HP alone. Compute them with PAR2PAR instead."
            )
    count = len(section.lines)
    while count > 1 and len(section.lines[count - 1].words) == 2:
        count -= 1
    rows = inline_rows(control, section.lines[:count], list(COLUMNS), 9)
    require_count(control, control.count(1, 0, "NPAR"), "NPAR", count)
    return rows, inline_rows(control, section.lines[count:], ["parnme", "partied"], 2)


def _parents(rows: Rows, ties: Rows, names: list[str], transforms: np.ndarray) -> Ints:
    places = {name: at for at, name in enumerate(names)}
    parents = np.where(np.isin(transforms, ["none", "log"]), np.arange(len(names)), -1)
    missing = transforms == "tied"
    for row, (child, parent) in enumerate(zip(ties.names("parnme"), ties.texts("partied", ""), strict=True)):
        if child not in places:
            raise ties.error(row, f"there is no parameter {child} to tie. Check its name.")
        if transforms[places[child]] != "tied" or not parent:
            continue
        if (at := places.get(folded(parent))) is None or transforms[at] == "tied":
            what = "no parameter" if at is None else "itself tied"
            raise ties.error(row, f"{child} is tied to {parent}, which is {what}. Name an adjustable one.")
        parents[places[child]] = parents[at]
        missing[places[child]] = False
    rows.refuse(
        missing, names, "it is tied, but to nothing. Name its parent below the parameters, or in partied."
    )
    return parents


def _tie_by_group(parents: Ints, groups: list[str]) -> None:
    """Each group follows its first adjustable parameter. Those that others are tied to stay adjustable."""
    free = parents == np.arange(len(parents))
    first: dict[str, int] = {}
    for at in np.setdiff1d(np.flatnonzero(free), parents[~free]).tolist():
        parents[at] = first.setdefault(groups[at], at)

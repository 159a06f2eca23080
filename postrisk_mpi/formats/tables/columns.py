"""Giving each column of a table its role, so that the rest of the program can ask for "value" or "date".

The case's own choice comes first, then a column that is called by the role itself, then the one column with
a usual name for it. Where several have such names none is taken, and whoever needs the role says so.
"""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats import units
from postrisk_mpi.formats.tables import headers
from postrisk_mpi.formats.tables.headers import ROLES, Header
from postrisk_mpi.formats.tables.subheader import with_subheader
from postrisk_mpi.formats.tables.table import Table

_SIZE = re.compile(r"^(well|total|bore|screen)?(depth|diameter|length)(top|bottom)?$|^screen")
_MEANINGS = {
    "std": "the standard deviations of the values",
    "time": "the times since the model's start",
    "unit": "the units of the values",
}


def with_roles(table: Table, chosen: Mapping[str, str] = {}, ignored: Sequence[str] = ()) -> Table:
    """Return the table with its columns called by their roles.

    `chosen` gives the header of some roles. Headers that this table does not have are passed over.
    """
    chosen_at = {at: role for role, name in chosen.items() if (at := table.find(name)) is not None}
    left_out = set(map(table.find, ignored))
    lowered = [header.lower() for header in table.headers]
    table = with_subheader(table, chosen_at)
    parsed = []
    for at, written in enumerate(table.headers):
        header = _by_name_and_cells(table, at)
        if at in left_out or (header.role in chosen_at.values() and at not in chosen_at):
            header = Header(None)
        elif role := chosen_at.get(at):
            header = Header(role, headers.unit_in(written, role), headers.parse(lowered[at]).kind)
        parsed.append(header)
    roles = {at: role for role in ROLES for at in _columns_for(role, parsed, table)}
    # A column without a role must not be found under a role's name.
    columns = tuple(
        roles.get(at) or ("" if at in left_out else f"({name})" if name in ROLES else name)
        for at, name in enumerate(lowered)
    )
    named = dataclasses.replace(
        table,
        columns=columns,
        units={role: parsed[at].unit for at, role in roles.items() if parsed[at].unit},
        settled=frozenset(role for at, role in roles.items() if parsed[at].rank == 0),
    )
    kind = next((parsed[at].kind for at, role in roles.items() if role == "value"), "")
    return named.with_column("kind", [kind] * len(table)) if kind and "kind" not in columns else named


def refuse_look_alikes(table: Table, looks_like: Callable[[int], bool], what: str, role: str) -> None:
    """A column without a role that looks like a time, an error or a unit would change the answer."""
    names = [table.headers[at] for at in table.roleless if any(table.entries(at)) and looks_like(at)]
    suspects = [repr(name) for name in names if not headers.is_about_something_else(name)]
    if suspects:
        others = f" The same goes for {', '.join(suspects[1:])}." if suspects[1:] else ""
        raise table.error(
            None,
            f"the column {suspects[0]} looks like {what}, but it is not clear how to use it. If it holds "
            f"{_MEANINGS[role]}, call it {role!r} or name it in data.columns. To leave it out, list it in "
            f"data.ignore.{others}",
        )


def refuse_unclear_errors(table: Table) -> None:
    if "std" not in table.settled:
        refuse_look_alikes(table, lambda at: headers.looks_like_error(table.headers[at]), "an error", "std")


def converted(numbers: Floats, table: Table, role: str, unit: str, target: str, scale: float = 1.0) -> Floats:
    """Return a column's times or coordinates in the model's unit, `target`, times `scale`."""
    try:
        if target == units.UNKNOWN:
            raise ValueError(units.NOT_STATED.format("time" if role == "time" else "length"))
        factor = units.factor(unit, target) * Fraction(repr(scale))
    except ValueError as error:
        raise table.error(None, f"the column {table.header(role)!r} is in {unit}, but {error}.") from None
    return np.array([units.scaled(number, factor) for number in numbers.tolist()])


def holds_units(table: Table, at: int) -> bool:
    """Whether a column's cells are units. A lone m is often a code, so it needs a header that says so."""
    entries = {cells[at] for cells in table.cells[:1000]} - {""}
    stated = {entry for entry in entries if units.is_unit(entry)}
    if re.search(r"depth.*unit", table.headers[at].lower()):
        return False
    if headers.looks_like_unit(table.headers[at]):
        return bool(stated)
    return 2 * len(stated) > len(entries) and any(len(entry) > 1 for entry in stated)


def _by_name_and_cells(table: Table, at: int) -> Header:
    """Return the role that a column's name suggests, unless its cells or its neighbours show another."""
    header = headers.parse(table.headers[at])
    names = [headers.squeezed(name) for name in table.headers]
    texts = set(table.entries(at)) - {""} if header.role in ("unit", "value", "time") else set()
    if header.role == "unit":  # it may be that of the well's depth or, beside "Head (m)", a geological one
        in_header = any(other.role == "value" and other.unit for other in map(headers.parse, table.headers))
        is_geological = in_header and not any(map(units.is_unit, texts))
        fits = not is_geological and not (at and _SIZE.search(names[at - 1]))
    elif header.role == "value" and header.rank:
        fits = not texts or not all(len(text) > 3 and text.isalpha() for text in texts)  # as "logger" is
    elif names[at] in ("error", "err"):  # beside a model's results, it is the residual
        fits = not any(re.match("sim|model+ed|computed|calculated|predicted", name) for name in names)
    elif names[at] == "time" and any(name.startswith("elapsed") for name in names):
        return Header("clock") if any(":" in text for text in texts) else header
    else:
        fits = True
    return header if fits else Header(None)


def _columns_for(role: str, parsed: list[Header], table: Table) -> list[int]:
    """Return the one column of a role, or none. Two with its own name are both returned, to be refused."""
    ranked = sorted((header.rank, at) for at, header in enumerate(parsed) if header.role == role)
    exact = [at for rank, at in ranked if rank == 0]
    filled = (all(table.entries(at)) for at, header in enumerate(parsed) if header.role == "column")
    if exact or (role in ("x", "y") and any(filled)):  # beside cells, an easting may be in any system
        return exact
    return [at for _, at in ranked[:1] if len(ranked) == 1 or role == "name"]

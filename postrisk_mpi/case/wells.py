"""A second table with each well's place, joined to the observations by name."""

import dataclasses
import difflib

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case import headers
from postrisk_mpi.case.columns import refuse_look_alikes
from postrisk_mpi.case.kinds import kind_column
from postrisk_mpi.case.measured import numbers_or_gaps
from postrisk_mpi.case.table import Table

_PLACES = ("layer", "row", "column", "x", "y")
_NAMED_PLACES = ("model", "cell", "node", "package", "boundname", "reach", "segment")


def name_columns(wells: Table) -> list[int]:
    """The columns that may hold the wells' names, the likeliest first."""
    free = (at for at, column in enumerate(wells.columns) if column and column not in headers.ROLES)
    others = [at for at in free if headers.parse(wells.headers[at]).role == "name"]
    wells.texts("name", blank="" if others else None)  # refuses a table without names
    return [wells.columns.index("name"), *others]


def with_wells(table: Table, wells: Table) -> Table:
    """Add what the wells have and the observations lack. Names match in any letter case."""
    matched = wells.take(np.array(_rows(table, wells)))
    has_errors = "std" in table.columns or "weight" in table.columns
    if not has_errors and "std" not in wells.settled:
        refuse_look_alikes(wells, lambda at: headers.looks_like_error(wells.headers[at]), "an error", "std")
    if "kind" not in table.columns and (column := kind_column(wells)):
        table = table.with_column("kind", matched.texts(column, blank=""))
    # What a row gives itself comes first, and its own weight comes before its well's std.
    own = {role: table.given(role) for role in (*_PLACES, "std", "weight") if role in table.columns}
    for group in (("layer",), ("row", "column"), ("x", "y"), ("std",), ("weight",)):
        rivals = ("std", "weight") if group == ("std",) else group
        taken = np.any([own.get(role, np.zeros(len(table), bool)) for role in rivals], axis=0)
        for role in group if not taken.all() else ():
            if role in wells.columns or (role in _PLACES and wells.has(role)):
                numbers = np.where(taken, np.nan, numbers_or_gaps(matched, role))
                table = _filled(table, role, numbers, wells.units.get(role))
    for column in _NAMED_PLACES:
        if column in wells.columns and column not in table.columns:
            table = table.with_column(column, matched.texts(column, blank=""))
    sources = [f" Its well is on line {line} of {wells.path}." for line in matched.lines]
    return dataclasses.replace(table, sources=sources)


def _filled(table: Table, role: str, numbers: Floats, unit: str | None) -> Table:
    """Fill a column's blanks with numbers, in a form that has one reading with any decimal mark."""
    texts = ["" if np.isnan(number) else f"{number:.16e}" for number in numbers]
    if role not in table.columns:
        return table.with_column(role, texts, unit)
    if any(texts) and unit != table.units.get(role):
        raise table.error(
            None, f"the column {table.header(role)!r} must state the same unit as the wells' table."
        )
    at = table.columns.index(role)
    cells = [
        [*row[:at], row[at] or text, *row[at + 1 :]] for row, text in zip(table.cells, texts, strict=True)
    ]
    return dataclasses.replace(table, cells=cells)


def _rows(table: Table, wells: Table) -> list[int]:
    """The well of each observation, by the column that has most of their names."""
    wanted = [name.casefold() for name in table.texts("name")]
    at = max(
        name_columns(wells), key=lambda at: len(set(wanted) & {row[at].casefold() for row in wells.cells})
    )
    names, rows = wells.texts(wells.columns[at]), dict[str, int]()
    for row, name in enumerate(names):
        first = rows.setdefault(name.casefold(), row)
        if wells.cells[first] != wells.cells[row]:
            raise wells.error(row, f"{name!r} is on line {wells.lines[first]} too. Give each well once.")
    for row, name in enumerate(table.texts("name")):
        if name.casefold() not in rows:
            near = difflib.get_close_matches(name, names, 1)
            hint = f"Did you mean {near[0]!r}?" if near else "Add it there."
            raise table.error(row, f"there is no well {name!r} in {wells.path}. {hint}")
    return [rows[name] for name in wanted]

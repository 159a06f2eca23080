"""The lines between a table's header and its rows: one of units, and a logger's on how it sampled.

The units are moved into the header, where they are treated like any that were written there.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence

from postrisk_mpi.formats import dates, units
from postrisk_mpi.formats.numerals import is_number
from postrisk_mpi.formats.tables import headers
from postrisk_mpi.formats.tables.table import Table

_SAMPLING = {"", "Smp", "Avg", "Min", "Max", "Tot", "Std", "Med", "WVc", "TMn", "TMx", "SMM"}  # of TOA5 files
_OF_TIME = re.compile(r"ts|s|min|h|d|days|hours|years?|utc.*|gmt.*|(yy|mm|dd|hh).*")  # TS is a timestamp


def with_subheader(table: Table, chosen: Mapping[int, str]) -> Table:
    """Return the table without those lines, and with their units. `chosen` has roles, by column."""
    roles = [chosen.get(at) or headers.parse(header).role for at, header in enumerate(table.headers)]
    lines = [cells for cells in table.comments if len(cells) == len(roles) and _gives_units(cells, roles)]
    if lines:
        table = dataclasses.replace(table, corrections=table.corrections | {"a comment with units"})
    for cells in lines:
        table = _with_units(table, cells, roles)
    for cells in table.cells[: min(2, len(table) - 1)]:
        is_sampling = set(cells) <= _SAMPLING and bool(lines or set(cells) - {"", "Min"})  # or minutes
        if not is_sampling and not _gives_units(cells, roles):
            break
        table = table if is_sampling else _with_units(table, cells, roles)
        lines.append(cells)
    if not lines:
        return table
    rows = [row for row, cells in enumerate(table.cells) if cells not in lines]
    if not rows:
        raise table.error(None, "no rows below the header. Add one row for each observation.")
    cells_of_rows = [table.cells[row] for row in rows]
    return dataclasses.replace(table, cells=cells_of_rows, lines=[table.lines[row] for row in rows])


def _unit(cell: str) -> str:
    """Return a cell without the brackets around it. A dash stands for no unit."""
    enclosed = re.fullmatch(r"[(\[](.*)[)\]]", cell)
    return (enclosed[1] if enclosed else cell).strip("- ")


def _gives_units(cells: Sequence[str], roles: Sequence[str | None]) -> bool:
    """Whether a line has no number and no date, and a unit under some column that can have one."""
    if any(is_number(cell) or dates.readings(cell) for cell in cells):
        return False
    for text, role in zip(map(_unit, cells), roles, strict=True):
        if role in ("time", "date", "clock") and _OF_TIME.fullmatch(text.lower()):
            return True
        if role in headers.WITH_UNIT and (units.is_unit(text) or units.is_unit(text.partition(" ")[0])):
            return True
    return False


def _with_units(table: Table, cells: Sequence[str], roles: Sequence[str | None]) -> Table:
    """Return the table with these units in its headers."""
    names = list(table.headers)
    for at, (role, unit) in enumerate(zip(roles, map(_unit, cells), strict=True)):
        if not role or role not in headers.WITH_UNIT or not unit:
            continue
        stated = headers.unit_in(names[at], role)
        if units.spelt(stated) == units.spelt(unit):
            continue
        if stated and role not in ("date", "clock"):
            raise table.error(
                None, f"the column {names[at]!r} is in {stated}, but the line below says {unit}. Delete one."
            )
        names[at] = f"{names[at]} ({unit})"
    if not any(_unit(cell) for cell, role in zip(cells, roles, strict=True) if role == "value"):
        table = dataclasses.replace(table, corrections=table.corrections | {"a line of units"})
    return dataclasses.replace(table, headers=tuple(names))

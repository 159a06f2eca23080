"""A second table with each well's place, joined to the observations by name."""

import dataclasses
import difflib

import numpy as np

from postrisk_mpi.case.table import Table

_JOINED = ("layer", "row", "column", "x", "y", "std", "weight", "kind")


def with_wells(table: Table, wells: Table) -> Table:
    """Add the columns that the wells have and the observations lack. Names match in any letter case."""
    rows: dict[str, int] = {}
    for row, name in enumerate(wells.texts("name")):
        first = rows.setdefault(name.casefold(), row)
        if wells.cells[first] != wells.cells[row]:
            raise wells.error(row, f"{name!r} is on line {wells.lines[first]} too. Give each well once.")
    for row, name in enumerate(table.texts("name")):
        if name.casefold() not in rows:
            near = difflib.get_close_matches(name, wells.texts("name"), 1)
            hint = f"Did you mean {near[0]!r}?" if near else "Add it there."
            raise table.error(row, f"there is no well {name!r} in {wells.path}. {hint}")
    matched = wells.take(np.array([rows[name.casefold()] for name in table.texts("name")]))
    for role in _JOINED:
        if role not in table.columns and (role in wells.columns or (role in _JOINED[:5] and wells.has(role))):
            texts = matched.texts(role, blank="") if role == "kind" else _plain_numbers(matched, role)
            table = table.with_column(role, texts, wells.units.get(role))
    sources = [f" Its well is on line {line} of {wells.path}." for line in matched.lines]
    return dataclasses.replace(table, sources=sources)


def _plain_numbers(table: Table, column: str) -> list[str]:
    """In a form that has one reading whatever the other table's decimal mark."""
    return ["" if np.isnan(number) else f"{number:.16e}" for number in table.numbers(column, blank=np.nan)]

"""A second table with each well's place, joined to the observations by name."""

import dataclasses
import difflib
from collections.abc import Collection

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.tables import datums, headers
from postrisk_mpi.formats.tables.columns import refuse_unclear_errors
from postrisk_mpi.formats.tables.kinds import kind_column
from postrisk_mpi.formats.tables.measured import numbers_or_gaps
from postrisk_mpi.formats.tables.table import NAMED_PLACES, PLACES, Table

# A row takes each of these from its well, unless it has one of the rivals itself.
_RIVALS = {
    "layer": ["layer"],
    **{role: pair for pair in (["row", "column"], ["x", "y"]) for role in pair},
    "std": ["std", "weight"],
    "weight": ["weight"],
}


def name_columns(wells: Table) -> list[int]:
    """Return the columns that may hold the wells' names, the likeliest first."""
    others = [at for at in wells.roleless if headers.parse(wells.headers[at]).role == "name"]
    wells.texts("name", blank="" if others else None)  # refuses a table without names
    return [wells.columns.index("name"), *others]


def with_wells(table: Table, wells: Table, outputs: Collection[str]) -> Table:
    """Add what the wells have and the observations lack. Names match in any letter case.

    A row needs no well if its name is among the `outputs`, or it names the package or reach of its flow.
    """
    rows = _rows(table, wells, outputs)
    blank_row = [""] * len(wells.columns)
    padded = dataclasses.replace(wells, cells=[*wells.cells, blank_row], lines=[*wells.lines, 0])
    matched = padded.take(np.array(rows))
    if "std" not in table.columns and "weight" not in table.columns:
        refuse_unclear_errors(wells)
    if "kind" not in table.columns and (column := kind_column(wells)):
        table = table.with_column("kind", matched.texts(column, blank=""))
    given = {role: np.array(table.optional(role)) != "" for role in (*PLACES, "std", "weight")}
    for role, rivals in _RIVALS.items():
        taken = np.any([given[rival] for rival in rivals], axis=0)
        if not taken.all() and (role in wells.columns or (role in PLACES and wells.has(role))):
            numbers = np.where(taken, np.nan, numbers_or_gaps(matched, role))
            table = _filled(table, role, numbers, wells.units.get(role))
    for column in NAMED_PLACES:
        if column in wells.columns and column not in table.columns:
            table = table.with_column(column, matched.texts(column, blank=""))
    if any(well_datums := datums.in_columns(wells)):
        table = table.with_column(datums.OF_WELL, np.array([*well_datums, ""])[rows].tolist())
    sources = [f" Its well is on line {line} of {wells.path}." if line else "" for line in matched.lines]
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
    cells = [row.copy() for row in table.cells]
    for row, text in zip(cells, texts, strict=True):
        row[at] = row[at] or text
    return dataclasses.replace(table, cells=cells)


def _rows(table: Table, wells: Table, outputs: Collection[str]) -> list[int]:
    """Return each observation's well, by the column that has most of their names; -1 if it needs none."""
    if not table.has("name"):
        raise table.error(
            None,
            f"no column 'name'; the header has {table.listed}. Name the column of the wells in data.columns, "
            'or if the file holds one well, name that, as in data.well = "MW1".',
        )
    wanted = [name.casefold() for name in table.texts("name")]
    at = max(name_columns(wells), key=lambda at: len({*map(str.casefold, wells.entries(at))} & set(wanted)))
    names = wells.texts(wells.columns[at])
    rows: dict[str, int] = {}
    for row, name in enumerate(names):
        first = rows.setdefault(name.casefold(), row)
        if wells.cells[first] != wells.cells[row]:
            raise wells.error(row, f"{name!r} is on line {wells.lines[first]} too. Give each well once.")
    flows = zip(*map(table.entries, ("package", "boundname", "reach", "segment")), strict=True)
    for row, (name, flow) in enumerate(zip(table.texts("name"), flows, strict=True)):
        if name.casefold() not in rows and name.lower() not in outputs and not any(flow):
            near = difflib.get_close_matches(name, names, 1)
            hint = f"Did you mean {near[0]!r}?" if near else "Add it there."
            raise table.error(row, f"there is no well {name!r} in {wells.path}. {hint}")
    return [rows.get(name, -1) for name in wanted]

"""The tables that `[data]` names, with the columns and the rows that its keys choose."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.case.columns import with_roles
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.data import DataSection
from postrisk_mpi.case.table import Table
from postrisk_mpi.case.table_files import OTHER_FORMS, read_measurements, read_wells
from postrisk_mpi.case.wells import name_columns
from postrisk_mpi.case.wide_table import one_row_each
from postrisk_mpi.errors import InputError

_READING_KEYS = ("wells", "columns", "ignore", "select", "kind", "unit", "missing", "date_order")


def read_tables(section: DataSection, context: Context, for_groundwater: bool) -> tuple[Table, Table | None]:
    """The observations, with one row for each, and the wells; both with their columns' roles."""
    path, chosen, wells = context.path(section.file), section.columns, None
    if section.wells is not None:
        places = [chosen[role] for role in ("x", "column") if role in chosen]
        wells = read_wells(context.path(section.wells), section.wells_sheet, places)
    wells = wells and with_roles(wells, chosen, section.ignore)
    table = _long_or_wide(path, section, wells)
    for key, names in (("columns", chosen.values()), ("ignore", section.ignore)):
        for name in names:
            if table.find(name) is None and (not wells or wells.find(name) is None):
                raise table.error(
                    None, f"data.{key} names the column {name!r}, but the header has {table.listed}."
                )
    table = with_roles(table, chosen, section.ignore)
    plain = (
        section.model_fields_set.isdisjoint(_READING_KEYS)
        and path.suffix.lower() not in OTHER_FORMS
        and ("value" not in table.columns or table.header("value").lower() == "value")
    )
    kind, unit = section.kind or "", section.unit or ""
    return replace(table, kind=kind, unit=unit, for_groundwater=for_groundwater, plain=plain), wells


def _long_or_wide(path: Path, section: DataSection, wells: Table | None) -> Table:
    """A table without a column of values may have a column for each well."""
    names = [name for role, name in section.columns.items() if role not in ("x", "column") or not wells]
    known = {row[at].lower() for at in name_columns(wells) for row in wells.cells} - {""} if wells else set()
    table = None
    with contextlib.suppress(InputError) if wells else contextlib.nullcontext():
        table = read_measurements(path, section.sheet, names=names)
        if not wells or {"name", "value"} <= set(with_roles(table, section.columns).columns):
            return table
    wide = None
    with contextlib.suppress(InputError):
        wide = read_measurements(path, section.sheet, names=sorted(known))
    if wide:
        wide = one_row_each(wide, known, {at for at in map(wide.find, section.ignore) if at is not None})
    return wide or table or read_measurements(path, section.sheet, names=names)  # the last raises its error


def selected(table: Table, select: Mapping[str, str | list[str]]) -> tuple[Table, list[str]]:
    """The rows that have one of the wanted entries in each of these columns."""
    kept = np.ones(len(table), bool)
    for name, wanted in select.items():
        if (at := table.find(name)) is None:
            raise table.error(
                None, f"data.select names the column {name!r}, but the header has {table.listed}."
            )
        entries = [row[at].lower() for row in table.cells]
        texts = [text.strip().lower() for text in ([wanted] if isinstance(wanted, str) else wanted)]
        for text in set(texts) - set(entries):
            some = ", ".join(
                repr(entry[:40]) for entry in list(dict.fromkeys(row[at] for row in table.cells))[:8]
            )
            raise table.error(None, f"data.select: no row has {text!r} under {name!r}. Some have {some}.")
        kept &= np.isin(entries, texts)
        table.used.add(table.columns[at])
    if not kept.any():
        raise table.error(None, "no row fits all of data.select.")
    left_out = counted(int(np.count_nonzero(~kept)), "row")
    notes = [f"Left out {left_out} of {table.path.name} by data.select."] * (not kept.all())
    return table.take(np.flatnonzero(kept)), notes

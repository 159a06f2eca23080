"""The tables that `[data]` names, with the columns and the rows that its keys choose."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.schema.data import DataSection, FileSection, ReadingKeys
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.tables.columns import with_roles
from postrisk_mpi.formats.tables.files import read_measurements, read_wells
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.formats.tables.wells import name_columns
from postrisk_mpi.formats.tables.wide import one_row_each


def read_tables(
    section: DataSection, context: Context, outputs: Collection[str]
) -> tuple[list[Table], Table | None]:
    """Return each file's observations, one to a row, and the wells; all with their columns' roles.

    `outputs` are the names, in lower case, that the model places without the wells' table.
    """
    wells = None
    if section.wells is not None:
        places = [section.columns[role] for role in ("x", "column") if role in section.columns]
        wells = read_wells(context.path(section.wells), section.wells_sheet, places)
        wells = with_roles(wells, section.columns, section.ignore)
    tables = []
    for entry, keys in zip(section.entries, section.completed, strict=True):
        tables.append(_long_or_wide(context.path(entry.file), keys, wells, outputs))
        _require_headers(entry, tables[-1:])
    _require_headers(section, [*tables, wells] if wells else tables)
    return list(map(_as_keys_say, tables, section.completed)), wells


def _require_headers(keys: ReadingKeys, tables: Sequence[Table]) -> None:
    for key, names in (("columns", keys.columns.values()), ("ignore", keys.ignore)):
        for name in names:
            if all(table.find(name) is None for table in tables):
                raise tables[0].error(
                    None, f"data.{key} names the column {name!r}, but the header has {tables[0].listed}."
                )


def _as_keys_say(table: Table, keys: FileSection) -> Table:
    table = replace(with_roles(table, keys.columns, keys.ignore), kind=keys.kind or "", unit=keys.unit or "")
    if keys.well is None:
        return table
    if len(set(table.entries("name")) - {""}) > 1:
        raise table.error(
            None,
            f"data.well is for a file of one well, but the column {table.header('name')!r} has several "
            "names. Delete the key, or list the column in data.ignore if it is about something else.",
        )
    return table.renamed("name", "").with_column("name", [keys.well] * len(table))


def _long_or_wide(path: Path, section: FileSection, wells: Table | None, outputs: Collection[str]) -> Table:
    """A table without a column of values may have a column for each well."""
    names = [name for role, name in section.columns.items() if role not in ("x", "column") or not wells]
    if not wells or section.well:
        return read_measurements(path, section.sheet, names=names)
    known = {name.lower() for at in name_columns(wells) for name in wells.entries(at) if name} | set(outputs)
    long = wide = None
    with contextlib.suppress(InputError):
        long = read_measurements(path, section.sheet, names=names)
        if {"name", "value"} <= set(with_roles(long, section.columns).columns):
            return long
    with contextlib.suppress(InputError):
        wide = read_measurements(path, section.sheet, names=sorted(known))
    if wide:
        wide = one_row_each(wide, known, set(map(wide.find, section.ignore)))
    return wide or long or read_measurements(path, section.sheet, names=names)  # the last raises its error


def selected(table: Table, select: Mapping[str, str | list[str]]) -> Table:
    """Return the rows that have one of the wanted entries in each of these columns."""
    kept = np.ones(len(table), bool)
    for name, wanted in select.items():
        if (at := table.find(name)) is None:
            raise table.error(
                None, f"data.select names the column {name!r}, but the header has {table.listed}."
            )
        entries = [entry.lower() for entry in table.entries(at)]
        texts = [text.strip().lower() for text in ([wanted] if isinstance(wanted, str) else wanted)]
        for text in set(texts) - set(entries):
            some = ", ".join(repr(entry[:40]) for entry in list(dict.fromkeys(table.entries(at)))[:8])
            raise table.error(None, f"data.select: no row has {text!r} under {name!r}. Some have {some}.")
        kept &= np.isin(entries, texts)
        table.used.add(table.columns[at])
    if not kept.any():
        raise table.error(None, "no row fits all of data.select.")
    note = f"Left out {counted(int(np.sum(~kept)), 'row')} of {table.path.name} by data.select."
    return replace(table.take(np.flatnonzero(kept)), notes=() if kept.all() else (note,))

"""The observations of a case, read from its tables."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.case import units
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.data import DataSection
from postrisk_mpi.case.data_tables import read_tables, selected
from postrisk_mpi.case.dates import only_order
from postrisk_mpi.case.measured import measured, usual_gaps, without_gaps
from postrisk_mpi.case.table import Table
from postrisk_mpi.case.wells import with_wells
from postrisk_mpi.errors import InputError


@dataclass(frozen=True, eq=False)
class Observations:
    names: tuple[str, ...]  # as given, so they can repeat; a row without one is called by its number
    values: Floats  # NaN where a case loaded for `synth` has none
    stds: Floats  # NaN for the rows that take data.std, until `conversion` has filled it in
    table: Table  # the rows that are used
    censoring: Ints | None = None  # -1 or 1 where the value is a limit; None if there is no such row
    whole: Table | None = None  # the file's table, with the rows that are left out
    weighted: bool = False  # whether any std is 1 / weight
    grouped: bool = False  # they are a PEST project's, and the column "kind" has their groups
    scales: tuple[Fraction, ...] = ()  # by which each row's value was multiplied
    mentioned_units: Mapping[str, str] = field(default_factory=dict)  # outside the table's columns, and where
    notes: tuple[str, ...] = ()

    @property
    def corrections(self) -> set[str]:
        """What the table has besides plain values and errors; see `Context.corrections`."""
        table = self.table
        found = {
            "rows left out": len(table) < table.total,
            "errors": ("std" in table.columns and "std" not in table.settled) or self.weighted,
            "limits": self.censoring is not None,
            "units": any(scale != 1 for scale in self.scales),
        }
        return {name for name, present in found.items() if present}


def read_observations(
    section: DataSection, context: Context, needs_values: bool, for_groundwater: bool
) -> Observations:
    """Values and errors are still in the table's units."""
    for key, name in (("file", section.file), ("wells", section.wells)):
        if name is not None and not (path := context.watch(context.path(name))).exists():
            raise InputError(f"data.{key}: there is no file {path}. Paths start from the case file's folder.")
    observations = context.team.once(lambda: _read(section, context, needs_values, for_groundwater))
    with np.errstate(divide="ignore"):
        stds = np.where(np.isnan(observations.stds), section.std or np.nan, observations.stds)
        context.relative_errors = stds / np.abs(observations.values)
    return observations


def _read(section: DataSection, context: Context, needs_values: bool, for_groundwater: bool) -> Observations:
    whole, wells = read_tables(section, context, for_groundwater)
    missing = section.missing or []
    if section.missing != [] and all(isinstance(each, str) for each in missing):  # words add to the numbers
        missing = [*missing, *usual_gaps(whole)]
    table, notes = selected(whole, section.select)
    # Until the wells have said what is measured there, any row may be a non-detect.
    table, more = without_gaps(
        table, missing, not needs_values, ["concentration"] * len(table) if wells else None
    )
    notes, order = notes + more, section.date_order
    if order is None and "date" in whole.columns and len(table) < len(whole):  # a gap's date may settle it
        order = only_order(cells[whole.columns.index("date")] for cells in whole.cells)
    table = dataclasses.replace(table, date_order=order)
    mentioned = dict.fromkeys(units.mentioned(table.title), "the title")
    if wells:
        table, more = without_gaps(with_wells(table, wells), missing, keep_blanks=not needs_values)
        notes += more + unused_columns(wells)
        if "unit" in wells.columns:
            mentioned |= dict.fromkeys(wells.texts("unit", blank=""), wells.path.name)
    read = measured(table, missing)
    if section.std is None and not table.has("std") and "weight" not in table.columns:
        raise table.error(None, "no column 'std'. Add the errors' standard deviations, or set data.std.")
    for row in np.flatnonzero(np.isnan(read.stds) & (section.std is None)):
        raise table.error(int(row), "std is missing. Fill it in, set data.std, or delete the row.")
    for row in np.flatnonzero(read.stds <= 0):
        raise table.error(int(row), f"std is {read.stds[row]:g}. It must be above zero.")
    if "std" in whole.columns and "std" not in whole.settled and section.std is not None:
        notes.append(f"The column {table.header('std')!r} gives the std, and comes before data.std.")
    if read.from_weights.any():
        notes.append(f"The std is 1 / weight in {counted(int(read.from_weights.sum()), 'row')}.")
    censoring = read.censoring if read.censoring.any() else None
    if censoring is not None:
        apart = ", as independent of the other rows" if section.correlation else ""
        notes.append(
            f"Used {counted(int(np.count_nonzero(censoring)), 'value')} beyond a detection limit{apart}."
        )
    names = tuple(name or f"obs{row}" for row, name in enumerate(table.texts("name", blank=""), 1))
    return Observations(
        names,
        read.values,
        read.stds,
        table,
        censoring,
        whole,
        bool(read.from_weights.any()),
        mentioned_units=mentioned,
        notes=tuple(notes),
    )


def unused_columns(table: Table) -> list[str]:
    """A note that names them, if there are any."""
    names = ", ".join(map(repr, table.unused))
    return [f"Columns of {table.path.name} that are not used: {names}."] if names else []

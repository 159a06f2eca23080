"""The observations of a case, read from its tables.

Each file loses the rows that are not selected or have no value, and gains what the wells' table says. Then
the files together lose the rows in another datum and those that repeat. What is left is read as numbers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.data.tables import read_tables, selected
from postrisk_mpi.case.schema.data import DataSection, FileSection
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats import units
from postrisk_mpi.formats.dates import only_order
from postrisk_mpi.formats.tables.columns import holds_units, refuse_look_alikes
from postrisk_mpi.formats.tables.datums import in_one_datum
from postrisk_mpi.formats.tables.joined import by_file, joined
from postrisk_mpi.formats.tables.measured import Missing, measured, missing_in, without_gaps
from postrisk_mpi.formats.tables.repeats import AGAIN, copies_in
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.formats.tables.wells import with_wells


@dataclass(frozen=True)
class Use:
    """What the model asks of the tables."""

    for_groundwater: bool  # see `Table`
    by_position: bool  # the model predicts each row of the file, without being told what it is
    outputs: frozenset[str]  # the names, in lower case, that the model places by itself


@dataclass(frozen=True, eq=False)
class Observations:
    names: tuple[str, ...]  # as given, so they can repeat; a row without one is called by its number
    values: Floats  # NaN where a case loaded for `synth` has none
    stds: Floats  # NaN for the rows that take `default_std`, until `conversion` has filled it in
    table: Table  # the rows that are used
    censoring: Ints | None = None  # -1 or 1 where the value is a limit; None if there is no such row
    whole: Table | None = None  # the file's table, with the rows that are left out
    weighted: bool = False  # whether any std is 1 / weight
    grouped: bool = False  # they are a PEST project's, and the column "kind" has their groups
    scales: tuple[Fraction, ...] = ()  # by which each row's value was multiplied
    mentioned_units: Mapping[str, str] = field(default_factory=dict)  # outside the table's columns, and where
    notes: tuple[str, ...] = ()
    default_std: float = np.nan  # in the model's unit
    copies: tuple[int, ...] = ()  # the rows of `whole` that only repeat another
    parts: tuple["Observations", ...] = ()  # those of each file, if there are several

    @property
    def files(self) -> tuple["Observations", ...]:
        return self.parts or (self,)

    @property
    def corrections(self) -> set[str]:
        """What the table has besides plain values and errors; see `Context.corrections`."""
        table = self.table
        features = {
            "rows left out": len(table) < table.total,
            "errors": ("std" in table.columns and "std" not in table.settled) or self.weighted,
            "limits": self.censoring is not None,
            "units": any(scale != 1 for scale in self.scales),
            "units of errors": "std unit" in table.columns,
            "time zones": "time zone" in table.used,
        }
        return {name for name, present in features.items() if present} | table.corrections


def read_observations(section: DataSection, context: Context, use: Use) -> Observations:
    """Return the observations on every rank. Values and errors are still in the tables' units."""
    for key, name in [*(("file", entry.file) for entry in section.entries), ("wells", section.wells)]:
        if name is not None:
            context.watch(context.existing(f"data.{key}", name))
    observations = context.team.once(lambda: _read(section, context, use))
    stds = [np.where(np.isnan(file.stds), file.default_std, file.stds) for file in observations.files]
    with np.errstate(divide="ignore"):
        context.relative_errors = np.concatenate(stds) / np.abs(observations.values)
    return observations


def together(files: Sequence[Observations]) -> Observations:
    """Return the observations of all the files, in turn."""
    if len(files) == 1:
        return files[0]
    table = joined([file.table for file in files])
    censoring = np.concatenate(
        [np.zeros(len(file.names), np.int64) if file.censoring is None else file.censoring for file in files]
    )
    return Observations(
        _names(table),
        np.concatenate([file.values for file in files]),
        np.concatenate([file.stds for file in files]),
        table,
        censoring if censoring.any() else None,
        weighted=any(file.weighted for file in files),
        scales=tuple(scale for file in files for scale in file.scales),
        notes=tuple(note for file in files for note in file.notes),
        parts=tuple(files),
    )


def unused_columns(table: Table) -> list[str]:
    """Return a note for each file with columns that hold something, and that nobody has asked for."""
    notes = []
    for file in table.files:
        pairs = enumerate(zip(file.columns, file.headers, strict=True))
        unused = [at for at, (column, header) in pairs if column and header and column not in file.used]
        if names := ", ".join(repr(file.headers[at]) for at in unused if any(file.entries(at))):
            notes.append(f"Columns of {file.path.name} that are not used: {names}.")
    return notes


def _read(section: DataSection, context: Context, use: Use) -> Observations:
    wholes, wells = read_tables(section, context, use.outputs)
    keys = section.completed
    missing = [missing_in(whole, file_keys.missing) for whole, file_keys in zip(wholes, keys, strict=True)]
    table = with_values = joined(
        [_rows_with_values(*file, wells, use, context) for file in zip(wholes, keys, missing, strict=True)]
    )
    if use.for_groundwater:
        table = in_one_datum(
            table, [section.datum] if isinstance(section.datum, str) else section.datum or []
        )
    elif section.datum:
        raise InputError("data.datum: only a groundwater model has one. Choose the rows with data.select.")
    is_copy = np.zeros(len(table), bool)
    if not section.replicates:
        is_copy = copies_in(table, use.by_position, may_disagree=not context.needs_values)
    copies = [tuple(np.asarray(file.kept)[is_copy[span]].tolist()) for file, span in by_file(table)]
    if context.needs_values:  # otherwise they are no evidence, and every row gets its prediction
        table = table.without({AGAIN: is_copy})
    on_wells = unused_columns(wells) if wells else []

    files = []
    for at, file in enumerate(table.files):
        if len(table) < len(with_values):
            file = replace(file, corrections=file.corrections | {"repeated rows"})
        seen = _observed(file, missing[at], keys[at].std, correlated=section.correlation is not None)
        notes = (*file.notes, *on_wells, *seen.notes)
        mentioned = _mentioned_units(file, wells)
        files.append(
            replace(seen, whole=wholes[at], copies=copies[at], mentioned_units=mentioned, notes=notes)
        )
    return together(files)


def _rows_with_values(
    whole: Table, keys: FileSection, missing: Missing, wells: Table | None, use: Use, context: Context
) -> Table:
    """Return the rows that are selected and are no gaps, with what the wells add."""
    table = selected(replace(whole, for_groundwater=use.for_groundwater), keys.select)
    # Until the wells have said what is measured there, any row may be a non-detect.
    kinds = ["concentration"] * len(table) if wells else None
    table = without_gaps(table, missing, not context.needs_values, kinds)
    order = keys.date_order
    if order is None and len(table) < len(whole):  # a gap's date may settle it
        order = only_order(whole.entries("date"))
    table = replace(table, date_order=order)
    if wells:
        table = without_gaps(with_wells(table, wells, use.outputs), missing, not context.needs_values)
    return table


def _mentioned_units(table: Table, wells: Table | None) -> dict[str, str]:
    """Return the units that may be those of the rows that state none, and where each stands."""
    mentioned = dict.fromkeys(units.mentioned(table.title), "the title")
    if not table.wide:
        mentioned |= dict.fromkeys(table.entries("unit"), "another row")
    if wells:
        mentioned |= dict.fromkeys(wells.optional("unit"), wells.path.name)
    return mentioned


def _observed(table: Table, missing: Missing, default_std: float | None, correlated: bool) -> Observations:
    """Read the values and the errors of one file's rows."""
    if "unit" not in table.columns and "value" not in table.units:
        refuse_look_alikes(table, lambda at: holds_units(table, at), "a column of units", "unit")
    read = measured(table, missing)
    if default_std is None and not table.has("std") and "weight" not in table.columns:
        raise table.error(None, "no column 'std'. Add the errors' standard deviations, or set data.std.")
    for row in np.flatnonzero(np.isnan(read.stds) & (default_std is None)):
        raise table.error(row, "std is missing. Fill it in, set data.std, or delete the row.")
    for row in np.flatnonzero(read.stds <= 0):
        raise table.error(row, f"std is {read.stds[row]:g}. It must be above zero.")
    notes = []
    std_in_file = "std" in table.columns and table.headers[table.columns.index("std")]
    if std_in_file and "std" not in table.settled and default_std is not None:
        notes.append(f"The column {table.header('std')!r} gives the std, and comes before data.std.")
    if weighted := int(read.from_weights.sum()):
        notes.append(f"The std is 1 / weight in {counted(weighted, 'row')}.")
    if censored := int(np.count_nonzero(read.censoring)):
        apart = ", as independent of the other rows" if correlated else ""
        notes.append(f"Used {counted(censored, 'value')} beyond a detection limit{apart}.")
    return Observations(
        _names(table),
        read.values,
        read.stds,
        table,
        read.censoring if censored else None,
        weighted=bool(weighted),
        notes=tuple(notes),
        default_std=default_std or np.nan,
    )


def _names(table: Table) -> tuple[str, ...]:
    return tuple(name or f"obs{row}" for row, name in enumerate(table.texts("name", blank=""), 1))

"""The observations of a case, read from its tables."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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
from postrisk_mpi.formats.tables.measured import measured, usual_gaps, without_gaps
from postrisk_mpi.formats.tables.repeats import copies_in, without_copies
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.formats.tables.wells import with_wells


@dataclass(frozen=True)
class Use:
    """What the command and the model ask of the tables."""

    needs_values: bool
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
    default_std: float | None = None  # in the model's unit
    copies: tuple[int, ...] = ()  # the rows of `whole` that only repeat another
    parts: tuple["Observations", ...] = ()  # those of each file, if there are several

    @property
    def files(self) -> tuple["Observations", ...]:
        return self.parts or (self,)

    @property
    def corrections(self) -> set[str]:
        """What the table has besides plain values and errors; see `Context.corrections`."""
        table = self.table
        found = {
            "rows left out": len(table) < table.total,
            "errors": ("std" in table.columns and "std" not in table.settled) or self.weighted,
            "limits": self.censoring is not None,
            "units": any(scale != 1 for scale in self.scales),
            "units of errors": "std unit" in table.columns,
            "time zones": "time zone" in table.used,
        }
        return {name for name, present in found.items() if present} | table.corrections


def read_observations(section: DataSection, context: Context, use: Use) -> Observations:
    """Values and errors are still in the tables' units."""
    named = [("file", entry.file) for entry in section.entries] + [("wells", section.wells)]
    for key, name in named:
        if name is not None and not (path := context.watch(context.path(name))).exists():
            raise InputError(f"data.{key}: there is no file {path}. Paths start from the case file's folder.")
    observations = context.team.once(lambda: _read(section, context, use))
    with np.errstate(divide="ignore"):
        stds = np.concatenate([with_default(file.stds, file.default_std) for file in observations.files])
        context.relative_errors = stds / np.abs(observations.values)
    return observations


def with_default(stds: Floats, default: float | None) -> Floats:
    return np.where(np.isnan(stds), default or np.nan, stds)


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


def _read(section: DataSection, context: Context, use: Use) -> Observations:
    wholes, wells = read_tables(section, context, use.outputs)
    keys = [section.completed(entry) for entry in section.entries]
    keys = [_with_usual_gaps(*pair) for pair in zip(keys, wholes, strict=True)]
    tables, notes = [], []
    for whole, file_keys in zip(wholes, keys, strict=True):
        table, left_out = _rows_with_values(whole, wells, file_keys, use)
        tables.append(table)
        notes += left_out
    table = joined(tables)
    if use.for_groundwater:
        wanted = [section.datum] if isinstance(section.datum, str) else section.datum or []
        table, left_out = in_one_datum(table, wanted)
        notes += left_out
    elif section.datum:
        raise InputError("data.datum: only a groundwater model has one. Choose the rows with data.select.")
    copies = np.empty(0, np.int64)
    if not section.replicates:
        copies = copies_in(table, use.by_position, may_disagree=not use.needs_values)
    copies_by_file = [np.asarray(file.kept)[rows] for file, rows in by_file(table, copies)]
    if use.needs_values:  # otherwise they are no evidence, and every row gets its prediction
        table, left_out = without_copies(table, copies)
        notes += left_out
    notes += unused_columns(wells) if wells else []

    files = []
    for whole, file, file_keys, copies in zip(wholes, table.files, keys, copies_by_file, strict=True):
        if len(table) < sum(map(len, tables)):
            file = dataclasses.replace(file, corrections=file.corrections | {"repeated rows"})
        observations = _observed(file, file_keys, correlated=section.correlation is not None)
        files.append(
            dataclasses.replace(
                observations,
                whole=whole,
                mentioned_units=_mentioned_units(file, wells),
                copies=tuple(copies.tolist()),
            )
        )
    files[0] = dataclasses.replace(files[0], notes=(*notes, *files[0].notes))
    return together(files)


def _with_usual_gaps(keys: FileSection, whole: Table) -> FileSection:
    """Words in `missing` add to the usual numbers, and numbers or an empty list replace them."""
    missing = keys.missing or []
    if keys.missing != [] and all(isinstance(each, str) for each in missing):
        missing = [*missing, *usual_gaps(whole)]
    return keys.model_copy(update={"missing": missing})


def _rows_with_values(
    whole: Table, wells: Table | None, keys: FileSection, use: Use
) -> tuple[Table, list[str]]:
    """Return the rows that are selected and are no gaps, with what the wells add, and notes on the others."""
    missing = keys.missing or []
    table, notes = selected(dataclasses.replace(whole, for_groundwater=use.for_groundwater), keys.select)
    # Until the wells have said what is measured there, any row may be a non-detect.
    kinds = ["concentration"] * len(table) if wells else None
    table, left_out = without_gaps(table, missing, not use.needs_values, kinds)
    notes += left_out
    order = keys.date_order
    if order is None and len(table) < len(whole):  # a gap's date may settle it
        order = only_order(whole.entries("date"))
    table = dataclasses.replace(table, date_order=order)
    if wells:
        table, left_out = without_gaps(with_wells(table, wells, use.outputs), missing, not use.needs_values)
        notes += left_out
    return table, notes


def _mentioned_units(table: Table, wells: Table | None) -> dict[str, str]:
    """The units that may be those of the rows that state none, and where each stands."""
    mentioned = dict.fromkeys(units.mentioned(table.title), "the title")
    if not table.wide:
        mentioned |= dict.fromkeys(table.entries("unit"), "another row")
    if wells and "unit" in wells.columns:
        mentioned |= dict.fromkeys(wells.texts("unit", blank=""), wells.path.name)
    return mentioned


def _observed(table: Table, keys: FileSection, correlated: bool) -> Observations:
    """Read the values and the errors of one file's rows."""
    if "unit" not in table.columns and "value" not in table.units:
        refuse_look_alikes(table, lambda at: holds_units(table, at), "a column of units", "unit")
    read = measured(table, keys.missing or [])
    if keys.std is None and not table.has("std") and "weight" not in table.columns:
        raise table.error(None, "no column 'std'. Add the errors' standard deviations, or set data.std.")
    for row in np.flatnonzero(np.isnan(read.stds) & (keys.std is None)):
        raise table.error(int(row), "std is missing. Fill it in, set data.std, or delete the row.")
    for row in np.flatnonzero(read.stds <= 0):
        raise table.error(int(row), f"std is {read.stds[row]:g}. It must be above zero.")
    notes = []
    has_own_std = "std" in table.columns and table.headers[table.columns.index("std")]
    if has_own_std and "std" not in table.settled and keys.std is not None:
        notes.append(f"The column {table.header('std')!r} gives the std, and comes before data.std.")
    if read.from_weights.any():
        notes.append(f"The std is 1 / weight in {counted(int(read.from_weights.sum()), 'row')}.")
    censoring = read.censoring if read.censoring.any() else None
    if censoring is not None:
        apart = ", as independent of the other rows" if correlated else ""
        notes.append(
            f"Used {counted(int(np.count_nonzero(censoring)), 'value')} beyond a detection limit{apart}."
        )
    return Observations(
        _names(table),
        read.values,
        read.stds,
        table,
        censoring,
        weighted=bool(read.from_weights.any()),
        notes=tuple(notes),
        default_std=keys.std,
    )


def _names(table: Table) -> tuple[str, ...]:
    return tuple(name or f"obs{row}" for row, name in enumerate(table.texts("name", blank=""), 1))


def unused_columns(table: Table) -> list[str]:
    """A note that names them, for each file that has any."""
    unused = [(file.path.name, ", ".join(map(repr, file.unused))) for file in table.files]
    return [f"Columns of {name} that are not used: {columns}." for name, columns in unused if columns]

"""The observations of a case: read from its tables, and then put into the model's units."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.case import units
from postrisk_mpi.case.columns import with_roles
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.data import DataSection
from postrisk_mpi.case.dates import only_order
from postrisk_mpi.case.measured import MISSING, measured, without_gaps
from postrisk_mpi.case.table import Table
from postrisk_mpi.case.table_files import read_measurements, read_wells
from postrisk_mpi.case.wells import with_wells
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.base import Model, Placed


@dataclass(frozen=True, eq=False)
class Observations:
    names: tuple[str, ...]  # as given, so they can repeat; a row without one is called by its number
    values: Floats  # NaN where a case loaded for `synth` has none
    stds: Floats  # NaN for the rows that take data.std, until `in_model_units` has filled it in
    table: Table  # the rows that are used
    censoring: Ints | None = None  # -1 or 1 where the value is a limit; None if there is no such row
    whole: Table | None = None  # the file's table, with the rows that are left out
    weighted: bool = False  # whether any std is 1 / weight
    scales: tuple[Fraction, ...] = ()  # by which each row's value was multiplied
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


def read_observations(section: DataSection, context: Context, needs_values: bool) -> Observations:
    """Values and errors are still in the table's units."""
    for key, name in (("file", section.file), ("wells", section.wells)):
        if name is not None and not (path := context.watch(context.path(name))).exists():
            raise InputError(f"data.{key}: there is no file {path}. Paths start from the case file's folder.")
    observations = context.team.once(lambda: _read(section, context, needs_values))
    with np.errstate(divide="ignore"):
        stds = np.where(np.isnan(observations.stds), section.std or np.nan, observations.stds)
        context.relative_errors = stds / np.abs(observations.values)
    return observations


def _read(section: DataSection, context: Context, needs_values: bool) -> Observations:
    missing = MISSING if section.missing is None else section.missing
    whole = read_measurements(context.path(section.file), section.sheet, names=list(section.columns.values()))
    whole = with_roles(whole, section.columns, section.ignore)
    table, notes = without_gaps(whole, missing, keep_blanks=not needs_values)
    order = section.date_order
    if order is None and "date" in whole.columns and len(table) < len(whole):  # a gap's date may settle it
        order = only_order(cells[whole.columns.index("date")] for cells in whole.cells)
    table = dataclasses.replace(table, date_order=order)
    if section.wells is not None:
        wells = with_roles(read_wells(context.path(section.wells), section.wells_sheet))
        table, more = without_gaps(with_wells(table, wells), missing, keep_blanks=not needs_values)
        notes += more + unused_columns(wells)
    read = measured(table, missing)
    if section.std is None and not table.has("std") and "weight" not in table.columns:
        raise table.error(None, "no column 'std'. Add the errors' standard deviations, or set data.std.")
    for row in np.flatnonzero(np.isnan(read.stds) & (section.std is None)):
        raise table.error(int(row), "std is missing. Fill it in, set data.std, or delete the row.")
    for row in np.flatnonzero(read.stds <= 0):
        raise table.error(int(row), f"std is {read.stds[row]:g}. It must be above zero.")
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
        notes=tuple(notes),
    )


def unused_columns(table: Table) -> list[str]:
    """A note that names them, if there are any."""
    names = ", ".join(map(repr, table.unused))
    return [f"Columns of {table.path.name} that are not used: {names}."] if names else []


def model_units(model: Model, count: int) -> Sequence[str]:
    """The unit of each of the model's predictions."""
    placement = model.placement if isinstance(model, Placed) else None
    return placement.units if placement else (model.description.observation.units,) * count


def in_model_units(observations: Observations, section: DataSection, model: Model) -> Observations:
    """Convert the values and errors that state a unit. An error that states none is in its value's unit."""
    table, notes = observations.table, list(observations.notes)
    targets, by_row = model_units(model, len(table)), _row_units(table)
    value_units = [unit or table.units.get("value", "") for unit in by_row]
    own_std = table.given("std") if "std" in table.units else np.zeros(len(table), bool)
    std_units = [table.units["std"] if own else unit for own, unit in zip(own_std, value_units, strict=True)]
    scales = _scales(table, "value", value_units, targets, model)
    values = _scaled(observations.values, scales)
    stds = _scaled(observations.stds, _scales(table, "std", std_units, targets, model))
    for (unit, target), scale in dict(
        zip(zip(value_units, targets, strict=True), scales, strict=True)
    ).items():
        if scale != 1:
            notes.append(f"Converted the values in {unit} to {target}.")
        elif unit and target == units.UNKNOWN:
            notes.append(f"The model states no unit, so the values in {unit} are taken as they stand.")
    stds = np.where(np.isnan(stds), section.std or np.nan, stds)
    return dataclasses.replace(
        observations, values=values, stds=stds, scales=tuple(scales), notes=tuple(notes)
    )


def _row_units(table: Table) -> Sequence[str]:
    """Those of the column "unit", which must not contradict the header."""
    if "unit" not in table.columns:
        return [""] * len(table)
    by_row, stated = table.texts("unit", blank=""), table.units.get("value")
    for unit in filter(None, dict.fromkeys(by_row)) if stated else ():
        if not (stated and units.comparable(unit, stated) and units.factor(unit, stated) == 1):
            raise table.error(
                by_row.index(unit), f"the unit is {unit}, but the header says {stated}. Delete one."
            )
    return by_row


def _scales(
    table: Table, role: str, stated: Sequence[str], targets: Sequence[str], model: Model
) -> list[Fraction]:
    """Each row's factor. If the model states no unit, a column of units is accepted if it is uniform."""
    pairs = list(zip(stated, targets, strict=True))
    found = dict.fromkeys(pairs, Fraction(1))
    loose = [unit for unit, target in found if unit and target == units.UNKNOWN]
    uniform = len(loose) < 30 and not any(
        units.comparable(*pair) and units.factor(*pair) != 1 for pair in itertools.combinations(loose, 2)
    )
    for unit, target in found:
        if not unit or (target == units.UNKNOWN and uniform and not {"value", role} & set(table.units)):
            continue
        try:
            if target == units.UNKNOWN:
                key = "model.labels.observation.units"
                if isinstance(model, Placed):
                    key = "model.units.length" if units.comparable(unit, "m") else "model.units.concentration"
                raise ValueError(f"the model's unit is not known. State it in {key}")
            found[unit, target] = units.factor(unit, target)
        except ValueError as error:
            row = pairs.index((unit, target))
            raise table.error(row, f"the {role} is in {unit[:40]}, but {error}.") from None
    return [found[pair] for pair in pairs]


def _scaled(numbers: Floats, scales: Sequence[Fraction]) -> Floats:
    return np.array([units.scaled(*pair) for pair in zip(numbers.tolist(), scales, strict=True)])

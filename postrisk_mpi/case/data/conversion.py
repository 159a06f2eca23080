"""Putting the observations' values and errors into the model's units."""

import dataclasses
import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from postrisk_mpi.case.data.observations import Observations, together
from postrisk_mpi.formats import units
from postrisk_mpi.formats.tables.joined import by_file
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.models.base import Model, Placed


def model_units(model: Model, count: int) -> Sequence[str]:
    """Return the unit of each of the model's predictions."""
    placement = model.placement if isinstance(model, Placed) else None
    return placement.units if placement else (model.description.observation.units,) * count


def in_model_units(observations: Observations, model: Model) -> Observations:
    """Convert the values and errors that state a unit. An error that states none is in its value's unit."""
    targets = model_units(model, len(observations.names))
    files = zip(observations.files, by_file(observations.table), strict=True)
    return together([_converted(file, targets[span], model) for file, (_, span) in files])


def _converted(seen: Observations, targets: Sequence[str], model: Model) -> Observations:
    """`targets` are the model's units for the rows of this one file."""
    table = seen.table
    value_units = table.units_of("value")
    pairs = list(zip(value_units, targets, strict=True))
    _refuse_doubtful_units(seen, {target for unit, target in pairs if not unit})
    rows = zip(table.entries("std"), table.units_of("std"), value_units, strict=True)
    std_units = [std_unit if std and std_unit else value_unit for std, std_unit, value_unit in rows]
    scales = _scales(table, "value", value_units, targets, model)
    std_scales = _scales(table, "std", std_units, targets, model)
    values = np.array(list(map(units.scaled, seen.values.tolist(), scales)))
    stds = np.array(list(map(units.scaled, seen.stds.tolist(), std_scales)))
    stds[np.isnan(stds)] = seen.default_std
    notes = seen.notes
    for (unit, target), scale in dict(zip(pairs, scales, strict=True)).items():
        if scale != 1:
            notes += (f"Converted the values in {unit} to {target}.",)
        elif unit and target == units.UNKNOWN:
            notes += (f"The model states no unit, so the values in {unit} are taken as they stand.",)
    return dataclasses.replace(seen, values=values, stds=stds, scales=tuple(scales), notes=notes)


def _refuse_doubtful_units(seen: Observations, targets: set[str]) -> None:
    """A row must not contradict the header. `targets` are the model's units for the rows that state none.

    A unit in the title, in other rows or in the wells' table may be that of such rows, or not.
    """
    table = seen.table
    by_row = table.units_of("value")
    stated = table.units.get("value")
    for unit in dict.fromkeys(by_row):
        if stated and units.ratio(unit, stated) != 1:
            problem = f"the unit is {unit}, but the header says {stated}. Delete one."
            raise table.error(by_row.index(unit), problem + _if_no_units(table))
    for (unit, where), target in itertools.product(seen.mentioned_units.items(), sorted(targets)):
        is_pressure = units.spelt(unit) in ("kpa", "psi") and units.is_length(target)
        if is_pressure or units.ratio(unit, target) not in (None, 1):
            raise table.error(
                None,
                f"values state no unit, but {where} has {unit} and the model has {target}. Say which they "
                f'are in, as in data.unit = "{unit}".',
            )


def _if_no_units(table: Table) -> str:
    """A column "Unit" may hold geological units."""
    return f" If the column {table.header('unit')!r} is about something else, list it in data.ignore."


def _scales(
    table: Table, role: str, stated: Sequence[str], targets: Sequence[str], model: Model
) -> list[Fraction]:
    """Return each row's factor from its `stated` unit to its target.

    The user's own model may give heads beside flows, which no one label describes. If it states no unit, a
    column of units is accepted as long as it has only one for each kind of quantity.
    """
    pairs = list(zip(stated, targets, strict=True))
    scales = dict.fromkeys(pairs, Fraction(1))
    in_header = not {"value", role}.isdisjoint(table.units)
    in_column = "unit" in table.columns and not in_header
    if set(targets) == {units.UNKNOWN} and not (table.for_groundwater or in_header) and _uniform(set(stated)):
        return [Fraction(1)] * len(pairs)
    for unit, target in scales:
        try:
            if unit and target == units.UNKNOWN:
                raise ValueError(f"the model's unit is not known. State it in {_key_for(unit, model)}")
            if unit and in_column and units.is_length(target) and not units.is_unit(unit):
                raise ValueError("that is not understood as the unit of a level")  # Km is a formation
            scales[unit, target] = units.factor(unit, target) if unit else Fraction(1)
        except ValueError as error:
            remedy = _if_no_units(table) if in_column else ""
            row = pairs.index((unit, target))
            raise table.error(row, f"the {role} is in {unit[:40]}, but {error}.{remedy}") from None
    return [scales[pair] for pair in pairs]


def _uniform(stated: set[str]) -> bool:
    return len(stated) < 30 and all(
        units.ratio(*pair) in (None, 1) for pair in itertools.combinations(stated, 2)
    )


def _key_for(unit: str, model: Model) -> str:
    """Return the key of the case that gives the model's unit for values such as these."""
    if not isinstance(model, Placed):
        return "model.labels.observation.units"
    if units.ratio(unit, "m3/d"):
        return "model.units.length and time"
    return "model.units.length" if units.ratio(unit, "m") else "model.units.concentration"

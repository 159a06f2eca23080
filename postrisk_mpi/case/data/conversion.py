"""Putting the observations' values and errors into the model's units."""

import dataclasses
import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.data.observations import Observations, together, with_default
from postrisk_mpi.formats import units
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.models.base import Model, Placed


def model_units(model: Model, count: int) -> Sequence[str]:
    """The unit of each of the model's predictions."""
    placement = model.placement if isinstance(model, Placed) else None
    return placement.units if placement else (model.description.observation.units,) * count


def in_model_units(observations: Observations, model: Model) -> Observations:
    """Convert the values and errors that state a unit. An error that states none is in its value's unit."""
    targets = iter(model_units(model, len(observations.names)))
    return together(
        [
            _converted(file, list(itertools.islice(targets, len(file.names))), model)
            for file in observations.files
        ]
    )


def _converted(observations: Observations, targets: Sequence[str], model: Model) -> Observations:
    """`targets` are the model's units for the rows of this one file."""
    table, notes = observations.table, list(observations.notes)
    _require_one_unit(table)
    value_units = [unit or table.unit for unit in table.units_of("value", "unit")]
    _check_mentioned_units(
        observations, {t for t, unit in zip(targets, value_units, strict=True) if not unit}
    )
    std_units = [
        std_unit if std and std_unit else value_unit
        for std, std_unit, value_unit in zip(
            table.entries("std"), table.units_of("std", "std unit"), value_units, strict=True
        )
    ]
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
    stds = with_default(stds, observations.default_std)
    return dataclasses.replace(
        observations, values=values, stds=stds, scales=tuple(scales), notes=tuple(notes)
    )


def _check_mentioned_units(observations: Observations, targets: set[str]) -> None:
    """A unit in the title, in other rows or in the wells' table may be that of the values, or not."""
    for (unit, where), target in itertools.product(observations.mentioned_units.items(), sorted(targets)):
        is_pressure = units.spelt(unit) in ("kpa", "psi") and units.is_length(target)
        if is_pressure or (units.comparable(unit, target) and units.factor(unit, target) != 1):
            raise observations.table.error(
                None,
                f"values state no unit, but {where} has {unit} and the model has {target}. Say which they "
                f'are in, as in data.unit = "{unit}".',
            )


def _require_one_unit(table: Table) -> None:
    """The column "unit" must not contradict the header."""
    by_row, stated = table.units_of("value", "unit"), table.units.get("value", "")
    for unit in dict.fromkeys(by_row) if stated else ():
        if not (units.comparable(unit, stated) and units.factor(unit, stated) == 1):
            raise table.error(
                by_row.index(unit),
                f"the unit is {unit}, but the header says {stated}. Delete one.{_if_no_units(table)}",
            )


def _if_no_units(table: Table) -> str:
    """A column "Unit" may hold geological units."""
    return f" If the column {table.header('unit')!r} is about something else, list it in data.ignore."


def _scales(
    table: Table, role: str, stated: Sequence[str], targets: Sequence[str], model: Model
) -> list[Fraction]:
    """Each row's factor.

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
    return len(stated) < 30 and not any(
        units.comparable(*pair) and units.factor(*pair) != 1 for pair in itertools.combinations(stated, 2)
    )


def _key_for(unit: str, model: Model) -> str:
    """The key of the case that gives the model's unit for values such as these."""
    if not isinstance(model, Placed):
        return "model.labels.observation.units"
    if units.comparable(unit, "m3/d"):
        return "model.units.length and time"
    return "model.units.length" if units.comparable(unit, "m") else "model.units.concentration"


def _scaled(numbers: Floats, scales: Sequence[Fraction]) -> Floats:
    return np.array([units.scaled(*pair) for pair in zip(numbers.tolist(), scales, strict=True)])

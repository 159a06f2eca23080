"""Putting the observations' values and errors into the model's units."""

import dataclasses
import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case import units
from postrisk_mpi.case.data import DataSection
from postrisk_mpi.case.observations import Observations
from postrisk_mpi.case.table import Table
from postrisk_mpi.models.base import Model, Placed


def model_units(model: Model, count: int) -> Sequence[str]:
    """The unit of each of the model's predictions."""
    placement = model.placement if isinstance(model, Placed) else None
    return placement.units if placement else (model.description.observation.units,) * count


def in_model_units(observations: Observations, section: DataSection, model: Model) -> Observations:
    """Convert the values and errors that state a unit. An error that states none is in its value's unit."""
    table, notes = observations.table, list(observations.notes)
    _require_one_unit(table)
    targets = model_units(model, len(table))
    value_units = [unit or table.unit for unit in table.units_of("value", "unit")]
    _check_mentioned_units(
        observations, {t for t, unit in zip(targets, value_units, strict=True) if not unit}
    )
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


def _check_mentioned_units(observations: Observations, targets: set[str]) -> None:
    """A unit in the title or in the wells' table may be that of the values, or of something else."""
    for (unit, where), target in itertools.product(observations.mentioned_units.items(), sorted(targets)):
        if units.comparable(unit, target) and units.factor(unit, target) != 1:
            observations.table.doubt(
                None,
                f"the values state no unit, but {where} has {unit} and the model has {target}. Say which "
                f'they are in, as in data.unit = "{unit}".',
            )


def _require_one_unit(table: Table) -> None:
    """The column "unit" must not contradict the header."""
    by_row, stated = table.units_of("value", "unit"), table.units.get("value", "")
    for unit in dict.fromkeys(by_row) if stated else ():
        if not (units.comparable(unit, stated) and units.factor(unit, stated) == 1):
            raise table.error(
                by_row.index(unit), f"the unit is {unit}, but the header says {stated}. Delete one."
            )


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
                    key = "model.units.length and time" if units.comparable(unit, "m3/d") else key
                raise ValueError(f"the model's unit is not known. State it in {key}")
            found[unit, target] = units.factor(unit, target)
        except ValueError as error:
            row = pairs.index((unit, target))
            problem = f"the {role} is in {unit[:40]}, but {error}."
            if {"value", role} & set(table.units) or "unit" not in table.columns:
                raise table.error(row, problem) from None
            problem += (
                f" If the column {table.header('unit')!r} is about something else, list it in data.ignore."
            )
            # The user's own model may give flows beside heads, or depths.
            if table.for_groundwater or sum(units.comparable(unit, other) for other in loose) > 1:
                raise table.error(row, problem) from None
            table.doubt(row, problem)
    return [found[pair] for pair in pairs]


def _scaled(numbers: Floats, scales: Sequence[Fraction]) -> Floats:
    return np.array([units.scaled(*pair) for pair in zip(numbers.tolist(), scales, strict=True)])

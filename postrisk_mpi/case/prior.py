"""From the `[prior]` table to the prior that it describes."""

import logging
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from postrisk_mpi.case.context import Context
from postrisk_mpi.case.prior_field import FieldTable
from postrisk_mpi.case.schema.prior import FurtherFieldSection, PriorSection
from postrisk_mpi.errors import InputError
from postrisk_mpi.grids.base import MAX_CELLS, Grid
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.models.base import SeveralInputs
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parameters import NamedField, all_fields
from postrisk_mpi.priors import limits
from postrisk_mpi.priors.base import Prior
from postrisk_mpi.priors.independent import Normals, Scalars
from postrisk_mpi.priors.joint import Joint, Link

_MOST_CHECKED = 100  # draws from the prior
_CHECKED_NUMBERS = 1_000_000  # in all those draws


def build(
    section: PriorSection,
    context: Context,
    grid: Grid | None,
    white: bool,
    further: Sequence[NamedField] | None = None,
) -> Prior:
    """Return the prior, on the model's grid if it has one. Collective; `white` asks for a white state.

    `further` has the grids of the other fields and the series, for a model that takes them and scalars.
    """
    tables = _tables(section, context)
    main = tables[""]
    if further is None and (section.fields or section.series):
        key = "fields" if section.fields else "series"
        raise main.error(key, 'only a model of kind "modflow" takes these. Remove the key.')
    if further is None and section.parameters and grid is not None:
        raise main.error("parameters", "this model takes a field and no scalars. Remove the key.")
    parts = []
    if section.size is not None and section.kind == "independent":
        parts.append(context.team.once(lambda: _normals(section, main, grid)))
    elif section.kind == "field":
        parts.append(context.team.once(lambda: main.prior(_grid(section, main, grid), white)))
    parts += [
        context.team.once(partial(tables[field.name].prior, field.grid, white)) for field in further or ()
    ]
    if section.parameters:
        parts.append(Scalars({scalar.name: scalar.freeze() for scalar in section.parameters}))
    if len(parts) == 1 and not further:
        return parts[0]
    fields = {field.name: field for field in all_fields(grid, further or ())}
    links = [_link(keys, tables, fields) for keys in section.fields if keys.correlation is not None]
    return Joint(parts, further or (), links)


def check_ranges(prior: Prior, model: SeveralInputs) -> None:
    """An input outside its physical range fails a run, so say at once if the prior leads there."""
    if problem := model.out_of_range(prior.parameters(np.zeros((1, prior.size)))[0]):
        raise InputError(
            f"model.uncertain: at the centre of the prior, an input is out of range. {problem} Check the "
            "prior's mean, and whether the entry should multiply, replace or add."
        )
    count = min(max(_CHECKED_NUMBERS // prior.size, 1), _MOST_CHECKED)
    draws = (prior.parameters(prior.draw(Streams.of([draw], "ranges")))[0] for draw in range(count))
    if problems := list(filter(None, map(model.out_of_range, draws))):
        logging.getLogger("postrisk").warning(
            f"In {len(problems)} of {count} draws from the prior an input is out of range, so that the run "
            f"would count as failed. {problems[0]} Narrow the prior, or choose a distribution that has "
            "bounds."
        )


def _tables(section: PriorSection, context: Context) -> dict[str, FieldTable]:
    """Return the keys of each field and series, by name. The main field's is ""."""
    tables = {"": FieldTable(section, context, "prior")}
    for number, field in enumerate(section.fields, 1):
        tables[field.name] = FieldTable(field, context, f"prior.fields[{number}]")
    for number, series in enumerate(section.series, 1):
        tables[series.name] = FieldTable(series.as_field(), context, f"prior.series[{number}]")
    return tables


def _link(section: FurtherFieldSection, tables: dict[str, FieldTable], fields: dict[str, NamedField]) -> Link:
    """Return what correlates a further field with an earlier one, cell by cell."""
    table = tables[section.name]
    field = fields[section.name]
    name = section.correlated_with or ""
    source = fields.get(name)
    if source is None or source.in_time or source.first >= field.first:
        raise table.error("correlated_with", "name a field that stands earlier in prior.fields.")
    if tables[name].keys.facies or not tables[name].keys.length:
        raise table.error("correlation", "the other field must be a Gaussian field, without facies.")
    cells = field.grid.model_cells()
    theirs = source.grid.model_cells()
    at = np.minimum(np.searchsorted(theirs, cells), len(theirs) - 1)
    shared = (theirs[at] == cells) & (source.grid.active is None or source.grid.active.ravel()[at])
    if not shared[slice(None) if field.grid.active is None else field.grid.active.ravel()].all():
        raise table.error(
            "correlation", "this field has cells that the other lacks. Give both the same layers."
        )
    ratio = math.sqrt(table.covariance(field.grid).variance / tables[name].covariance(source.grid).variance)
    mean = table.mean(field.grid)
    their_mean = tables[name].mean(source.grid)[at]
    return Link(field.place, source.first + at, section.correlation or 0.0, mean, their_mean, ratio)


def _normals(section: PriorSection, table: FieldTable, grid: Grid | None) -> Prior:
    size = int((section.size or [0])[0])
    if size > limits.PARAMETERS:
        raise table.error("size", f"the limit is {limits.PARAMETERS:,} parameters. Use fewer, or a field.")
    if grid is not None and size != grid.size:
        raise table.error("size", f'the model takes {grid.size} cells. Give that size, or kind = "field".')
    std = section.std or [1.0]
    if len(std) not in (1, size):
        raise table.error("std", f"{len(std)} numbers for {size} parameters. Give one, or one for each.")
    return Normals(table.mean_array((size,)), np.resize(std, size), grid)


def _grid(section: PriorSection, table: FieldTable, grid: Grid | None) -> Grid:
    """Return the model's grid, or else the one that the table gives."""
    given = [key for key in ("shape", "spacing", "size") if getattr(section, key) is not None]
    if grid is not None and given:
        raise table.error(given[0], "the model has a grid of its own. Remove the key.")
    if grid is None and (section.shape is None or len(given) != 2):
        remedy = "Give shape = [rows, columns], and either spacing or size = [x, y]."
        raise table.error("shape", f"the model has no grid, so the field needs one. {remedy}")
    shape = tuple(section.shape or ()) if grid is None else grid.shape
    if math.prod(shape) > MAX_CELLS:
        cause = f"{math.prod(shape):,} cells are more than the limit of {MAX_CELLS:,}"
        raise table.error("shape" if grid is None else "kind", f"{cause}. Use a coarser grid.")
    if grid is not None:
        return grid
    numbers = section.spacing or section.size or []
    if len(numbers) not in (1, len(shape)):
        raise table.error(given[1], f"give one number, or [{', '.join('xyz'[: len(shape)])}].")
    steps = np.resize(numbers, len(shape))[::-1] / (1 if section.spacing else np.array(shape))
    rising = [(np.arange(count) + 0.5) * step for count, step in zip(shape, steps, strict=True)]
    return StructuredGrid((*(axis[::-1].copy() for axis in rising[:-1]), rising[-1]))

"""The `[prior]` table: its keys, their checks, and the prior that they describe."""

import dataclasses
import difflib
import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.array import read_array
from postrisk_mpi.case.cells import locate
from postrisk_mpi.case.columns import with_roles
from postrisk_mpi.case.context import Context, Section
from postrisk_mpi.case.measured import measured, without_gaps
from postrisk_mpi.case.observations import unused_columns
from postrisk_mpi.case.table_files import read_measurements
from postrisk_mpi.errors import InputError
from postrisk_mpi.grid import Grid
from postrisk_mpi.priors import field as fields
from postrisk_mpi.priors import limits
from postrisk_mpi.priors.base import Prior
from postrisk_mpi.priors.covariance import Covariance, Kind
from postrisk_mpi.priors.facies import Facies
from postrisk_mpi.priors.independent import Normals, Scalars
from postrisk_mpi.priors.joint import Joint
from postrisk_mpi.priors.kriging import Measurements


def _moderate(value: float) -> float:
    if not 1e-30 <= value <= 1e30:
        raise ValueError(f"must lie between 1e-30 and 1e30, not {value:g}.")
    return value


_Listed = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
_Positive = Annotated[float, Field(gt=0), AfterValidator(_moderate)]
_Count = Annotated[int, Field(gt=0)]
_INDEPENDENT_KEYS = {"kind", "size", "mean", "std", "parameters"}


class ParameterSection(Section):
    """A named scalar. Its other keys are the arguments of its distribution in `scipy.stats`."""

    model_config = ConfigDict(extra="allow")

    name: str = Field(min_length=1)
    distribution: str = "norm"

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.freeze()
        return self

    def freeze(self) -> Any:
        from scipy import stats

        known = [
            n for n in dir(stats) if isinstance(getattr(stats, n), stats.rv_continuous | stats.rv_discrete)
        ]
        if self.distribution not in known:
            close = difflib.get_close_matches(self.distribution.lower(), known, 1)
            hint = (
                f"Did you mean {close[0]!r}?"
                if close
                else "Use a name such as 'norm', 'lognorm' or 'uniform'."
            )
            raise ValueError(f"scipy.stats has no distribution {self.distribution!r}. {hint}")
        family, arguments = getattr(stats, self.distribution), self.model_extra or {}
        shapes = (family.shapes or "").replace(",", " ").split()
        takes = [*shapes, "loc", *(["scale"] if hasattr(family, "pdf") else [])]
        usage = f"{self.distribution} takes {', '.join(takes)}, as in scipy.stats"
        for key, value in arguments.items():
            if key not in takes:
                raise ValueError(f"{key!r} is not an argument of {self.name!r}: {usage}.")
            if isinstance(value, bool) or not isinstance(value, int | float) or math.isnan(value):
                raise ValueError(f"{key} of {self.name!r} must be a number.")
        if missing := [shape for shape in shapes if shape not in arguments]:
            raise ValueError(f"{self.name!r} lacks {' and '.join(missing)}: {usage}.")
        with np.errstate(all="ignore"):
            frozen = family(**arguments)
            if not np.isfinite(frozen.ppf([0.25, 0.75])).all():
                raise ValueError(f"the arguments of {self.name!r} are out of range: {usage}.")
        return frozen


class FaciesSection(Section):
    """The value of each facies, and either where the Gaussian field is cut or the share of each facies."""

    values: list[float] = Field(min_length=2, max_length=100)
    thresholds: list[float] | None = None
    proportions: list[_Positive] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.thresholds is None) == (self.proportions is None):
            raise ValueError("give either thresholds or proportions.")
        if self.thresholds is not None:
            if len(self.thresholds) != len(self.values) - 1 or np.any(np.diff(self.thresholds) <= 0.0):
                raise ValueError("thresholds must rise, and be one fewer than values.")
        elif len(shares := self.proportions or []) != len(self.values) or abs(sum(shares) - 1.0) > 0.011:
            raise ValueError("proportions must add up to 1, with one for each of values.")
        return self


class PriorSection(Section):
    kind: Literal["field", "independent"]
    mean: float | list[float] | str | None = None
    std: Annotated[list[_Positive], _Listed] | None = None
    size: Annotated[list[_Positive], _Listed] | None = None  # a count, or a field's extent along x, y, z
    parameters: list[ParameterSection] = Field(default=[], max_length=10_000)
    covariance: Kind = "exponential"
    length: Annotated[list[_Positive], _Listed] | None = None
    rotation: float = Field(default=0.0, ge=-360.0, le=360.0)
    nugget: float = Field(default=0.0, ge=0.0, le=1e15)
    smoothness: float | None = Field(default=None, ge=0.1, le=20.0)
    modes: _Count | None = None
    measurements: str | None = None
    facies: FaciesSection | None = None
    tolerance: float = Field(default=0.01, gt=0.0, le=0.2)
    shape: Annotated[list[_Count], _Listed, Field(min_length=1, max_length=3)] | None = None
    spacing: Annotated[list[_Positive], _Listed] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [parameter.name for parameter in self.parameters]
        if len(set(names)) < len(names):
            raise ValueError(f"two parameters are called {max(names, key=names.count)!r}. Rename one.")
        if self.kind == "field":
            self._check_field()
        elif stray := sorted(self.model_fields_set - _INDEPENDENT_KEYS):
            raise ValueError(f'{stray[0]} belongs to kind = "field". Remove it, or change kind.')
        elif (self.size is None) == (not self.parameters):
            raise ValueError(
                "give either size, the number of normal parameters, or parameters, a list of named ones."
            )
        elif self.size is None and (self.mean is not None or self.std is not None):
            raise ValueError("mean and std go with size. Give each named parameter its own loc and scale.")
        elif self.size is not None and (len(self.size) != 1 or self.size[0] % 1.0):
            raise ValueError("size must be one whole number, the count of the parameters.")
        return self

    def _check_field(self) -> None:
        for key in ("length",) if self.facies else ("mean", "std", "length"):
            if getattr(self, key) is None:
                raise ValueError(f"a field needs {key}. Add it.")
        if self.std is not None and len(self.std) != 1:
            raise ValueError("std of a field must be one number.")
        if (self.covariance == "matern") != (self.smoothness is not None):
            raise ValueError('covariance = "matern" and smoothness go together. Give both or neither.')
        if self.rotation and len(self.length or []) < 2:
            raise ValueError("rotation has no effect with one length. Give length = [along, across].")
        if self.facies and self.measurements:
            raise ValueError("facies cannot be conditioned on measurements. Remove one of the two keys.")
        if self.facies and self.facies.proportions and (self.modes or isinstance(self.mean, list | str)):
            raise ValueError("facies.proportions needs a constant mean and no modes. Give facies.thresholds.")


def build(section: PriorSection, context: Context, grid: Grid | None, white: bool) -> Prior:
    """The prior, on the model's grid if it has one. Collective; `white` asks for a white state."""
    for name in (section.mean, section.measurements):
        if isinstance(name, str):
            context.watch(context.path(name))
    if section.parameters and grid is not None:
        raise _error(context, "parameters", "this model takes a field and no scalars. Remove the key.")
    scalars = Scalars({each.name: each.freeze() for each in section.parameters})
    if section.kind == "independent":
        return scalars if section.parameters else context.team.once(lambda: _normals(section, context, grid))
    field = context.team.once(lambda: _field(section, context, _grid(section, context, grid), white))
    return Joint(field, scalars) if section.parameters else field


def _error(context: Context, key: str, message: str) -> InputError:
    return InputError(f"{context.case_file}: prior.{key}: {message}")


def _normals(section: PriorSection, context: Context, grid: Grid | None) -> Prior:
    size = int((section.size or [0])[0])
    if size > limits.PARAMETERS:
        raise _error(
            context, "size", f"the limit is {limits.PARAMETERS:,} parameters. Use fewer, or a field."
        )
    if grid is not None and size != grid.size:
        raise _error(
            context, "size", f'the model takes {grid.size} cells. Give that size, or kind = "field".'
        )
    std = section.std or [1.0]
    if len(std) not in (1, size):
        raise _error(context, "std", f"{len(std)} numbers for {size} parameters. Give one, or one for each.")
    return Normals(_mean(section, context, (size,)), np.resize(std, size), grid)


def _mean(section: PriorSection, context: Context, shape: tuple[int, ...], active: Any = None) -> Floats:
    if isinstance(section.mean, str):
        return read_array(context.path(section.mean), shape, active).ravel()
    if isinstance(section.mean, list) and (len(section.mean) != shape[0] or len(shape) == 2):
        each = {1: f"a list of {shape[0]}, ", 2: "", 3: f"one for each of the {shape[0]} layers, "}[
            len(shape)
        ]
        raise _error(
            context, "mean", f"the list does not fit. Give one number, {each}or an array file's name."
        )
    values = np.atleast_1d(0.0 if section.mean is None else section.mean)
    return np.repeat(values, math.prod(shape) // len(values))


def _grid(section: PriorSection, context: Context, grid: Grid | None) -> Grid:
    """The model's grid, or else the one that the table gives."""
    given = [key for key in ("shape", "spacing", "size") if getattr(section, key) is not None]
    if grid is not None and given:
        raise _error(context, given[0], "the model has a grid of its own. Remove the key.")
    if grid is None and (section.shape is None or len(given) != 2):
        remedy = "Give shape = [rows, columns], and either spacing or size = [x, y]."
        raise _error(context, "shape", f"the model has no grid, so the field needs one. {remedy}")
    shape = tuple(section.shape or ()) if grid is None else grid.shape
    if math.prod(shape) > limits.CELLS:
        cause = f"{math.prod(shape):,} cells are more than the limit of {limits.CELLS:,}"
        raise _error(context, "shape" if grid is None else "kind", f"{cause}. Use a coarser grid.")
    if grid is not None:
        return grid
    numbers = section.spacing or section.size or []
    if len(numbers) not in (1, len(shape)):
        raise _error(context, given[1], f"give one number, or [{', '.join('xyz'[: len(shape)])}].")
    steps = np.resize(numbers, len(shape))[::-1] / (1 if section.spacing else np.array(shape))
    rising = [(np.arange(count) + 0.5) * step for count, step in zip(shape, steps, strict=True)]
    return Grid((*(axis[::-1].copy() for axis in rising[:-1]), rising[-1]))


def _covariance(section: PriorSection, context: Context, grid: Grid) -> Covariance:
    lengths, dimensions = section.length or [], len(grid.shape)
    one_layer = dimensions == 3 and grid.shape[0] == 1
    if len(lengths) not in (1, dimensions, 2 if one_layer else 1):
        raise _error(
            context, "length", f"give one number, or [{', '.join('xyz'[:dimensions])}] for this grid."
        )
    x, y, z = (lengths + lengths[:1] * 2)[:3]
    std, smoothness = (section.std or [1.0])[0], section.smoothness or 0.5
    return Covariance(section.covariance, std, (x, y, z), section.rotation, section.nugget, smoothness)


def _measurements(name: str, context: Context, grid: Grid) -> Measurements:
    table = with_roles(read_measurements(context.path(name), max_rows=limits.MEASUREMENTS))
    table, notes = without_gaps(dataclasses.replace(table, kind="field"))
    cells, read = locate(table, grid), measured(table)
    values, stds = read.values, read.stds
    for role in filter(table.units.get, ("value", "std")):
        raise table.error(
            None,
            f"the column {table.header(role)!r} states a unit, but the prior's measurements are values of "
            f"its field, such as ln K. Give those, and call the column {role!r}.",
        )
    for at in np.flatnonzero(np.isnan(stds) | (read.censoring != 0)):
        problem = "the prior cannot be conditioned on a limit" if read.censoring[at] else "std is missing"
        raise table.error(int(at), f"{problem}. Give a value and its std, or delete the row.")
    table.used.add("name")
    if notes:
        context.corrections.add("measurements left out")
    context.notes += [*notes, *unused_columns(table)]
    exact: dict[int, int] = {}
    for row, cell in enumerate(cells.tolist()):
        if stds[row] < 0.0:
            raise table.error(row, f"std is {stds[row]:g}. It must be above zero, or 0 for an exact value.")
        if stds[row] == 0.0 and exact.setdefault(cell, row) != row:
            line = table.lines[exact[cell]]
            raise table.error(
                row, f"line {line} fixes the same cell. Give both a std above 0, or delete one."
            )
    return Measurements(cells, values, stds)


def _field(section: PriorSection, context: Context, grid: Grid, white: bool) -> Prior:
    covariance, mean = _covariance(section, context, grid), _mean(section, context, grid.shape, grid.active)
    data = None if section.measurements is None else _measurements(section.measurements, context, grid)
    try:
        prior = fields.field_prior(
            fields.Field(grid, mean, covariance, data, section.modes, section.tolerance), white
        )
    except InputError as error:
        raise InputError(f"{context.case_file}: {error}") from None
    if section.facies is None:
        return prior
    thresholds = np.array(section.facies.thresholds or [])
    if section.facies.proportions:
        from scipy.special import ndtri

        shares = np.cumsum(section.facies.proportions)
        thresholds = mean[0] + math.sqrt(covariance.variance) * ndtri(shares[:-1] / shares[-1])
    return Facies(prior, thresholds, np.array(section.facies.values))

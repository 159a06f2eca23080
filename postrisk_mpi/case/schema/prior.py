"""The keys of the `[prior]` table, and their checks."""

import difflib
import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from postrisk_mpi.case.context import Declared, Identifier, Section
from postrisk_mpi.priors.covariance import Kind


def _moderate(value: float) -> float:
    if not 1e-30 <= value <= 1e30:
        raise ValueError(f"must lie between 1e-30 and 1e30, not {value:g}.")
    return value


_Listed = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
_Positive = Annotated[float, Field(gt=0), AfterValidator(_moderate)]
_Count = Annotated[int, Field(gt=0)]
_INDEPENDENT_KEYS = {"kind", "size", "mean", "std", "parameters", "fields", "series"}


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
        """Return the frozen distribution of `scipy.stats`, or raise a ValueError that says what is wrong."""
        from scipy import stats

        kinds = (stats.rv_continuous, stats.rv_discrete)
        families = {name: family for name, family in vars(stats).items() if isinstance(family, kinds)}
        if (family := families.get(self.distribution)) is None:
            near = difflib.get_close_matches(self.distribution.lower(), families, 1)
            hint = (
                f"Did you mean {near[0]!r}?" if near else "Use a name such as 'norm', 'lognorm' or 'uniform'."
            )
            raise ValueError(f"scipy.stats has no distribution {self.distribution!r}. {hint}")
        arguments = self.model_extra or {}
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


class FieldKeys(Section):
    """What describes any field."""

    mean: float | list[float] | str | None = None
    std: Annotated[list[_Positive], _Listed] | None = None
    covariance: Kind = "exponential"
    length: Annotated[list[_Positive], _Listed] | None = None
    rotation: float = Field(default=0.0, ge=-360.0, le=360.0)
    nugget: float = Field(default=0.0, ge=0.0, le=1e15)
    smoothness: float | None = Field(default=None, ge=0.1, le=20.0)
    modes: _Count | None = None
    pilot_points: _Positive | str | None = None  # their spacing, or a table of their places
    measurements: str | None = None
    facies: FaciesSection | None = None
    tolerance: float = Field(default=0.01, gt=0.0, le=0.2)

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
        if self.pilot_points and (self.modes or (self.facies and self.facies.proportions)):
            raise ValueError("pilot_points go neither with modes nor with facies.proportions. Remove one.")


class FurtherFieldSection(FieldKeys):
    name: Identifier
    correlation: float | None = Field(default=None, ge=-1.0, le=1.0)
    correlated_with: Identifier | None = None  # an earlier one of the list; the main field if left out

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_field()
        if self.correlated_with and self.correlation is None:
            raise ValueError("correlated_with needs a correlation. Add it.")
        if self.correlation is not None and (self.measurements or self.facies):
            raise ValueError("a field with a correlation can have neither measurements nor facies.")
        return self


class SeriesSection(Section):
    """One value for each stress period, with the correlation exp(-lag / time)."""

    name: Identifier
    mean: float | list[float] = 0.0
    std: _Positive
    time: _Positive

    def as_field(self) -> FieldKeys:
        return FieldKeys(mean=self.mean, std=[self.std], length=[self.time])


class PriorSection(FieldKeys):
    kind: Literal["field", "independent"]
    size: Annotated[list[_Positive], _Listed] | None = None  # a count, or a field's extent along x, y, z
    parameters: list[ParameterSection] = Field(default=[], max_length=10_000)
    fields: list[FurtherFieldSection] = Field(default=[], max_length=100)
    series: list[SeriesSection] = Field(default=[], max_length=1000)
    shape: Annotated[list[_Count], _Listed, Field(min_length=1, max_length=3)] | None = None
    spacing: Annotated[list[_Positive], _Listed] | None = None

    @property
    def declared(self) -> Declared:
        fields = tuple(field.name for field in self.fields)
        series = tuple(series.name for series in self.series)
        scalars = tuple(parameter.name for parameter in self.parameters)
        return Declared(self.kind == "field" or self.size is not None, fields, series, scalars)

    @model_validator(mode="after")
    def _check(self) -> Self:
        named = self.declared
        for what, names in (("parameters", named.scalars), ("fields or series", named.fields + named.series)):
            if len(set(names)) < len(names):
                raise ValueError(f"two {what} are called {max(names, key=names.count)!r}. Rename one.")
        if self.kind == "field":
            self._check_field()
        elif stray := sorted(self.model_fields_set - _INDEPENDENT_KEYS):
            raise ValueError(f'{stray[0]} belongs to kind = "field". Remove it, or change kind.')
        elif (self.size is None) == (not (self.parameters or self.fields or self.series)):
            raise ValueError(
                "give either size, the number of normal parameters, or parameters, a list of named ones."
            )
        elif self.size is None and (self.mean is not None or self.std is not None):
            raise ValueError("mean and std go with size. Give each named parameter its own loc and scale.")
        elif self.size is not None and (len(self.size) != 1 or self.size[0] % 1.0):
            raise ValueError("size must be one whole number, the count of the parameters.")
        return self

"""The keys of the `[model]` table with `kind = "modflow"`. Layers, rows and columns count from 1."""

from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from postrisk_mpi.case import dates, units
from postrisk_mpi.case.context import Section
from postrisk_mpi.case.model import ExecutableSection
from postrisk_mpi.models.modflow.series import Kind

Index = Annotated[int, Field(ge=1, le=2**31)]
Cell = Annotated[list[Index], Field(min_length=3, max_length=3)]
Span = Annotated[list[Index], Field(min_length=2, max_length=2)]
Name = Annotated[str, Field(min_length=1)]


class UncertainSection(Section):
    array: Literal["k", "hk", "hy", "tran", "horizontal"]
    layers: Annotated[list[Index], Field(min_length=1)] | None = None  # all, if left out
    apply: Literal["multiply", "replace"]
    also: list[Literal["k22", "k33", "vka"]] | None = None  # arrays that keep their ratio to it

    @field_validator("layers")
    @classmethod
    def _rising(cls, layers: list[int] | None) -> list[int] | None:
        if layers and layers != sorted(set(layers)):
            raise ValueError(f"list each layer once and in rising order, as in {sorted(set(layers))}")
        return layers

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        if self.array == "horizontal" and self.apply == "replace":
            raise ValueError('array = "horizontal" can only be multiplied. To replace, say "k" or "tran"')
        return self


class BlockSection(Section):
    """A box of cells: the first and the last along each axis. Its inactive cells are left out."""

    layers: Span
    rows: Span
    columns: Span


class QuantitySection(Section):
    kind: Kind
    cells: list[Cell] = Field(default_factory=list)  # layer, row, column
    blocks: list[BlockSection] = Field(default_factory=list)
    detection_limit: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.cells and not self.blocks:
            raise ValueError("no place is given. Add cells = [[layer, row, column]], or blocks")
        if self.kind == "breakthrough_time" and self.detection_limit is None:
            raise ValueError(
                "a breakthrough_time needs detection_limit, the concentration that counts as arrival"
            )
        if self.kind != "breakthrough_time" and self.detection_limit is not None:
            raise ValueError(f"{self.kind} has no detection_limit. Delete it")
        return self


class ForecastSection(Section):
    """The model that gives the quantity, where it is not the one that is compared with the data."""

    folder: Name | None = None
    program: Name | None = None
    flow: Name | None = None
    transport: Name | None = None
    drawdown_from: float | None = Field(None, ge=0)


class UnitsSection(Section):
    """The model's units, where its files do not state them or state them wrongly."""

    length: Literal["m", "cm", "ft"] | None = None
    time: Literal["s", "min", "h", "d", "year"] | None = None
    concentration: Name | None = None
    map: Literal["m", "km", "ft", "us-ft"] | None = None  # of origin, x and y

    @field_validator("length", "time", "map", mode="before")
    @classmethod
    def _usual_spelling(cls, unit: Any) -> Any:
        return units.spelt(unit).replace("survey_foot", "us-ft") if isinstance(unit, str) else unit


class ModflowSection(ExecutableSection):
    folder: Name
    program: Name | None = None
    flow: Name
    transport: Name | None = None
    transport_program: Name | None = None
    species: int = Field(1, ge=1, le=99)
    uncertain: UncertainSection
    quantity: QuantitySection | None = None
    forecast: ForecastSection | None = None
    drawdown_from: float | None = Field(None, ge=0)  # a time; the initial heads if left out
    origin: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    rotation: float | None = Field(None, ge=-360, le=360)
    start: datetime | None = None  # the date of time 0
    units: UnitsSection = UnitsSection()

    @field_validator("start", mode="before")
    @classmethod
    def _a_date(cls, start: Any) -> Any:
        if not isinstance(start, date | str):
            raise ValueError("give a date, such as 2020-01-01 or 2020-01-01T08:00:00")
        try:
            return dates.as_moment(start)
        except dates.AmbiguousDate as error:
            raise ValueError(f"{error}. Write it year first, as in 2020-01-31") from None

    @model_validator(mode="after")
    def _forecast_has_a_use(self) -> Self:
        if self.forecast and not self.quantity:
            raise ValueError("forecast has no use without a quantity. Add one")
        return self

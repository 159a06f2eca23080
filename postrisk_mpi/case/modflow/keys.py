"""The keys of the `[model]` table with `kind = "modflow"`. Layers, rows and columns count from 1."""

from datetime import date, datetime
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from postrisk_mpi.case.context import Section
from postrisk_mpi.case.schema.model import ExecutableSection
from postrisk_mpi.formats import dates, units
from postrisk_mpi.models.modflow.quantities import KINDS, OF_FLOWS, VARIABLES


def _a_date(given: object) -> datetime:
    if not isinstance(given, date | str):
        raise ValueError("give a date, such as 2020-01-01 or 2020-01-01T08:00:00")
    try:
        return dates.as_moment(given)
    except dates.AmbiguousDate as error:
        raise ValueError(f"{error}. Write it year first, as in 2020-01-31") from None


def _rising(numbers: list[int]) -> list[int]:
    if numbers != sorted(set(numbers)):
        raise ValueError(f"list each once and in rising order, as in {sorted(set(numbers))}")
    return numbers


Index = Annotated[int, Field(ge=1, le=2**31)]
Cell = Annotated[list[Index], Field(min_length=1, max_length=3)]
Span = Annotated[list[Index], Field(min_length=2, max_length=2)]
Rising = Annotated[list[Index], Field(min_length=1), AfterValidator(_rising)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Name = Annotated[str, Field(min_length=1)]
Word = Annotated[Name, AfterValidator(str.lower)]
# A time of the model, or a date.
Time = Annotated[
    float | datetime,
    BeforeValidator(lambda given: _a_date(given) if isinstance(given, date | str) else given),
]


class BlockSection(Section):
    """A box of cells: the first and the last along each axis. Its inactive cells are left out."""

    layers: Span
    rows: Span
    columns: Span


class PointSection(Section):
    x: float
    y: float
    layer: Index | None = None


class CellsSection(Section):
    """Some cells: all that any of the lists, the polygon or the zone has, within the model and the layers."""

    model: Word | None = None
    layers: Rising | None = None
    cells: list[Cell] = Field(default_factory=list)
    blocks: list[BlockSection] = Field(default_factory=list)
    points: list[PointSection] = Field(default_factory=list)
    polygon: Annotated[list[Pair], Field(min_length=3)] | None = None
    zone_file: Name | None = None
    zone: int | None = None

    @property
    def has_place(self) -> bool:
        return bool(self.cells or self.blocks or self.points or self.polygon or self.zone is not None)

    @property
    def has_cells(self) -> bool:
        return self.has_place or self.layers is not None

    @model_validator(mode="after")
    def _zone_has_its_file(self) -> Self:
        if (self.zone_file is None) != (self.zone is None and not getattr(self, "zones", None)):
            raise ValueError("zone_file and the zone's number go together. Give both or neither")
        return self


class InputSection(CellsSection):
    """Some of the numbers in the model's files."""

    package: Word | None = None
    array: Word
    apply: Literal["multiply", "replace", "add"]
    boundname: Word | None = None
    periods: Rising | None = None
    also: list[Word] | None = None  # arrays that keep their ratio to it

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        if self.array == "horizontal" and self.apply != "multiply":
            raise ValueError('array = "horizontal" can only be multiplied. To replace, say "k" or "tran"')
        return self


class UncertainSection(InputSection):
    """The main field drives it, unless one of these keys names something else of the prior."""

    field: Word | None = None
    parameter: Name | None = None
    series: Word | None = None
    zones: dict[int, Name] | None = None  # a parameter for each zone of zone_file

    @property
    def field_name(self) -> str | None:
        """The main field's is empty. None if no field drives the entry."""
        return None if self.parameter or self.series or self.zones else self.field or ""

    @model_validator(mode="after")
    def _one_driver(self) -> Self:
        if len(given := [key for key in ("field", "parameter", "series", "zones") if getattr(self, key)]) > 1:
            raise ValueError(f"give {given[0]} or {given[1]}, not both. To use both, write two entries")
        return self


class ChangeSection(InputSection):
    value: float


class PlaceSection(CellsSection):
    """Where an output is read."""

    package: Word | None = None
    boundname: Word | None = None
    reach: Index | None = None
    segment: Index | None = None
    to: CellsSection | None = None
    since: Time | None = None  # the value at this time is taken off

    def check_place(self, variable: str) -> None:
        """Raise ValueError unless the keys give a place of the kind that this output needs."""
        takes = {
            "outflow": ("package", "boundname"),
            "streamflow": ("package", "boundname", "reach", "segment"),
            "stage": ("package", "boundname", "reach", "segment"),
            "flow": ("to",),
            "particles": ("to",),
        }.get(variable, ())
        for key in ("package", "boundname", "reach", "segment", "to"):
            if getattr(self, key) is not None and key not in takes:
                raise ValueError(f"{key} has no use for this kind. Delete it")
        if variable == "outflow" and self.package is None:
            raise ValueError('an outflow needs the package that takes the water, as in package = "riv"')
        if variable == "flow" and not (self.to and (self.to.has_cells or self.to.model)):
            raise ValueError(
                "a flow between zones needs the cells that it goes to, as in to = { layers = [2] }"
            )
        if variable == "head_difference" and len(self.cells) + len(self.points) != 2:
            raise ValueError("a head_difference needs two cells or two points: the first less the second")
        if not (self.has_cells or (self.model and variable == "flow")) and variable not in OF_FLOWS[:3]:
            raise ValueError("no place is given. Add cells = [[layer, row, column]], or blocks")


class OutputSection(PlaceSection):
    kind: Literal[VARIABLES]  # type: ignore[valid-type]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.check_place(self.kind)
        return self


class QuantitySection(PlaceSection):
    kind: Literal[tuple(KINDS)]  # type: ignore[valid-type]
    detection_limit: float | None = Field(None, gt=0)
    of: Literal[VARIABLES] | None = None  # type: ignore[valid-type]
    limit: float | None = None
    during: Annotated[list[Time], Field(min_length=2, max_length=2)] | None = None
    porosity: float | None = Field(None, gt=0, le=1)
    release: Time | None = None
    weak_sinks: Literal["stop", "pass"] | None = None

    @property
    def variable(self) -> str:
        return KINDS[self.kind][1] or self.of or ""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        reduction, variable = KINDS[self.kind]
        needs = {}
        takes = ["during", "since"]
        if reduction == "first":
            needs = {"detection_limit": "the concentration that counts as arrival"}
            takes = []
        elif variable is None:
            needs = {"of": "the output that is compared with the limit", "limit": "in the output's units"}
        elif variable == "particles":
            needs = {"porosity": "which sets the particles' speed"}
            takes = ["release", "weak_sinks"]
            needs |= {"to": "the cells that capture them"} if reduction == "share" else {}
        elif reduction == "mass":
            takes = ["during"]
        for key, meaning in needs.items():
            if getattr(self, key) is None:
                raise ValueError(f"a {self.kind} needs {key}, {meaning}")
        for key in ("detection_limit", "of", "limit", "during", "since", "porosity", "release", "weak_sinks"):
            if getattr(self, key) is not None and key not in (*needs, *takes):
                raise ValueError(f"{self.kind} has no {key}. Delete it")
        self.check_place(self.variable)
        return self


class ForecastSection(Section):
    """The model that gives the quantity, where it is not the one that is compared with the data."""

    folder: Name | None = None
    program: Name | None = None
    flow: Name | None = None
    transport: Name | None = None
    drawdown_from: float | None = Field(None, ge=0)
    changes: list[ChangeSection] = Field(default_factory=list)  # made after those of `uncertain`


class UnitsSection(Section):
    """The model's units, where its files do not state them or state them wrongly."""

    length: Literal["m", "cm", "ft"] | None = None
    time: Literal["s", "min", "h", "d", "year"] | None = None
    concentration: Name | None = None
    map: Literal["m", "km", "ft", "us-ft"] | None = None  # of origin, x and y

    @field_validator("length", "time", "map", mode="before")
    @classmethod
    def _usual_spelling(cls, unit: object) -> object:
        return units.spelt(unit).replace("survey_foot", "us-ft") if isinstance(unit, str) else unit


class ModflowSection(ExecutableSection):
    folder: Name
    program: Name | None = None
    flow: Name
    transport: Name | None = None
    transport_program: Name | None = None
    species: int = Field(1, ge=1, le=99)
    uncertain: UncertainSection | Annotated[list[UncertainSection], Field(min_length=1)]
    outputs: dict[str, OutputSection] = Field(default_factory=dict)  # by the name that rows of the data have
    quantity: QuantitySection | None = None
    forecast: ForecastSection | None = None
    drawdown_from: float | None = Field(None, ge=0)  # a time; the initial heads if left out
    origin: Pair | None = None
    rotation: float | None = Field(None, ge=-360, le=360)
    start: Annotated[datetime, BeforeValidator(_a_date)] | None = None  # the date of time 0
    units: UnitsSection = UnitsSection()
    accept: list[Name] | None = None  # words of the model's files that postrisk does not know

    @property
    def entries(self) -> dict[str, UncertainSection]:
        """Those of `uncertain`, by their keys in the case."""
        if isinstance(self.uncertain, UncertainSection):
            return {"model.uncertain": self.uncertain}
        return {f"model.uncertain[{number}]": entry for number, entry in enumerate(self.uncertain, 1)}

    @model_validator(mode="after")
    def _forecast_has_a_use(self) -> Self:
        if self.forecast and not self.quantity:
            raise ValueError("forecast has no use without a quantity. Add one")
        return self

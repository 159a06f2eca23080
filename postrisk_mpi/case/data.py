"""The keys of the `[data]` table: where the observations are, and the law of their errors."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from postrisk_mpi.case.checking import suggest
from postrisk_mpi.case.context import Section
from postrisk_mpi.case.dates import Order
from postrisk_mpi.case.headers import ROLES


class CorrelationSection(Section):
    """share x exp(-distance / length - lag / time) between two observations, or a matrix from a file."""

    share: float = Field(1.0, gt=0, le=1)  # of each error's variance; the rest is independent
    length: float | None = Field(None, gt=0)
    time: float | None = Field(None, gt=0)
    file: str | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.file is not None and self.model_fields_set != {"file"}:
            raise ValueError("a file gives the whole matrix, so delete the other keys or the file")
        if self.file is None and self.length is None and self.time is None and self.share == 1:
            raise ValueError("give a length, a time, a share below 1 or a file")
        return self


class DataSection(Section):
    file: str
    sheet: str | None = None  # of a workbook
    wells: str | None = None  # a table of places, by name
    wells_sheet: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)  # the header of a role
    ignore: list[str] = Field(default_factory=list)  # headers
    select: dict[str, str | list[str]] = Field(
        default_factory=dict
    )  # by header, the entries of the rows to use
    kind: Literal["head", "drawdown", "concentration", "outflow", "streamflow", "stage"] | None = (
        None  # if the table does not say
    )
    unit: str | None = None  # of the values, if the table does not say
    date_order: Order | None = None
    missing: list[float | str] | None = None  # what stands for no value
    std: float | None = Field(None, gt=0)  # for the rows that give none
    errors: Literal["gaussian", "student-t"] = "gaussian"
    dof: float | None = Field(None, gt=0, le=1e6)
    correlation: CorrelationSection | None = None

    @field_validator("columns")
    @classmethod
    def _known_roles(cls, columns: dict[str, str]) -> dict[str, str]:
        for role in columns:
            if role.lower() not in ROLES:
                raise ValueError(f"a column cannot be the {role!r}. {suggest(role, ROLES, 'choices')}")
        return {role.lower(): header for role, header in columns.items()}

    @model_validator(mode="after")
    def _sheet_needs_its_file(self) -> Self:
        if self.wells_sheet is not None and self.wells is None:
            raise ValueError(
                "wells_sheet needs its workbook. Name that in wells, even if it is the same file"
            )
        return self

    @model_validator(mode="after")
    def _dof_goes_with_student(self) -> Self:
        if self.errors == "student-t" and self.dof is None:
            raise ValueError('errors = "student-t" needs its degrees of freedom. Add, for example, dof = 4')
        if self.errors == "gaussian" and self.dof is not None:
            raise ValueError('Gaussian errors have no dof. Add errors = "student-t", or delete dof')
        return self

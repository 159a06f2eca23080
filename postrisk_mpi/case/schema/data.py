"""The keys of the `[data]` table: where the observations are, and the law of their errors."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from postrisk_mpi.case.context import Section
from postrisk_mpi.case.schema.checking import suggest
from postrisk_mpi.formats.dates import Order
from postrisk_mpi.formats.tables.headers import ROLES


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


class ReadingKeys(Section):
    """How to read a file of observations. Those of `[data]` hold for each file that lacks its own."""

    sheet: str | None = None  # of a workbook
    well: str | None = None  # the name of all its rows
    columns: dict[str, str] = Field(default_factory=dict)  # the header of a role
    ignore: list[str] = Field(default_factory=list)  # headers
    select: dict[str, str | list[str]] = Field(default_factory=dict)  # by header, the entries to use
    # The kind and the unit of the values, if the table does not say.
    kind: Literal["head", "drawdown", "concentration", "outflow", "streamflow", "stage"] | None = None
    unit: str | None = None
    date_order: Order | None = None
    missing: list[float | str] | None = None  # what stands for no value
    std: float | None = Field(default=None, gt=0)  # for the rows that give none

    @field_validator("columns")
    @classmethod
    def _known_roles(cls, columns: dict[str, str]) -> dict[str, str]:
        for role in columns:
            if role.lower() not in ROLES:
                raise ValueError(f"a column cannot be the {role!r}. {suggest(role, ROLES, 'choices')}")
        return {role.lower(): header for role, header in columns.items()}


class FileSection(ReadingKeys):
    file: str


class DataSection(ReadingKeys):
    file: str | Annotated[list[str | FileSection], Field(min_length=1)]
    wells: str | None = None  # a table of places, by name
    wells_sheet: str | None = None
    datum: str | list[str] | None = None  # the model's vertical datum, by the names that the tables give it
    replicates: bool = False  # rows of one place and time are independent measurements
    errors: Literal["gaussian", "student-t"] = "gaussian"
    dof: float | None = Field(None, gt=0, le=1e6)
    correlation: CorrelationSection | None = None

    @property
    def entries(self) -> list[FileSection]:
        """Each file, with its own keys alone."""
        listed = [self.file] if isinstance(self.file, str) else self.file
        return [FileSection(file=entry) if isinstance(entry, str) else entry for entry in listed]

    @property
    def completed(self) -> list[FileSection]:
        """Each file, with the keys of `[data]` that it lacks. Its `columns` and `ignore` add to these."""
        common = self.model_dump(include=set(ReadingKeys.model_fields))
        files = []
        for entry in self.entries:
            added = {"columns": self.columns | entry.columns, "ignore": self.ignore + entry.ignore}
            files.append(FileSection.model_validate(common | entry.model_dump(exclude_unset=True) | added))
        return files

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if self.wells_sheet is not None and self.wells is None:
            raise ValueError(
                "wells_sheet needs its workbook. Name that in wells, even if it is the same file"
            )
        if self.errors == "student-t" and self.dof is None:
            raise ValueError('errors = "student-t" needs its degrees of freedom. Add, for example, dof = 4')
        if self.errors == "gaussian" and self.dof is not None:
            raise ValueError('Gaussian errors have no dof. Add errors = "student-t", or delete dof')
        return self

"""The keys of the `[model]` table of kind "pest"."""

import re
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from postrisk_mpi.case.command import Commands
from postrisk_mpi.case.schema.model import ExecutableSection, ProjectSection
from postrisk_mpi.priors.bounded import Bounds


def _error_size(given: object) -> object:
    share = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?%", given.strip()) if isinstance(given, str) else None
    size = float(share[1]) if share else given
    if isinstance(size, bool) or not (isinstance(size, int | float) and size > 0):
        raise ValueError('give a number above zero, or a share of the observed value, such as "10%"')
    return given


def _listed(given: object) -> object:
    return [given] if isinstance(given, str) else given


Names = Annotated[list[str], BeforeValidator(_listed)]


class PestSection(ProjectSection, ExecutableSection):
    control: str
    quantity: str | None = None  # an observation's name
    std: dict[str, Annotated[float | str, BeforeValidator(_error_size)]] = Field(default={})  # by group
    dof: float | None = Field(None, gt=0, le=1e6)  # makes the errors Student-t
    bounds: Bounds | None = None
    par_sigma_range: float | None = Field(None, gt=0)  # this and the next three replace the control file's
    parcov: str | None = None
    obscov: str | None = None
    ies_par_en: str | None = None
    jacobian: str | Literal[False] | None = None
    ensemble: Annotated[list[str] | Literal[False], BeforeValidator(_listed)] | None = None
    measured: Names = Field(default=[])  # forecasts that are data as well
    ignore: Names = Field(default=[])  # words of the control file to go on without
    command: Commands | None = None
    folder: str | None = None  # what is copied to each rank, if that is more than the control file's folder
    exclude: Names = Field(default=[])  # patterns of files in it

"""What the builders of priors and models share while a case is being loaded."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.paths import resolve
from postrisk_mpi.parallel.team import Team


class Section(BaseModel):
    """A table of the case file. Unknown keys and numbers that are not finite are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _identifier(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise ValueError(
            f"{name[:50]!r} must be up to 40 letters, digits and underscores, with a letter first"
        )
    return name.lower()


Identifier = Annotated[str, AfterValidator(_identifier)]  # for a part of the names of files and variables


@dataclass(frozen=True)
class Declared:
    """The names in the `[prior]` table, for a model that is built before its prior."""

    main_field: bool = True
    fields: tuple[str, ...] = ()
    series: tuple[str, ...] = ()
    scalars: tuple[str, ...] = ()


@dataclass
class Context:
    """Every rank builds the case, in step, so a builder may use `team.once` for work to be done one time."""

    case_file: Path
    team: Team
    failed_folder: Path | None = None  # where the folders of the first failed model runs are kept
    inputs: list[Path] = field(default_factory=list)  # a run cannot be resumed once one of these has changed
    thresholds: tuple[float, ...] = ()  # of the hazard; none without one
    declared: Declared = Declared()
    forecast: str | None = None  # its name, in a case with [forecasts]
    has_forecasts: bool = False  # the case has several, so what this one does not use may serve another
    is_repeated: bool = False  # another forecast of the case has been loaded, and has proved the model
    needs_values: bool = True  # False where the model only runs, and nothing is fitted to the data
    samples: bool = True  # False where no sampler runs: there is no twin, and inputs are not tried one by one
    # What the proof has found of each model's files. A model that is here before it is loaded is not run.
    proofs: dict[str, Any] = field(default_factory=dict)
    forecast_inputs: list[Path] = field(default_factory=list)  # further ones, which only the quantity needs
    relative_errors: Floats | None = None  # each observation's std over its value
    notes: list[str] = field(default_factory=list)  # on how the input was read, for the user
    # What the first release passed over in this input. It joins the run's identity, so that a run that was
    # begun without it is not continued with another likelihood.
    corrections: set[str] = field(default_factory=set)

    def path(self, name: str) -> Path:
        """Resolve a path that the case file gives."""
        return resolve(self.case_file.parent, name)

    def optional_path(self, name: str | None) -> Path | None:
        """Like `path`, for a key that may be left out."""
        return self.path(name) if name else None

    def existing(self, key: str, name: str) -> Path:
        """Like `path`, but a missing file is an error about this key."""
        if not (path := self.path(name)).exists():
            raise InputError(f"{key}: there is no file {path}. Paths start from the case file's folder.")
        return path

    def watch(self, path: Path, for_posterior: bool = True) -> Path:
        """Note a file that the result depends on."""
        (self.inputs if for_posterior else self.forecast_inputs).append(path)
        return path

"""The keys that the `[model]` tables of several kinds have in common."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.context import Context, Section
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.base import Description, Label
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.base import Prior

CHECK_SUFFIX = ".check.csv"  # of the file that `postrisk check` writes


class ModelSection(Section):
    max_failed: float | None = Field(None, ge=0, le=1)  # share of failed runs above which the job stops


class ExecutableSection(ModelSection):
    """A model that runs other programs."""

    time_limit: float = Field(3600.0, gt=0)  # seconds for one run
    scratch: str | None = None  # the folder under which each rank works
    bin: str | None = None  # a folder of executables, searched first


class LabelSection(Section):
    name: str
    units: str = "1"


class LabelsSection(Section):
    """What results and figures call things."""

    field: LabelSection | None = None
    observation: LabelSection | None = None
    quantity: LabelSection | None = None

    def build(self) -> Description:
        labels: dict[str, Any] = {key: Label(label.name, label.units) for key, label in self if label}
        return Description(**labels)


class BlackBoxSection(ModelSection):
    """A model that takes whatever parameters the prior has.

    Its module's `build` gets the prior as a fourth argument.
    """

    files: tuple[str, ...] = ()  # further files or folders that the model reads
    labels: LabelsSection = LabelsSection()


class ProjectSection(BlackBoxSection):
    """A model whose own files also give the prior and the data.

    Its module's `build` gets the section and the context, and returns a `Project`.
    """


def examples(prior: Prior, count: int) -> Floats:
    """Return typical parameter sets, the same on every rank and for every seed."""
    return prior.parameters(prior.draw(Streams.of(np.arange(count), "examples")))


def watch_files(section: BlackBoxSection, context: Context) -> None:
    for path in map(context.path, section.files):
        if not path.exists():
            raise InputError(f"model.files: there is no {path}. Paths start from the case file's folder.")
        for file in files_in(path) if path.is_dir() else [path]:
            context.watch(file)


def files_in(folder: Path) -> list[Path]:
    """Return every file under a folder, but those of version control, Python's caches and `check`."""
    files = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if name not in (".git", ".svn", "__pycache__")]
        files += [Path(parent, name) for name in names if os.path.isfile(Path(parent, name))]
    return sorted(path for path in files if not path.name.endswith(CHECK_SUFFIX))

"""The model of a PEST project, which has a linear twin and hands its results back in PEST's forms."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.pest import writing
from postrisk_mpi.formats.pest.parameters import Parameters
from postrisk_mpi.formats.pest.sections import ControlFile
from postrisk_mpi.models.base import Description
from postrisk_mpi.models.command.model import CommandModel, Setup
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.models.twin.base import NoTwin
from postrisk_mpi.models.twin.linear import Linearisation, LinearTwin

_MOST_PAR_FILES = 100  # of an ensemble, evenly spaced


class PestProject(NamedTuple):
    setup: Setup
    control: ControlFile
    parameters: Parameters
    outputs: list[str]  # the names of the data, then of the quantity
    linearisation: Linearisation | str  # or the reason why there is none


class PestModel(CommandModel):
    def __init__(
        self, project: PestProject, scratch: Scratch, time_limit: float, description: Description
    ) -> None:
        super().__init__(project.setup, scratch, time_limit, description)
        self.parameters = project.parameters
        self._project = project

    def twin(self) -> LinearTwin:
        if isinstance(self._project.linearisation, str):
            raise NoTwin(self._project.linearisation)
        return self._project.linearisation.twin(None)

    def write_ensemble(self, stem: Path, parameters: Floats, predictions: Floats, quantity: Floats) -> None:
        values = self.parameters.complete(parameters)
        writing.write_ensemble(Path(f"{stem}.par"), self.parameters.names, values)
        outputs = dict(zip(self._project.outputs, [*predictions.T, quantity], strict=False))
        if known := {name: column for name, column in outputs.items() if np.isfinite(column).all()}:
            writing.write_ensemble(Path(f"{stem}.obs"), list(known), np.column_stack(list(known.values())))
        Path(f"{stem}.members").mkdir(exist_ok=True)
        for member in np.unique(np.linspace(0, len(values) - 1, _MOST_PAR_FILES).round().astype(int)):
            path = Path(f"{stem}.members", f"{stem.name}.{member + 1}.par")
            writing.write_par(path, self.parameters, values[member])

    def export(self, parameters: Floats, folder: Path) -> None:
        super().export(parameters, folder)
        values = self.parameters.complete(parameters)
        working = folder / self._project.setup.working_folder
        writing.write_control(working / "hazard.pst", self._project.control, self.parameters, values)
        writing.write_par(working / "hazard.par", self.parameters, values)

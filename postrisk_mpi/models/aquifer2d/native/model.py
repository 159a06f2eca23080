"""The aquifer on the built-in solvers, as the sampler sees it."""

import math
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.aquifer2d.aquifer import Aquifer
from postrisk_mpi.models.aquifer2d.native.flow import Flow
from postrisk_mpi.models.aquifer2d.native.transport import Solute, TransportFailure
from postrisk_mpi.models.aquifer2d.twin import AquiferTwin
from postrisk_mpi.models.base import Runs
from postrisk_mpi.models.twin.base import Twin

OUT_OF_RANGE = "transmissivity is zero, too large or not a number"


class NativeAquifer:
    """A Model that is also Differentiable, a Plume, Exportable and Twinned."""

    def __init__(self, aquifer: Aquifer) -> None:
        self.aquifer = aquifer
        self.grid = aquifer.grid
        self.description = aquifer.description
        fitting = (1 << 19) // self.grid.size
        self.batch = min(fitting // 8 * 8, 256) or 4

    def forward(self, parameters: Floats) -> Runs:
        heads, valid = self._flow.heads(self._checked(parameters))
        return Runs(heads, _fail(valid, heads))

    def linearise(self, parameters: Floats) -> Runs:
        heads, jacobian, valid = self._flow.sensitivities(self._checked(parameters))
        return Runs(heads, _fail(valid, heads, jacobian), jacobian)

    def quantity(self, parameters: Floats, limit: float = math.inf) -> Runs:
        solute = self._solute
        times = np.full(len(parameters), np.nan)
        causes = []
        for row, flow in enumerate(self._flow.through_flows(self._checked(parameters))):
            try:
                if flow is None:
                    raise TransportFailure(OUT_OF_RANGE)
                solute.start(*flow)
                times[row] = solute.arrival(limit)
            except TransportFailure as failure:
                causes.append(str(failure))
        return Runs(times, tuple(causes))

    def plume(self, parameters: Floats, time: float | None) -> Floats | None:
        """Return None also if the run fails. Without a breakthrough, no `time` stands for the horizon."""
        if self.aquifer.transport is None:
            return None
        field = self._checked(parameters.reshape(1, -1))
        if time is None:
            time = min(float(self.quantity(field).values[0]), self.aquifer.transport.horizon)
        flow = next(self._flow.through_flows(field))
        if flow is not None and math.isfinite(time):
            with suppress(TransportFailure):
                self._solute.start(*flow)
                return self._solute.concentrations(time)
        return None

    def twin(self) -> Twin:
        return AquiferTwin(self.aquifer)

    def export(self, parameters: Floats, folder: Path) -> None:
        from postrisk_mpi.models.aquifer2d.files import export_folder

        export_folder(self.aquifer, parameters, folder)

    def close(self) -> None:
        """There are no scratch files."""

    @cached_property
    def _flow(self) -> Flow:
        return Flow(self.aquifer)

    @cached_property
    def _solute(self) -> Solute:
        if self.aquifer.transport is None:
            raise InputError("model.transport is missing. Add that table to compute a breakthrough time.")
        return Solute(self.aquifer, self.aquifer.transport)

    def _checked(self, parameters: Floats) -> Floats:
        """Return the parameters in the layout that the kernels assume, as these follow bare addresses."""
        if parameters.ndim != 2 or parameters.shape[1] < self.grid.size:
            raise ValueError(
                f"expected rows of {self.grid.size} cells, not an array of shape {parameters.shape}"
            )
        return np.ascontiguousarray(parameters, np.float64)


def _fail(valid: Bools, *results: Floats) -> tuple[str, ...]:
    """Blank the rows of fields that were out of range, and give a cause for each."""
    failed = len(valid) - np.count_nonzero(valid)
    if failed:
        for result in results:
            result[~valid] = np.nan
    return (OUT_OF_RANGE,) * failed

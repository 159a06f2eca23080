"""The twin of the built-in aquifer, for either engine.

Its heads are those of the native engine. Its branches are the receptor's cells, each with a smooth estimate
of the time of breakthrough there (`native/arrival.py`). One factorisation serves both experiments and the
adjoint, so a gradient takes a fifth of the time that it would in the general twin of `models/twin/`.
"""

from functools import cached_property
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.aquifer2d.aquifer import Aquifer
from postrisk_mpi.models.aquifer2d.native.adjoint import AdjointFlow
from postrisk_mpi.models.aquifer2d.native.arrival import Arrival
from postrisk_mpi.models.twin.base import NoTwin, TwinRuns

APPROXIMATION = (
    "The breakthrough time is estimated from steady upwind transport with decay, "
    "without diffusion or transverse dispersion."
)


class AquiferTwin:
    reduction: Literal["lowest"] = "lowest"

    def __init__(self, aquifer: Aquifer) -> None:
        transport = aquifer.transport
        if transport is not None and aquifer.head_left <= aquifer.head_right:
            raise NoTwin("no water flows from the source to the receptor")
        self.aquifer = aquifer
        self.branches = len(set(transport.receptor)) if transport else 0
        self.approximations = (APPROXIMATION,) if transport else ()

    @property
    def batch(self) -> int:
        return self._flow.batch

    def run(self, parameters: Floats, quantity: bool) -> TwinRuns:
        flow = self._flow
        sets = len(parameters)
        if parameters.ndim != 2 or parameters.shape[1] < flow.size or not 1 <= sets <= self.batch:
            raise ValueError(f"expected 1 to {self.batch} rows of {flow.size} cells, not {parameters.shape}")
        heads, valid = flow.solve(np.ascontiguousarray(parameters, np.float64))
        timed = quantity and self.branches > 0
        times = np.empty((sets, 0))
        if timed:
            flow.unit_flows(self._arrival.flows)
            times = self._arrival.times(sets)
        heads[~valid] = times[~valid] = np.nan

        def pull_back(by_predictions: Floats, by_branches: Floats) -> Floats:
            if by_predictions.shape != heads.shape or by_branches.shape != times.shape:
                raise ValueError(f"expected weights of the shapes {heads.shape} and {times.shape}")
            by_flows = self._arrival.pull_back(by_branches) if timed else self._no_flows
            gradient = flow.pull_back(by_predictions, by_flows)
            gradient[~valid] = np.nan
            return gradient

        return TwinRuns(heads, times, pull_back)

    @cached_property
    def _flow(self) -> AdjointFlow:
        return AdjointFlow(self.aquifer)

    @cached_property
    def _arrival(self) -> Arrival:
        assert self.aquifer.transport is not None
        return Arrival(self.aquifer, self.aquifer.transport, self.batch)

    @cached_property
    def _no_flows(self) -> Floats:
        return np.zeros((self.batch, self._flow.size, 2))

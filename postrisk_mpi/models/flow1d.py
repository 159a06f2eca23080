"""Friedli and Linde's steady flow along a line: d/dx (K dh/dx) + b = 0, with h = 0 at both ends.

The parameters are ln K. Cell-centred finite volumes with harmonic means put the cells' resistances r_i = dx /
K_i in series, so there is no system to solve. With S_i the sum of b dx over the cells before i, and M_i = S_i
+ b_i dx / 2 its mean within cell i, the flow in at the left end is q = -sum(r M) / sum(r), and

    h_i = -sum over k < i of r_k (q + M_k) - r_i (q + S_i) / 2.

The quantity of interest is the flow under a head drop of 1 m with the sources off, 1 / sum(r).
"""

import math

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.models.base import Description, Label, Marker, Runs
from postrisk_mpi.numerics.compiled import kernel

_OUT_OF_RANGE = "conductivity out of range"


class Flow1d:
    """`sources` holds b for each cell, in 1/s; `observed` the cell of each observation, from 0."""

    def __init__(
        self, length: float, sources: Floats, observed: Ints, markers: tuple[Marker, ...] = ()
    ) -> None:
        self.grid = line(length, len(sources))
        self.batch = max(1, 200_000 // len(sources))
        self.description = Description(
            Label("ln K (K in m/s)"),
            Label("head", "m"),
            Label("flow under a head drop of 1 m", "m s-1"),
            markers,
        )
        self._width = length / len(sources)
        added = np.cumsum(sources * self._width)
        self._before = np.concatenate([[0.0], added[:-1]])
        self._mean = (self._before + added) / 2
        self._observed = np.ascontiguousarray(observed, dtype=np.int64)

    def forward(self, parameters: Floats) -> Runs:
        return self._solve(parameters, adjoint=False)

    def linearise(self, parameters: Floats) -> Runs:
        return self._solve(parameters, adjoint=True)

    def quantity(self, parameters: Floats, limit: float = math.inf) -> Runs:
        flows, failed = _flows(self._resistivities(parameters), self._width)
        return Runs(flows, (_OUT_OF_RANGE,) * failed)

    def close(self) -> None:
        """There are no files."""

    def _solve(self, parameters: Floats, adjoint: bool) -> Runs:
        jacobian = np.empty((len(parameters) if adjoint else 0, len(self._observed), self.grid.size))
        resistivities = self._resistivities(parameters)
        heads, failed = _heads(resistivities, self._width, self._before, self._mean, self._observed, jacobian)
        return Runs(heads, (_OUT_OF_RANGE,) * failed, jacobian if adjoint else None)

    def _resistivities(self, parameters: Floats) -> Floats:
        """Return 1 / K. NumPy's exponential is vectorised, and Numba's is not."""
        if parameters.shape[1:] != self._mean.shape:
            raise ValueError(f"expected sets of {self.grid.size} cells, got the shape {parameters.shape}")
        values = np.negative(parameters, dtype=np.float64, order="C")
        with np.errstate(over="ignore"):
            return np.exp(values, out=values)


def line(length: float, cells: int) -> StructuredGrid:
    return StructuredGrid(((np.arange(cells) + 0.5) * length / cells,))


@kernel()
def _flows(resistivities: Floats, width: float) -> tuple[Floats, int]:
    flows = np.empty(len(resistivities))
    failed = 0
    for row in range(len(resistivities)):
        total = 0.0
        for cell in range(resistivities.shape[1]):
            total += resistivities[row, cell]
        if 0.0 < total < math.inf:
            flows[row] = 1.0 / (width * total)
        else:
            flows[row] = math.nan
            failed += 1
    return flows, failed


@kernel()
def _heads(
    resistivities: Floats, width: float, before: Floats, mean: Floats, observed: Ints, jacobian: Floats
) -> tuple[Floats, int]:
    """Return the observed heads and the number of failed sets. Also fill `jacobian`, if it has rows."""
    sets, cells = resistivities.shape
    heads = np.empty((sets, len(observed)))
    failed = 0
    totals = np.empty(cells)  # of 1 / K, over the cells before each
    moments = np.empty(cells)  # of M / K
    for row in range(sets):
        total = moment = 0.0
        for cell in range(cells):
            totals[cell] = total
            moments[cell] = moment
            total += resistivities[row, cell]
            moment += resistivities[row, cell] * mean[cell]
        inflow = -moment / total if total < math.inf else math.nan
        failed += math.isnan(inflow)
        for index, at in enumerate(observed):
            half = 0.5 * resistivities[row, at]
            heads[row, index] = -width * (inflow * totals[at] + moments[at] + half * (inflow + before[at]))
            if len(jacobian):
                share = (totals[at] + half) / total  # of the whole resistance that lies left of the point
                for cell in range(cells):
                    drop = width * resistivities[row, cell] * (inflow + mean[cell])
                    jacobian[row, index, cell] = drop * ((cell < at) - share)
                jacobian[row, index, at] += width * half * (inflow + before[at])
    return heads, failed

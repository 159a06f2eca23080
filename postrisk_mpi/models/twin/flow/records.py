"""From the state of a time step to the `Record` that transport gets, and from its weights back."""

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.twin.flow.conductance import DRY
from postrisk_mpi.models.twin.flow.equations import Equations
from postrisk_mpi.models.twin.record import Record, RecordWeights


def record(equations: Equations, index: int, state: Floats) -> Record:
    """Return copies of the flows in the state of a time step, and the saturations."""
    if equations.piecewise_linear:
        saturation = np.ones_like(state[: equations.cells])
    else:
        saturation = np.clip(_saturation(equations, state), DRY, 1.0)
    return Record(state[equations.between].copy(), state[equations.steps[index].stress.inflows], saturation)


def add_weights(
    equations: Equations, index: int, weights: RecordWeights, state: Floats, by_state: Floats
) -> None:
    """Add the weights of a step's `record` to those of its state."""
    by_state[equations.between] += weights.between
    by_state[equations.steps[index].stress.inflows] += weights.inflows
    if np.ndim(weights.saturation):
        share = _saturation(equations, state)
        by_heads = weights.saturation / equations.network.cells.thickness[:, None]
        by_state[: equations.cells] += np.where((share > DRY) & (share < 1.0), by_heads, 0.0)


def _saturation(equations: Equations, state: Floats) -> Floats:
    """Return the saturations, (cells, lanes), before they are held between their limits."""
    cells = equations.network.cells
    share = (state[: equations.cells] - cells.bottom[:, None]) / cells.thickness[:, None]
    return np.where(cells.convertible[:, None], share, 1.0)

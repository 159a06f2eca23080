"""From the state of a time step to the `Record` that transport gets, and from its weights back."""

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.twin.flow.conductance import DRY
from postrisk_mpi.models.twin.flow.equations import Equations
from postrisk_mpi.models.twin.record import Record, RecordWeights


def record(equations: Equations, index: int, state: Floats) -> Record:
    """Return copies of the heads and flows in the state of a time step."""
    step = equations.steps[index]
    heads = state[: equations.cells].copy()
    released = state[equations.released].copy() if step.length else np.zeros_like(heads)
    released[step.stress.fixed.cells] = 0.0
    saturation = np.ones_like(heads)
    if not equations.piecewise_linear:
        saturation = np.clip(_saturation(equations, heads), DRY, 1.0)
    boundaries = tuple(state[places] for places in step.stress.inflows)
    return Record(heads, state[equations.between].copy(), boundaries, released, saturation)


def add_weights(
    equations: Equations, index: int, weights: RecordWeights, state: Floats, by_state: Floats
) -> None:
    """Add the weights of a step's `record` to those of its state."""
    step = equations.steps[index]
    by_heads = by_state[: equations.cells]
    if weights.heads is not None:
        by_heads += weights.heads
    if weights.saturation is not None and not equations.piecewise_linear:
        share = _saturation(equations, state[: equations.cells])
        thickness = equations.network.cells.thickness[:, None]
        by_heads += np.where((share > DRY) & (share < 1.0), weights.saturation / thickness, 0.0)
    if weights.between is not None:
        by_state[equations.between] += weights.between
    if weights.released is not None and step.length:
        by_state[equations.released] += weights.released
    for places, by_inflows in zip(step.stress.inflows, weights.boundaries or (), strict=False):
        if by_inflows is not None:
            by_state[places] += by_inflows


def _saturation(equations: Equations, heads: Floats) -> Floats:
    """Return the saturations, (cells, lanes), before they are held between their limits."""
    cells = equations.network.cells
    share = (heads - cells.bottom[:, None]) / cells.thickness[:, None]
    return np.where(cells.convertible[:, None], share, 1.0)

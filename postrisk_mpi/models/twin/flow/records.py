"""From the state of a time step to the `Record` that transport gets, and from its weights back."""

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.twin.flow.conductance import DRY
from postrisk_mpi.models.twin.flow.equations import Equations
from postrisk_mpi.models.twin.record import Record, RecordWeights


def record(equations: Equations, index: int, state: Floats) -> Record:
    step, heads = equations.steps[index], state[: equations.cells].copy()
    released = state[equations.released].copy() if step.length else np.zeros_like(heads)
    released[step.stress.fixed.cells] = 0.0
    saturation = np.ones_like(heads)
    if not equations.piecewise_linear:
        saturation = np.clip(_saturation(equations, heads)[0], DRY, 1.0)
    boundaries = tuple(state[places] for places in step.stress.places)
    return Record(heads, state[equations.between].copy(), boundaries, released, saturation)


def add_weights(
    equations: Equations, index: int, weights: RecordWeights, state: Floats, by_state: Floats
) -> None:
    step, by_heads = equations.steps[index], by_state[: equations.cells]
    if weights.heads is not None:
        by_heads += weights.heads
    if weights.saturation is not None and not equations.piecewise_linear:
        share, thickness = _saturation(equations, state[: equations.cells])
        by_heads += np.where((share > DRY) & (share < 1.0), weights.saturation / thickness, 0.0)
    if weights.between is not None:
        by_state[equations.between] += weights.between
    if weights.released is not None and step.length:
        by_state[equations.released] += weights.released
    for places, own in zip(step.stress.places, weights.boundaries or (), strict=False):
        if own is not None:
            by_state[places] += own


def _saturation(equations: Equations, heads: Floats) -> tuple[Floats, Floats]:
    """Before it is held between its limits; and the cells' thickness."""
    cells = equations.network.cells
    thickness = np.maximum(cells.top - cells.bottom, 1e-30)[:, None]
    return np.where(cells.convertible[:, None], (heads - cells.bottom[:, None]) / thickness, 1.0), thickness

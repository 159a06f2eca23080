"""The prior's quantiles of each field's average and of each scalar, by which reports reweight particles."""

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.parameters import NORMAL_SCORES, count_cells, summarised
from postrisk_mpi.priors.base import Prior
from postrisk_mpi.priors.joint import fields_of

_MOST_SCALARS = 30  # beyond this or the next, the scalars are left out
_MOST_NUMBERS = 100_000_000


def input_quantiles(prior: Prior) -> Floats | None:
    """Return (inputs, normal scores). A row is NaN where it does not rise, as at a bound; None for facies.

    Each input is a function of one linear combination of the state, which is normal under the prior.
    """
    fields = fields_of(prior)
    scalars = len(prior.names)
    size = count_cells(fields) + scalars
    if scalars > _MOST_SCALARS or scalars * size * len(NORMAL_SCORES) > _MOST_NUMBERS:
        scalars = 0
    if not prior.differentiable or not (fields or scalars):
        return None

    def values(number: int, place: slice | int, weights: Bools | float, scores: Floats) -> Floats:
        """Return an input at normal scores of the combination, which its weights on the parameters give."""
        gradient = np.zeros((1, 1, size))
        gradient[..., place] = weights
        slopes = prior.pull_back(np.zeros((1, prior.size)), gradient)[0]
        direction = prior.covariance_times(slopes)
        with np.errstate(all="ignore"):
            direction = np.nan_to_num(direction / np.sqrt(np.vdot(slopes, direction)))
        return summarised(fields, prior.parameters(scores[:, None] * direction))[:, number]

    rows = []
    for number, field in enumerate(fields):  # an average is linear in the state
        weights = 1.0 if field.grid.active is None else field.grid.active.ravel()
        centre, shifted = values(number, field.place, weights, np.array([0.0, 1.0]))
        rows.append(centre + NORMAL_SCORES * (shifted - centre))
    rows += [values(len(fields) + at, size - scalars + at, 1.0, NORMAL_SCORES) for at in range(scalars)]
    table = np.array(rows)
    return np.where((np.diff(table) > 0.0).all(axis=1, keepdims=True), table, np.nan)

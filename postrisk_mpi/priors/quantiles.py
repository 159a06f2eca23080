"""The prior's quantiles of each field's average and of each scalar, by which reports reweight particles."""

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parameters import NORMAL_SCORES, count_cells, summarised
from postrisk_mpi.priors.base import Prior
from postrisk_mpi.priors.joint import fields_of

_MOST_SCALARS, _MOST_NUMBERS = 30, 100_000_000  # beyond either, the scalars are left out


def input_quantiles(prior: Prior) -> Floats | None:
    """As (inputs, normal scores). A row is NaN where it does not rise, as at a bound; None for facies.

    Each input is a function of one linear combination of the state, which is normal under the prior.
    """
    fields, scalars = fields_of(prior), len(prior.names)
    size = count_cells(fields) + scalars
    if scalars > _MOST_SCALARS or scalars * size * len(NORMAL_SCORES) > _MOST_NUMBERS:
        scalars = 0
    if not prior.differentiable or not (fields or scalars):
        return None
    centre, rows = np.zeros((1, prior.size)), []
    for number in range(len(fields) + scalars):
        weights = np.zeros((1, 1, size))
        if number < len(fields):
            active, place = fields[number].grid.active, fields[number].place
            weights[..., place] = 1.0 if active is None else active.ravel()
        else:
            weights[..., size - scalars + number - len(fields)] = 1.0
        slopes = prior.pull_back(centre, weights)[0]
        direction = prior.covariance_times(slopes)
        with np.errstate(all="ignore"):
            direction = np.nan_to_num(direction / np.sqrt(np.vdot(slopes, direction)))
        scores = np.array([0.0, 1.0]) if number < len(fields) else NORMAL_SCORES
        values = summarised(fields, prior.parameters(scores[:, None] * direction))[:, number]
        rows.append(values[0] + NORMAL_SCORES * (values[1] - values[0]) if number < len(fields) else values)
    table = np.array(rows)
    return np.where((np.diff(table) > 0.0).all(axis=1, keepdims=True), table, np.nan)

"""The normal approximation of a target that learned slopes give, in the few directions that they span.

In the coordinates a of a `Subspace`, residuals r with slopes S give the precision P = I + exponent S'S. The
frame's axes D are orthonormal under P. A particle's *offset* along them is

    y = D (a + exponent S' r),

with its own residuals. That is standard normal if the model is linear, and a change dy is the change D' dy in
a. If the score's slope is known, only the last axis changes the score: it is the way in which the score rises
at the least cost in prior and fit.
"""

from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.kernels.subspace import Subspace
from postrisk_mpi.smc.problem import Prior


class SubspaceFrame(NamedTuple):
    functionals: Floats  # those of the subspace
    directions: Floats
    axes: Floats  # D, (rank, rank)
    pulls: Floats  # exponent S D', (observations, rank)
    rise: Floats  # of the straight score along each axis


def _with_direction(subspace: Subspace, prior: Prior, gradient: Floats) -> Subspace:
    """Return the subspace that also spans `gradient`."""
    image = prior.covariance_times(gradient[None])[0]
    within = subspace.directions @ gradient
    functional = gradient - within @ subspace.functionals
    direction = image - within @ subspace.directions
    if (variance := functional @ direction) <= 1e-8 * (gradient @ image):
        return subspace
    more = np.array([functional, direction]) / np.sqrt(variance)
    return Subspace(np.vstack([subspace.functionals, more[0]]), np.vstack([subspace.directions, more[1]]))


def build(
    prior: Prior, subspace: Subspace, jacobian: Floats, exponent: float, gradient: Floats | None
) -> SubspaceFrame:
    """Return the frame of the residuals' Jacobian, in a subspace of it, and of any gradient of the score."""
    if gradient is not None:
        subspace = _with_direction(subspace, prior, gradient)
    slopes = jacobian @ subspace.directions.T
    rank = slopes.shape[1]
    precision = np.eye(rank) + exponent * slopes.T @ slopes
    rise = np.zeros(rank) if gradient is None else subspace.directions @ gradient
    level = np.linalg.svd(rise[None])[2][1:] if rise.any() else np.eye(rank)  # keeps the score as it is
    values, vectors = np.linalg.eigh(level @ precision @ level.T)
    axes = (vectors / np.sqrt(np.maximum(values, 1.0))).T @ level
    rises = np.zeros(rank)
    if rise.any():
        upward = np.linalg.lstsq(precision, rise, rcond=1e-15)[0]
        rises[-1] = np.sqrt(upward @ rise)
        axes = np.vstack([axes, upward / rises[-1]])
    return SubspaceFrame(*subspace, axes, exponent * slopes @ axes.T, rises)

"""Correct the twin's predictions by its differences from real runs (Kaipio and Somersalo's error model).

The differences are regressed on a few coordinates of the state. What the regression cannot predict is treated
as a further error of the data, which widens the twin's posterior until it covers the model's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.frame import Frame
from postrisk_mpi.smc.kernels.base import times
from postrisk_mpi.smc.kernels.subspace import Subspace
from postrisk_mpi.smc.problem import Errors, Prior


@dataclass(frozen=True)
class Correction:
    """Adds `offset + coordinates @ slopes`, then shrinks the misfit along a few directions."""

    offset: Floats  # (observations,)
    slopes: Floats  # (coordinates, observations)
    measures: Floats  # (directions, observations): give the part of the misfit to take away
    directions: Floats

    def apply(self, errors: Errors, predictions: Floats, coordinates: Floats) -> Floats:
        shifted = predictions + self.offset + times(coordinates, self.slopes)
        return shifted - times(times(shifted - errors.values, self.measures.T), self.directions)

    def pull_back(self, weights: Floats) -> tuple[Floats, Floats]:
        """From weights on the corrected predictions to those on the twin's own, and on the coordinates."""
        own = weights - times(times(weights, self.directions.T), self.measures)
        return own, times(own, self.slopes.T)


def correction_functionals(prior: Prior, frame: Frame) -> Floats:
    """For the directions that the data depend on, scaled by how much; then for the prior's leading ones."""
    count = h.LEADING_MODES + h.LAST_COMPONENTS
    general = np.zeros((count, prior.size))
    rows = np.arange(min(count, prior.size))
    general[rows, (rows - h.LAST_COMPONENTS) % prior.size] = 1.0
    if not prior.white and prior.size > count:
        smooth = prior.draw(Streams.of(range(2 * h.LEADING_MODES), "modes"))
        modes = Subspace.spanning(prior, smooth, h.LEADING_MODES).functionals
        general[count - len(modes) :] = modes
    variances = np.einsum("ij,ij->i", general, prior.covariance_times(general))
    general /= np.sqrt(np.where(variances > 0.0, variances, 1.0))[:, None]
    return np.vstack([np.sqrt(1.0 / frame.variances - 1.0)[:, None] * frame.functionals, general])


def _ridge_fits(coordinates: Floats, differences: Floats) -> Iterator[tuple[Floats, Floats]]:
    """For centred runs and each penalty: the slopes, and by how much each run is missed if it is left out."""
    for weight in h.MODE_WEIGHTS:
        scales = np.ones(coordinates.shape[1])
        scales[-(h.LEADING_MODES + h.LAST_COMPONENTS) :] = weight
        left, values, right = np.linalg.svd(coordinates * scales, full_matrices=False)
        projected = left.T @ differences
        for penalty in h.CORRECTION_PENALTIES:
            gains = values / (values**2 + penalty)
            leverage = np.square(left) @ (gains * values) + 1.0 / len(left)
            missed = (differences - (left * gains * values) @ projected) / (1.0 - leverage)[:, None]
            yield scales[:, None] * right.T @ (gains[:, None] * projected), missed


def fit_correction(errors: Errors, coordinates: Floats, differences: Floats) -> Correction:
    """Ridge regression, with the penalty that best predicts each run from the others."""
    centre = coordinates.mean(axis=0)
    mean = differences.mean(axis=0)
    fits = _ridge_fits(coordinates - centre, differences - mean)
    slopes, missed = min(fits, key=lambda fit: float(np.sum(fit[1] * errors.precision_times(fit[1]))))
    return replace(widening(errors, missed), offset=mean - centre @ slopes, slopes=slopes)


def widening(errors: Errors, missed: Floats) -> Correction:
    """The correction that shifts nothing, and allows for errors like those by which some runs were missed."""
    count, width = missed.shape
    variances, vectors = np.linalg.eigh(missed @ errors.precision_times(missed).T / count)
    large = variances > h.NEGLIGIBLE_ERROR
    directions = (vectors[:, large] / np.sqrt(count * variances[large])).T @ missed
    taken = 1.0 - 1.0 / np.sqrt(1.0 + h.ERROR_INFLATION * variances[large])
    return Correction(
        np.zeros(width), np.zeros((0, width)), taken[:, None] * errors.precision_times(directions), directions
    )

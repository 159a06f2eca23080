"""Correct the twin's predictions by its differences from real runs (Kaipio and Somersalo's error model).

The differences are regressed on a few coordinates of the state, and on the twin's own predictions. The second
kind mends a twin that responds too strongly or too weakly, as one with a frozen package does. Its error is as
far from linear in the state as its predictions are. What the regression cannot predict is treated as a
further error of the data, which widens the twin's posterior until it covers the model's.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.frame import Frame
from postrisk_mpi.smc.guided.search.normal import leading_modes
from postrisk_mpi.smc.kernels.base import times
from postrisk_mpi.smc.problem import Errors, Prior


@dataclass(frozen=True)
class Correction:
    """Adds `offset + coordinates @ slopes + predictions @ patterns.T @ gains`.

    It then shrinks the misfit along a few directions.
    """

    offset: Floats  # (observations,)
    slopes: Floats  # (coordinates, observations)
    measures: Floats  # (directions, observations): give the part of the misfit to take away
    directions: Floats
    patterns: Floats | None = None  # (patterns, observations)
    gains: Floats | None = None  # (patterns, observations)

    def apply(self, errors: Errors, predictions: Floats, coordinates: Floats) -> Floats:
        shifted = predictions + self.offset + times(coordinates, self.slopes)
        if self.patterns is not None and self.gains is not None:
            shifted += times(times(predictions, self.patterns.T), self.gains)
        return shifted - times(times(shifted - errors.values, self.measures.T), self.directions)

    def pull_back(self, weights: Floats) -> tuple[Floats, Floats]:
        """From weights on the corrected predictions to those on the twin's own, and on the coordinates."""
        own = weights - times(times(weights, self.directions.T), self.measures)
        by_coordinates = times(own, self.slopes.T)
        if self.patterns is not None and self.gains is not None:
            own = own + times(times(own, self.gains.T), self.patterns)
        return own, by_coordinates


def correction_functionals(prior: Prior, frame: Frame) -> Floats:
    """For the directions that the data depend on, scaled by how much; then for the prior's leading ones."""
    count = h.LEADING_MODES + h.LAST_COMPONENTS
    general = np.zeros((count, prior.size))
    rows = np.arange(min(count, prior.size))
    general[rows, (rows - h.LAST_COMPONENTS) % prior.size] = 1.0
    if not prior.white and prior.size > count:
        modes = leading_modes(prior, h.LEADING_MODES)
        general[count - len(modes) :] = modes
    variances = np.einsum("ij,ij->i", general, prior.covariance_times(general))
    general /= np.sqrt(np.where(variances > 0.0, variances, 1.0))[:, None]
    return np.vstack([np.sqrt(1.0 / frame.variances - 1.0)[:, None] * frame.functionals, general])


def _ridge_fits(features: Floats, patterns: int, differences: Floats) -> Iterator[tuple[Floats, Floats]]:
    """For centred runs and each penalty: the slopes, and by how much each run is missed if it is left out.

    The features are so many `patterns`, then the coordinates.
    """
    for pattern_weight, mode_weight in itertools.product(h.PATTERN_WEIGHTS, h.MODE_WEIGHTS):
        scales = np.ones(features.shape[1])
        scales[:patterns] = pattern_weight
        scales[-(h.LEADING_MODES + h.LAST_COMPONENTS) :] = mode_weight
        left, values, right = np.linalg.svd(features * scales, full_matrices=False)
        projected = left.T @ differences
        for penalty in h.CORRECTION_PENALTIES:
            gains = values / (values**2 + penalty)
            leverage = np.square(left) @ (gains * values) + 1.0 / len(left)
            missed = (differences - (left * gains * values) @ projected) / (1.0 - leverage)[:, None]
            yield scales[:, None] * right.T @ (gains[:, None] * projected), missed


def _patterns(errors: Errors, predictions: Floats) -> Floats:
    """Return the functionals that give the predictions' leading principal components, in standard errors."""
    apart = predictions - predictions.mean(axis=0)
    weighted = errors.precision_times(apart)
    variances, vectors = np.linalg.eigh(apart @ weighted.T)
    leading = np.flatnonzero(variances > h.NEGLIGIBLE_ERROR * len(apart))[-h.LEADING_MODES :]
    return (vectors[:, leading] / np.sqrt(variances[leading])).T @ weighted


def fit_correction(
    errors: Errors, coordinates: Floats, predictions: Floats, differences: Floats
) -> Correction:
    """Ridge regression, with the penalty that best predicts each run from the others."""
    patterns = _patterns(errors, predictions)
    features = np.hstack([predictions @ patterns.T, coordinates])
    centre = features.mean(axis=0)
    mean = differences.mean(axis=0)
    fits = _ridge_fits(features - centre, len(patterns), differences - mean)
    slopes, missed = min(fits, key=lambda fit: float(np.sum(fit[1] * errors.precision_times(fit[1]))))
    gains, by_coordinates = np.split(slopes, [len(patterns)])
    shifted = replace(widening(errors, missed), offset=mean - centre @ slopes, slopes=by_coordinates)
    return replace(shifted, patterns=patterns, gains=gains) if gains.any() else shifted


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

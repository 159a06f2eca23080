"""The twin, linearised at one state, and the curved coordinates in which draws are proposed there.

The *readings* of a state are the twin's corrected predictions, and in stage two also its score. A few
combinations of them, the *features*, are all that the data and the hazard depend on. Let a be a state's
coordinates along their gradients, and e what the features have beyond their linearisation. Then

    b = a + gain e

is nearly normal, with the mean and the variances that a would have if the twin were linear. The gain is
Kalman's, with no error for the score. So b fixes the score exactly, and precise data nearly so.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.frame import Frame
from postrisk_mpi.smc.kernels.subspace import Subspace
from postrisk_mpi.smc.problem import Errors, Prior


class Tangent(NamedTuple):
    """The misfits in standard errors, then any score: `offsets + gradients @ state`."""

    offsets: Floats
    gradients: Floats
    images: Floats  # the prior's covariance times the gradients
    data: int

    @property
    def is_usable(self) -> bool:
        """Whether the twin has worked, and any score varies."""
        works = bool(np.isfinite(self.offsets).all())
        return works and (len(self.offsets) == self.data or self.score_moments()[1] > 0.0)

    def likeliest(self, score: float | None) -> "Likeliest":
        """Return the posterior's mode, or its likeliest state with this score."""
        count = self.data + (score is not None)
        covariance = self.gradients[:count] @ self.images[:count].T
        wanted = -self.offsets[:count]
        wanted[self.data :] += score or 0.0
        multipliers = np.zeros(len(self.offsets))
        multipliers[:count] = np.linalg.solve(covariance + np.diag(np.arange(count) < self.data), wanted)
        cost = 0.5 * float(multipliers[:count] @ wanted)
        return Likeliest(multipliers @ self.images, multipliers @ self.gradients, multipliers, cost)

    def score_moments(self) -> tuple[float, float]:
        """Return the score's mean and standard deviation in the posterior."""
        data = self.data
        covariance = self.gradients @ self.images.T
        gains = np.linalg.solve(covariance[:data, :data] + np.eye(data), covariance[:data, data])
        variance = covariance[data, data] - gains @ covariance[:data, data]
        return float(self.offsets[data] - gains @ self.offsets[:data]), float(np.sqrt(max(variance, 0.0)))


class Likeliest(NamedTuple):
    state: Floats
    dual: Floats  # the inverse of the prior's covariance times the state
    multipliers: Floats  # the dual is their sum of the gradients
    cost: float  # the negative log of the prior times the likelihood, but for a constant


def whitening(errors: Errors | None, readings: int) -> tuple[Floats, Floats]:
    """Return the matrix and the origin that turn readings into misfits in standard errors, then any score."""
    matrix = np.eye(readings)
    origin = np.zeros(readings)
    if errors is not None:
        data = len(errors.values)
        matrix[:data, :data] = np.linalg.cholesky(errors.precision_times(np.eye(data))).T
        origin[:data] = errors.values
    return matrix, origin


@dataclass(frozen=True)
class Anchor:
    """In stage two, the last feature is the score."""

    frame: Frame  # the law of b before a score is chosen
    weights: Floats  # (features, readings)
    offsets: Floats  # the linearised features are offsets + slopes @ a
    slopes: Floats  # (features, coordinates)
    gain: Floats  # (coordinates, features)
    cost: float
    score: float | None = None

    @property
    def score_mean(self) -> float:
        return float(self.offsets[-1] + self.slopes[-1] @ self.frame.mean)

    @property
    def score_spread(self) -> float:
        return float(np.sqrt(np.square(self.slopes[-1]) @ self.frame.variances))

    def coordinates_at(self, score: float | None) -> Floats:
        """Return those of the likeliest state with this score, by the linearisation."""
        if score is None or self.score is None:
            return self.frame.mean
        return self.frame.mean + self.gain[:, -1] * (score - self.score_mean)

    @staticmethod
    def of(prior: Prior, errors: Errors | None, tangent: Tangent, score: float | None) -> "Anchor":
        data = tangent.data
        curvatures, patterns = np.linalg.eigh(tangent.gradients[:data] @ tangent.images[:data].T)
        patterns = patterns[:, curvatures > h.LEAST_CURVATURE].T
        fitted = len(patterns)
        features = np.zeros((fitted + (score is not None), len(tangent.offsets)))
        features[:fitted, :data] = patterns
        features[fitted:, data:] = 1.0

        # The data that hardly narrow the prior are no features, but they still shift it.
        likeliest = tangent.likeliest(score)
        spanned = np.vstack([features @ tangent.gradients, likeliest.dual])
        functionals, directions = Subspace.spanning(prior, spanned, len(spanned))
        of_data = tangent.gradients[:data] @ directions.T
        precisions, axes = np.linalg.eigh(np.eye(len(directions)) + of_data.T @ of_data)
        precisions = precisions[::-1]
        axes = axes[:, ::-1]
        mean = -(tangent.offsets[:data] @ of_data @ axes) / precisions
        frame = Frame(axes.T @ functionals, axes.T @ directions, 1.0 / precisions, mean)

        slopes = features @ (tangent.gradients @ frame.directions.T)
        gain = frame.variances[:, None] * slopes.T
        if score is not None:
            gain[:, -1] /= slopes[-1] @ gain[:, -1]
            gain[:, :-1] -= np.outer(gain[:, -1], slopes[-1] @ gain[:, :-1])
        matrix, origin = whitening(errors, len(tangent.offsets))
        weights = features @ matrix
        offsets = features @ tangent.offsets + weights @ origin
        return Anchor(frame, weights, offsets, slopes, gain, likeliest.cost, score)

    def widened(self, wide: Subspace, variances: Floats) -> "Anchor":
        """Return the anchor with these variances along further directions, which no feature depends on."""
        frame = self.frame
        more = len(variances)
        frame = Frame(
            np.vstack([frame.functionals, wide.functionals]),
            np.vstack([frame.directions, wide.directions]),
            np.append(frame.variances, variances),
            np.append(frame.mean, np.zeros(more)),
        )
        slopes = np.pad(self.slopes, ((0, 0), (0, more)))
        gain = np.pad(self.gain, ((0, more), (0, 0)))
        return Anchor(frame, self.weights, self.offsets, slopes, gain, self.cost, self.score)

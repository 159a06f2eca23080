"""The normal approximation of a target in which Hamiltonian moves rotate.

It is the prior, narrowed and shifted along the few directions in which the data and the level act. With the
coordinates a of `Subspace`, it has a ~ N(mean, variances). The directions and variances are those of the
Gauss-Newton Hessian, averaged over the particles.

If the model is far from linear, the data fix other directions at each state. The average then narrows all of
them, though the target is about as wide as the prior in each, and trajectories hardly move along them. Such a
frame is widened towards the particles' own variances. Its steps are shorter, but they cross the target.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.numerics.products import PackedMatrix
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.problem import Prior


def dots(first: Floats, second: Floats) -> Floats:
    """Return the product of each row with its counterpart, with bits that do not depend on the other rows."""
    return np.matmul(first[:, None, :], second[:, :, None])[:, 0, 0]


@dataclass(frozen=True)
class Frame:
    functionals: Floats  # (rank, state size), as in `Subspace`
    directions: Floats
    variances: Floats
    mean: Floats

    @staticmethod
    def spanning(prior: Prior, curvature_draws: Floats) -> "Frame":
        """The leading directions of the draws' covariance relative to the prior, with a mean of zero."""
        draws = np.ascontiguousarray(curvature_draws[np.isfinite(curvature_draws).all(axis=1)])
        images = prior.covariance_times(draws)
        count = max(len(draws), 1)
        values, vectors = np.linalg.eigh(draws @ images.T / count)
        least = max(h.LEAST_CURVATURE, h.CURVATURE_RANGE * values.max(initial=0.0))
        leading = np.flatnonzero(values > least)[::-1][: count // h.DRAWS_PER_FRAME_DIRECTION]
        mix = (vectors[:, leading] / np.sqrt(count * values[leading])).T
        return Frame(mix @ draws, mix @ images, 1.0 / (1.0 + values[leading]), np.zeros(len(leading)))

    def fitted(self, coordinates: Floats, weights: Floats) -> "Frame":
        """Centred on the weighted particles, and widened if its leading directions are too narrow."""
        shares = weights / weights.sum()
        mean = np.einsum("i,ij->j", shares, coordinates)
        if not len(mean):
            return self
        spreads = np.minimum(np.einsum("i,ij->j", shares, np.square(coordinates - mean)), 1.0)
        ratios = np.maximum(spreads / self.variances, 1.0)
        power = float(np.interp(np.median(ratios[: h.LEADING_RATIOS]), *h.WIDENING))
        return replace(self, mean=mean, variances=self.variances * ratios**power)

    @cached_property
    def _to_coordinates(self) -> PackedMatrix:
        return PackedMatrix(self.functionals.T)

    @cached_property
    def _to_slopes(self) -> PackedMatrix:
        return PackedMatrix(self.directions.T)

    @cached_property
    def _to_states(self) -> PackedMatrix:
        return PackedMatrix(self.directions)

    @cached_property
    def _to_gradients(self) -> PackedMatrix:
        return PackedMatrix(self.functionals)

    def log_ratio(self, states: Floats) -> tuple[Floats, Floats]:
        """Return the log of this normal density over the prior's, and its gradient by the state."""
        coordinates = self.coordinates(states)
        pulls = (coordinates - self.mean) / self.variances
        squares = dots(coordinates, coordinates) - dots(coordinates - self.mean, pulls)
        return 0.5 * (squares - np.log(self.variances).sum()), self.gradients(coordinates - pulls)

    def gradients(self, slopes: Floats) -> Floats:
        """From gradients by the coordinates to those by the state."""
        return self._to_gradients.times(slopes)

    def coordinates(self, states: Floats) -> Floats:
        return self._to_coordinates.times(states)

    def slopes(self, gradients: Floats) -> Floats:
        """From gradients by the state to those by the coordinates."""
        return self._to_slopes.times(gradients)

    def displacements(self, coordinates: Floats) -> Floats:
        """The changes of the state that change its coordinates by so much."""
        return self._to_states.times(coordinates)

"""A few directions of the state in which a move does better than pCN.

A state x has coordinates a = V x, standard normal under the prior, and a rest x - U' a that is independent
of them, where U = V C for the prior covariance C. Any directions give a valid move; good ones, a fast one.
"""

from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.kernels.base import times
from postrisk_mpi.smc.problem import Prior


class Subspace(NamedTuple):
    functionals: Floats  # V, (rank, state size)
    directions: Floats  # U

    @staticmethod
    def spanning(prior: Prior, gradients: Floats, most: int) -> "Subspace":
        """Return the leading directions among the rows of `gradients`, each row counting alike."""
        images = prior.covariance_times(np.ascontiguousarray(gradients))
        gram = gradients @ images.T
        lengths = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        leading = np.flatnonzero(values > 1e-6)[::-1][:most]
        mix = (vectors[:, leading] / np.sqrt(values[leading])).T / lengths
        return Subspace(mix @ gradients, mix @ images)

    def coordinates(self, states: Floats) -> Floats:
        return times(states, self.functionals.T)

    def shift(self, states: Floats, change: Floats) -> Floats:
        """Change the states' coordinates, in place, and leave the rest alone."""
        states += times(change, self.directions)
        return states

    def place(self, states: Floats, coordinates: Floats) -> Floats:
        """Like `shift`, to these coordinates."""
        return self.shift(states, coordinates - self.coordinates(states))

"""Facies by thresholding a Gaussian field: each cell takes the value of the class that it falls in."""

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.base import Prior


class Facies:
    """`thresholds` rise, and `values` has one more entry: the first holds up to the first threshold."""

    differentiable = False
    names = ()

    def __init__(self, field: Prior, thresholds: Floats, values: Floats) -> None:
        self.size = field.size
        self.white = field.white
        self.grid = field.grid
        self._field = field
        self._thresholds = thresholds
        self._values = values

    def draw(self, streams: Streams) -> Floats:
        return self._field.draw(streams)

    def covariance_times(self, vectors: Floats) -> Floats:
        return self._field.covariance_times(vectors)

    def parameters(self, states: Floats) -> Floats:
        return self._values[np.searchsorted(self._thresholds, self._field.parameters(states))]

    def pull_back(self, states: Floats, jacobian: Floats) -> Floats:
        raise TypeError("facies have no derivative")

    def moments(self) -> tuple[Floats, Floats]:
        from scipy.special import ndtr

        mean, std = self._field.moments()
        below = ndtr((self._thresholds[:, None] - mean) / np.maximum(std, 1e-150))
        shares = np.diff(below, axis=0, prepend=0.0, append=1.0)
        average = (shares * self._values[:, None]).sum(axis=0)
        return average, np.sqrt((shares * (self._values[:, None] - average) ** 2).sum(axis=0))

"""Conditioning a Gaussian field on noisy measurements of some of its cells.

With C the covariance, H the choice of cells and R the errors' variances, the conditioned field has the mean
m + C Hᵀ (H C Hᵀ + R)⁻¹ (d - H m). Its deviation from that mean is a free draw minus the kriging of that
draw's own noisy measurements, which has the conditional covariance exactly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.base import Gaussian
from postrisk_mpi.priors.products import Matrix

_KEPT = 4_000_000  # the most entries of the gain to keep; beyond that, C is applied anew each time


@dataclass(frozen=True, eq=False)
class Measurements:
    cells: Ints  # in C order
    values: Floats
    stds: Floats  # 0 for an exact value

    def gain(self, mean: Floats, among: Floats, between: Floats) -> tuple[Floats, Floats]:
        """Return G and s: the measurements lower the covariance of a vector x by Gᵀ G, and add s to its mean.

        `mean` is the field's. `among` is H C Hᵀ, and `between` the covariance of the measured cells with x.
        """
        whitener = _whitener(among, self.stds)
        gain = whitener @ between
        return gain, (whitener @ (self.values - mean[self.cells])) @ gain


def _whitener(covariance: Floats, stds: Floats) -> Floats:
    """Return W with Wᵀ W = (H C Hᵀ + R)⁻¹, given H C Hᵀ."""
    return np.tril(np.linalg.inv(np.linalg.cholesky(covariance + np.diag(stds**2))))


class Kriged:
    """The deviation of a conditioned field from its mean."""

    def __init__(self, free: Gaussian, cells: Ints, stds: Floats) -> None:
        self.size = free.size
        self._free = free
        self._cells = cells
        self._stds = stds
        self._kept = len(cells) * free.size <= _KEPT
        columns = slice(None) if self._kept else cells
        rows = np.array([self._spread(unit)[columns] for unit in np.eye(len(cells))])
        self._whitener = _whitener(rows[:, cells] if self._kept else rows, stds)
        # Misfits times this are the kriged field itself if it is kept, and else the weights to spread.
        self._gain = Matrix(self._whitener.T @ (self._whitener @ rows if self._kept else self._whitener))

    def _spread(self, weights: Floats) -> Floats:
        """Return one row times H C."""
        sources = np.zeros((1, self.size))
        np.add.at(sources[0], self._cells, weights)
        return self._free.covariance_times(sources)[0]

    def add_kriging(self, misfits: Floats, fields: Floats) -> Floats:
        """Add to each field the kriging of its row of misfits at the measured cells, in place."""
        if self._kept:
            return self._gain.add_product(misfits, fields)
        for field, weights in zip(fields, self._gain.product(misfits), strict=True):
            field += self._spread(weights)
        return fields

    def draw(self, streams: Streams) -> Floats:
        fields = self._free.draw(streams)
        errors = streams.child("measurements").normal(len(self._cells)) * self._stds
        return self.add_kriging(errors - fields.take(self._cells, 1), fields)

    def covariance_times(self, vectors: Floats) -> Floats:
        free = self._free.covariance_times(vectors)
        return self.add_kriging(-free.take(self._cells, 1), free)

    @cached_property
    def explained(self) -> Floats:
        """By how much the measurements lower each cell's variance."""
        total = np.zeros(self.size)
        for row in self._whitener:
            total += self._spread(row) ** 2
        return total

"""Fields on unevenly spaced grids, and with very long correlation lengths, as sums of smooth fields.

Every Matérn correlation, the exponential included, is a mixture of Gaussian ones, exp(-t r²), and each of
those has a cheap factor on any structured grid. A dozen or two terms come within `ERROR` of the correlation
at every lag that the grid has. No periodic lattice is needed.
"""

import math
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors import limits
from postrisk_mpi.priors.base import Gaussian
from postrisk_mpi.priors.covariance import JITTER, Covariance
from postrisk_mpi.priors.normals import fill_normals
from postrisk_mpi.priors.terms import Separable, Sheared, White

ERROR = 1e-5  # in any correlation: half for the weights, half for the factors
_NARROW = 20.0  # t r² at the nearest cells, from which a term counts as a nugget


class Term(NamedTuple):
    label: tuple[str | int, ...]  # of its random stream
    variance: float
    factor: Separable | Sheared | White


def nugget(covariance: Covariance, size: int, extra: float = 0.0) -> Term:
    """Return independent noise in each cell, with the covariance's nugget and an `extra` variance."""
    return Term(("nugget",), extra + covariance.nugget + JITTER * covariance.variance, White(size))


class Mixture:
    """A sum of independent fields: `base` if there is one, and the terms."""

    def __init__(self, size: int, terms: list[Term], base: Gaussian | None = None) -> None:
        self.size = size
        self._terms = terms
        self._base = base

    def draw(self, streams: Streams) -> Floats:
        out = self._base.draw(streams) if self._base else np.zeros((len(streams), self.size))
        for label, variance, factor in self._terms:
            key = np.uint64(streams.child(*label).key)
            noise = np.empty((2, (factor.rank + 1) // 2))
            for field, slot in zip(out, streams.slots.tolist(), strict=True):
                fill_normals(key, slot, streams.step, 0, noise[0], noise[1])
                field += math.sqrt(variance) * factor.times(noise.ravel()[: factor.rank])
        return out

    def covariance_times(self, vectors: Floats) -> Floats:
        out = self._base.covariance_times(vectors) if self._base else np.zeros((len(vectors), self.size))
        for _, variance, factor in self._terms:
            for field, vector in zip(out, vectors, strict=True):
                field += variance * factor.times(factor.transpose_times(vector))
        return out


def mixed(covariance: Covariance, grid: StructuredGrid) -> Mixture | None:
    """Return the field; None if the covariance is no such mixture, or its terms exceed the limits."""
    if covariance.kind == "spherical" or max(grid.shape) > limits.DENSE_CELLS:
        return None
    axes = [np.zeros(1)] * (3 - len(grid.shape)) + [axis - axis[0] for axis in grid.centres]
    widths = covariance.widths(3)
    rates = covariance.rates(3)
    nearest = min(np.diff(np.unique(a)).min(initial=np.inf) / w for a, w in zip(axes, widths, strict=True))
    fit = _fit(covariance, nearest, sum(np.ptp(axis) * rate for axis, rate in zip(axes, rates, strict=True)))
    if fit is None:
        return None
    # Completing the square in x turns r² into Δz² + Δy² + (Δx + shear Δy)².
    scaled = [axes[0] / widths[0], axes[1] / widths[1], axes[2] * rates[2]]
    rising, falling = covariance.distance([np.array([1.0, -1.0]) * widths[1], np.ones(2) / rates[2]]) ** 2
    shear = (rising - falling) / 4.0
    terms: list[Term] = []
    for rate, weight in fit:
        if rate * nearest**2 < _NARROW:
            factor = Sheared(scaled, shear, rate) if covariance.oblique else Separable(scaled, rate)
            if factor.rank > limits.EMBEDDING_POINTS:
                return None
            terms.append(Term(("term", len(terms)), covariance.std**2 * weight, factor))
    rough = covariance.std**2 * sum(weight for rate, weight in fit if rate * nearest**2 >= _NARROW)
    return Mixture(grid.size, [*terms, nugget(covariance, grid.size, rough)])


def _fit(covariance: Covariance, nearest: float, furthest: float) -> list[tuple[float, float]] | None:
    """Return few pairs (t, w) whose Σ w exp(-t r²) fits the correlation at 0 and between two distances."""
    from scipy.optimize import nnls

    if covariance.kind == "gaussian":
        return [(1.0, 1.0)]
    distances = np.concatenate([[0.0], np.geomspace(nearest, furthest, 2000)])
    wanted = covariance.correlation(distances)
    widest = max(min(0.02 / furthest**2, 0.1), 0.01 * min(1.0, covariance.smoothness))
    for step in (1.0, 0.8, 0.65, 0.5, 0.35, 0.2):
        rates = np.exp(np.arange(math.log(widest), math.log(max(10.0 / nearest**2, 2.0 * widest)), step))
        rates = np.concatenate([[0.0], rates, [50.0 / nearest**2]])
        basis = np.exp(-np.outer(distances**2, rates))
        weights = nnls(basis, wanted, maxiter=100 * len(rates))[0]
        if np.abs(basis @ weights - wanted).max() < ERROR / 2.0:
            return [(rate, weight) for rate, weight in zip(rates, weights, strict=True) if weight > 0.0]
    return None
